"""`operator_sheet`: a plan, a front or a proposal as a list of what to do and when."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from ..base import files
from ..base.records import require
from ..control.plan import Plan
from ..control.proposing.proposal import Proposal
from ..control.readback import as_meant
from ..control.trading.front import Front
from .instructions import Instructions
from .lab_units import LabUnits
from .page import Page
from .workbook import Tab, workbook

_SIGN_OFF = ("Actual", "Done by")


@dataclass(frozen=True, eq=False, repr=False)
class OperatorSheet:
    """`table` has a row for each action. `tabs` are the same for each run, with its notes; they are not public API."""

    table: pd.DataFrame
    tabs: Sequence[Tab]
    notes: Sequence[str]  # those that hold for every run

    def to_xlsx(self) -> bytes:
        """The content of the workbook."""
        blank = dict.fromkeys(_SIGN_OFF, "")
        return workbook(
            [
                tab._replace(notes=[*tab.notes, *self.notes], table=tab.table.assign(**blank))
                for tab in self.tabs
            ]
        )

    def save(self, path: files.PathLike) -> None:
        """Write the workbook, with a tab for each run. Raises an `InputError` if it cannot."""
        require(
            str(path).casefold().endswith(".xlsx"), f"{path}: a workbook's name ends in .xlsx. Rename it."
        )
        files.write(path, self.to_xlsx())

    def __repr__(self) -> str:
        return "\n\n".join(f"{tab.title}\n{_as_text(tab.table).to_string(index=False)}" for tab in self.tabs)


def operator_sheet(
    subject: Plan | Front | Proposal,
    *,
    start: dt.datetime | str | None = None,
    units: Mapping[str, str] | None = None,
) -> OperatorSheet:
    """List what an operator does to run a recipe, in the lab's units.

    subject: a plan, a front or a proposal
    start:   the date and time of the run's time 0, like "2027-03-01 08:00", to add dates and clock times.
             With a time zone, as in "2027-03-01 08:00 Europe/Berlin", they follow a change of the clocks.
    units:   a variable, a column of the recipe or "time" -> the unit to show it in

    Returns the sheet. Its `table` has the columns `time`, `action`, `amount`, `unit` and `details`, with `date`
    and `clock` if there is a start, and `run` for a front or a proposal. Its `save(path)` writes a workbook
    to print.

    Raises an `InputError` if the start cannot be read, or a unit does not suit its variable.

    Example:
        ho.operator_sheet(plan, start="2027-03-01 08:00", units={"F": "mL/h"}).save("sheet.xlsx")
    """
    require(isinstance(subject, Plan | Front | Proposal), "expected a plan or a proposal, or a front.")
    if isinstance(subject, Plan | Front):
        plans = {"Recipe": subject} if isinstance(subject, Plan) else subject.plans
        record = next(iter(plans.values())).record
        model = record.source.model
        underway = bool(record.schedule.time or record.schedule.goals.underway)
        runs = {name: (plan.recipe, plan.message) for name, plan in plans.items()}
    else:
        model, underway = subject.model, False
        recipes = subject.recipes
        runs = {
            row.run: (recipes[recipes["run"] == row.run], row.purpose) for row in subject.runs.itertuples()
        }
    lab = LabUnits.of(model, units, start)
    time = f"Time ({lab.time_unit})" if lab.time_unit else "Time"
    tables, tabs, notes = {}, [], []
    for name, (recipe, purpose) in runs.items():
        found = Instructions(as_meant(model, recipe), lab, underway)
        tables[name] = found.table
        headed = tables[name].rename(columns=lambda column: time if column == "time" else column.capitalize())
        tabs.append(Tab(name, f"{name} for {model.name}", [purpose], headed))
        notes += found.notes
    table = pd.concat(tables, names=["run", None]).reset_index("run", drop=isinstance(subject, Plan))
    return OperatorSheet(table.reset_index(drop=True), tabs, list(dict.fromkeys(notes)))


def add_sheet(page: Page, sheet: OperatorSheet) -> None:
    page.heading("Operator's sheet")
    page.text(" ".join(sheet.notes))
    for tab in sheet.tabs:
        numbers = tab.table.select_dtypes("number").columns
        page.cells(_as_text(tab.table), numbers, tab.name if len(sheet.tabs) > 1 else None)


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    """With all the digits that the workbook has."""

    def text(value: object) -> str:
        if isinstance(value, dt.date | dt.time):
            return value.strftime("%a %Y-%m-%d" if isinstance(value, dt.date) else "%H:%M")
        return value if isinstance(value, str) else f"{value:.12g}" if value == value else ""

    return table.map(text)
