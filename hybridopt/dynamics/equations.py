"""The one place where a model becomes equations. Training, simulation, control and export all start here."""

from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca

from ..model.expressions import PLAIN, Arithmetic, evaluate
from ..model.model import Model


def column(entries: Any) -> ca.SX:
    return ca.densify(ca.vertcat(ca.SX(0, 1), *entries))


class Equations:
    """A model's balances in terms of `symbols`: time, states, signals and parameters, by name.

    `learned(block, inputs)` gives a block's outputs. `named(name, expression)` sees every defined value,
    and may put a symbol in its place to keep the equations short. `arithmetic` carries out the operations.
    """

    def __init__(
        self,
        model: Model,
        symbols: Mapping[str, ca.SX],
        learned: Callable[[str, ca.SX], ca.SX],
        named: Callable[[str, ca.SX], ca.SX] = lambda name, expression: expression,
        arithmetic: Arithmetic = PLAIN,
    ) -> None:
        self.model = model
        self.arithmetic = arithmetic
        self.values = dict(symbols)
        self.features: dict[str, ca.SX] = {}
        block_of = {output.name: name for name, block in model.learn.items() for output in block.outputs}
        for name in model.variables.order:
            if name in model.variables.formulas:
                self.values[name] = named(name, self(model.variables.formulas[name]))
            elif block_of[name] not in self.features:
                block = model.learn[block_of[name]]
                inputs = column(map(self, block.inputs))
                self.features[block_of[name]] = inputs
                outputs = learned(block_of[name], inputs)
                self.values |= {output.name: outputs[i] for i, output in enumerate(block.outputs)}

    def __call__(self, text: str) -> ca.SX:
        return evaluate(text, self.values, self.arithmetic)

    def observed(self) -> dict[str, ca.SX]:
        return {name: self(entry.value or name) for name, entry in self.model.observe.items()}

    def transfer(self, species: str) -> ca.SX:
        """Gas exchange, per volume."""
        gas = self.model.gas[species]
        return self(gas.kla) * (self(gas.saturation) - self.values[species])

    def conversion(self) -> dict[str, ca.SX]:
        """Each state's derivative apart from flows: reactions, gas exchange and written-out equations."""
        model = self.model
        terms = {name: ca.SX(0) for name in model.variables.states}
        for reaction in model.reactions:
            rate = self(reaction.law)
            for name, coefficient in reaction.stoichiometry.items():
                terms[name] = terms[name] + self(coefficient) * rate
        terms |= {name: terms[name] + self.transfer(name) for name in model.gas}
        return terms | {name: self(state.ode) for name, state in model.states.items()}

    def transport(self) -> dict[str, ca.SX]:
        """Each state's derivative through feeds and outflows."""
        model = self.model
        values = self.values
        terms = {name: ca.SX(0) for name in model.variables.states}
        if model.volume:
            inflow = sum((values[name] for name in model.feeds), ca.SX(0))
            terms[model.volume.name] = inflow - sum((values[name] for name in model.outflows), ca.SX(0))
            for name in model.species:
                held = (values[k] * self(flow.retain.get(name, "0")) for k, flow in model.outflows.items())
                carried = self._carried_in(name, values) - (inflow - sum(held, ca.SX(0))) * values[name]
                terms[name] = carried / values[model.volume.name]
        return terms

    def derivatives(self) -> ca.SX:
        return column(self.conversion().values()) + column(self.transport().values())

    def after_events(self, sample: ca.SX, boluses: Mapping[str, ca.SX]) -> dict[str, ca.SX]:
        """The states once a sample has been withdrawn and then the boluses have been added."""
        model = self.model
        values = self.values
        after = {name: values[name] for name in model.variables.states}
        if model.volume:
            added = sum(boluses.values(), ca.SX(0))
            volume = values[model.volume.name] - sample + added
            after[model.volume.name] = volume
            for name in model.species:
                after[name] = values[name] + (self._carried_in(name, boluses) - added * values[name]) / volume
        return after

    def _carried_in(self, species: str, volumes: Mapping[str, ca.SX]) -> ca.SX:
        feeds = self.model.feeds.items()
        amounts = (volumes[name] * self(feed.composition.get(species, "0")) for name, feed in feeds)
        return sum(amounts, ca.SX(0))
