"""How the values that a model reports along a run depend on its states and on p."""

from typing import NamedTuple

import numpy as np

from ..base.records import Array
from .graph import Quantity
from .paths import Parameters
from .stepper import Stepper


class Jacobians(NamedTuple):
    """For the states and then for p. Those for the scaling are 0, apart from the outputs' scales and shifts."""

    steps: Array  # (nodes, states, states + p): of the interval that ends at each node, from its first node
    values: Array  # (nodes, values, states + p): of a quantity at each node


def value_jacobian(stepper: Stepper, name: Quantity, start: Array, p: Array) -> Array:
    """The Jacobian (nodes, values, states + theta) of a quantity, along the fixed steps from `start`."""
    graph = stepper.graph
    points = stepper.grid.points
    states, jacobian = stepper.runs.sensitivities(start, p, lambda x: graph.jacobian(name, "x", x, points, p))
    if graph.depends(name, "theta").any():
        jacobian[:, :, start.shape[1] :] += graph.jacobian(name, "theta", states, points, p)
    return jacobian


def local_jacobians(
    stepper: Stepper, name: Quantity, states: Array, departures: Array, p: Array
) -> Jacobians:
    """Each interval is linearised from its own node, so fixed steps cannot drift off the trajectory.

    departures: the states from which each interval begins
    p:          one for all nodes, or for each node the one that held until then
    """
    graph = stepper.graph
    grid = stepper.grid
    size = states.shape[1]
    in_intervals = p if p.ndim == 1 else p[grid.left + 1]
    at_nodes = states, grid.points, p
    by_states = graph.jacobian(name, "x", *at_nodes)
    steps = np.zeros((len(grid), size, size + p.shape[-1]))
    values = np.pad(by_states, ((0, 0), (0, 0), (0, p.shape[-1])))
    parts: dict[Parameters, Array] = {"theta": np.arange(graph.theta.numel())}
    if graph.scales:
        parts["output_scaling"] = np.r_[graph.shifts, graph.scales]
    if graph.deviations:
        parts["deviations"] = np.array(graph.deviations)
    for wrt, entries in parts.items():
        if wrt != "deviations" or graph.depends("derivative", wrt).any():
            _, blocks = stepper.intervals.sensitivities(departures, in_intervals, wrt=wrt)
            steps[:, :, np.r_[:size, size + entries]] = blocks
        if graph.depends(name, wrt).any():
            values[:, :, size + entries] = graph.jacobian(name, wrt, *at_nodes)
    return Jacobians(steps, values)
