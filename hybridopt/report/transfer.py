"""What a transfer changed, and how it compares, in the report of its fit."""

import numpy as np

from ..results.contents import Contents
from .chart import TRAINING, Chart, Panel
from .page import Page


def add_transfer(page: Page, contents: Contents) -> None:
    changes, comparison = contents.changes, contents.comparison
    if len(changes):
        page.heading("What changed")
        page.text(
            "Each factor is the new value over the old, with its 95 % interval. For a learned rate it is taken along the "
            "new runs. Its shape is the share of the new rate that this factor does not explain."
        )
        panel = Panel("", "new over old", names=list(changes.index))
        places = np.arange(len(changes))
        panel.add("dotted", [-0.5, len(changes) - 0.5], [1, 1])
        panel.add("bars", places, changes["lower"], changes["upper"], colour=TRAINING, size=1.2)
        panel.add("dots", places, changes["factor"], colour=TRAINING, size=4.5)
        page.chart(Chart([panel]))
        page.table(changes.reset_index())
    if len(comparison) > 1:
        page.heading("Against the old fit and the new runs alone")
        page.text(
            "The RMSE of new runs that each did not see, with each variable in units of its sd. All but the old fit had "
            "one run or more fewer than the result has, and these runs also chose the result."
        )
        page.table(comparison.rename_axis("predicted by").reset_index())
