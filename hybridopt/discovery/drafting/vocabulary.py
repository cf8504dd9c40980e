"""What labs call their columns."""

import re

from ...data import units
from ...data.headers import folded
from ...model.response_names import STIRRER, TITRANTS
from .survey import Column

VOLUME = {"v", "vol", "volume", "volumen"}
_OF_THE_BROTH = {"liquid", "working", "reactor", "broth", "culture", "vessel", "total", "l", "r"}
_SAMPLE = {"sample", "sampling", "sampled", "probe"}
FEED = {"f", "feed", "feeding", "pump", "bolus", "fin", "inflow"}
TITRANT = {*TITRANTS, "water"} - {"acid"}  # as one word among others; most acids are species or nutrients
OUTFLOW = {"harvest", "bleed", "outflow", "fout", "permeate"}
_ON_A_BALANCE = {"bottle", "balance", "scale", "weight", "remaining", "left", "reservoir"}
RATE = {"rate", "flow", "flowrate"}
CUMULATIVE = {"total", "cumulative", "cum", "cumsum", "sum", "added", *VOLUME}
BEGINNING = {"on", "start", "begin", "time", "t"}
INDUCTION = {"induction", "induced", "induce"}
SETPOINT = {"setpoint", "sp"}
DRY_WEIGHT = {"x", "biomass", "biomasse", "cdw", "dcw", "cdm", "dw", "btm", "xv", "vcd", "vcc", "cells", "cx"}
BIOMASS = {*DRY_WEIGHT, "od", "wcw", "cww"}
SUBSTRATE = set("s cs substrate glucose glc gluc g glycerol sugar methanol sucrose".split())
TEMPERATURE = {"t", "temp", "temperature", "temperatur"}
ACIDITY = {"ph"}
GAS = set("air gas aeration airflow oxygen do dot po pco offgas our cer otr rq".split())
OPERATION = TEMPERATURE | ACIDITY | GAS | STIRRER | {"speed", "pressure", "weight"}
# Results, which are not known before a run, and what is calculated from other columns.
OUTCOME = set("end final max maximum titer titre yield harvest duration result total".split())
AT_THE_END = {"final", "end", "harvest", "harvested", "at"}
RESULTS = set(
    "titer titre yield result productivity purity impurity impurities potency quality recovery "
    "aggregate aggregates aggregation hmw hmws lmw lmws monomer fragments fragmentation hcp endotoxin "
    "glycan glycans glycosylation galactosylation fucosylation afucosylation afucosylated sialylation "
    "variant variants acidic deamidation glycation".split()
)
_GLYCAN = r"(?<![^\W_])(?:g[012]f|man[5-9]|high[\W_]?mannose)(?![^\W_])"
_BEFOREHAND = set("initial init start starting seed inoculum medium media lot stock target planned".split())
DERIVED = {"viability", "mu", "yield", "rate", "time", "timepoint", "dilution", "true", "valid", "factor"}
LABELS = {"id", "no", "nr", "number", "index", "unnamed", "operator", "comment", "comments", "note", "notes"}
LABELS |= {"remark", "remarks", "replicate", "rep", "user", "date", "status", "name", *_SAMPLE}
MEAN = {"avg", "mean", "average"}

_CONCENTRATIONS = ("g/L", "mol/L", "cell/L", "1/L", "U/L")
_STARTS = r"(?:c?{0}0|{0}(?:initial|init|start)|(?:initial|start|starting){0})"
_IN_FEED = r"(?:c?{0}(?:f|feed|in|infeed|feedconc|feedconcentration)|feed{0}(?:conc|concentration)?)"


def is_volume(column: Column) -> bool:
    is_named = bool(column.words & VOLUME) and column.words <= VOLUME | _OF_THE_BROTH
    return is_named and (column.unit is None or units.is_like(column.unit, "L"))


def is_outflow(column: Column) -> bool:
    return bool(column.words & OUTFLOW or ("out" in column.words and column.words & (FEED | RATE)))


def is_result(column: Column) -> bool:
    return bool(column.words & (RESULTS | AT_THE_END - {"at"}) or _is_glycan(column))


def _is_glycan(column: Column) -> bool:
    return bool(re.search(_GLYCAN, column.name, re.I))


def is_setting(column: Column) -> bool:
    """Whether its name says that it is chosen, or known, before a run."""
    chosen = OPERATION | FEED | TITRANT | INDUCTION | SETPOINT | _BEFOREHAND | {"inducer", "iptg", "dilution"}
    return bool(column.words & chosen or re.search(r"[^\W\d]_?0$", column.name)) and not _is_glycan(column)


def is_moved(column: Column) -> bool:
    """A volume or a flow, as in "harvest (mL)"."""
    is_named = column.words & (VOLUME | RATE) or column.words <= OUTFLOW | CUMULATIVE
    return bool(is_named) or any(units.is_like(column.unit, example) for example in ("L", "L/h"))


def is_time(column: Column) -> bool:
    return bool(units.hours_in(column.unit) or column.words & {"time", "day", "days", "hours", "duration"})


def is_gas(column: Column) -> bool:
    formula = re.search(r"(?<![^\W_])(?:[NOH]2|CO2|CH4)(?![^\W_])", column.name, re.I)
    return bool(column.words & GAS or formula)


def is_weighed(column: Column) -> bool:
    return bool(column.words & _ON_A_BALANCE) or units.is_like(column.unit, "g")


def is_dilution_rate(column: Column) -> bool:
    """With no unit, a D may be a species, and a dilution that of a sample."""
    is_set = column.is_constant_in_runs or column.is_stepwise
    if column.unit is None:
        return column.words == {"dilution", "rate"} or (column.name == "D" and is_set)
    return column.words <= {"d", "dilution", "rate"} and units.is_like(column.unit, "1/h")


def is_sample(column: Column) -> bool:
    return bool(column.words & _SAMPLE) and column.words <= _SAMPLE | VOLUME


def is_concentration(column: Column) -> bool:
    return any(units.is_like(column.unit, example) for example in _CONCENTRATIONS)


def is_start_of(column: Column, name: str) -> bool:
    return bool(re.fullmatch(_STARTS.format(re.escape(folded(name))), folded(column.name)))


def is_feed_strength_of(column: Column, name: str) -> bool:
    return bool(re.fullmatch(_IN_FEED.format(re.escape(folded(name))), folded(column.name)))
