"""How the values that a model reports along a run depend on its start values and on theta."""

import numpy as np

from ..base.records import Array
from .stepper import Stepper


def value_jacobian(stepper: Stepper, name: str, states: Array, of_states: Array, p: Array) -> Array:
    """The Jacobian (nodes, values, states + theta) of the graph's expression `name`, from the states' one."""
    graph, points = stepper.graph, stepper.grid.points
    jacobian = graph.jacobian(name, "x", states, points, p) @ of_states
    if graph.depends(name, "theta").any():
        jacobian[:, :, states.shape[1] :] += graph.jacobian(name, "theta", states, points, p)
    return jacobian


def along(stepper: Stepper, name: str, states: Array, p: Array, scale: Array) -> Array:
    """`value_jacobian` along a simulated trajectory, with steps refined to follow it."""
    stepper = stepper.refined(states, p, scale)
    with np.errstate(all="ignore"):
        of_states = stepper.runs.sensitivities(states[stepper.grid.first[:-1]], p)[1]
        return value_jacobian(stepper, name, states, of_states, p)
