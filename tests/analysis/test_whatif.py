from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT

import hybridopt as ho

VESSEL = ho.Model.from_toml("""
time_unit = "h"
volume = { initial = 1.0, unit = "L" }
species = { X = { unit = "g/L" }, S = { initial = 5, min = 0 } }
feeds.F.composition.S = "S_in"
inputs.T = {}
parameters = { S_in = 50, k = { value = 0.2, estimate = true } }
reactions = [{ rate = "k*X*S/(1 + S)*T/30", stoichiometry = { X = 1, S = -2 } }]
observe = { X = { sd = 0.05 }, S = { sd = 0.1 } }
""")
RECIPE = pd.DataFrame(
    {
        "time": [0, 2, 5, 8],
        "F": [0, 0.02, 0.04, 0.04],
        "F_bolus": [0, 0, 0.1, 0],
        "T": [30, 30, 33, 33],
        "X_initial": 1,
    }
)
LINE = ho.Model.from_toml("""
states.y = { ode = "a*u" }
inputs.u = {}
parameters.a = { value = 1, estimate = true }
observe.y = { sd = 0.2 }
""")


@pytest.fixture(scope="module")
def line():
    runs = pd.concat(
        pd.DataFrame({"run": k, "time": np.arange(5.0), "u": u, "y_initial": 1})
        for k, u in enumerate([1, 2, 3, 1.5, 2.5])
    )
    return ho.validate(LINE, ho.simulate(LINE, runs, seed=1)).refit()


def ends(found):
    return found.summary.set_index("variable")


@pytest.mark.parametrize(
    ("change", "by_hand"),
    [
        ("F*1.5", RECIPE.assign(F=[0, 0.03, 0.06, 0.06], F_bolus=[0, 0, 0.15, 0])),
        ("F + 50 % until 5", RECIPE.assign(F=[0, 0.03, 0.04, 0.04])),
        ("F=0.5*F", RECIPE.assign(F=[0, 0.01, 0.02, 0.02], F_bolus=[0, 0, 0.05, 0])),
        ("F=0.01 from 2", RECIPE.assign(F=[0, 0.01, 0.01, 0.01])),
        ("F_bolus*=2", RECIPE.assign(F_bolus=[0, 0, 0.2, 0])),
        ("T-2 from 2", RECIPE.assign(T=[30, 28, 31, 31])),
        ("T=20@5", RECIPE.assign(T=[30, 30, 20, 20])),
        ("T earlier by 3", RECIPE.assign(T=[30, 33, 33, 33])),
        ("T earlier by 3 from 5", RECIPE.assign(T=[30, 33, 33, 33])),
        ("F earlier by 3 from 4", RECIPE.assign(F=[0, 0.04, 0.04, 0.04], F_bolus=[0, 0.1, 0, 0])),
        ("X_initial=2", RECIPE.assign(X_initial=2)),
        ("S_initial/2", RECIPE.assign(S_initial=2.5)),
        ("S_in+10", RECIPE.assign(S_in_initial=60)),
        ("k*1.1", RECIPE.assign(k_initial=0.22)),
        ("duration=10", RECIPE.assign(time=[0, 2, 5, 10])),
        ("duration=4", RECIPE[:3].assign(time=[0, 2, 4], F_bolus=0)),
    ],
)
def test_a_change_is_the_recipe_edited_by_hand(change, by_hand):
    found = ho.whatif(VESSEL, RECIPE, change)
    for column, recipe in (("base", RECIPE), ("changed", by_hand), ("changed", found.recipe)):
        expected = ho.predict(VESSEL, recipe).iloc[-1]
        assert ends(found)[column].to_dict() == pytest.approx(expected[["X", "S", "V"]].to_dict(), rel=1e-7)
    assert not found.trusted and "difference_lower" not in found.table


@settings(max_examples=3)
@given(st.floats(0.1, 3), st.floats(0, 7), st.floats(0.1, 5))
def test_the_volume_grows_by_what_was_added(factor, first, length):
    found = ho.whatif(
        VESSEL, RECIPE.assign(F=0.02, F_bolus=0), f"F*{factor!r} from {first!r} until {first + length!r}"
    )
    added = 0.02 * (factor - 1) * (min(first + length, 8) - first)
    assert ends(found).loc["V", "difference"] == pytest.approx(added, abs=1e-6)


def test_rules_are_scaled_with_their_flow_and_a_threshold_follows_its_target():
    ruled = RECIPE.assign(F=0, F_bolus=0, F_per_V=0.01, F_to_S=[np.nan, np.nan, 6, np.nan])
    for change, by_hand in (
        ("F*2", {"F_per_V": 0.02}),
        ("F_to_S+3", {"F_to_S": [np.nan, np.nan, 9, np.nan]}),
    ):
        found = ho.whatif(VESSEL, ruled, change)
        for recipe in (ruled.assign(**by_hand), found.recipe):
            assert ends(found).loc["V", "changed"] == pytest.approx(ho.predict(VESSEL, recipe)["V"].iloc[-1])


@pytest.mark.parametrize(
    ("change", "targets"),
    [("F_to_S delayed by 3 from 1 until 3", [np.nan, np.nan, 6, np.nan]), ("F_below_S*0", np.nan)],
)
def test_a_top_up_moves_whole_and_two_that_meet_are_one(change, targets):
    ruled = RECIPE.assign(F=0, F_bolus=0, F_to_S=[np.nan, 6, 5, np.nan])
    found = ho.whatif(VESSEL, ruled, change)
    for recipe in (ruled.assign(F_to_S=targets), found.recipe):
        assert ends(found).loc["V", "changed"] == pytest.approx(ho.predict(VESSEL, recipe)["V"].iloc[-1])


@pytest.mark.parametrize(
    ("change", "area"),
    [("u delayed by 2 from 2", 11.5), ("u delayed by 2 from 1", 9.5), ("u earlier by 1 until 1.5", 14.5)],
)
def test_a_delayed_ramp_holds_its_value_meanwhile(change, area):
    ramp = pd.DataFrame({"time": [0, 2, 3, 6], "u": [0, 2, 3, 3], "u_slope": [1, 1, 0, 0], "y_initial": 0})
    assert ends(ho.whatif(LINE, ramp, change)).loc["y", "changed"] == pytest.approx(area)


def test_a_delay_meets_the_end_despite_rounding():
    recipe = pd.DataFrame({"time": [0, 0.7, 0.8], "F_bolus": [0, 0.1, 0], "T": 30, "X_initial": 1})
    with pytest.warns(ho.HybridoptWarning, match="left out there"):
        assert ends(ho.whatif(VESSEL, recipe, "F delayed by 0.1")).loc["V", "changed"] == 1


def test_a_longer_run_names_the_feeds_that_stop():
    logged = RECIPE.drop(columns="F").assign(F_total=[0, 0.1, 0.2, 0.3], F_bolus=[0, 0.1, 0.1, 0])
    with pytest.warns(ho.HybridoptWarning, match="the longer run has no F, F_bolus after time 8"):
        ho.whatif(VESSEL, logged, "duration=10")


def test_a_category_changes_only_as_a_whole():
    fit = ho.load(ROOT / "tests/release/v2/fits/categories.json")
    recipe = pd.DataFrame({"time": [0, 8], "F": 0, "X_initial": 0.6, "S_initial": 9, "strain": "a"})
    with pytest.raises(ho.InputError, match="'strain' is a category"):
        ho.whatif(fit, recipe, "strain_b=1")
    with pytest.raises(ho.InputError, match="'strain' is a category"):
        ho.characterize(fit, ho.Study(factors={"strain_b": (0, 1)}, responses="X"), recipe=recipe)


def test_a_number_names_a_run_and_is_not_its_place():
    runs = pd.concat([RECIPE.assign(run=1), RECIPE.assign(run=2)])
    assert ho.whatif(VESSEL, runs, "T+1", run=1).run == "1"


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:.*estimates are too uncertain")
def test_estimates_that_act_linearly_give_the_draws_of_sample():
    fit = ho.load(ROOT / "tests/release/v2/fits/autofit.json")
    run = ho.read_runs(ROOT / "tests/release/v2/runs.csv")[["r2"]]
    row = ends(ho.whatif(fit, run, "F*1.2", draws=100)).loc["X"]
    drawn = fit.sample(run, 100).query("time == 8")["X"]
    assert [row["base_lower"], row["base_upper"]] == pytest.approx(drawn.quantile([0.025, 0.975]), rel=5e-3)


def test_what_both_courses_share_cancels(line):
    """y = y0 + a·u·t, so the difference is a·Δu·t whatever y0 is. A first row's noise is in the courses alone."""
    past = pd.DataFrame({"time": [0, 4], "u": 2, "y": [1.1, np.nan]})
    found = ho.whatif(line, past, "u+0.25", draws=20_000)
    row, a = ends(found).loc["y"], line.parameters().loc["a"]
    assert row["base"] == pytest.approx(line.predict(past)["y"].iloc[-1])
    assert row["difference"] == pytest.approx(a["value"]) and row["chance_higher"] == 1
    width = row["difference_upper"] - row["difference_lower"]
    planned = line.predict(past.assign(y=np.nan, y_initial=1)).iloc[-1]
    assert width >= 0.97 * (planned["y_true_upper"] - planned["y_true_lower"]) / 8
    assert row["base_upper"] - row["base_lower"] > 8.2 * width
    assert found.trusted and "Trusted." in found.message


def test_an_update_asks_about_this_very_run(line):
    past = pd.DataFrame({"time": [0, 2, 4], "u": 2, "y": [1.3, 5.1, 9.0]})
    found = ho.whatif(line, past, "y_initial+0.02", update=True)
    assert ends(found).loc["y", "base"] == pytest.approx(line.predict(past, update=True)["y"].iloc[-1])
    assert ends(found).loc["y", ["difference_lower", "difference_upper"]].tolist() == pytest.approx(
        [0.02, 0.02]
    )


def test_a_change_beyond_the_training_runs_is_doubted(line):
    found = ho.whatif(line, pd.DataFrame({"time": [0, 4], "u": 2, "y_initial": 1}), "u*2")
    assert found.doubts == ["The changed run extrapolates: 'u' is outside the training runs' range."]


@pytest.mark.study
def test_the_draws_are_those_of_sample():
    hybrid = ho.Model.from_toml("""
        states.y = { ode = "r*y" }
        inputs.u = {}
        learn.k = { learner = { type = "mlp", hidden = [2] }, inputs = ["u", "y"], outputs = ["r"] }
        observe.y = { sd = 0.2 }
    """)
    runs = pd.concat(
        pd.DataFrame({"run": u, "time": np.arange(5.0), "u": u, "y_initial": 1}) for u in (1, 2, 3, 4, 5)
    )
    fit = ho.ensemble(hybrid, ho.simulate(LINE, runs, seed=0), members=2, bootstrap=False)
    recipe = pd.DataFrame({"time": [0, 4], "u": 2.5, "y_initial": 1})
    row = ends(ho.whatif(fit, recipe, "u*1.1", draws=200, seed=3)).loc["y"]
    drawn = fit.sample(recipe.assign(u=2.75), 200, seed=3).query("time == 4")["y"]
    assert [row["changed_lower"], row["changed_upper"]] == pytest.approx(
        drawn.quantile([0.025, 0.975]), rel=1e-3
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("F twice", "cannot be read"),
        ("f*2", "Did you mean 'F'"),
        ("X*2", "write 'X_initial'"),
        ("X_initial*2 from 3", "one value for the whole run"),
        ("X_initial-2", "outside its bounds"),
        ("F*2 from 48", "lasts from time 0 to 8"),
        ("F-150%", "negative"),
        ("duration-9", "Keep it positive"),
        ([], "no change"),
    ],
)
def test_a_bad_change_is_named(change, message):
    with pytest.raises(ho.InputError, match=message):
        ho.whatif(VESSEL, RECIPE, change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("F*2 until 2", "does nothing"),
        ("F-0.03", "taken as zero"),
        ("F delayed by 1 from 6", "no step of 'F' in that time"),
        ("F_bolus delayed by 3", "left out there"),
        ("F_bolus earlier by 6", "come at the start"),
        ("F delayed by 4 until 3", "passes a later step"),
        ("F=0", "still flows by F_bolus"),
    ],
)
def test_a_change_that_does_less_than_it_says_is_named(change, message):
    with pytest.warns(ho.HybridoptWarning, match=message):
        ho.whatif(VESSEL, RECIPE, change)


def test_the_command_writes_a_report_and_its_tables_are_not_read_as_data(cli, tmp_path):
    replace(VESSEL, name="<b>mine</b>").save("model.toml")
    pd.concat([RECIPE.assign(run="<i>"), RECIPE.assign(run="other")]).to_csv("runs.csv", index=False)
    arguments = (
        "whatif",
        "model.toml",
        "runs.csv",
        "--set",
        "F*1.2",
        "--response",
        "integral(F)",
        "--out",
        "out",
    )
    status, _, messages = cli(*arguments)
    assert status == 1 and "Name one of them" in messages
    status, out, _ = cli(*arguments, "--run", "<i>")
    assert status == 0 and "integral(F) goes from 0.28 to 0.336" in out
    assert "<i>" not in (tmp_path / "out" / "report.html").read_text()
    with pytest.raises(ho.InputError, match="what-if"):
        ho.read_runs("out/whatif.csv")
