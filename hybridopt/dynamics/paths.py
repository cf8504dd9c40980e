"""Chains fixed steps along many paths side by side: whole runs, or the intervals of multiple shooting.

CasADi differentiates one step. The chain rule over steps is applied here, to those blocks.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import casadi as ca
import numpy as np

from ..base.records import Array
from ..numerics.chaining import chain
from ..numerics.compiler import LANES
from ..numerics.kernel import Kernel, rowwise
from .graph import Graph, Row
from .grid import Grid
from .schemes import Scheme

_CHUNK = 100_000  # numbers; step Jacobians are made and used in pieces that stay in the cache
# Short paths are many, and are worth more lanes per call.
_STEPS_PER_CALL = 16  # a batch of shorter paths is widened to about this much work per lane
_MOST_WIDENING = 8  # which bounds a batch's arrays

Parameters = Literal["theta", "output_scaling", "deviations"]
_KernelKind = Literal["step", "adjoint", Parameters]  # or the Jacobian for x and those


class _Batch(NamedTuple):
    paths: Array
    rows: Array  # (steps, paths, row), filled up with steps of no width
    ends: Array  # (steps, paths): the node that a step reaches, or -1 between nodes
    real: tuple[Array, ...]  # the step and the path of those that are no filling


class Paths:
    """Paths from the nodes `begin` to the nodes `end`. Results are written at every node that they reach.

    Except for a gradient, each path may have its own p.
    """

    def __init__(
        self, graph: Graph, scheme: Scheme, fine: Grid, kept: Array, begin: Array, end: Array
    ) -> None:
        self.graph = graph
        self.scheme = scheme
        self.begin = begin
        self.size = len(kept)
        node_of = np.full(len(fine) + 1, -1)
        node_of[kept] = np.arange(len(kept))
        length = kept[end] - kept[begin]
        order = np.argsort(-length, kind="stable")[: np.count_nonzero(length)]
        longest = max(length.max(initial=1), 1)
        lanes = LANES * max(1, min(_MOST_WIDENING, _STEPS_PER_CALL // longest))
        self._last: tuple[bytes, list[Array]] | None = None
        self._batches = []
        for paths in (order[i : i + lanes] for i in range(0, len(order), lanes)):
            step = np.arange(length[paths[0]])[:, None]
            real = step < length[paths]
            index = kept[begin[paths]] + np.minimum(step, length[paths])
            rows = fine.rows[index]
            rows[~real, Row.width] = 0
            rows[~real, fine.layout.instant] = 0
            ends = np.where(real, node_of[index + 1], -1)
            self._batches.append(_Batch(paths, rows, ends, np.nonzero(real)))

    def states(self, start: Array, p: Array) -> Array:
        """(nodes, states), from each path's start (paths, states). A node that no path reaches keeps it."""
        return self.gathered(start, self.trace(start, p))

    def trace(self, start: Array, p: Array) -> list[Array]:
        """The states at every step, for `gradient`. Derivatives are mostly asked for where the values just were."""
        key = start.tobytes() + p.tobytes()
        if self._last is None or self._last[0] != key:
            kernel = kernel_of(self.graph, self.scheme, "step")
            traces = [kernel.scan(start[b.paths], b.rows, _of_paths(p, b.paths))[0] for b in self._batches]
            self._last = key, traces
        return self._last[1]

    def sensitivities(
        self,
        start: Array,
        p: Array,
        through: Callable[[Array], Array] | None = None,
        wrt: Parameters = "theta",
    ) -> tuple[Array, Array]:
        """The states, and their Jacobians (nodes, states, unknowns) for the path's start and `wrt`.

        `through(states)` gives a matrix for each node that its Jacobian is multiplied by, while in the cache.
        """
        nx = start.shape[1]
        kernel = kernel_of(self.graph, self.scheme, wrt)
        trace = self.trace(start, p)
        width = nx + self.graph.unknowns(wrt).numel()
        at_nodes = self.gathered(start, trace)
        left = through(at_nodes) if through else None
        result = np.empty((self.size, nx if left is None else left.shape[1], width))
        result[self.begin] = np.eye(nx, width) if left is None else left[self.begin] @ np.eye(nx, width)
        chunk = LANES * max(1, _CHUNK // (LANES * nx * width))
        for (paths, rows, ends, (steps, lanes)), states in zip(self._batches, trace):
            totals = np.tile(np.eye(nx, width), (len(paths), 1, 1))
            for first in range(0, len(steps), chunk):
                at = steps[first : first + chunk], lanes[first : first + chunk]
                blocks = kernel(states[at], rows[at], _of_paths(p, paths[at[1]]))[0].reshape(-1, nx, width)
                chain(blocks, at[1], totals)
                reached = ends[at] >= 0
                nodes = ends[at][reached]
                found = blocks if reached.all() else blocks[reached]  # a mask would copy
                result[nodes] = found if left is None else left[nodes] @ found
        return at_nodes, result

    def gradient(self, trace: list[Array], p: Array, seeds: Array) -> tuple[Array, Array]:
        """By reverse mode, the gradient of Σ seeds·states over the nodes, for each path's start and theta."""
        kernel = kernel_of(self.graph, self.scheme, "adjoint")
        start = seeds[self.begin]
        theta = np.zeros(self.graph.theta.numel())
        padded = np.vstack([seeds, np.zeros(seeds.shape[1])])  # -1 picks the row of zeros
        for (paths, rows, ends, _), states in zip(self._batches, trace):
            at_end = np.zeros(states.shape[1:])
            adjoint, own = kernel.scan(at_end, padded[ends][::-1], states[-2::-1], rows[::-1], p)
            start[paths] += adjoint[-1]
            theta += own
        return start, theta

    def gathered(self, start: Array, trace: list[Array]) -> Array:
        result = np.empty((self.size, start.shape[1]))
        result[self.begin] = start
        for batch, states in zip(self._batches, trace):
            reached = batch.ends >= 0
            result[batch.ends[reached]] = states[1:][reached]
        return result


def kernel_of(graph: Graph, scheme: Scheme, kind: _KernelKind) -> Kernel:
    """Of one step."""
    return graph.once((scheme, kind), lambda: _make_kernel(graph, scheme, kind))


def _of_paths(p: Array, paths: Array) -> Array:
    return p if p.ndim == 1 else p[paths]


def _make_kernel(graph: Graph, scheme: Scheme, kind: _KernelKind) -> Kernel:
    step = scheme.step(graph)
    if kind == "step":
        return Kernel(graph.arguments, [step])
    unknowns = ca.vertcat(graph.x, graph.unknowns("theta" if kind == "adjoint" else kind))
    nx = graph.x.numel()
    if kind != "adjoint":
        return Kernel(graph.arguments, [rowwise(ca.jacobian(step, unknowns))])
    later = ca.SX.sym("later", nx)
    seed = ca.SX.sym("seed", nx)
    pulled = ca.densify(ca.jtimes(step, unknowns, later + seed, True))
    return Kernel([later, seed, *graph.arguments], ca.vertsplit(pulled, [0, nx, unknowns.numel()]))
