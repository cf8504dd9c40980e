"""Plots of what was learned: rates over time and against their inputs, and PLS scores."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..base.records import Array, require
from ..data.runs import Runs
from ..dynamics.grid import Grid
from ..learners import PLS, Regression
from ..model.discrepancy import own_states
from ..model.experiment import bind
from ..model.expressions import names_in
from ..model.model import Model
from ..model.reach import reached
from ..prediction.forecast import trajectories
from ..prediction.interface import models_of
from ..prediction.overrides import following, to_predict
from ..prediction.tables import at_times, predicted
from ..results.contents import Laws
from ..results.predictor import Predictor
from ..uncertainty.posterior import Z95
from .chart import TEST, TRAINING, Chart, Panel, colours, titled

_RATE_POINTS = 40  # per run, beside its rows: enough for a smooth curve
_KINETICS_POINTS = 30  # fewer, since they are drawn as dots
_MOST_LAW_INPUTS = 3
_MOST_PANELS = 48  # inputs times outputs can be more than a figure holds


def rates_chart(source: Predictor, runs: Runs) -> Chart:
    model = source.model
    require(model.learn, "this model has no learned rates.")
    result = following(source.record, runs)
    if len(models_of(result)) > 1:  # the other members have other rates
        result = replace(result, members=result.members[:1])  # type: ignore[type-var]
    experiments = to_predict(result, runs)
    table = predicted(result, experiments, _RATE_POINTS, intervals=False, refined=False, rough=True)
    return _over_time(model, table, list(model.variables.outputs))


def estimated_rates_chart(model: Model, table: pd.DataFrame) -> Chart:
    names = [f"{name}_rate" for name in own_states(model) if f"{name}_rate" in table]
    return _over_time(model, table, [*names, *model.variables.outputs])


def _over_time(model: Model, table: pd.DataFrame, names: list[str]) -> Chart:
    runs = list(table.groupby("run", sort=False))
    panels = [Panel(titled(model, "time"), _rate_title(model, name)) for name in names]
    for panel, name in zip(panels, names):
        for (run, rows), colour in zip(runs, colours(len(runs))):
            panel.add("line", rows["time"], rows[name], colour=colour, size=1, label=str(run))
            if f"{name}_sd" in rows:
                limits = rows[name] - rows[f"{name}_sd"], rows[name] + rows[f"{name}_sd"]
                panel.add("band", rows["time"], *limits, colour=colour, opacity=0.15, label="± sd")
    return Chart(panels)


def _rate_title(model: Model, name: str) -> str:
    """A state's rate is in the state's unit per time. A learned output has a unit of its own."""
    if name not in model.variables.outputs and model.time_unit:
        unit = model.variables.unit(name.removesuffix("_rate"))
        if unit:
            return f"{name} ({unit}/{model.time_unit})"
    return titled(model, name)


def _visited(source: Predictor, runs: Runs, points: int) -> Iterator[tuple[Regression, Array, Array]]:
    """Each block of the first member, with its inputs along the runs and each row's run."""
    member = source.record.members[0]
    system = member.system
    experiments = bind(system.model, runs)
    if points:
        experiments = [at_times(experiment, points) for experiment in experiments]
    grid = Grid.of(system.model, experiments, [e.row_times for e in experiments])
    states, _ = trajectories(system, grid, member.start_rule.values(experiments, refined=True), rough=True)
    inputs = system.graph.evaluate("features", states, grid.points, system.p)
    for block in system.learned.values():
        x, inputs = np.hsplit(inputs, [len(block.inputs)])
        yield block, x, grid.run


def kinetics_chart(source: Predictor, runs: Runs) -> Chart:
    """Each output against each of its inputs, along the runs."""
    model = source.model
    require(model.learn, "this model has no learned rates.")
    blocks = list(_visited(source, runs, _KINETICS_POINTS))
    panels: list[Panel] = []
    for block, x, run in blocks:
        pairs = itertools.product(zip(block.outputs, block.at(x).T), zip(block.inputs, x.T))
        for (output, values), (name, inputs) in itertools.islice(pairs, _MOST_PANELS - len(panels)):
            panels.append(Panel(titled(model, name), titled(model, output)))
            _add_by_run(panels[-1], inputs, values, run, runs, 2)
    columns = len(blocks[0][0].inputs)
    is_table = len(blocks) == 1 and columns > 1 and len(panels) % columns == 0
    return Chart(panels, columns if is_table else 0)


def _add_by_run(panel: Panel, x: Array, y: Array, run: Array, runs: Runs, size: float) -> None:
    for k, (name, colour) in enumerate(zip(runs.names, colours(len(runs)))):
        panel.add("dots", x[run == k], y[run == k], colour=colour, size=size, label=name)


def has_scores(source: Predictor) -> bool:
    lagged = source.contents.lagged
    blocks = [lagged[0]] if lagged else source.model.learn.values()
    return any(isinstance(block.learner, PLS) for block in blocks)


def scores_chart(source: Predictor, runs: Runs) -> Chart:
    """Output scores u against input scores t. A run that leaves the others' path is abnormal."""
    require(has_scores(source), "score plots need a PLS learner.")
    if source.contents.lagged:
        regression, inputs_of = source.contents.lagged
        tables = [inputs_of(run).to_numpy() for run in runs]
        run_of_row = np.repeat(range(len(runs)), [len(table) for table in tables])
        blocks = [(regression, np.vstack(tables), run_of_row)]
    else:
        blocks = [entry for entry in _visited(source, runs, 0) if isinstance(entry[0].learner, PLS)]
    panels = []
    for block, x, run in blocks:
        table = block.scores(x)
        for a in range(1, table.shape[1] // 2 + 1):
            panels.append(Panel(f"input score t{a} (-)", f"output score u{a} (-)"))
            _add_by_run(panels[-1], table[f"t{a}"].to_numpy(), table[f"u{a}"].to_numpy(), run, runs, 3)
    return Chart(panels)


def laws_chart(model: Model, found: Laws, rates: Sequence[str] = ()) -> Chart:
    """Each law beside the network along the runs: against what the law reads, and over time."""
    panels = []
    for rate in rates or found.curves["rate"].unique():
        rows = found.curves[found.curves["rate"] == rate]
        read = reached(model, [rate])
        inputs = [own.removeprefix("input ") for own in rows.dropna(axis=1) if own.startswith("input ")]
        shown = [text for text in inputs if read & set(names_in(text))] or inputs
        axes = [(text, f"input {text}") for text in shown[:_MOST_LAW_INPUTS]]
        for label, x in [*axes, ("time", "time")]:
            panel = Panel(titled(model, label), titled(model, rate))
            for kind, colour in (("network", TRAINING), ("law", TEST)):
                half = Z95 * rows[f"{kind}_sd"]
                limits = rows[kind] - half, rows[kind] + half
                interval = f"{kind}, 95 %"
                panel.add("bars", rows[x], *limits, colour=colour, size=3, opacity=0.12, label=interval)
                for _, run in rows.groupby("run", sort=False):
                    panel.add("line", run[x], run[kind], colour=colour, size=1, label=kind)
            panels.append(panel)
    return Chart(panels)
