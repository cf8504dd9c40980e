"""A method takes fixed steps. Its result counts only if the adaptive integrator confirms it."""

from dataclasses import replace

import numpy as np

from ..base import limits
from ..base.errors import SolveError
from ..base.records import Array
from ..base.status import Status
from ..dynamics.graph import Graph
from ..methods.method import Method
from ..methods.training import Outcome, Training
from ..objective.observations import mean_square

_AGREEMENT = 0.05  # in sd of a measurement, or of a residual if that is smaller
_REFINEMENTS = 5  # each asks at least ten times the accuracy
_FINEST = 1e-10  # the adaptive integrator's own tolerance


def verified(outcome: Outcome, method: Method) -> tuple[Outcome, Array]:
    """Refine the steps and run `method` again, until its trajectories agree with the adaptive ones."""
    for attempt in range(_REFINEMENTS + 1):
        try:
            states = outcome.training.simulated()
            gap, place = _disagreement(outcome.training, states)
        except SolveError as error:
            gap, place = np.inf, str(error)
        if gap <= 1:
            return _with_true_learner(outcome, states), states
        if attempt == _REFINEMENTS or not outcome.status.succeeded:
            break
        finer = _tightened(outcome.training)
        if finer is None:
            break
        finer.monitor.reset()
        outcome = method.run(finer)
    if outcome.status.succeeded:
        message = f"The fit does not hold up under adaptive integration: {place}"
        outcome = Outcome(outcome.training, Status.INACCURATE, message)
    return outcome, adaptive_states(outcome)


def adaptive_states(outcome: Outcome) -> Array:
    """The training runs at the outcome's values. A model that cannot be simulated is no result."""
    try:
        return outcome.training.simulated()
    except SolveError as error:
        message = f"the fit gave no usable model. {outcome.message} With its last values, {error}"
        raise SolveError(message, error.status) from None


def _observed(training: Training, graph: Graph, states: Array) -> Array:
    p = training.objective.p(training.values)
    return graph.evaluate("observed", states, training.task.grid.points, p)


def _disagreement(training: Training, states: Array) -> tuple[float, str]:
    """The largest gap between the method's trajectories and the adaptive ones, over what is allowed."""
    task = training.task
    readings = task.observations.readings
    nodes = training.nodes
    graph = task.graph
    if nodes is None:
        nodes = training.objective.states(training.values)
    elif (smoothed := training.system.smoothed()).graph is not graph:
        states = training.simulated(smoothed)
        graph = smoothed.graph
    own = _observed(training, graph, nodes)[readings.node, readings.variable]
    adaptive = _observed(training, graph, states)[readings.node, readings.variable]
    size = np.zeros(len(task.model.observe))
    np.maximum.at(size, readings.variable, np.abs(readings.value))
    misfit = min(1.0, np.sqrt(mean_square((adaptive - readings.value) / readings.sd)))
    with np.errstate(all="ignore"):
        allowed = np.maximum(_AGREEMENT * misfit * readings.sd, 1e-5 * size[readings.variable] + 1e-300)
        gaps = np.nan_to_num(np.abs(own - adaptive) / allowed, nan=np.inf)
    worst = int(gaps.argmax())
    name = list(task.model.observe)[readings.variable[worst]]
    place = task.grid.place(readings.node[worst])
    words = f"'{name}' in {place} is {adaptive[worst]:.5g}, not {own[worst]:.5g}. The model may be unstable."
    return gaps[worst], words


def _tightened(training: Training) -> Training | None:
    """Ask for more accuracy until some interval needs more steps. It is None if no more can be had."""
    while training.accuracy > _FINEST:
        training = replace(training, accuracy=training.accuracy / 10)
        finer = training.refined()
        if not finer.has_objective_of(training):
            # Checking the steps doubles them, and the next refinement may again.
            return finer if finer.objective.stepper.steps.sum() < limits.GRID_STEPS / 4 else None
    return None


def _with_true_learner(outcome: Outcome, states: Array) -> Outcome:
    """IPOPT saw a smooth stand-in for ReLU. The result must be about as good on the network itself."""
    training = outcome.training
    task = training.task
    smoothed = training.system.smoothed()
    if training.nodes is None or smoothed.graph is task.graph:
        return outcome
    true = mean_square(task.observations.residuals(_observed(training, task.graph, states)))
    stand_in = mean_square(task.observations.residuals(_observed(training, smoothed.graph, training.nodes)))
    if true <= 1.1 * stand_in + 0.05:  # less than the scatter of a WSSE over a few hundred values
        return outcome
    message = f"The WSSE is {stand_in:.3g} with smoothed ReLUs but {true:.3g} with true ones."
    return Outcome(training, Status.INACCURATE, f"{message} Add ',lm' to the method.")
