"""A sketch of each training run as it was fitted, over which a recipe is drawn."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base.records import Array, Record, require
from ..dynamics.grid import Grid

_MOST_POINTS = 40  # of a run
_DIGITS = 4


class Course(NamedTuple):
    time: Array
    states: Array
    signals: Array  # each holds until the next time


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
        spans = [grid.span(run) for run in range(len(grid.names))]
        each = [np.unique(np.linspace(span.start, span.stop - 1, _MOST_POINTS).round()) for span in spans]
        nodes = np.concatenate(each).astype(int)
        values = np.nan_to_num(np.c_[states, grid.points[:, grid.layout.value]][nodes])
        rounded = np.char.mod(f"%.{_DIGITS}g", values).astype(float)
        return cls(grid.names, states.shape[1], np.c_[grid.run[nodes], grid.time[nodes], rounded])

    def __iter__(self) -> Iterator[tuple[str, Course]]:
        for number, name in enumerate(self.runs):
            own = self.table[self.table[:, 0] == number]
            yield name, Course(own[:, 1], *np.hsplit(own[:, 2:], [self.states]))

    def without(self, names: set[str]) -> "Courses | None":
        """An ensemble needs each run once."""
        kept = [number for number, name in enumerate(self.runs) if name not in names]
        table = self.table[np.isin(self.table[:, 0], kept)]
        table[:, 0] = np.searchsorted(kept, table[:, 0])
        return Courses([self.runs[number] for number in kept], self.states, table) if kept else None
