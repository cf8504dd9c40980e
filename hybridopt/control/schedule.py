"""The decisions of a problem as one vector, and what they mean in time.

The vector holds the final time T, each control's values, each bolus, each free start value, and a last
entry that is always zero. A time is a + b·T, kept as the pair (a, b), so that the final time can be free.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..base.errors import InputError, located, unknown
from ..base.records import Array, require
from ..data.signals import Signal
from ..dynamics.graph import Row
from ..dynamics.grid import Grid
from .goals import Goals
from .problem import Problem, Profile, Range


class Schedule:
    def __init__(self, goals: Goals, problem: Problem, time: float, state: Mapping[str, float]) -> None:
        self.goals, self.problem, self.model, self.time = goals, problem, goals.model, time
        self.layout = Row(self.model)
        self.doubt = 0.0  # what it costs to be one sd from the training runs' mean throughout
        earliest, latest = problem.horizon_range
        require(0 <= time < latest, f"the time to plan from must be from 0 to below {latest:g}.")
        self._check_names(state)
        self.profiles = {name: self._profile(name) for name in self.model.variables.signals}
        given = [*(s.time for s in self.profiles.values()), *(b.time for b in problem.boluses.values())]
        fixed = np.unique(np.concatenate([*given, problem.samples.time if problem.samples else [], []]))
        fixed = fixed[(fixed > time) & (fixed < latest)]
        last = float(fixed.max(initial=time))
        require(
            last == time or last < earliest,
            f"horizon: it must end after the last given time, {last:g}. Raise its lower end.",
        )
        earliest = max(earliest, last + 1e-3 * (latest - last))
        self.free_end = earliest < latest
        self._typical = (earliest + latest) / 2
        self.knots = self._knots(last)
        times = np.vstack([np.c_[fixed, 0 * fixed], self.knots])
        self.breaks = times[np.unique(np.round(self.order(times) / latest, 10), return_index=True)[1]]

        self.lower, self.upper = np.array([earliest]), np.array([latest])
        self.values = {
            name: self._add(len(self.knots) - (control.shape == "constant"), control)
            for name, control in problem.controls.items()
        }
        self.boluses = {
            (name, when): int(self._add(1, entry)[0])
            for name, entry in problem.boluses.items()
            for when in entry.time
            if when >= time
        }
        self.stated = {**(problem.initial if time == 0 else {}), **state}
        self.free_starts = {
            list(self.model.variables.integrated).index(name): int(self._add(1, entry)[0])
            for name, entry in self.stated.items()
            if isinstance(entry, Range)
        }
        self.zero = int(self._add(1, Range(0, 0))[0])
        size = np.maximum(abs(self.lower), abs(self.upper))
        self.scale = np.where(size > 0, size, 1.0)
        self._check_values()

    def order(self, times: Array) -> Array:
        """Times as numbers whose order holds for every final time."""
        return times @ [1.0, self._typical]

    def starts(self, decisions: Array) -> Array:
        """(members, states)."""
        start = np.array([member.start for member in self.goals.members])
        for i, name in enumerate(self.model.variables.integrated):
            if name in self.stated:
                start[:, i] = decisions[self.free_starts[i]] if i in self.free_starts else self.stated[name]
        return start

    def _add(self, count: int, bounds: Range) -> Array:
        self.lower = np.r_[self.lower, np.full(count, bounds.min)]
        self.upper = np.r_[self.upper, np.full(count, bounds.max)]
        return len(self.lower) - count + np.arange(count)

    def _knots(self, last: float) -> Array:
        """Where the controls change. A free final time stretches only what comes after the given times."""
        count, end = self.problem.intervals, self._typical
        if not self.free_end:
            even = np.linspace(0, end, count + 1)
            times = np.r_[self.time, even[even > self.time + 1e-6 * end / count]]
            return np.c_[times, 0 * times]
        early = int(np.ceil(count * (last - self.time) / end))
        share = np.linspace(0, 1, max(round(count * (end - self.time) / end) - early, 1) + 1)
        before = np.linspace(self.time, last, early + 1)[:-1]
        return np.vstack([np.c_[before, 0 * before], np.c_[last * (1 - share), share]])

    def _profile(self, name: str) -> Signal:
        given, entry = self.problem.inputs.get(name), self.model.inputs.get(name)
        if isinstance(given, Profile):
            time, value, slope = np.array(given.time), np.array(given.value), np.zeros(len(given.time))
            if entry and entry.interpolation == "linear":
                slope[:-1] = np.diff(value) / np.diff(time)
            return Signal(time, value, slope, value[0] if entry else 0.0)
        if given is None and entry and name not in self.problem.controls:
            given = entry.default
            require(given is not None, f"the input '{name}' has no value. Add it to [inputs] or [controls].")
        return Signal.constant(given or 0.0)

    def _check_names(self, state: Mapping[str, float]) -> None:
        problem, model = self.problem, self.goals.original
        for key, names, kind, known in (
            ("controls", problem.controls, "feed or input", model.variables.signals),
            ("inputs", problem.inputs, "feed or input", model.variables.signals),
            ("boluses", problem.boluses, "feed", model.feeds),
            ("initial", problem.initial, "state", model.variables.integrated),
            ("state", state, "state", model.variables.integrated),
        ):
            for name in [name for name in names if name not in known][:1]:
                raise InputError(f"{key}: {unknown(kind, name, known)}")
        require(model.volume or not problem.samples, "samples: the model has no [volume] to take them from.")

    def _check_values(self) -> None:
        for name, control in self.problem.controls.items():
            require(
                name not in self.model.variables.flows or control.min >= 0,
                f"controls: {name}: min is negative.",
            )
        for name, when in self.boluses:
            require(when < self.lower[0], f"boluses: {name}: time {when:g} is not before the final time.")
        for decisions in (self.lower, self.upper):
            for (name, entry), value in zip(
                self.model.variables.integrated.items(), self.starts(decisions)[0]
            ):
                with located(f"{'state' if self.time else 'initial'}: {name}"):
                    require(np.isfinite(value), "it has no start value. Add one to [initial].")
                    entry.check_within("the value", value)
                    require(entry is not self.model.volume or value > 0, "the volume must be positive.")


@dataclass(frozen=True, eq=False)
class Mesh:
    """Elements between `times` (nodes, 2). They include the schedule's breaks."""

    schedule: Schedule
    times: Array

    def __len__(self) -> int:
        return len(self.times) - 1

    def split(self, steps: Array) -> "Mesh":
        within = (np.arange(steps.sum()) - np.repeat(np.cumsum(steps) - steps, steps)) / np.repeat(
            steps, steps
        )
        left, width = np.repeat(self.times[:-1], steps, axis=0), np.diff(self.times, axis=0)
        inner = left + within[:, None] * np.repeat(width, steps, axis=0)
        return Mesh(self.schedule, np.vstack([inner, self.times[-1]]))

    @functools.cached_property
    def interval(self) -> Array:
        """The control interval of each element."""
        order = self.schedule.order
        return np.searchsorted(order(self.schedule.knots), order(self.times[:-1] + self.times[1:]) / 2) - 1

    @functools.cached_property
    def index(self) -> Array:
        """The decisions that each element reads: T, each control's one or two values, each bolus."""
        schedule, columns = self.schedule, [np.zeros(len(self), int)]
        for name, control in schedule.problem.controls.items():
            columns += [
                schedule.values[name][self.interval + k] for k in range(1 + (control.shape == "linear"))
            ]
        for feed in schedule.problem.boluses:
            columns.append(np.full(len(self), schedule.zero))
            for (name, when), position in schedule.boluses.items():
                if name == feed:
                    columns[-1][self._element_at(when)] = position
        return np.array(columns).T

    @functools.cached_property
    def constants(self) -> Array:
        """For each element: its row as far as it is given, then (a, b) of its start, its end, and its
        control interval's start and end.
        """
        schedule, layout = self.schedule, self.schedule.layout
        rows, start = np.zeros((len(self), layout.size)), schedule.order(self.times[:-1])
        for i, signal in enumerate(schedule.profiles.values()):
            rows[:, layout.value.start + i], rows[:, layout.slope.start + i] = signal.at(start)
        if samples := schedule.problem.samples:
            for when, volume in zip(samples.time, samples.value):
                if schedule.time <= when < schedule.lower[0]:
                    rows[self._element_at(when), layout.events.start] = volume
        knots = schedule.knots
        return np.c_[rows, self.times[:-1], self.times[1:], knots[self.interval], knots[self.interval + 1]]

    @functools.cached_property
    def has_event(self) -> Array:
        count = len(self.schedule.problem.boluses)
        added = (self.index[:, self.index.shape[1] - count :] != self.schedule.zero).any(axis=1)
        return added | (self.constants[:, self.schedule.layout.events.start] > 0)

    def grid(self, decisions: Array) -> Grid:
        layout = self.schedule.layout
        rows = np.array(row_of(self.schedule, list(decisions[self.index].T), list(self.constants.T))).T
        last = rows[-1].copy()
        last[layout.value] += last[Row.width] * last[layout.slope]
        last[Row.time], last[Row.width], last[layout.events] = decisions[0], 0.0, 0.0
        rows = np.vstack([rows, last])
        return Grid(["recipe"], layout, np.array([0, len(rows)]), rows, rows)

    def _element_at(self, time: float) -> int:
        return int(np.abs(self.schedule.order(self.times[:-1]) - time).argmin())


def row_of(schedule: Schedule, decisions: list, constants: list) -> list:
    """The entries of an element's row, from those of `Mesh.index` and `Mesh.constants`: symbols or arrays."""
    layout, model, (end, *rest) = schedule.layout, schedule.model, decisions
    row, pairs = constants[: layout.size], constants[layout.size :]
    start, stop, first, last = (a + b * end for a, b in zip(pairs[::2], pairs[1::2]))
    row[Row.time], row[Row.width] = start, stop - start
    for name, control in schedule.problem.controls.items():
        i, value = model.variables.signals.index(name), rest.pop(0)
        if control.shape == "linear":
            slope = row[layout.slope.start + i] = (rest.pop(0) - value) / (last - first)
            value = value + slope * (start - first)
        row[layout.value.start + i] = value
    for name in schedule.problem.boluses:
        row[layout.events.start + 1 + list(model.feeds).index(name)] = rest.pop(0)
    return row
