"""A document with the balances as a person would write them, and each learned block apart."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import sympy as sp
from sympy.printing.latex import LatexPrinter

from .naming import Names, comment
from .symbolic import to_sympy

_GREEK = """
    alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau phi chi psi
    omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega
""".split()
_LINE = 42  # printed characters, roughly


class _Printer(LatexPrinter):
    def __init__(self, names: Names, short: dict[sp.Symbol, str]) -> None:
        super().__init__({"mul_symbol": r"\,", "ln_notation": True})
        self._names, self._short = names, short

    def _print_Symbol(self, symbol: sp.Symbol, style: str = "plain") -> str:
        stem, _, index = (self._short.get(symbol) or self._names(symbol)).partition("_")
        primes, index = "'" * (index.endswith("_") or (bool(_) and not index)), index.strip("_")
        stem = f"\\{stem}" if stem in _GREEK else stem if len(stem) == 1 else rf"\mathit{{{stem}}}"
        return f"{{{stem}{primes}" + (rf"_{{\mathrm{{{index.replace('_', ',')}}}}}}}" if index else "}")

    def _print_Float(self, value: Any) -> str:
        return re.sub(r"e\+?(-?)0*(\d+)", r"\\cdot 10^{\1\2}", f"{float(value):.6g}")

    def lines(self, left: str, value: sp.Expr) -> Iterable[str]:
        """A long sum is broken between its terms."""
        line, length = f"{left} &=", 0
        for k, term in enumerate(
            sorted(value.as_ordered_terms(), key=lambda t: t.could_extract_minus_sign())
        ):
            text = self._print(term)
            size = len(re.sub(r"\\[a-z]+|[{}_^\\, ]", "", text))
            if length and length + size > _LINE:
                yield line
                line, length = r"&\quad", 0
            line, length = f"{line} {'+ ' if k and not text.startswith('-') else ''}{text}", length + size + 1
        yield line


def _text(text: object) -> str:
    return comment(text).replace("_", r"\_").replace("^", r"\^{}")


def write(source: Any, path: Path) -> dict[Path, str | bytes]:
    form = to_sympy(source)
    model, names = form._model, Names(form, ())
    learned = [symbol for symbols in form.learned.values() for symbol in symbols]
    inner = [symbol for symbol in learned if symbol.name not in model.variables.outputs]
    printer = _Printer(names, {symbol: names.fresh(f"z_{k}") for k, symbol in enumerate(inner, 1)})
    show, body = printer._print, [rf"\section*{{{_text(model.name)}}}"]

    def section(title: str, equations: Iterable[tuple[str, sp.Expr]], text: str = "") -> None:
        if lines := [line for left, value in equations for line in printer.lines(left, value)]:
            body.extend(
                [rf"\subsection*{{{title}}}", text, r"\begin{align*}", " \\\\\n".join(lines), r"\end{align*}"]
            )

    units = [(s, model.variables.unit(s.name)) for s in [*form.states, *form.inputs, *form.parameters]]
    stated = [f"${show(s)}$ in {_text(unit)}" for s, unit in [(form.time, model.time_unit), *units] if unit]
    section(
        "Balances",
        ((rf"\frac{{d{show(state)}}}{{dt}}", value) for state, value in form.derivatives.items()),
        f"Units: {', '.join(stated)}." if stated else "",
    )
    section(
        "Definitions", ((show(s), value) for s, value in form.definitions.items() if s not in set(learned))
    )
    section("Observations", ((show(sp.Symbol(k)), v) for k, v in form.observed.items() if v != sp.Symbol(k)))
    section("Parameters", ((show(s), sp.Float(value)) for s, value in form.parameters.items()))
    section("Start values", ((f"{show(s)}(0)", sp.Float(v)) for s, v in form.initial.items() if v == v))
    for name, symbols in form.learned.items():
        block = model.learn[name]
        inputs = ", ".join(f"${show(form._of(text))}$" for text in block.inputs)
        outputs = ", ".join(f"${show(sp.Symbol(output.name))}$" for output in block.outputs)
        text = f"A learner of type {block.learner.type} gives {outputs} from {inputs}. Numbers are rounded."
        section(
            f"Learned: {_text(name)}",
            (pair for s in symbols for pair in _unnested(printer, s, form.definitions[s])),
            text,
        )
    head = [
        r"\documentclass{article}",
        r"\usepackage{amsmath}",
        r"\allowdisplaybreaks",
        r"\begin{document}",
        r"\raggedright",
    ]
    return {path: "\n".join([*head, *body, r"\end{document}"]) + "\n"}


def _unnested(printer: _Printer, symbol: sp.Symbol, value: sp.Expr) -> Iterable[tuple[str, sp.Expr]]:
    """A long sum inside a node gets a line of its own, where it can be broken."""
    long = [part for part in value.atoms(sp.Add) if part != value and len(part.args) > 4]
    names = {
        part: sp.Symbol(printer._names.fresh(f"a_{printer._short.get(symbol, 'z_out')[2:]}")) for part in long
    }
    printer._short |= {name: name.name for name in names.values()}
    yield from ((printer._print(name), part) for part, name in names.items())
    yield printer._print(symbol), value.xreplace(names)
