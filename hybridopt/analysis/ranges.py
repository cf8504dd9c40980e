"""Acceptable ranges of the factors: one at a time, and as a box in which they hold together.

An interpolant of the points so far suggests a box. Simulation at its corners and within it decides.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ..base.records import Array
from .chances import Chances, Outlook

_LEVELS = 13  # of one factor, among which its edges are sought
_INSIDE = 32  # points within a box that are checked besides its corners
_MOST_CHECKED = 96  # in one round: those that the interpolant rates worst
_FIRST_CHECKED = 12  # of those; a box that fails mostly does so there
_ROUNDS = 4
_SPARE = 0.005  # of a score, so that the simulation mostly bears a suggestion out
_SHRINKING = (0.97, 0.92, 0.85, 0.7, 0.5, 0.25, 0.1)
_RETREAT = (0.97, 0.8, 0.5)  # of the way to an interpolated edge, which a jump or a bend may misplace
_PULL = 1e-3  # toward the present set point, for the factors that do not matter
_THIN = 1e-3  # of a range


class Edge(NamedTuple):
    at: float
    limit: str


class Box(NamedTuple):
    low: Array
    high: Array

    @property
    def centre(self) -> Array:
        return (self.low + self.high) / 2

    @property
    def volume(self) -> float:
        return float(np.prod(self.high - self.low))

    def placed(self, points: Array) -> Array:
        """Points of the unit cube, moved into it."""
        return np.clip(self.low + points * (self.high - self.low), 0, 1)


def one_at_a_time(chances: Chances, centre: Array) -> list[tuple[Edge, Edge]]:
    """For each factor, the ends of the acceptable stretch around a point that is acceptable."""
    levels = [np.union1d(np.linspace(0, 1, _LEVELS), own) for own in centre]
    axes = np.eye(len(centre), dtype=bool)
    lines = [np.where(axis, own[:, None], centre) for axis, own in zip(axes, levels)]
    outlook = chances.at(np.vstack(lines), "Acceptable ranges")
    found = []
    for k, numbers in enumerate(
        np.split(np.arange(len(outlook.points)), np.cumsum(list(map(len, lines)))[:-1])
    ):
        middle = int(np.searchsorted(levels[k], centre[k]))
        down, up = (_edge(chances, outlook.where(own), k) for own in (numbers[middle::-1], numbers[middle:]))
        found.append((down, up))
    return found


def _edge(chances: Chances, along: Outlook, k: int) -> Edge:
    """The points lead outward along factor k."""
    beyond = 1 + np.flatnonzero(~along.is_acceptable[1:])
    if not len(beyond):
        return Edge(float(along.points[-1, k]), "range studied")
    inner, outer = along.points[beyond[0] - 1], along.points[beyond[0]]
    between = chances.at(np.linspace(inner, outer, 4), "Acceptable ranges", in_full=True)
    first = 1 + int(np.argmin(np.r_[between.is_acceptable[1:-1], False]))
    before, after = between.scores[[first - 1, first]]
    crossings = np.divide(before, before - after, out=np.ones(2), where=(after < 0) & (before > after))
    inner, outer = between.points[[first - 1, first]]
    tried = (inner + share * np.clip(crossings.min(), 0, 1) * (outer - inner) for share in _RETREAT)
    held = (own for own in tried if chances.at(own[None], "Acceptable ranges", in_full=True).is_acceptable[0])
    return Edge(float(next(held, inner)[k]), chances.limit_of(between, first))


def largest_cube(chances: Chances) -> Box | None:
    """Its centre is the most robust set point. There is none if no point is acceptable."""
    known = chances.known
    if not known.is_acceptable.any():
        return None
    depth = np.minimum(known.scores.min(axis=1), 1 + np.minimum(known.points, 1 - known.points).min(axis=1))
    seed = known.points[np.where(known.is_acceptable, depth, -np.inf).argmax()]
    set_point = chances.space.set_point

    def cost(v: Array) -> float:
        return float(_PULL * np.sum((v[1:] - set_point) ** 2) - v[0])

    def box(v: Array) -> Box:
        return Box(v[1:] - v[0], v[1:] + v[0])

    return _searched(chances, box, cost, np.r_[_THIN, seed], [(0, 0.5), *[(0, 1)] * len(seed)], seed)


def largest_box(chances: Chances, around: Array) -> Box:
    """By volume, among those that hold this point, which is acceptable."""
    count = len(around)

    def box(v: Array) -> Box:
        return Box(around - v[:count], around + v[count:])

    def cost(v: Array) -> float:
        return -float(np.log(v[:count] + v[count:] + _THIN).mean())

    room = np.r_[around, 1 - around]
    return _searched(chances, box, cost, 0.1 * room, [(0, own) for own in room], around)


def _searched(
    chances: Chances,
    box_of: Callable[[Array], Box],
    cost: Callable[[Array], float],
    start: Array,
    bounds: list[tuple[float, float]],
    safe: Array,
) -> Box:
    """The best box that simulation bears out. At worst, it is the `safe` point alone."""
    count = len(safe)
    middles = [np.where(np.arange(count) == k, side, 0.5) for k in range(count) for side in (0, 1)]
    corners = list(itertools.product((0.0, 1.0), repeat=count))
    template = np.vstack([corners, middles, np.full(count, 0.5), chances.space.filling(_INSIDE)])

    def holds(box: Box) -> bool:
        known = chances.known
        missed = known.points[~known.is_acceptable]
        if ((box.low <= missed) & (missed <= box.high)).all(axis=1).any():
            return False
        points = box.placed(template)
        worst = np.argsort(scores(points).min(axis=1))[:_MOST_CHECKED]
        parts = filter(len, np.split(points[worst], [_FIRST_CHECKED]))
        return all(chances.at(own, "Largest box").is_acceptable.all() for own in parts)

    def slacks(v: Array) -> Array:
        box = box_of(v)
        return np.r_[scores(box.placed(template[watched])).ravel() - _SPARE, box.low, 1 - box.high]

    best, best_cost = Box(safe, safe), np.inf
    for _ in range(_ROUNDS):
        scores = chances.interpolant()
        for _ in range(1 + (len(template) > 2 * _MOST_CHECKED)):
            watched = np.argsort(scores(box_of(start).placed(template)).min(axis=1))[: 2 * _MOST_CHECKED]
            constraints = {"type": "ineq", "fun": slacks}
            start = minimize(cost, start, method="SLSQP", bounds=bounds, constraints=constraints, tol=1e-8).x
        if cost(start) > best_cost - 0.002:
            break
        box = Box(*np.clip(box_of(start), 0, 1))
        if holds(box):
            best, best_cost = box, cost(start)
    if np.isfinite(best_cost):
        return best
    inner = box.centre if (safe < box.low).any() or (safe > box.high).any() else safe
    shrunk = (Box(*(inner + share * (np.array(box) - inner))) for share in _SHRINKING)
    return next(filter(holds, shrunk), best)
