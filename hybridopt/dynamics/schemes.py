"""One step or one element of each discretisation, starting with the events of its row."""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..base.records import Array
from .averaging import step_slope
from .depletion import overshoot
from .elimination import factorised
from .graph import Graph, Row
from .locating import with_events
from .resets import require_timed


def _runge_kutta(graph: Graph) -> ca.SX:
    """The classical explicit method of order 4."""
    f = step_slope(graph, stiff=False)
    x = graph.jumped
    h = graph.row[Row.width]
    k1 = f(x, 0)
    k2 = f(x + h / 2 * k1, 0.5)
    k3 = f(x + h / 2 * k2, 0.5)
    return x + h / 6 * (k1 + 2 * (k2 + k3) + f(x + h * k3, 1))


def _rosenbrock(graph: Graph) -> ca.SX:
    """RODAS3 of Sandu et al. (1997): linearly implicit, L-stable and of order 3."""
    f = step_slope(graph, stiff=True)
    h = graph.row[Row.width]
    fraction = ca.SX.sym("fraction")
    state = ca.SX.sym("state", graph.x.numel())
    slope = f(state, fraction)
    derivatives = [slope, ca.jacobian(slope, state), ca.jacobian(slope, fraction)]
    at_start = ca.Function("at_start", [state, fraction, *graph.arguments], derivatives)
    x = graph.jumped
    f0, jacobian, drift = at_start(x, 0, *graph.arguments)
    solve = factorised(2 * ca.SX.eye(x.numel()) - h * jacobian)
    k1 = solve(h * (f0 + drift / 2))
    k2 = solve(h * (f0 + 1.5 * drift) + 4 * k1)
    k3 = solve(h * f(x + 2 * k1, 1) + k1 - k2)
    k4 = solve(h * f(x + 2 * k1 + k3, 1) + k1 - k2 - 8 / 3 * k3)
    return x + 2 * k1 + k3 + k4


class Scheme(NamedTuple):
    build: Callable[[Graph], ca.SX]
    order: int

    def step(self, graph: Graph) -> ca.SX:
        def make_step() -> ca.SX:
            end = self.build(graph)
            end = ca.densify(end + overshoot(graph, end, 1))
            return ca.densify(with_events(graph, end)) if graph.model.variables.watched else end

        return graph.once(self, make_step)


RUNGE_KUTTA = Scheme(_runge_kutta, 4)
ROSENBROCK = Scheme(_rosenbrock, 3)


class Element(NamedTuple):
    """Equations that tie an interval's unknown `points` (states by column, its end last) to `graph.x`."""

    points: ca.SX
    fractions: Array
    defects: ca.SX


def shooting_element(graph: Graph, scheme: Scheme) -> Element:
    end = ca.SX.sym("end", graph.x.numel())
    return Element(end, np.ones(1), scheme.step(graph) - end)


def collocation_element(graph: Graph, degree: int) -> Element:
    """Radau IIA, of order 2·degree - 1."""
    require_timed(graph.model, "collocation")
    fractions = ca.collocation_points(degree, "radau")
    points = ca.SX.sym("points", graph.x.numel(), degree)
    f = step_slope(graph, stiff=True, tilted=degree > 1)
    derivative = ca.collocation_coeff(fractions)[0]
    slopes = ca.horzcat(*(f(points[:, j], fractions[j]) for j in range(degree)))
    defects = graph.row[Row.width] * slopes - ca.horzcat(graph.jumped, points) @ derivative
    reached = points + defects @ ca.inv(derivative[1:, :])  # where the slopes lead
    excess = ca.horzcat(*(overshoot(graph, reached[:, j], fractions[j]) for j in range(degree)))
    defects += excess @ derivative[1:, :]
    return Element(points, np.array(fractions), ca.vec(defects))
