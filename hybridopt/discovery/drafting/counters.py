"""Columns that only tell the time again: a second clock, or a counter of rows."""

import numpy as np

from ...base.errors import listed
from ...base.records import Array
from . import naming
from . import vocabulary as words
from .sheet import Worksheet
from .survey import Column

_STRAIGHT = 0.01  # of a clock's range: what rounding its readings leaves
_PACES = np.array([1, 24, 60, 1440, 3600, 86400])  # of one clock against another, or their inverses


def drop_counters(sheet: Worksheet) -> None:
    if names := listed(column.name for column in sheet.take(_is_counter)):
        sheet.notes.append(f"Taken for a second clock or a counter: {names}.")


def _is_counter(column: Column) -> bool:
    if column.timeless or column.is_text or column.is_constant_in_runs or not column.never_falls:
        return False
    known = words.BIOMASS | words.SUBSTRATE | words.PRODUCT | words.OPERATION - words.CLOCK
    if column.words & known or naming.is_concentration(column) or column.name == "T":
        return False
    is_whole = not (column.values % 1).any()
    is_timed = naming.is_time(column) or column.words & words.CLOCK - {"t"}
    if (is_timed and not column.unit) or (column.words & words.COUNTER and is_whole):
        return True
    if column.unit and not naming.is_time(column) and column.unit != "#":
        return False
    steps = np.concatenate([np.diff(values) for values in column.by_run])
    paces = np.array([_pace(*course) for course in column.courses.values() if np.ptp(course[1]) > 0])
    ratios = paces[:, None] / np.r_[_PACES, 1 / _PACES]
    keeps_time = (np.abs(ratios - 1) < _STRAIGHT).all(axis=0).any()
    return bool(keeps_time or naming.is_time(column) or (is_whole and len(steps) > 3 and np.ptp(steps) == 0))


def _pace(time: Array, values: Array) -> float:
    """Its slope over the time, if it is straight from when it starts, and else 0."""
    running = values > values[0]
    time, values = time[running], values[running]
    if len(np.unique(time)) < 3:
        return 0.0
    slope, offset = np.polyfit(time - time[0], values, 1)
    error = np.abs(values - offset - slope * (time - time[0])).max()
    return float(slope) if error <= _STRAIGHT * np.ptp(values) else 0.0
