"""A first guess of the trajectories, from the data alone, and the scales that follow from it."""

from dataclasses import dataclass

import numpy as np

from ..base.records import Array
from ..dynamics.graph import Graph
from ..dynamics.grid import Grid
from ..dynamics.stepper import Stepper
from ..learners.regression import compressed_table
from ..model.parts import Output
from ..uncertainty.readings import Readings

_KNEE = 0.25  # of the mean concentration: about where a Monod constant lies that the runs can show
_STEPS_PER_RUN = 30  # with the learned rates at rest, little more than dilution has to be followed
_BLOWN_UP = 1e4  # times the largest number in the data
_RIPPLE = 0.005  # of an input's mean: a controller's ripple must not be blown up into a signal
_NEWTON_STEPS = 12  # a logarithm or a square takes about six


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

    def __init__(self, graph: Graph, grid: Grid, readings: Readings, start: Array) -> None:
        self.graph = graph
        self.grid = grid
        self._variables = graph.model.variables
        resting = np.array([_resting(output) for output in self._variables.outputs.values()])
        self.p = self.with_outputs(resting)
        states = Stepper(graph, grid, grid.steps_for(_STEPS_PER_RUN)).runs.states(start, self.p)
        limit = _BLOWN_UP * max(np.abs(start).max(), np.abs(readings.value).max(initial=0), 1.0)
        bounded_runs = np.bincount(grid.run, ~(np.abs(states) < limit).all(axis=1)) == 0
        states = np.where(bounded_runs[grid.run, None], states, start[grid.run])
        self.measured = _inverted(graph, grid, readings, states, self.p)
        self.states = self._summed_up(self._joined(states, start))
        self._observed_size = np.zeros(len(graph.model.observe))
        np.maximum.at(self._observed_size, readings.variable, np.abs(readings.value) / 2)
        size = np.abs(self.states).max(axis=0)
        self.state_scale = np.where(size > 0, size, 1.0)
        features = graph.evaluate("features", self.states, grid.points, self.p)
        self.features = np.where(np.isfinite(features), features, 0.0)

    def with_outputs(self, outputs: Array) -> Array:
        """The graph's `p` with the learned outputs set to given values: (outputs,) or (points, outputs)."""
        guesses = [parameter.value for parameter in self._variables.estimated.values()]
        p = np.ones((*outputs.shape[:-1], self.graph.p.numel()))
        p[..., : len(guesses)] = guesses
        p[..., self.graph.offsets] = outputs
        p[..., self.graph.scales] = 0.0
        return p

    def input_scaling(self) -> tuple[Array, Array, Array]:
        """Each learner input's knee, centre and spread."""
        size = np.abs(self.features).mean(axis=0)
        compressed = [flag for name in self.graph.model.learn for flag in self._variables.compressed(name)]
        knee = np.where(compressed, np.where(size > 0, _KNEE * size, 1.0), 0.0)
        inputs = compressed_table(self.features, knee)
        return knee, inputs.mean(axis=0), spread_of(inputs)

    def output_scaling(self) -> tuple[Array, Array]:
        """An output's scale is the constant rate that would move the states it acts on through their range."""
        at_rest = self._typical_rates(self.p)
        raised = self.with_outputs(self.p[self.graph.offsets] + 1)  # for a product of two
        at_one = self._typical_rates(raised)
        scale = np.where(np.isfinite(at_rest), at_rest, np.where(np.isfinite(at_one), at_one, 1.0))
        offset = np.zeros(len(scale))
        for i, output in enumerate(self._variables.outputs.values()):
            scale[i] = output.scale or scale[i]
            if output.min is not None:
                offset[i] = output.min
                if output.max is not None:
                    scale[i] = output.max - output.min
            elif output.max is not None:
                offset[i] = output.max
                scale[i] = -scale[i]
        return offset, scale

    def _typical_rates(self, p: Array) -> Array:
        """For each output, the least value that explains the range of a state or a sensor that it acts on."""
        graph = self.graph
        at = self.states, self.grid.points, p
        weight = self.grid.quadrature / len(self.grid.names)
        with np.errstate(all="ignore"):
            effect = np.einsum("n,nxz->xz", weight, np.abs(graph.jacobian("derivative", "outputs", *at)))
            fed = weight @ np.nan_to_num(np.abs(graph.evaluate("transport", *at)))
            moved = np.maximum(np.ptp(self.states, axis=0), fed)  # what is fed is there to be used up
            measured = np.isin(np.arange(len(moved)), self.measured.state) & (moved > 0)
            by_state = np.where(measured, moved, self.state_scale)[:, None] / effect
            by_state = np.where(by_state > 0, by_state, np.inf)
            sensed = np.abs(graph.jacobian("observed", "outputs", *at)).mean(axis=0)
            size = self._observed_size[:, None]
            by_sensor = np.where(sensed * size > 0, size / sensed, np.inf)
        by_measured = np.min(by_state[measured], axis=0, initial=np.inf)
        by_any = np.min(np.vstack([by_state, by_sensor]), axis=0)
        return np.where(np.isfinite(by_measured), by_measured, by_any)

    def _summed_up(self, states: Array) -> Array:
        """With the integrals for results at harvest taken along these states."""
        if places := [list(self._variables.states).index(name) for name in self._variables.helpers]:
            grid = self.grid
            jumped = self.graph.evaluate("jumped", states, grid.rows, self.p)
            middle = (jumped + np.roll(states, -1, axis=0)) / 2
            slopes = self.graph.evaluate("derivative", middle, grid.middle, self.p)
            steps = jumped - states + slopes * grid.width[:, None]
            gains = np.nan_to_num(steps[:, places], posinf=0, neginf=0)
            for span in map(grid.span, range(len(grid.names))):
                states[span, places] = np.cumsum(gains[span], axis=0) - gains[span]
        return states

    def _joined(self, states: Array, start: Array) -> Array:
        grid = self.grid
        measured = self.measured
        for state in np.unique(measured.state):
            own = measured.state == state
            count = np.bincount(measured.node[own], minlength=len(grid))
            mean = np.bincount(measured.node[own], measured.value[own], len(grid)) / np.maximum(count, 1)
            known = count > 0
            known[grid.first[:-1]] = True
            mean[grid.first[:-1]] = start[:, state]
            for span in map(grid.span, range(len(grid.names))):
                if count[span].any():
                    time = grid.time[span]
                    states[span, state] = np.interp(time, time[known[span]], mean[span][known[span]])
            if state < len(self.graph.model.species) and mean[known].mean() > 0:
                states[:, state] = np.maximum(states[:, state], 0)  # noise, which a rate law may not survive
        lower, upper = np.array([entry.bounds for entry in self.graph.model.variables.integrated.values()]).T
        return np.clip(states, lower, upper)


def spread_of(inputs: Array) -> Array:
    """By which each column is standardised."""
    size = np.abs(inputs.mean(axis=0))
    spread = inputs.std(axis=0)
    steady = spread <= 1e-9 * size  # a constant, or a state that only the learner will move
    return np.where(steady, np.where(size > 0, 0.5 * size, 1.0), np.maximum(spread, _RIPPLE * size))


def _resting(output: Output) -> float:
    bounds = [bound for bound in (output.min, output.max) if bound is not None]
    return float(np.mean(bounds)) if bounds else 0.0


def _inverted(graph: Graph, grid: Grid, readings: Readings, guess: Array, p: Array) -> StateMeasurements:
    """Solve each observation of a single state for that state, by Newton's method."""
    reads = graph.depends("sensed", "x")
    single = (reads.sum(axis=1) == 1) & ~graph.depends("sensed", "outputs").any(axis=1)
    variables = graph.model.variables
    single &= ~reads[:, [name in variables.helpers for name in variables.integrated]].any(axis=1)
    single &= [name not in variables.translation.coefficients for name in graph.model.observe]
    keep = single[readings.variable]
    node = readings.node[keep]
    variable = readings.variable[keep]
    state = reads.argmax(axis=1)[variable]
    reading_sd = (readings.sd() / readings.slope)[keep]
    x = guess[node]
    each = np.arange(len(node))
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            miss = graph.evaluate("observed", x, grid.points[node], p)[each, variable] - readings.value[keep]
            slope = graph.jacobian("observed", "x", x, grid.points[node], p)[each, variable, state]
            solved = (np.abs(miss) <= 1e-6 * reading_sd) & (slope != 0)
            if solved.all():
                break
            x[each, state] -= miss / slope
        sd = reading_sd / np.abs(slope)
    columns = node, state, x[each, state], sd, readings.stated[keep]
    return StateMeasurements(*(column[solved] for column in columns))
