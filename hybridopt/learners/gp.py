"""A Gaussian process of reduced rank, written as a linear model with standard normal weights.

With u = x/lengths and v = x/√(1 + lengths²), each output is a constant plus a process with the covariance

    k(u, u') + v·v',    k(u, u') = exp(-|u - u'|²/2).

A long length takes an input out of both terms, and a short one cannot make the linear term outweigh the other.

The first term is projected on inducing points z. With k(z, z) = L·Lᵀ, the basis φ(u) = L⁻¹·k(z, u) has
φ(u)·φ(u') = k(u, u') wherever the points cover u. So a weight decay λ is the process's prior, with the variance
1/(2λ), and the posterior of the weights is the process's posterior.

The lengths maximise Titsias's lower bound on the evidence, times a log-normal prior. The bound is the evidence
itself when the points cover the rows, and otherwise it rules out lengths that are too short for so few points.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import casadi as ca
import numpy as np
import scipy  # it loads its subpackages on first use, which keeps them out of every start

from ..base.records import Array, require
from .base import OUTPUT_GAIN, Part, normal
from .learner import Learner

_MOST_NODES = 200  # the whitening grows with their square, in the graph and in every export
_MOST_ROWS = 500  # that lengths and points are chosen on; the weights are fitted to all
_FEWEST_ROWS = 5  # fewer say nothing about a length
_JITTER = 1e-6  # of the prior variance: it keeps L invertible, and less than this is not worth another point
_TYPICAL_LENGTH = 1.5  # times √inputs, so that two typical rows correlate alike whatever their number
_LENGTH_SD = 1.0  # of the prior on a length's logarithm
_LENGTH_RANGE = (1e-3, 1e6)  # in sds of an input
_FIRST_FACTORS = (0.1, 0.3, 1.0)  # on the typical length; from a long one alone, a fast wave passes for noise
_RATIOS = np.geomspace(1e-3, 1e6, 70)  # of the prior variance to the noise's, all equally likely beforehand
_ROUNDING = 1e-10  # of a sum of squares that is found as a difference, and vanishes on an exact table
_ROUNDS = 3  # of moving the lengths and placing the points anew
_STEPS_PER_ROUND = 20  # the evidence is flat near its top, so rough lengths will do


@dataclass(frozen=True)
class GP(Learner):
    """A Gaussian process: a constant, a linear term and a squared exponential kernel on inducing points.

    nodes: the most inducing points. Fewer are used if they cover the data.
    lengths: the length scales, in standard deviations of the inputs: one for each input, or one for all.
        By default the evidence chooses one for each, and an input that does not matter gets a long one.
    linear: whether there is a linear term. Without it, outputs return to a constant far from the data.
    points: the inducing points, as rows of standardised inputs. By default they are chosen among the data.

    The outputs share the lengths and the points. A fitted learner holds both, and keeps them in a further fit.

    Raises InputError if `nodes` is not from 1 to 200, if a length is not from 0.001 to 1e6, or if `lengths`
    or `points` do not match the inputs.

    Example:
        ho.GP().fit(table[["S", "T"]], table[["mu"]]).learner.lengths
    """

    type: ClassVar[str] = "gp"
    nodes: int = 20
    lengths: Sequence[float] = ()
    linear: bool = True
    points: Sequence[Sequence[float]] = ()

    def _check(self) -> None:
        shortest, longest = _LENGTH_RANGE
        require(1 <= self.nodes <= _MOST_NODES, f"nodes must be from 1 to {_MOST_NODES}.")
        require(
            all(shortest <= length <= longest for length in self.lengths),
            f"lengths must be from {shortest:g} to {longest:g} standard deviations of an input.",
        )
        require(
            len(self.points) <= self.nodes,
            f"there are {len(self.points)} points for {self.nodes} nodes. Raise nodes, or leave out points.",
        )

    def parts(self, n_in: int, n_out: int) -> list[Part]:
        """W on the whitened basis, V on the inputs, and the constant b."""
        require(
            len(self.lengths) in (0, 1, n_in),
            f"there are {len(self.lengths)} lengths for {n_in} inputs. Give one for each, one for all, or none.",
        )
        require(
            all(len(point) == n_in for point in self.points),
            f"points: each needs one number for each of the {n_in} inputs. Leave them out to have them chosen.",
        )
        return [
            Part("W", n_out, len(self.points) or self.nodes, "output_weights"),
            *([Part("V", n_out, n_in, "output_weights")] if self.linear else []),
            Part("b", n_out, 1, "output_biases"),
        ]

    def expression(self, x: ca.SX, w: Mapping[str, ca.SX]) -> ca.SX:
        """W·φ(u) + V·v + b."""
        lengths = self._lengths(x.numel())
        z = np.array(self.points or _normal_rows(self.nodes, x.numel())) / lengths
        u = x * ca.DM(1 / lengths)
        kernel = ca.exp(-0.5 * ca.sum2((ca.repmat(u.T, len(z), 1) - z) ** 2))
        y = w["W"] @ (ca.sparsify(ca.DM(_whitening(z))) @ kernel) + w["b"]
        return y + w["V"] @ (x * ca.DM(1 / np.hypot(1, lengths))) if self.linear else y

    def initial_weights(self, x: Array, n_out: int, rng: np.random.Generator) -> dict[str, Array]:
        """Small random weights on the basis, and no slope."""
        return {"W": normal(rng, n_out, len(self.points) or self.nodes, OUTPUT_GAIN)}

    @property
    def has_open_size(self) -> bool:
        """Whether the lengths or the points are left to the data."""
        return not (self.lengths and self.points)

    def sized(self, x: Array, y: Array | None, n_out: int) -> Self:
        """With lengths and points. Without targets the lengths are the prior's, and without rows so are the points.

        Inside the balances `x` is centred on its own mean, which is near the mean that the learner's inputs are
        centred on. That leaves the lengths as they are, and a point serves as well a little beside its row.
        """
        self.size(x.shape[1], n_out)  # raises if the settings do not match the inputs
        if not self.has_open_size:
            return self
        if not len(x):
            x, y = _normal_rows(_MOST_ROWS, x.shape[1]), None
        rows = np.sort(np.random.default_rng(0).permutation(len(x))[:_MOST_ROWS])
        x = x[rows]
        lengths = self._lengths(x.shape[1])
        if y is not None and not self.lengths and len(x) >= _FEWEST_ROWS:
            lengths = self._likeliest_lengths(x, y[rows])
        points = self.points or self._points(x, lengths).round(4).tolist()
        return dataclasses.replace(self, lengths=self.lengths or _rounded(lengths), points=points)

    def _lengths(self, n_in: int) -> Array:
        return np.full(n_in, self.lengths or _TYPICAL_LENGTH * math.sqrt(n_in))

    def _points(self, x: Array, lengths: Array) -> Array:
        return np.array(self.points) if self.points else x[_covering(x / lengths, self.nodes)]

    def _likeliest_lengths(self, x: Array, y: Array) -> Array:
        typical = self._lengths(x.shape[1])
        y = y[:, np.ptp(y, axis=0) > 0]
        if not y.size:
            return typical
        y = (y - y.mean(axis=0)) / y.std(axis=0)

        def cost(logs: Array, points: Array, shares: Array) -> float:
            evidence = _Evidence(x, y, np.exp(logs), points, self.linear, shares)
            return 0.5 * np.sum(((logs - np.log(typical)) / _LENGTH_SD) ** 2) - evidence.log_bound

        shares = np.ones(y.shape[1])
        starts = [(np.log(factor * typical), self._points(x, factor * typical)) for factor in _FIRST_FACTORS]
        logs, points = min(starts, key=lambda start: cost(start[0], start[1], shares))
        bounds = [np.log(_LENGTH_RANGE)] * len(logs)
        options = {"maxiter": _STEPS_PER_ROUND, "eps": 1e-4, "ftol": 1e-4}
        for _ in range(_ROUNDS):
            found = scipy.optimize.minimize(
                cost, logs, (points, shares), "L-BFGS-B", bounds=bounds, options=options
            )
            logs, lengths = found.x, np.exp(found.x)
            points = self._points(x, lengths)
            errors = _Evidence(x, y, lengths, points, self.linear, shares).residuals()
            # An exact table leaves smooth errors too, and must keep enough rows to determine the weights.
            shares = np.minimum(np.maximum(_independent_share(errors), 2 * self.nodes / len(x)), 1)
        return lengths


class _Evidence:
    """Of centred targets `y` at the rows of `x`. A row counts as its output's share of one.

    Each output has its own constant, noise variance and amplitude, which are integrated out.
    """

    def __init__(
        self, x: Array, y: Array, lengths: Array, points: Array, linear: bool, shares: Array
    ) -> None:
        u, z = x / lengths, points / lengths
        basis = _correlation(u, z) @ _whitening(z).T
        uncovered = len(u) - np.sum(basis**2)
        basis = np.c_[basis, x / np.hypot(1, lengths)] if linear else basis
        basis -= basis.mean(axis=0)
        strengths, axes = np.linalg.eigh(basis.T @ basis)
        self._y = y
        self._basis = basis @ axes
        along = y.T @ self._basis
        ratios = _RATIOS[:, None] * shares
        growth = 1 + ratios[..., None] * np.maximum(strengths, 0)  # (ratios, outputs, axes)
        self._weights = along * ratios[..., None] / growth
        squares = np.maximum(np.sum(y**2, axis=0) - np.sum(along * self._weights, axis=2), _ROUNDING)
        volume = np.log(growth).sum(axis=2)
        self._bounds = -0.5 * ((shares * len(u) - 1) * np.log(squares) + volume + ratios * uncovered)

    @property
    def log_bound(self) -> float:
        """The lower bound on the log evidence, up to a term that is the same for all lengths."""
        return float(np.logaddexp.reduce(self._bounds, axis=0).sum())

    def residuals(self) -> Array:
        """Of the posterior mean, at each output's likeliest amplitude."""
        weights = self._weights[self._bounds.argmax(axis=0), np.arange(self._y.shape[1])]
        return self._y - self._basis @ weights.T


def _correlation(u: Array, z: Array) -> Array:
    return np.exp(-0.5 * scipy.spatial.distance.cdist(u, z, "sqeuclidean"))


def _whitening(z: Array) -> Array:
    """L⁻¹, which is lower triangular."""
    identity = np.eye(len(z))
    factor = np.linalg.cholesky(_correlation(z, z) + _JITTER * identity)
    return scipy.linalg.solve_triangular(factor, identity, lower=True)


def _covering(u: Array, most: int) -> list[int]:
    """Rows as inducing points: each next one explains most of the prior variance that is left over all rows."""
    left = _correlation(u, u)
    chosen: list[int] = []
    while len(chosen) < most and (uncovered := left.diagonal() > _JITTER).any():
        gains = np.einsum("ij,ij->i", left, left) / np.where(uncovered, left.diagonal(), np.inf)
        chosen.append(row := int(gains.argmax()))
        left -= np.outer(left[row], left[row] / left[row, row])
    return chosen


def _independent_share(errors: Array) -> Array:
    """The effective sample size of each column over its rows. Rates from one spline are far from independent."""
    rho = np.sum(errors[1:] * errors[:-1], axis=0) / (np.sum(errors**2, axis=0) + 1e-300)
    return (1 - rho) / (1 + rho)


def _normal_rows(rows: int, n_in: int) -> Array:
    """What standardised inputs are taken to look like before any are seen."""
    return np.random.default_rng(0).normal(size=(rows, n_in))


def _rounded(lengths: Array) -> list[float]:
    """To three digits, which is more than the data tell, so that a model file stays readable."""
    return [float(f"{length:.3g}") for length in lengths]
