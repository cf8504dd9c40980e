"""The time grid of a set of runs. Every measurement, event, change of a signal and known switch is a node."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base import limits
from ..base.errors import located
from ..base.records import Array
from ..model.experiment import Experiment
from ..model.model import Model
from .graph import Row
from .timetable import reset_flags, switch_times

_REMEDY = "Use fewer rows or runs, or raise the model's log_tolerance."
_ROUNDING = 1e-6  # of a step; an interval that exceeds a whole number of them by less gets no further one
_TINY = 1e-300  # in place of a zero divisor


@dataclass(frozen=True, eq=False)
class Grid:
    """The nodes of all runs in one list. A node's state is the one measured there, before its events."""

    names: Sequence[str]
    layout: Row
    first: Array  # each run's first node, then the number of nodes
    rows: Array  # for the interval that starts at each node; a run's last has no width and no events
    points: Array  # the rows for evaluating observations, which must not see their own measurement

    @classmethod
    def of(
        cls, model: Model, experiments: Sequence[Experiment], extra: Sequence[Array] | None = None
    ) -> "Grid":
        layout = Row(model)
        rows = []
        points = []
        for run, experiment in enumerate(experiments):
            start = experiment.start_time
            end = experiment.end_time
            times = [experiment.history.time, experiment.event_time, *(s.time for s in experiment.signals)]
            time = np.unique(np.concatenate([[start, end], *times, extra[run] if extra else []]))
            time = time[(time >= start) & (time <= end)]
            row = _rows_at(time, experiment, layout)
            switches = switch_times(model, row, experiment.on(model).start)
            if len(switches):
                time = np.union1d(time, switches)
                row = _rows_at(time, experiment, layout)
            during = experiment.event_time < end
            event_nodes = np.searchsorted(time, experiment.event_time[during])
            row[event_nodes, layout.events] = experiment.events[during]
            origins = dict(zip(experiment.states, experiment.origin))
            row[0, layout.starts] = [
                origins.get(name) == "formula" for name in model.variables.start_formulas
            ]
            if model.events:
                with located(f"run '{experiment.name}'"):
                    row[:, layout.resets] = reset_flags(model, row, experiment.on(model).start)
            point = row.copy()
            for i in map(model.variables.signals.index, model.variables.measured):
                point[:, layout.value.start + i] = experiment.signals[i].at(time, from_left=True)[0]
            rows.append(row)
            points.append(point)
        first = np.cumsum([0, *map(len, rows)])
        limits.check(first[-1], limits.GRID_STEPS, "the number of times on the grid", _REMEDY)
        return cls([e.name for e in experiments], layout, first, np.vstack(rows), np.vstack(points))

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def time(self) -> Array:
        return self.rows[:, Row.time]

    @property
    def width(self) -> Array:
        return self.rows[:, Row.width]

    @functools.cached_property
    def run(self) -> Array:
        return np.repeat(np.arange(len(self.names)), np.diff(self.first))

    @functools.cached_property
    def left(self) -> Array:
        """The nodes at which an interval starts."""
        return np.delete(np.arange(len(self)), self.first[1:] - 1)

    @property
    def middle(self) -> Array:
        """The rows as they stand halfway through their intervals."""
        rows = self.rows.copy()
        half = self.width / 2
        rows[:, Row.time] += half
        rows[:, self.layout.arrival] = 0
        rows[:, self.layout.value] += half[:, None] * rows[:, self.layout.slope]
        return rows

    @property
    def quadrature(self) -> Array:
        """Each node's weight in a time integral, by the trapezoidal rule."""
        return (self.width + np.r_[0.0, self.width[:-1]]) / 2

    def span(self, run: int) -> slice:
        return slice(self.first[run], self.first[run + 1])

    def only(self, run: int) -> "Grid":
        rows = self.rows[self.span(run)]
        points = self.points[self.span(run)]
        return Grid([self.names[run]], self.layout, np.array([0, len(rows)]), rows, points)

    def between(self, first: int, last: int) -> "Grid":
        """The stretch of one run from a node to a later one, which ends before that one's events."""
        rows = self.rows[first : last + 1].copy()
        rows[-1, Row.width] = 0
        rows[-1, self.layout.instant] = 0
        points = self.points[first : last + 1]
        return Grid([self.names[self.run[first]]], self.layout, np.array([0, len(rows)]), rows, points)

    def nodes(self, run: int, times: Array) -> Array:
        return self.first[run] + np.searchsorted(self.time[self.span(run)], times)

    def place(self, node: int) -> str:
        return f"run '{self.names[self.run[node]]}' at time {self.time[node]:.6g}"

    def steps_for(self, per_run: float) -> Array:
        """Steps per interval such that none is longer than its run over `per_run`."""
        duration = (self.time[self.first[1:] - 1] - self.time[self.first[:-1]])[self.run]
        steps = np.ceil(per_run * self.width / np.maximum(duration, _TINY) - _ROUNDING)
        return np.maximum(steps, 1).astype(int)

    def split(self, steps: Array) -> tuple["Grid", Array]:
        """The grid with each interval cut into equal steps, and where this grid's nodes are in it."""
        limits.check(steps.sum(), limits.GRID_STEPS, "the number of integration steps", _REMEDY)
        kept = np.cumsum(steps) - steps
        layout = self.layout
        rows = np.repeat(self.rows, steps, axis=0)
        rows[:, Row.width] /= np.repeat(steps, steps)
        within = np.arange(len(rows)) - np.repeat(kept, steps)
        rows[:, Row.time] += within * rows[:, Row.width]
        rows[:, layout.value] += (within * rows[:, Row.width])[:, None] * rows[:, layout.slope]
        rows[within > 0, layout.instant] = 0
        points = rows.copy()
        points[kept] = self.points
        return Grid(self.names, layout, np.r_[kept[self.first[:-1]], len(rows)], rows, points), kept

    def interpolated(self, values: Array, steps: Array) -> Array:
        """Values at this grid's nodes, joined by straight lines, at the nodes of `split(steps)`."""
        within = np.arange(steps.sum()) - np.repeat(np.cumsum(steps) - steps, steps)
        node = np.repeat(np.arange(len(self)), steps)
        fraction = (within / steps[node])[:, None]
        return (1 - fraction) * values[node] + fraction * values[np.minimum(node + 1, len(self) - 1)]


def _rows_at(time: Array, experiment: Experiment, layout: Row) -> Array:
    """The rows of a run with these nodes, without its events."""
    rows = np.zeros((len(time), layout.size))
    rows[:, Row.time] = time
    rows[:-1, Row.width] = np.diff(time)
    for i, signal in enumerate(experiment.signals):
        rows[:, layout.value.start + i], rows[:, layout.slope.start + i] = signal.at(time)
    return rows
