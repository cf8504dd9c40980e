"""Runs: columns of numbers over time, with no knowledge of a model."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np
import pandas as pd

from ..base.errors import InputError, listed, unknown, warn
from ..base.records import Array, require
from . import units
from .account import Entry
from .headers import SUFFIXES, Header, companion
from .options import STRUCTURE, Column
from .series import Series


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """One run's rows in order of time. Rows up to `scored_after` are history: simulated but not reported.

    A column from a table of runs has its one cell on the first row.
    """

    name: str
    time: Array
    time_unit: str | None
    series: tuple[Series, ...]
    scored_after: float = -np.inf
    lacks: tuple[Series, ...] = ()  # with no cells: the columns that only the runs given with it have
    doubts: tuple[str, ...] = ()  # warnings for whoever uses it
    is_cut: bool = False  # its last row is not its end, so it has no results at harvest
    account: tuple[Entry, ...] = ()  # of all the files that it was read with

    def __repr__(self) -> str:
        return f"Run({self.name!r}, {len(self.time)} rows)"

    def mapped(self, columns: Mapping[str, Column]) -> "Run":
        """Rename columns, along with their _sd, _initial and similar ones. Absent columns are passed over."""
        return replace(self, series=_mapped(self.series, columns), lacks=_mapped(self.lacks, columns))

    def to_frame(self) -> pd.DataFrame:
        """The run as a table. A column of numbers with unreadable cells is left out."""
        unit = f" ({self.time_unit})" if self.time_unit else ""
        table: dict[str, Any] = {"run": self.name, f"time{unit}": self.time}
        timed = {series.header.name for series in self.series if not series.header.timeless}
        for series in self.series:
            header = series.header
            if header.timeless and header.name in timed:
                continue
            if header.timeless and units.hours_in(header.unit):  # only a table of runs has these converted
                header = replace(header, unit=self.time_unit or "h")
                series = replace(series, values=units.convert(series.values, series.header.unit, header.unit))
            twin = "#" in header.text and not series.mapped
            label = (header.text if twin else header.name) + (f" ({header.unit})" if header.unit else "")
            label = header.text if header.is_literal else label
            cells: Sequence[Any]
            if series.is_text:
                cells = series.labels
            elif np.isfinite(series.values).all():
                cells = [f"<{v}" if b else v for v, b in zip(series.values, series.below_limit)]
            else:
                if np.isfinite(series.values).any():
                    warn(f"a column is left out. {series.problem}")
                continue
            column = table.setdefault(label, np.full(len(self.time), np.nan))
            if series.is_text or series.below_limit.any():
                column = column.astype(object)
                table[label] = column
            column[series.rows] = cells
        return pd.DataFrame(table)

    def until(self, time: float) -> "Run":
        """The run up to and including `time`."""
        count = np.searchsorted(self.time, time, "right")
        series = (s.taken(np.flatnonzero(s.rows < count), s.rows[s.rows < count]) for s in self.series)
        is_cut = self.is_cut or bool(count < len(self.time))
        return replace(self, time=self.time[:count], series=tuple(series), is_cut=is_cut)


def _mapped(found: Sequence[Series], columns: Mapping[str, Column]) -> tuple[Series, ...]:
    done = {series.header.name for series in found if series.mapped}
    added: list[Series] = []
    taken: list[Series] = []
    for name, column in columns.items():
        if name in done or name in STRUCTURE:
            continue
        base = Header.of(column.column).name
        exact = {s.place for s in found if column.column in (s.header.text, s.header.name)}
        for series in found:
            header = series.header
            role = "" if header.answers_to(column.column) else companion(header.name, base)
            spelled_so = column.column in (header.text, header.name)
            other_case = role == "" and series.place in exact and not spelled_so
            if role is None or series.mapped or other_case:
                continue
            target = f"{name}_{role}" if role else name
            if role not in ("", "sd", *SUFFIXES):  # a feeding rule's, which is not in the flow's unit
                added.append(replace(series, header=replace(header, name=target), mapped=True))
                taken.append(series)
                continue
            unit = None if column.factor else column.unit or header.unit
            values = series.values * (abs(column.factor or 1) if role == "sd" else column.factor or 1)
            renamed = Header(header.text, target, unit, timeless=header.timeless)
            note = None if column.factor and header.unit == "%" else series.note
            added.append(replace(series, header=renamed, values=values, mapped=True, note=note))
            taken.append(series)
    displaced = {(series.place, series.header.name) for series in added}
    kept = [s for s in found if s not in taken and (s.place, s.header.name) not in displaced]
    return (*kept, *added)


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
        return together([*self, *other])

    def __repr__(self) -> str:
        return f"Runs({listed(self.names)})"

    def split(self, test: Iterable[str] | str = (), *, at: float | None = None) -> tuple["Runs", "Runs"]:
        """Training and test runs, by name or by time (a hold-out split).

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
        """All columns in one table that `read_runs` reads back."""
        return pd.concat([run.to_frame() for run in self], ignore_index=True) if self else pd.DataFrame()


def together(runs: Iterable[Run]) -> Runs:
    """The runs, each knowing what columns only the others have, so that it means the same when it is used alone."""
    runs = list(runs)
    columns = {series.header: series for run in runs for series in (*run.lacks, *run.series)}
    empty = {header: series.emptied() for header, series in columns.items()}
    completed = []
    for run in runs:
        own = {series.header for series in run.series}
        lacks = tuple(series for header, series in empty.items() if header not in own)
        completed.append(replace(run, lacks=lacks) if lacks else run)
    return Runs(completed)
