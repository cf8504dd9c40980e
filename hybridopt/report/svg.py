"""Draws a panel as SVG. A page has up to hundreds, and matplotlib takes a tenth of a second for each."""

import math
from html import escape

import numpy as np

from ..base.records import Array
from .chart import INK, Mark, Panel

WIDTH = 250
_HEIGHT = 190
_LEFT, _RIGHT, _TOP, _BOTTOM = 54, 8, 18, 34  # margins around the data
_PER_NAME = 14  # of width, for names along x
_NAMES_HEIGHT = 70
_LONGEST_NAME = 12
_LONGEST_LABEL = 30
_TICKS = 4
_PIXELS = 1.25  # per point
_FAR = 1e4  # pixels; a browser fails on coordinates that are far larger


def panel_svg(panel: Panel, ylimits: tuple[float, float]) -> tuple[str, int]:
    """The image's text, and its width."""
    width = max(WIDTH, _LEFT + _RIGHT + _PER_NAME * len(panel.names))
    height = _HEIGHT + _NAMES_HEIGHT * bool(panel.names)
    right, bottom = width - _RIGHT, _HEIGHT - _BOTTOM
    across = _Scale(panel.xlimits, (_LEFT, right))
    up = _Scale(ylimits, (bottom, _TOP), panel.logarithmic)
    marks = sorted(panel.marks, key=lambda mark: mark.kind in ("dots", "crosses"))
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" font-family="sans-serif" '
        f'font-size="11" text-anchor="middle" fill="{INK}">',
        f'<clipPath id="c"><rect x="{_LEFT}" y="{_TOP}" width="{right - _LEFT}" height="{bottom - _TOP}"/></clipPath>',
        f'<g clip-path="url(#c)" fill="none">{"".join(_mark(mark, across, up) for mark in marks)}</g>',
        _text((_LEFT + right) / 2, 11, panel.title),
        _text((_LEFT + right) / 2, height - 4, panel.xlabel),
        _text(11, (_TOP + bottom) / 2, panel.ylabel, upright=True),
    ]
    axes = f"M{_LEFT} {_TOP}V{bottom}H{right}"
    for value, y in zip(up.ticks, up(up.ticks)):
        axes += f"M{_LEFT} {y:.1f}h-3"
        parts.append(_text(_LEFT - 5, y + 4, _number(value), anchor="end"))
    ticks = np.arange(len(panel.names)) if panel.names else across.ticks
    for k, x in enumerate(across(ticks)):
        axes += f"M{x:.1f} {bottom}v3"
        if panel.names:
            name = _shortened(panel.names[k], _LONGEST_NAME)
            parts.append(_text(x + 4, bottom + 6, name, "end", upright=True))
        else:
            parts.append(_text(x, bottom + 15, _number(ticks[k])))
    return "".join([*parts, f'<path d="{axes}" fill="none" stroke="{INK}" stroke-width=".8"/></svg>']), width


def key_svg(mark: Mark) -> str:
    """The sample of a mark in a legend."""
    kind = "band" if mark.kind in ("bars", "area") else mark.kind
    x = np.array([0.0, 1] if kind in ("line", "dotted", "band") else [0.5])
    sample = mark._replace(kind=kind, x=x, y=0 * x + 0.5 * (kind != "band"), top=0 * x + 1)
    sample = sample._replace(opacity=max(mark.opacity, 0.12))
    drawn = _mark(sample, _Scale((0, 1), (0, 20)), _Scale((0, 1), (10, 0)))
    return f'<svg width="20" height="10" fill="none">{drawn}</svg>'


class _Scale:
    def __init__(
        self, limits: tuple[float, float], pixels: tuple[float, float], logarithmic: bool = False
    ) -> None:
        self.pixels = pixels
        self._logarithmic = logarithmic
        self._low, self._high = map(math.log10 if logarithmic else float, limits)

    def __call__(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            placed = np.log10(values) if self._logarithmic else values
            share = (placed - self._low) / (self._high - self._low)
            return np.clip(self.pixels[0] + share * (self.pixels[1] - self.pixels[0]), -_FAR, _FAR)

    @property
    def ticks(self) -> Array:
        least = (self._high - self._low) / (_TICKS + 1)
        power = 10.0 ** math.floor(math.log10(least))
        step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least)
        if self._logarithmic and step < 1:
            decades = 10.0 ** np.arange(math.floor(self._low), math.ceil(self._high))
            values = np.outer(decades, [1, 2, 5]).ravel()
            return values[(np.log10(values) >= self._low) & (np.log10(values) <= self._high)]
        values = step * np.arange(math.ceil(self._low / step), math.floor(self._high / step) + 1)
        return 10**values if self._logarithmic else values


def _mark(mark: Mark, across: _Scale, up: _Scale) -> str:
    x, y, top = across(mark.x), up(mark.y), up(mark.top)
    floor, ceiling = up.pixels
    size = _PIXELS * mark.size
    style = ' stroke-dasharray="2 2"' * (mark.kind in ("dotted", "rule"))
    if mark.kind == "band":
        known = np.isfinite(y + top)
        outline = _line(np.r_[x[known], x[known][::-1]], np.r_[y[known], top[known][::-1]])
        return f'<path d="{outline}" fill="{mark.colour}" opacity="{mark.opacity}"/>'
    if mark.kind == "area":
        return f'<path d="{_line(x, y)}" fill="{mark.colour}" opacity="{mark.opacity}"/>'
    if mark.kind == "dots":
        path = _each("M{:.1f} {:.1f}h0", x, y)
        style = ' stroke-linecap="round"'
    elif mark.kind == "crosses":
        path = _each("M{:.1f} {:.1f}m-3 -3l6 6m0 -6l-6 6", x, y)
        size = _PIXELS
    elif mark.kind == "bars":
        path = _each("M{:.1f} {:.1f}V{:.1f}", x, y, top)
    elif mark.kind in ("rug", "rule"):
        path = _each(f"M{{:.1f}} {floor}V{floor - 6 if mark.kind == 'rug' else ceiling}", x)
    else:
        path = _line(x, y)
    stroke = f'stroke="{mark.colour}" stroke-width="{size:.2g}"'
    return f'<path d="{path}" {stroke} opacity="{mark.opacity}"{style}/>'


def _each(template: str, *columns: Array) -> str:
    """Once for each distinct row of pixels."""
    rows = np.column_stack(columns).round(1)
    finite = rows[np.isfinite(rows).all(axis=1)].tolist()
    return "".join(dict.fromkeys(template.format(*row) for row in finite))


def _line(x: Array, y: Array) -> str:
    known = np.isfinite(x + y)
    moves = np.where(np.r_[False, known[:-1]], " ", "M")[known]
    points = zip(moves.tolist(), x[known].tolist(), y[known].tolist())
    return "".join(f"{move}{a:.1f} {b:.1f}" for move, a, b in points)


def _number(value: float) -> str:
    text = f"{value + 0.0:.6g}" if value == 0 or 1e-3 <= abs(value) < 1e5 else f"{value:.2e}"
    mantissa, _, exponent = text.partition("e")
    return f"{float(mantissa):g}e{int(exponent)}" if exponent else text


def _shortened(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def _text(x: float, y: float, text: str, anchor: str = "", upright: bool = False) -> str:
    shown = escape("".join(filter(str.isprintable, _shortened(text, _LONGEST_LABEL))))
    place = f'transform="translate({x:.0f} {y:.0f})rotate(-90)"' if upright else f'x="{x:.0f}" y="{y:.0f}"'
    anchored = f' text-anchor="{anchor}"' if anchor else ""
    return f"<text {place}{anchored}>{shown}</text>" if text else ""
