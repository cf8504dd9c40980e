"""A forecast as the tables that users get, and the warnings that go with it."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral

import numpy as np
import pandas as pd

from ..base.errors import listed, warn
from ..base.records import Array, require
from ..data.signals import snapped
from ..dynamics.grid import Grid
from ..model.experiment import Experiment
from ..model.model import Model
from ..uncertainty.intervals import LEVEL, interval
from ..uncertainty.readings import Readings
from .doubts import BOUND_TOLERANCE, in_training_domain
from .forecast import Forecast
from .interface import Result, has_learner

_SAME_TIME = 1e-9  # of a run's length, as when tables are read


def at_times(experiment: Experiment, times: Sequence[float] | int) -> Experiment:
    """The run, reported at these times, or at its own and this number of evenly spaced ones."""
    if isinstance(times, Integral):
        has_history = experiment.row_times[0] != experiment.all_times[0]
        first = experiment.row_times[0] if has_history else experiment.start_time
        wanted = np.r_[experiment.row_times, np.linspace(first, experiment.end_time, int(times))]
    else:
        wanted = np.array(times, float)
    require(wanted.size and np.isfinite(wanted).all(), "times must be finite numbers.")
    known = np.r_[experiment.start_time, experiment.all_times]
    tolerance = _SAME_TIME * np.ptp(known)
    nearest = known[np.clip(np.searchsorted(known, wanted - tolerance), 0, len(known) - 1)]
    wanted = np.where(np.abs(nearest - wanted) <= tolerance, nearest, wanted)
    wanted = np.unique(snapped(wanted))
    too_early = f"run '{experiment.name}' starts at time {known[0]:g}. Ask for no earlier time."
    require(wanted[0] >= known[0], too_early)
    return replace(experiment, row_times=wanted)


def reported_at(result: Result, experiment: Experiment, times: Sequence[float] | int | None) -> Experiment:
    """As `at_times`, where the result can predict other times than the run's own."""
    if result.model.variables.lagged and not isinstance(times, Integral):
        require(times is None, "this model predicts the rows of the data. Add rows for other times.")
    return experiment if times is None or result.model.variables.lagged else at_times(experiment, times)


def reporting_grid(result: Result, experiments: Sequence[Experiment]) -> Grid:
    """The grid that also has a node for every reported row."""
    return Grid.of(result.model, experiments, [experiment.row_times for experiment in experiments])


def predicted(
    result: Result,
    experiments: Sequence[Experiment],
    times: Sequence[float] | int | None,
    *,
    intervals: bool,
    refined: bool,
    level: float = LEVEL,
    rough: bool = False,
) -> pd.DataFrame:
    """Forecast these runs freely, as `Predictor.predict` does."""
    experiments = [reported_at(result, experiment, times) for experiment in experiments]
    grid = reporting_grid(result, experiments)
    forecast = result.forecast(experiments, grid, refined=refined, uncertain=intervals, rough=rough)
    return prediction_table(result, experiments, grid, forecast, level)


def prediction_table(
    result: Result, experiments: Sequence[Experiment], grid: Grid, forecast: Forecast, level: float = LEVEL
) -> pd.DataFrame:
    """One row per run and reported time. It warns of whatever makes them doubtful."""
    variables = result.model.variables
    forecast = in_training_domain(result, experiments, grid, forecast)
    nodes = np.concatenate([grid.nodes(run, e.row_times) for run, e in enumerate(experiments)])
    table = {"run": np.array(grid.names, object)[grid.run[nodes]], "time": grid.time[nodes]}
    table |= dict(zip(forecast.names, forecast.values[nodes].T))
    if forecast.variance is not None:
        for suffix, true in (("", False), ("_true", True)):
            for name, (lower, upper) in _intervals(result, experiments, forecast, true, level).items():
                table.setdefault(f"{name}{suffix}_lower", lower[nodes])
                table.setdefault(f"{name}{suffix}_upper", upper[nodes])
    if has_learner(result) or variables.lagged:
        table.setdefault("extrapolates", forecast.extrapolates[nodes])
    _warn_of_doubts(result, forecast, grid, nodes)
    return as_shown(result.model, experiments, pd.DataFrame(table))


def as_shown(model: Model, experiments: Sequence[Experiment], table: pd.DataFrame) -> pd.DataFrame:
    """Without helper states, and with each result at harvest left blank before then.

    A run's harvest is the last of its own rows and of the reported ones, or when the result was measured.
    """
    table = table.drop(columns=_columns_of(model.variables.helpers, table))
    for name in model.variables.final:
        is_due = np.zeros(len(table), bool)
        for run in experiments:
            measured = run.history.time[run.history.variable == list(model.observe).index(name)]
            times = np.r_[measured, max(run.all_times[-1], run.end_time)]
            is_due |= (table["run"] == run.name) & table["time"].isin(times)
        table.loc[~is_due, _columns_of([name], table)] = np.nan
        values = table[name][is_due]
        low, high = model.harvest[name].bounds
        for row in values.index[(values < low) | (values > high)][:1]:
            warn(
                f"'{name}' is predicted to be {values[row]:.4g}, outside its bounds, in run '{table['run'][row]}'."
            )
    return table


def _columns_of(names: Sequence[str], table: pd.DataFrame) -> list[str]:
    suffixes = "", "_lower", "_upper", "_true_lower", "_true_upper"
    return [name + suffix for name in names for suffix in suffixes if name + suffix in table]


def compared(
    result: Result, experiments: Sequence[Experiment], *, refined: bool, intervals: bool, rough: bool = False
) -> pd.DataFrame:
    """Forecast these runs, and set each measured value beside its prediction."""
    grid = Grid.of(result.model, experiments)
    forecast = result.forecast(experiments, grid, refined=refined, uncertain=intervals, rough=rough)
    return comparison_table(result, experiments, grid, forecast)


def training_wsse(result: Result, experiments: Sequence[Experiment]) -> float:
    """Of the training runs, from the start values that training refined."""
    return wsse_of(compared(result, experiments, refined=True, intervals=False, rough=True))


def wsse_of(table: pd.DataFrame) -> float:
    """Of a `comparison_table`. It rounds alike for any order of the rows."""
    return float(np.sort(((table["predicted"] - table["measured"]) / table["sd"]) ** 2).mean())


def comparison_table(
    result: Result, experiments: Sequence[Experiment], grid: Grid, forecast: Forecast
) -> pd.DataFrame:
    """One row per measured value."""
    names = list(result.model.observe)
    readings = Readings.of(result.model, experiments, grid, result.noise_for(experiments).default)
    predicted = forecast.values[readings.node, forecast.columns(names)[readings.variable]]
    table = {
        "run": np.array(grid.names, object)[readings.run],
        "time": grid.time[readings.node],
        "variable": np.array(names, object)[readings.variable],
        "measured": readings.value,
        "sd": readings.sd_in_own_unit(predicted),
        "predicted": predicted,
    }
    if forecast.variance is not None:
        limits = np.array(list(_intervals(result, experiments, forecast, False, LEVEL).values()))
        table["lower"], table["upper"] = limits[readings.variable, :, readings.node].T
    return pd.DataFrame(table)


def _intervals(
    result: Result, experiments: Sequence[Experiment], forecast: Forecast, true: bool, level: float
) -> dict[str, tuple[Array, Array]]:
    """For the true value of all that is reported, or for a new measurement of all that is observed."""
    assert forecast.variance is not None
    model = result.model
    if true and model.variables.lagged:
        return {}
    noise = result.noise_for(experiments)
    found = {}
    for j, name in enumerate(forecast.names if true else model.observe):
        k = forecast.names.index(name)
        value = forecast.values[:, k]
        found[name] = interval(
            model, name, value, forecast.variance[:, k], 0 if true else noise.interval_sd(j, value), level
        )
    return found


def _warn_of_doubts(result: Result, forecast: Forecast, grid: Grid, nodes: Array) -> None:
    if not result.status.succeeded:
        warn(f"this prediction comes from a fit that did not converge. {result.message}")
    starts = zip(grid.names, grid.time[grid.first[: len(grid.names)]])
    if late := [name for name, time in starts if result.correction and result.correction.is_under_way(time)]:
        warn(
            f"the Gaussian-process correction takes a run's first row for its start, and these begin much later than "
            f"the training runs: {listed(late, 5)}. For a run under way, give all its rows, and use update."
        )
    if forecast.variance is not None and not np.isfinite(forecast.variance[nodes]).all():
        row, column = np.argwhere(~np.isfinite(forecast.variance[nodes]))[0]
        place = grid.place(nodes[row])
        warn(f"'{forecast.names[column]}' has no interval in {place}, where its derivatives are not finite.")
    for label, outside in forecast.outside.items():
        where = nodes[outside[nodes]]
        if where.size:
            runs = listed((grid.names[run] for run in np.unique(grid.run[where])), 5)
            first = grid.place(where[0])
            warn(f"{label} leaves the region seen in training, first in {first} (runs: {runs}).")
    for name, state in result.model.variables.states.items():
        values = forecast.values[:, forecast.names.index(name)]
        excess = np.abs(values - np.clip(values, *state.bounds))
        if excess.max() > BOUND_TOLERANCE * np.abs(values).max():
            node = int(excess.argmax())
            warn(
                f"'{name}' is predicted to be {values[node]:.4g}, outside its bounds, in {grid.place(node)}."
            )
