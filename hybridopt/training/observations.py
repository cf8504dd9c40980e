"""The measurements of a set of runs as one weighted linear map from the values at the grid's nodes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..base.records import Array
from ..dynamics.grid import Grid
from ..model.experiment import Experiment
from ..model.model import Model

DEFAULT_SD = 0.1  # of the variable's standard deviation over all training runs


def default_sd(model: Model, experiments: Sequence[Experiment]) -> Array:
    """For each observed variable, the standard deviation of values that state none."""
    found = [experiment.measurements for experiment in experiments]
    variable, value = np.concatenate([m.variable for m in found]), np.concatenate([m.value for m in found])
    groups = [value[variable == j] for j in range(len(model.observe))]
    return DEFAULT_SD * np.array(
        [(np.ptp(v) and v.std() or abs(v[0]) or 1.0) if len(v) else 1.0 for v in groups]
    )


@dataclass(frozen=True, eq=False)
class Observations:
    """residuals = weights @ (observed values at the nodes, flattened) - target, with unit variance."""

    node: Array
    variable: Array
    value: Array
    sd: Array
    stated: Array  # whether the sd came from the user
    run: Array
    weights: sparse.csr_array
    target: Array

    @classmethod
    def of(
        cls,
        model: Model,
        experiments: Sequence[Experiment],
        grid: Grid,
        defaults: Array,
        counts: Array | None = None,
    ) -> "Observations":
        """`counts` says how often each run counts, as in a bootstrap sample."""
        found = [experiment.measurements for experiment in experiments]
        node = np.concatenate([grid.nodes(run, m.time) for run, m in enumerate(found)])
        variable, value, sd, replicate = (
            np.concatenate([getattr(m, name) for m in found])
            for name in ("variable", "value", "sd", "replicate")
        )
        stated, run, size, ny = np.isfinite(sd), grid.run[node], len(node), len(model.observe)
        sd = np.where(stated, sd, defaults[variable])
        weight = (1 if counts is None else np.sqrt(counts[run])) / sd
        whiten = sparse.csr_array((weight, (np.arange(size), np.arange(size))), shape=(size, size))
        if any(observation.correlation for observation in model.observe.values()) and size:
            # The values of one sample share a covariance (Grosfils et al. 2005, Eq. 8).
            samples = np.split(variable, 1 + np.flatnonzero((np.diff(node) != 0) | (np.diff(replicate) != 0)))
            factors = [
                np.linalg.inv(np.linalg.cholesky(model.variables.correlation[np.ix_(v, v)])) for v in samples
            ]
            whiten = sparse.csr_array(sparse.block_diag(factors) @ whiten)
        pick = sparse.csr_array(
            (np.ones(size), (np.arange(size), node * ny + variable)), shape=(size, len(grid) * ny)
        )
        return cls(node, variable, value, sd, stated, run, whiten @ pick, whiten @ value)

    def __len__(self) -> int:
        return len(self.node)

    def residuals(self, observed: Array) -> Array:
        return self.weights @ observed.ravel() - self.target

    def variation(self) -> float:
        """The WSSE that each variable's mean would score."""
        weight = self.sd**-2
        mean = np.bincount(self.variable, self.value * weight) / np.maximum(
            np.bincount(self.variable, weight), 1e-300
        )
        return float(np.mean((self.value - mean[self.variable]) ** 2 * weight))

    def perturbed(self, rng: np.random.Generator) -> "Observations":
        """A copy with a further draw of the measurement noise added."""
        return replace(self, target=self.target + rng.normal(size=len(self)))

    def by_node(self, ny: int) -> tuple[Array, Array, Array]:
        """The measured nodes, and for each the M and g of its cost ½·yᵀMy - gᵀy."""
        nodes = np.unique(self.node)
        normal = (self.weights.T @ self.weights).tocoo()
        matrices = np.zeros((len(nodes), ny, ny))
        matrices[np.searchsorted(nodes, normal.row // ny), normal.row % ny, normal.col % ny] = normal.data
        return nodes, matrices, (self.weights.T @ self.target).reshape(-1, ny)[nodes]
