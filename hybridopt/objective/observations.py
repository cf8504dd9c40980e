"""The measurements of a set of runs as one weighted linear map from the values at the grid's nodes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..base.records import Array
from ..model.model import Model
from ..uncertainty.readings import Readings


def mean_square(residuals: Array) -> float:
    """Without a warning if it overflows."""
    with np.errstate(all="ignore"):
        return float(np.mean(residuals**2))


@dataclass(frozen=True, eq=False)
class Observations:
    """residuals = weights @ (the graph's `compared` values at the nodes, flattened) - target.

    They are independent and of unit variance, if `sd` is right.
    """

    readings: Readings
    sd: Array  # of each value
    estimated: Array  # of each variable's values that state none
    whiten: sparse.csr_array  # undoes the correlations, and counts each run as often as it was drawn
    pick: sparse.csr_array
    least_sd: Array  # of each value

    @classmethod
    def of(cls, model: Model, readings: Readings, nodes: int, counts: Array, misfit: Array) -> "Observations":
        """With the sds that the readings have before any fit. `counts` says how often each run counts.

        `misfit` is the least sd of each variable, and the first guess of one that is left to be estimated.
        """
        size = len(readings)
        each = np.arange(size)
        ny = len(model.observe)
        repeats = sparse.diags_array(np.sqrt(counts[readings.run]))
        whiten = sparse.csr_array(readings.decorrelation(model) @ repeats)
        place = readings.node * ny + readings.variable
        pick = sparse.csr_array((np.ones(size), (each, place)), shape=(size, nodes * ny))
        estimated = np.where(misfit > 0, misfit, readings.default)
        least = misfit[readings.variable] * ~readings.estimable
        return cls(readings, np.maximum(readings.sd(None, estimated), least), estimated, whiten, pick, least)

    def __len__(self) -> int:
        return len(self.sd)

    @cached_property
    def weights(self) -> sparse.csr_array:
        return sparse.csr_array(self.whiten @ sparse.diags_array(1 / self.sd) @ self.pick)

    @cached_property
    def target(self) -> Array:
        return self.whiten @ (self.readings.target / self.sd)

    def residuals(self, compared: Array) -> Array:
        """For values (nodes, variables) on the noise models' scales."""
        return self.weights @ compared.ravel() - self.target

    def variation(self) -> float:
        """The WSSE that each variable's mean would score."""
        readings = self.readings
        weight = readings.sd() ** -2
        total = np.bincount(readings.variable, readings.target * weight)
        mean = total / np.maximum(np.bincount(readings.variable, weight), 1e-300)
        return float(np.mean((readings.target - mean[readings.variable]) ** 2 * weight))

    def by_node(self, ny: int) -> tuple[Array, Array, Array]:
        """The measured nodes, and for each the M and g of its cost ½·yᵀMy - gᵀy."""
        nodes = np.unique(self.readings.node)
        normal = (self.weights.T @ self.weights).tocoo()
        matrices = np.zeros((len(nodes), ny, ny))
        matrices[np.searchsorted(nodes, normal.row // ny), normal.row % ny, normal.col % ny] = normal.data
        return nodes, matrices, (self.weights.T @ self.target).reshape(-1, ny)[nodes]
