"""An ensemble as one model: the members share the vessel and its flows, and their mean is observed."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TypeVar

from ..base.records import require
from ..model import expressions
from ..model.expressions import Node
from ..model.model import Model
from ..model.parts import Gas, Learned, Observation, Reaction, State

Entry = TypeVar("Entry")


def stacked(model: Model, count: int) -> tuple[Model, list[dict[str, str]]]:
    """The model of `count` members, and for each of them what its names have become."""
    shared = _shared_names(model)
    mark = _free_mark(model)
    copies = [_Copy(model, shared, f"{mark}{k + 1}") for k in range(count)]

    def each(entries: Mapping[str, Entry], change: Callable[[_Copy, Entry], Entry]) -> dict[str, Entry]:
        return {copy.names[name]: change(copy, entry) for copy in copies for name, entry in entries.items()}

    def mean(name: str, entry: Observation) -> Observation:
        if name in shared:
            return entry
        total = " + ".join(copy.text(entry.value or name) for copy in copies)
        return replace(entry, value=f"({total})/{count}", unit=model.variables.unit(name))

    feeds = {k: replace(v, composition=each(v.composition, _Copy.text)) for k, v in model.feeds.items()}
    outflows = {k: replace(v, retain=each(v.retain, _Copy.text)) for k, v in model.outflows.items()}
    whole = replace(
        model,
        species=each(model.species, _Copy.unchanged),
        states=each(model.states, _Copy.state),
        feeds=feeds,
        outflows=outflows,
        gas=each(model.gas, _Copy.gas),
        parameters=each(model.parameters, _Copy.unchanged),
        define=each(model.define, _Copy.text),
        learn={name + copy.suffix: copy.block(b) for copy in copies for name, b in model.learn.items()},
        reactions=[copy.reaction(entry) for copy in copies for entry in model.reactions],
        observe={name: mean(name, entry) for name, entry in model.observe.items()},
    )
    return whole, [copy.names for copy in copies]


def _shared_names(model: Model) -> set[str]:
    """What is the same in every member. Raises an `InputError` if a flow is not."""
    fixed = [name for name, p in model.parameters.items() if not (p.estimate or p.per_run)]
    shared = {*fixed, *model.inputs, *model.variables.flows, "t", "pi"}
    if model.volume:
        shared.add(model.volume.name)
    for name in model.variables.order:
        if name in model.define and shared.issuperset(expressions.names_in(model.define[name])):
            shared.add(name)
    for name, flow in model.variables.flows.items():
        require(
            shared.issuperset(expressions.names_in(flow.rate or "0")),
            f"the rate of '{name}' differs between the members, so they cannot share a vessel. Export one member.",
        )
    return shared


def _free_mark(model: Model) -> str:
    """What goes before a member's number, such that no name of the user's ends alike."""
    names = [*model.variables.declared, *model.observe]
    mark = "_m"
    while any(mark in name and name.rpartition(mark)[2].isdigit() for name in names):
        mark += "m"
    return mark


class _Copy:
    """The parts of the model under one member's names."""

    def __init__(self, model: Model, shared: set[str], suffix: str) -> None:
        self.suffix = suffix
        self.names = {name: name if name in shared else name + suffix for name in model.variables.declared}

    def unchanged(self, entry: Entry) -> Entry:
        return entry

    def text(self, expression: str) -> str:
        return expressions.write(self._renamed(expressions.parse(expression)))

    def state(self, entry: State) -> State:
        return replace(entry, ode=self.text(entry.ode))

    def gas(self, entry: Gas) -> Gas:
        return replace(entry, kla=self.text(entry.kla), saturation=self.text(entry.saturation))

    def block(self, entry: Learned) -> Learned:
        outputs = [replace(output, name=self.names[output.name]) for output in entry.outputs]
        return replace(entry, inputs=[self.text(value) for value in entry.inputs], outputs=outputs)

    def reaction(self, entry: Reaction) -> Reaction:
        stoichiometry = {self.names[name]: self.text(value) for name, value in entry.stoichiometry.items()}
        name = entry.name and entry.name + self.suffix
        return replace(
            entry, name=name, rate=self.text(entry.law), stoichiometry=stoichiometry, limited_by={}
        )

    def _renamed(self, node: Node) -> Node:
        if node.kind == "name":
            return Node("name", self.names.get(node.value, node.value))
        if node.kind == "call" and node.value == "measured":
            return node
        return node._replace(terms=tuple(map(self._renamed, node.terms)))
