"""Estimates on a bound or with no single value, the model's own error, and an ensemble that goes on."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit
from scipy.stats import multivariate_normal
from support import MONOD, design, ensembled, fitted, simulated

import hybridopt as ho
from hybridopt.fitting import left_out
from hybridopt.report.pages import report_html
from hybridopt.uncertainty.variation import rate_gains

TIME = np.arange(0.0, 10)
DECAY = ho.Model.from_toml("""
states.A = { initial = 1, ode = "-k*A" }
parameters.k = { value = 0.2, estimate = true, min = 0.1, max = 0.3 }
observe.A.sd = 0.02""")


@pytest.mark.parametrize("method", ["shooting", "lm"])
@pytest.mark.parametrize(("rate", "words"), [(0.36, "upper bound, 0.3"), (0.07, "lower bound, 0.1")])
def test_an_estimate_on_its_bound_says_so(method, rate, words):
    table = pd.DataFrame({"time": TIME, "A": np.exp(-rate * TIME)})
    with pytest.warns(ho.HybridoptWarning, match=f"'k' is at its {words}"):
        fit = ho.fit(DECAY, table, method=method)
    k = fit.parameters().loc["k"]
    assert k["at_bound"] and not k["determined"] and k[["sd", "lower", "upper"]].isna().all()
    assert f"is at its {words}" in report_html(fit, table)


def test_one_near_its_bound_does_not():
    fit = ho.fit(DECAY, pd.DataFrame({"time": TIME, "A": np.exp(-0.299 * TIME)}))
    assert fit.parameters().loc["k", "determined"]


def test_an_ensemble_and_a_start_value_on_a_bound_say_so_too():
    table = pd.DataFrame({"time": TIME, "A": np.exp(-0.36 * TIME)})
    with pytest.warns(ho.HybridoptWarning, match="'k' is at its upper bound"):
        ho.ensemble(DECAY, table, members=2, method="lm")
    model = replace(
        DECAY, states={"A": {"initial": 0.5, "estimate_initial": True, "max": 0.9, "ode": "-k*A"}}
    )
    with pytest.warns(ho.HybridoptWarning, match="'A' is at its upper bound, 0.9 in run1"):
        ho.fit(model, table.assign(A=np.exp(-0.2 * TIME)), method="lm")


@pytest.mark.parametrize("other", ["a parameter", "another start"])
def test_unknowns_that_only_count_as_a_product_leave_the_interval_alone(other):
    model = ho.Model.from_toml(f"""
    states.X = {{ initial = 0.2, estimate_initial = true, min = 0, ode = "mu*X" }}
    states.S = {{ initial = 20, ode = "-q*X" }}
    parameters.mu = {{ value = 0.2, estimate = true, min = 0 }}
    parameters.q = {{ value = 1, estimate = true, min = 0, per_run = {str(other == "another start").lower()} }}
    observe.S.sd = 0.1""")

    def curve(time, c, mu):
        return 20 - c * np.expm1(mu * time)

    table = pd.DataFrame(
        {"time": TIME, "S": curve(TIME, 1, 0.3) + np.random.default_rng(1).normal(0, 0.06, 10)}
    )
    (c, mu), covariance = curve_fit(curve, TIME, table["S"], (1, 0.3), np.full(10, 0.1), absolute_sigma=True)
    slopes = np.array([np.expm1(9 * mu), 9 * c * np.exp(9 * mu)])
    sd = np.sqrt(slopes @ covariance @ slopes)
    with pytest.warns(ho.HybridoptWarning, match="do not determine (q, the start of X|the start of X, q)"):
        fit = ho.fit(model, table)
    assert fit.predict(table).eval("S_true_upper - S").iloc[-1] == pytest.approx(1.96 * sd, rel=0.02)
    with pytest.warns(ho.HybridoptWarning, match="taken as linear"):
        assert fit.sample(table, 1000).query("time == 9")["S"].std() == pytest.approx(sd, rel=0.1)


def relative_error(fit):
    error = fit.record.model_error
    return np.hypot(error.steady, error.drift)[0] / rate_gains(fit.record.system)[1][0]


@pytest.mark.filterwarnings("ignore:.*leaves the region")
def test_the_models_own_error_is_large_only_where_left_out_runs_show_one(tmp_path):
    """The network reads S alone, and the plant's growth also falls with X."""
    plant = replace(MONOD, define={"mu": "1.5*mu_max*S/(K + S)/(1 + X/2)"})
    fit = ho.fit(fitted().model, ho.simulate(plant, design(6)), method="lm")
    fit.save(tmp_path / "fit.json")
    assert relative_error(ho.load(tmp_path / "fit.json")) > 3 * relative_error(fitted())
    assert relative_error(fitted()) < 0.05
    assert fit.score(ho.simulate(plant, design(8), seed=1)[6:], by=(), intervals=True)["coverage"][0] > 0.9


def test_an_ensemble_goes_on_from_where_it_is():
    more = ho.fit(ensembled(), simulated(6), method="lm")
    assert isinstance(more, ho.Ensemble) and len(more.members) == 3 and len(more.training_runs) == 6
    assert more.training_wsse < min(1.3, ensembled().wsse(simulated(6)))
    for old, new in zip(ensembled().members, more.members):
        np.testing.assert_array_equal(old.learned["kinetics"].centre, new.learned["kinetics"].centre)


def test_a_poor_guess_does_not_put_an_estimate_on_its_bound():
    model = replace(
        DECAY,
        parameters={"k": {"value": 1e6, "estimate": True, "min": 0}},
        states={"A": {"initial": 0, "ode": "k"}},
    )
    assert (
        not ho.fit(model, pd.DataFrame({"time": TIME, "A": 2 * TIME}), method="lm")
        .parameters()
        .loc["k", "at_bound"]
    )


def test_an_update_that_reaches_a_bound_keeps_a_sharp_interval():
    model = ho.Model.from_toml("""
    states.A = { initial = 0, ode = "k + c" }
    parameters = { k = { value = 1, estimate = true, max = 1.1 }, c = { value = 1, estimate = true } }
    observe.A.sd = 0.02""")
    last = ho.predict(model, pd.DataFrame({"time": TIME, "A": 3 * TIME}), update=True).iloc[-1]
    assert last["A_true_upper"] - last["A"] == pytest.approx(1.96 * 0.02 * 9 / np.linalg.norm(TIME), rel=0.02)


def test_no_calibration_makes_a_first_row_surer_than_its_noise():
    runs = simulated().to_frame()[["run", "time", "F", "X", "S"]]
    shrunk = ho.Fit(replace(ho.fit(MONOD, runs, method="lm").record, calibration=0.01))
    assert shrunk.predict(runs[:1].assign(run="new")).eval("S_true_upper - S")[0] == pytest.approx(
        0.196, rel=0.1
    )


def test_the_likelihood_of_the_model_errors_sizes_is_the_normal_one():
    errors, steady, drift, others = np.hsplit(np.random.default_rng(0).normal(0, 5, (12, 13)), [1, 3, 9])
    found = left_out._log_likelihoods(errors[:, 0], steady, drift, others) - 6 * np.log(2 * np.pi)
    for (i, j), value in np.ndenumerate(found):
        root = np.c_[left_out._SIZES[i] * steady, left_out._SIZES[j] * drift, others, np.eye(12)]
        assert value == pytest.approx(multivariate_normal.logpdf(errors[:, 0], cov=root @ root.T))


@pytest.mark.filterwarnings("ignore:the data do not determine")
def test_a_stated_prior_is_in_the_interval():
    """The data fix a·b, so a stays as uncertain as its prior says, and b as much in proportion."""
    model = ho.Model.from_toml("""
        states.y = { initial = 2, ode = "a*b" }
        parameters = { a = { value = 1, estimate = true, prior_sd = 0.1 }, b = { value = 2, estimate = true } }
        observe.y.sd = 0.001
    """)
    time = np.arange(8.0)
    table = ho.fit(model, pd.DataFrame({"time": time, "y": 2 + 3 * time})).parameters()
    assert table["sd"].tolist() == pytest.approx([0.1, 0.3], rel=0.01)
