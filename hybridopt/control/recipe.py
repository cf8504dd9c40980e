"""Decisions as a data table that `predict` reads, and the way back from an earlier plan."""

from typing import Any

import numpy as np
import pandas as pd

from ..base.records import Array
from ..data import units
from ..data.headers import Header
from ..data.signals import DENSE
from ..model.model import Model
from .schedule import Mesh, Schedule


def recipe_table(schedule: Schedule, decisions: Array) -> pd.DataFrame:
    """A row wherever something changes, and one at the final time."""
    model, problem, layout = schedule.goals.original, schedule.problem, schedule.layout
    grid = Mesh(schedule, schedule.breaks).grid(decisions)
    columns: dict[tuple[str, str], Any] = {("time", ""): grid.time}
    for name in dict.fromkeys([*problem.controls, *model.variables.signals]):
        i = model.variables.signals.index(name)
        columns[name, ""], slope = grid.rows[:, layout.value.start + i], grid.rows[:, layout.slope.start + i]
        ramps = name in model.inputs and model.inputs[name].interpolation == "linear"
        if slope.any() or ramps or len(grid) > DENSE:  # with slopes, a long table is not condensed as a log
            columns[name, "slope"] = slope
    for name in problem.boluses:
        columns[name, "bolus"] = grid.rows[:, layout.events.start + 1 + list(model.feeds).index(name)]
    if problem.samples:
        columns["sample", ""] = grid.rows[:, layout.events.start]
    first = np.where(np.arange(len(grid)) == 0, 1.0, np.nan)
    for name, value in zip(schedule.model.variables.integrated, schedule.starts(decisions).mean(axis=0)):
        if name in schedule.stated or (
            name in model.variables.integrated and model.variables.integrated[name].initial is None
        ):
            columns[name, "initial"] = first * value
    if schedule.time:
        columns["time", "initial"] = first * schedule.time
    return pd.DataFrame(
        {f"{k}_{role}" if role else k: _as_read(model, k, v) for (k, role), v in columns.items()}
    )


def _as_read(model: Model, name: str, values: Array) -> Array:
    """A model that converts the column of this very name must find it in the unit that it converts from."""
    column = model.columns.get(name)
    if column is None or not Header.of(name).answers_to(column.column):
        return values
    own = model.time_unit if name == "time" else model.variables.unit(name)
    return values / column.factor if column.factor else units.convert(values, own, column.unit)


def carried_over(schedule: Schedule, earlier: Schedule, decisions: Array, guess: Array) -> Array:
    """`guess`, with whatever an earlier plan's decisions say about this schedule."""
    guess, grid = guess.copy(), Mesh(earlier, earlier.breaks).grid(decisions)
    guess[0] = np.clip(decisions[0], schedule.lower[0], schedule.upper[0])
    for name, positions in schedule.values.items():
        if name in earlier.model.variables.signals:
            times = (schedule.knots @ [1.0, guess[0]])[: len(positions)]
            row = np.clip(np.searchsorted(grid.time, times + 1e-9 * guess[0]) - 1, 0, None)
            i = earlier.model.variables.signals.index(name)
            value, slope = (grid.rows[row, part.start + i] for part in (grid.layout.value, grid.layout.slope))
            guess[positions] = value + slope * (times - grid.time[row])
    for key in schedule.boluses.keys() & earlier.boluses.keys():
        guess[schedule.boluses[key]] = decisions[earlier.boluses[key]]
    return np.clip(guess, schedule.lower, schedule.upper)
