"""The slope that a fixed step follows: that of each setting of the switches, by its share of the step.

A gap goes from g₀ to g₁ over the step, so it crosses zero at the fraction φ = g₀/(g₀ − g₁). The fractions cut
the step into stretches. At the fraction τ, the slope of the stretch from a to b has the weight

    (b − a)·(1 + 12·(τ − ½)·((a + b)/2 − ½)),

the straight line with the stretch's length and centre. As φ is smooth in the states and parameters, the step
has a derivative for a switching time or threshold. Its error is of third order in a step with a crossing.

If the far side would drive the gap back, by c over a whole step, the state slides along the threshold. Then
φ = (g₀ + c)/(g₀ − g₁ + c), which ends the step on it. The sides then alternate, and the weights lose their tilt.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca

from .elimination import factorised
from .equations import column
from .graph import Graph, Row
from .guards import gated
from .switches import Switches, switches_of

_EARLY = 1e-9  # of a step; a crossing this close before a node counts for the next step, despite rounding


class _Crossings(NamedTuple):
    fractions: list[ca.SX]  # 1 for a switch that does not cross
    before: ca.SX  # the sides
    after: ca.SX
    tilt: ca.SX  # 1, and down to 0 as a switch slides for more of the step


def step_slope(graph: Graph, stiff: bool, tilted: bool = True) -> Callable[[ca.SX, Any], ca.SX]:
    """The slope at given states and a fraction of the step that starts at `graph.x` and `graph.row`.

    A scheme of first order cannot integrate `tilted` weights.
    """
    switches = switches_of(graph)
    if not len(switches) and not ca.depends_on(switches.slope, switches.step):
        derivative = graph.function("derivative")
        return lambda x, fraction: derivative(x, graph.advanced(graph.row, fraction), graph.p)
    crossings = _crossings(switches, stiff)
    edges, settings = _stretches(crossings)
    shares = edges[1:] - edges[:-1]
    tilts = 6 * (edges[1:] + edges[:-1] - 1) * (crossings.tilt if tilted else 0)
    share_symbols = ca.SX.sym("shares", shares.numel())
    setting_symbols = ca.SX.sym("settings", *settings.shape)
    slopes = [switches.on(setting_symbols[:, k], switches.slope) for k in range(shares.numel())]
    inputs = [*graph.arguments, switches.step, share_symbols, setting_symbols]
    mean = ca.Function("mean", inputs, [ca.horzcat(*slopes) @ share_symbols])

    def slope(x: ca.SX, fraction: Any) -> ca.SX:
        weights = shares * (1 + tilts * (fraction - 0.5))
        return mean(x, graph.advanced(graph.row, fraction), graph.p, _step(graph), weights, settings)

    return slope


def _step(graph: Graph) -> ca.SX:
    return column([graph.row[Row.time], graph.row[Row.width]])


def _midpoint_rule(switches: Switches, stiff: bool) -> ca.Function:
    """The states at the step's end, with the sides held. For a stiff model the rule is linearly implicit."""
    graph = switches.graph
    width = graph.row[Row.width]
    held = [graph.p, switches.sides]
    slope = ca.Function("slope", [graph.x, graph.row, *held, switches.step], [switches.slope])
    halfway = graph.advanced(graph.row, 0.5)
    speed = slope(graph.x, halfway, *held, _step(graph))
    if stiff:
        speed = factorised(ca.SX.eye(graph.x.numel()) - width / 2 * ca.jacobian(speed, graph.x))(speed)
    else:
        speed = slope(graph.x + width / 2 * speed, halfway, *held, _step(graph))
    return ca.Function("midpoint", [graph.x, graph.row, *held], [graph.x + width * speed])


def _crossings(switches: Switches, stiff: bool) -> _Crossings:
    graph = switches.graph
    inputs = [*graph.arguments, switches.sides]
    midpoint_rule = _midpoint_rule(switches, stiff)
    gaps = switches.unaveraged(switches.gaps)
    x = graph.jumped
    present = ca.Function("present", graph.arguments, [switches.present_sides])(x, graph.row, graph.p)

    def end_with(sides: ca.SX) -> list[ca.SX]:
        return [midpoint_rule(x, graph.row, graph.p, sides), graph.advanced(graph.row, 1), graph.p, present]

    start = [x, graph.row, graph.p, present]
    end = end_with(present)
    can_slide = switches.can_slide()
    fractions = []
    tilt = ca.SX(1)
    before = ca.SX(present)
    after = ca.SX(present)
    for i in range(len(switches)):
        counts = ca.SX.sym("counts")  # a gap may be undefined while it does not matter
        gap = ca.Function("gap", [counts, *inputs], [gated(counts, gaps[i])])
        fall = gap(1, *start) - gap(1, *end)
        reached = gap(1, *start) / fall
        crosses = ca.logic_and(reached >= -_EARLY, reached < 1 - _EARLY)
        before[i] = ca.if_else(crosses, ca.sign(fall), present[i])
        after[i] = ca.if_else(crosses, -ca.sign(fall), present[i])
        first = gap(crosses, *start)
        back = ca.SX(0)
        if i in can_slide:
            beyond = ca.SX(present)
            beyond[i] = after[i]
            change = gap(crosses, *end_with(beyond)) - first
            back = ca.if_else(change * fall > 0, change, 0)
        whole = ca.if_else(crosses, first - gap(crosses, *end) + back, 1)
        fractions.append(ca.if_else(crosses, first + back, 1) / whole)
        if i in can_slide:
            tilt *= ca.if_else(back != 0, (first / ca.if_else(back != 0, first + back, 1)) ** 2, 1)
    return _Crossings(fractions, before, after, tilt)


def _stretches(crossings: _Crossings) -> tuple[ca.SX, ca.SX]:
    """The fractions between which the stretches lie, and the sides (switches, stretches) in them."""
    fractions, before, after, _ = crossings
    # Equal fractions are ranked by position, so that each keeps its own derivative.
    ranks = []
    for i, own in enumerate(fractions):
        earlier = [other <= own for other in fractions[:i]] + [other < own for other in fractions[i + 1 :]]
        ranks.append(ca.sum1(column(earlier)))
    rank = column(ranks)
    ordered = [ca.dot(rank == k, column(fractions)) for k in range(len(fractions))]
    settings = [ca.if_else(rank < k, after, before) for k in range(1, len(fractions) + 1)]
    return column([0, *ordered, 1]), ca.horzcat(before, *settings)
