"""Where a plot is drawn, and what all plots share."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..base.records import require
from ..model.model import Model

TRAINING, TEST, INK, ALERT = "#1f6fb2", "#d9731a", "#333333", "#c0392b"


def plain(text: object) -> str:
    """Text that matplotlib does not take for a formula."""
    return str(text).replace("$", r"\$")


def titled(model: Model, name: str) -> str:
    unit = model.time_unit if name == "time" else model.variables.unit(name)
    return plain(f"{name} ({unit})" if unit else name)


def colours(count: int) -> list[Any]:
    return [
        colormaps["tab10"](k) if count <= 10 else colormaps["turbo"]((k + 1) / (count + 1))
        for k in range(count)
    ]


def key(colour: Any, marker: str = "", line: Any = "-") -> Line2D:
    return Line2D([], [], color=colour, marker=marker, linestyle=line, markersize=4)


class Canvas:
    """A new figure from `make`, or the axes that a user passed."""

    def __init__(self, make: Callable[..., Figure] = Figure, ax: Any = None) -> None:
        self._make, self._given = make, ax

    def grid(self, rows: int, columns: int, count: int | None = None, share_rows: bool = False) -> list[Any]:
        """`count` axes, row by row."""
        count = rows * columns if count is None else count
        if self._given is not None:
            axes = list(np.ravel(self._given))
            require(len(axes) == count, f"this plot needs {count} axes, and ax has {len(axes)}.")
            self.figure = axes[0].figure
            return axes
        size = max(2.7 * columns + 0.5, 5.0), (2.0 if rows > 2 else 2.4) * rows + 0.6
        self.figure = self._make(figsize=size, layout="constrained")
        axes = list(
            self.figure.subplots(rows, columns, squeeze=False, sharey="row" if share_rows else False).flat
        )
        for ax in axes:
            ax.spines[["top", "right"]].set_visible(False)
            ax.ticklabel_format(useOffset=False)
        for ax in axes[count:]:
            ax.remove()
        return axes[:count]

    def panels(self, count: int) -> list[Any]:
        rows = math.ceil(count / 4)
        return self.grid(rows, math.ceil(count / rows), count)

    def legend(self, entries: Sequence[tuple[Any, str]]) -> None:
        """Under the panels, where it covers nothing. A user's own figure is left alone."""
        if self._given is None and 0 < len(entries) <= 40:
            labels = [" " + plain(label) for _, label in entries]  # a leading underscore would hide a label
            width, height = self.figure.get_size_inches()
            columns = max(1, min(len(labels), int(width / (0.55 + 0.065 * max(map(len, labels))))))
            self.figure.set_size_inches(width, height + 0.2 * math.ceil(len(labels) / columns))
            handles = [handle for handle, _ in entries]
            self.figure.legend(
                handles, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=8
            )
