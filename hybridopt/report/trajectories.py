"""Plots over time: data, predictions and recipes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.patches import Patch

from ..base.records import require
from ..control.plan import Plan
from ..control.schedule import Mesh
from ..data.runs import Runs
from ..dynamics.grid import Grid
from ..model.experiment import bind
from ..model.model import Model
from ..results.predictor import Predictor
from .canvas import ALERT, INK, TEST, TRAINING, Canvas, colours, key, plain, titled

SIDE_BY_SIDE = 6  # runs; more are laid over each other


def draw_data(canvas: Canvas, model: Model, runs: Runs) -> None:
    """The measurements and signals as the model reads them."""
    experiments, signals = (
        bind(model, runs),
        [name for name in model.variables.signals if name not in model.variables.measured],
    )
    grid, names = Grid.of(model, experiments), [*model.observe, *signals]
    events = ["sample", *(f"{feed}_bolus" for feed in model.feeds)]
    given = np.flatnonzero(grid.rows[:, grid.layout.events].any(axis=0))
    require(names, "the model reads no column, so there is nothing to plot.")
    axes, shades = canvas.panels(len(names) + len(given)), colours(len(runs))
    for run, (experiment, colour) in enumerate(zip(experiments, shades)):
        found, rows = experiment.measurements, grid.rows[grid.span(run)]
        for j, ax in enumerate(axes[: len(model.observe)]):
            ax.plot(
                found.time[found.variable == j],
                found.value[found.variable == j],
                "o-",
                ms=3,
                lw=0.7,
                c=colour,
            )
        for i, ax in enumerate(axes[len(model.observe) : len(names)]):
            _signal(ax, grid, rows, i, colour)
        for k, ax in zip(given, axes[len(names) :]):
            _stems(ax, rows[:, 0], rows[:, grid.layout.events][:, k], colour)
    for ax, name in zip(axes, [*names, *(events[k] for k in given)]):
        ax.set(xlabel=titled(model, "time"), ylabel=titled(model, name))
    canvas.legend([(key(colour), name) for colour, name in zip(shades, runs.names)])


def draw_runs(canvas: Canvas, sources: Sequence[Predictor], runs: Runs) -> None:
    """Each run against the prediction of its own source."""
    model, names = sources[0].model, list(sources[0].model.observe) or list(sources[0].model.variables.states)
    apart = len(runs) <= SIDE_BY_SIDE
    wide = apart and len(runs) > 1
    axes = canvas.grid(len(names), len(runs), share_rows=True) if wide else canvas.panels(len(names))
    shades, flagged, banded = colours(len(runs)), False, False
    for k, (source, run) in enumerate(zip(sources, runs)):
        seen = run.name in source.training_runs and run.scored_after == -np.inf
        colour = (TRAINING if seen else TEST) if apart else shades[k]
        table = source.predict(run, times=60 if apart else 30, intervals=apart, refined=seen)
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
    line = "one step ahead" if sources[0].mode == "one-step" else "predicted"
    entries: list[tuple[Any, str]] = [(key(INK, "o", ""), "measured ± sd"), (key(INK), line)]
    if banded:
        entries += [(Patch(color=INK, alpha=0.3, lw=0), "95 %, true value")] * (not model.variables.lagged)
        entries += [(Patch(color=INK, alpha=0.12, lw=0), "95 %, new measurement")]
    entries += [(key(ALERT, "|", ""), "extrapolates")] * flagged
    canvas.legend(entries if apart else [(key(colour), name) for colour, name in zip(shades, runs.names)])


def draw_plan(canvas: Canvas, plan: Plan) -> None:
    model, schedule = plan._source.model, plan._schedule
    grid, controls, boluses = (
        Mesh(schedule, schedule.breaks).grid(plan._decisions),
        plan.problem.controls,
        plan.problem.boluses,
    )
    names = [*controls, *(f"{feed}_bolus" for feed in boluses), *model.variables.states]
    axes, flagged = dict(zip(names, canvas.panels(len(names)))), False
    for name in controls:
        _signal(axes[name], grid, grid.rows, model.variables.signals.index(name), TEST, width=1.6)
    for feed in boluses:
        _stems(
            axes[f"{feed}_bolus"],
            grid.time,
            grid.rows[:, grid.layout.events][:, 1 + list(model.feeds).index(feed)],
            TEST,
        )
    for name in model.variables.states:
        true_only = plan.trajectory.drop(columns=[f"{name}_lower", f"{name}_upper"], errors="ignore")
        flagged |= _prediction(axes[name], true_only, name, TRAINING, flags=True)
    for name, ax in axes.items():
        ax.set(xlabel=titled(model, "time"), ylabel=titled(model, name))
    entries: list[tuple[Any, str]] = [(key(TEST), "recipe"), (key(TRAINING), "predicted")]
    entries += [(Patch(color=TRAINING, alpha=0.3, lw=0), "95 %, true value")] * (plan.interval is not None)
    canvas.legend(entries + [(key(ALERT, "|", ""), "extrapolates")] * flagged)


def _signal(ax: Any, grid: Grid, rows: np.ndarray, i: int, colour: Any, width: float = 0.9) -> None:
    time, length = rows[:-1, grid.layout.time], rows[:-1, grid.layout.width]
    value, slope = rows[:-1, grid.layout.value.start + i], rows[:-1, grid.layout.slope.start + i]
    ax.plot(
        np.c_[time, time + length].ravel(), np.c_[value, value + slope * length].ravel(), c=colour, lw=width
    )


def _stems(ax: Any, time: np.ndarray, volume: np.ndarray, colour: Any) -> None:
    ax.vlines(time[volume > 0], 0, volume[volume > 0], color=colour)
    ax.plot(time[volume > 0], volume[volume > 0], "o", ms=3, c=colour)


def _points(ax: Any, points: pd.DataFrame, colour: Any) -> None:
    few = len(points) <= 60
    ax.errorbar(
        points["time"], points["measured"], points["sd"] if few else None,
        fmt="o", ms=3 if few else 1.5, c=colour, elinewidth=0.6, zorder=3,
    )  # fmt: skip


def _prediction(ax: Any, table: pd.DataFrame, name: str, colour: Any, flags: bool) -> bool:
    """Says whether it marked an extrapolation. A band far wider than the data is cut off, not the data."""
    ax.plot(table["time"], table[name], c=colour, lw=1.4 if len(table) < 200 else 0.8)
    low, high = ax.dataLim.intervaly
    reach = (high - low) or abs(high) or 1.0
    for suffix, alpha in (("", 0.12), ("_true", 0.2)):
        if f"{name}{suffix}_lower" in table:
            band = (
                table[f"{name}{suffix}_{end}"].clip(low - reach, high + reach) for end in ("lower", "upper")
            )
            ax.fill_between(table["time"], *band, color=colour, alpha=alpha, lw=0)
    outside = table["time"][table["extrapolates"]] if flags and "extrapolates" in table else []
    ax.plot(outside, np.full(len(outside), 0.02), "|", c=ALERT, ms=5, transform=ax.get_xaxis_transform())
    return len(outside) > 0
