"""The reports of a plan and of a proposal."""

import numpy as np
import pandas as pd

from ..control.comparison import rival_of, totals_of
from ..control.doubts import trust_in
from ..control.lattice import discrete
from ..control.plan import Plan, outcome_of, verdict_on
from ..control.proposing.proposal import Proposal
from ..control.trust import Trust
from ..results.evidence import evidence_table
from .page import Page
from .recipes import plan_chart, proposal_chart
from .sections import add_equations


def plan_page(plan: Plan) -> Page:
    model = plan.record.source.model
    page = Page(f"Recipe for {model.name}", model)
    page.verdict(verdict_on(plan), plan.trusted)
    if plan.doubts:
        page.items(plan.doubts)
    page.text(outcome_of(plan))
    best = None if plan.record.promises else rival_of(plan)  # no run is the best in several objectives
    low, high = plan.interval or (plan.objective, plan.objective)
    gains = True
    if best and best.is_feasible:
        gains = low > best.objective if plan.problem.maximize else high < best.objective
    if best:
        among = " within the constraints" * bool(len(plan.constraints))
        among = among if best.is_feasible else " (none meets the constraints)"
        page.text(
            f"The best training run{among}, {best.run}, had {best.objective:.3g} at time {best.time:.4g}, "
            + "as it was fitted."
            + " So it is not sure that the recipe does better." * (not gains)
        )
    page.chart(plan_chart(plan))
    _add_evidence(page, plan)
    if simplicity := plan.simplicity:
        page.heading("Simpler forms")
        page.text(f"{simplicity.message} The other forms are not rounded, and their steps not tuned.".strip())
        page.table(plan.forms.rename(columns={"loss_percent": "loss (%)"}))
    if len(plan.constraints):
        page.heading("Constraints")
        page.text("Each at its worst, by adaptive simulation. A negative violation is slack.")
        page.table(constraints_of(plan))
    if len(plan.extrapolations):
        page.heading("Outside the training range")
        page.table(plan.extrapolations)
    page.heading("Recipe")
    page.text("Each value holds from its time until the next row. The CSV file has all digits.")
    page.table(plan.recipe, of_variables=True)
    page.table(plan.starts, "Starts")
    page.heading("Problem")
    page.code(plan.problem.to_toml())
    add_equations(page, model)
    return page


def add_errors(page: Page, trust: Trust) -> None:
    if evidence := trust.evidence:
        page.heading("Errors on left-out runs")
        page.text(
            "Of the variables that the objective and the constraints rest on. A relative RMSE below 1 beats the mean "
            "trajectory of the training runs. The late RMSE is that of each run's last third."
        )
        table = evidence_table(evidence).reset_index()
        page.table(table.rename(columns={"relative_rmse": "ratio", "late_rmse": "late RMSE"}))


def _add_evidence(page: Page, plan: Plan) -> None:
    add_errors(page, trust_in(plan))
    if totals := totals_of(plan):
        page.heading("Totals beside the training runs")
        page.text("A total that is up to 5 % beyond their range counts as within it.")
        rows = [
            (own.name + f" ({own.unit})" * bool(own.unit), own.value, own.low, own.high, not own.is_outside)
            for own in totals
        ]
        page.table(
            pd.DataFrame(rows, columns=["total", "recipe", "lowest run", "highest run", "within range"])
        )


def constraints_of(plan: Plan) -> pd.DataFrame:
    table = plan.constraints
    status = np.select([~table["met"], table["active"]], ["violated", "active"], "inactive")
    violation = table["violation"]
    if not discrete(plan.record.schedule):  # or else rounding has left real slack
        violation = violation.where(~table["active"], 0.0)
    return table.drop(columns=["met", "active"]).assign(violation=violation, status=status)


def proposal_page(proposal: Proposal) -> Page:
    page = Page(f"Next runs for {proposal.model.name}", proposal.model)
    page.text(proposal.message)
    page.heading("What each run is for")
    page.table(proposal.runs)
    page.heading("Recipes")
    if proposal.problem.controls or proposal.problem.doses:
        page.chart(proposal_chart(proposal))
    page.table(proposal.recipes, "The table, in which each value holds until the next row", of_variables=True)
    page.heading("Problem")
    page.code(proposal.problem.to_toml())
    return page
