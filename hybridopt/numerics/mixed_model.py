"""The variance components of a linear mixed model, by restricted maximum likelihood (REML).

The data are Z·a + e, with the fixed effects projected out of both. The random effects a and the noise e are Gaussian,
and the effects of one component share a variance. The restricted likelihood is stationary where the evidence rule
(`evidence.py`) holds for each component: its variance is Σ a² over the number of its effects that the data determine.

Few effects say little of their variance. So each component of a family borrows one degree of freedom from the
family's pooled variance, which leaves a family of one at its REML estimate.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..base.records import Array

_ITERATIONS = 60
_SETTLED = 2e-3  # in the logarithm of a variance
_BORROWED = 1.0  # degrees of freedom
_FIRST_SIZE = 10.0  # times the variance that the data can just resolve
_LEAST_SIZE = 0.01  # likewise; smaller effects are shrunk to nothing anyway
_MATCHINGS = 30


class Components(NamedTuple):
    variances: Array
    noise: float


def variance_components(
    effects: Array,
    data: Array,
    component: Array,
    family: Array,
    guess: Array,
    noise_of: Callable[[Array, float], float],
) -> Components:
    """`component` is that of each column of `effects`. `family` and the variance's `guess` are each component's.

    `noise_of(residuals, effects that the data determine)` gives the noise variance.
    """
    information, score = effects.T @ effects, effects.T @ data
    noise = noise_of(data, 0.0)
    mean_information = np.bincount(component, information.diagonal()) / np.bincount(component)
    is_told = mean_information * guess > 1e-12 * noise
    resolved = np.where(is_told, 1 / np.maximum(mean_information, 1e-300), 0)
    variances = np.maximum(guess, _FIRST_SIZE * noise * resolved)
    for _ in range(_ITERATIONS):
        sd = np.sqrt(variances / noise)[component]
        covariance = np.linalg.inv(information * np.outer(sd, sd) + np.eye(len(sd)))
        estimates = sd * (covariance @ (sd * score))
        determined = np.maximum(np.bincount(component, 1 - covariance.diagonal()), 1e-12)
        squares = np.bincount(component, estimates**2)
        pooled = np.bincount(family, squares)[family] / np.bincount(family, determined)[family]
        noise = noise_of(data - effects @ estimates, float(determined.sum()))
        chosen = (squares + _BORROWED * pooled) / (determined + _BORROWED)
        chosen = np.where(is_told, np.maximum(chosen, _LEAST_SIZE * noise * resolved), guess)
        before, variances = variances, chosen
        if np.abs(np.log(variances / before)).max() < _SETTLED:
            break
    return Components(variances, noise)


def matching_precision(assumed: Array, actual: Array, variance: Array) -> Array:
    """The prior under which a fit that counts on the `assumed` information shrinks each effect as far as it should.

    It should shrink them as a prior of this `variance` does beside the `actual` information.
    """
    sd = np.sqrt(variance)

    def odds(information: Array, precision: Array) -> Array:
        kept = precision * np.linalg.inv(information * np.outer(sd, sd) + np.diag(precision)).diagonal()
        return np.maximum(1 - kept, 1e-9) / kept

    precision = np.ones(len(sd))
    wanted = odds(actual, precision)
    for _ in range(_MATCHINGS):
        precision *= np.sqrt(odds(assumed, precision) / wanted)  # half steps, since the effects are coupled
    return precision / variance
