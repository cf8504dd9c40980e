"""Where a fit stands. It is never changed: each method takes one, and returns the next."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from ..base.errors import SolveError
from ..base.records import Array
from ..base.status import Status
from ..dynamics.simulation import simulate
from ..dynamics.stepper import ACCURACY, Stepper
from ..dynamics.system import System
from ..numerics.least_squares import Space
from ..objective import decay as decay_rule
from ..objective.residuals import Objective
from ..objective.task import Decay, Task
from .monitor import Monitor, Stop

_BLOWN_UP = 1e6  # times a state's scale: no trajectory near the data gets there
_CHECK_MARGIN = 300  # CVODES's tolerance is this much below the fixed steps', so that it can judge them


@dataclass(frozen=True, eq=False, kw_only=True)
class Training:
    """The unknowns' present values, and the objective that they are judged by."""

    task: Task
    template: System  # supplies the learners' scaling
    monitor: Monitor
    rng: np.random.Generator
    objective: Objective
    values: Array
    anchor: Array  # what the weak priors are centred on
    decay: Decay
    tuning: bool  # whether the decay is still being chosen
    retunings: int = 0
    accuracy: float = ACCURACY  # asked of each interval's fixed steps
    trained: bool = False  # whether a method has moved the values from their first guess
    nodes: Array | None = None  # the states that a simultaneous method solved for

    @classmethod
    def begin(
        cls,
        task: Task,
        system: System,
        decay: Decay | Literal["auto"],
        monitor: Monitor,
        rng: np.random.Generator,
    ) -> "Training":
        """At the numbers in `system`, with steps that suit the measured trajectories."""
        values = task.pack(system.theta, task.start)
        training = cls(
            task=task,
            template=system,
            monitor=monitor,
            rng=rng,
            objective=Objective(task, system.scaling, Stepper.of(task.graph, task.grid)),
            values=values,
            anchor=values,
            decay=decay_rule.FIRST_DECAY if isinstance(decay, str) else decay,
            tuning=decay == "auto" and bool(task.decayed.any()),
        )
        return training.refined_around(task.sketch.states)

    @property
    def system(self) -> System:
        """The model with the present values."""
        return self.template.with_theta(self.values[: self.task.n_theta])

    @property
    def wsse(self) -> float:
        """Of whole runs, by the fixed steps."""
        return self.objective.wsse(self.values)

    def space(self, hold: Sequence[str] = ()) -> Space:
        """The unknowns' scales, bounds and priors."""
        return self.task.space(self.anchor, self.decay, hold)

    def simulated(self, system: System | None = None) -> Array:
        """The training runs by the adaptive integrator."""
        loosest = 1e-6 if self.task.model.learn else 1e-8  # a parameter's digits count, a weight's do not
        tolerance = min(loosest, max(self.accuracy / _CHECK_MARGIN, 1e-10))
        return simulate(system or self.system, self.task.grid, self.task.starts(self.values), tolerance)

    def smoothed_objective(self) -> Objective:
        """The objective on the twice differentiable stand-in of the model."""
        graph = self.template.smoothed().graph
        if graph is self.task.graph:
            return self.objective
        return self.objective.with_stepper(replace(self.objective.stepper, graph=graph))

    def report(self, values: Array, space: Space, patience: int) -> Stop | None:
        """Show the monitor an iterate. It answers if the method must stop."""
        cost = space.cost(self.objective.residuals(values), values)
        return self.monitor.record(self.objective, values, cost, patience)

    # The next state.

    def moved_to(self, values: Array, nodes: Array | None = None) -> "Training":
        """At other values of the unknowns."""
        return replace(self, values=values, nodes=nodes, trained=True)

    def at_best(self) -> "Training":
        """At the best point that the monitor has seen, if any."""
        return self if self.monitor.best is None else self.moved_to(self.monitor.best)

    def stopped(self, stop: Stop) -> "Outcome":
        """The outcome of a method that the monitor stopped."""
        return Outcome(self.at_best(), stop.status, stop.message)

    def refined(self) -> "Training":
        """With more steps where the present trajectories need them."""
        nodes = self.objective.states(self.values) if self.nodes is None else self.nodes
        if not (np.abs(nodes) < _BLOWN_UP * self.task.state_scale).all():
            try:  # the fixed steps may be all that is unstable
                nodes = self.simulated()
            except SolveError:
                return self
        return self.refined_around(nodes)

    def refined_around(self, nodes: Array) -> "Training":
        """With enough steps for each interval, started from these states."""
        stepper = self.objective.stepper
        finer = stepper.refined(nodes, self.objective.p(self.values), self.task.state_scale, self.accuracy)
        if finer is stepper:
            return self
        self.monitor.objective_changed()
        return replace(self, objective=self.objective.with_stepper(finer))

    def retuned(self, hold: Sequence[str]) -> "Training":
        """With the decay chosen anew at the present values, if that changes it much."""
        if not self.tuning or not np.isfinite(self.wsse):
            return self
        assert isinstance(self.decay, float)
        linear = self.objective.linearise(self.values, bounds=False)
        chosen = decay_rule.next_decay(self.task, linear, self.space(hold), self.values, self.decay)
        counted = replace(self, retunings=self.retunings + 1)
        if decay_rule.has_settled(self.decay, chosen, counted.retunings):
            return counted
        self.monitor.objective_changed()
        return replace(counted, decay=chosen)

    def with_settled_decay(self, hold: Sequence[str]) -> "Training":
        """After a solve. A decay that was chosen with something held is chosen again by the next method."""
        return replace(self, tuning=self.tuning and bool(hold))

    def has_objective_of(self, other: "Training") -> bool:
        """Whether both minimise the same function."""
        return self.objective is other.objective and self.decay == other.decay


class Outcome(NamedTuple):
    """Where a method ended, and why."""

    training: Training
    status: Status
    message: str
