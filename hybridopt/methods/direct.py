"""Training on rates estimated from splines, with no simulation: the classical and the modified direct method."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ..base.records import Array, require
from ..base.status import Status
from ..dynamics.system import System
from ..learners import Regression
from ..numerics.least_squares import Linearisation, Marquardt
from ..objective.task import Task
from .method import Method, check_dense_size, out_of_iterations
from .rates import Rates
from .training import Outcome, Training

_TABLE_REPEATS = 20  # draws of the noise; they only weight the species against each other
_INSIDE_LINK = 0.02  # of an output's scale: noise may cross a bound, where its link has no inverse
_TOLERANCE = 1e-5  # the relative gain at which to stop; estimated rates are far less exact than that


@dataclass(frozen=True, kw_only=True)
class Direct(Method):
    """Solve the balances for the learned outputs at each time, and fit each learner to that table."""

    name: ClassVar[str] = "direct"
    simulates: ClassVar[bool] = False

    def _check(self) -> None:
        remedy = "Use 'modified-direct'."
        require(not self.hold, f"'direct' fits each learner whole and cannot hold a group. {remedy}")

    def estimates(self, training: Training) -> Array:
        """The weights alone. Not public API."""
        return training.space(["parameters", "initial"]).free

    def run(self, training: Training) -> Outcome:
        """Replace each learner's weights. Not public API."""
        task = training.task
        blocks = task.model.learn
        require(blocks, "'direct' fits learned blocks, and this model has none. Use 'modified-direct'.")
        values = training.values.copy()
        decay = None
        if isinstance(training.decay, float) and not training.tuning:
            decay = training.decay / task.points
        for name, (x, y) in rate_tables(task, training.system, training.rng).items():
            learner = blocks[name].learner
            weights = learner.train(x, y - y.mean(axis=0), decay, training.rng)
            biases = learner.groups(x.shape[1], y.shape[1]) == "output_biases"
            weights[biases] += np.mean(y - learner.evaluate(x, weights, y.shape[1]), axis=0)
            values[task.graph.weights[name]] = weights
        message = "The learners were fitted to specific rates estimated from splines."
        if task.model.variables.estimated.keys() - task.model.variables.effects:
            message += " Mechanistic parameters keep their starting values."
        return Outcome(replace(training.moved_to(values), anchor=values), Status.CONVERGED, message)


def rate_tables(task: Task, system: System, rng: np.random.Generator) -> dict[str, tuple[Array, Array]]:
    """For each block, the standardised inputs and the raw outputs that the estimated rates call for."""
    rates = Rates(task, _TABLE_REPEATS, rng)
    outputs = rates.specific()
    p = task.sketch.with_outputs(outputs)
    inputs = system.graph.evaluate("features", rates.states[0], rates.grid.points, p)
    used = (rates.weight > 0) & np.isfinite(inputs).all(axis=1)
    tables = {}
    for name, block in system.learned.items():
        x, inputs = np.hsplit(inputs, [len(block.inputs)])
        y, outputs = np.hsplit(outputs, [len(block.outputs)])
        tables[name] = block.standardised(x[used]), _unlinked(y[used], block)
    return tables


def _unlinked(outputs: Array, block: Regression) -> Array:
    raw = (outputs - block.offset) / block.scale
    for i, link in enumerate(block.links):
        if link == "sigmoid":
            inside = np.clip(raw[:, i], _INSIDE_LINK, 1 - _INSIDE_LINK)
            raw[:, i] = np.log(inside / (1 - inside))
        elif link == "softplus":
            inside = np.maximum(raw[:, i], _INSIDE_LINK)
            raw[:, i] = inside + np.log(-np.expm1(-inside))
    return raw


@dataclass(frozen=True, kw_only=True)
class ModifiedDirect(Method):
    """Minimise the time integral of the squared errors of the volumetric rates, each over its Monte Carlo
    variance from `repeats` draws of the measurement noise.
    """

    name: ClassVar[str] = "modified-direct"
    simulates: ClassVar[bool] = False
    repeats: int = 100

    def _check(self) -> None:
        super()._check()
        require(self.repeats >= 2, "repeats must be at least 2.")

    def estimates(self, training: Training) -> Array:
        """Theta alone. Not public API."""
        return training.space(self.hold).free & (np.arange(len(training.values)) < training.task.n_theta)

    def run(self, training: Training) -> Outcome:
        """Fit theta to the rates. The start values stay as they are. Not public API."""
        check_dense_size(training)
        n = training.task.n_theta
        errors = _RateErrors(training, Rates(training.task, self.repeats, training.rng))
        space = training.space(self.hold).head(n)
        # Rates say nothing of a result at harvest, so its regression stays the one on the measured courses.
        space = replace(space, free=space.free & ~np.isin(np.arange(n), training.task.harvest.places))
        solver = Marquardt(errors.residuals, errors.linearise, space, training.values[:n], _TOLERANCE)
        for _ in range(self.iterations):
            if solver.converged or solver.stuck or training.monitor.halted():
                break
            solver.step()
        training = training.moved_to(np.r_[solver.values, training.values[n:]])
        if solver.converged:
            message = "The model was fitted to volumetric rates estimated from splines."
            return Outcome(training, Status.CONVERGED, message)
        if stop := training.monitor.halted():
            return Outcome(training, *stop)
        return out_of_iterations(self, training)


class _RateErrors:
    """The model's volumetric rates less the estimated ones, as weighted residuals of theta."""

    def __init__(self, training: Training, rates: Rates) -> None:
        task = training.task
        self._objective = training.objective
        self._rates = rates
        # The integral counts as much as the measurements behind it, so that a decay means the same everywhere.
        share = rates.weight * task.counts[rates.grid.run]
        points = share / share.sum() * task.points / len(rates.measured)
        defined = np.isfinite(self._conversion(training.values)).all(axis=1)
        self._weight = np.sqrt(points)[:, None] / rates.sd * defined[:, None]

    def residuals(self, theta: Array) -> Array:
        errors = self._conversion(theta)[:, self._rates.measured] - self._rates.volumetric[0]
        return np.where(self._weight > 0, errors * self._weight, 0).ravel()

    def linearise(self, theta: Array) -> Linearisation:
        slopes = self._objective.task.graph.jacobian("conversion", "theta", *self._arguments(theta))
        weight = self._weight[..., None]
        weighted = np.where(weight > 0, slopes[:, self._rates.measured] * weight, 0)
        return Linearisation.plain(self.residuals(theta), weighted.reshape(weight.size, len(theta)))

    def _conversion(self, theta: Array) -> Array:
        return self._objective.task.graph.evaluate("conversion", *self._arguments(theta))

    def _arguments(self, theta: Array) -> tuple[Array, Array, Array]:
        return self._rates.states[0], self._rates.grid.points, self._objective.p(theta)
