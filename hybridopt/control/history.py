"""The training runs as a problem sees them."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base.records import Array
from ..dynamics.graph import Row
from ..model.discrepancy import uncorrected
from ..prediction.courses import Course
from ..prediction.interface import Result
from .goals import Goals, Limit

_SLACK = 0.02  # of a limit: a fitted course is no more exact than that
_OTHER_SCALE = 2.0  # the ratio of start volumes from which amounts say nothing about a recipe


class Best(NamedTuple):
    run: str
    objective: float
    time: float  # the recipe's end, or the run's own if that is earlier
    is_feasible: bool


def courses_of(result: Result) -> dict[str, Course]:
    """Of the training runs that were measured. There are none in a fit of format version 1."""
    planned = {name for name, identity in zip(result.runs, result.identities) if identity.planned}
    return {
        name: own for member in result.members for name, own in member.courses or () if name not in planned
    }


def training_courses(goals: Goals) -> dict[str, Course]:
    return courses_of(goals.result)


def best_run(
    goals: Goals, maximize: bool, end: float, volume: float | None = None, groups: Collection[str] = ()
) -> Best | None:
    """The one of `runs_as_fitted` with the best objective: among those that meet the constraints, if any do."""
    found = runs_as_fitted(goals, end, volume, groups)
    found = [best for best in found if best.is_feasible] or found
    return (max if maximize else min)(found, key=lambda best: best.objective, default=None)


def runs_as_fitted(
    goals: Goals, end: float, volume: float | None = None, groups: Collection[str] = ()
) -> list[Best]:
    """Each training run's objective.

    Given the recipe's start `volume`, runs at another scale do not count. Nor do any outside its `groups`, which are
    named by their inputs.
    """
    model = goals.original
    names = list(goals.scenarios[0].system.model.variables.integrated)
    own = [names.index(name) for name in model.variables.integrated]
    found = []
    for name, whole in training_courses(goals).items():
        if not all(whole.signals[:, model.variables.signals.index(group)].any() for group in groups):
            continue
        course = whole.between(whole.time[0], end) if end > whole.time[0] else whole
        if volume and model.volume:
            ratio = course.states[0, list(model.variables.states).index(model.volume.name)] / volume
            if not 1 / _OTHER_SCALE < ratio < _OTHER_SCALE:
                continue
        states = np.tile(goals.scenarios[0].start, (len(course.time), 1))
        shared = min(len(own), course.states.shape[1])
        states[:, own[:shared]] = course.states[:, :shared]
        observed = goals_along(goals, course._replace(states=states))
        if np.isfinite(observed[-1, 0]):
            is_feasible = all(_meets(limit, observed) for limit in goals.limits)
            found.append(Best(name, float(observed[-1, 0]), float(course.time[-1]), is_feasible))
    return found


def goals_along(goals: Goals, course: Course) -> Array:
    """(times, goals), for a course of the design model's states. It is corrected already; its integrals are redone."""
    system = goals.scenarios[0].system
    system = replace(system, model=uncorrected(system.model), deviations=None)
    layout = Row(system.model)
    integrals = [list(system.model.variables.integrated).index(name) for name in goals.integrals]
    states = course.states.copy()
    rows = course.rows(layout)
    slopes = system.graph.evaluate("derivative", (states[:-1] + states[1:]) / 2, rows[:-1], system.p)
    gained = np.diff(course.time)[:, None] * slopes[:, integrals]
    if course.events is not None:
        with_events = rows[:-1].copy()
        with_events[:, layout.events.start : layout.events.start + course.events.shape[1]] = course.events[
            :-1
        ]
        jumped = system.graph.evaluate("jumped", states[:-1], with_events, system.p)
        gained += (jumped - states[:-1])[:, integrals]
    states[1:, integrals] = states[0, integrals] + np.cumsum(gained, axis=0)
    return system.graph.evaluate("observed", states, rows, system.p)


def _meets(limit: Limit, observed: Array) -> bool:
    smaller, larger = observed[limit.nodes, limit.sides].T
    excess = np.abs(smaller - larger) if limit.equal else smaller - larger
    return not (excess > _SLACK * np.nanmax(np.abs([smaller, larger]))).any()
