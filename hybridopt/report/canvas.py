"""Where a plot is drawn, and what all plots share."""

import io
import math
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from ..base.records import require
from ..model.model import Model

TRAINING = "#1f6fb2"
TEST = "#d9731a"
INK = "#333333"
ALERT = "#c0392b"

GivenAxes = Axes | Sequence[Axes] | np.ndarray
LegendEntry = tuple[Artist, str]

_DISTINCT_COLOURS = 10  # all that "tab10" has
_PANELS_PER_ROW = 4  # more would be wider than a report's page
_LONGEST_LEGEND = 40  # entries: more would crowd out the panels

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


def plain(text: object) -> str:
    """Text that matplotlib does not take for a formula."""
    return str(text).replace("$", r"\$")


def titled(model: Model, name: str) -> str:
    unit = model.time_unit if name == "time" else model.variables.unit(name)
    return plain(f"{name} ({unit})" if unit else name)


def colours(count: int) -> list[ColorType]:
    if count <= _DISTINCT_COLOURS:
        return [colormaps["tab10"](k) for k in range(count)]
    return [colormaps["turbo"]((k + 1) / (count + 1)) for k in range(count)]


def key(colour: ColorType, marker: str = "", line: Literal["-", ":", ""] = "-") -> Line2D:
    return Line2D([], [], color=colour, marker=marker, linestyle=line, markersize=4)


def png(figure: Figure, dpi: int = 130) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=dpi, metadata={"Software": None})
    return image.getvalue()


class Canvas:
    """A new figure from `make`, or the axes that a user passed."""

    def __init__(self, make: Callable[..., Figure] = Figure, ax: GivenAxes | None = None) -> None:
        self._make = make
        self._given = ax

    def grid(self, rows: int, columns: int, count: int | None = None, share_rows: bool = False) -> list[Axes]:
        """`count` axes, row by row."""
        count = rows * columns if count is None else count
        if self._given is not None:
            axes = list(np.ravel(np.asarray(self._given)))
            require(len(axes) == count, f"this plot needs {count} axes, and ax has {len(axes)}.")
            self.figure = axes[0].figure
            return axes
        width = max(_PANEL_WIDTH * columns + _SIDE_MARGIN, _LEAST_WIDTH)
        height = (_LOW_PANEL_HEIGHT if rows > 2 else _PANEL_HEIGHT) * rows + _BOTTOM_MARGIN
        self.figure = self._make(figsize=(width, height), layout="constrained")
        table = self.figure.subplots(rows, columns, squeeze=False, sharey="row" if share_rows else False)
        axes = list(table.flat)
        for ax in axes:
            ax.spines[["top", "right"]].set_visible(False)
            ax.ticklabel_format(useOffset=False)
        for ax in axes[count:]:
            ax.remove()
        return axes[:count]

    def panels(self, count: int) -> list[Axes]:
        rows = math.ceil(count / _PANELS_PER_ROW)
        return self.grid(rows, math.ceil(count / rows), count)

    def legend(self, entries: Sequence[LegendEntry]) -> None:
        """Under the panels, where it covers nothing. A user's own figure is left alone."""
        if self._given is not None or not 0 < len(entries) <= _LONGEST_LEGEND:
            return
        handles = [handle for handle, _ in entries]
        labels = [" " + plain(label) for _, label in entries]  # a leading underscore would hide a label
        width, height = self.figure.get_size_inches()
        entry_width = _KEY_WIDTH + _CHARACTER_WIDTH * max(map(len, labels))
        columns = max(1, min(len(labels), int(width / entry_width)))
        self.figure.set_size_inches(width, height + _LEGEND_ROW_HEIGHT * math.ceil(len(labels) / columns))
        self.figure.legend(
            handles, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=8
        )
