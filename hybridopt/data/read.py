"""Gathers the tables of one or several sources into runs."""

import contextlib
import gc
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Protocol, TypeAlias, runtime_checkable

from ..base.errors import unknown
from ..base.records import require
from .campaign import rows_of, sorted_out
from .merging import merged
from .options import Column, Options
from .runs import Run, Runs, together
from .sources import Source, read_sources

Data: TypeAlias = Runs | Run | Source | Sequence[Source]


class MapsColumns(Protocol):
    """A model, as far as reading is concerned."""

    @property
    def columns(self) -> Mapping[str, Column]: ...

    @property
    def variables(self) -> Any: ...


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
                 column is a table of runs: their metadata, with one row for each.
    model:       a model or fit whose `[columns]` name the time or run column
    columns:     the model's name -> the table's column, or {"column": ..., "factor": ...}
    sheets:      the sheets to read; by default, all that are not hidden
    run_name:    the one run that all tables without a run column belong to
    decimal:     the decimal mark, where a number like 1,234 is ambiguous
    day_first:   the order of day and month, where the dates are ambiguous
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
    variables = [] if described is None else list(described.variables.declared)
    options = replace(given, columns={**inherited, **given.columns}, variables=variables)
    flat = [item for source in sources for item in (source if isinstance(source, list | tuple) else [source])]
    require(flat, "no data were given. Name a file or pass a DataFrame.")
    with _no_collection():
        found = read_sources(flat, options)
    groups, run_tables, entries = sorted_out(found, options)
    labels = [label for placed in found.tables for label in placed.table.headers]
    labels += [label for table in run_tables for label in table.headers]
    for column in given.columns.values():
        if not any(label.answers_to(column.column) for label in labels):
            known = dict.fromkeys(label.text for label in labels if label.text)
            raise unknown("column", column.column, known)
    runs = [merged(parts, rows_of(parts, run_tables)) for parts in groups]
    account = tuple(entries)
    return together(replace(run.mapped(given.columns), account=account) for run in runs)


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
        require(len(data), "there are no runs. Check which runs were held out.")
        return data if isinstance(data, Runs) else together(data)  # type: ignore[arg-type]
    return read_runs(data, model=model)
