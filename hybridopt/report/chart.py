"""A plot as plain data, which `figure` draws with matplotlib and `svg` draws for a page."""

import colorsys
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..base.records import Array
from ..model.model import Model

TRAINING = "#1f6fb2"
TEST = "#d9731a"
INK = "#333333"
ALERT = "#c0392b"
FAINT = "#c4c4c4"
BEST = "#2e8b57"

# Tableau's ten, which are also matplotlib's.
_DISTINCT = "#1f77b4 #ff7f0e #2ca02c #d62728 #9467bd #8c564b #e377c2 #7f7f7f #bcbd22 #17becf".split()
_BAND_ROOM = 0.25  # of the data's range: how far a band may widen a panel on each side
_PADDING = 0.05

Kind = Literal["line", "dotted", "dots", "crosses", "bars", "band", "area", "rug", "rule"]


class Mark(NamedTuple):
    """Bars and a band run from `y` up to `top`. A rug and a rule have only `x`. NaN breaks a line.

    An area is within closed lines, of which a hole's runs the other way round.
    """

    kind: Kind
    x: Array
    y: Array
    top: Array
    colour: str
    size: float  # a line's width or a dot's diameter, in points
    opacity: float
    label: str  # for the legend


@dataclass
class Panel:
    xlabel: str
    ylabel: str
    title: str = ""
    marks: list[Mark] = field(default_factory=list)
    logarithmic: bool = False
    names: Sequence[str] = ()  # of the places 0, 1, ... along x

    def add(
        self,
        kind: Kind,
        x: ArrayLike,
        y: ArrayLike = (),
        top: ArrayLike = (),
        *,
        colour: str = INK,
        size: float | None = None,
        opacity: float = 1.0,
        label: str = "",
    ) -> None:
        arrays = [np.atleast_1d(np.asarray(values, float)) for values in (x, y, top)]
        size = size or {"dots": 3.0, "crosses": 6.0, "line": 1.4}.get(kind, 0.6)
        if arrays[0].size:
            self.marks.append(Mark(kind, arrays[0], arrays[1], arrays[2], colour, size, opacity, label))

    @property
    def xlimits(self) -> tuple[float, float]:
        return _padded(*_range([mark.x for mark in self.marks]))


@dataclass
class Chart:
    """With `columns`, its panels are a table, row by row, and each row has one scale."""

    panels: list[Panel]
    columns: int = 0

    @property
    def legend(self) -> list[Mark]:
        """The first mark of each label."""
        found: dict[str, Mark] = {}
        for mark in (mark for panel in self.panels for mark in panel.marks if mark.label):
            found.setdefault(mark.label, mark)
        return list(found.values())

    def ylimits(self, number: int) -> tuple[float, float]:
        """Lines and dots set them, so that a wide band is cut off and does not flatten the data."""
        first = number - number % self.columns if self.columns else number
        marks = [mark for panel in self.panels[first : first + (self.columns or 1)] for mark in panel.marks]
        firm = [mark.y for mark in marks if mark.kind not in ("band", "bars")]
        loose = [values for mark in marks if mark.kind in ("band", "bars") for values in (mark.y, mark.top)]
        if self.panels[number].logarithmic:
            low, high = _padded(*np.log(_range([values[values > 0] for values in firm], (1.0, 10.0))))
            return float(np.exp(low)), float(np.exp(high))
        low, high = _range(firm or loose)
        room = _BAND_ROOM * ((high - low) or abs(high) or 1.0)
        widest = _range([*firm, *loose])
        return _padded(max(widest[0], low - room), min(widest[1], high + room))


def _range(arrays: Sequence[Array], otherwise: tuple[float, float] = (0.0, 1.0)) -> tuple[float, float]:
    values = np.concatenate([np.zeros(0), *arrays])
    values = values[np.abs(values) < 1e300]
    return (float(values.min()), float(values.max())) if values.size else otherwise


def _padded(low: float, high: float) -> tuple[float, float]:
    is_flat = high - low <= 1e-9 * abs(high)
    room = _PADDING * ((abs(high) or 1.0) if is_flat else high - low)
    return low - room, high + room


def titled(model: Model, name: str) -> str:
    unit = model.time_unit if name == "time" else model.variables.unit(name)
    return f"{name} ({unit})" if unit else name


def panel_of(model: Model, name: str, title: str = "") -> Panel:
    """For this variable over time."""
    return Panel(titled(model, "time"), titled(model, name), title)


def colours(count: int) -> list[str]:
    if count <= len(_DISTINCT):
        return _DISTINCT[:count]
    shades = (colorsys.hls_to_rgb(0.8 * k / count, 0.45, 0.65) for k in range(count))
    return ["#" + "".join(f"{round(255 * part):02x}" for part in shade) for shade in shades]
