"""What instruments write, as data. Patterns ignore letter case, and names are as `headers.folded` gives them."""

VESSEL = "Vessel"  # the header under which a translated table names its runs

# How a file begins whose first rows are no table.
OPENINGS = r'\s*(?:"?\[Info\]|=====process|FILENAME;|0\t[^\t]*\t#ARC-FILE#)'

# Controllers: DASware's "Unit 1.FA1.PV", and Ambr's "Bioreactor 1 - Feed#1 flow rate".
BLOCK = r"\[TrackData ?([0-9]*)\]"
ANY_BLOCK = r"\[[^\[\]]+\]"
VESSEL_PREFIX = (
    r"((?:unit|bioreactor|reactor|vessel|ferment[eo]r) ?([0-9]+)|CS[0-9]-[0-9]+)(?: - |[.:/] ?)(.+)"
)
NUMBERED_TAG = r"([A-Za-z][A-Za-z0-9]*?) ?([0-9]{1,2})(\.(?:V?PV|SP|Out))"
# Numbered tags are a vessel's only if they hold both of these. Two pumps or two probes are numbered too.
OF_A_VESSEL = (r"V\.V?PV", r"(?:T|pH|DO|N)\.(?:PV|SP)")
WELL = r"[A-P](?:0?[1-9]|1[0-9]|2[0-4])"
WELL_SIGNAL = "Signal"
HELD_TAG = r"(?:V[A-D]?|F[A-D]?|T|pH|DO|N)\.(?:V?PV|SP)"  # logged only when they change
SINCE_INOCULATION = "inoculationtime"  # a duration, written as a date in 1899 or 1900

# BioLector I
READINGS = ("reading", "wellnum", "description", "filterset", "time", "amplitude", "phase", "acttemp")
FILTERS = ("filterset", "filtername")
CYCLE = r"C[0-9]+"
OPTODE = r"pH|pO2|DO"
# BioLector II, Pro and XT: a setting, and the places in a row of data
SETTING = r"\[([0-9]+)_(name|filter_type|well|description|s_vol)\] ?(.*)"
DATA_SECTION = r"=+ ?data ?=+"
PLACES = {
    "well": 2,
    "filter": 3,
    "seconds": 4,
    "amplitude": 7,
    "calibrated": 10,
    "temperature": 11,
    "volume": 23,
}
NO_READING = r"-9999(?:[.,]0*)?|\w*OVERLD"

# Cedex Bio and Bio HT
ARCHIVE = "#ARC-FILE#"
RESULT_ROW, SAMPLE_ROLE = "40", "SAM"
AFTER_ROLE = {"test": 2, "unit": 4, "value": 6}
ASSAY = r"[0-9]?[LH]?[BD]"  # after the analyte in a test's code, as in GLC3B
ANALYTES = {
    "AC": "Acetate",
    "ASN": "Asparagine",
    "ASP": "Aspartate",
    "ETOH": "Ethanol",
    "FOR": "Formate",
    "GAL": "Galactose",
    "GLC": "Glucose",
    "GLN": "Glutamine",
    "GLU": "Glutamate",
    "GLY": "Glycerol",
    "IGG": "IgG",
    "K": "K+",
    "LAC": "Lactate",
    "LDH": "LDH",
    "NA": "Na+",
    "NH3": "Ammonia",
    "OD": "OD",
    "PHO": "Phosphate",
    "PYR": "Pyruvate",
}

# Analysers with a row for each sample: Nova FLEX, Vi-CELL and Cedex
SAMPLE_ID = "sampleid"
ANALYSER_STAMPS = ("date&time", "analysisdate/time", "sampledate/time")
VESSEL_IDS = ("vesselid", "vessel", "reactorid")
# Samples' names, with the vessel as their group: R1_d3 or R1_24h, Day3-1 or D3_R1, and R1_3.
_NUMBER = r"[0-9]+(?:\.[0-9]+)?"
AGE = rf"(?:(?:day|d|tp|t)[\s_-]?{_NUMBER}[hd]?|{_NUMBER}[hd])"
AGE_LAST = rf"(.+?)(?:[\s_.-]+|(?<=[0-9])(?=[dt])){AGE}"
AGE_FIRST = rf"{AGE}[\s_-]+(.+)"
NUMBER_LAST = rf"(.+?)[\s_.-]+(?:s[\s_]?)?{_NUMBER}"
SURELY_AN_AGE = r"day|tp|[dt]0+(?![0-9])|[0-9]+[hd]"  # as a name begins; T1 and D1 may be vessels
OCCASION = r"[\s_-]*(?<![a-z])(?:pre|post|before|after)(?:[\s_-]?(?:feed|bolus|induction))?(?![a-z])"
RENAMED = {
    "viable(x10^6)cells/ml": "Viable density (1e6 cells/mL)",
    "total(x10^6)cells/ml": "Total density (1e6 cells/mL)",
    "viablecells/ml(x10^6)": "Viable density (1e6 cells/mL)",
    "totalcells/ml(x10^6)": "Total density (1e6 cells/mL)",
}
