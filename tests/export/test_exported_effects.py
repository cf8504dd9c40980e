"""Effects act as their formulas say, in a prediction and in what is exported."""

import functools
import runpy

import numpy as np
import pandas as pd
import pytest
import roadrunner
from scipy.integrate import solve_ivp

import hybridopt as ho

pytestmark = pytest.mark.filterwarnings("ignore:.*(did not converge|None converged|has one run)")

# Effects of every kind: by a state, throughout and by group, on a rate, a bounded yield and a fixed parameter.
MODEL = ho.Model.from_toml("""
species = { X = { initial = 0.5 }, S = { initial = 8.0 } }
inputs.clone = { group = true }
learn.net = { inputs = ["S"], outputs = [{ name = "mu", min = 0 }] }
reactions = [{ rate = "mu*X", stoichiometry = { X = "Y", S = -1 } }, { rate = "k*X", stoichiometry = { X = -1 } }]
observe = { X = { sd = 0.1 }, S = { sd = 0.2 }, mu = { sd = 0.1 } }
[parameters]
Y = { value = 0.4, estimate = true, min = 0.1, max = 0.9 }
k = 0.02
slower = { value = -0.3, estimate = true, prior_sd = 0.1, scales = "mu", where = "X/(1 + X)" }
dying = { value = 0.03, shifts = "k" }
""")
RUNS = pd.concat(
    pd.DataFrame({"run": clone, "clone": clone, "time": [1, 2, 3], "X": X, "S": S, "mu": 0.5})
    for clone, X, S in (("A", [0.6, 0.7, 0.9], [7.6, 7.1, 6.5]), ("B", [0.8, 1.4, 2.4], [7.3, 6.2, 4.2]))
)
RUN = RUNS.query("run == 'B'")


@functools.cache
def fitted(members):
    options = {"method": ho.LM(iterations=5), "decay": 0.1}
    return ho.ensemble(MODEL, RUNS, members=members, **options) if members else ho.fit(MODEL, RUNS, **options)


def expected(fit):
    return fit.predict(RUN, times=[3.0], intervals=False)[["X", "S", "mu"]].to_numpy()[0]


@pytest.mark.parametrize(
    ("bounds", "effect", "rate"),
    [
        ("", "shifts", 0.9),
        ("", "scales", 0.4 * np.exp(0.5)),
        (", min = 0.1", "scales", 0.1 + 0.3 * np.exp(0.5)),
        (", max = 1", "scales", 1 - 0.6 * np.exp(0.5)),
        (", min = 0, max = 1", "scales", 1 / (1 + 1.5 * np.exp(-0.5))),
    ],
)
def test_an_effect_keeps_its_target_within_bounds(bounds, effect, rate):
    model = ho.Model.from_toml(f"""
        states.y = {{ initial = 0, ode = "k" }}
        inputs.u = {{ default = 2 }}
        parameters = {{ k = {{ value = 0.4{bounds} }}, e = {{ value = 0.25, {effect} = "k", where = "u" }} }}
        observe.y = {{}}
    """)
    assert ho.simulate(model, pd.DataFrame({"time": [1.0]}), noise=0).to_frame()["y"].item() == pytest.approx(
        rate
    )
    assert float(ho.to_casadi(model)(0, 0, 2)[0]) == pytest.approx(rate)


def test_a_prior_weighs_in_as_one_more_reading():
    model = ho.Model.from_toml("""
        states.y = { initial = 0, ode = "k" }
        parameters.k = { value = 1, estimate = true, prior_sd = 0.1 }
        observe.y = { sd = 0.2 }
    """)
    fit = ho.fit(model, pd.DataFrame({"time": [1.0], "y": [2.0]}), method="lm")
    assert fit.parameters()["value"].item() == pytest.approx((100 * 1 + 25 * 2) / 125)


@pytest.mark.parametrize("members", [0, 2])
def test_the_formats_agree_with_predict(members, tmp_path):
    fit = fitted(members)
    ho.export(fit, tmp_path / "m.xml", run=RUN)
    runner = roadrunner.RoadRunner(str(tmp_path / "m.xml"))
    runner.integrator.relative_tolerance = 1e-10
    names = ["X", "S", "mu"] if members else ["[X]", "[S]", "mu"]
    np.testing.assert_allclose(runner.simulate(times=[0, 3], selections=names)[-1], expected(fit), rtol=1e-5)

    module = runpy.run_path(str(ho.export(fit, tmp_path / "m.py")[0]))
    start, clone = [0.5, 8] * (members or 1), [0, 1, 0]
    end = solve_ivp(module["rhs"], (0, 3), start, args=(clone,), rtol=1e-9, atol=1e-11).y[:, -1]
    np.testing.assert_allclose(module["observe"](3, end, clone), expected(fit), rtol=1e-5)
    slope, observed = (own.full().ravel() for own in ho.to_casadi(fit)(3, end, clone))
    np.testing.assert_allclose(slope, module["rhs"](3, end, clone))
    np.testing.assert_allclose(observed, expected(fit), rtol=1e-5)
    for to, name in {"c": "m.c", "matlab": "m.m", "pyomo": "p.py", "latex": "m.tex"}.items():
        assert "slower" in ho.export(fit, tmp_path / name, to=to)[0].read_text()


def test_onnx_says_that_it_lacks_the_effects(tmp_path):
    with pytest.warns(ho.HybridoptWarning, match="without the effects on mu"):
        ho.export(fitted(0), tmp_path / "m.onnx")
