"""Finds the term to blame when a model's values or derivatives are not finite, and says so in its own words."""

from collections.abc import Collection
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..base.records import Array
from ..model.discrepancy import own_states
from ..model.expressions import write
from ..numerics.kernel import Kernel, rowwise
from .equations import Equations, column
from .graph import Graph, Row
from .grid import Grid
from .guards import ZERO_BASE, Guarded, Root
from .system import System

# The search for the cause of a failure.
_CREEP_STEPS = 3000  # bounds its work
_CREEP_DIVISIONS = 500  # the fewest steps per interval, which locates the time
_CREEP_CHANGE = 0.05  # of a state, per step, so that Euler's method follows it
_RUNAWAY = 1e12  # times a state's scale; it stops here, before the numbers overflow
_TINY = 1e-300  # in place of a zero divisor
_SHOWN = 80  # characters of a term


def not_finite(graph: Graph, x: Array, row: Array, p: Array) -> str | None:
    """Words for the first of the model's values that is not a finite number at this point, if any."""
    named = _named(graph, graph.strict)
    values = ca.Function("named", graph.arguments, [column(named.values())])(x, row, p).full().ravel()
    for label, value in zip(named, values):
        if not np.isfinite(value):
            at = dict(zip(graph.model.variables.states, x))
            state = ", ".join(f"{name} = {at[name]:.4g}" for name in own_states(graph.model))
            advice = _negative_base(graph, x, row, p) if np.isnan(value) else None
            advice = advice or "Look for a division by zero, or a root or log of a negative."
            return f"{label} is {value} where {state}. {advice}"
    return None


def failure(graph: Graph, x: Array, row: Array, p: Array, scale: Array) -> str:
    """Why an interval cannot be integrated. It creeps up to the trouble with small explicit steps."""
    x = graph.evaluate("jumped", x, row, p)[0]
    row = row.copy()
    layout = graph.layout
    strict = graph.once("strict slope", lambda: Kernel(graph.arguments, [graph.slope(graph.strict)]))
    remaining = row[Row.width]
    slope = np.zeros(len(x))
    negative_base = None
    for _ in range(_CREEP_STEPS):
        slope = graph.evaluate("derivative", x, row, p)[0]
        if not np.isfinite(slope).all():
            return f"at time {row[Row.time]:.6g}, {not_finite(graph, x, row, p)}"
        if negative_base is None and np.isnan(strict(x, row, p)[0]).any():
            negative_base = f"at time {row[Row.time]:.6g}, {not_finite(graph, x, row, p)}"
        fastest = max(np.max(np.abs(slope) / (np.abs(x) + scale)), _TINY)
        step = min(row[Row.width] / _CREEP_DIVISIONS, _CREEP_CHANGE / fastest)
        if np.max(np.abs(x) / scale) > _RUNAWAY:
            negative_base = None  # these coarse steps overshoot zero themselves
            break
        if remaining <= 0:
            break
        x = x + step * slope
        remaining = remaining - step
        row[Row.time] += step
        row[layout.value] += step * row[layout.slope]
    speeds = dict(zip(graph.model.variables.integrated, np.abs(slope) / scale))
    name = max(own_states(graph.model), key=lambda own: speeds[own])
    runaway = f"'{name}' runs away or changes too abruptly near time {row[Row.time]:.6g}."
    return negative_base or f"{runaway} Check its rates and their signs."


def undefined_derivative(
    system: System, grid: Grid, states: Array, among: Collection[str] | None = None
) -> str | None:
    """Words for a term whose derivative for an estimated parameter is undefined at these states, if any.

    among: the parameters to look at; by default all that are estimated.
    """
    graph = system.graph
    parameters = [name for name, parameter in graph.model.parameters.items() if parameter.estimate]
    if not parameters:
        return None
    wanted = np.array([among is None or name in among for name in parameters])
    at = (states, grid.points, system.p)
    roots = _roots_at(graph, *at)
    for k, term in enumerate(roots.terms):
        base = roots.bases[:, k, None]
        exponent = roots.exponents[:, k, None]
        is_vertical = (np.abs(base) <= ZERO_BASE) & (exponent > 0) & (exponent < 1)
        is_complex = (base < 0) & (exponent == np.round(exponent))
        undefined = is_vertical & roots.base_reads[:, k] | is_complex & roots.exponent_reads[:, k]
        undefined &= wanted
        # In a rate, one instant does no harm.
        lasts = np.zeros_like(undefined)
        lasts[grid.left] = undefined[grid.left] & undefined[grid.left + 1]
        matters = lasts & roots.in_rates[:, k, None] | undefined & roots.in_observed[:, k, None]
        if matters.any():
            node, parameter = np.argwhere(matters)[0]
            return (
                f"in {grid.place(node)}, '{term}' has no derivative for '{parameters[parameter]}', since its "
                f"base is {base[node, 0]:.4g}. Change that parameter's guess or bounds, or fix it."
            )
    return _overflowing_derivative(graph, grid, parameters, wanted, at)


def _overflowing_derivative(
    graph: Graph, grid: Grid, parameters: list[str], wanted: Array, at: tuple[Array, Array, Array]
) -> str | None:
    named = _named(graph, graph.equations)
    unknowns = column(graph.symbols[name] for name in parameters)

    def make_kernel() -> Kernel:
        return Kernel(graph.arguments, [rowwise(ca.jacobian(column(named.values()), unknowns))])

    kernel = graph.once("named jacobian", make_kernel)
    jacobian = kernel(*at)[0].reshape(len(grid), len(named), len(parameters))
    broken = ~np.isfinite(jacobian) & wanted
    final = len(graph.model.variables.states) + len(graph.model.observe)  # the rest may be in unused branches
    found = np.argwhere(broken[:, -final:].any(axis=1))
    if not len(found):
        return None
    node, parameter = found[0]
    label = list(named)[int(broken[node, :, parameter].argmax())]
    return (
        f"in {grid.place(node)}, {label} has no finite derivative for '{parameters[parameter]}'. "
        "Look for a division by zero or a log of zero."
    )


def _named(graph: Graph, equations: Equations) -> dict[str, ca.SX]:
    """The model's values in the order in which they are computed, ending with the slopes and the observed."""
    model = graph.model
    named = {f"'{name}'": equations.values[name] for name in model.variables.order}
    named |= {f"the rate '{reaction.rate}'": equations(reaction.law) for reaction in model.reactions}
    slopes = equations.derivatives()
    named |= {f"the derivative of '{name}'": slopes[i] for i, name in enumerate(model.variables.states)}
    return named | {f"the observed '{name}'": value for name, value in equations.observed().items()}


def _negative_base(graph: Graph, x: Array, row: Array, p: Array) -> str | None:
    roots = _roots_at(graph, x[None], row, p)
    is_undefined = ((roots.bases < 0) & (roots.exponents != np.round(roots.exponents)))[0]
    if not is_undefined.any():
        return None
    k = int((is_undefined * (1 + (roots.in_rates | roots.in_observed)[0])).argmax())
    return (
        f"The base of '{roots.terms[k]}' is {roots.bases[0, k]:.4g}. If a negative one is to count as zero, "
        "write max(base, 0)."
    )


class _Roots(NamedTuple):
    """A model's roots and powers. The arrays are (points, roots), and then by estimated parameter."""

    terms: list[str]
    bases: Array
    exponents: Array
    in_rates: Array  # whether it has an effect there
    in_observed: Array
    base_reads: Array
    exponent_reads: Array


class _Nudged(Guarded):
    """Adds a symbol to each root, by which its effect can be told."""

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph.model, graph.symbols)
        self.nudges: list[ca.SX] = []

    def power(self, root: Root) -> ca.SX:
        value = super().power(root)
        if len(self.roots) == len(self.nudges):
            return value
        self.nudges.append(ca.SX.sym("nudge"))
        return value + self.nudges[-1]


def _roots_at(graph: Graph, x: Array, rows: Array, p: Array) -> _Roots:
    estimated = [graph.symbols[name] for name, entry in graph.model.parameters.items() if entry.estimate]

    def make() -> tuple[list[str], Kernel]:
        nudged = _Nudged(graph)
        equations = graph.written(nudged)
        results = [equations.derivatives(), column(equations.observed().values())]
        nudges = column(nudged.nudges)
        parts = [column(root.base for root in nudged.roots), column(root.exponent for root in nudged.roots)]
        effects = [ca.sum1(ca.densify(ca.fabs(ca.jacobian(result, nudges)))).T for result in results]
        reads = [rowwise(ca.jacobian(part, column(estimated))) for part in parts]
        outputs = [ca.densify(output) for output in (*parts, *effects, *reads)]
        terms = [write(root.node)[:_SHOWN] for root in nudged.roots]
        return terms, Kernel([*graph.arguments, nudges], outputs)

    terms, kernel = graph.once("roots", make)
    bases, exponents, in_rates, in_observed, *reads = kernel(x, rows, p, np.zeros(len(terms)))
    by_parameter = [part.reshape(len(x), len(terms), len(estimated)) != 0 for part in reads]
    return _Roots(terms, bases, exponents, in_rates != 0, in_observed != 0, *by_parameter)
