"""Planning the rest of a run from its table."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import MONOD, ensembled

import hybridopt as ho

pytestmark = pytest.mark.filterwarnings("ignore:.*(leaves the region|differs from what)")
KNOWN = replace(MONOD, parameters={"mu_max": {"value": 0.4}, "K": {"value": 5.0}})
SLOW = replace(MONOD, parameters={"mu_max": {"value": 0.32}, "K": {"value": 5.0}})
PROBLEM = ho.Problem(
    maximize="X*V",
    horizon=8,
    intervals=8,
    controls={"F": (0, 0.2)},
    subject_to=["S <= 12"],
    initial={"X": 0.6, "S": 9},
)
SO_FAR = pd.DataFrame({"time": np.arange(0, 4.1, 0.5), "F": 0.02, "X_initial": 0.6, "S_initial": 9.0})


def whole(plan, so_far=SO_FAR):
    return pd.concat([so_far[so_far["time"] < 4], plan.recipe[["time", "F"]]])


def test_on_a_known_model_it_is_planning_from_the_true_state():
    run = ho.simulate(KNOWN, SO_FAR)
    state = ho.predict(KNOWN, run).iloc[-1][["X", "S", "V"]].to_dict()
    expected = ho.optimize(KNOWN, PROBLEM, time=4, state=state, starts=1)
    plan = ho.optimize(KNOWN, PROBLEM, so_far=run, starts=1)
    pd.testing.assert_frame_equal(plan.recipe, expected.recipe, rtol=1e-3, atol=1e-5)
    assert plan.trajectory["time"][plan.trajectory["known"]].agg(["min", "max"]).tolist() == [0, 4]


def test_integrals_count_from_the_start_of_the_run():
    problem = replace(PROBLEM, at_end=["integral(F) <= 0.2"])
    plan = ho.optimize(KNOWN, problem, so_far=ho.simulate(KNOWN, SO_FAR), starts=1)
    assert ho.predict(KNOWN, whole(plan))["V"].iloc[-1] == pytest.approx(1.2, rel=1e-4)


@pytest.mark.study
@pytest.mark.parametrize("source", [ensembled, lambda: MONOD])
def test_a_slow_run_keeps_the_limit_that_the_old_plan_breaks(source):
    problem = replace(PROBLEM, stay_near_data=False)
    old = ho.optimize(
        KNOWN, PROBLEM, time=4, state=ho.predict(KNOWN, SO_FAR).iloc[-1][["X", "S", "V"]].to_dict()
    )
    plan = ho.optimize(source(), problem, so_far=ho.simulate(SLOW, SO_FAR), starts=1)
    before, after = (ho.predict(SLOW, whole(own), times=50) for own in (old, plan))
    assert after["S"].max() <= 12.05 and before["S"].max() > 14
    assert plan.interval[0] < (after["X"] * after["V"]).iloc[-1] < plan.interval[1]
    assert plan.trajectory.eval("X*V").iloc[-1] == pytest.approx(plan.objective, rel=1e-3)


def test_a_sample_at_the_last_time_is_taken_once():
    run = ho.simulate(KNOWN, SO_FAR.assign(sample=0.3 * (SO_FAR["time"] == 4)))
    problem = replace(PROBLEM, samples={"time": [4], "value": [0.1]})
    plan = ho.optimize(KNOWN, problem, so_far=run, starts=1)
    assert plan.recipe["V_initial"][0] == pytest.approx(1.08 - 0.3) and not plan.recipe["sample"].any()


def test_a_limit_that_is_already_passed_is_regained():
    run = ho.simulate(KNOWN, SO_FAR.assign(F=0.05))
    passed = float(ho.predict(KNOWN, run)["S"].iloc[-1]) - 0.2
    with pytest.warns(ho.HybridoptWarning, match="already passes 'S <= .*' by about 0.2"):
        plan = ho.optimize(KNOWN, replace(PROBLEM, subject_to=[f"S <= {passed}"]), so_far=run, starts=1)
    assert plan.trajectory.query("time >= 4.8")["S"].max() <= passed * 1.001


def test_the_slope_counts_from_the_feed_that_runs():
    problem = replace(PROBLEM, controls={"F": {"min": 0, "max": 0.2, "max_slope": 0.01}})
    plan = ho.optimize(KNOWN, problem, so_far=ho.simulate(KNOWN, SO_FAR), starts=1)
    assert plan.recipe["F"][0] == pytest.approx(0.03)


def test_what_is_left_open_is_refused():
    run = ho.simulate(KNOWN, SO_FAR).to_frame()
    for message, problem, options in (
        ("must be one run", PROBLEM, {"so_far": pd.concat([run, run.assign(run="other")])}),
        ("Leave out state", PROBLEM, {"so_far": run, "state": {"X": 1}}),
        ("has reached time 4", replace(PROBLEM, horizon=4), {"so_far": run}),
        ("K_initial", replace(PROBLEM, controls={"K": (1, 9), "F": (0, 1)}), {"so_far": run}),
    ):
        with pytest.raises(ho.InputError, match=message):
            ho.optimize(KNOWN, problem, **options)


def test_the_command(cli):
    MONOD.save("model.toml")
    PROBLEM.save("problem.toml")
    ho.simulate(SLOW, SO_FAR).to_frame().to_csv("today.csv", index=False)
    assert cli(*"optimize model.toml problem.toml --so-far today.csv --starts 1 --out out".split())[0] == 0
    assert pd.read_csv("out/recipe.csv")["time"][0] == 4


def test_a_limit_that_cannot_be_regained_is_passed_no_further():
    problem = replace(PROBLEM, subject_to=["V <= 1.07"])
    with pytest.warns(ho.HybridoptWarning, match="cannot be regained"):
        plan = ho.optimize(KNOWN, problem, so_far=ho.simulate(KNOWN, SO_FAR), starts=1)
    assert plan.trajectory["V"].max() < 1.0812


def test_the_start_and_the_inputs_are_those_of_the_run():
    warm = replace(KNOWN, inputs={"T": {}}, define={"mu": "mu_max*S/(K + S)*T/30"})
    run = ho.simulate(warm, SO_FAR.assign(T=np.where(SO_FAR["time"] < 4, 30, 15)))
    problem = replace(PROBLEM, initial={"V": 1.2})
    recipe = ho.optimize(warm, problem, so_far=run, starts=1).recipe
    assert set(recipe["T"]) == {15} and recipe["V_initial"][0] == pytest.approx(1.28)


def test_later_events_in_the_table_are_part_of_the_plan():
    later = pd.DataFrame({"time": [6, 8], "sample": [0.1, 0], "F_bolus": [0.05, 0]})
    run = pd.concat([ho.simulate(KNOWN, SO_FAR).to_frame(), later])
    run["run"] = run["run"].iloc[0]
    recipe = ho.optimize(KNOWN, PROBLEM, so_far=run, starts=1).recipe.set_index("time")
    assert recipe.loc[6, ["sample", "F_bolus"]].tolist() == [0.1, 0.05]
    decided = replace(PROBLEM, boluses={"F": {"time": [5], "min": 0, "max": 0.01}})
    with pytest.warns(ho.HybridoptWarning, match="has at time 6 are not in the plan"):
        ho.optimize(KNOWN, decided, so_far=run, starts=1)
