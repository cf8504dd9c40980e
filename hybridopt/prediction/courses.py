"""A sketch of each training run as it was fitted, over which a recipe is drawn."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..base.records import Array, Record, require
from ..dynamics.grid import Grid

_MOST_POINTS = 40  # of a run
_MOST_JUMPS = 60  # likewise; a signal with more is a log
_DIGITS = 4


class Course(NamedTuple):
    time: Array
    states: Array
    signals: Array  # each one's mean until the next time


@dataclass(frozen=True, eq=False)
class Courses(Record):
    """Each row of `table` has the number of a run among `runs`, a time, the states and the signals."""

    runs: Sequence[str]
    states: int
    table: Array

    def _check(self) -> None:
        is_table = self.table.ndim == 2 and self.table.shape[1] >= 2 + self.states
        require(
            is_table and set(self.table[:, 0]) == set(range(len(self.runs))),
            "the arrays do not match in size.",
        )

    @classmethod
    def of(cls, grid: Grid, states: Array) -> "Courses":
        nodes = np.concatenate([_kept(grid, run) for run in range(len(grid.names))])
        signals = grid.points[nodes, grid.layout.value]
        widths = np.add.reduceat(grid.width, nodes)[:, None]
        areas = np.add.reduceat(grid.middle[:, grid.layout.value] * grid.width[:, None], nodes)
        np.divide(areas, widths, out=signals, where=widths > 0)
        rounded = _rounded(np.c_[states[nodes], signals])
        return cls(grid.names, states.shape[1], np.c_[grid.run[nodes], grid.time[nodes], rounded])

    def __iter__(self) -> Iterator[tuple[str, Course]]:
        for number, name in enumerate(self.runs):
            own = self.table[self.table[:, 0] == number]
            yield name, Course(own[:, 1], *np.hsplit(own[:, 2:], [self.states]))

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
        kept = [number for number, name in enumerate(self.runs) if name not in names]
        table = self.table[np.isin(self.table[:, 0], kept)]
        table[:, 0] = np.searchsorted(kept, table[:, 0])
        return Courses([self.runs[number] for number in kept], self.states, table) if kept else None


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
