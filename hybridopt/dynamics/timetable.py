"""The times at which a model switches or turns sharply, as far as they are known before a run is simulated."""

import functools
from collections.abc import Callable, Collection

import casadi as ca
import numpy as np

from ..base.records import Array, frozen, require
from ..data.signals import SAME_TIME
from ..model.expressions import ROUNDINGS, Node, parse, walk
from ..model.model import Model
from ..model.variables import Trigger
from ..numerics.kernel import Kernel
from .equations import column
from .graph import Graph, Row, graph_of
from .switches import Switches, switches_of

_SAMPLES = 4096  # per run, in the search for zeros; with the turning points, enough for a thousand periods
_HALVINGS = 45  # of a cell between samples, which reaches the rounding of time
_LEVELS = (-14, -6, -2, 2, 6, 14)  # of a steep function's argument: a step's foot, shoulders and top
_STEEP = 100  # times per run that an argument would pass one unit; ordinary steps resolve a slower one
_DIGITS = 13  # significant; a time that was written with fewer is found as written

_Values = Callable[[Array, Array], Array]  # (intervals, times) -> (times, expressions)


def switch_times(
    model: Model,
    rows: Array,
    start: Array,
    decided: Collection[str] = (),
    steps_only: bool = False,
    observed: bool = False,
) -> Array:
    """The times between the nodes of one run that should be nodes too.

    rows: the run's rows, as in a `Grid`.
    start: its start values, for the per-run parameters.
    decided: signals and per-run parameters whose values are still open, like those that are estimated.
    steps_only: just those of comparisons and steep ramps, without the landmarks.
    observed: also those of the observed values.
    """
    if len(rows) < 2 or not may_switch(model):
        return np.zeros(0)
    graph = graph_of(model)
    open_names = frozenset(decided)
    key = ("timetable", open_names, steps_only, observed)
    kernel, is_level = graph.once(key, lambda: _known(graph, open_names, steps_only, observed))
    if not len(is_level):
        return np.zeros(0)
    # A study of one recipe asks thousands of times, mostly with other values of what no switch reads.
    reads_start, reads_row = graph.once((key, "reads"), lambda: _reads(kernel))
    asked = np.r_[start[reads_start], rows[:, Row.time], rows[:, reads_row].ravel()].tobytes()
    last = graph.once((key, "last"), dict)
    if (found := last.get(asked)) is None:
        last.clear()
        found = last[asked] = frozen(_searched(graph, kernel, is_level, rows, start))
    return found


def _reads(kernel: Kernel) -> list[Array]:
    """For each argument, the entries that any result depends on."""
    function = kernel.function
    patterns = [
        [function.jac_sparsity(out, k) for out in range(function.n_out())] for k in range(function.n_in())
    ]
    return [np.unique(np.concatenate([own.get_col() for own in each])).astype(int) for each in patterns]


def _searched(graph: Graph, kernel: Kernel, is_level: Array, rows: Array, start: Array) -> Array:
    nodes = rows[:, Row.time]
    duration = nodes[-1] - nodes[0]

    def evaluated(output: int, interval: Array, time: Array) -> Array:
        moved = rows[interval]
        moved[:, graph.layout.value] += (time - nodes[interval])[:, None] * moved[:, graph.layout.slope]
        moved[:, Row.time] = time
        return kernel(start, moved)[output]

    values = functools.partial(evaluated, 0)
    rates = functools.partial(evaluated, 1)
    samples = np.union1d(nodes, np.linspace(nodes[0], nodes[-1], _SAMPLES + 1))
    # Two zeros in one cell have a turning point between them, or the zero of a part of their expression.
    for function in (rates, values):
        samples = np.union1d(samples, _zeros(function, nodes, samples)[0])
    times, which = _zeros(values, nodes, samples)
    speed = np.abs(rates(_interval_of(times, nodes), times)[np.arange(len(times)), which])
    times = times[~is_level[which] | (speed * duration > _STEEP)]
    times = np.unique([float(f"{time:.{_DIGITS}g}") for time in times])
    interval = _interval_of(times, nodes)
    from_nodes = np.minimum(times - nodes[interval], nodes[interval + 1] - times)
    return times[np.minimum(from_nodes, np.diff(times, prepend=-np.inf)) > SAME_TIME * duration]


def reset_flags(model: Model, rows: Array, start: Array) -> Array:
    """The `resets` of one run's rows, whose nodes include its `switch_times`.

    A run that starts later than time 0 has the events of its first instant still to come.
    """
    graph = graph_of(model)
    layout, variables = graph.layout, model.variables
    early, late = flags = np.zeros((2, len(rows), len(model.events)))
    for trigger in variables.watched:
        early[0, trigger.event] = model.events[trigger.event].at_start
        _require_no_steps(model, trigger, rows)
    if variables.timed:
        truths = column(graph.equations.truth(trigger.text) for trigger in variables.timed)
        kernel = graph.once("timed", lambda: Kernel([graph.x, graph.row], [truths]))
        middle, prior = rows.copy(), rows[:1].copy()
        middle[:, Row.time] += rows[:, Row.width] / 2
        middle[:, layout.value] += rows[:, [Row.width]] / 2 * rows[:, layout.slope]
        prior[:, Row.time] -= SAME_TIME * abs(prior[0, Row.time])
        at_node, after = kernel(start, rows)[0] > 0, kernel(start, middle)[0] > 0
        before = np.vstack([kernel(start, prior)[0] > 0, after[:-1]])
        for i, trigger in enumerate(variables.timed):
            before[0, i] &= not model.events[trigger.event].at_start
            early[at_node[:, i] & ~before[:, i], trigger.event] = 1
            late[after[:, i] & ~at_node[:, i], trigger.event] = 1
    return np.hstack(list(flags))


def _require_no_steps(model: Model, trigger: Trigger, rows: Array) -> None:
    """A watched condition is followed within intervals, so it would miss a step between two."""
    layout = Row(model)
    values = rows[:, layout.value]
    reached = values[:-1] + rows[:-1, [Row.width]] * rows[:-1, layout.slope]
    steps = (np.abs(reached - values[1:]) > SAME_TIME * np.abs(values).max(axis=0)).any(axis=0)
    for name in np.array(model.variables.signals)[steps]:
        require(
            name not in trigger.reads,
            f"the condition of {trigger.label} reads both '{trigger.unknowns[0]}' and '{name}', which steps. "
            f"Keep '{name}' constant or linear, or let another event copy it to a state.",
        )


def can_switch(part: Node) -> bool:
    """Whether this part of an expression is a comparison, a rounding or the time."""
    is_rounding = part.kind == "call" and part.value in ROUNDINGS
    return part.kind == "comparison" or is_rounding or part[:2] == ("name", "t")


@functools.lru_cache(64)
def may_switch(model: Model) -> bool:
    parts = (part for _, text in model.variables.expressions() for part in walk(parse(text)))
    return bool(model.events) or any(map(can_switch, parts))


def _known(graph: Graph, decided: Collection[str], steps_only: bool, observed: bool) -> tuple[Kernel, Array]:
    """The expressions whose zeros can be known, with their rates, and which are only levels of a ramp."""
    timed_texts = [trigger.text for trigger in graph.model.variables.timed]
    switches = Switches(graph, None, observed, timed_texts) if observed or timed_texts else switches_of(graph)
    estimated = [name for name, parameter in graph.model.parameters.items() if parameter.estimate]
    unknowns = [graph.states, graph.p, *(graph.symbols[name] for name in (*estimated, *decided))]

    def known(values: ca.SX) -> list[ca.SX]:
        entries = [values[i] for i in range(values.numel())]
        return [entry for entry in entries if not any(ca.depends_on(entry, unknown) for unknown in unknowns)]

    timed = [mark for mark in known(switches.landmarks) if ca.depends_on(mark, graph.symbols["t"])]
    zeros = known(switches.present_gaps) + ([] if steps_only else timed)
    levels = [ramp - level for ramp in known(switches.ramps) for level in _LEVELS]
    values = column([*zeros, *levels])
    rates = graph.rate_of(values, ca.SX.zeros(graph.x.numel())) if values.numel() else values
    return Kernel([graph.x, graph.row], [values, rates]), np.arange(values.numel()) >= len(zeros)


def _interval_of(times: Array, nodes: Array) -> Array:
    return np.clip(np.searchsorted(nodes, times, "right") - 1, 0, len(nodes) - 2)


def _zeros(function: _Values, nodes: Array, samples: Array) -> tuple[Array, Array]:
    """By bisection, where an expression changes its sign between two samples, and which one it is."""
    interval = _interval_of(samples[:-1], nodes)
    first = np.sign(function(interval, samples[:-1]))
    last = np.sign(function(interval, samples[1:]))
    cell, which = np.nonzero(np.abs(first - last) > 0)
    low = samples[cell]
    high = samples[cell + 1]
    for _ in range(_HALVINGS if len(cell) else 0):
        middle = (low + high) / 2
        sign = np.sign(function(interval[cell], middle)[np.arange(len(cell)), which])
        is_before = sign == first[cell, which]
        low = np.where(is_before, middle, low)
        high = np.where(is_before, high, middle)
    return high, which
