"""The last solves of a design, once it is known how uncertain the objective and the constraints are.

Each inequality is tightened by `risk` times the sd that it has under a first solution.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base.records import Array
from ..base.status import Status
from ..jobs.failure import Failure
from ..jobs.parallel import run_jobs
from .goals import Limit
from .margins import Margin
from .schedule import Schedule
from .search import Found, Search
from .spread import Spread
from .trial import ALLOWED

_MOST_SOLVES = 6  # the first is usually the last
_ENOUGH = 0.9  # of `risk`: the sds that a recipe must keep, which are not known better than that
_TOO_MUCH = 1.3  # of `risk`: keeping more gives away too much of the objective
_NEAR = 3.0  # sds from the limit; only there must a margin follow the sd closely
_NOTABLE = 0.1  # of the largest sd; a margin does not follow smaller ones closely
_FAR_WEIGHT = 0.1  # keeps it from swinging elsewhere


class Solved(NamedTuple):
    """A recipe, the schedule with the margins that it keeps, and a note if it falls short of what was asked."""

    found: Found
    schedule: Schedule
    note: str = ""


class _Attempt(NamedTuple):
    """A recipe, the `sds` of the present margins that lead to it, and how many of its own it has `kept`."""

    sds: float
    kept: float
    solved: Solved | None


class _Clearance:
    """Between one recipe and its limits."""

    def __init__(self, spread: Spread) -> None:
        self._trial = trial = spread.trial
        limits = zip(trial.mesh.schedule.goals.limits, spread.limit_sds, ALLOWED * trial.limit_sizes)
        levels = trial.mesh.schedule.levels  # nothing is at stake if a run misses one
        self._inequalities = [
            own for own in limits if not own[0].equal and own[0].key != "at_start" and own[0] not in levels
        ]

    def margins(self, sds: float) -> dict[Limit, Margin]:
        """Of so many sds, for each limit that needs one."""
        found = {}
        for limit, sd, least in self._inequalities:
            if sds * sd.max() <= least:
                continue
            if limit.at_end:
                found[limit] = Margin.ramp(0, 1, sds * sd[-1], sds * sd[-1])
            else:
                weights = np.where(self._room(limit) < _NEAR * sd, 1, _FAR_WEIGHT)
                found[limit] = Margin.through(self._trial.grid.time, sds * sd, weights)
        return found

    @property
    def kept(self) -> float:
        """The fewest sds that the recipe keeps from an inequality, where its sd is of any note."""
        fewest = np.inf
        for limit, sd, least in self._inequalities:
            counts = sd > max(least, _NOTABLE * sd.max())
            counts[:-1] &= not limit.at_end
            fewest = np.nanmin(self._room(limit)[counts] / sd[counts], initial=fewest)
        return float(fewest)

    def _room(self, limit: Limit) -> Array:
        """At each node, on the side and for the member that has least."""
        room = np.diff(self._trial.observed[..., limit.sides])[..., 0]
        return room[limit.held[0]].min(axis=(0, 1))


def cautious(schedule: Schedule, method: str, leader: Found) -> Solved:
    """The recipe drawn toward the training runs and away from its limits.

    A milder recipe is surer than the bold one from which the margins come. So they are scaled down if they are
    too wide, and taken from the result if they are too narrow, until that keeps about `risk` of its own sds.
    """
    problem = schedule.problem
    risk = problem.risk
    if not risk:
        return Solved(leader, schedule)
    spread = Spread.of(leader.trial(schedule))
    clearance = _Clearance(spread)
    drawn = schedule
    if schedule.goals.learns and problem.stay_near_data and spread.objective_sd > 0:
        drawn = replace(schedule, distance_penalty=risk * spread.objective_sd)
    if drawn is schedule and not clearance.margins(risk):
        return Solved(leader, schedule)
    low = _Attempt(0.0, clearance.kept, None)
    safe = None
    sds = risk
    for _ in range(_MOST_SOLVES):
        needed = clearance.margins(sds)
        careful = replace(drawn, margins=schedule.margins._replace(caution=needed))
        guess = (low.solved.found if low.solved else leader).decisions
        (result,) = run_jobs([Search(careful, method, guess, "near")], "Designing")
        if isinstance(result, Failure):
            reason = result.reason.rstrip(".")
            if not needed or result.status is not Status.INFEASIBLE:
                break
            sds = (low.sds + sds) / 2
            continue
        solved = Solved(result, careful)
        if not needed:
            return solved
        own = _Clearance(Spread.of(result.trial(schedule)))
        if own.kept < _ENOUGH * risk:
            clearance = own
            low = _Attempt(max(own.kept, 0), own.kept, solved)
            sds = risk
        elif own.kept <= _TOO_MUCH * risk or low.kept >= risk or _same(result, safe):
            return solved
        else:
            safe = solved
            sds = float(np.interp(risk, [low.kept, own.kept], [low.sds, sds]))
    if safe:
        return safe
    if low.solved:
        return low.solved._replace(
            note=f"The recipe keeps only {low.kept:.2g} sds from its limits, and not {risk:g}. "
            "Lower `risk`, or loosen the limits."
        )
    return Solved(
        leader,
        schedule,
        f"The last, cautious solve failed ({reason}). This is the best start, "
        "which is not drawn toward the training runs and has no safety margin on its limits.",
    )


def _same(result: Found, other: Solved | None) -> bool:
    """Whether smaller margins changed nothing, since something else holds the recipe back."""
    return other is not None and np.allclose(result.decisions, other.found.decisions, rtol=1e-3)
