from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import MONOD, ensembled, fitted, simulated

import hybridopt as ho
from hybridopt.control.trading.points import Designer

# At time 1, each state equals its constant input.
BOX = ho.Model.from_toml("""
states = { x = { initial = 0, ode = "a" }, y = { initial = 0, ode = "b" }, z = { initial = 0, ode = "c" } }
inputs = { a = { default = 0 }, b = { default = 0 }, c = { default = 0 } }""")
FEED = ho.Problem(
    maximize="X*V", minimize="integral(F)", horizon=8, intervals=2, points=4,
    controls={"F": (0, 0.04)}, initial={"X": 0.6, "S": 9.0},
)  # fmt: skip


def box(controls="ab", step=None, **keys):
    ranges = {name: {"min": 0, "max": 1, "resolution": step} for name in controls}
    return ho.Problem(horizon=1, intervals=1, controls=ranges, **keys)


def solve(jobs=1, **keys):
    return ho.optimize(BOX, box(**keys), starts=1, jobs=jobs)


@pytest.fixture(scope="module")
def circle():
    return solve(maximize=["x", "y"], at_end=["x^2 + y^2 <= 1"], points=5)


def test_a_convex_front_is_the_quarter_circle(circle):
    table = circle.table
    assert len(table) == 5 and not circle.failures
    np.testing.assert_allclose(np.hypot(table["x"], table["y"]), 1, atol=2e-4)
    assert table["x"].iloc[0] > 0.99999 and table["y"].iloc[-1] > 0.99999
    assert np.hypot(table["x"].diff(), table["y"].diff()).max() < 0.75
    assert circle.knee == table["run"][(table["x"] + table["y"]).idxmax()]
    rate = -(table["x"].diff() / table["y"].diff())[2]
    assert f"{rate:.3g} of x for each unit of y" in circle.message


def test_each_point_is_a_plan_of_the_users_own_problem(circle):
    ends = ho.predict(BOX, circle.recipes).groupby("run").last()
    np.testing.assert_allclose(ends[["x", "y"]], circle.table[["x", "y"]], atol=1e-6)
    for plan, x in zip(circle.plans.values(), circle.table["x"]):
        assert plan.objective == x and plan.problem == circle.problem
        assert plan.constraints["constraint"].tolist() == ["x^2 + y^2 <= 1"]
        assert len(plan.doubts) == 1 and ", and y is " in plan.message
    assert ho.operator_sheet(circle).table["run"].unique().tolist() == list(circle.plans)
    with pytest.raises(ho.InputError, match="one of its `plans`"):
        ho.optimize(BOX, circle.problem, previous=circle)


def test_a_front_that_no_weighted_sum_reaches():
    front = solve(controls="a", maximize="x^2", minimize="x", points=5)
    np.testing.assert_allclose(front.table["x"], [1, 0.75, 0.5, 0.25, 0], atol=1e-3)
    np.testing.assert_allclose(front.table["x^2"], front.table["x"] ** 2, atol=1e-6)
    assert front.knee is None


def test_the_ends_are_not_weakly_dominated():
    front = solve(maximize=["x", "y"], at_end=["x + y <= 1.5"], points=2)
    np.testing.assert_allclose(front.table[["x", "y"]], [[1, 0.5], [0.5, 1]], atol=1e-3)


def test_objectives_that_do_not_conflict_give_one_point():
    front = solve(maximize="x", minimize="1 + (y - 0.3)^2")
    np.testing.assert_allclose(front.table[["x", "1 + (y - 0.3)^2"]], [[1, 1]], atol=1e-3)
    assert "do not conflict" in front.message and front.knee is None


@pytest.mark.study
@pytest.mark.parametrize(("key", "sign"), [("maximize", "<="), ("minimize", ">=")])
def test_three_objectives_on_a_sphere(key, sign):
    front = solve(controls="abc", at_end=[f"x^2 + y^2 + z^2 {sign} 1"], **{key: ["x", "y", "z"]})
    points = front.table[["x", "y", "z"]].to_numpy()
    assert len(points) == 9 and not front.failures
    np.testing.assert_allclose((points**2).sum(axis=1), 1, atol=2e-3)
    assert (points.max(axis=0) > 0.8).all() and (points.min(axis=0) < 0.03).all()
    assert (points.min(axis=1) > 0.1).any()  # not only the edges
    assert len(ho.plot(front).axes) == 3


@pytest.mark.study
def test_rounding_leaves_the_recipes_that_there_are():
    front = solve(controls="a", step=0.5, maximize="x", minimize="x^2")
    assert front.table["x"].round(6).tolist() == [1, 0.5, 0]
    assert "repeat another" in front.message and not front.failures


@pytest.mark.study
def test_processes_give_the_same_front(circle):
    again = solve(jobs=2, maximize=["x", "y"], at_end=["x^2 + y^2 <= 1"], points=5)
    pd.testing.assert_frame_equal(again.table, circle.table)


def test_a_point_that_fails_is_reported(monkeypatch, cli):
    def fail(*_):
        raise ho.SolveError("IPOPT gave up.")

    monkeypatch.setattr(Designer, "between", fail)
    BOX.save("box.toml")
    box("a", maximize="x", minimize="2*x").save("problem.toml")
    status, out, messages = cli("optimize", "box.toml", "problem.toml", "--starts", "1", "--out", "out")
    assert status == 3 and "2*x of 1 is missing: IPOPT gave up." in out and "is missing" in messages
    assert pd.read_csv("out/front.csv")["run"].tolist() == ["point1", "point2"]
    assert pd.read_csv("out/recipes.csv")["run"].nunique() == 2
    assert list(pd.read_excel("out/sheet.xlsx", sheet_name=None)) == ["point1", "point2"]
    with open("out/report.html", encoding="utf-8") as page:
        assert "IPOPT gave up." in page.read()


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:.*leaves the region seen in training")
def test_on_an_ensemble_a_level_holds_for_the_mean_and_the_figures_are_predicts(tmp_path):
    ensemble = ensembled()
    problem = replace(
        FEED, maximize="X", minimize="S", stay_near_data=False, points=3, subject_to=["X <= 50"]
    )
    problem = replace(problem, initial={"X": 0.6, "S": (6, 15)})
    front = ho.optimize(ensemble, problem, starts=1)
    table = front.table
    assert len(table) == 3 and table["S"][1] == pytest.approx(table["S"][[0, 2]].mean(), rel=1e-3)
    ends = ensemble.predict(front.recipes).groupby("run").last()
    for name in ("X", "S"):
        np.testing.assert_allclose(table[name], ends[name], rtol=1e-4)
        for side in ("lower", "upper"):
            np.testing.assert_allclose(table[f"{name}_{side}"], ends[f"{name}_true_{side}"], rtol=0.02)
    ho.write_report(front, tmp_path / "front.html")
    ho.write_report(front.plans["point2"], tmp_path / "plan.html")


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:an optimiser exploits the errors of a single fit")
def test_only_a_run_that_is_better_in_all_objectives_is_a_doubt():
    # The training run r4 starts with X = 0.8 and S = 15, and has no feed.
    problem = replace(FEED, points=2, controls={"F": (0, 0.02)}, initial={"X": 0.5, "S": 6.0})
    beaten = ho.optimize(fitted(), problem, starts=1)
    assert beaten.table["doubts"].str.contains("less than was reached already: the training run").all()
    frugal = ho.optimize(fitted(), replace(problem, minimize="S"), starts=1)
    assert not frugal.table["doubts"].str.contains("promises").iloc[-1]


@pytest.mark.study
def test_the_rest_of_a_run():
    problem = replace(FEED, points=3)
    for known in ({"so_far": simulated()[1].until(4)}, {"time": 4, "state": {"X": 2, "S": 6, "V": 1}}):
        front = ho.optimize(MONOD, problem, starts=1, **known)
        spent = 0.04 * ("so_far" in known)
        np.testing.assert_allclose(front.table["integral(F)"], spent + np.array([0.16, 0.08, 0]), atol=1e-3)
        assert (front.recipes.groupby("run")["time"].first() == 4).all()


def test_one_objective_in_a_list_is_one_objective():
    assert box(maximize=["x"], minimize=[]) == box(maximize="x")
    several = box(maximize=["x", "y"], minimize="z", points=4)
    assert ho.Problem.from_toml(several.to_toml()) == several and several.objective == "x"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"maximize": []}, "give either maximize or minimize"),
        ({"maximize": ["x", "y"], "minimize": ["z", "t"]}, "there are 4 objectives"),
        ({"maximize": "x*y", "minimize": "x * y"}, "minimize: 'x . y' is an objective twice"),
        ({"maximize": "x", "points": 5}, "one objective has no front"),
        ({"maximize": ["x", "y", "z"], "points": 2}, "from 3 to 100"),
        ({"maximize": "x", "minimize": "w"}, "minimize: unknown name 'w'"),
    ],
)
def test_bad_objectives_are_refused(keys, message):
    with pytest.raises(ho.InputError, match=message):
        solve(**keys)


def test_no_front_without_a_recipe_and_no_proposal_for_several_objectives():
    with pytest.raises(ho.SolveError, match=r"no end with the best x: .*'x >= 2'"):
        solve(maximize=["x", "y"], at_end=["x >= 2"])
    with pytest.raises(ho.InputError, match="one objective, and this problem has 'x', 'y'"):
        ho.propose(BOX, box(maximize=["x", "y"]))
