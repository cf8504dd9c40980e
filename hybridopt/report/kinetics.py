"""Plots of what was learned: rates over time and against their inputs, and PLS scores."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from matplotlib.patches import Patch

from ..base.records import Array, require
from ..data.runs import Runs
from ..dynamics.grid import Grid
from ..learners import PLS, Regression
from ..model.experiment import bind
from ..model.expressions import names_in
from ..model.model import Model
from ..model.reach import reached
from ..results.distilled import Distilled
from ..results.ensemble import Ensemble
from ..results.forecast import trajectories
from ..results.interface import models_of
from ..results.lagged import LaggedFit
from ..results.posterior import Z95
from ..results.predictor import Predictor
from ..results.tables import at_times
from .canvas import INK, TEST, TRAINING, Canvas, LegendEntry, colours, key, plain, titled

_RATE_POINTS = 40  # per run, beside its rows: enough for a smooth curve
_KINETICS_POINTS = 30  # fewer, since they are drawn as dots
_MOST_LAW_INPUTS = 3
_MOST_PANELS = 48  # inputs times outputs can be more than a figure holds


def draw_rates(canvas: Canvas, source: Predictor, runs: Runs) -> None:
    model = source.model
    require(model.learn, "this model has no learned rates.")
    if isinstance(source, Ensemble) and len(models_of(source.record)) > 1:
        source = source.members[0]  # the others have other rates
    table = source.predict(runs, times=_RATE_POINTS, intervals=False)
    _over_time(canvas, model, table, list(model.variables.outputs))


def draw_estimated_rates(canvas: Canvas, model: Model, table: pd.DataFrame) -> None:
    names = [f"{name}_rate" for name in model.variables.states if f"{name}_rate" in table]
    _over_time(canvas, model, table, [*names, *model.variables.outputs])


def _over_time(canvas: Canvas, model: Model, table: pd.DataFrame, names: list[str]) -> None:
    runs = dict(list(table.groupby("run", sort=False)))
    shades = colours(len(runs))
    spread = f"{names[0]}_sd" in table
    for ax, name in zip(canvas.panels(len(names)), names):
        for rows, colour in zip(runs.values(), shades):
            ax.plot(rows["time"], rows[name], c=colour, lw=1)
            if spread:
                low = rows[name] - rows[f"{name}_sd"]
                high = rows[name] + rows[f"{name}_sd"]
                ax.fill_between(rows["time"], low, high, color=colour, alpha=0.15, lw=0)
        ax.set(xlabel=titled(model, "time"), ylabel=_rate_title(model, name))
    entries: list[LegendEntry] = [(key(colour), name) for colour, name in zip(shades, runs)]
    if spread:
        entries.append((Patch(color=INK, alpha=0.15, lw=0), "± sd"))
    canvas.legend(entries)


def _rate_title(model: Model, name: str) -> str:
    """A state's rate is in the state's unit per time. A learned output has a unit of its own."""
    if name not in model.variables.outputs and model.time_unit:
        unit = model.variables.unit(name.removesuffix("_rate"))
        if unit:
            return plain(f"{name} ({unit}/{model.time_unit})")
    return titled(model, name)


def _visited(source: Predictor, runs: Runs, points: int) -> Iterator[tuple[Regression, Array, Array]]:
    """Each block of the first member, with its inputs along the runs and each row's run."""
    member = source.record.members[0]
    system = member.system
    experiments = bind(system.model, runs)
    if points:
        experiments = [at_times(experiment, points) for experiment in experiments]
    grid = Grid.of(system.model, experiments, [e.row_times for e in experiments])
    states, _ = trajectories(system, grid, member.start_rule.values(experiments, refined=True))
    inputs = system.graph.evaluate("features", states, grid.points, system.p)
    for block in system.learned.values():
        x, inputs = np.hsplit(inputs, [len(block.inputs)])
        yield block, x, grid.run


def draw_kinetics(canvas: Canvas, source: Predictor, runs: Runs) -> None:
    """Each output against each of its inputs, along the runs."""
    model = source.model
    require(model.learn, "this model has no learned rates.")
    blocks = list(_visited(source, runs, _KINETICS_POINTS))
    shades = np.array(colours(len(runs)))
    pairs = [
        (block, x, run, i, o)
        for block, x, run in blocks
        for o in range(len(block.outputs))
        for i in range(len(block.inputs))
    ]
    pairs = pairs[:_MOST_PANELS]
    columns = len(blocks[0][0].inputs)
    row_per_output = len(blocks) == 1 and columns > 1 and len(pairs) % columns == 0
    rows = len(pairs) // columns
    axes = canvas.grid(rows, columns, share_rows=True) if row_per_output else canvas.panels(len(pairs))
    for ax, (block, x, run, i, o) in zip(axes, pairs):
        ax.scatter(x[:, i], block.at(x)[:, o], s=4, c=shades[run], lw=0)
        ylabel = titled(model, block.outputs[o]) if i == 0 or not row_per_output else ""
        ax.set(xlabel=titled(model, block.inputs[i]), ylabel=ylabel)
    canvas.legend([(key(colour, "o", ""), name) for colour, name in zip(shades, runs.names)])


def has_scores(source: Predictor) -> bool:
    if isinstance(source, LaggedFit):
        return isinstance(source.regression.learner, PLS)
    return any(isinstance(block.learner, PLS) for block in source.model.learn.values())


def draw_scores(canvas: Canvas, source: Predictor, runs: Runs) -> None:
    """Output scores u against input scores t. A run that leaves the others' path is abnormal."""
    require(has_scores(source), "score plots need a PLS learner.")
    if isinstance(source, LaggedFit):
        tables = [source.table(run)[0].to_numpy() for run in runs]
        run_of_row = np.repeat(range(len(runs)), [len(table) for table in tables])
        blocks = [(source.regression, np.vstack(tables), run_of_row)]
    else:
        blocks = [entry for entry in _visited(source, runs, 0) if isinstance(entry[0].learner, PLS)]
    scored = [(block.scores(x), run) for block, x, run in blocks]
    panels = [(table, run, a + 1) for table, run in scored for a in range(table.shape[1] // 2)]
    shades = colours(len(runs))
    for ax, (table, run, a) in zip(canvas.panels(len(panels)), panels):
        for k, colour in enumerate(shades):
            ax.plot(table[f"t{a}"][run == k], table[f"u{a}"][run == k], "o", ms=3, c=colour, mew=0)
        ax.set(xlabel=f"input score t{a} (-)", ylabel=f"output score u{a} (-)")
    canvas.legend([(key(colour, "o", ""), name) for colour, name in zip(shades, runs.names)])


def draw_laws(canvas: Canvas, found: Distilled, rates: Sequence[str] = ()) -> None:
    """Each law beside the network along the runs: against what the law reads, and over time."""
    model = found.model
    panels = []
    for rate, rows in found.curves.groupby("rate", sort=False):
        if str(rate) in rates or not rates:
            read = reached(model, [str(rate)])
            inputs = [own.removeprefix("input ") for own in rows.dropna(axis=1) if own.startswith("input ")]
            shown = [text for text in inputs if read & set(names_in(text))] or inputs
            panels += [(str(rate), rows, f"input {text}", text) for text in shown[:_MOST_LAW_INPUTS]]
            panels.append((str(rate), rows, "time", "time"))
    for ax, (rate, rows, column, label) in zip(canvas.panels(len(panels)), panels):
        for kind, colour in (("network", TRAINING), ("law", TEST)):
            for _, run in rows.groupby("run", sort=False):
                ax.plot(run[column], run[kind], c=colour, lw=1)
        ax.set_ylim(ax.get_ylim())
        for kind, colour in (("network", TRAINING), ("law", TEST)):
            half = Z95 * rows[f"{kind}_sd"]
            ax.vlines(
                rows[column], rows[kind] - half, rows[kind] + half, color=colour, alpha=0.08, lw=3, zorder=0
            )
        ax.set(xlabel=titled(model, label), ylabel=titled(model, rate))
    canvas.legend(
        [(key(TRAINING), "network"), (key(TEST), "law"), (Patch(color=INK, alpha=0.15, lw=0), "95 %")]
    )
