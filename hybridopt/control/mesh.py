"""A schedule cut into elements, and the row of signals and events that each element reads."""

import functools
from dataclasses import dataclass

import numpy as np

from ..base.records import Array
from ..dynamics.graph import Row
from ..dynamics.grid import Grid
from ..dynamics.timetable import switch_times
from .knots import Course
from .schedule import Schedule

BESIDE = 1e-7  # of an element: so far from a node, a comparison in time is clearly on one side


@dataclass(frozen=True, eq=False)
class Mesh:
    """Elements between `times` (nodes, 2). They include the schedule's breaks."""

    schedule: Schedule
    times: Array

    @classmethod
    def coarsest(cls, schedule: Schedule) -> "Mesh":
        """With a node only where something changes."""
        return cls(schedule, schedule.breaks)

    def __len__(self) -> int:
        return len(self.times) - 1

    def split(self, steps: Array | int) -> "Mesh":
        """Each element cut into its number of equal `steps`."""
        steps = np.full(len(self), steps)
        first_step = np.repeat(np.cumsum(steps) - steps, steps)
        fraction = (np.arange(steps.sum()) - first_step) / np.repeat(steps, steps)
        left = np.repeat(self.times[:-1], steps, axis=0)
        width = np.repeat(np.diff(self.times, axis=0), steps, axis=0)
        inner = left + fraction[:, None] * width
        return Mesh(self.schedule, np.vstack([inner, self.times[-1]]))

    def switches(self, steps_only: bool = False, decisions: Array | None = None) -> Array:
        """The times between the nodes, at which the model switches whatever is decided.

        They go up to the final time of the `decisions`, or else to the earliest one.
        """
        schedule = self.schedule
        with_start = list(schedule.model.variables.integrated)
        decided = [*schedule.problem.controls, *(with_start[i] for i in schedule.free_starts)]
        rows = self.grid(schedule.lower if decisions is None else decisions).rows
        start = schedule.starts(schedule.lower)[0]
        models = {scenario.system.model for scenario in schedule.goals.scenarios}
        observed = schedule.goals.limits_switch
        each = [switch_times(model, rows, start, decided, steps_only, observed) for model in models]
        return np.unique(np.concatenate(each))

    def with_switches(self) -> "Mesh":
        """With a node at each known switch, except where a free final time would move other nodes past it."""
        fixed = self.times[self.times[:, 1] == 0, 0]
        switches = self.switches()
        switches = switches[switches < fixed[-1]]
        nodes = np.c_[switches, np.zeros(len(switches))]
        return Mesh(self.schedule, np.insert(self.times, np.searchsorted(fixed, switches), nodes, axis=0))

    def _interval(self, course: Course) -> Array:
        """For each node, the control interval that goes on from it. The last node is still in the last one."""
        order = self.schedule.order
        middles = order(self.times[:-1] + self.times[1:]) / 2
        return np.searchsorted(order(course.knots), np.append(middles, middles[-1])) - 1

    @functools.cached_property
    def index(self) -> Array:
        """The decisions that each node's row reads: T, each control's one or two values, each dose."""
        schedule = self.schedule
        count = len(self.times)
        columns = [np.zeros(count, int)]
        for name, course in schedule.courses.items():
            values, interval = schedule.values[name], self._interval(course)
            if course.kind == "geometric":
                columns += [np.full(count, position) for position in values]
            else:
                columns += [values[interval], *([values[interval + 1]] if course.kind == "linear" else [])]
        for own in schedule.doses.values():
            positions = np.full(count, schedule.zero)
            positions[[self._element_at(when) for when in own]] = list(own.values())
            columns.append(positions)
        return np.array(columns).T

    @functools.cached_property
    def constants(self) -> Array:
        """For each node: its row as far as it is given, then (a, b) of its time and of the next node's.

        For each control that is interpolated follow those of the two anchors, and of the time between them. The last
        node's row has no width and no events. Its inputs have stepped, as on every other.
        """
        schedule = self.schedule
        layout = schedule.layout
        rows = np.zeros((len(self.times), layout.size))
        for i, signal in enumerate(schedule.profiles.values()):
            value, slope = signal.at(schedule.order(self.times))
            rows[:, layout.value.start + i] = value - slope * self.times[:, 1] * schedule.typical_end
            rows[:, layout.slope.start + i] = slope
        for role, amounts in schedule.amounts.items():
            for when, amount in amounts.items():
                if schedule.time <= when < schedule.lower[0]:
                    rows[self._element_at(when), schedule.column(role)] = amount
        for when, flags in schedule.resets.items():
            if when < schedule.lower[0]:
                rows[self._element_at(when), layout.resets] = flags
            elif not schedule.free_end:
                rows[-1, layout.resets] = flags
        if not schedule.goals.underway:
            rows[0, layout.starts] = [
                name not in schedule.stated for name in schedule.model.variables.start_formulas
            ]
        pairs = [self.times, np.vstack([self.times[1:], self.times[-1]])]
        for course in schedule.courses.values():
            interval = self._interval(course)
            if course.kind == "linear":
                pairs += [course.knots[interval], course.knots[interval + 1], self.times]
            elif course.kind == "geometric":
                pairs += [*(np.tile(own, (len(rows), 1)) for own in course.anchors), course.knots[interval]]
        return np.hstack([rows, *pairs])

    @functools.cached_property
    def has_event(self) -> Array:
        """For each node."""
        first_dose = self.index.shape[1] - len(self.schedule.doses)
        has_dose = (self.index[:, first_dose:] != self.schedule.zero).any(axis=1)
        has_event = has_dose | self.constants[:, self.schedule.layout.instant].any(axis=1)
        has_event[-1] = False  # no element follows
        return has_event

    @functools.cached_property
    def given_steps(self) -> Array:
        """The nodes, after the first, at which a given feed or input steps."""
        time = self.schedule.order(self.times[1:])
        signals = self.schedule.profiles.values()
        steps = [~np.isclose(own.at(time)[0], own.at(time, from_left=True)[0], atol=0) for own in signals]
        return np.flatnonzero(np.any(steps, axis=0)) + 1 if steps else np.zeros(0, int)

    @functools.cached_property
    def limit_may_jump(self) -> Array:
        """The elements, after the first, at whose start a constraint may switch."""
        if not self.schedule.goals.limits_switch:
            return np.zeros(0, int)
        nodes = self.schedule.order(Mesh.coarsest(self.schedule).with_switches().times[1:-1])
        return np.setdiff1d(np.array([self._element_at(time) for time in nodes], int), 0)

    def grid(self, decisions: Array) -> Grid:
        schedule = self.schedule
        layout = schedule.layout
        rows = np.array(row_of(schedule, list(decisions[self.index].T), list(self.constants.T))).T
        for name, resolution in schedule.stairs.items():
            i = layout.value.start + schedule.model.variables.signals.index(name)
            rows[:, i] = np.round(rows[:, i] / resolution) * resolution
        return Grid(["recipe"], layout, np.array([0, len(rows)]), rows, rows)

    def _element_at(self, time: float) -> int:
        return int(np.abs(self.schedule.order(self.times[:-1]) - time).argmin())


def row_of(schedule: Schedule, decisions: list, constants: list) -> list:
    """The entries of a node's row, from those of `Mesh.index` and `Mesh.constants`: symbols or arrays."""
    layout = schedule.layout
    final_time, *rest = decisions
    row = constants[: layout.size]
    pairs = constants[layout.size :]
    start, stop, *times = (a + b * final_time for a, b in zip(pairs[::2], pairs[1::2]))
    row[Row.time] = start
    row[Row.width] = stop - start
    for i, name in enumerate(schedule.model.variables.signals):
        if schedule.free_end and name not in schedule.courses:
            moved = row[layout.slope.start + i] * pairs[1] * final_time
            row[layout.value.start + i] = row[layout.value.start + i] + moved
    for name, course in schedule.courses.items():
        i = schedule.model.variables.signals.index(name)
        value = rest.pop(0)
        if course.kind != "held":
            other, first, second, now = rest.pop(0), times.pop(0), times.pop(0), times.pop(0)
            if course.kind == "linear":
                row[layout.slope.start + i] = slope = (other - value) / (second - first)
                value = value + slope * (now - first)
            else:
                value = value * (other / value) ** ((now - first) / (second - first))
        row[layout.value.start + i] = value
    for role in schedule.doses:
        row[schedule.column(role)] = row[schedule.column(role)] + rest.pop(0)
    return row
