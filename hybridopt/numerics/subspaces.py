"""A dozen runs tell of few directions among a thousand weights. These functions find them."""

import numpy as np
from scipy.linalg import lapack

from ..base.records import Array

MANY = 200  # unknowns; with fewer, all directions are kept


def compressed(rows: Array) -> Array:
    """No more rows than columns, with the same product rowsᵀ·rows. What is compressed is triangular."""
    return np.asarray(np.linalg.qr(rows, mode="r")) if len(rows) > rows.shape[1] else rows


def leading(rows: Array, least: float) -> Array:
    """Few rows with about the same product rowsᵀ·rows: among `MANY` columns, an eigenvalue below `least` is dropped."""
    factor = compressed(rows)
    if factor.shape[1] <= MANY:
        return factor
    # A pivoted Cholesky factorisation stops early. What it leaves has a trace below `least`.
    pivoted, order, rank, _ = lapack.dpstrf(factor @ factor.T, tol=least / len(factor), lower=True)
    columns = np.tril(pivoted[:, : max(rank, 1)])[np.argsort(order)]
    factor = np.linalg.qr(columns)[0].T @ factor
    strength, directions = np.linalg.eigh(factor @ factor.T)
    return directions[:, strength >= min(least, strength.max())].T @ factor


def basis(rows: Array, mixed: Array) -> Array:
    """Orthonormal columns that span the rows. Each unknown that is not to be `mixed` has its own, in front."""
    apart = np.flatnonzero(~mixed)
    spanning = np.linalg.qr(rows[:, mixed].T)[0]
    columns = np.zeros((len(mixed), len(apart) + spanning.shape[1]))
    columns[apart, np.arange(len(apart))] = 1
    columns[mixed, len(apart) :] = spanning
    return columns
