"""Gathers the tables of one or several sources into runs."""

import contextlib
import gc
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Protocol, TypeAlias, runtime_checkable

import numpy as np

from ..base.errors import InputError, listed, unknown, warn
from ..base.records import require
from .headers import TIME_ZERO, position
from .merging import merged
from .options import Column, Options
from .parts import parts_by_run
from .run_table import RunTable, read_run_table
from .runs import Run, Runs, together
from .sources import Found, Placed, Source, Untimed, read_sources

Data: TypeAlias = Runs | Run | Source | Sequence[Source]


class MapsColumns(Protocol):
    """A model, as far as reading is concerned."""

    @property
    def columns(self) -> Mapping[str, Column]: ...


@runtime_checkable
class Fitted(Protocol):
    """A fit of any kind, as far as reading is concerned."""

    @property
    def model(self) -> MapsColumns: ...


def read_runs(
    *sources: Source | Sequence[Source],
    model: MapsColumns | Fitted | None = None,
    columns: Mapping[str, Any] | None = None,
    sheets: str | Sequence[str] = (),
    run_name: str | None = None,
    decimal: Literal[".", ","] | None = None,
    day_first: bool | None = None,
    time_format: str | None = None,
    encoding: str | None = None,
    header: Sequence[str] = (),
    time_zone: str | None = None,
) -> Runs:
    """Read runs from folders, CSV, TSV or .xlsx files and DataFrames. Tables of the same run are merged.

    sources:     paths, DataFrames, or lists of them. A folder's subfolders are runs, and a table with no time
                 column is a table of runs.
    model:       a model or fit whose `[columns]` name the time or run column
    columns:     the model's name -> the table's column, or {"column": ..., "factor": ...}
    sheets:      the sheets to read; by default, all that are not hidden
    run_name:    the one run that all tables without a run column belong to
    decimal:     the decimal mark, where a number like 1,234 leaves it open
    day_first:   the order of day and month, where the dates leave it open
    time_format: a `strptime` pattern for unusual dates
    encoding:    the text encoding, where it is not recognised
    header:      the column names of a file that has none
    time_zone:   that of the dates, like "Europe/Berlin", where the clocks were changed during a run

    Raises an `InputError` that names the file, the row and the remedy if a table is unreadable or ambiguous.

    Example:
        runs = ho.read_runs("lab.xlsx", "pump.csv", columns={"X": "Biomass"})
    """
    given = Options(
        columns or {}, sheets, run_name, decimal, day_first, time_format, encoding, header, time_zone
    )
    described = model.model if isinstance(model, Fitted) else model
    inherited = {} if described is None else described.columns
    options = replace(given, columns={**inherited, **given.columns})
    flat = [item for source in sources for item in (source if isinstance(source, list | tuple) else [source])]
    require(flat, "no data were given. Name a file or pass a DataFrame.")
    with _no_collection():
        found = _with_dated_run_tables(read_sources(flat, options))
    groups = parts_by_run(found.tables)
    names = [parts[0].name for parts in groups]
    run_tables = _run_tables(found.untimed, options, names)
    labels = [label for placed in found.tables for label in placed.table.headers]
    labels += [label for table in run_tables for label in table.headers]
    for column in given.columns.values():
        if not any(label.answers_to(column.column) for label in labels):
            raise unknown(
                "column", column.column, dict.fromkeys(label.text for label in labels if label.text)
            )
    runs = [merged(parts, _rows_of(parts[0].name, run_tables)) for parts in groups]
    return together(run.mapped(given.columns) for run in runs)


@contextlib.contextmanager
def _no_collection() -> Iterator[None]:
    """A long log is a great many small lists, which the garbage collector would search again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def as_runs(data: Data, model: MapsColumns | Fitted | None = None) -> Runs:
    """Whatever a user passes for data, as runs."""
    if isinstance(data, Run):
        return Runs([data])
    if isinstance(data, Runs) or (isinstance(data, list) and data and isinstance(data[0], Run)):
        require(len(data), "there are no runs. Check which runs were set aside.")
        return data if isinstance(data, Runs) else together(data)  # type: ignore[arg-type]
    return read_runs(data, model=model)


def _with_dated_run_tables(found: Found) -> Found:
    """A table of runs may have a date for each, which is then not the time of a reading."""
    courses = [placed for placed in found.tables if not _has_a_date_per_run(placed)]
    stamps = [placed.table.timeline.stamps for placed in courses]
    all_stamped = all(own is not None for own in stamps)
    have_hours = any(own is not None and np.nan_to_num(own % 24).any() for own in stamps)
    result = Found(untimed=list(found.untimed))
    for placed in found.tables:
        table = placed.table
        is_coarser = have_hours and not np.nan_to_num(table.timeline.time % 24).any()
        has_start = position(table.headers, TIME_ZERO) is not None
        if courses and placed not in courses and (has_start or is_coarser or not all_stamped):
            result.untimed.append(Untimed(replace(placed.sheet, title=None), table.place, "", needed=True))
        else:
            result.tables.append(placed)
    return result


def _has_a_date_per_run(placed: Placed) -> bool:
    table = placed.table
    is_dated = table.timeline.elapsed is None and table.timeline.dated and placed.by != "folder"
    return is_dated and table.runs is not None and len(table.runs.distinct) == len(table.row_numbers)


def _run_tables(sheets: Sequence[Untimed], options: Options, runs: Sequence[str]) -> list[RunTable]:
    """The sheets that are tables of these runs. The others are refused, or passed over with a warning."""
    if not runs:
        alone = " A table of runs needs a table of readings beside it." * (len(sheets) == 1)
        require(sheets, "no table was found. Check the paths.")
        raise InputError(f"{sheets[0].place}: {sheets[0].reason}{alone}")
    tables = []
    skipped: dict[str, list[Untimed]] = {}
    for untimed in sheets:
        reason = untimed.reason
        try:
            table = read_run_table(untimed.sheet, untimed.place, options, runs)
        except InputError as error:
            table = None
            reason = f"{reason} {error}".strip()
        if table:
            _warn_of_missing_rows(table, runs)
            tables.append(table)
        else:
            require(not untimed.needed, f"{untimed.place}: {reason}")
            skipped.setdefault(untimed.file, []).append(replace(untimed, reason=reason))
    for file, unread in skipped.items():
        if unread[0].sheet.title:
            warn(
                f"{file}: sheets without a time column were not read: {listed(u.sheet.title for u in unread)}."
            )
        else:
            warn(f"{file} was not read: {unread[0].reason}")
    return tables


def _warn_of_missing_rows(table: RunTable, runs: Sequence[str]) -> None:
    rows = {run: table.row_of(run) for run in runs}
    if missing := listed(run for run, row in rows.items() if row is None):
        spare = listed(name for i, name in enumerate(table.names) if i not in rows.values())
        hint = f" It has rows for {spare}: check the spelling." if spare else ""
        warn(f"{table.place} has no row for {missing}.{hint}")


def _rows_of(run: str, tables: Sequence[RunTable]) -> list[tuple[RunTable, int]]:
    return [(table, row) for table in tables if (row := table.row_of(run)) is not None]
