"""A model's equations as functions of three vectors.

x:   the states, then the per-run parameters.
row: what is known about a stretch of time; see `Row`.
p:   theta (estimated parameters, then each block's weights), then each block's scaling, then a shift of
     each learned output inside its bounds, then a correction's deviations. With the scaling as an argument, one
     graph serves every start, fold and ensemble member.
"""

import functools
from collections.abc import Callable
from typing import Any, Literal

import casadi as ca
import numpy as np

from ..base.records import Array
from ..learners.regression import compressed, linked
from ..model.discrepancy import correction_of
from ..model.expressions import Arithmetic
from ..model.model import Model
from ..numerics.kernel import Kernel, rowwise
from .composed import Composed
from .equations import Equations, column
from .guards import Guarded
from .resets import Resets

# The names of a graph's expressions, and of what they can be differentiated by.
Quantity = Literal[
    "x",
    "conditions",
    "conversion",
    "transport",
    "derivative",
    "started",
    "jumped",
    "moved",
    "shortfalls",
    "sensed",
    "observed",
    "compared",
    "compared_and_x",
    "features",
    "standardised",
    "reported",
]
Unknowns = Literal["x", "row", "p", "theta", "outputs", "output_scaling", "deviations"]

_ROUNDING = 1e-13  # relative, of a time or a signal: some hundred operations' worth
_STATE_ERROR = 1e-7  # relative; a simulated state is more accurate than this


class Row:
    """Positions in a row: start time, width, the signals' values and slopes, then the model's `events`.

    Flags follow, as in `resets.py`: for each start formula, for each of the `[[events]]` before the readings, and for
    each after them.
    """

    time = 0
    width = 1

    def __init__(self, model: Model) -> None:
        n = len(model.variables.signals)
        self.value = slice(2, 2 + n)
        self.slope = slice(2 + n, 2 + 2 * n)
        self.events = slice(2 + 2 * n, 2 + 2 * n + len(model.variables.events))
        self.starts = slice(self.events.stop, self.events.stop + len(model.variables.start_formulas))
        self.early = slice(self.starts.stop, self.starts.stop + len(model.events))
        self.late = slice(self.early.stop, self.early.stop + len(model.events))
        self.size = self.late.stop
        self.resets = slice(self.early.start, self.size)
        self.arrival = slice(self.starts.start, self.early.stop)  # what comes before the readings
        self.instant = slice(self.events.start, self.size)  # all that happens at the node itself


def part(vector: ca.SX, where: slice) -> ca.SX:
    """A slice that is a column even where it is empty."""
    return column(vector[i] for i in range(where.start, where.stop))


class Graph:
    """In a `tangent` one the learners are linear in their weights, around a second theta at the end of p."""

    def __init__(self, model: Model, tangent: bool) -> None:
        self.model = model
        self._tangent = tangent
        self.layout = Row(model)
        self.weights: dict[str, slice] = {}  # in theta
        self.offsets: list[int] = []  # of the learned outputs, in p; each one's scale is in `scales`
        self.scales: list[int] = []
        size = len(model.variables.estimated)
        for name, block in model.learn.items():
            count = block.learner.size(*block.shape)
            self.weights[name] = slice(size, size + count)
            size += count
        self.theta = ca.SX.sym("theta", size)
        scaling = {}
        for name, block in model.learn.items():
            n_in, n_out = block.shape
            scaling[name] = [ca.SX.sym("scaling", n) for n in (n_in, n_in, n_in, n_out, n_out)]
            first_offset = size + 3 * n_in  # after the knees, centres and spreads
            first_scale = first_offset + n_out
            size = first_scale + n_out
            self.offsets += range(first_offset, first_scale)
            self.scales += range(first_scale, size)
        shifts = {name: ca.SX.sym("shift", len(block.outputs)) for name, block in model.learn.items()}
        self.shifts = list(range(size, size + len(self.scales)))
        self.scaling = column(
            [*(vector for vectors in scaling.values() for vector in vectors), *shifts.values()]
        )
        self._correction = correction_of(model)
        self._deviations = ca.SX.sym("deviation", self._correction.size if self._correction else 0)
        size += len(self.shifts)
        self.deviations = list(range(size, size + self._deviations.numel()))
        self.x = ca.SX.sym("x", len(model.variables.integrated))
        self.row = ca.SX.sym("row", self.layout.size)
        around = ca.SX.sym("around", self.theta.numel() * tangent)
        self.p = column([self.theta, self.scaling, self._deviations, around])
        self.arguments = [self.x, self.row, self.p]

        standard: dict[str, ca.SX] = {}

        def learned(name: str, inputs: ca.SX) -> ca.SX:
            block = model.learn[name]
            knee, centre, spread, offset, scale = scaling[name]
            bent = model.variables.compressed(name)
            entries = [compressed(inputs[i], knee[i]) if bent[i] else inputs[i] for i in range(len(bent))]
            standard[name] = (column(entries) - centre) / spread
            weights = self.theta[self.weights[name]]
            point = around[self.weights[name]] if tangent else weights
            raw = block.learner.apply(standard[name], point, len(block.outputs))
            if tangent:
                raw += ca.jtimes(raw, point, weights - point)
            return offset + scale * linked(raw + shifts[name], [output.link for output in block.outputs])

        symbols = {name: ca.SX(parameter.value) for name, parameter in model.parameters.items()}
        symbols |= {name: self.theta[i] for i, name in enumerate(model.variables.estimated)}
        symbols |= {name: self.x[i] for i, name in enumerate(model.variables.integrated)}
        signals = part(self.row, self.layout.value)
        symbols |= {name: signals[i] for i, name in enumerate(model.variables.signals)}
        self.symbols = symbols | {"t": self.row[Row.time]}
        self.states = part(self.x, slice(0, len(model.variables.states)))
        self._learned = learned
        guards = Guarded(model, self.symbols)
        equations = self.written(guards)
        self.equations = equations

        constants = part(self.x, slice(len(model.variables.states), len(model.variables.integrated)))
        self.conversion = column([*equations.conversion().values(), 0 * constants])
        self.transport = column([*equations.transport().values(), 0 * constants])
        self.derivative = self.conversion + self.transport
        jump = equations.jump(ca.vertsplit(self.row[self.layout.events]))
        self.jumped = column([*jump.states.values(), constants])
        self.moved = column(jump.volumes.values())  # by a sample, then by each flow
        self.shortfalls = column(jump.shortfalls)
        self.started = self._arrived = self.x
        if model.events or model.variables.start_formulas:
            self.resets = resets = Resets(equations, self.x)
            self.started = resets.started(part(self.row, self.layout.starts))
            self._arrived = resets.arrived(self.started, part(self.row, self.layout.early))
            self.jumped = resets.departed(
                self._arrived, self._seen(self.jumped), part(self.row, self.layout.late)
            )
            self.moved, self.shortfalls = self._seen(self.moved), self._seen(self.shortfalls)
        self.features = self._seen(column(equations.features[name] for name in model.learn))
        self.standardised = self._seen(column(standard[name] for name in model.learn))
        # The observed values of x itself, whatever the row's flags. The guards must meet their roots too.
        self.sensed = column(equations.observed().values())
        # What a user is shown takes no root of a negative number for zero, beyond the error in it.
        leeway = functools.partial(self.error_of, state_errors=_STATE_ERROR * ca.fabs(self.x))
        self.strict = self.written(Guarded(model, self.symbols, leeway)) if guards.roots else equations
        self.reported_names = list(
            dict.fromkeys([*model.variables.states, *model.observe, *model.variables.outputs])
        )
        self.observed, self.compared, self.reported = self._shown(equations, self.strict).values()
        self.compared_and_x = column([self.compared, self._arrived])
        self._made: dict[Any, Any] = {}

    def __reduce__(self) -> Any:
        return graph_of, (self.model, self._tangent)

    @property
    def conditions(self) -> ca.SX:
        """What its correction reads."""
        return self._seen(self.equations.conditions())

    def _seen(self, values: ca.SX) -> ca.SX:
        """At the time of a node's readings."""
        return values if self._arrived is self.x else self.resets.at(self._arrived, values)

    def written(self, arithmetic: Arithmetic, offsets: Callable[[ca.SX], ca.SX] | None = None) -> Equations:
        """The model's equations in this graph's symbols."""
        given = self.model, self.symbols, self._learned
        return Equations(*given, arithmetic=arithmetic, deviations=self._deviations, offsets=offsets)

    def _shown(self, equations: Equations, strict: Equations) -> dict[Quantity, ca.SX]:
        """What is compared are the observed values, on the scales where their noise is Gaussian."""
        observed = list(equations.observed().values())
        compared = (noise.transformed(own) for noise, own in zip(self.model.variables.noise, observed))
        values = {**strict.shown, **strict.observed()}
        reported = column(values[name] for name in self.reported_names)
        shown: dict[Quantity, ca.SX] = {
            "observed": column(observed),
            "compared": column(compared),
            "reported": reported,
        }
        return {name: self._seen(own) for name, own in shown.items()}

    def slope(self, equations: Equations) -> ca.SX:
        """The derivative of x by these equations."""
        return column([equations.derivatives(), ca.SX(self.x.numel() - self.states.numel(), 1)])

    def rate_of(self, values: ca.SX, slope: ca.SX) -> ca.SX:
        """How fast these expressions change as time passes and x moves with this slope."""
        moving = column([self.x, self.row[Row.time], part(self.row, self.layout.value)])
        speed = column([slope, 1, part(self.row, self.layout.slope)])
        return ca.densify(ca.jtimes(values, moving, speed))

    def error_of(self, values: ca.SX, state_errors: ca.SX) -> ca.SX:
        """How far these expressions may be off, through errors in x and the rounding of time and signals."""
        signals = part(self.row, self.layout.value)
        span = ca.fabs(self.row[Row.time]) + self.row[Row.width]
        sizes = ca.fabs(signals) + span * ca.fabs(part(self.row, self.layout.slope))
        errors = column([state_errors, _ROUNDING * span, _ROUNDING * sizes])
        slopes = ca.jacobian(values, column([self.x, self.row[Row.time], signals]))
        return ca.densify(ca.fabs(slopes) @ errors)

    def function(self, name: Quantity) -> ca.Function:
        """One of the expressions above as a function of (x, row, p)."""
        return self.once(("function", name), lambda: ca.Function(name, self.arguments, [getattr(self, name)]))

    def evaluate(self, name: Quantity, x: Array, rows: Array, p: Array) -> Array:
        """(points, values) of one of the expressions above."""
        if composed := self._composed.get(name):
            return composed.values(x, rows, p)
        kernel = self.once(("values", name), lambda: Kernel(self.arguments, [getattr(self, name)]))
        return kernel(x, rows, p)[0]

    def jacobian(self, name: Quantity, wrt: Unknowns, x: Array, rows: Array, p: Array) -> Array:
        """(points, values, unknowns). As `wrt`, "outputs" are the learned ones."""
        expression = getattr(self, name)
        unknowns = self.unknowns(wrt)
        if composed := self._composed.get(name):
            return composed.jacobian(wrt, unknowns, x, rows, p)

        def make_kernel() -> Kernel:
            return Kernel(self.arguments, [rowwise(ca.jacobian(expression, unknowns))])

        kernel = self.once(("jacobian", name, wrt), make_kernel)
        return kernel(x, rows, p)[0].reshape(len(x), expression.numel(), unknowns.numel())

    @functools.cached_property
    def _composed(self) -> dict[Quantity, Composed]:
        """The quantities that carry a correction."""
        if not self._correction:
            return {}
        offsets = ca.SX.sym("offset", len(self._correction.terms))
        equations, strict = (
            self.written(own.arithmetic, lambda _: offsets) for own in (self.equations, self.strict)
        )
        parts = self._correction, self.arguments, self._seen(equations.conditions()), offsets
        return {name: Composed(*parts, values) for name, values in self._shown(equations, strict).items()}

    def depends(self, name: Quantity, wrt: Unknowns) -> Array:
        """Which unknowns each value depends on, as a matrix of truth values."""

        def pattern() -> Array:
            expression = getattr(self, name)
            unknowns = self.unknowns(wrt)
            sparsity = ca.jacobian_sparsity(expression, unknowns)
            matrix = np.zeros((expression.numel(), unknowns.numel()), bool)
            matrix[tuple(np.array(sparsity.get_triplet(), int))] = True
            return matrix

        return self.once(("depends", name, wrt), pattern)

    def unknowns(self, wrt: Unknowns) -> ca.SX:
        """An output's offset shifts it one for one, so it stands for the output in derivatives."""
        entries = {
            "outputs": self.offsets,
            "output_scaling": self.shifts + self.scales,
            "deviations": self.deviations,
        }
        if wrt in entries:
            return column(self.p[i] for i in entries[wrt])
        return {"x": self.x, "row": self.row, "p": self.p, "theta": self.theta}[wrt]

    def advanced(self, row: ca.SX, fraction: Any) -> ca.SX:
        """The row as it stands after a fraction of its width."""
        moved = ca.SX(row)
        elapsed = fraction * row[Row.width]
        moved[Row.time] = row[Row.time] + elapsed
        values = self.layout.value.start
        slopes = self.layout.slope.start
        for i in range(slopes - values):
            moved[values + i] = row[values + i] + elapsed * row[slopes + i]
        for i in range(self.layout.arrival.start, self.layout.arrival.stop):
            moved[i] = row[i] * (elapsed == 0)
        return moved

    def calm(self, row: ca.SX) -> ca.SX:
        """The row for states that have been through what happens at its node."""
        return column(
            [row[: self.layout.instant.start], ca.SX(self.layout.size - self.layout.instant.start, 1)]
        )

    def once(self, key: Any, make: Callable[[], Any]) -> Any:
        """Keeps what is derived from this graph for as long as the graph lives."""
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]


_graphs = functools.lru_cache(24)(Graph)


def graph_of(model: Model, tangent: bool = False) -> Graph:
    return _graphs(model, tangent)
