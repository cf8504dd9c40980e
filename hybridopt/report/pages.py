"""What the report of a fit, a validation, a plan or a data check says."""

import math
import warnings
from collections.abc import Iterable

import casadi as ca
import pandas as pd

from ..base import files
from ..base.errors import HybridoptWarning, InputError, SolveError, quietly, warn
from ..base.records import require
from ..control.plan import Plan
from ..control.proposing.proposal import Proposal
from ..data.read import Data, as_runs
from ..data.runs import Runs
from ..dynamics.equations import Equations, column
from ..model.categories import with_categories
from ..model.expressions import from_casadi, names_in
from ..model.model import Model
from ..results.autofit import AutoFit
from ..results.check import check
from ..results.distilled import Distilled
from ..results.ensemble import Ensemble
from ..results.fit import Fit
from ..results.lagged import balances_of
from ..results.predictor import Predictor
from ..results.validation import Validation
from .agreement import by_role, compared_by_role, draw_parity
from .canvas import Canvas
from .kinetics import draw_laws, has_scores
from .page import Page
from .plots import Kind, Subject, drawn

_PER_FIGURE = 5  # runs: few enough to be drawn side by side
# Limits that keep a page quick to make and to read.
_MOST_RUNS = 30
_MOST_DATA_RUNS = 200  # more, since the data need no simulation
_LONGEST_OPEN_TABLE = 25  # rows
_PREDICTED = {
    "one-step": "one step ahead, from the measurements before it",
    "free": "from its run's first row",
}
_WSSE = "WSSE is the mean of (error/sd)²: near 1, the errors are at the level of the noise."


def write_report(
    subject: Model | Predictor | Plan | Proposal | Validation,
    path: files.PathLike,
    data: Data | None = None,
    test: Data | None = None,
) -> None:
    """Write one self-contained HTML page.

    subject: a fit, a plan, a proposal, a validation, or a model, which gives the page of `hybridopt check`
    path:    the file to write
    data:    the runs, for a fit or a model; those that a fit was not trained on count as test runs
    test:    further test runs, for a fit

    Raises an `InputError` if the runs are missing or do not suit the model, or the file cannot be written.

    Example:
        ho.write_report(fit, "report.html", train, test)
    """
    files.write(path, report_html(subject, data, test))


def report_html(
    subject: Subject, data: Data | None = None, test: Data | None = None, notes: Iterable[str] = ()
) -> str:
    require(isinstance(subject, Subject), "expected a model, fit, plan or validation.")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HybridoptWarning)
        if isinstance(subject, Plan):
            page = _plan(subject)
        elif isinstance(subject, Proposal):
            page = _proposal(subject)
        elif isinstance(subject, Validation):
            page = _validation(subject)
        elif data is None:
            raise InputError("this report needs the runs. Pass them as data.")
        else:
            runs = as_runs(data, subject)
            extra = Runs() if test is None else as_runs(test, subject)
            if isinstance(subject, Model):
                page = _data(with_categories(subject, runs), runs)
            else:
                page = _fit(subject, runs, extra)
    page.alerts([*notes, *(str(entry.message) for entry in caught if entry.category is HybridoptWarning)])
    return page.html()


def failure_html(title: str, messages: Iterable[str]) -> str:
    """In place of a report that cannot be made, so that an earlier one is not taken for it."""
    page = Page(title)
    page.alerts(messages)
    return page.html()


def _plot(page: Page, subject: Subject, runs: Runs | None, kind: Kind) -> None:
    with quietly():
        page.figure(drawn(Canvas(), subject, runs, kind), f"Plot: {kind}")


def _run_plots(page: Page, subject: Subject, runs: Runs) -> None:
    shown = runs[:_MOST_RUNS]
    figures = math.ceil(len(shown) / _PER_FIGURE)
    size = math.ceil(len(shown) / figures)
    for first in range(0, len(shown), size):
        _plot(page, subject, shown[first : first + size], "runs")
    if len(runs) > len(shown):
        page.text(f"These are the first {len(shown)} of {len(runs)} runs.")


def _fit(source: Predictor, runs: Runs, test: Runs) -> Page:
    page = Page(f"Fit of {source.model.name}")
    parts = by_role(source, runs)
    if test:
        parts["test"] = parts.get("test", Runs()) + test
    if not source.converged:
        page.alerts([f"This fit did not converge. {source.message}"])
    page.text(f"{source.message} Each value is predicted {_PREDICTED[source.mode]}.")
    if isinstance(source, AutoFit):
        _candidates(page, source)
    if isinstance(source, Distilled):
        _laws(page, source)
    parts = _scores(page, source, parts)
    for role in sorted(parts):
        page.heading(f"{role.capitalize()} runs")
        _run_plots(page, source, parts[role])
    if parts:
        _learned(page, source, parts)
    _parameters(page, source)
    _equations(page, source.model)
    return page


def _candidates(page: Page, source: AutoFit) -> None:
    page.heading("Structures")
    page.text(
        "Each was fitted roughly to some of the training runs, and judged on the others. Its error is over that of "
        "their mean trajectory, so below 1 it beats using no model. The rates and equations below are the first one's."
    )
    page.table(source.candidates)


def _laws(page: Page, found: Distilled) -> None:
    *findings, comparison = found.findings
    page.text(comparison)
    parameters = found.parameters()
    for finding, (rate, laws) in zip(findings, found.laws.groupby("rate", sort=False)):
        page.heading(f"The law for {rate}")
        law = laws["law"].iloc[0]
        if law:
            page.equation(str(rate), law)
            page.text(f"Its form is {finding.removeprefix(f'{rate} = {law}: ')}")
            page.table(parameters[parameters.index.isin(names_in(law))].reset_index())
        else:
            page.text(finding)
        canvas = Canvas()
        draw_laws(canvas, found, [str(rate)])
        page.figure(canvas.figure, f"Plot: the law for {rate} beside the network")
        page.text("The laws that were judged, by their error on left-out runs and their simplicity.")
        page.table(laws.drop(columns="rate"))


def _scores(page: Page, source: Predictor, parts: dict[str, Runs]) -> dict[str, Runs]:
    """Returns the parts that could be scored."""
    by_variable = {}
    by_run = {}
    for role, part in parts.items():
        refined = role == "training"
        try:
            if role == "test":
                source.predict(part, intervals=False)  # for its warnings
            overall = source.score(part, by="variable", intervals=True, refined=refined)
            by_run[role] = source.score(part, by=("run", "variable"), intervals=True, refined=refined)
            by_variable[role] = overall
        except (SolveError, ValueError) as error:
            warn(f"The {role} runs could not be scored: {error}")
    page.heading("Scores")
    page.text(
        f"{_WSSE} Coverage is the share of values within the 95 % intervals, and nrmse is the RMSE over the range."
    )
    if "test" not in by_run:
        page.text(
            "No run was held out, so these scores say little about a new run. Hold some out, or validate."
        )
    if by_run:
        page.table(pd.concat(by_variable, names=["runs"]).reset_index(0))
        page.table(pd.concat(by_run, names=["runs"]).reset_index(0), "By run and variable")
    return {role: parts[role] for role in by_run}


def _learned(page: Page, source: Predictor, parts: dict[str, Runs]) -> None:
    page.heading("Parity")
    canvas = Canvas()
    draw_parity(canvas, source.model, compared_by_role(source, parts))
    page.figure(canvas.figure, "Plot: parity")
    runs = Runs({run.name: run for part in parts.values() for run in part[:_MOST_RUNS]}.values())
    if source.model.learn:
        page.heading("Learned rates")
        _plot(page, source, runs, "rates")
        whose = ", for the first member" if isinstance(source, Ensemble) else ""
        page.text(f"Against their inputs, along the runs{whose}.")
        _plot(page, source, runs, "kinetics")
    if has_scores(source):
        page.heading("PLS scores")
        page.text("A run whose points leave the others' is abnormal.")
        _plot(page, source, runs, "scores")


def _parameters(page: Page, source: Predictor) -> None:
    page.table(source.noise.reset_index(), "The noise that the intervals assume")
    source = balances_of(source)
    if isinstance(source, Fit | Ensemble) and len(source.parameters()):
        page.heading("Parameters")
        page.text("With 95 % intervals. A parameter that is not determined could be far from its value here.")
        page.table(source.parameters().reset_index())
    if isinstance(source, Fit | Ensemble) and source.variation.to_numpy().any():
        page.table(source.variation.reset_index(), "How runs differ for no recorded reason (sds)")
    if isinstance(source, Fit):
        if len(source.model.variables.estimated) > 1:
            page.table(source.correlation().reset_index(names=" "), "Correlations")
        if len(source.starts) > 1:
            page.table(source.starts, "Starts")
        page.table(source.start_values.reset_index(), "Start values")
    if isinstance(source, Ensemble):
        for reason in source.left_out:
            page.text(reason)


def _equations(page: Page, model: Model) -> None:
    page.heading("Equations")
    states = model.variables.states
    symbols = {name: ca.SX.sym(name) for name in ["t", *states, *model.variables.signals, *model.parameters]}
    equations = Equations(
        model,
        symbols,
        lambda block, _: column(ca.SX.sym(output.name) for output in model.learn[block].outputs),
        lambda name, _: ca.SX.sym(name),
    )
    conversion = equations.conversion()
    transport = equations.transport()
    lines = [f"d{name}/dt = {from_casadi(conversion[name] + transport[name])}" for name in states]
    lines += [f"{name} = {text}" for name, text in model.variables.formulas.items()]
    for block in model.learn.values():
        outputs = ", ".join(output.name for output in block.outputs)
        lines.append(f"{outputs} = {block.learner.type}({', '.join(block.inputs)})")
    lines += [f"{name} = {entry.value}" for name, entry in model.observe.items() if entry.value]
    if lines:
        page.code("\n".join(lines))
    page.code(model.to_toml(), "The model file")


def _validation(validation: Validation) -> Page:
    page = Page(f"Validation of {validation.model.name}")
    page.alerts(f"Run '{name}' could not be predicted: {why}" for name, why in validation.failures.items())
    page.text(f"{validation.message} {_WSSE}")
    page.heading("Against the baseline")
    page.text("The baseline uses no model: it predicts each left-out run by the mean of the training runs.")
    _plot(page, validation, None, "validation")
    page.table(validation.score("variable"))
    page.table(validation.score("run"), "By run")
    page.heading("Left-out runs")
    _run_plots(page, validation, validation.runs[list(validation.fits)])
    page.heading("Parity")
    _plot(page, validation, None, "parity")
    _equations(page, validation.model)
    return page


def _plan(plan: Plan) -> Page:
    page = Page(f"Recipe for {plan.record.source.model.name}")
    page.text(plan.message)
    _plot(page, plan, None, "runs")
    if len(plan.constraints):
        page.heading("Constraints")
        page.text("Each at its worst, by adaptive simulation. A negative violation is room to spare.")
        page.table(plan.constraints)
    if len(plan.extrapolations):
        page.heading("Outside the training region")
        page.table(plan.extrapolations)
    page.heading("Recipe")
    page.text("Each value holds from its time until the next row.")
    page.table(plan.recipe, "The table" if len(plan.recipe) > _LONGEST_OPEN_TABLE else None)
    page.table(plan.starts, "Starts")
    page.heading("Problem")
    page.code(plan.problem.to_toml())
    _equations(page, plan.record.source.model)
    return page


def _proposal(proposal: Proposal) -> Page:
    page = Page(f"Next runs for {proposal.model.name}")
    page.text(proposal.message)
    page.heading("What each run is for")
    page.table(proposal.runs)
    if "chance" in proposal.runs:
        page.text("With the objective's 95 % interval, and each run's chance to be the best of these.")
    page.heading("Recipes")
    if proposal.problem.controls or proposal.problem.boluses:
        _plot(page, proposal, None, "runs")
    page.table(proposal.recipes, "The table, in which each value holds until the next row")
    page.heading("Problem")
    page.code(proposal.problem.to_toml())
    return page


def _data(model: Model, runs: Runs) -> Page:
    page = Page(f"Data for {model.name}")
    found = check(model, runs)
    page.table(found.runs)
    page.table(pd.DataFrame(found.used.items(), columns=["column", "read as"]))
    page.text(f"Ignored columns: {', '.join(found.ignored) or 'none'}.")
    _plot(page, model, runs[:_MOST_DATA_RUNS], "data")
    _equations(page, model)
    return page
