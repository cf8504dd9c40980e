"""`predict(update=True)` against the Kalman smoother, and on processes whose truth is known."""

import functools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from support import MONOD, design, ensembled, fitted

import hybridopt as ho

pytestmark = pytest.mark.filterwarnings("ignore:.*leaves the region")

# B is not measured. The source u and B's start are guesses, each with its own size as its sd.
LINEAR = ho.Model.from_toml("""
states.A = { ode = "-0.5*A + 0.2*B + F" }
states.B = { ode = "0.3*A - 0.1*B + u", initial = 2.0, estimate_initial = true }
inputs.F = {}
parameters.u = { value = 0.5, estimate = true }
observe.A = { sd = 0.1 }
""")


def smoothed(readings, steps):
    """Rauch, Tung and Striebel's smoother on (A, B, u, F), from the first reading."""
    step = expm(np.array([[-0.5, 0.2, 0, 1], [0.3, -0.1, 1, 0], [0, 0, 0, 0], [0, 0, 0, 0]]))
    move, push = step[:3, :3], step[:3, 3]
    filtered = [(np.array([readings[0], 2.0, 0.5]), np.diag([0.1, 2.0, 0.5]) ** 2)]
    ahead = []
    for k in range(1, steps):
        mean, covariance = move @ filtered[-1][0] + push, move @ filtered[-1][1] @ move.T
        ahead.append((mean, covariance))
        if k < len(readings):
            gain = covariance[:, 0] / (covariance[0, 0] + 0.1**2)
            mean, covariance = (
                mean + gain * (readings[k] - mean[0]),
                covariance - np.outer(gain, covariance[0]),
            )
        filtered.append((mean, covariance))
    found = [filtered[-1]]
    for (mean, covariance), (later, spread) in zip(filtered[-2::-1], ahead[::-1]):
        gain = covariance @ move.T @ np.linalg.inv(spread)
        found.insert(
            0, (mean + gain @ (found[0][0] - later), covariance + gain @ (found[0][1] - spread) @ gain.T)
        )
    return np.array([mean[:2] for mean, _ in found]), np.sqrt([c.diagonal()[:2] for _, c in found])


@settings(max_examples=8)
@given(st.integers(1, 6), st.integers(0, 1000))
def test_on_a_linear_model_it_is_the_kalman_smoother(known, seed):
    table = pd.DataFrame({"time": np.arange(8.0), "F": 1.0})
    true = ho.predict(LINEAR, table.assign(A_initial=3.0, B_initial=3.0))["A"]
    readings = true[:known] + np.random.default_rng(seed).uniform(-0.15, 0.15, known)
    found = ho.predict(LINEAR, table.assign(A=readings), update=True)
    mean, sd = smoothed(readings, 8)
    np.testing.assert_allclose(found[["A", "B"]], mean, rtol=1e-3)
    widths = found[["A_true_upper", "B_true_upper"]].to_numpy() - found[["A", "B"]].to_numpy()
    np.testing.assert_allclose(widths, 1.96 * sd, rtol=2e-3)
    assert list(found["known"]) == [k < known for k in range(8)]


def run_with(mu_max, name="new", seed=0, until=8, start=9.0, affinity=5.0):
    """Simulated at this growth rate, and measured until then."""
    plant = replace(MONOD, parameters={"mu_max": {"value": mu_max}, "K": {"value": affinity}})
    plan = pd.DataFrame(
        {"run": name, "time": np.linspace(0, 8, 17), "F": 0.03, "X_initial": 0.6, "S_initial": start}
    )
    table = ho.simulate(plant, plan, seed=seed).to_frame()
    table.loc[table["time"] > until, ["X", "S"]] = np.nan
    return table


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:the data do not determine K")
def test_an_unmeasured_state_is_recovered_with_honest_intervals():
    rng = np.random.default_rng(0)
    drawn = [0.4, 5.0] * np.exp(rng.normal(0, [0.08, 0.2], (76, 2)))
    runs = [run_with(rate, f"r{k}", k, 8, 6.0 + k % 8, own) for k, (rate, own) in enumerate(drawn)]
    fit = ho.fit(MONOD, pd.concat(runs[:16]))
    test = pd.concat(runs[16:], ignore_index=True)
    later = test["time"] > 0
    seen = test.assign(S=np.nan, X=test["X"].where(test["time"] <= 5))
    updated = fit.predict(seen, update=True)
    sds = (updated["S_true_upper"] - updated["S"]) / 1.96
    assert 0.6 < ((updated["S"] - test["S_true"]) / sds)[later].std() < 1.2
    errors = [np.std(table["S"] - test["S_true"]) for table in (updated, fit.predict(seen))]
    assert errors[0] < 0.4 * errors[1]


@pytest.mark.parametrize("source", [fitted, ensembled, lambda: MONOD])
@pytest.mark.filterwarnings("ignore:run 'new' differs")
def test_a_slower_run_is_followed(source):
    table = run_with(0.32, until=4)
    free, updated = (
        ho.predict(source(), table, update=update)["X"] - table["X_true"] for update in (False, True)
    )
    assert np.abs(updated).max() < 0.4 * np.abs(free).max()


def test_off_gas_is_a_soft_sensor():
    sensed = replace(MONOD, observe={"CER": {"value": "20*mu*X*V", "sd": 0.2}})
    plant = replace(sensed, parameters={**MONOD.parameters, "mu_max": {"value": 0.3}})
    plan = design(1, 400)
    updated = ho.predict(sensed, ho.simulate(plant, plan), update=True)
    np.testing.assert_allclose(updated["X"], ho.predict(plant, plan)["X"], rtol=0.02)


def test_a_typo_is_flagged_and_moves_nothing():
    table = run_with(0.4, until=5)
    clean = fitted().predict(table, update=True)
    assert not clean["unusual_run"].any() and set(clean["implausible"]) == {""}
    table.loc[10, "X"] *= 10
    with pytest.warns(ho.HybridoptWarning, match="implausible.*'X' = .* at time 5"):
        found = fitted().predict(table, update=True)
    assert found["implausible"][10] == "X"
    np.testing.assert_allclose(found["X"], clean["X"], rtol=0.03)


def test_a_run_that_hardly_grows_is_unusual():
    with pytest.warns(ho.HybridoptWarning, match="run 'new' differs"):
        assert fitted().predict(run_with(0.08), update=True)["unusual_run"].all()


def test_bounds_are_kept():
    model = ho.Model.from_toml("""
    states.S = { ode = "-k", initial = 1.0, min = 0 }
    parameters.k = { value = 0.1, estimate = true }
    observe.S = { sd = 0.1 }
    """)
    found = ho.predict(model, pd.DataFrame({"time": [0, 2, 4, 8], "S": [1, 0.7, 0.4, -0.1]}), update=True)
    assert found["S"].min() == 0 and found["S"][2] == pytest.approx(0.5, abs=0.01)


def test_the_command_forecasts_and_plots(cli):
    fitted().save("fit.json")
    run_with(0.37).query("time <= 4").to_csv("today.csv", index=False)
    status, _, _ = cli(
        *"predict fit.json today.csv --update --until 8 --out next.csv --plot next.png".split()
    )
    table = pd.read_csv("next.csv")
    assert status == 0 and table["time"][table["known"]].max() == 4
    assert table["X"].iloc[-1] == pytest.approx(run_with(0.37)["X_true"].iloc[-1], rel=0.08)
    assert cli(*"predict fit.json today.csv --until 2".split())[0] == 1


@pytest.mark.filterwarnings("ignore:'S' is predicted to be")
def test_looking_further_ahead_changes_nothing_of_the_past():
    model = replace(MONOD, reactions=[*MONOD.reactions, {"rate": "0.05*X", "stoichiometry": {"S": -1}}])
    run = run_with(0.4).query("time <= 4").assign(F=0.0, S=np.nan)
    near, far = (ho.predict(model, run, update=True, times=[4, 6, end])[:2] for end in (7, 30))
    pd.testing.assert_frame_equal(near, far, rtol=1e-3)


def test_a_total_that_ends_is_pointed_out():
    run = (
        run_with(0.4)
        .query("time <= 4")
        .assign(F=lambda table: 0.03 * table.time)
        .rename(columns={"F": "F_total"})
    )
    with pytest.warns(ho.HybridoptWarning, match="'F_total' ends at time 4"):
        ho.predict(MONOD, run, update=True, times=[8])


@functools.cache
def falling():
    model = ho.Model.from_toml("""
    states.S = { initial = 20, ode = "-q" }
    parameters.q = { value = 1, estimate = true }
    observe.S.sd = 0.1""")
    return ho.fit(
        model, ho.simulate(model, pd.DataFrame({"run": np.repeat(range(3), 12), "time": [*range(12)] * 3}))
    )


def falling_with(changes):
    """S falls by 1 an hour, is read until 7.5 h, and has these changes in its readings."""
    time = np.r_[np.arange(0, 7.6, 0.5), 12]
    readings = 20 - time + np.random.default_rng(0).normal(0, 0.08, len(time)) + changes(time)
    return pd.DataFrame({"time": time, "S": np.where(time < 12, readings, np.nan)})


@pytest.mark.parametrize(("after", "size"), [(6.5, 5), (6, 5), (4, -2), (1, 3)])
def test_readings_that_agree_on_a_shift_are_followed(after, size):
    with pytest.warns(ho.HybridoptWarning, match=f"'S' shift between times {after:g} and {after + 0.5:g}"):
        found = falling().predict(falling_with(lambda time: size * (time > after)), update=True)
    np.testing.assert_allclose(found["S"], 20 - found["time"] + size * (found["time"] > after), atol=0.2)
    assert found["unusual_run"].all() and set(found["implausible"]) == {""}


@pytest.mark.parametrize(
    "changes",
    [
        lambda time: 5 * (time == 7.5),
        lambda time: 5 * np.isin(time, [4, 4.5]),
        lambda time: 5 * (time == 7) - 5 * (time == 7.5),
    ],
    ids=["the last one", "two that pass", "two that disagree"],
)
def test_outliers_are_no_shift(changes):
    with pytest.warns(ho.HybridoptWarning, match="outliers"):
        found = falling().predict(falling_with(changes), update=True)
    np.testing.assert_allclose(found["S"], 20 - found["time"], atol=0.2)
