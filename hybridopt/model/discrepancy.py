"""The discrepancy: what regressions over runs add to the balances' values (Kennedy and O'Hagan 2001).

For a species whose balance gives x, on the scale of its noise model and within its bounds,

    value = x + trust·(offset - replaced·x) + sd·deviation.

`offset` is a Gaussian process on the balances' errors plus, with the weight `replaced`, one that knows no balance.
Both read only the time and the run's `Conditions`. `trust` falls from 1 to 0 as those leave the training runs' range.
The `deviation` is a run's own, and standard normal. It is 0 until an update or a draw sets it.

The balances do not see the corrected value. So the correction amounts to a net rate of that one species.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from ..base.records import EMPTY, Array, Record, require
from ..numerics.kernel import Kernel, rowwise
from ..numerics.trajectory_gp import Expansion, matern
from .conditions import SAME_START, Conditions
from .model import Model
from .parts import Bounded, Observation

_REACH = 2.5  # widths of the training range, beyond its edge, at which `trust` is 0.6
_SAME_DIGITS = 12  # of a range: conditions that agree so far differ by rounding
_FAR_VARIANCE = 3.0  # by so many times its own, the deviation's variance grows beyond that edge


@dataclass(frozen=True, eq=False, kw_only=True)
class Deviation(Record):
    """How a run departs from the corrected value: a Matérn process in time, whose sd is a ramp times the root of
    absolute² + (relative·value)² + (disputed·correction)².
    """

    absolute: float
    relative: float
    disputed: float
    rise: float
    time_scale: float

    def _check(self) -> None:
        require(min(self.absolute, self.rise, self.time_scale) > 0, "a scale is not positive.")

    def sd(self, elapsed: Any, value: Any, correction: Any, excess: Any) -> Any:
        """For arrays or symbols."""
        exp = ca.exp if isinstance(excess, ca.SX) else np.exp
        variance = self.absolute**2 + (self.relative * value) ** 2 + (self.disputed * correction) ** 2
        return elapsed / (elapsed + self.rise) * (variance * (1 + _FAR_VARIANCE * (1 - exp(-excess)))) ** 0.5

    def correlation(self, knots: Array) -> Array:
        return matern(3**0.5 * np.abs(knots[:, None] - knots) / self.time_scale)


@dataclass(frozen=True, eq=False, kw_only=True)
class Term(Record):
    """Of one species. Each process comes with its weight."""

    observation: Observation
    bounds: Bounded
    on_errors: Expansion | None = None
    beside: Expansion | None = None
    replaced: float = 0.0
    deviation: Deviation

    def offset(self, inputs: ca.SX, start: ca.SX) -> ca.SX:
        start = self.observation.noise_model.transformed(start)
        processes = [own for own in (self.on_errors, self.beside) if own]
        values = (own.expression(inputs[0], inputs[1], inputs[2:], start) for own in processes)
        return sum(values, self.replaced * start)

    def corrected(self, x: ca.SX, offset: ca.SX, elapsed: ca.SX, excess: ca.SX, deviation: Any) -> ca.SX:
        scale = self.observation.noise_model
        low, high = scale.transformed(np.array(self.bounds.bounds))

        def bounded(value: ca.SX) -> ca.SX:
            """On a bound, it keeps its slope."""
            value = value if self.bounds.min is None else ca.if_else(value < low, low, value)
            return value if self.bounds.max is None else ca.if_else(value > high, high, value)

        x = scale.transformed(x)
        value = bounded(x + trust(excess) * (offset - self.replaced * x))
        if deviation is not None:
            value = bounded(value + self.deviation.sd(elapsed, value, value - x, excess) * deviation)
        return scale.restored(value)


@dataclass(frozen=True, eq=False, kw_only=True)
class Range(Record):
    """Of the time and the conditions in the training runs. Distances from it count in `width`."""

    low: Array
    high: Array
    width: Array

    def _check(self) -> None:
        require(self.low.shape == self.high.shape == self.width.shape, "the arrays do not match in size.")
        require(np.all(self.width > 0), "a width is not positive.")

    def excess(self, inputs: Any) -> Any:
        """The squared distance, for a column of symbols or for rows of numbers. Both begin with the elapsed time."""
        if isinstance(inputs, ca.SX):
            return ca.sumsqr(ca.fmax(ca.fmax(self.low - inputs[1:], inputs[1:] - self.high), 0) / self.width)
        outside = inputs[:, 1:] - np.clip(inputs[:, 1:], self.low, self.high)
        return np.sum((outside / self.width) ** 2, axis=1)


def trust(excess: Any) -> Any:
    """The factor on the correction, for a `Range.excess`."""
    return (ca.exp if isinstance(excess, ca.SX) else np.exp)(-excess / (2 * _REACH**2))


@dataclass(frozen=True, eq=False, kw_only=True)
class Correction(Record):
    """The `terms` by species. Each one's deviation runs straight between the `knots`, which are elapsed times."""

    conditions: Conditions
    range: Range
    terms: Mapping[str, Term]
    knots: Array

    def _check(self) -> None:
        count = len(self.conditions.texts)
        processes = [own for term in self.terms.values() for own in (term.on_errors, term.beside) if own]
        matches = all(0 <= k < count - 2 for own in processes for k in own.reads)
        matches &= self.terms.keys() <= self.conditions.starts.keys() and self.range.low.shape == (count - 1,)
        require(matches, "the terms do not match the conditions.")
        require(self.knots.ndim == 1 and np.all(np.diff(self.knots) > 0), "the knots must rise.")

    @property
    def size(self) -> int:
        """Of the deviations: each term's value at each knot."""
        return len(self.terms) * len(self.knots)

    def is_under_way(self, time: float) -> bool:
        """Whether a run that begins then has missed its start, on a clock that the training runs share."""
        elapsed, clock = self.conditions.texts[:2]
        first, last = self.range.low[0], self.range.high[0]
        return clock != elapsed and bool(time > first + SAME_START * (last - first))

    def offsets(self, inputs: ca.SX) -> ca.SX:
        """For the values of the conditions' texts. Nearly all of the correction's arithmetic is in here."""
        return self._offsets(inputs)

    def numeric_offsets(self, inputs: Array) -> Array:
        """(points, terms). The draws of a run mostly share their conditions, so each is evaluated once."""
        weights = np.sqrt(np.arange(2, 2 + inputs.shape[1])) / np.r_[self.range.width[0], self.range.width]
        _, first, same = np.unique((inputs @ weights).round(_SAME_DIGITS), True, True)
        return self._kernels[0](inputs[first])[0][same]

    def offset_slopes(self, inputs: Array) -> Array:
        """(points, terms, inputs)."""
        return self._kernels[1](inputs)[0].reshape(len(inputs), len(self.terms), -1)

    def deviations(self, elapsed: ca.SX, at_knots: ca.SX) -> ca.SX:
        """Each term's, at this time."""
        table = ca.reshape(at_knots, len(self.knots), len(self.terms))
        passed = ca.fmin(ca.fmax((elapsed - ca.DM(self.knots[:-1])) / np.diff(self.knots), 0), 1)
        return table[0, :].T + (table[1:, :] - table[:-1, :]).T @ passed

    @functools.cached_property
    def _offsets(self) -> ca.Function:
        inputs = ca.SX.sym("inputs", len(self.conditions.texts))
        values = [term.offset(inputs, inputs[self.conditions.starts[k]]) for k, term in self.terms.items()]
        return ca.Function("offsets", [inputs], [ca.densify(ca.vertcat(ca.SX(0, 1), *values))])

    @functools.cached_property
    def _kernels(self) -> tuple[Kernel, Kernel]:
        inputs = ca.SX.sym("inputs", len(self.conditions.texts))
        values = self.offsets(inputs)
        slopes = ca.horzcat(*(ca.gradient(value, inputs) for value in ca.vertsplit(values))).T
        return Kernel([inputs], [values]), Kernel([inputs], [rowwise(slopes)])

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}


@dataclass(frozen=True, kw_only=True, repr=False)
class CorrectedModel(Model):
    """A model whose observed and reported values carry a correction. It exists in memory alone.

    copies:  for an ensemble as one model, the names that stand for each of the members' states and parameters
    readers: the states whose equations read corrected values
    """

    correction: Correction
    copies: Mapping[str, Sequence[str]] = EMPTY
    readers: Sequence[str] = ()

    def copies_of(self, name: str) -> Sequence[str]:
        return self.copies.get(name, [name])


@functools.lru_cache(24)
def corrected(
    model: Model, correction: Correction | None, copies: Mapping[str, Sequence[str]] = EMPTY
) -> Model:
    """The model with the correction, and with the states that remember its conditions."""
    if correction is None:
        return model
    sections = _sections(model) | correction.conditions.sections(model)
    return CorrectedModel(**sections, correction=correction, copies=copies)


def uncorrected(model: Model) -> Model:
    """With the same states, and its balances' own values."""
    return Model(**_sections(model)) if isinstance(model, CorrectedModel) else model


def _sections(model: Model) -> dict[str, Any]:
    return {field.name: getattr(model, field.name) for field in dataclasses.fields(Model)}


def correction_of(model: Model) -> Correction | None:
    return model.correction if isinstance(model, CorrectedModel) else None


def own_states(model: Model) -> list[str]:
    """Its states, without those that only remember a correction's conditions, or the course for a result."""
    helpers = model.correction.conditions.meanings if isinstance(model, CorrectedModel) else {}
    return [name for name in model.variables.shown if name not in helpers]


def with_readers(model: Model, states: Sequence[str]) -> Model:
    """With these states' equations in the corrected values, if it has any."""
    return replace(model, readers=states) if isinstance(model, CorrectedModel) else model
