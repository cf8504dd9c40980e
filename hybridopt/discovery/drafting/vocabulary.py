"""What labs and their instruments call their columns, as data. `naming.py` has the rules that read it."""

from ...model.response_names import STIRRER, TITRANTS

VOLUME = {"v", "vol", "volume", "volumen"}
OF_THE_BROTH = {"liquid", "working", "reactor", "broth", "culture", "vessel", "total", "l", "r"}
SAMPLE = {"sample", "sampling", "sampled", "probe"}
FEED = {"f", "feed", "feeding", "pump", "bolus", "fin", "inflow"}
MEDIUM = {"medium", "media", "perfusion"}  # a feed, if it is a volume per time
TITRANT = {*TITRANTS, "water"} - {"acid"}  # as one word among others; most acids are species or nutrients
CELL_FREE = {"permeate", "filtrate", "spent", "atf", "tff"}
OUTFLOW = {"harvest", "bleed", "outflow", "fout", "effluent", *CELL_FREE}
ON_A_BALANCE = {"bottle", "balance", "scale", "weight", "remaining", "left", "reservoir"}
RATE = {"rate", "flow", "flowrate"}
CUMULATIVE = {"total", "cumulative", "cum", "cumsum", "sum", "added", "pumped", *VOLUME}
BEGINNING = {"on", "start", "begin", "time", "t"}
INDUCTION = {"induction", "induced", "induce"}
SETPOINT = {"setpoint", "sp"}
READING = {"value", "pv", "actual", "act", "measured"}
COUNTED = {"xv", "vcd", "vcc"}
DRY_WEIGHT = {"x", "biomass", "biomasse", "cdw", "dcw", "cdm", "dw", "btm", "xv", "vcd", "vcc", "cells", "cx"}
OPTICAL = {"reflectance", "backscatter", "turbidity"}  # the biomass, where nothing better measures it
BIOMASS = {*DRY_WEIGHT, *OPTICAL, "od", "wcw", "cww"}
ALL_CELLS = {"tcd"}
NOT_ALIVE = {"dead", "d", "nonviable"}
SUBSTRATE = set("s cs substrate glucose glc gluc g glycerol sugar methanol sucrose".split())
NUTRIENTS = SUBSTRATE | set(
    "glutamine glutamate asparagine aspartate galactose fructose xylose lactose maltose phosphate serine "
    "leucine isoleucine valine cysteine methionine arginine lysine threonine tyrosine".split()
)
PRODUCT = {"p", "product", "titer", "titre"}
STRENGTH = {"conc", "concentration", "strength", "content"}
IN_A_FEED = {"feed", "inlet", "inflow"}
FILLERS = {"c", "d", "l", "in", "of", "the"}
TEMPERATURE = {"t", "temp", "temperature", "temperatur"}
ACIDITY = {"ph"}
GAS = set("air gas aeration airflow oxygen do dot po pco offgas our cer otr ctr vot vct rq".split())
OPERATION = TEMPERATURE | ACIDITY | GAS | STIRRER | {"speed", "pressure", "weight", "humidity", "shaker"}
OF_THE_JACKET = {"jacket", "water", "ambient", "room", "condenser", "exhaust"}
CLOCK = set("t time clock age duration elapsed runtime eft hour hours day days timestamp zeit".split())
COUNTER = set("cycle cycles counter scan reading row record step sequence".split())
# What an instrument says of itself, of its image or of its controller, and what it calculates.
DIAGNOSTIC = set(
    "diameter diam circularity circ image images background bubble cluster sharpness deviation saturation "
    "multiplier tray inspection spot osm osmolality osmolarity torque output raw foam events redox".split()
)
ELECTROLYTES = {"na+", "k+", "ca++", "ca2+", "hco3"}  # whole names
# Results, which are not known before a run, and what is calculated from other columns.
OUTCOME = set("end final max maximum titer titre yield harvest duration result total".split())
AT_THE_END = {"final", "end", "harvest", "harvested", "at"}
RESULTS = set(
    "titer titre yield result productivity purity impurity impurities potency quality recovery "
    "aggregate aggregates aggregation hmw hmws lmw lmws monomer fragments fragmentation hcp endotoxin "
    "glycan glycans glycosylation galactosylation fucosylation afucosylation afucosylated sialylation "
    "variant variants acidic deamidation glycation".split()
)
GLYCAN = r"(?<![^\W_])(?:g[012]f|man[5-9]|high[\W_]?mannose)(?![^\W_])"
BEFOREHAND = set("initial init start starting seed inoculum medium media lot stock target planned".split())
DERIVED = {"viability", "mu", "yield", "rate", "time", "timepoint", "dilution", "true", "valid", "factor"}
LABELS = {"id", "no", "nr", "number", "index", "unnamed", "operator", "comment", "comments", "note", "notes"}
LABELS |= {"remark", "remarks", "replicate", "rep", "user", "date", "status", "name", *SAMPLE}
MEAN = {"avg", "mean", "average"}

CONCENTRATIONS = ("g/L", "mol/L", "cell/L", "1/L", "U/L")
STARTS = r"(?:c?{0}0|{0}(?:initial|init|start)|(?:initial|start|starting){0})"
IN_FEED = r"(?:c?{0}(?:f|feed|in|infeed|feedconc|feedconcentration)|feed{0}(?:conc|concentration)?)"

# Other spellings, each replaced in a name's words before any rule reads them.
SYNONYMS = {
    r"(?:viable|live|living) (?:cells? )?(?:density|conc|concentration)": "vcd",
    r"total (?:cells? )?density|total cells? (?:conc|concentration)": "tcd",
    r"cell (?:density|conc|concentration)": "cells",
    r"(?:cell dry|dry cell) (?:weight|mass)": "cdw",
    r"optical density": "od",
    r"light scatter|scattered light": "backscatter",
    r"set point": "setpoint",
    r"accum|accumulated|cumulated|totali[sz]er": "cumulative",
    r"glc|gluc|dextrose": "glucose",
    r"gln": "glutamine",
    r"glu": "glutamate",
    r"asn": "asparagine",
    r"gal": "galactose",
    r"lac": "lactate",
}
# A controller's tag, such as FA1.PV, has a stem, perhaps the vessel's number, and a kind.
TAG = r"(?:.+\.)?([A-Za-z]+?) ?[0-9]*\.(V?PV|SP|Out)"
TAG_NUMBER = r"([0-9]+)\.(?:V?PV|SP|Out)$"  # F1.PV and F2.PV in one table are two pumps
TAG_KINDS = {"pv": "", "vpv": "", "sp": "setpoint", "out": "output"}
TAG_STEMS = {
    r"V": "volume",
    r"F([A-D])": r"pump \1 rate",
    r"V([A-D])": r"pump \1 total",
    r"M([A-D])": r"balance \1 weight",
    r"T": "temperature",
    r"N": "stirrer",
    r"[FX](?:Air|O|CO|N)": "gas",
    r"ODAU|ODCX": "turbidity",
    r"Level|Lvl": "foam",
    r"RD": "redox",
}
UNTAGGED = {r"AU|CX": "turbidity"}  # whole names, in capitals
