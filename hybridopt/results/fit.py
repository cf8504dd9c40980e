"""The result of fitting balances to runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..base.records import EMPTY, Array, Record, plain, require
from ..base.status import Status
from ..dynamics import sensitivity
from ..dynamics.grid import Grid
from ..dynamics.stepper import Stepper
from ..dynamics.system import System
from ..learners import Regression
from ..model.experiment import Experiment
from ..model.model import Model
from .envelope import Envelope
from .forecast import Forecast, trajectories
from .noise import Noise
from .posterior import Z95, Posterior, parameter_table
from .predictor import Predictor
from .region import Region
from .starts import StartRule

_SAME_MINIMUM = 0.01  # of the objective; a network's flat valleys leave starts about this far apart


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
    """The content of a `Fit`: a `Result`, and its own only `Member`."""

    system: System
    status: Status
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
        model = self.model
        inputs = sum(len(block.inputs) for block in model.learn.values())
        matches = {
            "run_starts": self.run_starts.shape == (len(self.runs), len(model.variables.integrated)),
            "noise": self.noise.default.shape == (len(model.observe),),
            "posterior": not self.posterior or self.posterior.scale.shape == self.system.theta.shape,
            "region": (self.region.directions.shape[1] if self.region else 0) == inputs,
            "envelope": (self.envelope.low.shape[1] if self.envelope else 0) == inputs,
        }
        for name, matching in matches.items():
            require(matching, f"{name} does not match the model.")

    @property
    def model(self) -> Model:
        return self.system.model

    @property
    def members(self) -> Sequence["FitRecord"]:
        return [self]

    @property
    def unknowns(self) -> int:
        per_run = sum(entry.estimate_initial for entry in self.model.variables.integrated.values())
        return len(self.system.theta) + per_run * len(self.runs)

    @property
    def start_rule(self) -> StartRule:
        return StartRule(self.model, self.runs, self.run_starts, self.noise)

    def noise_for(self, experiments: Sequence[Experiment]) -> Noise:
        return self.noise

    def forecast(
        self, experiments: Sequence[Experiment], grid: Grid, *, refined: bool, uncertain: bool
    ) -> Forecast:
        system, graph = self.system, self.system.graph
        starts = self.start_rule.of(experiments, refined)
        states, values = trajectories(system, grid, starts.values)
        variance = None
        if uncertain and (self.posterior or not system.theta.size):
            stepper = Stepper.of(graph, grid)
            jacobian = sensitivity.along(stepper, "reported", states, system.p, system.state_scale)
            of_starts, of_theta = np.split(jacobian, [states.shape[1]], axis=-1)
            variance = np.sum(of_starts**2 * starts.variance[grid.run, None], axis=-1)
            if self.posterior:
                variance = variance + self.posterior.variance(of_theta)
        outside = {}
        if self.region:
            outside = self.region.outside(graph.evaluate("features", states, grid.points, system.p))
        return Forecast(graph.reported_names, values, variance, outside)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Predictor):
    """A model with fitted parameters and weights. `hybridopt.fit` makes one and `hybridopt.load` reads one."""

    KIND = "fit"
    record: FitRecord

    @property
    def learned(self) -> Mapping[str, Regression]:
        """Each learned block as a function of its inputs."""
        return self.record.system.learned

    @property
    def decay(self) -> float | Mapping[str, float] | None:
        """The weight decay, as given or as chosen."""
        return self.record.group_decay or self.record.decay

    @property
    def history(self) -> pd.DataFrame:
        """The time, training WSSE and validation WSSE of each iteration."""
        columns = ["seconds", "wsse", "validation_wsse"]
        table = pd.DataFrame(self.record.history.reshape(-1, 3), columns=columns)
        return table.where(table >= 0)

    @property
    def starts(self) -> pd.DataFrame:
        """Each start, failed ones too. `best` marks those within 1 % of the lowest objective."""
        columns = ["seed", "converged", "message", "objective", "wsse"]
        table = pd.DataFrame(plain(self.record.starts), columns=columns)
        table = table.astype({"objective": float, "wsse": float})
        lowest = table["objective"].min()
        return table.assign(best=table["objective"] <= (1 + _SAME_MINIMUM) * lowest + 1e-9)

    @property
    def start_values(self) -> pd.DataFrame:
        """Each training run's start values and per-run parameters, as training left them."""
        runs = pd.Index(self.record.runs, name="run")
        return pd.DataFrame(self.record.run_starts, runs, list(self.model.variables.integrated))

    def parameters(self, *, weights: bool = False) -> pd.DataFrame:
        """The estimated parameters, with their sd, 95 % interval, and whether the data determine them.

        The interval of a parameter that cannot be negative is log-normal. With `weights`, the learners'
        weights are listed too; they act on standardised values.
        """
        names, posterior = self._names(weights), self.record.posterior
        n = len(names)
        value, sd, determined = self.record.system.theta[:n], np.full(n, np.nan), np.zeros(n, bool)
        if posterior is not None:
            sd = np.sqrt(posterior.sandwich().diagonal()[:n])
            size = np.maximum(np.abs(value), 0.1 * posterior.scale[:n])
            determined = Z95 * np.sqrt(posterior.variance(np.eye(n, len(posterior.scale)))) < size
        return parameter_table(self.model, names, value, sd, determined)

    def covariance(self, *, weights: bool = False) -> pd.DataFrame:
        """The sandwich covariance of the estimated parameters (Grosfils et al. 2005, Eq. 11)."""
        names = self._names(weights)
        posterior = self.record.posterior
        matrix = posterior.sandwich()[: len(names), : len(names)] if posterior else np.nan
        return pd.DataFrame(matrix, names, names)

    def correlation(self, *, weights: bool = False) -> pd.DataFrame:
        """The correlations of the estimates. Near ±1, the data cannot tell two parameters apart."""
        covariance = self.covariance(weights=weights)
        sd = np.sqrt(covariance.to_numpy().diagonal())
        return covariance / np.outer(sd, sd)

    def _names(self, weights: bool) -> list[str]:
        names = list(self.model.variables.estimated)
        if weights:
            for name, block in self.model.learn.items():
                for part in block.learner.parts(*block.shape):
                    cells = np.ndindex(part.rows, part.columns)
                    names += [f"{name}.{part.name}[{i + 1},{j + 1}]" for i, j in cells]
        return names
