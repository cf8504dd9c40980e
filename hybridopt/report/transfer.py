"""What a transfer changed, and how it compares, in the report of its fit."""

import numpy as np

from ..control.trust import Trust
from ..results.predictor import Predictor
from .chart import TRAINING, Chart, Panel
from .page import Page


def add_transfer(page: Page, source: Predictor) -> None:
    changes, comparison = source.contents.changes, source.contents.comparison
    trust = Trust.of(source.record, source.model.observe)
    page.verdict(source.message, source.converged and not trust.doubts)
    if trust.evidence and trust.doubts:
        page.items(trust.doubts)
    if len(changes):
        page.heading("What changed")
        page.text(
            "A factor is the new value over the old, with a 95 % interval. For a learned rate it is taken along the "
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
            "The RMSE of left-out new runs, with each variable in units of its sd. The fits that predicted them had "
            "fewer runs than the result has. These errors also chose the result."
        )
        page.table(comparison.rename_axis("predicted by").reset_index())
    page.heading("The result on the runs")
