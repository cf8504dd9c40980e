"""One column of one table, as numbers."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.errors import InputError
from ..base.records import Array
from .cells import Percent
from .headers import Header, text_of
from .numbers import Notation, is_below_limit, is_gap, looks_numeric

_NEARLY_A_NUMBER = re.compile(r"[=#].*|[<>~+-]? ?[0-9][0-9.,]*\D*")


@dataclass(frozen=True, eq=False)
class Series:
    """A cell that is no number is infinite, and matters only if it is used."""

    header: Header
    place: str
    rows: Array  # into the run's rows
    values: Array
    below_limit: Array  # where the value is a detection limit
    problem: str | None = None  # the error for using a cell that is no number
    mapped: bool = False
    texts: Array | None = None  # the cells as written, if some are no numbers
    note: str | None = None  # the warning for using it

    def __post_init__(self) -> None:
        for array in (self.rows, self.values, self.below_limit):
            array.flags.writeable = False

    @property
    def is_text(self) -> bool:
        """Whether it has cells, and all are words: none is a number, a formula or a number with its unit."""
        if self.texts is None or not self.values.size or np.isfinite(self.values).any():
            return False
        return not any(map(_NEARLY_A_NUMBER.fullmatch, set(self.texts)))

    @property
    def labels(self) -> list[str]:
        """The cells as the names of categories."""
        return [text_of(float(value)) for value in self.values] if self.texts is None else list(self.texts)

    def taken(self, cells: Array, rows: Array) -> "Series":
        """Those of these cells that are filled, as the rows `rows`."""
        filled = ~np.isnan(self.values[cells])
        cells = cells[filled]
        return replace(
            self,
            rows=rows[filled],
            values=self.values[cells],
            below_limit=self.below_limit[cells],
            texts=None if self.texts is None else self.texts[cells],
        )

    def emptied(self) -> "Series":
        return self.taken(np.zeros(0, int), np.zeros(0, int))


@dataclass(frozen=True)
class SeriesReader:
    """Reads the columns of one table. A value on a row that is not `timed` is a fault."""

    place: str
    numbers: Sequence[int]
    timed: Array
    notation: Notation

    def read(self, header: Header, cells: Sequence[Any]) -> Series:
        rows = np.arange(len(cells))
        values = self.notation.all_at_once(cells)
        if values is not None and np.isnan(values[~self.timed]).all():
            return Series(header, self.place, rows, values, np.zeros(len(cells), bool))
        values, problem = self._cell_by_cell(header, cells)
        below = np.fromiter(map(is_below_limit, cells), bool, len(cells))
        series = Series(header, self.place, rows, values, below, problem)
        if problem:
            return _with_texts(series, cells)
        return _in_percent(series) if any(isinstance(cell, Percent) for cell in cells) else series

    def _cell_by_cell(self, header: Header, cells: Sequence[Any]) -> tuple[Array, str | None]:
        values = np.full(len(cells), np.nan)
        problem = None
        for i, cell in enumerate(cells):
            if cell is None:
                continue
            try:
                if self.timed[i]:
                    values[i] = self.notation.number(cell)
                elif looks_numeric(cell):
                    raise InputError("this row has a value but no readable time. Add one, or delete the row.")
            except InputError as error:
                values[i] = np.inf
                problem = problem or f"{self.place}: row {self.numbers[i]}, column '{header.text}': {error}"
        return values, problem


def _with_texts(series: Series, cells: Sequence[Any]) -> Series:
    """Among words, "none" is one more and no gap."""
    spelled = {cell: text_of(cell) for cell in set(cells)}
    values = series.values
    if not np.isfinite(values).any():
        is_word = [is_gap(cell) and isinstance(cell, str) and cell.casefold() == "none" for cell in cells]
        values = np.where(is_word, np.inf, values)
    return replace(series, values=values, texts=np.array([spelled[cell] for cell in cells], object))


def _in_percent(series: Series) -> Series:
    if series.header.unit:
        return series
    note = (
        f"{series.place}: column '{series.header.text}' is read in percent, as Excel shows it. If the model takes "
        "a fraction, map it with a factor of 0.01. Otherwise, add (%) to its header."
    )
    return replace(series, header=replace(series.header, unit="%"), note=note)


def without_twins(found: list[Series]) -> list[Series]:
    """Columns of one name count once if they agree. Otherwise they need to be told apart, as X#1 and X#2."""
    kept: list[Series] = []
    for series in found:
        if not any(s.header == series.header and np.array_equal(s.values, series.values, True) for s in kept):
            kept.append(series)
    counts = Counter(series.header for series in kept)
    seen: Counter[Header] = Counter()
    result = []
    for series in kept:
        header = series.header
        if counts[header] > 1:
            seen[header] += 1
            series = replace(series, header=replace(header, text=f"{header.name}#{seen[header]}"))
        result.append(series)
    return result
