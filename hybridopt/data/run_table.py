"""A table of runs: one row for each, with what holds for the whole run."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.errors import InputError, listed
from ..base.records import Array, require
from . import clock
from .account import Entry
from .cells import Sheet
from .headers import RUN, STAMP, TIME_OF_DAY, TIME_ZERO, Header, folded, position, spelling, text_of
from .layout import Layout, filled_rows, laid_out, unit_marks
from .numbers import Notation, is_gap, looks_numeric
from .options import Options
from .parts import loose_key
from .run_column import names_runs
from .run_dates import runs_with_dates
from .series import Series, SeriesReader, without_twins
from .stamps import formatted, read_stamps, since
from .tables import unnamed_columns

_HEADER_ROWS = 20  # in which the header is looked for


@dataclass(frozen=True)
class TimeZero:
    """The stamp from which a run's time counts, in hours. One that cannot be read is infinite."""

    hours: float
    has_time_of_day: bool
    place: str
    problem: str | None


@dataclass(frozen=True, eq=False)
class RunTable:
    place: str
    headers: list[Header]
    names: list[str]
    series: list[Series]
    moments: list[Series]  # the columns of dates and times, in hours
    zero: Series | None
    key: Header  # of the column that names the runs
    unread: Mapping[str, str]  # column -> why

    def entry(self, used: Collection[int | None]) -> Entry:
        """With the rows that were `used`."""
        structure = {self.key.text: "the run"} | ({self.zero.header.text: "time zero"} if self.zero else {})
        headers = tuple(series.header for series in (*self.series, *self.moments))
        spare = {name: "no table has readings of it" for i, name in enumerate(self.names) if i not in used}
        return Entry(self.place, "a table of runs", True, structure, headers, self.unread, spare)

    def row_of(self, run: str) -> int | None:
        """By the run's name as it is spelled or, if that leaves no doubt, nearly so."""
        for key in (spelling, loose_key):
            for name in (run, run.rpartition("/")[2]):
                rows = [i for i, own in enumerate(self.names) if key(own) == key(name)]
                if len(rows) == 1:
                    return rows[0]
        return None

    def time_zero(self, row: int) -> TimeZero | None:
        zero = self.zero
        if zero is None or np.isnan(zero.values[row]):
            return None
        assert zero.texts is not None
        place = f"{self.place}, column '{zero.header.text}'"
        return TimeZero(zero.values[row], ":" in zero.texts[row], place, zero.problem)

    def of_run(self, row: int, origin: float | None) -> list[Series]:
        """One run's cells, with each date and time in hours since the stamp `origin`."""
        cell = np.array([row]), np.zeros(1, int)
        found = [series.taken(*cell) for series in self.series]
        for series in (replace(moments, texts=None).taken(*cell) for moments in self.moments):
            if origin is None:
                problem = (
                    f"{self.place}: column '{series.header.text}' holds dates, and the run's time zero has none. "
                    "Add a column 'start' with that timestamp, or give hours."
                )
                found.append(replace(series, values=series.values + np.inf, problem=problem))
            else:
                found.append(replace(series, values=since(origin, series.values)))
        return found


def read_run_table(
    sheet: Sheet, place: str, options: Options, runs: Collection[str], keys: Collection[str]
) -> RunTable | None:
    """None unless a column names these `runs`. Raises an `InputError` if it names one twice.

    `keys` are the folded headers under which the readings name their runs.
    """
    known = {loose_key(name) for run in runs for name in (run, run.rpartition("/")[2])}
    found = _locate(sheet, options, known, keys)
    if found is None:
        return None
    layout, named = found
    layout = runs_with_dates(layout, named, options)
    names = [text_of(cell) for cell in layout.columns[named]]
    spellings = list(map(spelling, names))
    if twice := listed(dict.fromkeys(name for name in names if spellings.count(spelling(name)) > 1), 4):
        raise InputError(f"As a table of runs, it would have one row for each, but it repeats {twice}.")
    columns = {
        replace(header, timeless=True): cells
        for i, (header, cells) in enumerate(zip(layout.headers, layout.columns))
        if header.text and i != named and not _holds_moments(formatted(cells, options.time_format))
    }
    notation = Notation.of(columns.values(), options.decimal)
    reader = SeriesReader(place, layout.numbers, np.ones(len(names), bool), notation)
    series = []
    moments = []
    options = _with_day_order(layout, options)
    for i, (header, cells) in enumerate(zip(layout.headers, layout.columns)):
        header = replace(header, timeless=True)
        if header in columns:
            series.append(reader.read(header, cells))
        elif header.text and i != named:
            moments.append(_moments(header, [cells], reader, options))
    zero = _time_zero(layout, reader, options)
    moments = [own for own in moments if zero is None or own.header.text != zero.header.text]
    key, unread = layout.headers[named], unnamed_columns(layout)
    return RunTable(place, layout.headers, names, without_twins(series), moments, zero, key, unread)


def _locate(
    sheet: Sheet, options: Options, known: set[str], keys: Collection[str]
) -> tuple[Layout, int] | None:
    """The header is the last row of text above the first known run, in the column that names most of them."""
    numbers = filled_rows(sheet, 0)
    rows = [sheet.rows[i] for i in numbers]
    texts = [[cell for cell in row if isinstance(cell, str) and not looks_numeric(cell)] for row in rows]
    candidates = [k for k in range(min(len(rows) - 1, _HEADER_ROWS)) if len(texts[k]) > 1]
    stated = options.source("run")

    def hits(k: int, i: int) -> int:
        cells = (row[i] for row in rows[k + 1 :] if i < len(row) and row[i] is not None)
        return len({loose_key(text_of(cell)) for cell in cells} & known)

    def rank(choice: tuple[int, int]) -> tuple[int, ...]:
        k, i = choice
        header = Header.of(rows[k][i])
        is_named = names_runs(header) or position([header], RUN, stated) is not None
        is_first = all(cell is None for cell in rows[k][:i]) and loose_key(header.text) not in known
        is_stated = stated is not None and header.answers_to(stated)
        is_key = folded(header.name) in keys
        is_worded = loose_key(header.text) not in known and not any(map(looks_numeric, known))
        count = hits(k, i) if is_named or is_first or is_key or is_worded else 0
        return count > 0, is_stated, is_named, is_key, count, folded(header.name) in RUN, len(texts[k])

    choices = [(k, i) for k in candidates for i, cell in enumerate(rows[k]) if cell is not None]
    if not choices:
        return None
    k, named = max(choices, key=rank)
    has_hits, _, is_named, *_ = rank((k, named))
    if not has_hits and not (is_named and known):
        return None
    has_name = [named < len(row) and not is_gap(row[named]) for row in rows]
    captions = [row for row in rows[k + 1 : k + 2] if not has_name[k + 1] and unit_marks(row)]
    body = [numbers[j] for j in range(k + 1, len(rows)) if has_name[j]]
    return (laid_out(sheet, numbers[k], rows[k], captions, body), named) if body else None


def _holds_moments(cells: Sequence[Any]) -> bool:
    return any(clock.split(cell)[0] for cell in cells)


def _with_day_order(layout: Layout, options: Options) -> Options:
    """One column's 24/11 settles another's 01/12."""
    dates = [clock.split(cell)[0] for cells in layout.columns for cell in cells]
    try:
        return replace(options, day_first=clock.day_order(dates, options.day_first))
    except InputError:
        return options


def _moments(
    header: Header, columns: Sequence[Sequence[Any]], reader: SeriesReader, options: Options
) -> Series:
    """Each row is read alone, so that none takes its date from the row above."""
    values = np.full(len(reader.numbers), np.nan)
    texts = np.full(len(values), "", object)
    problem = None
    columns = [formatted(cells, options.time_format) for cells in columns]
    is_timed = any(clock.has_time_of_day(cell) for cells in columns for cell in cells)
    for i, cells in enumerate(zip(*columns)):
        if all(map(is_gap, cells)):
            continue
        has_hours = is_timed and any(clock.split(cell)[1] is not None for cell in cells)
        texts[i] = " ".join(map(str, cells)) if has_hours else str(cells[0]).split()[0]
        try:
            stamps, dated = read_stamps([[cell] for cell in cells], [reader.numbers[i]], options)
            require(dated, f"row {reader.numbers[i]}: '{str(cells[0])[:40]}' is not a date. Correct it.")
            values[i] = stamps[0]
        except InputError as error:
            values[i] = np.inf
            problem = problem or f"{reader.place}: column '{header.text}': {error}"
    rows: Array = np.arange(len(values))
    no_limit = np.zeros(len(values), bool)
    return Series(replace(header, unit="h"), reader.place, rows, values, no_limit, problem, texts=texts)


def _time_zero(layout: Layout, reader: SeriesReader, options: Options) -> Series | None:
    """From one column, or from a date and a time of day in two."""
    headers = layout.headers
    cells = [formatted(column, options.time_format) for column in layout.columns]
    stated = options.source("time_zero")
    own = [i for i, header in enumerate(headers) if stated and header.answers_to(stated)]
    own = own or [i for i, header in enumerate(headers) if folded(header.name) in TIME_ZERO]
    dated = [i for i in own if _holds_moments(cells[i])]
    clocks = [i for i in own if i not in dated and any(map(clock.has_time_of_day, cells[i]))]
    if clocks and not dated:
        dated = [i for i in [position(headers, STAMP)] if i is not None]
    elif dated and not clocks and not any(map(clock.has_time_of_day, cells[dated[0]])):
        clocks = [i for i in [position(headers, TIME_OF_DAY)] if i is not None]
    places = dated[:1] + clocks[:1] or own[: bool(stated)]
    if not places:
        return None
    return _moments(headers[places[0]], [layout.columns[i] for i in places], reader, options)
