"""Training on rates estimated from splines, with no simulation: the classical and the modified direct method."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..base import limits
from ..base.records import Array, require
from ..dynamics.system import System
from ..learners import Regression
from ..numerics.least_squares import Linearisation, Marquardt
from .method import Method
from .monitor import Outcome
from .rates import Rates
from .state import Training


@dataclass(frozen=True, kw_only=True)
class Direct(Method):
    """Solve the balances for the learned outputs at each time, and fit each learner to that table."""

    name: ClassVar[str] = "direct"
    _simulates: ClassVar[bool] = False

    def _check(self) -> None:
        require(
            not self.hold, "'direct' fits each learner whole and cannot hold a group. Use 'modified-direct'."
        )

    def _run(self, training: Training) -> Outcome:
        task, system = training.task, training.system
        require(
            task.model.learn, "'direct' fits learned blocks, and this model has none. Use 'modified-direct'."
        )
        values = training.values.copy()
        decay = training.decay if not training.tuning and isinstance(training.decay, float) else None
        for name, (x, y) in rate_tables(Rates(task, 20, training.rng), system).items():
            learner, mean = system.learned[name].learner, y.mean(axis=0)
            weights = learner.train(x, y - mean, decay and decay / task.points, training.rng)
            mean = np.mean(y - learner.evaluate(x, weights, y.shape[1]), axis=0)
            weights[learner.groups(x.shape[1], y.shape[1]) == "output_biases"] += mean
            values[task.graph.weights[name]] = weights
        training.values = training.initial = values
        training.nodes, training.trained = None, True
        held = " Mechanistic parameters keep their starting values." if task.model.variables.estimated else ""
        return Outcome(True, f"The learners were fitted to specific rates estimated from splines.{held}")


def rate_tables(rates: Rates, system: System) -> dict[str, tuple[Array, Array]]:
    """For each block, the standardised inputs and the raw outputs that the estimated rates call for."""
    outputs, used = rates.specific(), rates.weight > 0
    inputs = system.graph.evaluate(
        "features", rates.states[0], rates.grid.points, rates.task.sketch.with_outputs(outputs)
    )
    used &= np.isfinite(inputs).all(axis=1)
    tables = {}
    for name, block in system.learned.items():
        x, inputs = np.hsplit(inputs, [len(block.inputs)])
        y, outputs = np.hsplit(outputs, [len(block.outputs)])
        tables[name] = block.standardised(x[used]), _unlinked(y[used], block)
    return tables


def _unlinked(outputs: Array, block: Regression) -> Array:
    raw = (outputs - block.offset) / block.scale
    for i, link in enumerate(block.links):
        inside = np.clip(raw[:, i], 0.02, 0.98 if link == "sigmoid" else None)  # noise may cross a bound
        if link != "linear":
            raw[:, i] = (
                np.log(inside / (1 - inside)) if link == "sigmoid" else inside + np.log(-np.expm1(-inside))
            )
    return raw


@dataclass(frozen=True, kw_only=True)
class ModifiedDirect(Method):
    """Minimise the time integral of the squared errors of the volumetric rates, each over its Monte Carlo
    variance from `repeats` draws of the measurement noise.
    """

    name: ClassVar[str] = "modified-direct"
    _simulates: ClassVar[bool] = False
    repeats: int = 100

    def _check(self) -> None:
        super()._check()
        require(self.repeats >= 2, "repeats must be at least 2.")

    def _run(self, training: Training) -> Outcome:
        task, graph, n = training.task, training.task.graph, training.task.n_theta
        limits.check(n, limits.DENSE_UNKNOWNS, "the number of weights", "Train it with the method 'adam'.")
        rates = Rates(task, self.repeats, training.rng)
        x, rows = rates.states[0], rates.grid.points
        # The integral counts as much as the measurements behind it, so that a decay means the same everywhere.
        share = rates.weight * task.counts[rates.grid.run]
        weight = np.sqrt(share / share.sum() * task.points / len(rates.measured))[:, None] / rates.sd
        weight = (
            weight
            * np.isfinite(graph.evaluate("conversion", x, rows, training.objective.p(training.values))).all(
                axis=1
            )[:, None]
        )

        def residuals(values: Array) -> Array:
            found = graph.evaluate("conversion", x, rows, training.objective.p(values))[:, rates.measured]
            return np.where(weight > 0, (found - rates.volumetric[0]) * weight, 0).ravel()

        def linearise(values: Array) -> Linearisation:
            slopes = graph.jacobian("conversion", "theta", x, rows, training.objective.p(values))[
                :, rates.measured
            ]
            slopes = np.where(weight[..., None] > 0, slopes * weight[..., None], 0)
            return Linearisation.plain(residuals(values), slopes.reshape(weight.size, n))

        solver = Marquardt(residuals, linearise, training.space(self.hold).head(n), training.values[:n], 1e-5)
        for _ in range(self.iterations):
            if solver.converged or solver.stuck or training.monitor.halted():
                break
            solver.step()
        training.values = np.r_[solver.values, training.values[n:]]
        training.nodes, training.trained = None, True
        if solver.converged:
            return Outcome(True, "The model was fitted to volumetric rates estimated from splines.")
        return training.monitor.halted() or self._out_of_iterations()
