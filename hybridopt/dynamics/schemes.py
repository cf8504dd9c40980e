"""One step or one element of each discretisation, starting with the events of its row."""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..base.records import Array
from .graph import Graph, Row


def _runge_kutta(graph: Graph) -> ca.SX:
    """The classical explicit method of order 4."""
    f = _slope(graph)
    x = graph.jumped
    h = graph.row[Row.width]
    k1 = f(x, 0)
    k2 = f(x + h / 2 * k1, 0.5)
    k3 = f(x + h / 2 * k2, 0.5)
    return x + h / 6 * (k1 + 2 * (k2 + k3) + f(x + h * k3, 1))


def _rosenbrock(graph: Graph) -> ca.SX:
    """RODAS3 of Sandu et al. (1997): linearly implicit, L-stable and of order 3."""
    f = _slope(graph)
    h = graph.row[Row.width]
    fraction = ca.SX.sym("fraction")
    slope = f(graph.x, fraction)
    derivatives = [slope, ca.jacobian(slope, graph.x), ca.jacobian(slope, fraction)]
    at_start = ca.Function("at_start", [*graph.arguments, fraction], derivatives)
    x = graph.jumped
    f0, jacobian, drift = at_start(x, graph.row, graph.p, 0)
    solve = _factorised(2 * ca.SX.eye(x.numel()) - h * jacobian)
    k1 = solve(h * (f0 + drift / 2))
    k2 = solve(h * (f0 + 1.5 * drift) + 4 * k1)
    k3 = solve(h * f(x + 2 * k1, 1) + k1 - k2)
    k4 = solve(h * f(x + 2 * k1 + k3, 1) + k1 - k2 - 8 / 3 * k3)
    return x + 2 * k1 + k3 + k4


def _slope(graph: Graph) -> Callable[..., ca.SX]:
    derivative = graph.function("derivative")
    return lambda x, fraction: derivative(x, graph.advanced(graph.row, fraction), graph.p)


def _factorised(matrix: ca.SX) -> Callable[[ca.SX], ca.SX]:
    """LU without pivots. Unlike CasADi's symbolic QR, it is not upset by states of very different size."""
    lu = ca.densify(matrix)
    n = matrix.size1()
    for k in range(n - 1):
        lu[k + 1 :, k] /= lu[k, k]
        lu[k + 1 :, k + 1 :] -= lu[k + 1 :, k] @ lu[k, k + 1 :]

    def solve(right: ca.SX) -> ca.SX:
        y = ca.vertsplit(ca.densify(right))
        for i in range(n):
            y[i] = y[i] - sum(lu[i, j] * y[j] for j in range(i))
        for i in reversed(range(n)):
            y[i] = (y[i] - sum(lu[i, j] * y[j] for j in range(i + 1, n))) / lu[i, i]
        return ca.vertcat(*y)

    return solve


class Scheme(NamedTuple):
    build: Callable[[Graph], ca.SX]
    order: int

    def step(self, graph: Graph) -> ca.SX:
        return graph.once(self, lambda: ca.densify(self.build(graph)))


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
    fractions = ca.collocation_points(degree, "radau")
    points = ca.SX.sym("points", graph.x.numel(), degree)
    f = _slope(graph)
    slopes = ca.horzcat(graph.jumped, points) @ ca.collocation_coeff(fractions)[0]
    defects = [graph.row[Row.width] * f(points[:, j], fractions[j]) - slopes[:, j] for j in range(degree)]
    return Element(points, np.array(fractions), ca.vertcat(*defects))
