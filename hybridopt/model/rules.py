"""Feeding rules: flows and boluses whose size follows the culture. Each is a column of a run's table.

    F_per_V, F_per_X              a rate of so much per volume, or per amount of X in the vessel
    F_bolus_per_V, F_bolus_per_X  a bolus likewise
    G_to_S, G_below_S             a bolus that brings S up to a target, if it is below a threshold

A flow's `rules` say which of these its equations read. They are found from the table or the problem, so that a
model with no rules pays nothing for them.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Literal, NamedTuple, TypeVar

from ..base.errors import InputError, require_known
from ..base.records import require
from ..data.headers import companion
from .sections import Sections

Kind = Literal["per", "bolus_per", "to"]
KINDS: tuple[Kind, ...] = ("per", "bolus_per", "to")
AnyModel = TypeVar("AnyModel", bound=Sections)


class Rule(NamedTuple):
    flow: str
    kind: Kind
    state: str

    @classmethod
    def of(cls, flow: str, role: str) -> "Rule":
        for kind in KINDS:
            if role.startswith(f"{kind}_"):
                return cls(flow, kind, role.removeprefix(f"{kind}_"))
        raise InputError(f"'{role}' is no rule. Write it like per_V, bolus_per_X or to_S.")

    @property
    def role(self) -> str:
        return f"{self.kind}_{self.state}"

    @property
    def column(self) -> str:
        return f"{self.flow}_{self.role}"

    @property
    def threshold_role(self) -> str:
        return f"below_{self.state}"

    def check(self, model: Sections) -> None:
        if self.kind != "to":
            volume = [model.volume.name] if model.volume else []
            require_known("species or volume", [self.state], [*model.species, *volume])
            return
        require_known("species", [self.state], model.species)
        require(
            self.flow in model.feeds and self.state in model.feeds[self.flow].composition,
            f"'{self.flow}' carries no '{self.state}', so it cannot top it up. Add that to its composition.",
        )


def rule_named(model: Sections, column: str) -> Rule | None:
    """The rule that a name is spelled like, whether or not the model has its state."""
    flows = [*model.feeds, *model.outflows]
    for flow in sorted(flows, key=lambda name: not column.startswith(name)):
        role = companion(column, flow) or ""
        if role.startswith(tuple(f"{kind}_" for kind in KINDS)):
            return Rule.of(flow, role)
    return None


def with_rules(model: AnyModel, rules: Iterable[Rule]) -> AnyModel:
    """The model with these rules too. Its states and parameters stay as they are."""
    feeds, outflows = dict(model.feeds), dict(model.outflows)
    for rule in rules:
        if (feed := feeds.get(rule.flow)) and rule.role not in feed.rules:
            feeds[rule.flow] = replace(feed, rules=[*feed.rules, rule.role])
        elif (outflow := outflows.get(rule.flow)) and rule.role not in outflow.rules:
            outflows[rule.flow] = replace(outflow, rules=[*outflow.rules, rule.role])
    is_same = model.feeds == feeds and model.outflows == outflows
    return model if is_same else replace(model, feeds=feeds, outflows=outflows)
