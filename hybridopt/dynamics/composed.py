"""Evaluates a quantity that reads a correction's offsets, by the chain rule through those.

The offsets are far larger than the balances, and the same in every member and every quantity. Kept apart, they are
translated for the interpreter once.
"""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ..base.records import Array
from ..model.discrepancy import Correction
from ..numerics.kernel import Kernel, rowwise


class Composed:
    """`values` are in terms of a graph's `arguments` and the symbols `offsets`, which are a function of `inputs`."""

    def __init__(
        self, correction: Correction, arguments: Sequence[ca.SX], inputs: ca.SX, offsets: ca.SX, values: ca.SX
    ) -> None:
        self._correction = correction
        self._arguments = [*arguments, offsets]
        self._expressions = values, inputs
        self._inputs = Kernel(arguments, [inputs])
        self._values = Kernel(self._arguments, [values])
        self._slopes: dict[str, tuple[Kernel, bool]] = {}

    def values(self, x: Array, rows: Array, p: Array) -> Array:
        """(points, values)."""
        offsets = self._correction.numeric_offsets(self._inputs(x, rows, p)[0])
        return self._values(x, rows, p, offsets)[0]

    def jacobian(self, key: str, unknowns: ca.SX, x: Array, rows: Array, p: Array) -> Array:
        """(points, values, unknowns). `key` tells these unknowns from others."""
        values, inputs = self._expressions
        offsets = self._arguments[-1]
        pairs = (values, unknowns), (values, offsets), (inputs, unknowns)
        if key not in self._slopes:
            kernel = Kernel(self._arguments, [rowwise(ca.jacobian(*pair)) for pair in pairs])
            self._slopes[key] = kernel, ca.depends_on(inputs, unknowns)
        kernel, moves_inputs = self._slopes[key]
        at = self._inputs(x, rows, p)[0]
        found = kernel(x, rows, p, self._correction.numeric_offsets(at))
        direct, by_offsets, of_inputs = (
            np.reshape(flat, (len(x), own.numel(), wrt.numel())) for flat, (own, wrt) in zip(found, pairs)
        )
        return (
            direct + by_offsets @ self._correction.offset_slopes(at) @ of_inputs if moves_inputs else direct
        )
