"""When a model's `[[events]]` take place in a plan."""

from collections.abc import Mapping

import numpy as np

from ..base.errors import InputError
from ..base.records import Array
from ..dynamics.graph import Row
from ..dynamics.resets import require_timed
from ..dynamics.timetable import reset_flags, switch_times
from .decisions import Range
from .goals import Goals


def given_resets(
    goals: Goals, stated: Mapping[str, Range | float], time: float, end: float
) -> dict[float, Array]:
    """A row's `resets` by time. Raises an `InputError` for an event whose times the plan could move."""
    model = goals.model
    if not model.events:
        return {}
    require_timed(model, "a design")
    decided = {name for name, entry in stated.items() if isinstance(entry, Range)}
    for trigger in model.variables.timed:
        for name in sorted(trigger.reads & {*decided, *model.variables.signals}):
            raise InputError(
                f"a design cannot follow {trigger.label}, whose time depends on '{name}'. Give its times in `at`."
            )
    values = dict(zip(model.variables.integrated, goals.scenarios[0].start))
    start = np.nan_to_num([own if name in decided else stated.get(name, own) for name, own in values.items()])

    def rows_at(times: Array) -> Array:
        rows = np.zeros((len(times), Row(model).size))
        rows[:, Row.time] = times
        rows[:-1, Row.width] = np.diff(times)
        return rows

    ends = np.array([time, end])
    times = np.union1d(ends, switch_times(model, rows_at(ends), start))
    flags = reset_flags(model, rows_at(times), start)
    return {when: own for when, own in zip(times.tolist(), flags) if own.any()}
