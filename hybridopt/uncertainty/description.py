"""What is unknown about a run: a linear map from standard normal unknowns z to its start and its kinetics.

`sources.prior` makes the description, and three verbs read it: `propagation.propagated` gives covariances,
`conditioning.conditioned` takes in the run's readings, and `sampling.sampled` simulates draws.
"""

import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.records import Array, frozen
from ..dynamics.setting import Setting, stretch_from
from ..dynamics.system import System
from .noise import Noise

ESTIMATES = "estimates"  # the name of each source that is the error of what training estimated
_FROM_THE_START = frozen([-np.inf])
_LEAST_GAIN = 0.05  # of a learned rate, so that its sign stays


class Level(enum.Enum):
    """Who shares a source's unknowns. Below these comes the single reading, with its `Noise`."""

    ALL_RUNS = enum.auto()
    GROUP = enum.auto()
    RUN = enum.auto()


@dataclass(frozen=True, eq=False)
class Source:
    """One independent cause of error, with unknowns z of its own.

    `states @ z` is added to the states at `time`, and `p[k] @ z` to the `entries` of p from `edges[k]` on.
    """

    name: str
    level: Level
    states: Array  # (states, unknowns)
    entries: Array
    p: Array  # (stretches, entries, unknowns)
    edges: Array
    time: float = -np.inf
    group: str = ""  # which one, at that level

    @classmethod
    def steady(cls, name: str, level: Level, states: Array, p: Array | None = None) -> "Source":
        """One that acts on the start and on the first entries of p (entries, unknowns), for the whole run."""
        p = states[:0] if p is None else p
        return cls(name, level, states, np.arange(len(p)), p[None], _FROM_THE_START)

    @property
    def size(self) -> int:
        return self.states.shape[1]

    def scaled(self, factor: float) -> "Source":
        """With its variances multiplied."""
        return (
            self if factor == 1 else replace(self, states=factor**0.5 * self.states, p=factor**0.5 * self.p)
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Uncertainty:
    """Of one run, for one set of balances. The run follows `mean`, plus what each source adds to that."""

    run: str
    system: System  # with the kinetics of the last stretch
    mean: Setting
    sources: Sequence[Source]
    noise: Noise
    root: Array | None = None  # once readings are known, z has the covariance root·rootᵀ
    resolution: Array | None = None  # see `Objective.resolution`

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return sum(source.size for source in self.sources)

    @property
    def start(self) -> Array:
        return self.mean.jumps[0]

    @property
    def is_shared(self) -> Array:
        """For each unknown, whether other runs have it too, and so can tell of it."""
        return self.where(lambda source: source.level is not Level.RUN)

    def where(self, test: Callable[[Source], bool]) -> Array:
        """For each unknown, whether its source passes the test."""
        return np.repeat(list(map(test, self.sources)), [source.size for source in self.sources]).astype(bool)

    @property
    def edges(self) -> Array:
        """The times at which something may change."""
        return self._stretched.edges

    def at(self, z: Array) -> Setting:
        """The settings for these unknowns (variants, unknowns). They may be `bounded` next."""
        edges = self.edges
        jumps, p = (np.repeat(part[None], len(z), axis=0) for part in self._stretched[1:])
        for source, own in zip(self.sources, np.hsplit(z, np.cumsum([s.size for s in self.sources]))):
            jumps[:, stretch_from(edges, np.array(source.time))] += own @ source.states.T
            changes = source.p @ own.T
            p[:, :, source.entries] += np.moveaxis(changes[stretch_from(source.edges, edges)], 2, 0)
        return Setting(edges, jumps, p)

    def bounded(self, setting: Setting) -> Setting:
        """With the start and the parameters within their bounds, and each learned rate with its sign."""
        jumps = setting.jumps.copy()
        jumps[..., 0, :] = np.clip(jumps[..., 0, :], *state_bounds(self.system))
        return Setting(setting.edges, jumps, np.clip(setting.p, *self._p_bounds))

    def on(self, system: System, start: Array | None = None) -> "Uncertainty":
        """For the same balances with some parameters known, a correction, or further states that begin at `start`.

        A parameter that `system` does not estimate is masked: its error reaches nothing.
        """
        old, new = self.system.model.variables, system.model.variables
        states = np.array([[name == own for own in old.integrated] for name in new.integrated], float)
        is_kept = np.ones(len(self.system.p), bool)
        is_kept[: len(old.estimated)] = [name in new.estimated for name in old.estimated]
        position = np.cumsum(is_kept) - 1
        sources = []
        for source in self.sources:
            kept = is_kept[source.entries]
            entries = position[source.entries[kept]]
            sources.append(
                replace(source, states=states @ source.states, entries=entries, p=source.p[:, kept])
            )
        added = len(system.p) - is_kept.sum()  # a correction's deviations, which come last
        mean = Setting(
            self.mean.edges, self.mean.jumps @ states.T, np.pad(self.mean.p[:, is_kept], [(0, 0), (0, added)])
        )
        if start is not None:
            mean.jumps[0] = np.where(states.any(axis=1), mean.jumps[0], start)
        resolution = None if self.resolution is None else states @ self.resolution
        return replace(
            self, system=system.with_p(mean.p[-1]), mean=mean, sources=sources, resolution=resolution
        )

    @cached_property
    def _stretched(self) -> Setting:
        times = [np.r_[source.edges, source.time] for source in self.sources]
        return self.mean.with_edges(np.concatenate([np.zeros(0), *times]))

    @cached_property
    def _p_bounds(self) -> Array:
        system = self.system
        variables = system.model.variables
        bounds = np.outer([-np.inf, np.inf], np.ones(len(system.p)))
        for i, parameter in enumerate(variables.estimated.values()):
            bounds[:, i] = parameter.bounds
        for i in system.graph.scales:
            bounds[int(system.p[i] < 0), i] = _LEAST_GAIN * system.p[i]
        return bounds


def state_bounds(system: System) -> Array:
    """The lower ones, and the upper."""
    return np.reshape([entry.bounds for entry in system.model.variables.integrated.values()], (-1, 2)).T
