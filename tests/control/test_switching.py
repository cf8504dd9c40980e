"""Designs on models that switch, against closed forms."""

import numpy as np
import pytest

import hybridopt as ho
from hybridopt.control.search import Search

METHODS = ["collocation", "shooting"]


def model_of(ode, more=""):
    return ho.Model.from_toml(f'states.y = {{ initial = 0, ode = "{ode}" }}\ninputs.u = {{}}\n{more}')


@pytest.fixture
def nodes(monkeypatch):
    """Fills with the times of the mesh that each search ends on."""
    found = []
    solve = Search.__call__

    def watched(search):
        result = solve(search)
        found.extend(result.times @ [1, result.decisions[0]])
        return result

    monkeypatch.setattr(Search, "__call__", watched)
    return found


def distance(nodes, time):
    return np.abs(np.array(nodes) - time).min()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("start", "keys"),
    [
        ("1.2345", {}),
        ("lag", {"initial": {"lag": 1.2345}}),
        ("1.2345*(w > 1)", {"inputs": {"w": 2}}),
    ],
    ids=["number", "stated parameter", "given input"],
)
def test_a_known_switch_is_a_node_and_leaves_the_recipes_intervals_alone(start, keys, method, nodes):
    model = model_of(f"u*(t > {start})", "parameters.lag = 3\ninputs.w.default = 0")
    problem = ho.Problem(maximize="y - integral(u^2)", horizon=4, intervals=2, controls={"u": (0, 1)}, **keys)
    plan = ho.optimize(model, problem, starts=1, method=method)
    assert distance(nodes, 1.2345) < 1e-12
    assert list(plan.recipe["time"]) == [0, 2, 4]
    assert list(plan.recipe["u"][:2]) == pytest.approx([(2 - 1.2345) / 4, 0.5], rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_a_design_uses_a_pulse_that_is_far_shorter_than_an_element(method):
    model = model_of("1000*u*(sigmoid(1e5*(t - 1.2345)) - sigmoid(1e5*(t - 1.2355)))")
    problem = ho.Problem(maximize="y - integral(u^2)", horizon=4, intervals=2, controls={"u": (0, 1)})
    plan = ho.optimize(model, problem, starts=1, method=method)
    assert (plan.recipe["u"][0], plan.objective) == pytest.approx((0.25, 0.125), rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "pulse", ["(t > 1.2345 and t < 1.2445)", "(sigmoid(1e4*(t - 1.2345)) - sigmoid(1e4*(t - 1.2445)))"]
)
def test_a_switch_keeps_its_time_when_the_final_time_is_free(pulse, method, nodes):
    model = model_of(f"100*u*{pulse}")
    problem = ho.Problem(
        maximize="y - integral(u^2)/1.2445 - (t - 3)^2", horizon=(2, 7), intervals=1, controls={"u": (0, 1)}
    )
    plan = ho.optimize(model, problem, starts=1, method=method)
    assert (plan.final_time, plan.recipe["u"][0], plan.objective) == pytest.approx((3, 0.5, 0.25), rel=2e-3)
    assert max(distance(nodes, 1.2345), distance(nodes, 1.2445)) < 1e-12


INDUCED = ho.Model.from_toml("""
states.X = { initial = 1, ode = "where(t < induction, 0.3*X, 0)" }
states.P = { initial = 0, ode = "where(t < induction, 0, 0.1*X)" }
parameters.induction = 2""")


@pytest.mark.parametrize("method", METHODS)
def test_a_switching_time_is_decided(method, nodes):
    """P = 0.1·exp(0.3·s)·(10 - s) is largest at s = 10 - 1/0.3."""
    problem = ho.Problem(maximize="P", horizon=10, controls={"induction": (1, 8.77)})
    plan = ho.optimize(INDUCED, problem, starts=1, method=method)
    assert plan.recipe["induction_initial"][0] == pytest.approx(10 - 1 / 0.3, rel=2e-3)
    assert plan.objective == pytest.approx(0.1 * np.exp(2) / 0.3, rel=1e-5)
    assert ho.predict(INDUCED, plan.recipe)["P"].iloc[-1] == pytest.approx(plan.objective, rel=1e-5)
    assert distance(nodes, (1 + 8.77) / 2) > 1e-6  # its first guess is no known switch


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("limit", "best"),
    [
        ("y <= where(3.3 < t < 3.31, 1, 100)", 7.69),
        ("y <= where(2 < t < 3.45, 1, 100)", 7.55),
        ("y*(t == 3.3) <= 1", 7.7),
        ("y <= 100 - 99*(sigmoid(1e5*(t - 3.3)) - sigmoid(1e5*(t - 3.31)))", 7.69),
        ("u <= where(t < 5, 1, 0.2)", 6),
        ("u <= where(t <= 5, 0.2, 1)", 6),
        ("u*(3.3 < t < 3.31) <= 0", 9.5),
    ],
)
def test_a_constraint_that_switches_holds_in_its_window(limit, best, method):
    problem = ho.Problem(maximize="y", horizon=10, controls={"u": (0, 1)}, subject_to=[limit])
    assert ho.optimize(model_of("u"), problem, method=method, starts=1).objective == pytest.approx(
        best, rel=1e-3
    )


def test_a_window_after_the_earliest_end_is_named():
    limit = "y <= where(3.3 < t < 3.31, 1, 100)"
    problem = ho.Problem(maximize="y", horizon=(2, 10), controls={"u": (0, 1)}, subject_to=[limit])
    with pytest.warns(ho.HybridoptWarning, match="switch at time 3.31 comes after the earliest end"):
        ho.optimize(model_of("u"), problem, starts=1)
