"""The last solves of a design, once it is known how unsure the objective and the constraints are."""

from dataclasses import replace

import numpy as np

from ..base.status import Status
from ..numerics.failure import Failure
from ..numerics.parallel import run_jobs
from ..results.posterior import Z95
from ..results.predictor import Predictor
from .goals import Goals
from .margins import margins
from .mesh import Mesh
from .plan import objective_interval
from .schedule import Schedule
from .search import Found, Search
from .trial import Trial

_MOST_SOLVES = 6  # enough to halve the margins twice, and to return to them from there


def cautious(source: Predictor, schedule: Schedule, method: str, leader: Found) -> tuple[Found, str]:
    """The recipe drawn toward the training runs and away from its limits, and a note if that fell short.

    A bold recipe can be so unsure that no other meets its margins. A share of them then leads to a milder
    recipe, whose own margins are tried next.
    """
    problem = schedule.problem
    if not problem.risk:
        return leader, ""
    trial = Trial.of(Mesh(schedule, leader.times), leader.decisions)
    drawn = schedule
    if schedule.goals.learns and problem.stay_near_data and (interval := objective_interval(trial)):
        drawn = replace(schedule, distance_penalty=problem.risk * np.ptp(interval) / (2 * Z95))
    best = leader
    share = 1.0
    for _ in range(_MOST_SOLVES):
        needed = margins(trial, share * problem.risk)
        if not needed and drawn is schedule:
            return best, ""
        careful = replace(drawn, goals=Goals(source, problem, schedule.stated, needed)) if needed else drawn
        (result,) = run_jobs([Search(careful, method, best.decisions, "near")], "Designing")
        if isinstance(result, Failure):
            reason = result.reason.rstrip(".")
            if not needed or result.status is not Status.INFEASIBLE:
                break
            share /= 2
        elif share == 1:
            return result, ""
        else:
            best = result
            trial = Trial.of(Mesh(schedule, best.times), best.decisions)
            share = 1.0
    if best is not leader:
        return best, (
            f"No recipe was found that keeps {problem.risk:g} sds of how runs differ from the limits. "
            "This one keeps less. Lower `risk`, or loosen the limits."
        )
    return leader, (
        f"The last, cautious solve failed ({reason}). This is the best start, "
        "which is not drawn toward the training runs and has no margin for how runs differ."
    )
