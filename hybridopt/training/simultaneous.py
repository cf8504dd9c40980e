"""What multiple shooting and collocation share: the warm start, and IPOPT with a damped Hessian."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ..base import limits
from ..base.errors import InputError
from ..base.records import Array, require
from ..dynamics.schemes import Element
from ..dynamics.stepper import Stepper
from ..numerics.program import SOLVED, Iterate, Program
from .direct import ModifiedDirect
from .lm import LM, tolerance_for
from .method import Method
from .monitor import Outcome
from .state import Training
from .transcription import Transcription

_FEASIBLE = 1e-6  # of a state's scale


@dataclass(frozen=True, kw_only=True)
class Simultaneous(Method):
    hessian: Literal["gauss-newton", "exact"] = "gauss-newton"
    warm_start: bool = True
    tolerance: float | None = None

    def _check(self) -> None:
        super()._check()
        require(self.tolerance is None or self.tolerance > 0, "tolerance must be positive.")

    def _element(self, stepper: Stepper) -> Element | None:
        raise NotImplementedError

    def _run(self, training: Training) -> Outcome:
        limits.check(
            training.task.n_theta, limits.DENSE_UNKNOWNS, "the number of weights", "Use the method 'adam'."
        )
        if not self.warm_start:
            return self._tuned(training, cold=not training.trained)
        fresh, lm = training.snapshot(), LM(hold=self.hold, tolerance=self.tolerance)
        was_trained, outcome = training.trained, lm._run(training)
        if training.monitor.stopped:
            return outcome
        if was_trained or not _is_poor(training):
            return self._tuned(training, cold=False)
        # Single shooting found a poor minimum, as it does on oscillations. Starts from the data do not.
        tried = []
        for attempt in ("as is", "direct", "cold"):
            if attempt != "as is":
                training.restore(fresh)
            if attempt == "direct" and not self._start_from_rates(training, lm):
                continue
            if attempt == "cold" or np.isfinite(training.objective.wsse(training.values)):
                outcome = self._tuned(training, cold=attempt == "cold")
                tried.append((training.objective.wsse(training.values), training.snapshot(), outcome))
                if training.monitor.stopped or not _is_poor(training):
                    break
        _, best, best_outcome = min(tried, key=lambda entry: entry[0])
        training.restore(best)
        return outcome if outcome.final else best_outcome

    def _start_from_rates(self, training: Training, lm: LM) -> bool:
        try:
            ModifiedDirect(hold=self.hold)._run(training)
        except InputError:  # a state that it needs is not measured
            return False
        lm._run(training)
        return True

    def _tuned(self, training: Training, cold: bool) -> Outcome:
        outcome = _Solve(self, training, cold).run()
        while not training.monitor.stopped and training.retune(self.hold):
            training.refine()
            outcome = _Solve(self, training, False).run()
        training.tuning = training.tuning and bool(self.hold)
        return outcome


def _is_poor(training: Training) -> bool:
    """Whether much of the variation in the data is left unexplained, and more than the noise accounts for."""
    return training.objective.wsse(training.values) > max(2.0, 0.1 * training.task.observations.variation())


class _Solve:
    """One IPOPT solve. Gauss-Newton steps are damped as in Levenberg-Marquardt, by how the last one fared."""

    def __init__(self, method: Simultaneous, training: Training, cold: bool) -> None:
        self.method, self.training, self.cold = method, training, cold
        self.objective, self.space = training.smoothed_objective(), training.space(method.hold)
        element = method._element(self.objective.stepper)
        self.problem = Transcription(self.objective, self.space, element, method.hessian == "exact")
        self.tolerance = tolerance_for(method, training)
        self.damping = 10.0 if training.task.model.learn else 1e-3 if cold else 1e-8
        self.polishing = method.warm_start and not cold
        self.last: tuple[float, float] | None = None  # the merit and the violation
        self.small_steps, self.settled = 0, False
        self.outcome: Outcome | None = None
        self.level = 1.0  # the size of a typical squared residual

    def run(self) -> Outcome:
        training, problem = self.training, self.problem
        nodes = self._first_nodes()
        guess = problem.guess(training.values, nodes, follow_model=not self.cold)
        misfit = training.task.observations.residuals(
            self.objective.stepper.graph.evaluate(
                "observed", nodes, training.task.grid.points, self.objective.p(training.values)
            )
        )
        self.level = (
            1.0 if self.cold else float(np.clip(np.nan_to_num(np.mean(misfit**2), nan=1.0), 1e-8, 1e8))
        )
        self._set_damping()
        solution = Program(problem.variables, problem.pieces(), self._options()).solve(guess, self._watch)
        training.trained = True
        if training.monitor.stopped and self.outcome:
            return self.outcome
        if self.outcome or solution.status in SOLVED:
            training.values = solution.values[problem.unknowns]
            training.nodes = solution.values[problem.nodes[problem.kept]]
            return Outcome(True, f"IPOPT converged on the {self.method.name} problem.")
        training.take_best()
        if solution.status == "Maximum_Iterations_Exceeded":
            return self.method._out_of_iterations()
        reason = solution.status.replace("_", " ").lower()
        return Outcome(False, f"IPOPT gave up ({reason}){self._worst_defect(solution.values)}.")

    def _first_nodes(self) -> Array:
        training = self.training
        nodes = self.objective.states(training.values) if training.nodes is None else training.nodes
        self.cold = self.cold or not (np.abs(nodes) < 1e3 * training.task.state_scale).all()
        return training.task.sketch.states if self.cold else nodes

    def _options(self) -> dict[str, Any]:
        push = 1e-3 if self.cold else 1e-7
        return {
            "max_iter": self.method.iterations,
            "obj_scaling_factor": 1 / self.level,
            "nlp_scaling_method": "none",
            "tol": 1e-6,
            "constr_viol_tol": _FEASIBLE,
            "mu_init": 1e-3 if self.cold else 1e-7,
            "bound_push": push,
            "bound_frac": push,
            "bound_mult_init_method": "mu-based",
            "constr_mult_init_max": 1e9 if self.method.hessian == "exact" and not self.cold else 0,
            "max_soc": 2,
            **({"mumps_pivot_order": 2} if self.problem.element else {}),  # AMF is 3 times as fast there
        }

    def _set_damping(self) -> None:
        self.problem.damping[:, 0] = self.damping * self.level / self.space.scale**2

    def _watch(self, iterate: Iterate) -> bool:
        values = iterate.values[self.problem.unknowns]
        self.outcome = self.training.see(values, self.space, patience=25)
        # Near a solution the simulated cost tells a good step from one that only opens gaps between the
        # intervals. Far from one, or on unstable dynamics, it says nothing.
        simulated = self.space.cost(self.objective.residuals(values), values)
        merit = simulated if simulated < 2 * iterate.cost else iterate.cost
        if self.last is not None:
            before, violation = self.last
            gain = (before - merit) / max(merit, 1e-300)
            blocked = _FEASIBLE < 0.9 * violation < iterate.violation < 1.1 * violation  # by a bound
            small = abs(gain) <= self.tolerance and iterate.violation < 1e-2 and not blocked
            self.small_steps = self.small_steps + 1 if small else 0
            # Gauss-Newton converges linearly, so IPOPT's own test of the gradient may be out of reach.
            self.settled = self.settled or self.small_steps >= (1 if self.polishing else 3)
            restoring = iterate.violation < 0.5 * violation
            overshot = iterate.trials > 2 or (gain < -self.tolerance and not restoring)
            factor = 100 if self.settled else 4 if overshot else 0.5 if iterate.trials == 1 else 1
            self.damping = float(np.clip(self.damping * factor, 1e-9, 1e6))  # once settled, only gaps close
            self._set_damping()
        self.last = merit, iterate.violation
        if not self.outcome and self.settled and iterate.violation < _FEASIBLE:
            self.outcome = Outcome(True, "")
        return self.outcome is not None

    def _worst_defect(self, variables: Array) -> str:
        task, problem = self.training.task, self.problem
        nodes, left = variables[problem.nodes[problem.kept]], task.grid.left
        reached = self.objective.stepper.intervals.states(
            nodes[left], self.objective.p(variables[problem.unknowns])
        )
        with np.errstate(all="ignore"):
            defects = np.nan_to_num(np.abs(reached - nodes)[left + 1] / task.state_scale, nan=np.inf)
        interval, state = np.unravel_index(defects.argmax(), defects.shape)
        if defects.max() < 1e-3:
            return ""
        name = list(task.model.variables.integrated)[state]
        place = task.grid.place(left[interval])
        return f": the balance of '{name}' cannot be met in {place}. Check its bounds and rates"
