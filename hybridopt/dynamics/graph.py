"""A model's equations as functions of three vectors.

x:   the states, then the per-run parameters.
row: what is known about a stretch of time; see `Row`.
p:   theta (estimated parameters, then each block's weights), then each block's scaling. With the scaling
     as an argument, one graph serves every start, fold and ensemble member.
"""

import functools
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ..base.records import Array
from ..learners.regression import compressed, linked
from ..model.model import Model
from ..numerics.kernel import Kernel, rowwise
from .equations import Equations, column


class Row:
    """Positions in a row: start time, width, the signals' values and slopes, then sample and boluses."""

    time, width = 0, 1

    def __init__(self, model: Model) -> None:
        n = len(model.variables.signals)
        self.size = 3 + 2 * n + len(model.feeds)
        self.value, self.slope, self.events = (
            slice(2, 2 + n),
            slice(2 + n, 2 + 2 * n),
            slice(2 + 2 * n, self.size),
        )


def part(vector: ca.SX, where: slice) -> ca.SX:
    """A slice that is a column even where it is empty."""
    return column(vector[i] for i in range(where.start, where.stop))


class Graph:
    def __init__(self, model: Model) -> None:
        self.model, self.layout = model, Row(model)
        self.weights: dict[str, slice] = {}  # in theta
        self.offsets: list[int] = []  # of the learned outputs, in p; each one's scale is in `scales`
        self.scales: list[int] = []
        size = len(model.variables.estimated)
        for name, block in model.learn.items():
            self.weights[name] = slice(size, size := size + block.learner.size(*block.shape))
        self.theta, scaling = ca.SX.sym("theta", size), {}
        for name, block in model.learn.items():
            n_in, n_out = block.shape
            scaling[name] = [ca.SX.sym("scaling", n) for n in (n_in, n_in, n_in, n_out, n_out)]
            self.offsets += range(size + 3 * n_in, size := size + 3 * n_in + n_out)
            self.scales += range(size, size := size + n_out)
        self.scaling = column(vector for vectors in scaling.values() for vector in vectors)
        self.x, self.row = ca.SX.sym("x", len(model.variables.integrated)), ca.SX.sym("row", self.layout.size)
        self.p = column([self.theta, self.scaling])
        self.arguments = [self.x, self.row, self.p]

        standard: dict[str, ca.SX] = {}

        def learned(name: str, inputs: ca.SX) -> ca.SX:
            block, (knee, centre, spread, offset, scale) = model.learn[name], scaling[name]
            bent = model.variables.compressed(name)
            inputs = column(
                compressed(inputs[i], knee[i]) if bent[i] else inputs[i] for i in range(len(bent))
            )
            standard[name] = (inputs - centre) / spread
            raw = block.learner.apply(standard[name], self.theta[self.weights[name]], len(block.outputs))
            return offset + scale * linked(raw, [output.link for output in block.outputs])

        symbols = {name: ca.SX(parameter.value) for name, parameter in model.parameters.items()}
        symbols |= {name: self.theta[i] for i, name in enumerate(model.variables.estimated)}
        symbols |= {name: self.x[i] for i, name in enumerate(model.variables.integrated)}
        symbols |= {
            name: self.row[self.layout.value.start + i] for i, name in enumerate(model.variables.signals)
        }
        self.equations = equations = Equations(model, symbols | {"t": self.row[Row.time]}, learned)

        constants = part(self.x, slice(len(model.variables.states), len(model.variables.integrated)))
        self.conversion = column([*equations.conversion().values(), 0 * constants])
        self.transport = column([*equations.transport().values(), 0 * constants])
        self.derivative = self.conversion + self.transport
        sample, *boluses = ca.vertsplit(self.row[self.layout.events])
        after = equations.after_events(sample, dict(zip(model.feeds, boluses)))
        self.jumped = column([*after.values(), constants])
        self.observed = column(equations.observed().values())
        self.observed_and_x = column([self.observed, self.x])
        self.features = column(equations.features[name] for name in model.learn)
        self.standardised = column(standard[name] for name in model.learn)
        reported = {name: equations.values[name] for name in model.variables.states} | equations.observed()
        reported |= {name: equations.values[name] for name in model.variables.outputs}
        self.reported_names, self.reported = list(reported), column(reported.values())
        self._made: dict[Any, Any] = {}

    def __reduce__(self) -> Any:
        return graph_of, (self.model,)

    def function(self, name: str) -> ca.Function:
        """One of the expressions above as a function of (x, row, p)."""
        return self.once(("function", name), lambda: ca.Function(name, self.arguments, [getattr(self, name)]))

    def evaluate(self, name: str, x: Array, rows: Array, p: Array) -> Array:
        return self.once(("values", name), lambda: Kernel(self.arguments, [getattr(self, name)]))(x, rows, p)[
            0
        ]

    def jacobian(self, name: str, wrt: str, x: Array, rows: Array, p: Array) -> Array:
        """(points, values, unknowns) for `wrt` "x", "theta", or "outputs" (the learned ones)."""
        expression, unknowns = getattr(self, name), self.unknowns(wrt)
        kernel = self.once(
            ("jacobian", name, wrt),
            lambda: Kernel(self.arguments, [rowwise(ca.jacobian(expression, unknowns))]),
        )
        return kernel(x, rows, p)[0].reshape(len(x), expression.numel(), unknowns.numel())

    def depends(self, name: str, wrt: str) -> Array:
        """Which unknowns each value depends on, as a matrix of truth values."""

        def pattern() -> Array:
            sparsity = ca.jacobian_sparsity(getattr(self, name), self.unknowns(wrt))
            matrix = np.zeros((getattr(self, name).numel(), self.unknowns(wrt).numel()), bool)
            matrix[tuple(np.array(sparsity.get_triplet(), int))] = True
            return matrix

        return self.once(("depends", name, wrt), pattern)

    def unknowns(self, wrt: str) -> ca.SX:
        """An output's offset shifts it one for one, so it stands for the output in derivatives."""
        return column(self.p[i] for i in self.offsets) if wrt == "outputs" else getattr(self, wrt)

    def advanced(self, row: ca.SX, fraction: Any) -> ca.SX:
        """The row as it stands after a fraction of its width."""
        moved, elapsed = ca.SX(row), fraction * row[Row.width]
        moved[Row.time] = row[Row.time] + elapsed
        values, slopes = self.layout.value.start, self.layout.slope.start
        for i in range(slopes - values):
            moved[values + i] = row[values + i] + elapsed * row[slopes + i]
        return moved

    def once(self, key: Any, make: Callable[[], Any]) -> Any:
        """Keeps what is derived from this graph for as long as the graph lives."""
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]


@functools.lru_cache(24)
def graph_of(model: Model) -> Graph:
    return Graph(model)
