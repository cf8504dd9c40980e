"""The section of a fit's report on how its groups differ."""

import numpy as np
import pandas as pd

from ..model.model import Model
from .chart import FAINT, TEST, TRAINING, Chart, Panel, titled
from .page import Page

_MOST_PANELS = 24


def add_groups(page: Page, model: Model, table: pd.DataFrame) -> None:
    """`table` is `Fit.groups`."""
    if table.empty:
        return
    page.heading("How the groups differ")
    page.text(
        "Each group's factor or shift on the common value, with its 95 % interval. The less a group's runs say, the "
        "nearer it stays to the common value. The interval of a new group is the spread between groups."
    )
    page.chart(_chart(model, table))
    between = table[["column", "name", "effect", "between_sd"]].drop_duplicates()
    page.table(between, "The sds between groups; a factor's is that of its logarithm")
    page.table(table.drop(columns="between_sd"), "Each group's effects")


def _chart(model: Model, table: pd.DataFrame) -> Chart:
    panels = []
    for (column, name, effect), rows in table.groupby(["column", "name", "effect"], sort=False):
        is_factor = effect == "factor"
        label = f"factor on {name} (-)" if is_factor else f"shift of {titled(model, str(name))}"
        panel = Panel(str(column), label, names=list(rows["group"]))
        places = np.arange(len(rows))
        panel.add("line", [-0.5, len(rows) - 0.5], [float(is_factor)] * 2, colour=FAINT, size=1)
        for own, colour, legend in ((slice(-1), TRAINING, "fitted"), (slice(-1, None), TEST, "not yet run")):
            value, lower, upper = (rows[key].to_numpy()[own] for key in ("value", "lower", "upper"))
            ends = np.c_[lower, upper, np.nan * value].ravel()  # as lines, which the axis makes room for
            panel.add("line", np.repeat(places[own], 3), ends, colour=colour)
            panel.add("dots", places[own], value, colour=colour, size=5, label=legend)
        panels.append(panel)
    return Chart(panels[:_MOST_PANELS])
