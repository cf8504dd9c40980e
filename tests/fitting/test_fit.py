import json
import pickle
import signal

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit
from sklearn.metrics import mean_squared_error, r2_score
from support import HYBRID, MONOD, design, ensembled, fitted, simulated, warns_if

import hybridopt as ho
from hybridopt.methods.monitor import Monitor

DECAY = """
states.y = { initial = 2, ode = "-k*y + c" }
parameters = { k = { value = 1, estimate = true, min = 0 }, c = { value = 0.1, estimate = true } }
observe.y.sd = 0.02
"""


@pytest.mark.parametrize("make", [fitted, ensembled])
def test_predictions_survive_saving_and_pickling(make, tmp_path):
    make().save(tmp_path / "fit.json")
    for again in (ho.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(make()))):
        pd.testing.assert_frame_equal(again.predict(design(5)), make().predict(design(5)), check_exact=True)


def test_a_resaved_fit_opens(tmp_path):
    fitted().save(tmp_path / "fit.json")
    text = json.dumps(json.loads((tmp_path / "fit.json").read_text()), indent=2)
    (tmp_path / "fit.json").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    assert ho.load(tmp_path / "fit.json").wsse(simulated()) == fitted().wsse(simulated())


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:900], "cut short"),
        (lambda text: text.replace('"version": 3', '"version": 4'), "format version 4.*Upgrade"),
        (lambda text: text.replace('"weights": [', '"weights": [1, '), "weights: expected 10 numbers"),
        (lambda text: text.replace("mu*X", "__import__('os')"), "unknown function"),
        (lambda text: "[]", "not a saved hybridopt fit"),
    ],
)
def test_a_damaged_fit_is_refused(damage, message, tmp_path):
    fitted().save(tmp_path / "fit.json")
    (tmp_path / "fit.json").write_text(damage((tmp_path / "fit.json").read_text()))
    with pytest.raises(ho.InputError, match=f"fit.json: .*{message}"):
        ho.load(tmp_path / "fit.json")


def test_the_seed_decides_the_result():
    same, other = (ho.fit(HYBRID, simulated(), seed=seed).learned["kinetics"].weights for seed in (0, 1))
    assert np.array_equal(same, fitted().learned["kinetics"].weights) and not np.allclose(same, other)


def test_the_units_of_the_data_do_not_matter():
    text = HYBRID.to_toml().replace("sd = 0.05", "sd = 5e8").replace('"-2"', '"-2e-10"')
    table = simulated().to_frame()
    table[["X", "X_initial"]] *= 1e10
    assert ho.fit(ho.Model.from_toml(text), table).training_wsse == pytest.approx(
        fitted().training_wsse, rel=1e-3
    )


def test_a_prediction_reads_no_later_measurement():
    table = simulated().to_frame().drop(columns=["X_initial", "S_initial"])
    changed = table.assign(X=table.X + (table.time > 0))
    pd.testing.assert_frame_equal(fitted().predict(table), fitted().predict(changed))


def test_scores_and_criteria_count_only_measured_points():
    table = simulated().to_frame().assign(S=lambda t: t.S.where(t.time % 2 == 0))
    compared, scores = fitted().compare(table), fitted().score(table, by="variable").set_index("variable")
    measured, predicted = compared.query("variable == 'S'")[["measured", "predicted"]].to_numpy().T
    mse = mean_squared_error(measured, predicted)
    assert list(scores.loc["S", ["points", "mse", "wsse", "r2"]]) == pytest.approx(
        [20, mse, mse / 0.01, r2_score(measured, predicted)]
    )
    n, k, squares, criteria = (
        56,
        10,
        np.sum((compared.measured - compared.predicted) ** 2),
        fitted().criteria(table),
    )
    assert criteria["aicc"] == pytest.approx(n * np.log(fitted().wsse(table)) + 2 * k * n / (n - k - 1))
    assert criteria["bic"] == pytest.approx(-n / 2 * np.log(squares) - k / 2 * np.log(n / 2 / np.pi))
    assert criteria["rsse"] == pytest.approx(squares / np.sum(compared.measured**2))


def test_estimates_and_covariance_agree_with_scipy():
    def solution(t, k, c):
        return c / k + (2 - c / k) * np.exp(-k * t)

    time = np.repeat(np.arange(1.0, 9), 2)  # replicates, each with an sd of its own
    sd = 0.02 + 0.01 * time
    y = solution(time, 0.5, 0.2) + 0.5 * sd * np.random.default_rng(0).normal(size=len(time))
    fit = ho.fit(ho.Model.from_toml(DECAY), pd.DataFrame({"time": time, "y": y, "y_sd": sd}))
    values, covariance = curve_fit(solution, time, y, sigma=sd, absolute_sigma=True)
    np.testing.assert_allclose(fit.parameters()["value"], values, rtol=1e-3)
    np.testing.assert_allclose(fit.covariance(), covariance, rtol=5e-3)
    k = fit.parameters().loc["k"]
    assert k.lower * k.upper == pytest.approx(k.value**2)  # log-normal


def test_a_measurement_covariance_gives_generalised_least_squares():
    model = ho.Model.from_toml("""
    states.y = { initial = 0, ode = "k" }
    parameters.k = { value = 1, estimate = true }
    observe = { a = { value = "y", sd = 1, correlation = { b = 0.8 } }, b = { value = "y", sd = 2 } }""")
    weights = np.linalg.solve([[1, 1.6], [1.6, 4]], [1, 1])
    with pytest.warns(ho.HybridoptWarning, match="do not determine k"):  # it is 1.7 ± 1.8
        fit = ho.fit(model, pd.DataFrame({"time": [1], "a": [2.0], "b": [3.0]}))
    assert fit.parameters()["value"]["k"] == pytest.approx(weights @ [2, 3] / weights.sum(), rel=1e-5)


@pytest.mark.study
def test_intervals_cover_the_truth():
    tables = [ho.fit(MONOD, simulated(seed=seed), method="lm").parameters() for seed in range(40)]
    assert 0.86 <= np.mean([(t.lower <= [0.4, 5]) & (t.upper >= [0.4, 5]) for t in tables]) < 1


def test_undetermined_parameters_are_named():
    model = ho.Model.from_toml(DECAY.replace("-k*y + c", "-k*c*y"))
    with pytest.warns(ho.HybridoptWarning, match="do not determine k, c"):
        ho.fit(model, pd.DataFrame({"time": [1, 2, 3], "y": [1.0, 0.5, 0.25]}))


def test_per_run_parameters_and_open_starts_are_estimated():
    model = ho.Model.from_toml("""
    states.y.ode = "-k*y"
    parameters.k = { value = 1, estimate = true, per_run = true }
    observe.y.sd = 0.01""")
    time = np.linspace(2, 6, 30)
    first_is_off = 0.03 * (time == 2)
    runs = [pd.DataFrame({"time": time, "y": np.exp(-k * (time - 2)) + first_is_off}) for k in (0.2, 0.4)]
    np.testing.assert_allclose(ho.fit(model, runs).start_values, [[1, 0.2], [1, 0.4]], atol=0.01)


def test_extrapolation_is_flagged_and_named():
    assert not fitted().predict(simulated())["extrapolates"].any()
    with pytest.warns(ho.HybridoptWarning, match="'S' leaves the region seen in training, first in run 'r1'"):
        far = fitted().predict(design(1).assign(S_initial=60.0))
    near = fitted().predict(design(1))
    assert far["extrapolates"].all()
    assert (far.X_true_upper - far.X).iloc[3] > 3 * (near.X_true_upper - near.X).iloc[3]


def test_a_model_with_nothing_to_estimate_is_only_scored():
    fit = ho.fit(ho.Model.from_toml(MONOD.to_toml().replace("true", "false")), simulated())
    assert "nothing to estimate" in fit.message and fit.training_wsse == pytest.approx(1, abs=0.3)


def test_starts_are_counted():
    fit = ho.fit(MONOD, simulated(), starts=3, method="lm")
    assert (
        len(fit.starts) == 3
        and f"{fit.starts['best'].sum()} of 3 starts reached the best value" in fit.message
    )


@pytest.mark.parametrize("method", ["lm", "shooting(warm_start=false)", "adam"])
def test_ctrl_c_keeps_the_best_so_far(method, monkeypatch):
    record = Monitor.record
    costs = []

    def interrupting(self, objective, values, cost, patience):
        costs.append(cost)
        if len(self.history) == 3:
            signal.raise_signal(signal.SIGINT)
        return record(self, objective, values, cost, patience)

    monkeypatch.setattr(Monitor, "record", interrupting)
    with pytest.warns(ho.HybridoptWarning, match="interrupted"):
        fit = ho.fit(HYBRID, simulated(), method=method)
    assert not fit.converged and len(fit.history) == 4
    assert fit.training_wsse == pytest.approx(fit.history["wsse"][np.argmin(costs)], rel=0.01)


def test_a_time_limit_marks_the_fit_and_its_predictions():
    with pytest.warns(ho.HybridoptWarning, match="the fit did not converge. The time limit"):
        fit = ho.fit(HYBRID, simulated(), time_limit=1e-9)
    with pytest.warns(ho.HybridoptWarning, match="did not converge. The time limit"):
        fit.predict(simulated())


def test_a_nan_at_the_start_is_named():
    model = ho.Model.from_toml(MONOD.to_toml().replace("mu_max*S", "log(7 - S)*mu_max"))
    with pytest.raises(ho.SolveError, match="run 'r2' at time 0, 'mu' is nan where X = 0.6, S = 9"):
        ho.fit(model, simulated())


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        (lambda t: t.assign(V=1 + 0.1 * t.time), "volume balance does not close"),
        (lambda t: t.drop(columns="F").assign(F_total=0.01 * (t.time % 5)), "'F_total' falls after time 4"),
        (lambda t: t.drop(columns="S"), "'S' is never measured"),
        (lambda t: t.assign(X_initial=5.0), "'X' starts at 5 by the column's value"),
        (lambda t: t.assign(sample=0.2), "runs dry"),
    ],
)
def test_check_warns(change, warning):
    table = simulated().to_frame().assign(V=ho.predict(MONOD, design())["V"])
    found = ho.check(HYBRID, table)
    assert (found.warnings, found.ignored, list(found.runs["X"])) == ([], ["X_true", "S_true"], [9] * 4)
    # A wrong flow upsets the volume balance too.
    with pytest.warns(ho.HybridoptWarning, match=f"{warning}|volume balance does not close"):
        changed = ho.check(HYBRID, change(table))
    assert any(warning in text for text in changed.warnings)


def test_a_reading_on_the_row_of_a_step_sees_the_new_value_and_check_says_so():
    model = ho.Model.from_toml("""
    states.X = { initial = 1, ode = "0" }
    inputs.air = {}
    observe.CO2 = { value = "X/air", sd = 0.01 }""")
    table = pd.DataFrame({"time": [0, 2, 4], "air": [1, 2, 2], "CO2": [1, 1, 0.5]})
    assert list(ho.predict(model, table)["CO2"]) == [1, 0.5, 0.5]
    with pytest.warns(ho.HybridoptWarning, match="'CO2' is measured at time 2, where 'air' steps"):
        ho.check(model, table)


NOISY = [-1.2, 0.9, 0.4, 2.9, 3.1, 6.2, 6.9]
SMOOTH = [2.0, 2.5, 3.2, 4.1, 5.2, 6.6, 8.4]
FALLING = [0.5, 0.4, 0.3, 0.2, 0.2, 0.1, 0.1]


@pytest.mark.parametrize(
    ("observe", "start", "readings", "is_far"),
    [
        ("", 0, NOISY, False),
        ("", 0, SMOOTH, True),
        ("", 1, [1000 + 600 * k + 700 * (k % 2) for k in range(7)], True),
        ("sd = 0.1", 0, NOISY, True),
        ("relative_sd = 0.2", 1, FALLING, False),
        ("relative_sd = 0.2", 500, FALLING, True),
        ('relative_sd = 0.2, noise = "lognormal"', 1, FALLING, False),
        ('relative_sd = 0.5, noise = "lognormal"', 500, FALLING, True),
    ],
)
def test_a_start_value_is_doubted_only_beyond_the_noise(observe, start, readings, is_far):
    model = ho.Model.from_toml(f'states.y = {{ initial = {start}, ode = "0" }}\nobserve.y = {{ {observe} }}')
    with warns_if(is_far, f"'y' starts at {start} by the model's value"):
        found = ho.check(model, pd.DataFrame({"time": range(7), "y": readings}))
    assert len(found.warnings) == is_far
