"""A model's variables by role, in the order that every vector uses."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..base.errors import unknown
from ..base.records import Array, require
from .expressions import names_in
from .harvest import Translation
from .names import Sources, in_order, reached_through
from .noise import Normal
from .parts import Bounded, Feed, Gas, Integrated, Lagged, Outflow, Output, Parameter
from .rules import Kind, Rule
from .sections import Sections

Role = tuple[str, str]  # a variable, and what a column is to it; "" is the variable's own column


def column_of(name: str, role: str) -> str:
    return f"{name}_{role}" if role else name


class Grouping(NamedTuple):
    """A column of groups, once the model knows its labels."""

    labels: dict[str, str]  # by the input that stands for each
    unseen: str  # the input that stands for any other
    effects: dict[str, dict[str, str]]  # the parameters' names, by their target and then by those inputs


class Trigger(NamedTuple):
    """A condition of one of the model's `[[events]]`."""

    event: int
    label: str  # the event, for messages
    text: str
    reads: frozenset[str]  # also through formulas
    unknowns: tuple[str, ...]  # those that only a simulation or a fit tells. With none, its times are known.


class Variables:
    """What follows from a model's sections. Every other package reads a model through this."""

    def __init__(self, model: Sections) -> None:
        self._model = model

    @cached_property
    def sections(self) -> dict[str, list[str]]:
        """The names that each section declares."""
        model = self._model
        keyed = ("species", "states", "inputs", "feeds", "outflows", "parameters", "define")
        sections = {section: list(getattr(model, section)) for section in keyed}
        sections["volume"] = [model.volume.name] if model.volume else []
        for name, block in model.learn.items():
            sections[f"learn.{name}"] = [output.name for output in block.outputs]
        return sections

    @cached_property
    def declared(self) -> dict[str, str]:
        """Every name that an expression may read, with its section."""
        return {name: section for section, names in self.sections.items() for name in names}

    @cached_property
    def states(self) -> dict[str, Integrated]:
        """The species, the further states and the volume."""
        model = self._model
        volume = {model.volume.name: model.volume} if model.volume else {}
        return {**model.species, **model.states, **volume}

    @cached_property
    def integrated(self) -> dict[str, Integrated]:
        """The states, then the per-run parameters: each is a state that stays at its start value."""
        per_run = {
            name: Integrated(initial=p.value, estimate_initial=p.estimate, unit=p.unit, min=p.min, max=p.max)
            for name, p in self._model.parameters.items()
            if p.per_run
        }
        return self.states | per_run

    @cached_property
    def translation(self) -> Translation:
        """The entries that stand for the results at harvest."""
        return Translation(self._model.harvest)

    @cached_property
    def helpers(self) -> list[str]:
        """The states that only sum up the course for a result at harvest. They are neither read nor shown."""
        return list(self.translation.states)

    @cached_property
    def shown(self) -> list[str]:
        """The states without those."""
        return [name for name in self.states if name not in self.helpers]

    @cached_property
    def coefficients(self) -> list[str]:
        """The parameters of the regressions for results at harvest."""
        return list(self.translation.parameters)

    @cached_property
    def effects(self) -> dict[str, Parameter]:
        """The parameters that change a learned output or another parameter."""
        return {name: entry for name, entry in self._model.parameters.items() if entry.target}

    @cached_property
    def effects_on(self) -> dict[str, dict[str, Parameter]]:
        """The same, by what they change."""
        found: dict[str, dict[str, Parameter]] = {}
        for name, entry in self.effects.items():
            found.setdefault(entry.target, {})[name] = entry
        return found

    @cached_property
    def changeable(self) -> dict[str, Bounded]:
        """What an effect may act on."""
        shared = {k: p for k, p in self._model.parameters.items() if not (p.per_run or p.target)}
        return {**shared, **self.outputs}

    @cached_property
    def auxiliary(self) -> list[str]:
        """The effects and the regressions' coefficients. Like weights, they need not be determined one by one."""
        return [*self.effects, *self.coefficients]

    @cached_property
    def final(self) -> list[str]:
        """The observed variables that have a value at harvest alone."""
        model = self._model
        return [name for name in model.harvest if name in model.observe and name not in self.declared]

    @cached_property
    def correctable(self) -> list[str]:
        """The species and further states that are measured as they are, and so can have a discrepancy."""
        model = self._model
        direct = [name for name, entry in model.observe.items() if entry.value in (None, name)]
        return [name for name in direct if name in model.species or name in model.states]

    @cached_property
    def estimated(self) -> dict[str, Parameter]:
        """The estimated parameters that all runs share."""
        return {name: p for name, p in self._model.parameters.items() if p.estimate and not p.per_run}

    @cached_property
    def flows(self) -> dict[str, Feed | Outflow]:
        """The feeds, then the outflows."""
        return {**self._model.feeds, **self._model.outflows}

    @cached_property
    def measured(self) -> dict[str, str]:
        """Each `measured(X)` that the model reads, and its X."""
        used = {name for _, text in self.expressions() for name in names_in(text)}
        return {f"measured({name})": name for name in self._model.observe if f"measured({name})" in used}

    @cached_property
    def signals(self) -> list[str]:
        """What is read from the data as a function of time."""
        logged_flows = [name for name, flow in self.flows.items() if flow.rate is None]
        return [*self._model.inputs, *logged_flows, *self.measured, *self.rate_rules]

    @cached_property
    def rules(self) -> list[Rule]:
        return [Rule.of(name, role) for name, flow in self.flows.items() for role in flow.rules]

    def rules_of(self, kind: Kind) -> list[Rule]:
        return [rule for rule in self.rules if rule.kind == kind]

    @cached_property
    def rate_rules(self) -> dict[str, Rule]:
        """By the name of the signal that sets each."""
        return {rule.column: rule for rule in self.rules_of("per")}

    @cached_property
    def events(self) -> list[Role]:
        """What can happen at an instant: a sample, a bolus of each flow, and then those by rule."""
        roles = [("sample", ""), *((name, "bolus") for name in self.flows)]
        roles += [(rule.flow, rule.role) for rule in self.rules_of("bolus_per")]
        return roles + [
            (rule.flow, own) for rule in self.rules_of("to") for own in (rule.role, rule.threshold_role)
        ]

    @cached_property
    def start_formulas(self) -> dict[str, str]:
        """The start values that are formulas, each after those that it reads."""
        texts = {name: entry.initial for name, entry in self.states.items() if isinstance(entry.initial, str)}
        order = in_order({**self.sources, **{name: [text] for name, text in texts.items()}}) if texts else []
        return {name: texts[name] for name in order if name in texts}

    @cached_property
    def triggers(self) -> list[Trigger]:
        model = self._model
        unknown = {*self.states, *self.outputs, *(name for name, p in model.parameters.items() if p.estimate)}
        found = []
        for k, event in enumerate(model.events):
            label = f"the event '{event.name}'" if event.name else f"event {k + 1}"
            for text in event.conditions:
                reads = frozenset(reached_through(self.sources, [text]))
                found.append(Trigger(k, label, text, reads, tuple(sorted(reads & unknown))))
        return found

    @cached_property
    def timed(self) -> list[Trigger]:
        """The triggers whose times are known before a run is simulated."""
        return [trigger for trigger in self.triggers if not trigger.unknowns]

    @cached_property
    def watched(self) -> list[Trigger]:
        """The others."""
        return [trigger for trigger in self.triggers if trigger.unknowns]

    def unit_of(self, name: str, role: str) -> str | None:
        """The unit of one of the `events`, or of a rule's rate."""
        model = self._model
        volume = model.volume.unit if model.volume else None
        if role in ("", "bolus"):
            return volume
        rule = Rule.of(name, role.replace("below_", "to_", 1) if role.startswith("below_") else role)
        if rule.kind == "to":
            return self.unit(rule.state)
        per = [self.unit(rule.state)] if rule.state in model.species else []
        per += [model.time_unit] if rule.kind == "per" else []
        return (
            "/".join(["1", *(f"({own})" if "/" in own else own for own in per if own)]) if all(per) else None
        )

    @cached_property
    def response_marks(self) -> dict[str, bool | None]:
        """The `response` of each input and feed."""
        model = self._model
        return {name: part[name].response for part in (model.inputs, model.feeds) for name in part}

    @cached_property
    def responses(self) -> list[str]:
        """The inputs and feeds that are marked as answering the culture."""
        return [name for name, stated in self.response_marks.items() if stated]

    @cached_property
    def categories(self) -> dict[str, dict[str, str]]:
        """For each column of text, the inputs that stand for its categories, with those. Unseen groups have ""."""
        found: dict[str, dict[str, str]] = {}
        for name, entry in self._model.inputs.items():
            if entry.of is not None:
                found.setdefault(entry.of, {})[name] = entry.category or ""
        return found

    @cached_property
    def group_inputs(self) -> list[str]:
        """The inputs that stand for groups."""
        return [name for name, entry in self._model.inputs.items() if entry.group and entry.of]

    @cached_property
    def groupings(self) -> dict[str, Grouping]:
        """The `categories` that are columns of groups."""
        found = {}
        for column, indicators in self.categories.items():
            if indicators.keys().isdisjoint(self.group_inputs):
                continue
            unseen = [name for name, label in indicators.items() if not label]
            effects: dict[str, dict[str, str]] = {}
            for name, entry in self.effects.items():
                if entry.where in indicators and entry.prior_sd:
                    effects.setdefault(entry.target, {})[entry.where] = name
            require(
                len(unseen) == 1 and all(len(own) == len(indicators) for own in effects.values()),
                f"inputs: the groups of '{column}' lack an input or an effect. "
                f"Write {column} = {{ group = true }} in place of them all.",
            )
            found[column] = Grouping({k: v for k, v in indicators.items() if v}, unseen[0], effects)
        return found

    @cached_property
    def group_effects(self) -> list[str]:
        """The names of all their effects."""
        each = (own for grouping in self.groupings.values() for own in grouping.effects.values())
        return [name for own in each for name in own.values()]

    @cached_property
    def outputs(self) -> dict[str, Output]:
        """The outputs of all learned blocks."""
        return {output.name: output for block in self._model.learn.values() for output in block.outputs}

    @cached_property
    def formulas(self) -> dict[str, str]:
        """The named expressions: `[define]`, and the flows whose rate is one."""
        rates = {name: flow.rate for name, flow in self.flows.items() if flow.rate is not None}
        return {**self._model.define, **rates}

    @cached_property
    def sources(self) -> Sources:
        """Each formula's text, the inputs behind each learned output, and the effects on those and on parameters."""
        learned = {out.name: block.inputs for block in self._model.learn.values() for out in block.outputs}
        found = {**{name: [text] for name, text in self.formulas.items()}, **learned}
        for name, effects in self.effects_on.items():
            found[name] = [
                *found.get(name, ()),
                *effects,
                *(own.where for own in effects.values() if own.where),
            ]
        return found

    @cached_property
    def order(self) -> list[str]:
        """Formulas, learned outputs and parameters with effects, each after what it reads."""
        return in_order(self.sources)

    @property
    def lagged(self) -> Lagged | None:
        """The learner over past rows, if there is one."""
        return self._model.parallel or self._model.reference

    @cached_property
    def noise(self) -> list[Normal]:
        """Each observed variable's noise model."""
        return [observation.noise_model for observation in self._model.observe.values()]

    @cached_property
    def correlation(self) -> Array:
        """Between the errors of the observed variables in one sample."""
        names = list(self._model.observe)
        matrix = np.eye(len(names))
        for i, observation in enumerate(self._model.observe.values()):
            for other, value in observation.correlation.items():
                if other not in names or other == names[i]:
                    raise unknown("observed variable to correlate with", other, set(names) - {names[i]})
                j = names.index(other)
                agrees = matrix[i, j] in (0, value)
                require(agrees, f"{names[i]} and {other} are given two correlations. Keep one.")
                matrix[i, j] = value
                matrix[j, i] = value
        return matrix

    def compressed(self, block: str) -> list[bool]:
        """Which of a learned block's inputs reach it on a log-like scale."""
        learned = self._model.learn[block]
        wanted = learned.input_scale == "log" if learned.input_scale else learned.learner.logarithmic_inputs
        names = [self.measured.get(text, text.strip()) for text in learned.inputs]
        return [wanted and name in self._model.species for name in names]

    def unit(self, name: str) -> str | None:
        """The unit of any variable, if the model states it."""
        model = self._model
        if name in self.flows and model.volume and model.volume.unit and model.time_unit:
            return f"{model.volume.unit}/{model.time_unit}"
        if rule := self.rate_rules.get(name):
            return self.unit_of(rule.flow, rule.role)
        sections: list[Mapping[str, Any]]
        sections = [model.observe, self.states, model.inputs, model.parameters, self.outputs]
        return next((part[name].unit for part in sections if name in part and part[name].unit), None)

    def species_lists(self) -> Iterator[tuple[str, Mapping[str, Any]]]:
        """Every table whose keys are species, with its place in the file."""
        model = self._model
        yield "gas", model.gas
        for name, feed in model.feeds.items():
            yield f"feeds: {name}: composition", feed.composition
        for name, flow in model.outflows.items():
            yield f"outflows: {name}: retain", flow.retain
        for number, reaction in enumerate(model.reactions, 1):
            yield f"reactions: item {number}: stoichiometry", reaction.stoichiometry
            yield f"reactions: item {number}: limited_by", reaction.limited_by

    def expressions(self) -> Iterator[tuple[str, str]]:
        """Every expression, with its place in the file."""
        model = self._model
        for place, entries in self.species_lists():
            for name, entry in entries.items():
                for text in (entry.kla, entry.saturation) if isinstance(entry, Gas) else (entry,):
                    yield f"{place}: {name}", text
        for name, state in model.states.items():
            yield f"states: {name}: ode", state.ode
        for name, text in self.formulas.items():
            yield f"{'define' if name in model.define else 'rate'}: {name}", text
        for name, block in model.learn.items():
            for text in block.inputs:
                yield f"learn: {name}: inputs", text
        for name, effect in self.effects.items():
            yield f"parameters: {name}: where", effect.where or "1"
        for number, reaction in enumerate(model.reactions, 1):
            yield f"reactions: item {number}: rate", reaction.rate
            if reaction.limited_by:
                yield f"reactions: item {number}: rate", reaction.law
        for name, entry in self.states.items():
            if isinstance(entry.initial, str):
                yield f"{self.declared[name]}: {name}: initial", entry.initial
        for number, event in enumerate(model.events, 1):
            for text in [event.when] if event.when else event.at:
                yield f"events: item {number}: {'when' if event.when else 'at'}", text
            for name, text in event.set.items():
                yield f"events: item {number}: set: {name}", text
        if not model.reference:
            for name, observation in model.observe.items():
                yield f"observe: {name}", observation.value or name
