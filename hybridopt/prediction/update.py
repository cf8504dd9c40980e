"""The update of one run for a whole result: each member's uncertainty, conditioned on the readings so far."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..base.errors import listed, warn
from ..base.records import require
from ..dynamics.grid import Grid
from ..jobs.parallel import one_thread
from ..model.experiment import Experiment
from ..model.measurements import Measurements
from ..model.model import Model
from ..uncertainty.conditioning import Conditioned, conditioned
from ..uncertainty.intervals import LEVEL
from . import tables
from .forecast import Forecast
from .forecasting import Described, by_member, described, forecast_from
from .interface import Member, Result, has_intervals

_MOST_NAMED = 3  # readings in a warning
_SLACK = 0.01  # of a state's size: what the estimate's soft bounds may leave of a violation


@dataclass(frozen=True, eq=False)
class Update:
    """`found` has what each member makes of the run, by its number."""

    result: Result
    experiment: Experiment
    now: float
    found: Mapping[int, Conditioned]

    @classmethod
    def of(cls, result: Result, experiment: Experiment, now: float) -> "Update":
        """From the readings up to `now`. It warns of those that are not as expected."""
        variables = result.model.variables
        require(
            not variables.lagged and not variables.measured,
            "this model predicts from past rows, and has no states of a run to update. Leave out update.",
        )
        (priors,) = described(result, [experiment], refined=False, uncertain=True)
        durations = [_duration(member) for member in result.members]
        with one_thread():
            found = by_member(
                priors, lambda k: conditioned(priors[k], experiment, now, durations[k], result.persistence)
            )
        update = cls(result, experiment, now, found)
        update.warn_of_doubts()
        return update

    @classmethod
    def reported_at(
        cls, result: Result, experiment: Experiment, times: Sequence[float] | int | None
    ) -> "Update":
        """From all of a run's readings, or those before its held-out end, for a table of these times."""
        now = last_known(experiment)
        update = cls.of(result, experiment if times is None else tables.at_times(experiment, times), now)
        warn_of_open_flows(result.model, update.experiment, max(update.experiment.end_time, now))
        return update

    @property
    def members(self) -> Described:
        return {k: own.uncertainty for k, own in self.found.items()}

    @property
    def is_unusual(self) -> bool:
        return bool(np.mean([own.is_unusual for own in self.found.values()]) > 0.5)

    @property
    def outliers(self) -> Measurements:
        """The readings that most members leave out."""
        each = list(self.found.values())
        return each[0].readings.where(np.mean([own.outliers for own in each], axis=0) > 0.5)

    def table(self, intervals: bool, level: float = LEVEL) -> pd.DataFrame:
        """As `tables.prediction_table`, with the columns of an update."""
        grid = tables.reporting_grid(self.result, [self.experiment])
        forecast = self.forecast(self.members, self.experiment, grid, intervals)
        table = tables.prediction_table(self.result, [self.experiment], grid, forecast, level)
        outliers = self.outliers
        names = np.array(list(self.result.model.observe), object)
        labels = [
            ", ".join(dict.fromkeys(names[outliers.variable[outliers.time == time]]))
            for time in table["time"]
        ]
        return table.assign(known=table["time"] <= self.now, implausible=labels, unusual_run=self.is_unusual)

    def forecast(self, members: Described, experiment: Experiment, grid: Grid, intervals: bool) -> Forecast:
        """Of this run, or of its rest under a recipe."""
        uncertain = intervals and has_intervals(self.result, updated=True)
        forecast = forecast_from(self.result, [members], [experiment], grid, uncertain)
        values = forecast.values.copy()
        states = self.result.model.variables.states.values() if self.now > self.experiment.start_time else ()
        for i, entry in enumerate(states):
            kept = np.clip(values[:, i], *entry.bounds)
            slack = _SLACK * max(self.result.members[0].system.state_scale[i], np.abs(kept).max())
            values[:, i] = np.where(np.abs(kept - values[:, i]) <= slack, kept, values[:, i])
        return replace(forecast, values=values)

    def warn_of_doubts(self) -> None:
        name = self.experiment.name
        observed = list(self.result.model.observe)
        shifts = [own.shift for own in self.found.values() if own.shift]
        if 2 * len(shifts) > len(self.found):
            variables, after, before = shifts[0]
            warn(
                f"run '{name}' differs from what the model expects: the readings of "
                f"{listed(repr(observed[j]) for j in variables)} shift between times {after:.6g} and {before:.6g}, "
                "and the update follows them. Check for an addition that was not logged, or for a faulty sensor."
            )
        elif self.is_unusual:
            warn(
                f"run '{name}' differs from what the model expects by more than noise and other runs explain. "
                "The update follows it as far as it can, so trust its forecast less, and check its inputs."
            )
        readings = [
            f"'{observed[j]}' = {value:.4g} at time {time:.6g}" for time, j, value in zip(*self.outliers[:3])
        ]
        if readings:
            warn(
                f"run '{name}': these outliers are implausible beside its other readings, and left out of the "
                f"update: {listed(readings, _MOST_NAMED)}. Check the values."
            )


def _duration(member: Member) -> float:
    """Of the training runs, where the update needs it."""
    if member.variation:
        return member.variation.duration
    return float(np.ptp(member.envelope.time)) if member.envelope else 0.0


def last_known(experiment: Experiment) -> float:
    times = experiment.history.time
    if experiment.row_times[0] > experiment.all_times[0]:  # its end is held out
        times = times[times < experiment.row_times[0]]
    return float(times.max(initial=experiment.start_time))


def warn_of_open_flows(model: Model, experiment: Experiment, until: float) -> None:
    """Where a flow does not simply hold after the table's last word on it."""
    for name, signal in zip(model.variables.signals, experiment.signals):
        if name not in model.variables.flows or not len(signal.time) or until <= signal.time[-1]:
            continue
        last = signal.time[-1]
        if f"{name}_total" in experiment.used.values() and last >= last_known(experiment):
            warn(
                f"run '{experiment.name}': '{name}_total' ends at time {last:g}, so '{name}' stops there. "
                f"If it goes on, add the total at time {until:g}."
            )
        if signal.slope[-1] < 0 and signal.at(np.array([until]))[0][0] < 0:
            warn(
                f"run '{experiment.name}': the slope of '{name}' takes it below zero after time {last:g}. Add a row."
            )
