"""How sure a finished fit is, from the linearised problem. docs/mathematics.md has the formulas."""

from typing import NamedTuple

import numpy as np

from ..base.errors import quietly
from ..base.records import Array
from ..methods.training import Training
from ..objective.information import Information
from ..objective.task import Task
from ..objective.weighting import Scatter, estimated_sd, scatter_of
from ..results.fit import FitRecord
from ..results.noise import Noise
from ..results.posterior import Posterior, compressed, widening
from ..results.starts import StartPosterior

_MOST_WEIGHTS = 3000  # past this, the dense factorisations take longer than training
_ALL_DIRECTIONS = 200  # weights; a larger model saves only the directions that the data say something about
_TELLING = 1e-3  # of the decay's precision: a direction with less information changes no variance by more


class Uncertainty(NamedTuple):
    """`informed` is as in `StartRule`. A fit that cannot be linearised has its noise alone."""

    noise: Noise
    posterior: Posterior | None = None
    starts: StartPosterior | None = None
    informed: Array | None = None


def assess(training: Training, predicted: Array, free: Array, previous: FitRecord | None) -> Uncertainty:
    """`predicted` are the values of the readings, and `free` the unknowns that some method estimated."""
    task = training.task
    readings = task.readings
    objective = training.objective
    information = training.information(free) if task.n_theta <= _MOST_WEIGHTS else None
    leverage = np.zeros(len(readings)) if information is None else information.leverage
    errors = readings.transformed(predicted) - readings.target
    stated = scatter_of(objective, errors / readings.sd(predicted), leverage, readings.stated)
    unstated = scatter_of(objective, errors / objective.observations.sd, leverage, readings.estimable)
    # A stated noise level is a floor: a fit that is closer than that has not shown the noise to be smaller.
    excess = np.maximum(stated.variance, 1)
    estimated = estimated_sd(objective, predicted, leverage)
    noise = _noise(training, excess, estimated, unstated)
    if information is None:
        return Uncertainty(noise)
    # By how much each value's variance exceeds the one that it was weighed with.
    sd = readings.sd(predicted, estimated) * np.sqrt(np.where(readings.stated, excess[readings.variable], 1))
    inflation = (sd / objective.observations.sd) ** 2
    freedom = _freedom(stated, unstated)
    posterior = _posterior(training, information, inflation, freedom) if task.n_theta else None
    if not task.local.size:
        return Uncertainty(noise, posterior)
    covariance = information.start_sandwich(inflation) * widening(freedom or np.inf) ** 2
    held = task.open_start[:, task.local] & ~free[task.n_theta :].reshape(-1, len(task.local))
    if previous and held.any():
        covariance += _held_covariance(previous, task) * held[:, None] * held[:, :, None]
    starts = StartPosterior(task.local.tolist(), covariance, information.start_slopes)
    informed = np.ones(task.start.shape)
    informed[:, task.local] = information.start_has_effect | ~task.open_start[:, task.local]
    return Uncertainty(noise, posterior, starts, informed)


def _held_covariance(previous: FitRecord, task: Task) -> Array:
    """A run's own value that is held stays as unsure as the fit that estimated it left it."""
    with quietly():
        starts = previous.start_rule.of(task.experiments, refined=True)
    covariance = starts.covariance
    if previous.posterior and starts.slopes.size:
        covariance = covariance + starts.slopes @ previous.posterior.sandwich() @ starts.slopes.transpose(
            0, 2, 1
        )
    return covariance[:, task.local][:, :, task.local]


def _noise(training: Training, excess: Array, estimated: Array, unstated: Scatter) -> Noise:
    """A new measurement is as noisy as the model says, else as the table's typical one, else as estimated."""
    readings = training.task.readings
    absolute = np.array([noise.absolute for noise in readings.noises]) * np.sqrt(excess)
    relative = np.array([noise.relative for noise in readings.noises]) * np.sqrt(excess)
    factors = np.ones(len(excess))
    for j in np.flatnonzero(absolute + relative == 0):
        own = readings.variable == j
        if readings.stated[own].sum() > readings.estimable[own].sum():
            absolute[j] = np.median(readings.sd()[own & readings.stated]) * np.sqrt(excess[j])
        else:
            absolute[j] = estimated[j]
            factors[j] = widening(max(unstated.freedom[j], 1)) if own.any() else 1.0
    return Noise(readings.default, absolute, relative, factors)


def _freedom(stated: Scatter, unstated: Scatter) -> float | None:
    """Of a typical variance, by Satterthwaite's rule with each variable's share in the estimates."""
    unsure = np.sum(unstated.absorbed**2 / np.maximum(unstated.freedom, 1))
    return float((stated.absorbed.sum() + unstated.absorbed.sum()) ** 2 / unsure) if unsure > 0 else None


def _posterior(
    training: Training, information: Information, inflation: Array, freedom: float | None
) -> Posterior:
    decay = training.space().precision[training.task.decayed].min(initial=np.inf)
    mean = float(np.mean(inflation))
    scatter = None
    if np.ptp(inflation) > 0.01 * mean:
        scatter = _small(information.rows * np.sqrt(inflation)[:, None], decay)
    factor = _small(information.rows, decay)
    return Posterior(factor, information.precision, information.scale, mean, scatter, freedom)


def _small(rows: Array, decay: float) -> Array:
    """Few rows with about the same information, to keep the saved file small."""
    factor = compressed(rows)
    if factor.shape[1] <= _ALL_DIRECTIONS:
        return factor
    strength, directions = np.linalg.eigh(factor @ factor.T)
    return directions[:, strength >= min(_TELLING * min(decay, 1), strength.max())].T @ factor
