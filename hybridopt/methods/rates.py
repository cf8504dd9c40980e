"""Reaction rates estimated from the measurements and the balances, with no kinetic model."""

from typing import Any

import numpy as np
import pandas as pd

from ..base.errors import InputError, listed
from ..base.records import Array, require
from ..data.read import Data, as_runs
from ..dynamics.graph import Quantity
from ..dynamics.resets import require_timed
from ..dynamics.stepper import Stepper
from ..model.adapting import adapted
from ..model.experiment import bind
from ..model.model import Model
from ..numerics.smoothing import Transport, smooth
from ..objective.task import Task

_POINTS_PER_RUN = 40  # a few for each measurement of a sparsely sampled run
_KNOWN_START = 0.01  # the sd of a stated start value, as a share of the best measurement's
_LEAST_SD = 1e-3  # of a rate's mean sd, so that no single point takes all the weight
_NEWTON_STEPS = 10  # rates are mostly linear in the learned outputs, which takes one


def estimate_rates(model: Model, data: Data, *, repeats: int = 100, seed: int = 0) -> pd.DataFrame:
    """Smoothed states, their volumetric rates (`X_rate`) and the learned outputs that these imply.

    model:   its balances are used, and none of its kinetics
    data:    runs in which each needed state is measured at three or more times
    repeats: the number of Monte Carlo draws of the measurement noise, for the `_sd` columns
    seed:    of that noise

    Raises an `InputError` that names a state which is needed and not measured.

    Example:
        ho.estimate_rates(model, runs).plot("S", "mu", kind="scatter")
    """
    require(repeats >= 2, "repeats must be at least 2.")
    runs = as_runs(data, model)
    model = adapted(model, runs)
    rates = Rates(Task(model, bind(model, runs)), repeats, np.random.default_rng(seed))
    names = list(model.variables.integrated)
    outputs = np.array([rates.specific(draw) for draw in range(repeats + 1)])
    draws = {names[i]: rates.states[:, :, i] for i in rates.measured}
    draws |= {f"{names[i]}_rate": rates.volumetric[:, :, k] for k, i in enumerate(rates.measured)}
    draws |= {name: outputs[:, :, k] for k, name in enumerate(model.variables.outputs)}
    grid = rates.grid
    table: dict[str, Any] = {"run": np.array(grid.names, object)[grid.run], "time": grid.time}
    for name, values in draws.items():
        table[name] = values[0]
        table[f"{name}_sd"] = values[1:].std(axis=0, ddof=1)
    return pd.DataFrame(table)[rates.weight > 0].reset_index(drop=True)


class Rates:
    """States (draws, points, states) and volumetric rates (draws, points, measured). Draw 0 is the data."""

    def __init__(self, task: Task, repeats: int, rng: np.random.Generator) -> None:
        require_timed(task.model, "an estimate of the rates")
        self.task = task
        self.measured = _measured_states(task)
        steps = task.grid.steps_for(_POINTS_PER_RUN)
        self.grid, self._kept = task.grid.split(steps)
        grid = self.grid
        known = Stepper(task.graph, grid, np.ones(len(grid), int)).runs.states(task.start, task.sketch.p)
        sketch = task.grid.interpolated(task.sketch.states, steps)
        known = np.where(np.isfinite(known), known, sketch)
        known[:, self.measured] = sketch[:, self.measured]
        self.states = np.tile(known, (repeats + 1, 1, 1))
        self.volumetric = np.zeros((repeats + 1, len(grid), len(self.measured)))
        self.weight = grid.quadrature
        for k, state in enumerate(self.measured):
            keep, gain, flow_keep = self._transport(known, state)
            for run in range(len(grid.names)):
                span = grid.span(run)
                node, value, sd, stated = self._measurements(state, run)
                noise = np.c_[np.zeros(len(node)), rng.normal(size=(len(node), repeats))]
                transport = Transport(grid.time[span], keep[span], gain[span], flow_keep[span])
                level, rate = smooth(transport, node, value[:, None] + sd[:, None] * noise, sd, stated)
                self.states[:, span, state] = level.T
                self.volumetric[:, span, k] = rate.T
                self.weight[span.start + node.max() + 1 : span.stop] = 0  # past the last measurement
        self.states = np.clip(self.states, *task.state_bounds)
        spread = self.volumetric[1:].std(axis=0, ddof=1)
        self.sd = np.maximum(spread, _LEAST_SD * spread.mean(axis=0))

    def specific(self, draw: int = 0) -> Array:
        """The learned outputs (points, outputs) that best explain the volumetric rates, point by point."""
        graph = self.task.graph
        sketch = self.task.sketch
        size = np.abs(sketch.output_scaling()[1])
        outputs = np.tile(sketch.p[graph.offsets] + 0.5 * size, (len(self.grid), 1))
        for _ in range(_NEWTON_STEPS if len(size) else 0):
            at = self.states[draw], self.grid.points, sketch.with_outputs(outputs)
            rates = graph.evaluate("conversion", *at)[:, self.measured]
            slopes = graph.jacobian("conversion", "outputs", *at)[:, self.measured]
            miss = np.nan_to_num((rates - self.volumetric[draw]) / self.sd)
            inverse = np.linalg.pinv(np.nan_to_num(slopes * size / self.sd[..., None]), rcond=1e-10)
            step = (inverse @ miss[..., None])[..., 0]
            outputs -= step * size
            if np.abs(step).max() < 1e-6:
                break
        return outputs

    def _measurements(self, state: int, run: int) -> tuple[Array, Array, Array, bool]:
        """One state in one run: its nodes within the run, values, sds, and whether those were stated."""
        task = self.task
        measured = task.sketch.measured
        own = (measured.state == state) & (task.grid.run[measured.node] == run)
        node = self._kept[measured.node[own]] - self.grid.first[run]
        value = measured.value[own]
        sd = measured.sd[own]
        if own.any() and task.experiments[run].origin[state] in ("model", "column"):
            node = np.r_[0, node]
            value = np.r_[task.start[run, state], value]
            sd = np.r_[_KNOWN_START * sd.min(), sd]
        if len(np.unique(node)) < 3:
            name = list(task.model.variables.integrated)[state]
            problem = f"run '{self.grid.names[run]}' has '{name}' at fewer than three times"
            raise InputError(f"{problem}, too few to estimate a rate.")
        return node, value, sd, bool(measured.stated[own].all())

    def _transport(self, states: Array, state: int) -> tuple[Array, Array, Array]:
        """Transport is linear in a concentration, so its values at 0 and at 1 tell all of it."""
        graph = self.task.graph
        grid = self.grid
        p = self.task.sketch.p
        unit = self.task.state_scale[state]
        is_own = np.arange(states.shape[1]) == state

        def line(name: Quantity, x: Array, rows: Array) -> tuple[Array, Array]:
            at_zero = graph.evaluate(name, np.where(is_own, 0, x), rows, p)[:, state]
            at_unit = graph.evaluate(name, np.where(is_own, unit, x), rows, p)[:, state]
            return (at_unit - at_zero) / unit, at_zero

        jump_keep, jump_gain = line("jumped", states, grid.rows)
        halfway = (graph.evaluate("jumped", states, grid.rows, p) + np.roll(states, -1, axis=0)) / 2
        dilution, supply = line("transport", halfway, grid.middle)
        half = dilution * grid.width / 2  # the midpoint rule, which is exact for a steady feed
        flow_keep = (1 + half) / (1 - half)
        return flow_keep * jump_keep, flow_keep * jump_gain + supply * grid.width / (1 - half), flow_keep


def _measured_states(task: Task) -> Array:
    """The states whose rates can be estimated. Every other state that the rates read must be known."""
    graph = task.graph
    names = np.array(list(task.model.variables.integrated))
    reads = graph.depends("derivative", "x") | graph.depends("jumped", "x")
    open_ended = graph.depends("derivative", "theta").any(axis=1)
    for _ in names:
        open_ended = open_ended | (reads & open_ended).any(axis=1)
    rate_reads = graph.depends("conversion", "x")
    reacts = rate_reads.any(axis=1) | graph.depends("conversion", "theta").any(axis=1)
    measured = np.isin(np.arange(len(names)), task.sketch.measured.state) & reacts
    needed = rate_reads[measured].any(axis=0) | graph.depends("features", "x").any(axis=0)
    remedy = "Measure it, or train by simulation ('shooting', 'collocation', 'lm' or 'adam')."
    missing = listed(names[needed & open_ended & ~measured])
    require(not missing, f"estimating rates needs the state {missing}, which is not measured. {remedy}")
    acts = graph.depends("conversion", "outputs")[measured].any(axis=0)
    if hidden := listed(np.array(list(task.model.variables.outputs))[~acts]):
        problem = f"the output {hidden} acts on no measured state, so it has no estimated rate."
        raise InputError(f"{problem} {remedy}")
    require(reacts.any(), "the model has no kinetics, so there are no rates to estimate. Add reactions.")
    require(measured.any(), f"estimating rates needs a measured state. {remedy}")
    return np.flatnonzero(measured)
