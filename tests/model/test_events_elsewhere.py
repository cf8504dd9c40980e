"""What a repeated batch meets outside simulation: tables, checks, transfers, searches and the operator's sheet."""

import numpy as np
import pandas as pd
import pytest

import hybridopt as ho

GROWTH = """
volume.initial = 1
species.X = "{start}"
inputs.refill.default = 0
parameters = {{ inoculum = 1, mu = {{ value = 0.2, estimate = true, min = 0 }} }}
reactions = [{{ rate = "mu*X", stoichiometry = {{ X = 1 }} }}]
observe.X.sd = 0.01
{more}
"""
HALVED = 'events = [{ name = "split", at = [3], set = { X = "X/2" } }]'
MARKED = 'events = [{ name = "split", when = "refill > 0", set = { X = "X/2" } }]'
TIMES = pd.DataFrame({"time": np.arange(7.0)})
TWO_RUNS = pd.concat([TIMES.assign(run=name) for name in "ab"])


def growth(more="", start="inoculum"):
    return ho.Model.from_toml(GROWTH.format(more=more, start=start))


@pytest.mark.parametrize(("first", "lost"), [(0, "time 4,"), (np.nan, "time 2, 4,")])
def test_marks_among_blanks_are_not_lost_without_a_word(first, lost):
    marks = pd.Series([first, None, 1, None, 1, None, None], dtype=float)
    with pytest.warns(ho.HybridoptWarning, match=f"'refill' is 1 at {lost} .* the event 'split' does not"):
        ho.predict(growth(MARKED), TIMES.assign(refill=marks))
    found = ho.predict(growth(MARKED), TIMES.assign(refill=marks.fillna(0)))
    assert found["X"].iloc[-1] == pytest.approx(np.exp(1.2) / 4, rel=1e-5)


def test_check_does_not_take_a_refilled_vessel_for_dry():
    model = growth("outflows.H = {}\nevents = [{ at = [3], set = { V = 1 } }]")
    volumes = [1, 0.7, 0.4, 0.1, 0.7, 0.4, 0.1]
    assert ho.check(model, TIMES.assign(H=0.3, V=volumes, X=1.0)).warnings == []


def test_cycles_are_not_taken_for_merged_runs():
    table = pd.DataFrame({"time": [0, 1, 2, 6, 7, 8], "X": [1, 1.2, 1.5] * 2})
    with pytest.warns(ho.HybridoptWarning, match="several runs merged"):
        ho.check(growth(), table)
    assert ho.check(growth(HALVED), table).warnings == []


@pytest.mark.filterwarnings("ignore:.*new runs:hybridopt.HybridoptWarning")
def test_a_transfer_takes_the_events_and_starts_of_the_new_model():
    old = ho.fit(growth(HALVED), ho.simulate(growth(HALVED), TWO_RUNS, seed=1))
    more = 'define = { kept = "1/4", seed = "2*inoculum" }\nevents = [{ at = [2], set = { X = "kept*X" } }]'
    new = growth(more, start="seed")
    moved = ho.transfer(old, ho.simulate(new, TWO_RUNS, seed=2), model=new)
    expected = 2 * np.exp(0.2 * TIMES["time"]) / np.where(TIMES["time"] > 2, 4, 1)
    np.testing.assert_allclose(moved.predict(TIMES)["X"], expected, rtol=0.01)
    with pytest.warns(ho.HybridoptWarning, match="go without the event 'split'"):
        ho.transfer(old, ho.simulate(growth(), TWO_RUNS, seed=2), model=growth())


def test_the_operator_is_told_of_events_and_start_formulas():
    problem = ho.Problem(maximize="X", horizon=6, intervals=1, controls={"F": (0, 0.1)})
    model = growth(f"feeds.F.composition.X = 9\n{HALVED}")
    notes = " ".join(ho.operator_sheet(ho.optimize(model, problem, starts=1)).notes)
    assert "At time 3, X becomes X/2" in notes and "X starts at inoculum" in notes


@pytest.mark.study
def test_autofit_says_that_it_read_the_roles_without_a_watched_event():
    model = growth('events = [{ name = "split", when = "X > 2", set = { X = "X/2" } }]')
    with pytest.warns(ho.HybridoptWarning, match="times of the event 'split' are not known beforehand"):
        found = ho.autofit(model, ho.simulate(model, TWO_RUNS, seed=1))
    assert all(member.model.events == model.events for member in found.record.members)


def test_a_variable_that_an_import_renamed_does_not_name_the_runs():
    model = ho.Model.from_toml('states.run_ = { initial = 2, ode = "-run_" }\nobserve.run_ = {}')
    table = pd.DataFrame({"time": [0, 1, 2], "run_": [2, 1.5, 1.1]})
    assert ho.check(model, table).runs["run_"].tolist() == [3]
    both = pd.concat([table.assign(run=name) for name in "ab"])
    assert ho.read_runs(both, model=model).names == ["a", "b"]
    labelled = both.drop(columns="run_").rename(columns={"run": "run_"})
    assert ho.read_runs(labelled, model=growth()).names == ["a", "b"]
