import casadi as ca
import numpy as np
import pytest

import hybridopt as ho
from hybridopt.dynamics.graph import graph_of
from hybridopt.dynamics.schemes import ROSENBROCK, RUNGE_KUTTA, collocation_element, shooting_element

GRAPH = graph_of(ho.Model.from_toml('states.y = { initial = 1, ode = "-y^2*cos(t)" }'))  # y = 1/(1 + sin t)


@pytest.mark.parametrize(
    ("element", "order"),
    [
        (shooting_element(GRAPH, RUNGE_KUTTA), 4),
        (shooting_element(GRAPH, ROSENBROCK), 3),
        *((collocation_element(GRAPH, degree), 2 * degree - 1) for degree in (1, 2, 3)),
    ],
    ids=["Runge-Kutta", "Rosenbrock", "Radau 1", "Radau 2", "Radau 3"],
)
def test_order_of_convergence(element, order):
    defects = ca.Function(
        "defects", [ca.vec(element.points), ca.vertcat(GRAPH.x, GRAPH.row)], [element.defects]
    )
    solve, errors = ca.rootfinder("step", "newton", defects, {"abstol": 1e-15, "abstolStep": 1e-15}), []
    for steps in (20, 40):
        y = 1.0
        for k in range(steps):
            y = float(solve(y, [y, k / steps, 1 / steps, 0])[-1])
        errors.append(abs(y - 1 / (1 + np.sin(1))))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.25)
