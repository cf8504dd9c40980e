"""Sizes what a corrected prediction still misses, from its errors on left-out runs.

A run's errors in one variable are normal, with the covariance that the balances propagate, plus that of its
`Deviation`, plus noise. The last two maximise the likelihood under log-normal priors. Since it reads how errors
follow each other along a run, this also settles how far an update lets a run's past move its forecast.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ..assessment.scores import rms
from ..base.records import Array
from ..model.discrepancy import Deviation

# Of the priors on a deviation's fields, and on the noise's two factors.
_LOG_SDS = np.array([1.0, 0.7, 0.7, 1.0, 0.7, 0.5, 0.5])
_PRIOR_REACH = 3.0  # sds
_LEAST_NOISE = 0.1  # of the errors' RMS; without it, a stretch of exact zeros would decide the rest
_DISPUTED = 0.3  # the prior medians; times are in durations of a run
_RISE = 0.15
_TIME_SCALE = 0.7


class Errors(NamedTuple):
    """Of one variable, as (runs, readings). Shorter runs are padded with entries that are not `real`."""

    real: Array
    error: Array
    elapsed: Array
    value: Array
    correction: Array
    excess: Array
    absolute_noise: Array
    relative_noise: Array
    propagated: Array  # (runs, readings, readings)

    @classmethod
    def padded(cls, runs: Sequence[Sequence[Array]]) -> "Errors":
        """From each run's columns, from `error` on."""
        longest = max(len(columns[0]) for columns in runs)
        each = [[np.ones(len(columns[0])), *columns] for columns in runs]
        return cls(
            *(np.array([np.pad(own, (0, longest - len(own))) for own in column]) for column in zip(*each))
        )

    @property
    def size(self) -> float:
        """The errors' RMS. It is never zero."""
        real = self.real > 0
        return max(rms(self.error[real]), 1e-3 * rms((self.absolute_noise + self.relative_noise)[real]))

    def log_loss(self, covariance: Array | float, noise: Array, size: float) -> float:
        """Minus the log likelihood, with this covariance beside the propagated one, and with this sd of the noise."""
        total = covariance + self.propagated
        nugget = noise**2 + (_LEAST_NOISE * size) ** 2 + 1e-9 * total.diagonal(axis1=1, axis2=2)
        root = np.linalg.cholesky(total + nugget[:, :, None] * np.eye(nugget.shape[1]))
        whitened = np.linalg.solve(root, self.error[:, :, None])
        log_sds = np.log(root.diagonal(axis1=1, axis2=2))
        return float(np.sum(whitened**2) / 2 + np.sum(self.real * log_sds))


class Sized(NamedTuple):
    deviation: Deviation
    noise_factors: Array  # on the absolute and the relative sd
    log_loss: float = 0.0  # with the priors'

    def sds(self, errors: Errors) -> tuple[Array, Array]:
        """The deviation's and the noise's."""
        deviation = self.deviation.sd(errors.elapsed, errors.value, errors.correction, errors.excess)
        absolute, relative = self.noise_factors
        return deviation, absolute * errors.absolute_noise + relative * errors.relative_noise

    def widened(self, factor: float) -> "Sized":
        """With the deviation's variance multiplied."""
        sizes = {
            key: factor**0.5 * getattr(self.deviation, key) for key in ("absolute", "relative", "disputed")
        }
        return self._replace(deviation=replace(self.deviation, **sizes))


def sized(errors: Errors, knots: Array, has_level: bool) -> Sized:
    """Unless the variable `has_level`, as on a log scale, its deviation has no relative part."""
    real = errors.real > 0
    duration = errors.elapsed.max()
    half = errors.size / 2
    relative = has_level * half / max(rms(errors.value[real]), half)
    medians = np.array([half, relative, _DISPUTED, _RISE * duration, _TIME_SCALE * duration, 1, 1])
    between = np.stack([np.interp(errors.elapsed, knots, unit) for unit in np.eye(len(knots))], axis=2)

    def at(steps: Array) -> Sized:
        values = medians * np.exp(_LOG_SDS * steps)
        fields = dict(zip(("absolute", "relative", "disputed", "rise", "time_scale"), values))
        return Sized(Deviation(**fields), values[5:])

    def cost(steps: Array) -> float:
        trial = at(steps)
        sd, noise = trial.sds(errors)
        scaled = sd[:, :, None] * between
        covariance = scaled @ trial.deviation.correlation(knots) @ scaled.swapaxes(1, 2)
        return errors.log_loss(covariance, noise, 2 * half) + steps @ steps / 2

    bounds = [(-_PRIOR_REACH, _PRIOR_REACH)] * len(medians)
    options = {"maxiter": 25, "ftol": 1e-4, "eps": 1e-5}
    found = minimize(cost, 0 * medians, method="L-BFGS-B", bounds=bounds, options=options)
    return at(found.x)._replace(log_loss=found.fun)
