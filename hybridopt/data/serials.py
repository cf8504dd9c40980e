"""Dates that were saved as numbers: a spreadsheet's serial days, and Unix time."""

import contextlib
import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from ..base.errors import InputError, warn
from . import clock
from .cells import From1904
from .date_words import OFFSETS
from .headers import STAMP, TIME_OF_DAY, Header, folded, position, time_position
from .layout import Layout
from .numbers import Notation, looks_numeric
from .options import Options
from .stamps import formatted
from .units import hours_in

_REMARK = re.compile("yy|jj|date|serial|excel|local|unix|epoch|hh:mm", re.IGNORECASE)
_DAYS_TO_1904 = 1462
_UNIX_SECONDS = (1e9, 2e9)  # 2001 to 2033; a later one could as well be a date like 2403010830
_LONGEST_CAMPAIGN = dt.timedelta(days=1000)
_LONGEST_STEP = dt.timedelta(days=7)  # as a median; seconds a minute apart would be dates two months apart


def readings_with_dates(layout: Layout, notation: Notation, options: Options) -> Layout:
    """With dates for the numbers in the column of dates, or in a time column that can hold nothing else."""
    headers = layout.headers
    stated = options.columns.get("time")
    main = time_position(headers, options.source("time"))
    columns = list(layout.columns)
    for i in {main, position(headers, STAMP)}:
        if i is None or not may_hold_dates(headers[i]):
            continue
        if i == main and stated and (stated.unit or stated.factor):
            continue
        dates = as_dates(columns[i], notation, options)
        is_named = folded(headers[i].name) in STAMP
        if dates is None or not (is_named or _are_no_durations(dates)):
            continue
        days = [date for date in dates if isinstance(date, dt.datetime) and not date.tzinfo]
        if days and not is_named and not headers[i].unit:
            warn(
                f"the numbers in '{headers[i].text}' are read as a spreadsheet's dates, from {min(days):%Y-%m-%d}. "
                "If they are elapsed times, state their unit, as in 'time (s)'. If not, call the column 'date'."
            )
        columns[i] = dates
        add_times_of_day(columns, i, layout, TIME_OF_DAY, notation)
    return replace(layout, columns=columns)


def may_hold_dates(header: Header) -> bool:
    """Whether it names no unit, or only a time zone or a form of dates."""
    unit = header.unit or ""
    is_remark = _REMARK.search(unit) or unit.upper() in OFFSETS or clock.offset_in(unit) is not None
    return not hours_in(header.name) and bool(not unit or is_remark)


def as_dates(cells: Sequence[Any], notation: Notation, options: Options) -> list[Any] | None:
    """None unless there are numbers, and each of them can be a date. Other cells stay as they are."""
    dates = None
    for i, cell in enumerate(cells):
        if looks_numeric(cell):
            if (date := _date(cell, notation)) is None:
                return None
            dates = dates or list(cells)
            dates[i] = date
    return dates if formatted(cells, options.time_format) is cells else None


def _date(cell: Any, notation: Notation) -> dt.date | str | None:
    try:
        value = notation.number(cell)
    except InputError:
        return None
    if clock.SERIAL_DAYS[0] <= value <= clock.SERIAL_DAYS[1]:
        return clock.EPOCH + _span(value + _DAYS_TO_1904 * isinstance(cell, From1904))
    for seconds in (value, value / 1e3):
        if _UNIX_SECONDS[0] <= seconds <= _UNIX_SECONDS[1]:
            return dt.datetime.fromtimestamp(seconds, dt.UTC)
    return clock.split_date(cell)[0]


def _span(days: float) -> dt.timedelta:
    """To the second if the number is no more precise than that, as 45474.33333 is not."""
    seconds = 86400 * days
    digits = len(repr(float(days)).partition(".")[2])
    is_rounded = abs(seconds - round(seconds)) <= 86400 * 10.0**-digits
    return dt.timedelta(seconds=round(seconds, 0 if is_rounded else 3))


def _are_no_durations(dates: Sequence[Any]) -> bool:
    """Elapsed times do not all lie as close together, and as far from 0, as the dates of a campaign."""
    moments = [date for date in dates if isinstance(date, dt.datetime)]
    if not moments or not any(map(clock.has_time_of_day, moments)):
        return False
    if any(moment.tzinfo for moment in moments):
        return True
    ordered = sorted(set(moments))
    steps = sorted(later - earlier for earlier, later in pairwise(ordered))
    if steps and steps[(len(steps) - 1) // 2] > _LONGEST_STEP:
        return False
    return ordered[0].year >= 2000 and ordered[-1] - ordered[0] < _LONGEST_CAMPAIGN


def add_times_of_day(
    columns: list[list[Any]], dated: int, layout: Layout, names: Sequence[str], notation: Notation
) -> None:
    """Beside whole serial days, a time of day is saved as a fraction of the day."""
    if any(map(clock.has_time_of_day, columns[dated])) or dt.datetime not in set(map(type, columns[dated])):
        return
    for i, header in enumerate(layout.headers):
        if folded(header.name) in names and may_hold_dates(header):
            with contextlib.suppress(InputError):
                days = np.array([notation.number(cell) for cell in columns[i]])
                if not ((days < 0) | (days >= 1)).any() and (days > 0).any():
                    columns[i] = [
                        None if np.isnan(day) else (clock.EPOCH + _span(day)).time() for day in days
                    ]
