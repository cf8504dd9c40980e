"""A run under way, as the start of a design: where each member finds it, and what its table settles."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..base.errors import listed, warn
from ..base.records import Array, require
from ..data.runs import Runs
from ..data.signals import Signal
from ..dynamics.grid import Grid
from ..model.experiment import Experiment
from ..model.lookup import overrides_in
from ..model.model import Model
from ..model.variables import Role
from ..prediction.overrides import bound_with, with_known
from ..prediction.update import Update, last_known, warn_of_open_flows
from ..results.predictor import Predictor
from ..uncertainty.description import Uncertainty
from ..uncertainty.propagation import advanced
from .decisions import Profile, Range
from .problem import Problem

_WAVER = 0.01  # of a signal's size
_FROM_TABLE = ("column", "first row")


@dataclass(frozen=True, eq=False)
class Underway:
    update: Update
    parameters: Mapping[str, float]  # this run's own values of shared parameters
    settled: Mapping[str, float]
    named: Collection[str]  # the feeds and inputs that the problem gives or decides

    @classmethod
    def of(
        cls, source: Predictor, problem: Problem, runs: Runs, time: float, settled: Mapping[str, float]
    ) -> "Underway":
        """At `time` or, if that is 0, at the last measurement.

        `settled` are the parameters and start values that a problem or a plan gave. The table's go before them.
        """
        model = source.model
        require(len(runs) == 1, f"so_far must be one run, but it has {listed(runs.names, 4)}. Choose one.")
        shared = {name: value for name, value in settled.items() if name in model.parameters}
        shared = {name: value for name, value in shared.items() if name not in model.variables.integrated}
        shared |= overrides_in(model, runs[0])
        (experiment,) = bound_with(source.record, runs, shared)
        experiment = _with_values(model, experiment, settled)
        origins = zip(model.variables.integrated, experiment.origin)
        given = [name for name, origin in origins if origin in _FROM_TABLE]
        decided = [name for name, entry in problem.initial.items() if isinstance(entry, Range)]
        missing = [f"{name}_initial" for name in decided if name not in (*given, *shared)]
        require(not missing, f"so_far: add the column {listed(missing)}, or pass the previous plan.")
        now = _now(model, experiment, time, problem)
        warn_of_open_flows(model, experiment, now)
        return cls(
            Update.of(source.record, experiment, now), shared, settled, [*problem.inputs, *problem.controls]
        )

    @property
    def now(self) -> float:
        return self.update.now

    @property
    def model(self) -> Model:
        """With this run's own values."""
        return with_known(self.update.result.model, self.parameters)

    def from_now(self, run: Uncertainty) -> Uncertainty:
        """A member's estimate of this run, as the start of its rest: after the table's events at this time."""
        past = replace(self.update.experiment, row_times=np.array([self.now]))
        return advanced(run, Grid.of(run.system.model, [past], [run.edges]), self.events)

    @property
    def events(self) -> Array:
        """What the table withdraws and adds at this very time, after its measurements."""
        experiment = self.update.experiment
        return experiment.events[experiment.event_time == self.now].sum(axis=0)

    def running(self, name: str) -> float:
        """The value that a feed or an input has reached."""
        experiment = self.update.experiment
        past = replace(experiment, row_times=np.array([self.now]))
        grid = Grid.of(self.model, [past], [past.row_times])
        row = grid.rows[max(len(grid) - 2, 0)]
        i = self.model.variables.signals.index(name)
        return float(row[grid.layout.value][i] + row[grid.layout.width] * row[grid.layout.slope][i])

    def _held(self, name: str) -> float:
        """As `running`, but after a step at this very time."""
        signal = self.update.experiment.signals[self.model.variables.signals.index(name)]
        return float(signal.at(np.array([self.now]))[0][0])

    def has_just_had(self, name: str) -> bool:
        """Whether the table has a sample, or a bolus of this flow, at this very time."""
        return any(
            amount for (own, _), amount in zip(self.model.variables.events, self.events) if own == name
        )

    def has_had(self, flow: str, since: float) -> bool:
        """Whether the table has a bolus or a top-up of this flow from then until now."""
        experiment = self.update.experiment
        is_past = (experiment.event_time >= since) & (experiment.event_time <= self.now)
        is_own = [name == flow for name, _ in self.model.variables.events]
        return bool(experiment.events[is_past][:, is_own].any())

    def steps_of(self, name: str) -> int:
        """How often a feed or an input has stepped since the start. What a log wavers by is no step."""
        experiment = self.update.experiment
        signal = experiment.signals[self.model.variables.signals.index(name)]
        times = signal.time[(signal.time > experiment.start_time) & (signal.time <= self.now)]
        after, before = signal.at(times)[0], signal.at(times, from_left=True)[0]
        return int(np.sum(np.abs(after - before) > _WAVER * np.abs([before, after]).max(initial=0)))

    def has_changes_after(self, time: float) -> bool:
        """Whether the table's rows to come still do something then, or later."""
        times = [self.update.experiment.event_time, *(own.time for own in self.signals_to_come.values())]
        return bool((np.concatenate(times) >= max(time, np.nextafter(self.now, np.inf))).any())

    def _is_named(self, name: str) -> bool:
        entry = self.model.inputs.get(name)
        return name in self.named or (entry is not None and entry.of in self.named)

    @property
    def signals_to_come(self) -> dict[str, Signal]:
        """The feeds and inputs that the problem leaves to the table, and that this gives from now on."""
        experiment = self.update.experiment
        signals = zip(self.model.variables.signals, experiment.signals)
        goes_on = experiment.end_time > self.now
        return {
            name: signal
            for name, signal in signals
            if not self._is_named(name) and (goes_on or (signal.time >= self.now).any())
        }

    def events_to_come(self, problem: Problem) -> dict[Role, dict[float, float]]:
        """The table's later samples, and its later boluses of the flows that the problem gives none of."""
        experiment = self.update.experiment
        planned = {dose.flow for dose in problem.doses}
        later = experiment.event_time > self.now
        found = {}
        for (name, role), amounts in zip(self.model.variables.events, experiment.events.T):
            own = later & (amounts > 0)
            if name not in planned and own.any():
                found[name, role] = dict(zip(experiment.event_time[own].tolist(), amounts[own].tolist()))
        return found

    def rest_of(self, problem: Problem) -> Problem:
        """Without the sample that the table already has, and with its inputs where the problem gives none."""
        model = self.model
        sampled = self.has_just_had("sample")
        samples = problem.samples
        if samples and sampled:
            volumes = [volume * (time != self.now) for time, volume in zip(samples.time, samples.value)]
            samples = Profile(samples.time, volumes)
        held = {name: self._held(name) for name in model.inputs if not self._is_named(name)}
        inputs = {**problem.inputs, **held}
        earliest, latest = problem.horizon_range
        decides = bool(problem.controls)
        for dose in problem.doses:
            times = dose.entry.times(None, latest)
            decides |= any(times > self.now) or (self.now in times and not self.has_just_had(dose.flow))
        require(decides or earliest < latest, f"nothing is left to decide at time {self.now:g}.")
        return replace(problem, samples=samples, inputs=inputs, initial={})


def _with_values(model: Model, experiment: Experiment, values: Mapping[str, float]) -> Experiment:
    """For the start values and per-run parameters that its table leaves open."""
    start = experiment.start.copy()
    origin = experiment.origin.astype(object)
    for i, name in enumerate(model.variables.integrated):
        if name in values and origin[i] not in _FROM_TABLE:
            start[i] = values[name]
            origin[i] = "column"
    return replace(experiment, start=start, origin=origin.astype(str))


def _now(model: Model, experiment: Experiment, time: float, problem: Problem) -> float:
    now = time or last_known(experiment)
    earliest, latest = problem.horizon_range
    name = experiment.name
    start = experiment.start_time
    require(now >= start, f"run '{name}' starts at {start:g}. Give a later time.")
    require(now < latest, f"run '{name}' has reached time {now:g}, and the horizon is {latest:g}. Extend it.")
    if not time and now < experiment.end_time < earliest:
        warn(
            f"the plan begins at the last measurement, at time {now:g}, though run '{name}' has rows until "
            f"{experiment.end_time:g}. If those have happened, give that as the time."
        )
    for dose in problem.doses:
        own = experiment.events[:, [flow == dose.flow for flow, _ in model.variables.events]].any(axis=1)
        times = np.setdiff1d(experiment.event_time[own], dose.entry.times(None, latest))
        if later := listed((f"{t:g}" for t in times if now < t < latest), 4):
            warn(
                f"the boluses of '{dose.flow}' that run '{name}' has at time {later} are not in the plan, which "
                "decides that feed. Add those times to the problem."
            )
    return now
