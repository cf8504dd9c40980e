"""The nonlinear PLS that von Stosch et al. (2011) embed in the balances (Eqs. 3-5 and 8-12)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import casadi as ca
import numpy as np

from ..base.records import Array
from .base import Part
from .pls import NNPLS, unit_rows

_RIDGE = 1e-6  # keeps the norm in E2 above zero where the inputs are collinear


@dataclass(frozen=True)
class NPLS(NNPLS):
    """Unit-length loadings, inputs deflated by those same loadings, and a small network per latent variable.

    Inside the balances it is trained on the data and on capturing the inputs' variance together (E1 and
    E2), then on the data alone with the input loadings held.

    latent: as for `PLS`.
    nodes: the number of tanh nodes per latent variable.
    """

    type: ClassVar[str] = "npls"
    nodes: int = 1

    def parts(self, n_in: int, n_out: int) -> list[Part]:
        """Those of `NNPLS` without p, for which w stands."""
        return [part for part in super().parts(n_in, n_out) if part.name != "p"]

    def effective_loadings(self, w: Mapping[str, ca.SX]) -> tuple[ca.SX, ca.SX, ca.SX]:
        """w, w again in the place of p, and q, all with unit length."""
        inputs = unit_rows(w["w"])
        return inputs, inputs, unit_rows(w["q"])

    def input_penalty(self, w: Mapping[str, ca.SX], gram: Array) -> ca.SX:
        """The terms of E2 (Eq. 10). Regressing the inputs L on t = L·w (Eq. 8) needs only LᵀL."""
        loadings = unit_rows(w["w"])
        terms = []
        remaining = ca.SX(gram + _RIDGE * np.eye(len(gram)))
        for a in range(loadings.size1()):
            loading = loadings[a, :].T
            regressed = remaining @ loading
            terms.append(regressed / ca.norm_2(regressed) - loading)
            deflation = ca.SX.eye(len(gram)) - loading @ loading.T
            remaining = deflation @ remaining @ deflation
        return ca.vertcat(*terms) / np.sqrt(loadings.numel())

    def train(self, x: Array, y: Array, decay: float | None, rng: np.random.Generator) -> Array:
        """NIPALS's weights are orthonormal, so they make good input loadings to hold."""
        n_in = x.shape[1]
        n_out = y.shape[1]
        nipals = NNPLS(self.latent, self.nodes)
        start = self.pack(nipals.unpack(nipals.train(x, y, decay, rng), n_in, n_out), n_in, n_out)
        weights = self.least_squares(x, y, start, decay, self.groups(n_in, n_out) != "input_loadings")
        return self.pack(self.normalised(self.unpack(weights, n_in, n_out)), n_in, n_out)
