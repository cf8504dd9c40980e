"""The one place where a model becomes equations. Training, simulation, control and export all start here."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi as ca

from ..model.discrepancy import CorrectedModel
from ..model.effects import changed
from ..model.expressions import PLAIN, Arithmetic, evaluate
from ..model.model import Model
from .jump import Jump, basis_of


def column(entries: Any) -> ca.SX:
    return ca.densify(ca.vertcat(ca.SX(0, 1), *entries))


def _mean(values: Mapping[str, ca.SX], names: Sequence[str]) -> ca.SX:
    return sum(values[name] for name in names) / len(names)


class Equations:
    """A model's balances in terms of `symbols`: time, states, signals and parameters, by name.

    `learned(block, inputs)` gives a block's outputs. `named(name, expression)` sees every defined value,
    and may put a symbol in its place to keep the equations short. `arithmetic` carries out the operations.

    A corrected model's `deviations` are those at its knots, and by default zero. `offsets(inputs)` may stand in for
    the correction's own.
    """

    def __init__(
        self,
        model: Model,
        symbols: Mapping[str, ca.SX],
        learned: Callable[[str, ca.SX], ca.SX],
        named: Callable[[str, ca.SX], ca.SX] = lambda name, expression: expression,
        arithmetic: Arithmetic = PLAIN,
        deviations: ca.SX | None = None,
        offsets: Callable[[ca.SX], ca.SX] | None = None,
    ) -> None:
        self._deviations = deviations
        self._offsets = offsets
        self.model = model
        self.arithmetic = arithmetic
        self.values = dict(symbols)
        self.features: dict[str, ca.SX] = {}
        block_of = {output.name: name for name, block in model.learn.items() for output in block.outputs}
        self.values |= {
            name: self._ruled(name, symbols[name]) for name in model.variables.flows if name in symbols
        }
        for name in model.variables.order:
            if name in model.variables.formulas:
                self.values[name] = named(name, self._ruled(name, self(model.variables.formulas[name])))
            elif name in block_of and block_of[name] not in self.features:
                block = model.learn[block_of[name]]
                inputs = column(map(self, block.inputs))
                self.features[block_of[name]] = inputs
                outputs = learned(block_of[name], inputs)
                self.values |= {output.name: outputs[i] for i, output in enumerate(block.outputs)}
            if effects := model.variables.effects_on.get(name):
                self.values[name] = self(changed(name, model.variables.changeable[name], effects))

    def __call__(self, text: str) -> ca.SX:
        return evaluate(text, self.values, self.arithmetic)

    def _ruled(self, flow: str, rate: ca.SX) -> ca.SX:
        """With what the flow's rules add to it."""
        for signal, rule in self.model.variables.rate_rules.items():
            if rule.flow == flow:
                rate = rate + self.values[signal] * basis_of(rule, self.model, self.values)
        return rate

    @functools.cached_property
    def shown(self) -> Mapping[str, ca.SX]:
        """The values as they are observed and reported. Flows and learned outputs stay those of the balances."""
        model = self.model
        if not isinstance(model, CorrectedModel):
            return self.values
        correction = model.correction
        inputs = self.conditions()
        offsets = (self._offsets or correction.offsets)(inputs)
        excess = correction.range.excess(inputs)
        deviations = None if self._deviations is None else correction.deviations(inputs[0], self._deviations)
        values = dict(self.values)
        for k, (species, term) in enumerate(correction.terms.items()):
            deviation = None if deviations is None else deviations[k]
            for name in model.copies_of(species):
                values[name] = term.corrected(values[name], offsets[k], inputs[0], excess, deviation)
        for name in model.variables.order:
            if name in model.define:
                values[name] = evaluate(model.define[name], values, self.arithmetic)
        return values

    def conditions(self) -> ca.SX:
        """A corrected model's. Those of an ensemble as one model are its members' mean."""
        model = self.model
        assert isinstance(model, CorrectedModel)
        values = self.values | {name: _mean(self.values, names) for name, names in model.copies.items()}
        return column(evaluate(text, values) for text in model.correction.conditions.texts)

    def observed(self) -> dict[str, ca.SX]:
        entries = self.model.observe.items()
        return {name: evaluate(entry.value or name, self.shown, self.arithmetic) for name, entry in entries}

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
        readers = model.readers if isinstance(model, CorrectedModel) else ()
        for name, state in model.states.items():
            terms[name] = evaluate(state.ode, self.shown if name in readers else self.values, self.arithmetic)
        return terms | self._changes(terms)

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
        return terms | self._changes(terms)

    def derivatives(self) -> ca.SX:
        return column(self.conversion().values()) + column(self.transport().values())

    def jump(self, amounts: Sequence[ca.SX]) -> Jump:
        """For these amounts of the model's `events`."""
        values = self.values
        jump = Jump(self.model, values, self, amounts)
        for name, state in self.model.states.items():
            for flow in self.model.variables.flows if state.counts_boluses else ():
                if (per_volume := self.per_volume(state.ode, flow)) is not None:
                    jump.states[name] = jump.states[name] + per_volume * jump.volumes[flow]
        jump.states = self._followed(jump.states)
        return jump

    def truth(self, condition: str) -> ca.SX:
        """1 where it holds, and else 0."""
        return self(f"where({condition}, 1, 0)")

    def reset(self, due: Sequence[ca.SX], gate: Callable[[ca.SX, ca.SX], ca.SX]) -> dict[str, ca.SX]:
        """The states after the `[[events]]` that are due. All read the values from before, and the last one wins."""
        states = {name: self.values[name] for name in self.model.variables.states}
        for event, is_due in zip(self.model.events, due):
            for name, text in event.set.items():
                states[name] = ca.if_else(is_due, gate(is_due, self(text)), states[name])
        return self._followed(states)

    def _followed(self, states: dict[str, ca.SX]) -> dict[str, ca.SX]:
        """The states after a jump, with those that add up the changes of others."""
        changes = self._changes({name: value - self.values[name] for name, value in states.items()})
        return states | {name: self.values[name] + change for name, change in changes.items()}

    def per_volume(self, text: str, flow: str) -> ca.SX | None:
        """What each volume of a flow adds to the expression's integral, or None if that depends on its rate."""
        model = self.model
        rate = ca.SX.sym("rate")
        values = self.values | {flow: rate}
        for name in model.variables.order:
            if name in model.define:
                values[name] = evaluate(model.define[name], values)
        integrand = ca.SX(evaluate(text, values))
        slope = ca.densify(ca.jacobian(integrand, rate))
        return None if ca.depends_on(slope, rate) else slope

    def _changes(self, terms: Mapping[str, ca.SX]) -> dict[str, ca.SX]:
        """For the states that add up the changes of others, given the terms of those."""
        model = self.model
        if not isinstance(model, CorrectedModel):
            return {}
        followed = model.correction.conditions.changes.items()
        return {name: _mean(terms, model.copies_of(state)) for name, state in followed}

    def _carried_in(self, species: str, volumes: Mapping[str, ca.SX]) -> ca.SX:
        feeds = self.model.feeds.items()
        amounts = (volumes[name] * self(feed.composition.get(species, "0")) for name, feed in feeds)
        return sum(amounts, ca.SX(0))
