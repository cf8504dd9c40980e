"""A design as one sparse nonlinear program, on the elements that training uses.

All members of an ensemble share the decisions, and each has states of its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ..base.records import Array
from ..dynamics.equations import column
from ..dynamics.graph import Graph
from ..dynamics.schemes import Element
from ..numerics.blocks import Block, Piece, Stencil
from ..numerics.variables import Variables
from .goals import Limit
from .schedule import Mesh, row_of

_BOUND_SLACK = 1e-8  # of the scale
_KNEE = 0.01  # of the scale, for the states that cannot be negative
_REGION_STEP = 0.03  # of the region's width: being this far outside throughout costs the whole objective
_ENVELOPE_STEP = 0.1  # likewise, in standard deviations of an input


@dataclass(frozen=True)
class Sizes:
    states: Array
    objective: float
    limits: Array
    end: float  # the final time, roughly


class Transcription:
    """With `elastic`, the constraints' violation is minimised in place of the objective."""

    def __init__(self, mesh: Mesh, element: Element, key: Any, sizes: Sizes, elastic: bool = False) -> None:
        self.mesh, self.element, self.sizes, self.elastic = mesh, element, sizes, elastic
        self.schedule = schedule = mesh.schedule
        members, problem = schedule.goals.members, schedule.problem
        self.graph: Graph = members[0].system.smoothed().graph
        shapes = tuple((name, control.shape) for name, control in problem.controls.items())
        self._key = (key, shapes, tuple(problem.boluses), schedule.free_end)
        self._p = np.array([member.system.p for member in members])

        self.variables = variables = Variables()
        self.decisions = variables.add(schedule.lower.shape, schedule.lower, schedule.upper, schedule.scale)
        self._limits, (lower, upper) = self._bounds()
        nx, inner = len(sizes.states), len(element.fractions) - 1
        knee = _KNEE * np.array([entry.min == 0 for entry in self.graph.model.variables.integrated.values()])
        self.nodes = variables.add((len(members), len(mesh) + 1, nx), lower, upper, sizes.states, knee)
        self.inner = variables.add((len(members), len(mesh), inner, nx), lower, upper, sizes.states, knee)
        first = self.nodes[:, 0]
        variables.lower[first] = variables.upper[first] = schedule.starts(schedule.lower)
        for state, position in schedule.free_starts.items():
            first[:, state] = position
            variables.lower[position] = max(variables.lower[position], lower[state])
            variables.upper[position] = min(variables.upper[position], upper[state])
        self.points = np.concatenate([self.inner, self.nodes[:, 1:, None]], axis=2)
        self.objectives = variables.add(
            (len(members) * (len(members) > 1),), -np.inf, np.inf, sizes.objective
        )

    def pieces(self) -> list[Piece]:
        goals = [] if self.elastic else [*self._objective(), *self._region()]
        return [self._dynamics(), *self._constraints(), *self._moves(), *goals]

    def guess(self, decisions: Array, states: Array, objectives: Array) -> Array:
        """The variables, for states (members, nodes, states) at the mesh's nodes."""
        rows, guess = self.mesh.grid(decisions).rows[:-1], np.zeros(len(self.variables.scale))
        after = np.array([self.graph.evaluate("jumped", x[:-1], rows, p) for x, p in zip(states, self._p)])
        fraction = self.element.fractions[:-1, None]
        guess[self.inner] = (1 - fraction) * after[:, :, None] + fraction * states[:, 1:, None]
        guess[self.nodes], guess[self.decisions] = states, decisions
        guess[self.objectives] = np.nan_to_num(objectives[: len(self.objectives)])
        return guess

    def _bounds(self) -> tuple[list[tuple[Limit, float]], Array]:
        """The limits that need constraints, and the states' bounds, which take in those like `S <= 60`."""
        graph, others = self.graph, []
        bounds = np.array([entry.bounds for entry in graph.model.variables.integrated.values()]).T
        for limit, size in zip(self.schedule.goals.limits, self.sizes.limits):
            sides = graph.observed[limit.column], graph.observed[limit.column + 1]
            simple = [
                (side, i)
                for side in (0, 1)
                for i in range(graph.x.numel())
                if ca.is_equal(sides[1 - side], graph.x[i]) and sides[side].is_constant()
            ]
            if self.elastic or limit.at_end or not simple or self.mesh.has_event.any():
                others.append((limit, size))
            else:
                side, i = simple[0]
                bounds[side, i] = np.clip(float(sides[side]), *bounds[:, i])
        return others, bounds + _BOUND_SLACK * np.outer([-1, 1], self.sizes.states)

    def _block(
        self,
        key: Any,
        build: Callable[..., dict[str, Any]],
        states: Array,
        elements: Array,
        extra: Array | None = None,
        **bounds: Any,
    ) -> Block:
        """A stencil over `elements` of every member, whose further variables are at `states` (members,
        elements, k). `build(variables, row, extra)` gives its constraints or cost.
        """
        schedule, mesh, members = self.schedule, self.mesh, len(self._p)
        extra = np.zeros((1, 1, 0)) if extra is None else extra
        reads = mesh.index[elements, 0 if schedule.free_end else 1 :]

        def stencil() -> Stencil:
            own, decisions = ca.SX.sym("own", states.shape[2]), ca.SX.sym("decisions", reads.shape[1])
            constants, more = (
                ca.SX.sym("constants", mesh.constants.shape[1]),
                ca.SX.sym("more", extra.shape[2]),
            )
            entries = ([] if schedule.free_end else [0.0]) + ca.vertsplit(decisions)[: reads.shape[1]]
            row = column(row_of(schedule, entries, ca.vertsplit(constants)))
            return Stencil(column([own, decisions]), [constants, self.graph.p, more], **build(own, row, more))

        def each(values: Array) -> Array:
            shape = members, len(elements), values.shape[-1]
            return np.broadcast_to(values, shape).reshape(shape[0] * shape[1], shape[2])

        p = self._p[0] if members == 1 else each(self._p[:, None])
        made = self.graph.once((key, self._key), stencil)
        index, constants = np.c_[each(states), each(reads)], [each(mesh.constants[elements]), p, each(extra)]
        return Block(made, index, constants, **bounds)

    def _at(self, name: str, x: ca.SX, row: ca.SX, fraction: Any) -> ca.SX:
        return self.graph.function(name)(x, self.graph.advanced(row, fraction), self.graph.p)

    def _dynamics(self) -> Piece:
        graph, element, nx = self.graph, self.element, self.graph.x.numel()

        def build(own: ca.SX, row: ca.SX, _: ca.SX) -> dict[str, Any]:
            defects = ca.Function("defects", [*graph.arguments, ca.vec(element.points)], [element.defects])
            return {"constraints": defects(own[:nx], row, graph.p, own[nx:])}

        states = np.concatenate([self.nodes[:, :-1], self.points.reshape(*self.points.shape[:2], -1)], axis=2)
        scale = np.tile(self.sizes.states, len(element.fractions))
        return self._block("dynamics", build, states, np.arange(len(self.mesh)), scale=scale)

    def _constraints(self) -> list[Piece]:
        count, fractions = len(self.mesh), self.element.fractions
        along = [entry for entry in self._limits if not entry[0].at_end]
        at_end = [entry for entry in self._limits if entry[0].at_end]
        events, everywhere = np.flatnonzero(self.mesh.has_event), np.repeat(np.arange(count), len(fractions))
        places = [
            (
                along,
                self.points.reshape(len(self._p), len(everywhere), -1),
                everywhere,
                np.tile(fractions, count),
            ),
            (along, self.nodes[:, events], events, np.zeros(len(events))),
            (at_end, self.nodes[:, -1:], np.array([count - 1]), np.ones(1)),
        ]
        return [self._limited(*place) for place in places if place[0] and len(place[2])]

    def _limited(
        self, entries: Sequence[tuple[Limit, float]], states: Array, elements: Array, fractions: Array
    ) -> Piece:
        limits, sizes = zip(*entries)
        after_events, members = not fractions.any(), len(self._p)

        def build(own: ca.SX, row: ca.SX, more: ca.SX) -> dict[str, Any]:
            x = self._at("jumped", own, row, 0) if after_events else own
            values = self._at("observed", x, row, more[0])
            excess = column(values[k.column] - values[k.column + 1] for k in limits) / more[1:]
            if not self.elastic:
                return {"constraints": excess}
            return {
                "cost": sum(
                    (excess[i] if k.equal else ca.fmax(excess[i], 0)) ** 2 for i, k in enumerate(limits)
                )
            }

        extra = np.c_[fractions, np.tile(sizes, (len(elements), 1))][None]
        # Members differ, so an equality can hold for them only as a band, as wide as is tolerated.
        lower = [-np.inf if not k.equal else 0.0 if members == 1 else -5e-4 for k in limits]
        bounds = (
            {} if self.elastic else {"lower": lower, "upper": np.where(np.isfinite(lower), np.abs(lower), 0)}
        )
        return self._block((limits, after_events, self.elastic), build, states, elements, extra, **bounds)

    def _objective(self) -> list[Piece]:
        problem, count, last = self.schedule.problem, len(self.objectives), np.array([len(self.mesh) - 1])
        sign, size, nx = -1 if problem.maximize else 1, self.sizes.objective, self.graph.x.numel()

        def build(own: ca.SX, row: ca.SX, more: ca.SX) -> dict[str, Any]:
            value = self._at("observed", own[:nx], row, 1)[0]
            return {"constraints": (value - own[nx]) * more} if count else {"cost": value * more}

        states = np.c_[self.nodes[:, -1], self.objectives.reshape(len(self._p), -1)][:, None]
        ends = self._block(("objective", count > 0), build, states, last, np.full((1, 1, 1), sign / size))
        if not count:
            return [ends]
        values = ca.SX.sym("objectives", count)
        mean = ca.sum1(values) / count / size
        spread = ca.sqrt(ca.sumsqr(values / size - mean) / (count - 1) + 1e-8)
        return [
            ends,
            Block(Stencil(values, [], cost=sign * mean + problem.risk * spread), self.objectives[None]),
        ]

    def _region(self) -> list[Piece]:
        """A steep cost and no constraint, since a run may start outside the region or be driven out of it."""
        problem, inputs = self.schedule.problem, self.graph.features.numel()
        fits = [member.origin for member in self.schedule.goals.members]
        known = [(fit.region, fit.envelope) for fit in fits if fit.region and fit.envelope]
        if not known or not problem.stay_near_data:
            return []
        count, times = max(len(region.labels) for region, _ in known), self.mesh.times @ [1.0, self.sizes.end]
        share, extra = np.diff(times) / np.ptp(times) / len(known), []
        doubt = self.schedule.doubt / self.sizes.objective
        for region, envelope in known:
            table, unit = np.zeros((count, inputs + 2)), _REGION_STEP * region.width[:, None]
            table[: len(unit)] = np.c_[(region.directions, *region.limits(problem.margin))] / unit
            limits = envelope.at(times[1:] * (1 - 1e-9), problem.margin)
            extra.append(np.c_[share, share * doubt, limits, np.tile(table.ravel(), (len(share), 1))])

        def build(own: ca.SX, row: ca.SX, more: ca.SX) -> dict[str, Any]:
            weights, low, high, mean, sd, table = ca.vertsplit(
                more, [0, *range(2, 3 + 4 * inputs, inputs), more.numel()]
            )
            standardised = self._at("standardised", own, row, 1)
            matrix = ca.reshape(table, inputs + 2, count).T
            excess = ca.vertcat(
                _beyond(matrix[:, :inputs] @ self._at("features", own, row, 1), matrix[:, -2], matrix[:, -1]),
                _beyond(standardised, low, high) / _ENVELOPE_STEP,
            )
            # Cubic where it sets in, for a smooth Hessian, and only linear far out.
            outside = ca.sum1(excess**3 / (1 + 0.1 * excess**2))
            # A regression's error grows with the distance from its data's centre, well before their edge.
            return {
                "cost": weights[0] * outside + weights[1] * ca.sumsqr((standardised - mean) / sd) / inputs
            }

        return [
            self._block(("region", count), build, self.nodes[:, 1:], np.arange(len(share)), np.array(extra))
        ]

    def _moves(self) -> list[Piece]:
        schedule, pieces = self.schedule, []
        for name, control in schedule.problem.controls.items():
            values = schedule.values[name]
            if len(values) > 1 and (control.max_slope is not None or control.move_penalty):
                limit = np.inf if control.max_slope is None else control.max_slope
                weight = np.array(
                    [0.0 if self.elastic else (control.move_penalty or 0) / self.sizes.objective]
                )
                index = np.c_[values[:-1], values[1:], np.zeros(len(values) - 1, int)]
                constants = [np.diff(schedule.knots, axis=0)[: len(index)], weight]
                scale = schedule.scale[values[0]] * len(values) / schedule.upper[0]
                pieces.append(Block(_move_stencil(), index, constants, -limit, limit, scale))
        return list(pieces)


def _beyond(values: ca.SX, low: ca.SX, high: ca.SX) -> ca.SX:
    return ca.fmax(values - high, 0) + ca.fmax(low - values, 0)


def _move_stencil() -> Stencil:
    variables, width, weight = ca.SX.sym("variables", 3), ca.SX.sym("width", 2), ca.SX.sym("weight")
    change = variables[1] - variables[0]
    return Stencil(
        variables, [width, weight], change / (width[0] + width[1] * variables[2]), weight * change**2
    )
