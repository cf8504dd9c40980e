"""A fixed step that stops where a watched condition becomes true, carries out its event, and goes on.

A gap's zero is that of the cubic through its values and rates at the step's ends. It is smooth in the states and
parameters, so the step has a derivative for the event's time. A second event within one step is carried out at the
step's end. That error is of first order, so refining the steps finds it.
"""

import functools

import casadi as ca
import numpy as np

from .equations import column
from .graph import Graph, Row
from .switches import Switches

_NEWTON_STEPS = 3  # from the chord's zero
_TICKS = 2.0**30  # per unit of time, in which one step's end and the next one's start are the same


def with_events(graph: Graph, step: ca.SX) -> ca.SX:
    """`step` knows only of the events at its start."""
    resets = graph.resets
    conditions = _Conditions(graph)
    plain = ca.Function("plain", graph.arguments, [step])
    row = graph.calm(graph.row)

    def stepped(x: ca.SX, begin: ca.SX | float, end: ca.SX | float) -> ca.SX:
        part = graph.advanced(row, begin)
        part[Row.width] = (end - begin) * row[Row.width]
        return plain(x, part, graph.p)

    def reset(x: ca.SX, fraction: ca.SX | float, risen: ca.SX) -> ca.SX:
        after = ca.Function("after", [*graph.arguments, resets.due], [resets.after])
        return after(x, graph.advanced(row, fraction), graph.p, ca.DM(resets.of_event) @ risen)

    start = graph.jumped
    fraction, sides, risen = conditions.first_rise(start, stepped(start, 0, 1))
    x = stepped(start, 0, fraction)
    gaps = conditions.gaps(x, fraction)
    held = conditions.truths(x, fraction, sides)
    for _ in range(2):  # the event, and those that it sets off
        x = reset(x, fraction, risen)
        moved = conditions.gaps(x, fraction)
        holds = conditions.truths(x, fraction, ca.if_else(moved == gaps, sides, ca.sign(moved)))
        risen, held = holds > held, holds
    x = stepped(x + ca.if_else(ca.sum1(risen) > 0, np.nan, 0), fraction, 1)
    late = conditions.truths(x, 1, ca.sign(conditions.gaps(x, 1))) > held
    due = ca.DM(resets.of_event) @ late
    settled = ca.Function("settled", [*graph.arguments, resets.due], [resets.settled(graph.x, resets.due)])
    return settled(x, graph.advanced(row, 1), graph.p, due)


class _Conditions:
    """The watched conditions and their gaps, at given states and a fraction of the step."""

    def __init__(self, graph: Graph) -> None:
        switches = Switches(graph, also=[trigger.text for trigger in graph.model.variables.watched])
        read = [i for i in range(len(switches)) if ca.depends_on(switches.truths, switches.sides[i])]
        gaps = column(switches.present_gaps[i] for i in read)
        rates = graph.rate_of(gaps, graph.derivative) if read else gaps
        sides = column(switches.sides[i] for i in read)
        self._graph = graph
        self._gaps = ca.Function("gaps", graph.arguments, [gaps, rates])
        self._truths = ca.Function(
            "truths", [*graph.arguments, sides], [switches.unaveraged(switches.truths)]
        )

    def gaps(self, x: ca.SX, fraction: ca.SX | float) -> ca.SX:
        return self._gaps(*self._at(x, fraction))[0]

    def truths(self, x: ca.SX, fraction: ca.SX | float, sides: ca.SX) -> ca.SX:
        return self._truths(*self._at(x, fraction), sides)

    def first_rise(self, start: ca.SX, end: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
        """The fraction at which a condition first becomes true, or else 1. Then the sides there, and which do."""
        width = self._graph.row[Row.width]
        (first, first_rate), (last, last_rate) = (self._gaps(*self._at(*at)) for at in ((start, 0), (end, 1)))
        crosses = ca.sign(first) != ca.sign(last)
        ends = (first, last, width * first_rate, width * last_rate)
        zeros = column(_zero(crosses[i], *(own[i] for own in ends)) for i in range(first.numel()))

        def sides_at(fraction: ca.SX) -> ca.SX:
            return ca.if_else(zeros <= fraction, ca.sign(last), ca.sign(first)) if zeros.numel() else zeros

        def truths_at(fraction: ca.SX) -> ca.SX:
            return self.truths(start + fraction * (end - start), fraction, sides_at(fraction))

        before = self.truths(start, 0, ca.sign(first))
        each = (zeros[i] for i in range(zeros.numel()))
        rises = [ca.if_else(ca.sum1(truths_at(zero) > before) > 0, zero, 1) for zero in each]
        fraction = functools.reduce(lambda a, b: ca.if_else(b < a, b, a), rises, ca.SX(1))
        return fraction, sides_at(fraction), truths_at(fraction) > before

    def _at(self, x: ca.SX, fraction: ca.SX | float) -> list[ca.SX]:
        row = self._graph.advanced(self._graph.calm(self._graph.row), fraction)
        row[Row.time] = ca.floor(row[Row.time] * _TICKS + 0.5) / _TICKS
        return [x, row, self._graph.p]


def _zero(crosses: ca.SX, first: ca.SX, last: ca.SX, first_rate: ca.SX, last_rate: ca.SX) -> ca.SX:
    """Of the cubic with these values and slopes at 0 and 1. It is 1 unless that `crosses` zero."""
    fall = ca.if_else(crosses, first - last, 1)
    square = -3 * fall - 2 * first_rate - last_rate
    cube = 2 * fall + first_rate + last_rate
    zero = ca.if_else(crosses, first, 1) / fall
    for _ in range(_NEWTON_STEPS):
        value = first + zero * (first_rate + zero * (square + zero * cube))
        slope = first_rate + zero * (2 * square + 3 * zero * cube)
        better = zero - value / ca.if_else(ca.logic_and(crosses, slope * fall < 0), slope, -fall)
        zero = ca.if_else(ca.logic_and(better >= 0, better <= 1), better, zero)
    return ca.if_else(crosses, zero, 1)
