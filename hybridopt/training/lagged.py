"""Learners over past rows: the parallel hybrid (Lee et al.) and the FIR, AR and ARX reference models.

Both predict a correction to a base: the balances' prediction for a hybrid, and zero for a reference model.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..base import limits
from ..base.errors import SolveError
from ..base.records import Array, Record, require
from ..data.read import Data
from ..dynamics.grid import Grid
from ..learners import Regression
from ..model.experiment import Experiment
from ..model.model import Model
from ..model.parts import Lagged
from ..numerics.parallel import one_thread
from .observations import default_sd
from .predictor import Forecast, Noise, Predictor
from .procedure import Procedure
from .region import Region
from .result import Fit, FitRecord
from .smoothing import Transport, smooth


@dataclass(frozen=True, eq=False, kw_only=True)
class LaggedRecord(Record):
    model: Model
    base: FitRecord | None = None
    regression: Regression
    region: Region
    noise: Noise
    converged: bool
    message: str
    wsse: float
    runs: Sequence[str]

    def _check(self) -> None:
        require(
            self.model.variables.lagged and bool(self.base) == bool(self.model.parallel),
            "base does not match the model.",
        )
        shape = len(_feature_names(self.model)), len(self.model.observe)
        found = (len(self.regression.inputs), len(self.regression.outputs))
        require(
            shape == found == (self.region.directions.shape[1], len(self.noise.default)),
            "regression does not match the model.",
        )


def _settings(model: Model) -> Lagged:
    assert model.variables.lagged is not None
    return model.variables.lagged


def _feature_names(model: Model) -> list[str]:
    lagged = _settings(model)
    past = [*lagged.past, *(f"{name}_residual" for name in model.observe if lagged.past_residuals)]
    return [*lagged.inputs, *(f"{name}[-{lag}]" for lag in range(1, lagged.lags + 1) for name in past)]


class _Rows:
    """One run on the rows over which lags are counted, with the base's prediction beside the measurements."""

    def __init__(self, model: Model, experiment: Experiment, base: Fit | None) -> None:
        self.model, self.lagged, self.history = model, _settings(model), experiment.history
        self.time, step = experiment.all_times, self.lagged.step
        if step:
            count = np.ceil((experiment.end_time - self.time[0]) / step - 1e-9)
            limits.check(count, limits.GRID_STEPS, "the number of resampled rows", "Use a longer step.")
            self.time = self.time[0] + step * np.arange(count + 1)
        self.signals = {
            name: signal.at(self.time)[0] for name, signal in zip(model.variables.signals, experiment.signals)
        }
        self.base, self.residual = np.zeros((len(self.time), len(model.observe))), self.history.value
        if base is not None:
            longer = replace(experiment, row_times=np.union1d(self.time, experiment.all_times))
            grid = Grid.of(base.model, [longer], [longer.row_times])
            forecast = base._forecast([longer], grid, False, False)
            values = forecast.values[:, [forecast.names.index(name) for name in model.observe]]
            self.base = values[grid.nodes(0, self.time)]
            self.residual = (
                self.history.value - values[grid.nodes(0, self.history.time), self.history.variable]
            )
        self.row = np.searchsorted(
            self.time, self.history.time - 1e-9 * (step or 0)
        )  # the first to know each value

    def features(self, row: int, corrections: Array) -> list[float]:
        """The learner's inputs for one row. Of `corrections`, only earlier rows are read."""
        observed = list(self.model.observe)
        found = [self.signals[name][row] for name in self.lagged.inputs]
        for lag in range(1, self.lagged.lags + 1):
            k = max(row - lag, 0)
            values = self.base[k] + corrections[k]
            found += [
                values[observed.index(n)] if n in observed else self.signals[n][k] for n in self.lagged.past
            ]
            found += list(corrections[k]) if self.lagged.past_residuals else []
        return found

    def training_table(self) -> tuple[Array, Array]:
        known = np.full(self.base.shape, np.nan)
        for j in range(known.shape[1]):
            own = self.history.variable == j
            if self.lagged.step and len(np.unique(self.history.time[own])) > 2:
                time = np.union1d(self.time, self.history.time[own])
                sd, node = self.history.sd[own], np.searchsorted(time, self.history.time[own])
                stated = bool(np.isfinite(sd).all())
                level = smooth(
                    Transport.none(time),
                    node,
                    self.residual[own, None],
                    sd if stated else np.ones(len(sd)),
                    stated,
                )[0]
                level[: node.min()] = level[node.max() + 1 :] = np.nan
                known[:, j] = level[np.searchsorted(time, self.time), 0]
            elif not self.lagged.step:
                with np.errstate(invalid="ignore"):
                    known[:, j] = np.bincount(self.row[own], self.residual[own], len(known)) / np.bincount(
                        self.row[own], minlength=len(known)
                    )
        rows = range(1, len(known))
        return np.array([self.features(row, known) for row in rows]).reshape(
            len(rows), -1 if rows else len(_feature_names(self.model))
        ), known[1:]

    def run(self, regression: Regression, times: Array) -> tuple[Array, Array]:
        """The corrections at `times`, each from earlier rows only, and the learner's inputs behind them."""
        predicted, inputs = np.zeros(self.base.shape), np.tile(regression.centre, (len(self.time), 1))
        known = predicted.copy()  # predictions, put right where a measurement has come in
        for row in range(len(self.time)):
            if row:
                inputs[row] = self.features(row, known)
                with np.errstate(all="ignore"):
                    known[row] = predicted[row] = regression.at(inputs[row][None])[0]
            elif self.model.reference:
                known[0] = regression.offset
            if row == 0 or self.lagged.mode == "one-step":
                self._take_in(row, known)
            if row == 0 and self.model.reference:
                predicted[0] = known[0]
        row = np.minimum(
            np.searchsorted(self.time, times - 1e-9 * (self.lagged.step or 0)), len(self.time) - 1
        )
        share = self._share(row, times)[:, None]
        return share * predicted[row] + (1 - share) * known[np.maximum(row - 1, 0)], inputs[row]

    def _share(self, row: Any, times: Array) -> Array:
        """How far each time lies from the row before `row` toward it."""
        width = self.time[row] - self.time[np.maximum(row - 1, 0)]
        return np.where(width > 0, 1 - (self.time[row] - times) / np.where(width > 0, width, 1), 1.0)

    def _take_in(self, row: int, known: Array) -> None:
        arrived = slice(*np.searchsorted(self.row, [row, row + 1]))
        variable, share = self.history.variable[arrived], self._share(row, self.history.time[arrived])
        miss = (
            self.residual[arrived]
            - share * known[row, variable]
            - (1 - share) * known[max(row - 1, 0), variable]
        )
        known[row] += np.bincount(variable, miss, known.shape[1]) / np.maximum(
            np.bincount(variable, minlength=known.shape[1]), 1
        )


class LaggedFit(Predictor):
    """A fitted parallel hybrid or reference model. Its `mode` says whether it looks one step ahead or runs free."""

    _kind: ClassVar[str] = "lagged"
    _record: ClassVar[Any] = LaggedRecord
    _continuous: ClassVar[bool] = False
    _data: LaggedRecord

    @property
    def model(self) -> Model:
        return self._data.model

    @property
    def base(self) -> Fit | None:
        """The fit of the balances alone, for a parallel hybrid."""
        return Fit(self._data.base) if self._data.base else None

    @property
    def regression(self) -> Regression:
        """The learner, as a function of its current and lagged inputs."""
        return self._data.regression

    def table(self, data: Data) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The learner's inputs and targets on these runs: the rows in which nothing is missing."""
        return _table(self.model, self._bind(data), self.base)

    @classmethod
    def _fit(cls, procedure: Procedure, base: FitRecord | None) -> "LaggedFit":
        model, experiments, lagged = procedure.model, procedure.experiments, _settings(procedure.model)
        inputs, targets = _table(model, experiments, Fit(base) if base else None)
        require(
            len(inputs) >= 5,
            f"only {len(inputs)} rows have all observed variables and their lags. For sparse data, set step.",
        )
        decay = procedure.decay if isinstance(procedure.decay, float) else None
        with one_thread():
            regression = lagged.learner.fit(inputs, targets, decay=decay, seed=procedure.seed)
        default = default_sd(model, experiments)
        how = (
            "one step ahead, from the measurements before each row"
            if lagged.mode == "one-step"
            else "freely, from the first row"
        )
        own = f"The learner was fitted to {len(inputs)} rows. It predicts {how}."
        draft = LaggedRecord(
            model=model,
            base=base,
            regression=regression,
            region=Region.around(inputs.to_numpy(), [(regression.inputs, regression.spread)]),
            noise=Noise(default, default, 0 * default),
            converged=base is None or base.converged,
            message=f"{base.message} {own}" if base else own,
            wsse=0.0,
            runs=[experiment.name for experiment in experiments],
        )
        compared = cls(draft)._compare(experiments, False, False)
        error = (compared["predicted"] - compared["measured"]) ** 2
        spread = np.sqrt(error.groupby(compared["variable"]).mean().reindex(list(model.observe)).to_numpy())
        return cls(
            replace(
                draft, wsse=np.mean(error / compared["sd"] ** 2), noise=Noise(default, spread, 0 * default)
            )
        )

    @property
    def _unknowns(self) -> int:
        return len(self.regression.weights) + (self.base._unknowns if self.base else 0)

    def _forecast(
        self, experiments: Sequence[Experiment], grid: Grid, refined: bool, uncertain: bool
    ) -> Forecast:
        """Its intervals are those of the training errors, which are in the noise, so the variance is zero."""
        base, observed = self.base, list(self.model.observe)
        found = (
            base._forecast(experiments, grid, False, False)
            if base
            else Forecast(observed, np.zeros((len(grid), len(observed))))
        )
        runs = [
            _Rows(self.model, e, base).run(self.regression, grid.time[grid.span(k)])
            for k, e in enumerate(experiments)
        ]
        corrections, inputs = map(np.vstack, zip(*runs))
        for node in np.flatnonzero(~(np.abs(corrections) < 1e100).all(axis=1))[:1]:
            raise SolveError(
                f"the learner's own predictions run away in {grid.place(node)}. Use one-step mode."
            )
        values = found.values.copy()
        values[:, [found.names.index(name) for name in observed]] += corrections
        outside = found.outside | self._data.region.outside(inputs)
        return Forecast(found.names, values, np.zeros(values.shape) if uncertain else None, outside)


def _table(
    model: Model, experiments: Sequence[Experiment], base: Fit | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    inputs, targets = map(np.vstack, zip(*(_Rows(model, e, base).training_table() for e in experiments)))
    complete = np.isfinite(inputs).all(axis=1) & np.isfinite(targets).all(axis=1)
    return pd.DataFrame(inputs[complete], columns=_feature_names(model)), pd.DataFrame(
        targets[complete], columns=list(model.observe)
    )
