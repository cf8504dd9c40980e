"""A module that needs only NumPy."""

import functools
import keyword
import math
from collections.abc import Iterable, Sequence
from pathlib import Path

import sympy as sp
from sympy.printing.numpy import NumPyPrinter

from ..model.model import Model
from ..results.predictor import Predictor
from .naming import Names, Printing, described
from .symbolic import ExportForm

_RESERVED = "numpy x u p abs callable float STATES INPUTS PARAMETERS INITIAL OBSERVED".split()


class _Printer(Printing, NumPyPrinter):
    words = {"and": "and", "or": "or", "not": "not "}
    choice = "({first} if {condition} else {second})"

    def _nested(self, function: str, terms: Sequence[sp.Expr]) -> str:
        return functools.reduce(lambda a, b: f"numpy.{function}({a}, {b})", map(self, terms))

    def _print_Max(self, value: sp.Expr) -> str:
        return self._nested("maximum", value.args)

    def _print_Min(self, value: sp.Expr) -> str:
        return self._nested("minimum", value.args)


def write(source: Model | Predictor, path: Path) -> dict[Path, str | bytes]:
    form = ExportForm(source)
    printer = _Printer(Names(form, [*keyword.kwlist, *_RESERVED]))
    initial = ", ".join("numpy.nan" if math.isnan(value) else repr(value) for value in form.initial.values())
    lines = [
        '"""' + "\n".join(described(form, printer.names)),
        "",
        "u is a sequence, or a function of t that returns one:",
        "    solve_ivp(rhs, (0, 10), INITIAL, args=(u,), method='LSODA')",
        '"""',
        "",
        "import numpy",
        "",
        f"STATES = {[symbol.name for symbol in form.states]!a}",
        f"INPUTS = {[symbol.name for symbol in form.inputs]!a}",
        f"OBSERVED = {list(form.observed)!a}",
        f"PARAMETERS = { {symbol.name: value for symbol, value in form.parameters.items()}!a}",
        f"INITIAL = numpy.array([{initial}])",
        *_function(form, printer, "rhs", "The derivatives of the states.", form.derivatives.values()),
        *_function(form, printer, "observe", "The observed values y.", form.observed.values()),
    ]
    if form.model.volume:
        volumes, after = form.events
        what = (
            "The states once a sample and the outflows' boluses are withdrawn, and then the feeds' are added."
        )
        lines += _function(form, printer, "after_events", what, after.values(), volumes)
    return {path: "\n".join(lines) + "\n"}


def _function(
    form: ExportForm,
    printer: _Printer,
    name: str,
    what: str,
    values: Iterable[sp.Expr],
    volumes: Sequence[sp.Symbol] = (),
) -> list[str]:
    values = list(values)
    more = "".join(f", {printer(volume)}=0.0" for volume in volumes)
    body = [f'"""{what}"""', f"[{', '.join(map(printer, form.states))}] = numpy.asarray(x, float)"]
    if form.inputs:
        inputs = ", ".join(map(printer, form.inputs))
        body.append(f"[{inputs}] = numpy.asarray(u(t) if callable(u) else u, float)")
    body += [f"{printer(symbol)} = numpy.float64(p[{symbol.name!a}])" for symbol in form.parameters]
    body += [f"{printer(symbol)} = {printer(value)}" for symbol, value in form.needed(values)]
    body += ["return numpy.array([", *(f"    {printer(value)}," for value in values), "])"]
    return ["", "", f"def {name}(t, x, u=(), p=PARAMETERS{more}):", *(f"    {line}" for line in body)]
