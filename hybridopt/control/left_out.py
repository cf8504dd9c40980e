"""What a result's errors on left-out runs amount to in a recipe's objective."""

import numpy as np

from ..base.records import Array
from ..prediction.courses import Course
from .history import goals_along
from .trial import Trial
from .trust import Trust

_STEP = 1e-3  # of an error, for a difference that stands for a derivative


def left_out_sd(trial: Trial) -> float:
    """Each variable is off by its RMSE throughout and, if that is larger, by its late RMSE at the end.

    The variables' errors are independent. For the rest of a run they shrink as those of a random walk.
    """
    schedule = trial.mesh.schedule
    goals = schedule.goals
    evidence = Trust.of(goals.result, [schedule.problem.objective]).evidence
    if not evidence:
        return 0.0
    course = _mean_course(trial)
    variance = 0.0
    for name, errors in evidence.items():
        sizes = np.full((len(course.time), 1), errors.rmse)
        sizes[-1] = max(errors.rmse, errors.late_rmse)
        shift = _STEP * sizes * _direction(trial, course, name)
        up, down = (goals_along(goals, course._replace(states=course.states + k * shift)) for k in (1, -1))
        variance += np.nan_to_num((up[-1, 0] - down[-1, 0]) / (2 * _STEP), posinf=0, neginf=0) ** 2
    began = goals.underway.update.experiment.start_time if goals.underway else 0.0
    return float(np.sqrt(variance * np.ptp(course.time) / (course.time[-1] - began)))


def _mean_course(trial: Trial) -> Course:
    """Of the members' states as they are reported."""
    goals = trial.mesh.schedule.goals
    grid = trial.grid
    count = len(goals.model.variables.states)
    states = trial.states.copy()
    for own, scenario in zip(states, goals.scenarios):
        own[:, :count] = scenario.system.graph.evaluate("reported", own, grid.rows, scenario.system.p)[
            :, :count
        ]
    return Course(grid.time, states.mean(axis=0), grid.rows[:, grid.layout.value], trial.moved.mean(axis=0))


def _direction(trial: Trial, course: Course, name: str) -> Array:
    """(times, states): the least change of the states, apart from the volume, that adds 1 to an observed variable."""
    goals = trial.mesh.schedule.goals
    system = goals.scenarios[0].member.system
    model = system.model
    own = [list(goals.model.variables.integrated).index(state) for state in model.variables.integrated]
    slopes = system.graph.jacobian("observed", "x", course.states[:, own], trial.grid.rows, system.p)
    slopes = np.nan_to_num(slopes[:, list(model.observe).index(name)], posinf=0, neginf=0)
    slopes = slopes * [
        state in model.species or state in model.states for state in model.variables.integrated
    ]
    direction = np.zeros_like(course.states)
    direction[:, own] = slopes / np.maximum((slopes**2).sum(axis=1, keepdims=True), 1e-300)
    return direction
