"""The species of a draft, and the conditions that their rates may depend on."""

from collections import Counter

import numpy as np

from ...base.errors import InputError, listed
from ...data import units
from ...data.headers import companion, spelling
from ..process import rounded
from . import vocabulary as words
from .scatter import noise_of
from .sheet import FILL_IN, Worksheet
from .survey import Column

_SAME = 0.9995  # a correlation beyond which one column is another in a different unit
_FOLLOWS = 0.95  # a correlation with a feed's rate that no concentration reaches
_IN_STEP = 0.6  # and the same of their changes from row to row
_NEAR_ZERO = 0.1  # of a variable's largest value
_VARIES = 0.02  # of a logged condition's mean; a controller holds it more closely
_NEVER = 10  # times the longest run: the time of an event that a run does not have


def draft_species(sheet: Worksheet) -> dict[str, Column]:
    """Adds each species and its observation, and returns them by name."""
    sds = _take_companions(sheet)
    candidates = [column for column in sheet.left if _may_be_species(column, sheet)]
    sampled = [column for column in candidates if not column.is_logged or words.is_concentration(column)]
    candidates = sampled or candidates
    if any(map(words.is_concentration, candidates)):
        is_sure = [bool(words.is_concentration(c) or c.words - {"600"} <= words.BIOMASS) for c in candidates]
        candidates = [c for c, sure in zip(candidates, is_sure) if sure or (c.unit and _is_per_volume(c))]
    found = {}
    for column in _distinct(candidates):
        if name := _add_species(sheet, column, sds.get(column)):
            found[name] = column
    if not found:
        raise InputError(
            f"no column looks like a concentration that is measured over time, among: "
            f"{listed(column.name for column in sheet.all) or 'none'}. Check how the runs are read, or write the model."
        )
    if any(column in sds for column in found.values()):
        sheet.notes.append("The tables' own sds are used, with min_sd as their floor.")
    sheet.take(lambda column: column in candidates)
    return found


def _take_companions(sheet: Worksheet) -> dict[Column, Column]:
    """Sets aside the columns that belong to another, and returns each variable's sds."""
    sds = {}
    for base in sheet.all:
        for column in sheet.take(lambda own, base=base: companion(own.name, base.name) in ("sd", "slope")):  # type: ignore[misc]
            sheet.used += [column] * (base in sheet.used)
            if companion(column.name, base.name) == "sd":
                sds[base] = column
    return sds


def _is_per_volume(column: Column) -> bool:
    return (column.unit or "").casefold().endswith(("/l", "/ml"))


def _may_be_species(column: Column, sheet: Worksheet) -> bool:
    if column.timeless or column.is_text or column.is_constant_in_runs or column.is_stepwise:
        return False
    if words.is_concentration(column):
        return not column.words & {"true", "valid", *words.FEED}
    is_other = column.words & (words.OPERATION | words.DERIVED | words.LABELS | words.FEED)
    if is_other or units.hours_in(column.unit) or column.name == "D" and "feeds" in sheet.content:
        return False
    return not _follows_a_feed(column, sheet)


def _follows_a_feed(column: Column, sheet: Worksheet) -> bool:
    rates = [used for used in sheet.used if used.words & words.FEED and not used.never_falls]
    if column.words & (words.BIOMASS | words.SUBSTRATE):  # an exponential feed is made to follow the biomass
        return False
    followed = [rate for rate in rates if column.correlation(rate) > _FOLLOWS]
    return any(column.correlation(rate, of_steps=True) > _IN_STEP for rate in followed)


def _distinct(columns: list[Column]) -> list[Column]:
    """Without the replicates beside a mean, a second measure of the biomass, and one variable in a second unit."""
    means = [column.words - words.MEAN for column in columns if column.words & words.MEAN]
    replicates = [column for column in columns if {w for w in column.words if not w.isdigit()} in means]
    columns = [column for column in columns if column.words & words.MEAN or column not in replicates]
    cells = sorted(filter(_is_biomass, columns), key=lambda column: not column.words & words.DRY_WEIGHT)
    kept: list[Column] = []
    for column in columns:
        is_second = column in cells[1:] and column.correlation(cells[0]) > _FOLLOWS
        is_converted = any(own.unit != column.unit and column.correlation(own) > _SAME for own in kept)
        if not is_second and not is_converted:
            kept.append(column)
    return kept


def _is_biomass(column: Column) -> bool:
    return bool(column.words & words.BIOMASS) and not column.words & {"dead", "d"}


def _add_species(sheet: Worksheet, column: Column, sds: Column | None) -> str | None:
    values = column.values
    largest = np.abs(values).max()
    low = 0 if values.min() > -_NEAR_ZERO * largest else None
    entry: dict[str, object] = {"unit": column.unit, "min": low}
    start = sheet.take_first(
        lambda own: not own.is_text and words.is_start_of(own, column.name) and own.is_constant_in_runs
    )
    comment = ""
    if any(start is None or run not in start.courses for run in sheet.lacks_start(column)):
        firsts = np.array([own[0] for own in column.by_run])
        if np.median(np.abs(firsts)) > _NEAR_ZERO * largest:
            lacking = listed(sheet.lacks_start(column), 3)
            sheet.notes.append(f"'{column.name}' is left out: it has no start value in {lacking}.")
            return None
        entry["initial"] = rounded(max(firsts.min(), 0)) if _is_biomass(column) else 0
        comment = f"{FILL_IN} the start value, which some runs lack"
    name = sheet.name(column.name)
    is_first = not any(own.get("role") for own in sheet.content.get("species", {}).values())
    if _is_biomass(column) and is_first:
        entry["role"] = "biomass"
    sheet.entry("species", name, entry, comment)
    sheet.map(name, column)
    if start is not None:
        sheet.map(f"{name}_initial", start)
        sheet.comment("species", name, f"starts from '{start.name}'")
    sd, relative_sd = noise_of(column)
    observed = {"sd": sd, "relative_sd": relative_sd}
    if sds is not None:
        sheet.used.append(sds)
        observed["min_sd"] = sd
    sheet.entry("observe", name, observed)
    return name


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
    found = {sheet.name(column.name): column for column in sheet.take(lambda own: own in kept)}
    for name, column in found.items():
        labels = listed(dict.fromkeys(label for own in column.labels.values() for label in own), 6)
        sheet.entry("inputs", name, {"unit": column.unit}, labels and f"categories: {labels}")
        sheet.map(name, column)
    return found


def _is_a_time(column: Column) -> bool:
    is_timed = units.hours_in(column.unit) or column.words & words.BEGINNING
    return bool(is_timed) and not column.is_text and column.is_constant_in_runs


def _is_condition(column: Column, sheet: Worksheet, species: dict[str, Column]) -> bool:
    is_in_every_run = len({*column.courses, *column.labels}) == len(sheet.ends)
    if column.words & (words.OUTCOME | words.LABELS) or not is_in_every_run:
        return False
    if column.is_text:
        return _is_category(column)
    is_named_as_species = any(spelling(own.name) == spelling(column.name) for own in species.values())
    if column.is_constant or column.words & words.DERIVED - {"rate"} or is_named_as_species:
        return False
    if column.is_constant_in_runs:
        return column.is_typed and sheet.has_start(column) and not units.hours_in(column.unit)
    if column.is_logged:
        means = [values.mean() for values in column.by_run]
        is_set = column.words <= words.TEMPERATURE | words.ACIDITY | words.SETPOINT | {"value", "pv"}
        spread = np.ptp(np.quantile(column.values, [0.1, 0.9])) if column.words & words.TEMPERATURE else 0
        return is_set and max(np.ptp(means), spread) > 2.5 * _VARIES * abs(np.mean(means))
    if column.words & words.TEMPERATURE:
        return bool(np.ptp(column.values) > _VARIES * abs(column.values.mean()))
    is_held = bool(column.words & words.OPERATION) and column.differs_mostly_by_run
    is_set = column.is_stepwise and column.is_typed
    return is_set or is_held or (column.name != "D" and _follows_a_feed(column, sheet))


def _is_category(column: Column) -> bool:
    """Each must come in two runs at least, or a run that is left out cannot be predicted."""
    runs = Counter(label for own in column.labels.values() for label in set(map(spelling, own)))
    keeps = all(len(set(own)) <= max(1, len(own) // 3) for own in column.labels.values())
    return len(runs) > 1 and min(runs.values()) > 1 and keeps


def _tell_the_same(first: Column, second: Column) -> bool:
    if first.is_text != second.is_text:
        return False
    if not first.is_text:
        return abs(first.correlation(second)) > _SAME
    pairs = {(first.labels[run][0], second.labels[run][0]) for run in first.labels}
    return len(pairs) == len({own for own, _ in pairs}) == len({other for _, other in pairs}) > 1
