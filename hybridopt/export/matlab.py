"""A function file for MATLAB's ode15s, which Octave runs too."""

import math
from pathlib import Path

from sympy.printing.octave import OctaveCodePrinter

from ..base.records import require
from ..model.model import Model
from ..results.predictor import Predictor
from .naming import Names, Printing, described, spelled
from .symbolic import ExportForm

_RESERVED = """
    break case catch classdef continue do else elseif end end_try_catch end_unwind_protect endclassdef
    endenumeration endevents endfor endfunction endif endmethods endparfor endproperties endspmd endswitch
    endwhile endarguments for function global if otherwise parfor persistent return spmd switch try until
    unwind_protect unwind_protect_cleanup while arguments exp log sqrt abs sin cos tan atan sinh cosh tanh
    floor ceil min max pi nargin isa NaN x u p y dxdt where
""".split()
_WHERE = (
    "",
    "function value = where(condition, a, b)",
    "if condition, value = a; else, value = b; end",
    "end",
)


class _Printer(Printing, OctaveCodePrinter):
    words = {"and": "&&", "or": "||", "not": "~", "!=": "~="}
    choice = "where({condition}, {first}, {second})"


def write(source: Model | Predictor, path: Path) -> dict[Path, str | bytes]:
    name = path.stem
    require(
        name == spelled(name) and name not in _RESERVED,
        f"MATLAB calls a function by its file's name, and cannot call '{name}'. Try {spelled(name)}_rhs.m.",
    )
    form = ExportForm(source)
    printer = _Printer(Names(form, [*_RESERVED, name]))
    initial = "; ".join("NaN" if math.isnan(value) else repr(value) for value in form.initial.values())
    usage = [
        "",
        f"{name}() returns the start values. u is a vector, or a function of t that returns one. p is optional:",
        f"    [t, x] = ode15s(@(t, x) {name}(t, x, u), [0 10], {name}());",
    ]
    body = [
        f"if nargin == 0, dxdt = [{initial}]; return; end",
        "if nargin < 3, u = []; end",
        f"if nargin < 4, p = [{'; '.join(map(repr, form.parameters.values()))}]; end",
        "if isa(u, 'function_handle'), u = u(t); end",
    ]
    for vector, symbols in form.vectors.items():
        body += [f"{printer(symbol)} = {vector}({i});" for i, symbol in enumerate(symbols, 1)]
    body += [f"{printer(symbol)} = {printer(value)};" for symbol, value in form.definitions.items()]
    for vector, values in (("dxdt", form.derivatives), ("y", form.observed)):
        body += [f"{vector} = [", *(f"    ({printer(value)});" for value in values.values()), "];"]
    head = [f"% {line}".rstrip() for line in described(form, printer.names) + usage]
    lines = [f"function [dxdt, y] = {name}(t, x, u, p)", *head, *body, "end"]
    if any("where(" in line for line in body):
        lines += _WHERE
    return {path: "\n".join(lines) + "\n"}
