"""One set of decisions, simulated for every member by the adaptive integrator."""

import functools
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ..base.records import Array
from ..dynamics.graph import Row
from ..dynamics.grid import Grid
from ..dynamics.simulation import simulate
from .goals import Limit
from .margins import margin_at
from .mesh import BESIDE, Mesh

TOLERANCE = 1e-8  # of the integrator: far below `ALLOWED`, so that its error decides nothing
ALLOWED = 1e-4  # of a constraint's size: a smaller violation counts as none


class Violation(NamedTuple):
    """A constraint at its worst, over time and members. A negative `amount` is room to spare."""

    constraint: str
    time: float
    amount: float
    relative: float


@dataclass(frozen=True, eq=False)
class Trial:
    mesh: Mesh
    decisions: Array
    states: Array  # (members, nodes, states)

    @classmethod
    def of(cls, mesh: Mesh, decisions: Array, tolerance: float = TOLERANCE) -> "Trial":
        grid = mesh.grid(decisions)
        starts = zip(mesh.schedule.goals.scenarios, mesh.schedule.starts(decisions))
        states = [simulate(scenario.system, grid, start[None], tolerance) for scenario, start in starts]
        return cls(mesh, decisions, np.array(states))

    @functools.cached_property
    def grid(self) -> Grid:
        return self.mesh.grid(self.decisions)

    def split(self, steps: Array) -> "Trial":
        """On a finer mesh, with the states joined by straight lines."""
        states = [self.grid.interpolated(nodes, np.r_[steps, 1]) for nodes in self.states]
        return Trial(self.mesh.split(steps), self.decisions, np.array(states))

    def _evaluate(
        self, name: Literal["jumped", "observed", "moved", "shortfalls"], states: Array, rows: Array
    ) -> Array:
        systems = (scenario.system for scenario in self.mesh.schedule.goals.scenarios)
        return np.array([s.graph.evaluate(name, x, rows, s.p) for s, x in zip(systems, states)])

    @functools.cached_property
    def observed(self) -> Array:
        """(sides, members, nodes, values): as each node is reached, and as it is left after its events.

        If a constraint may switch, that is a moment earlier and later. The instant itself follows, if one asks for it.
        """
        rows = self.grid.rows
        layout = self.grid.layout
        rise = self.grid.width[:-1, None] * rows[:-1, layout.slope]
        reached = rows.copy()
        reached[1:, layout.value] = rows[:-1, layout.value] + rise
        jumped = self._evaluate("jumped", self.states, rows)
        goals = self.mesh.schedule.goals
        is_time = np.arange(layout.size) == Row.time
        moment = goals.limits_switch * BESIDE * self.grid.width[:, None] * is_time
        reached[1:-1] -= moment[:-2]
        rows = rows.copy()
        rows[:, layout.arrival] = 0
        sides = [(self.states, reached), (jumped, rows + moment)]
        if goals.limits_pick_instants:
            sides.append((jumped, rows))
        observed = np.array([self._evaluate("observed", *side) for side in sides])
        margins = self.mesh.schedule.margins
        for limit in margins.limits:
            observed[..., limit.column] += margin_at(margins.numbers(limit), self.grid.time)
        return observed

    @property
    def final(self) -> Array:
        """(members, values) at the final time, once the inputs have stepped."""
        return self.observed[1, :, -1]

    @property
    def objectives(self) -> Array:
        return self.final[:, 0]

    @property
    def moved(self) -> Array:
        """(members, nodes, the sample and each flow): the volumes that are withdrawn or added at once."""
        return self._evaluate("moved", self.states, self.grid.rows)

    @functools.cached_property
    def shortfalls(self) -> Array:
        """(members, nodes, top-ups): how far each is below its threshold, and NaN where none is due."""
        schedule = self.mesh.schedule
        targets = [
            schedule.column((rule.flow, rule.role)) for rule in schedule.model.variables.rules_of("to")
        ]
        if not targets:
            return np.zeros((*self.states.shape[:2], 0))
        found = self._evaluate("shortfalls", self.states, self.grid.rows)
        return np.where(self.grid.rows[:, targets] > 0, found, np.nan)

    @property
    def merit(self) -> float:
        """What the design minimises, apart from the cost of leaving the training region."""
        schedule = self.mesh.schedule
        values = self.objectives
        spread = values.std(ddof=1) if len(values) > 1 else 0.0
        moves = sum(
            (control.move_penalty or 0) * np.sum(np.diff(self.decisions[schedule.values[name]]) ** 2)
            for name, control in schedule.problem.controls.items()
        )
        return float(schedule.sign * values.mean() + schedule.problem.risk * spread + moves)

    @functools.cached_property
    def limit_sizes(self) -> Array:
        """A limit's constant side or, where it has none or that is zero, the largest value of either."""
        sizes = []
        levels = self.mesh.schedule.levels
        for limit in self.mesh.schedule.goals.limits:
            sides = np.nan_to_num(self.observed[..., limit.sides], posinf=0, neginf=0).reshape(-1, 2)
            constant = sides[0][np.ptp(sides, axis=0) == 0]
            sizes.append(levels.get(limit) or np.abs(constant).max(initial=0) or np.abs(sides).max() or 1.0)
        return np.array(sizes)

    def excess(self, limit: Limit) -> Array:
        """(sides, members, nodes) where it holds: by how much its smaller side is the larger.

        A level holds for the members' mean.
        """
        excess = -np.diff(self.observed[limit.held][..., limit.sides])[..., 0]
        return excess.mean(axis=1, keepdims=True) if limit in self.mesh.schedule.levels else excess

    def violations(self, bounds: bool = False, levels: bool = False) -> list[Violation]:
        """Of the user's constraints, and on request of the model's `bounds` and a front's `levels` too."""
        found = []
        for limit, size in zip(self.mesh.schedule.goals.limits, self.limit_sizes):
            if levels or limit not in self.mesh.schedule.levels:
                excess = np.abs(self.excess(limit)) if limit.equal else self.excess(limit)
                found.append(self._violation(limit.text, excess, size, limit.nodes))
        return found + self._bound_violations() if bounds else found

    def _bound_violations(self) -> list[Violation]:
        found = []
        for i, (name, entry) in enumerate(self.mesh.schedule.model.variables.integrated.items()):
            values = self.states[..., i]
            size = abs(values).max() or 1.0
            for sign, comparison, bound in ((-1, ">=", entry.min), (1, "<=", entry.max)):
                if bound is not None:
                    text = f"{name} {comparison} {bound:g} (from the model)"
                    found.append(self._violation(text, sign * (values - bound), size))
        return found

    def _violation(self, text: str, excess: Array, size: float, nodes: slice = slice(None)) -> Violation:
        """The last axis of `excess` runs over these nodes."""
        worst = np.fmax.reduce(excess.reshape(-1, excess.shape[-1]))  # 0/0 at the start is no violation
        node = int(np.nan_to_num(worst, nan=-np.inf).argmax())
        return Violation(text, self.grid.time[nodes][node], worst[node], worst[node] / size)

    def worst(self, bounds: bool = True, levels: bool = True) -> Violation | None:
        """The largest violation that counts. A learner may pass the model's own `bounds` where it has no data."""
        counted = [found for found in self.violations(bounds, levels) if not found.relative <= ALLOWED]
        return max(counted, key=lambda found: found.relative, default=None)
