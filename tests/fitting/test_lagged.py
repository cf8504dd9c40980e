import numpy as np
import pandas as pd
import pytest
from support import HYBRID, simulated

import hybridopt as ho

TANK = """
states.y = { initial = 0, ode = "u - k*y" }
inputs = { u = {}, w = {} }
parameters.k = { value = 0.5, estimate = true }
observe.y.sd = 0.02
[parallel]
learner = "pls"
inputs = ["u", "w"]
past = ["y", "w"]
past_residuals = true
"""
ARX = (
    'inputs.u = {}\nobserve.y = {}\n[reference]\nlearner = { type = "pls", latent = 2 }\npast = ["y", "u"]\n'
)


def record():
    """A tank whose sensor also feels a disturbance w that the balance lacks."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"time": np.arange(160.0), "u": rng.uniform(0, 1, 160), "w": rng.normal(size=160)})
    tank = ho.predict(ho.Model.from_toml(TANK.split("[parallel]")[0]), table)["y"]
    return table.assign(y=tank + 0.2 * table.w * (table.time > 0) + rng.normal(0, 0.02, 160))


@pytest.mark.parametrize("mode", ["one-step", "free"])
@pytest.mark.parametrize(
    "learner", [ho.PLS(), ho.QPLS(3), ho.NNPLS(3), ho.MLP([2]), ho.RBF(12), ho.GP(8)], ids=repr
)
def test_a_parallel_hybrid_beats_its_balances_later_in_the_record(learner, mode, tmp_path):
    early, late = ho.read_runs(record()).split(at=100)
    ho.fit(ho.Model.from_toml(f'{TANK}mode = "{mode}"').with_learner(learner), early).save(
        tmp_path / "fit.json"
    )
    fit = ho.load(tmp_path / "fit.json")
    assert fit.mode == mode and fit.wsse(late) < 0.2 * fit.base.wsse(late)


@pytest.mark.parametrize("mode", ["one-step", "free"])
@pytest.mark.parametrize("text", [TANK, ARX, ARX + "step = 1.5\n"], ids=["parallel", "arx", "resampled"])
@pytest.mark.filterwarnings("ignore:.*leaves the region seen in training")
def test_a_later_measurement_changes_no_earlier_prediction(text, mode):
    table = record()
    fit = ho.fit(ho.Model.from_toml(f'{text}mode = "{mode}"'), table[:100])
    before, after = (fit.predict(t)["y"] for t in (table, table.assign(y=table.y + (table.time == 120))))
    assert before[:121].equals(after[:121])
    assert before.equals(after) == (mode == "free")


def test_measured_inputs_of_a_learned_block_look_back_only():
    fit = ho.fit(ho.Model.from_toml(HYBRID.to_toml().replace('["S"]', '["measured(S)"]')), simulated())
    table = simulated()[:1].to_frame()
    before, after = (
        fit.predict(t)[["X", "S", "mu"]] for t in (table, table.assign(S=table.S + (table.time == 4)))
    )
    assert fit.mode == "one-step" and before[:5].equals(after[:5]) and not before.equals(after)


def test_an_arx_model_recovers_its_coefficients():
    u, y = np.random.default_rng(0).normal(size=60), [0.0]
    for value in u[:-1]:
        y.append(0.7 * y[-1] + 0.4 * value)
    fit = ho.fit(ho.Model.from_toml(ARX), pd.DataFrame({"time": range(60), "u": u, "y": y}))
    np.testing.assert_allclose(fit.regression.predict(np.eye(2))["y"], [0.7, 0.4], atol=1e-9)


def test_options_that_a_reference_model_ignores_are_named():
    model = ho.Model.from_toml(
        'inputs.u = {}\nobserve.y = {}\nreference = { learner = "pls", past = ["y", "u"] }'
    )
    table = pd.DataFrame({"time": range(20), "u": np.sin(range(20)), "y": np.cos(range(20))})
    with pytest.warns(ho.HybridoptWarning, match="no effect: method, starts"):
        ho.fit(model, table, method="adam", starts=3)
