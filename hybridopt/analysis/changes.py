"""Changes to what is done in a run: to a flow, an input, its boluses, a start value, a parameter or the duration."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from ..base.errors import InputError, listed, unknown
from ..base.records import Array, require
from ..data.signals import SAME_TIME, Signal
from ..model.experiment import Experiment
from ..model.model import Model
from ..model.variables import column_of

How = Literal["value", "scale", "shift", "delay"]
DURATION = "duration"


class Target(NamedTuple):
    """What a column's name stands for in a model. `signals` and `events` are positions among the model's."""

    signals: Sequence[int] = ()
    events: Sequence[int] = ()
    start: str = ""  # a state or a parameter
    is_duration: bool = False
    unit: str | None = None


@dataclass(frozen=True)
class Change:
    """One way to change a run. How much is its level: a new value, a factor, an addend, or a time."""

    column: str
    how: How
    first: float = -np.inf
    last: float = np.inf

    @property
    def is_timed(self) -> bool:
        return bool(np.isfinite([self.first, self.last]).any())

    def line(self, level: Array | float) -> tuple[Array | float, Array | float]:
        """The a and b with which a value x becomes a·x + b."""
        return {"value": (0.0, level), "scale": (level, 0.0), "shift": (1.0, level)}[self.how]

    def target(self, model: Model) -> Target:
        """Scaling or delaying a flow takes its boluses and rules along. A top-up's target is not scaled."""
        variables = model.variables
        name = self.column
        is_whole = name in variables.flows and self.how in ("scale", "delay")
        rules = variables.rate_rules
        signals = [
            k
            for k, own in enumerate(variables.signals)
            if own == name or (is_whole and own in rules and rules[own].flow == name)
        ]
        events = [
            k
            for k, (own, role) in enumerate(variables.events)
            if column_of(own, role) == name
            or (is_whole and own == name and (self.how == "delay" or role.startswith("bolus")))
        ]
        if signals or events:
            is_event = not signals and name not in variables.flows
            unit = variables.unit_of(*variables.events[events[0]]) if is_event else variables.unit(name)
            return Target(signals, events, unit=unit)
        start = name if name in model.parameters else name.removesuffix("_initial")
        if name in model.parameters or (start != name and start in (*variables.shown, *model.parameters)):
            found = Target(start=start, unit=variables.unit(start))
        elif name == DURATION:
            found = Target(is_duration=True, unit=model.time_unit)
        else:
            raise _not_changeable(model, name)
        require(
            not self.is_timed and self.how != "delay",
            f"'{name}' has one value for the whole run, so it takes no time and no delay. Leave that out.",
        )
        return found

    def unit(self, model: Model) -> str | None:
        """Of its level."""
        return {"scale": None, "delay": model.time_unit}.get(self.how, self.target(model).unit)

    def values_in(self, model: Model, run: Experiment) -> Array:
        """Those that it acts on, unless that is a start value."""
        target = self.target(model)
        if target.is_duration:
            return np.array([run.end_time - run.start_time])
        first, last = max(self.first, run.start_time), min(self.last, run.end_time)
        require(
            first < last,
            f"run '{run.name}' lasts from time {run.start_time:g} to {run.end_time:g}, and the change of "
            f"'{self.column}' has no time within that. Check its times, which are in the model's unit.",
        )
        amounts = run.events[(run.event_time >= first) & (run.event_time < last)][:, list(target.events)]
        found = [amounts[amounts != 0]]
        for signal in (run.signals[k] for k in target.signals):
            time = np.r_[first, signal.time[(signal.time > first) & (signal.time < last)], last]
            found += [signal.at(time[:-1])[0], signal.at(time[1:], from_left=True)[0]]
        return np.concatenate(found)

    def doubts(self, model: Model, run: Experiment, level: float) -> list[str]:
        """Where it does less than it says."""
        target = self.target(model)
        if target.start:
            return []
        changed = self.applied(model, target, run, level)
        if target.is_duration:
            return _not_continued(model, run) if changed.end_time > run.end_time else []
        values = self.values_in(model, run)
        name = self.column
        if self.how == "delay":
            return self._lost_by_delay(target, run, changed, level) if level else []
        if not values.size or (self.how == "scale" and not values.any()):
            return [
                f"run '{run.name}' has no '{name}'{' in that time' * self.is_timed}, so its change does nothing."
            ]
        a, b = self.line(level)
        if name not in model.inputs and (a * values + b).min() < 0:
            return [f"'{name}' would be negative at some times, and is taken as zero there."]
        if name in model.variables.flows and a == b == 0 and (others := self._others(model, changed)):
            return [f"'{name}' still flows by {others}. To stop it all, change that too."]
        return []

    def _others(self, model: Model, run: Experiment) -> str:
        """The boluses and rules of its flow that act in its time."""
        own = [f"{self.column}_bolus", *(r.column for r in model.variables.rules if r.flow == self.column)]
        return listed(name for name in own if replace(self, column=name).values_in(model, run).any())

    def _lost_by_delay(self, target: Target, run: Experiment, changed: Experiment, delay: float) -> list[str]:
        name = self.column
        acts = run.events[:, list(target.events)].any(axis=1) & (run.event_time < run.end_time)
        moved = _moved(run, run.event_time[acts & self._covers(run.event_time)], delay)
        found = []
        if late := int((moved >= run.end_time).sum()):
            found.append(
                f"'{name}' is delayed to the run's end or beyond at {late} of its times, and left out there."
            )
        if (moved < run.start_time).any():
            found.append(f"'{name}' would come before the run's start, and is taken to come at the start.")
        differs = bool(moved.size)
        for old, new in ((run.signals[k], changed.signals[k]) for k in target.signals):
            time = np.unique(
                np.r_[run.start_time, old.time, new.time, run.end_time].clip(run.start_time, run.end_time)
            )
            time = np.r_[time[:-1], time[:-1] + np.diff(time) / 2]
            differs |= not np.allclose(old.at(time)[0], new.at(time)[0], rtol=1e-12, atol=0)
            steps = np.r_[run.start_time, old.time]
            passed = steps[steps >= self.last] <= steps[self._covers(steps)].max(initial=-np.inf) + delay
            if passed.any():
                found.append(f"the delay of '{name}' passes a later step of it, which is left out.")
        idle = f"run '{run.name}' has no step of '{name}'{' in that time' * self.is_timed}, so a delay does nothing."
        return found if differs else [idle]

    def _covers(self, times: Array) -> Array:
        return (times >= self.first) & (times < self.last)

    def applied(self, model: Model, target: Target, run: Experiment, level: float) -> Experiment:
        """A flow or a volume that would be negative is zero. A start value is left to `Variants`."""
        if target.is_duration:
            a, b = self.line(level)
            end = run.start_time + float(a * (run.end_time - run.start_time) + b)
            require(
                end > run.start_time, f"the duration would be {end - run.start_time:g}. Keep it positive."
            )
            return replace(run, row_times=np.r_[run.row_times[run.row_times < end], end])
        signals = list(run.signals)
        for k in target.signals:
            is_flow = model.variables.signals[k] not in model.inputs
            signals[k] = self._signal(signals[k], run.start_time, level, is_flow)
        if target.events:
            run = self._with_events(model, list(target.events), run, level)
        return replace(run, signals=signals) if target.signals else run

    def _signal(self, signal: Signal, start: float, level: float, is_flow: bool) -> Signal:
        if self.how == "delay":
            return self._delayed(signal, start, level, is_flow)
        time = np.unique(np.r_[start, signal.time, self.first, self.last])
        time = time[np.isfinite(time) & (time >= start)]
        value, slope = signal.at(time)
        a, b = self.line(level)
        within = self._covers(time)
        value, slope = np.where(within, a * value + b, value), np.where(within, a * slope, slope)
        changed = Signal(time, value, slope, value[0])
        return _not_negative(changed) if is_flow and self.how != "scale" else changed

    def _delayed(self, signal: Signal, start: float, delay: float, is_flow: bool) -> Signal:
        """Each step moves, and replaces those that it passes. A flow that runs from the start begins with one.

        A ramp goes no further than it did, and then holds its value.
        """
        cuts = np.array([own for own in (self.first, self.last) if np.isfinite(own)])
        time = np.r_[signal.time, cuts[signal.at(cuts)[1] != 0]]
        time = np.r_[start, np.unique(time[time > start])]
        value, slope = signal.at(time)
        moves = self._covers(time)
        moved = time + delay * moves
        passed = (moved >= moved[moves].min(initial=np.inf)) & (moved <= moved[moves].max(initial=-np.inf))
        is_overtaken = moved >= np.r_[np.minimum.accumulate(moved[::-1])[-2::-1], np.inf]
        kept = (moves | ~passed) & ~is_overtaken
        delayed = Signal(moved[kept], value[kept], slope[kept], 0.0 if is_flow else value[0])
        ends = (np.r_[time[1:], np.inf] + delay * moves)[kept]
        ends = ends[(delayed.slope != 0) & (ends < np.r_[delayed.time[1:], np.inf])]
        time = np.union1d(delayed.time, ends)
        value, slope = delayed.at(time)
        return Signal(time, value, slope * ~np.isin(time, ends), delayed.before)

    def _with_events(self, model: Model, columns: list[int], run: Experiment, level: float) -> Experiment:
        chosen = np.zeros(run.events.shape, bool)
        chosen[:, columns] = self._covers(run.event_time)[:, None]
        chosen &= run.events != 0
        roles = model.variables.events
        top_ups = [
            [roles.index((rule.flow, role)) for role in (rule.role, rule.threshold_role)]
            for rule in model.variables.rules_of("to")
        ]
        if self.how == "delay":
            for pair in top_ups:  # a target and its threshold move as one
                chosen[:, pair] = chosen[:, pair].any(axis=1, keepdims=True)
            both = np.r_[run.event_time, np.maximum(_moved(run, run.event_time, level), run.start_time)]
            time, place = np.unique(both, return_inverse=True)
            amounts = np.vstack([run.events * ~chosen, run.events * chosen])
            events, highest = np.zeros((2, len(time), len(roles)))
            np.add.at(events, place, amounts)
            np.maximum.at(highest, place, amounts)
            for pair in top_ups:  # volumes that meet add up, but levels do not
                events[:, pair] = highest[:, pair]
            return replace(run, event_time=time[events.any(axis=1)], events=events[events.any(axis=1)])
        a, b = self.line(level)
        events = np.where(chosen, np.maximum(a * run.events + b, 0), run.events)
        for to, below in top_ups:  # a threshold that was the target follows it
            follows = (run.events[:, below] == run.events[:, to]) & ~chosen[:, below]
            events[:, below] = np.where(follows, events[:, to], np.minimum(events[:, below], events[:, to]))
            events[:, to] *= events[:, below] > 0  # in a table, a threshold of zero would mean the target
        return replace(run, events=events)


def _moved(run: Experiment, times: Array, delay: float) -> Array:
    """What meets another event, the start or the end but for rounding error meets it exactly."""
    known = np.r_[run.start_time, run.event_time, run.end_time]
    moved = times + delay
    nearest = known[np.abs(moved[:, None] - known).argmin(axis=1)]
    return np.where(np.abs(nearest - moved) <= SAME_TIME * np.ptp(known), nearest, moved)


def _not_continued(model: Model, run: Experiment) -> list[str]:
    """What a longer run lacks. A flow that is read from its totals is zero after the last of them."""
    variables = model.variables
    end = np.array([run.end_time])
    stopped = [
        name
        for name, signal in zip(variables.signals, run.signals)
        if name not in model.inputs and signal.at(end, from_left=True)[0] > 0 and signal.at(end)[0] == 0
    ]
    counts = zip(variables.events[1:], np.count_nonzero(run.events[:, 1:], axis=0))
    stopped += [column_of(*role) for role, count in counts if count > 1 and not role[1].startswith("below_")]
    remedy = "To feed on, use a recipe that lasts as long."
    return [f"the longer run has no {listed(stopped)} after time {end[0]:g}. {remedy}"] * bool(stopped)


def _not_negative(signal: Signal) -> Signal:
    with np.errstate(all="ignore"):
        zeros = signal.time - signal.value / signal.slope
    time = np.union1d(signal.time, zeros[(zeros > signal.time) & (zeros < np.r_[signal.time[1:], np.inf])])
    value, slope = signal.at(time)
    flows = value + slope * np.diff(time, append=time[-1] + 1) / 2 > 0
    return Signal(time, np.maximum(value, 0) * flows, slope * flows, max(signal.before, 0))


def _not_changeable(model: Model, name: str) -> InputError:
    variables = model.variables
    if name in variables.shown:
        return InputError(f"the model computes '{name}'. To change its start value, write '{name}_initial'.")
    if name in variables.declared:
        return InputError(f"the model computes '{name}'. Change an input or a parameter that it depends on.")
    starts = [f"{own}_initial" for own in variables.shown]
    events = [column_of(*role) for role in variables.events]
    parameters = [own for own in model.parameters if own not in variables.coefficients]
    return unknown("setting", name, [*variables.signals, *starts, *events, *parameters, DURATION])
