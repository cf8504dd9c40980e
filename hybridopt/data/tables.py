"""From a sheet's raw cells to named columns of numbers, wide or long."""

import functools
import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.errors import InputError, listed
from ..base.records import Array
from . import headers as names
from .headers import Header, position
from .numbers import Notation, is_below_limit, is_gap, looks_numeric
from .options import Options
from .runs import Series
from .sheets import Rows, Sheet
from .timeline import Timeline, read_timeline
from .units import hours_in


@dataclass(frozen=True)
class Table:
    place: str  # the file and sheet, for messages
    headers: list[Header]
    row_numbers: Sequence[int]
    runs: Array | None  # each row's run, if a column names it
    timeline: Timeline
    series: list[Series]

    @functools.cached_property
    def untimed(self) -> Array:
        return np.flatnonzero(~self.timeline.known)


class NoTimeColumn(InputError):
    pass


def read_table(sheet: Sheet, place: str, options: Options) -> Table:
    headers, body, numbers = _header_and_body(sheet, options)
    columns = [list(column) for column in itertools.zip_longest(*body)]
    columns += [[None] * len(body)] * (len(headers) - len(columns))
    if sheet.delimited:
        columns = _aligned(columns, len(headers), numbers)
    run = position(headers, names.RUN, options.source("run"))
    notation = Notation.of((column for i, column in enumerate(columns) if i != run), options.decimal)
    timeline = read_timeline(headers, columns, numbers, notation, options)
    timed = timeline.known
    if not timed.any():
        time = headers[min(timeline.columns)].text
        raise InputError(f"column '{time}' holds no time that can be read. Correct it, or give time_format.")

    def series(header: Header, cells: Sequence[Any]) -> Series:
        values, problem = notation.all_at_once(cells), None
        if values is not None and np.isnan(values[~timed]).all():
            return Series(header, place, np.arange(len(cells)), values, np.zeros(len(cells), bool))
        values = np.full(len(cells), np.nan)
        for i, cell in enumerate(cells):
            if cell is None:
                continue
            try:
                if timed[i]:
                    values[i] = notation.number(cell)
                elif looks_numeric(cell):
                    raise InputError("this row has a value but no readable time. Add one, or delete the row.")
            except InputError as error:
                values[i] = np.inf
                problem = problem or f"{place}: row {numbers[i]}, column '{header.text}': {error}"
        below = np.fromiter(map(is_below_limit, cells), bool, len(cells))
        return Series(header, place, np.arange(len(cells)), values, below, problem)

    rest = {
        i: header for i, header in enumerate(headers) if header.text and i not in (run, *timeline.columns)
    }
    found = [series(header, cells) for header, cells in _wide(rest, columns)]
    runs = None if run is None else _run_names(columns[run], timed, numbers)
    found = _without_twins(found)
    return Table(place, headers + [column.header for column in found], numbers, runs, timeline, found)


def _header_and_body(sheet: Sheet, options: Options) -> tuple[list[Header], Rows, list[int]]:
    rows, time = sheet.rows, options.source("time")
    first = -1 if options.header else names.find_header(rows, time)
    cells = list(options.header) if first in (-1, None) else rows[first or 0]
    if first is None or names.time_position([Header.of(cell) for cell in cells], time) is None:
        widest = max(rows[:20], key=lambda row: sum(isinstance(cell, str) for cell in row), default=[])
        raise NoTimeColumn(
            f"no time column among: {listed(str(cell)[:30] for cell in widest if cell is not None)}. "
            'Call it "time", or name it with columns={"time": NAME} (--column time=NAME).'
        )
    body = [i for i in range(first + 1, len(rows)) if rows[i].count(None) < len(rows[i])]
    captions = list(
        itertools.takewhile(lambda row: not any(map(names.is_value, row)), (rows[i] for i in body))
    )
    if options.time_format and len(captions) == len(body):
        captions = []
    units = max(captions, key=_unit_marks, default=[])
    units = units if _unit_marks(units) else []
    headers = [Header.of(cell, unit) for cell, unit in itertools.zip_longest(cells, units[: len(cells)])]
    column = names.time_position(headers, time) or 0

    def is_data(i: int) -> bool:
        cell = rows[i][column] if column < len(rows[i]) else None
        worded = cell is None or (isinstance(cell, str) and not cell[0].isdigit())
        return rows[i] not in captions and not (worded and _is_no_data(i + 1, rows[i], headers, time))

    kept = list(filter(is_data, body[len(captions) :]))
    if not kept:
        raise InputError("there is a header but no data under it.")
    return headers, [rows[i] for i in kept], [i + 1 for i in kept]


def _is_no_data(number: int, row: list[Any], headers: Sequence[Header], time: str | None) -> bool:
    """Whether a row without a time is a comment, or the header again."""
    again = [Header.of(cell) for cell in row]
    if str(row[0]).startswith("#") and not any(
        map(names.is_value, row[names.time_position(headers, time) :][:1])
    ):
        return True
    if names.time_position(again, time) is None or any(map(names.is_value, row)):
        return False
    if [h.text.casefold() for h in again if h.text] != [h.text.casefold() for h in headers if h.text]:
        raise InputError(f"row {number} starts a table with other columns. Move it to a file of its own.")
    return True


def _unit_marks(row: Sequence[Any]) -> int:
    """How much a row of text under the header looks like units."""
    texts = [cell for cell in row if isinstance(cell, str) and not is_gap(cell)]
    return sum(
        any(mark in t for mark in "/([°%") or bool(hours_in(t)) or t in ("L", "mL", "mM") for t in texts
    )


def _aligned(columns: Rows, width: int, numbers: Sequence[int]) -> Rows:
    filled = [column for column in columns if any(cell is not None for cell in column)]
    beyond = [i for column in columns[width:] for i, cell in enumerate(column) if cell is not None]
    if not beyond:
        return columns
    if len(filled) == width and len(set(beyond)) == len(numbers) > 1:  # an instrument's doubled separator
        return filled
    raise InputError(
        f"row {numbers[min(beyond)]} has more cells than the header has names. "
        "Name every column; with decimal commas, separate the cells by semicolons."
    )


def _wide(headers: dict[int, Header], columns: Rows) -> Iterator[tuple[Header, Sequence[Any]]]:
    """One column per variable, spreading a long table's `variable` and `value` columns."""
    places, listing = list(headers), list(headers.values())
    found = [position(listing, words) for words in (names.VARIABLE, names.VALUE, names.SD, names.UNIT)]
    variable, value, sd, unit = (None if k is None else places[k] for k in found)
    if variable is None or value is None:
        yield from ((header, columns[i]) for i, header in headers.items())
        return
    keys = list(
        zip(columns[variable], itertools.repeat(headers[value].unit) if unit is None else columns[unit])
    )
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


def _without_twins(found: list[Series]) -> list[Series]:
    """Columns of one name count once if they agree. Otherwise they need to be told apart, as X#1 and X#2."""
    kept: list[Series] = []
    for series in found:
        if not any(s.header == series.header and np.array_equal(s.values, series.values, True) for s in kept):
            kept.append(series)
    counts, seen, result = Counter(series.header for series in kept), Counter[Header](), []
    for series in kept:
        header = series.header
        if counts[header] > 1:
            seen[header] += 1
            series = replace(series, header=replace(header, text=f"{header.name}#{seen[header]}"))
        result.append(series)
    return result


def _run_names(cells: Sequence[Any], timed: Array, numbers: Sequence[int]) -> Array:
    """A run's name may stand only on its first row."""
    spelled, name = {cell: names.text_of(cell) for cell in set(cells) - {None}}, ""
    runs = np.array([name := spelled.get(cell, name) for cell in cells], dtype=object)
    for row in np.flatnonzero(timed & (runs == ""))[:1]:
        raise InputError(f"row {numbers[row]} has no run name, and none stands above it. Add one.")
    return runs
