"""One side of one profile: from the optimum outward, until the data object or nothing more is to be learned.

The walk is along asinh(value/unit): by factors where the parameter is clearly not zero, and evenly near zero.
Its steps are set by the root of the rise, which is a straight line for a linear model.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ..base.errors import SolveError
from ..base.records import Array
from ..base.status import Status
from ..jobs.interrupts import Interrupt
from ..methods.training import Training
from .likelihood import Likelihood, Point

End = Literal["closed", "bound", "open", "failed"]

REACH = 1e3  # the factor from the estimate, up to which an end is looked for
FLAT = 0.02  # a rise that is none, beside the 3.84 of a 95 % interval
_POINTS = 5  # on the way to the end of a regular profile
_LONGEST_STEP = 0.9  # a factor of 2.5
_SHORTEST_STEP = 1e-5  # of the way so far: a profile that passes the limit within it has a jump
_MOST_SOLVES = 80
_MOST_FAILURES = 4
_LEARNER_TOLERANCE = 0.03  # for the root of the rise at an end
_MECHANISTIC_TOLERANCE = 1e-4


class Side(NamedTuple):
    """`points` start at the optimum. Each has a `rise`, in units of a chi-square, and a `distance` along the walk."""

    points: list[Point]
    rise: list[float]
    distance: list[float]
    end: End
    reason: str = ""  # of a failure

    @property
    def is_flat(self) -> bool:
        return self.end in ("open", "bound") and max(np.abs(self.rise)) < FLAT


@dataclass(frozen=True, eq=False)
class Walk:
    """For the parameter at `place`, down (-1) or up (1). `limit` is the root of the rise at an interval's end."""

    likelihood: Likelihood
    optimum: Point
    place: int
    direction: int
    limit: float

    def __call__(self) -> Side:
        with Interrupt() as interrupt:
            return self._walked(self.likelihood.training(), interrupt)

    def _walked(self, training: Training, interrupt: Interrupt) -> Side:
        value = self.optimum.values[self.place]
        unit, last, near_zero, end = self._course(training)
        origin = np.arcsinh(value / unit)
        length = self.direction * (np.arcsinh(last / unit) - origin)
        tolerance = _LEARNER_TOLERANCE if training.task.model.learn else _MECHANISTIC_TOLERANCE
        stride = self.limit / _POINTS
        step = min(stride * self.likelihood.spread[self.place] / np.hypot(value, unit), _LONGEST_STEP / 3)
        side = Side([self.optimum], [0.0], [0.0], end)
        failures: list[str] = []
        for _ in range(_MOST_SOLVES):
            if interrupt.requested:
                raise SolveError("it was interrupted", Status.INTERRUPTED)
            here, root = side.distance[-1], np.sqrt(max(side.rise[-1], 0))
            if here >= length:
                return side
            if here >= near_zero and max(np.abs(side.rise)) < FLAT:
                return side._replace(end="open")
            there = min(here + step, length, near_zero if here < near_zero else np.inf)
            held = last if there == length else unit * np.sinh(origin + self.direction * there)
            try:
                point = self.likelihood.minimum(
                    training, self._start(training, side, there, held), self.place
                )
            except SolveError as error:
                failures.append(f"At {held:.4g}: {error}")
                if len(failures) > _MOST_FAILURES:
                    return side._replace(end="failed", reason=failures[-1])
                step = (there - here) / 3
                continue
            rise = (point.cost - self.optimum.cost) / self.likelihood.inflation[self.place]
            reached, taken = np.sqrt(max(rise, 0)), there - here
            if reached > self.limit + tolerance:
                # Not kept: from nearer by, the others may find a better minimum.
                if taken < _SHORTEST_STEP * here:
                    return side._replace(end="closed")
                step = taken * max((self.limit - root) / (reached - root), 0.1)
                continue
            side.points.append(point)
            side.rise.append(rise)
            side.distance.append(there)
            if reached > self.limit - tolerance:
                return side._replace(end="closed")
            wanted = min(stride, self.limit - reached)
            step = min(taken * wanted / max(reached - root, wanted / 3), _LONGEST_STEP)
        return side._replace(end="failed", reason=f"No end was found in {_MOST_SOLVES} solves.")

    def _course(self, training: Training) -> tuple[float, float, float, End]:
        """The unit, the last value, the distance at which a flat profile is near enough to zero, and the ending."""
        space = training.space()
        value, grain = self.optimum.values[self.place], self.likelihood.grain[self.place]
        guess = space.scale[self.place]
        bound = (space.upper if self.direction > 0 else space.lower)[self.place]
        is_clear = abs(value) > grain if np.isfinite(grain) else abs(value) > guess / REACH
        unit = abs(value) / REACH if is_clear else min(grain, REACH * guess) if np.isfinite(grain) else guess
        furthest = self.direction * REACH * max(abs(value), unit)
        is_inward = is_clear and value * self.direction < 0
        if (
            is_inward and bound == 0
        ):  # a law that holds all the way down may still be undefined at zero itself
            return unit, value / REACH, np.inf, "bound"
        near_zero = np.arcsinh(REACH) - np.arcsinh(1) if is_inward else np.inf
        if self.direction * bound <= self.direction * furthest:
            return unit, bound, near_zero, "bound"
        return unit, furthest, near_zero, "open"

    def _start(self, training: Training, side: Side, there: float, held: float) -> Array:
        """The best of the last point and its continuations, along a line and along a power law."""
        last = side.points[-1].values
        starts = [last.copy()]
        if len(side.points) > 1:
            before = side.points[-2].values
            ahead = (there - side.distance[-1]) / (side.distance[-1] - side.distance[-2])
            with np.errstate(all="ignore"):
                line = last + (last - before) * (held - last[self.place]) / (last - before)[self.place]
                is_factor = (last * before > 0) & ~training.task.decayed
                starts += [line, np.where(is_factor, last * (last / before) ** ahead, line)]
        space = training.space()
        starts = [
            np.where(self.likelihood.free, np.clip(own, space.lower, space.upper), last) for own in starts
        ]
        for start in starts:
            start[self.place] = held
        return min(starts, key=lambda own: space.cost(training.objective.residuals(own), own))
