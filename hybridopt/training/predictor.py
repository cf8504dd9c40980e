"""What every result can do: predict, compare with data, score and be saved."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..base import files, limits
from ..base.errors import InputError, listed, located, warn
from ..base.records import Array, Record, require
from ..base.version import __version__
from ..data.read import Data, as_runs
from ..data.signals import snapped
from ..dynamics.grid import Grid
from ..model.experiment import Experiment, bind
from ..model.model import Model
from . import scores
from .observations import Observations
from .uncertainty import Z95

FORMAT = 1


@dataclass(frozen=True, eq=False)
class Noise(Record):
    """For each observed variable: the sd of values that state none, and that of a new measurement."""

    default: Array
    absolute: Array
    relative: Array

    def _check(self) -> None:
        require(
            self.default.shape == self.absolute.shape == self.relative.shape, "the arrays differ in size."
        )

    @classmethod
    def of(cls, model: Model, seen: Observations, default: Array, excess: Array) -> "Noise":
        absolute, relative = default.copy(), np.zeros(len(default))
        for j, entry in enumerate(model.observe.values()):
            if entry.sd or entry.relative_sd:
                absolute[j], relative[j] = entry.sd or 0, entry.relative_sd or 0
            elif (seen.variable == j).any():
                absolute[j] = np.median(seen.sd[seen.variable == j])
        return cls(default, absolute * np.sqrt(excess), relative * np.sqrt(excess))


@dataclass(frozen=True)
class Forecast:
    """Values (nodes, names) on a grid, their variance, and where each learner input is out of its region."""

    names: list[str]
    values: Array
    variance: Array | None = None
    outside: dict[str, Array] = field(default_factory=dict)

    def at(self, nodes: slice) -> "Forecast":
        variance = None if self.variance is None else self.variance[nodes]
        return Forecast(
            self.names, self.values[nodes], variance, {k: v[nodes] for k, v in self.outside.items()}
        )

    @classmethod
    def joined(cls, parts: Sequence["Forecast"]) -> "Forecast":
        variances = [part.variance for part in parts if part.variance is not None]
        outside = {
            label: np.concatenate([p.outside.get(label, np.zeros(len(p.values), bool)) for p in parts])
            for label in dict.fromkeys(label for part in parts for label in part.outside)
        }
        variance = np.vstack(variances) if len(variances) == len(parts) else None
        return cls(parts[0].names, np.vstack([part.values for part in parts]), variance, outside)


class Predictor:
    """The common part of a fit, an ensemble and a lagged fit."""

    _kind: ClassVar[str]
    _kinds: ClassVar[dict[str, Any]] = {}
    _continuous: ClassVar[bool] = True  # whether it has values between the rows of the data
    _data: Any

    def __init_subclass__(cls) -> None:
        if "_kind" in vars(cls):
            Predictor._kinds[cls._kind] = cls

    def __init__(self, data: Any) -> None:
        vars(self)["_data"] = data

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a {type(self).__name__} cannot be changed")

    @property
    def model(self) -> Model:
        raise NotImplementedError

    @property
    def converged(self) -> bool:
        return self._data.converged

    @property
    def message(self) -> str:
        """How training ended, in plain words."""
        return self._data.message

    @property
    def training_runs(self) -> list[str]:
        return list(self._data.runs)

    @property
    def training_wsse(self) -> float:
        return self._data.wsse

    @property
    def mode(self) -> str:
        """ "one-step" if a prediction uses the measurements before it, "free" if only the first row."""
        lagged = self.model.variables.lagged
        return (
            "one-step" if self.model.variables.measured or (lagged and lagged.mode == "one-step") else "free"
        )

    def predict(
        self,
        data: Data,
        *,
        times: Sequence[float] | int | None = None,
        intervals: bool = True,
        refined: bool = False,
    ) -> pd.DataFrame:
        """One row per run and time, with each state, observed value and learned output.

        times:     other times than the data's, or a number of evenly spaced ones to add
        intervals: add 95 % intervals for a new measurement (`X_lower`, `X_upper`) and for the true value
                   (`X_true_lower`, `X_true_upper`)
        refined:   start training runs from the start values that training refined, not from their first row
        """
        experiments = [self._at_times(experiment, times) for experiment in self._bind(data)]
        grid = Grid.of(self.model, experiments, [experiment.row_times for experiment in experiments])
        return self._table(experiments, grid, self._forecast(experiments, grid, refined, intervals))

    def _table(self, experiments: Sequence[Experiment], grid: Grid, forecast: Forecast) -> pd.DataFrame:
        nodes = np.concatenate([grid.nodes(run, e.row_times) for run, e in enumerate(experiments)])
        table = {"run": np.array(grid.names, object)[grid.run[nodes]], "time": grid.time[nodes]}
        table |= dict(zip(forecast.names, forecast.values[nodes].T))
        if forecast.variance is not None:
            true_sd = dict(zip(forecast.names, np.sqrt(forecast.variance).T)) if self._continuous else {}
            for suffix, spreads in (("", self._new_sd(forecast)), ("_true", true_sd)):
                for name, sd in spreads.items():
                    table.setdefault(f"{name}{suffix}_lower", table[name] - Z95 * sd[nodes])
                    table.setdefault(f"{name}{suffix}_upper", table[name] + Z95 * sd[nodes])
        if self.model.learn or self.model.variables.lagged:
            table.setdefault(
                "extrapolates", np.any([np.zeros(len(grid), bool), *forecast.outside.values()], axis=0)[nodes]
            )
        self._caution(forecast, grid, nodes)
        return pd.DataFrame(table)

    def compare(self, data: Data, *, intervals: bool = False, refined: bool = False) -> pd.DataFrame:
        """One row per measured value: run, time, variable, measured, sd and predicted (and lower, upper)."""
        return self._compare(self._bind(data), intervals, refined)

    def score(
        self,
        data: Data,
        *,
        by: str | Sequence[str] = ("run", "variable"),
        intervals: bool = False,
        refined: bool = False,
    ) -> pd.DataFrame:
        """WSSE, MSE, RMSE, RMSE over the measured range (nrmse) and R², for each group in `by`.

        `by=()` gives one row for everything. With `intervals`, `coverage` is the share of values within them.
        """
        return scores.score_table(self.compare(data, intervals=intervals, refined=refined), by)

    def wsse(self, data: Data) -> float:
        """The mean of (error/sd)² over all measured values. Near 1, the errors are at the noise level."""
        return float(self.score(data, by=())["wsse"].iloc[0])

    def criteria(self, data: Data) -> pd.Series:
        """WSSE, MSE, AICc (lower is better), BIC (higher is better) and RSSE on these runs."""
        return scores.criteria(self.compare(data, refined=True), self._unknowns)

    def save(self, path: files.PathLike) -> None:
        """Write versioned JSON, which `hybridopt.load` reads."""
        files.write(path, self._text())

    def _text(self) -> str:
        head = {"format": "hybridopt", "version": FORMAT, "written_by": __version__, "kind": self._kind}
        return json.dumps(head | {"content": self._data._plain()}, allow_nan=False) + "\n"

    @classmethod
    def _load(cls, path: files.PathLike) -> Any:
        """Read a saved fit of any kind. Nothing in the file is run as code."""
        with located(str(path)):
            try:
                saved = json.loads(files.decode(files.read_bytes(path, limits.FIT_BYTES)))
            except (ValueError, RecursionError) as error:
                if isinstance(error, InputError):
                    raise
                raise InputError(
                    f"the saved fit is cut short or damaged ({error}). Restore it or fit again."
                ) from None
            require(
                isinstance(saved, dict) and saved.get("format") == "hybridopt",
                "this is not a saved hybridopt fit.",
            )
            kind: Any = Predictor._kinds.get(str(files.versioned(saved, FORMAT).get("kind")))
            require(kind, f"kind: expected one of {listed(Predictor._kinds)}. A newer hybridopt may know it.")
            return kind(kind._record._parse(saved.get("content")))

    def __repr__(self) -> str:
        state = "" if self.converged else "NOT CONVERGED. "
        return (
            f"{type(self).__name__} of '{self.model.name}' on {len(self.training_runs)} runs: "
            f"training WSSE {self.training_wsse:.4g}. {state}{self.message}"
        )

    # What each kind defines.

    def _forecast(
        self, experiments: Sequence[Experiment], grid: Grid, refined: bool, uncertain: bool
    ) -> Forecast:
        raise NotImplementedError

    @property
    def _unknowns(self) -> int:
        raise NotImplementedError

    @property
    def _members(self) -> Sequence[Any]:
        """The fits of the balances that it consists of."""
        return []

    def _noise(self, experiments: Sequence[Experiment] = ()) -> Noise:
        return self._data.noise

    # Shared machinery.

    def _bind(self, data: Data) -> list[Experiment]:
        return bind(self.model, as_runs(data, self.model))

    def _compare(self, experiments: Sequence[Experiment], intervals: bool, refined: bool) -> pd.DataFrame:
        grid = Grid.of(self.model, experiments)
        return self._comparison(experiments, grid, self._forecast(experiments, grid, refined, intervals))

    def _comparison(self, experiments: Sequence[Experiment], grid: Grid, forecast: Forecast) -> pd.DataFrame:
        names = np.array(list(self.model.observe), object)
        seen = Observations.of(self.model, experiments, grid, self._noise(experiments).default)
        columns = np.array([forecast.names.index(name) for name in names], int)[seen.variable]
        predicted = forecast.values[seen.node, columns]
        table = {
            "run": np.array(grid.names, object)[seen.run],
            "time": grid.time[seen.node],
            "variable": names[seen.variable],
        }
        table |= {"measured": seen.value, "sd": seen.sd, "predicted": predicted}
        if forecast.variance is not None:
            half = Z95 * np.array(list(self._new_sd(forecast).values()))[seen.variable, seen.node]
            table |= {"lower": predicted - half, "upper": predicted + half}
        return pd.DataFrame(table)

    def _new_sd(self, forecast: Forecast) -> dict[str, Array]:
        assert forecast.variance is not None
        noise, spreads = self._noise(), {}
        for j, name in enumerate(self.model.observe):
            k = forecast.names.index(name)
            measurement = noise.absolute[j] + noise.relative[j] * np.abs(forecast.values[:, k])
            spreads[name] = np.sqrt(forecast.variance[:, k] + measurement**2)
        return spreads

    def _at_times(self, experiment: Experiment, times: Sequence[float] | int | None) -> Experiment:
        if times is None or (isinstance(times, int) and not self._continuous):
            return experiment
        require(self._continuous, "this model predicts the rows of the data. Add rows for other times.")
        if isinstance(times, int):
            first = (
                experiment.start_time
                if experiment.row_times[0] == experiment.all_times[0]
                else experiment.row_times[0]
            )
            wanted = np.r_[experiment.row_times, np.linspace(first, experiment.end_time, times)]
        else:
            wanted = np.array(times, float)
        require(wanted.size and np.isfinite(wanted).all(), "times must be finite numbers.")
        known = np.r_[experiment.start_time, experiment.all_times]
        nearest = known[np.clip(np.searchsorted(known, wanted - 1e-9 * np.ptp(known)), 0, len(known) - 1)]
        wanted = np.unique(
            snapped(np.where(np.abs(nearest - wanted) <= 1e-9 * np.ptp(known), nearest, wanted))
        )
        require(
            wanted[0] >= known[0],
            f"run '{experiment.name}' starts at time {known[0]:g}. Ask for no earlier time.",
        )
        return replace(experiment, row_times=wanted)

    def _caution(self, forecast: Forecast, grid: Grid, nodes: Array) -> None:
        if not self.converged:
            warn(f"this prediction comes from a fit that did not converge. {self.message}")
        for label, outside in forecast.outside.items():
            if (where := nodes[outside[nodes]]).size:
                runs = listed((grid.names[run] for run in np.unique(grid.run[where])), 5)
                warn(
                    f"{label} leaves the region seen in training, first in {grid.place(where[0])} (runs: {runs})."
                )
        for name, state in self.model.variables.states.items():
            values = forecast.values[:, forecast.names.index(name)]
            excess = np.abs(values - np.clip(values, *state.bounds))
            if excess.max() > 0.01 * np.abs(values).max():
                node = int(excess.argmax())
                warn(
                    f"'{name}' is predicted to be {values[node]:.4g}, outside its bounds, in {grid.place(node)}."
                )
