"""The conditions that a draft's rates may depend on."""

from collections import Counter

import numpy as np

from ...base.errors import listed
from ...data import units
from ...data.headers import spelling
from ..process import rounded
from . import naming
from . import vocabulary as words
from .sheet import FILL_IN, Worksheet
from .species import follows_a_feed
from .survey import Column

_SAME = 0.9995  # a correlation beyond which one column is another in a different unit
_NEVER = 10  # times the longest run: the time of an event that a run does not have
# Differences between runs that a controller would not leave. Degrees and pH have no natural zero.
_VARIES, _DEGREES, _PH = 0.05, 0.4, 0.08
_APART = 4.0  # times the interquartile range within a run
_SHIFT = 0.9  # degrees, within a run


def draft_conditions(sheet: Worksheet, species: dict[str, Column]) -> dict[str, Column]:
    """Adds an input for each column that sets runs or phases apart and is known before a run, and returns them."""
    starts = [column for column in sheet.used if column.is_constant_in_runs and not column.is_constant]
    kept: list[Column] = []
    for column in sorted(sheet.left, key=lambda own: own.is_text and len(own.name)):
        if column.words & words.INDUCTION and _is_a_time(column):
            never = rounded(_NEVER * max(sheet.ends.values()))
            sheet.conditions.append(f"t >= {sheet.per_run(column, never)}")
        elif _is_condition(column, sheet, species) and not any(
            _tell_the_same(column, own) for own in [*starts, *kept]
        ):
            kept.append(column)
    kept = [column for column in kept if not _has_its_setpoint(column, kept)]
    found = {sheet.name(column.name): column for column in sheet.take(lambda own: own in kept)}
    for name, column in found.items():
        labels = listed(dict.fromkeys(label for own in column.labels.values() for label in own), 6)
        sheet.entry("inputs", name, {"unit": column.unit}, labels and f"categories: {labels}")
        sheet.map(name, column)
        if lacking := listed((run for run in sheet.ends if column.courses and run not in column.courses), 3):
            sheet.content["inputs"][name]["default"] = float(f"{np.median(column.values):.4g}")
            sheet.comment("inputs", name, f"{FILL_IN} its value in {lacking}; the default is the median")
    return found


def _is_a_time(column: Column) -> bool:
    is_timed = units.hours_in(column.unit) or column.words & words.BEGINNING
    return bool(is_timed) and not column.is_text and column.is_constant_in_runs


def _is_condition(column: Column, sheet: Worksheet, species: dict[str, Column]) -> bool:
    is_in_every_run = len({*column.courses, *column.labels}) == len(sheet.ends)
    is_operated = bool(column.words & (words.OPERATION | words.SETPOINT)) or naming.is_temperature(column)
    is_in_most = is_operated and 2 * len(column.courses) > len(sheet.ends)
    if column.words & (words.OUTCOME | words.LABELS) or not (is_in_every_run or is_in_most):
        return False
    if column.is_text:
        return _is_category(column)
    is_named_as_species = any(spelling(own.name) == spelling(column.name) for own in species.values())
    if column.is_constant or column.words & words.DERIVED - {"rate"} or is_named_as_species:
        return False
    if column.is_constant_in_runs:
        is_late = set(sheet.lacks_start(column)) & set(column.courses)
        return (column.is_typed or is_operated) and not is_late and not units.hours_in(column.unit)
    if naming.is_diagnostic(column) or column.words & words.OF_THE_JACKET and is_operated:
        return False
    if column.words & words.SETPOINT and column.is_stepwise:
        return not column.words & words.FEED
    if naming.is_temperature(column):
        spread = np.ptp(np.quantile(column.values, [0.1, 0.9]) if column.is_logged else column.values)
        return bool(spread > _SHIFT) or _is_held_apart(column)
    if column.is_logged:
        return is_operated and _is_held_apart(column)
    is_held = is_operated and column.differs_mostly_by_run
    is_set = column.is_stepwise and column.is_typed
    return is_set or is_held or (column.name != "D" and follows_a_feed(column, sheet))


def _is_held_apart(column: Column) -> bool:
    """Whether a controller keeps it at levels that differ between runs. Quartiles pass over its settling."""
    low, level, high = np.array([np.quantile(values, [0.25, 0.5, 0.75]) for values in column.by_run]).T
    least = _VARIES * np.abs(level).max()
    least = _DEGREES if naming.is_temperature(column) else _PH if column.words & words.ACIDITY else least
    return bool(np.ptp(level) > max(least, _APART * np.median(high - low)))


def _has_its_setpoint(column: Column, others: list[Column]) -> bool:
    """A setpoint is known before a run, where the reading that follows it is not."""
    setpoints = [own.words - words.SETPOINT for own in others if own.words & words.SETPOINT]
    return not column.words & words.SETPOINT and column.words - words.READING in setpoints


def _is_category(column: Column) -> bool:
    """Each must come in two runs at least, or a run that is left out cannot be predicted."""
    runs = Counter(label for own in column.labels.values() for label in set(map(spelling, own)))
    keeps = all(len(set(own)) <= max(1, len(own) // 3) for own in column.labels.values())
    return len(runs) > 1 and min(runs.values()) > 1 and keeps


def _tell_the_same(first: Column, second: Column) -> bool:
    if first.is_text != second.is_text:
        return False
    if not first.is_text:
        if _quantity(first) != _quantity(second):  # with few runs, two settings may well move together
            return False
        return abs(first.correlation(second)) > _SAME
    pairs = {(first.labels[run][0], second.labels[run][0]) for run in first.labels}
    return len(pairs) == len({own for own, _ in pairs}) == len({other for _, other in pairs}) > 1


def _quantity(column: Column) -> tuple[bool, ...]:
    return (
        naming.is_temperature(column),
        bool(column.words & words.ACIDITY),
        bool(column.words & words.SETPOINT),
    )
