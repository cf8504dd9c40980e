import re

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import curve_fit

import hybridopt as ho
from hybridopt.data.read import as_runs
from hybridopt.dynamics.graph import graph_of
from hybridopt.dynamics.grid import Grid
from hybridopt.dynamics.simulation import simulate, undefined_derivative
from hybridopt.dynamics.system import System
from hybridopt.model.experiment import bind


def model_of(ode, initial=0, observed="y", more="", **guesses):
    lines = [f'states.y = {{ initial = {initial}, ode = "{ode}" }}', "inputs.u.default = 0", more]
    lines += [
        f"parameters.{name} = {{ value = {value}, estimate = true }}" for name, value in guesses.items()
    ]
    return ho.Model.from_toml("\n".join([*lines, f'observe.z = {{ value = "{observed}", sd = 0.1 }}']))


def last(model, **columns):
    return ho.predict(model, pd.DataFrame({"run": "a"} | columns)).iloc[-1]


@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("{0}^n/(K^n + {0}^n)", 0),
        ("1/(1 + (K/{0})^n)", 0),
        ("1/(1 + ({0}/K)^-n)", 0),
        ("K*sqrt(max({0}, 0)) + pow({0}, 0.3)", 0),
        ("exp(-K/{0})", 0),
        ("min(K/{0}, n)*tanh(K/{0})", 0.8),
        ("1/(1 + exp(1e4*(K - {0})))", 0),
        ("where({0} > 0, K*log({0}), n)", 0.8),
        ("where({0} > 0, ratio, n)", 0.8),
    ],
)
@pytest.mark.parametrize("zero", ["y", "u"])
def test_all_derivatives_are_finite_where_the_value_is(term, value, zero):
    graph = graph_of(model_of(term.format(zero), more=f'define.ratio = "K/{zero}"', K=0.5, n=0.8))
    unknowns = ca.vertcat(*graph.arguments)
    forward, reverse = (
        ca.jacobian(graph.derivative, unknowns, {f"allow_{k}": False}) for k in ("reverse", "forward")
    )
    outputs = [graph.derivative, forward, reverse, ca.hessian(graph.derivative, unknowns)[0]]
    found = [matrix.full() for matrix in ca.Function("f", graph.arguments, outputs)(0, 0, [0.5, 0.8])]
    assert found[0] == value
    assert all(np.isfinite(matrix).all() for matrix in found)
    np.testing.assert_array_equal(found[1], found[2])


@pytest.mark.parametrize(
    ("ode", "expected"),
    [
        ("t^0.5 - y", np.exp(-3) + quad(lambda s: s**0.5 * np.exp(s - 3), 0, 3)[0]),
        ("-sqrt(max(y, 0))", 0),
        ("-sqrt(y)", 0),
        ("u^0.8/(1 + u^0.8) - y", np.exp(-3)),
        ("sqrt(3 - t)", 1 + 2 * np.sqrt(3)),
        ("(1 - y/2)^0.5", 2),
        ("(u - 2)^n", 13),  # a whole exponent takes any base
    ],
)
def test_roots_of_zero_are_simulated(ode, expected):
    assert last(model_of(ode, 1, n=2), time=[0, 3]).y == pytest.approx(expected, rel=1e-7, abs=1e-9)


def test_the_air_can_be_off():
    model = model_of("50*u^0.5*(7.5 - y) - y", 7)
    found = ho.predict(model, pd.DataFrame({"time": [0, 1, 2, 3], "u": [1, 0, 1, 1]}))
    steady = 7.5 * 50 / 51
    np.testing.assert_allclose(found["y"], [7, steady, steady / np.e, steady], rtol=1e-7)


@pytest.mark.parametrize("base", ["S", "max(S, 0)"])
def test_a_substrate_with_a_fractional_order_runs_out(base):
    model = ho.Model.from_toml(f"""
    species = {{ X = 0.1, S = 10 }}
    reactions = [{{ rate = "0.4*X*{base}^0.8/(2^0.8 + {base}^0.8)", stoichiometry = {{ X = 1, S = -2 }} }}]
    observe.root.value = "sqrt(S)"
    """)
    assert list(last(model, time=[0, 12, 30])[["X", "S", "root"]]) == pytest.approx([5.1, 0, 0], abs=1e-8)


@pytest.mark.parametrize(
    ("ode", "observed", "term"),
    [
        ("-1 + 0.01*y^0.8", "y", r"y\^0.8"),
        ("sqrt(cos(2*t) + 0.9)", "y", r"sqrt\(cos"),  # only between the nodes
        ("where(y > 2, sqrt(y - 2), 0) + sqrt(u - 1)", "y", r"sqrt\(u - 1\)"),
        ("-1", "sqrt(y)", r"sqrt\(y\)"),
    ],
)
def test_a_negative_base_is_refused_by_name(ode, observed, term):
    with pytest.raises(ho.SolveError, match=f"run 'a' at time.*The base of '{term}"):
        last(model_of(ode, 1, observed), time=[0, 3])


@pytest.mark.parametrize("hill", ["u^n/(K^n + u^n)", "1/(1 + (K/u)^n)"])
@pytest.mark.parametrize(
    "method", [ho.Shooting(), ho.Collocation(hessian="exact")], ids=["shooting", "exact"]
)
def test_a_hill_term_is_fitted_with_an_uninduced_control(hill, method):
    u, time = np.repeat([0, 0.1, 0.4, 1, 3], 6), np.tile(np.arange(6.0), 5)

    def exact(_, v, K, n):
        induced = np.where(u > 0, u, 1) ** n * (u > 0)
        return v * induced / (K**n + induced) * (1 - np.exp(-0.2 * time)) / 0.2

    values = exact(None, 2, 0.4, 1.8) + np.random.default_rng(0).normal(0, 0.1, len(u))
    table = pd.DataFrame({"run": u.astype(str), "time": time, "u": u, "z": values})
    fit = ho.fit(model_of(f"v*{hill} - 0.2*y", v=1, K=0.5, n=1.5), table, method=method)
    assert fit.converged
    np.testing.assert_allclose(
        fit.parameters().iloc[:, 0], curve_fit(exact, time, values, [2, 0.4, 1.8])[0], rtol=1e-3
    )


@pytest.mark.parametrize("method", ["lm", "shooting", "collocation"])
def test_a_bound_at_zero_does_not_hold_up_a_state_that_runs_out(method):
    model = ho.Model.from_toml("""
    states.y = { initial = 4, min = 0, ode = "-k*sqrt(y)" }
    parameters.k = { value = 0.3, estimate = true }
    observe.y.sd = 0.01
    """)
    time = np.arange(11.0)
    fit = ho.fit(model, pd.DataFrame({"time": time, "y": np.maximum(2 - 0.35 * time, 0) ** 2}), method=method)
    assert fit.converged
    assert fit.parameters().iloc[0, 0] == pytest.approx(0.7, rel=1e-3)


@pytest.mark.parametrize(("rate", "guess", "expected"), [("k", 0.3, 0.4), ("sqrt(k)", 0, 0.16)])
def test_a_root_of_a_state_or_parameter_that_starts_at_zero_is_fitted(rate, guess, expected):
    time = np.arange(11.0)
    solved = solve_ivp(
        lambda _, y: 0.5 - 0.4 * np.sqrt(abs(y)), (0, 10), [0], t_eval=time, rtol=1e-10, atol=1e-12
    )
    fit = ho.fit(model_of(f"0.5 - {rate}*sqrt(y)", k=guess), pd.DataFrame({"time": time, "z": solved.y[0]}))
    assert fit.converged
    assert fit.parameters().iloc[0, 0] == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize(
    ("ode", "k", "words"),
    [
        ("sqrt(k)", 0, "run 'a' at time 0, 'sqrt(k)' has no derivative for 'k'"),
        ("(k*y)^0.5", 0, "'(k*y)^0.5' has no derivative for 'k'"),
        ("(u - 1)^k", 2, "'(u - 1)^k' has no derivative for 'k', since its base is -1"),
        ("1; log(k + u)", 0, "the observed 'z' has no finite derivative for 'k'"),
        ("u^k + sqrt(k*u)", 0.5, None),
        ("where(t > k, sqrt(t - k), 0)", 1, None),
        ("where(u > 0, sqrt(k), 0)", 0, None),
    ],
)
def test_an_undefined_derivative_is_named(ode, k, words):
    ode, _, observed = ode.partition(";")
    model = model_of(ode, 1, observed or "y", k=k)
    experiments = bind(model, as_runs(pd.DataFrame({"run": "a", "time": [0, 1, 2], "z": 1}), model))
    grid = Grid.of(model, experiments)
    system = System.of(model)
    found = undefined_derivative(system, grid, simulate(system, grid, experiments[0].start[None]))
    assert words in found if words else found is None


RISING = pd.DataFrame({"run": "a", "time": np.arange(5.0), "z": 1 + 0.5 * np.arange(5.0)})


@pytest.mark.parametrize("method", ["lm", "shooting", "collocation(warm_start=false)", "adam(iterations=20)"])
def test_a_fit_that_an_undefined_derivative_stops_names_the_term_and_the_run(method):
    words = "in run 'a' at time 0, '(u - 1)^k' has no derivative for 'k'"
    with pytest.warns(ho.HybridoptWarning, match=f"did not converge.*{re.escape(words)}"):
        fit = ho.fit(model_of("(u - 1)^k", 1, k=2), RISING, method=method)
    assert fit.status is ho.Status.NOT_FINITE and words in fit.message


@pytest.mark.parametrize("method", ["lm", "shooting", "collocation(warm_start=false)"])
def test_a_fit_leaves_a_guess_at_which_a_root_has_no_derivative(method):
    table = RISING.assign(z=(1 + np.sqrt(0.16) * RISING["time"] / 2) ** 2)
    fit = ho.fit(model_of("(k*y)^0.5", 1, k=0), table, method=method)
    assert fit.parameters().loc["k", "value"] == pytest.approx(0.16, rel=1e-3)


def test_a_fit_that_fails_otherwise_keeps_its_status_and_names_the_run_without_a_derivative():
    runs = pd.concat([RISING.assign(u=2.0), RISING.assign(run="b", u=0.0)])
    model = model_of("exp(-c*y)*(u - 1)^k", 1, k=2, c=3)
    with pytest.warns(ho.HybridoptWarning, match=r"after 1 iterations.*run 'b'.*'\(u - 1\)\^k'"):
        fit = ho.fit(model, runs, method=ho.LM(iterations=1))
    assert fit.status is ho.Status.ITERATION_LIMIT


def test_a_held_parameter_needs_no_derivative():
    fit = ho.fit(model_of("c*(u - 1)^k", 1, k=2, c=1), RISING, method=ho.LM(hold=["k"]))
    assert fit.converged and fit.parameters()["value"]["c"] == pytest.approx(0.5)


def test_a_minimum_at_a_point_without_a_derivative_is_still_one():
    with pytest.warns(ho.HybridoptWarning, match="do not determine k"):
        fit = ho.fit(model_of("(k*y)^0.5", 1, k=0), RISING.assign(z=1 - 0.01 * RISING["time"]), method="lm")
    assert fit.converged and fit.parameters()["value"]["k"] == pytest.approx(0, abs=1e-9)
