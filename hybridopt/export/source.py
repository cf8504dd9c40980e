"""Whatever is exported, as one system of equations with all its numbers."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import casadi as ca

from ..base.records import require
from ..dynamics.equations import Equations
from ..model import expressions
from ..model.expressions import Node
from ..model.model import Model
from ..results.interface import Member
from ..results.unfitted import as_predictor


class Source:
    """`initial` is NaN where neither the model nor a fit has a value. A per-run parameter is its mean."""

    def __init__(self, source: Any) -> None:
        self.predictor = predictor = as_predictor(source)
        require(
            not predictor.model.variables.lagged,
            "a learner over past rows is no differential equation, so this format cannot hold it. "
            "Export `fit.base` for the balances, and the fit as onnx for the learner.",
        )
        members = predictor.record.members
        systems = [member.system for member in members]
        values = [_values(member) for member in members]
        self.model, self.learned, numbers = systems[0].model, dict(systems[0].learned), values[0]
        self.origin = {name: (0, name) for name in numbers}  # each name's member, and its name there
        if len(systems) > 1:
            self.model, names = _stacked(self.model, len(systems))
            self.origin = {own[name]: (k, name) for k, own in enumerate(names) for name in values[k]}
            numbers = {new: values[k][name] for new, (k, name) in self.origin.items()}
            self.learned = dict(zip(self.model.learn, (b for s in systems for b in s.learned.values())))
        self.initial = {name: numbers[name] for name in self.model.variables.states}
        self.parameters = {name: numbers[name] for name in self.model.parameters}
        free = ["t", *self.model.variables.states, *self.model.variables.signals, *self.model.parameters]
        self.symbols = {name: ca.SX.sym(name) for name in free}

    def equations(self) -> Equations:
        """As one graph, with no name for anything in between."""
        return Equations(self.model, self.symbols, lambda name, inputs: self.learned[name].expression(inputs))


def _values(member: Member) -> dict[str, float]:
    system = member.system
    model = system.model
    values = dict(zip(model.variables.integrated, map(float, member.start_rule.typical())))
    stated = {name: parameter.value for name, parameter in model.parameters.items()}
    return stated | values | dict(zip(model.variables.estimated, map(float, system.parameters)))


def _stacked(model: Model, count: int) -> tuple[Model, list[dict[str, str]]]:
    """An ensemble as one model: the members share the vessel and its flows, and the mean is observed."""
    fixed = [name for name, p in model.parameters.items() if not (p.estimate or p.per_run)]
    shared = {
        *fixed,
        *model.inputs,
        *model.variables.flows,
        *([model.volume.name] if model.volume else []),
        "t",
        "pi",
    }
    for name in model.variables.order:
        if name in model.define and shared.issuperset(expressions.names_in(model.define[name])):
            shared.add(name)
    for name, flow in model.variables.flows.items():
        require(
            shared.issuperset(expressions.names_in(flow.rate or "0")),
            f"the rate of '{name}' differs between the members, so they cannot share a vessel. Export one member.",
        )
    declared, mark = model.variables.declared, "_m"
    while any(mark in name and name.rpartition(mark)[2].isdigit() for name in [*declared, *model.observe]):
        mark += "m"
    names = [
        {name: name if name in shared else f"{name}{mark}{k + 1}" for name in declared} for k in range(count)
    ]

    def text(value: str, own: Mapping[str, str]) -> str:
        def renamed(node: Node) -> Node:
            if node.kind == "name":
                return Node("name", own.get(node.value, node.value))
            keep = node.kind == "call" and node.value == "measured"
            return node if keep else node._replace(terms=tuple(map(renamed, node.terms)))

        return expressions.write(renamed(expressions.parse(value)))

    def each(entries: Mapping[str, Any], change: Any = lambda entry, own: entry) -> dict[str, Any]:
        return {own[name]: change(entry, own) for own in names for name, entry in entries.items()}

    def block(entry: Any, own: Mapping[str, str]) -> Any:
        outputs = [replace(output, name=own[output.name]) for output in entry.outputs]
        return replace(entry, inputs=[text(value, own) for value in entry.inputs], outputs=outputs)

    def reaction(entry: Any, k: int) -> Any:
        stoichiometry = {names[k][name]: text(value, names[k]) for name, value in entry.stoichiometry.items()}
        name = entry.name and f"{entry.name}{mark}{k + 1}"
        return replace(entry, name=name, rate=text(entry.rate, names[k]), stoichiometry=stoichiometry)

    def mean(name: str, entry: Any) -> Any:
        total = " + ".join(text(entry.value or name, own) for own in names)
        return (
            entry
            if name in shared
            else replace(entry, value=f"({total})/{count}", unit=model.variables.unit(name))
        )

    stacked = replace(
        model,
        species=each(model.species),
        states=each(model.states, lambda entry, own: replace(entry, ode=text(entry.ode, own))),
        feeds={k: replace(feed, composition=each(feed.composition, text)) for k, feed in model.feeds.items()},
        outflows={k: replace(flow, retain=each(flow.retain, text)) for k, flow in model.outflows.items()},
        gas=each(
            model.gas, lambda g, own: replace(g, kla=text(g.kla, own), saturation=text(g.saturation, own))
        ),
        parameters=each(model.parameters),
        define=each(model.define, text),
        learn={
            f"{name}{mark}{k + 1}": block(b, own)
            for k, own in enumerate(names)
            for name, b in model.learn.items()
        },
        reactions=[reaction(entry, k) for k in range(count) for entry in model.reactions],
        observe={name: mean(name, entry) for name, entry in model.observe.items()},
    )
    return stacked, names
