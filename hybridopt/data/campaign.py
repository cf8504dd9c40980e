"""Which of the tables hold readings, and which are tables of runs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..base.errors import InputError, listed, quietly, warn
from ..base.records import require
from .account import Entry, entry_of
from .found import Found, Placed, Untimed
from .headers import DURATION, TIME_ZERO, Header, folded, position, spelling
from .numbers import looks_numeric
from .options import Options
from .parts import Part, parts_by_run
from .run_table import RunTable, read_run_table
from .tables import Table

_NO_KEY = "no column names the runs"


def sorted_out(found: Found, options: Options) -> tuple[list[list[Part]], list[RunTable], list[Entry]]:
    """Each run's parts, the tables of runs, and the account. A table of runs may have a date or a duration."""
    single = [placed for placed in found.tables if _has_a_row_per_run(placed)]
    courses = [placed for placed in found.tables if placed not in single]
    timeless = [placed for placed in single if _says_it_is_timeless(placed)] if courses else []
    days = [placed for placed in single if placed not in timeless and _has_only_days(placed)]
    if courses and days:
        with quietly():
            firsts = _first_days(parts_by_run(courses), [*found.untimed, *map(_untimed, timeless)], options)
        timeless += [placed for placed in days if not _is_later(placed, firsts)]
    groups = parts_by_run([placed for placed in found.tables if placed not in timeless])
    tables, unread = _run_tables([*found.untimed, *map(_untimed, timeless)], options, groups)
    parts: dict[Table, list[Part]] = {}
    for part in (part for own in groups for part in own):
        parts.setdefault(part.table, []).append(part)
    account = [_entry(own, parts.get(own.table, [])) for own in found.tables if own not in timeless]
    account += [table.entry({_row_in(table, own) for own in groups}) for table in tables]
    return groups, tables, [*account, *unread, *found.passed]


def _entry(placed: Placed, parts: Sequence[Part]) -> Entry:
    table = placed.table
    naming = {"folder": "by its folder", "option": "by run_name", "name": "after the file or sheet"}[
        placed.by
    ]
    spare = {}
    if table.runs and parts:
        read = set(table.runs.names[np.concatenate([part.rows for part in parts])])
        timed = set(table.runs.names[table.timeline.known])
        why = (
            "the file lies in another run's folder" if placed.by == "folder" else "it sums up the other rows"
        )
        left = [name for name in table.runs.distinct if name not in read]
        spare = {name: why if name in timed else "none of its rows has a time" for name in left}
    if table.runs and placed.by != "folder":
        naming = f"by the column '{table.headers[table.runs.position].text}'"
    return entry_of(
        table, f"rows of {listed(dict.fromkeys(part.name for part in parts), 6)}, named {naming}", spare
    )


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
    tables, _ = _run_tables(sheets, options, groups)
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


def _run_tables(
    sheets: Sequence[Untimed], options: Options, groups: list[list[Part]]
) -> tuple[list[RunTable], list[Entry]]:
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
            reason = _lacks_a_key(untimed, [parts[0].name for parts in groups]) or reason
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
            hint = "".join(
                f" '{own.sheet.title}': {own.reason}" for own in unread if own.reason.startswith(_NO_KEY)
            )
            warn(f"{file}: sheets without a time column were not read: {titles}.{hint}")
        else:
            warn(f"{file} was not read: {unread[0].reason}")
    return tables, [Entry(own.place, own.reason.rstrip(".")) for unread in skipped.values() for own in unread]


def _lacks_a_key(untimed: Untimed, runs: Sequence[str]) -> str | None:
    """What to say of a sheet with neither times nor runs that has the shape of a table of runs."""
    rows = [row for row in untimed.sheet.rows if sum(cell is not None for cell in row)]
    count = sum(any(map(looks_numeric, row)) for row in rows) or len(rows) - 1
    has_starts = any(folded(Header.of(cell).name).endswith("initial") for row in rows[:3] for cell in row)
    is_wide = any(sum(cell is not None for cell in row) > 1 for row in rows)
    if not has_starts and not (count and abs(count - len(runs)) <= is_wide * len(runs) // 2):
        return None
    return (
        f"{_NO_KEY} ({listed(runs, 4)}). If this is a table of runs, add a column 'run' with their names. "
        f"If it holds readings, it has {untimed.reason}"
    )


def _warn_of_missing_rows(table: RunTable, groups: list[list[Part]]) -> None:
    rows = {parts[0].name: _row_in(table, parts) for parts in groups}
    if missing := listed(run for run, row in rows.items() if row is None):
        spare = listed(name for i, name in enumerate(table.names) if i not in rows.values())
        hint = f" It has rows for {spare}: check the spelling." if spare else ""
        warn(f"{table.place} has no row for {missing}.{hint}")
