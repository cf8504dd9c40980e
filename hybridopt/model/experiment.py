"""A run as one model sees it: start values, signals, events and measurements."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError, listed, located, warn
from ..base.records import Array, require
from ..data import units
from ..data.runs import Run, Runs
from ..data.signals import DENSE, SAME_TIME, Signal, snapped
from .lookup import Cells, Lookup
from .model import Model
from .noise import Normal

LOG_TOLERANCE = 1e-3  # the default of a model's log_tolerance; see `Signal.condensed`
_FLOW_NOISE = 0.02  # of a flow's peak; a logged flow may dip this far below zero through noise alone

# When a stated start value is far enough from the first measurement for a warning.
_EARLY = 0.1  # of the measured time; a later first measurement says little about the start
_NOISE_SDS = 4  # noise alone rarely puts a value so many standard deviations off
_UNSTATED_NOISE = 0.1  # of the variable's range, in place of those where no sd is stated
_FEWEST_FOR_SCATTER = 6  # readings; with fewer, the bend of a curve passes for noise
_OTHER_UNIT = 100  # a reading this many times its start value is not put down to unstated noise
_FASTEST_CHANGE = 10  # in ranges per measured time, which allows the whole range by `_EARLY`
_TINY = 1e-300  # in place of a zero divisor


class Measurements(NamedTuple):
    """One entry per measured value."""

    time: Array
    variable: Array  # into the model's observed variables
    value: Array
    sd: Array  # the table's, else the model's at this value, else NaN
    from_table: Array  # whether the sd is the table's
    least_sd: Array  # a value below a detection limit may be anywhere from zero to that limit
    replicate: Array  # counts the values of one variable at one time

    def where(self, keep: Array) -> "Measurements":
        return Measurements(*(column[keep] for column in self))

    @classmethod
    def joined(cls, parts: Sequence["Measurements"]) -> "Measurements":
        empty = cls(*(np.zeros(0, kind) for kind in (float, int, float, float, bool, float, int)))
        return cls(*map(np.concatenate, zip(empty, *parts)))


@dataclass(frozen=True)
class Experiment:
    """Vectors follow the model's order, and times are in its unit."""

    name: str
    start_time: float
    start: Array
    origin: Array  # of each start value: "column", "model", "first row" or "estimated"
    signals: Sequence[Signal]
    event_time: Array
    events: Array  # (events, 1 + feeds): the volume sampled, then each feed's bolus
    history: Measurements  # all of them, scored or not
    all_times: Array  # of the rows from the start on
    row_times: Array  # of those that are reported and scored
    used: dict[str, str]
    ignored: Sequence[str]

    @property
    def measurements(self) -> Measurements:
        return self.history.where(self.history.time >= self.row_times[0])

    @property
    def end_time(self) -> float:
        return float(self.row_times[-1])


def bind(model: Model, runs: Runs) -> list[Experiment]:
    lookups = [Lookup(model, run) for run in runs]
    for name in [name for name in model.variables.flows if name in model.variables.signals]:
        if not any(lookup.has(name, role) for lookup in lookups for role in ("", "total", "bolus")):
            raise InputError(
                f"{_no_column(name, runs[0])} If there was no such flow, add the column with a 0."
            )
    experiments = []
    for lookup in lookups:
        with located(f"run '{lookup.run.name}'"):
            experiments.append(_Binder(lookup).experiment())
    return experiments


def _no_column(name: str, run: Run) -> str:
    places = listed(dict.fromkeys(series.place for series in run.series)) or "the table"
    return (
        f"{places} has no value of '{name}'; its columns are {listed(s.header.text for s in run.series) or 'none'}. "
        f"Add it, or map a column with --column {name}=COLUMN or in the model's [columns]."
    )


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
        history = self._measurements()
        start_time, start, origin = self._start(history)
        early = history.time < start_time
        if early.any():
            warn(
                f"run '{self.run.name}' starts at time {start_time:g}, so {early.sum()} earlier values are not used."
            )
        history = history.where(~early)
        self._warn_of_far_starts(history, start_time, start, origin)
        event_time, events = self._events(start_time)
        times = np.unique(self.time[self.time >= start_time])
        rows = times[times > self.scored_after + SAME_TIME * np.ptp(self.time)]
        require(rows.size, f"it has no row from its start, time {start_time:g}, on. Check the times.")
        anchors = np.unique(np.r_[start_time, history.time, event_time, rows[-1]])
        signals = [self._signal(name, history, anchors) for name in model.variables.signals]
        used = self.lookup.used
        ignored = [s.header.text for s in self.lookup.run.series if s.header.text not in used]
        return Experiment(
            self.run.name,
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
        )

    def _single(self, name: str, role: str) -> float | None:
        values = np.unique(self.lookup.cells(name, role).values)
        column = f"{name}_{role}" if role else name
        require(len(values) < 2, f"'{column}' has several values ({listed(values, 4)}), but a run has one.")
        return float(values[0]) if len(values) else None

    def _measurements(self) -> Measurements:
        found = Measurements.joined([self._measured(index) for index in range(len(self.model.observe))])
        return found.where(np.lexsort((found.variable, found.replicate, found.time)))

    def _measured(self, index: int) -> Measurements:
        name, observation = list(self.model.observe.items())[index]
        noise = observation.noise_model
        rows, values, below = self.lookup.cells(name)
        values = np.where(below, values / 2, values)
        time = self.time[rows]
        impossible = ~noise.possible(values)
        if impossible.any():
            raise InputError(
                f"'{name}' is {values[impossible][0]:g} at time {time[impossible][0]:g}, which {observation.noise} "
                "noise cannot give. Write it as a detection limit like <0.1, or add an sd under [observe]."
            )
        table_sd = np.zeros(len(rows)) if observation.ignore_table_sd else self._table_sd(name)[rows]
        model_sd = (noise.absolute + noise.relative * abs(values)) / noise.slope(values)
        sd = np.where(table_sd > 0, table_sd, model_sd)
        from_table = table_sd > 0
        if observation.min_sd and self.lookup.has(name, "sd") and not observation.ignore_table_sd:
            floored = from_table | (np.isin(rows, self.lookup.cells(name, "sd").rows) & (sd == 0))
            sd = np.where(floored, np.maximum(sd, observation.min_sd), sd)
            from_table = floored
        return Measurements(
            time=time,
            variable=np.full(len(time), index),
            value=values,
            sd=np.where(sd > 0, sd, np.nan),
            from_table=from_table,
            least_sd=abs(values) * below,
            replicate=np.arange(len(time)) - np.searchsorted(time, time),
        )

    def _table_sd(self, name: str) -> Array:
        """For each row of the run, and 0 where the table has none."""
        given = self.lookup.cells(name, "sd")
        negative = given.rows[given.values < 0]
        if negative.size:
            raise InputError(
                f"'{name}_sd' is negative at time {self.time[negative[0]]:g}. Correct it, or leave it blank."
            )
        sd = np.zeros(len(self.time))
        sd[given.rows] = given.values
        return sd

    def _start(self, history: Measurements) -> tuple[float, Array, Array]:
        known: dict[str, tuple[float, str]] = {}
        needed: dict[str, Cells] = {}
        for name, state in self.model.variables.integrated.items():
            value = self._single(name, "initial")
            if value is None and name in self.model.parameters:
                value = self._single(name, "")
            if value is not None:
                known[name] = value, "column"
            elif state.initial is not None:
                known[name] = state.initial, "estimated" if state.estimate_initial else "model"
            else:
                needed[name] = self.lookup.cells(name)
        firsts = list(history.time[:1])
        firsts += [self.time[cells.rows[0]] for cells in needed.values() if cells.rows.size]
        time = min(firsts, default=self.time[0]) if needed or self.model.reference else self.zero
        time = time if self.stated_start is None else self.stated_start
        for name, (rows, values, below) in needed.items():
            first = self.time[rows] == time
            if not first.any():
                raise InputError(
                    f"'{name}' has no start value at time {time:g}. Fill it in on that row, add a column "
                    f"'{name}_initial', give it an initial in the model, or map its column (--column {name}=COLUMN)."
                )
            value = np.where(below, values / 2, values)[first].mean()
            known[name] = float(np.clip(value, *self.model.variables.integrated[name].bounds)), "first row"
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

    def _warn_of_far_starts(
        self, history: Measurements, start_time: float, start: Array, origin: Array
    ) -> None:
        for index, name in enumerate(self.model.observe):
            if name not in self.model.variables.states or not (history.variable == index).any():
                continue
            own = history.where(history.variable == index)
            state = list(self.model.variables.states).index(name)
            waited = (own.time[0] - start_time) / max(own.time[-1] - start_time, _TINY)
            # Beside the noise, allow for what may have happened by the time of the measurement.
            noise = _noise_reach(own, start[state], self.model.observe[name].noise_model)
            change = _FASTEST_CHANGE * waited * np.ptp(own.value)
            is_far = abs(own.value[0] - start[state]) > noise + change
            if origin[state] in ("model", "column") and waited < _EARLY and is_far:
                warn(
                    f"run '{self.run.name}': '{name}' starts at {start[state]:g} by the {origin[state]}'s value, but "
                    f"{own.value[0]:g} was measured at time {own.time[0]:g}. Check the unit, or leave the start open."
                )

    def _events(self, start_time: float) -> tuple[Array, Array]:
        columns = [("sample", ""), *((name, "bolus") for name in self.model.feeds)]
        amounts: dict[float, Array] = {}
        for column, (name, role) in enumerate(columns):
            rows, values, _ = self.lookup.cells(name, role)
            label = f"{name}_{role}".rstrip("_")
            entries = list(zip(self.time[rows[values != 0]], values[values != 0]))
            if len(set(entries)) < len(entries):
                warn(
                    f"run '{self.run.name}': '{label}' repeats a volume on rows of one time. It counts once."
                )
            for time, volume in dict.fromkeys(entries):
                require(volume > 0, f"'{label}' is negative at time {time:g}. Give it as a positive volume.")
                if time < start_time:
                    warn(
                        f"run '{self.run.name}': '{label}' at time {time:g} is before the start and is not applied."
                    )
                else:
                    amounts.setdefault(time, np.zeros(len(columns)))[column] += volume
        times = sorted(amounts)
        return np.array(times), np.array([amounts[time] for time in times]).reshape(len(times), len(columns))

    def _latest(self, name: str, role: str) -> tuple[Array, Array]:
        """A column's times and values, keeping the last of several at one time."""
        rows, values, _ = self.lookup.cells(name, role)
        time = self.time[rows]
        last = np.r_[np.diff(time) > 0, True][: len(time)]
        clashes = time[:-1][~last[:-1] & (np.diff(values) != 0)]
        if clashes.size:
            warn(
                f"run '{self.run.name}': '{name}' has two values at time {clashes[0]:g}. The later row holds."
            )
        return time[last], values[last]

    def _signal(self, name: str, history: Measurements, anchors: Array) -> Signal:
        model = self.model
        if name in model.variables.measured:
            return self._held_measurement(model.variables.measured[name], history, anchors[0])
        time, values = self._latest(name, "")
        slope = np.zeros(len(time))
        if name in model.inputs:
            default = model.inputs[name].default
            if not len(time):
                require(default is not None, _no_column(name, self.run))
                return Signal.constant(default or 0.0)
            if model.inputs[name].interpolation == "linear":
                slope[:-1] = np.diff(values) / np.diff(time)
        slope_time, slopes = self._latest(name, "slope")
        slope[np.isin(time, slope_time)] = slopes[np.isin(slope_time, time)]
        signal = Signal(time, values, slope, values[0] if name in model.inputs else 0.0)
        if self.lookup.cells(name, "total").rows.size:
            require(not len(time), f"both '{name}' and '{name}_total' are given. Keep one of them.")
            signal = self._from_totals(name, anchors[0])
        tolerance = LOG_TOLERANCE if model.log_tolerance is None else model.log_tolerance
        logged = len(signal.time) > DENSE and not len(slopes)  # stated slopes make it a plan, and no log
        is_flow = name in model.variables.flows
        signal = signal.simplified().condensed(anchors, tolerance * logged, is_flow)
        if is_flow and signal.value.min(initial=0) < -_FLOW_NOISE * abs(signal.value).max(initial=0):
            when = signal.time[signal.value.argmin()]
            what = f"'{name}' is negative" if len(time) else f"the cumulative '{name}_total' falls"
            warn(
                f"run '{self.run.name}': {what} after time {when:g}. It is used as given; check for a reset or typo."
            )
        return signal

    def _from_totals(self, name: str, start_time: float) -> Signal:
        time, totals = self._latest(name, "total")
        if time[0] > start_time:  # nothing had been fed at the start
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
        before = state.initial if before is None and state else before
        require(before is not None, f"measured({name}) needs a measurement of '{name}' at the start. Add it.")
        return replace(signal, before=before or 0.0)


def _noise_reach(readings: Measurements, start: float, noise: Normal) -> float:
    """How far noise alone may put the first of one variable's readings from its true start value."""
    first = readings.value[0]
    if np.isnan(readings.sd[0]):
        in_other_unit = start != 0 and first / start > _OTHER_UNIT
        scatter = 0.0 if in_other_unit else _scatter(readings.time, readings.value)
        return max(_UNSTATED_NOISE * np.ptp(readings.value), _NOISE_SDS * scatter)
    if readings.from_table[0]:
        return _NOISE_SDS * readings.sd[0]
    # A relative sd follows the true value, so a low reading is no surer than the start is.
    sd = noise.absolute + noise.relative * abs(start)
    edge = noise.restored(noise.transformed(start) + np.sign(first - start) * _NOISE_SDS * sd)
    return max(_NOISE_SDS * readings.sd[0], abs(edge - start))


def _scatter(time: Array, values: Array) -> float:
    """The sd of readings, from how far each lies off the line between its neighbours."""
    if len(values) < _FEWEST_FOR_SCATTER:
        return 0.0
    share = np.diff(time)[:-1] / np.maximum(time[2:] - time[:-2], _TINY)
    off = values[1:-1] - (1 - share) * values[:-2] - share * values[2:]
    return float(np.sqrt(np.mean(off**2 / (1 + share**2 + (1 - share) ** 2))))
