"""Noise models: how a reading scatters around the true value.

Each names a scale on which the error is Gaussian, and the error's sd on that scale. Training, scores,
intervals and simulated data all go through this interface. To add a model, subclass `Normal` and list it
in `NOISE_MODELS`.
"""

from typing import Any

import casadi as ca
import numpy as np

from ..base.records import Array, require

_UNSTATED_SHARE = 0.1  # a first guess of a lab assay's error, as a share of what it has to resolve
_TINY = 1e-300  # keeps the logarithm of a prediction at or below zero finite


class Normal:
    """reading = true + error, with an sd of `sd + relative_sd·|true|`. Both are 0 if nobody states them."""

    def __init__(self, sd: float, relative_sd: float) -> None:
        self.absolute = sd  # on the model's own scale, the sd is absolute + relative·|true|
        self.relative = relative_sd

    def transformed(self, values: Any) -> Any:
        """Values on the scale where the error is Gaussian. They are an array or a CasADi expression."""
        return values

    def restored(self, values: Any) -> Any:
        """The inverse of `transformed`."""
        return values

    def restoring(self, text: str) -> str:
        """`restored` of an expression, as text."""
        return text

    def slope(self, values: Array) -> Array:
        """The derivative of `transformed`."""
        return np.ones(np.shape(values))

    def possible(self, readings: Array) -> Array:
        """Which readings this model can give."""
        return np.ones(len(readings), bool)

    def default_sd(self, readings: Array) -> float:
        """The default sd, for readings that state none. It is also the initial guess of their estimated sd."""
        if not len(readings):
            return _UNSTATED_SHARE
        values = self.transformed(readings)
        spread = values.std() if np.ptp(values) else abs(values[0])
        return _UNSTATED_SHARE * (float(spread) or 1.0)

    def in_file_terms(self, absolute: float, relative: float) -> tuple[float, float]:
        """The `sd` and `relative_sd` that would state this noise in a model file."""
        return absolute, relative


class LogNormal(Normal):
    """log(reading + c) = log(true + c) + error, with an sd of `relative_sd` and c = sd/relative_sd.

    A small error then has an sd of `sd + relative_sd·true` as well, and `sd` lets a reading be zero.
    """

    def __init__(self, sd: float, relative_sd: float) -> None:
        require(relative_sd or not sd, "log-normal noise with an sd needs a relative_sd too. Add one.")
        super().__init__(relative_sd, 0.0)
        self._shift = sd / relative_sd if sd else 0.0

    def transformed(self, values: Any) -> Any:
        shifted = values + self._shift
        positive = shifted * (shifted > 0) + _TINY  # unlike a maximum, this keeps a NaN
        return ca.log(positive) if isinstance(values, ca.SX) else np.log(positive)

    def restored(self, values: Any) -> Any:
        with np.errstate(over="ignore"):
            return (ca.exp(values) if isinstance(values, ca.SX) else np.exp(values)) - self._shift

    def restoring(self, text: str) -> str:
        return f"exp({text}) - {self._shift!r}" if self._shift else f"exp({text})"

    def slope(self, values: Array) -> Array:
        return 1 / np.maximum(values + self._shift, _TINY)

    def possible(self, readings: Array) -> Array:
        return readings + self._shift > 0

    def default_sd(self, readings: Array) -> float:
        return _UNSTATED_SHARE

    def in_file_terms(self, absolute: float, relative: float) -> tuple[float, float]:
        return absolute * self._shift, absolute


NOISE_MODELS: dict[str, type[Normal]] = {"normal": Normal, "lognormal": LogNormal}
