"""A unit as a lab writes it, taken apart into a number and powers of words."""

import re
from typing import NamedTuple

_SYMBOLS = str.maketrans(
    {"μ": "u", "µ": "u", "º": "°", "˚": "°", "−": "-", "–": "-", "ℓ": "L", "℃": "°C", "℉": "°F", "\xa0": " "}
    | dict.fromkeys("·⋅∙•×", "*")
)
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
_SPELLINGS = {  # replaced in this order
    r"(?i:(?:°|\bdeg(?:rees?)?|\bgrad) ?C(?:elsius)?\b|^(?:o?C|Celsius)$)": "degC",
    r"(?i:(?:°|\bdeg(?:rees?)?) ?F(?:ahrenheit)?\b)": "degF",
    r"(?:°|\bdeg ?)K\b": "K",
    r"% ?\(?[wm]/v\)?": "(g/100 mL)",
    r"% ?\(?v/v\)?|\b[Vv]ol[.-]{0,2} ?%|% ?vol\b": "(cL/L)",
    r"% ?\(?(?:w/w|m/m)\)?|\bwt\.? ?%": "(cg/g)",
    r"(?i:% ?(?:DO|(?:air[ .]?)?sat(?:uration)?\.?)$)": "%",
    r"%": " percent ",
    r"‰": " 1e-3 ",
    r"^(?:U|r|tr)/min$": "rpm",
    r"\*\*": "^",
    r"\^\(([+-]?[0-9]+)\)": r"^\1",
    r"(?<![A-Za-z])[xX] ?(?=10|1?[eE][0-9])": "*",
    # 10E6 is a million to whoever counts cells, and 10*6 to a laboratory information system.
    r"(?<![0-9A-Za-z.^])(?:10[\^*]|(?:10|1\.0+|1)?[eE])([+-]?[0-9]{1,2})(?![0-9])": r"1e\1",
    r"(?i:\b(?:millions?|mio)\b\.?)": "1e6",
    r"\bper\b": "/",
    r"(?<=[A-Za-z0-9])[.-](?=[A-Za-z])": "*",
    r"(?<=[a-z])\.(?![0-9])": "",
    r"^\s*\*": "",
    r"\(\s*\*": "*(",
    r"^\s*/": "1/",
    r"#": "cell",
}
_SYNONYMS = {  # in any letter case
    "g": "gr grs gm gms",
    "L": "lt ltr ltrs",
    "min": "min mins",
    "h": "h hr hrs hour hours std",
    "d": "day days",
    "s": "sec secs sek",
    "ug": "mcg",
    "kg": "kg",
    "mol": "mol",
    "turn": "rev revs revolution revolutions turns cycle cycles",
    "turn/min": "rpm upm",
    "turn/s": "rps hz hertz",
    "rad": "radian radians",
    "L/min": "lpm",
    "L/h": "lph",
    "mL/min": "ccm",
    "L/L/min": "vvm",
    "L/L/h": "vvh",
    "L/L/d": "vvd",
    "cell": "cell cells vc zellen",
    "standard_liter": "sl",
    "1e-3 standard_liter": "sml",
    "standard_liter/min": "slpm slm",
    "1e-3 standard_liter/min": "sccm",
    "standard_liter/h": "slph",
    "normal_liter/min": "nlpm",
}
_MEANINGS = {word: meaning for meaning, words in _SYNONYMS.items() for word in words.split()}
_EXACT_MEANINGS = {
    **{f"{prefix}l": f"{prefix}L" for prefix in ("", *"dcmunp")},
    **{f"{prefix}gr": f"{prefix}g" for prefix in "kmu"},
    **{f"{prefix}Mol": f"{prefix}mol" for prefix in "mun"},
    **dict.fromkeys(("NL", "Nl", "Ln"), "normal_liter"),
    **dict.fromkeys(("NmL", "Nml", "mLn"), "1e-3 normal_liter"),
    **dict.fromkeys(("Mcell", "Mcells", "MVC", "Mvc"), "1e6 cell"),
    "c": "cell",
}
_RUN_TOGETHER = re.compile(r"([kmunp]?(?:g|[Ll]|mol|M)|cells?|U)([km]?g|[mu]?[Ll]|m?mol|cell|min|hr|[hdsm])")
_TOKEN = re.compile(
    r"\s*(?:(?<![A-Za-z0-9])(?P<number>1e[+-]?[0-9]{1,2}|[0-9]+)|(?P<word>[A-Za-z_]+(?:[0-9]{2,})?)|(?P<sign>[*/()]))"
    r"(?:(?<=[A-Za-z)])(?:\^| (?=-))?(?P<power>[+-]?[1-3])(?![0-9]))?"
)
_LONGEST = 80  # characters


class Product(NamedTuple):
    """`size` times each word to its power. A word may stand twice, as in g/g."""

    size: float = 1.0
    powers: tuple[tuple[str, int], ...] = ()

    def times(self, other: "Product", power: int = 1) -> "Product":
        powers = tuple((word, own * power) for word, own in other.powers)
        return Product(self.size * other.size**power, self.powers + powers)

    @property
    def above(self) -> set[str]:
        """The words above the line."""
        return {word for word, power in self.powers if power > 0}


def spelled(unit: str) -> str:
    """With one spelling for each symbol."""
    text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺]+", lambda match: "^" + match[0].translate(_SUPERSCRIPTS), unit.strip())
    text = text.translate(_SYMBOLS)
    for pattern, meaning in _SPELLINGS.items():
        text = re.sub(pattern, meaning, text)
    return re.sub(r" *([/*]) *", r"\1", " ".join(text.split()))


def parsed(unit: str) -> Product:
    """Raises a `ValueError` for what is no unit, or could be read in two ways."""
    text = spelled(unit)
    tokens = list(_TOKEN.finditer(text))
    if len(text) > _LONGEST or "".join(token[0] for token in tokens) != text:
        raise ValueError("no plain unit")
    product = _quotient(tokens)
    if tokens:
        raise ValueError("a bracket is not opened")
    return product


def _quotient(tokens: list[re.Match[str]]) -> Product:
    """Uses up the tokens as far as a closing bracket. All that follows a slash is below the line."""
    terms: list[list[Product]] = [[]]
    has_sign = []  # the terms that have a multiplication sign
    while tokens and tokens[0]["sign"] != ")":
        token = tokens.pop(0)
        if token["sign"] == "/":
            terms.append([])
        elif token["sign"] == "*":
            has_sign.append(len(terms) - 1)
        elif token["sign"] == "(":
            inner = _quotient(tokens)
            if not tokens:
                raise ValueError("a bracket is not closed")
            terms[-1].append(Product().times(inner, int(tokens.pop(0)["power"] or 1)))
        elif token["word"]:
            terms[-1] += _words(token["word"], int(token["power"] or 1))
        elif (len(terms) > 1 and not terms[-1]) or re.fullmatch("1e.*|10*", token["number"]):
            terms[-1].append(Product(float(token["number"])))
        else:
            raise ValueError("106 may be a power of ten that lost its superscript")
    if not all(terms) or any(0 < k < len(terms) - 1 and terms[k][0].powers for k in has_sign):
        raise ValueError("g/L*mL/h may be two quotients")
    product = Product()
    for k, term in enumerate(terms):
        for i, factor in enumerate(term):
            is_last_number = bool(i and not factor.powers and i == len(term) - 1)
            if is_last_number and not (product.above <= {"cell"} and factor.size > 1):
                raise ValueError("the factor may be the unit's, or one that the values were multiplied by")
            is_inverse = bool(factor.powers) and not factor.above  # the h-1 of g/L h-1
            product = product.times(factor, 1 if k == 0 or is_inverse or is_last_number else -1)
    return product


def _words(word: str, power: int) -> list[Product]:
    """In gL-1, the power is only the litre's."""
    if (word, abs(power)) == ("Nm", 3):
        return [Product().times(parsed("1e3 normal_liter"), power // 3)]
    meaning = _EXACT_MEANINGS.get(word) or _MEANINGS.get(word.casefold(), word)
    if meaning != word:
        return [Product().times(parsed(meaning), power)]
    if together := _RUN_TOGETHER.fullmatch(word):
        return _words(together[1], 1) + _words(together[2], power)
    return [Product(1.0, ((word, power),))]
