"""How sure a finished fit is, from the linearised problem."""

import numpy as np

from ..base.records import Array
from ..methods.training import Training
from ..results.posterior import Posterior


def assess(training: Training) -> tuple[Posterior | None, Array]:
    """The posterior, and by how much each observed variable's variance exceeds the one assumed."""
    task, space, n = training.task, training.space(), training.task.n_theta
    seen, ny = task.observations.readings, len(task.model.observe)
    count = np.bincount(seen.variable, task.counts[seen.run], ny)
    squares = np.bincount(seen.variable, np.nan_to_num(training.objective.misfit(training.values)) ** 2, ny)
    stated = np.bincount(seen.variable, seen.stated, ny) > 0
    factor = _information(training)
    precision, scale = (space.precision * space.scale**2)[:n], space.scale[:n]
    posterior = None if factor is None else Posterior(factor, precision, scale, 1.0)
    used = (posterior.effective_parameters if posterior else 0) + space.free[n:].sum()
    freedom = max(1 - used / task.points, 0.1)
    excess = squares / np.maximum(count, 1) / freedom
    # A stated noise level is a floor: a fit that is closer than that has not shown the noise to be smaller.
    excess = np.where(stated | (count == 0), np.maximum(excess, 1), excess)
    if factor is None:
        return None, excess
    overall = squares.sum() / task.points / freedom
    return Posterior(factor, precision, scale, max(overall, 1.0) if stated.any() else overall), excess


def _information(training: Training) -> Array | None:
    space, n = training.space(), training.task.n_theta
    if not 0 < n <= 3000:
        return None
    with np.errstate(all="ignore"):
        linear = training.objective.linearise(training.values, bounds=False)
    if not (np.isfinite(linear.shared).all() and np.isfinite(linear.local).all()):
        return None
    factor = linear.without_locals(space)[1] * space.scale[:n]
    if len(factor) > n:
        factor = np.linalg.qr(factor, mode="r")
    if n > 200:  # keep the saved file small: next to the decay, most directions carry nothing
        strength, directions = np.linalg.eigh(factor @ factor.T)
        decay = space.precision[training.task.decayed].min(initial=np.inf)
        factor = directions[:, strength >= min(1e-3 * decay, 1e-3, strength.max())].T @ factor
    return factor
