"""Simulation by CVODES, an adaptive integrator for stiff models, restarted at every node."""

import contextlib
import io
from typing import Any

import casadi as ca
import numpy as np

from ..base.errors import InputError, SolveError
from ..base.records import Array
from .graph import Graph, Row
from .grid import Grid
from .system import System

TOLERANCE = 1e-10  # relative; tight, since fixed steps are checked against this simulation
_INTERVAL_TOLERANCE = 1e-8  # looser, since errors do not add up where each interval starts afresh
_ABSOLUTE_SHARE = 1e-2  # a state below this share of its scale is held to an absolute tolerance
_UNKNOWN_SCALE = 1e-3  # for a state that starts at zero; too small a scale costs only time
_MOST_STEPS = 50_000  # per interval, so that a model that runs away fails soon
_END_TOLERANCE = 1e-6  # of an interval's width; above the integrator's error in time

# The search for the cause of a failure.
_CREEP_STEPS = 3000  # bounds its work
_CREEP_DIVISIONS = 500  # the fewest steps per interval, which locates the time
_CREEP_CHANGE = 0.05  # of a state, per step, so that Euler's method follows it
_RUNAWAY = 1e12  # times a state's scale; it stops here, before the numbers overflow
_TINY = 1e-300  # in place of a zero divisor


def simulate(system: System, grid: Grid, start: Array, tolerance: float = TOLERANCE) -> Array:
    """The states (nodes, states) from each run's start values. A failure names its variable, run and time."""
    model = system.model
    states = np.empty((len(grid), start.shape[1]))
    volume = list(model.variables.states).index(model.volume.name) if model.volume else None
    states[grid.first[:-1]] = start
    with _Integrator(system, start, tolerance) as integrator:
        for node in grid.left:
            row = grid.rows[node]
            sample = grid.rows[node, grid.layout.events.start]
            if volume is not None and states[node, volume] <= sample:
                raise InputError(
                    f"{grid.place(node)}: the volume is {states[node, volume]:.4g}, and a sample of "
                    f"{sample:.4g} leaves nothing. Check the units of samples and outflows."
                )
            if not integrator.step(states[node], row, states[node + 1]):
                cause = _cause(system.graph, states[node], row, integrator.p, integrator.scale)
                raise SolveError(f"the simulation of {grid.place(node)} fails: {cause}")
            if volume is not None and states[node + 1, volume] <= 0:
                raise InputError(
                    f"{grid.place(node + 1)}: the vessel has run dry. Check the units of the outflows."
                )
    return states


def advance(system: System, grid: Grid, nodes: Array) -> Array:
    """Where each interval ends if it starts from its own node. It is NaN where that fails."""
    nodes = np.ascontiguousarray(nodes)
    reached = np.empty((len(grid.left), nodes.shape[1]))
    with _Integrator(system, nodes, _INTERVAL_TOLERANCE) as integrator:
        for node, end in zip(grid.left, reached):
            if not integrator.step(nodes[node], grid.rows[node], end):
                end[:] = np.nan
    return reached


class _Integrator(contextlib.redirect_stderr):
    """While entered, it also drops CasADi's account of a failure, which is by matrix row."""

    def __init__(self, system: System, typical: Array, tolerance: float) -> None:
        super().__init__(io.StringIO())
        graph = system.graph
        scale = np.maximum(system.state_scale, np.abs(typical).max(axis=0))
        self.p = system.p
        self.scale = np.where(scale > 0, scale, _UNKNOWN_SCALE)
        function = graph.once(("cvodes", tolerance), lambda: _interval(graph, tolerance))
        self._buffer, self._evaluate = function.buffer()
        if self.p.size:
            self._buffer.set_arg(2, self.p.data)
        self._buffer.set_arg(3, self.scale.data)

    def __enter__(self) -> Any:
        super().__enter__()
        return self

    def step(self, x: Array, row: Array, end: Array) -> bool:
        """Write the states at the interval's end into `end`, and say whether that worked."""
        row = np.ascontiguousarray(row)
        end[:] = np.nan
        self._buffer.set_arg(0, x.data)
        self._buffer.set_arg(1, row.data)
        self._buffer.set_res(0, end.data)
        try:
            self._evaluate()
        except RuntimeError:
            return False
        return bool(np.isfinite(end).all())


def _interval(graph: Graph, tolerance: float) -> ca.Function:
    """One interval, in scaled states and with its width mapped to 1.

    When its step underflows, CVODES reports success without having reached the end. So time is one of the
    states, and the result is NaN unless that has reached 1.
    """
    scaled = ca.SX.sym("scaled", graph.x.numel())
    scale = ca.SX.sym("scale", graph.x.numel())
    fraction = ca.SX.sym("s")
    slope = graph.function("derivative")(scaled * scale, graph.advanced(graph.row, fraction), graph.p)
    ode = {
        "x": ca.vertcat(scaled, fraction),
        "p": ca.vertcat(graph.row, graph.p, scale),
        "ode": ca.vertcat(graph.row[Row.width] * slope / scale, 1),
    }
    options = {"reltol": tolerance, "abstol": tolerance * _ABSOLUTE_SHARE, "max_num_steps": _MOST_STEPS}
    quiet = {"disable_internal_warnings": True, "show_eval_warnings": False}
    cvodes = ca.integrator("cvodes", "cvodes", ode, 0.0, 1.0, options | quiet)
    x = ca.MX.sym("x", graph.x.numel())
    row = ca.MX.sym("row", graph.row.numel())
    p = ca.MX.sym("p", graph.p.numel())
    size = ca.MX.sym("size", scale.numel())
    start = ca.vertcat(graph.function("jumped")(x, row, p) / size, 0)
    end = cvodes(x0=start, p=ca.vertcat(row, p, size))["xf"]
    arrived = ca.fabs(end[-1] - 1) < _END_TOLERANCE
    return ca.Function("advance", [x, row, p, size], [end[:-1] * size * ca.if_else(arrived, 1, np.nan)])


def not_finite(graph: Graph, x: Array, row: Array, p: Array) -> str | None:
    """Words for the first of the model's values that is not a finite number at this point, if any."""
    model = graph.model
    equations = graph.equations
    named = {f"'{name}'": equations.values[name] for name in model.variables.order}
    named |= {f"the rate '{reaction.rate}'": equations(reaction.rate) for reaction in model.reactions}
    for i, name in enumerate(model.variables.states):
        named[f"the derivative of '{name}'"] = graph.derivative[i]
    named |= {f"the observed '{name}'": value for name, value in equations.observed().items()}
    values = ca.Function("named", graph.arguments, [ca.vertcat(*named.values())])(x, row, p).full().ravel()
    for label, value in zip(named, values):
        if not np.isfinite(value):
            state = ", ".join(f"{name} = {number:.4g}" for name, number in zip(model.variables.states, x))
            return f"{label} is {value} where {state}. Look for a division by zero, or a root or log of a negative."
    return None


def _cause(graph: Graph, x: Array, row: Array, p: Array, scale: Array) -> str:
    """Creep up to the trouble with small explicit steps, to see which variable it is."""
    x = graph.evaluate("jumped", x, row, p)[0]
    row = row.copy()
    layout = graph.layout
    remaining = row[Row.width]
    slope = np.zeros(len(x))
    for _ in range(_CREEP_STEPS):
        slope = graph.evaluate("derivative", x, row, p)[0]
        if not np.isfinite(slope).all():
            return f"at time {row[Row.time]:.6g}, {not_finite(graph, x, row, p)}"
        fastest = max(np.max(np.abs(slope) / (np.abs(x) + scale)), _TINY)
        step = min(row[Row.width] / _CREEP_DIVISIONS, _CREEP_CHANGE / fastest)
        if remaining <= 0 or np.max(np.abs(x) / scale) > _RUNAWAY:
            break
        x = x + step * slope
        remaining = remaining - step
        row[Row.time] += step
        row[layout.value] += step * row[layout.slope]
    name = list(graph.model.variables.integrated)[int(np.argmax(np.abs(slope) / scale))]
    return f"'{name}' runs away or changes too abruptly near time {row[Row.time]:.6g}. Check its rates and their signs."
