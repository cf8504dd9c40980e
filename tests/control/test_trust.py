"""Whether a recipe may be run: the evidence of its fit, its totals, and what its problem leaves out."""

import functools
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import HYBRID, MONOD, design, fitted

import hybridopt as ho
from hybridopt.control.comparison import totals_of
from hybridopt.control.trust import rests_on
from hybridopt.report.pages import report_html
from hybridopt.results.evidence import Errors
from hybridopt.results.predictor import with_evidence
from hybridopt.uncertainty.intervals import is_never_negative

# The amounts have closed forms: X*V grows by k per volume fed, and P*V by q per hour.
MODEL = ho.Model.from_toml("""
time_unit = "h"
volume = { initial = 1.0, unit = "L" }
species = { X = { initial = 1, min = 0 }, P = { initial = 0 } }
inputs = { rpm = { response = true }, T = { default = 30 } }
feeds = { F = {}, base = { response = true }, inducer = {} }
parameters = { k = { value = 40, estimate = true }, q = { value = 0.5, estimate = true } }
reactions = [{ rate = "k*F/V", stoichiometry = { X = 1 } }, { rate = "q/V + 10*F/V", stoichiometry = { P = 1 } }]
observe = { X = { sd = 0.1 }, P = { sd = 0.05 } }
""")
BASE = 0.004  # L for each g of X formed


def campaign(inducer=0.0, T=30.0, bolus=False):
    time = np.arange(0, 10.1, 1.0)
    tables = []
    for k, (early, late) in enumerate([(0.01, 0.02), (0.04, 0.01), (0.02, 0.05), (0.05, 0.05)]):
        feed = np.where(time < 5, early, late)
        base = BASE * 40 * feed
        columns = {"base_bolus": base * (time < 10), "base": 0.0} if bolus else {"base": base}
        given = {"run": f"r{k}", "time": time, "F": feed, "inducer": inducer * (k > 0), "T": T, "rpm": 0.0}
        tables.append(pd.DataFrame(given | columns))
    table = pd.concat(tables, ignore_index=True)
    cells = ho.predict(MODEL, table)["X"]
    table["rpm"] = 300 + 20 * (cells + cells.shift(-1).where(table["time"] < 10, cells)) / 2
    return ho.simulate(MODEL, table, seed=1)


@functools.cache
def validation():
    return ho.validate(MODEL, campaign())


@functools.cache
def validated():
    return validation().refit()


def problem(**changes):
    keys = {"maximize": "P*V", "horizon": 10, "intervals": 2, "controls": {"F": (0, 0.05)}, "risk": 0}
    return ho.Problem(**keys | changes)


def planned(fit=None, **changes):
    return ho.optimize(fit or validated(), problem(**changes), starts=1)


def with_errors(**errors):
    fields = {"relative_rmse": 0.1, "rmse": 0.01, "late_rmse": 0.01, "runs": 4, "origin": "validation"}
    return with_evidence(validated(), {name: Errors(**fields | own) for name, own in errors.items()})


def is_green(plan):
    return "verdict sound" in report_html(plan)


def test_a_refit_keeps_the_validations_errors_in_its_file(tmp_path):
    own = validation().compare().query("variable == 'P'")
    error, baseline = (own[name] - own["measured"] for name in ("predicted", "baseline"))
    validated().save(tmp_path / "fit.json")
    found = ho.load(tmp_path / "fit.json").evidence.loc["P"]
    assert found["rmse"] == pytest.approx(np.sqrt(np.mean(error**2)))
    assert found["late_rmse"] == pytest.approx(np.sqrt(np.mean(error[own["time"] >= 7] ** 2)))
    assert found["relative_rmse"] == pytest.approx(np.linalg.norm(error) / np.linalg.norm(baseline))
    assert found["runs"] == 4 and not found["chose_structure"]
    assert ho.fit(validated(), campaign()[:2]).evidence.empty  # another fit has not earned it


@pytest.mark.study
def test_the_commands_save_evidence_and_print_the_verdict(cli):
    MODEL.save("model.toml")
    problem().save("goal.toml")
    campaign().to_frame().to_csv("runs.csv", index=False)
    assert cli("fit", "model.toml", "runs.csv", "--out", "plain")[0] == 0
    assert cli("fit", "model.toml", "runs.csv", "--test", "r0", "--out", "tested")[0] == 0
    assert cli("validate", "model.toml", "runs.csv", "--out", "validated")[0] == 0
    for folder, words in (
        ("plain", "not validated for P"),
        ("tested", "Trusted. On 1 "),
        ("validated", "Trusted. On 4"),
    ):
        status, out, messages = cli(
            "optimize", f"{folder}/fit.json", "goal.toml", "--starts", "1", "--out", "plan"
        )
        assert status == 0 and words in out and "Warning" not in messages


def test_one_good_test_run_does_not_undo_many_bad_ones():
    bad = with_errors(P={"relative_rmse": 1.3})
    test = {"P": Errors(relative_rmse=0.2, rmse=0.1, late_rmse=0.1, runs=1, origin="test")}
    assert with_evidence(bad, test).evidence.loc["P", "relative_rmse"] == 1.3


def test_only_what_is_promised_or_constrained_must_beat_the_mean_trajectory():
    fit = with_errors(X={"relative_rmse": 1.2})
    plan = planned(fit)
    assert plan.trusted and plan.doubts == [] and is_green(plan)
    limited = planned(fit, subject_to=["X <= 100"])
    (doubt,) = limited.doubts
    assert "predicts X no better than the mean trajectory" in doubt and doubt in limited.message
    assert not limited.trusted and not is_green(limited)
    assert report_html(limited).index("predicts X no better") < report_html(limited).index("The predicted")


def test_a_model_that_was_not_fitted_is_plainly_not_validated():
    plan = planned(MODEL, inputs={"base": 0, "rpm": 300})  # and a warning would fail this test
    assert not plan.trusted and "not validated" in plan.message and "Do not run" not in plan.message


@pytest.mark.parametrize(
    ("text", "measured", "unmeasured"),
    [
        ("amount", ["P"], []),
        ("X", ["OD"], []),
        ("V + I + fed + F", [], []),
        ("integral(A)", [], ["A"]),
        ("exposure", ["P"], []),
        ("stress", ["P"], ["stress"]),
    ],
)
def test_what_an_expression_rests_on(text, measured, unmeasured):
    model = ho.Model.from_toml("""
    volume = { initial = 1 }
    species = { X = 1, P = 0, A = 0, I = 0 }
    feeds = { F = { composition = { I = 1 } } }
    define = { amount = "P*V" }
    reactions = [{ rate = "X", stoichiometry = { X = 1, P = 1, A = 1 } }]
    observe = { OD = { value = "2*X" }, P = {}, V = {} }
    [states]
    fed = { initial = 0, ode = "F" }
    exposure = { initial = 0, ode = "P" }
    stress = { initial = 0, ode = "P - stress" }
    """)
    assert rests_on(model, [text]) == (measured, unmeasured)


@pytest.mark.parametrize("objective", ["P*V", "integral(P)", "P + X"])
def test_the_interval_is_as_wide_as_the_left_out_errors(objective):
    errors = {"P": {"rmse": 0.3, "late_rmse": 0.4}, "X": {"rmse": 0.3, "late_rmse": 0.1}}
    plan = planned(with_errors(**errors), maximize=objective)
    sd = {"P*V": 0.4 * plan.trajectory["V"].iloc[-1], "integral(P)": 0.3 * 10, "P + X": 0.5}[objective]
    assert np.ptp(plan.interval) == pytest.approx(2 * 1.96 * sd, rel=0.01)


def test_an_amounts_interval_ends_at_zero():
    assert planned(with_errors(P={"rmse": 50.0})).interval[0] == 0
    signs = {
        text: is_never_negative(MODEL, text) for text in ("integral(X*V)/t + 1", "P*V - F", "k*X", "T*X")
    }
    assert list(signs.values()) == [True, False, False, False]


def test_totals_outside_the_training_runs_are_a_doubt():
    plan = planned(horizon=12, controls={"F": (0, 0.08)})
    found = {total.name: total[2:] for total in totals_of(plan)}
    assert found["duration"] == pytest.approx((12, 10, 10))
    assert found["volume of F"] == pytest.approx((0.96, 0.15, 0.5), rel=1e-3)
    assert found["final volume"] == pytest.approx(1 + 1.16 * np.array([0.96, 0.15, 0.5]), rel=5e-3)
    assert "volume of F 0.96 L, against 0.15 to 0.5 L" in plan.doubts[0] and not is_green(plan)


def test_a_feed_that_no_training_run_varied_is_a_doubt():
    runs = design().assign(F=lambda table: 0.02 * (table["time"] >= 4))
    fit = ho.fit(HYBRID, ho.simulate(MONOD, runs))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ho.HybridoptWarning)
        steady = planned(fit, maximize="X*V", horizon=8, controls={"F": (0.01, 0.0101)})  # the same total
        varied = planned(fitted(), maximize="X*V", horizon=8, controls={"F": (0.01, 0.0101)})
    assert "same course of F" in steady.message and "totals" not in steady.message
    assert "same course of F" not in varied.message


@pytest.mark.study
def test_autofit_keeps_its_errors_and_no_rate_of_it_needs_base():
    unmarked = replace(MODEL, feeds={**MODEL.feeds, "base": {}}, reactions=[], parameters={})
    fit = ho.autofit(unmarked, campaign())
    assert fit.evidence["chose_structure"].all() and (fit.evidence["relative_rmse"] < 0.5).all()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ho.HybridoptWarning)
        plan = planned(fit)
    fed, base = (5 * plan.recipe[name][:-1].sum() for name in ("F", "base"))
    assert plan.objective == pytest.approx(5 + 10 * fed, rel=0.1) and base == pytest.approx(
        40 * BASE * fed, rel=0.1
    )


def test_a_recipe_that_promises_next_to_nothing_is_not_green():
    plan = planned(maximize="X*V - 1", controls={"F": (0, 0.001)})
    assert "next to nothing" in plan.doubts[0] and not is_green(plan)


def test_a_headline_that_the_plot_does_not_show_is_a_doubt():
    plan = planned()
    assert "the plot" in replace(plan, objective=1.2 * plan.objective).doubts[0]


@pytest.mark.parametrize(("horizon", "bolus"), [(10, False), ((8, 10), False), (10, True)])
def test_responses_follow_the_culture_and_count_in_the_limits(horizon, bolus):
    fit = ho.fit(MODEL, campaign(bolus=True)) if bolus else validated()
    plan = planned(fit, horizon=horizon, at_end=["V <= 1.4"])
    fed, base = (plan.recipe[name][:-1] @ np.diff(plan.recipe["time"]) for name in ("F", "base"))
    assert fed == pytest.approx(0.4 / (1 + 40 * BASE), rel=0.01)
    assert base == pytest.approx(40 * BASE * fed, rel=0.03)
    first = plan.trajectory.query(f"time <= {plan.recipe['time'][1]}")
    assert plan.recipe["rpm"][0] == pytest.approx(300 + 20 * first["X"].mean(), rel=0.02)
    last = fit.predict(plan.recipe).iloc[-1]
    assert last["P"] * last["V"] == pytest.approx(plan.objective, rel=1e-5) and last["V"] <= 1.4002
    assert "base follows" in plan.message and not plan.problem.inputs


def test_a_response_that_is_given_stays_as_it_is():
    assert (planned(inputs={"base": 0.001}).recipe["base"] == 0.001).all()


def test_the_rest_of_a_run_has_its_responses_too():
    so_far = campaign()["r2"].to_frame().query("time <= 5")
    plan = ho.optimize(validated(), problem(), so_far=so_far, starts=1)
    assert plan.recipe["base"][0] == pytest.approx(40 * BASE * 0.05, rel=0.03) and plan.trusted


def test_kinetics_that_read_a_response_get_it_and_a_doubt():
    reactions = [MODEL.reactions[0], {"rate": "q*base*100/V", "stoichiometry": {"P": 1}}]
    fit = ho.fit(replace(MODEL, reactions=reactions), campaign())
    plan = planned(fit, maximize="X*V + P*V")
    made = fit.parameters().loc["q", "value"] * 100 * 40 * BASE * 0.5
    assert plan.trajectory.eval("P*V").iloc[-1] == pytest.approx(made, rel=0.03)
    assert any("The kinetics read base" in doubt for doubt in plan.doubts)


def test_what_the_runs_used_and_the_problem_leaves_out_gets_a_warning():
    fit = ho.fit(MODEL, campaign(inducer=0.001, T=37.0))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        planned(fit)
    temperature, inducer = (str(entry.message) for entry in caught)
    assert "leaves out T, so it is 30 throughout, though 4 of the 4" in temperature
    assert "leaves out inducer, so it is 0 throughout, though 3 of the 4" in inducer
    assert (planned(fit, inputs={"T": 30, "inducer": 0}).recipe["inducer"] == 0).all()  # said, so no warning
    with pytest.warns(ho.HybridoptWarning, match="leaves out base.* no training run shows"):
        planned(MODEL, inputs={"rpm": 300})
