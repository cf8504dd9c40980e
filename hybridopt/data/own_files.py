"""Knows what hybridopt wrote by its content, so that no result comes back as measurements."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .cells import Sheet
from .headers import SUFFIXES, companion, text_of
from .tables import Table

PREDICTION = "a prediction"
_HEAD = 2000  # bytes
_HEADER_ROWS = 12
_DOCUMENTS = {
    "a report": re.compile(rb'\s*<!doctype html>.*name="generator" content="hybridopt', re.DOTALL),
    "a saved fit": re.compile(rb'\s*\{\s*"format":\s*"hybridopt"'),
}
_COLUMNS = {
    "a table of predictions beside readings": {"variable", "measured", "sd", "predicted"},
    "a table of scores": {"points", "wsse", "rmse"},
    "a table of rate laws": {"rate", "form", "law", "error"},
    "a what-if": {"variable", "base", "changed", "difference"},
    "a table of Sobol indices": {"response", "factor", "first_order", "total"},
    "a table of main effects": {"response", "factor", "level", "mean", "lower"},
    "a table of interactions": {"response", "factor", "other", "share"},
    "a table of acceptable ranges": {"factor", "box_low", "box_high"},
    "a table of chances": {"chance", "extrapolates", "claimed"},
    "a table of profile intervals": {"parameter", "verdict", "together_with"},
    "a table of profiles": {"parameter", "held_at", "rise"},
    "an operator's sheet": {"Action", "Actual", "Done by"},
}
_MARKS = {"extrapolates", "unusual_run", "predicted"}  # of a prediction, and true or false
_TRUTH = {"true", "false", "wahr", "falsch", "vrai", "faux"}
_COMPUTED = re.compile(r"-?[0-9.]{14,}(e[+-][0-9]+)?")  # more digits than any assay gives
_OF_A_DOSE = re.compile(r".+_(bolus|slope|every|(bolus_)?(per|to|below)_\w+)|sample")


def document_kind(path: Path) -> str | None:
    try:
        if not path.is_file():  # a pipe can be read only once
            return None
        with open(path, "rb") as file:
            head = file.read(_HEAD)
    except OSError:
        return None
    return next((kind for kind, mark in _DOCUMENTS.items() if mark.match(head)), None)


def table_kind(sheet: Sheet) -> str | None:
    """By its columns, which outlast another name, order, separator or file format."""
    for row, below in zip(sheet.rows[:_HEADER_ROWS], [*sheet.rows[1 : _HEADER_ROWS + 1], []]):
        names = {cell for cell in row if isinstance(cell, str)}
        if kind := next((kind for kind, columns in _COLUMNS.items() if columns <= names), None):
            return kind
        if any(name.endswith("_true_lower") and f"{name[:-5]}upper" in names for name in names):
            return PREDICTION
        if {"run", "time"} <= names:
            cells = dict(zip(row, below))
            is_marked = any(str(cells.get(mark)).casefold() in _TRUTH for mark in _MARKS)
            is_plan = cells.get("run") == "recipe" and row[:2] == ["run", "time"] and _is_computed(sheet)
            if is_marked or is_plan:
                return PREDICTION
            if "draw" in names and _is_computed(sheet) and _repeats_by_draw(sheet, row):
                return "a table of sampled trajectories"
            values = names - {"run", "time"}
            has_rates = any({name, f"{name}_rate", f"{name}_rate_sd"} <= values for name in values)
            if has_rates and all(name.endswith("_sd") or f"{name}_sd" in values for name in values):
                return "a table of estimated rates"
    return None


def _repeats_by_draw(sheet: Sheet, header: Sequence[Any]) -> bool:
    """Draws count from 0 and each has every time, where a lab's blood or sample draws have one each."""
    times: dict[str, set[Any]] = {}
    for row in sheet.rows:
        cells = dict(zip(header, row))
        if (draw := text_of(cells.get("draw"))).isdecimal():
            times.setdefault(draw, set()).add(cells.get("time"))
    return {"0", "1"} <= set(times) and times["0"] == times["1"]


def _is_computed(sheet: Sheet) -> bool:
    return any(_COMPUTED.fullmatch(str(cell)) for row in sheet.rows[:50] for cell in row[2:])


def may_be_prediction(table: Table, sheet: Sheet) -> bool:
    """A model with nothing uncertain predicts no intervals. Its table has only its layout and digits to tell by."""
    is_input = any(name.endswith(("sd", "true", *SUFFIXES)) for name in table.names)
    return sheet.rows[0][:2] == ["run", "time"] and not is_input and _is_computed(sheet)


def may_be_recipe(table: Table, sheet: Sheet) -> bool:
    """Start values on each run's first row, controls on every row, and a last row that only ends the run."""
    header = sheet.rows[0]
    if "time" not in header[: 1 + (header[:1] == ["run"])] or len(table.row_numbers) < 2:
        return False
    names = table.runs.names if table.runs else np.zeros(len(table.row_numbers))
    first = np.r_[True, names[1:] != names[:-1]]
    last = np.flatnonzero(np.r_[first[1:], True])
    if first[last].any() or not (np.diff(table.timeline.time) > 0)[~first[1:]].all():
        return False
    own = [series.header.name for series in table.series]
    for name, series in zip(own, table.series):
        filled = ~np.isnan(series.values)
        if name.endswith("_initial"):
            is_measured = any(companion(name, other) == "initial" for other in own)
            fits = not is_measured and (filled == first).all()
        elif _OF_A_DOSE.fullmatch(name) or f"{name}_slope" in own:
            fits = True
        else:
            fits = filled.all() and (series.values[last] == series.values[last - 1]).all()
        if not fits:
            return False
    return bool(own)


def states_starts(table: Table) -> bool:
    return any(name.endswith("initial") for name in table.names)
