"""Chooses the weight decay from the training runs, by MacKay's (1992) evidence rule made more cautious.

The rule takes each residual for independent noise. Residuals that follow each other along a run carry less
news than that, and so do the copies of a run in a bootstrap draw. And the rule aims at the runs in hand,
while predictions are for other runs. With γ weights that the data determine, a noise variance σ², a
correlation ρ between successive residuals, and each point's run drawn c times:

    λ = caution · (Σ c²/Σ c) · (1 + ρ)/(1 - ρ) · γ·σ²/(2·Σ weight²)
"""

import numpy as np
from scipy.linalg import lapack

from ..base.records import Array
from ..numerics.evidence import evidence_precision
from ..numerics.least_squares import Linearisation, Space
from ..uncertainty.readings import Readings
from .task import Task

FIRST_DECAY = 2.0  # a prior sd of 0.5 on each weight, which is about how they start
_CAUTION = 3.0  # on left-out measured runs, a tenth, a third or three times this gave no steady gain
_LARGEST_STEP = 5.0  # as a factor; the linearisation says little about a decay far from the present one
_SETTLED = 0.2  # in log λ; left-out errors are flat over a factor of two
_MOST_UPDATES = 12  # enough for the largest steps to cross any useful range twice
_MOST_CORRELATION = 0.9  # a run's smooth misfit still counts as a few points
_LEAST_FREEDOM = 0.1  # of the points, so that a fit through all of them still has a noise variance


def next_decay(task: Task, linear: Linearisation, space: Space, values: Array, decay: float) -> float:
    """The λ that the formula above gives at these values."""
    n = task.n_theta
    free = space.free[:n]
    decayed = task.decayed[:n][free]
    if not decayed.any():
        return decay
    residual, jacobian = linear.without_locals(space)
    scale = space.scale[:n][free]
    variances = _variances(jacobian[:, free] * scale, space.precision[:n][free] * scale**2 + 1e-9)
    determined = np.sum(1 - 2 * decay * variances[decayed])
    noise = effective_noise(task, residual, determined + np.sum(~decayed) + space.free[n:].sum())
    chosen = _CAUTION * evidence_precision(determined, noise, values[:n][free][decayed]) / 2
    return float(np.clip(np.nan_to_num(chosen, nan=decay), decay / _LARGEST_STEP, decay * _LARGEST_STEP))


def effective_noise(task: Task, residual: Array, absorbed: float) -> float:
    """The variance of independent noise that would tell as little. The fit has `absorbed` degrees of freedom."""
    readings = task.readings
    noise = residual @ residual / max(task.points - absorbed, _LEAST_FREEDOM * task.points)
    if readings.stated.all():
        noise = max(noise, 1.0)
    repeats = np.sum(task.counts[readings.run] ** 2) / task.points
    rho = _autocorrelation(readings, residual)
    return noise * repeats * (1 + rho) / (1 - rho)


def has_settled(decay: float, chosen: float, updates: int) -> bool:
    """Whether a newly chosen decay is too close to the present one to matter."""
    return abs(np.log(chosen / decay)) < _SETTLED or updates > _MOST_UPDATES


@np.errstate(over="ignore", invalid="ignore")  # the NaN of a runaway step leaves the decay as it is
def _variances(jacobian: Array, precision: Array) -> Array:
    """The diagonal of (JᵀJ + diag(precision))⁻¹."""
    information = jacobian.T @ jacobian
    information.flat[:: len(precision) + 1] += precision + 1e-13 * information.diagonal()
    factor, failed = lapack.dpotrf(information.T, overwrite_a=True)
    return np.full(len(precision), np.nan) if failed else np.sum(lapack.dtrtri(factor)[0] ** 2, axis=1)


def _autocorrelation(readings: Readings, residual: Array) -> float:
    """Between successive values of one variable in one run."""
    order = np.lexsort((readings.node, readings.variable, readings.run))
    ordered = residual[order]
    follows = (np.diff(readings.run[order]) == 0) & (np.diff(readings.variable[order]) == 0)
    rho = np.sum(ordered[1:] * ordered[:-1] * follows) / (ordered @ ordered + 1e-300)
    return float(np.clip(rho, 0, _MOST_CORRELATION))
