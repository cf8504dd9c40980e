"""A curve that is only drawn or scored needs four digits, which fixed steps give for many runs at once."""

import numpy as np

from ..base.errors import HybridoptError
from ..base.records import Array
from .grid import Grid
from .simulation import started
from .stepper import Stepper
from .system import System

_ACCURACY = 1e-5  # of an interval
_AGREEMENT = 1e-4  # of a state's size in its run, between a whole run and the same with twice the steps
_MOST_STEPS = 32  # times the first guess; a model that needs more is left to the adaptive integrator


def stepped_states(system: System, grid: Grid, start: Array) -> Array | None:
    """The states at the nodes, or None where fixed steps cannot be trusted."""
    if not len(grid.left):
        return None
    p = system.p
    first = Stepper.of(system.graph, grid)
    try:
        with np.errstate(all="ignore"):
            rough = first.runs.states(start, p)
            if not np.isfinite(rough).all():
                return None
            scale = np.abs(rough).max(axis=0) + np.finfo(float).tiny
            most = _MOST_STEPS * first.steps
            stepper = first.grown(lambda own: own.errors(rough, p, scale) / _ACCURACY, most)
            start = started(system, grid, start)
            coarse, states = (own.runs.states(start, p) for own in (stepper, stepper.doubled))
            sizes = np.maximum.reduceat(np.abs(states), grid.first[:-1])[grid.run]
            agrees = (np.abs(coarse - states) <= _AGREEMENT * sizes).all()
    except HybridoptError:
        return None
    model = system.model
    runs_dry = model.volume and (states[:, list(model.variables.states).index(model.volume.name)] <= 0).any()
    return states if agrees and not runs_dry else None
