"""An ensemble as one model: the members share the vessel and its flows, and their mean is observed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..base.records import require
from ..model import expressions
from ..model.expressions import Node
from ..model.kinship import common_names
from ..model.model import Model
from ..model.parts import Gas, Learned, Observation, Reaction, State


def stacked(models: Sequence[Model]) -> tuple[Model, list[dict[str, str]]]:
    """The model of members with these models, and for each of them what its names have become."""
    model = models[0]
    shared = _shared_names(model, common_names(models))
    mark = _free_mark(models)
    copies = [_Copy(own, shared, f"{mark}{k + 1}") for k, own in enumerate(models)]

    def each(entries: Mapping[str, str]) -> dict[str, str]:
        return {copy.names[name]: copy.text(text) for copy in copies for name, text in entries.items()}

    def own(section: str, change: Callable[[_Copy, Any], Any] = lambda _, entry: entry) -> dict[str, Any]:
        entries = [(copy, getattr(copy.model, section)) for copy in copies]
        return {copy.names[k]: change(copy, entry) for copy, part in entries for k, entry in part.items()}

    def mean(name: str, entry: Observation) -> Observation:
        if name in shared:
            return entry
        total = " + ".join(copy.text(entry.value or name) for copy in copies)
        return replace(entry, value=f"({total})/{len(models)}", unit=model.variables.unit(name))

    feeds = {k: replace(v, composition=each(v.composition), rules=()) for k, v in model.feeds.items()}
    outflows = {k: replace(v, retain=each(v.retain), rules=()) for k, v in model.outflows.items()}
    whole = replace(
        model,
        species=own("species"),
        states=own("states", _Copy.state),
        feeds=feeds,
        outflows=outflows,
        gas=own("gas", _Copy.gas),
        parameters=own("parameters"),
        define=own("define", _Copy.text),
        learn={name + copy.suffix: copy.block(b) for copy in copies for name, b in copy.model.learn.items()},
        reactions=[copy.reaction(entry) for copy in copies for entry in copy.model.reactions],
        observe={name: mean(name, entry) for name, entry in model.observe.items()},
        harvest={},
        discrepancy=(),
    )
    return whole, [copy.names for copy in copies]


def _shared_names(model: Model, common: set[str]) -> set[str]:
    """What is the same in every member. Raises an `InputError` if a flow is not."""
    fixed = [name for name, p in model.parameters.items() if not (p.estimate or p.per_run)]
    shared = {*common.intersection(fixed), *model.inputs, *model.variables.flows, "t", "pi"}
    if model.volume:
        shared.add(model.volume.name)
    for name in model.variables.order:
        text = model.define.get(name) if name in common else None
        if text and shared.issuperset(expressions.names_in(text)):
            shared.add(name)
    for name, flow in model.variables.flows.items():
        require(
            shared.issuperset(expressions.names_in(flow.rate or "0")),
            f"the rate of '{name}' differs between the members, so they cannot share one volume. Export one member.",
        )
    return shared


def _free_mark(models: Sequence[Model]) -> str:
    """What goes before a member's number, such that no name of the user's ends alike."""
    names = [name for model in models for name in (*model.variables.declared, *model.observe)]
    mark = "_m"
    while any(mark in name and name.rpartition(mark)[2].isdigit() for name in names):
        mark += "m"
    return mark


class _Copy:
    """The parts of the model under one member's names."""

    def __init__(self, model: Model, shared: set[str], suffix: str) -> None:
        self.model = model
        self.suffix = suffix
        self.names = {name: name if name in shared else name + suffix for name in model.variables.declared}
        self._nodes = {old: Node("name", new) for old, new in self.names.items()}

    def text(self, expression: str) -> str:
        return expressions.write(expressions.substituted(expressions.parse(expression), self._nodes))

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
        rate = self.text(entry.law)
        return replace(entry, name=name, rate=rate, stoichiometry=stoichiometry, limited_by={})
