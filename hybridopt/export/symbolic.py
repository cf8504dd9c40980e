"""The one symbolic form that every format prints."""

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping

import casadi as ca
import sympy as sp

from ..dynamics.equations import Equations, column
from ..model.discrepancy import correction_of
from ..model.model import Model
from ..model.names import fresh
from ..model.variables import column_of
from ..results.predictor import Predictor
from .source import Source
from .walk import Step, to_expressions


class Symbolic:
    """A model in SymPy, under the user's names. `hybridopt.to_sympy` makes one.

    time, states, inputs: symbols
    initial, parameters:  symbol -> value
    definitions:          symbol -> expression, each after those that it reads, learned ones included
    learned:              block -> the symbols among the definitions that belong to it
    derivatives:          state -> expression
    observed:             name -> expression
    """

    def __init__(self, source: Source) -> None:
        self._source = source
        self._model = source.model
        self._taken = {*source.symbols, *source.model.variables.declared, *source.model.observe}
        self.time = sp.Symbol("t")
        self.states = [sp.Symbol(name) for name in source.initial]
        self.inputs = [sp.Symbol(name) for name in self._model.variables.signals]
        self.initial = dict(zip(self.states, source.initial.values()))
        self.parameters = {sp.Symbol(name): value for name, value in source.parameters.items()}
        self.definitions: dict[sp.Symbol, sp.Expr] = {}
        self.learned: dict[str, list[sp.Symbol]] = {}
        self._of_correction: list[sp.Symbol] = []
        self._equations = Equations(
            self._model, source.symbols, self._block, self._named, offsets=self._offsets
        )
        conversion = self._written(self._equations.conversion())
        transport = self._written(self._equations.transport())
        self.derivatives = {state: conversion[state.name] + transport[state.name] for state in self.states}
        self.observed = self._written(self._equations.observed())

    def __repr__(self) -> str:
        return "\n".join(f"d{state}/dt = {value}" for state, value in self.derivatives.items())

    def _named(self, name: str, value: ca.SX) -> ca.SX:
        self.definitions[sp.Symbol(name)] = to_expressions([value])[1][0]
        return ca.SX.sym(name)

    def _block(self, name: str, inputs: ca.SX) -> ca.SX:
        outputs = [output.name for output in self._model.learn[name].outputs]
        values = self._source.learned[name].expression(inputs)
        steps, found = to_expressions(ca.vertsplit(values), self._numbered(f"{name}_"))
        steps += zip(map(sp.Symbol, outputs), found)
        self.definitions |= steps
        self.learned[name] = [symbol for symbol, _ in steps]
        return column(map(ca.SX.sym, outputs))

    def _offsets(self, inputs: ca.SX) -> ca.SX:
        correction = correction_of(self._model)
        assert correction
        outputs = [self._fresh(f"{name}_offset") for name in correction.terms]
        steps, found = to_expressions(ca.vertsplit(correction.offsets(inputs)), self._numbered("gp_"))
        steps += zip(outputs, found)
        self.definitions |= steps
        self._of_correction = [symbol for symbol, _ in steps]
        return column(ca.SX.sym(symbol.name) for symbol in outputs)

    def _written(self, values: Mapping[str, ca.SX]) -> dict[str, sp.Expr]:
        return dict(zip(values, to_expressions([ca.densify(value) for value in values.values()])[1]))

    def _fresh(self, name: str) -> sp.Symbol:
        name = fresh(name, self._taken)
        self._taken.add(name)
        return sp.Symbol(name)

    def _numbered(self, stem: str) -> Callable[[], sp.Symbol]:
        count = itertools.count(1)
        return lambda: self._fresh(f"{stem}{next(count)}")


class ExportForm(Symbolic):
    """A `Symbolic` with what the formats need beside it. It is not public API."""

    def __init__(self, source: Model | Predictor, eventful: bool = False) -> None:
        self.source = Source(source, eventful)
        self.model = self.source.model
        super().__init__(self.source)
        self.of_correction = self._of_correction  # the definitions that make up a correction's offsets
        self.vectors = {"x": self.states, "u": self.inputs, "p": list(self.parameters)}

    def expression(self, text: str) -> sp.Expr:
        """Of a formula in the model's names."""
        return to_expressions([self._equations(text)])[1][0]

    def fresh(self, name: str) -> sp.Symbol:
        """A symbol that is not yet in use."""
        return self._fresh(name)

    def observed_formulas(self) -> dict[sp.Symbol, sp.Expr]:
        """The observed values that are not simply the variable of their name."""
        return {sp.Symbol(name): value for name, value in self.observed.items() if value != sp.Symbol(name)}

    def needed(self, values: Iterable[sp.Expr]) -> list[Step]:
        """The definitions behind these values, in order."""
        wanted = set().union(*(value.free_symbols for value in values))
        steps = []
        for symbol, value in reversed(self.definitions.items()):
            if symbol in wanted:
                wanted |= value.free_symbols
                steps.append((symbol, value))
        return steps[::-1]

    @functools.cached_property
    def events(self) -> tuple[list[sp.Symbol], dict[sp.Symbol, sp.Expr]]:
        """The model's `events`, such as the volumes of a sample and of each bolus, and the states after them."""
        volumes = [self._fresh(column_of(*role)) for role in self._model.variables.events]
        after = self._written(self._equations.jump([ca.SX.sym(volume.name) for volume in volumes]).states)
        return volumes, dict(zip(self.states, after.values()))

    def jacobian(self) -> tuple[list[Step], list[sp.Expr]]:
        """Of the derivatives with respect to the states, row by row."""
        states = column(self.source.symbols[name] for name in self.model.variables.states)
        # In forward mode, since reverse mode lets the unused branch of a `where` spoil the result.
        derivatives = self.source.equations().derivatives()
        matrix = ca.densify(ca.jacobian(derivatives, states, {"allow_reverse": False}))
        return to_expressions(ca.vertsplit(ca.vec(matrix.T)), self._numbered("w"))


def to_sympy(source: Model | Predictor) -> Symbolic:
    """A mechanistic model, a fit or an ensemble as SymPy expressions.

    source: a model with no learned part, a fit, or an ensemble, whose members each get states of their own

    With a Gaussian-process correction, the `observed` values are the corrected ones. The states then include helpers,
    such as `elapsed`, which start at zero.

    Raises an `InputError` for a lagged fit, and for a model whose learners were not fitted.

    Example:
        form = ho.to_sympy(fit)
        print(form.derivatives[form.states[0]])
    """
    return Symbolic(Source(source))
