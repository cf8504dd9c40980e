"""What happens at one instant, in order: a sample, withdrawals through outflows, boluses, and last the top-ups."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi as ca

from ..model.model import Model
from ..model.rules import Rule


def basis_of(rule: Rule, model: Model, values: Mapping[str, Any]) -> Any:
    """What a flow is in proportion to: the volume, or the amount of a species."""
    assert model.volume
    volume = values[model.volume.name]
    return values[rule.state] * volume if rule.state in model.species else volume


class Jump:
    """`amounts` follow the model's `events`. `evaluate` gives an expression's value just before them.

    states:     afterwards
    volumes:    what has passed, for "sample" and for each flow
    shortfalls: for each top-up, how far its species is below the threshold when its turn comes
    """

    def __init__(
        self,
        model: Model,
        values: Mapping[str, ca.SX],
        evaluate: Callable[[str], ca.SX],
        amounts: Sequence[ca.SX],
    ) -> None:
        variables = model.variables
        given = dict(zip(variables.events, amounts))
        self._model = model
        self._evaluate = evaluate
        self.states = {name: values[name] for name in variables.states}
        self.volumes = {"sample": amounts[0]} | {name: given[name, "bolus"] for name in variables.flows}
        self.shortfalls: list[ca.SX] = []
        if not model.volume:
            return
        self._volume = model.volume.name
        for rule in variables.rules_of("bolus_per"):
            ruled = given[rule.flow, rule.role] * basis_of(rule, model, values)
            self.volumes[rule.flow] = self.volumes[rule.flow] + ruled
        self._withdraw(self.volumes["sample"], {})
        for name, outflow in model.outflows.items():
            self._withdraw(self.volumes[name], outflow.retain)
        self._add({name: self.volumes[name] for name in model.feeds})
        for rule in variables.rules_of("to"):
            self._top_up(rule, given[rule.flow, rule.role], given[rule.flow, rule.threshold_role])

    def _withdraw(self, volume: ca.SX, retain: Mapping[str, str]) -> None:
        """As the same volume would leave at any rate: what is held back gets more concentrated meanwhile."""
        before = self.states[self._volume]
        for name, share in retain.items():
            self.states[name] = self.states[name] / (1 - volume / before) ** self._evaluate(share)
        self.states[self._volume] = before - volume

    def _add(self, volumes: Mapping[str, ca.SX]) -> None:
        added = sum(volumes.values(), ca.SX(0))
        self.states[self._volume] = total = self.states[self._volume] + added
        for name in self._model.species:
            carried = sum((own * self._strength(feed, name) for feed, own in volumes.items()), ca.SX(0))
            self.states[name] = self.states[name] + (carried - added * self.states[name]) / total

    def _top_up(self, rule: Rule, target: ca.SX, threshold: ca.SX) -> None:
        """A target of zero stands for no top-up."""
        level = self.states[rule.state]
        needed = (
            self.states[self._volume] * (target - level) / (self._strength(rule.flow, rule.state) - target)
        )
        volume = ca.if_else(ca.logic_and(target > 0, level < threshold), needed, 0)
        self.shortfalls.append(threshold - level)
        self.volumes[rule.flow] = self.volumes[rule.flow] + volume
        self._add({rule.flow: volume})

    def _strength(self, feed: str, species: str) -> ca.SX:
        return self._evaluate(self._model.feeds[feed].composition.get(species, "0"))
