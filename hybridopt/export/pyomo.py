"""A module that builds a Pyomo.DAE model. Writing it does not need Pyomo."""

import functools
import keyword
import math
from collections.abc import Collection, Iterable
from pathlib import Path

import sympy as sp
from sympy.printing.str import StrPrinter

from ..model.model import Model
from ..results.predictor import Predictor
from .naming import Names, Printing, described
from .symbolic import ExportForm

_ATTRIBUTES = """
    activate active add_component block_data_objects cname clear clone collect_ctypes component
    component_data_iterindex component_data_objects component_map component_objects compute_statistics
    config construct contains_component create_instance ctype deactivate del_component dim display doc
    find_component fix_all_vars get_suffix_value getname id_index_map index index_set is_constructed
    is_indexed items keys load local_name model name nconstraints nobjectives nvariables parent_block
    parent_component pprint preprocess reconstruct root_block set_value solutions statistics to_string
    transfer_attributes_from type unfix_all_vars valid_problem_types values write
""".split()


class _Printer(Printing, StrPrinter):
    constant: Collection[sp.Symbol] = ()
    choice = "pyo.Expr_if({condition}, {first}, {second})"

    def _print_Unequality(self, value: sp.Ne) -> str:
        return self._count([sp.Eq(*value.args, evaluate=False)], "<= 0")

    def _print_And(self, value: sp.And) -> str:
        return self._count(value.args, f">= {len(value.args)}")

    def _print_Or(self, value: sp.Or) -> str:
        return self._count(value.args, ">= 1")

    def _print_Not(self, value: sp.Not) -> str:
        return self._count(value.args, "<= 0")

    def _count(self, conditions: Iterable[sp.Basic], test: str) -> str:
        """A condition in Pyomo is one comparison, so logic is written as a count of those that hold."""
        flags = (self.choice.format(condition=self(part), first=1, second=0) for part in conditions)
        return f"({' + '.join(flags)} {test})"

    def _print_Symbol(self, symbol: sp.Symbol) -> str:
        name = self.names(symbol)
        if name == "t":
            return name
        return f"m.{name}" if symbol in self.constant else f"m.{name}[t]"

    def _print_Function(self, value: sp.Expr) -> str:
        name = {sp.Abs: "abs", sp.ceiling: "pyo.ceil"}.get(type(value), f"pyo.{type(value).__name__}")
        return f"{name}({self(value.args[0])})"

    def _print_Pow(self, value: sp.Expr, rational: bool = True) -> str:
        return super()._print_Pow(value, rational=True)

    def _print_LatticeOp(self, value: sp.Expr) -> str:
        sign = "+" if isinstance(value, sp.Max) else "-"
        terms = map(self, value.args)
        return functools.reduce(lambda a, b: f"(({a} + ({b}) {sign} abs({a} - ({b})))/2)", terms)


def write(source: Model | Predictor, path: Path) -> dict[Path, str | bytes]:
    form = ExportForm(source)
    names = Names(form, [*keyword.kwlist, *_ATTRIBUTES])
    printer = _Printer(names)
    printer.constant = form.parameters
    body = ["m = pyo.ConcreteModel()", "m.t = dae.ContinuousSet(bounds=(0, horizon))"]
    for symbol, value in form.parameters.items():
        body.append(f"m.{names(symbol)} = pyo.Param(initialize={value!r}, mutable=True)")
    body += [f"m.{names(symbol)} = pyo.Var(m.t, initialize=0.0)" for symbol in form.inputs]
    slopes = {state: names.fresh(f"d{names(state)}_dt") for state in form.states}
    for (state, value), entry in zip(form.initial.items(), form.model.variables.states.values()):
        guess = 1.0 if math.isnan(value) else value
        body += [
            f"m.{names(state)} = pyo.Var(m.t, initialize={guess!r}, bounds={(entry.min, entry.max)!r})",
            f"m.{slopes[state]} = dae.DerivativeVar(m.{names(state)}, wrt=m.t)",
        ]
        if not math.isnan(value):
            body.append(f"m.{names(state)}[0].fix({value!r})")
    for symbol, value in (form.definitions | form.observed_formulas()).items():
        body.append(f"m.{names(symbol)} = pyo.Expression(m.t, rule=lambda m, t: {printer(value)})")
    for state, value in form.derivatives.items():
        rule = f"lambda m, t: m.{slopes[state]}[t] == {printer(value)}"
        body.append(f"m.{names.fresh(f'{names(state)}_balance')} = pyo.Constraint(m.t, rule={rule})")
    lines = [
        '"""' + "\n".join(described(form, names)),
        "",
        "The inputs u are free variables: fix them, or bound them and add an objective. Then discretise.",
        '"""',
        "",
        "import pyomo.dae as dae",
        "import pyomo.environ as pyo",
        "",
        "",
        "def build(horizon=1.0):",
        *(f"    {line}" for line in [*body, "return m"]),
    ]
    return {path: "\n".join(lines) + "\n"}
