"""Conversion between the unit in a header and the unit in a model."""

import functools
import re
from typing import Any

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


def hours_in(unit: str | None) -> float | None:
    """How many hours one of this unit is, or None if it is no usual unit of time."""
    return _HOURS.get((unit or "").casefold().rstrip("."))


def convert(values: Array, unit: str | None, wanted: str | None, difference: bool = False) -> Array:
    """`values` in the wanted unit. A `difference`, such as a standard deviation, takes no offset."""
    if not unit or not wanted or _spelled(unit) == _spelled(wanted):
        return values
    have, want = hours_in(unit), hours_in(wanted)
    factor, offset = (have / want, 0.0) if have and want else _affine(unit, wanted)
    return values * factor + (0.0 if difference else offset)


def _spelled(unit: str) -> str:
    text = unit.translate(_SPELLING).replace("°C", "degC").replace("°F", "degF").replace("℃", "degC")
    text = re.sub(r"(?<![A-Za-z])([munc]?)l(?![A-Za-z])", r"\1L", text.strip())
    text = re.sub(r"(?<![0-9])([A-Za-z])\^?(-?[1-3])(?![0-9A-Za-z])", r"\1^\2", text)
    text = re.sub(r"10\^(-?[0-9]{1,2})(?![0-9])", r"1e\1", text)
    return re.sub(r" *([/*]) *", r"\1", text).replace("Kg", "kg")


@functools.lru_cache(256)
def _affine(unit: str, wanted: str) -> tuple[float, float]:
    try:
        have, want = _quantity(unit), _quantity(wanted)
        zero, one = (
            _registry().Quantity(x * have.magnitude, have.units).to(want.units).magnitude / want.magnitude
            for x in (0.0, 1.0)
        )
        return float(f"{one - zero:.13g}"), float(zero)
    except Exception:  # pint raises many kinds of error for text that is no unit
        raise InputError(
            f"its unit '{unit}' cannot be converted to the model's '{wanted}'. "
            "Map the column with a factor (1 if the two mean the same), or correct one of them."
        ) from None


def _quantity(unit: str) -> Any:
    size, text = re.fullmatch(r"(1e-?[0-9]{1,2} )?(.*)", _spelled(unit)).groups()  # type: ignore[union-attr]
    if len(text) > 60 or re.search(r"\*\*|\^(?!-?[1-3](?![0-9^]))", text):
        raise ValueError("no plain unit")
    return _registry().Quantity(float(size or 1), _registry().parse_units(text))


@functools.cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    registry.define("cell = [cell]")
    registry.define("lpm = liter / minute")
    return registry
