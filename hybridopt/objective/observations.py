"""The measurements of a set of runs as one weighted linear map from the values at the grid's nodes."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..base.records import Array
from ..dynamics.grid import Grid
from ..model.model import Model
from ..results.noise import Readings


def mean_square(residuals: Array) -> float:
    """The WSSE of these residuals."""
    with np.errstate(all="ignore"):
        return float(np.mean(residuals**2))


@dataclass(frozen=True, eq=False)
class Observations:
    """residuals = weights @ (observed values at the nodes, flattened) - target, with unit variance."""

    readings: Readings
    weights: sparse.csr_array
    target: Array

    @classmethod
    def of(cls, model: Model, readings: Readings, grid: Grid, counts: Array) -> "Observations":
        """`counts` says how often each run counts, as in a bootstrap sample."""
        size = len(readings.node)
        each = np.arange(size)
        ny = len(model.observe)
        weight = np.sqrt(counts[readings.run]) / readings.sd
        whiten = sparse.csr_array((weight, (each, each)), shape=(size, size))
        if any(observation.correlation for observation in model.observe.values()) and size:
            # The values of one sample share a covariance (Grosfils et al. 2005, Eq. 8).
            new_sample = (np.diff(readings.node) != 0) | (np.diff(readings.replicate) != 0)
            samples = np.split(readings.variable, 1 + np.flatnonzero(new_sample))
            correlation = model.variables.correlation
            factors = [np.linalg.inv(np.linalg.cholesky(correlation[np.ix_(v, v)])) for v in samples]
            whiten = sparse.csr_array(sparse.block_diag(factors) @ whiten)
        place = readings.node * ny + readings.variable
        pick = sparse.csr_array((np.ones(size), (each, place)), shape=(size, len(grid) * ny))
        return cls(readings, whiten @ pick, whiten @ readings.value)

    def __len__(self) -> int:
        return len(self.target)

    def residuals(self, observed: Array) -> Array:
        """For observed values (nodes, variables)."""
        return self.weights @ observed.ravel() - self.target

    def variation(self) -> float:
        """The WSSE that each variable's mean would score."""
        readings = self.readings
        weight = readings.sd**-2
        total = np.bincount(readings.variable, readings.value * weight)
        mean = total / np.maximum(np.bincount(readings.variable, weight), 1e-300)
        return float(np.mean((readings.value - mean[readings.variable]) ** 2 * weight))

    def perturbed(self, rng: np.random.Generator) -> "Observations":
        """A copy with a further draw of the measurement noise added."""
        return replace(self, target=self.target + rng.normal(size=len(self)))

    def by_node(self, ny: int) -> tuple[Array, Array, Array]:
        """The measured nodes, and for each the M and g of its cost ½·yᵀMy - gᵀy."""
        nodes = np.unique(self.readings.node)
        normal = (self.weights.T @ self.weights).tocoo()
        matrices = np.zeros((len(nodes), ny, ny))
        matrices[np.searchsorted(nodes, normal.row // ny), normal.row % ny, normal.col % ny] = normal.data
        return nodes, matrices, (self.weights.T @ self.target).reshape(-1, ny)[nodes]
