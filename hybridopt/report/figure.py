"""Draws a chart with matplotlib, on a new figure or on a user's axes."""

import io
import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from ..base.records import require
from .chart import Chart, Mark, Panel

GivenAxes = Axes | Sequence[Axes] | np.ndarray

_PANELS_PER_ROW = 4
_LONGEST_LEGEND = 40  # entries: more would crowd out the panels
_MARKERS = {"dots": "o", "crosses": "x", "rug": "|"}
_DPI = 130

# In inches.
_PANEL_WIDTH = 2.7
_PANEL_HEIGHT = 2.4
_LOW_PANEL_HEIGHT = 2.0  # from three rows on, to keep the figure short
_SIDE_MARGIN = 0.5  # for the axes' labels
_BOTTOM_MARGIN = 0.6
_LEAST_WIDTH = 5.0  # leaves room for a legend under a single panel
_KEY_WIDTH = 0.55  # a legend's entry is its key and its characters
_CHARACTER_WIDTH = 0.065
_LEGEND_ROW_HEIGHT = 0.2


def figure_of(chart: Chart, make: Callable[..., Figure] = Figure, ax: GivenAxes | None = None) -> Figure:
    """A user's own figure gets no legend."""
    count = len(chart.panels)
    axes = _new_axes(chart, make) if ax is None else list(np.ravel(np.asarray(ax)))
    require(len(axes) == count, f"this plot needs {count} axes, and ax has {len(axes)}.")
    for number, (own, panel) in enumerate(zip(axes, chart.panels)):
        _draw(own, panel)
        own.set_ylim(chart.ylimits(number))
        if chart.columns and ax is None:
            own.label_outer()
    figure = cast(Figure, axes[0].figure)
    if ax is None and 0 < len(chart.legend) <= _LONGEST_LEGEND:
        _add_legend(figure, chart.legend)
    return figure


def png(chart: Chart) -> bytes:
    image = io.BytesIO()
    figure_of(chart).savefig(image, format="png", dpi=_DPI, metadata={"Software": None})
    return image.getvalue()


def _plain(text: str) -> str:
    """Text that matplotlib does not take for a formula."""
    return text.replace("$", r"\$")


def _new_axes(chart: Chart, make: Callable[..., Figure]) -> list[Axes]:
    count = len(chart.panels)
    rows = math.ceil(count / (chart.columns or _PANELS_PER_ROW))
    columns = chart.columns or math.ceil(count / rows)
    width = max(_PANEL_WIDTH * columns + _SIDE_MARGIN, _LEAST_WIDTH)
    height = (_LOW_PANEL_HEIGHT if rows > 2 else _PANEL_HEIGHT) * rows + _BOTTOM_MARGIN
    figure = make(figsize=(width, height), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.ticklabel_format(useOffset=False)
    for ax in axes[count:]:
        ax.remove()
    return axes[:count]


def _draw(ax: Axes, panel: Panel) -> None:
    for mark in panel.marks:
        x, y, top = mark.x, mark.y, mark.top
        style: dict[str, Any] = {"color": mark.colour, "alpha": mark.opacity}
        if mark.kind == "band":
            ax.fill_between(x, y, top, lw=0, **style)
        elif mark.kind == "area":
            known = np.isfinite(x)
            codes = np.where(np.r_[False, known[:-1]], Path.LINETO, Path.MOVETO)
            ax.add_patch(PathPatch(Path(np.c_[x, y][known], codes[known]), lw=0, **style))
        elif mark.kind == "bars":
            ax.vlines(x, y, top, lw=mark.size, **style)
        elif mark.kind == "rule":
            ax.axvline(x[0], lw=mark.size, ls=":", **style)
        elif mark.kind == "rug":
            ax.plot(x, 0 * x + 0.02, "|", ms=5, transform=ax.get_xaxis_transform(), **style)
        elif mark.kind in _MARKERS:
            ax.plot(x, y, _MARKERS[mark.kind], ms=mark.size, mew=mark.kind == "crosses", zorder=3, **style)
        else:
            ax.plot(x, y, ":" if mark.kind == "dotted" else "-", lw=mark.size, **style)
    ax.set(xlabel=_plain(panel.xlabel), ylabel=_plain(panel.ylabel))
    ax.set_title(_plain(panel.title), fontsize=9)
    if panel.logarithmic:
        ax.set_yscale("log")
    if panel.names:
        rotation = 90 if len(panel.names) > 4 else 0
        ax.set_xticks(range(len(panel.names)), list(map(_plain, panel.names)), rotation=rotation, fontsize=8)


def _key(mark: Mark) -> Artist:
    if mark.kind in ("band", "bars", "area"):
        return Patch(color=mark.colour, alpha=max(mark.opacity, 0.12), lw=0)
    if mark.kind in _MARKERS:
        return Line2D([], [], color=mark.colour, marker=_MARKERS[mark.kind], linestyle="", markersize=4)
    return Line2D([], [], color=mark.colour, linestyle="-" if mark.kind == "line" else ":")


def _add_legend(figure: Figure, marks: Sequence[Mark]) -> None:
    """Under the panels, where it covers nothing."""
    labels = [" " + _plain(mark.label) for mark in marks]  # a leading underscore would hide a label
    width, height = figure.get_size_inches()
    entry_width = _KEY_WIDTH + _CHARACTER_WIDTH * max(map(len, labels))
    columns = max(1, min(len(labels), int(width / entry_width)))
    figure.set_size_inches(width, height + _LEGEND_ROW_HEIGHT * math.ceil(len(labels) / columns))
    keys = list(map(_key, marks))
    figure.legend(keys, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=8)
