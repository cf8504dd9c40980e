"""Crosses one interval with CVODES, in as many pieces as its switches and its small values need.

A piece is sampled. If something happens between two samples, the integration stops at the first of them and
then samples that cell, and so on until the time is known to rounding. The switches are set anew there.
"""

import contextlib
import io
from typing import Self

import numpy as np

from ..base.errors import SolveError
from ..base.records import Array
from ..jobs.interrupts import Interrupt
from .cvodes import SAMPLES, Pieces
from .graph import Row
from .sizes import RESOLVED, Sizes
from .system import System
from .triggers import Triggers
from .watch import Watch

_INSTANT = 1e-11  # of an interval: how closely a switch is located
_TIME_ROUNDING = 1e-14  # of the time itself, which bounds that
_MOST_PIECES = 20_000  # per interval, or up to a thousand switchings
_MOST_FAILURES = 24  # halvings in search of a switch that comes before a failure
_MOST_RESCALINGS = 8  # of a piece; each gains up to twelve decades
_SMALL = 1e-2  # of a state's typical size; a larger scale is not what makes a piece fail
_FRACTIONS = np.linspace(0, 1, SAMPLES + 1)


class Integrator:
    """While entered, it also drops CasADi's account of a failure, which is by matrix row."""

    def __init__(self, system: System, starts: Array, tolerance: float, resolution: Array | None) -> None:
        graph = system.graph
        pieces = graph.once(("cvodes", tolerance), lambda: Pieces(graph, tolerance))
        self._graph = graph
        self._p = system.p
        self._log = io.StringIO()
        self._contexts = contextlib.ExitStack()
        self._holding = contextlib.ExitStack()  # holds Ctrl-C back while CVODES runs
        self.sizes = Sizes(system, starts, tolerance, resolution)
        self._scale = self.sizes.typical.copy()
        self._watch = Watch(pieces, self._p, self.sizes.peak, self._scale)
        self._triggers = Triggers(pieces, self._watch, self._p) if graph.model.variables.watched else None
        self._pieces = pieces
        self._has_switches = len(pieces.switches) > 0
        self._states = np.zeros((SAMPLES + 1, starts.shape[1]))  # a piece's start, then its samples
        self._has_low_values = False  # among the samples, apart from zeros
        self._row = np.zeros(graph.layout.size)
        self._span = np.zeros(2)
        self._trespass = np.zeros(SAMPLES)
        self._buffer, self._evaluate = pieces.integrate.buffer()
        inputs = self._states[0], self._row, self._p, self._span
        self._arguments = (*inputs, self.sizes.table, self._watch.modes)
        for i, array in enumerate(self._arguments):
            if array.size:
                self._buffer.set_arg(i, array.data)
        for i, array in enumerate((self._states[1:], self._scale, self._trespass)):
            self._buffer.set_res(i, array.data)

    def __enter__(self) -> Self:
        self._contexts.enter_context(contextlib.redirect_stderr(self._log))
        self._contexts.enter_context(np.errstate(all="ignore"))
        self._interrupt = self._holding.enter_context(Interrupt())
        return self

    def __exit__(self, *_: object) -> None:
        self._contexts.close()
        self._holding.close()

    def cross(self, x: Array, row: Array) -> Array | None:
        """The states at the end of the row's interval, or None if the integration fails."""
        states = self._states
        has_events = np.count_nonzero(row[self._graph.layout.instant])
        states[0] = self._graph.evaluate("jumped", x, row, self._p)[0] if has_events else x
        self._row[:] = row
        if row[Row.width] == 0:
            return states[0].copy()
        instant = max(_INSTANT, _TIME_ROUNDING * abs(row[Row.time]) / row[Row.width])
        is_watched = self._watch.needed(row)
        self._watch.decide(states[0], row, 0.0, instant)
        if self._triggers:
            self._triggers.begin(states[0], row)
            self._triggers.fire(states[0], row, 0.0, instant)
        position = 0.0
        stops = [1.0]
        failures = 0
        for _ in range(_MOST_PIECES):
            at = position + (stops[-1] - position) * _FRACTIONS
            at[-1] = stops[-1]
            is_instant = stops[-1] - position <= instant
            if not self._piece(position, stops[-1]):
                failures += 1
                if not self._has_switches or is_instant or failures > _MOST_FAILURES:
                    return None
                stops.append(at[SAMPLES // 2])
                continue
            cell = self._watch.first_cell(states, self._trespass, row, at, instant) if is_watched else None
            if cell is not None and not is_instant:
                stops += [at[cell + 1], at[cell]] if cell else [at[1]]
                continue
            present = np.count_nonzero(states[-1])
            last = SAMPLES if is_instant else self._last_accurate(at[-1])
            if last == 0:
                stops.append(at[1])
                continue
            self.sizes.accept(states[: last + 1])
            states[0] = states[last]
            position = at[last]
            if position == 1:
                if self._triggers:
                    self._triggers.fire(states[0], row, 1.0, instant)
                return states[0].copy()
            stops = [stop for stop in stops if stop > position]
            has_run_out = np.count_nonzero(states[-1]) < present
            if cell is not None or has_run_out:
                self._watch.decide(states[0], row, position, instant)
                if self._triggers:
                    self._triggers.fire(states[0], row, position, instant)
                stops = [1.0]
                failures = 0
        time = row[Row.time] + position * row[Row.width]
        raise SolveError(
            f"by time {time:.6g} its conditions have changed hundreds of times. If that is meant, add rows in "
            "between. If not, put a sigmoid in place of the comparison that chatters."
        )

    def _last_accurate(self, end: float) -> int:
        if not self._has_low_values:
            return SAMPLES
        row = self._row.copy()
        layout = self._graph.layout
        row[Row.time] += end * row[Row.width]
        row[layout.value] += end * row[Row.width] * row[layout.slope]
        return self.sizes.accurate(self._states, self._scale, row)

    def _piece(self, start: float, end: float) -> bool:
        """Fill in the samples, and say whether that worked."""
        sizes = self.sizes
        self._span[:] = start, end
        sizes.reset()
        if self._has_switches:
            sizes.relax(self._watch.held_states() & (np.abs(self._states[0]) < RESOLVED * self._scale))
        for _ in range(_MOST_RESCALINGS):
            if not self._attempt():
                return self._relaxed()
            if not self._has_low_values or not sizes.tighten(self._states, self._scale, end - start):
                break
        return True

    def _relaxed(self) -> bool:
        """A small value may be no more than rounding noise. Give up on one such state, or else on all."""
        sizes = self.sizes
        scale = self._pieces.scale(*self._arguments)
        small = np.flatnonzero(scale < _SMALL * np.maximum(sizes.peak, sizes.typical))
        least = sizes.least.copy()
        singles = list(small[:, None])
        for states in [*singles, small] if len(small) > 1 else singles:
            sizes.least[:] = least
            sizes.relax(states)
            if self._attempt():
                return True
        return False

    def _attempt(self) -> bool:
        self._states[1:] = np.nan
        try:
            self._evaluate()
        except RuntimeError as error:
            self._log.write(str(error))
        if self._interrupt.requested:
            self._holding.close()  # this raises, unless a caller has taken Ctrl-C upon itself
        if np.isfinite(self._states[-1]).all():
            sizes = np.abs(self._states[1:])
            limit = RESOLVED * np.maximum(self._scale, self.sizes.peak)
            self._has_low_values = bool(np.count_nonzero(sizes[sizes < limit]))
            return True
        # CasADi reports a second Ctrl-C, which is not held back, as a failure of the model.
        if "KeyboardInterrupt" in self._log.getvalue():
            raise KeyboardInterrupt
        return False
