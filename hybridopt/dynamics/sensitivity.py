"""How the values that a model reports along a run depend on its start values and on theta."""

import numpy as np

from ..base.records import Array
from .stepper import Stepper


def value_jacobian(stepper: Stepper, name: str, start: Array, p: Array, states: Array | None = None) -> Array:
    """The Jacobian (nodes, values, states + theta) of the graph's expression `name`, along runs from `start`.

    The expression is linearised at `states` if given, else where the steps lead.
    """
    graph, points = stepper.graph, stepper.grid.points
    reached, jacobian = stepper.runs.sensitivities(
        start, p, lambda x: graph.jacobian(name, "x", x if states is None else states, points, p)
    )
    if graph.depends(name, "theta").any():
        jacobian[:, :, start.shape[1] :] += graph.jacobian(
            name, "theta", reached if states is None else states, points, p
        )
    return jacobian


def along(stepper: Stepper, name: str, states: Array, p: Array, scale: Array) -> Array:
    """`value_jacobian` along a simulated trajectory, with steps refined to follow it."""
    with np.errstate(all="ignore"):
        return value_jacobian(
            stepper.refined(states, p, scale), name, states[stepper.grid.first[:-1]], p, states
        )
