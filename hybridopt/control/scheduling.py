"""The schedules on which a design is solved: from a start, for a run under way, and with other open times."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..base.errors import SolveError, listed
from ..base.records import Array
from ..base.status import Status
from ..results.predictor import Predictor
from .decisions import Range
from .goals import Goals, Limit
from .margins import Margin, Margins, margin_at
from .mesh import Mesh
from .problem import Problem
from .schedule import Schedule
from .times import Timing
from .trial import ALLOWED
from .underway import Underway

_RECOVERY = 0.1  # of the horizon: the time that a run has to get back within a limit that it has passed
_LEEWAY = 1.1  # times what it has passed it by, since it cannot turn at once


def scheduled(
    goals: Goals,
    problem: Problem,
    time: float,
    state: Mapping[str, Range | float],
    timing: Timing | None = None,
) -> Schedule:
    """A known switch stays at its time, so a free final time stretches only what comes after it."""
    schedule = Schedule.of(goals, problem, time, state, timing=timing)
    if not schedule.free_end:
        return schedule
    # Without the knots that stretch, since a switch that happens to lie on one would not be listed.
    is_kept = np.isin(schedule.breaks[:, 1], (0, 1))
    steps = Mesh(schedule, schedule.breaks[is_kept]).switches(steps_only=True)
    return Schedule.of(goals, problem, time, state, float(steps[-1]), timing) if len(steps) else schedule


def retimed(schedule: Schedule, timing: Timing, problem: Problem | None = None) -> Schedule:
    """With other open times, and perhaps another form of its problem. Its responses, margins and penalties stay."""
    other = scheduled(schedule.goals, problem or schedule.problem, schedule.time, schedule.stated, timing)
    kept = {name: getattr(schedule, name) for name in ("profiles", "margins", "excuse", "distance_penalty")}
    return replace(other, **kept)


def continuing(source: Predictor, underway: Underway, problem: Problem) -> list[Schedule]:
    """The schedules to try. A run that is past a limit has some time to come back or, if it cannot, goes no further."""
    goals = Goals(source, problem, underway=underway)
    means = np.mean([scenario.start for scenario in goals.scenarios], axis=0)
    named = dict(zip(goals.model.variables.integrated, means))
    now = underway.now
    state = {name: float(named[name]) for name in goals.original.variables.integrated}
    schedule = scheduled(goals, problem, now, state)
    excesses = {limit: own for limit, own in _excesses(schedule, schedule.lower).items() if own[0].max() > 0}
    if not excesses:
        return [schedule]
    notable = {limit: own.mean() for limit, (own, size) in excesses.items() if own.mean() > ALLOWED * size}
    passed = listed(f"'{limit.text}' by about {excess:.3g}" for limit, excess in notable.items())
    span = float(min(_RECOVERY * schedule.typical_end, schedule.lower[0] - now))
    ways = {  # by the share of the allowance that stays
        0.0: f"The plan regains that by time {now + span:.4g}.",
        1.0: "That cannot be regained soon, so the plan only keeps it from growing by more than a tenth.",
    }
    amounts = {limit: -_LEEWAY * float(excess.max()) for limit, (excess, _) in excesses.items()}
    half = span / 2
    schedules = []
    for share, outcome in ways.items():
        allowance = {limit: Margin.ramp(now + half, half, own, share * own) for limit, own in amounts.items()}
        excuse = passed and f"the run already passes {passed}. {outcome}"
        schedules.append(replace(schedule, margins=Margins({}, allowance), excuse=excuse))
    return schedules


def _excesses(schedule: Schedule, guess: Array) -> dict[Limit, tuple[Array, float]]:
    """For each limit that the start settles whatever is decided: by how much each member passes it, and its size."""
    scenarios = schedule.goals.scenarios
    graph = scenarios[0].system.graph
    by_signal = graph.depends("observed", "row")[:, 1 if schedule.goals.underway else 0 :].any(axis=1)
    by_start = graph.depends("observed", "x")[:, list(schedule.free_starts)].any(axis=1)
    movable = np.logical_or(by_signal, by_start)
    first_row = Mesh.coarsest(schedule).grid(guess).rows[0]
    starts = zip((own.system for own in scenarios), schedule.starts(guess))
    values = np.vstack([own.graph.evaluate("observed", x[None], first_row, own.p) for own, x in starts])
    fixed = [own for own in schedule.goals.limits if not own.at_end and not movable[own.sides].any()]
    sides = {limit: values[:, limit.sides] for limit in fixed}
    return {limit: (-np.diff(own)[:, 0], abs(own).max()) for limit, own in sides.items()}


def check_start(schedule: Schedule, guess: Array) -> None:
    for limit, (excess, size) in _excesses(schedule, guess).items():
        if excess[0] + margin_at(schedule.margins.numbers(limit), schedule.time) > ALLOWED * size:
            raise SolveError(
                f"no recipe meets '{limit.text}': the start values already miss it by {excess[0]:.4g}, at time "
                f"{schedule.time:g}. Loosen it, or start elsewhere.",
                Status.INFEASIBLE,
            )
