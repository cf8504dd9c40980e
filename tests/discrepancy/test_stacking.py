"""What `autofit` makes of balances and regression."""

import numpy as np
import pandas as pd
import pytest
from discrepancy import aging
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import hybridopt as ho
from hybridopt.fitting import stacking
from hybridopt.fitting.unseen import persistence
from hybridopt.model.conditions import Conditions
from hybridopt.prediction.regressors import Regressors
from hybridopt.results.predictor import experiments_of

CHAIN = """
species = { A = { min = 0 }, B = { min = 0 }, C = { min = 0 }, D = {} }
parameters = { k = { value = 2, estimate = true }, q = { value = 1, estimate = true } }
reactions = [
    { rate = "k*A", stoichiometry = { A = -1, B = 1, C = 2 }, keep = true },
    { rate = "q*A", stoichiometry = { D = 1 } },
]
observe = { A.sd = 0.02, B.sd = 0.02, C.sd = 0.02, D.sd = 0.02 }
"""


def chain(wave, starts=(1.0, 1.4, 1.8, 1.2, 1.6, 2.0), noise=0.02):
    """A -> B + 2 C in closed form. D has a `wave` in time that no state explains."""
    rng = np.random.default_rng(0)
    time = np.linspace(0, 4, 9)
    parts = []
    for k, start in enumerate(starts):
        made = start * (1 - np.exp(-0.7 * time))
        values = np.c_[start - made, made, 2 * made, made + wave * np.sin(2.5 * time) ** 2]
        values[1:] += noise * rng.normal(size=values[1:].shape)
        parts.append(pd.DataFrame(values, columns=list("ABCD")).assign(run=f"r{k}", time=time))
    return pd.concat(parts)


@pytest.mark.study
def test_a_shape_in_time_is_learned_and_a_kept_stoichiometry_holds():
    found = ho.autofit(ho.Model.from_toml(CHAIN), chain(wave=0.6))
    new = chain(0.6, starts=[1.5], noise=0)
    table, alone = (own.predict(new[:1], times=new["time"]) for own in (found, found.balances))
    assert np.abs(table["D"] - new["D"]).max() < 0.06 < 0.15 < np.abs(alone["D"] - new["D"]).max()
    np.testing.assert_allclose(table["A"] + table["B"], table["A"][0] + table["B"][0], rtol=1e-6)
    np.testing.assert_allclose(np.diff(table["C"]), 2 * np.diff(table["B"]), atol=1e-6)
    assert found.explained.loc["D", "combined"] > found.explained.loc["D", "balances"]
    assert "corrects D." in found.message


@pytest.mark.study
def test_the_right_structure_gets_no_correction():
    found = ho.autofit(ho.Model.from_toml(CHAIN), chain(wave=0))
    assert found.record.correction is None and "get no correction" in found.message
    assert (found.explained["weight"] == 1).all()


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.integers(2, 20))
def test_the_weights_solve_their_constrained_problem(seed, runs):
    rng = np.random.default_rng(seed)
    errors = rng.normal(size=(30, 3)) * rng.uniform(0.7, 1.4, 3)

    def cost(weights):
        fit = np.sum((errors @ weights) ** 2) / np.sum(errors**2) * 3
        return fit + stacking._PRIOR_RUNS / runs * np.sum((weights - stacking._USUAL) ** 2)

    one = {"type": "eq", "fun": lambda weights: weights.sum() - 1}
    best = minimize(cost, np.ones(3) / 3, bounds=[(0, 1)] * 3, constraints=one, tol=1e-12).x
    np.testing.assert_allclose(stacking._weights(errors, runs), best, atol=1e-3)


@pytest.mark.parametrize("share", [0.0, 0.3, 1.0])
def test_persistence_is_the_share_of_the_moves_that_came_true(share):
    rng = np.random.default_rng(0)
    moves = rng.normal(size=(400, 6))
    assert persistence(moves, share * moves + 0.1 * rng.normal(size=moves.shape)) == pytest.approx(
        share, abs=0.02
    )


def test_persistence_stays_at_a_half_where_the_runs_cannot_tell():
    rng = np.random.default_rng(0)
    assert persistence(0.01 * rng.normal(size=(3, 6)), rng.normal(size=(3, 6))) == pytest.approx(
        0.5, abs=0.05
    )


def test_a_copy_shares_its_fold_and_the_runs_that_measure_a_variable_do_not():
    table = chain(wave=0, starts=np.linspace(1, 2, 5))
    table.loc[~table["run"].isin(["r0", "r4"]) & (table["time"] > 0), "D"] = np.nan
    table = pd.concat([table, table.query("run == 'r1'").assign(run="copy")])
    folds = stacking._dealt(experiments_of(ho.Model.from_toml(CHAIN), table))
    fold_of = {run: number for number, runs in enumerate(folds) for run in runs}
    assert sorted(fold_of) == list(range(6)) and fold_of[1] == fold_of[5] and fold_of[0] != fold_of[4]


def test_no_process_reads_a_start_value_that_training_estimated():
    model = aging.model(
        aging.PLAIN, aging.AGING, ("P = { min = 0 }", "P = { initial = 0.2, estimate_initial = true }")
    )
    table = aging.runs().to_frame().drop(columns="P_initial")
    fit = ho.fit(model, table, method="lm")
    runs = experiments_of(model, table)
    conditions = Conditions.of([model], runs)
    regressors = Regressors.of(fit.record, conditions, runs)
    points = regressors.points(regressors.rows(1))
    spread = np.ptp(points.conditions, axis=0)
    assert np.ptp(fit.start_values["P"]) > 0.1 and spread[conditions.starts["X"] - 2] > 0.1
    assert np.ptp(points.start) == 0 and spread[conditions.starts["P"] - 2] == 0
