"""The report of a what-if: both courses, and their difference."""

import pandas as pd

from ..analysis.whatif import WhatIf
from ..base.errors import listed
from .chart import BEST, INK, TEST, TRAINING, Chart, Kind, Panel, panel_of
from .page import Page

_COURSES = (("base", "as it is", TRAINING), ("changed", "changed", TEST))


def whatif_page(found: WhatIf) -> Page:
    page = Page(f"What if {listed(found.changes)}, in run {found.run}", found.model)
    page.verdict(found.verdict, found.trusted)
    if found.doubts:
        page.items(found.doubts)
    page.heading("At the end of the run")
    page.items(found.outcome)
    page.heading("Both courses")
    page.chart(Chart(_courses(found)))
    if differences := _differences(found):
        page.heading("The difference")
        page.text(
            "Each draw of the estimates, the start and the run's own variation is simulated with and without the "
            "change. What the two share cancels, so the difference can be sure where the bands above overlap."
        )
        page.chart(Chart(differences))
    page.table(found.summary.rename(columns={"base": "as it is"}), "The values at the end")
    page.table(found.recipe, "The changed recipe", of_variables=True)
    return page


def whatif_chart(found: WhatIf) -> Chart:
    return Chart([*_courses(found), *_differences(found)])


def _courses(found: WhatIf) -> list[Panel]:
    panels = []
    for table in (found.signals, found.table):
        for name, own in table.groupby("variable", sort=False):
            panels.append(panel_of(found.model, str(name)))
            for column, label, colour in _COURSES:
                _add(panels[-1], own, column, label, colour, found.level)
    return panels


def _differences(found: WhatIf) -> list[Panel]:
    panels = []
    for name, own in found.table.dropna(subset="difference").groupby("variable", sort=False):
        if own["difference"].any():
            panels.append(panel_of(found.model, str(name), "changed less unchanged"))
            panels[-1].add("dotted", [found.table["time"].min(), own["time"].max()], [0, 0], colour=INK)
            _add(panels[-1], own, "difference", "difference", BEST, found.level)
    return panels


def _add(panel: Panel, table: pd.DataFrame, column: str, label: str, colour: str, level: float) -> None:
    """A result at harvest is one value."""
    table = table.dropna(subset=column)
    is_single = len(table) == 1
    if f"{column}_lower" in table:
        limits = table["time"], table[f"{column}_lower"], table[f"{column}_upper"]
        kind: Kind = "bars" if is_single else "band"
        named = f"{label}, {100 * level:g} % interval"
        panel.add(kind, *limits, colour=colour, opacity=0.6 if is_single else 0.18, label=named)
    panel.add("dots" if is_single else "line", table["time"], table[column], colour=colour, label=label)
