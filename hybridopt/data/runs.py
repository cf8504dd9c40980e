"""Runs: columns of numbers over time, with no knowledge of a model."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np
import pandas as pd

from ..base.errors import InputError, listed, unknown, warn
from ..base.records import Array, require
from .headers import Header, companion
from .options import Column


@dataclass(frozen=True, eq=False)
class Series:
    """One column of one table. A cell that cannot be read is infinite, and matters only if it is used."""

    header: Header
    place: str
    rows: Array  # into the run's rows
    values: Array
    below_limit: Array  # where the value is a detection limit
    problem: str | None = None
    mapped: bool = False

    def __post_init__(self) -> None:
        for array in (self.rows, self.values, self.below_limit):
            array.flags.writeable = False

    def taken(self, cells: Array, rows: Array) -> "Series":
        """Those of these cells that are filled, as the rows `rows`."""
        filled = ~np.isnan(self.values[cells])
        cells = cells[filled]
        below_limit = self.below_limit[cells]
        return replace(self, rows=rows[filled], values=self.values[cells], below_limit=below_limit)


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """One run's rows in order of time. Rows up to `scored_after` are history: simulated but not reported."""

    name: str
    time: Array
    time_unit: str | None
    series: tuple[Series, ...]
    scored_after: float = -np.inf

    def __repr__(self) -> str:
        return f"Run({self.name!r}, {len(self.time)} rows)"

    def mapped(self, columns: Mapping[str, Column]) -> "Run":
        """Rename columns, along with their _sd, _initial and similar ones. Absent columns are passed over."""
        done = {series.header.name for series in self.series if series.mapped}
        added: list[Series] = []
        taken: list[Series] = []
        for name, column in columns.items():
            if name in done or name in ("time", "run"):
                continue
            base = Header.of(column.column).name
            exact = {s.place for s in self.series if column.column in (s.header.text, s.header.name)}
            for series in self.series:
                header = series.header
                role = "" if header.answers_to(column.column) else companion(header.name, base)
                spelled_so = column.column in (header.text, header.name)
                other_case = role == "" and series.place in exact and not spelled_so
                if role is None or series.mapped or other_case:
                    continue
                target = f"{name}_{role}" if role else name
                unit = None if column.factor else column.unit or header.unit
                values = series.values * (abs(column.factor or 1) if role == "sd" else column.factor or 1)
                renamed = Header(header.text, target, unit)
                added.append(replace(series, header=renamed, values=values, mapped=True))
                taken.append(series)
        displaced = {(series.place, series.header.name) for series in added}
        kept = [s for s in self.series if s not in taken and (s.place, s.header.name) not in displaced]
        return replace(self, series=(*kept, *added))

    def to_frame(self) -> pd.DataFrame:
        """The run's columns of numbers as a table. A column with unreadable cells is left out."""
        unit = f" ({self.time_unit})" if self.time_unit else ""
        table: dict[str, Any] = {"run": self.name, f"time{unit}": self.time}
        for series in self.series:
            header = series.header
            twin = "#" in header.text and not series.mapped
            label = (header.text if twin else header.name) + (f" ({header.unit})" if header.unit else "")
            readable = np.isfinite(series.values)
            if readable.any() and not readable.all():
                warn(f"a column is left out. {series.problem}")
            if readable.all():
                column = table.setdefault(label, np.full(len(self.time), np.nan))
                if series.below_limit.any():
                    column = column.astype(object)
                    table[label] = column
                column[series.rows] = [f"<{v}" if b else v for v, b in zip(series.values, series.below_limit)]
        return pd.DataFrame(table)

    def until(self, time: float) -> "Run":
        """The run up to and including `time`."""
        count = np.searchsorted(self.time, time, "right")
        series = (s.taken(np.flatnonzero(s.rows < count), s.rows[s.rows < count]) for s in self.series)
        return replace(self, time=self.time[:count], series=tuple(series))


class Runs(Sequence[Run]):
    """An immutable collection of runs, indexed by position, by name or by a list of names."""

    def __init__(self, runs: Iterable[Run] = ()) -> None:
        self._runs: dict[str, Run] = {}
        for run in runs:
            require(run.name not in self._runs, f"two runs are called '{run.name}'. Rename one.")
            self._runs[run.name] = run

    @property
    def names(self) -> list[str]:
        """The runs' names, in order."""
        return list(self._runs)

    def __len__(self) -> int:
        return len(self._runs)

    def __iter__(self) -> Iterator[Run]:
        return iter(self._runs.values())

    @overload
    def __getitem__(self, key: int | str) -> Run: ...
    @overload
    def __getitem__(self, key: slice | list[str]) -> "Runs": ...
    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            if key not in self._runs:
                raise unknown("run", key, self._runs)
            return self._runs[key]
        if isinstance(key, list | tuple):
            return Runs(self[str(name)] for name in dict.fromkeys(key))
        return Runs(list(self)[key]) if isinstance(key, slice) else list(self)[key]

    def __add__(self, other: "Runs") -> "Runs":
        return Runs([*self, *other])

    def __repr__(self) -> str:
        return f"Runs({listed(self.names)})"

    def split(self, test: Iterable[str] | str = (), *, at: float | None = None) -> tuple["Runs", "Runs"]:
        """Training and test runs, by name or by time.

        test: the name or names of the test runs.
        at: a time, in the data's unit; the rows after it are the test. The test part keeps the earlier rows as
            its history, but is scored after `at` only.

        Raises InputError for an unknown name, if both arguments are given, or if `at` leaves no rows on one side.

        Example:
            training, test = runs.split(["B7", "B8"])
            early, late = runs.split(at=24)
        """
        held = self[[test] if isinstance(test, str) else list(test)]
        if at is None:
            held_names = set(held.names)
            return Runs(run for run in self if run.name not in held_names), held
        require(not held, "split by run names or by time, not by both.")
        before = Runs(run.until(at) for run in self if run.time[0] <= at)
        after = Runs(replace(run, scored_after=at) for run in self if run.time[-1] > at)
        if not before or not after:
            raise InputError(f"time {at:g} leaves no rows on one side. Choose a time within the runs.")
        return before, after

    def to_frame(self) -> pd.DataFrame:
        """All columns of numbers in one table that `read_runs` reads back."""
        return pd.concat([run.to_frame() for run in self], ignore_index=True) if self else pd.DataFrame()
