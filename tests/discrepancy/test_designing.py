"""A plan's headline, its trajectory and the prediction for its recipe are one number."""

import re

import numpy as np
import pytest
from discrepancy.aging import HELPERS, autofitted, ensembled, fitted, model, so_far
from scipy.integrate import simpson

import hybridopt as ho
from hybridopt.report.pages import report_html


def problem(**changes):
    keys = {"maximize": "P", "horizon": 8, "intervals": 2, "initial": {"X": 0.7, "P": 0.2}}
    return ho.Problem(**keys | {"controls": {"F": (0, 0.04), "T": (28, 32)}} | changes)


def agrees(source, plan):
    predicted = source.predict(plan.recipe).iloc[-1]
    for row in (predicted, plan.trajectory.iloc[-1]):
        assert plan.objective == pytest.approx(row["P"], rel=1e-5)
        assert plan.interval == pytest.approx((row["P_true_lower"], row["P_true_upper"]), rel=1e-3, abs=1e-3)
    assert not re.search(HELPERS, " ".join([*plan.recipe, *plan.trajectory, plan.message]))


@pytest.mark.study
@pytest.mark.parametrize(("result", "method"), [(ensembled, "collocation"), (fitted, "shooting")])
def test_a_design_uses_what_only_the_correction_knows(result, method):
    plan = ho.optimize(result(), problem(), starts=1, method=method)
    agrees(result(), plan)
    assert plan.recipe["T"].min() > 31  # the balances do not read it


def test_boluses_free_start_values_a_free_horizon_and_limits():
    free = problem(
        horizon=(6, 8),
        initial={"X": (0.5, 0.9), "P": 0.2},
        boluses={"F": {"time": [2], "min": 0.01, "max": 0.05}},
        subject_to=["P <= 1.6"],
        at_end=["integral(P) <= 5"],
        risk=0,
    )
    plan = ho.optimize(fitted(), free, starts=1)
    agrees(fitted(), plan)
    course = fitted().predict(plan.recipe, times=801, intervals=False)
    reached = [course["P"].max() - 1.6, simpson(course["P"], x=course["time"]) - 5]
    assert plan.constraints["violation"].tolist() == pytest.approx(reached, abs=2e-3)
    assert plan.constraints["active"].tolist() == [True, False]


@pytest.mark.study
def test_an_integral_has_the_interval_of_the_draws():
    initial = {"X": 0.7, "P": 0.2, "q": 0.2}  # clear of the bound
    plan = ho.optimize(fitted(), problem(maximize="integral(P)", initial=initial), starts=1)
    drawn = fitted().sample(plan.recipe, 400, times=np.linspace(0, 8, 33))
    areas = simpson(drawn["P"].to_numpy().reshape(400, -1), dx=0.25)
    assert areas.mean() == pytest.approx(plan.objective, rel=0.01)
    assert 3.92 * areas.std() == pytest.approx(np.ptp(plan.interval), rel=0.15)


def test_the_rest_of_a_plan_needs_the_run_so_far():
    plan = ho.optimize(fitted(), problem(), starts=1)
    state = {"X": 1.5, "P": 0.8, "V": 1.1}
    with pytest.warns(ho.HybridoptWarning, match="for the balances alone"):
        alone = ho.optimize(fitted(), problem(), starts=1, time=4, state=state)
    assert (
        alone.objective == ho.optimize(fitted().balances, problem(), starts=1, time=4, state=state).objective
    )
    rest = ho.optimize(fitted(), problem(), time=4, previous=plan, so_far=plan.recipe.query("time <= 4"))
    assert (rest.objective, *rest.interval) == pytest.approx((plan.objective, *plan.interval), rel=1e-3)


@pytest.mark.parametrize("result", [fitted, pytest.param(ensembled, marks=pytest.mark.study)])
def test_a_run_under_way_goes_on_from_its_corrected_values(result):
    plan = ho.optimize(result(), problem(), starts=1, so_far=so_far())
    whole = so_far().set_index("time").reindex([0, 2, 4, 8]).assign(run="r2")
    whole.loc[[4, 8], ["F", "T"]] = plan.recipe[["F", "T"]].to_numpy()
    updated = result().predict(whole.reset_index(), update=True).set_index("time")["P"]
    assert [plan.objective, plan.trajectory["P"].iloc[-1]] == pytest.approx([updated[8]] * 2, rel=1e-3)
    assert plan.recipe["P_initial"][0] == pytest.approx(updated[4], rel=1e-3)
    assert not re.search(HELPERS, " ".join([*plan.recipe, *plan.trajectory]))


def test_a_problem_cannot_name_a_helper():
    with pytest.raises(ho.InputError, match="unknown name 'elapsed'"):
        ho.optimize(fitted(), problem(maximize="elapsed"))


def test_a_first_campaign_needs_no_correction_yet():
    assert len(ho.propose(model(), problem(), runs=2).runs) == 2


@pytest.mark.study
@pytest.mark.parametrize("jobs", [1, 2])
def test_proposals_have_the_predicted_objectives(jobs):
    proposal = ho.propose(fitted(), problem(intervals=1), runs=2, jobs=jobs)
    predicted = fitted().predict(proposal.recipes, intervals=False).groupby("run")["P"].last()
    assert proposal.runs["objective"].tolist() == pytest.approx(predicted.tolist(), rel=1e-4)
    assert not re.search(HELPERS, " ".join([*proposal.recipes, *proposal.runs["purpose"]]))


@pytest.mark.study
def test_limits_keep_a_margin_and_the_report_shows_no_helper():
    plan = ho.optimize(ensembled(), problem(subject_to=["P <= 2.6"], at_end=["integral(P) <= 8"]), starts=1)
    agrees(ensembled(), plan)
    assert plan.constraints["met"].all() and not plan.constraints["active"].any()
    assert not re.search("elapsed|P_change|F_share|T_sum", report_html(plan))


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::hybridopt.HybridoptWarning")
def test_a_design_on_an_autofit():
    assert autofitted().record.correction
    agrees(autofitted(), ho.optimize(autofitted(), problem(), starts=1))
