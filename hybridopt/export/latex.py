"""A document with the balances as a person would write them, and each learned block apart."""

import math
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

import sympy as sp
from sympy.printing.latex import LatexPrinter

from ..model.model import Model
from ..results.predictor import Predictor
from .naming import Names, comment, correction_notes, spelled
from .symbolic import ExportForm
from .walk import is_flag

_GREEK = """
    alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau phi chi psi
    omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega
""".split()
_ESCAPES = {
    **{sign: f"\\{sign}" for sign in "#$%&_{}"},
    **{sign: f"${sign}$" for sign in "<>|"},
    "^": r"\^{}",
    "~": r"\~{}",
    "°": r"$^\circ$",
    "·": r"$\cdot$",
    "×": r"$\times$",
    "−": "$-$",
    "‰": r"\textperthousand{}",
}
_LINE = 42  # printed characters, roughly: what fits beside the left side
_LONG_SUM = 4  # terms: more would overrun the line, and cannot be broken inside a function
_PREAMBLE = (
    r"\documentclass{article}",
    r"\usepackage{amsmath}",
    r"\allowdisplaybreaks",
    r"\begin{document}",
    r"\raggedright",
)


class _Printer(LatexPrinter):
    def __init__(self, names: Names, short: dict[sp.Symbol, str]) -> None:
        super().__init__({"mul_symbol": r"\,", "ln_notation": True})
        self._names = names
        self._short = short

    def __call__(self, value: sp.Expr) -> str:
        return self._print(value)

    def _print_Symbol(self, symbol: sp.Symbol, style: str = "plain") -> str:
        stem, underscore, index = (self._short.get(symbol) or self._names(symbol)).partition("_")
        prime = "'" if index.endswith("_") or (underscore and not index) else ""
        index = index.strip("_").replace("_", ",")
        if stem in _GREEK:
            stem = f"\\{stem}"
        elif len(stem) != 1:
            stem = rf"\mathit{{{stem}}}"
        subscript = rf"_{{\mathrm{{{index}}}}}" if index else ""
        return f"{{{stem}{prime}{subscript}}}"

    def _print_Float(self, value: sp.Float) -> str:
        return re.sub(r"e\+?(-?)0*(\d+)", r"\\cdot 10^{\1\2}", f"{float(value):.6g}")

    def _print_Piecewise(self, value: sp.Expr) -> str:
        """A condition that stands for 0 or 1 is in Iverson's brackets."""
        if is_flag(value):
            return rf"\left[{self(value.args[0].cond)}\right]"
        return rf"\left({super()._print_Piecewise(value)}\right)"

    def lines(self, left: str, value: sp.Expr) -> Iterable[str]:
        """A long sum is broken between its terms."""
        line = f"{left} &="
        length = 0
        terms = sorted(value.as_ordered_terms(), key=lambda term: term.could_extract_minus_sign())
        for k, term in enumerate(terms):
            text = self._print(term)
            size = len(re.sub(r"\\[a-z]+|[{}_^\\, ]", "", text))
            if length and length + size > _LINE:
                yield line
                line = r"&\quad"
                length = 0
            plus = "+ " if k and not text.startswith("-") else ""
            line += f" {plus}{text}"
            length += size + 1
        yield line

    def unnested(self, symbol: sp.Symbol, value: sp.Expr) -> Iterable[tuple[str, sp.Expr]]:
        """A long sum inside a node gets a line of its own, where it can be broken."""
        long = [part for part in value.atoms(sp.Add) if part != value and len(part.args) > _LONG_SUM]
        index = self._short.get(symbol, "z_out")[2:]
        names = {part: sp.Symbol(self._names.fresh(f"a_{index}")) for part in long}
        self._short |= {name: name.name for name in names.values()}
        yield from ((self(name), part) for part, name in names.items())
        yield self(symbol), value.xreplace(names)


def _text(text: object) -> str:
    return "".join(map(_character, comment(text)))


def _character(character: str) -> str:
    """As LaTeX can set it with no further package."""
    plain = unicodedata.normalize("NFKC", character)
    if character in _ESCAPES or character.isascii():
        return _ESCAPES.get(character, character)
    if unicodedata.decomposition(character).startswith("<super>"):
        return rf"\textsuperscript{{{_text(plain)}}}"
    if unicodedata.decomposition(character).startswith("<sub>"):
        return rf"\textsubscript{{{_text(plain)}}}"
    if plain != character:
        return _text(plain)
    if spelled(character) in _GREEK:
        return f"$\\{spelled(character)}$"
    return character if character.isalpha() and character <= "ÿ" else "?"


def write(source: Model | Predictor, path: Path) -> dict[Path, str | bytes]:
    form = ExportForm(source)
    model = form.model
    names = Names(form, ())
    learned = [symbol for symbols in form.learned.values() for symbol in symbols]
    inner = [symbol for symbol in learned if symbol.name not in model.variables.outputs]
    printer = _Printer(names, {symbol: names.fresh(f"z_{k}") for k, symbol in enumerate(inner, 1)})
    body = [rf"\section*{{{_text(model.name)}}}"]
    body += [rf"{_text(line)}\par" for line in correction_notes(form, names)]

    def section(title: str, equations: Iterable[tuple[str, sp.Expr]], text: str = "") -> None:
        if lines := [line for left, value in equations for line in printer.lines(left, value)]:
            aligned = " \\\\\n".join(lines)
            body.extend([rf"\subsection*{{{title}}}", text, r"\begin{align*}", aligned, r"\end{align*}"])

    units = [(form.time, model.time_unit)]
    units += [(s, model.variables.unit(s.name)) for s in [*form.states, *form.inputs, *form.parameters]]
    stated = [f"${printer(s)}$ in {_text(unit)}" for s, unit in units if unit]
    balances = ((rf"\frac{{d{printer(state)}}}{{dt}}", value) for state, value in form.derivatives.items())
    section("Balances", balances, f"Units: {', '.join(stated)}." if stated else "")
    apart = {*learned, *form.of_correction}
    section("Definitions", ((printer(s), v) for s, v in form.definitions.items() if s not in apart))
    section("Observations", ((printer(s), value) for s, value in form.observed_formulas().items()))
    section("Parameters", ((printer(s), sp.Float(value)) for s, value in form.parameters.items()))
    starts = {state: value for state, value in form.initial.items() if not math.isnan(value)}
    section("Start values", ((f"{printer(state)}(0)", sp.Float(value)) for state, value in starts.items()))
    for name, symbols in form.learned.items():
        block = model.learn[name]
        inputs = ", ".join(f"${printer(form.expression(text))}$" for text in block.inputs)
        outputs = ", ".join(f"${printer(sp.Symbol(output.name))}$" for output in block.outputs)
        text = f"A learner of type {block.learner.type} gives {outputs} from {inputs}. Numbers are rounded."
        equations = (pair for s in symbols for pair in printer.unnested(s, form.definitions[s]))
        section(f"Learned: {_text(name)}", equations, text)
    equations = (pair for s in form.of_correction for pair in printer.unnested(s, form.definitions[s]))
    section("Correction", equations, "Numbers are rounded.")
    return {path: "\n".join([*_PREAMBLE, *body, r"\end{document}"]) + "\n"}
