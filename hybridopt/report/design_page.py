"""The reports of a plan and of a proposal."""

import numpy as np
import pandas as pd

from ..control.history import best_run
from ..control.plan import Plan
from ..control.proposing.proposal import Proposal
from .page import Page
from .recipes import plan_chart, proposal_chart
from .sections import add_equations


def plan_page(plan: Plan) -> Page:
    model = plan.record.source.model
    page = Page(f"Recipe for {model.name}", model)
    maximize = bool(plan.problem.maximize)
    best = best_run(plan.record.schedule.goals, maximize, plan.final_time)
    low, high = plan.interval or (plan.objective, plan.objective)
    gains = True
    if best and best.is_feasible:
        gains = low > best.objective if maximize else high < best.objective
    page.verdict(plan.message, gains and not len(plan.extrapolations) and not plan.record.note)
    if best:
        among = " within the constraints" * bool(len(plan.constraints))
        among = among if best.is_feasible else " (none meets the constraints)"
        page.text(
            f"The best training run{among}, {best.run}, had {best.objective:.3g} at time {best.time:.4g}, "
            + "as it was fitted."
            + " So it is not sure that the recipe does better." * (not gains)
        )
    page.chart(plan_chart(plan))
    if len(plan.constraints):
        page.heading("Constraints")
        page.text("Each at its worst, by adaptive simulation. A negative violation is slack.")
        page.table(_constraints(plan))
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


def _constraints(plan: Plan) -> pd.DataFrame:
    table = plan.constraints
    status = np.select([~table["met"], table["active"]], ["violated", "active"], "inactive")
    violation = table["violation"].where(~table["active"], 0.0)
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
