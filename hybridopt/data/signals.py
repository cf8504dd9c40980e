"""Known signals over time, and condensing a logger's thousands of readings into a few pieces."""

from dataclasses import dataclass

import numpy as np

from ..base.records import Array

DENSE = 200  # readings; a signal with fewer is used as it is
SAME_TIME = 1e-9  # of a run's duration; times closer than this differ by rounding, as after a change of unit
_LAST_DIGITS = 4e-16  # about two roundings of a double, for times that are large beside the duration
_SUM_ROUNDING = 1e-12  # of the integral; a smaller error is rounding in its sum, and no reason to split


@dataclass(frozen=True)
class Signal:
    """From time[i] until the next, the value is value[i] + slope[i]·(t - time[i]). Earlier, it is `before`."""

    time: Array
    value: Array
    slope: Array
    before: float

    @classmethod
    def constant(cls, value: float) -> "Signal":
        return cls(np.zeros(0), np.zeros(0), np.zeros(0), value)

    def at(self, times: Array, from_left: bool = False) -> tuple[Array, Array]:
        """Values and slopes just after each time, or just before."""
        piece = np.searchsorted(self.time, times, "left" if from_left else "right")
        slope = np.r_[0.0, self.slope][piece]
        return np.r_[self.before, self.value][piece] + slope * (times - np.r_[0.0, self.time][piece]), slope

    def followed_by(self, later: "Signal") -> "Signal":
        """This one until the other's first time."""
        own = self.time < later.time.min(initial=np.inf)
        pairs = (self.time, later.time), (self.value, later.value), (self.slope, later.slope)
        time, value, slope = (np.r_[first[own], second] for first, second in pairs)
        return Signal(time, value, slope, self.before)

    def simplified(self) -> "Signal":
        """Without the times at which nothing changes."""
        value, slope = self.at(self.time, from_left=True)
        keep = (value != self.value) | (slope != self.slope)
        return Signal(self.time[keep], self.value[keep], self.slope[keep], self.before)

    def condensed(self, anchors: Array, tolerance: float, is_flow: bool) -> "Signal":
        """Fewer, constant pieces with the same integral at every anchor and piece boundary.

        In between, the integral is off by at most `tolerance` times a flow's total or, for other signals,
        times their range and the duration. Working on the integral lets noise average out.
        """
        if len(self.time) < 2 or tolerance == 0:
            return self
        time = np.union1d(self.time, anchors[anchors > self.time[0]])
        value, slope = self.at(time)
        width = np.diff(time)
        integral = np.r_[0.0, np.cumsum((value[:-1] + 0.5 * slope[:-1] * width) * width)]
        allowed = tolerance * (np.ptp(integral) if is_flow else np.ptp(value) * np.ptp(time))
        allowed = max(allowed, _SUM_ROUNDING * np.abs(integral).max())
        knots = {0, len(time) - 1, *np.flatnonzero(np.isin(time, anchors)).tolist()}
        pending = list(zip(sorted(knots), sorted(knots)[1:]))
        while pending:  # Douglas and Peucker's splitting at the worst point
            first, last = pending.pop()
            span = slice(first, last + 1)
            ends = [first, last]
            error = np.abs(integral[span] - np.interp(time[span], time[ends], integral[ends]))
            if error.max() > allowed:
                worst = first + int(error.argmax())
                knots.add(worst)
                pending += [(first, worst), (worst, last)]
        kept = sorted(knots)
        means = np.r_[np.diff(integral[kept]) / np.diff(time[kept]), value[-1]]
        return Signal(time[kept], means, np.zeros(len(kept)), self.before)


def snapped(times: Array) -> Array:
    """The times, with those that differ by rounding error made equal to the earliest of them."""
    distinct = np.unique(times)
    tolerance = max(SAME_TIME * np.ptp(distinct), _LAST_DIGITS * np.abs(distinct).max())
    leaders = distinct[np.r_[True, np.diff(distinct) > tolerance]]
    return leaders[np.searchsorted(leaders, times, "right") - 1]
