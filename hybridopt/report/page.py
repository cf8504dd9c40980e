"""One self-contained HTML page. Everything that goes in is escaped here."""

import base64
import contextlib
from collections.abc import Collection, Iterable, Iterator
from html import escape

import pandas as pd

from ..base.version import __version__
from ..model.model import Model
from .chart import Chart
from .headings import readable
from .svg import WIDTH, key_svg, panel_svg
from .typeset import mathml

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 1100px; margin: 2em auto; padding: 0 1em }
h1, h2, h3, p, li, summary { overflow-wrap: anywhere }
h2 { margin-top: 1.8em; border-bottom: 1px solid #ddd }
h3 { font-size: 1em; margin: 1.2em 0 0 }
figure { margin: 0.8em 0 }
.panels { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(250px, 48%), 1fr)) }
.large { grid-template-columns: repeat(auto-fill, minmax(min(350px, 100%), 1fr)) }
.panels img { width: 100% }
figcaption span { display: inline-block; margin-right: 1.2em; font-size: 13px }
.wide { overflow-x: auto }
@media (max-width: 500px) { table { font-size: 13px } body th, body td { padding: 0.15em 0.3em } }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums }
th, td { padding: 0.15em 0.8em; text-align: right; border-bottom: 1px solid #eee; vertical-align: bottom }
.words { text-align: left }
pre { background: #f6f6f6; padding: 0.8em; white-space: pre-wrap; overflow-wrap: anywhere }
math { font-size: 1.25em; margin: 0.6em 0 }
summary { cursor: pointer; color: #1f6fb2; margin: 0.4em 0 }
.alert, .verdict { background: #fdf1e6; border-left: 4px solid #d9731a; padding: 0.4em 1em; margin: 0.5em 0 }
.verdict { font-size: 1.15em }
.sound { background: #eaf5ee; border-color: #2e8b57 }
footer { margin-top: 3em; color: #777 }
"""
_LONGEST_LEGEND = 16  # entries: more colours cannot be told apart
_MOST_ALERTS = 4  # further ones are folded away
_LONGEST_OPEN_TABLE = 26  # rows


class Page:
    def __init__(self, title: str, model: Model | None = None) -> None:
        self._title = escape(title)
        self._model = model
        self.sentences: list[str] = []  # of a model's verdict, for the command line to repeat
        self._verdict = ""
        self._alerts: list[str] = []
        self._parts: list[str] = []

    def verdict(self, text: str, is_sound: bool) -> None:
        """The first opens the page, and a later one stands where it is added."""
        html = f'<p class="verdict{" sound" * is_sound}">{escape(text)}</p>'
        if self._verdict:
            self._parts.append(html)
        else:
            self._verdict = html

    def alerts(self, messages: Iterable[str]) -> None:
        """They follow the verdict."""
        self._alerts += messages

    def heading(self, text: str, level: int = 2) -> None:
        self._parts.append(f"<h{level}>{escape(text)}</h{level}>")

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def items(self, texts: Iterable[str]) -> None:
        self._parts.append(f"<ul>{''.join(f'<li>{escape(text)}</li>' for text in texts)}</ul>")

    def code(self, text: str) -> None:
        self._parts.append(f"<pre>{escape(text)}</pre>")

    def equation(self, name: str, text: str) -> None:
        self._parts.append(f'<div class="wide">{mathml(name, text)}</div>')

    @contextlib.contextmanager
    def folded(self, summary: str | None) -> Iterator[None]:
        """What is added meanwhile opens with a click, if there is a summary."""
        self._parts.append(f"<details><summary>{escape(summary)}</summary>" if summary else "")
        yield
        self._parts.append("</details>" if summary else "")

    @contextlib.contextmanager
    def before(self, heading: str) -> Iterator[None]:
        """What is added meanwhile goes ahead of this section or, if there is none, at the end."""
        wanted = f"<h2>{escape(heading)}</h2>"
        place = self._parts.index(wanted) if wanted in self._parts else len(self._parts)
        self._parts, rest = self._parts[:place], self._parts[place:]
        yield
        self._parts += rest

    def table(self, table: pd.DataFrame, folded: str | None = None, of_variables: bool = False) -> None:
        """See `readable`. A long one is folded in any case."""
        cells = readable(table, self._model, of_variables)
        numeric = readable(table[:0].select_dtypes("number"), self._model, of_variables).columns
        self.cells(cells, numeric, folded)

    def cells(self, cells: pd.DataFrame, numeric: Collection[str], folded: str | None = None) -> None:
        """A table of text as it stands. The `numeric` columns are set to the right."""
        kinds = ["" if heading in numeric else ' class="words"' for heading in cells.columns]

        def row(tag: str, texts: Iterable[str]) -> str:
            return f"<tr>{''.join(f'<{tag}{kind}>{escape(text)}</{tag}>' for kind, text in zip(kinds, texts))}</tr>"

        rows = [row("th", cells.columns), *(row("td", texts) for texts in cells.to_numpy())]
        summary = f"The table, of {len(cells)} rows" if len(cells) > _LONGEST_OPEN_TABLE else None
        with self.folded(folded or summary):
            self._parts.append(f'<div class="wide"><table>{"".join(rows)}</table></div>')

    def chart(self, chart: Chart, with_legend: bool = True, large: bool = False) -> None:
        """Each panel is an image of its own, so that they flow into the window's width."""
        images = []
        is_wide = False
        for number, panel in enumerate(chart.panels):
            text, width = panel_svg(panel, chart.ylimits(number))
            source = "data:image/svg+xml;base64," + base64.b64encode(text.encode()).decode()
            is_wide = width > WIDTH or bool(panel.names)
            size = f' width="{round(1.2 * width)}"' * is_wide
            description = escape(f"{panel.ylabel} against {panel.xlabel}")
            images.append(f'<img{size} alt="{description}" src="{source}">')
        marks = chart.legend if with_legend and len(chart.legend) <= _LONGEST_LEGEND else []
        keys = "".join(f"<span>{key_svg(mark)} {escape(mark.label)}</span>" for mark in marks)
        self._parts.append(
            f'<figure><div class="{"wide" if is_wide else "panels" + " large" * large}">{"".join(images)}</div>'
            f"<figcaption>{keys}</figcaption></figure>"
        )

    def html(self) -> str:
        alerts = [f'<p class="alert">{escape(message)}</p>' for message in dict.fromkeys(self._alerts)]
        shown, more = alerts[:_MOST_ALERTS], alerts[_MOST_ALERTS:]
        if len(more) > 1:
            summary = f"<summary>{len(more)} more warnings</summary>"
            alerts = [*shown, f"<details>{summary}{''.join(more)}</details>"]
        return (
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f'<meta name="generator" content="hybridopt {__version__}">'
            f"<title>{self._title}</title><style>{_STYLE}</style></head>\n<body><h1>{self._title}</h1>\n"
            + "\n".join(filter(None, [self._verdict, *alerts, *self._parts]))
            + f"\n<footer>Made by hybridopt {__version__}.</footer></body></html>\n"
        )
