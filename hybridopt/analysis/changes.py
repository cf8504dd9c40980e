"""Changes to what is done in a run: to a flow, an input, its boluses, a start value, a parameter or the duration."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from ..base.errors import InputError, unknown
from ..base.records import Array, require
from ..data.signals import Signal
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
        if target.start or target.is_duration:
            return []
        values = self.values_in(model, run)
        name = self.column
        if not values.size or (self.how in ("scale", "delay") and not values.any()):
            return [
                f"run '{run.name}' has no '{name}'{' in that time' * self.is_timed}, so its change does nothing."
            ]
        if self.how == "delay":
            is_steady = name in model.inputs and not np.ptp(values)
            return [f"'{name}' is constant in run '{run.name}', so a delay does nothing."] * is_steady
        a, b = self.line(level)
        is_cut = name not in model.inputs and (a * values + b).min() < 0
        return [f"'{name}' would be negative at some times, and is taken as zero there."] * bool(is_cut)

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
        within = (time >= self.first) & (time < self.last)
        value, slope = np.where(within, a * value + b, value), np.where(within, a * slope, slope)
        changed = Signal(time, value, slope, value[0])
        return _not_negative(changed) if is_flow and self.how != "scale" else changed

    def _delayed(self, signal: Signal, start: float, delay: float, is_flow: bool) -> Signal:
        """Each step moves, and replaces those that it passes. A flow that runs from the start begins with one."""
        time = np.r_[start, signal.time[signal.time > start]]
        value, slope = signal.at(time)
        moves = (time >= self.first) & (time < self.last)
        moved = time + delay * moves
        passed = (moved >= moved[moves].min(initial=np.inf)) & (moved <= moved[moves].max(initial=-np.inf))
        is_overtaken = moved >= np.r_[np.minimum.accumulate(moved[::-1])[-2::-1], np.inf]
        kept = (moves | ~passed) & ~is_overtaken
        return Signal(moved[kept], value[kept], slope[kept], 0.0 if is_flow else value[0])

    def _with_events(self, model: Model, columns: list[int], run: Experiment, level: float) -> Experiment:
        chosen = np.zeros(run.events.shape, bool)
        chosen[:, columns] = ((run.event_time >= self.first) & (run.event_time < self.last))[:, None]
        chosen &= run.events != 0
        if self.how == "delay":
            both = np.r_[run.event_time, np.maximum(run.event_time + level, run.start_time)]
            time, place = np.unique(both, return_inverse=True)
            events = np.zeros((len(time), run.events.shape[1]))
            np.add.at(events, place, np.vstack([run.events * ~chosen, run.events * chosen]))
            return replace(run, event_time=time[events.any(axis=1)], events=events[events.any(axis=1)])
        a, b = self.line(level)
        events = np.where(chosen, np.maximum(a * run.events + b, 0), run.events)
        roles = model.variables.events
        for rule in model.variables.rules_of("to"):  # a threshold that was the target follows it
            to, below = (roles.index((rule.flow, role)) for role in (rule.role, rule.threshold_role))
            follows = (run.events[:, below] == run.events[:, to]) & ~chosen[:, below]
            events[:, below] = np.where(follows, events[:, to], np.minimum(events[:, below], events[:, to]))
        return replace(run, events=events)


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
