"""Columns of dates and times of day, as hours on one axis."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..base.errors import InputError, located
from ..base.records import Array
from . import clock
from .numbers import is_gap
from .options import Options
from .zones import ASK_FOR_ZONE, in_utc

_YEAR = 366 * 24.0  # hours, of the leap year that stands in for a missing one
_FORTNIGHT = 14 * 24.0  # dates further apart belong to different runs, so a day more or less does not matter


def formatted(cells: Sequence[Any], pattern: str | None) -> Sequence[Any]:
    """The cells as dates and times, if the `strptime` pattern reads any of them."""
    if pattern is None:
        return cells
    directives = set(re.findall("%(.)", pattern))
    has_year = bool(directives & set("YyGcx"))

    def parsed(text: str) -> Any:
        try:
            if has_year:
                return dt.datetime.strptime(text, pattern)
            found = dt.datetime.strptime(f"{clock.NO_YEAR} {text}", f"%Y {pattern}")
            return found if directives & set("dj") else found.time()
        except (ValueError, re.error):
            return None

    found = [parsed(str(cell)) if isinstance(cell, str | int) else None for cell in cells]
    if not any(moment is not None for moment in found):
        return cells
    # Text in another form must not be read by another rule.
    is_text = [isinstance(cell, str) and not is_gap(cell) for cell in cells]
    others = [f"{cell} (not {pattern})" if own else cell for cell, own in zip(cells, is_text)]
    return [other if moment is None else moment for moment, other in zip(found, others)]


def read_stamps(
    columns: Sequence[Sequence[Any]],
    rows: Sequence[int],
    options: Options,
    labels: Sequence[Sequence[Any]] = (),
    offset: float | None = None,
) -> tuple[Array, bool]:
    """Hours from a date and a time of day, which may be in one column or two, and whether there are dates.

    A row with neither is NaN. Raises an `InputError` for what cannot be read or could be read in two ways.
    `labels` are the columns that tell a table's logs apart, and `offset` is the one that a header states.
    """
    dates = []
    zoned = []
    hours = []
    for number, cells in zip(rows, zip(*columns)):
        parts = [clock.split_date(cell) for cell in cells]
        dates.append(next((date for date, _ in parts if date), None))
        hours.append(max((hour for _, hour in parts if hour is not None), key=abs, default=None))
        zoned.append(any(map(clock.has_zone, cells)))
        unread = [cell for cell, part in zip(cells, parts) if part == (None, None) and not is_gap(cell)]
        if unread and (dates[-1] is None) != (hours[-1] is None):
            raise InputError(
                f"row {number}: '{str(unread[0])[:60]}' cannot be read as a date or time. "
                "Write it like 2024-03-01 08:30, or give time_format."
            )
    timed = np.array([date is not None or hour is not None for date, hour in zip(dates, hours)])
    of_day = np.where(timed, [hour or 0.0 for hour in hours], np.nan)
    if not any(dates):
        return of_day, False
    stamps = _days(dates, rows, options) + of_day
    local = np.flatnonzero(np.isfinite(stamps) & ~np.array(zoned))
    if offset is not None:
        stamps[local] -= offset
    elif local.size and any(zoned) and options.time_zone is None:
        raise InputError(
            f"row {rows[zoned.index(True)]} states its offset from UTC, and row {rows[local[0]]} does not. "
            + ASK_FOR_ZONE
        )
    elif local.size:
        logs = _logs(labels, len(rows))[local]
        stamps[local] = in_utc(stamps[local], np.array(rows)[local], logs, options.time_zone)
    return stamps, True


def _logs(labels: Sequence[Sequence[Any]], count: int) -> Array:
    """A number for each row's log. A label may stand only on its first row."""
    logs = np.zeros(count, int)
    for cells in labels:
        codes = pd.factorize(np.array(cells, object))[0]
        logs = logs * (count + 1) + codes[np.maximum.accumulate(np.arange(count) * (codes >= 0))]
    return logs


def since(origin: float, stamps: Array) -> Array:
    """In hours, rounded to whole milliseconds."""
    return np.round((stamps - origin) * 3.6e6) / 3.6e6


def _days(dates: Sequence[Any], rows: Sequence[int], options: Options) -> Array:
    """The start of each row's day. A date may stand only on its day's first row."""
    year_first = clock.is_year_first(dates)
    day_first = year_first or clock.day_order(dates, options.day_first)
    starts = np.full(len(rows), np.nan)
    yearless = set()
    for i, date in enumerate(dates):
        if date:
            with located(f"row {rows[i]}"):
                day = clock.day_of(date, day_first, year_first)
            starts[i] = _hours(day)
            yearless.add(day.year == clock.NO_YEAR)
        elif i:
            starts[i] = starts[i - 1]
    if len(yearless) > 1:
        raise InputError("some dates have a year and others have none. Give every date its year.")
    known = np.isfinite(starts)
    if True in yearless:
        starts[known] = _in_their_years(starts[known])
    return starts


def _hours(day: dt.date) -> float:
    return 24.0 * (day - clock.EPOCH.date()).days


def _in_their_years(starts: Array) -> Array:
    """Each date in the year that puts it nearest to the one above."""
    leap_day = _hours(dt.date(clock.NO_YEAR, 2, 29))
    near = starts[np.abs(starts - leap_day) < _FORTNIGHT]
    if near.size and near.min() < leap_day < near.max() and leap_day not in near:
        raise InputError(
            "the dates have no year, so it is unknown whether February had 29 days. Add the year."
        )
    return np.unwrap(starts, period=_YEAR)
