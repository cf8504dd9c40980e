"""The one C file of an FMU that depends on the model."""

import math
from collections.abc import Iterable, Sequence

import sympy as sp

from ..c import CPrinter, statements
from ..naming import Names, described
from ..symbolic import ExportForm
from ..walk import Step
from .variables import Layout


def switches(form: ExportForm) -> list[sp.Expr]:
    """Values that change their sign where a derivative may jump."""
    gaps = {relation.lhs - relation.rhs for relation in _parts(form, sp.Lt, sp.Le, sp.Gt, sp.Ge)}
    waves = {sp.sin(math.pi * rounding.args[0], evaluate=False) for rounding in _roundings(form)}
    return sorted(gaps | waves, key=str)


def _roundings(form: ExportForm) -> list[sp.Expr]:
    return sorted(_parts(form, sp.floor, sp.ceiling), key=str)


def _parts(form: ExportForm, *kinds: type) -> set[sp.Expr]:
    """Of the derivatives."""
    derivatives = list(form.derivatives.values())
    values = [*derivatives, *(value for _, value in form.needed(derivatives))]
    return set().union(*(value.atoms(*kinds) for value in values))


def equations_code(layout: Layout, identifier: str) -> str:
    form = layout.form
    printer = CPrinter(Names(form, (), suffix="_"))
    printer.math_macros = {}
    amounts, after = form.events if layout.counter else ([], dict(zip(form.states, form.states)))
    crossings, roundings = switches(form), _roundings(form)

    def function(
        name: str, steps: Sequence[Step], values: Sequence[sp.Expr], given: Sequence[sp.Symbol] | None = None
    ) -> list[str]:
        arguments = "double t, const double *x, const double *u, const double *p, double *out"
        body = list(statements(form, printer, "out", steps, values))
        if given is not None:
            arguments += ", const double *amounts"
            reads = [f"const double {printer(symbol)} = amounts[{k}];" for k, symbol in enumerate(given)]
            body = ["(void)amounts;", *reads, *body]
        return ["", f"static void {name}({arguments})", "{", *(f"    {line}" for line in body), "}"]

    def of(values: Iterable[sp.Expr]) -> tuple[list[Step], list[sp.Expr]]:
        values = list(values)
        return form.needed(values), values

    def array(kind: str, name: str, values: Iterable[float]) -> str:
        return f"static const {kind} {name}[] = {{{', '.join(map(repr, values)) or 0}}};"

    lines = ["/*", *(f" * {line}".rstrip() for line in described(form, printer.names)), " */"]
    lines += ["#include <math.h>", "", f"#define MODEL_PREFIX {identifier}_", ""]
    for key in layout.blocks:
        lines += [
            f"#define AT_{key} {layout.places(key).start}",
            f"#define N_{key} {len(layout.places(key))}",
        ]
    lines += [f"#define N_VALUES {len(layout.variables)}", f"#define N_SWITCHES {len(crossings)}"]
    lines.append(f"#define N_ROUNDINGS {len(roundings)}")
    volume = [state.name for state in form.states].index(form.model.volume.name) if form.model.volume else -1
    lines += [f"#define VOLUME {volume} /* its place among the states, or -1 */", ""]
    lines.append(array("double", "DEFAULTS", (float(own.start or 0) for own in layout.variables)))
    lines.append(array("double", "NOMINALS", (own.nominal or 1.0 for own in layout.blocks["X"])))
    lines.append(array("int", "START_OF", layout.start_of))
    lines += function("rhs", *of(form.derivatives.values()))
    lines += function("jacobian", *form.jacobian())
    lines += function("observe", *of(layout.outputs.values()))
    lines += function("switches", *of(crossings))
    lines += function("roundings", *of(roundings))
    lines += function("after_events", *of(after.values()), amounts)
    return "\n".join(lines) + "\n"
