"""A sketch of each training run as it was fitted, over which a recipe is drawn."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..base.records import Array, Record, require
from ..dynamics.graph import Row
from ..dynamics.grid import Grid

_MOST_POINTS = 40  # of a run
_MOST_JUMPS = 60  # likewise; a signal with more is a log
_DIGITS = 4


class Course(NamedTuple):
    time: Array
    states: Array
    signals: Array  # each one's mean until the next time
    events: Array | None = (
        None  # the volumes sampled and the boluses, as in a `Row`, from each time to the next
    )

    def rows(self, layout: Row) -> Array:
        """A graph's rows at its times, without their widths and events."""
        rows = np.zeros((len(self.time), layout.size))
        rows[:, Row.time] = self.time
        rows[:, layout.value] = self.signals
        return rows

    def between(self, start: float, end: float) -> "Course":
        """As much of it as lies between these times. What was added in a stretch that is cut is shared out."""
        start, end = np.clip([start, end], self.time[0], self.time[-1])
        time = np.unique(np.r_[start, self.time[(self.time > start) & (self.time < end)], end])

        def at(values: Array) -> Array:
            return np.array([np.interp(time, self.time, column) for column in values.T]).T

        events = self.events
        if events is not None:
            before = at(np.cumsum(events, axis=0) - events)
            events = np.diff(before, axis=0, append=before[-1:])
        rows = np.searchsorted(self.time, np.r_[time[:-1], time[-2:][0]], "right") - 1
        return Course(time, at(self.states), self.signals[rows], events)


@dataclass(frozen=True, eq=False)
class Courses(Record):
    """Each row of `table` has the number of a run among `runs`, a time, the states and the signals.

    `events` has a row for each of those. A fit of format version 2 lacks it.
    """

    runs: Sequence[str]
    states: int
    table: Array
    events: Array | None = None

    def _check(self) -> None:
        is_table = self.table.ndim == 2 and self.table.shape[1] >= 2 + self.states
        has_events = self.events is None or (self.events.ndim == 2 and len(self.events) == len(self.table))
        require(
            is_table and has_events and set(self.table[:, 0]) == set(range(len(self.runs))),
            "the arrays do not match in size.",
        )

    @classmethod
    def of(cls, grid: Grid, states: Array, moved: Array) -> "Courses":
        """`moved` has each node's volumes of a sample and of each flow's bolus."""
        nodes = np.concatenate([_kept(grid, run) for run in range(len(grid.names))])
        signals = grid.points[nodes, grid.layout.value]
        widths = np.add.reduceat(grid.width, nodes)[:, None]
        areas = np.add.reduceat(grid.middle[:, grid.layout.value] * grid.width[:, None], nodes)
        np.divide(areas, widths, out=signals, where=widths > 0)
        rounded = _rounded(np.c_[states[nodes], signals])
        events = _rounded(np.add.reduceat(moved, nodes))
        return cls(grid.names, states.shape[1], np.c_[grid.run[nodes], grid.time[nodes], rounded], events)

    def __iter__(self) -> Iterator[tuple[str, Course]]:
        for number, name in enumerate(self.runs):
            rows = self.table[:, 0] == number
            states, signals = np.hsplit(self.table[rows, 2:], [self.states])
            events = None if self.events is None else self.events[rows]
            yield name, Course(self.table[rows, 1], states, signals, events)

    def on(self, signals: Sequence[str], others: Sequence[str]) -> "Courses":
        """For a model that has further signals than these. They were zero."""
        table = np.zeros((len(self.table), 2 + self.states + len(others)))
        table[:, [*range(2 + self.states), *(2 + self.states + others.index(name) for name in signals)]] = (
            self.table
        )
        return replace(self, table=table)

    def with_states(self, places: Sequence[int], values: Mapping[str, Array]) -> "Courses":
        """With other values (times, places) of some states, by run."""
        table = self.table.copy()
        for number, name in enumerate(self.runs):
            if name in values:
                table[np.ix_(table[:, 0] == number, 2 + np.array(places))] = _rounded(values[name])
        return replace(self, table=table)

    def without(self, names: set[str]) -> "Courses | None":
        """An ensemble needs each run once."""
        kept = [name for name in self.runs if name not in names]
        return self.only(kept) if kept else None

    def only(self, names: Sequence[str]) -> "Courses":
        """These runs, in this order."""
        each = [np.flatnonzero(self.table[:, 0] == self.runs.index(name)) for name in names]
        rows = np.concatenate(each)
        table = np.c_[np.repeat(np.arange(len(names)), list(map(len, each))), self.table[rows, 1:]]
        return Courses(names, self.states, table, None if self.events is None else self.events[rows])


def _rounded(values: Array) -> Array:
    return np.char.mod(f"%.{_DIGITS}g", np.nan_to_num(values)).astype(float)


def _kept(grid: Grid, run: int) -> Array:
    """Evenly spaced nodes of a run, and those at which a signal jumps."""
    span = grid.span(run)
    time = grid.time[span]
    nodes = np.searchsorted(time, np.linspace(time[0], time[-1], _MOST_POINTS))
    changes = np.diff(grid.rows[span, grid.layout.value], axis=0) != 0
    jumps = np.flatnonzero(changes[:, changes.sum(axis=0) <= _MOST_JUMPS].any(axis=1)) + 1
    return span.start + np.unique(np.r_[nodes, jumps, len(time) - 1])
