"""A fit that ends where the model has no derivative for a parameter.

The graph puts a finite number in place of such a derivative, so a method's test of optimality may pass for
no reason. Small finite moves of the parameter decide in its place.
"""

from collections.abc import Sequence

import numpy as np

from ..base.errors import SolveError
from ..base.records import Array
from ..base.status import Status
from ..dynamics.simulation import undefined_derivative
from ..methods.training import Outcome, Training

_MOVES = (-1e-3, -1e-6, 1e-6, 1e-3)  # of an unknown's scale; a root turns them into 3 % and 0.1 %
_LEAST_GAIN = 1e-3  # of the cost, or of 1 if that is more: ten times the loosest tolerance of a method


def with_undefined_derivative(outcome: Outcome, states: Array, hold: Sequence[str]) -> Outcome:
    """The outcome, with the term and the run named if such a derivative is what stopped the method.

    states: the training runs at the outcome's values.
    hold:   what the last method kept fixed.
    """
    training = outcome.training
    task = training.task
    if outcome.status.halted or outcome.status in (Status.TARGET_REACHED, Status.STOPPED_EARLY):
        return outcome
    if undefined_derivative(training.system, task.grid, states) is None:
        return outcome
    free = training.space(hold).free
    for name, parameter in task.model.parameters.items():
        if not parameter.estimate:
            continue
        unknowns = np.flatnonzero(free & ~training.space([name]).free)
        cause = undefined_derivative(training.system, task.grid, states, [name]) if len(unknowns) else None
        if cause is None:
            continue
        if not outcome.status.succeeded:
            return outcome._replace(message=f"{outcome.message} At its last values, {cause}")
        if not all(_is_minimum_along(training, int(unknown)) for unknown in unknowns):
            return Outcome(training, Status.NOT_FINITE, f"The fit cannot go on: {cause}")
    return outcome


def _is_minimum_along(training: Training, unknown: int) -> bool:
    """Whether the model is defined on some side of the unknown's value, and fits no better on any."""
    space = training.space()
    costs = []
    for move in _MOVES:
        values = training.values.copy()
        values[unknown] += move * space.scale[unknown]
        if space.lower[unknown] <= values[unknown] <= space.upper[unknown]:
            costs.append(_cost_if_defined(training.moved_to(values)))
    lowest = min(costs, default=training.cost)
    return bool(np.isfinite(lowest) and lowest >= training.cost - _LEAST_GAIN * max(training.cost, 1))


def _cost_if_defined(training: Training) -> float:
    """The fixed steps count a negative base as zero, so the adaptive integrator is asked first."""
    try:
        training.simulated()
    except SolveError:
        return np.inf
    return training.cost
