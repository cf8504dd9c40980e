"""Reaction rates estimated from the measurements and the balances, with no kinetic model."""

from typing import Any

import numpy as np
import pandas as pd

from ..base.errors import InputError, listed
from ..base.records import Array, require
from ..data.read import Data, as_runs
from ..dynamics.stepper import Stepper
from ..model.experiment import bind
from ..model.model import Model
from .smoothing import Transport, smooth
from .task import Task


def estimate_rates(model: Model, data: Data, *, repeats: int = 100, seed: int = 0) -> pd.DataFrame:
    """Smoothed states, their volumetric rates (`X_rate`) and the learned outputs that these imply.

    Each comes with an `_sd` column: its spread when the estimate is repeated with the measurement noise
    added again, `repeats` times.
    """
    require(repeats >= 2, "repeats must be at least 2.")
    rates = Rates(Task(model, bind(model, as_runs(data, model))), repeats, np.random.default_rng(seed))
    names, grid = list(model.variables.integrated), rates.grid
    table: dict[str, Any] = {"run": np.array(grid.names, object)[grid.run], "time": grid.time}
    draws = {names[i]: rates.states[:, :, i] for i in rates.measured}
    draws |= {f"{names[i]}_rate": rates.volumetric[:, :, k] for k, i in enumerate(rates.measured)}
    draws |= dict(
        zip(
            model.variables.outputs,
            np.array([rates.specific(d) for d in range(repeats + 1)]).transpose(2, 0, 1),
        )
    )
    for name, values in draws.items():
        table[name], table[f"{name}_sd"] = values[0], values[1:].std(axis=0, ddof=1)
    return pd.DataFrame(table)[rates.weight > 0].reset_index(drop=True)


class Rates:
    """States (draws, points, states) and volumetric rates (draws, points, measured). Draw 0 is the data."""

    def __init__(self, task: Task, repeats: int, rng: np.random.Generator) -> None:
        self.task, self.measured = task, _measured_states(task)
        steps = task.grid.steps_for(40)
        self.grid, kept = task.grid.split(steps)
        grid, seen = self.grid, task.sketch.measured
        known = Stepper(task.graph, grid, np.ones(len(grid), int)).runs.states(task.start, task.sketch.p)
        sketch = task.grid.interpolated(task.sketch.states, steps)
        known = np.where(np.isfinite(known), known, sketch)
        known[:, self.measured] = sketch[:, self.measured]
        self.states = np.tile(known, (repeats + 1, 1, 1))
        self.volumetric = np.zeros((repeats + 1, len(grid), len(self.measured)))
        self.weight = grid.quadrature
        for k, state in enumerate(self.measured):
            keep, gain, flow_keep = self._transport(known, state)
            for run, span in enumerate(map(grid.span, range(len(grid.names)))):
                own = (seen.state == state) & (task.grid.run[seen.node] == run)
                node, value, sd = kept[seen.node[own]] - span.start, seen.value[own], seen.sd[own]
                if own.any() and task.experiments[run].origin[state] in ("model", "column"):
                    node, value, sd = (
                        np.r_[0, node],
                        np.r_[task.start[run, state], value],
                        np.r_[0.01 * sd.min(), sd],
                    )
                if len(np.unique(node)) < 3:
                    name = list(task.model.variables.integrated)[state]
                    raise InputError(
                        f"run '{grid.names[run]}' has '{name}' at fewer than three times, too few for a rate."
                    )
                noise = np.c_[np.zeros(len(node)), rng.normal(size=(len(node), repeats))]
                transport = Transport(grid.time[span], keep[span], gain[span], flow_keep[span])
                level, rate = smooth(
                    transport, node, value[:, None] + sd[:, None] * noise, sd, seen.stated[own].all()
                )
                self.states[:, span, state], self.volumetric[:, span, k] = level.T, rate.T
                self.weight[span.start + node.max() + 1 : span.stop] = 0  # past the last measurement
        self.states = np.clip(self.states, *task.state_bounds)
        spread = self.volumetric[1:].std(axis=0, ddof=1)
        self.sd = np.maximum(spread, 1e-3 * spread.mean(axis=0))

    def specific(self, draw: int = 0) -> Array:
        """The learned outputs (points, outputs) that best explain the volumetric rates, point by point."""
        graph, sketch, x, rows = self.task.graph, self.task.sketch, self.states[draw], self.grid.points
        size = np.abs(sketch.output_scaling()[1])
        outputs = np.tile(sketch.p[graph.offsets] + 0.5 * size, (len(x), 1))
        for _ in range(10 if len(size) else 0):
            p = sketch.with_outputs(outputs)
            miss = (
                graph.evaluate("conversion", x, rows, p)[:, self.measured] - self.volumetric[draw]
            ) / self.sd
            slopes = (
                graph.jacobian("conversion", "outputs", x, rows, p)[:, self.measured]
                * size
                / self.sd[..., None]
            )
            step = (np.linalg.pinv(np.nan_to_num(slopes), rcond=1e-10) @ np.nan_to_num(miss)[..., None])[
                ..., 0
            ]
            outputs -= step * size
            if np.abs(step).max() < 1e-6:
                break
        return outputs

    def _transport(self, states: Array, state: int) -> tuple[Array, Array, Array]:
        """Transport is linear in a concentration, so its values at 0 and at 1 tell all of it."""
        graph, grid, p, unit = self.task.graph, self.grid, self.task.sketch.p, self.task.state_scale[state]

        def line(name: str, x: Array, rows: Array) -> tuple[Array, Array]:
            at = [
                graph.evaluate(name, np.where(np.arange(x.shape[1]) == state, c, x), rows, p)[:, state]
                for c in (0, unit)
            ]
            return (at[1] - at[0]) / unit, at[0]

        jump_keep, jump_gain = line("jumped", states, grid.rows)
        halfway = (graph.evaluate("jumped", states, grid.rows, p) + np.roll(states, -1, axis=0)) / 2
        dilution, supply = line("transport", halfway, grid.middle)
        half = dilution * grid.width / 2  # the midpoint rule, which is exact for a steady feed
        flow_keep = (1 + half) / (1 - half)
        return flow_keep * jump_keep, flow_keep * jump_gain + supply * grid.width / (1 - half), flow_keep


def _measured_states(task: Task) -> Array:
    """The states whose rates can be estimated. Every other state that the rates read must be known."""
    graph, names = task.graph, np.array(list(task.model.variables.integrated))
    reads = graph.depends("derivative", "x") | graph.depends("jumped", "x")
    open_ended = graph.depends("derivative", "theta").any(axis=1)
    for _ in names:
        open_ended = open_ended | (reads & open_ended).any(axis=1)
    measured = np.isin(np.arange(len(names)), task.sketch.measured.state)
    measured &= graph.depends("conversion", "x").any(axis=1) | graph.depends("conversion", "theta").any(
        axis=1
    )
    needed = graph.depends("conversion", "x")[measured].any(axis=0) | graph.depends("features", "x").any(
        axis=0
    )
    missing = needed & open_ended & ~measured
    hidden = ~graph.depends("conversion", "outputs")[measured].any(axis=0)
    remedy = "Measure it, or train by simulation ('shooting', 'collocation', 'lm' or 'adam')."
    require(
        not missing.any(),
        f"estimating rates needs the state {listed(names[missing])}, which is not measured. {remedy}",
    )
    outputs = listed(np.array(list(task.model.variables.outputs))[hidden])
    require(
        not hidden.any(),
        f"the output {outputs} acts on no measured state, so it has no estimated rate. {remedy}",
    )
    require(measured.any(), f"estimating rates needs a measured state. {remedy}")
    return np.flatnonzero(measured)
