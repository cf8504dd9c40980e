"""Plots over time: data, predictions and updates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..base.errors import quietly
from ..base.records import Array, require
from ..data.runs import Runs
from ..dynamics.grid import Grid
from ..model.discrepancy import own_states
from ..model.experiment import Experiment, bind
from ..model.model import Model
from ..model.variables import column_of
from ..prediction import tables
from ..prediction.overrides import following, to_predict
from ..results.predictor import Predictor, was_trained_on
from .chart import ALERT, FAINT, INK, TEST, TRAINING, Chart, Panel, colours, panel_of, titled

SIDE_BY_SIDE = 6  # runs; more are laid over each other
_CURVE_POINTS = 60  # per run, beside its rows: enough for a smooth curve
_OVERLAID_CURVE_POINTS = 30  # fewer, since there are many runs
_FEW_POINTS = 60  # more error bars would hide each other
_LONG_CURVE = 200  # points; a thinner line keeps its detail visible


class Shown(NamedTuple):
    """A run, with what `predict` and `compare` give for it."""

    name: str
    role: str  # "training", "not trained on", or nothing if there was no fit
    curve: pd.DataFrame
    points: pd.DataFrame


def shown_runs(source: Predictor, runs: Runs, intervals: bool = True) -> list[Shown]:
    """A training run starts from the values that training refined."""
    found = {}
    seen = [run.name for run in runs if was_trained_on(source, run)]
    for refined, part in zip((False, True), runs.split(seen)):
        if part:
            times = _CURVE_POINTS if intervals else _OVERLAID_CURVE_POINTS
            result = following(source.record, part)
            experiments = to_predict(result, part)
            curves = tables.predicted(
                result, experiments, times, intervals=intervals, refined=refined, rough=True
            )
            points = curves[:0].assign(variable="")
            if source.model.observe:
                points = tables.compared(result, experiments, refined=False, intervals=False, rough=True)
            role = "training" if refined else "not trained on" if source.training_runs else ""
            for name in part.names:
                found[name] = Shown(name, role, curves[curves["run"] == name], points[points["run"] == name])
    return [found[name] for name in runs.names]


def data_chart(model: Model, runs: Runs) -> Chart:
    """The measurements and signals as the model reads them."""
    experiments = bind(model, runs)
    signals = [name for name in model.variables.signals if name not in model.variables.measured]
    grid = Grid.of(model, experiments)
    events = [column_of(*role) for role in model.variables.events]
    given = np.flatnonzero(grid.rows[:, grid.layout.events].any(axis=0))
    require([*model.observe, *signals], "the model reads no column, so there is nothing to plot.")
    panels = {name: panel_of(model, name) for name in [*model.observe, *signals, *(events[k] for k in given)]}
    for run, (experiment, colour) in enumerate(zip(experiments, colours(len(runs)))):
        found = experiment.measurements
        own = grid.only(run)
        for j, name in enumerate(model.observe):
            readings = found.where(found.variable == j)
            points = readings.time, readings.value
            panels[name].add("line", *points, colour=colour, size=0.7, label=experiment.name)
            panels[name].add("dots", *points, colour=colour)
        for i, name in enumerate(signals):
            panels[name].add("line", *signal_line(own, i), colour=colour, size=0.9, label=experiment.name)
        for k in given:
            add_stems(panels[events[k]], own.time, own.rows[:, grid.layout.events][:, k], colour)
    return Chart(list(panels.values()))


def side_by_side(
    source: Predictor, shown: Sequence[Shown], names: Sequence[str] = (), titles: bool = True
) -> Chart:
    """A panel for each variable of each run."""
    model = source.model
    line = "one step ahead" if source.mode == "one-step" else "predicted"
    panels = []
    for j, name in enumerate(names or list(model.observe) or model.variables.states):
        for run in shown:
            title = run.name[:30] + (f" ({run.role})" if run.role else "")
            panels.append(panel_of(model, name, title if j == 0 and titles else ""))
            _add_points(panels[-1], run.points[run.points["variable"] == name], INK, "measured ± sd")
            add_prediction(panels[-1], run.curve, name, TRAINING if run.role == "training" else TEST, line)
    return Chart(panels, len(shown) if len(shown) > 1 else 0)


def overlaid(model: Model, shown: Sequence[Shown]) -> Chart:
    """A panel for each variable, with all the runs."""
    panels = {name: panel_of(model, name) for name in model.observe or model.variables.states}
    for name in model.variables.final:
        panels[name] = Panel(f"{titled(model, name)}, measured", f"{titled(model, name)}, predicted")
        values = pd.concat([run.points["measured"][run.points["variable"] == name] for run in shown])
        panels[name].add("line", np.sort(values), np.sort(values), colour=FAINT, size=0.9)
    for name, panel in panels.items():
        for run, colour in zip(shown, colours(len(shown))):
            own = run.points[run.points["variable"] == name]
            # The runs end together, so over time their results would hide each other.
            if name in model.variables.final:
                panel.add("dots", own["measured"], own["predicted"], colour=colour, size=4, label=run.name)
                continue
            if len(own):
                panel.add("dots", own["time"], own["measured"], colour=colour, size=2.5)
            panel.add("line", run.curve["time"], run.curve[name], colour=colour, size=0.9, label=run.name)
    return Chart(list(panels.values()))


def updates_chart(source: Predictor, runs: Runs) -> Chart:
    """What is known of each run and what is forecast, for its unmeasured states too."""
    model = source.model
    require(len(runs) <= SIDE_BY_SIDE, f"this plot shows up to {SIDE_BY_SIDE} runs. Choose some.")
    updates = [source.predict(run, times=_CURVE_POINTS, update=True) for run in runs]
    with quietly():
        experiments = bind(model, runs)
    panels = []
    for j, name in enumerate(dict.fromkeys([*model.observe, *own_states(model)])):
        for run, table in zip(experiments, updates):
            title = run.name[:30] + " (unusual)" * bool(table["unusual_run"].any())
            panels.append(panel_of(model, name, title if j == 0 else ""))
            add_update(panels[-1], model, run, table, name)
    return Chart(panels, len(runs) if len(runs) > 1 else 0)


def add_update(panel: Panel, model: Model, run: Experiment, table: pd.DataFrame, name: str) -> None:
    """From a table with the column `known`."""
    now = table["time"][table["known"]].max()
    if name in model.observe:
        own = run.history.where(run.history.variable == list(model.observe).index(name))
        size = 3 if len(own.time) <= _FEW_POINTS else 1.5
        panel.add("dots", own.time, own.value, size=size, label="measured")
        flagged = [name in labels.split(", ") for labels in table.get("implausible", [""] * len(table))]
        off = pd.Series(np.abs(own.value - np.interp(own.time, table["time"], table[name])))
        is_furthest = (off == off.groupby(own.time).transform("max")).to_numpy()  # of its replicates
        is_outlier = np.isin(own.time, table["time"][flagged]) & is_furthest
        panel.add("crosses", own.time[is_outlier], own.value[is_outlier], colour=ALERT, label="outlier")
    add_prediction(panel, table[table["known"]], name, TRAINING, "so far")
    if not table["known"].all():
        add_prediction(panel, table[table["time"] >= now], name, TEST, "to come")
        panel.add("rule", now)


def add_prediction(panel: Panel, table: pd.DataFrame, name: str, colour: str, label: str) -> None:
    time = table["time"]
    if table[name].isna().any():
        _add_result(panel, table, name, colour)
        return
    size = 1.4 if len(table) < _LONG_CURVE else 0.8
    panel.add("line", time, table[name], colour=colour, size=size, label=label)
    for suffix, opacity, of in (("_true", 0.25, "true value"), ("", 0.12, "new measurement")):
        if f"{name}{suffix}_lower" in table:
            limits = table[f"{name}{suffix}_lower"], table[f"{name}{suffix}_upper"]
            panel.add("band", time, *limits, colour=colour, opacity=opacity, label=f"95 %, {of}")
    if "extrapolates" in table:
        panel.add("rug", time[table["extrapolates"]], colour=ALERT, label="extrapolates")


def _add_result(panel: Panel, table: pd.DataFrame, name: str, colour: str) -> None:
    """A result at harvest is a point, and no course."""
    due = table.dropna(subset=name)
    if len(due):
        panel.add("dots", due["time"], due[name], colour=colour, size=5, opacity=0.6)
    for suffix, opacity in (("_true", 0.25), ("", 0.12)):
        if len(due) and f"{name}{suffix}_lower" in due:
            limits = due[f"{name}{suffix}_lower"], due[f"{name}{suffix}_upper"]
            panel.add("bars", due["time"], *limits, colour=colour, size=10, opacity=opacity)
            # Bars set no axis limits, and a single point would leave them no room.
            panel.add("dots", np.tile(due["time"], 2), np.concatenate(limits), opacity=0)


def signal_line(grid: Grid, i: int) -> tuple[Array, Array]:
    """The corners of one run's signal."""
    rows = grid.rows[:-1]
    time = rows[:, grid.layout.time]
    length = rows[:, grid.layout.width]
    value = rows[:, grid.layout.value.start + i]
    slope = rows[:, grid.layout.slope.start + i]
    return np.c_[time, time + length].ravel(), np.c_[value, value + slope * length].ravel()


def add_stems(panel: Panel, time: Array, volume: Array, colour: str) -> None:
    time, volume = time[volume > 0], volume[volume > 0]
    stems = np.c_[0 * volume, volume, np.nan * volume]
    panel.add("line", np.repeat(time, 3), stems.ravel(), colour=colour)
    panel.add("dots", time, volume, colour=colour)


def _add_points(panel: Panel, points: pd.DataFrame, colour: str, label: str) -> None:
    if not len(points):
        return
    time, measured, sd = (points[column].to_numpy() for column in ("time", "measured", "sd"))
    are_few = len(points) <= _FEW_POINTS
    panel.add("dots", time, measured, colour=colour, size=3 if are_few else 1.5, label=label)
    if are_few:
        panel.add("bars", time, measured - sd, measured + sd, colour=colour)
