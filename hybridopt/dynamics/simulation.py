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

TOLERANCE = 1e-10


def simulate(system: System, grid: Grid, start: Array, tolerance: float = TOLERANCE) -> Array:
    """The states (nodes, states) from each run's start values. A failure names its variable, run and time."""
    model, states = system.model, np.empty((len(grid), start.shape[1]))
    volume = list(model.variables.states).index(model.volume.name) if model.volume else None
    states[grid.first[:-1]] = start
    with _Integrator(system, start, tolerance) as integrator:
        for node in grid.left:
            row, sample = grid.rows[node], grid.rows[node, grid.layout.events.start]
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
    nodes, reached = np.ascontiguousarray(nodes), np.empty((len(grid.left), nodes.shape[1]))
    with _Integrator(system, nodes, 1e-8) as integrator:
        for node, end in zip(grid.left, reached):
            if not integrator.step(nodes[node], grid.rows[node], end):
                end[:] = np.nan
    return reached


class _Integrator(contextlib.redirect_stderr):
    """While entered, it also drops CasADi's account of a failure, which is by matrix row."""

    def __init__(self, system: System, typical: Array, tolerance: float) -> None:
        super().__init__(io.StringIO())
        graph, scale = system.graph, np.maximum(system.state_scale, np.abs(typical).max(axis=0))
        self.p, self.scale = system.p, np.where(scale > 0, scale, 1e-3)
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
        row, end[:] = np.ascontiguousarray(row), np.nan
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
    scaled, scale, fraction = (
        ca.SX.sym("scaled", graph.x.numel()),
        ca.SX.sym("scale", graph.x.numel()),
        ca.SX.sym("s"),
    )
    slope = graph.function("derivative")(scaled * scale, graph.advanced(graph.row, fraction), graph.p)
    ode = {
        "x": ca.vertcat(scaled, fraction),
        "p": ca.vertcat(graph.row, graph.p, scale),
        "ode": ca.vertcat(graph.row[Row.width] * slope / scale, 1),
    }
    options = {"reltol": tolerance, "abstol": tolerance * 1e-2, "max_num_steps": 50_000}
    quiet = {"disable_internal_warnings": True, "show_eval_warnings": False}
    cvodes = ca.integrator("cvodes", "cvodes", ode, 0.0, 1.0, options | quiet)
    x, row, p, size = (ca.MX.sym("argument", symbol.numel()) for symbol in (*graph.arguments, scale))
    end = cvodes(x0=ca.vertcat(graph.function("jumped")(x, row, p) / size, 0), p=ca.vertcat(row, p, size))[
        "xf"
    ]
    return ca.Function(
        "advance", [x, row, p, size], [end[:-1] * size * ca.if_else(ca.fabs(end[-1] - 1) < 1e-6, 1, np.nan)]
    )


def not_finite(graph: Graph, x: Array, row: Array, p: Array) -> str | None:
    """Words for the first of the model's values that is not a finite number at this point, if any."""
    model, equations = graph.model, graph.equations
    named = {f"'{name}'": equations.values[name] for name in model.variables.order}
    named |= {f"the rate '{reaction.rate}'": equations(reaction.rate) for reaction in model.reactions}
    named |= {
        f"the derivative of '{name}'": graph.derivative[i] for i, name in enumerate(model.variables.states)
    }
    named |= {f"the observed '{name}'": value for name, value in equations.observed().items()}
    values = ca.Function("named", graph.arguments, [ca.vertcat(*named.values())])(x, row, p).full().ravel()
    for label, value in zip(named, values):
        if not np.isfinite(value):
            state = ", ".join(f"{name} = {number:.4g}" for name, number in zip(model.variables.states, x))
            return f"{label} is {value} where {state}. Look for a division by zero, or a root or log of a negative."
    return None


def _cause(graph: Graph, x: Array, row: Array, p: Array, scale: Array) -> str:
    """Creep up to the trouble with small explicit steps, to see which variable it is."""
    x, row, layout = graph.evaluate("jumped", x, row, p)[0], row.copy(), graph.layout
    remaining, slope = row[Row.width], np.zeros(len(x))
    for _ in range(3000):
        slope = graph.evaluate("derivative", x, row, p)[0]
        if not np.isfinite(slope).all():
            return f"at time {row[Row.time]:.6g}, {not_finite(graph, x, row, p)}"
        step = min(row[Row.width] / 500, 0.05 / max(np.max(np.abs(slope) / (np.abs(x) + scale)), 1e-300))
        if remaining <= 0 or np.max(np.abs(x) / scale) > 1e12:
            break
        x, remaining = x + step * slope, remaining - step
        row[Row.time] += step
        row[layout.value] += step * row[layout.slope]
    name = list(graph.model.variables.integrated)[int(np.argmax(np.abs(slope) / scale))]
    return f"'{name}' runs away or changes too abruptly near time {row[Row.time]:.6g}. Check its rates and their signs."
