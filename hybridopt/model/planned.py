"""What is done in a run, without its measurements, as plain data that a saved fit can hold."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..base.records import EMPTY, Array, Record, require
from ..data.signals import Signal
from .experiment import Experiment
from .measurements import Measurements
from .model import Model


@dataclass(frozen=True, eq=False, kw_only=True)
class PlannedRun(Record):
    start_time: float
    end_time: float
    start: Mapping[str, float] = EMPTY  # the start values and parameters that its table gives
    signals: Sequence[Array] = ()  # each one's pieces from the start on, as rows of time, value and slope
    events: Sequence[Array] = ()  # each one's time, then its entries as in `Experiment.events`

    def _check(self) -> None:
        require(all(own.shape[1:] == (3,) for own in self.signals), "signals: expected rows of three.")
        require(len({own.shape for own in self.events}) < 2, "events: expected rows of one length.")

    @classmethod
    def of(cls, run: Experiment) -> "PlannedRun":
        starts = zip(run.states, run.start, run.origin)
        given = {name: value for name, value, origin in starts if origin in ("column", "first row")}
        times = [np.r_[run.start_time, own.time[own.time > run.start_time]] for own in run.signals]
        return cls(
            start_time=run.start_time,
            end_time=run.end_time,
            start={**given, **run.overrides},
            signals=[np.column_stack([time, *own.at(time)]) for time, own in zip(times, run.signals)],
            events=list(np.c_[run.event_time, run.events]),
        )

    def experiment(self, name: str, read_by: Model, model: Model, start: Array, end: float) -> Experiment:
        """For a `model` that may have further states and rules, until `end`. `start` has what the run leaves open."""
        own, wanted = read_by.variables, model.variables
        table = np.array(self.events) if self.events else np.zeros((0, 1 + len(own.events)))
        matches = len(self.signals) == len(own.signals) and table.shape[1] == 1 + len(own.events)
        require(matches, f"the run '{name}' in the saved fit does not match its model. Fit again.")
        pieces = zip(own.signals, self.signals)
        signals = {key: Signal(rows[:, 0], rows[:, 1], rows[:, 2], rows[0, 1]) for key, rows in pieces}
        times = np.array([self.start_time, end])
        computed = wanted.start_formulas.keys() - self.start.keys()
        return Experiment(
            name=name,
            start_time=self.start_time,
            start=np.array([self.start.get(state, value) for state, value in zip(wanted.integrated, start)]),
            origin=np.array(["formula" if state in computed else "column" for state in wanted.integrated]),
            signals=[signals.get(key, Signal.constant(0.0)) for key in wanted.signals],
            event_time=table[:, 0],
            events=table[:, 1:]
            @ np.array([[role == other for other in wanted.events] for role in own.events]),
            history=Measurements.joined([]),
            all_times=times,
            row_times=times,
            used={},
            ignored=[],
            states=list(wanted.integrated),
        )
