"""A run's identity, and what is carried of the values that were estimated for it."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import curve_fit

import hybridopt as ho

TIME = np.linspace(0, 6, 13)
PER_RUN = ho.Model.from_toml("""
states.y = { initial = 1, ode = "-k*y + c" }
parameters = { k = { value = 1, estimate = true, per_run = true }, c = { value = 0.05, estimate = true } }
observe.y.sd = 0.01""")
RATES = (0.1, 0.2, 0.3, 0.4, 0.5)


def run(k, seed=0):
    noise = np.random.default_rng([seed, round(100 * k)]).normal(0, 0.01, len(TIME))
    return pd.DataFrame({"time": TIME, "y": 0.02 / k + (1 - 0.02 / k) * np.exp(-k * TIME) + noise})


@functools.cache
def fitted():
    return ho.fit(PER_RUN, [run(k) for k in RATES])


def test_a_new_run_with_a_training_runs_name_is_new():
    new = run(0.3, seed=1)
    assert fitted().training_runs[0] == "run1"
    assert fitted().wsse(new) == fitted().wsse(new.assign(run="other")) < 3


def test_a_training_run_is_known_under_another_name_after_saving_and_when_it_has_gone_on(tmp_path):
    fitted().save(tmp_path / "fit.json")
    later = pd.DataFrame({"time": [7.0], "y": [0.6]})
    pd.concat([run(0.1), later]).to_csv(tmp_path / "renamed.csv", index=False)
    assert ho.load(tmp_path / "fit.json").wsse(tmp_path / "renamed.csv") < 2


@pytest.mark.parametrize(
    "changed",
    [lambda t: t[t.time != 3], lambda t: t.round(3), lambda t: t.assign(y=t.y.where(t.time != 2, 0.83))],
)
def test_a_training_run_is_known_by_its_name_after_small_changes(changed):
    assert fitted().wsse(changed(run(0.1))) < 2 < fitted().wsse(run(0.1, seed=1))


def test_a_bare_list_of_times_under_a_training_runs_name_is_new_and_says_so():
    fit = ho.fit(PER_RUN, [run(k).assign(run=f"k{k}") for k in RATES])
    times = pd.DataFrame({"time": TIME})
    with pytest.warns(ho.HybridoptWarning, match="'k0.1' has a training run's name"):
        assert fit.predict(times.assign(run="k0.1"))["y"].equals(fit.predict(times)["y"])


def test_criteria_on_other_runs_use_those_runs_own_first_rows():
    def model(name, ode):
        text = f'name = "{name}"\nstates.y.ode = "{ode}"\nparameters.k = {{ value = 1, estimate = true }}'
        return ho.Model.from_toml(text + "\nobserve.y.sd = 0.01")

    table = pd.DataFrame({"time": TIME, "y": np.exp(-0.3 * TIME)})
    ranked = ho.select(
        [model("wrong", "-k*y^2"), model("right", "-k*y")], table, test=table.assign(y=3 * table.y), by="wsse"
    )
    assert ranked["candidate"][0] == "right" and ranked["wsse"][0] < 1e-3


def test_going_on_from_a_fit_keeps_the_per_run_values_and_their_uncertainty():
    runs = [run(k) for k in RATES]
    further = ho.fit(fitted(), runs, method=ho.LM(hold=["k"]))
    pd.testing.assert_frame_equal(further.start_values, fitted().start_values)
    before, after = (fit.predict(runs[0]).eval("y_true_upper - y").iloc[-1] for fit in (fitted(), further))
    assert after >= before


@pytest.mark.parametrize("method", ["lm", "shooting"])
def test_early_stopping_scores_a_run_as_the_fit_will(method):
    other = run(0.3, seed=1).assign(run="other")
    fit = ho.fit(PER_RUN, [run(k) for k in RATES], method=method, validation=other)
    assert fit.history["validation_wsse"].min() == pytest.approx(fit.wsse(other), rel=1e-3)
    assert fit.wsse(other) < 2


def test_a_training_runs_interval_counts_its_start_and_the_covariance():
    model = ho.Model.from_toml("""
    states.X = { initial = 0.4, estimate_initial = true, ode = "mu*X" }
    parameters.mu = { value = 0.1, estimate = true }
    observe.X.sd = 0.05""")
    time, own = np.tile([2.0, 4, 6, 8], 3), np.repeat(range(3), 4)

    def solution(t, mu, *starts):
        return np.array(starts)[own] * np.exp(mu * t)

    x = solution(time, 0.3, 0.2, 0.5, 0.8) + np.random.default_rng(0).normal(0, 0.03, 12)
    values, covariance = curve_fit(solution, time, x, [0.3, 1, 1, 1], np.full(12, 0.05), absolute_sigma=True)
    slopes = np.c_[time * solution(time, *values), np.eye(3)[own] * np.exp(values[0] * time)[:, None]]
    table = pd.DataFrame({"run": own, "time": time, "X": x})
    half = ho.fit(model, table).predict(table).eval("X_true_upper - X")
    np.testing.assert_allclose(half, 1.96 * np.sqrt(np.sum(slopes @ covariance * slopes, axis=1)), rtol=0.01)


SLOPE = ho.Model.from_toml("""
states.y = { initial = 0, ode = "k*u" }
inputs.u = {}
parameters.k = { value = 1, estimate = true, per_run = true }
observe.y.sd = 0.01""")
PROBLEM = ho.Problem(maximize="y", horizon=6, intervals=2, controls={"u": (0, 1)})


def sloped(slopes):
    return [pd.DataFrame({"time": TIME, "u": 1.0, "y": k * TIME}) for k in slopes]


def test_a_new_run_and_a_plan_get_students_prediction_interval():
    slopes = np.array([0.8, 0.9, 1.0, 1.05, 1.3, 1.1])
    plan = ho.optimize(ho.fit(SLOPE, sloped(slopes)), PROBLEM, starts=1)
    expected = 6 * np.array(stats.t.interval(0.95, 5, slopes.mean(), slopes.std(ddof=1) * np.sqrt(7 / 6)))
    np.testing.assert_allclose(plan.interval, expected, rtol=1e-3)
    np.testing.assert_allclose(
        plan.trajectory[["y_true_lower", "y_true_upper"]].iloc[-1], expected, rtol=1e-3
    )


def test_with_few_runs_the_interval_shows_their_spread_and_says_so():
    with pytest.warns(ho.HybridoptWarning, match="fewer than 5 runs show how k may differ"):
        plan = ho.optimize(ho.fit(SLOPE, sloped([0.5, 1, 1.5])), PROBLEM, starts=1)
    np.testing.assert_allclose(plan.interval, [1.2, 10.8], atol=0.01)


def test_a_run_that_says_nothing_of_its_value_does_not_move_the_mean():
    idle = pd.DataFrame({"time": TIME, "u": 0.0, "y": 0.0})
    fit = ho.fit(SLOPE, [*sloped([2.8, 2.9, 3, 3.1, 3.2]), idle])
    assert fit.predict(pd.DataFrame({"time": [0, 1], "u": 1}))["y"][1] == pytest.approx(3)


def test_a_bootstrap_predicts_a_training_run_by_the_members_that_saw_it():
    runs = sloped([0.5, 0.7, 1, 1.2, 1.5, 2])
    assert ho.ensemble(SLOPE, runs, members=6, method="lm").wsse(runs) < 1e-3


def test_small_readings_do_not_make_a_namesake_pass_for_a_training_run():
    model = ho.Model.from_toml("""
    states.y = { initial = 1e6, ode = "-k*y" }
    parameters.k = { value = 1, estimate = true, per_run = true }
    observe.y = { relative_sd = 0.05, noise = "lognormal" }""")
    time = np.arange(21.0)
    *train, new = (
        pd.DataFrame({"run": f"r{i % 5}", "time": time, "y": 1e6 * np.exp(-k * time)})
        for i, k in enumerate([2, 1.2, 1.4, 1.6, 1.8, 1.45])
    )
    fit = ho.fit(model, train)
    np.testing.assert_allclose(fit.predict(new)["y"], fit.predict(new.assign(run="other"))["y"])
