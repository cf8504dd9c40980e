"""Repeats a constraint or a cost over the elements of a mesh, for the members of an ensemble that share a graph."""

from collections.abc import Callable, Hashable
from typing import Literal, NamedTuple

import casadi as ca
import numpy as np

from ..base.records import Array
from ..dynamics.equations import column
from ..dynamics.graph import Graph
from ..numerics.blocks import Block, Stencil
from .mesh import Mesh, row_of

_OUT_OF_REACH = 1e30  # as a threshold


class Terms(NamedTuple):
    """What one element of one member adds to the program."""

    constraints: ca.SX | None = None
    cost: ca.SX | float = 0.0


class Stencils:
    """The graph keeps each stencil for later solves. `scheme` tells apart those of other discretisations.

    A solver cannot cross a top-up's threshold. So each takes place or not as the sign of its `shortfalls` says.
    """

    def __init__(self, mesh: Mesh, scheme: Hashable, members: Array, shortfalls: Array) -> None:
        schedule = mesh.schedule
        self.members = members
        self.scenarios = scenarios = [schedule.goals.scenarios[k] for k in members]
        self.mesh = mesh
        self.graph: Graph = scenarios[0].system.smoothed().graph
        self.p = np.array([scenario.system.p for scenario in scenarios])
        kinds = tuple((name, course.kind) for name, course in schedule.courses.items())
        self._key = (scheme, kinds, tuple(schedule.doses), schedule.free_end)
        self._forced = np.zeros((len(members), *mesh.constants.shape))
        for k, rule in enumerate(schedule.model.variables.rules_of("to")):
            threshold = schedule.column((rule.flow, rule.threshold_role))
            self._forced[..., threshold] = _OUT_OF_REACH * np.sign(np.nan_to_num(shortfalls[members, :, k]))

    def at(
        self,
        name: Literal["jumped", "observed", "features", "standardised", "shortfalls"],
        x: ca.SX,
        row: ca.SX,
        fraction: ca.SX | float,
    ) -> ca.SX:
        """One of the graph's quantities, a fraction of the way through an element."""
        return self.graph.function(name)(x, self.graph.advanced(row, fraction), self.graph.p)

    def block(
        self,
        key: Hashable,
        build: Callable[[ca.SX, ca.SX, ca.SX], Terms],
        states: Array,
        elements: Array,
        extra: Array | None = None,
        *,
        lower: Array | float = 0.0,
        upper: Array | float = 0.0,
        scale: Array | float = 1.0,
        is_forced: bool = True,
    ) -> Block:
        """A stencil over `elements` of its members, whose further variables are at `states` (all members,
        elements, k). `build(variables, row, extra)` gives its terms, and `key` must tell it from any other.
        """
        mesh = self.mesh
        schedule = mesh.schedule
        members = len(self.p)
        extra = np.zeros((1, 1, 0)) if extra is None else extra
        reads = mesh.index[elements] if schedule.free_end else mesh.index[elements, 1:]

        def stencil() -> Stencil:
            own = ca.SX.sym("own", states.shape[2])
            decisions = ca.SX.sym("decisions", reads.shape[1])
            constants = ca.SX.sym("constants", mesh.constants.shape[1])
            more = ca.SX.sym("more", extra.shape[2])
            entries = ca.vertsplit(decisions)[: reads.shape[1]]
            if not schedule.free_end:
                entries = [0.0, *entries]  # no time depends on T
            row = column(row_of(schedule, entries, ca.vertsplit(constants)))
            terms = build(own, row, more)
            variables = column([own, decisions])
            return Stencil(variables, [constants, self.graph.p, more], terms.constraints, terms.cost)

        def each(values: Array) -> Array:
            width = values.shape[-1]
            repeated = np.broadcast_to(values, (members, len(elements), width))
            return repeated.reshape(members * len(elements), width)

        p = self.p[0] if members == 1 else each(self.p[:, None])
        index = np.c_[each(states[self.members]), each(reads)]
        constants = [each(mesh.constants[elements] + is_forced * self._forced[:, elements]), p, each(extra)]
        return Block(self.graph.once((key, self._key), stencil), index, constants, lower, upper, scale)
