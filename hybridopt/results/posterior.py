"""What the data say about the fitted values, from the linearised problem."""

import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from ..base.records import Array, Record, require
from ..model.model import Model

Z95 = 1.959964
_NEAR_ZERO = 0.2  # in sds; any closer to zero, a log-normal interval spans more than eight decades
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


def parameter_table(
    model: Model, names: list[str], value: Array, sd: Array, determined: Array
) -> pd.DataFrame:
    """Estimates with their 95 % intervals: log-normal for what cannot be negative, and within the bounds."""
    estimated = model.variables.estimated
    bounds = [estimated[name].bounds if name in estimated else (-np.inf, np.inf) for name in names]
    low, high = np.reshape(bounds, (len(names), 2)).T
    with np.errstate(all="ignore"):
        factor = np.exp(Z95 * sd / value)
        positive = (low >= 0) & (value > _NEAR_ZERO * sd)
        lower = np.where(positive, value / factor, value - Z95 * sd)
        upper = np.where(positive, value * factor, value + Z95 * sd)
    table = {"value": value, "sd": sd, "lower": np.maximum(lower, low), "upper": np.minimum(upper, high)}
    return pd.DataFrame(table | {"determined": determined}, pd.Index(names, name="parameter"))
