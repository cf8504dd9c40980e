"""What the shape of a profile, and the way in which the other unknowns move along it, say in plain words."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base.errors import listed
from ..base.records import Array
from ..numerics.least_squares import Space
from ..objective.task import Task
from ..results.profile import IDENTIFIABLE, UNKNOWN
from .likelihood import Likelihood
from .walk import FLAT, Side

_FAR = 2.0  # along a walk: a factor of seven
_MOVES = 2.0  # times an unknown's sd if all the others were known
_STRAIGHT = 0.01  # of a range
_PRIOR_SHARE = 0.5  # of the rise at an interval's ends, above which the priors set them


class Unknown(NamedTuple):
    """A parameter, or a start value with its place in each run."""

    name: str
    places: Array


def unknowns_of(task: Task, free: Array) -> list[Unknown]:
    """Those that a user knows by name."""
    variables = task.model.variables
    found = [Unknown(name, np.array([k])) for k, name in enumerate(variables.estimated)]
    for column, state in enumerate(task.local):
        name = list(variables.integrated)[state]
        places = np.arange(task.n_theta + column, len(free), len(task.local))
        found.append(Unknown(name if name in task.model.parameters else f"{name}(0)", places))
    found = [Unknown(name, places[free[places]]) for name, places in found if name not in variables.auxiliary]
    return [own for own in found if own.places.size]


@dataclass(frozen=True, eq=False)
class Reading:
    """Of the profile of the parameter at `place`. `sides` are the lower and the upper one."""

    name: str
    place: int
    sides: Sequence[Side]
    others: Sequence[Unknown]
    likelihood: Likelihood
    space: Space

    @property
    def interval(self) -> list[float]:
        """An open end is the bound, which may be infinite, and one that was not found is NaN."""
        bounds = self.space.lower[self.place], self.space.upper[self.place]
        return [
            {"closed": self._last(side), "failed": np.nan}.get(side.end, bound)
            for side, bound in zip(self.sides, bounds)
        ]

    @property
    def verdict(self) -> str:
        ends = [side.end for side in self.sides]
        if "failed" in ends:
            return UNKNOWN
        is_flat = all(side.is_flat or self._stops(side) for side in self.sides)
        if is_flat and any(self._level(side) for side in self.sides):
            return "flat"
        if "open" in ends:
            return {(True, True): "open", (True, False): "open below", (False, True): "open above"}[
                ends[0] == "open", ends[1] == "open"
            ]
        if "bound" in ends:
            return "reaches its bound"
        of_priors = sum(side.points[-1].prior - side.points[0].prior for side in self.sides)
        whole = sum(side.points[-1].cost - side.points[0].cost for side in self.sides)
        return "set by priors" if of_priors > _PRIOR_SHARE * whole else IDENTIFIABLE

    @property
    def sentences(self) -> list[str]:
        """None for a parameter that the data determine."""
        name, verdict = self.name, self.verdict
        found = []
        if verdict == "flat":
            low, high = (side.points[self._level(side)].values[self.place] for side in self.sides)
            found.append(f"{name} is not identifiable: its profile is flat from {low:.3g} to {high:.3g}.")
        elif verdict == "set by priors":
            found.append(
                f"The interval of {name} comes more from a prior or the weight decay than from the data."
            )
        for side, word, bound in zip(self.sides, ("lower", "upper"), self.interval):
            if side.end == "failed":
                found.append(f"The {word} end for {name} is not known, since a fit failed. {side.reason}")
            elif stops := listed(self._stops(side)):
                found.append(f"The {word} end for {name} rests on the bound of {stops}.")
            elif side.end == "open" and verdict != "flat":
                found.append(
                    f"{name} is not identifiable: it has no {word} end as far as {self._last(side):.3g}."
                )
            elif side.end == "bound" and verdict != "flat":
                found.append(f"The data do not keep {name} from its {word} bound, {bound:g}.")
        return found

    @property
    def partners(self) -> list[Unknown]:
        """What makes up for the parameter, where the data do not hold it."""
        if len(valley := self._valley) < 3:
            return []
        moved = np.ptp(valley, axis=0) > _MOVES * self.likelihood.grain
        # Towards zero, a change by a large factor may be a small one in sds.
        sizes = np.abs(valley)
        moved |= (sizes.max(axis=0) > _MOVES * sizes.min(axis=0)) & (self.verdict == "flat") & self._clear
        return [own for own in self.others if np.mean(moved[own.places]) >= 0.5]

    @property
    def combination(self) -> str:
        """A sentence on what is determined in the parameter's place. Each of a pair gives the same one."""
        if not (partners := self.partners):
            return ""
        members = sorted([Unknown(self.name, np.array([self.place])), *partners], key=lambda u: u.places[0])
        names = [own.name for own in members]
        if len(members) == 2:
            courses = [self._valley[:, own.places].mean(axis=1) for own in members]
            if formula := _constant(names[0], names[1], courses[0], courses[1]):
                return f"{names[0]} and {names[1]} count only together: only {formula} is determined."
        return f"{listed(names[:-1])} and {names[-1]} count only together."

    @property
    def _clear(self) -> Array:
        return np.abs(self.sides[0].points[0].values) > self.likelihood.grain

    @property
    def _valley(self) -> Array:
        """(points, unknowns): the level part of a flat profile, or the far half of a side that does not close."""
        if self.verdict == "flat":
            points = [point for side in self.sides for point in side.points[: self._level(side) + 1]]
        else:
            far = [side for side in self.sides if side.end in ("open", "bound") and side.distance[-1] > _FAR]
            pairs = [(side, k) for side in far[-1:] for k in range(len(side.points))]
            points = [side.points[k] for side, k in pairs if side.distance[k] >= side.distance[-1] / 2]
        return np.array([point.values for point in points])

    def _last(self, side: Side) -> float:
        return float(side.points[-1].values[self.place])

    def _level(self, side: Side) -> int:
        """How many points after the optimum have not risen."""
        return int(np.cumprod(np.abs(side.rise) < FLAT).sum()) - 1

    def _stops(self, side: Side) -> list[str]:
        """The unknowns that have run into a bound by the end of a closed side."""
        first, last = side.points[0].values, side.points[-1].values
        is_stopped = ((last <= self.space.lower) | (last >= self.space.upper)) & (last != first)
        return [own.name for own in self.others if side.end == "closed" and is_stopped[own.places].all()]


def _constant(first: str, second: str, a: Array, b: Array) -> str:
    """The product of powers, or else the weighted sum, that stays the same while `a` and `b` change."""
    if abs(np.sign(a).sum()) == abs(np.sign(b).sum()) == len(a):
        power = _weight(np.log(np.abs(a)), np.log(np.abs(b)))
        if power is not None:
            raised = second if f"{abs(power):.2g}" == "1" else f"{second}^{abs(power):.2g}"
            return f"the product {first}*{raised}" if power > 0 else f"the ratio {first}/{raised}"
    if (weight := _weight(a, b)) is None:
        return ""
    term = second if f"{abs(weight):.3g}" == "1" else f"{abs(weight):.3g}*{second}"
    return f"the sum {first} + {term}" if weight > 0 else f"the difference {first} - {term}"


def _weight(a: Array, b: Array) -> float | None:
    """The w for which a + w·b is constant, if there is one."""
    a, b = a - a.mean(), b - b.mean()
    weight = float(-(a @ b) / (b @ b))
    return weight if np.ptp(a + weight * b) < _STRAIGHT * np.ptp(a) else None
