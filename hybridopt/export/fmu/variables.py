"""What an FMU shows to the tool that imports it."""

import math
from statistics import fmean
from typing import NamedTuple

import sympy as sp

from ...base.errors import listed
from ...base.records import require
from ...model.names import fresh
from ...model.variables import column_of
from ..symbolic import ExportForm


class Variable(NamedTuple):
    """A real variable. One without a `start` is calculated."""

    name: str
    causality: str
    variability: str
    unit: str | None
    description: str = ""
    start: float | None = None
    nominal: float | None = None


class Layout:
    """The variables in `blocks`. Laid end to end they are one array in C, and a value reference is a place in it.

    outputs:  the expression of each
    start_of: for each state, which of the start values it takes, or -1 for a helper that starts at zero
    """

    def __init__(self, form: ExportForm) -> None:
        self.form = form
        self._variables = form.model.variables
        self._taken: set[str] = set()
        self._copies: dict[str, list[sp.Symbol]] = {}  # of a state, in the members of an ensemble
        for state in form.states:
            if state.name in form.source.origin:
                self._copies.setdefault(form.source.origin[state.name][1], []).append(state)
        self.outputs = form.observed | self._unobserved()
        starts = self._starts()
        places = {state: k for k, states in enumerate(starts.values()) for state in states}
        self.start_of = [places.get(state, -1) for state in form.states]
        events = self._variables.events if form.model.volume else []
        # The user's own names come first, so that they are the ones to stay as they are.
        blocks = {
            "U": [self._input(symbol.name) for symbol in form.inputs],
            "Y": [self._output(name) for name in self.outputs],
            "P": [self._parameter(symbol.name, value) for symbol, value in form.parameters.items()],
            "START": [self._start(name, states) for name, states in starts.items()],
            "AMOUNT": [self._amount(name, role) for name, role in events],
            "X": [self._state(state) for state in form.states],
            "DX": [self._derivative(state.name) for state in form.states],
            "TIME": [Variable("time", "independent", "continuous", form.model.time_unit)],
        }
        self.blocks = {key: [v._replace(name=self._free(v.name)) for v in own] for key, own in blocks.items()}
        self.counter = self._free("event_number") if events else None

    @property
    def variables(self) -> list[Variable]:
        return [variable for block in self.blocks.values() for variable in block]

    def places(self, block: str) -> range:
        keys = list(self.blocks)
        first = sum(len(self.blocks[key]) for key in keys[: keys.index(block)])
        return range(first, first + len(self.blocks[block]))

    def _free(self, name: str) -> str:
        name = fresh(name, self._taken)
        self._taken.add(name)
        return name

    def _unobserved(self) -> dict[str, sp.Expr]:
        """The states that nobody measures, such as the volume, as the members' mean."""
        shown = self.form.source.predictor.model.variables.shown
        copies = {k: own for k, own in self._copies.items() if k in shown and k not in self.form.observed}
        return {name: sp.Add(*own) / len(own) for name, own in copies.items()}

    def _starts(self) -> dict[str, list[sp.Symbol]]:
        """The members share a start value, unless each has estimated its own."""
        starts: dict[str, list[sp.Symbol]] = {}
        for name, copies in self._copies.items():
            if len(copies) > 1 and any(self._variables.states[own.name].estimate_initial for own in copies):
                starts |= {own.name: [own] for own in copies}
            else:
                starts[name] = copies
        unknown = [name for name, own in starts.items() if math.isnan(self.form.initial[own[0]])]
        require(not unknown, f"an FMU needs a start value for {listed(unknown)}. Give one in the model.")
        return starts

    def _input(self, name: str) -> Variable:
        entry = self.form.model.inputs.get(name)
        if entry is None:
            meaning = "The flow rate" * (name in self._variables.flows)
        elif entry.of:
            meaning = f"1 if {entry.of} is {entry.category or 'none of those in training'}, and else 0"
        else:
            meaning = "The model has no default for this input, so set it" * (entry.default is None)
        start = (entry and entry.default) or 0.0
        return Variable(name, "input", "continuous", self._variables.unit(name), meaning, start)

    def _output(self, name: str) -> Variable:
        own = name if name in self.form.observed else self._copies[name][0].name
        return Variable(name, "output", "continuous", self._variables.unit(own))

    def _parameter(self, name: str, value: float) -> Variable:
        return Variable(name, "parameter", "tunable", self._variables.unit(name), start=value)

    def _start(self, name: str, states: list[sp.Symbol]) -> Variable:
        values = {self.form.initial[state] for state in states}
        value = values.pop() if len(values) == 1 else fmean(self.form.initial[state] for state in states)
        unit = self._variables.states[states[0].name].unit
        return Variable(f"{name}_initial", "parameter", "fixed", unit, f"The start value of {name}", value)

    def _amount(self, name: str, role: str) -> Variable:
        unit = self._variables.unit_of(name, role)
        meaning = "Acts once, each time that event_number changes"
        return Variable(column_of(name, role), "input", "discrete", unit, meaning, 0.0)

    def _state(self, state: sp.Symbol) -> Variable:
        """Its nominal value sets an absolute tolerance, which must resolve a small inoculum too."""
        source = self.form.source
        sizes = [abs(self.form.initial[state])]
        if state.name in source.origin:
            member, name = source.origin[state.name]
            system = source.predictor.record.members[member].system
            sizes.append(dict(zip(system.model.variables.integrated, system.state_scale)).get(name, 0.0))
        nominal = float(min((size for size in sizes if size > 0), default=1.0))
        unit = self._variables.states[state.name].unit
        return Variable(f"state.{state.name}", "local", "continuous", unit, nominal=nominal)

    def _derivative(self, name: str) -> Variable:
        unit, time = self._variables.states[name].unit, self.form.model.time_unit
        rate = f"{f'({unit})' if '/' in unit else unit}/{time}" if unit and time else None
        return Variable(f"der(state.{name})", "local", "continuous", rate)
