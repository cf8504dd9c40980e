"""A program's variables, and the coordinates in which the solver sees them."""

from typing import Any

import numpy as np

from ..base.records import Array


class Variables:
    """Hands out positions in the vector of variables, and keeps their bounds and scales.

    The solver sees a value over its scale or, with a `knee`, asinh(value/(knee·scale)), brought to the same
    size. That is logarithmic above the knee, so a step toward zero slows down where Monod's law gets steep.
    """

    def __init__(self) -> None:
        self.lower = np.zeros(0)
        self.upper = np.zeros(0)
        self.scale = np.zeros(0)
        self.knee = np.zeros(0)

    def add(self, shape: tuple[int, ...], lower: Any, upper: Any, scale: Any = 1.0, knee: Any = 0.0) -> Array:
        index = len(self.scale) + np.arange(int(np.prod(shape))).reshape(shape)
        self.lower = np.append(self.lower, np.broadcast_to(lower, shape))
        self.upper = np.append(self.upper, np.broadcast_to(upper, shape))
        self.scale = np.append(self.scale, np.broadcast_to(scale, shape))
        self.knee = np.append(self.knee, np.broadcast_to(knee, shape))
        self.bent = np.flatnonzero(self.knee)
        self._knee = self.knee[self.bent]
        self._rate = np.arcsinh(1 / self._knee)
        return index

    def encoded(self, values: Array) -> Array:
        z = values / self.scale
        z[self.bent] = np.arcsinh(z[self.bent] / self._knee) / self._rate
        return z

    def decoded(self, z: Array) -> Array:
        values = z.copy()
        values[self.bent] = self._knee * np.sinh(self._rate * z[self.bent])
        return values * self.scale

    def slopes(self, z: Array) -> Array:
        """The derivatives of the values over their scales."""
        slopes = np.ones(len(z))
        slopes[self.bent] = self._rate * self._knee * np.cosh(self._rate * z[self.bent])
        return slopes

    def bends(self, z: Array) -> Array:
        """The second derivatives over the first, for the variables in `bent`."""
        return self._rate * np.tanh(self._rate * z[self.bent])
