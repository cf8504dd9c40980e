"""Several recipes for a campaign."""

import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from support import HYBRID, MONOD, ensembled, simulated

import hybridopt as ho
from hybridopt.control.proposing.acquisition import Objectives
from hybridopt.control.proposing.candidates import fine_mesh
from hybridopt.control.proposing.pending import Pending, pending_runs
from hybridopt.control.spread import Spread
from hybridopt.control.trial import Trial

pytestmark = pytest.mark.filterwarnings("ignore:.*leaves the region")
PROBLEM = ho.Problem(
    maximize="X*V",
    horizon=8,
    intervals=8,
    controls={"F": {"min": 0, "max": 0.2, "max_slope": 0.05}},
    subject_to=["S <= 16"],
    at_end=["V <= 1.4"],
    initial={"X": 0.6, "S": (5, 12)},
)


def assert_sound(proposal, count):
    recipes = proposal.recipes.pivot(index="run", columns="time", values="F")
    assert len(recipes) == count and list(proposal.runs["run"]) == list(proposal.recipes["run"].unique())
    assert all(
        np.abs(first - second).max() > 1e-3 for first, second in itertools.combinations(recipes.values, 2)
    )
    assert recipes.min().min() >= 0 and recipes.diff(axis=1).abs().max().max() <= 0.05 + 1e-6
    assert recipes.iloc[:, :-1].sum(axis=1).max() <= 0.4 * 1.001


@pytest.mark.parametrize("source", [ensembled, lambda: ho.fit(MONOD, simulated())])
def test_the_recipes_differ_and_keep_the_constraints(source):
    fit = source()
    proposal = ho.propose(fit, PROBLEM, runs=3)
    assert_sound(proposal, 3)
    assert not set(proposal.runs["run"]) & set(fit.training_runs)
    table = fit.predict(proposal.recipes, times=30, intervals=False)
    assert table["S"].max() <= 16.01
    ends = table.groupby("run", sort=False).last().eval("X*V")
    np.testing.assert_allclose(proposal.runs["objective"], ends, rtol=5e-3)
    assert proposal.runs["purpose"][0].startswith("Exploits") and proposal.runs[
        "chance"
    ].sum() == pytest.approx(1)


@pytest.mark.study
def test_exploring_goes_further():
    def reach(explore):
        return ho.propose(ensembled(), PROBLEM, runs=3, explore=explore).recipes["F"].max()

    assert reach(1) > 1.3 * reach(0)


def test_two_runs_that_show_the_same_are_not_both_chosen():
    twins = np.array([[0, 0, 0, 0], [0, 1, 1, 0], [0, 1, 1, 0], [0, 0, 0, 0.8]])
    objectives = Objectives(np.array([1, 0.5, 0.5, 0.4]), twins, np.full(4, 1e-4))
    assert objectives.chosen(3, 0.5, np.eye(4, dtype=bool), seed=0) == [0, 1, 3]
    assert objectives.chances([0, 1], seed=0)[1] == pytest.approx(norm.sf(0.5), abs=0.02)


def test_a_first_campaign_fills_the_range():
    with pytest.warns(ho.HybridoptWarning, match="'S <= 16' cannot be checked"):
        proposal = ho.propose(HYBRID, PROBLEM, runs=7)
    assert_sound(proposal, 7)
    starts = proposal.recipes["S_initial"].dropna()
    assert sorted(np.floor(starts)) == list(range(5, 12))  # one in each seventh
    assert ho.predict(MONOD, ho.propose(MONOD, PROBLEM, runs=4).recipes, times=30)["S"].max() <= 16.05


@pytest.mark.study
def test_a_first_campaign_meets_an_equality():
    recipes = ho.propose(HYBRID, replace(PROBLEM, subject_to=[], at_end=["V == 1.5"]), runs=3).recipes
    np.testing.assert_allclose(ho.predict(MONOD, recipes).groupby("run")["V"].last(), 1.5, rtol=2e-4)
    small = replace(PROBLEM, intervals=1, subject_to=[], at_end=["V >= 9"], initial={"X": 1, "S": 5})
    with pytest.raises(ho.SolveError, match="only 0 different recipes"):
        ho.propose(HYBRID, small, runs=1)


@pytest.mark.study
def test_the_command(cli):
    ensembled().save("fit.json")
    HYBRID.save("model.toml")
    PROBLEM.save("problem.toml")
    for source, purpose in (("fit.json", "Exploits"), ("model.toml", "Covers the range")):
        assert cli("propose", source, "problem.toml", "--runs", 2, "--out", "out")[0] == 0
        assert pd.read_csv("out/recipes.csv")["run"].nunique() == 2
        assert purpose in Path("out/report.html").read_text()
    assert cli("propose", "fit.json", "problem.toml", "--explore", 2, "--out", "other")[0] == 1


@pytest.mark.study
def test_the_recipes_meet_an_equality():
    problem = replace(PROBLEM, at_end=["V == 1.2"])
    recipes = ho.propose(ho.fit(MONOD, simulated()), problem, runs=3).recipes
    np.testing.assert_allclose(ho.predict(MONOD, recipes).groupby("run")["V"].last(), [1.2] * 3, rtol=2e-4)


PEAKED = ho.Model.from_toml("""
species = { X = 0.5 }
inputs = { T = {} }
parameters = { mu = { value = 0.25, estimate = true, min = 0 }, best = { value = 34, estimate = true } }
reactions = [{ rate = "mu*exp(-((T - best)/5)^2)*X*(1 - X/10)", stoichiometry = { X = 1 } }]
observe = { X = { sd = 0.1 } }
""")
WARMEST = ho.Problem(maximize="X", horizon=12, intervals=1, controls={"T": (25, 42)})


def cool_runs():
    rows = [(f"at{T}", time, T) for T in (26, 28, 30) for time in range(0, 13, 2)]
    return ho.simulate(PEAKED, pd.DataFrame(rows, columns=["run", "time", "T"]), seed=1)


@pytest.mark.study
def test_runs_under_way_are_not_proposed_again(tmp_path):
    fit = ho.fit(PEAKED, cool_runs())
    first = ho.propose(fit, WARMEST, runs=2)
    named = ho.propose(fit, WARMEST, runs=2, pending=first.recipes)
    ho.fit(PEAKED, cool_runs() + ho.read_runs(first.recipes)).save(tmp_path / "fit.json")
    found = ho.propose(ho.load(tmp_path / "fit.json"), WARMEST, runs=2)
    for second in (named, found):
        assert (
            np.abs(np.subtract.outer(*(own.recipes["T"].to_numpy() for own in (first, second)))).min() > 0.08
        )
        assert list(second.runs["run"]) == ["run6", "run7"] and "chosen: run4, run5." in second.message
    np.testing.assert_allclose(named.recipes["T"], found.recipes["T"], atol=0.01)


def test_a_pending_run_answers_its_question():
    twins = np.array([[0, 0, 0, 0], [0, 1, 0, 1], [0, 0, 0.8, 0], [0, 1, 0, 1]])
    mean, noise = np.array([1, 0.5, 0.4, 0.5]), np.full(4, 1e-4)
    assert Objectives(mean[:3], twins[:3, :3], noise[:3]).chosen(2, 0.5, np.eye(3, dtype=bool), 0) == [0, 1]
    for eligible in (True, False):
        assert Objectives(mean, twins, noise, [eligible]).chosen(2, 0.5, np.eye(3, 4, dtype=bool), 0) == [
            0,
            2,
        ]


def test_a_pending_run_is_simulated_as_its_table_has_it():
    fit = ho.fit(MONOD, simulated())
    record = ho.optimize(fit, PROBLEM, starts=1).record
    like = Trial.of(fine_mesh(record.schedule), record.decisions)
    table = pd.DataFrame({"time": [0, 2.5, 8], "F": [0, 0.01, 0.01], "X_initial": 0.9, "S_initial": 7})
    for bolus, eligible in ((0.05, True), (0.6, False)):
        run = table.assign(run="mine", F_bolus_per_V=[0, bolus, 0], F_per_X=[0.001, 0, 0])
        pending = Pending.of("mine", pending_runs(fit.record, run)["mine"], like)
        outcome = pending.outcome(Spread.of(like).runs, like)
        assert outcome.values[0] == pytest.approx(fit.predict(run).eval("X*V").iloc[-1], rel=1e-5)
        assert outcome.eligible == eligible
    with pytest.warns(ho.HybridoptWarning, match="rows until time 2.5.* until 8"):
        short = Pending.of("mine", pending_runs(fit.record, table[:2].assign(run="mine"))["mine"], like)
    assert short.states[0, -1, 2] == pytest.approx(1 + 0.01 * 5.5)


def test_an_ensemble_knows_its_runs_under_way_with_their_boluses():
    planned = pd.DataFrame(
        {"run": "next", "time": [0, 3, 8], "F": 0, "F_bolus": [0, 0.1, 0], "X": [1, None, None]}
    )
    runs = simulated() + ho.read_runs(planned.assign(S_initial=8))
    (found,) = pending_runs(ho.ensemble(MONOD, runs, members=2).record, None).values()
    assert found.run.start == {"X": 1, "S": 8} and found.run.events[0].sum() == pytest.approx(3.1)


def test_a_first_campaign_goes_around_the_runs_under_way(cli):
    PEAKED.save("model.toml")
    WARMEST.save("problem.toml")
    assert cli("propose", "model.toml", "problem.toml", "--runs", 2, "--out", "one")[0] == 0
    status, _, messages = cli(
        "propose", "model.toml", "problem.toml", "--runs", 2, "--pending", "one", "--out", "two"
    )
    assert status == 0 and "Warning" not in messages
    one, two = (pd.read_csv(f"{folder}/recipes.csv") for folder in ("one", "two"))
    assert np.abs(np.subtract.outer(one["T"].to_numpy(), two["T"].to_numpy())).min() > 1
    assert not set(one["run"]) & set(two["run"])


def test_a_run_under_way_does_not_widen_the_training_region():
    rich = pd.DataFrame({"run": "next", "time": [0, 8], "F": 0.2, "X_initial": 2, "S_initial": 30})
    fit = ho.fit(HYBRID, simulated() + ho.read_runs(rich), method="lm")
    with pytest.warns(ho.HybridoptWarning, match="leaves the region"):
        fit.predict(rich.assign(run="another"))
