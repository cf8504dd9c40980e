"""A grid with a number of fixed steps for each interval, and the rule that refines them."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from ..base.records import Array
from .graph import Graph
from .grid import Grid
from .paths import Paths
from .schemes import ROSENBROCK, RUNGE_KUTTA, Scheme

ACCURACY = 3e-4  # of an interval, relative to the state
_MOST_STEPS = 256  # per interval, on top of the first guess
_STIFF_STEPS = 12  # times the first guess; past this an implicit scheme is tried


@dataclass(frozen=True, eq=False)
class Stepper:
    graph: Graph
    grid: Grid
    steps: Array
    scheme: Scheme = RUNGE_KUTTA

    @classmethod
    def of(cls, graph: Graph, grid: Grid) -> "Stepper":
        return cls(graph, grid, grid.steps_for(10))

    @functools.cached_property
    def split(self) -> tuple[Grid, Array]:
        return self.grid.split(self.steps)

    @functools.cached_property
    def runs(self) -> Paths:
        return Paths(self.graph, self.scheme, *self.split, self.grid.first[:-1], self.grid.first[1:] - 1)

    @functools.cached_property
    def intervals(self) -> Paths:
        return Paths(self.graph, self.scheme, *self.split, self.grid.left, self.grid.left + 1)

    def fine_states(self, nodes: Array, p: Array) -> Array:
        """The states at every step, each interval starting from its node."""
        (fine, kept), left = self.split, self.grid.left
        states = np.empty((len(fine), nodes.shape[1]))
        if len(left):
            states = Paths(
                self.graph, self.scheme, fine, np.arange(len(fine)), kept[left], kept[left + 1]
            ).states(nodes[left], p)
        states[kept] = nodes
        return states

    def refined(self, nodes: Array, p: Array, scale: Array, accuracy: float = ACCURACY) -> "Stepper":
        """With enough steps for each interval, started from `nodes`. It is `self` if there are enough."""
        first_guess = Stepper.of(self.graph, self.grid)
        if self.scheme is ROSENBROCK:
            return self._grown(nodes, p, scale, accuracy, _MOST_STEPS * first_guess.steps)
        explicit = self._grown(nodes, p, scale, accuracy, _MOST_STEPS * first_guess.steps)
        if explicit is self or explicit.steps.sum() < _STIFF_STEPS * first_guess.steps.sum():
            return explicit
        implicit = replace(first_guess, scheme=ROSENBROCK)._grown(
            nodes, p, scale, accuracy, _MOST_STEPS * first_guess.steps
        )
        stable = np.isfinite(explicit._errors(nodes, p, scale)).all()
        return implicit if not stable or 3 * implicit.steps.sum() < explicit.steps.sum() else explicit

    def _grown(self, nodes: Array, p: Array, scale: Array, accuracy: float, most: Array) -> "Stepper":
        stepper, left = self, self.grid.left
        while True:
            excess = stepper._errors(nodes, p, scale) / accuracy
            factor = np.where(excess <= 1, 1, np.fmin(1.2 * excess ** (1 / self.scheme.order), 3))
            steps = stepper.steps.copy()
            steps[left] = np.minimum(np.ceil(steps[left] * factor), most[left])
            if (steps <= stepper.steps).all():
                return stepper
            stepper = replace(stepper, steps=steps)

    def _errors(self, nodes: Array, p: Array, scale: Array) -> Array:
        """Each interval's relative error, judged against twice the steps."""
        left = self.grid.left
        coarse, fine = (s.intervals.states(nodes[left], p)[left + 1] for s in (self, self._doubled))
        with np.errstate(all="ignore"):
            return np.max(np.abs(coarse - fine) / (np.abs(nodes[left + 1]) + 0.02 * scale), axis=1, initial=0)

    @functools.cached_property
    def _doubled(self) -> "Stepper":
        return replace(self, steps=np.where(self.grid.width > 0, 2 * self.steps, 1))
