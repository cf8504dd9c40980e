"""The regression that knows no balance, as a second baseline, and what reports say that the balances explain."""

import functools
import html
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import MONOD, design, fitted, simulated

import hybridopt as ho
from hybridopt.assessment import assessing, regression
from hybridopt.assessment.contest import Contest
from hybridopt.cli.fitting import write_fit
from hybridopt.report.explained import explained_table, how_to_read
from hybridopt.report.pages import report_html
from hybridopt.report.plots import chart_of
from hybridopt.results.predictor import experiments_of
from hybridopt.results.unfitted import as_predictor

pytestmark = pytest.mark.filterwarnings("ignore::hybridopt.HybridoptWarning")

STEADY = """
name = "steady"
[species]
P = { initial = 0 }
[inputs]
dose = {}
[learn.kinetics]
learner = { type = "mlp", hidden = [1] }
inputs = ["dose"]
outputs = ["q"]
[[reactions]]
rate = "q"
stoichiometry = { P = 1 }
[observe]
P = { sd = 0.1 }
"""


def lagging():
    """A product that rises with the square of time, which a steady rate cannot follow."""
    time, rng = np.arange(1.0, 7), np.random.default_rng(0)
    values = {dose: dose * time**2 / 4 * rng.lognormal(0, 0.01, 6) for dose in np.linspace(1, 3, 6)}
    tables = (pd.DataFrame({"run": f"d{k:.1f}", "time": time, "dose": k, "P": p}) for k, p in values.items())
    return ho.read_runs(pd.concat(tables))


@functools.cache
def corrected():
    return ho.fit(ho.Model.from_toml('discrepancy = ["P"]' + STEADY), lagging(), method="lm")


def regressed(source, unseen, training):
    return regression.regressed(
        source.record, *(experiments_of(source.model, own) for own in (unseen, training))
    )


def test_a_model_that_loses_is_told_what_to_try():
    found = ho.validate(ho.Model.from_toml(STEADY), lagging(), folds=3, method="lm")
    rmse = found.compare().eval("(regression - measured) ** 2").mean() ** 0.5
    (row,) = found.verdict.variables.itertuples()
    assert found.score(())["regression_rmse"][0] == pytest.approx(rmse)
    assert row.ratio < 0.9 and row.regression_ratio == pytest.approx(row.rmse / rmse)
    assert "no balance on P (" in found.message
    page = html.unescape(report_html(found))
    assert all(text in page for text in ("add nothing", "--auto", 'discrepancy = ["P"]'))
    assert "Design on it" not in page


def test_the_true_model_wins():
    found = ho.validate(MONOD, simulated(6), folds=3, method="lm")
    assert found.verdict.is_sound and "no balance, the model is better on X, S." in found.message


@pytest.mark.parametrize(
    ("own", "rival", "outcome"),
    [
        ([3, 4, 5, 4], [1, 2, 2, 2], "worse"),
        ([1, 2, 2, 2], [3, 4, 5, 4], "better"),
        ([1.1] * 4, [0.8] * 4, "tied"),  # at the noise level
        ([5.2] * 4, [5] * 4, "tied"),
        ([30, 2, 3, 2], [2, 3, 2, 3], "open"),  # one run makes the difference
        ([9, 9], [1, 1], None),
        ([0, 0, 0], [0, 0, 0], "tied"),
    ],
)
def test_a_loss_must_be_beyond_noise_and_chance(own, rival, outcome):
    table = pd.DataFrame({"run": range(len(own)), "predicted": own, "regression": rival})
    contest = Contest(table.assign(variable="P", measured=0.0, baseline=9.0, sd=1.0, regression_sd=1.0))
    assert contest.outcomes.get("P") == outcome and bool(contest.findings) == (outcome == "worse")


def test_noisy_first_rows_are_no_alarm_about_the_true_model():
    runs = ho.simulate(MONOD, design(6).assign(F=0.02, X_initial=0.5, S_initial=9.0), seed=1).to_frame()
    found = ho.validate(MONOD, runs.drop(columns=["X_initial", "S_initial"]), folds=3, method="lm")
    table = found.compare()
    assert min(found.verdict.contest.ratios.values()) > 2 and "add nothing" not in found.message
    assert not Contest(table).findings  # the regression is no better than the mean of these replicates
    telling = table.assign(baseline=0.0)
    assert Contest(telling).findings and not replace(found.verdict, compared=telling).contest.findings


def test_it_reads_neither_the_left_out_readings_nor_the_order_nor_the_kinetics():
    training, unseen = simulated(6).split(["r2", "r5"])
    source = as_predictor(MONOD)
    values = regressed(source, unseen, training)
    assert np.nanmin(values) >= 0 and np.isfinite(values).sum() == 32
    np.testing.assert_array_equal(regressed(source, unseen, training[::-1]), values)
    other = as_predictor(MONOD.with_parameters(mu_max=0.2))
    changed = unseen.to_frame().assign(X=lambda t: t["X"] + 5 * t["time"])
    np.testing.assert_allclose(regressed(other, changed, training), values, atol=0.01)


def test_it_is_restored_from_a_log_scale_and_kept_within_bounds():
    text = STEADY.replace("sd = 0.1", 'relative_sd = 0.02, noise = "lognormal"')
    training, unseen = lagging().split("d2.2")
    fit = ho.fit(ho.Model.from_toml(text), training, method="lm")
    np.testing.assert_allclose(regressed(fit, unseen, training), unseen.to_frame()["P"], rtol=0.15)
    assert regression._bounds(MONOD, "S", np.array([-1.0])) == (0, np.inf)
    capped = replace(MONOD, species={**MONOD.species, "X": {"max": 1}})
    training, unseen = simulated().split("r2")
    values = regressed(as_predictor(capped), unseen, training)
    assert np.nanmax(values[::2]) == 1 < np.nanmax(values[1::2])


def test_it_is_missing_where_it_cannot_be_had(monkeypatch):
    found = ho.validate(MONOD, simulated()[:2], method="lm")
    assert found.compare()["regression"].isna().all() and found.score()["regression_rmse"].isna().all()
    assert "egression" not in found.message + report_html(found)
    early, late = simulated().split(at=4)
    assert np.isnan(regressed(fitted(), late, early)).all()

    def fail(*_):
        raise ho.SolveError("no luck")

    monkeypatch.setattr(regression.Regressors, "of", fail)
    assert np.isnan(regressed(fitted(), simulated()[:1], simulated()[1:])).all()


def test_it_is_computed_only_where_it_is_read(monkeypatch, tmp_path):
    calls = []
    monkeypatch.setattr(assessing, "regressed", lambda *own: calls.append(1) or regression.regressed(*own))
    fit = ho.select(MONOD, simulated(), folds=2, method="lm")["fit"][0]
    assert not calls
    write_fit(fit, simulated(), simulated(5)[4:], simulated(5), tmp_path)
    assert len(calls) == 1 and "Regression&#x27;s RMSE" in (tmp_path / "report.html").read_text()


def test_a_corrected_fit_says_what_its_balances_explain(tmp_path, capsys):
    fit, runs = corrected(), lagging()
    write_fit(fit, runs, ho.Runs(), runs, tmp_path)
    page = html.unescape(Path(tmp_path, "report.html").read_text())
    for text in (page, capsys.readouterr().out):
        assert "A Gaussian process corrects P." in text and f"{fit.explained['balances']['P']:.3g}" in text
        assert "fitted to all of these runs" in text and "R² of the regression" not in text
    assert "These rates are the balances' own" in page
    assert chart_of(fit, runs, "rates").panels[0].title == "the balances' own"
    assert not chart_of(fit.balances, runs, "rates").panels[0].title and fit.balances.contents.explained.empty


def test_only_a_search_claims_left_out_runs():
    contents = corrected().contents
    explained = contents.explained.assign(regression=0.5)
    searched = contents._replace(explained=explained, candidates=pd.DataFrame({"error": [0.5]}))
    assert "on left-out runs" in how_to_read(searched) and "on left-out runs" not in how_to_read(contents)
    assert explained_table(searched)["R² of the regression"][0] == 0.5
