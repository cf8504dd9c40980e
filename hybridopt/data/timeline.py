"""The time of each row of a table: elapsed, on a calendar, or both."""

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.errors import InputError, located
from ..base.records import Array
from . import clock
from .headers import CLOCK, STAMP, TIME, Header, folded, position, time_position
from .numbers import Notation, looks_numeric
from .options import Options
from .units import hours_in

_WITH_UNIT = re.compile(r"([0-9.,]+) ?([A-Za-z]+)")


@dataclass(frozen=True)
class Timeline:
    """NaN marks a row without a time."""

    columns: frozenset[int]
    elapsed: Array | None = None
    unit: str | None = None
    stamps: Array | None = None  # hours
    dated: bool = True  # else the stamps are times of day

    @property
    def known(self) -> Array:
        return np.isfinite(self.stamps if self.elapsed is None else self.elapsed)  # type: ignore[arg-type]


def read_timeline(
    headers: Sequence[Header],
    columns: Sequence[Sequence[Any]],
    rows: Sequence[int],
    notation: Notation,
    options: Options,
) -> Timeline:
    main = time_position(headers, options.source("time"))
    assert main is not None
    header, cells = headers[main], columns[main]
    stated = options.columns.get("time")
    stated = stated if stated and header.answers_to(stated.column) else None
    if options.time_format and not any(map(looks_numeric, cells[:20])):
        cells = [_formatted(cell, options.time_format) for cell in cells]
    calendar = position(headers, STAMP)
    if calendar in (main, None) or not any(clock.split(cell)[0] for cell in columns[calendar or 0][:20]):
        calendar = None
    others = [] if calendar is None else [calendar]

    if not any(clock.split(cell) != (None, None) for cell in cells[:20]):
        elapsed, unit = _elapsed(header, cells, rows, notation)
        if folded(header.name) in STAMP and not (stated or unit):
            if np.nanmin(elapsed, initial=np.inf) < 20000 or np.nanmax(elapsed, initial=0) > 80000:
                raise InputError(
                    f"column '{header.text}' holds numbers, not dates. Name their unit: 'time (s)'."
                )
            return Timeline(frozenset([main]), stamps=24 * elapsed)  # Excel's day numbers
        if stated and (stated.factor or stated.unit):
            elapsed, unit = elapsed * (stated.factor or 1), stated.unit
        stamps = None
        if calendar is not None and any(clock.split(cell)[1] for cell in columns[calendar]):
            try:
                stamps = _stamps([columns[calendar]], rows, options)[0]
            except InputError:  # the elapsed time serves, unless files must be aligned
                stamps = np.full(len(rows), np.nan)
        return Timeline(frozenset([main, *others]), elapsed, unit, stamps)

    if calendar is None and (time_of_day := position(headers, ("time", *CLOCK))) not in (main, None):
        others = [time_of_day or 0]
    stamps, dated = _stamps([cells, *(columns[i] for i in others)], rows, options)
    durations = any(isinstance(cell, dt.timedelta) for cell in cells) or np.nanmax(stamps, initial=0) >= 24
    if not dated and (durations or folded(header.name) in TIME[1:10]):
        return Timeline(frozenset([main]), stamps, "h")
    return Timeline(frozenset([main, *others]), stamps=stamps, dated=dated)


def _formatted(cell: Any, pattern: str) -> Any:
    try:
        return dt.datetime.strptime(cell, pattern) if isinstance(cell, str) else cell
    except (ValueError, re.error):
        return None


def _elapsed(
    header: Header, cells: Sequence[Any], rows: Sequence[int], notation: Notation
) -> tuple[Array, str | None]:
    unit = header.unit or (header.name if hours_in(header.name) else None)
    if (times := notation.all_at_once(cells)) is not None:
        return times, unit
    times = np.full(len(cells), np.nan)
    for i, cell in enumerate(cells):
        factor = 1.0
        if isinstance(cell, str) and (match := _WITH_UNIT.fullmatch(cell)) and (own := hours_in(match[2])):
            cell, unit = match[1], unit or match[2]
            factor = own / (hours_in(unit) or np.nan)
        if looks_numeric(cell) and str(cell)[0] not in "<≤":
            try:
                times[i] = factor * notation.number(cell)
            except InputError as error:
                raise InputError(f"row {rows[i]}, column '{header.text}': {error}") from None
    return times, unit


def _stamps(columns: Sequence[Sequence[Any]], rows: Sequence[int], options: Options) -> tuple[Array, bool]:
    """Hours from a date and a time of day, which may be in one column or two."""
    dates, hours = [], []
    for cells in zip(*columns):
        parts = [clock.split(cell) for cell in cells]
        dates.append(next((date for date, _ in parts if date), None))
        hours.append(max((hour for _, hour in parts if hour is not None), default=None))
    day_first, dated = clock.day_order(dates, options.day_first), any(dates)
    stamps, day = np.full(len(rows), np.nan), np.nan if dated else 0.0
    for i, (date, hour) in enumerate(zip(dates, hours)):
        if date:  # a date may stand only on its day's first row
            with located(f"row {rows[i]}"):
                day = clock.date_hours(date, day_first)
        if date or hour is not None:
            stamps[i] = day + (hour or 0.0)
    return stamps, dated
