"""Single shooting, solved by Levenberg-Marquardt with exact Jacobians."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..base import limits
from ..base.records import Array, require
from ..numerics.least_squares import Linearisation, Marquardt
from .method import Method
from .monitor import Outcome
from .state import Training

Penalty = Callable[[Array], tuple[Array, Array]]  # theta -> further residuals and their Jacobian
_REVIEW_EVERY = 8  # iterations, between looks at the steps and the decay


@dataclass(frozen=True, kw_only=True)
class LM(Method):
    """`tolerance` is the relative gain below which it stops: by default 1e-4 with a learner, else 1e-10."""

    name: ClassVar[str] = "lm"
    tolerance: float | None = None

    def _check(self) -> None:
        super()._check()
        require(self.tolerance is None or self.tolerance > 0, "tolerance must be positive.")

    def _run(self, training: Training, penalty: Penalty | None = None) -> Outcome:
        n = training.task.n_theta
        limits.check(n, limits.DENSE_UNKNOWNS, "the number of weights", "Train it with the method 'adam'.")

        def residuals(values: Array) -> Array:
            found = training.objective.residuals(values)
            return found if penalty is None else np.r_[found, penalty(values[:n])[0]]

        def linearise(values: Array) -> Linearisation:
            linear = training.objective.linearise(values)
            return linear if penalty is None else linear.extended(*penalty(values[:n]))

        training.nodes = None
        training.refine()
        solver = Marquardt(
            residuals, linearise, training.space(self.hold), training.values, tolerance_for(self, training)
        )
        for iteration in range(1, self.iterations + 1):
            if not solver.stuck:
                solver.step()
            if solver.stuck:
                return Outcome(
                    False, "The simulation or its derivatives were not finite, so 'lm' could not go on."
                )
            training.values, training.trained = solver.values, True
            if stop := training.see(solver.values, solver.space, patience=25):
                return stop
            if solver.converged or iteration % _REVIEW_EVERY == 0:
                if training.refine() | training.retune(self.hold):
                    solver.restart(training.space(self.hold))
                elif solver.converged:
                    training.tuning = training.tuning and bool(self.hold)
                    return Outcome(True, "Levenberg-Marquardt converged.")
        return self._out_of_iterations()


def tolerance_for(method: Method, training: Training) -> float:
    """A network's objective has long flat valleys, whose last digits change no prediction."""
    return getattr(method, "tolerance", None) or (1e-4 if training.task.model.learn else 1e-10)
