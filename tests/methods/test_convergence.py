"""Converged means a minimum, whatever the first guess."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit
from support import HYBRID, simulated, warns_if

import hybridopt as ho
from hybridopt.methods.training import Training

TIME = np.linspace(0, 120, 9)


def cells(mu, q, more="", rate="mu"):
    return ho.Model.from_toml(f"""
    states = {{ X = {{ initial = 2e8, ode = "({rate})*X" }}, G = {{ initial = 40, ode = "-q*X" }} }}
    observe = {{ X = {{ sd = 3e7 }}, G = {{ sd = 0.3 }} }}
    [parameters]
    mu = {{ value = {mu}, estimate = true, min = 0 }}
    q = {{ value = {q}, estimate = true, min = 0 }}
    {more}""")


def solution(t, mu, q):
    """With q in units of 1e-10."""
    x = 2e8 * np.exp(mu * t)
    return np.r_[x, 40 - q * 1e-10 * (x - 2e8) / mu]


SD = np.repeat([3e7, 0.3], len(TIME))
READINGS = solution(TIME, 0.025, 2) + 0.5 * SD * np.random.default_rng(0).normal(size=len(SD))
TABLE = pd.DataFrame({"time": TIME, "X": READINGS[: len(TIME)], "G": READINGS[len(TIME) :]})


@pytest.mark.parametrize("method", ["lm", "shooting", "collocation(warm_start=false)"])
@pytest.mark.parametrize("guess", [(0.02, 0), (0.02, 1e-16), (1e-10, 1e-10), (0, 0)])
def test_a_tiny_guess_changes_neither_the_estimate_nor_its_sd(guess, method):
    values, covariance = curve_fit(solution, TIME, READINGS, [0.02, 1], SD, absolute_sigma=True)
    fit = ho.fit(cells(*guess), TABLE, method=method)
    table = fit.parameters()
    assert fit.status is ho.Status.CONVERGED
    np.testing.assert_allclose(table["value"], values * [1, 1e-10], rtol=1e-3)
    np.testing.assert_allclose(table["sd"], np.sqrt(covariance.diagonal()) * [1, 1e-10], rtol=0.01)


@pytest.mark.parametrize("guess", [1e-3, 1e-8])
def test_a_tiny_guess_does_not_pass_for_knowledge(guess):
    model = cells(0.02, 1e-10, f"kd = {{ value = {guess}, estimate = true, min = 0 }}", "mu - kd")
    with pytest.warns(ho.HybridoptWarning, match="do not determine mu, kd"):
        ho.fit(model, TABLE)


@pytest.mark.study
@pytest.mark.parametrize("method", ["lm", "shooting"])
@pytest.mark.parametrize("bound", ["", "min = 0,"])
@pytest.mark.filterwarnings("ignore:'k' is at its lower bound")
def test_the_edge_of_the_models_domain_does_not_stop_the_other_unknowns(bound, method):
    model = ho.Model.from_toml(f"""
    states = {{ y = {{ initial = 0, ode = "sqrt(k) + c" }}, z = {{ initial = 0, ode = "c" }} }}
    parameters = {{ k = {{ {bound} value = 1, estimate = true }}, c = {{ value = 1, estimate = true }} }}
    observe = {{ y = {{ sd = 0.01 }}, z = {{ sd = 0.01 }} }}""")
    time = np.linspace(0, 6, 13)
    fit = ho.fit(model, pd.DataFrame({"time": time, "y": 0.1 * time, "z": 0.2 * time}), method=method)
    assert fit.converged and fit.training_wsse == pytest.approx(312.5, rel=1e-4)


@pytest.mark.parametrize("method", ["lm", "shooting", "lm,collocation"])
def test_a_fit_that_converges_keeps_its_best_validation_point(method):
    others = simulated(2, seed=4)
    fit = ho.fit(HYBRID, simulated(2, noise=3.0), method=method, decay=0.01, validation=others)
    lowest = fit.history["validation_wsse"].min()
    assert fit.status is ho.Status.STOPPED_EARLY
    assert (
        fit.wsse(others) == pytest.approx(lowest, rel=5e-3)
        and fit.history["validation_wsse"].iloc[-1] > lowest
    )


@pytest.mark.parametrize(("gap", "matters"), [(0.002, False), (0.01, False), (0.1, True)])
def test_a_gap_to_the_adaptive_integrator_is_judged_against_the_sd(gap, matters, monkeypatch):
    """No refinement closes this gap. With an sd of 0.05, the first two change no conclusion."""
    adaptive = Training.simulated
    monkeypatch.setattr(Training, "simulated", lambda *arguments: adaptive(*arguments) + gap)
    model = ho.Model.from_toml("""
    states.y = { initial = 2, ode = "-k*y" }
    parameters.k = { value = 1, estimate = true }
    observe.y.sd = 0.05""")
    time = np.arange(1.0, 9)
    table = pd.DataFrame({"time": time, "y": 2 * np.exp(-0.3 * time) + 0.05 * (-1) ** time})
    with warns_if(matters, "does not hold up under adaptive integration: 'y' in run 'run1'"):
        fit = ho.fit(model, table, method="lm")
    assert fit.status is (ho.Status.INACCURATE if matters else ho.Status.CONVERGED)


def test_adam_with_steps_too_short_to_get_there_has_not_converged():
    model = ho.Model.from_toml("""
    states.y = { initial = 0, ode = "k" }
    parameters.k = { value = 1, estimate = true }
    observe.y.sd = 0.1""")
    table = pd.DataFrame({"time": [1, 2, 3], "y": [500, 1000, 1500]})
    with pytest.warns(ho.HybridoptWarning, match="did not converge"):
        assert not ho.fit(model, table, method=ho.Adam(iterations=50)).converged
