"""The sds by which training weighs the values, where they depend on the fit.

A relative sd follows the prediction, and an sd that nobody states follows the residuals. Both are held
fixed during a solve and updated between solves. The fixed point is the quasi-likelihood estimate, which has
no bias: the fit gains nothing by predicting larger values for the sake of their larger sds.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base.records import Array
from .residuals import Objective

_LEAST_FREEDOM = 1.0  # below this, the residuals say next to nothing about the noise
_LEAST_SD = 1e-3  # of the default sd; noise-free data would drive an estimate below the steps' accuracy
_MOST_UPDATES = 30  # sds that are still moving by then are as good as any
_DAMPED_AFTER = 8  # updates; halving the later ones ends an oscillation
# An estimate's error from slightly wrong weights is of second order. A network's other errors are far larger.
_LEARNER_TOLERANCE = 0.1  # for the root mean square of the changes in log sd
_MECHANISTIC_TOLERANCE = 2e-3


class Scatter(NamedTuple):
    """For each observed variable, over some of its values."""

    variance: Array  # of the errors, in units of their present sds; 1 where that cannot be told
    freedom: Array  # the values, less what the fit absorbed of them
    absorbed: Array


def scatter_of(objective: Objective, errors: Array, leverage: Array, chosen: Array) -> Scatter:
    """From the `chosen` values' errors over their sds."""
    readings = objective.task.readings
    variable = readings.variable[chosen]
    counts = objective.task.counts[readings.run[chosen]]
    size = len(readings.noises)
    absorbed = np.bincount(variable, leverage[chosen], size)
    # A run that a bootstrap repeats has one set of errors, which the fit absorbs as often as it counts.
    freedom = np.bincount(variable, counts * (1 - leverage[chosen]), size)
    squares = np.bincount(variable, counts * errors[chosen] ** 2, size)
    variance = np.where(freedom >= _LEAST_FREEDOM, squares / np.maximum(freedom, _LEAST_FREEDOM), 1.0)
    return Scatter(variance, freedom, absorbed)


def estimated_sd(objective: Objective, predicted: Array, leverage: Array) -> Array:
    """Each variable's sd, from its values that state none."""
    readings = objective.task.readings
    observations = objective.observations
    errors = (readings.transformed(predicted) - readings.target) / observations.sd
    scatter = scatter_of(objective, errors, leverage, readings.estimable)
    return np.maximum(observations.estimated * np.sqrt(scatter.variance), _LEAST_SD * readings.default)


def reweighted(objective: Objective, predicted: Array, estimated: Array, updates: int) -> Objective:
    """The objective with the sds that these predictions and estimates call for, or itself if it has them."""
    present = objective.observations
    sd = np.maximum(objective.task.readings.sd(predicted, estimated), present.least_sd)
    change = np.log(sd / present.sd)
    tolerance = _LEARNER_TOLERANCE if objective.task.model.learn else _MECHANISTIC_TOLERANCE
    if not np.sqrt(np.mean(change**2)) > tolerance or updates >= _MOST_UPDATES:
        return objective
    share = 0.5 if updates >= _DAMPED_AFTER else 1.0
    estimated = present.estimated * (estimated / present.estimated) ** share
    observations = replace(present, sd=present.sd * np.exp(share * change), estimated=estimated)
    return objective.with_observations(observations)
