from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy.stats import norm
from support import MONOD

import hybridopt as ho
from hybridopt.analysis.variants import Variants, one_run
from hybridopt.report.pages import report_html
from hybridopt.results.unfitted import as_predictor

PLANE = ho.Model.from_toml("""
states.y = { initial = 0, ode = "a*u + b*v" }
inputs = { u = {}, v = {} }
parameters = { a = { value = 1, estimate = true, per_run = true }, b = { value = 2, estimate = true } }
observe.y = { sd = 0.02 }
""")
RECIPE = pd.DataFrame({"time": [0, 1], "u": 1.5, "v": 1.5})
STUDY = ho.Study(factors={"u": (1, 2), "v": (1, 2)}, at_end=["4 <= y <= 5.2"])


@pytest.fixture(scope="module")
def runs():
    rng = np.random.default_rng(0)
    levels = [(u, v) for u in np.linspace(1, 2, 4) for v in np.linspace(1, 2, 4)]
    rows = [
        {"run": k, "time": t, "u": u, "v": v * (t < 0.5) + (3 - v) * (t >= 0.5), "a": a}
        for k, ((u, v), a) in enumerate(zip(levels, rng.normal(1, 0.05, 16)))
        for t in np.linspace(0, 1, 5)
    ]
    return ho.simulate(PLANE, pd.DataFrame(rows), seed=0).to_frame().drop(columns="a")


@pytest.fixture(scope="module")
def fit(runs):
    return ho.fit(PLANE, runs)


@pytest.fixture(scope="module")
def validated(runs):
    return ho.validate(PLANE, runs, folds=2).refit()


@pytest.fixture(scope="module")
def found(validated):
    return ho.characterize(validated, STUDY, recipe=RECIPE)


@pytest.mark.study
def test_sobol_indices_are_those_of_the_ishigami_function():
    model = ho.Model.from_toml("""
        states.y = { initial = 0, ode = "sin(x1) + 7*sin(x2)^2 + 0.1*x3^4*sin(x1)" }
        inputs = { x1 = {}, x2 = {}, x3 = {} }
        observe.y = {}
    """)
    study = ho.Study(factors=dict.fromkeys(["x1", "x2", "x3"], (-np.pi, np.pi)), responses="y")
    found = ho.characterize(model, study, recipe=pd.DataFrame({"time": [0, 1], "x1": 0, "x2": 0, "x3": 0}))
    parts = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225])
    first, second, both = parts / parts.sum()
    table = found.sensitivity
    assert table["factor"].tolist() == ["x1", "x2", "x3"]
    for column, exact in (("first_order", [first, second, 0]), ("total", [first + both, second, both])):
        assert table[column].tolist() == pytest.approx(exact, abs=0.02)
        assert table[f"{column}_lower"].le(exact).all() and table[f"{column}_upper"].ge(exact).all()
    assert found.interactions.iloc[0].tolist()[1:] == ["x1", "x3", pytest.approx(both, abs=0.08)]
    assert found.interactions["share"][1:].max() < 1e-9
    effect = found.main_effects.query("factor == 'x1'")
    assert np.abs(effect["mean"] - 3.5 - (1 + 0.1 * np.pi**4 / 5) * np.sin(effect["level"])).max() < 0.3


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:.*has no column 'a'")
def test_the_chance_is_that_of_the_normal_distribution(fit):
    """The end value is linear in all that is unknown, so `predict`'s interval gives its distribution."""
    study = replace(STUDY, factors={"u": (1, 2)}, draws=4000)
    found = ho.characterize(fit, study, recipe=RECIPE)
    for row in found.maps[::4].itertuples():
        end = fit.predict(RECIPE.assign(u=row.u)).iloc[-1]
        normal = norm(end["y"], (end["y_true_upper"] - end["y"]) / norm.ppf(0.975))
        exact = normal.cdf(5.2) - normal.cdf(4)
        assert row.chance == pytest.approx(
            exact, abs=3 * np.sqrt(exact * (1 - exact) / row.draws) + 2 / row.draws
        )
    assert found.maps["chance"].between(0.2, 0.8).any()
    assert not found.trusted and not found.maps["claimed"].any() and not found.ranges["claimed"].any()
    assert "not validated for y" in found.message


@pytest.mark.study
def test_the_ranges_of_a_certain_model_are_exact():
    """With u + 2v <= 3 on a square of side 2, the largest box is 1.5 by 0.75, and the largest square has side 1."""
    model = ho.Model.from_toml(
        'states.y = { initial = 0, ode = "u + 2*v" }\ninputs = { u = {}, v = {} }\nobserve.y = {}'
    )
    study = ho.Study(factors={"u": (0, 2), "v": (0, 2)}, subject_to=["y <= 3"])
    found = ho.characterize(model, study, recipe=RECIPE.assign(u=0.5, v=0.6))
    ranges = found.ranges
    assert ranges["high"].tolist() == pytest.approx([1.8, 1.25], abs=0.011) and not ranges["low"].any()
    assert ranges["high_limit"].tolist() == ["y <= 3 throughout"] * 2 and set(ranges["low_limit"]) == {
        "range studied"
    }
    assert (
        ranges["box_high"].tolist() == pytest.approx([1.5, 0.75], abs=0.04)
        and ranges["box_high"] @ [1, 2] <= 3
    )
    assert found.set_points.loc[1, ["u", "v"]].tolist() == pytest.approx([0.5, 0.5], abs=0.02)
    moved = ho.characterize(model, study, recipe=RECIPE)
    assert moved.set_points["chance"].tolist() == [0, 1] and "not acceptable" in moved.message
    assert moved.ranges["set_point"].tolist() == pytest.approx([0.5, 0.5], abs=0.02)
    none = ho.characterize(model, replace(study, subject_to=["y <= -1"]), recipe=RECIPE)
    assert (
        none.ranges[["low", "box_high"]].isna().all().all()
        and none.set_points["setting"][1] == "most promising"
    )


@pytest.mark.study
def test_a_peak_right_after_a_bolus_counts():
    model = ho.Model.from_toml("""
        volume.initial = 1
        species.S.initial = 0
        feeds.F.composition.S = 10
        reactions = [{ rate = "500*S", stoichiometry = { S = -1 } }]
        observe.S = {}
    """)
    recipe = pd.DataFrame({"time": [0, 0.37, 1], "F_bolus": [0, 0.1, 0]})
    found = ho.characterize(
        model, ho.Study(factors={"F_bolus": (0.05, 0.5)}, subject_to=["S <= 2"]), recipe=recipe
    )
    assert found.ranges["high"][0] == pytest.approx(0.25, abs=0.002)


def test_the_volume_right_after_a_sample_counts():
    recipe = pd.DataFrame(
        {"time": [0, 1, 8], "F": 0.1, "sample": [0, 0.5, 0], "X_initial": 1, "S_initial": 5}
    )
    variants = Variants.of(*one_run(as_predictor(MONOD), recipe, None), [], ["V"])
    assert variants.means(variants.unchanged).min() == pytest.approx(0.6)


@pytest.mark.study
def test_a_sharp_peak_between_two_times_counts():
    """y rises to 0.517·u, at a time that the first grid lacks."""
    model = ho.Model.from_toml("""
        states.z = { initial = 0, ode = "1" }
        inputs.u = {}
        define.y = "u*min(z, 1.034 - z)"
        observe.y = {}
    """)
    study = ho.Study(factors={"u": (1, 3)}, subject_to=["y <= 1"])
    found = ho.characterize(model, study, recipe=RECIPE.drop(columns="v"))
    assert found.ranges["high"][0] == pytest.approx(1 / 0.517, abs=0.015)


@pytest.mark.study
def test_ranges_end_before_a_jump_and_are_not_rounded_outward():
    model = ho.Model.from_toml("""
        states.y = { initial = 0, ode = "0.495 - 0.505*tanh(1e5*(u - 310.146))" }
        inputs.u = {}
        observe.y = {}
    """)
    study = ho.Study(factors={"u": (309.7, 310.6)}, at_end=["y >= 0"])
    found = ho.characterize(model, study, recipe=pd.DataFrame({"time": [0, 1], "u": 310}))
    row = found.ranges.iloc[0]
    assert 310.12 < row["high"] <= 310.146 and row["box_high"] <= 310.146
    assert f" to {row['box_high']}." in found.message
    assert "50 % to 90 %" not in report_html(found)


@pytest.mark.study
def test_the_ranges_agree_with_the_map_about_a_small_hole_or_island():
    model = ho.Model.from_toml("""
        states.y = { initial = 0, ode = "1 - exp(-((u - 1.7)^2 + (v - 1.3)^2)/0.01^2)" }
        inputs = { u = {}, v = {} }
        observe.y = {}
    """)
    study = replace(STUDY, at_end=["y >= 0.5"], maps=[("u", "v"), ("u", "v")])
    found = ho.characterize(model, study, recipe=RECIPE)
    assert found.maps.query("chance == 0")[["u", "v"]].to_numpy().tolist() == [[1.7, 1.3]]
    assert found.ranges["box_high"][0] < 1.7 or found.ranges["box_low"][1] > 1.3
    island = ho.characterize(model, replace(study, at_end=["y <= 0.5"]), recipe=RECIPE)
    assert island.ranges["set_point"].tolist() == pytest.approx([1.7, 1.3], abs=0.01)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:.*has no column 'a'")
def test_a_training_run_as_the_recipe_stands_for_a_new_run(fit, runs):
    past = runs[runs["run"] == runs["run"].iloc[-1]]
    study = ho.Study(factors={"u": (1, 2)}, at_end=[f"y >= {past['y'].iloc[-1] - 0.1}"], draws=400)
    own, planned = (
        ho.characterize(fit, study, recipe=recipe).set_points["chance"][0]
        for recipe in (past, past.assign(run="planned", y=np.nan))
    )
    assert own == pytest.approx(planned, abs=0.06)


@pytest.mark.study
def test_what_is_claimed_holds_on_the_simulator(found):
    def true(u, v):
        return np.diff(norm(u + 2 * v, 0.05 * u).cdf([[4], [5.2]]), axis=0)[0]

    claimed = found.maps[found.maps["claimed"]]
    assert found.trusted and true(claimed["u"].to_numpy(), claimed["v"].to_numpy()).min() > 0.85
    assert len(claimed) > 0.7 * (true(found.maps["u"].to_numpy(), found.maps["v"].to_numpy()) >= 0.9).sum()
    low, high = found.ranges["box_low"], found.ranges["box_high"]
    corners = pd.DataFrame([low.to_numpy(), high.to_numpy()], columns=["u", "v"])
    assert found.chance(corners)["claimed"].all() and (high - low).prod() > 0.08
    assert found.confirmation["chance"].between(0.6, 0.99).all() and len(found.confirmation) == 4
    assert found.recipes["run"].unique().tolist() == ["robust", "edge1", "edge2", "edge3", "edge4"]
    with pytest.raises(ho.InputError, match="'u' is 3 in row 1"):
        found.chance(pd.DataFrame({"u": [3]}))


@pytest.mark.study
def test_nothing_is_claimed_beyond_the_training_runs(validated):
    study = ho.Study(factors={"v": (1, 4)}, at_end=["y >= 4"], draws=100)
    found = ho.characterize(validated, study, recipe=RECIPE)
    beyond = found.maps[found.maps["v"] > 2.1]
    assert beyond["extrapolates"].all() and (beyond["chance"] == 1).all() and not beyond["claimed"].any()
    assert found.ranges.loc[0, ["high", "high_limit"]].tolist() == [
        pytest.approx(2.04, abs=0.015),
        "training range ('v')",
    ]


@pytest.mark.study
def test_draws_are_as_wide_as_the_left_out_errors(validated):
    errors = validated.record.evidence["y"]
    worse = replace(
        validated, record=replace(validated.record, evidence={"y": replace(errors, rmse=4 * errors.rmse)})
    )
    study = ho.Study(factors={"v": (1, 2)}, at_end=["y >= 4.3"], draws=200)
    before, after = (ho.characterize(own, study, recipe=RECIPE) for own in (validated, worse))
    assert after.set_points["chance"][0] < 0.85 < 0.95 < before.set_points["chance"][0]
    assert "to match its left-out errors" in after.message


@pytest.mark.study
def test_the_result_is_the_same_for_any_number_of_jobs(validated, found):
    again = ho.characterize(validated, STUDY, recipe=RECIPE, jobs=2)
    for name in ("sensitivity", "maps", "ranges"):
        pd.testing.assert_frame_equal(getattr(again, name), getattr(found, name))


@pytest.mark.study
def test_it_is_plotted(found):
    for kind, count in (("runs", 1), ("sensitivity", 1), ("effects", 2)):
        assert len(ho.plot(found, kind=kind).axes) == count
    pyplot.close("all")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"factors": {"w": (0, 1)}}, "factors: w: unknown setting 'w'"),
        ({"factors": {"u": (2, 3)}}, "the recipe has it at 1.5, outside the range"),
        ({"factors": {"u": (2, 1)}}, "lowest first"),
        ({"factors": {"u": {"scale": (1, 2), "shift": (0, 1)}}}, "give one of"),
        ({"factors": {"u": {"scale": (1, 2), "form": 3}}}, "Did you mean 'from'"),
        ({"factors": {"w": {"of": "u", "scale": (1, 2)}, "u": (1, 2)}}, "'w' does nothing"),
        ({"factors": {"chance": {"of": "u", "scale": (1, 2)}}}, "Give the factor another"),
        ({"at_end": ["y == 4"]}, "Give a range"),
        ({"at_end": ["z >= 4"]}, "unknown name 'z'"),
        ({"at_end": []}, "no specification"),
        ({"probability": 90}, "such as 0.9"),
        ({"probability": 0.999}, "needs draws = 5000"),
    ],
)
def test_a_bad_study_is_named(keys, message):
    with pytest.raises(ho.InputError, match=message):
        ho.characterize(PLANE, replace(STUDY, **keys), recipe=RECIPE)


def test_the_command_reads_a_study_beside_its_recipe(cli, tmp_path, validated):
    validated.save("fit.json")
    (tmp_path / "plans").mkdir()
    RECIPE.to_csv("plans/recipe.csv", index=False)
    factors = {"<b>late</b>": {"of": "u", "scale": (0.8, 1.2), "from": 0.5}}
    (tmp_path / "plans/study.toml").write_text(
        replace(STUDY, recipe="recipe.csv", factors=factors, draws=100).to_toml()
    )
    status, out, _ = cli("characterize", "fit.json", "plans/study.toml", "--out", "out")
    assert status == 0 and "Acceptable together" in out
    assert "<b>" not in (tmp_path / "out/report.html").read_text()
    assert validated.predict("out/recipes.csv")["run"].nunique() > 1
    with pytest.raises(ho.InputError, match="table of chances"):
        ho.read_runs("out/confirmation.csv")
