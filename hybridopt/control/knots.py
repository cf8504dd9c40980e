"""Where each control changes. A time is a + b·T, kept as the pair (a, b), so that the final time T can be free."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from ..base.records import Array
from .decisions import Control, tidy

_SLIVER = 1e-6  # of a control interval: a knot this soon after the start would leave an empty one


class Course(NamedTuple):
    """A control's `knots`, and how its decisions fill the intervals between them.

    held:      one for each interval
    linear:    one at each knot
    geometric: those of the first and the last interval, with the others held on an exponential through them
    """

    knots: Array
    kind: Literal["held", "linear", "geometric"]

    @classmethod
    def of(cls, control: Control, even: Array, step_times: Sequence[float]) -> "Course":
        """`even` are the knots of the problem's intervals."""
        if control.form == "free":
            return cls(even, "linear" if control.shape == "linear" else "held")
        if control.form == "exponential":
            return cls(even, "geometric" if len(even) > 2 else "held")
        knots = np.vstack([even[0], fixed(np.array(step_times)), even[-1]])
        return cls(knots, "linear" if control.form == "ramp" else "held")

    @property
    def anchors(self) -> Array:
        """The time from which, or at which, each of its decisions holds."""
        return {"held": self.knots[:-1], "linear": self.knots, "geometric": self.knots[[0, -2]]}[self.kind]


def fixed(times: Array) -> Array:
    """As pairs that do not move with the final time."""
    return np.c_[times, 0 * times]


def even_knots(intervals: int, start: float, end: float, resolution: float | None) -> Array:
    inner = np.linspace(0, end, intervals + 1)[1:-1]
    inner = np.unique(tidy(np.round(inner / resolution) * resolution if resolution else inner))
    sliver = _SLIVER * end / intervals
    return fixed(np.r_[start, inner[(inner > start + sliver) & (inner < end - sliver)], end])


def stretching_knots(intervals: int, start: float, last_given: float, end: float) -> Array:
    """A free final time stretches only what comes after the given times."""
    early = int(np.ceil(intervals * (last_given - start) / end))
    late = max(round(intervals * (end - start) / end) - early, 1)
    before = np.linspace(start, last_given, early + 1)[:-1]
    share = np.linspace(0, 1, late + 1)
    return np.vstack([fixed(before), np.c_[last_given * (1 - share), share]])
