"""The runs that would tell most about where the edge of the design space lies."""

import numpy as np

from ..base.records import Array
from .chances import Chances

_RUNS = 4
_RAYS = 64
_STEPS = 41  # along a ray
_DRAWS = 120
_CERTAIN = 1e-4  # of a response's scale: a smaller sd leaves nothing to confirm
_NEAREST = 0.15  # of the ranges: two runs are at least so far apart


def confirming_points(chances: Chances, centre: Array) -> Array:
    """Points on the edge, as seen from `centre`. Each takes most from the doubt that the earlier ones leave.

    The training range and the factors' ranges are edges too. A point counts by how near a specification's edge it is.
    """
    space = chances.space
    count = len(centre)
    targets = 2 * space.filling(_RAYS) - 1
    targets = np.vstack([np.sign(targets[: _RAYS // 2]), targets[_RAYS // 2 :]])
    targets = np.unique((1 + targets / np.abs(targets).max(axis=1, keepdims=True)) / 2, axis=0)
    rays = centre + np.linspace(0, 1, _STEPS)[:, None, None] * (targets - centre)
    scores = chances.interpolant()(rays.reshape(-1, count)).min(axis=1).reshape(_STEPS, -1)
    crosses = np.sign(scores) != np.sign(scores[0])
    points = rays[np.where(crosses.any(axis=0), crosses.argmax(axis=0), 0) - 1, np.arange(len(targets))]

    z = space.variants.unknowns(_DRAWS, space.seed)
    shared = {k: own * space.variants.runs[k].is_shared for k, own in z.items()}
    whole, common = (chances.slacks(space.draws(points, own, "Next runs")) for own in (z, shared))
    whole, common = (np.nan_to_num(own / chances.scales) for own in (whole, common))
    sds = whole.std(axis=1) + _CERTAIN
    distances = np.quantile(whole, 1 - space.study.probability, axis=1) / sds  # from each edge
    limiting = np.arange(len(points)), np.where(sds > 2 * _CERTAIN, np.abs(distances), np.inf).argmin(axis=1)
    weights = 1 / (1 + distances[limiting] ** 4)
    common, sd = common.swapaxes(1, 2)[limiting], sds[limiting]
    covariance = np.atleast_2d(np.cov(common / sd[:, None]))
    noise = np.maximum(1 - covariance.diagonal(), 0.01)
    chosen: list[int] = []
    gaps = np.full(len(points), np.inf)
    while len(chosen) < _RUNS and (gaps >= _NEAREST).any():
        gains = weights * (weights @ covariance**2) / (covariance.diagonal() + noise)
        gains = gains + 1e-12 * np.minimum(gaps, count)  # a model with no doubt spreads them out
        chosen.append(k := int(np.where(gaps >= _NEAREST, gains, -1).argmax()))
        covariance = covariance - np.outer(covariance[k], covariance[k]) / (covariance[k, k] + noise[k])
        gaps = np.minimum(gaps, np.linalg.norm(points - points[k], axis=1))
    return points[chosen]
