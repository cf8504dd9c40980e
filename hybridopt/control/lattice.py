"""The values that decisions may take, by their resolutions and smallest doses, and the plain ways to round to them."""

from dataclasses import replace

import numpy as np

from ..base.records import Array
from .decisions import tidy
from .schedule import Schedule

DIGITS = 6  # significant ones, of a decision with no resolution: a solver's further digits mean nothing
_ON_IT = 1e-3  # of a resolution: a value so near a multiple is not rounded away from it
_ROUNDING = 1e-9  # of a resolution


def discrete(schedule: Schedule) -> list[int]:
    """The decisions that have a resolution or a smallest dose."""
    ranges = zip(schedule.ranges, schedule.lower < schedule.upper)
    return [k for k, (own, is_open) in enumerate(ranges) if (own.resolution or own.smallest) and is_open]


def with_stairs(schedule: Schedule) -> Schedule:
    """With every value of an exponential at its resolution, and not only the two that are decided."""
    controls = schedule.problem.controls
    exponentials = [name for name, course in schedule.courses.items() if course.kind == "geometric"]
    return replace(schedule, stairs={k: step for k in exponentials if (step := controls[k].resolution)})


def neighbours(schedule: Schedule, position: int, value: float, reach: int = 1) -> Array:
    """The values that a decision may take: so many below this one, and so many above."""
    entry = schedule.ranges[position]
    low, high = schedule.lower[position], schedule.upper[position]
    least = max(low, entry.smallest or low)
    if step := entry.resolution:
        first, last = np.ceil(least / step - _ROUNDING), np.floor(high / step + _ROUNDING)
        below = np.floor(value / step + _ROUNDING)
        values = step * np.clip(below + np.arange(1 - reach, reach + 1), first, last)
    else:
        values = np.array([np.clip(value, least, high)])
    may_be_off = entry.smallest and low == 0 and values[0] < least + (step or _ROUNDING * least)
    return np.unique(tidy(np.r_[values, [0.0] if may_be_off else []]))


def roundings(schedule: Schedule, exact: Array) -> list[Array]:
    """To the nearest; such that what one occasion loses, the next makes up (Sager 2005); down; and up."""
    positions = discrete(schedule)
    nearest, down, up = exact.copy(), exact.copy(), exact.copy()
    for k in positions:
        values = neighbours(schedule, k, exact[k])
        nearest[k] = _nearest(schedule, k, exact[k])
        is_on = abs(nearest[k] - exact[k]) <= _ON_IT * (schedule.ranges[k].resolution or schedule.scale[k])
        down[k] = nearest[k] if is_on else values[values <= exact[k]].max(initial=values[0])
        up[k] = nearest[k] if is_on else values[values >= exact[k]].min(initial=values[-1])
    made_up = nearest.copy()
    held = [schedule.values[name].tolist() for name, own in schedule.courses.items() if own.kind == "held"]
    for series in (*held, *(list(own.values()) for own in schedule.doses.values())):
        owed = 0.0
        for k in dict.fromkeys(k for k in series if k in positions):
            made_up[k] = _nearest(schedule, k, exact[k] + owed)
            owed += exact[k] - made_up[k]
    return list({own.tobytes(): own for own in (nearest, made_up, down, up)}.values())


def shortened(schedule: Schedule, decisions: Array) -> Array:
    """Those that have no resolution, to a few digits."""
    short = np.clip(tidy(decisions, DIGITS), schedule.lower, schedule.upper)
    return np.where([not own.resolution for own in schedule.ranges], short, decisions)


def _nearest(schedule: Schedule, position: int, value: float) -> float:
    values = neighbours(schedule, position, value)
    return float(values[np.abs(values - value).argmin()])
