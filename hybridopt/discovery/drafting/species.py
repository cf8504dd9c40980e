"""The species of a draft."""

import numpy as np

from ...base.errors import InputError, listed
from ...data import units
from ...data.headers import companion
from ..process import rounded
from . import naming
from . import vocabulary as words
from .scatter import noise_of
from .sheet import FILL_IN, Worksheet
from .survey import Column

_SAME = 0.9995  # a correlation beyond which one column is another in a different unit
_FOLLOWS = 0.95  # a correlation with a feed's rate that no concentration reaches
_IN_STEP = 0.6  # and the same of their changes from row to row
_NEAR_ZERO = 0.1  # of a variable's largest value


def draft_species(sheet: Worksheet) -> dict[str, Column]:
    """Adds each species and its observation, and returns them by name."""
    sds = _take_companions(sheet)
    candidates = [column for column in sheet.left if _may_be_species(column, sheet)]
    sampled = [column for column in candidates if not column.is_logged or naming.is_concentration(column)]
    if not any(map(naming.is_biomass, sampled)):  # an optical signal, which is logged, then has to do
        sampled += [column for column in candidates if naming.is_biomass(column)][: bool(sampled)]
    candidates = sampled or candidates
    if any(map(naming.is_concentration, candidates)):
        is_sure = [bool(naming.is_concentration(c) or _is_plain_biomass(c)) for c in candidates]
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


def _is_plain_biomass(column: Column) -> bool:
    rest = {word for word in column.words if not word.isdigit()} - words.STRENGTH - words.READING
    return rest <= words.BIOMASS | words.ALL_CELLS


def _is_per_volume(column: Column) -> bool:
    return (column.unit or "").casefold().endswith(("/l", "/ml"))


def _may_be_species(column: Column, sheet: Worksheet) -> bool:
    if column.timeless or column.is_text or column.is_constant_in_runs or column.is_stepwise:
        return False
    if naming.is_diagnostic(column) or column.words & words.SETPOINT:
        return False
    if naming.is_concentration(column):
        return not column.words & {"true", "valid", *words.FEED}
    is_other = column.words & (words.OPERATION | words.DERIVED | words.LABELS | words.FEED)
    if (
        is_other
        or naming.is_temperature(column)
        or units.hours_in(column.unit)
        or column.name == "D"
        and "feeds" in sheet.content
    ):
        return False
    return not follows_a_feed(column, sheet)


def follows_a_feed(column: Column, sheet: Worksheet) -> bool:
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
    cells = sorted(filter(naming.is_biomass, columns), key=_rank)
    kept: list[Column] = []
    for column in columns:
        is_lesser = column in cells[1:] and any(_rank(column)[:2])
        is_second = is_lesser or (column in cells[1:] and column.correlation(cells[0]) > _FOLLOWS)
        is_converted = column not in cells[:1] and any(_is_converted(column, own) for own in kept)
        if not is_second and not is_converted:
            kept.append(column)
    return kept


def _is_converted(column: Column, other: Column) -> bool:
    """A product that is made in step with the growth is still another species."""
    may_be = not (column.unit and other.unit) or column.words & other.words
    return bool(may_be) and column.unit != other.unit and column.correlation(other) > _SAME


def _rank(column: Column) -> tuple[bool, ...]:
    """The best measure of the biomass comes first, and an optical signal or a total count last."""
    is_total = bool(column.words & {"total", *words.ALL_CELLS})
    is_optical = bool(column.words & words.OPTICAL)
    return is_optical, is_total, not naming.is_viable(column), not column.words & words.DRY_WEIGHT


def _add_species(sheet: Worksheet, column: Column, sds: Column | None) -> str | None:
    values = column.values
    largest = np.abs(values).max()
    low = 0 if values.min() > -_NEAR_ZERO * largest else None
    entry: dict[str, object] = {"unit": column.unit, "min": low}
    start = sheet.take_first(
        lambda own: not own.is_text and naming.is_start_of(own, column.name) and own.is_constant_in_runs
    )
    comment = ""
    if any(start is None or run not in start.courses for run in sheet.lacks_start(column)):
        firsts = np.array([own[0] for own in column.by_run])
        if np.median(np.abs(firsts)) > _NEAR_ZERO * largest:
            lacking = listed(sheet.lacks_start(column), 3)
            sheet.notes.append(f"'{column.name}' is left out: it has no start value in {lacking}.")
            return None
        entry["initial"] = rounded(max(firsts.min(), 0)) if naming.is_biomass(column) else 0
        comment = f"{FILL_IN} the start value, which some runs lack"
    name = sheet.name(column.name)
    is_first = not any(own.get("role") for own in sheet.content.get("species", {}).values())
    if naming.is_biomass(column) and is_first:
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
