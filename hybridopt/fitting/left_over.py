"""The uncertainty of a stacked prediction, from the errors that it leaves on left-out runs."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..assessment.scores import spread_of
from ..base.records import Array
from ..model.discrepancy import trust
from ..model.noise import Normal
from ..uncertainty.calibration import calibration
from ..uncertainty.noise import Noise
from .deviation import Errors, Sized, sized
from .stacking import Stacking
from .unseen import Unseen, persistence

_CAP = 5.0  # times a variable's sd: one wild run must not decide
_CLEAR_GAIN = 3.0  # in the log likelihood, per variable: odds of 20 to 1


class LeftOver:
    """`runs` have the balances' own uncertainty, before any calibration."""

    def __init__(self, stacking: Stacking, runs: Sequence[Unseen], noise: Noise) -> None:
        self._stacking = stacking
        self._table = stacking.table
        self._runs = runs
        self._noise = noise

    def factor_for(self, predicted: Array) -> float:
        """On each member's own variance, for intervals that suit the errors of these left-out predictions."""
        columns = []
        for run in self._runs:
            errors = (predicted - self._table.readings.target)[run.rows]
            noise = sum(self._noise_sds(run.rows, run.values.mean(axis=0)))
            columns.append([errors, run.own.diagonal(), run.between.diagonal() + noise**2])
        return calibration(*np.hstack(columns)) if columns else 1.0

    def deviations(self, factor: float, variables: Sequence[int], knots: Array) -> dict[int, Sized]:
        """For these variables, beside the balances' own variance times `factor`."""
        errors = {j: own for j in variables if (own := self._errors(factor, j))}
        noises = self._table.readings.noises
        each = {j: sized(own, knots, has_level=type(noises[j]) is Normal) for j, own in errors.items()}
        columns = []
        for j, size in each.items():
            sd, noise = size.sds(found := errors[j])
            rest = noise**2 + found.propagated.diagonal(axis1=1, axis2=2)
            columns.append(np.array([found.error, sd**2, rest])[:, found.real > 0])
        widening = calibration(*np.hstack(columns)) if columns else 1.0
        return {j: own.widened(widening) for j, own in each.items()}

    def calls_for(self, sizes: Mapping[int, Sized], factor: float) -> bool:
        """Whether these deviations explain the errors clearly better than the balances' own variance times `factor`."""
        gains = []
        for j, size in sizes.items():
            if own := self._errors(factor, j):
                without = own.log_loss(0.0, own.absolute_noise + own.relative_noise, own.size)
                gains.append(without - size.log_loss)
        return sum(gains) > _CLEAR_GAIN * len(gains)

    def persistence(self, factor: float, sizes: Mapping[int, Sized]) -> float:
        """See `Result.persistence`."""
        readings = self._table.readings
        spread = spread_of(readings.target, readings.variable, readings.sd())
        moves, left = [], []
        for run in self._runs:
            if run.is_late.all():
                continue
            error, elapsed, value, correction, excess, absolute, relative = self._columns(run.rows)
            variable = readings.variable[run.rows]
            others = np.diag((absolute + relative) ** 2)
            for j, own in sizes.items():
                at = np.flatnonzero(variable == j)
                sd = own.deviation.sd(elapsed[at], value[at], correction[at], excess[at])
                noise = own.noise_factors @ [absolute[at], relative[at]]
                deviation = np.outer(sd, sd) * own.deviation.correlation(elapsed[at])
                others[np.ix_(at, at)] = deviation + np.diag(noise**2)
            by_kinetics, otherwise = run.scaled(factor**0.5 * self._kept(run.rows)).moves(-error, others)
            unit = spread[run.rows[run.is_late]]
            moves.append(np.clip(by_kinetics / unit, -_CAP, _CAP))
            left.append(np.clip((-error[run.is_late] - otherwise) / unit, -_CAP, _CAP))
        return persistence(moves, left)

    def _errors(self, factor: float, variable: int) -> Errors | None:
        runs = []
        for run in self._runs:
            if (own := self._table.readings.variable[run.rows] == variable).any():
                kept = self._kept(run.rows)
                covariance = np.outer(kept, kept) * (factor * run.own + run.between)
                runs.append([*self._columns(run.rows[own]), covariance[np.ix_(own, own)]])
        return Errors.padded(runs) if runs else None

    def _columns(self, rows: Array) -> list[Array]:
        """As in `Errors`."""
        stacking = self._stacking
        value = stacking.combined[rows]
        return [
            value - self._table.readings.target[rows],
            self._table.points(rows).elapsed,
            value,
            value - stacking.balances[rows],
            stacking.excess[rows],
            *self._noise_sds(rows, value),
        ]

    def _kept(self, rows: Array) -> Array:
        """The weight of the balances in these readings' predictions."""
        stacking = self._stacking
        replaced = np.array([stack.replaced for stack in stacking.stacks])
        return 1 - replaced[self._table.readings.variable[rows]] * trust(stacking.excess[rows])

    def _noise_sds(self, rows: Array, values: Array) -> tuple[Array, Array]:
        """The absolute and the relative part. Only a noise model whose scale is the variable's own has the second."""
        variable = self._table.readings.variable[rows]
        absolute = self._noise.interval_sd(variable, 0 * values)
        return absolute, self._noise.interval_sd(variable, values) - absolute
