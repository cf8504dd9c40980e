"""A design as one sparse nonlinear program, on the elements that training uses.

All members of an ensemble share the decisions, and each has states of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..base.records import Array
from ..dynamics.equations import column
from ..dynamics.graph import Graph, Row
from ..dynamics.schemes import Element, Scheme, collocation_element, shooting_element
from ..numerics.blocks import Block, Piece, Stencil
from ..numerics.variables import Variables
from .goals import Limit
from .margins import margin_at
from .mesh import BESIDE
from .region_cost import region_cost
from .stencils import Stencils, Terms
from .trial import ALLOWED, Trial

_BOUND_SLACK = 1e-8  # of the scale: a state that rests on its bound is still an interior point
_KNEE = 0.01  # of the scale, for the states that cannot be negative
# Members differ, so an equality holds for them only as a band. A solution rests on the band's edge, which
# must therefore lie within what counts as met, with room for the error of the mesh.
_EQUALITY_BAND = 0.8 * ALLOWED
_CLEARANCE = 2e-3  # of a species' size, from a top-up's threshold: more than the error of a mesh
_VARIANCE_FLOOR = 1e-8  # keeps the spread differentiable where the members agree


@dataclass(frozen=True)
class Sizes:
    states: Array
    objective: float
    limits: Array
    end: float  # the final time, roughly


class Transcription:
    """`scheme` is one of shooting, or a degree of collocation.

    With `elastic`, the constraints' violation is minimised in place of the objective. The same top-ups take place
    as in the `trial`. If they are `settled`, their species must also stay on that side of their thresholds.
    """

    def __init__(
        self, trial: Trial, scheme: Scheme | int, sizes: Sizes, elastic: bool, settled: bool
    ) -> None:
        mesh = trial.mesh
        self._shortfalls = trial.shortfalls
        self._settled = settled
        schedule = mesh.schedule
        self._mesh = mesh
        self._schedule = schedule
        self._scheme = scheme
        self._sizes = sizes
        self._elastic = elastic
        self._families = [
            Stencils(mesh, scheme, members, trial.shortfalls) for members in schedule.goals.families
        ]
        self._graph = self._families[0].graph  # for what the vessel and the problem decide
        self._fractions = self._element(self._graph).fractions
        self._members = len(schedule.goals.scenarios)
        self._levels = schedule.levels if self._members > 1 else {}  # for one, they are limits like any other
        self._limits, (lower, upper) = self._bounds()

        variables = Variables()
        self.variables = variables
        self.decisions = variables.add(schedule.lower.shape, schedule.lower, schedule.upper, schedule.scale)
        nx = len(sizes.states)
        inner = len(self._fractions) - 1
        knee = _KNEE * np.array([entry.min == 0 for entry in self._graph.model.variables.integrated.values()])
        self.nodes = variables.add((self._members, len(mesh) + 1, nx), lower, upper, sizes.states, knee)
        self._inner = variables.add((self._members, len(mesh), inner, nx), lower, upper, sizes.states, knee)
        self._tie_starts(lower, upper)
        self._points = np.concatenate([self._inner, self.nodes[:, 1:, None]], axis=2)
        # The spread couples the members, so each one's objective is a variable. One member needs none.
        count = self._members if self._members > 1 else 0
        self._objectives = variables.add((count,), -np.inf, np.inf, sizes.objective)
        # So does the mean that a level holds. Each member's excess over it is a variable, in the level's size.
        self._excesses = variables.add((len(self._levels), count), -np.inf, np.inf, 1.0)
        self._first_excesses = [-np.diff(trial.final[:, k.sides])[:, 0] / v for k, v in self._levels.items()]

    def pieces(self) -> list[Piece]:
        pieces = []
        for stencils in self._families:
            pieces += [self._dynamics(stencils), *self._constraints(stencils)]
            pieces += self._thresholds(stencils) if self._settled else []
        pieces += [*self._moves(), *self._mean_levels()]
        if self._elastic:
            return pieces
        pieces += [*map(self._objective, self._families), *self._risk()]
        for stencils in self._families:
            pieces += region_cost(stencils, self.nodes, self._sizes.end, self._sizes.objective)
        return pieces

    def guess(self, decisions: Array, states: Array, objectives: Array) -> Array:
        """The variables, for states (members, nodes, states) at the mesh's nodes."""
        rows = self._mesh.grid(decisions).rows[:-1]
        after = np.empty_like(states[:, :-1])
        for stencils in self._families:
            for member, p in zip(stencils.members, stencils.p):
                after[member] = stencils.graph.evaluate("jumped", states[member, :-1], rows, p)
        fraction = self._fractions[:-1, None]
        guess = np.zeros(len(self.variables.scale))
        guess[self._inner] = (1 - fraction) * after[:, :, None] + fraction * states[:, 1:, None]
        guess[self.nodes] = states
        guess[self.decisions] = decisions
        guess[self._objectives] = np.nan_to_num(objectives[: len(self._objectives)])
        guess[self._excesses] = np.nan_to_num(self._first_excesses).reshape(self._excesses.shape)
        return guess

    def _tie_starts(self, lower: Array, upper: Array) -> None:
        """Fix the first node at the start values. A free one is the decision itself, in the state's bounds."""
        variables = self.variables
        first = self.nodes[:, 0]
        starts = self._schedule.starts(self._schedule.lower)
        variables.lower[first] = starts
        variables.upper[first] = starts
        for state, position in self._schedule.free_starts.items():
            first[:, state] = position
            variables.lower[position] = max(variables.lower[position], lower[state])
            variables.upper[position] = min(variables.upper[position], upper[state])

    def _bounds(self) -> tuple[list[tuple[Limit, float]], Array]:
        """The limits that need constraints, and the states' bounds, which take in those like `S <= 60`."""
        graph = self._graph
        others = []
        bounds = np.array([entry.bounds for entry in graph.model.variables.integrated.values()]).T
        for limit, size in zip(self._schedule.goals.limits, self._sizes.limits):
            if limit in self._levels:
                continue
            sides = graph.observed[limit.column], graph.observed[limit.column + 1]
            simple = [
                (side, i)
                for side in (0, 1)
                for i in range(graph.x.numel())
                if ca.is_equal(sides[1 - side], graph.x[i]) and sides[side].is_constant()
            ]
            is_plain = simple and limit.throughout and limit not in self._schedule.margins.limits
            if self._elastic or not is_plain or self._mesh.has_event.any():
                others.append((limit, size))
            else:
                side, i = simple[0]
                bounds[side, i] = np.clip(float(sides[side]), *bounds[:, i])
        return others, bounds + _BOUND_SLACK * np.outer([-1, 1], self._sizes.states)

    def _element(self, graph: Graph) -> Element:
        if isinstance(self._scheme, int):
            return collocation_element(graph, self._scheme)
        return shooting_element(graph, self._scheme)

    def _dynamics(self, stencils: Stencils) -> Piece:
        graph = stencils.graph
        element = self._element(graph)
        nx = graph.x.numel()

        def build(own: ca.SX, row: ca.SX, _: ca.SX) -> Terms:
            defects = ca.Function("defects", [*graph.arguments, ca.vec(element.points)], [element.defects])
            return Terms(constraints=defects(own[:nx], row, graph.p, own[nx:]))

        points = self._points.reshape(self._members, len(self._mesh), -1)
        states = np.concatenate([self.nodes[:, :-1], points], axis=2)
        scale = np.tile(self._sizes.states, len(element.fractions))
        return stencils.block("dynamics", build, states, np.arange(len(self._mesh)), scale=scale)

    def _constraints(self, stencils: Stencils) -> list[Piece]:
        """Path constraints hold at every point, after every event, and on both sides of their own switches."""
        count = len(self._mesh)
        fractions = self._fractions
        along = [(limit, size) for limit, size in self._limits if limit.throughout]
        at_end = [(limit, size) for limit, size in self._limits if limit.at_end]
        pieces = []
        if along:
            elements = np.repeat(np.arange(count), len(fractions))
            points = self._points.reshape(self._members, len(elements), -1)
            jumps = self._mesh.limit_may_jump
            at = np.tile(fractions, (count, 1))
            at[jumps - 1, -1] -= BESIDE
            pieces.append(self._limited(stencils, along, points, elements, at.ravel()))
            starts = np.union1d(np.flatnonzero(self._mesh.has_event), jumps)
            at = BESIDE * np.isin(starts, jumps)
            if self._schedule.goals.limits_pick_instants:
                starts = np.r_[starts, jumps]
                at = np.r_[at, np.zeros(len(jumps))]
            if len(starts):
                pieces.append(self._limited(stencils, along, self.nodes[:, starts], starts, at))
        if at_end:
            pieces.append(self._limited(stencils, at_end, self.nodes[:, -1:], np.array([count]), np.ones(1)))
        return pieces + self._at_steps(stencils) + self._at_start(stencils)

    def _at_steps(self, stencils: Stencils) -> list[Piece]:
        """A path constraint that reads a given input holds from the very instant at which that steps."""
        is_given = [name not in self._schedule.courses for name in self._schedule.profiles]
        reads = stencils.graph.depends("observed", "row")[:, self._schedule.layout.value][:, is_given]
        entries = [own for own in self._limits if own[0].throughout and reads[own[0].sides].any()]
        nodes = np.setdiff1d(self._mesh.given_steps, np.flatnonzero(self._mesh.has_event))
        if not entries or not len(nodes):
            return []
        return [self._limited(stencils, entries, self.nodes[:, nodes], nodes, np.zeros(len(nodes)))]

    def _at_start(self, stencils: Stencils) -> list[Piece]:
        """The limits on the first node, before its events, as far as a decision bears on them."""
        graph = stencils.graph
        by_start = graph.depends("observed", "x")[:, list(self._schedule.free_starts)]
        is_control = [name in self._schedule.courses for name in self._schedule.profiles]
        by_control = graph.depends("observed", "row")[:, graph.layout.value][:, is_control]
        reads = {"subject_to": by_start, "at_start": np.c_[by_start, by_control], "at_end": by_start[:, :0]}
        entries = [own for own in self._limits if reads[own[0].key][own[0].sides].any()]
        first = np.zeros(1, int)
        return [self._limited(stencils, entries, self.nodes[:, :1], first, first, False)] if entries else []

    def _thresholds(self, stencils: Stencils) -> list[Piece]:
        """Each top-up stays clear of its threshold, or as clear as it is. Those at a given start cannot move."""
        shortfalls = self._shortfalls[stencils.members]
        states = list(self._schedule.model.variables.integrated)
        pieces: list[Piece] = []
        for k, rule in enumerate(self._schedule.model.variables.rules_of("to")):
            nodes = np.flatnonzero(np.isfinite(shortfalls[0, :, k]))
            nodes = nodes if self._schedule.free_starts else nodes[nodes > 0]
            size = self._sizes.states[states.index(rule.state)]
            own = shortfalls[:, nodes, k] / size
            extra = np.stack(
                [np.where(own > 0, -1, 1) / size, np.minimum(np.abs(own) / 2, _CLEARANCE)], axis=2
            )

            def build(x: ca.SX, row: ca.SX, more: ca.SX, k: int = k) -> Terms:
                return Terms(constraints=more[0] * stencils.at("shortfalls", x, row, 0)[k] + more[1])

            if len(nodes):
                given = ("threshold", k), build, self.nodes[:, nodes], nodes, extra
                pieces.append(stencils.block(*given, lower=-np.inf, is_forced=False))
        return pieces

    def _limited(
        self,
        stencils: Stencils,
        entries: Sequence[tuple[Limit, float]],
        states: Array,
        elements: Array,
        fractions: Array,
        with_events: bool = True,
    ) -> Piece:
        limits = tuple(limit for limit, _ in entries)
        constants = [np.r_[size, self._schedule.margins.numbers(limit)] for limit, size in entries]
        after_events = with_events and bool(fractions.max() <= BESIDE)

        def build(own: ca.SX, row: ca.SX, more: ca.SX) -> Terms:
            x = stencils.at("jumped", own, row, 0) if after_events else own
            values = stencils.at("observed", x, stencils.graph.calm(row) if after_events else row, more[0])
            time = row[Row.time] + more[0] * row[Row.width]
            numbers = more[1:].reshape((-1, len(limits)))  # each limit's size, and then its margins
            excess = column(
                (values[limit.column] + margin_at(numbers[1:, i], time) - values[limit.column + 1])
                / numbers[0, i]
                for i, limit in enumerate(limits)
            )
            if not self._elastic:
                return Terms(constraints=excess)
            misses = [excess[i] if limit.equal else ca.fmax(excess[i], 0) for i, limit in enumerate(limits)]
            return Terms(cost=sum(miss**2 for miss in misses))

        key = (limits, after_events, self._elastic)
        extra = np.c_[fractions, np.tile(np.ravel(constants), (len(elements), 1))][None]
        if self._elastic:
            return stencils.block(key, build, states, elements, extra)
        equal = [limit.equal for limit in limits]
        lower = np.where(equal, -_EQUALITY_BAND if self._members > 1 else 0.0, -np.inf)
        upper = np.where(equal, np.abs(lower), 0)
        return stencils.block(key, build, states, elements, extra, lower=lower, upper=upper)

    def _objective(self, stencils: Stencils) -> Piece:
        count = len(self._objectives)
        nx = self._graph.x.numel()

        def build(own: ca.SX, row: ca.SX, more: ca.SX) -> Terms:
            value = stencils.at("observed", own[:nx], row, 1)[0]
            return Terms(constraints=(value - own[nx]) * more) if count else Terms(cost=value * more)

        states = np.c_[self.nodes[:, -1], self._objectives.reshape(self._members, -1)][:, None]
        last = np.array([len(self._mesh)])
        factor = np.full((1, 1, 1), self._schedule.sign / self._sizes.objective)
        return stencils.block(("objective", count > 0), build, states, last, factor)

    def _risk(self) -> list[Piece]:
        """The members' mean objective, less their spread."""
        count = len(self._objectives)
        if not count:
            return []
        size = self._sizes.objective
        values = ca.SX.sym("objectives", count)
        mean = ca.sum1(values) / count / size
        spread = ca.sqrt(ca.sumsqr(values / size - mean) / (count - 1) + _VARIANCE_FLOOR)
        cost = self._schedule.sign * mean + self._schedule.problem.risk * spread
        return [Block(Stencil(values, [], cost=cost), self._objectives[None])]

    def _mean_levels(self) -> list[Piece]:
        """Ties each member's excess over a level to its states, and holds the mean of those."""
        pieces: list[Piece] = []
        last = np.array([len(self._mesh)])
        for (limit, size), excesses in zip(self._levels.items(), self._excesses):
            states = np.c_[self.nodes[:, -1], excesses][:, None]
            for stencils in self._families:

                def build(
                    own: ca.SX, row: ca.SX, more: ca.SX, k: int = limit.column, stencils: Stencils = stencils
                ) -> Terms:
                    values = stencils.at("observed", own[:-1], row, 1)
                    return Terms(constraints=(values[k] - values[k + 1]) / more - own[-1])

                pieces.append(stencils.block(("level", limit), build, states, last, np.full((1, 1, 1), size)))
            values = ca.SX.sym("excesses", self._members)
            mean = ca.sum1(values) / self._members
            if self._elastic:
                pieces.append(Block(Stencil(values, [], cost=ca.fmax(mean, 0) ** 2), excesses[None]))
            else:
                pieces.append(Block(Stencil(values, [], mean), excesses[None], [], -np.inf, 0.0))
        return pieces

    def _moves(self) -> list[Piece]:
        """The limit on each control's slope, and the penalty on its changes."""
        schedule = self._schedule
        pieces: list[Piece] = []
        for name, control in schedule.problem.controls.items():
            values = schedule.values[name]
            if len(values) > 1 and (control.max_slope is not None or control.move_penalty):
                limit = np.inf if control.max_slope is None else control.max_slope
                weight = 0.0 if self._elastic else (control.move_penalty or 0) / self._sizes.objective
                index = np.c_[values[:-1], values[1:], np.zeros(len(values) - 1, int)]
                constants = [np.diff(schedule.courses[name].knots, axis=0)[: len(index)], np.array([weight])]
                scale = schedule.scale[values[0]] * len(values) / schedule.upper[0]
                pieces.append(Block(_move_stencil(), index, constants, -limit, limit, scale))
        return pieces


def _move_stencil() -> Stencil:
    """Its variables are two neighbouring values of a control, and the final time."""
    variables = ca.SX.sym("variables", 3)
    width = ca.SX.sym("width", 2)
    weight = ca.SX.sym("weight")
    change = variables[1] - variables[0]
    slope = change / (width[0] + width[1] * variables[2])
    return Stencil(variables, [width, weight], slope, weight * change**2)
