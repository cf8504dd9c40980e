"""The plot and the report of a front."""

import itertools

import numpy as np
import pandas as pd

from ..control.comparison import rivals_of
from ..control.doubts import trust_in
from ..control.trading.front import Front, doubts_about, exchanges_of, outcome_of, verdict_on
from .chart import BEST, FAINT, TEST, TRAINING, Chart, Panel, titled
from .design_page import add_errors, constraints_of
from .headings import cell
from .page import Page
from .recipes import recipes_chart
from .sections import add_equations


def front_chart(front: Front) -> Chart:
    """Each objective against each later one, with the training runs that meet the constraints."""
    table = front.table
    first = front.plans["point1"]
    model = first.record.source.model
    texts = [own.text for own in front.problem.objectives]
    # Each run counts up to the latest end of any recipe.
    longest = max(front.plans.values(), key=lambda plan: plan.final_time)
    runs = np.reshape(list(rivals_of(longest).values()), (-1, len(texts)))
    is_checked = bool(first.record.source.training_runs)
    is_trusted = table["trusted"] | (not is_checked)
    panels = []
    for (i, up), (j, across) in itertools.combinations(enumerate(texts), 2):
        panel = Panel(titled(model, across), titled(model, up))
        x, y = table[across], table[up]
        panel.add("dots", runs[:, j], runs[:, i], colour=FAINT, size=4, label="training runs")
        for xs, ys in (
            ([x, x], [table[f"{up}_lower"], table[f"{up}_upper"]]),
            ([table[f"{across}_lower"], table[f"{across}_upper"]], [y, y]),
        ):
            if np.isfinite([xs, ys]).all(axis=(0, 1)).any():
                strokes = (np.c_[*ends, np.full(len(x), np.nan)].ravel() for ends in (xs, ys))
                panel.add("line", *strokes, colour=TRAINING, size=0.8, opacity=0.5, label="95 % interval")
        if len(texts) == 2:
            panel.add("dotted", x, y, colour=TRAINING)
        if front.knee:
            is_knee = table["run"] == front.knee
            panel.add("dots", x[is_knee], y[is_knee], colour=BEST, size=11, opacity=0.4, label="knee")
        label = "trusted" if is_checked else "recipes"
        panel.add("dots", x[is_trusted], y[is_trusted], colour=TRAINING, size=5, label=label)
        panel.add("dots", x[~is_trusted], y[~is_trusted], colour=TEST, size=5, label="not trusted")
        panels.append(panel)
    return Chart(panels)


def front_page(front: Front) -> Page:
    first = front.plans["point1"]
    model = first.record.source.model
    page = Page(f"Trade-offs for {model.name}", model)
    doubts = doubts_about(front)
    page.verdict(verdict_on(front), not doubts)
    if doubts:
        page.items(doubts)
    page.alerts(front.failures)
    page.text(outcome_of(front))
    page.chart(front_chart(front), large=True)
    points = _points(front)
    page.cells(points, points.columns[1:-1])
    if exchanges := exchanges_of(front):
        page.heading("Exchange rates")
        page.items(exchanges)
    add_errors(page, trust_in(first))
    if len(first.constraints):
        page.heading("Constraints")
        page.text("Each at its worst, by adaptive simulation. A negative violation is slack.")
        tables = {name: constraints_of(plan) for name, plan in front.plans.items()}
        page.table(pd.concat(tables, names=["run", None]).reset_index("run"))
    page.heading("Recipes")
    page.chart(recipes_chart(front))
    page.table(front.recipes, "The table, in which each value holds until the next row", of_variables=True)
    page.heading("Problem")
    page.code(front.problem.to_toml())
    add_equations(page, model)
    return page


def _points(front: Front) -> pd.DataFrame:
    """As text, with the objectives as the user spelled them."""
    rows = []
    for name, plan in front.plans.items():
        row = {"Point": name + " (knee)" * (name == front.knee)}
        for own in plan.record.promises:
            heading = titled(plan.record.source.model, own.objective.text)
            row[heading] = cell(own.value, 4)
            row[f"95 % interval of {own.objective.text}"] = " to ".join(map(cell, own.interval or ()))
        rows.append(row | {"Trusted": cell(plan.trusted)})
    table = pd.DataFrame(rows)
    return table.loc[:, (table != "").any()]
