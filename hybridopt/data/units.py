"""Conversion between the unit in a header and the unit in a model."""

import functools
import math
import re
from collections import Counter
from typing import Any

import numpy as np

from ..base.errors import InputError
from ..base.records import Array
from .unit_text import Product, parsed, spelled

_HOURS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1 / 3600),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 1 / 60),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours", "std"), 1.0),
    **dict.fromkeys(("d", "day", "days"), 24.0),
}
# To pint, Mg is a tonne, ML a million litres, u the atomic mass unit and ct a carat.
_LAB_AMOUNT = re.compile(
    r"(?:femto|pico|nano|micro|milli|centi|deci|hecto|kilo)?(?:gram|liter|mole|molar)"
    r"|metric_ton|pound|ounce|gallon|cubic_centimeter"
)


def hours_in(unit: str | None) -> float | None:
    """How many hours one of this unit is, or None if it is no usual unit of time."""
    return _HOURS.get((unit or "").casefold().rstrip("."))


def convert(values: Array, unit: str | None, wanted: str | None, difference: bool = False) -> Array:
    """`values` in the wanted unit. A `difference`, such as a standard deviation, takes no offset."""
    if not unit or not wanted or unit == wanted:
        return values
    have, want = hours_in(unit), hours_in(wanted)
    scale, offset = (have / want, 0.0) if have and want else _affine(unit, wanted)
    return values * scale + (0.0 if difference else offset)


@functools.lru_cache(256)
def _affine(unit: str, wanted: str) -> tuple[float, float]:
    if spelled(unit) == spelled(wanted):
        return 1.0, 0.0
    try:
        have, want = parsed(unit), parsed(wanted)
        ratios = [_ratio_of(have), _ratio_of(want)]
        if all(ratios) and ratios[0] != ratios[1]:
            raise ValueError("a share by amount is no share by mass")
        (size, own, labels), (other_size, other, other_labels) = _sorted(have, want), _sorted(want, have)
        if labels != other_labels:
            raise ValueError("a word of unknown size must stand in both")
        zero, one = (_registry().Quantity(x * size, own).to(other).magnitude / other_size for x in (0.0, 1.0))
        return float(f"{one - zero:.13g}"), float(zero)
    except Exception:  # pint raises many kinds of error for text that is no unit
        raise InputError(
            f"its unit '{unit}' cannot be converted to the model's '{wanted}' with certainty. "
            "Map the column with a factor (1 if the two mean the same), or correct one of them."
        ) from None


def factor(unit: str, wanted: str) -> float:
    return float(convert(np.ones(1), unit, wanted, difference=True)[0])


def is_like(unit: str | None, example: str) -> bool:
    """Whether the unit is of the same kind as the example, as mL/min is of L/h."""
    try:
        return bool(unit) and bool(convert(np.ones(1), unit, example).size)
    except InputError:
        return False


def _sorted(unit: Product, other: Product) -> tuple[float, Any, Counter[tuple[str, int]]]:
    """A unit's size, the part that pint knows, and its other words, such as CFU, in a conversion with `other`."""
    size = unit.size
    known = []
    labels: Counter[tuple[str, int]] = Counter()
    for word, power in unit.powers:
        if word == "turn":  # a speed in 1/min counts turns, and not radians
            size *= (2 * math.pi) ** power if "rad" in other.above else 1
        elif word == "rad" and "turn" in other.above or (word, power) == ("cell", 1) and not other.above:
            continue  # 1e6/mL counts cells
        elif _kind(word) is None or (word == "nL" and power > 0 and _is_flow(unit)):  # or normal litres
            labels[word, power] += 1
        else:
            known.append(f"{word}**{power}")
    return size, _registry().parse_units("*".join(known)), labels


def _is_flow(unit: Product) -> bool:
    return any(power < 0 and _kind(word) == "[time]" for word, power in unit.powers)


@functools.lru_cache(256)
def _kind(word: str) -> str | None:
    """The dimension of a word, or None if pint lacks it or a lab may mean something else by it."""
    registry = _registry()
    if word in ("cell", "turn", "rad") or word not in registry:
        return None
    is_amount = any(registry.Unit(word).is_compatible_with(kind) for kind in ("g", "L", "mol", "mol/L"))
    if is_amount and not _LAB_AMOUNT.fullmatch(registry.get_name(word)):
        return None
    return str(registry.Unit(word).dimensionality)


def _ratio_of(unit: Product) -> set[str]:
    """The kinds of amount that stand both above and below the line, as the mass does in g/kg."""
    above = {_kind(word) for word in unit.above}
    below = {_kind(word) for word, power in unit.powers if power < 0}
    kinds = {kind for kind in above & below if kind and kind not in ("[time]", "dimensionless")}
    return kinds | ({"turn"} if unit.above & {"turn", "rad"} else set())


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
