"""Simulation by CVODES, an adaptive integrator for stiff models, restarted at every node."""

import contextlib

import numpy as np

from ..base.errors import InputError, SolveError, listed, located
from ..base.records import Array, require
from .diagnosis import failure, not_finite, undefined_derivative
from .grid import Grid
from .integrator import Integrator
from .system import System

__all__ = ["TOLERANCE", "advance", "not_finite", "simulate", "started", "undefined_derivative"]

TOLERANCE = 1e-10  # relative; tight, since fixed steps are checked against this simulation
_INTERVAL_TOLERANCE = 1e-8  # looser, since errors do not add up where each interval starts afresh


def simulate(
    system: System, grid: Grid, start: Array, tolerance: float = TOLERANCE, resolution: Array | None = None
) -> Array:
    """The states (nodes, states) from each run's start values. A failure names its variable, run and time.

    `resolution` saves time: for each state, the size below which it needs no relative accuracy. Infinity
    stands for its typical size.
    """
    states = np.empty((len(grid), start.shape[1]))
    start = started(system, grid, start)
    states[grid.first[:-1]] = start
    with Integrator(system, start, tolerance, resolution) as integrator:
        for run, x in enumerate(start):
            integrator.sizes.begin(x)
            _follow(integrator, system, grid, run, states)
            if integrator.sizes.could_regrow(grid, run, states):
                integrator.sizes.begin(x, thorough=True)
                _follow(integrator, system, grid, run, states)
    return states


def started(system: System, grid: Grid, start: Array) -> Array:
    """The start values (runs, states), with the formulas worked out."""
    variables = system.model.variables
    rows = grid.rows[grid.first[:-1]]
    if not rows[:, grid.layout.starts].any():
        return start
    start = system.graph.evaluate("started", start, rows, system.p)
    for k, (name, text) in enumerate(variables.start_formulas.items()):
        values = start[:, list(variables.states).index(name)]
        entry = variables.states[name]
        is_valid = np.isfinite(values) & (values >= entry.bounds[0]) & (values <= entry.bounds[1])
        is_valid &= (values > 0) | (entry is not system.model.volume)
        for run in np.flatnonzero(~is_valid & (rows[:, grid.layout.starts][:, k] > 0)):
            raise SolveError(
                f"in {grid.place(grid.first[run])}, '{name}' starts at {text} = {values[run]:g}, which it cannot "
                "be. Check what the formula reads, and the bounds."
            )
    return start


def _follow(integrator: Integrator, system: System, grid: Grid, run: int, states: Array) -> None:
    """Fill in one run's states."""
    model = system.model
    volume = list(model.variables.states).index(model.volume.name) if model.volume else None
    for node in range(grid.first[run], grid.first[run + 1] - 1):
        row = grid.rows[node]
        if volume is not None and row[grid.layout.events].any():
            with located(grid.place(node)):
                _check_events(system, states[node], row, states[node, volume])
        if row[grid.layout.resets].any():
            _check_resets(system, states[node], row, grid.place(node))
        try:
            end = integrator.cross(states[node], row)
            if end is None:
                raise SolveError(failure(system.graph, states[node], row, system.p, integrator.sizes.typical))
        except SolveError as error:
            raise SolveError(f"the simulation of {grid.place(node)} fails: {error}") from None
        states[node + 1] = end
        if volume is not None and end[volume] <= 0:
            raise InputError(
                f"{grid.place(node + 1)}: the vessel has run dry. Check the units of the outflows."
            )


def _check_resets(system: System, x: Array, row: Array, place: str) -> None:
    after = system.graph.evaluate("jumped", x, row, system.p)[0]
    if broken := listed(
        name for name, own in zip(system.model.variables.states, after) if not np.isfinite(own)
    ):
        raise SolveError(
            f"in {place}, the events leave {broken} with no finite value. Check their formulas, and that they do not "
            "set each other off without end."
        )


def _check_events(system: System, x: Array, row: Array, volume: float) -> None:
    model = system.model
    if row[system.graph.layout.early].any() and model.volume:
        volume = system.graph.evaluate("compared_and_x", x, row, system.p)[0, len(model.observe) :][
            list(model.variables.states).index(model.volume.name)
        ]
    names = ["sample", *model.variables.flows]
    amounts = system.graph.evaluate("moved", x, row, system.p)[0] if model.variables.rules else None
    moved = dict(zip(names, row[system.graph.layout.events] if amounts is None else amounts))
    withdrawn = sum(amount for name, amount in moved.items() if name not in model.feeds)
    require(
        withdrawn < volume,
        f"the volume is {volume:.4g}, and a {'sample' if withdrawn == moved['sample'] else 'withdrawal'} of "
        f"{withdrawn:.4g} leaves nothing. Check the units of samples and outflows.",
    )
    for rule in model.variables.rules_of("to"):
        require(
            0 <= moved[rule.flow] < np.inf,
            f"'{rule.flow}' holds no more {rule.state} than the target '{rule.column}'. Lower the target.",
        )


def advance(system: System, grid: Grid, nodes: Array) -> Array:
    """Where each interval ends if it starts from its own node. It is NaN where that fails."""
    reached = np.full((len(grid.left), nodes.shape[1]), np.nan)
    with Integrator(system, nodes, _INTERVAL_TOLERANCE, np.full(nodes.shape[1], np.inf)) as integrator:
        for k, node in enumerate(grid.left):
            integrator.sizes.begin(integrator.sizes.typical)
            with contextlib.suppress(SolveError):
                end = integrator.cross(nodes[node], grid.rows[node])
                reached[k] = np.nan if end is None else end
    return reached
