"""The result of fitting balances to runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..base.errors import SolveError
from ..base.records import EMPTY, Array, Record, require
from ..dynamics import sensitivity
from ..dynamics.grid import Grid
from ..dynamics.simulation import not_finite, simulate
from ..dynamics.stepper import Stepper
from ..dynamics.system import System
from ..learners import Regression
from ..model.experiment import Experiment
from ..model.model import Model
from .envelope import Envelope
from .predictor import Forecast, Noise, Predictor
from .region import Region
from .uncertainty import Z95, Posterior


@dataclass(frozen=True, eq=False)
class Start(Record):
    """One of several starts. A failed one has no objective."""

    seed: int
    converged: bool
    message: str
    objective: float | None = None
    wsse: float | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class FitRecord(Record):
    system: System
    converged: bool
    message: str
    method: str
    wsse: float
    points: float
    runs: Sequence[str]
    run_starts: Array  # (runs, states): as training left them
    noise: Noise
    decay: float | None = None
    group_decay: Mapping[str, float] = EMPTY
    validation_wsse: float | None = None
    posterior: Posterior | None = None
    region: Region | None = None
    envelope: Envelope | None = None
    starts: Sequence[Start] = ()
    history: Array  # (iterations, 3): seconds, training and validation WSSE; -1 stands for none

    def _check(self) -> None:
        model = self.system.model
        inputs = sum(len(block.inputs) for block in model.learn.values())
        require(
            self.run_starts.shape == (len(self.runs), len(model.variables.integrated)),
            "run_starts do not match the model.",
        )
        require(self.noise.default.shape == (len(model.observe),), "noise does not match the model.")
        require(
            not self.posterior or self.posterior.scale.shape == self.system.theta.shape,
            "posterior does not match the model.",
        )
        require(
            (self.region.directions.shape[1] if self.region else 0) == inputs,
            "region does not match the model.",
        )
        require(
            (self.envelope.low.shape[1] if self.envelope else 0) == inputs,
            "envelope does not match the model.",
        )


def trajectories(system: System, grid: Grid, start: Array) -> tuple[Array, Array]:
    """The states and the reported values at a grid's nodes."""
    states, graph = simulate(system, grid, start), system.graph
    values = graph.evaluate("reported", states, grid.points, system.p)
    for node in np.flatnonzero(~np.isfinite(values).all(axis=1))[:1]:
        raise SolveError(
            f"in {grid.place(node)}, {not_finite(graph, states[node], grid.points[node], system.p)}"
        )
    return states, values


def parameter_table(
    model: Model, names: list[str], value: Array, sd: Array, determined: Array
) -> pd.DataFrame:
    bounds = [
        model.variables.estimated[name].bounds if name in model.variables.estimated else (-np.inf, np.inf)
        for name in names
    ]
    low, high = np.reshape(bounds, (len(names), 2)).T
    with np.errstate(all="ignore"):
        factor = np.exp(Z95 * sd / value)
        positive = (low >= 0) & (value > 0.2 * sd)  # next to zero, a logarithm says nothing
        lower, upper = np.where(
            positive, [value / factor, value * factor], [value - Z95 * sd, value + Z95 * sd]
        )
    table = {"value": value, "sd": sd, "lower": np.maximum(lower, low), "upper": np.minimum(upper, high)}
    return pd.DataFrame(table | {"determined": determined}, pd.Index(names, name="parameter"))


class Fit(Predictor):
    """A model with fitted parameters and weights. `hybridopt.fit` makes one and `hybridopt.load` reads one."""

    _kind: ClassVar[str] = "fit"
    _record: ClassVar[Any] = FitRecord
    _data: FitRecord

    @property
    def model(self) -> Model:
        return self._data.system.model

    @property
    def learned(self) -> Mapping[str, Regression]:
        """Each learned block as a function of its inputs."""
        return self._data.system.learned

    @property
    def decay(self) -> float | Mapping[str, float] | None:
        """The weight decay, as given or as chosen."""
        return self._data.group_decay or self._data.decay

    @property
    def history(self) -> pd.DataFrame:
        """The time, training WSSE and validation WSSE of each iteration."""
        table = pd.DataFrame(
            self._data.history.reshape(-1, 3), columns=["seconds", "wsse", "validation_wsse"]
        )
        return table.where(table >= 0)

    @property
    def starts(self) -> pd.DataFrame:
        """Each start, failed ones too. `best` marks those within 1 % of the lowest objective."""
        table = pd.DataFrame([vars(start) for start in self._data.starts]).astype(
            {"objective": float, "wsse": float}
        )
        return table.assign(best=table["objective"] <= 1.01 * table["objective"].min() + 1e-9)

    @property
    def start_values(self) -> pd.DataFrame:
        """Each training run's start values and per-run parameters, as training left them."""
        return pd.DataFrame(
            self._data.run_starts,
            pd.Index(self._data.runs, name="run"),
            list(self.model.variables.integrated),
        )

    def parameters(self, *, weights: bool = False) -> pd.DataFrame:
        """The estimated parameters, with their sd, 95 % interval, and whether the data determine them.

        The interval of a parameter that cannot be negative is log-normal. With `weights`, the learners'
        weights are listed too; they act on standardised values.
        """
        names, value, posterior = self._names(weights), self._data.system.theta, self._data.posterior
        n = len(names)
        value, sd, determined = value[:n], np.full(n, np.nan), np.zeros(n, bool)
        if posterior is not None:
            sd = np.sqrt(posterior.sandwich().diagonal()[:n])
            size = np.maximum(np.abs(value), 0.1 * posterior.scale[:n])
            determined = Z95 * np.sqrt(posterior.variance(np.eye(n, len(posterior.scale)))) < size
        return parameter_table(self.model, names, value, sd, determined)

    def covariance(self, *, weights: bool = False) -> pd.DataFrame:
        """The sandwich covariance of the estimated parameters (Grosfils et al. 2005, Eq. 11)."""
        names, posterior = self._names(weights), self._data.posterior
        return pd.DataFrame(
            posterior.sandwich()[: len(names), : len(names)] if posterior else np.nan, names, names
        )

    def correlation(self, *, weights: bool = False) -> pd.DataFrame:
        covariance = self.covariance(weights=weights)
        sd = np.sqrt(covariance.to_numpy().diagonal())
        return covariance / np.outer(sd, sd)

    def _names(self, weights: bool) -> list[str]:
        names = list(self.model.variables.estimated)
        for name, block in self.model.learn.items() if weights else ():
            for part in block.learner.parts(*block.shape):
                names += [
                    f"{name}.{part.name}[{i + 1},{j + 1}]" for i, j in np.ndindex(part.rows, part.columns)
                ]
        return names

    @property
    def _unknowns(self) -> int:
        per_run = sum(entry.estimate_initial for entry in self.model.variables.integrated.values())
        return len(self._data.system.theta) + per_run * len(self._data.runs)

    @property
    def _members(self) -> Sequence["Fit"]:
        return [self]

    def _forecast(
        self, experiments: Sequence[Experiment], grid: Grid, refined: bool, uncertain: bool
    ) -> Forecast:
        data, system = self._data, self._data.system
        start, start_variance = self._start(experiments, refined)
        states, values = trajectories(system, grid, start)
        graph, variance = system.graph, None
        if uncertain and (data.posterior or not system.theta.size):
            jacobian = sensitivity.along(
                Stepper.of(graph, grid), "reported", states, system.p, system.state_scale
            )
            variance = self._variance(jacobian, start_variance[grid.run, None])
        outside = (
            data.region.outside(graph.evaluate("features", states, grid.points, system.p))
            if data.region
            else {}
        )
        return Forecast(graph.reported_names, values, variance, outside)

    def _variance(self, jacobian: Array, start_variance: Array) -> Array:
        """Of values with this Jacobian (..., states + theta) for the start values and theta."""
        nx, posterior = len(self.model.variables.integrated), self._data.posterior
        variance = np.sum(jacobian[..., :nx] ** 2 * start_variance, axis=-1)
        return variance + posterior.variance(jacobian[..., nx:]) if posterior else variance

    def _start(self, experiments: Sequence[Experiment], refined: bool) -> tuple[Array, Array]:
        """Start values and their variances. What was estimated per run is, for a new run, the mean."""
        data, observed = self._data, list(self.model.observe)
        start = np.array([experiment.start for experiment in experiments])
        variance = np.zeros(start.shape)
        for run, experiment in enumerate(experiments):
            own = data.run_starts[data.runs.index(experiment.name)] if experiment.name in data.runs else None
            for i, (name, origin) in enumerate(zip(self.model.variables.integrated, experiment.origin)):
                if own is not None and (origin == "estimated" or (origin == "first row" and refined)):
                    start[run, i] = own[i]
                elif origin == "estimated":
                    start[run, i], variance[run, i] = (
                        data.run_starts[:, i].mean(),
                        data.run_starts[:, i].var(),
                    )
                elif origin == "first row" and name in observed:
                    first, j = experiment.history, observed.index(name)
                    sd = first.sd[(first.time == experiment.start_time) & (first.variable == j)]
                    # A start that is zero is known to be, and no value is less sure than its own size.
                    sd = np.minimum(
                        np.where(np.isnan(sd), data.noise.absolute[j], sd), 0.5 * abs(start[run, i])
                    )
                    variance[run, i] = np.mean(sd**2) / len(sd)
        return start, variance
