"""One set of decisions, simulated for every member by the adaptive integrator."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base.records import Array
from ..dynamics.grid import Grid
from ..dynamics.simulation import simulate
from .schedule import Mesh

TOLERANCE = 1e-8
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
        grid, schedule = mesh.grid(decisions), mesh.schedule
        members = zip(schedule.goals.members, schedule.starts(decisions))
        return cls(
            mesh, decisions, np.array([simulate(m.system, grid, x[None], tolerance) for m, x in members])
        )

    @functools.cached_property
    def grid(self) -> Grid:
        return self.mesh.grid(self.decisions)

    def split(self, steps: Array) -> "Trial":
        """On a finer mesh, with the states joined by straight lines."""
        states = [self.grid.interpolated(nodes, np.r_[steps, 1]) for nodes in self.states]
        return Trial(self.mesh.split(steps), self.decisions, np.array(states))

    def evaluate(self, name: str, states: Array, rows: Array) -> Array:
        systems = (member.system for member in self.mesh.schedule.goals.members)
        return np.array([s.graph.evaluate(name, x, rows, s.p) for s, x in zip(systems, states)])

    @functools.cached_property
    def observed(self) -> Array:
        """(2, members, nodes, values): as each node is reached, and as it is left after its events."""
        grid, after = self.grid, self.evaluate("jumped", self.states, self.grid.rows)
        reached = grid.rows.copy()
        reached[1:, grid.layout.value] = (
            grid.rows[:-1, grid.layout.value] + grid.width[:-1, None] * grid.rows[:-1, grid.layout.slope]
        )
        return np.array(
            [self.evaluate("observed", self.states, reached), self.evaluate("observed", after, grid.rows)]
        )

    @property
    def objectives(self) -> Array:
        return self.observed[0, :, -1, 0]

    @property
    def merit(self) -> float:
        """What the design minimises, apart from the cost of leaving the training region."""
        schedule, values = self.mesh.schedule, self.objectives
        spread = values.std(ddof=1) if len(values) > 1 else 0.0
        moves = sum(
            (control.move_penalty or 0) * np.sum(np.diff(self.decisions[schedule.values[name]]) ** 2)
            for name, control in schedule.problem.controls.items()
        )
        sign = -1 if schedule.problem.maximize else 1
        return float(sign * values.mean() + schedule.problem.risk * spread + moves)

    @functools.cached_property
    def limit_sizes(self) -> Array:
        """A limit's constant side or, where it has none or that is zero, the largest value of either."""
        sizes = []
        for limit in self.mesh.schedule.goals.limits:
            sides = np.nan_to_num(self.observed[..., limit.column : limit.column + 2], posinf=0, neginf=0)
            sides = sides.reshape(-1, 2)
            sizes.append(
                np.abs(sides[0][np.ptp(sides, axis=0) == 0]).max(initial=0) or np.abs(sides).max() or 1.0
            )
        return np.array(sizes)

    def violations(self, bounds: bool = False) -> list[Violation]:
        """Of the problem's constraints, and with `bounds` of the model's too."""
        goals, found = self.mesh.schedule.goals, []

        def note(text: str, excess: Array, size: float) -> None:
            worst = np.fmax.reduce(excess.reshape(-1, excess.shape[-1]))  # 0/0 at the start is no violation
            node = int(np.nan_to_num(worst, nan=-np.inf).argmax())
            found.append(Violation(text, self.grid.time[node - len(worst)], worst[node], worst[node] / size))

        for limit, size in zip(goals.limits, self.limit_sizes):
            excess = self.observed[..., limit.column] - self.observed[..., limit.column + 1]
            excess = np.abs(excess) if limit.equal else excess
            note(limit.text, excess[0, :, -1:] if limit.at_end else excess, size)
        for i, (name, entry) in enumerate(goals.model.variables.integrated.items() if bounds else ()):
            values = self.states[..., i]
            for sign, word, bound in ((-1, ">=", entry.min), (1, "<=", entry.max)):
                if bound is not None:
                    note(
                        f"{name} {word} {bound:g} (from the model)",
                        sign * (values - bound),
                        abs(values).max() or 1.0,
                    )
        return found

    @property
    def worst(self) -> Violation | None:
        """The largest violation that counts."""
        counted = [found for found in self.violations(bounds=True) if not found.relative <= ALLOWED]
        return max(counted, key=lambda found: found.relative, default=None)
