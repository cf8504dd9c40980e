"""The report of a characterisation: what matters, the design space on maps, and the acceptable ranges."""

import contourpy
import numpy as np
import pandas as pd
from scipy.interpolate import RectBivariateSpline

from ..analysis.characterization import Characterization
from ..base.records import Array, require
from .chart import ALERT, BEST, INK, TEST, TRAINING, Chart, Panel, titled
from .headings import cell
from .page import Page

_FINE = 61  # points along each axis of a drawn map
_SAFE, _UNCLAIMED, _DOUBTFUL, _UNSAFE, _UNKNOWN = "#8fd0a4", "#b9d3ea", "#fbe3a1", "#f2b3aa", "#d9d9d9"
_STRONG = 0.01  # the share of an interaction that is worth a row
_MOST_INTERACTIONS = 3  # of one response
_HOW = {"scale": "{}, times the recipe's", "shift": "{}, added", "delay": "{}, delayed by", "value": "{}"}


def characterization_page(found: Characterization) -> Page:
    study = found.study
    page = Page(f"Characterisation of {found.model.name}", found.model)
    page.verdict(
        found.verdict, found.trusted and (found.set_points.empty or bool(found.set_points["claimed"].any()))
    )
    if found.doubts:
        page.items(found.doubts)
    page.items([*found.findings, *found.notes])
    _add_sensitivity(page, found)
    if study.specifications:
        page.heading("Design space")
        page.text(
            f"The chance that a new run meets all of {'; '.join(own.text for own in study.specifications)}. It counts "
            "what the fit leaves open and how runs vary, but not an assay's noise. The factors that a map does not "
            "show are at their set points."
        )
        page.chart(maps_chart(found), large=True)
        _add_ranges(page, found)
        page.heading("Set points")
        page.text("The most robust one lets all factors be off at once by the largest share of their ranges.")
        _add_settings(page, found, found.set_points)
        page.heading("Runs that would confirm the edge")
        page.text(
            "Each takes most from the doubt that those above it leave. Some of them should miss a specification."
        )
        _add_settings(page, found, found.confirmation)
    page.heading("Study")
    page.code(study.to_toml())
    return page


def _add_sensitivity(page: Page, found: Characterization) -> None:
    page.heading("What matters")
    page.text(
        "Sobol indices, with 95 % intervals: the share of a response's variance over the ranges that a factor causes "
        "by itself (first order), and with all its interactions (total). A wider range makes a factor matter more."
    )
    page.chart(sensitivity_chart(found))
    page.table(found.sensitivity, "The indices")
    page.heading("Main effects", 3)
    page.text("Each response's mean over the other factors' ranges, with the 95 % interval of that mean.")
    page.chart(effects_chart(found))
    strong = found.interactions[found.interactions["share"] >= _STRONG].groupby("response", sort=False)
    page.heading("Strongest interactions", 3)
    if len(rows := strong.head(_MOST_INTERACTIONS)):
        page.table(rows.rename(columns={"other": "with", "share": "share of the variance"}))
    else:
        page.text(f"No pair of factors takes part in {100 * _STRONG:g} % of a response's variance.")


def _add_ranges(page: Page, found: Characterization) -> None:
    ranges = found.ranges
    page.heading("Acceptable ranges" if found.trusted else "Predicted ranges, not claimed")
    if ranges["low"].isna().all():
        page.text("There are none.")
        return
    page.text(
        "A range by itself holds only while the other factors are at their set points. The ranges together hold in "
        "any combination: they are the largest box that was found, checked at its corners and within it."
    )

    def between(low: str, high: str) -> list[str]:
        return [f"{cell(a, 6)} to {cell(b, 6)}" for a, b in zip(ranges[low], ranges[high])]

    cells = {
        "Factor": [_titled(found, name) for name in ranges["factor"]],
        "Set point": [cell(own, 6) for own in ranges["set_point"]],
        "Together": between("box_low", "box_high"),
        "By itself": between("low", "high"),
        "Lower end set by": ranges["low_limit"],
        "Upper end set by": ranges["high_limit"],
    }
    page.cells(pd.DataFrame(cells), ["Set point"])


def _add_settings(page: Page, found: Characterization, table: pd.DataFrame) -> None:
    shares = {"Chance": "chance"} | {own.text: own.text for own in found.study.specifications}
    cells = [(table.columns[0].capitalize(), table.iloc[:, 0].tolist())]
    cells += [(_titled(found, name), [cell(own, 6) for own in table[name]]) for name in found.study.factors]
    cells += [
        (label, [f"{100 * own:.1f}\N{NO-BREAK SPACE}%" for own in table[name]])
        for label, name in shares.items()
    ]
    numeric = [label for label, _ in cells[1:]]
    cells += [(name.capitalize(), list(map(cell, table[name]))) for name in ("extrapolates", "claimed")]
    page.cells(
        pd.DataFrame(np.transpose([own for _, own in cells]), columns=[label for label, _ in cells]), numeric
    )


def _titled(found: Characterization, name: str) -> str:
    change = found.study.factors[name].change(name)
    unit = change.unit(found.model)
    return _HOW[change.how].format(name) + f" ({unit})" * bool(unit)


def sensitivity_chart(found: Characterization) -> Chart:
    panels = []
    for response, own in found.sensitivity.groupby("response", sort=False):
        panel = Panel("", "Sobol index", str(response), names=own["factor"].tolist())
        panel.add("dotted", [-0.5, len(own) - 0.5], [0, 0])
        for offset, column, colour in ((-0.14, "first_order", TRAINING), (0.14, "total", TEST)):
            x = np.arange(len(own)) + offset
            panel.add("bars", x, own[f"{column}_lower"], own[f"{column}_upper"], colour=colour, size=1.2)
            panel.add("dots", x, own[column], colour=colour, size=4.5, label=column.replace("_", " "))
        panels.append(panel)
    return Chart(panels)


def effects_chart(found: Characterization) -> Chart:
    panels = []
    for (response, name), own in found.main_effects.groupby(["response", "factor"], sort=False):
        panels.append(Panel(_titled(found, name), titled(found.model, response)))
        panels[-1].add("band", own["level"], own["lower"], own["upper"], colour=TRAINING, opacity=0.18)
        panels[-1].add("line", own["level"], own["mean"], colour=TRAINING)
    return Chart(panels, len(found.study.factors))


def maps_chart(found: Characterization) -> Chart:
    require(len(found.maps), 'this study has no specification, and so no map. Use kind="sensitivity".')
    return Chart([_map(found, x, y, own) for (x, y), own in found.maps.groupby(["x", "y"], sort=False)])


def _map(found: Characterization, across: str, up: str, table: pd.DataFrame) -> Panel:
    """A lone factor's has its chance drawn over the same colours."""
    panel = Panel(_titled(found, across), _titled(found, up) if up else "chance")
    x = table[across].unique()
    y = table[up].unique() if up else np.array([0.0, 1.0])
    fine = [np.linspace(own[0], own[-1], _FINE) for own in (x, y)]

    def fill(values: pd.Series, colour: str, label: str) -> None:
        """Where they are not negative."""
        grid = np.broadcast_to(values.to_numpy().reshape(len(x), -1), (len(x), len(y)))
        smooth = RectBivariateSpline(x, y, np.arcsinh(grid), kx=1, ky=1)(*fine)
        panel.add("area", *_outlines(fine[0], fine[1], smooth.T), colour=colour, label=label)

    percent = f"{100 * found.study.probability:g} %"
    half = found.study.probability > 0.5 and table["draws"].max() > 1  # a certain model has 0 or 100 %
    fill(0 * table["chance"] + 1, _UNSAFE, "below 50 %" if half else f"below {percent}")
    if half:
        fill(table["chance"] - 0.5, _DOUBTFUL, f"50 % to {percent}")
    kind = "claimed" if found.trusted else "but not validated"
    fill(table["margin"], _SAFE if found.trusted else _UNCLAIMED, f"{percent} or more, {kind}")
    fill(table["excess"] - 1e-9, _UNKNOWN, "extrapolates: nothing is claimed")
    ranges = found.ranges.set_index("factor")
    if not up:
        panel.add("line", x, table["chance"])
        panel.add("rule", ranges.loc[across, "set_point"])
        return panel
    if ranges["box_low"].notna().all():
        ends = ranges.loc[[across, up], ["box_low", "box_high"]].to_numpy(float)
        colour = BEST if found.trusted else INK
        panel.add(
            "line", ends[0, [0, 1, 1, 0, 0]], ends[1, [0, 0, 1, 1, 0]], colour=colour, label="ranges together"
        )
    present, best = found.set_points[[across, up]].to_numpy()
    panel.add("dots", *present, size=5, label="present set point")
    panel.add("crosses", *best, colour=ALERT, label=f"{found.set_points['setting'][1]} set point")
    return panel


def _outlines(x: Array, y: Array, values: Array) -> Array:
    generator = contourpy.contour_generator(x, y, values, fill_type=contourpy.FillType.OuterOffset)
    rings = [np.zeros((0, 2))]
    for points, offsets in zip(*generator.filled(-1e-12, np.inf)):
        rings += [np.vstack([ring, [np.nan, np.nan]]) for ring in np.split(np.asarray(points), offsets[1:-1])]
    return np.vstack(rings).T


CHARTS = {"runs": maps_chart, "sensitivity": sensitivity_chart, "effects": effects_chart}
