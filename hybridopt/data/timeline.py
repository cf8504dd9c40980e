"""The time of each row of a table: elapsed, on a calendar, or both."""

import datetime as dt
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.errors import InputError, located
from ..base.records import Array
from . import clock
from .headers import (
    CLOCK,
    ELAPSED,
    RUN,
    STAMP,
    TIME_OF_DAY,
    VARIABLE,
    Header,
    folded,
    position,
    time_position,
)
from .layout import Layout
from .numbers import Notation, is_gap, looks_numeric
from .options import Options
from .serials import readings_with_dates
from .stamps import formatted, read_stamps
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
    problem: str | None = None  # why the stamps beside elapsed times cannot be read
    has_clock: bool = True  # else the stamps are whole days
    zone: str | None = None  # the one that the user named
    has_offset: bool = False  # whether the stamps themselves say how they stand to UTC

    def taken(self, rows: Array) -> "Timeline":
        elapsed = None if self.elapsed is None else self.elapsed[rows]
        return replace(self, elapsed=elapsed, stamps=None if self.stamps is None else self.stamps[rows])

    @property
    def time(self) -> Array:
        """The elapsed times or, without those, the stamps."""
        time = self.stamps if self.elapsed is None else self.elapsed
        assert time is not None
        return time

    @property
    def known(self) -> Array:
        return np.isfinite(self.time)


def read_timeline(layout: Layout, notation: Notation, options: Options) -> Timeline:
    layout = readings_with_dates(layout, notation, options)
    return replace(_timeline(layout, notation, options), zone=options.time_zone)


def _timeline(layout: Layout, notation: Notation, options: Options) -> Timeline:
    headers = layout.headers
    columns: Sequence[Sequence[Any]] = layout.columns
    rows = layout.numbers
    main = time_position(headers, options.source("time"))
    assert main is not None
    header = headers[main]
    stated = options.columns.get("time")
    stated = stated if stated and header.answers_to(stated.column) else None
    calendar = position(headers, STAMP)
    days = [] if calendar in (main, None) else formatted(columns[calendar or 0], options.time_format)
    cells = columns[main]
    if calendar == main or not any(map(looks_numeric, cells[:20])):
        cells = formatted(cells, options.time_format)
    split = clock.split_date if calendar == main else clock.split

    if not any(split(cell) != (None, None) for cell in cells[:20]):
        elapsed, unit = _elapsed(header, cells, rows, notation)
        if folded(header.name) in STAMP and not (stated or unit) and np.isfinite(elapsed).any():
            raise InputError(f"column '{header.text}' holds numbers, not dates. Name their unit: 'time (s)'.")
        if stated and (stated.factor or stated.unit):
            elapsed, unit = elapsed * (stated.factor or 1), stated.unit
        line = Timeline(frozenset([main]), elapsed, unit)
        if calendar is None or not any(clock.split(cell)[0] for cell in days[:20]):
            return line
        line = replace(line, columns=frozenset([main, calendar]))
        if not any(clock.split(cell)[1] for cell in days):
            return line
        try:
            stamped = _stamped({calendar: days}, layout, options)
            return replace(line, stamps=stamped.stamps, has_offset=stamped.has_offset)
        except InputError as error:  # the elapsed time serves, unless files must be aligned
            return replace(line, stamps=np.full(len(rows), np.nan), problem=str(error))

    is_elapsed = folded(header.name) in ELAPSED or any(isinstance(cell, dt.timedelta) for cell in cells)
    has_days = any(clock.split(cell)[0] for cell in cells[:20])
    parts = {main: cells}
    if calendar is not None and _holds_dates(days, needed=not (has_days or is_elapsed)):
        parts[calendar] = days
    elif (time_of_day := _time_of_day(headers, columns, main)) is not None:
        parts[time_of_day] = columns[time_of_day]
    line = _stamped(parts, layout, options)
    if not line.dated and (is_elapsed or np.nanmax(line.time, initial=0) >= 24):
        return Timeline(frozenset([main]), line.stamps, "h")
    return line


def _stamped(parts: Mapping[int, Sequence[Any]], layout: Layout, options: Options) -> Timeline:
    """From the cells of a date and a time of day, by their columns."""
    headers = layout.headers
    places = position(headers, RUN, options.source("run")), position(headers, VARIABLE)
    labels = [layout.columns[i] for i in places if i is not None]
    offset = next((own for i in parts if (own := clock.offset_in(headers[i].unit)) is not None), None)
    stamps, dated = read_stamps(list(parts.values()), layout.numbers, options, labels, offset)
    first = np.flatnonzero(np.isfinite(stamps))[:1]
    has_offset = offset is not None or any(clock.has_zone(own[i]) for own in parts.values() for i in first)
    has_clock = any(clock.has_time_of_day(cell) for own in parts.values() for cell in own)
    return Timeline(frozenset(parts), stamps=stamps, dated=dated, has_clock=has_clock, has_offset=has_offset)


def _time_of_day(headers: Sequence[Header], columns: Sequence[Sequence[Any]], main: int) -> int | None:
    """The column that completes the dates in `main`. A "Sample time" may as well be a sample's number."""
    found = position(headers, TIME_OF_DAY)
    if found is None or found == main:
        return None
    is_plain = position([headers[found]], ("time", *CLOCK)) is not None
    return found if is_plain or any(map(clock.has_time_of_day, columns[found][:20])) else None


def _holds_dates(cells: Sequence[Any], needed: bool) -> bool:
    """Times of day `need` their dates, so there a column that changes is read, and refused if it cannot be."""
    is_readable = any(clock.split_date(cell)[0] for cell in cells[:20])
    return is_readable or (needed and len({cell for cell in cells if not is_gap(cell)}) > 1)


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
            with located(f"row {rows[i]}, column '{header.text}'"):
                times[i] = factor * notation.number(cell)
    return times, unit
