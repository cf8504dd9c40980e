"""Changes as people write them: "F*1.2", "T-2 from 12", "X_initial=0.3", "F delayed by 2"."""

import re

import numpy as np

from ..base.errors import InputError, located
from ..base.records import require
from ..model.categories import category_of
from ..model.model import Model
from .changes import Change, How

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TIMES = rf"(?:\s*(?:\sfrom|\safter|@)\s*(?P<first>{_NUMBER}))?(?:\s+(?:until|to)\s*(?P<last>{_NUMBER}))?"
_FORMS = (
    rf"(?P<name>\w+)\s*(?:=\s*(?P=name)\s*)?(?P<sign>[-+*/])=?\s*(?P<level>{_NUMBER})\s*?(?P<percent>%)?",
    rf"(?P<name>\w+)\s*=\s*(?P<level>{_NUMBER})\s*(?P<sign>\*)\s*(?P=name)",
    rf"(?P<name>\w+)\s*(?P<sign>=)\s*(?P<level>{_NUMBER})",
    rf"(?P<name>\w+)\s+(?P<sign>delayed|later|earlier)\s+by\s+(?P<level>{_NUMBER})",
)


def parsed(model: Model, text: str) -> list[tuple[Change, float]]:
    """The changes that one text stands for, each with its level. A category has one for each of its inputs."""
    require(isinstance(text, str), f'expected a change like "F*1.2", but got {text!r:.60}.')
    with located(f"the change '{text}'"):
        column, _, label = (part.strip() for part in text.partition("="))
        if column in model.variables.categories:
            chosen = category_of(model, column, label)
            return [
                (Change(name, "value"), float(name == chosen)) for name in model.variables.categories[column]
            ]
        match = next(filter(None, (re.fullmatch(form + _TIMES, text.strip()) for form in _FORMS)), None)
        if match is None:
            raise InputError(
                "it cannot be read. Write it like F*1.2, F+20%, T-2, T=33 or F delayed by 2, in the model's units. "
                "It may end with the times, like T=33 from 12 until 20."
            )
        how, level = _meaning(match["sign"], float(match["level"]), bool(match.groupdict().get("percent")))
        require(
            how != "scale" or 0 <= level < np.inf, "the factor is negative or infinite. Give one like 0.8."
        )
        change = Change(match["name"], how, float(match["first"] or -np.inf), float(match["last"] or np.inf))
        require_number(model, change.column)
        change.target(model)
        return [(change, level)]


def require_number(model: Model, name: str) -> None:
    """A category's inputs change only together: one alone would make a run of two categories, or of none."""
    for column, inputs in model.variables.categories.items():
        require(
            name not in (column, *inputs),
            f"'{column}' is a category, and has no amount. Choose one for the whole run: in the recipe, or by a "
            f"change like {column}=NAME.",
        )


def _meaning(sign: str, number: float, is_percent: bool) -> tuple[How, float]:
    signed = -number if sign in ("-", "earlier") else number
    if sign in "+-":
        return ("scale", 1 + signed / 100) if is_percent else ("shift", signed)
    if sign in "*/":
        factor = number / 100 if is_percent else number
        return "scale", factor if sign == "*" else 1 / factor if factor else np.inf
    return "value" if sign == "=" else "delay", signed
