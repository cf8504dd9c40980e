"""Numbers as people type them: decimal commas, grouped digits, gaps and detection limits."""

import math
import numbers
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from ..base.errors import InputError

GAPS = frozenset(
    {"na", "n/a", "n.a.", "n.a", "nan", "nd", "n.d.", "n.d", "n/d", "nm", "n.m.", "null", "none", "<na>"}
    | {"?", "-", "--", "---", "–", "—", ".", "#n/a", "#nv", "missing"}
)
_EXPONENT = r"(?:[eE][+-]?[0-9]+)?"
_PLAIN = re.compile(rf"[+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+){_EXPONENT}")
_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")  # 1,234: a decimal mark, or thousands?
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,' ])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)([.,])[0-9]+)?")
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})


def is_gap(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and cell.casefold() in GAPS)


def looks_numeric(cell: Any) -> bool:
    if isinstance(cell, str):
        text = _bare(cell)
        return bool(_PLAIN.fullmatch(text) or _GROUPED.fullmatch(text))
    return isinstance(cell, numbers.Real)


def _bare(text: str) -> str:
    return (
        text[:400].translate(_TYPOGRAPHY).lstrip("<≤= '")
        if text[0] in "<≤'" or not text.isascii()
        else text[:400]
    )


@dataclass(frozen=True)
class Notation:
    """The marks that a table was seen to use for decimals and for thousands."""

    decimal: frozenset[str]
    thousands: frozenset[str]

    @classmethod
    def of(cls, cells: Iterable[Any], stated: str | None) -> "Notation":
        if stated:
            return cls(frozenset(stated), frozenset(".,") - {stated})
        decimal, thousands = set[str](), set[str]()
        for text in {_bare(cell) for cell in cells if isinstance(cell, str)}:
            if _EITHER.fullmatch(text):
                continue
            if _PLAIN.fullmatch(text):
                decimal.update(mark for mark in ".," if mark in text)
            elif grouped := _GROUPED.fullmatch(text):
                thousands.add(grouped[1])
                decimal.update(grouped[2] or "")
        return cls(frozenset(decimal or {"."} - thousands), frozenset(thousands))

    def number(self, cell: Any) -> float:
        """The cell's value, or NaN for a gap. For `<0.05` it is the limit."""
        if is_gap(cell):
            return math.nan
        value = math.inf
        if isinstance(cell, str):
            value = self._parse(_bare(cell)) if len(cell) < 400 else value
        elif isinstance(cell, numbers.Real) and abs(cell) < 1e308:  # type: ignore[operator]
            value = float(cell)
        if not abs(value) < 1e150:  # its square must be finite too
            advice = "Open the workbook and save it, to calculate it." if str(cell).startswith("=") else ""
            raise InputError(
                f"'{str(cell)[:40]}' is not a number. {advice or 'Correct it, or leave it blank.'}"
            )
        return value

    def _parse(self, text: str) -> float:
        if either := _EITHER.fullmatch(text):
            mark = either[1]
            if (mark in self.decimal) == (mark in self.thousands):
                raise InputError(
                    f"'{text}' could be {text.replace(',', '.')} or {text.replace(mark, '')}. "
                    'State the decimal mark with decimal="," or "." (--decimal).'
                )
            return float(text.replace(mark, "." if mark in self.decimal else ""))
        if _PLAIN.fullmatch(text):
            return float(text.replace(",", "."))
        if grouped := _GROUPED.fullmatch(text):
            return float(text.replace(grouped[1], "").replace(",", "."))
        return math.inf


def is_below_limit(cell: Any) -> bool:
    return isinstance(cell, str) and cell[0] in "<≤" and not is_gap(cell)
