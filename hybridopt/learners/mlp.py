"""The multilayer perceptron (Pinto et al. 2022, Eq. 2)."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, Self

import casadi as ca
import numpy as np

from ..base.records import Array, require
from .base import Learner, Part, normal, sigmoid, softplus

# Each activation, with the gain that keeps the spread of a signal steady from layer to layer.
_ACTIVATIONS = {
    "tanh": (ca.tanh, 1.0),
    "sigmoid": (sigmoid, 3.0),
    "relu": (lambda x: ca.fmax(x, 0), 1.4),
    "softplus": (softplus, 1.4),
    "smooth_relu": (lambda x: 0.5 * (x + ca.sqrt(x**2 + 1e-4)), 1.4),
}


@dataclass(frozen=True)
class MLP(Learner):
    """Fully connected layers of the sizes in `hidden`, then a linear layer."""

    type: ClassVar[str] = "mlp"
    hidden: Sequence[int] = (8,)
    activation: Literal["tanh", "sigmoid", "relu", "softplus", "smooth_relu"] = "tanh"

    def _check(self) -> None:
        require(all(size >= 1 for size in self.hidden), "hidden: each layer needs at least one node.")
        require(len(self.hidden) <= 100, "hidden: use at most 100 layers.")

    def parts(self, n_in: int, n_out: int) -> list[Part]:
        sizes, parts = [n_in, *self.hidden], []
        for layer, (before, after) in enumerate(zip(sizes, self.hidden), 1):
            parts += [Part(f"W{layer}", after, before, "weights"), Part(f"b{layer}", after, 1, "biases")]
        return [*parts, Part("W", n_out, sizes[-1], "output_weights"), Part("b", n_out, 1, "output_biases")]

    def expression(self, x: ca.SX, w: Mapping[str, ca.SX]) -> ca.SX:
        activation = _ACTIVATIONS[self.activation][0]
        for layer in range(1, len(self.hidden) + 1):
            x = activation(w[f"W{layer}"] @ x + w[f"b{layer}"])
        return w["W"] @ x + w["b"]

    def initial_weights(self, x: Array, n_out: int, rng: np.random.Generator) -> dict[str, Array]:
        sizes, gain, w = [x.shape[1], *self.hidden], _ACTIVATIONS[self.activation][1], {}
        for layer, (before, after) in enumerate(zip(sizes, self.hidden), 1):
            w[f"W{layer}"] = normal(rng, after, before, gain * (0.7 if layer == 1 else 1.0))
            # A positive bias keeps the few nodes of a narrow ReLU layer alive.
            w[f"b{layer}"] = rng.normal(0.3 if "relu" in self.activation else 0.0, 0.2, after)
        return w | {"W": normal(rng, n_out, sizes[-1], 0.03)}

    def smoothed(self) -> Self:
        return dataclasses.replace(self, activation="smooth_relu") if self.activation == "relu" else self
