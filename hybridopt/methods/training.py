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
from ..objective import weighting
from ..objective.between_groups import GroupPrior
from ..objective.first_rows import noise_explains_the_moves
from ..objective.information import Information
from ..objective.residuals import Objective
from ..objective.task import Decay, Task
from .monitor import EARLY, Monitor, Stop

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
    group_prior: GroupPrior
    retunings: int = 0
    first_rows: Literal["untested", "held", "free"] = "free"  # see `objective/first_rows.py`
    reweightings: int = 0
    scale: Array | None = None  # of the unknowns, once a method has found better ones than their guesses
    accuracy: float = ACCURACY  # asked of each interval's fixed steps
    trained: bool = False  # whether a method has moved the values from their first guess
    nodes: Array | None = None  # the states that a simultaneous method solved for

    @classmethod
    def begin(
        cls,
        task: Task,
        system: System,
        start: Array,
        decay: Decay | Literal["auto"],
        monitor: Monitor,
        rng: np.random.Generator,
    ) -> "Training":
        """At the numbers in `system` and these start values, with steps that suit the measured trajectories."""
        values = task.pack(system.theta, start)
        training = cls(
            task=task,
            template=system,
            monitor=monitor,
            rng=rng,
            objective=Objective(task, system.scaling, Stepper.of(task.graph, task.grid)),
            values=values,
            anchor=values,
            first_rows="untested" if task.model.learn and task.first_rows.any() else "free",
            decay=decay_rule.FIRST_DECAY if isinstance(decay, str) else decay,
            tuning=decay == "auto" and bool(task.decayed.any()),
            group_prior=GroupPrior.of(task),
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

    @property
    def cost(self) -> float:
        """What is minimised, for whole runs by the fixed steps."""
        return self.space().cost(self.objective.residuals(self.values), self.values)

    @property
    def bound_excess(self) -> float:
        """How far whole runs by the fixed steps pass a state's bound, as a share of its scale."""
        states = self.objective.states(self.values)
        excess = np.abs(states - np.clip(states, *self.task.state_bounds))
        return float(np.max(excess / self.task.state_scale))

    def space(self, hold: Sequence[str] = ()) -> Space:
        """The unknowns' scales, bounds and priors."""
        space = self.group_prior.applied(self.task.space(self.anchor, self.decay, hold))
        if self.first_rows != "free":
            space = replace(space, free=space.free & ~self.task.first_rows)
        return space if self.scale is None else replace(space, scale=self.scale)

    def information(self, free: Array) -> Information | None:
        """Of the measurements on the `free` unknowns. It is None if the derivatives are not finite."""
        with np.errstate(all="ignore"):
            linear = self.objective.linearise(self.values, bounds=False)
        if not all(np.isfinite(part).all() for part in (linear.residual, linear.shared, linear.local)):
            return None
        size = max(float(np.linalg.norm(self.objective.observations.target)), 1.0)
        space = replace(self.space(), free=free)
        return Information(linear, space, size, space.precision[self.task.decayed].min(initial=np.inf))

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

    def ended(self, status: Status, message: str) -> "Outcome":
        """The outcome of the last method. With a validation error, that is where it was lowest."""
        validation = self.monitor.validation
        best = self.at_best()
        if not validation or not status.succeeded or status is Status.TARGET_REACHED:
            return Outcome(self, status, message)
        worse = validation(self.objective, self.values) > 1.000001 * validation(best.objective, best.values)
        return self.stopped(EARLY) if worse else Outcome(self, status, message)

    def stopped(self, stop: Stop) -> "Outcome":
        """The outcome of a method that the monitor stopped."""
        return Outcome(self.at_best(), stop.status, stop.message)

    def refined(self, tangents: bool = False) -> "Training":
        """With more steps where the present trajectories need them."""
        nodes = self.objective.states(self.values) if self.nodes is None else self.nodes
        if not (np.abs(nodes) < _BLOWN_UP * self.task.state_scale).all():
            try:  # the fixed steps may be all that is unstable
                nodes = self.simulated()
            except SolveError:
                return self
        return self.refined_around(nodes, tangents)

    def refined_around(self, nodes: Array, tangents: bool = False) -> "Training":
        """With enough steps for each interval, started from these states."""
        stepper = self.objective.stepper
        resolution = self.objective.resolution(self.values, nodes)
        finer = stepper.refined(nodes, self.objective.p(self.values), resolution, self.accuracy, tangents)
        if finer is stepper:
            return self
        self.monitor.objective_changed()
        return replace(self, objective=self.objective.with_stepper(finer))

    def reviewed(self, hold: Sequence[str], solved: bool, falling: bool = False) -> "Training":
        """With the sds, the decay and the spread between groups that the present values call for.

        Unless the present objective is `solved`, the residuals are no guide to an sd that nobody states.
        While the cost is still `falling`, the decay does not rise: it would take the misfit for noise, and then
        keep the learner from ever fitting it.
        """
        reviewed = self._reweighted(hold, solved)._retuned(hold, falling)  # noqa: SLF001
        reviewed = reviewed if falling else reviewed.regrouped(hold)
        if solved and self.first_rows == "untested" and reviewed.has_objective_of(self):
            free = replace(self, first_rows="free").space(hold).free
            if (free & self.task.first_rows).any():
                freed = replace(self.space(), free=free)
                is_noise = noise_explains_the_moves(self.objective, freed, self.values)
                return replace(reviewed, first_rows="free" if is_noise else "held")
        return reviewed

    def _reweighted(self, hold: Sequence[str], solved: bool) -> "Training":
        objective = self.objective
        predicted = objective.predicted(self.values, self.nodes)
        if not np.isfinite(predicted).all():
            return self
        estimated = objective.observations.estimated
        if solved and self.task.readings.estimable.any():
            information = self.information(self.space(hold).free)
            if information is not None:
                estimated = weighting.estimated_sd(objective, predicted, information.leverage)
        reweighted = weighting.reweighted(objective, predicted, estimated, self.reweightings)
        if reweighted is objective:
            return self
        self.monitor.objective_changed()
        return replace(self, objective=reweighted, reweightings=self.reweightings + 1)

    def _retuned(self, hold: Sequence[str], falling: bool) -> "Training":
        """With the decay chosen anew at the present values, if that changes it much."""
        if not self.tuning or not np.isfinite(self.wsse):
            return self
        assert isinstance(self.decay, float)
        linear = self.objective.linearise(self.values, bounds=False)
        chosen = decay_rule.next_decay(self.task, linear, self.space(hold), self.values, self.decay)
        if falling and chosen > self.decay:
            return self
        counted = replace(self, retunings=self.retunings + 1)
        if decay_rule.has_settled(self.decay, chosen, counted.retunings):
            return counted
        self.monitor.objective_changed()
        return replace(counted, decay=chosen)

    def regrouped(self, hold: Sequence[str]) -> "Training":
        """With the spread between groups chosen anew at the present values."""
        if not self.group_prior.terms or not np.isfinite(self.wsse):
            return self
        linear = self.objective.linearise(self.values, bounds=False)
        chosen = self.group_prior.retuned(self.task, linear, self.space(hold), self.values)
        if chosen.precision is not self.group_prior.precision:
            self.monitor.objective_changed()
        return replace(self, group_prior=chosen)

    def with_settled_decay(self, hold: Sequence[str]) -> "Training":
        """After a solve. A decay that was chosen with something held is chosen again by the next method."""
        return replace(self, tuning=self.tuning and bool(hold))

    def has_objective_of(self, other: "Training") -> bool:
        """Whether both minimise the same function."""
        same_unknowns = (self.first_rows == "free") == (other.first_rows == "free")
        same_priors = self.decay == other.decay and self.group_prior.precision is other.group_prior.precision
        return self.objective is other.objective and same_priors and same_unknowns


class Outcome(NamedTuple):
    """Where a method ended, and why."""

    training: Training
    status: Status
    message: str
