"""How much of each kind may change, by the marginal likelihood of the linearised problem (MacKay 1992).

The errors are Σ sd·slopes·z + sd·noise, with standard normal z. The logarithm of each sd has a normal prior around
that of its kind, which has one around a typical value. So few runs leave the sds near those, and a large change
in one rate does not loosen all the others.
"""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

from ..base.records import Array

_REACH = 4.0  # prior sds of a logarithm
_SOFTNESS = 0.2  # of the limit on a logarithm
_ITERATIONS = 40


class Kind(NamedTuple):
    """The `typical` sd, and the sds of the logarithms: of the kind around it, and of each block around the kind.

    An sd above `most` would fit what the runs have alone, and not last beyond them.
    """

    name: str
    typical: float
    common: float
    own: float = 0.0
    most: float = np.inf
    only_grows: bool = False
    loose: float = (
        0.0  # in those sds: how far above the typical one a search starts that must not miss a large change
    )


class Block(NamedTuple):
    """Unknowns that share an sd."""

    kind: Kind
    name: Hashable = ""


class Sds(dict[Block, float]):
    """A block that it lacks has its kind's typical sd."""

    def __missing__(self, block: Block) -> float:
        return block.kind.typical

    @classmethod
    def loose(cls, blocks: Iterable[Block]) -> "Sds":
        return cls(
            {
                own: own.kind.typical * np.exp(own.kind.loose * (own.kind.common + own.kind.own))
                for own in blocks
            }
        )

    def of(self, blocks: Iterable[Block]) -> Array:
        return np.array([self[block] for block in blocks])

    def distance(self, other: "Sds") -> float:
        """The largest, between their logarithms."""
        return float(np.abs(np.log(self.of(self) / other.of(self))).max())


def most_probable(errors: Array, slopes: Array, columns: Sequence[Block], rows: Sequence[Block]) -> Sds:
    """The sd of each block: of those that the `columns` of the slopes belong to, and of the `rows`' noise."""
    blocks = list(dict.fromkeys([*columns, *rows]))
    kinds = list(dict.fromkeys(block.kind for block in blocks))
    of_column, of_row = (np.array([blocks.index(block) for block in own], int) for own in (columns, rows))
    typical = np.log([block.kind.typical for block in blocks])
    most = np.log([block.kind.most for block in blocks])
    shared = [[block.kind.common * (block.kind == kind) for kind in kinds] for block in blocks]
    spread = np.c_[shared, np.diag([block.kind.own for block in blocks])]

    def cost(u: Array) -> tuple[float, Array]:
        logarithms = typical + spread @ u
        excess = np.maximum(logarithms - most, 0) / _SOFTNESS
        variance = np.exp(2 * logarithms)
        scaled = slopes * np.sqrt(variance[of_column])
        covariance = scaled @ scaled.T
        covariance.flat[:: len(errors) + 1] += variance[of_row] + 1e-12 * covariance.diagonal()
        factor = cho_factor(covariance, check_finite=False)
        inverse = cho_solve(factor, np.eye(len(errors)), check_finite=False)
        pull = inverse @ errors
        by_column = np.sum(scaled * (inverse @ scaled), axis=0) - (pull @ scaled) ** 2
        by_row = variance[of_row] * (inverse.diagonal() - pull**2)
        gradient = np.bincount(np.r_[of_column, of_row], np.r_[by_column, by_row], len(blocks))
        value = np.log(factor[0].diagonal()).sum() + (errors @ pull + u @ u + excess @ excess) / 2
        return value, spread.T @ (gradient + excess / _SOFTNESS) + u

    bounds = [(0 if kind.only_grows else -_REACH, _REACH) for kind in (*kinds, *(own.kind for own in blocks))]
    options = {"maxiter": _ITERATIONS, "ftol": 1e-5}
    # A small sd has next to no gradient, so the search also starts from large ones.
    loose = [kind.loose for kind in (*kinds, *(own.kind for own in blocks))]
    starts = np.zeros(len(bounds)), np.array(loose)
    tried = [
        minimize(cost, own, jac=True, method="L-BFGS-B", bounds=bounds, options=options) for own in starts
    ]
    found = min(tried, key=lambda own: own.fun)
    return Sds(zip(blocks, np.exp(typical + spread @ found.x).tolist()))
