"""The reports of a fit and of a validation."""

from collections.abc import Mapping

import pandas as pd

from ..assessment.assessing import verdict_on
from ..assessment.scores import score_table
from ..assessment.verdict import Verdict
from ..base.errors import SolveError, quietly, warn
from ..data.runs import Runs
from ..model.experiment import bind
from ..model.expressions import names_in
from ..model.model import Model
from ..results.contents import Laws
from ..results.predictor import Predictor
from ..results.validation import Validation
from .account import add_account_of
from .agreement import by_role, parity_chart, validation_chart
from .explained import OWN_RATES, explained_table, how_to_read
from .groups import add_groups
from .headings import without_missing_regression
from .kinetics import has_scores, kinetics_chart, laws_chart, rates_chart, scores_chart
from .page import Page
from .sections import WSSE, add_equations, add_runs, add_verdict, add_worst
from .trajectories import Shown, shown_runs
from .transfer import add_transfer

_MOST_RUNS = 60  # that are drawn
_MOST_RATE_RUNS = 16
_NEAR_NOISE = 2.0  # sds: the error of laws that describe the runs
_FOLDED_FROM = 12  # panels
_PREDICTED = {
    "one-step": "one step ahead, from the measurements before it",
    "free": "from its run's first row",
}


def fit_page(source: Predictor, runs: Runs, test: Runs) -> Page:
    model = source.model
    contents = source.contents
    page = Page(f"{'Laws for' if contents.laws else 'Fit of'} {model.name}", model)
    parts = by_role(source, runs)
    if test:
        parts["test"] = Runs({run.name: run for run in (*parts.get("test", ()), *test)}.values())
    if not source.converged:
        page.alerts([f"This fit did not converge. {source.message}"])
    page.alerts(contents.at_bounds)
    verdicts = _verdicts(source, parts)
    main = "test" if "test" in verdicts else "training"
    if laws := contents.laws:
        _laws(page, model, laws, contents.parameters)
        page.heading("Its fit")
        page.verdict(" ".join(laws.findings), source.converged and laws.error <= _NEAR_NOISE)
    if len(contents.comparison):
        add_transfer(page, source)
    if "test" in parts and "test" not in verdicts:
        page.verdict("The test runs could not be scored, so the model is not validated.", False)
    elif verdicts:
        verdict = verdicts[main].beside(verdicts["training"]) if len(verdicts) > 1 else verdicts[main]
        add_verdict(page, verdict, source.converged)
    page.text(
        f"{source.message * contents.comparison.empty} Each value is predicted {_PREDICTED[source.mode]}.".strip()
    )
    if len(contents.explained):
        page.heading("What the balances explain")
        page.text(contents.discrepancy)
        page.table(explained_table(contents))
        page.text(how_to_read(contents))
    parts = {role: _worst_first(parts[role], verdict) for role, verdict in verdicts.items()}
    for role in sorted(verdicts):
        with quietly():
            shown = shown_runs(source, parts[role])
        others = add_worst(page, verdicts[role], source, shown) if role == main else shown
        if others:
            page.heading(f"{role.capitalize()} runs")
            add_runs(page, source, shown, others)
    if len(contents.candidates):
        _candidates(page, contents.candidates)
    if verdicts:
        _scores(page, source, {role: verdict.compared for role, verdict in verdicts.items()})
        _learned(page, source, Runs({run.name: run for role in verdicts for run in parts[role]}.values()))
    add_groups(page, model, source.groups)
    _parameters(page, source)
    add_account_of(page, model, Runs({run.name: run for run in (*runs, *test)}.values()))
    add_equations(page, model)
    return page


def validation_page(validation: Validation) -> Page:
    model = validation.model
    verdict = validation.verdict
    page = Page(f"Validation of {model.name}", model)
    page.alerts(f"Run '{name}' could not be predicted: {why}" for name, why in validation.failures.items())
    add_verdict(page, verdict, all(fit.converged for fit in validation.fits.values()))
    runs = _worst_first(validation.runs[list(validation.fits)], verdict)
    found: dict[str, Shown] = {}
    with quietly():
        for fit in dict.fromkeys(validation.fits[name] for name in runs.names):
            own = runs[[name for name in runs.names if validation.fits[name] is fit]]
            found |= {run.name: run for run in shown_runs(fit, own)}
    shown = [found[name] for name in runs.names]
    source = validation.fits[runs.names[0]]
    others = add_worst(page, verdict, source, shown)
    page.heading("Against the baseline")
    page.text(f"{validation.summary} {WSSE}")
    page.chart(validation_chart(validation))
    page.table(without_missing_regression(validation.score("variable")), "By variable")
    page.table(without_missing_regression(validation.score("run")), "By run")
    page.heading("Left-out runs")
    add_runs(page, source, shown, others)
    page.heading("Parity")
    page.chart(parity_chart(model, {"left out": validation.compare()}))
    add_account_of(page, source.model, validation.runs)
    add_equations(page, model)
    return page


def _verdicts(source: Predictor, parts: Mapping[str, Runs]) -> dict[str, Verdict]:
    """On the parts that can be scored."""
    with quietly():
        training = bind(source.model, parts.get("training", Runs()))
    searched = not (source.contents.candidates.empty and source.contents.comparison.empty)
    found = {}
    for role, part in parts.items():
        try:
            found[role] = verdict_on(source.record, part, training, role == "test", searched)
        except (SolveError, ValueError) as error:
            warn(f"The {role} runs could not be scored: {error}")
    return found


def _worst_first(runs: Runs, verdict: Verdict) -> Runs:
    names = dict.fromkeys([*verdict.runs["run"], *runs.names])
    return runs[[name for name in names if name not in verdict.failed][:_MOST_RUNS]]


def _candidates(page: Page, candidates: pd.DataFrame) -> None:
    page.heading("Structures")
    page.text(
        "Each was fitted roughly, and cross-validated on the training runs. Its error is the RMSE relative to that of "
        "their mean trajectory, so below 1 it beats that baseline. The rates and equations below are the first one's."
    )
    page.table(candidates)


def _laws(page: Page, model: Model, found: Laws, parameters: pd.DataFrame) -> None:
    for rate, laws in found.table.groupby("rate", sort=False):
        page.heading(f"The law for {rate}")
        if law := laws["law"].iloc[0]:
            page.equation(str(rate), law)
            page.table(parameters[parameters.index.isin(names_in(law))].reset_index())
        page.chart(laws_chart(model, found, [str(rate)]))
        page.text(
            "The laws that were judged, by their error on left-out runs and their simplicity. One that predicts "
            "notably worse than the hybrid from the measured first rows comes last."
        )
        page.table(laws.drop(columns="rate"))


def _scores(page: Page, source: Predictor, compared: Mapping[str, pd.DataFrame]) -> None:
    page.heading("Scores")
    page.text(f"Of the readings after each run's start. {WSSE}")
    for keys, folded in (("variable", None), ("run", "By run")):
        scores = {role: score_table(table, keys) for role, table in compared.items()}
        table = pd.concat(scores, names=["runs"]).reset_index(0)
        page.table(table.drop(columns="rmse") if keys == "run" else table, folded)
    page.heading("Parity")
    with page.folded("Each variable's plot" if len(source.model.observe) > _FOLDED_FROM else None):
        page.chart(parity_chart(source.model, compared))


def _learned(page: Page, source: Predictor, runs: Runs) -> None:
    runs = runs[:_MOST_RATE_RUNS]
    with quietly():
        if source.model.learn:
            page.heading("Learned rates")
            if source.record.correction:
                page.text(
                    f"These rates are {OWN_RATES}. The correction is added to what they give, so they do not "
                    "account for all of a predicted course."
                )
            is_long = len(source.model.variables.outputs) > _FOLDED_FROM
            with page.folded("Over time" if is_long else None):
                page.chart(rates_chart(source, runs))
            chart = kinetics_chart(source, runs)
            title = f"Against their inputs{', for the first member' * (len(source.record.members) > 1)}"
            title += ", without the effects on them" * bool(source.model.variables.effects)
            if len(chart.panels) <= _FOLDED_FROM:
                page.text(f"{title}:")
            with page.folded(title if len(chart.panels) > _FOLDED_FROM else None):
                page.chart(chart, with_legend=False)
        if has_scores(source):
            page.heading("PLS scores")
            page.text("A run whose points leave the others' is abnormal.")
            page.chart(scores_chart(source, runs))


def _parameters(page: Page, source: Predictor) -> None:
    contents = source.contents
    page.heading("Parameters")
    if len(contents.parameters):
        page.text(
            "A parameter that is not determined (not identifiable from these runs) could be far from its value here."
        )
        page.table(contents.parameters.reset_index())
    page.table(source.noise.reset_index(), "The measurement noise that the intervals assume")
    if contents.variation.to_numpy().any():
        page.table(contents.variation.reset_index(), "Random effects: run-to-run variation, as sds")
    if len(contents.correlation) > 1:
        page.table(contents.correlation.reset_index(names=" "), "Correlations", of_variables=True)
    if len(contents.starts) > 1:
        page.table(contents.starts, "Starts")
    if len(contents.start_values):
        page.table(contents.start_values.reset_index(), "Start values", of_variables=True)
    for reason in contents.left_out:
        page.text(reason)
