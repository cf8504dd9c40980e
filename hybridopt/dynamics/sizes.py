"""The sizes by which a simulation scales each state's absolute tolerance, so that small values stay accurate.

A state is followed down to a floor, below which it is zero. Following a substrate down after it is used up
would take most of a simulation's time, so that is zero much sooner. If such a state could have grown back, the
run is simulated again, `thorough`ly.
"""

import casadi as ca
import numpy as np

from ..base.records import Array
from .graph import Graph
from .grid import Grid
from .system import System

RESOLVED = 1e-5  # of a piece's scale; a smaller value has lost too many digits
_UNKNOWN_SCALE = 1e-3  # for a state that rests at zero; too small a scale costs only time
_FLOOR = 1e-40  # of a state's peak: far below one cell or molecule
_DEEPEST = 1e-280  # the floor that floating-point numbers set
_EARLY = 1e-8  # of what a state rises to in a piece; smaller values on the way there do not count
_TRACE = 1e-9  # of a state's peak: so little that its rate is of first order
# Times as fast per amount at a trace as at the peak: the state is consumed, and does not decay.
_SATURATED = 2


class Sizes:
    """The rows of `table` are those that `Pieces.integrate` takes."""

    def __init__(self, system: System, starts: Array, tolerance: float, resolution: Array | None) -> None:
        self._graph = system.graph
        self._p = system.p
        self._tolerance = tolerance
        known = np.maximum(system.state_scale, np.abs(starts).max(axis=0))
        self.typical = np.where(known > 0, known, _UNKNOWN_SCALE)
        self._resolution = None if resolution is None else np.minimum(resolution, self.typical)
        self.table = np.array([self.typical] * 4)
        self.least, self.greatest, _, self.peak = self.table
        self._magnified = self._graph.once("magnified", lambda: _magnified(self._graph))
        self.begin(starts[0])

    def begin(self, x: Array, thorough: bool = False) -> None:
        """Start a run."""
        self._deep = self._magnified | thorough
        self._share = np.where(self._deep, 0, _FLOOR)
        self._lowest = np.maximum(_DEEPEST, 0 if self._resolution is None or thorough else self._resolution)
        self._reached = np.abs(x)
        self.dropped = np.zeros(len(x), bool)
        self.reset()

    def reset(self) -> None:
        """Start a piece."""
        self.peak[:] = np.where(self._reached > 0, self._reached, self.typical)
        self.least[:] = np.maximum(self._share * np.maximum(self._reached, self.typical), self._lowest)
        self.greatest[:] = np.inf

    def relax(self, states: Array) -> None:
        """Ask no more than absolute accuracy of these states in this piece."""
        self.least[states] = np.maximum(self.peak, self.typical)[states]

    def tighten(self, states: Array, scale: Array, width: float) -> bool:
        """Lower the scale of what rose from nothing to far less than expected. Says whether there was any.

        `width` is the piece's share of its interval. What little a short piece adds needs few digits.
        """
        sizes = np.abs(states)
        first = sizes[1 + (sizes[1:] > 0).argmax(axis=0), np.arange(len(scale))]
        size = np.maximum(first, _EARLY * sizes.max(axis=0)) / width**2
        is_coarse = (np.maximum(size, sizes[0]) < RESOLVED * scale) & (size > 0) & (scale > self.least)
        self.greatest[is_coarse] = size[is_coarse]
        return bool(is_coarse.any())

    def accurate(self, states: Array, scale: Array, row: Array) -> int:
        """The last sample up to which no state has fallen too far. What has run out by the end is set to zero."""
        is_low = np.abs(states) < RESOLVED * scale
        has_fallen = is_low & np.logical_or.accumulate(~is_low) & (scale > self.least)
        reached = np.maximum(self._reached, np.abs(states).max(axis=0))
        is_trace = (np.abs(states[-1]) < self._tolerance * reached) & (states[-1] != 0)
        gone = [i for i in np.flatnonzero(is_trace).tolist() if self._is_gone(i, states, reached[i], row)]
        has_fallen[:, gone] = False
        if has_fallen.any():
            return int(has_fallen.any(axis=1).argmax()) - 1
        states[-1, gone] = 0
        self.dropped[gone] = True
        return len(states) - 1

    def accept(self, states: Array) -> None:
        self._reached = np.maximum(self._reached, np.abs(states).max(axis=0))

    def could_regrow(self, grid: Grid, run: int, states: Array) -> bool:
        """Whether a trace of something that was set to zero would have grown somewhere in this run."""
        if not self.dropped.any():
            return False
        span = grid.span(run)
        rows = np.vstack([grid.rows[span], grid.middle[span][:-1]])
        points = np.vstack([states[span], states[span][1:]])
        for i in np.flatnonzero(self.dropped & ~self._deep):
            is_zero = points[:, i] == 0
            traces = points[is_zero]
            traces[:, i] = _TRACE * self._reached[i]
            source = self._graph.evaluate("derivative", points[is_zero], rows[is_zero], self._p)[:, i]
            if (self._graph.evaluate("derivative", traces, rows[is_zero], self._p)[:, i] > source).any():
                return True
        return False

    def _is_gone(self, i: int, states: Array, peak: float, row: Array) -> bool:
        """Whether a state that is down to a trace, and that nothing replenishes, may count as zero."""
        end = states[-1, i]
        has_overshot = end < 0 < states[0, i]
        is_wanted = self._deep[i] or (self._resolution is not None and abs(end) > self._resolution[i])
        is_below_floor = abs(end) < max(self._share[i] * max(peak, self.typical[i]), _DEEPEST)
        if is_wanted and not has_overshot and not is_below_floor:
            return False
        points = np.tile(states[-1], (3, 1))
        points[:, i] = 0, _TRACE * peak, peak
        source, at_trace, at_peak = self._graph.evaluate("derivative", points, row, self._p)[:, i]
        is_consumed = at_trace / _TRACE < _SATURATED * min(at_peak, 0)
        return source == 0 and (is_below_floor or (is_consumed and (has_overshot or not is_wanted)))


def _magnified(graph: Graph) -> Array:
    """The states that an observed value reads nonlinearly, as a logarithm does."""
    states = ca.vertsplit(graph.x)
    return np.array([bool(graph.observed.numel()) and not ca.is_linear(graph.observed, x) for x in states])
