"""Finds a front: first its ends, and then a point in each of the widest gaps, until there are enough.

Of two neighbours among two or three objectives, one is at least as good in all but one. The point between them
optimises that one, with the others held halfway. So its problem has a solution, whatever the shape of the front.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...base.errors import listed, warn
from ...base.records import Array
from ...base.status import Status
from ...jobs.failure import Failure
from ...jobs.parallel import run_jobs
from ..levels import Subproblem
from ..setting import Setting, risks_of
from .front import Front
from .points import SAME, Designer, Point

_POINTS = 9  # the ends, and three halvings
_TRIES = 2  # for each point that is asked for
_WIDE = 0.6  # of the widest gap: those that are filled at the same time, since its halves will be narrower
_LEAST_RANGE = 10 * SAME  # of an objective's size, so that noise in one that does not vary is no gap
_UNFORESEEN = (Status.INTERRUPTED, Status.BAD_INPUT)


class _Gap(NamedTuple):
    """`near` is as good as `far` in all objectives but the `lead`."""

    near: Point
    far: Point
    lead: int

    @property
    def levels(self) -> dict[int, float]:
        halfway = np.minimum((self.near.gains + self.far.gains) / 2, self.near.gains)
        return {k: level for k, level in enumerate(halfway) if k != self.lead}


def traced(setting: Setting, jobs: int, scheduler: str | None) -> Front:
    def run(work: Sequence[Callable[[], Point]], label: str) -> list[Point | Failure]:
        results = run_jobs(work, label, jobs, scheduler)
        for result in results:
            if isinstance(result, Failure) and (result.exception or result.status in _UNFORESEEN):
                raise result.error()
        return results

    designer, ends = _ends(setting, run)
    wanted = setting.problem.points or _POINTS
    points = _not_dominated(ends, designer.sizes)
    tried: list[_Gap] = []
    failures: list[str] = []
    solved = len(ends)
    while room := min(wanted - len(points), _TRIES * wanted - len(tried)):
        if not (gaps := _widest(points, designer.sizes, tried)[:room]):
            break
        work = [partial(designer.between, gap.lead, gap.levels, gap.near, gap.far) for gap in gaps]
        results = run(work, f"Points {len(points) + 1} to {len(points) + len(gaps)} of {wanted}")
        tried += gaps
        found = [own for own in results if isinstance(own, Point)]
        solved += len(found)
        failures += [_failed(gap, own) for gap, own in zip(gaps, results) if isinstance(own, Failure)]
        points = _not_dominated([*points, *found], designer.sizes)
    points.sort(key=lambda point: tuple(-point.gains))
    names = {f"point{number}": point for number, point in enumerate(points, 1)}
    failures += [f"{name} may be weakly dominated. {own.caveat}" for name, own in names.items() if own.caveat]
    plans = {name: designer.plan_of(point) for name, point in names.items()}
    front = Front(plans["point1"].problem, plans, failures, _shortfall(len(points), wanted, solved, failures))
    _warn(front)
    return front


def _ends(setting: Setting, run: Callable[..., list[Point | Failure]]) -> tuple[Designer, list[Point]]:
    """The best of each objective. They tell the objectives' sizes."""
    objectives = setting.problem.objectives
    for objective in objectives:  # an unknown name is refused before any solve
        setting.goals(Subproblem.of(setting.problem, objective))
    places = range(len(objectives))

    def found(results: list[Point | Failure]) -> list[Point]:
        for objective, result in zip(objectives, results):
            if isinstance(result, Failure):
                raise result.error(f"the front has no end with the best {objective.text}: ")
        return [result for result in results if isinstance(result, Point)]

    designer = Designer(setting, np.zeros(len(objectives)))
    ends = found(run([partial(designer.best, k, {}) for k in places], "Ends of the front"))
    sizes = np.abs([end.gains for end in ends]).max(axis=0)
    designer = Designer(setting, np.where(sizes > 0, sizes, 1.0))
    work = [partial(designer.lexicographic, end) for end in ends]
    return designer, found(run(work, "Improving the ends"))


def _not_dominated(points: Sequence[Point], sizes: Array) -> list[Point]:
    """Of those that a search cannot tell apart, the first stays."""
    kept: list[Point] = []
    for point in points:
        if not any((other.gains >= point.gains - SAME * sizes).all() for other in kept):
            kept = [other for other in kept if not _beats(point, other, sizes)] + [point]
    return kept


def _beats(point: Point, other: Point, sizes: Array) -> bool:
    """A solver's tolerance does not keep the other on the front. But an end stays, though the front is steep there."""
    return bool((point.gains >= other.gains - SAME / 100 * sizes).all())


def _widest(points: Sequence[Point], sizes: Array, tried: Sequence[_Gap]) -> list[_Gap]:
    """Between neighbours: no other point lies in the ball that has them as its poles (Gabriel's graph)."""
    gains = np.array([point.gains for point in points])
    places = gains / np.maximum(np.ptp(gains, axis=0), _LEAST_RANGE * sizes)
    found = []
    for i, j in itertools.combinations(range(len(points)), 2):
        if (np.sum((places - places[i]) * (places - places[j]), axis=1) < 0).any():
            continue
        ways = [
            _Gap(points[near], points[far], lead)
            for lead in range(len(sizes))
            for near, far in ((i, j), (j, i))
            if gains[far, lead] > gains[near, lead]
            and np.delete(gains[near] >= gains[far] - SAME * sizes, lead).all()
        ]
        if gap := next((way for way in ways if way not in tried), None):
            found.append((float(np.linalg.norm(places[i] - places[j])), gap))
    found.sort(key=lambda own: -own[0])
    return [gap for width, gap in found if width >= _WIDE * found[0][0]]


def _failed(gap: _Gap, failure: Failure) -> str:
    objectives = [own.objective for own in gap.near.promises]
    where = " and ".join(
        f"{objectives[k].text} of {objectives[k].sense * level:.4g}" for k, level in gap.levels.items()
    )
    reason = failure.reason
    if failure.status is Status.INFEASIBLE:  # its own words would take the level for a limit of the user's
        reason = (
            "no recipe was found there that keeps the constraints. Try more starts, or a finer resolution."
        )
    return f"The point with {where} is missing: {reason}"


def _shortfall(count: int, wanted: int, solved: int, failures: Sequence[str]) -> str:
    if count == 1 and not failures:
        return "The objectives do not conflict: one recipe is best in all of them, to 0.1 %."
    if count == wanted or solved == count:
        return ""
    return (
        f"Of {solved} recipes found, {solved - count} repeat another or are beaten by one in every objective. "
        "The front may have gaps, or few recipes that differ once rounded."
    )


def _warn(front: Front) -> None:
    """Once of each risk, with the points that have it unless all do."""
    risks: dict[str, list[str]] = {}
    for name, plan in front.plans.items():
        for risk in risks_of(plan):
            risks.setdefault(risk, []).append(name)
    for risk, names in risks.items():
        warn(risk if len(names) == len(front.plans) else f"{listed(names)}: {risk}")
    for failure in front.failures:
        warn(failure)
