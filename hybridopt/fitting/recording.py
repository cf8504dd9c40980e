"""From the end of training to the record that is predicted from and saved."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..base.errors import SolveError
from ..base.records import Array
from ..base.status import Status
from ..methods.method import Method
from ..methods.training import Outcome, Training
from ..results.envelope import Envelope
from ..results.fit import FitRecord, Start
from ..results.noise import Noise
from ..results.region import Region
from .uncertainty import assess


def recorded(outcome: Outcome, states: Array, methods: Sequence[Method], seed: int) -> FitRecord:
    """`states` are the training runs by the adaptive integrator, from which every figure is taken."""
    task = outcome.training.task
    training = replace(outcome.training, values=task.normalised(outcome.training.values))
    system = training.system
    readings = task.observations.readings
    residuals = task.observations.residuals(
        task.graph.evaluate("observed", states, task.grid.points, system.p)
    )
    wsse = float(residuals @ residuals / task.points)
    if not np.isfinite(wsse):
        place = task.grid.place(readings.node[np.argmax(~np.isfinite(residuals))])
        raise SolveError(f"the fit failed: an observed value is not finite in {place}.", Status.NOT_FINITE)
    training = training.refined()
    posterior, excess = assess(training)
    region, envelope = _visited(training, states)
    monitor = training.monitor
    validation_wsse = (
        monitor.validation(training.objective, training.values) if monitor.validation else np.nan
    )
    objective = training.space().cost(residuals, training.values)
    return FitRecord(
        system=system,
        status=outcome.status,
        message=outcome.message,
        method=",".join(method.name for method in methods),
        wsse=wsse,
        points=task.points,
        runs=task.grid.names,
        run_starts=task.starts(training.values),
        noise=Noise.of(task.model, readings.variable, readings.sd, task.default_sd, excess),
        decay=None if isinstance(training.decay, Mapping) or not task.model.learn else training.decay,
        group_decay=training.decay if isinstance(training.decay, Mapping) else {},
        validation_wsse=validation_wsse if np.isfinite(validation_wsse) else None,
        posterior=posterior,
        region=region,
        envelope=envelope,
        starts=[Start(seed, outcome.status.succeeded, outcome.message, objective, wsse)],
        history=np.nan_to_num(np.array(monitor.history), nan=-1, posinf=-1),
    )


def _visited(training: Training, states: Array) -> tuple[Region | None, Envelope | None]:
    """Where the learners' inputs have been, at every step."""
    system = training.system
    if not system.learned:
        return None, None
    stepper = training.objective.stepper
    fine, _ = stepper.split
    x = stepper.fine_states(states, system.p)
    inputs = system.graph.evaluate("features", x, fine.points, system.p)
    standardised = system.graph.evaluate("standardised", x, fine.points, system.p)
    kept = np.isfinite(inputs).all(axis=1)
    blocks = [(block.inputs, block.input_spread) for block in system.learned.values()]
    return Region.around(inputs[kept], blocks), Envelope.of(
        fine.time[kept], fine.run[kept], standardised[kept]
    )
