import math

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit

import hybridopt as ho
from hybridopt.data.read import as_runs
from hybridopt.dynamics.grid import Grid
from hybridopt.model.experiment import bind


def model_of(ode, initial=0, more=""):
    return ho.Model.from_toml(f'states.y = {{ initial = {initial}, ode = "{ode}" }}\n{more}')


def last(model, **columns):
    return ho.predict(model, pd.DataFrame(columns)).iloc[-1]


def nodes(model, **columns):
    return Grid.of(model, bind(model, as_runs(pd.DataFrame(columns), model))).time


PULSES = {  # around c, and the area of each
    "(c < z < c + 0.01)": 0.01,
    "(z >= c)*(z <= c + 0.01)": 0.01,
    "where(abs(z - c) < 0.005, 1, 0)": 0.01,
    "((z - c)^2 < 1e-6)": 0.002,
    "sigmoid(200*(z - c))*sigmoid(200*(c + 0.25 - z))": 0.25,
    "1/(1 + exp(-500*(z - c)))/(1 + exp(500*(z - c - 0.1)))": 0.1,
    "tanh(300*(z - c)) - tanh(300*(z - c - 0.1))": 0.2,
    "max(0, 1 - 100*abs(z - c))": 0.01,
    "exp(-((z - c)/0.01)^2)": 0.01 * np.sqrt(np.pi),
}


@pytest.mark.parametrize("pulse", PULSES)
@pytest.mark.parametrize(("clock", "estimate"), [("t", "false"), ("t", "true"), ("age", "false")])
def test_no_short_pulse_is_stepped_over(pulse, clock, estimate):
    more = (
        f'states.age = {{ initial = 0, ode = "1" }}\nparameters.c = {{ value = 33.3, estimate = {estimate} }}'
    )
    model = model_of(pulse.replace("z", clock), more=more)
    assert last(model, time=[0, 24, 48]).y == pytest.approx(PULSES[pulse], rel=1e-5)


def test_a_timed_feed_is_simulated_and_fitted():
    model = ho.Model.from_toml("""
    volume.initial = 1
    species.S.initial = 0
    parameters.c = { value = 50, estimate = true }
    feeds.F = { composition.S = "c", rate = "0.1*sigmoid(50*(t - 10))*sigmoid(50*(11 - t))" }
    observe.S.sd = 0.1
    """)
    table = pd.DataFrame({"time": [0, 24, 48], "S": [0, 10 / 1.1, 10 / 1.1]})
    fit = ho.fit(model, table)
    assert fit.converged
    assert list(fit.predict(table).iloc[-1][["S", "V"]]) == pytest.approx([10 / 1.1, 1.1], rel=1e-3)


def test_known_switches_are_nodes():
    more = "parameters = { c = { value = 7.3 }, e = { value = 2, estimate = true }, r = { value = 1, per_run = true } }"
    model = model_of(
        "(t > c) + (t > e) + (t >= 2*r) + (y > 1) + (T > 25)",
        more=f'{more}\ninputs.T.interpolation = "linear"',
    )
    assert list(nodes(model, time=[0, 10], T=[20, 40], r=2)) == [0, 2.5, 4, 7.3, 10]
    assert list(nodes(model_of("max(y - 1, 0)"), time=[0, 10])) == [0, 10]


@pytest.mark.parametrize("estimate", ["false", "true"])
def test_day_and_night_between_two_rows(estimate):
    model = model_of(
        "sin(2*pi*t/day) > 0.5", more=f"parameters.day = {{ value = 24, estimate = {estimate} }}"
    )
    assert last(model, time=[0, 16 * 24]).y == pytest.approx(16 * 8, rel=1e-8)


def test_the_peaks_of_a_fast_oscillation_are_counted():
    more = 'states.a = { initial = 0, ode = "2*pi*b" }\nstates.b = { initial = 1, ode = "-2*pi*a" }'
    expected = 16 * (0.5 - np.arcsin(0.9) / np.pi)
    assert last(model_of("a > 0.9", more=more), time=[0, 16]).y == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("ode", "area"), [("u == 0", 1), ("u != 0", 2), ("u >= 1", 2), ("u > 1", 1), ("not u", 1)]
)
def test_equality_counts_for_an_input_that_rests(ode, area):
    assert last(model_of(ode, more="inputs.u = {}"), time=[0, 1, 2, 3], u=[0, 1, 2, 2]).y == pytest.approx(
        area
    )


FED_ON_DEMAND = """
[states]
S = { initial = 2, ode = "3*(S < level) - t" }
fed = { initial = 0, ode = "where(S >= level, 0, 3)" }
[parameters]
level = { value = 0.5, estimate = true }
[observe]
S.sd = 0.01
fed.sd = 0.01
"""


def on_demand(t, level):
    """S falls to the level, is held there, and falls on once the pump is too weak."""
    held = np.maximum(2 - t**2 / 2, level)
    S = held - np.maximum(t - 3, 0) ** 2 / 2
    return pd.DataFrame({"time": t, "S": S, "fed": S - 2 + t**2 / 2})


def test_a_state_slides_along_its_threshold():
    expected = on_demand(np.array([0, 1, 2, 2.5, 4]), 0.5)
    found = ho.predict(ho.Model.from_toml(FED_ON_DEMAND), expected[["time"]])
    np.testing.assert_allclose(found[["S", "fed"]], expected[["S", "fed"]], atol=1e-7)


def test_the_level_that_a_state_is_held_at_is_estimated():
    fit = ho.fit(ho.Model.from_toml(FED_ON_DEMAND), on_demand(np.linspace(0, 4, 9), 0.8))
    assert fit.converged
    assert fit.parameters().iloc[0, 0] == pytest.approx(0.8, abs=1e-3)


def test_two_states_slide_at_once():
    model = ho.Model.from_toml("""[states]
    a = { initial = 2, ode = "5*(a < 1) - (b < 1) - 1" }
    b = { initial = 1.5, ode = "4*(b < 1) - 1" }
    open = { initial = 0, ode = "a < 1" }""")
    expected = [1, 1, 0.25 * (3 - 0.9)]  # a falls at 1 until 0.5, then at 1.25
    assert list(last(model, time=[0, 3])[["a", "b", "open"]]) == pytest.approx(expected, rel=1e-7)


def test_uptake_of_zero_order_stops_at_zero_and_follows_a_feed():
    model = model_of("u - (y > 0)", 1, 'inputs.u = {}\nstates.used = { initial = 0, ode = "y > 0" }')
    found = ho.predict(model, pd.DataFrame({"time": [0, 2, 3, 4, 5], "u": [0, 0.5, 0.25, 3, 0]}))
    np.testing.assert_allclose(found[["y", "used"]].T, [[1, 0, 0, 0, 2], [0, 1, 1.5, 1.75, 2.75]], atol=1e-7)


@pytest.mark.parametrize("method", ["lm", "shooting", "collocation"])
def test_growth_that_stops_with_its_substrate_is_fitted(method):
    model = ho.Model.from_toml("""
    species = { X = 0.2, S = { initial = 5, min = 0 } }
    parameters.mu = { value = 0.3, estimate = true }
    reactions = [{ rate = "mu*X*(S > 0)", stoichiometry = { X = 1, S = -2 } }]
    observe.X.sd = 0.05
    """)
    time = np.arange(0, 21, 1.5)

    def exact(t, mu):
        return np.minimum(0.2 * np.exp(mu * t), 2.7)

    values = exact(time, 0.25) + np.random.default_rng(0).normal(0, 0.05, len(time))
    fit = ho.fit(model, pd.DataFrame({"time": time, "X": values}), method=method)
    assert fit.converged
    assert fit.parameters().iloc[0, 0] == pytest.approx(
        curve_fit(exact, time, values, [0.25])[0][0], rel=1e-3
    )


def test_a_second_comparison_at_a_held_threshold_is_refused():
    model = model_of("3*(y < 1) - 1", 2, 'states.z = { initial = 0, ode = "2*y < 2" }')
    with pytest.raises(ho.SolveError, match="neither true nor false"):
        last(model, time=[0, 3])


def test_a_switch_can_stop_a_runaway():
    assert last(model_of("y^2*(y < 5)", 1), time=[0, 10]).y == pytest.approx(5, rel=1e-7)


def test_a_comparison_may_read_another():
    more = 'define.on = "t > 1"\ndefine.limit = "where(on, 3, 0.5)"'
    assert last(model_of("y < limit and (on or t < 9)", more=more), time=[0, 2]).y == pytest.approx(
        1.5, rel=1e-7
    )


def lagging(t, mu, lag):
    return 0.2 * np.exp(mu * np.maximum(t - lag, 0))


def decaying(t, k, level):
    reached = np.log(5 / level) / k
    return np.where(t < reached, 5 * np.exp(-k * t), level * np.exp(-4 * k * (t - reached)))


def dosed(t, k, start):
    return 50 / k * (np.exp(-k * np.maximum(t - start - 0.02, 0)) - np.exp(-k * np.maximum(t - start, 0)))


def delayed(t, a, lag):
    return a * np.maximum(t - lag, 0) ** 2.5 / 2.5


@pytest.mark.parametrize(
    ("ode", "exact", "guess", "method"),
    [
        *(("a*y*(t > b)", lagging, 2.2, method) for method in (None, "lm", "collocation")),
        ("a*y*(t > b)", lagging, 2, None),  # on a node
        ("a*y*sigmoid(1000*(t - b))", lagging, 2.2, None),
        ("a*y*min(1, max(0, 1e6*(t - b)))", lagging, 2.2, None),
        ("-y*where(y > b, a, 4*a)", decaying, 3, None),
        ("50*(t > b)*(t < b + 0.02) - a*y", dosed, 3.1, None),
        ("where(t > b, a*exp(1.5*log(t - b)), 0)", delayed, 2.2, None),
    ],
)
def test_a_switch_is_estimated_as_by_its_closed_form(ode, exact, guess, method):
    time = np.arange(13.0)
    values = exact(time, 0.35, 3.4) + np.random.default_rng(0).normal(0, 0.02, len(time))
    expected, covariance = curve_fit(exact, time, values, [0.35, 3.4], np.full(len(time), 0.02), True)
    sd = np.sqrt(np.diag(covariance))
    parameters = f"a = {{ value = 0.3, estimate = true }}\nb = {{ value = {guess}, estimate = true }}"
    model = model_of(ode, float(exact(0, 0.35, 3.4)), f"observe.y.sd = 0.02\n[parameters]\n{parameters}")
    fit = ho.fit(model, pd.DataFrame({"time": time, "y": values}), **({"method": method} if method else {}))
    found = fit.parameters().to_numpy()[:, :2].astype(float)
    assert fit.converged
    np.testing.assert_allclose((found[:, 0] - expected) / sd, 0, atol=0.1)
    np.testing.assert_allclose(found[:, 1], sd, rtol=0.05)


def test_each_run_has_its_own_lag():
    more = "observe.y.sd = 0.01\nparameters.lag = { value = 2, estimate = true, per_run = true }"
    time = np.arange(9.0)
    runs = [
        pd.DataFrame({"run": f"r{lag}", "time": time, "y": lagging(time, 0.35, lag)}) for lag in (1.3, 4.6)
    ]
    fit = ho.fit(model_of("0.35*y*(t > lag)", 0.2, more), pd.concat(runs))
    assert fit.converged
    np.testing.assert_allclose(fit.predict(pd.concat(runs))["y"], pd.concat(runs)["y"], rtol=1e-3)


def test_a_design_keeps_a_constraint_with_a_condition_in_it():
    problem = ho.Problem.from_toml("""
    maximize = "y"
    horizon = 4
    intervals = 4
    subject_to = ["where(t > 2, u, 0) <= 5"]
    at_end = ["integral(u*(t < 2)) <= 1"]
    controls.u = [0, 1]
    """)
    plan = ho.optimize(model_of("u*(t > 1.5)", more="inputs.u = {}"), problem)
    assert plan.objective == pytest.approx(2.5, rel=1e-4)


@pytest.mark.parametrize("constraint", ["(y < 1)", "y < 1 and u < 2", "y != 1", "not y < 1"])
def test_a_constraint_is_no_condition(constraint):
    with pytest.raises(ho.InputError, match="compares nothing|joins conditions|sets no limit"):
        ho.Problem.from_toml(f'maximize = "y"\nhorizon = 1\ncontrols.u = [0, 1]\nat_end = ["{constraint}"]')


@pytest.mark.parametrize("rows", [2, 3, 8])
@pytest.mark.parametrize(
    ("ode", "area"),
    [
        ("max(5 - age, 0) > 0", 5),
        ("min(age, 50) >= 50", 430),
        ("min(t, 240) <= 240", 480),
        ("sin(2*pi*age/24) > 0.9", 480 * np.arccos(0.9) / np.pi),
        ("sin(pi*t/24)^50", 480 * math.comb(50, 25) / 2**50),
        ("sin(pi*age/24)^50", 480 * math.comb(50, 25) / 2**50),
        ("exp(-1e4*(age + -37.3)^2)", 0.01 * np.sqrt(np.pi)),
        ("exp(-1e7*log(1e-30 + age/37.3)^2)", 37.3 * np.sqrt(np.pi / 1e7)),
        ("1 + (y <= 0)", 480),
    ],
)
def test_gaps_that_come_to_rest_waves_and_bells_are_followed(ode, area, rows):
    model = model_of(ode, more='states.age = { initial = 0, ode = "1" }')
    assert last(model, time=np.linspace(0, 480, rows)).y == pytest.approx(area, rel=1e-5)


def test_a_switch_that_leaves_zero_only_to_stop_itself_does_not_chatter():
    assert last(model_of("y <= 0"), time=[0, 100]).y == pytest.approx(0, abs=1e-6)


def lagged_growth(lags):
    time = np.arange(11.0)
    return [pd.DataFrame({"time": time, "y": np.exp(0.2 * np.maximum(time - lag, 0))}) for lag in lags]


@pytest.mark.parametrize("method", ["lm", "shooting"])
@pytest.mark.parametrize("first", [1.5, 0])
def test_a_per_run_lag_is_not_lost_before_the_start(first, method):
    more = """parameters.lag = { value = 2, estimate = true, per_run = true }
    parameters.mu = { value = 0.1, estimate = true }
    observe.y.sd = 0.05"""
    runs = lagged_growth([first, 2.2, 3.3, 4.1, 5.5, 2.7])
    fit = ho.fit(model_of("mu*y*(t > lag)", 1, more), runs, method=method)
    assert fit.parameters().loc["mu", "value"] == pytest.approx(0.2, rel=1e-3)
    assert fit.wsse(runs) < 0.01


def test_a_switching_time_in_an_observed_value_is_moved_to_where_the_data_put_it():
    more = """parameters.s = { value = 2.5, estimate = true }
    observe.z = { value = "y + (t > s)", sd = 0.05 }"""
    time = np.arange(11.0)
    with pytest.warns(ho.HybridoptWarning, match="do not determine s"):
        fit = ho.fit(model_of("1", more=more), pd.DataFrame({"time": time, "z": time + (time > 6.5)}))
    assert 6 <= fit.parameters().loc["s", "value"] < 7
