"""Weighs three predictions of each variable by their errors on left-out runs (stacking; Breiman 1996).

They are the balances, the balances plus a Gaussian process on their errors, and a process that knows no balance.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ..assessment.scores import rms
from ..base.records import Array
from ..model.conditions import Conditions
from ..model.discrepancy import Range
from ..model.experiment import Experiment
from ..model.parts import Bounded
from ..numerics.trajectory_gp import Expansion, TrajectoryGP
from ..prediction.interface import Result, models_of
from ..prediction.regressors import Regressors
from ..uncertainty.identity import Identity, training_run
from ..uncertainty.noise import Noise

_USUAL = np.array([0.1, 0.45, 0.45])  # the weights' prior mean, which counts as much as this many runs
_PRIOR_RUNS = 1.5
_CAP = 5.0  # times the variable's sd: one wild prediction must not set the weights
_LEAST_WEIGHT = 0.05  # a process with less is not worth its size
_NEAR_NOISE = 1.5  # times its sd
_SLIGHT = 0.25  # of the balances' error
_GAIN = 0.97  # of the balances' error; choosing the weights gains less than that from noise alone
_FOLDS = 4  # for balances that were not fitted without each
# The least widths of the training range: of the time's own, of a condition's size, and of a state's or a share's.
_TIME_WIDTH = 0.25
_RELATIVE_WIDTH = 0.1
_LEAST_WIDTH = 0.02


class LeftOut(NamedTuple):
    """The numbers of a fold's left-out runs, and what the balances without them make of every run's readings."""

    runs: Sequence[int]
    values: Array  # on the noise models' scales


@dataclass(frozen=True, eq=False)
class Stack:
    """`rows` are the variable's readings in left-out runs. The arrays have their predictions."""

    rows: Array
    balances: Array
    combined: Array
    regression: Array | None = None
    on_errors: Expansion | None = None
    beside: Expansion | None = None
    replaced: float = 0.0

    @classmethod
    def plain(cls, table: Regressors, variable: int, folds: Sequence[LeftOut]) -> "Stack":
        """The balances alone."""
        rows = table.rows(variable)
        each = [rows[np.isin(table.readings.run[rows], fold.runs)] for fold in folds]
        values = np.concatenate([fold.values[own] for fold, own in zip(folds, each)])
        return cls(np.concatenate(each), values, values)

    @classmethod
    def of(
        cls,
        table: Regressors,
        variable: int,
        folds: Sequence[LeftOut],
        fitted: Array,
        bounds: Bounded,
        noise: Noise,
        alone: bool,
    ) -> "Stack":
        """`fitted` are the values of the balances that saw every run. `alone` admits the process without balances."""
        plain = cls.plain(table, variable, folds)
        rows = table.rows(variable)
        readings = table.readings
        scale = readings.noises[variable]
        tests = [np.isin(readings.run[rows], fold.runs) for fold in folds]
        if not plain.rows.size or any(test.all() for test in tests):
            return plain
        alone = alone and bool(scale.possible(table.given_start[rows]).all())  # zero has no logarithm
        processes = [table.process(rows, base) for base in [fitted, None][: 1 + alone]]
        splits = [(rows[~test], rows[test], fold.values) for fold, test in zip(folds, tests) if test.any()]
        low, high = scale.transformed(np.array(bounds.bounds))
        cap = _CAP * (readings.target[rows].std() or np.inf)

        def left_out(tunings: Sequence[TrajectoryGP | None]) -> Array:
            """A column for each of the predictions."""
            columns = [plain.balances]
            for is_beside, tuning in enumerate(tunings):
                each = [
                    table.predicted(known, asked, None if is_beside else base, tuning)
                    for known, asked, base in splits
                ]
                columns.append(np.concatenate(each))
            return np.transpose(columns)

        def errors_of(values: Array) -> Array:
            return np.clip(np.clip(values, low, high).T - readings.target[plain.rows], -cap, cap).T

        # The balances' structure was chosen on all the folds, so the processes compete with a tuning on all too.
        # That flatters them, so the errors that are reported, and size the intervals, come from each fold's own.
        weights = _weights(errors_of(left_out(processes)), len(set(readings.run[plain.rows])))
        predictions = left_out([None] * len(processes))
        regression = np.clip(predictions[:, 2], low, high) if alone else None
        combined = np.clip(predictions @ weights, low, high)
        sd = noise.interval_sd(variable, plain.balances)
        if weights[0] == 1 or _is_needless(errors_of(plain.balances), errors_of(combined), sd):
            return cls(plain.rows, plain.balances, plain.balances, regression)
        parts = [
            own.expansion().scaled(weight) if weight else None for own, weight in zip(processes, weights[1:])
        ]
        beside = parts[1] if alone else None
        return cls(
            plain.rows, plain.balances, combined, regression, parts[0], beside, float(weights[2:].sum())
        )


class Stacking:
    """Of the species in `names`, for a result and its training runs.

    Given `folds`, in which the balances did not see the left-out runs, a process may also take their place.
    `balances` and `combined` have each reading's left-out prediction, or NaN. `excess` is its `Range.excess` then.
    """

    def __init__(
        self,
        result: Result,
        experiments: Sequence[Experiment],
        names: Collection[str],
        folds: Sequence[LeftOut],
    ) -> None:
        self._result = result
        self.conditions = Conditions.of(models_of(result), experiments)
        self.table = table = Regressors.of(result.members[0], self.conditions, experiments)
        readings = table.readings
        observed = list(result.model.observe)
        forecast = result.forecast(experiments, table.grid, refined=False, uncertain=False, rough=True)
        fitted = readings.transformed(readings.picked(forecast.values[:, forecast.columns(observed)]))
        self.folds = [LeftOut(runs, np.where(np.isfinite(values), values, fitted)) for runs, values in folds]
        self.folds = self.folds or [LeftOut(runs, fitted) for runs in _dealt(experiments)]

        def is_alone(name: str) -> bool:
            """A process that knows no balance goes on from the start value."""
            return bool(folds) and bool(table.legible[self.conditions.starts[name]])

        self.stacks = [
            Stack.of(
                table, j, self.folds, fitted, self.bounds(name), result.noise_for([]), alone=is_alone(name)
            )
            if name in names
            else Stack.plain(table, j, self.folds)
            for j, name in enumerate(observed)
        ]
        self.balances, self.combined, self.excess = np.full((3, len(readings)), np.nan)
        for stack in self.stacks:
            self.balances[stack.rows], self.combined[stack.rows] = stack.balances, stack.combined
        for fold in self.folds:
            if not (is_test := np.isin(table.grid.run, fold.runs)).all():
                rows = is_test[readings.node]
                self.excess[rows] = self.range(~is_test).excess(table.inputs[readings.node[rows]])
        self.excess = np.nan_to_num(self.excess)

    def left_out(self) -> Array:
        """The combined prediction of each left-out reading after its run's start, fold by fold."""
        readings = self.table.readings
        later = ~readings.measured.opening
        return np.concatenate([self.combined[later & np.isin(readings.run, own.runs)] for own in self.folds])

    def bounds(self, name: str) -> Bounded:
        """A concentration that states no minimum is corrected no further down than to zero, or to its readings."""
        model = self._result.model
        entry = model.variables.states[name]
        readings = self.table.readings
        lowest = readings.value[readings.variable == list(model.observe).index(name)].min(initial=0)
        is_assumed = entry.min is None and name in model.species and lowest < entry.bounds[1]
        return Bounded(min=lowest if is_assumed else entry.min, max=entry.max)

    def range(self, nodes: Array | slice = slice(None)) -> Range:
        """Of these nodes, with the widths of all."""
        inputs = self.table.inputs[:, 1:]
        width = np.maximum(np.ptp(inputs, axis=0), _RELATIVE_WIDTH * np.abs(inputs).max(axis=0))
        width[0] = _TIME_WIDTH * self.table.inputs[:, 0].max()
        system = self._result.members[0].system
        sizes = dict(zip(system.model.variables.integrated, system.state_scale))
        least = {place: sizes[name] for name, place in self.conditions.starts.items()}
        least |= {self.conditions.texts.index(share): 1.0 for share in self.conditions.shares}
        for place, size in least.items():
            width[place - 1] = max(width[place - 1], _LEAST_WIDTH * size)
        width[width == 0] = 1
        return Range(low=inputs[nodes].min(axis=0), high=inputs[nodes].max(axis=0), width=width)


def _dealt(experiments: Sequence[Experiment]) -> list[list[int]]:
    """Folds over which the runs that measure the same variables are spread. A copy is in its original's."""
    names = [run.name for run in experiments]
    identities = [Identity.of(run) for run in experiments]
    units: dict[int, list[int]] = {}
    for k, run in enumerate(experiments):
        original = training_run(run, names[:k], identities[:k]) if k else None
        first = next((key for key, own in units.items() if original in own), k)
        units.setdefault(first, []).append(k)

    def measured(unit: Sequence[int]) -> list[int]:
        readings = experiments[unit[0]].measurements
        return sorted(set(readings.variable[~readings.opening]))

    ordered = sorted(units.values(), key=measured)
    return [[k for unit in ordered[fold::_FOLDS] for k in unit] for fold in range(min(_FOLDS, len(ordered)))]


def _is_needless(before: Array, after: Array, noise_sd: Array) -> bool:
    """Whether a correction that leaves these errors gains nothing, and is no hedge either.

    A few runs may well show no gain from a good correction. So one stays if the balances are clearly in error.
    """
    is_slight = rms(before) <= _NEAR_NOISE * rms(noise_sd) or rms(after - before) <= _SLIGHT * rms(before)
    return is_slight and rms(after) >= _GAIN * rms(before)


def _weights(errors: Array, runs: int) -> Array:
    """Those that minimise the combined error, are not negative and add up to 1."""
    count = errors.shape[1]
    usual = _USUAL[:count] / _USUAL[:count].sum()
    size = np.linalg.norm(errors) / count**0.5 or 1.0
    pull = (_PRIOR_RUNS / runs) ** 0.5
    heavy = 1e3  # on the row that holds the sum
    matrix = np.vstack([errors / size, pull * np.eye(count), np.full(count, heavy)])
    weights, _ = nnls(matrix, np.r_[np.zeros(len(errors)), pull * usual, heavy])
    weights[1:] *= weights[1:] >= _LEAST_WEIGHT
    return weights / weights.sum()
