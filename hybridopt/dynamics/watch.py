"""Keeps each switch's side during a simulation, and finds the first cell between samples in which one may change."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from ..base.errors import SolveError
from ..base.records import Array
from .cvodes import Pieces
from .graph import Row

_NEAR = 10  # errors of a gap, within which it may begin to slide
_SHARE_ERROR = 1e-9  # by which a sliding switch's share may leave the range from 0 to 1
_LANDMARK_ERRORS = 100  # within so many of its errors a landmark counts as reached; no result hangs on it
_LANDMARK_TIME = 1e-7  # of an interval: how closely a landmark is located
_REACH = 2  # cells; a gap that would close within so many at its present rate may have done so and reopened
_LONGEST_PHASE = np.pi / 4  # of a wave, per cell; then a cell holds at most one of its zeros and peaks
_HELD = 1e-6  # of what a sliding switch does to another gap's rate; if no more is left, it holds that one too


class Probe(NamedTuple):
    """See `Pieces`. Each array has one row per point."""

    values: Array
    rates: Array
    errors: Array
    shares: Array
    effects: Array
    phases: Array


class Watch:
    """`modes` is what `Pieces.integrate` takes. `peak` and `scale` are read whenever they are needed."""

    def __init__(self, pieces: Pieces, p: Array, peak: Array, scale: Array) -> None:
        graph = pieces.graph
        self._pieces = pieces
        self._count = len(pieces.switches)
        self.modes = np.zeros(2 * self._count)
        self._sides = self.modes[: self._count]
        self._sliding = self.modes[self._count :]
        self._shared = (p, peak, scale, self.modes)
        self._watches = pieces.watched.numel() > 0
        moving = ca.vertcat(graph.states, graph.row[Row.time])
        self._always = self._count > 0 or (self._watches and ca.depends_on(pieces.watched, moving))
        self._reads = pieces.reads()

    def needed(self, row: Array) -> bool:
        """Whether anything that is watched can move in this interval."""
        return self._always or (self._watches and bool(row[self._pieces.graph.layout.slope].any()))

    def held_states(self) -> Array:
        """Which states a sliding switch reads."""
        return self._sliding @ self._reads > 0

    def decide(self, x: Array, row: Array, fraction: float, instant: float) -> None:
        """Set each switch for what follows. Times closer than `instant`, a share of the interval, are one."""
        count = self._count
        if not count:
            return
        self.modes[:] = 0
        for _ in range(count + 1):  # a gap may read the sides of earlier switches
            gaps, rates, errors = (part[0, :count] for part in self._probe(x, row, fraction)[:3])
            if np.array_equal(np.sign(gaps), self._sides, equal_nan=True):
                break
            self._sides[:] = np.sign(gaps)
        moment = np.abs(rates) * instant * row[Row.width]
        self._sides[:] = np.where(np.abs(gaps) < moment, np.sign(rates), self._sides)
        is_near = np.abs(gaps) <= _NEAR * (errors + moment)
        for i in self._pieces.can_slide:
            if is_near[i]:
                self._try_sliding(i, x, row, fraction, is_near)

    def first_cell(self, states: Array, trespass: Array, row: Array, at: Array, instant: float) -> int | None:
        """Of the cells between the `states` at the fractions `at`, the first that needs a closer look."""
        values, rates, errors, shares, _, phases = self._probe(states, row, at)
        count = self._count
        moves = rates * row[Row.width]
        slack = errors + np.abs(moves) * instant
        slack[:, count:] = _LANDMARK_ERRORS * errors[:, count:] + _LANDMARK_TIME * np.abs(moves[:, count:])
        slack[~np.isfinite(slack)] = 0
        is_clear = np.abs(values) > slack
        first_clear = values[is_clear.argmax(axis=0), np.arange(values.shape[1])]
        sides = np.r_[self._sides, np.sign(first_clear[count:])]
        distance = sides * values
        changed = (distance < 0) & is_clear
        # A switch also changes when its gap leaves zero, comes to rest there, or becomes defined or undefined.
        changed[:, :count] |= (self._sides == 0) & (values[:, :count] != 0)
        rests = (values[:, :count] == 0) & (rates[:, :count] == 0)
        changed[:, :count] |= (self._sides != 0) & rests & ~rests[0]
        changed[:, :count] |= np.isnan(self._sides) != np.isnan(values[:, :count])
        closing = -sides * moves * (at[1] - at[0])
        grazes = is_clear[:-1] & (_REACH * closing[:-1] > distance[:-1]) & (closing[1:] <= 0)
        suspect = changed[1:] | grazes
        leaves = np.abs(shares[1:] - 0.5) > 0.5 + _SHARE_ERROR
        suspect[:, :count] = np.where(self._sliding > 0, leaves, suspect[:, :count])
        may_alias = np.abs(np.diff(phases, axis=0)) > _LONGEST_PHASE
        cells = suspect.any(axis=1) | may_alias.any(axis=1) | (trespass > 0)
        return int(cells.argmax()) if cells.any() else None

    def _try_sliding(self, i: int, x: Array, row: Array, fraction: float, is_near: Array) -> None:
        """Let the switch slide if both of its sides drive its gap to zero."""
        before = self.modes.copy()
        self._sides[i] = -1
        self._sliding[i] = 1
        probe = self._probe(x, row, fraction)
        effects = probe.effects.reshape(self._count, self._count)[:, i]
        if not (effects[i] < 0 and (np.abs(probe.shares - 0.5) < 0.5)[0, self._sliding > 0].all()):
            self.modes[:] = before
            return
        is_held = is_near & (np.abs(probe.rates[0, : self._count]) < _HELD * np.abs(effects))
        for other in np.flatnonzero(is_held & (self._sliding == 0)):
            texts = self._pieces.switches.texts
            raise SolveError(
                f"'{texts[i]}' holds the state at its threshold, where '{texts[other]}' is neither true nor "
                "false. Write both with the same comparison."
            )

    def _probe(self, states: Array, row: Array, at: Array | float) -> Probe:
        return Probe(*self._pieces.probe()(states, np.reshape(at, (-1, 1)), row, *self._shared))
