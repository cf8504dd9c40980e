"""What multiple shooting and collocation share: the options, and the starts that IPOPT is given."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..base.errors import InputError
from ..base.records import require
from ..dynamics.schemes import Element
from ..dynamics.stepper import Stepper
from .direct import ModifiedDirect
from .ipopt import IpoptSolve
from .lm import LM
from .method import Method, check_dense_size, default_tolerance
from .training import Outcome, Training

# A minimum is poor if its WSSE is above both: twice what noise explains, and this share of the data's variation.
_POOR_WSSE = 2.0
_POOR_SHARE = 0.1


@dataclass(frozen=True, kw_only=True)
class Simultaneous(Method):
    """A method in which the states are unknowns too. `Shooting` describes the options."""

    hessian: Literal["gauss-newton", "exact"] = "gauss-newton"
    warm_start: bool = True
    tolerance: float | None = None

    def _check(self) -> None:
        super()._check()
        require(self.tolerance is None or self.tolerance > 0, "tolerance must be positive.")

    def _element(self, stepper: Stepper) -> Element | None:
        """The equations of one step, or None to shoot across whole intervals."""
        raise NotImplementedError

    def run(self, training: Training) -> Outcome:
        """Solve with IPOPT, from a warm start or, if that is poor, from the data. Not public API."""
        check_dense_size(training)
        if not self.warm_start:
            return self._tuned(training, cold=not training.trained)
        warm = self._single_shooting(training)
        if training.monitor.stopped:
            return warm
        if training.trained or not _is_poor(warm.training):
            return self._tuned(warm.training, cold=False)
        # Single shooting found a poor minimum, as it does on oscillations. Starts from the data do not.
        tried = []
        for outcome in self._attempts(training, warm.training):
            tried.append(outcome)
            if training.monitor.stopped or not _is_poor(outcome.training):
                break
        best = min(tried, key=lambda outcome: outcome.training.wsse)
        training.monitor.objective_changed()
        return tried[-1]._replace(training=best.training) if tried[-1].status.halted else best

    def _attempts(self, fresh: Training, warm: Training) -> Iterator[Outcome]:
        """From the warm start, from estimated rates, and from the measured states."""
        if np.isfinite(warm.wsse):
            yield self._tuned(warm, cold=False)
        fresh.monitor.objective_changed()
        from_rates = self._start_from_rates(fresh)
        if from_rates and np.isfinite(from_rates.wsse):
            yield self._tuned(from_rates, cold=False)
        fresh.monitor.objective_changed()
        yield self._tuned(fresh, cold=True)

    def _single_shooting(self, training: Training) -> Outcome:
        return LM(hold=self.hold, tolerance=self.tolerance).run(training)

    def _start_from_rates(self, training: Training) -> Training | None:
        try:
            direct = ModifiedDirect(hold=self.hold).run(training)
        except InputError:  # a state that it needs is not measured
            return None
        return self._single_shooting(direct.training).training

    def _tuned(self, training: Training, cold: bool) -> Outcome:
        """Solve, and again for as long as the decay changes."""
        outcome = self._solved(training, cold)
        while not training.monitor.stopped:
            retuned = outcome.training.retuned(self.hold)
            if retuned.has_objective_of(outcome.training):
                outcome = outcome._replace(training=retuned)
                break
            outcome = self._solved(retuned.refined(), cold=False)
        return outcome._replace(training=outcome.training.with_settled_decay(self.hold))

    def _solved(self, training: Training, cold: bool) -> Outcome:
        solve = IpoptSolve(
            self,
            training,
            self._element,
            exact=self.hessian == "exact",
            tolerance=self.tolerance or default_tolerance(training),
            cold=cold,
            polishing=self.warm_start and not cold,
        )
        return solve.run()


def _is_poor(training: Training) -> bool:
    """Whether much of the variation in the data is left unexplained, and more than the noise accounts for."""
    return training.wsse > max(_POOR_WSSE, _POOR_SHARE * training.task.observations.variation())
