"""The names of feeds and inputs that tend to answer the culture."""

import re
from collections.abc import Collection

from ..data.headers import words

# Each term is in lower case, without spaces or punctuation.
TITRANTS = frozenset(
    "base alkali caustic lye naoh koh na2co3 nahco3 sodiumhydroxide potassiumhydroxide "
    "nh4oh ammoniumhydroxide ammoniasolution ammoniawater aqueousammonia "
    "acid hcl h2so4 h3po4 hydrochloricacid sulfuricacid sulphuricacid phosphoricacid "
    "titrant antifoam defoamer".split()
)
STIRRER = frozenset("stir stirr stirrer stirring agitation agitator impeller rpm".split())
_AS_OFTEN_SET = STIRRER | frozenset(
    "ammonia nh3 o2enrichment oxygenenrichment o2flow oxygenflow o2fraction oxygenfraction pureo2 "
    "co2flow o2sparge co2sparge".split()
)
# All else that such a name may hold. Any other word makes it something else, as in base_medium or acetic_acid.
_QUALIFIERS = frozenset(
    "f q v n m l g in feed fed pump flow rate speed total cum cumulative sum volume vol weight mass amount bolus "
    "added pumped addition dosed dosing consumed consumption solution bottle for ph control actual pv value".split()
)


def is_titrant(name: str) -> bool:
    """Whether it is the name of what is added to hold the pH, or against foam."""
    return _is_named(name, TITRANTS)


def is_named_like_a_response(name: str) -> bool:
    """Whether an input of this name may be one. Only its values tell."""
    return _is_named(name, TITRANTS | _AS_OFTEN_SET)


def _is_named(name: str, terms: Collection[str]) -> bool:
    term = "|".join(terms)
    other = "|".join([*_QUALIFIERS, r"\d"])
    return bool(re.fullmatch(f"(?:{other})*(?:{term})(?:{term}|{other})*", "".join(words(name))))
