"""Thousands of variants of a run cross an interval side by side, each with as many fixed steps as it needs."""

import numpy as np

from ..base.records import Array
from .graph import Graph, Row
from .paths import kernel_of
from .schemes import ROSENBROCK, RUNGE_KUTTA, Scheme

_AGREEMENT = 3e-4  # of a state, with twice the steps; the finer is then about ten times as good
_SMALL_STATE = 0.02  # of a state's scale; below it the error counts as absolute
_LADDERS = ((RUNGE_KUTTA, 2 ** np.arange(7)), (ROSENBROCK, 2 ** np.arange(3, 11)))
_LAST_RESORT = 30  # times the agreement, for a switch that the steps pass at first order
_CHUNK = 200_000  # steps of all lanes that are laid out at once


def crossed(graph: Graph, x: Array, rows: Array, p: Array, scale: Array) -> Array:
    """Where each lane's interval ends, after its events. It is NaN where no number of steps gives an answer.

    A lane's steps double until two counts agree, so its result does not depend on the other lanes.
    """
    if not rows[:, Row.width].any():
        return _stepped(graph, RUNGE_KUTTA, x, rows, p, 1)
    end = np.full_like(x, np.nan)
    left = np.flatnonzero(np.isfinite(x).all(axis=1))
    for scheme, counts in _LADDERS:
        coarse = None
        for count in counts.tolist():
            if not len(left):
                return end
            given = (x, rows, p) if len(left) == len(x) else (x[left], rows[left], p[left])
            fine = _stepped(graph, scheme, *given, count)
            if coarse is not None:
                allowed = _AGREEMENT * (_LAST_RESORT if count == _LADDERS[-1][1][-1] else 1)
                size = np.minimum(np.abs(fine), np.abs(coarse)) + _SMALL_STATE * scale
                agrees = (np.abs(fine - coarse) <= allowed * size).all(axis=1)
                end[left[agrees]] = fine[agrees]
                left, fine = left[~agrees], fine[~agrees]
            coarse = fine
    return end


def _stepped(graph: Graph, scheme: Scheme, x: Array, rows: Array, p: Array, count: int) -> Array:
    if count * len(x) > _CHUNK:
        halves = slice(len(x) // 2), slice(len(x) // 2, None)
        return np.vstack([_stepped(graph, scheme, x[own], rows[own], p[own], count) for own in halves])
    layout = graph.layout
    steps = np.repeat(rows[None], count, axis=0)
    steps[:, :, Row.width] /= count
    elapsed = np.arange(count)[:, None] * steps[:, :, Row.width]
    steps[:, :, Row.time] += elapsed
    steps[:, :, layout.value] += elapsed[:, :, None] * rows[:, layout.slope]
    steps[1:, :, layout.instant] = 0
    return kernel_of(graph, scheme, "step").scan(x, steps, p)[0][-1]
