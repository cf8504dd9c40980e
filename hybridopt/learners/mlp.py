"""The multilayer perceptron (Pinto et al. 2022, Eq. 2)."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, Self

import casadi as ca
import numpy as np

from ..base.records import Array, require
from .base import OUTPUT_GAIN, Part, normal, sigmoid, softplus
from .learner import Learner

_MOST_LAYERS = 100  # far above any use; it bounds the graph that a model file can ask for
_FIRST_LAYER_GAIN = 0.7  # below 1, so that few nodes start saturated at the edges of the data
_BIAS_SPREAD = 0.2  # sets the nodes of a layer apart, while all stay near their steep part
_RELU_BIAS = 0.3  # a positive bias keeps the few nodes of a narrow ReLU layer alive
_CORNER = 1e-4  # the square of the width over which smooth_relu rounds its corner

# Each activation, with the gain that keeps the spread of a signal steady from layer to layer.
_ACTIVATIONS = {
    "tanh": (ca.tanh, 1.0),
    "sigmoid": (sigmoid, 3.0),
    "relu": (lambda x: ca.fmax(x, 0), 1.4),
    "softplus": (softplus, 1.4),
    "smooth_relu": (lambda x: 0.5 * (x + ca.sqrt(x**2 + _CORNER)), 1.4),
}


@dataclass(frozen=True)
class MLP(Learner):
    """Fully connected layers of the sizes in `hidden`, then a linear layer.

    hidden: the number of nodes in each layer. With no layer, the learner is linear.
    activation: "tanh", "sigmoid", "relu", "softplus" or "smooth_relu".

    Raises InputError for a layer without nodes, more than 100 layers, or an unknown activation.

    Example:
        model = model.with_learner(ho.MLP([5, 5], activation="softplus"))
    """

    type: ClassVar[str] = "mlp"
    hidden: Sequence[int] = (8,)
    activation: Literal["tanh", "sigmoid", "relu", "softplus", "smooth_relu"] = "tanh"

    def _check(self) -> None:
        require(all(size >= 1 for size in self.hidden), "hidden: each layer needs at least one node.")
        require(len(self.hidden) <= _MOST_LAYERS, f"hidden: use at most {_MOST_LAYERS} layers.")

    def parts(self, n_in: int, n_out: int) -> list[Part]:
        """W1, b1, W2, b2, ... for the hidden layers, then W and b for the linear one."""
        sizes = [n_in, *self.hidden]
        parts = []
        for layer, (before, after) in enumerate(zip(sizes, self.hidden), 1):
            parts += [Part(f"W{layer}", after, before, "weights"), Part(f"b{layer}", after, 1, "biases")]
        return [*parts, Part("W", n_out, sizes[-1], "output_weights"), Part("b", n_out, 1, "output_biases")]

    def expression(self, x: ca.SX, w: Mapping[str, ca.SX]) -> ca.SX:
        """The layers, applied one after the other."""
        activation = _ACTIVATIONS[self.activation][0]
        for layer in range(1, len(self.hidden) + 1):
            x = activation(w[f"W{layer}"] @ x + w[f"b{layer}"])
        return w["W"] @ x + w["b"]

    def initial_weights(self, x: Array, n_out: int, rng: np.random.Generator) -> dict[str, Array]:
        """Random weights, scaled to each layer's width and to the activation."""
        sizes = [x.shape[1], *self.hidden]
        gain = _ACTIVATIONS[self.activation][1]
        w = {}
        for layer, (before, after) in enumerate(zip(sizes, self.hidden), 1):
            layer_gain = gain * _FIRST_LAYER_GAIN if layer == 1 else gain
            w[f"W{layer}"] = normal(rng, after, before, layer_gain)
            w[f"b{layer}"] = rng.normal(_RELU_BIAS if "relu" in self.activation else 0.0, _BIAS_SPREAD, after)
        return w | {"W": normal(rng, n_out, sizes[-1], OUTPUT_GAIN)}

    def smoothed(self) -> Self:
        """The same network, with "smooth_relu" in place of "relu"."""
        return dataclasses.replace(self, activation="smooth_relu") if self.activation == "relu" else self
