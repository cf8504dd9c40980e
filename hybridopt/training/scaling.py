"""A first guess of the trajectories, from the data alone, and the scales that follow from it."""

from dataclasses import dataclass

import numpy as np

from ..base.records import Array
from ..dynamics.graph import Graph
from ..dynamics.grid import Grid
from ..dynamics.stepper import Stepper
from ..learners.regression import compressed_table
from ..model.parts import Output
from .observations import Observations

_KNEE = 0.25  # of the mean concentration


@dataclass(frozen=True)
class StateMeasurements:
    """The measurements that tell one state each, in that state's own terms."""

    node: Array
    state: Array
    value: Array
    sd: Array
    stated: Array


class Sketch:
    """States joined up from their measurements. The others follow the model with its learned rates at rest."""

    def __init__(self, graph: Graph, grid: Grid, observations: Observations, start: Array) -> None:
        self.graph, self.grid, model = graph, grid, graph.model
        resting = np.array([_resting(output) for output in model.variables.outputs.values()])
        self.p = self.with_outputs(resting)
        states = Stepper(graph, grid, grid.steps_for(30)).runs.states(start, self.p)
        limit = 1e4 * max(np.abs(start).max(), np.abs(observations.value).max(initial=0), 1.0)
        sound = np.bincount(grid.run, ~(np.abs(states) < limit).all(axis=1)) == 0
        states = np.where(sound[grid.run, None], states, start[grid.run])
        self.measured = _inverted(graph, grid, observations, states, self.p)
        self.states = self._joined(states, start)
        self._observed_size = np.zeros(len(model.observe))
        np.maximum.at(self._observed_size, observations.variable, np.abs(observations.value) / 2)
        size = np.abs(self.states).max(axis=0)
        self.state_scale = np.where(size > 0, size, 1.0)
        features = graph.evaluate("features", self.states, grid.points, self.p)
        self.features = np.where(np.isfinite(features), features, 0.0)

    def with_outputs(self, outputs: Array) -> Array:
        """The graph's `p` with the learned outputs set to given values: (outputs,) or (points, outputs)."""
        graph = self.graph
        p = np.ones((*outputs.shape[:-1], graph.p.numel()))
        p[..., : len(graph.model.variables.estimated)] = [
            parameter.value for parameter in graph.model.variables.estimated.values()
        ]
        p[..., graph.offsets], p[..., graph.scales] = outputs, 0.0
        return p

    def input_scaling(self) -> tuple[Array, Array, Array]:
        """Each learner input's knee, centre and spread."""
        model, size = self.graph.model, np.abs(self.features).mean(axis=0)
        bent = [flag for name in model.learn for flag in model.variables.compressed(name)]
        knee = np.where(bent, np.where(size > 0, _KNEE * size, 1.0), 0.0)
        inputs = compressed_table(self.features, knee)
        centre, spread = inputs.mean(axis=0), inputs.std(axis=0)
        steady = spread <= 1e-9 * np.abs(centre)  # a constant, or a state that only the learner will move
        # The floor keeps a controller's ripple from being blown up into a signal.
        spread = np.maximum(spread, 0.005 * np.abs(centre))
        return knee, centre, np.where(steady, np.where(centre != 0, 0.5 * np.abs(centre), 1.0), spread)

    def output_scaling(self) -> tuple[Array, Array]:
        """An output's scale is the constant rate that would move the states it acts on through their range."""
        outputs = list(self.graph.model.variables.outputs.values())
        scale = self._reach(self.p)
        scale = np.where(
            np.isfinite(scale), scale, self._reach(self.with_outputs(self.p[self.graph.offsets] + 1))
        )
        scale = np.array(
            [output.scale or (s if np.isfinite(s) else 1.0) for output, s in zip(outputs, scale)]
        )
        offset = np.zeros(len(outputs))
        for i, output in enumerate(outputs):
            if output.min is not None:
                offset[i], scale[i] = output.min, scale[i] if output.max is None else output.max - output.min
            elif output.max is not None:
                offset[i], scale[i] = output.max, -scale[i]
        return offset, scale

    def _reach(self, p: Array) -> Array:
        graph, grid = self.graph, self.grid
        weight = grid.quadrature / len(grid.names)
        with np.errstate(all="ignore"):
            effect = np.einsum(
                "n,nxz->xz",
                weight,
                np.abs(graph.jacobian("derivative", "outputs", self.states, grid.points, p)),
            )
            transport = np.nan_to_num(np.abs(graph.evaluate("transport", self.states, grid.points, p)))
            moved = np.maximum(
                np.ptp(self.states, axis=0), weight @ transport
            )  # what is fed is there to be used up
            measured = np.isin(np.arange(len(moved)), self.measured.state) & (moved > 0)
            reach = np.where(measured, moved, self.state_scale)[:, None] / effect
            reach = np.where(reach > 0, reach, np.inf)
            seen = np.min(reach[measured], axis=0, initial=np.inf)
            direct = np.abs(graph.jacobian("observed", "outputs", self.states, grid.points, p)).mean(axis=0)
            through_sensor = np.min(
                np.where(
                    direct * self._observed_size[:, None] > 0, self._observed_size[:, None] / direct, np.inf
                ),
                axis=0,
                initial=np.inf,
            )
        return np.where(np.isfinite(seen), seen, np.minimum(reach.min(axis=0), through_sensor))

    def _joined(self, states: Array, start: Array) -> Array:
        grid, measured = self.grid, self.measured
        for state in np.unique(measured.state):
            own = measured.state == state
            count = np.bincount(measured.node[own], minlength=len(grid))
            mean = np.bincount(measured.node[own], measured.value[own], len(grid)) / np.maximum(count, 1)
            known = count > 0
            known[grid.first[:-1]], mean[grid.first[:-1]] = True, start[:, state]
            for span in map(grid.span, range(len(grid.names))):
                if count[span].any():
                    states[span, state] = np.interp(
                        grid.time[span], grid.time[span][known[span]], mean[span][known[span]]
                    )
            if state < len(self.graph.model.species) and mean[known].mean() > 0:
                states[:, state] = np.maximum(states[:, state], 0)  # noise, which a rate law may not survive
        lower, upper = np.array([entry.bounds for entry in self.graph.model.variables.integrated.values()]).T
        return np.clip(states, lower, upper)


def _resting(output: Output) -> float:
    bounds = [bound for bound in (output.min, output.max) if bound is not None]
    return float(np.mean(bounds)) if bounds else 0.0


def _inverted(
    graph: Graph, grid: Grid, observations: Observations, guess: Array, p: Array
) -> StateMeasurements:
    """Solve each observation of a single state for that state, by Newton's method."""
    reads = graph.depends("observed", "x")
    single = (reads.sum(axis=1) == 1) & ~graph.depends("observed", "outputs").any(axis=1)
    keep = single[observations.variable]
    node, variable, target = observations.node[keep], observations.variable[keep], observations.value[keep]
    state, x, each = reads.argmax(axis=1)[variable], guess[node], np.arange(len(node))
    with np.errstate(all="ignore"):
        for _ in range(12):
            miss = graph.evaluate("observed", x, grid.points[node], p)[each, variable] - target
            slope = graph.jacobian("observed", "x", x, grid.points[node], p)[each, variable, state]
            solved = (np.abs(miss) <= 1e-6 * observations.sd[keep]) & (slope != 0)
            if solved.all():
                break
            x[each, state] -= miss / slope
        sd = observations.sd[keep] / np.abs(slope)
    return StateMeasurements(
        *(v[solved] for v in (node, state, x[each, state], sd, observations.stated[keep]))
    )
