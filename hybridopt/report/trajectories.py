"""Plots over time: data, predictions and recipes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.typing import ColorType

from ..base.errors import quietly
from ..base.records import require
from ..control.plan import Plan, PlanRecord
from ..control.proposing.proposal import Proposal
from ..data.runs import Runs
from ..dynamics.grid import Grid
from ..model.experiment import Experiment, bind
from ..model.model import Model
from ..results.predictor import Predictor, was_trained_on
from .canvas import ALERT, INK, TEST, TRAINING, Canvas, LegendEntry, colours, key, plain, titled

SIDE_BY_SIDE = 6  # runs; more are laid over each other
_CURVE_POINTS = 60  # per run, beside its rows: enough for a smooth curve
_OVERLAID_CURVE_POINTS = 30  # fewer, since there are many runs
_FEW_POINTS = 60  # more error bars would hide each other
_LONG_CURVE = 200  # points; a thinner line keeps its detail visible


def draw_data(canvas: Canvas, model: Model, runs: Runs) -> None:
    """The measurements and signals as the model reads them."""
    experiments = bind(model, runs)
    signals = [name for name in model.variables.signals if name not in model.variables.measured]
    grid = Grid.of(model, experiments)
    names = [*model.observe, *signals]
    events = ["sample", *(f"{feed}_bolus" for feed in model.feeds)]
    given = np.flatnonzero(grid.rows[:, grid.layout.events].any(axis=0))
    require(names, "the model reads no column, so there is nothing to plot.")
    axes = canvas.panels(len(names) + len(given))
    shades = colours(len(runs))
    for run, (experiment, colour) in enumerate(zip(experiments, shades)):
        found = experiment.measurements
        rows = grid.rows[grid.span(run)]
        for j, ax in enumerate(axes[: len(model.observe)]):
            own = found.variable == j
            ax.plot(found.time[own], found.value[own], "o-", ms=3, lw=0.7, c=colour)
        for i, ax in enumerate(axes[len(model.observe) : len(names)]):
            _signal(ax, grid, rows, i, colour)
        for k, ax in zip(given, axes[len(names) :]):
            _stems(ax, rows[:, 0], rows[:, grid.layout.events][:, k], colour)
    for ax, name in zip(axes, [*names, *(events[k] for k in given)]):
        ax.set(xlabel=titled(model, "time"), ylabel=titled(model, name))
    canvas.legend([(key(colour), name) for colour, name in zip(shades, runs.names)])


def draw_runs(canvas: Canvas, sources: Sequence[Predictor], runs: Runs) -> None:
    """Each run against the prediction of its own source."""
    model = sources[0].model
    names = list(model.observe) or list(model.variables.states)
    apart = len(runs) <= SIDE_BY_SIDE
    wide = apart and len(runs) > 1
    axes = canvas.grid(len(names), len(runs), share_rows=True) if wide else canvas.panels(len(names))
    shades = colours(len(runs))
    times = _CURVE_POINTS if apart else _OVERLAID_CURVE_POINTS
    flagged = False
    banded = False
    for k, (source, run) in enumerate(zip(sources, runs)):
        seen = was_trained_on(source, run)
        colour = (TRAINING if seen else TEST) if apart else shades[k]
        table = source.predict(run, times=times, intervals=apart, refined=seen)
        points = source.compare(run) if model.observe else None
        for j, name in enumerate(names):
            ax = axes[j * len(runs) + k] if wide else axes[j]
            if points is not None:
                _points(ax, points[points["variable"] == name], INK if apart else colour)
            flagged |= _prediction(ax, table, name, colour, flags=apart)
            banded |= f"{name}_lower" in table
            if not wide or k == 0:
                ax.set_ylabel(titled(model, name))
            if not wide or j == len(names) - 1:
                ax.set_xlabel(titled(model, "time"))
            if apart and j == 0:
                role = " (training)" if seen else " (not trained on)" if source.training_runs else ""
                ax.set_title(plain(run.name[:30] + role), fontsize=9)
    if apart:
        canvas.legend(_prediction_legend(sources[0], banded, flagged))
    else:
        canvas.legend([(key(colour), name) for colour, name in zip(shades, runs.names)])


def draw_updates(canvas: Canvas, source: Predictor, runs: Runs) -> None:
    """What is known of each run and what is forecast, for its unmeasured states too."""
    model = source.model
    require(len(runs) <= SIDE_BY_SIDE, f"this plot shows up to {SIDE_BY_SIDE} runs. Choose some.")
    names = list(dict.fromkeys([*model.observe, *model.variables.states]))
    wide = len(runs) > 1
    axes = canvas.grid(len(names), len(runs), share_rows=True) if wide else canvas.panels(len(names))
    entries: dict[str, LegendEntry] = {}
    for k, run in enumerate(runs):
        table = source.predict(run, times=_CURVE_POINTS, update=True)
        with quietly():
            (experiment,) = bind(model, Runs([run]))
        for j, name in enumerate(names):
            ax = axes[j * len(runs) + k]
            entries |= {
                label: (handle, label) for handle, label in _updated(ax, model, experiment, table, name)
            }
            ax.set(xlabel=titled(model, "time"), ylabel=titled(model, name))
        axes[k].set_title(plain(run.name[:30] + " (unusual)" * bool(table["unusual_run"].any())), fontsize=9)
    canvas.legend(list(entries.values()))


def _updated(ax: Axes, model: Model, run: Experiment, table: pd.DataFrame, name: str) -> list[LegendEntry]:
    """From a table with the column `known`."""
    entries: list[LegendEntry] = [(key(INK, "o", ""), "measured"), (key(TRAINING), "so far")]
    now = table["time"][table["known"]].max()
    if name in model.observe:
        own = run.history.where(run.history.variable == list(model.observe).index(name))
        ax.plot(own.time, own.value, "o", ms=3 if len(own.time) <= _FEW_POINTS else 1.5, c=INK, zorder=3)
        flagged = [name in labels.split(", ") for labels in table.get("implausible", [""] * len(table))]
        off = pd.Series(np.abs(own.value - np.interp(own.time, table["time"], table[name])))
        is_furthest = (off == off.groupby(own.time).transform("max")).to_numpy()  # of its replicates
        if (aside := np.isin(own.time, table["time"][flagged]) & is_furthest).any():
            ax.plot(own.time[aside], own.value[aside], "x", ms=7, c=ALERT, zorder=4)
            entries.append((key(ALERT, "x", ""), "implausible"))
    ax.update_datalim(np.c_[table["time"], table[name]])
    flags = _prediction(ax, table[table["known"]], name, TRAINING, flags=True)
    if not table["known"].all():
        flags |= _prediction(ax, table[table["time"] >= now], name, TEST, flags=True)
        ax.axvline(now, c=INK, lw=0.6, ls=":")
        entries.append((key(TEST), "to come"))
    if f"{name}_true_lower" in table:
        entries.append((Patch(color=INK, alpha=0.3, lw=0), "95 %, true value"))
    if f"{name}_lower" in table:
        entries.append((Patch(color=INK, alpha=0.12, lw=0), "95 %, new measurement"))
    return entries + [(key(ALERT, "|", ""), "extrapolates")] * flags


def _prediction_legend(source: Predictor, banded: bool, flagged: bool) -> list[LegendEntry]:
    line = "one step ahead" if source.mode == "one-step" else "predicted"
    entries: list[LegendEntry] = [(key(INK, "o", ""), "measured ± sd"), (key(INK), line)]
    if banded:
        if not source.model.variables.lagged:
            entries.append((Patch(color=INK, alpha=0.3, lw=0), "95 %, true value"))
        entries.append((Patch(color=INK, alpha=0.12, lw=0), "95 %, new measurement"))
    if flagged:
        entries.append((key(ALERT, "|", ""), "extrapolates"))
    return entries


def draw_plan(canvas: Canvas, plan: Plan) -> None:
    model = plan.record.source.model
    problem = plan.problem
    names = [*problem.controls, *(f"{feed}_bolus" for feed in problem.boluses), *model.variables.states]
    axes = dict(zip(names, canvas.panels(len(names))))
    _recipe(axes, plan.record, TEST)
    for name, ax in axes.items():
        ax.set(xlabel=titled(model, "time"), ylabel=titled(model, name))
    noisy = [f"{name}_{side}" for name in model.observe for side in ("lower", "upper")]
    true_only = plan.trajectory.drop(columns=noisy, errors="ignore")
    if underway := plan.record.schedule.goals.underway:
        run = replace(underway.update.experiment, row_times=np.array([underway.now]))
        past = Grid.of(model, [run], [run.row_times])
        for name in problem.controls:
            _signal(axes[name], past, past.rows, model.variables.signals.index(name), TRAINING, width=1.6)
            axes[name].axvline(underway.now, c=INK, lw=0.6, ls=":")
        each = [_updated(axes[name], model, run, true_only, name) for name in model.variables.states]
        return canvas.legend(list({entry[1]: entry for own in each for entry in own}.values()))
    flagged = False
    for name in model.variables.states:
        flagged |= _prediction(axes[name], true_only, name, TRAINING, flags=True)
    entries: list[LegendEntry] = [(key(TEST), "recipe"), (key(TRAINING), "predicted")]
    if plan.interval is not None:
        entries.append((Patch(color=TRAINING, alpha=0.3, lw=0), "95 %, true value"))
    if flagged:
        entries.append((key(ALERT, "|", ""), "extrapolates"))
    canvas.legend(entries)


def draw_proposal(canvas: Canvas, proposal: Proposal) -> None:
    """The recipes over each other and, from a fit, the states that they lead to."""
    problem = proposal.problem
    source = proposal.records[0].source
    model = source.model
    states = list(model.variables.states) if source.training_runs else []
    names = [*problem.controls, *(f"{feed}_bolus" for feed in problem.boluses), *states]
    require(names, "these recipes differ only in single values, so there is nothing to plot. See `recipes`.")
    axes = dict(zip(names, canvas.panels(len(names))))
    shades = colours(len(proposal.records))
    for run, record, colour in zip(proposal.runs["run"], proposal.records, shades):
        _recipe(axes, record, colour)
        if states:
            recipe = proposal.recipes[proposal.recipes["run"] == run]
            with quietly():
                table = source.predict(recipe, times=_CURVE_POINTS, intervals=False)
            for name in states:
                axes[name].plot(table["time"], table[name], c=colour, lw=1.4)
    for name, ax in axes.items():
        ax.set(xlabel=titled(model, "time"), ylabel=titled(model, name))
    canvas.legend([(key(colour), name) for colour, name in zip(shades, proposal.runs["run"])])


def _recipe(axes: dict[str, Axes], record: PlanRecord, colour: ColorType) -> None:
    model = record.source.model
    problem = record.schedule.problem
    grid = record.grid()
    for name in problem.controls:
        _signal(axes[name], grid, grid.rows, model.variables.signals.index(name), colour, width=1.6)
    for feed in problem.boluses:
        volumes = grid.rows[:, grid.layout.events][:, 1 + list(model.feeds).index(feed)]
        _stems(axes[f"{feed}_bolus"], grid.time, volumes, colour)


def _signal(ax: Axes, grid: Grid, rows: np.ndarray, i: int, colour: ColorType, width: float = 0.9) -> None:
    time = rows[:-1, grid.layout.time]
    length = rows[:-1, grid.layout.width]
    value = rows[:-1, grid.layout.value.start + i]
    slope = rows[:-1, grid.layout.slope.start + i]
    times = np.c_[time, time + length].ravel()
    values = np.c_[value, value + slope * length].ravel()
    ax.plot(times, values, c=colour, lw=width)


def _stems(ax: Axes, time: np.ndarray, volume: np.ndarray, colour: ColorType) -> None:
    ax.vlines(time[volume > 0], 0, volume[volume > 0], color=colour)
    ax.plot(time[volume > 0], volume[volume > 0], "o", ms=3, c=colour)


def _points(ax: Axes, points: pd.DataFrame, colour: ColorType) -> None:
    few = len(points) <= _FEW_POINTS
    sd = points["sd"] if few else None
    size = 3 if few else 1.5
    ax.errorbar(points["time"], points["measured"], sd, fmt="o", ms=size, c=colour, elinewidth=0.6, zorder=3)


def _prediction(ax: Axes, table: pd.DataFrame, name: str, colour: ColorType, flags: bool) -> bool:
    """Says whether it marked an extrapolation. A band far wider than the data is cut off, not the data."""
    ax.plot(table["time"], table[name], c=colour, lw=1.4 if len(table) < _LONG_CURVE else 0.8)
    low, high = ax.dataLim.intervaly
    reach = (high - low) or abs(high) or 1.0
    for suffix, alpha in (("", 0.12), ("_true", 0.2)):
        if f"{name}{suffix}_lower" in table:
            lower = table[f"{name}{suffix}_lower"].clip(low - reach, high + reach)
            upper = table[f"{name}{suffix}_upper"].clip(low - reach, high + reach)
            ax.fill_between(table["time"], lower, upper, color=colour, alpha=alpha, lw=0)
    outside = table["time"][table["extrapolates"]] if flags and "extrapolates" in table else []
    ax.plot(outside, np.full(len(outside), 0.02), "|", c=ALERT, ms=5, transform=ax.get_xaxis_transform())
    return len(outside) > 0
