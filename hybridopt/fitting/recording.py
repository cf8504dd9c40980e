"""From the end of training to the record that is predicted from and saved."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..base.errors import SolveError
from ..base.records import Array
from ..base.status import Status
from ..dynamics.grid import Grid
from ..dynamics.system import System
from ..methods.method import Method
from ..methods.training import Outcome, Training
from ..prediction.courses import Courses
from ..prediction.envelope import Envelope
from ..prediction.region import Region
from ..results.fit import FitRecord, Start
from ..uncertainty.between_groups import BetweenGroups
from .uncertainty import assess


def recorded(
    outcome: Outcome, states: Array, methods: Sequence[Method], seed: int, previous: FitRecord | None
) -> FitRecord:
    """`states` are the training runs by the adaptive integrator, from which every figure is taken."""
    task = outcome.training.task
    training = replace(outcome.training, values=task.normalised(outcome.training.values))
    system = training.system
    predicted = training.objective.predicted(training.values, states)
    wsse = task.readings.wsse(predicted)
    if not np.isfinite(wsse):
        place = task.grid.place(task.readings.node[np.argmax(~np.isfinite(predicted))])
        raise SolveError(f"the fit failed: an observed value is not finite in {place}.", Status.NOT_FINITE)
    training = training.refined_around(states, tangents=True)
    stages = [stage for method in methods for stage in method.stages(training)]
    free = np.any([stage.estimates(training) for stage in stages], axis=0)
    if not any(stage.simulates for stage in stages):  # no method has looked at the spread between groups
        spread = training.regrouped(()).group_prior.sd
        training = replace(training, group_prior=replace(training.group_prior, sd=spread))
    uncertainty = assess(training, states, free, previous)
    fine, _ = training.objective.stepper.split
    fine_states = training.objective.stepper.fine_states(states, system.p)
    is_measured = np.array([own.planned is None for own in task.start_rule.identities])
    region, envelope = visited(system, fine, fine_states, is_measured)
    validation = training.monitor.validation
    validation_wsse = validation(training.objective, training.values) if validation else np.nan
    objective = _comparable_cost(training, states)
    return FitRecord(
        system=system,
        status=outcome.status,
        message=outcome.message,
        method=",".join(method.name for method in methods),
        wsse=wsse,
        points=task.points,
        runs=task.grid.names,
        identities=task.start_rule.identities,
        run_starts=task.starts(training.values),
        first_rows=task.start_rule.first_rows,
        variation=uncertainty.variation,
        model_error=uncertainty.model_error,
        between_groups=_between_groups(training),
        calibration=uncertainty.calibration,
        informed=uncertainty.informed,
        start_posterior=uncertainty.starts,
        resolution=training.objective.resolution(training.values, states),
        noise=uncertainty.noise,
        decay=None if isinstance(training.decay, Mapping) or not task.model.learn else training.decay,
        group_decay=training.decay if isinstance(training.decay, Mapping) else {},
        validation_wsse=validation_wsse if np.isfinite(validation_wsse) else None,
        posterior=uncertainty.posterior,
        region=region,
        envelope=envelope,
        courses=Courses.of(
            fine, fine_states, system.graph.evaluate("moved", fine_states, fine.rows, system.p)
        ),
        starts=[Start(seed, outcome.status.succeeded, outcome.message, objective, wsse)],
        history=np.nan_to_num(np.array(training.monitor.history), nan=-1, posinf=-1),
    )


def _between_groups(training: Training) -> BetweenGroups | None:
    prior = training.group_prior
    names = list(training.task.model.variables.estimated)
    sd = {names[term.unseen]: float(prior.sd[term.unseen]) for term in prior.terms}
    return BetweenGroups(sd, prior.runs) if sd else None


def _comparable_cost(training: Training, states: Array) -> float:
    """The objective, in a form by which starts can be compared although each weighed the values in its own way.

    An estimated sd makes its residuals' squares sum to about their number however large it is, so there
    the errors count over the default sd.
    """
    task = training.task
    predicted = training.objective.predicted(training.values, states)
    residuals = task.observations.whiten @ task.readings.errors(predicted)
    return training.space().cost(residuals, training.values)


def visited(
    system: System, fine: Grid, x: Array, is_measured: Array
) -> tuple[Region | None, Envelope | None]:
    """Where the learners' inputs have been, at every step of the runs that have measurements."""
    if not system.learned:
        return None, None
    inputs = system.graph.evaluate("features", x, fine.points, system.p)
    standardised = system.graph.evaluate("standardised", x, fine.points, system.p)
    kept = np.isfinite(inputs).all(axis=1) & is_measured[fine.run]
    blocks = [(block.inputs, block.input_spread) for block in system.learned.values()]
    envelope = Envelope.of(fine.time[kept], fine.run[kept], standardised[kept])
    return Region.around(inputs[kept], blocks), envelope
