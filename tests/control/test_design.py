from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import HYBRID, MONOD, ROOT, ensembled, fitted, library, simulated

import hybridopt as ho

CAR = ho.Model.from_toml("""
states = { x = { initial = 0, ode = "v" }, v = { initial = 0, ode = "u + wind" } }
inputs = { u = {}, wind = { default = 0 } }""")
VESSEL = ho.Model.from_toml("""
volume.initial = 1.0
species = { A = 0.0, B = 0.0 }
feeds.F.composition.A = 10
reactions = [{ rate = "0.5*A", stoichiometry = { A = -1, B = 1 } }]""")
REST = {"horizon": 1, "at_end": ["x == 1", "v == 0"], "minimize": "integral(u^2)"}
GROW = ho.Problem(
    maximize="X*V", horizon=8, intervals=4, controls={"F": (0, 1)}, initial={"X": 0.6, "S": 9.0}
)


def solve(model=CAR, starts=1, method="collocation", **problem):
    return ho.optimize(model, ho.Problem(**problem), starts=starts, method=method)


def problem(name, **changes):
    return replace(ho.Problem.load(ROOT / "models" / "problems" / f"{name}.toml"), **changes)


@pytest.mark.parametrize(
    ("name", "changes", "starts", "optimum"),
    [
        ("lee_ramirez", {"intervals": 10}, 1, 6.1482),
        ("lee_ramirez", {"maximize": "P*V - 2.5*integral(F_I)"}, 1, 5.757),
        ("park_ramirez", {}, 1, 32.688),
        ("ethanol", {}, None, 20841),
        ("penicillin", {}, 1, 87.97),
    ],
)
def test_reference_optima(name, changes, starts, optimum):
    plan = ho.optimize(library(name), problem(name, **changes), starts=starts)
    assert plan.objective == pytest.approx(optimum, rel=1e-3) and plan.constraints["met"].all()


@pytest.mark.parametrize("method", ["collocation", "shooting"])
def test_a_linear_control_finds_the_least_effort(method):
    plan = solve(**REST, method=method, intervals=3, controls={"u": {"min": -9, "max": 9, "shape": "linear"}})
    assert plan.objective == pytest.approx(12, rel=1e-5)
    np.testing.assert_allclose(plan.recipe["u"], 6 - 12 * plan.recipe["time"], atol=1e-3)


def test_a_free_final_time_finds_the_bang_bang_solution():
    plan = solve(minimize="t", horizon=(0.5, 9), at_end=REST["at_end"], controls={"u": (-1, 1)})
    assert plan.final_time == pytest.approx(2, rel=1e-5)


def test_bryson_and_denhams_path_constraint():
    plan = solve(
        minimize="integral(u^2)/2", horizon=1, intervals=30, initial={"v": 1}, subject_to=["9*x <= 1"],
        at_end=["x == 0", "v == -1"], controls={"u": {"min": -20, "max": 20, "shape": "linear"}},
    )  # fmt: skip
    assert plan.objective == pytest.approx(4, rel=1e-3)


def test_given_profiles_and_free_start_values_with_a_free_final_time():
    plan = solve(
        maximize="x - t^2",
        horizon=(2, 9),
        initial={"v": (0, 3)},
        inputs={"u": {"time": [0, 1], "value": [2, 0]}},
    )
    assert (plan.final_time, plan.objective) == pytest.approx((2.5, 5.25), rel=1e-4)  # x = 5t - 1 after t = 1
    assert plan.trajectory["x"].iloc[-1] == pytest.approx(11.5, rel=1e-4)


def test_moves_are_limited_and_penalised():
    def moves(**keys):
        plan = solve(**REST, intervals=10, controls={"u": {"min": -9, "max": 9, **keys}})
        return np.diff(plan.recipe["u"])

    assert abs(moves()).max() > 1.2 and np.sum(moves(move_penalty=5) ** 2) < np.sum(moves() ** 2) - 0.01
    steps = solve(
        maximize="integral(u*(t - 0.5))",
        horizon=1,
        intervals=10,
        controls={"u": {"min": 0, "max": 9, "max_slope": 2}},
    )
    np.testing.assert_allclose(np.diff(steps.recipe["u"])[:-1], 0.2, atol=1e-4)


def test_boluses_fill_up_to_the_constraint_as_early_as_they_may():
    plan = solve(
        VESSEL, maximize="B*V", horizon=4, subject_to=["A <= 2"], at_end=["V <= 1.3"],
        boluses={"F": {"time": [0, 2], "min": 0, "max": 1}}, samples={"time": [3], "value": [0.1]},
    )  # fmt: skip
    assert list(plan.recipe.query("F_bolus > 0")["F_bolus"]) == pytest.approx([0.25, 0.15], rel=1e-4)
    assert plan.trajectory.eval("B*V").iloc[-1] == pytest.approx(plan.objective, rel=1e-6)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"at_end": ["x >= 5"]}, r"meets 'x >= 5'.*misses it by 4.5 at time 1\b"),
        ({"subject_to": ["v >= 4*t - 2"]}, r"meets 'v >= 4\*t - 2'.*misses it by 1 at time 1\b"),
        ({"subject_to": ["x >= 1"]}, "meets 'x >= 1': the start values already miss it by 1, at time 0"),
    ],
)
def test_an_infeasible_problem_names_the_constraint_and_the_time(keys, message):
    with pytest.raises(ho.SolveError, match=message):
        solve(maximize="x", horizon=1, intervals=5, controls={"u": (-1, 1)}, **keys)


def test_planning_again_continues_the_plan_or_answers_an_upset():
    task = ho.Problem(**REST, intervals=10, controls={"u": (-30, 30)})
    plan = ho.optimize(CAR, task, starts=1)
    same = ho.optimize(CAR, task, time=0.4, previous=plan)
    np.testing.assert_allclose(same.recipe[["time", "u"]], plan.recipe[["time", "u"]][4:], atol=1e-3)
    upset = ho.optimize(CAR, task, time=0.45, state={"v": 0.0}, previous=plan)
    path = ho.predict(CAR, upset.recipe)
    assert list(path.iloc[0][["time", "v"]]) == [0.45, 0] and path["x"].iloc[-1] == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("make", [fitted, ensembled])
@pytest.mark.filterwarnings("ignore:an optimiser exploits the errors of a single fit")
def test_by_default_a_learned_model_is_kept_near_its_data(make):
    safe = ho.optimize(make(), GROW, starts=1)
    with pytest.warns(ho.HybridoptWarning, match="the recipe leaves the region seen in training, in 'S'"):
        free = ho.optimize(make(), replace(GROW, stay_near_data=False), starts=1)
    assert safe.extrapolations.empty and list(free.extrapolations["input"]) == ["'S'"]
    delivered = ho.predict(MONOD, safe.recipe).eval("X*V").iloc[-1]
    assert safe.interval[0] < delivered < safe.interval[1] and np.ptp(safe.interval) < 0.3 * delivered


def test_constraints_hold_for_every_member_and_risk_lowers_the_spread():
    with pytest.warns(ho.HybridoptWarning, match="was measured at time 0"):  # four times the stated noise
        ensemble = ho.ensemble(MONOD, simulated(noise=4.0), members=4, bootstrap=True)
    plans = [
        ho.optimize(ensemble, replace(GROW, subject_to=["S <= 20"], risk=risk), starts=1) for risk in (0, 60)
    ]
    paths = [[member.predict(plan.recipe, times=50) for member in ensemble.members] for plan in plans]
    assert max(path["S"].max() for path in paths[0]) == pytest.approx(20, rel=1e-3)
    bold, careful = (np.std([path.eval("X*V").iloc[-1] for path in members]) for members in paths)
    assert careful < 0.7 * bold


@pytest.mark.parametrize("method", ["collocation", "shooting"])
def test_an_ensemble_meets_an_equality_that_its_members_agree_on(method):
    ensemble = ho.ensemble(MONOD, simulated(), members=3, bootstrap=True, method="lm")
    plan = ho.optimize(ensemble, replace(GROW, at_end=["V == 1.2"]), starts=1, method=method)
    assert plan.constraints["met"].all() and plan.trajectory["V"].iloc[-1] == pytest.approx(1.2, rel=1e-4)


def test_an_equality_does_not_fail_an_ensembles_cautious_solve():
    plan = ho.optimize(ensembled(), replace(GROW, at_end=["V == 1.1"]), starts=1)
    assert plan.constraints["met"].all() and "cautious" not in plan.message


def test_an_equality_that_the_members_disagree_on_is_named():
    model = ho.Model.from_toml("""
    states.y = { initial = 0, ode = "k*u" }
    inputs.u = {}
    parameters.k = { value = 1, estimate = true }
    observe.y.sd = 0.1""")
    runs = [pd.DataFrame({"time": [0, 1], "u": 1, "y": [0, k]}) for k in (0.8, 0.9, 1.1, 1.3)]
    ensemble = ho.ensemble(model, runs, members=3, bootstrap=True, method="lm")
    with pytest.raises(ho.SolveError, match="meets 'y == 1' for every member"):
        solve(
            ensemble,
            minimize="integral(u)",
            horizon=1,
            intervals=1,
            controls={"u": (0, 2)},
            at_end=["y == 1"],
        )


def test_a_constraint_that_the_simulation_misses_is_named_and_not_the_objective(monkeypatch):
    monkeypatch.setattr("hybridopt.control.transcription._EQUALITY_BAND", 0.01)
    monkeypatch.setattr("hybridopt.control.search._ROUNDS", 2)
    ensemble = ho.ensemble(MONOD, simulated(), members=2, bootstrap=True, method="lm")
    with pytest.raises(ho.SolveError, match="integration: it misses 'V == 1.2' by 0.012 at time 8"):
        ho.optimize(ensemble, replace(GROW, at_end=["V == 1.2"]), starts=1)


def test_a_problem_survives_writing():
    task = replace(
        GROW, horizon=(6, 9), stay_near_data=False, boluses={"F": {"time": [1], "min": 0, "max": 1}}
    )
    assert ho.Problem.from_toml(task.to_toml()) == task


def test_a_recipe_is_written_in_the_unit_that_the_model_reads():
    model = replace(VESSEL, columns={"F": {"column": "F", "factor": 1e-3}})
    plan = solve(model, maximize="V", horizon=1, intervals=1, controls={"F": (0, 0.5)})
    assert plan.recipe["F"][0] == pytest.approx(500) and plan.trajectory["V"].iloc[-1] == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon", "horizont", "p.toml: unknown key 'horizont'. Did you mean 'horizon'"),
        ("X*V", "X*Vol", "maximize: unknown name 'Vol'"),
        ("F = ", "Feed = ", "controls: unknown feed or input 'Feed'"),
        ("intervals = 4", 'subject_to = ["S"]', "subject_to: 'S' compares nothing"),
        ("intervals = 4", "intervals = 1000000", "past the limit"),
        ("S = 9.0", "", "initial: S: it has no start value"),
    ],
)
def test_faults_in_a_problem_file_name_the_key(old, new, message, tmp_path):
    (tmp_path / "p.toml").write_bytes(GROW.to_toml().replace(old, new).replace("\n", "\r\n").encode("utf-16"))
    with pytest.raises(ho.InputError, match=message):
        ho.optimize(MONOD, tmp_path / "p.toml")


def test_a_plan_and_its_starts_have_a_status():
    problem = ho.Problem(
        maximize="X*V", horizon=8, intervals=4, controls={"F": (0, 0.05)}, initial={"X": 0.6, "S": 9}
    )
    plan = ho.optimize(MONOD, problem, starts=2)
    assert plan.status is ho.Status.CONVERGED
    assert list(plan.starts.columns) == ["objective", "best", "message", "status"]
    assert list(plan.starts["status"]) == ["converged", "converged"]


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:the recipe leaves the region")
def test_scouts_lead_to_the_recipe_of_a_search_on_all_members(monkeypatch):
    members = ho.ensemble(HYBRID, simulated(), members=8, method="lm")
    problem = ho.Problem(
        maximize="X*V", horizon=8, intervals=4, controls={"F": (0, 0.1)}, subject_to=["S <= 12"]
    )
    scouted = ho.optimize(members, problem, starts=2)
    monkeypatch.setattr("hybridopt.control.scouting._LEAST_MEMBERS", 100)
    assert scouted.objective == pytest.approx(ho.optimize(members, problem, starts=1).objective, rel=1e-3)
    assert scouted.constraints["met"].all() and scouted.starts["best"].all()
