"""The report of a fit's profiles."""

import numpy as np
import pandas as pd

from ..base.records import Array
from ..results.profile import IDENTIFIABLE, Profile
from .chart import ALERT, BEST, TRAINING, Chart, Panel, titled
from .page import Page

_WIDE = 30  # a factor, beyond which values are shown by their logarithm


def profile_page(found: Profile) -> Page:
    page = Page(f"Profiles for {found.model.name}", found.model)
    page.verdict(found.verdict, found.trusted and bool((found.table["verdict"] == IDENTIFIABLE).all()))
    page.alerts(found.doubts)
    if found.findings:
        page.items(found.findings)
    page.heading(f"The {100 * found.level:g} % intervals")
    numbers = ["Value", "From", "To"]
    rows = [
        [titled(found.model, str(name)), *map(_number, (value, lower, upper)), verdict, partners]
        for name, value, lower, upper, verdict, partners in found.table.itertuples()
    ]
    page.cells(pd.DataFrame(rows, columns=["Parameter", *numbers, "Verdict", "Together with"]), numbers)
    page.heading("The profiles")
    how = (
        "At each point one parameter is held, and everything else is fitted again. The interval holds the values at "
        f"which the chi-square rises by less than {found.threshold:.3g}."
    )
    page.text(" ".join([how, *found.notes]))
    page.chart(profile_chart(found))
    if panels := _partners(found):
        page.heading("What moves along with them")
        page.chart(Chart(panels))
    return page


def profile_chart(found: Profile) -> Chart:
    panels = []
    for name, row in found.table.iterrows():
        own = _course(found, str(name), str(name))
        label, x = _axis(found, str(name), own["held_at"])
        is_best = (own["held_at"] == row["value"]).to_numpy()
        panel = Panel(label, "rise of the chi-square", row["verdict"])
        limit = f"limit of the {100 * found.level:g} % interval"
        panel.add("dotted", x[[0, -1]], [found.threshold] * 2, colour=ALERT, size=1.2, label=limit)
        panel.add("line", x, own["rise"], colour=TRAINING, label="profile")
        panel.add("dots", x, own["rise"], colour=TRAINING)
        panel.add("dots", x[is_best], own["rise"][is_best], colour=BEST, size=6, label="optimum")
        panels.append(panel)
    return Chart(panels)


def _partners(found: Profile) -> list[Panel]:
    panels = []
    for name, partners in found.table["together_with"].items():
        for partner in filter(None, partners.split(", ")):
            own = _course(found, str(name), partner)
            (xlabel, x), (ylabel, y) = (
                _axis(found, str(name), own["held_at"]),
                _axis(found, partner, own["estimate"]),
            )
            panels.append(Panel(xlabel, ylabel))
            panels[-1].add("line", x, y, colour=TRAINING)
            panels[-1].add("dots", x, y, colour=TRAINING)
    return panels


def _course(found: Profile, name: str, unknown: str) -> pd.DataFrame:
    return found.points[(found.points["parameter"] == name) & (found.points["unknown"] == unknown)]


def _axis(found: Profile, name: str, column: pd.Series) -> tuple[str, Array]:
    values, label = column.to_numpy(), titled(found.model, name)
    is_wide = 0 < _WIDE * values.min() < values.max()
    return (f"log10 of {label}", np.log10(values)) if is_wide else (label, values)


def _number(value: float) -> str:
    return "not found" if np.isnan(value) else f"{value:.4g}".replace("inf", "∞")
