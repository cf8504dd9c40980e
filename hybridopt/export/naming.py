"""A user's names and text, made safe for a target language."""

import itertools
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from typing import ClassVar

import sympy as sp

from ..base.errors import listed
from ..model.discrepancy import correction_of
from .symbolic import ExportForm

_LONGEST_NAME = 50  # leaves room for a suffix within the 63 characters of a MATLAB name
_LONGEST_COMMENT = 200  # enough for a name and its unit
_COMMENT_MARKS = re.compile(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)")  # within C's */, /* and trigraphs


def spelled(name: str) -> str:
    """ASCII letters, digits and single underscores, with a letter first. Greek letters are spelled out."""

    def letter(match: re.Match[str]) -> str:
        words = unicodedata.name(match[0], "").split()
        if words[:1] == ["GREEK"]:
            word = words[-1].replace("LAMDA", "LAMBDA")
            return word.capitalize() if "CAPITAL" in words else word.lower()
        return "" if unicodedata.combining(match[0]) else "_"

    text = re.sub(r"[^A-Za-z0-9]", letter, unicodedata.normalize("NFKD", name))
    text = re.sub("_+", "_", text).strip("_")[:_LONGEST_NAME]
    return text if text[:1].isalpha() else f"v{text}"


def comment(text: object) -> str:
    """Text that cannot end a comment or a string, in any of the targets."""
    printable = "".join(c if c.isprintable() and c not in '"\\' else "_" for c in str(text))
    return _COMMENT_MARKS.sub(" ", printable)[:_LONGEST_COMMENT]


class Names:
    """A distinct legal identifier for each symbol. Names that are legal already keep their spelling."""

    def __init__(self, form: ExportForm, reserved: Collection[str], suffix: str = "") -> None:
        self._taken = {*reserved, "t"}
        self._suffix = suffix
        self._known = {form.time: "t"}
        own = [*form.states, *form.inputs, *form.parameters, *form.definitions]
        for symbol in sorted(own, key=lambda symbol: spelled(symbol.name) != symbol.name):
            self(symbol)

    def __call__(self, symbol: sp.Symbol) -> str:
        if symbol not in self._known:
            self._known[symbol] = self.fresh(symbol.name)
        return self._known[symbol]

    def fresh(self, name: str) -> str:
        stem = spelled(name)
        numbered = (f"{stem}_{k}_" for k in itertools.count(2))
        candidates = itertools.chain([stem + self._suffix, f"{stem}_"], numbered)
        free = next(candidate for candidate in candidates if candidate not in self._taken)
        self._taken.add(free)
        return free


class Printing:
    """Mixed into a SymPy printer: mapped names, and numbers with every digit."""

    words: ClassVar[Mapping[str, str]] = {"and": "&&", "or": "||", "not": "!"}  # and any other operator
    choice: ClassVar[str] = "({condition} ? {first} : {second})"

    def __init__(self, names: Names) -> None:
        super().__init__({"order": "none"})  # type: ignore[call-arg]
        self.names = names

    def _print_Symbol(self, symbol: sp.Symbol) -> str:
        return self.names(symbol)

    def _print_Float(self, value: sp.Float) -> str:
        return repr(float(value))

    def _print_Piecewise(self, value: sp.Expr) -> str:
        text = self(value.args[-1].expr)
        for first, condition in reversed(value.args[:-1]):
            text = self.choice.format(condition=self(condition), first=self(first), second=text)
        return text

    def _print_Relational(self, value: sp.Rel) -> str:
        return f"({self(value.lhs)} {self.words.get(value.rel_op, value.rel_op)} {self(value.rhs)})"

    def _print_And(self, value: sp.And) -> str:
        return "(" + f" {self.words['and']} ".join(map(self, value.args)) + ")"

    def _print_Or(self, value: sp.Or) -> str:
        return "(" + f" {self.words['or']} ".join(map(self, value.args)) + ")"

    def _print_Not(self, value: sp.Not) -> str:
        return f"({self.words['not']}{self(value.args[0])})"

    def _print_ITE(self, value: sp.ITE) -> str:
        return self(value.to_nnf(simplify=False))

    def __call__(self, value: sp.Expr) -> str:
        return self._print(value)  # type: ignore[attr-defined]


def described(form: ExportForm, names: Names) -> list[str]:
    """Lines for a comment: what each vector holds, in order."""
    model = form.model

    def entry(name: str, shown: str) -> str:
        return comment(shown + (f" ({model.variables.unit(name)})" if model.variables.unit(name) else ""))

    lines = [f"The model {comment(model.name)}, exported by hybridopt.", ""]
    lines += [f"t: time{comment(f' ({model.time_unit})') if model.time_unit else ''}"]
    for vector, symbols in form.vectors.items():
        lines.append(f"{vector}: {', '.join(entry(s.name, names(s)) for s in symbols) or 'none'}")
    lines.append(f"y: {', '.join(entry(name, spelled(name)) for name in form.observed) or 'none'}")
    notes = correction_notes(form, names)
    return [*lines, "", *map(comment, notes)] if notes else lines


def correction_notes(form: ExportForm, shown: Callable[[sp.Symbol], str]) -> list[str]:
    """Lines on how to use a model with a correction. `shown` spells a state as the file does."""
    correction = correction_of(form.model)
    if not correction:
        return []
    meanings = correction.conditions.meanings.items()
    return [
        f"A Gaussian process corrects {listed(correction.terms, 8)}.",
        "The observed values are the corrected ones, and the states are those of the balances alone.",
        "These helper states remember the run's conditions for it. They start at zero, at the start of a run:",
        *(f"  {shown(sp.Symbol(name))}: {meaning}" for name, meaning in meanings),
    ]
