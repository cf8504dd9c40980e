"""Immutable records that check their fields against their annotations and convert to plain data.

Model files, problem files, method options and saved fits are all read through this one mechanism.
"""

import dataclasses
import enum
import math
import numbers
import types
import typing
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar

import numpy as np

from .errors import InputError, located, require_known, unknown

Array = np.ndarray
Expression = Annotated[str, "expression"]  # a number is accepted in its place
Value = TypeVar("Value")
Kind = TypeVar("Kind", bound="Record")


class FrozenMap(Mapping[str, Value]):
    """A read-only dict that can be hashed and pickled. Order counts: it is the order of variables."""

    def __init__(self, items: Any = ()) -> None:
        self._items: dict[str, Value] = dict(items)

    def __getitem__(self, key: str) -> Value:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, FrozenMap):
            return list(self._items.items()) == list(other._items.items())
        return self._items == other

    def __hash__(self) -> int:
        return hash(tuple(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


EMPTY: FrozenMap[Any] = FrozenMap()


def frozen(values: Any, dtype: Any = float) -> Array:
    array = np.array(values, dtype=dtype)
    array.flags.writeable = False
    return array


@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """Base of the frozen dataclasses that users fill in, in Python or in a file."""

    _shorthand: ClassVar[tuple[str, ...]] = ()  # the fields that a bare value or a list stands for

    def __post_init__(self) -> None:
        for name, hint in _hints(type(self)).items():
            with located(name):
                object.__setattr__(self, name, _coerce(getattr(self, name), hint))
        self._check()

    def _check(self) -> None:
        """Raise an InputError if the fields do not make sense together."""

    @classmethod
    def _parse(cls, data: Any) -> Self:
        if isinstance(data, cls):
            return data
        if not isinstance(data, Mapping):
            values = data if isinstance(data, list | tuple) else [data]
            if not cls._shorthand or len(values) != len(cls._shorthand):
                keys = ", ".join(f"{key} = ..." for key in list(_hints(cls))[:3])
                raise InputError(f"expected a table such as {{ {keys} }}, but got {_shown(data)}.")
            data = dict(zip(cls._shorthand, values))
        require_known("key", data, _hints(cls))
        for field in dataclasses.fields(cls):
            if field.default is dataclasses.MISSING and field.name not in data:
                raise InputError(f"the key '{field.name}' is missing. Add it.")
        return cls(**data)

    def _plain(self) -> Any:
        """The record as dicts and lists, leaving out what is empty. Its main entry comes first."""
        fields = sorted(dataclasses.fields(self), key=lambda field: field.name not in self._shorthand)
        values = [(field, getattr(self, field.name)) for field in fields]
        return {field.name: plain(value) for field, value in values if not _is_implied(value, field.default)}


def _is_implied(value: Any, default: Any) -> bool:
    """Where None leaves a question open, False answers it."""
    return _blank(value) and _blank(default) and not (value is False and default is None)


def _blank(value: Any) -> bool:
    return value is None or value is False or (isinstance(value, str | tuple | Mapping) and not value)


def require(condition: object, message: str) -> None:
    if not condition:
        raise InputError(message)


def parse(kind: type[Kind], data: Any) -> Kind:
    """A checked record of this kind, from dicts and lists."""
    return kind._parse(data)  # noqa: SLF001


def shorthand(kind: type[Record]) -> tuple[str, ...]:
    """The keys that a bare value, or a list, stands for in a record of this kind."""
    return kind._shorthand  # noqa: SLF001


def plain(value: Any) -> Any:
    """A record, or anything in one, as dicts and lists."""
    if isinstance(value, Record):
        return value._plain()  # noqa: SLF001
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray) else value


_known_hints: dict[type, dict[str, Any]] = {}


def _hints(cls: Any) -> dict[str, Any]:
    if cls not in _known_hints:
        hints = typing.get_type_hints(cls, include_extras=True)
        _known_hints[cls] = {field.name: hints[field.name] for field in dataclasses.fields(cls)}
    return _known_hints[cls]


def _shown(value: Any) -> str:
    return repr(value)[:60]


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _coerce(value: Any, hint: Any) -> Any:
    origin = typing.get_origin(hint)
    arguments = typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return _first_that_fits(value, arguments)
    if origin is Annotated:
        return repr(_scalar(value, float)).removesuffix(".0") if _is_number(value) else _scalar(value, str)
    if origin is Literal:
        if not isinstance(value, str) or value not in arguments:
            raise unknown("choice", value, arguments)
        return value
    if origin is Mapping:
        if not isinstance(value, Mapping):
            raise InputError(f"expected a table of names and values, but got {_shown(value)}.")
        return FrozenMap((_scalar(k, str), _item(k, item, arguments[1])) for k, item in value.items())
    if origin in (Sequence, tuple):
        if isinstance(value, str | Mapping) or _is_number(value):
            value = [value]
        if not isinstance(value, list | tuple | range | Array):
            raise InputError(f"expected a list, but got {_shown(value)}.")
        require(origin is Sequence or len(value) == len(arguments), f"expected {len(arguments)} values.")
        return tuple(_item(f"item {i + 1}", item, arguments[0]) for i, item in enumerate(value))
    if hint is Array:
        try:
            array = frozen(value)
        except (TypeError, ValueError, OverflowError):
            raise InputError("expected an array of numbers.") from None
        require(np.isfinite(array).all(), "expected finite numbers.")
        return array
    if issubclass(hint, enum.Enum):
        return hint(_coerce(value, Literal[*(member.value for member in hint)]))
    return parse(hint, value) if issubclass(hint, Record) else _scalar(value, hint)


def _item(place: str, value: Any, hint: Any) -> Any:
    with located(place):
        return _coerce(value, hint)


def _first_that_fits(value: Any, hints: Sequence[Any]) -> Any:
    if value is None and type(None) in hints:
        return None
    errors = []
    for hint in hints:
        if hint is not type(None):
            try:
                return _coerce(value, hint)
            except InputError as error:
                errors.append(str(error))
    raise InputError(errors[0] if isinstance(value, Mapping) else " Or: ".join(dict.fromkeys(errors[:2])))


def _scalar(value: Any, kind: type) -> Any:
    if kind in (float, int):
        if _is_number(value) and abs(value) < 1e308 and (kind is float or value == math.floor(value)):
            return kind(value)
    elif isinstance(value, kind):
        return value
    wanted = {float: "a finite number", int: "a whole number", str: "text in quotes", bool: "true or false"}
    raise InputError(f"expected {wanted[kind]}, but got {_shown(value)}.")
