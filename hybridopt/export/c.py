"""C99 source and header for the right-hand side, its Jacobian and the observations."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path

import sympy as sp
from sympy.printing.c import C99CodePrinter

from ..base.records import require
from ..model.model import Model
from ..results.predictor import Predictor
from .naming import Names, Printing, described, spelled
from .symbolic import ExportForm
from .walk import Step


class CPrinter(Printing, C99CodePrinter):
    def _print_Integer(self, value: sp.Expr) -> str:
        return f"{value}.0"

    def _print_Abs(self, value: sp.Expr) -> str:
        """Also of a sum of comparisons, for which SymPy would choose the `abs` of integers."""
        return f"fabs({self(value.args[0])})"


def write(source: Model | Predictor, path: Path) -> dict[Path, str | bytes]:
    require(path.suffix.lower() != ".h", "name the .c file. The header is written beside it.")
    form = ExportForm(source)
    stem = spelled(path.stem)
    printer = CPrinter(Names(form, (), suffix="_"))  # no keyword or standard macro ends in an underscore
    printer.math_macros = {}  # M_SQRT2 and the like are not standard C
    derivatives = list(form.derivatives.values())
    observed = list(form.observed.values())
    functions = {
        "rhs": ("dxdt", "The derivatives of the states.", form.needed(derivatives), derivatives),
        "jacobian": ("jac", "d(dxdt[i])/d(x[j]), at jac[i*NX + j].", *form.jacobian()),
        "observe": ("y", "The observed values.", form.needed(observed), observed),
    }
    sizes = {"NX": form.states, "NU": form.inputs, "NP": form.parameters, "NY": observed}
    header = ["/*", *(f" * {line}".rstrip() for line in described(form, printer.names)), " */"]
    header += [f"#ifndef {stem.upper()}_H", f"#define {stem.upper()}_H", ""]
    header += [f"#define {stem.upper()}_{key} {len(entries)}" for key, entries in sizes.items()]
    header += ["", "#ifdef __cplusplus", 'extern "C" {', "#endif", ""]
    code = ["#include <math.h>", ""]
    for name, given in (("initial", form.initial.values()), ("parameters", form.parameters.values())):
        numbers = ", ".join("NAN" if math.isnan(value) else repr(value) for value in given)
        header.append(f"extern const double {stem}_{name}[];")
        code.append(f"const double {stem}_{name}[] = {{{numbers or '0.0'}}};")
    for name, (result, what, steps, values) in functions.items():
        arguments = f"double t, const double *x, const double *u, const double *p, double *{result}"
        signature = f"void {stem}_{name}({arguments})"
        body = [f"    {line}" for line in statements(form, printer, result, steps, values)]
        header += ["", f"/* {what} */", f"{signature};"]
        code += ["", signature, "{", *body, "}"]
    header += ["", "#ifdef __cplusplus", "}", "#endif", "#endif"]
    return {path: "\n".join(code) + "\n", path.with_suffix(".h"): "\n".join(header) + "\n"}


def statements(
    form: ExportForm, printer: CPrinter, result: str, steps: Sequence[Step], values: Sequence[sp.Expr]
) -> Iterable[str]:
    read = set().union(*(value.free_symbols for value in [*values, *(value for _, value in steps)]))
    yield f"(void)t; (void)x; (void)u; (void)p; (void){result};"
    for vector, symbols in form.vectors.items():
        yield from (f"const double {printer(s)} = {vector}[{i}];" for i, s in enumerate(symbols) if s in read)
    for symbol, value in steps:
        if symbol in read:
            yield f"const double {printer(symbol)} = {printer(value)};"
    yield from (f"{result}[{i}] = {printer(value)};" for i, value in enumerate(values))
