"""Carries out, during a simulation, the events whose times are not known beforehand."""

import numpy as np

from ..base.errors import SolveError, listed
from ..base.records import Array
from ..numerics.kernel import Kernel
from .cvodes import Pieces
from .graph import Row
from .watch import Watch

_MOST_ROUNDS = 100  # of events that set each other off at one instant
_DIGITS = 14  # of a node's time, to which the end of one interval and the start of the next agree


class Triggers:
    """The `watch` stops the integration wherever a condition changes, since their comparisons are switches."""

    def __init__(self, pieces: Pieces, watch: Watch, p: Array) -> None:
        graph = pieces.graph
        resets, switches = graph.resets, pieces.switches

        def kernels() -> list[Kernel]:
            return [
                Kernel(graph.arguments, [resets.truths]),
                Kernel([*graph.arguments, switches.sides], [switches.unaveraged(switches.truths)]),
                Kernel([*graph.arguments, resets.due], [resets.after]),
            ]

        self._at_instant, self._on_sides, self._after = graph.once(("triggers", pieces.tolerance), kernels)
        self._graph = graph
        self._watch = watch
        self._sides = watch.modes[: len(switches)]
        self._p = p
        self._held = np.zeros(0)

    def begin(self, x: Array, row: Array) -> None:
        """At the start of an interval."""
        self._held = self._at_instant(x, self._moved(row, 0.0), self._p)[0][0]

    def fire(self, x: Array, row: Array, fraction: float, instant: float) -> bool:
        """Change `x` by the events that are due now, and say whether there were any.

        At the interval's end a condition is judged as it stands, and elsewhere as it is about to be.
        """
        at = x, self._moved(row, fraction), self._p
        for rounds in range(_MOST_ROUNDS):
            holds = (self._at_instant(*at) if fraction == 1 else self._on_sides(*at, self._sides))[0][0]
            has_risen, self._held = holds > self._held, holds
            if not has_risen.any():
                return rounds > 0
            labels = [
                own.label for own, fires in zip(self._graph.model.variables.watched, has_risen) if fires
            ]
            x[:] = self._after(*at, self._graph.resets.of_event @ has_risen)[0][0]
            if not np.isfinite(x).all():
                raise SolveError(f"{listed(labels)} sets a value that is not finite. Check its formulas.")
            self._watch.decide(x, row, fraction, instant)
        raise SolveError(f"{listed(labels)} is set off again and again at one instant. Check the conditions.")

    def _moved(self, row: Array, fraction: float) -> Array:
        layout = self._graph.layout
        moved = row.copy()
        elapsed = fraction * row[Row.width]
        moved[Row.time] = float(f"{row[Row.time] + elapsed:.{_DIGITS}g}")
        moved[layout.value] += elapsed * row[layout.slope]
        return moved
