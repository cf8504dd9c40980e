"""The dates in a table of runs, each in a form that can be read without its header and its neighbours."""

import contextlib
import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..base.errors import InputError
from . import clock
from .headers import STAMP, TIME_OF_DAY, TIME_ZERO, folded
from .layout import Layout
from .numbers import Notation
from .options import Options
from .serials import add_times_of_day, as_dates, may_hold_dates
from .stamps import formatted

_LONGEST_RUN = 200  # days


def runs_with_dates(layout: Layout, named: int, options: Options) -> Layout:
    """Numbers become dates in a start's column, and so do serial times that fall within their runs."""
    headers = layout.headers
    stated = options.source("time_zero")
    places = [i for i, header in enumerate(headers) if i != named and may_hold_dates(header)]
    starts = [i for i in places if folded(headers[i].name) in TIME_ZERO + STAMP]
    starts += [i for i in places if stated and headers[i].answers_to(stated)]
    columns = list(layout.columns)
    notation = Notation.of((columns[i] for i in places), options.decimal)
    written = [clock.split(cell)[0] for i in places for cell in columns[i]]
    if not options.time_format and options.day_first is None and clock.is_year_first(written):
        columns = [list(map(_with_century, own)) if i in places else own for i, own in enumerate(columns)]
    for i in starts:
        if dates := as_dates(columns[i], notation, options):
            columns[i] = dates
            add_times_of_day(columns, i, layout, TIME_ZERO + TIME_OF_DAY, notation)
    for i in places:
        if not options.time_format and any(clock.split(cell)[0] or i in starts for cell in columns[i]):
            columns[i] = list(map(clock.with_colons, columns[i]))
        dates = as_dates(columns[i], notation, options)
        numbers = [cell for cell in dates or () if isinstance(cell, dt.datetime)]
        # A count of cells can pass for Unix time, and any whole number for a day.
        if dates and any(cell.tzinfo is None and clock.has_time_of_day(cell) for cell in numbers):
            is_dated = any(_follow(dates, columns[start], options) for start in starts)
            columns[i] = dates if is_dated else columns[i]
        if clock.offset_in(headers[i].unit) is not None:
            columns[i] = [_with_zone(c, headers[i].unit) for c in formatted(columns[i], options.time_format)]
    return replace(layout, columns=columns)


def _with_century(cell: Any) -> Any:
    is_date = isinstance(cell, str) and clock.split(cell)[0]
    return re.sub("(?<![0-9:])(?=[0-9]{2}[^0-9:])", "20", cell, count=1) if is_date else cell


def _with_zone(cell: Any, zone: str | None) -> Any:
    is_local = isinstance(cell, str | dt.datetime | dt.time) and not clock.has_zone(cell)
    return f"{cell} {zone}" if is_local and clock.split(cell)[1] is not None else cell


def _follow(dates: Sequence[Any], starts: Sequence[Any], options: Options) -> bool:
    """Whether each of the dates lies within a run's length after its row's start."""
    waits = []
    for date, start in zip(dates, formatted(starts, options.time_format)):
        days = [clock.split(cell)[0] for cell in (date, start)]
        if all(days):
            own = []
            for day_first in (True, False):
                with contextlib.suppress(InputError):
                    own.append(clock.day_of(days[0], True, False) - clock.day_of(days[1], day_first, False))
            waits.append(any(0 <= wait.days <= _LONGEST_RUN for wait in own))
    return bool(waits) and all(waits)
