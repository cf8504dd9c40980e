"""Decisions as a data table that `predict` reads."""

import numpy as np
import pandas as pd

from ..base.records import Array
from ..data.signals import DENSE
from .decisions import tidy
from .mesh import Mesh
from .readback import as_written
from .schedule import Schedule


def recipe_table(schedule: Schedule, decisions: Array) -> pd.DataFrame:
    """A row wherever something changes, and one at the final time."""
    model = schedule.goals.original
    problem = schedule.problem
    layout = schedule.layout
    grid = Mesh.coarsest(schedule).grid(decisions)
    columns: dict[tuple[str, str], Array] = {("time", ""): grid.time}
    for name in dict.fromkeys([*problem.controls, *model.variables.signals]):
        if name in model.inputs and model.inputs[name].of in problem.inputs and name not in problem.controls:
            continue
        i = model.variables.signals.index(name)
        columns[name, ""] = grid.rows[:, layout.value.start + i]
        slope = grid.rows[:, layout.slope.start + i]
        ramps = name in model.inputs and model.inputs[name].interpolation == "linear"
        if slope.any() or ramps or len(grid) > DENSE:  # with slopes, a long table is not condensed as a log
            columns[name, "slope"] = slope
    for event in model.variables.events:
        amounts = grid.rows[:, schedule.column(event)]
        if event[1].startswith(("to_", "below_")):  # a level of zero would read as one
            amounts = np.where(amounts > 0, amounts, np.nan)
        if event in schedule.amounts or (event in schedule.doses and not event[1].startswith("below_")):
            columns[event] = amounts
    first = np.where(np.arange(len(grid)) == 0, 1.0, np.nan)
    for name, value in zip(schedule.model.variables.integrated, _starts(schedule, decisions, grid.points[0])):
        entry = model.variables.integrated.get(name)
        if name in schedule.stated or (entry is not None and entry.initial is None):
            columns[name, "initial"] = first * value
    for name, value in schedule.goals.underway.parameters.items() if schedule.goals.underway else ():
        columns[name, "initial"] = first * value
    if schedule.time:
        columns["time", "initial"] = first * schedule.time
    table = {f"{name}_{role}" if role else name: values for (name, role), values in columns.items()}
    categories = {name: problem.inputs[name] for name in model.variables.categories if name in problem.inputs}
    written = as_written(model, pd.DataFrame(table).assign(**categories))
    return written.assign(**{name: tidy(own) for name, own in written.select_dtypes(float).items()})


def _starts(schedule: Schedule, decisions: Array, row: Array) -> Array:
    """The members' mean. In a run under way, a correction has already moved the values from the balances' own."""
    starts = schedule.starts(decisions)
    if schedule.goals.underway and schedule.goals.result.correction:
        count = len(schedule.model.variables.states)
        for start, scenario in zip(starts, schedule.goals.scenarios):
            system = scenario.system
            start[:count] = system.graph.evaluate("reported", start[None], row, system.p)[0, :count]
    return starts.mean(axis=0)
