"""How the values that a model reports along a run depend on its start values and on theta."""

import numpy as np

from ..base.records import Array
from .graph import Quantity
from .stepper import Stepper


def value_jacobian(stepper: Stepper, name: Quantity, start: Array, p: Array) -> Array:
    """The Jacobian (nodes, values, states + theta) of a quantity, along the fixed steps from `start`."""
    graph = stepper.graph
    points = stepper.grid.points
    states, jacobian = stepper.runs.sensitivities(start, p, lambda x: graph.jacobian(name, "x", x, points, p))
    return _with_direct_part(jacobian, stepper, name, states, p)


def along(stepper: Stepper, name: Quantity, states: Array, p: Array, scale: Array) -> Array:
    """The same Jacobian along a trajectory of the adaptive integrator, whatever the grid.

    Each interval is linearised from its own node, so fixed steps cannot drift off the trajectory, and with
    enough steps to follow a disturbance too.
    """
    grid = stepper.grid
    size = states.shape[1]
    with np.errstate(all="ignore"):
        stepper = stepper.refined(states, p, scale, tangents=True)
        _, total = stepper.intervals.sensitivities(states[grid.left], p)
        total[grid.first[:-1]] = np.eye(*total.shape[1:])
        lengths = np.diff(grid.first)
        for position in range(2, lengths.max()):
            nodes = grid.first[:-1][lengths > position] + position
            step = total[nodes]
            total[nodes] = step[:, :, :size] @ total[nodes - 1]
            total[nodes, :, size:] += step[:, :, size:]
        jacobian = stepper.graph.jacobian(name, "x", states, grid.points, p) @ total
        return _with_direct_part(jacobian, stepper, name, states, p)


def _with_direct_part(jacobian: Array, stepper: Stepper, name: Quantity, states: Array, p: Array) -> Array:
    if stepper.graph.depends(name, "theta").any():
        jacobian[:, :, states.shape[1] :] += stepper.graph.jacobian(
            name, "theta", states, stepper.grid.points, p
        )
    return jacobian
