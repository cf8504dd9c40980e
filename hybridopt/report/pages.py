"""`write_report`: the page for a fit, a validation, a plan, a proposal or a data check."""

import warnings
from collections.abc import Iterable

from ..analysis.characterization import Characterization
from ..analysis.whatif import WhatIf
from ..assessment.check import check
from ..base import files
from ..base.errors import HybridoptWarning, InputError, quietly
from ..base.records import require
from ..control.plan import Plan
from ..control.proposing.proposal import Proposal
from ..control.trading.front import Front
from ..data.read import Data, as_runs
from ..data.runs import Runs
from ..model.adapting import adapted
from ..model.model import Model
from ..results.predictor import Predictor
from ..results.profile import Profile
from ..results.validation import Validation
from .account import add_account
from .design_page import plan_page, proposal_page
from .design_space import characterization_page
from .fit_page import fit_page, validation_page
from .front_page import front_page
from .page import Page
from .plots import Subject
from .profile import profile_page
from .sections import add_equations
from .sheet import OperatorSheet, add_sheet, operator_sheet
from .trajectories import data_chart
from .whatif import whatif_page

_IN_THE_VERDICT = "leaves the region seen in training"  # which says it for all runs at once
_MOST_RUNS = 200  # that are drawn


def write_report(
    subject: Subject,
    path: files.PathLike,
    data: Data | None = None,
    test: Data | None = None,
) -> None:
    """Write one self-contained HTML page.

    subject: a fit, a plan, a front, a proposal, a validation, a what-if, a characterisation, a profile, or a
             model, which gives the page of `hybridopt check`
    path:    the file to write
    data:    the runs, for a fit or a model; those that a fit was not trained on count as test runs
    test:    further test runs, for a fit

    Raises an `InputError` if the runs are missing or do not suit the model, or the file cannot be written.

    Example:
        ho.write_report(fit, "report.html", train, test)
    """
    files.write(path, report_html(subject, data, test))


def report_html(
    subject: Subject,
    data: Data | None = None,
    test: Data | None = None,
    notes: Iterable[str] = (),
    sheet: OperatorSheet | None = None,
) -> str:
    return report_page(subject, data, test, notes, sheet).html()


def report_page(
    subject: Subject,
    data: Data | None,
    test: Data | None,
    notes: Iterable[str],
    sheet: OperatorSheet | None = None,
) -> Page:
    require(isinstance(subject, Subject), "expected a model, fit, plan or validation.")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HybridoptWarning)
        if isinstance(subject, Plan):
            page = plan_page(subject)
        elif isinstance(subject, Front):
            page = front_page(subject)
        elif isinstance(subject, Proposal):
            page = proposal_page(subject)
        elif isinstance(subject, Validation):
            page = validation_page(subject)
        elif isinstance(subject, WhatIf):
            page = whatif_page(subject)
        elif isinstance(subject, Characterization):
            page = characterization_page(subject)
        elif isinstance(subject, Profile):
            page = profile_page(subject)
        elif data is None:
            raise InputError("this report needs the runs. Pass them as data.")
        else:
            runs = as_runs(data, subject)
            extra = Runs() if test is None else as_runs(test, subject)
            page = _data(subject, runs) if isinstance(subject, Model) else fit_page(subject, runs, extra)
        if isinstance(subject, Plan | Front | Proposal):
            with page.before("Recipe" if isinstance(subject, Plan) else "Problem"):
                add_sheet(page, sheet or operator_sheet(subject))
    messages = [*notes, *(str(entry.message) for entry in caught if entry.category is HybridoptWarning)]
    is_tested = isinstance(subject, Predictor) and test is not None
    is_judged = is_tested or isinstance(subject, Plan | Front | Validation)
    page.alerts(text for text in messages if not (is_judged and _IN_THE_VERDICT in text))
    return page


def failure_html(title: str, messages: Iterable[str]) -> str:
    """In place of a report that cannot be made, so that an earlier one is not taken for it."""
    page = Page(title)
    page.alerts(messages)
    return page.html()


def _data(model: Model, runs: Runs) -> Page:
    model = adapted(model, runs)
    page = Page(f"Data for {model.name}", model)
    found = check(model, runs)
    page.table(found.runs)
    with quietly():
        page.chart(data_chart(model, runs[:_MOST_RUNS]))
    add_account(page, found.account)
    add_equations(page, model)
    return page
