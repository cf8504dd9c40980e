"""What a column's name and unit say that it is."""

import re

from ...data import units
from ...data.headers import folded
from . import vocabulary as words
from .survey import Column


def is_volume(column: Column) -> bool:
    is_named = (
        bool(column.words & words.VOLUME)
        and column.words <= words.VOLUME | words.OF_THE_BROTH | words.READING
    )
    return is_named and (column.unit is None or units.is_like(column.unit, "L"))


def is_outflow(column: Column) -> bool:
    return bool(
        column.words & words.OUTFLOW or ("out" in column.words and column.words & (words.FEED | words.RATE))
    )


def is_result(column: Column) -> bool:
    return bool(column.words & (words.RESULTS | words.AT_THE_END - {"at"}) or _is_glycan(column))


def _is_glycan(column: Column) -> bool:
    return bool(re.search(words.GLYCAN, column.name, re.I))


def is_setting(column: Column) -> bool:
    """Whether its name says that it is chosen, or known, before a run."""
    chosen = (
        words.OPERATION
        | words.FEED
        | words.TITRANT
        | words.INDUCTION
        | words.SETPOINT
        | words.BEFOREHAND
        | {"inducer", "iptg", "dilution"}
    )
    return bool(column.words & chosen or re.search(r"[^\W\d]_?0$", column.name)) and not _is_glycan(column)


def is_moved(column: Column) -> bool:
    """A volume or a flow, as in "harvest (mL)"."""
    is_named = column.words & (words.VOLUME | words.RATE) or column.words <= words.OUTFLOW | words.CUMULATIVE
    return bool(is_named) or any(units.is_like(column.unit, example) for example in ("L", "L/h"))


def is_time(column: Column) -> bool:
    return bool(units.hours_in(column.unit) or column.words & {"time", "day", "days", "hours", "duration"})


def is_gas(column: Column) -> bool:
    formula = re.search(r"(?<![^\W_])(?:[NOH]2|CO2|CH4)(?![^\W_])", column.name, re.I)
    return bool(column.words & words.GAS or formula)


def is_weighed(column: Column) -> bool:
    return bool(column.words & words.ON_A_BALANCE) or units.is_like(column.unit, "g")


def is_dilution_rate(column: Column) -> bool:
    """With no unit, a D may be a species, and a dilution that of a sample."""
    is_set = column.is_constant_in_runs or column.is_stepwise
    if column.unit is None:
        return column.words == {"dilution", "rate"} or (column.name == "D" and is_set)
    is_per_time = units.is_like(column.unit, "1/h") or folded(column.unit) == "vvd"
    return column.words <= {"d", "dilution", "perfusion", "rate"} and is_per_time


def is_sample(column: Column) -> bool:
    return bool(column.words & words.SAMPLE) and column.words <= words.SAMPLE | words.VOLUME


def is_concentration(column: Column) -> bool:
    is_rate = units.hours_in(re.split(r"[/*( ]", (column.unit or "").rstrip(")"))[-1])  # mM/h converts to U/L
    return not is_rate and any(units.is_like(column.unit, example) for example in words.CONCENTRATIONS)


def is_start_of(column: Column, name: str) -> bool:
    return bool(re.fullmatch(words.STARTS.format(re.escape(folded(name))), folded(column.name)))


def is_feed_strength_of(column: Column, species: Column) -> bool:
    """As Glc_feed, cSf and "Feed A glucose" are."""
    if re.fullmatch(words.IN_FEED.format(re.escape(folded(species.name))), folded(column.name)):
        return True
    own = species.words - words.FILLERS - words.STRENGTH
    is_flow = column.words & (words.RATE | words.CUMULATIVE | {"bolus", "pump"})
    is_strength = is_concentration(column) or (column.words & (words.STRENGTH | {"in"}) and not is_flow)
    is_fed = column.words & (words.IN_A_FEED | {"medium"} if "in" in column.words else words.IN_A_FEED)
    return bool(own and own < column.words and is_fed and is_strength)


def is_biomass(column: Column) -> bool:
    is_counted = "viable" in column.words and is_concentration(column)
    is_named = column.words & (words.BIOMASS | words.ALL_CELLS) or is_counted
    return bool(is_named) and not column.words & words.NOT_ALIVE


def is_cells(column: Column) -> bool:
    """Alive or dead."""
    is_named = column.words & (words.BIOMASS | words.ALL_CELLS) or folded(column.name) == "xd"
    return bool(is_named) or is_biomass(column) or units.is_like(column.unit, "cell/L")


def is_viable(column: Column) -> bool:
    return is_biomass(column) and bool(column.words & (words.COUNTED | {"viable", "live"}))


def is_temperature(column: Column) -> bool:
    """Of the culture. "pH @ Temp" is none."""
    is_other = column.words & (words.ACIDITY | words.GAS | words.OF_THE_JACKET | words.DIAGNOSTIC)
    return bool(column.words & words.TEMPERATURE or column.unit in ("°C", "degC", "K", "°F")) and not is_other


def is_diagnostic(column: Column) -> bool:
    is_count = column.words & {"count", "cells"} and column.words & {"total", "viable", "live", "cell"}
    is_tally = is_count and column.unit is None and not (column.values % 1).any()
    is_salt = folded(column.name) in words.ELECTROLYTES
    is_flow = column.words & {"flow"} and column.words & {"cells", "time"}
    return bool(
        column.words & words.DIAGNOSTIC and not is_concentration(column) or is_tally or is_salt or is_flow
    )
