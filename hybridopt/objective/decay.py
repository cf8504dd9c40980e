"""Chooses the weight decay from the training runs, by MacKay's (1992) evidence rule made more cautious.

The rule takes each residual for independent noise. Residuals that follow each other along a run carry less
news than that, so the noise variance is inflated by their autocorrelation. And the rule aims at the runs in
hand, while predictions are for other runs; `_CAUTION` makes up for that (see docs/accuracy.md).
"""

import numpy as np

from ..base.records import Array
from ..numerics.least_squares import Linearisation, Space
from ..results.noise import Readings
from .task import Task

FIRST_DECAY = 2.0
_MOST_UPDATES = 12
_CAUTION = 3.0
_LARGEST_STEP = 5.0  # as a factor; the linearisation says little about a decay far from the present one


def next_decay(task: Task, linear: Linearisation, space: Space, values: Array, decay: float) -> float:
    """λ = γ·σ²/(2·Σ weight²), where γ counts the weights that the data determine."""
    n, seen = task.n_theta, task.observations.readings
    free, decayed = space.free[:n], task.decayed[:n][space.free[:n]]
    if not decayed.any():
        return decay
    residual, jacobian = linear.without_locals(space)
    scale = space.scale[:n][free]
    jacobian, precision = jacobian[:, free] * scale, space.precision[:n][free] * scale**2 + 1e-9
    determined = np.sum(1 - 2 * decay * _variances(jacobian, precision)[decayed])
    freedom = task.points - determined - np.sum(~decayed) - space.free[n:].sum()
    noise = residual @ residual / max(freedom, 0.1 * task.points)
    if seen.stated.all():
        noise = max(noise, 1.0)
    noise *= np.sum(task.counts[seen.run] ** 2) / task.points  # a run that is drawn twice repeats its noise
    rho, weights = _autocorrelation(seen, residual), values[:n][free][decayed]
    chosen = _CAUTION * determined * noise * (1 + rho) / (1 - rho) / (2 * weights @ weights + 1e-12)
    return float(np.clip(np.nan_to_num(chosen, nan=decay), decay / _LARGEST_STEP, decay * _LARGEST_STEP))


def has_settled(decay: float, chosen: float, updates: int) -> bool:
    """Whether a newly chosen decay is too close to the present one to matter."""
    return abs(np.log(chosen / decay)) < 0.2 or updates > _MOST_UPDATES


def _variances(jacobian: Array, precision: Array) -> Array:
    """The diagonal of (JᵀJ + diag(precision))⁻¹."""
    from scipy.linalg import lapack

    information = jacobian.T @ jacobian
    information.flat[:: len(precision) + 1] += precision + 1e-13 * information.diagonal()
    factor, failed = lapack.dpotrf(information.T, overwrite_a=True)
    return np.full(len(precision), np.nan) if failed else np.sum(lapack.dtrtri(factor)[0] ** 2, axis=1)


def _autocorrelation(seen: Readings, residual: Array) -> float:
    """Between successive values of one variable in one run."""
    order = np.lexsort((seen.node, seen.variable, seen.run))
    ordered = residual[order]
    follows = (np.diff(seen.run[order]) == 0) & (np.diff(seen.variable[order]) == 0)
    return float(np.clip(np.sum(ordered[1:] * ordered[:-1] * follows) / (ordered @ ordered + 1e-300), 0, 0.9))
