"""A corrected result is fitted, saved, updated and sampled like any other."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from discrepancy import aging
from discrepancy.aging import HELPERS, RUN, WITH_EVENTS, design, ensembled, fitted, hybrid, model, runs
from numpy.testing import assert_allclose

import hybridopt as ho

each_result = pytest.mark.parametrize("result", [fitted, ensembled])


def values(source, run=RUN):
    return source.predict(run, intervals=False).drop(columns="run")


@each_result
def test_it_predicts_a_new_run_better_than_its_balances(result):
    run = RUN.assign(T=30.5, F=0.03)
    truth = ho.predict(aging.TRUE, run)["P"]
    corrected, alone = (np.abs(values(own, run)["P"] - truth).max() for own in (result(), result().balances))
    assert corrected < alone / 2
    explained = result().explained.loc["P"]
    assert explained["balances"] < 0.9 < explained["combined"]
    assert "corrects P" in result().message and "corrects" not in result().balances.message


@each_result
def test_it_begins_at_the_start_values_and_leaves_the_rest_to_the_balances(result):
    found = values(result(), WITH_EVENTS)
    assert found.loc[0, ["X", "P", "V"]].tolist() == pytest.approx([0.7, 0.2, 1], rel=1e-12)
    assert_allclose(found[["X", "V"]], values(result().balances, WITH_EVENTS)[["X", "V"]], rtol=1e-6)


def test_bounds_hold():
    run = RUN.assign(P_initial=0.0, q_initial=0.0)  # the early correction is negative
    found = fitted().predict(run, times=20)
    assert found["P"].min() == found["P"][1] == found["P_true_lower"].min() == 0
    assert fitted().sample(run, 20)["P"].min() >= 0


@pytest.mark.parametrize("change", [{"X_initial": 50}, {"T": 80}])
def test_far_from_the_training_runs_the_balances_take_over(change):
    run = RUN.assign(**change)
    assert_allclose(values(fitted(), run)["P"], values(fitted().balances, run)["P"], rtol=1e-5)


def test_the_right_structure_gets_no_correction():
    fit = ho.fit(model(), ho.simulate(model(aging.PLAIN), design()), method="lm")
    assert "get no correction" in fit.message
    assert fit.predict(RUN).equals(fit.balances.predict(RUN))


@each_result
def test_it_is_saved_and_pickled(result, tmp_path):
    expected = result().predict(WITH_EVENTS)
    result().save(tmp_path / "fit.json")
    for copy in (ho.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(result()))):
        pd.testing.assert_frame_equal(copy.predict(WITH_EVENTS), expected, rtol=1e-9)


def test_draws_have_the_mean_and_the_interval_of_the_prediction():
    run = RUN.assign(q_initial=0.2)  # clear of the bound
    last = fitted().predict(run).iloc[-1]
    drawn = fitted().sample(run, 600).groupby("draw")["P"].last()
    sd = (last["P_true_upper"] - last["P_true_lower"]) / 3.92
    assert drawn.mean() == pytest.approx(last["P"], abs=0.2 * sd)
    assert drawn.std() == pytest.approx(sd, rel=0.15)


@each_result
def test_an_update_follows_the_readings_and_shows_no_helper(result):
    known = aging.so_far()
    before, after = (result().predict(known, times=[4, 8], update=update) for update in (False, True))
    assert after["P"][0] == pytest.approx(known["P"].iloc[-1], abs=0.06)
    assert (after.eval("P_upper - P_lower") < before.eval("P_upper - P_lower")).all()
    drawn = result().sample(known, 5, update=True)
    assert not re.search(HELPERS, " ".join([*before, *after, *drawn, *result().compare(known)["variable"]]))


def test_a_run_may_set_a_parameter():
    changed = RUN.assign(q_initial=0.2)
    gains = [values(own, changed)["P"] - values(own)["P"] for own in (fitted(), fitted().balances)]
    assert gains[0].iloc[-1] > 1
    assert_allclose(*gains, atol=1e-6)


def test_a_run_that_begins_midway_warns():
    with pytest.warns(ho.HybridoptWarning, match="begin much later than the training runs: run1"):
        fitted().predict(RUN[2:].assign(time_initial=4))


@pytest.mark.parametrize(
    "term", ["1e-9*log(20 - X)", pytest.param("where(X > 20, X^3, 0)", marks=pytest.mark.study)]
)
def test_a_failure_names_no_helper(term):
    record = fitted().record
    system = replace(record.system, model=model(('"mu*X"', f'"mu*X + {term}"')))
    broken = ho.Fit(replace(record, system=system))
    with pytest.raises(ho.SolveError, match="X") as caught:
        broken.predict(RUN.assign(X_initial=19))
    assert not re.search(HELPERS, str(caught.value))


@pytest.mark.parametrize("result", [fitted, pytest.param(ensembled, marks=pytest.mark.study)])
def test_going_on_from_it_fits_the_correction_anew(result):
    again = ho.fit(result(), runs(), method="lm")
    assert again.message.count("corrects P") == 1
    assert_allclose(values(again), values(result()), rtol=0.02)


@pytest.mark.study
def test_going_on_warns_of_a_correction_that_the_model_does_not_ask_for():
    record = ensembled().record
    other = model(('["P"]', '["X"]'))
    members = [replace(own, system=replace(own.system, model=other)) for own in record.members]
    with pytest.warns(ho.HybridoptWarning, match="without its Gaussian processes for P"):
        ho.fit(ho.Ensemble(replace(record, members=members)), runs(), method="lm")


def test_too_few_runs_warn():
    table = runs().to_frame()
    for data in (runs()[["r1"]], table.assign(P=table["P"].where(table["run"] == "r1"))):
        with pytest.warns(ho.HybridoptWarning, match="P gets no correction.*Add runs"):
            fit = ho.fit(model(), data, method="lm")
        assert fit.record.correction is None and "correction" not in fit.message


def test_a_model_that_was_not_fitted_says_that_it_has_none():
    with pytest.warns(ho.HybridoptWarning, match="balances alone, with no discrepancy for P"):
        assert ho.predict(model(), RUN).equals(ho.predict(model(aging.PLAIN), RUN))


def test_the_builder_states_it():
    b = ho.ModelBuilder()
    x = b.species("X")
    b.observe(x)
    b.discrepancy(x)
    assert list(ho.Model.from_toml(b.build().to_toml()).discrepancy) == ["X"]
    b.discrepancy("Y")
    with pytest.raises(ho.InputError, match="discrepancy: unknown measured species or state 'Y'"):
        b.build()


@pytest.mark.study
def test_distil_says_what_became_of_the_correction():
    with pytest.warns(ho.HybridoptWarning, match="correction of P, fitted anew"):
        assert ho.distil(hybrid(), runs()).record.correction
    record = hybrid().record
    unasked = replace(record.system, model=replace(record.model, discrepancy=()))  # as after autofit
    with pytest.warns(ho.HybridoptWarning, match="lacks the Gaussian-process correction of P"):
        assert not ho.distil(ho.Fit(replace(record, system=unasked)), runs()).record.correction


@pytest.mark.study
def test_members_are_fitted_in_other_processes():
    found = ho.ensemble(model(), runs(), members=2, method="lm", jobs=2)
    assert_allclose(values(found), values(ensembled()), rtol=1e-6)
