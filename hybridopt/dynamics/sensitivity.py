"""How the values that a model reports along a run depend on its start values and on theta."""

from typing import NamedTuple

import numpy as np

from ..base.records import Array
from .graph import Quantity
from .paths import Parameters
from .stepper import Stepper


class Offsets(NamedTuple):
    """Changes of some `entries` of theta over time: each is a sum of the `shapes` (nodes, shapes) times amplitudes."""

    entries: list[int]
    shapes: Array


def value_jacobian(stepper: Stepper, name: Quantity, start: Array, p: Array) -> Array:
    """The Jacobian (nodes, values, states + theta) of a quantity, along the fixed steps from `start`."""
    graph = stepper.graph
    points = stepper.grid.points
    states, jacobian = stepper.runs.sensitivities(start, p, lambda x: graph.jacobian(name, "x", x, points, p))
    if graph.depends(name, "theta").any():
        jacobian[:, :, start.shape[1] :] += graph.jacobian(name, "theta", states, points, p)
    return jacobian


def along(
    stepper: Stepper,
    name: Quantity,
    states: Array,
    p: Array,
    scale: Array,
    offsets: Offsets | None = None,
    wrt: Parameters = "theta",
) -> Array:
    """`chained`, with enough steps to follow a disturbance of the trajectory, whatever the grid."""
    with np.errstate(all="ignore"):
        return chained(stepper.refined(states, p, scale, tangents=True), name, states, p, offsets, wrt)


def chained(
    stepper: Stepper,
    name: Quantity,
    states: Array,
    p: Array,
    offsets: Offsets | None = None,
    wrt: Parameters = "theta",
) -> Array:
    """The same Jacobian along a trajectory of the adaptive integrator, with the offsets' amplitudes last.

    Each interval is linearised from its own node, so fixed steps cannot drift off the trajectory.
    """
    grid = stepper.grid
    size = states.shape[1]
    with np.errstate(all="ignore"):
        _, total = stepper.intervals.sensitivities(states[grid.left], p, wrt=wrt)
        total[grid.first[:-1]] = np.eye(*total.shape[1:])
        if offsets:  # a node's block is for the interval that ends there
            total = _with_offsets(total, size, offsets._replace(shapes=np.roll(offsets.shapes, 1, axis=0)))
        lengths = np.diff(grid.first)
        for position in range(2, lengths.max()):
            nodes = grid.first[:-1][lengths > position] + position
            step = total[nodes]
            total[nodes] = step[:, :, :size] @ total[nodes - 1]
            total[nodes, :, size:] += step[:, :, size:]
        jacobian = stepper.graph.jacobian(name, "x", states, grid.points, p) @ total
        if stepper.graph.depends(name, wrt).any():
            direct = stepper.graph.jacobian(name, wrt, states, grid.points, p)
            jacobian[:, :, size:] += _with_offsets(direct, 0, offsets) if offsets else direct
        return jacobian


def _with_offsets(blocks: Array, theta_starts: int, offsets: Offsets) -> Array:
    """With a column for each shape and entry after the others."""
    of_entries = blocks[:, :, theta_starts + np.array(offsets.entries)]
    columns = of_entries[:, :, None] * offsets.shapes[:, None, :, None]
    return np.concatenate([blocks, columns.reshape(*blocks.shape[:2], -1)], axis=2)
