"""The changing state of one fit, which each method takes up where the last one left it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from ..base.errors import SolveError
from ..base.records import Array
from ..dynamics.simulation import simulate
from ..dynamics.stepper import ACCURACY, Stepper
from ..dynamics.system import System
from ..numerics.least_squares import Space
from . import regularisation
from .monitor import Monitor, Outcome
from .objective import Objective
from .task import Decay, Task


class Training:
    def __init__(
        self,
        task: Task,
        system: System,
        decay: Decay | Literal["auto"],
        monitor: Monitor,
        rng: np.random.Generator,
    ) -> None:
        self.task, self.monitor, self.rng, self._template = task, monitor, rng, system
        self.values = self.initial = task.pack(system.theta, task.start)
        self.tuning = decay == "auto" and bool(task.decayed.any())  # until the decay has settled
        self.decay: Decay = regularisation.FIRST_DECAY if isinstance(decay, str) else decay
        self.accuracy, self._retunings = ACCURACY, 0
        self.objective = Objective(task, system.scaling, Stepper.of(task.graph, task.grid))
        self.trained = False  # whether a method has moved the values from their first guess
        self.nodes: Array | None = None  # the states that a simultaneous method solved for
        self._refine_around(task.sketch.states)

    @property
    def system(self) -> System:
        return self._template.with_theta(self.values[: self.task.n_theta])

    def snapshot(self) -> dict[str, Any]:
        return dict(vars(self))

    def restore(self, snapshot: dict[str, Any]) -> None:
        vars(self).update(snapshot)
        self.monitor.objective_changed()

    def space(self, hold: Sequence[str] = ()) -> Space:
        return self.task.space(self.initial, self.decay, hold)

    def cost(self, values: Array, space: Space) -> float:
        return space.cost(self.objective.residuals(values), values)

    def see(self, values: Array, space: Space, patience: int) -> Outcome | None:
        """Report an iterate. If the monitor says stop, `values` become the best ones."""
        outcome = self.monitor.see(values, self.cost(values, space), self.objective.wsse(values), patience)
        if outcome is not None:
            self.take_best()
        return outcome

    def take_best(self) -> None:
        if self.monitor.best is not None:
            self.values, self.nodes = self.monitor.best, None

    def simulated(self, system: System | None = None) -> Array:
        """The training runs by the adaptive integrator."""
        tolerance = min(1e-6 if self.task.model.learn else 1e-8, max(self.accuracy / 300, 1e-10))
        return simulate(system or self.system, self.task.grid, self.task.starts(self.values), tolerance)

    def refine(self) -> bool:
        """Add steps where the present trajectories need them, and say whether any did."""
        nodes = self.objective.states(self.values) if self.nodes is None else self.nodes
        if not (np.abs(nodes) < 1e6 * self.task.state_scale).all():  # fixed steps may be all that is unstable
            try:
                nodes = self.simulated()
            except SolveError:
                return False
        return self._refine_around(nodes)

    def retune(self, hold: Sequence[str] = ()) -> bool:
        """Choose the decay anew at the present values, and say whether it changed much."""
        if not self.tuning or not np.isfinite(self.objective.wsse(self.values)):
            return False
        assert isinstance(self.decay, float)
        linear = self.objective.linearise(self.values, bounds=False)
        chosen = regularisation.next_decay(self.task, linear, self.space(hold), self.values, self.decay)
        self._retunings += 1
        if abs(np.log(chosen / self.decay)) < 0.2 or self._retunings > regularisation.MOST_UPDATES:
            return False
        self.decay = chosen
        self.monitor.objective_changed()
        return True

    def _refine_around(self, nodes: Array) -> bool:
        stepper = self.objective.stepper
        refined = stepper.refined(nodes, self.objective.p(self.values), self.task.state_scale, self.accuracy)
        if refined is not stepper:
            self.objective = Objective(self.task, self.objective.scaling, refined)
            self.monitor.objective_changed()
        return refined is not stepper

    def smoothed_objective(self) -> Objective:
        """The objective on the twice differentiable stand-in of the model."""
        graph = self._template.smoothed().graph
        if graph is self.task.graph:
            return self.objective
        return Objective(self.task, self.objective.scaling, replace(self.objective.stepper, graph=graph))
