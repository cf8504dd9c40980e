"""Which factors matter: Sobol indices, main effects and interactions, over the factors' whole ranges.

The estimates are those of the predicted run. Their intervals come from draws of what all runs share, each on a
resample of the design, so that they count both the model's error and the design's.
"""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import sobol_indices

from ..base.errors import SolveError, warn
from ..base.records import Array
from ..uncertainty.intervals import LEVEL
from .space import Space

_POINTS = 5120  # at most, for the estimates: a power of two of rows in each of its matrices
_DRAWN_ROWS = 128  # of those, for each draw's departure from them
_DRAWS = 40
_RESAMPLES = 5  # of each draw
_PAIR_ROWS = 64  # an interaction is a second difference, so its error is in proportion to itself
_KNOTS = 9  # of a main effect
_FLAT = 1e-5  # of a response's size: a smaller sd is the integrator's error
_TAILS = (1 - LEVEL) / 2, (1 + LEVEL) / 2


class Sensitivity(NamedTuple):
    indices: pd.DataFrame
    effects: pd.DataFrame
    interactions: pd.DataFrame


def sensitivity_of(space: Space) -> Sensitivity:
    count = len(space.names)
    rows = 2 ** int(np.log2(_POINTS / (count + 2)))
    a, b = np.hsplit(space.filling(rows, 2 * count), 2)
    design = np.array([a, b, *(np.where(np.arange(count) == i, b, a) for i in range(count))])
    pairs = list(itertools.combinations(range(count), 2))
    swapped = np.reshape(
        [np.where(np.isin(range(count), pair), b, a)[:_PAIR_ROWS] for pair in pairs], (-1, count)
    )
    points = np.vstack([*design, swapped])
    values = _mended(space, space.predictions(points, "Sensitivity"))
    predicted, both = np.split(values, [len(design) * rows])
    predicted = predicted.reshape(len(design), rows, -1)
    drawn = _drawn(space, design[:, :_DRAWN_ROWS], predicted[:, :_DRAWN_ROWS])
    varies = predicted[:2].std(axis=(0, 1)) > _FLAT * np.abs(predicted).max(axis=(0, 1))
    return Sensitivity(
        _indices(space, predicted, drawn, varies),
        _effects(space, design, predicted, drawn),
        _interactions(space, pairs, predicted, both.reshape(len(pairs), _PAIR_ROWS, len(varies)), varies),
    )


def _mended(space: Space, values: Array) -> Array:
    """A run that fails counts with the mean of the others."""
    failed = np.isnan(values)
    for response, share in zip(space.responses, failed.mean(axis=0)):
        message = f"{response.label} cannot be computed in {100 * share:.2g} % of the factors' ranges"
        if share > 0.5:
            raise SolveError(f"{message}. Check it and the ranges with whatif, which names the cause.")
        if share:
            warn(f"{message}. Its indices are rough, and a run there counts as a miss.")
    return np.where(failed, np.nanmean(values, axis=0), values)


def _drawn(space: Space, design: Array, predicted: Array) -> Array:
    """(draws, matrices, rows, responses). One that fails is taken as predicted."""
    variants = space.variants
    z = {k: own * variants.runs[k].is_shared for k, own in variants.unknowns(_DRAWS, space.seed).items()}
    if len(z) == 1 and not any(own.any() for own in z.values()):
        return predicted[None]
    values = space.draws(np.vstack(list(design)), z, "Its uncertainty")
    drawn = values.swapaxes(0, 1).reshape(-1, *predicted.shape)
    return np.where(np.isnan(drawn), predicted, drawn)


def _sobol(values: Array) -> Array:
    """(first order and total, responses, factors) from (matrices, rows, responses), by Saltelli et al. (2010)."""
    a, b, *swapped = np.moveaxis(values - values[:2].mean(axis=(0, 1)), 1, 2)
    # SciPy takes one response of one factor for a scalar, so each is given twice.
    given = {"f_A": np.tile(a, (2, 1)), "f_B": np.tile(b, (2, 1)), "f_AB": np.tile(swapped, (2, 2, 1))}
    with np.errstate(all="ignore"):
        found = sobol_indices(func=given, n=a.shape[1])
    return np.nan_to_num([found.first_order, found.total_order])[:, : len(a), : len(swapped)]


def _indices(space: Space, predicted: Array, drawn: Array, varies: Array) -> pd.DataFrame:
    rng = np.random.default_rng(space.seed)
    estimate, rows = _sobol(predicted), predicted.shape[1]
    departures = np.array([_sobol(own) for own in drawn]) - _sobol(predicted[:, :_DRAWN_ROWS])
    resampled = [_sobol(predicted[:, rng.integers(rows, size=rows)]) for _ in range(_DRAWS * _RESAMPLES)]
    spread = np.quantile(resampled + np.resize(departures, np.shape(resampled)), _TAILS, axis=0)
    lower, upper = np.minimum(spread[0], estimate), np.maximum(spread[1], estimate)
    table = pd.MultiIndex.from_product([[own.label for own in space.responses], space.names])
    table = table.to_frame(index=False, name=["response", "factor"])
    for k, name in enumerate(("first_order", "total")):
        for suffix, values in (("", estimate), ("_lower", lower), ("_upper", upper)):
            table[name + suffix] = (np.clip(values[k], 0, 1) * varies[:, None]).ravel()
    return _ranked(table, "total")


def _effects(space: Space, design: Array, predicted: Array, drawn: Array) -> pd.DataFrame:
    """The mean response at each level of a factor, by an additive fit of broken lines."""
    knots = np.linspace(0, 1, _KNOTS)
    weights = np.r_[0.5, np.ones(_KNOTS - 2), 0.5] / (_KNOTS - 1)

    def fitted(points: Array, values: Array) -> Array:
        """(responses, factors, knots)."""
        hats = np.maximum(1 - np.abs(points.reshape(-1, points.shape[-1], 1) - knots) * (_KNOTS - 1), 0)
        lines = np.linalg.lstsq(hats.reshape(len(hats), -1), values.reshape(len(hats), -1), rcond=1e-8)[0]
        lines = lines.T.reshape(-1, points.shape[-1], _KNOTS)
        means = (lines @ weights)[:, :, None]
        return lines - means + means.sum(axis=1, keepdims=True)

    estimate = fitted(design, predicted)
    departures = [fitted(design[:, :_DRAWN_ROWS], own - predicted[:, :_DRAWN_ROWS]) for own in drawn]
    lower, upper = np.quantile(departures, _TAILS, axis=0)
    table = pd.MultiIndex.from_product([[own.label for own in space.responses], space.names, knots])
    table = table.to_frame(index=False, name=["response", "factor", "level"])
    table["level"] = np.tile(space.levels(knots[:, None]).T.ravel(), len(estimate))
    lower, upper = estimate + np.minimum(lower, 0), estimate + np.maximum(upper, 0)
    return table.assign(mean=estimate.ravel(), lower=lower.ravel(), upper=upper.ravel())


def _interactions(
    space: Space, pairs: list[tuple[int, int]], predicted: Array, both: Array, varies: Array
) -> pd.DataFrame:
    """The share of the variance in which both factors take part (Liu and Owen 2006)."""
    a, _, *swapped = predicted[:, :_PAIR_ROWS]
    variance = np.where(varies, predicted[:2].var(axis=(0, 1)), np.inf)
    shares = [
        np.mean((a - swapped[i] - swapped[j] + own) ** 2, axis=0) / 4 for (i, j), own in zip(pairs, both)
    ]
    rows = [
        (response.label, space.names[i], space.names[j], min(share[k] / variance[k], 1.0))
        for k, response in enumerate(space.responses)
        for (i, j), share in zip(pairs, shares)
    ]
    return _ranked(pd.DataFrame(rows, columns=["response", "factor", "other", "share"]), "share")


def _ranked(table: pd.DataFrame, by: str) -> pd.DataFrame:
    order = np.lexsort((-table[by].to_numpy(float), pd.factorize(table["response"])[0]))
    return table.iloc[order].reset_index(drop=True)
