"""The one C file of an FMU that depends on the model."""

from collections.abc import Iterable, Sequence

import sympy as sp

from ..c import CPrinter, statements
from ..naming import Names, described
from ..symbolic import ExportForm
from ..walk import Step
from .variables import Layout


def switches(form: ExportForm) -> list[sp.Expr]:
    """Values that change their sign where a derivative may jump."""
    derivatives = list(form.derivatives.values())
    values = [*derivatives, *(value for _, value in form.needed(derivatives))]
    relations = set().union(*(value.atoms(sp.Lt, sp.Le, sp.Gt, sp.Ge) for value in values))
    return sorted({relation.lhs - relation.rhs for relation in relations}, key=str)


def equations_code(layout: Layout, identifier: str) -> str:
    form = layout.form
    printer = CPrinter(Names(form, (), suffix="_"))
    printer.math_macros = {}
    amounts, after = form.events if layout.counter else ([], dict(zip(form.states, form.states)))
    crossings = switches(form)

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
    volume = [state.name for state in form.states].index(form.model.volume.name) if form.model.volume else -1
    lines += [f"#define VOLUME {volume} /* its place among the states, or -1 */", ""]
    lines.append(array("double", "DEFAULTS", (float(own.start or 0) for own in layout.variables)))
    lines.append(array("double", "NOMINALS", (own.nominal or 1.0 for own in layout.blocks["X"])))
    lines.append(array("int", "START_OF", layout.start_of))
    lines += function("rhs", *of(form.derivatives.values()))
    lines += function("jacobian", *form.jacobian())
    lines += function("observe", *of(layout.outputs.values()))
    lines += function("switches", *of(crossings))
    lines += function("after_events", *of(after.values()), amounts)
    return "\n".join(lines) + "\n"
