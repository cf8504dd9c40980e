"""Boluses of outflows, feeding rules and withdrawals from a logged volume, against closed forms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import hybridopt as ho

VESSEL = """
time_unit = "h"
volume = { initial = 14.0, unit = "mL" }
species = { X = 1.0, S = { initial = 2.0, unit = "g/L" } }
feeds.medium.composition = { S = 10 }
"""
GROWING = """
time_unit = "h"
volume = { initial = 1.0, unit = "L" }
species = { X = 1.0, S = { initial = 5.0, unit = "g/L" } }
feeds.G.composition = { S = 100 }
parameters.mu = { value = 0.1, estimate = true }
reactions = [{ rate = "mu*X", stoichiometry = { X = 1, S = -5 } }]
observe = { X = { sd = 0.01 }, S = { sd = 0.05 } }
"""


def last(model, **columns):
    return ho.predict(ho.Model.from_toml(model), pd.DataFrame(columns)).iloc[-1]


def test_an_exchange_of_medium_withdraws_first():
    columns = {"time": range(4), "medium_bolus": [0, 7, 7, 0], "waste_bolus": [0, 7, 7, 0]}
    found = last(VESSEL + "outflows.waste = {}", **columns)
    assert found[["V", "X", "S"]].tolist() == pytest.approx([14, 0.25, 8])


@pytest.mark.parametrize("share", [0, 0.6, 1])
def test_a_bolus_holds_back_what_the_same_volume_at_a_rate_does(share):
    model = VESSEL + f"outflows.waste.retain.X = {share}"
    at_once = last(model, time=[0, 1], medium=0, waste_bolus=[7, 0])
    slowly = last(model, time=[0, 1], medium=0, waste=7)
    assert at_once[["V", "X", "S"]].tolist() == pytest.approx(slowly[["V", "X", "S"]].tolist())
    assert at_once["X"] == pytest.approx(2**share)


def test_a_withdrawal_of_everything_is_refused():
    with pytest.raises(
        ho.InputError, match="at time 1: the volume is 14, and a withdrawal of 15 leaves nothing"
    ):
        last(VESSEL + "outflows.waste = {}", time=[0, 1, 2], medium=0, waste_bolus=[0, 15, 0])


def test_a_state_can_count_boluses():
    states = 'states.fed = { initial = 0, ode = "10*medium", counts_boluses = true }\n'
    states += 'states.pumped = { initial = 0, ode = "10*medium" }'
    found = last(VESSEL + states, time=[0, 1, 2], medium=0.5, medium_bolus=[0, 2, 0])
    assert found[["fed", "pumped"]].tolist() == pytest.approx([30, 10])


def test_a_bolus_repeats_until_the_next_word_on_it():
    nan = np.nan
    columns = {
        "time": [0, 2, 12, 20, 30],
        "medium_bolus": [0, 1, 3, 0, 0],
        "medium_every (min)": [nan, 240, 300, 0, nan],
    }
    assert last(VESSEL, **columns)["V"] == pytest.approx(14 + 3 * 1 + 2 * 3)


@pytest.mark.parametrize(
    ("columns", "added"),
    [
        ({"time": [0, 4, 10], "medium_bolus": [1, None, None], "medium_every": [1, 2, None]}, 7),
        ({"time": [0, 3, 10], "medium_bolus": [1, None, None], "medium_every": 2}, 5),
        ({"time": [0, 2, 10], "medium_bolus": [None, 1, None], "medium_every": [2, None, None]}, 4),
        ({"time": [0, 4, 8], "medium_bolus": [1, 0, None], "medium_every": [2, None, None]}, 3),
        ({"time": [0, 4, 8], "Medium_bolus_per_V": [0.5, None, None], "Medium_every": 4}, 14 * 1.25),
    ],
    ids=["new period", "filled down", "later first bolus", "one skipped", "other case"],
)
def test_a_period_holds_like_a_rate(columns, added):
    assert last(VESSEL, **columns)["V"] == pytest.approx(14 + added)


def test_a_rule_follows_its_mapped_flow_and_a_threshold_holds():
    mapped = VESSEL + 'columns.medium = { column = "Feed", factor = 1000 }'
    assert last(mapped, time=[0, 2], Feed_bolus_per_V=[0.5, None], Feed_every=1)["V"] == pytest.approx(
        14 * 2.25
    )
    assert (
        last(VESSEL, time=[0, 1, 2], medium_below_S=[1, None, None], medium_to_S=[None, 5, None])["V"] == 14
    )
    with pytest.warns(ho.HybridoptWarning, match="'medium_every' is not used"):
        last(VESSEL, time=[0, 2], medium=0, medium_every=1)


def test_boluses_and_rates_in_proportion():
    assert last(VESSEL, time=[0, 3], medium_bolus_per_V=[0.1, 0], medium_every=[1, 0])["V"] == pytest.approx(
        14 * 1.1**3
    )
    assert last(VESSEL, **{"time": [0, 3], "medium_bolus_per_V (%)": [10, 0]})["V"] == pytest.approx(15.4)
    assert last(VESSEL, time=[0, 3], medium_per_V=0.1, medium=1)["V"] == pytest.approx(24 * np.exp(0.3) - 10)
    assert last(GROWING, time=[0, 5], G_per_X=0.01)["V"] == pytest.approx(1 + 0.1 * (np.exp(0.5) - 1))


def topped_up(mu, times):
    """By SciPy, in amounts."""
    cells, sugar, volume = 1.0, 5.0, 1.0
    for start, stop in zip(times, times[1:]):
        if sugar / volume < 3:
            added = (6 * volume - sugar) / (100 - 6)
            sugar, volume = sugar + 100 * added, volume + added
        found = solve_ivp(
            lambda _, y: mu * y[0] * np.array([1, -5]), (start, stop), [cells, sugar], rtol=1e-10
        )
        cells, sugar = found.y[:, -1]
    return [cells / volume, sugar / volume, volume]


TOP_UP = pd.DataFrame({"time": [0, 12], "G_to_S": [6, None], "G_below_S": [3, None], "G_every": [2, None]})


def test_a_top_up_acts_only_below_its_threshold():
    found = ho.predict(ho.Model.from_toml(GROWING), TOP_UP).iloc[-1]
    assert found[["X", "S", "V"]].tolist() == pytest.approx(topped_up(0.1, range(0, 13, 2)), rel=1e-6)


def test_a_fit_follows_rules_that_it_was_not_trained_with_and_is_trained_with_them(tmp_path):
    model = ho.Model.from_toml(GROWING)
    truth = model.with_parameters(mu=0.12)
    expected = pytest.approx(topped_up(0.12, range(0, 13, 2)), rel=1e-3)
    plain = ho.simulate(truth, pd.DataFrame({"time": range(6), "G": 0.0}), noise=0)
    ruled = ho.simulate(
        truth, pd.concat([TOP_UP, pd.DataFrame({"time": range(1, 12)})]).sort_values("time"), noise=0
    )
    assert ho.predict(truth, ruled).iloc[-1][["X", "S", "V"]].tolist() == expected
    assert "G_to_S" not in ruled.to_frame() and ruled.to_frame()["G_bolus"].gt(0).sum() > 1
    with pytest.warns(ho.HybridoptWarning, match="training guesses what G_to_S added"):
        ho.fit(truth, TOP_UP.assign(X=[1, expected.expected[0]], S=[5, expected.expected[1]]))
    for runs in (plain, ruled):
        ho.fit(model, runs).save(tmp_path / "fit.json")
        fit = ho.load(tmp_path / "fit.json")
        assert fit.predict(TOP_UP).iloc[-1][["X", "S", "V"]].tolist() == expected
        assert fit.sample(TOP_UP.assign(G_per_X=0.0), draws=3)["V"].max() > 1
        assert fit.wsse(ruled) < 0.01
        assert "G_to_S" in ho.check(fit, TOP_UP.assign(X=[1, 3.7], S=[5, 2])).used


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"G_to_X": 3}, "'G' carries no 'X'"),
        ({"G_to_S": 3, "G_below_S": 4}, "above the target"),
        ({"G_to_S": 150}, "holds no more S than the target"),
        ({"G_bolus": 0.1, "G_every": -1}, "'G_every' is negative"),
    ],
)
def test_a_rule_that_cannot_be_followed_is_refused(columns, message):
    with pytest.raises(ho.InputError, match=message):
        last(GROWING, time=[0, 1], **columns)


@pytest.mark.parametrize(
    ("column", "message"), [("G_to_Glc", "'Glc' is no species"), ("G_below_S", "has no target")]
)
def test_half_a_rule_is_not_dropped_in_silence(column, message):
    with pytest.warns(ho.HybridoptWarning, match=message):
        last(GROWING, time=[0, 1], G=0, **{column: 3})


@pytest.mark.parametrize("withdrawn", ["sample", "waste"])
def test_withdrawals_follow_from_the_logged_volume(withdrawn):
    model = ho.Model.from_toml(VESSEL + "outflows.waste.retain.X = 1\nobserve.S = {}")
    design = pd.DataFrame(
        {"time": range(5), "medium": 0.5, "medium_bolus": [0, 2, 0, 1, 0], "waste": 0, "S": 2.0}
    )
    column = "sample" if withdrawn == "sample" else "waste_bolus"
    true = ho.predict(model, design.assign(**{column: [0.5, 0, 3, 1, 0]}))
    logging = replace(model, volume=replace(model.volume, withdrawn=withdrawn))
    pd.testing.assert_frame_equal(ho.predict(logging, design.assign(V=true["V"])), true)


def test_the_noise_of_a_logged_volume_does_not_add_up():
    model = ho.Model.from_toml(VESSEL.replace('unit = "mL"', 'withdrawn = "sample"'))
    logged = 14 + np.random.default_rng(0).normal(0, 0.1, 100)
    assert ho.predict(model, pd.DataFrame({"time": range(100), "medium": 0, "V": logged}))["V"].min() > 13.75
