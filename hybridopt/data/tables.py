"""From a sheet's raw cells to named columns of numbers over time, wide or long."""

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.errors import InputError
from ..base.records import EMPTY, Array
from . import headers as names
from .cells import Rows, Sheet
from .headers import Header, folded, position
from .layout import Layout, NoTimeColumn, timed_layout
from .numbers import Notation, is_gap, looks_numeric
from .options import Options
from .run_column import RunColumn, find_run_column, is_condition
from .series import Series, SeriesReader, without_twins
from .timeline import Timeline, read_timeline

_ALIKE = 0.5  # of the smaller table's columns; a lab's sheet and a logger share a pH at most


@dataclass(frozen=True, eq=False)
class Table:
    place: str  # the file and sheet, for messages
    headers: list[Header]
    row_numbers: Sequence[int]
    runs: RunColumn | None
    timeline: Timeline
    series: list[Series]
    spread: frozenset[str]  # the variables of a long table, folded
    structure: Mapping[str, str] = EMPTY  # the columns that lay out the others -> how
    unread: Mapping[str, str] = EMPTY  # column -> why
    may_name_runs: Header | None = None  # a column that was not taken for the runs, for want of evidence

    @functools.cached_property
    def untimed(self) -> Array:
        return np.flatnonzero(~self.timeline.known)

    @functools.cached_property
    def names(self) -> frozenset[str]:
        """Of its columns, folded."""
        return frozenset(folded(series.header.name) for series in self.series)

    def is_like(self, other: "Table") -> bool:
        """Whether both hold the same kind of readings, as two runs' tables do, and two instruments' do not."""
        return len(self.names & other.names) > _ALIKE * min(len(self.names), len(other.names))


def read_table(sheet: Sheet, place: str, options: Options, infers_runs: bool = True) -> Table:
    layout = timed_layout(sheet, options)
    headers = layout.headers
    named = position(headers, names.RUN, options.source("run"))
    notation = Notation.of((column for i, column in enumerate(layout.columns) if i != named), options.decimal)
    try:
        timeline = read_timeline(layout, notation, options)
    except InputError as error:
        is_dated = position(headers, names.TIME, options.source("time")) is None
        if is_dated and named is not None and len(set(layout.columns[named]) - {None}) == len(layout.numbers):
            raise NoTimeColumn(str(error)) from None  # a table of runs, whose dates may be of no use
        raise
    if not timeline.known.any():
        time = headers[min(timeline.columns)].text
        raise InputError(f"column '{time}' holds no time that can be read. Correct it, or give time_format.")
    notes = _unnamed_neighbours(layout, place)
    unread = unnamed_columns(layout)
    if layout.replicates:
        layout, timeline = _with_replicate_rows(layout, timeline)
    runs, doubt = find_run_column(layout, timeline, options, infers_runs)
    taken = {named, runs and runs.position, *timeline.columns}
    if runs and is_condition(runs, headers[runs.position], options):
        taken.remove(runs.position)
    rest = {i: header for i, header in enumerate(headers) if header.text and i not in taken}
    reader = SeriesReader(place, layout.numbers, timeline.known, notation)
    found = [reader.read(header, cells) for header, cells in _wide(rest, layout.columns)]
    found = [replace(series, note=notes.get(series.header, series.note)) for series in found]
    found = [replace(series, mapped=series.header.is_literal) for series in found]
    spread = frozenset(folded(series.header.name) for series in found if series.header not in headers)
    found = without_twins(found)
    structure = {
        header.text: "the variables, their values, sds or units" for header in rest.values() if spread
    }
    structure = {text: use for text, use in structure.items() if all(s.header.text != text for s in found)}
    if named is not None and runs and runs.position != named:
        structure[headers[named].text] = "the experiment that the runs belong to"
    headers = headers + [series.header for series in found]
    return Table(place, headers, layout.numbers, runs, timeline, found, spread, structure, unread, doubt)


def unnamed_columns(layout: Layout) -> dict[str, str]:
    """Those that have cells."""
    replicates = {i for more in layout.replicates.values() for i in more}
    named = {i for i, header in enumerate(layout.headers) if header.text} | replicates
    return {
        f"column {i + 1}": "it has no name"
        for i, cells in enumerate(layout.columns)
        if i not in named and cells.count(None) < len(cells)
    }


def _with_replicate_rows(layout: Layout, timeline: Timeline) -> tuple[Layout, Timeline]:
    """Replicates that stand side by side, each on a row of its own."""
    depth = 1 + max(map(len, layout.replicates.values()))
    blank = [None] * len(layout.numbers)
    columns = []
    for i, column in enumerate(layout.columns):
        side_by_side = [column, *(layout.columns[j] for j in layout.replicates.get(i, ()))]
        side_by_side += [blank] * (depth - len(side_by_side))
        columns.append([cell for row in zip(*side_by_side) for cell in row])
    rows = np.repeat(np.arange(len(layout.numbers)), depth)
    return Layout(layout.headers, columns, [layout.numbers[i] for i in rows], {}), timeline.taken(rows)


def _unnamed_neighbours(layout: Layout, place: str) -> Mapping[Header, str]:
    """A header that was merged over replicates leaves such columns, once it is saved as text."""
    notes = {}
    names = [header.text for header in layout.headers] + [""] * len(layout.columns)
    for i, (header, beside) in enumerate(zip(layout.headers, layout.columns[1:])):
        is_unnamed = header.text and not names[i + 1] and i not in layout.replicates
        if is_unnamed and 2 * sum(map(looks_numeric, beside[:100])) > len(beside[:100]):
            notes[header] = (
                f"{place}: the column after '{header.text}' has numbers but no name, and is not read. "
                "If they are replicates, give each a row of its own."
            )
    return notes


def _wide(headers: dict[int, Header], columns: Rows) -> Iterator[tuple[Header, Sequence[Any]]]:
    """One column per variable, spreading a long table's `variable` and `value` columns."""
    places, listing = list(headers), list(headers.values())
    found = [position(listing, words) for words in (names.VARIABLE, names.VALUE, names.SD, names.UNIT)]
    variable, value, sd, unit = (None if k is None else places[k] for k in found)
    if variable is None or value is None:
        yield from ((header, columns[i]) for i, header in headers.items())
        return
    units = itertools.repeat(headers[value].unit) if unit is None else columns[unit]
    keys = list(zip(columns[variable], units))
    for i, (name, _) in enumerate(keys):
        if name is None and not is_gap(columns[value][i]):
            raise InputError(
                f"a value ({columns[value][i]}) has no name in column '{headers[variable].text}'. Add it."
            )
    for key in dict.fromkeys(key for key in keys if key[0] is not None):
        header = Header.of(*key)
        spread = replace(header, text=f"{header.name}_sd", name=f"{header.name}_sd")
        for label, source in ((header, value), (spread, sd)):
            if source is not None:
                yield label, [cell if own == key else None for cell, own in zip(columns[source], keys)]
    yield from ((header, columns[i]) for i, header in headers.items() if i not in (variable, value, sd, unit))
