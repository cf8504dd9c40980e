"""What the data say about the fitted values and about the noise, from the linearised problem."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from ..base.records import Array, Record, require
from .state import Training

Z95 = 1.959964
_RIDGE = 1e-8  # gives a direction that nothing determines a huge variance instead of none


@dataclass(frozen=True, eq=False)
class Posterior(Record):
    """In units of `scale`, the data's information on theta is factorᵀ·factor and the prior's is `precision`."""

    factor: Array
    precision: Array
    scale: Array
    inflation: float  # of all variances, where the misfit is larger than the noise was said to be

    def _check(self) -> None:
        n = self.scale.size
        require(self.factor.shape[1:] == self.precision.shape == (n,), "the arrays do not match in size.")
        require(self.precision.min() >= 0 and self.inflation >= 0, "expected no negative variance.")

    @functools.cached_property
    def _root(self) -> Array:
        """Its product with its transpose is the inverse of the information."""
        stacked = np.vstack([self.factor, np.diag(np.sqrt(self.precision + _RIDGE))])
        return solve_triangular(np.linalg.qr(stacked, mode="r"), np.eye(len(self.scale)))

    @property
    def effective_parameters(self) -> float:
        if len(self.factor) >= len(self.scale):
            return float(np.sum((self.factor @ self._root) ** 2))
        rows = self.factor / np.sqrt(self.precision + _RIDGE)
        strength = np.maximum(np.linalg.eigvalsh(rows @ rows.T), 0)
        return float(np.sum(strength / (1 + strength)))

    def variance(self, jacobian: Array) -> Array:
        """Of values with this Jacobian (..., theta). Unlike the sandwich, it counts what decay holds back."""
        return self.inflation * np.sum((jacobian @ (self.scale[:, None] * self._root)) ** 2, axis=-1)

    def sandwich(self) -> Array:
        """The covariance of theta (Grosfils et al. 2005, Eq. 11)."""
        inverse = self.scale[:, None] * (self._root @ self._root.T)
        return self.inflation * (
            (inverse @ self.factor.T) @ (self.factor @ inverse.T) + _RIDGE * inverse @ inverse.T
        )


def assess(training: Training) -> tuple[Posterior | None, Array]:
    """The posterior, and by how much each observed variable's variance exceeds the one assumed."""
    task, space, n = training.task, training.space(), training.task.n_theta
    seen, ny = task.observations, len(task.model.observe)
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
