"""What all training methods share, and how they are named in text."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from ..base import files
from ..base.errors import InputError, located, unknown
from ..base.records import Record, require
from .monitor import Outcome
from .state import Training


@dataclass(frozen=True, kw_only=True)
class Method(Record):
    """`hold` names what stays fixed: groups of weights, learned blocks, parameters, or "initial"."""

    name: ClassVar[str]
    _simulates: ClassVar[bool] = True  # whether its result rests on a time grid that must be checked
    _names: ClassVar[dict[str, Any]] = {}
    hold: Sequence[str] = ()
    iterations: int = 500

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            Method._names[cls.name] = cls

    def _check(self) -> None:
        require(self.iterations >= 1, "iterations must be at least 1.")

    def _stages(self, training: Training) -> list["Method"]:
        return [self]

    def _run(self, training: Training) -> Outcome:
        """Move `training.values` on from where they are."""
        raise NotImplementedError

    def _out_of_iterations(self) -> Outcome:
        return Outcome(
            False, f"The method '{self.name}' had not converged after {self.iterations} iterations."
        )


Methods = Method | str | Sequence[Method | str]
_CALL = re.compile(r"\s*([\w-]+)\s*(?:\(([^()]*)\))?\s*(?:,|$)")


def as_methods(methods: Methods) -> list[Method]:
    """A chain of methods, from objects or from text like `modified-direct, adam(iterations=500)`."""
    if isinstance(methods, Method):
        return [methods]
    if isinstance(methods, list | tuple) and methods:
        return [method for item in methods for method in as_methods(item)]
    if not isinstance(methods, str) or not methods or _CALL.sub("", methods[:2000]):
        raise InputError(
            f"cannot read the method {methods!r:.80}. Write it like 'lm' or 'adam(iterations=500),lm'."
        )
    chain = []
    for name, options in _CALL.findall(methods):
        if name not in Method._names:
            raise unknown("method", name, Method._names)
        with located(f"method {name}"):
            chain.append(Method._names[name]._parse(files.parse_toml(f"options = {{{options}}}")["options"]))
    return chain
