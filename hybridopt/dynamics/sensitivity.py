"""How the values that a model reports along a run depend on its start values and on theta."""

import numpy as np

from ..base.records import Array
from .graph import Quantity
from .stepper import Stepper


def value_jacobian(
    stepper: Stepper, name: Quantity, start: Array, p: Array, states: Array | None = None
) -> Array:
    """The Jacobian (nodes, values, states + theta) of the graph's expression `name`, along runs from `start`.

    The expression is linearised at `states` if given, else where the steps lead.
    """
    graph = stepper.graph
    points = stepper.grid.points

    def by_states(reached: Array) -> Array:
        return graph.jacobian(name, "x", reached if states is None else states, points, p)

    reached, jacobian = stepper.runs.sensitivities(start, p, by_states)
    if graph.depends(name, "theta").any():
        by_theta = graph.jacobian(name, "theta", reached if states is None else states, points, p)
        jacobian[:, :, start.shape[1] :] += by_theta
    return jacobian


def along(stepper: Stepper, name: Quantity, states: Array, p: Array, scale: Array) -> Array:
    """`value_jacobian` along a simulated trajectory, with steps refined to follow it."""
    with np.errstate(all="ignore"):
        start = states[stepper.grid.first[:-1]]
        return value_jacobian(stepper.refined(states, p, scale), name, start, p, states)
