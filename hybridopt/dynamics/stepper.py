"""A grid with a number of fixed steps for each interval, and the rule that refines them."""

import functools
from collections.abc import Callable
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
_FIRST_STEPS = 10  # per run: a coarse first guess, since refining only ever adds steps
_IMPLICIT_COST = 3  # explicit steps that an implicit one counts for, with its Jacobian and factorisation
_SAFETY = 1.2  # on the steps that the scheme's order predicts, so that one round mostly suffices
_MOST_GROWTH = 3  # per round; the order predicts little from a large or infinite error
_SMALL_STATE = 0.02  # of a state's scale; below it the error counts as absolute
_NUDGE = 1e-5  # of a state: far above rounding, and small enough for a linear response
_TANGENT_ACCURACY = 10  # times the states' own, which still gives an interval's width to a percent


@dataclass(frozen=True, eq=False)
class Stepper:
    graph: Graph
    grid: Grid
    steps: Array
    scheme: Scheme = RUNGE_KUTTA

    @classmethod
    def of(cls, graph: Graph, grid: Grid) -> "Stepper":
        return cls(graph, grid, grid.steps_for(_FIRST_STEPS))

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
        fine, kept = self.split
        left = self.grid.left
        states = np.empty((len(fine), nodes.shape[1]))
        if len(left):
            paths = Paths(self.graph, self.scheme, fine, np.arange(len(fine)), kept[left], kept[left + 1])
            states = paths.states(nodes[left], p)
        states[kept] = nodes
        return states

    def refined(
        self, nodes: Array, p: Array, scale: Array, accuracy: float = ACCURACY, tangents: bool = False
    ) -> "Stepper":
        """With enough steps for each interval, started from `nodes`. It is `self` if there are enough.

        A state at rest hides that the steps are unstable, though its derivatives then explode. With
        `tangents`, the response to a small disturbance must be accurate too.
        """

        def excess(stepper: Stepper) -> Array:
            errors = stepper.errors(nodes, p, scale, tangents)
            with np.errstate(over="ignore"):  # of unstable steps; infinity asks for more of them just as well
                return errors / accuracy

        first_guess = Stepper.of(self.graph, self.grid)
        most = _MOST_STEPS * first_guess.steps
        if self.scheme is ROSENBROCK:
            return self.grown(excess, most)
        explicit = self.grown(excess, most)
        if explicit is self or explicit.steps.sum() < _STIFF_STEPS * first_guess.steps.sum():
            return explicit
        implicit = replace(first_guess, scheme=ROSENBROCK).grown(excess, most)
        explicit_excess = excess(explicit)
        stable = np.isfinite(explicit_excess).all() and explicit_excess.max() * accuracy < 1
        cheaper = _IMPLICIT_COST * implicit.steps.sum() < explicit.steps.sum()
        return implicit if not stable or cheaper else explicit

    def grown(self, excess_of: Callable[["Stepper"], Array], most: Array) -> "Stepper":
        """With steps added until each interval's error is at most 1 or it has `most`, in the same scheme."""
        stepper = self
        left = self.grid.left
        while True:
            excess = excess_of(stepper)
            predicted = _SAFETY * excess ** (1 / self.scheme.order)
            factor = np.where(excess <= 1, 1, np.fmin(predicted, _MOST_GROWTH))
            steps = stepper.steps.copy()
            steps[left] = np.minimum(np.ceil(steps[left] * factor), most[left])
            if (steps <= stepper.steps).all():
                return stepper
            stepper = replace(stepper, steps=steps)

    def errors(self, nodes: Array, p: Array, scale: Array, tangents: bool = False) -> Array:
        """Each interval's relative error, judged against twice the steps."""
        left = self.grid.left

        def ends(stepper: Stepper, start: Array) -> Array:
            return stepper.intervals.states(start, p)[left + 1]

        coarse = ends(self, nodes[left])
        fine = ends(self.doubled, nodes[left])
        with np.errstate(all="ignore"):
            size = np.abs(nodes) + _SMALL_STATE * scale
            errors = np.abs(coarse - fine) / size[left + 1]
            if tangents:
                # Uneven, or it might follow a conserved total.
                direction = np.linspace(0.5, 1, nodes.shape[1])
                nudged = nodes[left] + _NUDGE * direction * size[left]
                response = ends(self.doubled, nudged) - fine
                miss = np.abs(ends(self, nudged) - coarse - response)
                allowed = _TANGENT_ACCURACY * (np.abs(response) + _NUDGE * size[left + 1])
                errors = np.maximum(errors, miss / allowed)
            return np.max(errors, axis=1, initial=0)

    @functools.cached_property
    def doubled(self) -> "Stepper":
        return replace(self, steps=np.where(self.grid.width > 0, 2 * self.steps, 1))
