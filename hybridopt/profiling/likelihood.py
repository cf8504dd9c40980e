"""A fit's own objective, taken up again, and its minimum with one unknown held."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..base.errors import SolveError, quietly
from ..base.progress import Progress
from ..base.records import Array, require
from ..base.status import Status
from ..fitting.verification import verified
from ..jobs.interrupts import Interrupt
from ..methods.method import Method
from ..methods.monitor import Monitor
from ..methods.training import Outcome, Training
from ..model.experiment import Experiment
from ..numerics.least_squares import Marquardt
from ..objective.task import Task
from ..results.fit import FitRecord
from ..uncertainty.posterior import Posterior

_SAME_DATA = 0.01  # of the fit's WSSE
_REVIEWS = 30  # of the sds and of the spread between groups, which settle in a few
# Of the cost's relative decrease. A profile is a difference of costs, so a learner needs more digits than in a fit.
_LEARNER_TOLERANCE = 1e-5
_MECHANISTIC_TOLERANCE = 1e-9


class Point(NamedTuple):
    """A minimum. `cost` is twice the objective, and `prior` the part of that from the decay and stated priors."""

    values: Array
    cost: float
    prior: float


@dataclass(frozen=True, kw_only=True)
class _Frozen(Method):
    """Levenberg-Marquardt with sds and priors that stay as they are, so that its costs can be compared."""

    free: Sequence[bool]

    def run(self, training: Training) -> Outcome:
        space = replace(training.space(), free=np.array(self.free))
        tolerance = _LEARNER_TOLERANCE if training.task.model.learn else _MECHANISTIC_TOLERANCE
        training = training.refined()
        while space.free.any():
            objective = training.objective
            solver = Marquardt(objective.residuals, objective.linearise, space, training.values, tolerance)
            training = training.moved_to(solver.run(self.iterations))
            if solver.stuck:
                return Outcome(training, Status.NOT_FINITE, "The simulation was not finite.")
            if not solver.converged:
                message = f"It had not converged after {self.iterations} iterations."
                return Outcome(training, Status.ITERATION_LIMIT, message)
            training = training.refined()
            if training.objective is objective:
                break
        return Outcome(training, Status.CONVERGED, "")


@dataclass(frozen=True, eq=False)
class Likelihood:
    """What a profile minimises, in a form that can be sent to another process.

    sd:        of each reading, as the fit weighed it
    free:      the unknowns that the fit estimated
    inflation: for each parameter, its variance in the fit over the one that these sds give it. That is how misfit
               beyond a stated sd, the variation between runs and the spread between groups widen a profile.
    spread:    each parameter's sd, from the linearised problem
    grain:     each unknown's sd if all the others were known
    """

    record: FitRecord
    experiments: Sequence[Experiment]
    sd: Array
    group_precision: Array
    free: Array
    inflation: Array
    spread: Array
    grain: Array

    @classmethod
    def of(cls, record: FitRecord, experiments: Sequence[Experiment]) -> "Likelihood":
        """`experiments` are the training runs, in the fit's order."""
        training = _begun(record, experiments)
        task = training.task
        wsse = task.readings.wsse(training.objective.predicted(training.values, training.simulated()))
        require(
            task.points == record.points and abs(wsse - record.wsse) <= _SAME_DATA * record.wsse + 1e-6,
            f"the fit has a WSSE of {record.wsse:.4g} on {record.points:g} values, but these runs give {wsse:.4g} on "
            f"{task.points:g}. Give the data as they were fitted, or fit again. A member of an ensemble that counted "
            "some runs twice needs a fit of its own too.",
        )
        free = _estimated(record, training)
        if not (free & task.first_rows).any():
            training = replace(training, first_rows="held")
        names = list(record.model.variables.estimated)
        held = [name for name, is_free in zip(names, free) if not is_free]
        for _ in range(_REVIEWS):
            before, training = training, training.reviewed(held, solved=True)
            if training.has_objective_of(before):
                break
        training = training.refined(tangents=True)
        information = training.information(free)
        if information is None or record.posterior is None:
            raise SolveError(
                "the fit's derivatives are not finite, so it has no profiles.", Status.NOT_FINITE
            )
        each = np.eye(task.n_theta)[: len(names)]
        variance = record.posterior.variance(each)
        plain = Posterior(information.factor, information.precision, information.scale, 1.0).variance(each)
        linear = training.objective.linearise(training.values, bounds=False)
        local = np.einsum("rll->rl", linear.group_sums(linear.local, len(experiments)))
        curvature = np.r_[np.sum(linear.shared**2, axis=0), local.ravel()] + training.space().precision
        with np.errstate(all="ignore"):
            inflation, grain = variance / plain, curvature**-0.5
        sd, precision = training.objective.observations.sd, training.group_prior.precision
        return cls(record, experiments, sd, precision, free, inflation, np.sqrt(variance), grain)

    def training(self) -> Training:
        """At the fit's values."""
        training = _begun(self.record, self.experiments)
        observations = replace(training.objective.observations, sd=self.sd)
        return replace(
            training,
            objective=training.objective.with_observations(observations),
            group_prior=replace(training.group_prior, precision=self.group_precision),
        )

    def minimum(self, training: Training, start: Array, held: int | None = None) -> Point:
        """Its cost is that of the adaptive integrator. Raises a `SolveError` unless it converged and is verified."""
        method = _Frozen(free=(self.free & (np.arange(len(start)) != held)).tolist())
        outcome = method.run(training.moved_to(start))
        if outcome.status.succeeded:
            outcome, states = verified(outcome, method)
        if not outcome.status.succeeded:
            raise SolveError(outcome.message, outcome.status)
        return point_of(outcome.training, states)


def point_of(training: Training, states: Array) -> Point:
    """`states` are the runs by the adaptive integrator."""
    objective, values = training.objective, training.values
    task = objective.task
    compared = task.graph.evaluate("compared", states, task.grid.points, objective.p(values))
    misfit = objective.observations.residuals(compared)
    space = training.space()
    cost = 2 * space.cost(np.r_[misfit, objective.residuals(values)[len(misfit) :]], values)
    if not np.isfinite(cost):
        raise SolveError("An observed value was not finite.", Status.NOT_FINITE)
    priors = (space.precision * (values - space.centre) ** 2)[: task.n_theta]
    is_stated = training.group_prior.sd == 0  # the spread between groups comes from the data
    return Point(values, cost, float(priors[is_stated].sum()))


def _begun(record: FitRecord, experiments: Sequence[Experiment]) -> Training:
    with quietly():
        task = Task(record.model, experiments, default=record.noise.default)
    start = np.where(task.open_start, record.run_starts, task.start)
    monitor = Monitor(Interrupt(), Progress("Profiling"), None, None)
    decay = record.group_decay or record.decay or 0.0
    training = Training.begin(task, record.system, start, decay, monitor, np.random.default_rng(0))
    return replace(training, first_rows="free")


def _estimated(record: FitRecord, training: Training) -> Array:
    """What the fit held has no variance."""
    assert record.posterior
    starts = np.zeros(record.run_starts.shape)
    if own := record.start_posterior:
        starts[:, list(own.states)] = np.einsum("rll->rl", own.covariance)
    return training.space().free & (training.task.pack(record.posterior.scale, starts) != 0)
