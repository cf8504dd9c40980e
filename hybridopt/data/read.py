"""Gathers the tables of one or several sources into runs."""

import contextlib
import gc
import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, Protocol, TypeAlias, runtime_checkable

import numpy as np
import pandas as pd

from ..base.errors import InputError, listed, located, unknown, warn
from ..base.files import PathLike
from ..base.records import Array, frozen, require
from . import headers, sheets, units
from .options import Column, Options
from .runs import Run, Runs
from .tables import NoTimeColumn, Table, read_table

Source: TypeAlias = PathLike | pd.DataFrame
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
) -> Runs:
    """Read runs from CSV, TSV or .xlsx files and DataFrames. Tables that name the same run are merged.

    sources:     paths, DataFrames, or lists of them
    model:       a model or fit whose `[columns]` name the time or run column
    columns:     the model's name -> the table's column, or {"column": ..., "factor": ...}
    sheets:      the sheets to read; by default, all that have a time column
    run_name:    the one run that all tables without a run column belong to
    decimal:     the decimal mark, where a number like 1,234 leaves it open
    day_first:   the order of day and month, where the dates leave it open
    time_format: a `strptime` pattern for unusual dates
    encoding:    the text encoding, where it is not recognised
    header:      the column names of a file that has none

    Raises an `InputError` that names the file, the row and the remedy if a table is unreadable or ambiguous.

    Example:
        runs = ho.read_runs("lab.xlsx", "pump.csv", columns={"X": "Biomass"})
    """
    given = Options(columns or {}, sheets, run_name, decimal, day_first, time_format, encoding, header)
    described = model.model if isinstance(model, Fitted) else model
    inherited = {} if described is None else described.columns
    options = replace(given, columns={**inherited, **given.columns})
    flat = [item for source in sources for item in (source if isinstance(source, list | tuple) else [source])]
    require(flat, "no data were given. Name a file or pass a DataFrame.")
    parts: dict[str, list[_Part]] = {}
    labels: list[headers.Header] = []
    with _no_collection():
        tables = list(_tables(flat, options))
    for table, default in tables:
        labels += table.headers
        for part in _by_run(table, run_name or default):
            parts.setdefault(part.name.casefold(), []).append(part)
    for column in given.columns.values():
        if not any(label.answers_to(column.column) for label in labels):
            raise unknown(
                "column", column.column, dict.fromkeys(label.text for label in labels if label.text)
            )
    return Runs(_merged(group).mapped(given.columns) for group in parts.values())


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
        return Runs(data)  # type: ignore[arg-type]
    return read_runs(data, model=model)


def _tables(sources: Sequence[Source], options: Options) -> Iterator[tuple[Table, str]]:
    """Each table, with the run that it is if it has no run column."""
    for source in sources:
        require(
            isinstance(source, str | os.PathLike | pd.DataFrame), f"cannot read runs from {source!r:.60}."
        )
    paths = [Path(source) for source in sources if not isinstance(source, pd.DataFrame)]
    for first, second in itertools.combinations(map(os.path.realpath, paths), 2):
        require(first != second, f"{first} is given twice, which would double its weight. Give it once.")
    for number, source in enumerate(sources, 1):
        if isinstance(source, pd.DataFrame):
            place = "the DataFrame" if len(sources) == 1 else f"DataFrame {number}"
            with located(place):
                yield read_table(sheets.from_frame(source), place, options), f"run{number}"
        else:
            path = Path(source)
            alike = any(other.stem == path.stem and other.parent != path.parent for other in paths)
            yield from _file_tables(path, f"{path.parent.name}/{path.stem}" if alike else path.stem, options)


def _file_tables(path: Path, name: str, options: Options) -> list[tuple[Table, str]]:
    def fitness(rows: sheets.Rows) -> int:
        if options.header:
            return sum(len(row) == len(options.header) for row in rows)
        return headers.header_width(rows, options.source("time"))

    with located(str(path)):
        found = sheets.from_file(path, options.encoding, options.sheets, fitness)
    found = [sheet for sheet in found if any(cell is not None for row in sheet.rows for cell in row)]
    tables, skipped = {}, {}
    for sheet in found:
        place = f"{path}, sheet '{sheet.title}'" if sheet.title else str(path)
        try:
            tables[sheet.title or name] = read_table(sheet, place, options)
        except InputError as error:
            if options.sheets or not isinstance(error, NoTimeColumn):
                raise InputError(f"{place}: {error}") from None
            skipped[sheet.title] = f"{place}: {error}"
    require(tables, next(iter(skipped.values()), f"{path}: the file is empty."))
    if skipped:
        warn(f"{path}: sheets without a time column were not read: {listed(skipped)}.")
    # Sheets that repeat a column are runs; sheets with different columns are aspects of one run.
    unnamed = [{s.header.name.casefold() for s in t.series} for t in tables.values() if t.runs is None]
    one_per_run = any(first & second for first, second in itertools.combinations(unnamed, 2))
    named = {run for table in tables.values() if table.runs is not None for run in table.runs}
    for title, table in tables.items():
        if table.runs is None and named and title not in named and not one_per_run and not options.run_name:
            raise InputError(
                f"{table.place}: other sheets name their runs, and this one does not. Add a run column."
            )
    return [(table, title if one_per_run or title in named else name) for title, table in tables.items()]


@dataclass(frozen=True)
class _Part:
    """The rows of one table that belong to one run."""

    name: str
    table: Table
    rows: Array


def _by_run(table: Table, default: str) -> Iterator[_Part]:
    rows = np.flatnonzero(table.timeline.known)
    if table.runs is None:
        yield _Part(default, table, rows)
        return
    codes, spellings = pd.factorize(table.runs[rows])
    first: dict[str, int] = {}
    same = np.array([first.setdefault(name.casefold(), k) for k, name in enumerate(spellings)])
    for name, taken in zip(spellings, spellings[same]):
        if name != taken:
            warn(f"{table.place}: run '{name}' is taken to be '{taken}'; only their case differs.")
    for k, group in pd.Series(rows).groupby(same[codes]):
        if len(group) == 1 and len(first) > 1 and headers.folded(spellings[k]).rstrip(":") in headers.SUMMARY:
            warn(
                f"{table.place}: the row '{spellings[k]}' is taken for a summary of the others, and is not read."
            )
        else:
            yield _Part(spellings[k], table, group.to_numpy())


def _merged(parts: Sequence[_Part]) -> Run:
    with located(f"run '{parts[0].name}'"):
        times, unit = _times(parts)
    order = np.argsort(np.concatenate(times), kind="stable")
    places = np.split(np.argsort(order), np.cumsum([len(time) for time in times]))
    series = []
    for part, place in zip(parts, places):
        # A value without a time is a fault of its column, and every run must come upon it.
        rows = np.r_[part.rows, part.table.untimed]
        series += [
            column.taken(rows, np.r_[place, place[:1].repeat(len(rows) - len(place))])
            for column in part.table.series
        ]
    return Run(parts[0].name, frozen(np.concatenate(times)[order]), unit, tuple(series))


def _times(parts: Sequence[_Part]) -> tuple[list[Array], str | None]:
    """Each part's times on one axis. Time stamps align tables whose own clocks started apart."""
    lines = [part.table.timeline for part in parts]
    elapsed = [None if line.elapsed is None else line.elapsed[part.rows] for line, part in zip(lines, parts)]
    stamps = [None if line.stamps is None else line.stamps[part.rows] for line, part in zip(lines, parts)]
    unit = next((line.unit for line in lines if line.unit), None)
    if all(time is not None for time in elapsed) and sum(stamp is not None for stamp in stamps) < 2:
        with located("the time column"):
            return [
                units.convert(t, line.unit, unit) for t, line in zip(elapsed, lines) if t is not None
            ], unit
    for part, line, stamp in zip(parts, lines, stamps):
        if stamp is None or np.isnan(stamp).any() or line.dated != lines[0].dated:
            raise InputError(
                f"{part.table.place} lacks a readable date and time on some row, so it cannot be aligned with "
                "the run's other tables. Give all of them dates (with day_first, if need be) or elapsed times."
            )
        if not line.dated and (back := np.flatnonzero(np.diff(stamp) < 0)).size:
            raise InputError(
                f"{part.table.place}: row {part.table.row_numbers[part.rows[back[0] + 1]]} has an earlier time of "
                "day than the row above it, which may or may not be the next day. Add a date column."
            )
    known = [stamp for stamp in stamps if stamp is not None]
    first = min(range(len(parts)), key=lambda k: known[k].min())
    own, hours = elapsed[first], units.hours_in(lines[first].unit)
    origin = known[first].min() - (own.min() * hours if own is not None and hours else 0.0)
    return [np.round((stamp - origin) * 3.6e6) / 3.6e6 for stamp in known], "h"  # whole milliseconds
