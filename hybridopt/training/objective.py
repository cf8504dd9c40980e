"""The weighted residuals of whole simulated runs, with their exact Jacobian and gradient."""

import numpy as np

from ..base.records import Array
from ..dynamics.sensitivity import value_jacobian
from ..dynamics.stepper import Stepper
from ..numerics.least_squares import Linearisation
from .task import Task

# Without constraints, a state bound is a penalty: passing it by this share of the scale costs one sd.
_BOUND_SD = 0.003


class Objective:
    """Residuals are the measurements' and, after them, one for each state bound that a node violates."""

    def __init__(self, task: Task, scaling: Array, stepper: Stepper) -> None:
        self.task, self.scaling, self.stepper = task, scaling, stepper
        self._last: tuple[bytes, list[Array], Array, Array] | None = None
        self._bounded = bool(np.isfinite(task.state_bounds).any())

    def p(self, values: Array) -> Array:
        return np.concatenate([values[: self.task.n_theta], self.scaling])

    def states(self, values: Array) -> Array:
        return self._evaluated(values)[1]

    def observed(self, values: Array) -> Array:
        return self._evaluated(values)[2]

    def misfit(self, values: Array) -> Array:
        """The measurements' residuals alone."""
        with np.errstate(all="ignore"):
            return self.task.observations.residuals(self.observed(values))

    def wsse(self, values: Array) -> float:
        """The mean squared weighted residual (Pinto et al. 2022, Eq. 3)."""
        with np.errstate(all="ignore"):
            return float(
                np.nan_to_num(np.sum(self.misfit(values) ** 2) / self.task.points, nan=np.inf, posinf=np.inf)
            )

    def residuals(self, values: Array) -> Array:
        return np.concatenate([self.misfit(values), self._violations(self.states(values))[2]])

    def linearise(self, values: Array, bounds: bool = True) -> Linearisation:
        task, p, nx = self.task, self.p(values), self.task.start.shape[1]
        node, state, violation = self._violations(self.states(values))
        name, ny = "observed_and_x" if bounds and len(node) else "observed", len(task.model.observe)
        of_values = value_jacobian(self.stepper, name, task.starts(values), p)
        jacobian = task.observations.weights @ of_values[:, :ny].reshape(-1, of_values.shape[2])
        residual, run = self.misfit(values), task.observations.run
        if name != "observed":
            penalties = of_values[node, ny + state] / (_BOUND_SD * task.state_scale[state, None])
            jacobian = np.vstack([jacobian, penalties])
            residual, run = np.r_[residual, violation], np.r_[run, task.grid.run[node]]
        return Linearisation(residual, jacobian[:, nx:], jacobian[:, task.local], run)

    def gradient(self, values: Array, emphasis: Array | float = 1.0) -> Array:
        """The gradient of ½·Σ emphasis·residual² by reverse mode. `emphasis` is for the measurements."""
        task, graph, p = self.task, self.stepper.graph, self.p(values)
        trace, states, observed = self._evaluated(values)
        pull = (task.observations.weights.T @ (emphasis * self.misfit(values))).reshape(observed.shape)
        seeds = np.einsum("ny,nyx->nx", pull, graph.jacobian("observed", "x", states, task.grid.points, p))
        node, state, violation = self._violations(states)
        seeds[node, state] += violation / (_BOUND_SD * task.state_scale[state])
        start, theta = self.stepper.runs.gradient(trace, p, seeds)
        if graph.depends("observed", "theta").any():
            theta += np.einsum(
                "ny,nyw->w", pull, graph.jacobian("observed", "theta", states, task.grid.points, p)
            )
        return task.pack(theta, start)

    def _evaluated(self, values: Array) -> tuple[list[Array], Array, Array]:
        if self._last is None or self._last[0] != values.tobytes():
            start, p, paths = self.task.starts(values), self.p(values), self.stepper.runs
            trace = paths.trace(start, p)
            states = paths.gathered(start, trace)
            observed = self.stepper.graph.evaluate("observed", states, self.task.grid.points, p)
            self._last = values.tobytes(), trace, states, observed
        return self._last[1:]

    def _violations(self, states: Array) -> tuple[Array, Array, Array]:
        if not self._bounded:
            return np.zeros(0, int), np.zeros(0, int), np.zeros(0)
        with np.errstate(all="ignore"):
            excess = states - np.clip(states, *self.task.state_bounds)
            node, state = np.nonzero(excess)
            return node, state, excess[node, state] / (_BOUND_SD * self.task.state_scale[state])
