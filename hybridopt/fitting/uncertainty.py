"""How certain a finished fit is, from the linearised problem. docs/mathematics.md has the formulas."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base.errors import quietly
from ..base.records import Array
from ..methods.training import Training
from ..objective.information import Information
from ..objective.task import Task
from ..objective.weighting import Scatter, estimated_sd, scatter_of
from ..results.fit import FitRecord
from ..uncertainty.noise import Noise
from ..uncertainty.posterior import RIDGE, Posterior, widening
from ..uncertainty.starts import StartPosterior
from ..uncertainty.variation import Variation
from .left_out import from_left_out_runs
from .variation import RandomEffects, effects_along, random_effects

_MOST_WEIGHTS = 3000  # past this, the dense factorisations take longer than training
_NO_CHANGE = 0.05  # of an sd: the agreement to which trajectories are verified
_SLOPES = np.r_[0, np.geomspace(0.1, 1e7, 81)]  # the largest value's relative sd, over the absolute one
_EVEN = 0.01  # inflations that differ by less count as one, which changes an sd by half of that


class Assessed(NamedTuple):
    """`informed` is as in `StartRule`. A fit that cannot be linearised has its noise alone."""

    noise: Noise
    posterior: Posterior | None = None
    starts: StartPosterior | None = None
    informed: Array | None = None
    variation: Variation | None = None
    model_error: Variation | None = None
    calibration: float = 1.0


def assess(training: Training, states: Array, free: Array, previous: FitRecord | None) -> Assessed:
    """`states` are the runs by the adaptive integrator, and `free` the unknowns that some method estimated."""
    task = training.task
    readings = task.readings
    objective = training.objective
    predicted = objective.predicted(training.values, states)
    information = training.information(free) if task.n_theta <= _MOST_WEIGHTS else None
    leverage = np.zeros(len(readings)) if information is None else information.leverage
    errors = readings.transformed(predicted) - readings.target
    stated = scatter_of(objective, errors / readings.sd(predicted), leverage, readings.stated)
    unstated = scatter_of(objective, errors / objective.observations.sd, leverage, readings.estimable)
    # A stated noise level is a floor: a fit that is closer than that has not shown the noise to be smaller.
    excess = np.maximum(stated.variance, 1)
    estimated = estimated_sd(objective, predicted, leverage)
    if information is None:
        return Assessed(_noise(training, excess, estimated, unstated))
    misfit = _inflation(training, predicted, excess, estimated)
    effects = effects_along(training, states, free)
    found = random_effects(training, information, effects) if effects else None
    if found:  # what it explains is no noise
        excess = np.minimum(excess, np.maximum(found.noise, 1))
        estimated = np.minimum(estimated, objective.observations.estimated * np.sqrt(found.noise))
    noise = _noise(training, excess, estimated, unstated)
    variation = found.variation if found else None
    inflation = _inflation(training, predicted, excess, estimated)
    freedom = _freedom(stated, unstated)
    posterior = None
    if task.n_theta:
        posterior = _posterior(information, inflation, float(misfit.mean()), found, freedom)
        posterior = _with_spread_between_groups(posterior, training.group_prior.sd)
    model_error, factor = None, 1.0
    if effects and posterior:
        model_error, factor = from_left_out_runs(
            training, information, posterior, effects, variation, inflation
        )
    if training.group_prior.terms:  # a group's few runs leave it as uncertain as the mixed model says
        factor = max(factor, 1.0)
    if not task.local.size:
        return Assessed(noise, posterior, variation=variation, model_error=model_error, calibration=factor)
    covariance = information.start_sandwich(inflation) * widening(freedom or np.inf) ** 2
    held = task.open_start[:, task.local] & ~free[task.n_theta :].reshape(-1, len(task.local))
    if previous and held.any():
        covariance += _held_covariance(previous, task) * held[:, None] * held[:, :, None]
    starts = StartPosterior(task.local.tolist(), covariance, information.start_slopes)
    informed = np.ones(task.start.shape)
    informed[:, task.local] = information.start_has_effect | ~task.open_start[:, task.local]
    return Assessed(
        noise, posterior, starts, _with_plateaus(training, informed > 0), variation, model_error, factor
    )


def _with_spread_between_groups(posterior: Posterior, sd: Array) -> Posterior:
    """The groups are a sample too: each effect's prior counts as a reading of 0, whose error has this `sd`."""
    is_effect = (sd > 0) & (posterior.scale > 0)
    if not is_effect.any():
        return posterior
    rows = np.diag(np.sqrt(posterior.precision))[is_effect]
    errors = rows * (np.sqrt(posterior.precision) * sd)[is_effect, None] / posterior.scale[is_effect, None]
    scatter = (
        np.sqrt(posterior.inflation) * posterior.factor if posterior.scatter is None else posterior.scatter
    )
    return replace(
        posterior,
        factor=np.vstack([posterior.factor, rows]),
        scatter=np.vstack([scatter, errors]),
        precision=np.where(is_effect, RIDGE, posterior.precision),
    )


def _with_plateaus(training: Training, informed: Array) -> Array:
    """A value with no effect where it stands is informed too, if its run would not do with the others' mean."""
    task = training.task
    starts = task.starts(training.values)

    def errors(values: Array) -> Array:
        return task.readings.errors(training.objective.predicted(task.pack(training.system.theta, values)))

    found = informed.copy()
    for i in np.flatnonzero(informed.any(axis=0) & ~informed.all(axis=0)):
        replaced = starts.copy()
        replaced[~informed[:, i], i] = starts[informed[:, i], i].mean()
        changes = ~(np.abs(errors(replaced) - errors(starts)) < _NO_CHANGE)
        found[:, i] |= np.bincount(task.readings.run, changes, len(starts)) > 0
    return 1.0 * found


def _inflation(training: Training, predicted: Array, excess: Array, estimated: Array) -> Array:
    """By how much each value's variance exceeds the one that it was weighed with."""
    readings = training.task.readings
    variance = readings.sd(predicted, estimated) ** 2 * np.where(
        readings.stated, excess[readings.variable], 1
    )
    return variance / training.objective.observations.sd**2


def _held_covariance(previous: FitRecord, task: Task) -> Array:
    """A run's own value that is held stays as uncertain as the fit that estimated it left it."""
    with quietly():
        starts = [previous.start_rule.of(experiment, refined=True) for experiment in task.experiments]
    covariance, slopes = (np.array(part) for part in list(zip(*starts))[1:])
    if previous.posterior and slopes.size:
        covariance += slopes @ previous.posterior.sandwich() @ slopes.transpose(0, 2, 1)
    return covariance[:, task.local][:, :, task.local]


def _noise(training: Training, excess: Array, estimated: Array, unstated: Scatter) -> Noise:
    """A new measurement is as noisy as most of its variable's are: by the table, the model, or as estimated."""
    readings = training.task.readings
    absolute = np.array([noise.absolute for noise in readings.noises]) * np.sqrt(excess)
    relative = np.array([noise.relative for noise in readings.noises]) * np.sqrt(excess)
    factors = np.ones(len(excess))
    for j in range(len(excess)):
        own = readings.variable == j
        tabled = own & readings.stated & readings.measured.from_table
        if 2 * tabled.sum() > own.sum():
            sd = readings.sd()[tabled] * np.sqrt(excess[j])
            is_plain = np.all(readings.slope[tabled] == 1)  # another scale has no relative part
            absolute[j], relative[j] = _median_line(is_plain * np.abs(readings.value[tabled]), sd)
        elif absolute[j] + relative[j] == 0:
            absolute[j] = estimated[j]
            factors[j] = widening(max(unstated.freedom[j], 1)) if own.any() else 1.0
    return Noise(readings.default, absolute, relative, factors)


def _median_line(size: Array, sd: Array) -> tuple[float, float]:
    """The a and r for which a + r·size misses the sds by the least factors. A few odd sds do not move it."""
    slopes = _SLOPES / (size.max() or 1.0)
    logarithms = np.log(sd / (1 + np.outer(slopes, size)))
    levels = np.median(logarithms, axis=1)
    best = np.abs(logarithms - levels[:, None]).sum(axis=1).argmin()
    return float(np.exp(levels[best])), float(np.exp(levels[best]) * slopes[best])


def _freedom(stated: Scatter, unstated: Scatter) -> float | None:
    """Of a typical variance, by Satterthwaite's rule with each variable's share in the estimates."""
    uncertain = np.sum(unstated.absorbed**2 / np.maximum(unstated.freedom, 1))
    return (
        float((stated.absorbed.sum() + unstated.absorbed.sum()) ** 2 / uncertain) if uncertain > 0 else None
    )


def _posterior(
    information: Information,
    inflation: Array,
    misfit: float,
    found: RandomEffects | None,
    freedom: float | None,
) -> Posterior:
    """`inflation` is that of each value's noise, and `misfit` the mean one with what differs between runs."""
    scatter = None
    if found or np.ptp(inflation) > _EVEN * misfit:
        rows = information.rows * np.sqrt(inflation)[:, None]
        scatter = information.condensed(np.vstack([rows, found.scatter]) if found else rows)
    return Posterior(information.factor, information.precision, information.scale, misfit, scatter, freedom)
