import numpy as np
import pandas as pd
import pytest
from support import BALANCES, HYBRID, MONOD, design, fitted, library, monod, shared, simulated, warns_if

import hybridopt as ho
from hybridopt.methods.adam import Moments

LEARNERS = [
    *(ho.MLP([3], activation) for activation in ("tanh", "sigmoid", "softplus")),
    ho.MLP([6], "relu"),
    ho.RBF(4),
    ho.RBF(4, normalized=True, centres="greedy"),
    ho.GP(8),
    *(ho.PLS(), ho.QPLS(), ho.NNPLS(), ho.NPLS()),
]
METHODS = [
    "shooting",
    "collocation",
    "lm",
    "adam(iterations=600, learning_rate=0.03)",
    "direct",
    "modified-direct",
    "staged",
]
IPOPT = [
    f"{name}(hessian='{hessian}', warm_start={warm})"
    for name in ("shooting", "collocation")
    for hessian, warm in (("gauss-newton", "true"), ("gauss-newton", "false"), ("exact", "false"))
]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("learner", LEARNERS, ids=repr)
@pytest.mark.filterwarnings("ignore:the fit did not converge. The method 'adam' had not converged after 600")
def test_every_learner_by_every_method_recovers_the_rate(learner, method):
    fit = ho.fit(HYBRID.with_learner(learner), simulated(rows=17), method=method)
    s = np.linspace(3, 13, 20)
    error = fit.learned["kinetics"].predict(s)["mu"] - monod(s)
    # A constant is off by 0.04 here, and the best straight line by 0.01.
    assert np.sqrt(np.mean(error**2)) < (0.02 if learner.type == "pls" else 0.012)
    assert fit.converged or "adam" in method


@pytest.mark.parametrize("method", IPOPT)
@pytest.mark.parametrize(
    ("name", "optimum"), [("pinene", 19.872), ("gasoil", 5.2366e-3), ("methanol", 9.0223e-3)]
)
def test_the_cops_optima(name, optimum, method):
    data = shared("cops") / f"{name}.csv"
    with warns_if(name == "methanol", "do not determine k1|'k5' is at its lower bound"):
        fit = ho.fit(library(name), data, method=method)
    compared = fit.compare(data)
    assert fit.converged
    assert ((compared.predicted - compared.measured) ** 2).sum() == pytest.approx(optimum, rel=1e-3)


@pytest.mark.parametrize("method", IPOPT)
def test_ipopt_trains_a_network_with_and_without_a_warm_start(method):
    fit = ho.fit(HYBRID, simulated(), method=method)
    assert fit.converged and fit.training_wsse == pytest.approx(fitted().training_wsse, rel=0.1)


@pytest.mark.parametrize("method", ["shooting", "collocation", "shooting(warm_start=false)"])
def test_an_oscillator_over_many_periods_from_a_poor_guess(method):
    model = ho.Model.from_toml("""
    states = { x = { initial = 2, ode = "a*x - b*x*y" }, y = { initial = 0.5, ode = "b*x*y - c*y" } }
    parameters.a = { value = 2, estimate = true }
    parameters.b = { value = 1, estimate = true }
    parameters.c = { value = 3, estimate = true }
    observe = { x = { sd = 0.05 }, y = { sd = 0.05 } }""")
    runs = ho.simulate(model, pd.DataFrame({"time": np.linspace(0, 40, 201)}))  # 14 periods
    fit = ho.fit(model.with_parameters(a=0.5, b=0.3, c=0.6), runs, method=method)
    assert fit.converged
    np.testing.assert_allclose(fit.parameters()["value"], [2, 1, 3], rtol=0.01)


@pytest.mark.parametrize("method", ["shooting", "collocation"])
def test_a_stiff_model_is_fitted(method):
    model = ho.Model.from_toml("""
    states.a = { initial = 1, ode = "-k*a" }
    states.b = { initial = 0, ode = "k*a - 1e5*b" }
    states.c = { initial = 0, ode = "1e5*b" }
    parameters.k = { value = 0.5, estimate = true }
    observe.c.sd = 0.01""")
    time = np.arange(8.0)
    fit = ho.fit(model, pd.DataFrame({"time": time, "c": 1 - np.exp(-0.3 * time)}), method=method)
    assert fit.converged and fit.parameters()["value"]["k"] == pytest.approx(0.3, rel=1e-3)


@pytest.mark.parametrize("method", ["shooting", "collocation"])
def test_state_bounds_are_enforced(method):
    model = ho.Model.from_toml("""
    states.y = { initial = 1, ode = "-k", min = 0 }
    parameters.k = { value = 0.1, estimate = true }
    observe.y.sd = 0.01""")
    fit = ho.fit(model, pd.DataFrame({"time": [0, 1, 2], "y": [1, 0.2, -0.6]}), method=method)
    assert fit.parameters()["value"]["k"] == pytest.approx(0.5, rel=1e-4)  # unbounded, it is 0.8


def test_lm_and_shooting_agree_on_a_minimum():
    tight = [ho.LM(tolerance=1e-10), ho.Shooting(warm_start=False, tolerance=1e-10)]
    lm, shooting = (ho.fit(fitted(), simulated(), method=method, decay=0.5) for method in tight)
    np.testing.assert_allclose(
        lm.learned["kinetics"].weights, shooting.learned["kinetics"].weights, atol=2e-3
    )
    assert lm.training_wsse == pytest.approx(shooting.training_wsse, rel=1e-4)


def test_adams_steps_are_those_of_kingma_and_ba():
    moments, m, v = Moments(3), 0, 0
    for t, gradient in enumerate(np.random.default_rng(0).normal(size=(20, 3)), 1):
        m, v = 0.9 * m + 0.1 * gradient, 0.999 * v + 0.001 * gradient**2
        expected = -m / (1 - 0.9**t) / (np.sqrt(v / (1 - 0.999**t)) + 1e-8)
        np.testing.assert_allclose(moments.direction(gradient, np.ones(3, bool)), expected, rtol=1e-12)


@pytest.mark.study
def test_adam_with_minibatches_and_dropout_trains_thousands_of_weights():
    method = ho.Adam(iterations=500, minibatch=0.9, dropout=0.5)
    assert (
        ho.fit(HYBRID.with_learner(ho.MLP([45, 45])), simulated(), method=method, decay=0.1).training_wsse < 2
    )


def test_the_embedded_npls_has_unit_and_nearly_orthogonal_loadings():
    text = HYBRID.to_toml().replace('inputs = ["S"]', 'inputs = ["S", "X", "V"]')
    block = ho.fit(ho.Model.from_toml(text).with_learner(ho.NPLS(2)), simulated()).learned["kinetics"]
    w, q = block.matrices["w"], block.matrices["q"]
    np.testing.assert_allclose(np.linalg.norm(np.c_[w, 0 * q], axis=1), 1)
    np.testing.assert_allclose(np.linalg.norm(q, axis=1), 1)
    assert abs(w[0] @ w[1]) < 0.1


def test_held_groups_stay_and_the_others_move():
    before = fitted().learned["kinetics"].matrices
    after = (
        ho.fit(fitted(), simulated(seed=1), method=ho.LM(hold=["weights", "biases"]))
        .learned["kinetics"]
        .matrices
    )
    assert [np.array_equal(before[name], after[name]) for name in ("W1", "b1", "W", "b")] == [
        True,
        True,
        False,
        False,
    ]


def test_decay_acts_on_the_named_groups_alone():
    matrices = (
        ho.fit(HYBRID, simulated(), method="lm", decay={"output_weights": 1e9}).learned["kinetics"].matrices
    )
    assert abs(matrices["W"]).max() < 1e-4 < abs(matrices["b"]).max()


@pytest.mark.parametrize("validation", ["noise", simulated(seed=1)], ids=["noise", "runs"])
def test_early_stopping_returns_the_lowest_validation_error(validation):
    model = HYBRID.with_learner(ho.MLP([12]))
    fit = ho.fit(model, simulated(), method=ho.LM(tolerance=1e-12), decay=0, validation=validation)
    assert "stopped early" in fit.message
    assert fit.record.validation_wsse == pytest.approx(fit.history["validation_wsse"].min(), rel=1e-3)
    assert fit.training_wsse > fit.history["wsse"].min()


def test_estimated_rates_respect_boluses():
    table = design(1, 33).assign(F_bolus=lambda t: 0.15 * (t.time == 4))
    rates = ho.estimate_rates(HYBRID, ho.simulate(MONOD, table, noise=0.2)).query("1 < time < 7")
    assert abs(rates["mu"] - monod(rates["S"])).max() < 0.03
    assert (rates["mu_sd"] > 0.001).all() and (rates["mu_sd"] < 0.05).all()


@pytest.mark.parametrize(
    ("model", "method", "reason"),
    [
        (
            ho.Model.from_toml(HYBRID.to_toml().replace("S = { sd = 0.1 }", "")),
            "modified-direct",
            "state S, which is not measured",
        ),
        (MONOD, "direct", "fits learned blocks, and this model has none"),
        (HYBRID.with_learner(ho.MLP([80, 80])), "lm", "method 'adam'"),
        (ho.Model.from_toml(BALANCES + '[define]\nmu = "0.1"'), "newton", "unknown method 'newton'"),
    ],
    ids=["unmeasured", "no learner", "too large", "unknown"],
)
def test_what_cannot_work_is_refused_with_the_reason(model, method, reason):
    with pytest.raises(ho.InputError, match=reason):
        ho.fit(model, simulated(), method=method)
