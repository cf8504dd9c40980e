"""Predicted values on a grid."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..base.errors import SolveError
from ..base.records import Array
from ..base.status import Status
from ..dynamics.fixed_steps import stepped_states
from ..dynamics.grid import Grid
from ..dynamics.simulation import not_finite, simulate
from ..dynamics.system import System


@dataclass(frozen=True)
class Forecast:
    """Values (nodes, names) on a grid, their variance, and where each learner input is out of its training range."""

    names: list[str]
    values: Array
    variance: Array | None = None
    outside: dict[str, Array] = field(default_factory=dict)
    spread: Array | None = None  # the variance between an ensemble's members

    def columns(self, names: Sequence[str]) -> Array:
        """Where these variables are among the values."""
        return np.array([self.names.index(name) for name in names], int)

    @property
    def extrapolates(self) -> Array:
        """For each node, whether any input is out of its range."""
        return np.any([np.zeros(len(self.values), bool), *self.outside.values()], axis=0)

    def at(self, nodes: slice | Array, names: Sequence[str] | None = None) -> "Forecast":
        """At some of its nodes, and of some of its variables."""
        names = self.names if names is None else list(names)
        columns = self.columns(names)
        variance, spread = (
            None if own is None else own[nodes][:, columns] for own in (self.variance, self.spread)
        )
        outside = {label: flags[nodes] for label, flags in self.outside.items()}
        return Forecast(names, self.values[nodes][:, columns], variance, outside, spread)

    @classmethod
    def joined(cls, parts: Sequence["Forecast"]) -> "Forecast":
        """One after the other."""
        outside = {}
        for label in dict.fromkeys(label for part in parts for label in part.outside):
            flags = [part.outside.get(label, np.zeros(len(part.values), bool)) for part in parts]
            outside[label] = np.concatenate(flags)
        variance, spread = _stacked([own.variance for own in parts]), _stacked([own.spread for own in parts])
        return cls(parts[0].names, np.vstack([part.values for part in parts]), variance, outside, spread)


def _stacked(parts: Sequence[Array | None]) -> Array | None:
    given = [part for part in parts if part is not None]
    return np.vstack(given) if len(given) == len(parts) else None


def trajectories(system: System, grid: Grid, start: Array, rough: bool = False) -> tuple[Array, Array]:
    """The states and the reported values at a grid's nodes. `rough` ones have four digits, and come sooner."""
    states = stepped_states(system, grid, start) if rough else None
    if states is None:
        states = simulate(system, grid, start)
    values = system.graph.evaluate("reported", states, grid.points, system.p)
    require_finite(system, grid, states, values)
    return states, values


def require_finite(system: System, grid: Grid, states: Array, values: Array) -> None:
    """Raises a `SolveError` that names the term, the run and the time. What may be undefined is left blank."""
    observe = system.model.observe
    may_be_blank = [
        name in observe and observe[name].may_be_undefined for name in system.graph.reported_names
    ]
    values[:, may_be_blank] = np.where(np.isfinite(values[:, may_be_blank]), values[:, may_be_blank], np.nan)
    broken = ~(np.isfinite(values) | may_be_blank).all(axis=1)
    if broken.any():
        node = int(broken.argmax())
        cause = not_finite(system.graph, states[node], grid.points[node], system.p)
        raise SolveError(f"in {grid.place(node)}, {cause}", Status.NOT_FINITE)
