"""Conversion between the unit in a header and the unit in a model."""

import functools
import re
from typing import Any

import numpy as np

from ..base.errors import InputError
from ..base.records import Array

_HOURS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1 / 3600),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 1 / 60),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours", "std"), 1.0),
    **dict.fromkeys(("d", "day", "days"), 24.0),
}
_SPELLING = str.maketrans(
    {"μ": "u", "µ": "u", "º": "°", "·": "*", "⁻": "-", "−": "-", "¹": "1", "²": "2", "³": "3"}
)
_WORD = re.compile(r"(?<![0-9A-Za-z])[A-Za-z][A-Za-z_0-9]*")
_TURNS = re.compile(r"\b(?:rpm|RPM|rev/min)\b")
_ANGLE = re.compile(r"\brad")
_NORMAL_FLOW = re.compile(r"n(?:L|m\^3)[/ *]")  # of a gas at standard conditions, or nanolitres
# To pint, Mg is a tonne, ML a million litres, u the atomic mass unit and ct a carat.
_LAB_AMOUNT = re.compile(
    r"(?:femto|pico|nano|micro|milli|centi|deci|hecto|kilo)?(?:gram|liter)"
    r"|metric_ton|pound|ounce|gallon|cubic_centimeter"
)


def hours_in(unit: str | None) -> float | None:
    """How many hours one of this unit is, or None if it is no usual unit of time."""
    return _HOURS.get((unit or "").casefold().rstrip("."))


def convert(values: Array, unit: str | None, wanted: str | None, difference: bool = False) -> Array:
    """`values` in the wanted unit. A `difference`, such as a standard deviation, takes no offset."""
    if not unit or not wanted or _spelled(unit) == _spelled(wanted):
        return values
    have, want = hours_in(unit), hours_in(wanted)
    scale, offset = (have / want, 0.0) if have and want else _affine(unit, wanted)
    return values * scale + (0.0 if difference else offset)


def _spelled(unit: str) -> str:
    text = unit.translate(_SPELLING).replace("°C", "degC").replace("°F", "degF").replace("℃", "degC")
    text = re.sub(r"(?<![A-Za-z])([munc]?)l(?![A-Za-z])", r"\1L", text.strip())
    text = re.sub(r"(?<![A-Za-z])([muk]?)grs?(?![A-Za-z])", r"\1g", text)
    text = re.sub(r"(?<![0-9])([A-Za-z])\^?(-?[1-3])(?![0-9A-Za-z])", r"\1^\2", text)
    text = re.sub(r"10\^(-?[0-9]{1,2})(?![0-9])", r"1e\1", text)
    return re.sub(r" *([/*]) *", r"\1", text).replace("Kg", "kg")


@functools.lru_cache(256)
def _affine(unit: str, wanted: str) -> tuple[float, float]:
    texts = [_spelled(unit), _spelled(wanted)]
    if not any(_ANGLE.search(text) for text in texts):  # else a turn is 2π
        texts = [_TURNS.sub("(1/min)", text) for text in texts]
    try:
        have, want = map(_quantity, texts)
        cancelled = [_cancelled(text) for text in texts]
        if all(cancelled) and cancelled[0] != cancelled[1]:
            raise ValueError("a share by amount is no share by mass")
        zero, one = (
            _registry().Quantity(x * have.magnitude, have.units).to(want.units).magnitude / want.magnitude
            for x in (0.0, 1.0)
        )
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


def _quantity(spelled: str) -> Any:
    size, text = re.fullmatch(r"(1e-?[0-9]{1,2} )?(.*)", spelled).groups()  # type: ignore[union-attr]
    if len(text) > 60 or re.search(r"\*\*|\^(?!-?[1-3](?![0-9^]))", text) or _NORMAL_FLOW.match(text):
        raise ValueError("no plain unit")
    registry = _registry()
    for word in _WORD.findall(text):
        is_amount = any(registry.Unit(word).is_compatible_with(kind) for kind in ("g", "L"))
        if is_amount and not _LAB_AMOUNT.fullmatch(registry.get_name(word)):
            raise ValueError("a lab means something else by it")
    return registry.Quantity(float(size or 1), registry.parse_units(text))


def _cancelled(spelled: str) -> set[str]:
    """The kinds of amount that stand both above and below the line, as the mass does in g/kg."""
    kinds = [str(_registry().Unit(word).dimensionality) for word in _WORD.findall(spelled)]
    return {kind for kind in kinds if kinds.count(kind) > 1 and kind not in ("[time]", "dimensionless")}


@functools.cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    registry.define("cell = [cell]")
    registry.define("lpm = liter / minute")
    return registry
