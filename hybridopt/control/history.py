"""The training runs as a problem sees them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base.records import Array
from ..dynamics.graph import Row
from ..model.discrepancy import uncorrected
from ..prediction.courses import Course
from .goals import Goals, Limit

_SLACK = 0.02  # of a limit: a fitted course is no more exact than that


class Best(NamedTuple):
    run: str
    objective: float
    time: float  # the recipe's end, or the run's own if that is earlier
    is_feasible: bool


def training_courses(goals: Goals) -> dict[str, Course]:
    """There are none in a fit of format version 1."""
    return {name: course for scenario in goals.scenarios for name, course in scenario.member.courses or ()}


def best_run(goals: Goals, maximize: bool, end: float) -> Best | None:
    """The training run with the best objective, as it was fitted: among those that meet the constraints, if any do."""
    system = goals.scenarios[0].system
    # A course is corrected already.
    system = replace(system, model=uncorrected(system.model), deviations=None)
    layout = Row(system.model)
    names = list(system.model.variables.integrated)
    own = [names.index(name) for name in goals.original.variables.integrated]
    integrals = [names.index(name) for name in goals.integrals]
    found = []
    for name, whole in training_courses(goals).items():
        course = _until(whole, end)
        states = np.tile(goals.scenarios[0].start, (len(course.time), 1))
        shared = min(len(own), course.states.shape[1])
        states[:, own[:shared]] = course.states[:, :shared]
        rows = np.zeros((len(states), layout.size))
        rows[:, Row.time] = course.time
        rows[:, layout.value] = course.signals
        middles = (states[:-1] + states[1:]) / 2
        slopes = system.graph.evaluate("derivative", middles, rows[:-1], system.p)
        states[1:, integrals] = np.cumsum(np.diff(course.time)[:, None] * slopes[:, integrals], axis=0)
        observed = system.graph.evaluate("observed", states, rows, system.p)
        if np.isfinite(observed[-1, 0]):
            is_feasible = all(_meets(limit, observed) for limit in goals.limits)
            found.append(Best(name, float(observed[-1, 0]), float(course.time[-1]), is_feasible))
    found = [best for best in found if best.is_feasible] or found
    return (max if maximize else min)(found, key=lambda best: best.objective, default=None)


def _meets(limit: Limit, observed: Array) -> bool:
    smaller, larger = observed[limit.nodes, limit.sides].T
    excess = np.abs(smaller - larger) if limit.equal else smaller - larger
    return not (excess > _SLACK * np.nanmax(np.abs([smaller, larger]))).any()


def _until(course: Course, end: float) -> Course:
    if not course.time[0] < end < course.time[-1]:
        return course
    time = np.r_[course.time[course.time < end], end]
    states = np.array([np.interp(time, course.time, values) for values in course.states.T]).T
    signals = course.signals[: len(time) - 1]
    return Course(time, states, np.vstack([signals, signals[-1]]))
