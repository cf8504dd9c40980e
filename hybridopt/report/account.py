"""The account of the data, as a section of a page."""

import contextlib

import pandas as pd

from ..assessment.account import account_of, summary
from ..base.errors import InputError, quietly
from ..data.runs import Runs
from ..model.experiment import bind
from ..model.lookup import Lookup, rules_in
from ..model.model import Model
from ..model.rules import with_rules
from .page import Page


def add_account(page: Page, account: pd.DataFrame, folded: bool = False) -> None:
    page.heading("Files, runs and columns")
    for kind in ("file", "run", "column"):
        own = account[account["kind"] == kind].groupby("name")["used"].any()
        title = f"{kind.capitalize()}s: {own.sum()} used, {(~own).sum()} not used"
        rows = summary(account, kind)
        cells = rows.assign(used=rows["used"].map({True: "yes", False: "no"}))
        cells = cells.rename(columns={"name": kind, "note": "meaning, or reason"}).rename(
            columns=str.capitalize
        )
        if len(cells) and not folded:
            page.heading(title, 3)
        if len(cells):
            page.cells(cells, (), title if folded else None)


def add_account_of(page: Page, model: Model, runs: Runs) -> None:
    """Folded, for a page whose subject is a fit."""
    with quietly(), contextlib.suppress(InputError):  # the page says which runs do not suit the model
        model = with_rules(model, rules_in(model, runs))
        account = account_of(runs, [Lookup(model, run) for run in runs], bind(model, runs))
        add_account(page, account, folded=True)
