"""Tables that may be data or results, which only the other tables of their runs can tell."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from ..base.errors import listed, warn
from . import own_files
from .account import Entry
from .found import Found, Placed
from .headers import Header, companion, spelling
from .options import Options

_NAMES = ("recipe", "recipes")


def in_doubt(tables: Sequence[Placed]) -> list[Placed]:
    """Those of a folder's tables that may be recipes or predictions."""
    recipes = [own for own in tables if _may_be_recipe(own)]
    predictions = [own for own in tables if own not in recipes and _shadowed(own, tables)]
    return predictions + recipes


def _may_be_recipe(placed: Placed) -> bool:
    """The layout alone is also that of a pump's log, or of readings that have levelled off."""
    is_marked = own_files.states_starts(placed.table) or (placed.path and placed.path.stem in _NAMES)
    return bool(is_marked) and own_files.may_be_recipe(placed.table, placed.sheet)


def settled(found: Found, options: Options) -> Found:
    """Without the predictions that repeat readings, and the recipes that were not run."""
    shadows = {own: other for own in found.tables if (other := _shadowed(own, found.tables))}
    tables = [own for own in found.tables if own not in shadows]
    recipes = [own for own in tables if own.is_doubtful and _may_be_recipe(own)]
    reasons = {
        own: f"by its layout and digits it is a prediction of what {other.table.place} has measured"
        for own, other in shadows.items()
    }
    for own in recipes if len(recipes) < len(tables) else ():
        signs = _signs(own, found.beside_results)
        others = [other for other in tables if other is not own and _names(own) & _names(other)]
        others = others if any(other not in recipes for other in others) else []
        surer = [o for o in others if o not in recipes or _signs(o, found.beside_results) < signs]
        if reason := _why_not_run(own, others, surer, signs, options):
            reasons[own] = f"it is laid out as a recipe, and {reason}"
        elif own.folder in found.beside_results and own.path and own.path.stem in _NAMES:
            warn(
                f"{own.table.place} is a recipe, and is read as what was done in that run. "
                "If it was not followed, move it out of the folder."
            )
    passed = []
    for own, reason in reasons.items():
        passed.append(Entry(own.table.place, reason))
        is_plain = own in shadows or _signs(own, found.beside_results) > 1
        if not (is_plain and own.folder in found.beside_results):
            warn(
                f"{own.table.place} was not read: {reason}. If it holds data, give its time a unit, like 'time [h]'."
            )
    return Found([own for own in found.tables if own not in reasons], found.untimed, found.passed + passed)


def _signs(placed: Placed, beside_results: Collection[Path]) -> int:
    """How much speaks for a recipe, and against a pump's log that looks the same."""
    is_named = placed.path is not None and placed.path.stem in _NAMES
    is_replaced = is_named and placed.folder is not None and placed.folder.parent.name == "earlier"
    return own_files.states_starts(placed.table) + (placed.folder in beside_results) + is_named + is_replaced


def _why_not_run(
    own: Placed, others: Sequence[Placed], surer: Sequence[Placed], signs: int, options: Options
) -> str | None:
    if not others:
        return "no table has readings of its runs"
    if surer and "timeinitial" in own.table.names:
        return "it plans the rest of a run"
    for other in surer:
        given = [_variable(series.header, options) for series in other.table.series]
        controls = [_variable(series.header, options) for series in own.table.series]
        controls = [name for name in controls if not name.endswith(("_initial", "_slope"))]
        both = [a for a in controls if any(companion(b, a) in ("", "total", "bolus") for b in given)]
        if both and (signs > 1 or (both == controls and _overlap(own, other))):
            return f"{other.table.place} gives {listed(both)} too"
    return None


def _variable(header: Header, options: Options) -> str:
    mapped = (name for name, column in options.columns.items() if header.answers_to(column.column))
    return next(mapped, header.name)


def _names(placed: Placed) -> set[str]:
    runs = placed.table.runs
    names = runs.distinct if runs and placed.by != "folder" else [placed.run]
    return set(map(spelling, names))


def _shadowed(own: Placed, tables: Sequence[Placed]) -> Placed | None:
    """The table whose readings this one gives again, with more digits."""
    if own.path is None or own.table.runs is None or not own_files.may_be_prediction(own.table, own.sheet):
        return None
    names = _names(own) | set(map(spelling, own.table.runs.distinct))
    for other in tables:
        is_same_run = names & {*_names(other), spelling(other.folder.name if other.folder else "")}
        if other is not own and is_same_run and _overlap(own, other):
            shared = [s.values for s in other.table.series if s.header.name in _computed(own)]
            if shared and not any(map(_has_all_digits, shared)) and _covers(own, other):
                return other
    return None


def _covers(own: Placed, other: Placed) -> bool:
    """A prediction has most of what was measured, and little that is rounded. A probe's log fails in either."""
    moving = [
        {s.header.name for s in placed.table.series if len(np.unique(s.values[np.isfinite(s.values)])) > 1}
        for placed in (own, other)
    ]
    rounded = moving[0] - moving[1] - _computed(own) - {"V"}
    return 2 * len(moving[0] & moving[1]) > len(moving[1]) and len(rounded) < len(_computed(own))


def _computed(placed: Placed) -> set[str]:
    return {series.header.name for series in placed.table.series if _has_all_digits(series.values)}


def _has_all_digits(values: np.ndarray) -> bool:
    return any(float(f"{value:.11g}") != value for value in values[np.isfinite(values)][:50])


def _overlap(first: Placed, second: Placed) -> bool:
    """Timestamps are taken to overlap with elapsed times."""
    times = [placed.table.timeline.elapsed for placed in (first, second)]
    spans = [(np.nanmin(time), np.nanmax(time)) for time in times if time is not None]
    return len(spans) < 2 or bool(max(span[0] for span in spans) < min(span[1] for span in spans))
