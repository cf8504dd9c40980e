"""A Gaussian process for how one variable departs from its start, over time and a run's conditions z.

With m a Matérn-3/2 kernel in time, and z divided by one length for each condition, its covariance is

    r·r'·(m·(shape + similar/(1 + |z - z'|²/2) + linear·z·z') + own·m_run·[same run] + b·b') + noise.

The ramp r is zero at a run's start. The basis b is optional, and holds 1 and the start value. The `own` part is what
a run shares with no other, so that a dense run does not count as many. The hyperparameters maximise the evidence
under log-normal priors.

Rasmussen and Williams (2006), Gaussian Processes for Machine Learning, sections 5.4 and 8.3.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import cho_factor, cho_solve, lapack
from scipy.optimize import minimize

from ..base.records import Array, Record, require

# Each hyperparameter's median and log sd. Targets have a mean square of 1, and times are in durations of a run.
_PRIORS = {
    "shape": (0.5, 1.5),
    "similar": (0.25, 1.5),
    "linear": (0.25, 1.5),
    "own": (0.15, 1.5),
    "time_scale": (0.7, 0.7),
    "own_time_scale": (0.7, 0.7),
    "rise": (0.02, 0.7),
    "noise": (0.04, 2.0),
}
_LENGTH = 2.0  # times the root of the number of conditions, in their sds
_LENGTH_LOG_SD = 1.3
_PRIOR_REACH = 5.0  # sds
_FULL_AT = 0.4  # the elapsed time at which the ramp is 1
_FARTHEST = 4.0  # sds; a condition saturates there, which bounds the linear part
# Cost and size do not grow beyond these.
_TUNING_POINTS = 160
_TUNING_PER_RUN = 10  # more tell of a run's own smoothness, and crowd out how runs differ
_KNOWN_POINTS = 400
_LEAST_PER_RUN = 3
_MOST_CONDITIONS = 8
_MOST_CENTRES = 100
_SPANNED = 1e-4  # the prior variance that the centres may leave out


class Points(NamedTuple):
    """One row per value, each run's in order of time."""

    run: Array
    elapsed: Array
    time: Array
    conditions: Array
    start: Array

    def at(self, rows: Array) -> "Points":
        return Points(*(column[rows] for column in self))


@dataclass(frozen=True, eq=False, kw_only=True)
class Expansion(Record):
    """A process's posterior mean, as a weighted sum of its kernel at some centres. Times are in their own unit."""

    reads: Sequence[int]  # among the conditions
    mean: Array
    sd: Array
    lengths: Array
    amplitudes: Array  # shape, similar and linear
    time_scale: float
    rise: float
    centres: Array  # (centres, 1 + reads): the time, and the scaled conditions
    weights: Array
    intercept: float = 0.0
    slope: float = 0.0  # on the start value

    def _check(self) -> None:
        count = len(self.reads)
        shapes = self.mean.shape, self.sd.shape, self.lengths.shape, self.amplitudes.shape, self.centres.shape
        expected = (count,), (count,), (count,), (3,), (len(self.weights), 1 + count)
        require(shapes == expected, "the arrays do not match in size.")
        require(
            np.all(np.r_[self.sd, self.lengths, self.time_scale, self.rise] > 0), "a scale is not positive."
        )

    def scaled(self, factor: float) -> "Expansion":
        weights = factor * self.weights
        return replace(self, weights=weights, intercept=factor * self.intercept, slope=factor * self.slope)

    def expression(self, elapsed: ca.SX, time: ca.SX, conditions: ca.SX, start: ca.SX) -> ca.SX:
        shape, similar, linear = self.amplitudes
        kernel = shape + similar
        if self.reads:
            z = _saturated((conditions[list(self.reads)] - self.mean) / self.sd, ca.tanh) / self.lengths
            dot = ca.DM(self.centres[:, 1:]) @ z
            squares = ca.DM(1 + np.sum(self.centres[:, 1:] ** 2, axis=1) / 2)
            kernel = shape + similar / (squares + ca.sumsqr(z) / 2 - dot) + linear * dot
        lag = ca.fabs(
            time * (3**0.5 / self.time_scale) - ca.DM(self.centres[:, 0] * 3**0.5 / self.time_scale)
        )
        total = ca.dot(ca.SX(self.weights), (1 + lag) * ca.exp(-lag) * kernel)
        return elapsed / (elapsed + self.rise) * (total + self.intercept + self.slope * start)


class TrajectoryGP:
    """Tuned on and fitted to these points, all of which lie after their run's start.

    `least_noise` is a variance. It keeps stretches of exact zeros from passing for a process without noise.
    """

    def __init__(self, points: Points, targets: Array, least_noise: float, has_basis: bool) -> None:
        self._has_basis = has_basis
        self._mean_start = float(points.start.mean())
        self._scale = float(np.sqrt(np.mean(targets**2))) or 1.0
        self._least_noise = max(least_noise / self._scale**2, 1e-6)
        self._duration = float(points.elapsed.max())
        self._mean = points.conditions.mean(axis=0)
        self._sd = points.conditions.std(axis=0)
        self._reads = np.flatnonzero(self._sd > 1e-6 * np.abs(self._mean))
        some = thinned(points.run, _TUNING_POINTS, _TUNING_PER_RUN)
        logs = self._tuned(points.at(some), targets[some] / self._scale)
        lengths = logs[len(_PRIORS) :]
        relevant = np.sort(np.argsort(lengths, kind="stable")[:_MOST_CONDITIONS])
        self._reads = self._reads[relevant]
        self._logs = np.r_[logs[: len(_PRIORS)], lengths[relevant]]
        self._known, self._targets = _bounded(points, targets)

    def on(self, points: Points, targets: Array) -> "TrajectoryGP":
        """With the same hyperparameters, and other points."""
        other = copy.copy(self)
        other._known, other._targets = _bounded(points, targets)  # noqa: SLF001
        return other

    def predicted(self, asked: Points) -> Array:
        """The posterior mean for other runs."""
        known = self._known
        own = self._covariance(self._logs, known, known)
        weights = cho_solve(cho_factor(own.shared + own.private), self._targets)
        return self._covariance(self._logs, asked, known).shared @ weights

    def expansion(self) -> Expansion:
        """`predicted` as an expression of bounded size, by the subset of regressors."""
        known = self._known
        covariance = self._covariance(self._logs, known, known)
        factor, order, rank, _ = lapack.dpstrf(covariance.shared, tol=_SPANNED, lower=1)
        rank = int(np.clip(rank, 1, _MOST_CENTRES))
        chosen = order[:rank] - 1
        root = np.tril(factor)[np.argsort(order), :rank]
        left_out = np.diag(np.maximum(covariance.shared.diagonal() - np.sum(root**2, axis=1), 0))
        weighted = cho_solve(cho_factor(covariance.private + left_out), root)
        whitened = np.linalg.solve(root.T @ weighted + np.eye(rank), weighted.T @ self._targets)
        values = dict(zip(_PRIORS, np.exp(self._logs)))
        centres = known.at(chosen)
        weights = np.linalg.solve(root[chosen].T, whitened) * self._ramp(values["rise"], centres)
        weights *= 1 + values["rise"] / _FULL_AT
        lengths = np.exp(self._logs[len(_PRIORS) :])
        constant, slope = weights @ self._basis(centres) / [1, self._scale]
        return Expansion(
            reads=self._reads.tolist(),
            mean=self._mean[self._reads],
            sd=self._sd[self._reads],
            lengths=lengths,
            amplitudes=np.exp(self._logs[:3]),
            time_scale=values["time_scale"] * self._duration,
            rise=values["rise"] * self._duration,
            centres=np.c_[centres.time, self._standardised(centres) / lengths],
            weights=weights,
            intercept=constant - slope * self._mean_start,
            slope=slope,
        )

    def _tuned(self, points: Points, targets: Array) -> Array:
        count = len(self._reads)
        medians, sds = np.array([*_PRIORS.values(), *[(_LENGTH * count**0.5, _LENGTH_LOG_SD)] * count]).T

        def cost(steps: Array) -> tuple[float, Array]:
            value, gradient = self._log_loss(np.log(medians) + sds * steps, points, targets)
            return value + steps @ steps / 2, sds * gradient + steps

        bounds = [(-_PRIOR_REACH, _PRIOR_REACH)] * len(sds)
        options = {"maxiter": 40, "ftol": 1e-4}
        found = minimize(cost, 0 * sds, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return np.log(medians) + sds * found.x

    def _log_loss(self, logs: Array, points: Points, targets: Array) -> tuple[float, Array]:
        """Minus the log evidence, and its gradient."""
        covariance = self._covariance(logs, points, points)
        factor = cho_factor(covariance.shared + covariance.private, lower=True)
        inverse = cho_solve(factor, np.eye(len(targets)))
        weights = inverse @ targets
        pull = (inverse - np.outer(weights, weights)) / 2  # the loss's derivative for each covariance
        shape, similar, linear, own, basis = (pull * part for part in covariance.parts)
        _, _, size, _, time_scale, own_time_scale, rise, noise = np.exp(logs[: len(_PRIORS)])
        lag, own_lag = covariance.lag / time_scale, covariance.lag / own_time_scale
        ramp_slope = rise / (_FULL_AT + rise) - rise / (points.elapsed / self._duration + rise)
        z = self._standardised(points) / np.exp(logs[len(_PRIORS) :])
        closing = similar * covariance.similarity
        products = z * ((closing + size * pull * covariance.in_time) @ z)
        gradient = np.r_[
            [part.sum() for part in (shape, similar, linear, own)],
            np.sum((shape + similar + linear) * lag**2 / (1 + lag)),
            np.sum(own * own_lag**2 / (1 + own_lag)),
            2 * (shape + similar + linear + own + basis).sum(axis=1) @ ramp_slope,
            noise * pull.trace(),
            2 * (closing.sum(axis=1) @ z**2 - products.sum(axis=0)),
        ]
        return targets @ weights / 2 + np.log(factor[0].diagonal()).sum(), gradient

    def _covariance(self, logs: Array, left: Points, right: Points) -> "_Covariance":
        shape, similar, linear, own, time_scale, own_time_scale, rise, noise = np.exp(logs[: len(_PRIORS)])
        z, w = (self._standardised(points) / np.exp(logs[len(_PRIORS) :]) for points in (left, right))
        dot = z @ w.T
        similarity = 1 / (1 + (np.sum(z**2, axis=1)[:, None] + np.sum(w**2, axis=1)) / 2 - dot)
        ramps = np.outer(self._ramp(rise, left), self._ramp(rise, right))
        lag = np.abs(left.time[:, None] - right.time) / self._duration * 3**0.5
        in_time = ramps * matern(lag / time_scale)
        within = np.zeros(lag.shape)
        is_same = left.run[:, None] == right.run
        within[is_same] = ramps[is_same] * matern(lag[is_same] / own_time_scale)
        parts = shape * in_time, similar * in_time * similarity, linear * in_time * dot, own * within
        basis = ramps * (self._basis(left) @ self._basis(right).T)
        return _Covariance((*parts, basis), noise + self._least_noise, lag, in_time, similarity)

    def _standardised(self, points: Points) -> Array:
        reads = self._reads
        return _saturated((points.conditions[:, reads] - self._mean[reads]) / self._sd[reads], np.tanh)

    def _basis(self, points: Points) -> Array:
        start = (points.start - self._mean_start) / self._scale
        return self._has_basis * np.c_[np.ones(len(start)), start]

    def _ramp(self, rise: float, points: Points) -> Array:
        elapsed = points.elapsed / self._duration
        return elapsed / (elapsed + rise) * (1 + rise / _FULL_AT)


class _Covariance(NamedTuple):
    """Between two sets of points, with what its derivatives need."""

    parts: Sequence[Array]  # shape, similar, linear, own and the basis
    noise: float
    lag: Array
    in_time: Array
    similarity: Array

    @property
    def shared(self) -> Array:
        shape, similar, linear, _, basis = self.parts
        return shape + similar + linear + basis

    @property
    def private(self) -> Array:
        """Of a set with itself."""
        return self.parts[3] + self.noise * np.eye(len(self.lag))


def matern(lag: Array) -> Array:
    """The Matérn-3/2 correlation, for √3 times the distance in length scales."""
    return (1 + lag) * np.exp(-lag)


def thinned(run: Array, total: int, per_run: int | None = None) -> Array:
    """At most `total` rows, evenly spread over the runs and within each, with each run's last among them."""
    runs = np.unique(run)
    most = min(len(runs), total // _LEAST_PER_RUN) if len(run) > total else len(runs)
    runs = runs[np.linspace(0, len(runs) - 1, most).round().astype(int)]
    each = [np.flatnonzero(run == own) for own in runs]
    sizes = np.array([len(rows) for rows in each])
    limit = min(per_run or total, sizes.max())
    while np.minimum(sizes, limit).sum() > total:
        limit -= 1
    kept = [
        rows[np.linspace(len(rows) - 1, -1, min(limit, len(rows)), False).round().astype(int)]
        for rows in each
    ]
    return np.sort(np.concatenate(kept))


def _bounded(points: Points, targets: Array) -> tuple[Points, Array]:
    some = thinned(points.run, _KNOWN_POINTS)
    return points.at(some), targets[some]


def _saturated(z: Any, tanh: Any) -> Any:
    return _FARTHEST * tanh(z / _FARTHEST)
