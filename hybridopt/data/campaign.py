"""Which of the tables hold readings, and which are tables of runs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..base.errors import InputError, listed, quietly, warn
from ..base.records import require
from .headers import DURATION, TIME_ZERO, folded, position, spelling
from .options import Options
from .parts import Part, parts_by_run
from .run_table import RunTable, read_run_table
from .sources import Found, Placed, Untimed


def sorted_out(found: Found, options: Options) -> tuple[list[list[Part]], list[RunTable]]:
    """Each run's parts, and the tables of runs. One of those may have a date or a duration for each run."""
    single = [placed for placed in found.tables if _has_a_row_per_run(placed)]
    courses = [placed for placed in found.tables if placed not in single]
    timeless = [placed for placed in single if _says_it_is_timeless(placed)] if courses else []
    days = [placed for placed in single if placed not in timeless and _has_only_days(placed)]
    if courses and days:
        with quietly():
            firsts = _first_days(parts_by_run(courses), [*found.untimed, *map(_untimed, timeless)], options)
        timeless += [placed for placed in days if not _is_later(placed, firsts)]
    groups = parts_by_run([placed for placed in found.tables if placed not in timeless])
    return groups, _run_tables([*found.untimed, *map(_untimed, timeless)], options, groups)


def rows_of(parts: Sequence[Part], tables: Sequence[RunTable]) -> list[tuple[RunTable, int]]:
    """A run's row in each table of runs that has one."""
    return [(table, row) for table in tables if (row := _row_in(table, parts)) is not None]


def _row_in(table: RunTable, parts: Sequence[Part]) -> int | None:
    rows = (table.row_of(name) for name in _names(parts))
    return next((row for row in rows if row is not None), None)


def _names(parts: Sequence[Part]) -> list[str]:
    return [parts[0].name, *(part.whole for part in parts if part.whole)]


def _has_a_row_per_run(placed: Placed) -> bool:
    runs = placed.table.runs
    return placed.by != "folder" and runs is not None and len(runs.distinct) == len(placed.table.row_numbers)


def _says_it_is_timeless(placed: Placed) -> bool:
    table = placed.table
    has_start = position(table.headers, TIME_ZERO) is not None
    has_initial = any(name.endswith("initial") for name in table.names)
    if table.timeline.elapsed is None:
        return has_start or (has_initial and not table.timeline.has_clock)
    is_duration = any(folded(table.headers[i].name) in DURATION for i in table.timeline.columns)
    return is_duration and (has_start or has_initial)


def _has_only_days(placed: Placed) -> bool:
    line = placed.table.timeline
    has_events = any(name.endswith("bolus") or name == "sample" for name in placed.table.names)
    return line.elapsed is None and line.dated and not line.has_clock and not has_events


def _untimed(placed: Placed) -> Untimed:
    return Untimed(replace(placed.sheet, title=None), placed.table.place, "", needed=True)


def _first_days(groups: list[list[Part]], sheets: Sequence[Untimed], options: Options) -> dict[str, float]:
    """The earliest stamp of each run that has one."""
    tables = _run_tables(sheets, options, groups)
    found = {}
    for parts in groups:
        stamps = [zero.hours for table, row in rows_of(parts, tables) if (zero := table.time_zero(row))]
        for part in parts:
            line = part.table.timeline
            if line.stamps is not None and line.dated:
                stamps.append(line.stamps[part.rows].min())
        if stamps:
            found[spelling(parts[0].name)] = min(stamps)
    return found


def _is_later(placed: Placed, firsts: dict[str, float]) -> bool:
    """Whether its dates lie within the runs, as a harvest's do, and not at their start."""
    table = placed.table
    assert table.runs is not None
    began = np.array([firsts.get(spelling(name), np.nan) for name in table.runs.names])
    waited = (table.timeline.time - began)[np.isfinite(began)]
    return bool(waited.size and np.median(waited) > 0)


def _run_tables(sheets: Sequence[Untimed], options: Options, groups: list[list[Part]]) -> list[RunTable]:
    """The sheets that are tables of these runs. The others are refused, or passed over with a warning."""
    if not groups:
        alone = " A table of runs needs a table of readings beside it." * (len(sheets) == 1)
        require(sheets, "no table was found. Check the paths.")
        raise InputError(f"{sheets[0].place}: {sheets[0].reason}{alone}")
    runs = [name for parts in groups for name in _names(parts)]
    keyed = {part.table for parts in groups for part in parts}
    keys = {folded(table.headers[table.runs.position].name) for table in keyed if table.runs}
    tables = []
    skipped: dict[str, list[Untimed]] = {}
    for untimed in sheets:
        reason = untimed.reason
        try:
            table = read_run_table(untimed.sheet, untimed.place, options, runs, keys)
        except InputError as error:
            table = None
            reason = f"{reason} {error}".strip()
        if table:
            _warn_of_missing_rows(table, groups)
            tables.append(table)
        else:
            require(not untimed.needed, f"{untimed.place}: {reason}")
            skipped.setdefault(untimed.file, []).append(replace(untimed, reason=reason))
    for file, unread in skipped.items():
        if unread[0].sheet.title:
            titles = listed(own.sheet.title for own in unread)
            warn(f"{file}: sheets without a time column were not read: {titles}.")
        else:
            warn(f"{file} was not read: {unread[0].reason}")
    return tables


def _warn_of_missing_rows(table: RunTable, groups: list[list[Part]]) -> None:
    rows = {parts[0].name: _row_in(table, parts) for parts in groups}
    if missing := listed(run for run, row in rows.items() if row is None):
        spare = listed(name for i, name in enumerate(table.names) if i not in rows.values())
        hint = f" It has rows for {spare}: check the spelling." if spare else ""
        warn(f"{table.place} has no row for {missing}.{hint}")
