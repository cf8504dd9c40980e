"""One self-contained HTML page. Everything that goes in is escaped here."""

import base64
import io
from collections.abc import Iterable
from html import escape

import pandas as pd
from matplotlib.figure import Figure

from ..base.version import __version__
from .typeset import mathml

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 1100px; margin: 2em auto; padding: 0 1em }
h2 { margin-top: 1.8em; border-bottom: 1px solid #ddd }
img { max-width: 100%; height: auto; display: block; margin: 1em 0 }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums }
th, td { padding: 0.15em 0.8em; text-align: right; border-bottom: 1px solid #eee }
th:first-child, td:first-child { text-align: left }
pre { background: #f6f6f6; padding: 0.8em; white-space: pre-wrap; overflow-wrap: anywhere }
.wide { overflow-x: auto }
math { font-size: 1.25em; margin: 0.6em 0 }
summary { cursor: pointer; color: #1f6fb2 }
.alert { background: #fdf1e6; border-left: 4px solid #d9731a; padding: 0.4em 1em; margin: 0.5em 0 }
footer { margin-top: 3em; color: #777 }
"""
_DPI = 110
_SHOWN_DPI = 88  # fewer than are drawn, so that a figure stays sharp when enlarged


class Page:
    def __init__(self, title: str) -> None:
        self._title = escape(title)
        self._parts: list[str] = []

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def code(self, text: str, folded: str | None = None) -> None:
        self._add(f"<pre>{escape(text)}</pre>", folded)

    def equation(self, name: str, text: str) -> None:
        self._parts.append(f'<div class="wide">{mathml(name, text)}</div>')

    def table(self, table: pd.DataFrame, folded: str | None = None) -> None:
        markup = table.to_html(index=False, border=0, escape=True, na_rep="", float_format="{:.4g}".format)
        self._add(f'<div class="wide">{markup}</div>', folded)

    def figure(self, figure: Figure, description: str) -> None:
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=_DPI, metadata={"Software": None})
        source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
        width = round(_SHOWN_DPI * figure.get_figwidth())
        self._parts.append(f'<img width="{width}" alt="{escape(description)}" src="{source}">')

    def alerts(self, messages: Iterable[str]) -> None:
        """They go to the top of the page."""
        self._parts[:0] = [f'<p class="alert">{escape(message)}</p>' for message in dict.fromkeys(messages)]

    def html(self) -> str:
        return (
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f'<meta name="generator" content="hybridopt {__version__}">'
            f"<title>{self._title}</title><style>{_STYLE}</style></head>\n<body><h1>{self._title}</h1>\n"
            + "\n".join(self._parts)
            + f"\n<footer>Made by hybridopt {__version__}.</footer></body></html>\n"
        )

    def _add(self, markup: str, folded: str | None) -> None:
        if folded:
            markup = f"<details><summary>{escape(folded)}</summary>{markup}</details>"
        self._parts.append(markup)
