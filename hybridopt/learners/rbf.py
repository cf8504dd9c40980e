"""Gaussian radial basis networks: plain (Grosfils et al. 2005, Eq. 4) and normalised (Lee et al., Eq. 3)."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Literal, Self

import casadi as ca
import numpy as np
import scipy  # it loads scipy.cluster on first use, which keeps that out of every start

from ..base.records import Array, require
from .base import OUTPUT_GAIN, Part, normal
from .learner import Learner

# All in standard deviations of the inputs.
_JITTER = 1e-3  # repeated rows would leave clusters empty
_COINCIDENT = 0.05  # centres closer than this on average say nothing about a width
_LONE_WIDTH = 2.0  # for such centres; it reaches most of the data


@dataclass(frozen=True)
class RBF(Learner):
    """y = W·φ + b with φ_j = exp(-|x - c_j|²/r_j²). The widths r are stored as logarithms.

    nodes: the number of centres or, with a `goal`, the most.
    normalized: whether the φ_j are divided by their sum.
    centres: "kmeans" finds them by clustering; "greedy" adds them one at a time at the largest error.
    width: the starting r in standard deviations of the inputs; by default, each centre's mean distance to
        the others.
    goal: the standardised mean squared error below which "greedy" adds no more centres.

    Raises InputError if `nodes` or `width` is not positive, or for a `goal` without greedy centres.

    Example:
        model = model.with_learner(ho.RBF(12, centres="greedy", goal=0.01))
    """

    type: ClassVar[str] = "rbf"
    nodes: int = 6
    normalized: bool = False
    centres: Literal["kmeans", "greedy"] = "kmeans"
    width: float | None = None
    goal: float | None = None

    def _check(self) -> None:
        require(self.nodes >= 1, "nodes must be at least 1.")
        require(self.width is None or self.width > 0, "width must be positive.")
        require(self.goal is None or self.centres == "greedy", 'goal needs centres = "greedy".')

    def parts(self, n_in: int, n_out: int) -> list[Part]:
        """The centres, the logarithms of their widths, and the linear layer's W and b."""
        return [
            Part("centres", self.nodes, n_in, "centres"),
            Part("log_widths", self.nodes, 1, "widths"),
            Part("W", n_out, self.nodes, "output_weights"),
            Part("b", n_out, 1, "output_biases"),
        ]

    def expression(self, x: ca.SX, w: Mapping[str, ca.SX]) -> ca.SX:
        """W·φ + b."""
        exponent = ca.sum2((w["centres"] - ca.repmat(x.T, self.nodes, 1)) ** 2) * ca.exp(-2 * w["log_widths"])
        if not self.normalized:
            return w["W"] @ ca.exp(-exponent) + w["b"]
        basis = ca.exp(ca.mmin(exponent) - exponent)  # the shift cancels, and avoids 0/0 far from the centres
        return w["W"] @ basis / ca.sum1(basis) + w["b"]

    def initial_weights(self, x: Array, n_out: int, rng: np.random.Generator) -> dict[str, Array]:
        """With no errors to go by, greedy centres start as clusters too."""
        points = np.resize(x, (max(len(x), 2 * self.nodes), x.shape[1]))
        points = points + rng.normal(0, _JITTER, points.shape)
        guess = points[rng.choice(len(points), self.nodes, replace=False)]
        centres, _ = scipy.cluster.vq.kmeans(points, guess)
        centres = np.vstack([centres, points[rng.choice(len(points), self.nodes - len(centres))]])
        return self._placed(centres) | {"W": normal(rng, n_out, self.nodes, OUTPUT_GAIN)}

    @property
    def has_open_size(self) -> bool:
        """Whether the number of centres is left to `goal`."""
        return self.goal is not None

    def sized(self, x: Array, y: Array | None, n_out: int) -> Self:
        """With as many centres as it takes to reach `goal`, if there are targets."""
        if self.goal is None or y is None:
            return self
        return dataclasses.replace(self, nodes=len(self._grown(x, y)), goal=None)

    def train(self, x: Array, y: Array, decay: float | None, rng: np.random.Generator) -> Array:
        """The basis is placed first, which leaves a linear problem."""
        n_in = x.shape[1]
        n_out = y.shape[1]
        greedy = self.centres == "greedy"
        w = self._placed(self._grown(x, y)) if greedy else self.initial_weights(x, n_out, rng)
        linear = np.isin(self.groups(n_in, n_out), ("output_weights", "output_biases"))
        return self.least_squares(x, y, self.pack(w, n_in, n_out), decay, free=linear)

    def _placed(self, centres: Array) -> dict[str, Array]:
        distances = np.linalg.norm(centres[:, None] - centres, axis=2)
        mean = distances.sum(axis=1) / max(len(centres) - 1, 1)
        by_distance = np.where(mean > _COINCIDENT, mean, _LONE_WIDTH)
        widths = np.full(len(centres), self.width) if self.width else by_distance
        return {"centres": centres, "log_widths": np.log(widths)}

    def _grown(self, x: Array, y: Array) -> Array:
        chosen: list[int] = []
        error = np.sum(y**2, axis=1)
        while len(chosen) < self.nodes:
            error[chosen] = -1
            chosen.append(int(error.argmax()))
            w = self._placed(x[chosen])
            exponent = np.sum((x[:, None] - w["centres"]) ** 2, axis=2) * np.exp(-2 * w["log_widths"])
            basis = np.exp(-exponent + self.normalized * exponent.min(axis=1, keepdims=True))
            if self.normalized:
                basis = basis / basis.sum(axis=1, keepdims=True)
            design = np.c_[basis, np.ones(len(x))]
            error = np.sum((y - design @ np.linalg.lstsq(design, y, rcond=None)[0]) ** 2, axis=1)
            if self.goal and error.mean() < self.goal * y.shape[1]:
                break
        return x[chosen]
