"""A run as one model sees it: start values, signals, events and measurements."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from ..base.errors import InputError, listed, located, warn
from ..base.records import EMPTY, Array, require
from ..data import units
from ..data.headers import spelling
from ..data.runs import Run, Runs
from ..data.signals import DENSE, SAME_TIME, Signal, snapped
from .categories import category_of, indicator_of
from .doubts import warn_of_far_starts, warn_of_held_marks, warn_of_merged_runs
from .events import events_of
from .lookup import Cells, Lookup, rules_in
from .measurements import Measurements
from .model import Model
from .starts import stand_ins
from .withdrawals import Flows, with_withdrawals

LOG_TOLERANCE = 1e-3  # the default of a model's log_tolerance; see `Signal.condensed`
_FLOW_NOISE = 0.02  # of a flow's peak; a logged flow may dip this far below zero through noise alone
_FLOW_ROLES = ("", "total", "bolus")
# Shares of a run's length, for a first measurement that stands in for a start value.
SOON = 0.1  # a later one is refused
_AT_ONCE = 0.02  # a later one gets a warning


@dataclass(frozen=True)
class Experiment:
    """Vectors follow the model's order, and times are in its unit."""

    name: str
    start_time: float
    start: Array
    origin: Array  # of each start value: "column", "model", "formula", "first row" or "estimated"
    signals: Sequence[Signal]
    event_time: Array
    events: Array  # (event times, the model's `events`)
    history: Measurements  # all of them, scored or not
    all_times: Array  # of the rows from the start on
    row_times: Array  # of those that are reported and scored
    used: dict[str, str]
    ignored: Sequence[str]
    states: Sequence[str] = ()  # the names of the start values
    overrides: Mapping[str, float] = EMPTY  # the shared parameters that a run to be predicted sets itself
    unseen_groups: Mapping[str, str] = EMPTY  # its labels that the model does not know, by their column

    @property
    def measurements(self) -> Measurements:
        return self.history.where(self.history.time >= self.row_times[0])

    @property
    def end_time(self) -> float:
        return float(self.row_times[-1])

    def groups(self, model: Model) -> list[bool]:
        """For each of the model's `group_inputs`, whether the run is in that group."""
        signals = dict(zip(model.variables.signals, self.signals))
        return [
            bool(signals[name].before or signals[name].value.any()) for name in model.variables.group_inputs
        ]

    def on(self, model: Model) -> "Experiment":
        """For the same balances with further states, which start at zero."""
        names = list(model.variables.integrated)
        if len(names) == len(self.start):
            return self
        known = dict(zip(self.states, zip(self.start, self.origin)))
        start, origin = zip(*(known.get(name, (0.0, "model")) for name in names))
        return replace(self, start=np.array(start), origin=np.array(origin), states=names)


_LAST: "WeakKeyDictionary[Run, tuple[Model, Experiment, Sequence[warnings.WarningMessage]]]" = (
    WeakKeyDictionary()
)


def bind(model: Model, runs: Runs) -> list[Experiment]:
    if not runs:
        return []
    if unread := listed(rule.column for rule in rules_in(model, runs)):
        raise InputError(f"the feeding rule {unread} cannot be followed here. Give the volumes that it adds.")
    lookups = [Lookup(model, run) for run in runs]
    for name in model.variables.signals:
        _check_column(name, lookups)
    experiments = []
    for run, lookup in zip(runs, lookups):
        with located(f"run '{lookup.run.name}'"):
            experiments.append(_remembered(run, lookup))
    return experiments


def _remembered(run: Run, lookup: Lookup) -> Experiment:
    """A report reads each run a dozen times. Its warnings come each time."""
    known = _LAST.get(run)
    if known is None or known[0] is not lookup.model:
        caught: list[warnings.WarningMessage] = []
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                known = _LAST[run] = lookup.model, _Binder(lookup).experiment(), caught
        except InputError:
            _repeat(caught)  # they may explain it
            raise
    _repeat(known[2])
    return known[1]


def _repeat(caught: Sequence[warnings.WarningMessage]) -> None:
    for entry in caught:
        warnings.warn(entry.message, stacklevel=3)


def _check_column(name: str, lookups: Sequence[Lookup]) -> None:
    """A run may lack a flow or an input with a default that others have. It may also have misspelt it."""
    model = lookups[0].model
    is_flow = name in model.variables.flows
    if not is_flow and (name not in model.inputs or model.inputs[name].default is None):
        return
    roles = _FLOW_ROLES if is_flow else ("",)
    columns = [(name, role) for role in roles]
    for rule in model.variables.rules:
        columns += [(name, rule.role), (rule.column, "")] if rule.flow == name else []
    if model.volume and model.volume.withdrawn == name:
        return
    without = [lookup for lookup in lookups if not any(lookup.has(*own) for own in columns)]
    if not without:
        return
    if len(without) < len(lookups) or any(own.others_have(name, role) for own in without for role in roles):
        taken = "to have had no such flow" if is_flow else "to have the default"
        for lookup in without:
            headers = listed(series.header.text for series in lookup.run.series)
            warn(
                f"run '{lookup.run.name}' has no column '{name}', as other runs do, and is taken {taken}. "
                f"If that is wrong, check the spelling of its name and of its columns: {headers or 'none'}."
            )
    elif is_flow:
        raise InputError(f"{lookups[0].missing(name)} If there was no such flow, add the column with a 0.")


class _Binder:
    def __init__(self, lookup: Lookup) -> None:
        self.lookup = lookup
        self.model = lookup.model
        self.run = lookup.run
        with located("the time column"):
            in_run_unit = np.r_[self.run.time, self.run.scored_after]
            times = units.convert(in_run_unit, self.run.time_unit, self.model.time_unit)
        stated = self._single("time", "initial")
        together = snapped(np.r_[0.0, stated or 0.0, times[:-1]])
        self.time = together[2:]
        self.scored_after = times[-1]
        self.zero = together[0]
        self.stated_start = None if stated is None else together[1]

    def experiment(self) -> Experiment:
        model = self.model
        run = self.run.name
        self.lookup.warn_of_shared_parameters()
        self.lookup.warn_of_idle_columns()
        for doubt in self.run.doubts:
            self._warn(doubt)
        history = Measurements.of(self.lookup, self.time)
        start_time, start, origin = self._start(history)
        early = history.time < start_time
        if early.any():
            warn(f"run '{run}' starts at time {start_time:g}, so {early.sum()} earlier values are not used.")
        history = self._with_opening(history.where(~early), start_time, origin)
        warn_of_far_starts(model, run, history, start_time, start, origin)
        event_time, events = events_of(self.lookup, self.time, start_time, self._warn)
        warn_of_merged_runs(model, run, history, bool(model.outflows or model.events or events[:, 1:].any()))
        warn_of_held_marks(self.lookup, self.time, start_time)
        times = np.unique(self.time[self.time >= start_time])
        rows = times[times > self.scored_after + SAME_TIME * np.ptp(self.time)]
        require(rows.size, f"it has no row from its start, time {start_time:g}, on. Check the times.")
        anchors = np.unique(np.r_[start_time, history.time, event_time, rows[-1]])
        signals = [self._signal(name, history, anchors) for name in model.variables.signals]
        if model.volume and model.volume.withdrawn:
            flows = Flows(start_time, start, signals, event_time, events, history)
            event_time, events = with_withdrawals(model, flows, *self._latest(model.volume.name, ""))
        used = self.lookup.used
        ignored = [s.header.text for s in self.lookup.run.series if s.header.text not in used]
        return Experiment(
            run,
            start_time,
            start,
            origin,
            signals,
            event_time,
            events,
            history,
            times,
            rows,
            used,
            ignored,
            list(model.variables.integrated),
            unseen_groups=self._unseen_groups(),
        )

    def _unseen_groups(self) -> dict[str, str]:
        found = {}
        for column, grouping in self.model.variables.groupings.items():
            for label in dict.fromkeys(self.lookup.labels(column)[1]):
                if category_of(self.model, column, label) == grouping.unseen:
                    found[column] = spelling(label)
        return found

    def _warn(self, text: str) -> None:
        warn(f"run '{self.run.name}': {text}")

    def _single(self, name: str, role: str) -> float | None:
        values = np.unique(self.lookup.cells(name, role).values)
        column = f"{name}_{role}" if role else name
        require(len(values) < 2, f"'{column}' has several values ({listed(values, 4)}), but a run has one.")
        return float(values[0]) if len(values) else None

    def _start(self, history: Measurements) -> tuple[float, Array, Array]:
        known: dict[str, tuple[float, str]] = {}
        needed: dict[str, Cells] = {}
        for name, state in self.model.variables.integrated.items():
            value = self._single(name, "initial")
            if value is None and name in self.model.parameters:
                value = self._single(name, "")
            if value is not None:
                known[name] = value, "column"
            elif isinstance(state.initial, str):
                continue
            elif state.initial is not None:
                known[name] = state.initial, "estimated" if state.estimate_initial else "model"
            else:
                needed[name] = self.lookup.cells(name)
        time = self._start_time(history, needed)
        for name, cells in needed.items():
            known[name] = self._first_reading(name, cells, time), "first row"
        if self.model.variables.start_formulas:
            firsts = {name: self.lookup.cells(name).values[:1] for name in self.model.inputs}
            given = {name: float(own[0]) for name, own in firsts.items() if own.size}
            given |= {name: value for name, (value, _) in known.items()} | {"t": time}
            known = {name: (value, "formula") for name, value in stand_ins(self.model, given).items()} | known
        for name, state in self.model.variables.integrated.items():
            value = known[name][0]
            low, high = state.bounds
            if not low <= value <= high or (state is self.model.volume and value <= 0):
                raise InputError(
                    f"'{name}' starts at {value:g} at time {time:g}, outside its bounds. Correct one of them."
                )
        ordered = [known[name] for name in self.model.variables.integrated]
        start = np.array([value for value, _ in ordered])
        origins = np.array([origin for _, origin in ordered], str)
        return float(time), start, origins

    def _start_time(self, history: Measurements, needed: dict[str, Cells]) -> float:
        if self.stated_start is not None:
            return self.stated_start
        if not needed and not self.model.reference:
            return self.zero
        firsts = [self.time[cells.rows[0]] for cells in needed.values() if cells.rows.size]
        for_time_zero = any(self.lookup.is_timeless(name, "initial") for name in self.model.variables.states)
        if for_time_zero and firsts and min(firsts) >= 0 and max(firsts) <= SOON * self.time[-1]:
            return self.zero
        return min([*history.time[:1], *firsts], default=self.time[0])

    def _first_reading(self, name: str, cells: Cells, start_time: float) -> float:
        times = self.time[cells.rows]
        first = times[times >= start_time].min(initial=np.inf)
        length = self.time[-1] - start_time
        if first - start_time > SOON * length:
            raise InputError(
                f"'{name}' has no start value at time {start_time:g}. Fill it in on that row, add a column "
                f"'{name}_initial', give it an initial in the model, or map its column (--column {name}=COLUMN)."
            )
        if first - start_time > _AT_ONCE * length:
            self._warn(
                f"'{name}' starts at time {start_time:g} from what was measured at time {first:g}. "
                f"If it had changed by then, add a column '{name}_initial'."
            )
        value = np.where(cells.below_limit, cells.values / 2, cells.values)[times == first].mean()
        return float(np.clip(value, *self.model.variables.integrated[name].bounds))

    def _with_opening(self, history: Measurements, start_time: float, origin: Array) -> Measurements:
        origins = dict(zip(self.model.variables.integrated, origin))
        opening = history.time == start_time
        for index, name in enumerate(self.model.observe):
            own = history.variable == index
            if origins.get(name) == "first row" and own.any():
                opening |= own & (history.time == history.time[own][0])
        return history._replace(opening=opening)

    def _latest(self, name: str, role: str) -> tuple[Array, Array]:
        """A column's times and values, keeping the last of several at one time."""
        rows, values, _ = self.lookup.cells(name, role)
        time = self.time[rows]
        last = np.r_[np.diff(time) > 0, True][: len(time)]
        clashes = time[:-1][~last[:-1] & (np.diff(values) != 0)]
        if clashes.size:
            label = f"{name}_{role}" if role else name
            self._warn(f"'{label}' has two values at time {clashes[0]:g}. The later row holds.")
        return time[last], values[last]

    def _signal(self, name: str, history: Measurements, anchors: Array) -> Signal:
        model = self.model
        if name in model.variables.measured:
            return self._held_measurement(model.variables.measured[name], history, anchors[0])
        entry = model.inputs.get(name)
        if entry and entry.of and not self.lookup.cells(name).rows.size:
            return self._indicator(name)
        if entry and not entry.of and (entry.categorical or entry.group):
            raise InputError(
                f"the categories of '{name}' are known only once the model is fitted. Use the fit."
            )
        if self.lookup.is_timeless(name) and not self.lookup.cells(name, "total").rows.size:
            return Signal.constant(float(self.lookup.cells(name).values[0]))
        time, values = self._latest(name, "")
        slope = np.zeros(len(time))
        if name in model.inputs:
            default = model.inputs[name].default
            if not len(time):
                require(default is not None, self.lookup.missing(name))
                return Signal.constant(default or 0.0)
            if model.inputs[name].interpolation == "linear":
                slope[:-1] = np.diff(values) / np.diff(time)
        slope_time, slopes = self._latest(name, "slope")
        slope[np.isin(time, slope_time)] = slopes[np.isin(slope_time, time)]
        signal = Signal(time, values, slope, values[0] if name in model.inputs else 0.0)
        if name in model.variables.flows and len(time) == 1 and values[0]:
            self._warn_of_late_flow(name, time[0], anchors[0])
        if self.lookup.cells(name, "total").rows.size:
            logged_part = self._from_totals(name, anchors[0])
            overlap = (
                f"both '{name}' and '{name}_total' are given. Keep one, or begin the rates at the last total."
            )
            require((time >= logged_part.time[-1]).all(), overlap)
            signal = logged_part.followed_by(signal)
        tolerance = LOG_TOLERANCE if model.log_tolerance is None else model.log_tolerance
        logged = len(signal.time) > DENSE and not len(slopes)  # stated slopes make it a plan, and no log
        is_flow = name not in model.inputs
        signal = signal.simplified().condensed(anchors, tolerance * logged, is_flow)
        if is_flow and signal.value.min(initial=0) < -_FLOW_NOISE * abs(signal.value).max(initial=0):
            when = signal.time[signal.value.argmin()]
            what = f"'{name}' is negative" if len(time) else f"the cumulative '{name}_total' falls"
            self._warn(f"{what} after time {when:g}. It is used as given; check for a reset or typo.")
        return signal

    def _warn_of_late_flow(self, name: str, time: float, start_time: float) -> None:
        own = self.lookup.filled(name)[0]
        if self.time[-1] - time < SOON * (self.time[-1] - start_time):
            warn(
                f"{own.place}: '{name}' is given only at time {time:g}, near the end of the run, and is 0 until then. "
                "If it holds throughout, this is a table of runs: call its time column 'duration'."
            )

    def _indicator(self, name: str) -> Signal:
        column = self.model.inputs[name].of or ""
        rows, labels = self.lookup.labels(column)
        require(labels, self.lookup.missing(column))
        meant = {label: indicator_of(self.model, column, label) for label in dict.fromkeys(labels)}
        values = np.array([meant[label] == name for label in labels], float)
        last = np.r_[np.diff(self.time[rows]) > 0, True]
        return Signal(self.time[rows][last], values[last], np.zeros(last.sum()), values[last][0]).simplified()

    def _from_totals(self, name: str, start_time: float) -> Signal:
        time, totals = self._latest(name, "total")
        # Nothing had been fed at the start. A bottle's weight is negated.
        if time[0] > start_time and totals[0] >= 0:
            time = np.r_[start_time, time]
            totals = np.r_[0.0, totals]
        return Signal(time, np.r_[np.diff(totals) / np.diff(time), 0.0], np.zeros(len(time)), 0.0)

    def _held_measurement(self, name: str, history: Measurements, start_time: float) -> Signal:
        own = history.where(history.variable == list(self.model.observe).index(name))
        time, group = np.unique(own.time, return_inverse=True)
        signal = Signal(time, np.bincount(group, own.value) / np.bincount(group), np.zeros(len(time)), np.nan)
        if len(time) and time[0] == start_time:
            return replace(signal, before=signal.value[0])
        state = self.model.variables.states.get(name)
        before = self._single(name, "initial") if state else None
        before = state.number if before is None and state else before
        require(before is not None, f"measured({name}) needs a measurement of '{name}' at the start. Add it.")
        return replace(signal, before=before or 0.0)
