"""The run from which a page starts."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from ...analysis.recipe import recipe_of
from ...base.records import require
from ...control.history import courses_of
from ...model.experiment import Experiment
from ...model.planned import PlannedRun
from ...prediction.courses import Course
from ...prediction.interface import Result
from ...uncertainty.identity import training_run

_TIMES = 9  # at which the training runs are compared


def typical_recipe(result: Result) -> tuple[str, pd.DataFrame]:
    """The name and the recipe of the training run that lies nearest to their median."""
    model = result.model
    variables = model.variables
    courses = courses_of(result)
    require(courses, "this model holds no training run for the page to start from. Give a recipe (--data).")
    sketches = np.array([_sketch(course) for course in courses.values()])
    distances = np.abs(sketches - np.median(sketches, axis=0)) / np.maximum(np.ptp(sketches, axis=0), 1e-300)
    name = list(courses)[distances.sum(axis=1).argmin()]
    time, states, signals, moved = courses[name]
    events = np.zeros((len(time), len(variables.events)))
    if moved is not None:
        events[:, : moved.shape[1]] = moved
    starts = {
        own: float(np.clip(value, *entry.bounds))
        for (own, entry), value in zip(variables.integrated.items(), states[0])
        if not entry.estimate_initial and own not in variables.helpers
    }
    planned = PlannedRun(
        start_time=time[0],
        end_time=time[-1],
        signals=[np.c_[time, values, 0 * time] for values in signals.T],
        events=list(np.c_[time, events][events.any(axis=1)]),
    )
    run = planned.experiment(name, model, model, np.zeros(len(variables.integrated)), time[-1])
    return name, recipe_of(model, run, starts)


def _sketch(course: Course) -> list[float]:
    times = np.linspace(course.time[0], course.time[-1], _TIMES)
    columns = np.c_[course.states, course.signals].T
    return [np.ptp(times), *(value for own in columns for value in np.interp(times, course.time, own))]


def start_values(result: Result, run: Experiment) -> dict[str, float]:
    """The members' mean for each state and each parameter that all of them have."""
    each = []
    for member in result.members:
        system = member.system
        variables = system.model.variables
        own = {name: entry.value for name, entry in system.model.parameters.items()}
        own |= zip(variables.estimated, system.parameters)
        own |= zip(variables.integrated, member.start_rule.values([run])[0])
        each.append(own | dict(run.overrides))
    common = [name for name in each[0] if all(name in own for own in each)]
    return {name: float(f"{np.mean([own[name] for own in each]):.12g}") for name in common}


def stated_values(
    result: Result, run: Experiment, values: Mapping[str, float], wanted: Collection[str]
) -> dict[str, float]:
    """Those that its recipe states. What a new run draws from the training runs stays open, unless it is `wanted`."""
    is_past = training_run(run, result.runs, result.identities) is not None
    helpers = result.model.variables.helpers
    names = [name for name, origin in zip(run.states, run.origin) if is_past or origin != "estimated"]
    return {name: values[name] for name in (*names, *run.overrides, *wanted) if name not in helpers}
