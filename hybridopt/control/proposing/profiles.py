"""Recipes as points of a unit cube of few dimensions: some levels for each control, and each other decision."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...base.records import Array
from ..schedule import Schedule

_LEVELS = 4  # of a control, joined by straight lines; a dozen runs cannot tell more apart


@dataclass(frozen=True, eq=False)
class Profiles:
    schedule: Schedule

    @cached_property
    def _singles(self) -> Array:
        """The positions of the decisions that are no control's."""
        is_single = self.schedule.upper > self.schedule.lower
        for positions in self.schedule.values.values():
            is_single[positions] = False
        return np.flatnonzero(is_single)

    @cached_property
    def _counts(self) -> list[int]:
        return [min(_LEVELS, len(positions)) for positions in self.schedule.values.values()]

    @property
    def dimensions(self) -> int:
        return sum(self._counts) + len(self._singles)

    def decisions(self, point: Array) -> Array:
        """A feed's levels are squared, and its early ones lowered, since a small culture needs little."""
        schedule = self.schedule
        *levels, singles = np.split(point, np.cumsum(self._counts, dtype=int))
        share = np.zeros(len(schedule.lower))
        share[self._singles] = singles
        for (name, positions), own in zip(schedule.values.items(), levels):
            along = np.linspace(0, 1, len(positions))
            share[positions] = np.interp(along, np.linspace(0, 1, len(own)), own)
            if name not in schedule.model.inputs and len(positions) > 1:
                share[positions] **= 4 - 2.5 * along
        return within_slopes(schedule, schedule.lower + share * (schedule.upper - schedule.lower))


def within_slopes(schedule: Schedule, decisions: Array) -> Array:
    """With each control following its values as fast as it may."""
    decisions = decisions.copy()
    for name, positions in schedule.values.items():
        widths = np.diff(schedule.courses[name].knots @ [1.0, decisions[0]])
        limit = schedule.problem.controls[name].max_slope
        for before, position, width in zip(positions, positions[1:], widths) if limit is not None else ():
            reach = (limit or 0) * width * np.array([-1, 1])
            decisions[position] = np.clip(decisions[position], *(decisions[before] + reach))
    return decisions


def distance(schedule: Schedule, first: Array, second: Array) -> float:
    """The largest difference in a control (its root mean square) or another decision, as a share of its range."""
    span = schedule.upper - schedule.lower
    shares = np.abs(first - second) / np.where(span > 0, span, 1.0)
    for positions in schedule.values.values():
        shares[positions] = np.sqrt(np.mean(shares[positions] ** 2))
    return float(shares.max())
