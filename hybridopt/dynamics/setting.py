"""A run whose p is constant on each of a few stretches of time, and whose states may jump between those."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..base.records import Array
from .graph import Graph, Quantity
from .grid import Grid
from .paths import kernel_of
from .simulation import simulate, started
from .stepper import Stepper
from .system import System


class Setting(NamedTuple):
    """All that a run needs beside its grid. A first axis of `jumps` and `p` may hold many variants of it.

    A grid that it is simulated on has a node at each edge within it. That node belongs to the earlier stretch.
    """

    edges: Array  # the times at which the stretches begin
    jumps: Array  # (stretches, states): added to the states at each edge, so that the first is the start
    p: Array  # (stretches, p)

    @classmethod
    def constant(cls, time: float, start: Array, p: Array) -> "Setting":
        return cls(np.array([time]), start[None], p[None])

    def variant(self, index: int | slice | Array | None) -> "Setting":
        """One or some of many. With None, a single one becomes the only one of many."""
        return Setting(self.edges, self.jumps[index], self.p[index])

    def with_edges(self, times: Array) -> "Setting":
        """The same single setting, in more stretches."""
        edges = np.union1d(self.edges, times[times > self.edges[0]])
        jumps = np.zeros((len(edges), self.jumps.shape[1]))
        jumps[np.searchsorted(edges, self.edges)] = self.jumps
        return Setting(edges, jumps, self.p[stretch_from(self.edges, edges)])

    def simulated(self, system: System, grid: Grid) -> Array:
        """The states (nodes, states) of a single setting, by the adaptive integrator."""
        states = np.tile(started(system.with_p(self.p[0]), grid, self.jumps[:1]), (len(grid), 1))
        for k, first, last in self._stretches(grid):
            start = states[first] + self.jumps[k] * (k > 0)
            own = simulate(system.with_p(self.p[k]), grid.between(first, last), start[None])
            states[first + 1 : last + 1] = own[1:]
        return states

    def stepped(self, stepper: Stepper) -> Array:
        """The states (variants, nodes, states) of many, by fixed steps."""
        fine, kept = stepper.split
        kernel = kernel_of(stepper.graph, stepper.scheme, "step")
        states = np.repeat(self.jumps[:, :1], len(kept), axis=1)
        for k, first, last in self._stretches(stepper.grid):
            rows = fine.rows[kept[first] : kept[last], None]
            rows = np.broadcast_to(rows, (len(rows), len(states), fine.layout.size))
            trace = kernel.scan(states[:, first] + self.jumps[:, k] * (k > 0), rows, self.p[:, k])[0]
            states[:, first + 1 : last + 1] = trace[kept[first + 1 : last + 1] - kept[first]].swapaxes(0, 1)
        return states

    def evaluate(self, graph: Graph, name: Quantity, grid: Grid, states: Array) -> Array:
        """A quantity along these states (nodes, states), or along each variant's."""
        p = self.p[..., stretch_until(self.edges, grid.time), :]
        rows = np.broadcast_to(grid.points, (*states.shape[:-1], grid.layout.size))
        count = int(np.prod(states.shape[:-1]))
        values = graph.evaluate(name, *(part.reshape(count, -1) for part in (states, rows, p)))
        return values.reshape(*states.shape[:-1], -1)

    def _stretches(self, grid: Grid) -> Iterator[tuple[int, int, int]]:
        """The number, the first node and the last of each stretch that the grid reaches."""
        nodes = np.minimum(grid.nodes(0, np.r_[self.edges, np.inf]), len(grid) - 1)
        return ((k, first, last) for k, (first, last) in enumerate(zip(nodes, nodes[1:])) if last > first)


def stretch_from(edges: Array, times: Array) -> Array:
    """The stretch that holds from each time on."""
    return np.maximum(np.searchsorted(edges, times, "right") - 1, 0)


def stretch_until(edges: Array, times: Array) -> Array:
    """The stretch that held until each time."""
    return np.maximum(np.searchsorted(edges, times) - 1, 0)


def stretch_shares(edges: Array, begin: Array, end: Array) -> Array:
    """(intervals, stretches): the share of each interval of time that lies in each stretch."""
    limits = np.r_[-np.inf, edges[1:], np.inf]
    overlap = np.diff(np.clip(limits, begin[:, None], end[:, None]))
    return overlap / np.maximum(end - begin, np.finfo(float).tiny)[:, None]
