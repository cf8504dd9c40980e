"""Results at harvest, translated into ordinary entries.

Each becomes an observation, each `integral(...)` in it a state, and each coefficient of a regression an estimated
parameter. So nothing that simulates, trains or exports a model needs to know them. A model keeps its `[harvest]`
beside those entries, to tell which they are and to write the short file again.
"""

import re
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

from ..base.errors import InputError, located, require_known
from ..base.records import require
from .expressions import Node, names_in, parse, replace_calls, walk, write
from .names import fresh
from .parts import Harvest, Observation, Parameter, State
from .response_names import is_named_like_a_response
from .sections import Sections

SUMMARIES = ("integral", "mean")
_LONGEST_PART = 40  # characters of an expression that go into a name
_ELAPSED = "1"  # the integrand that gives the time since the start
_INSTANT = (
    1e-9  # in the model's time unit; with it, a mean and the log of an integral exist at the very start
)
_GENERATED = ("states", "parameters", "observe")


class Translation:
    """The entries that stand for these results. `coefficients` has each regression's intercept, and then its slopes.

    `summaries` are what those slopes multiply.
    """

    def __init__(self, results: Mapping[str, Harvest]) -> None:
        self.states: dict[str, State] = {}
        self.parameters: dict[str, Parameter] = {}
        self.observe: dict[str, Observation] = {}
        self.coefficients: dict[str, list[str]] = {}
        self.summaries: dict[str, list[str]] = {}
        for name, entry in results.items():
            with located(f"harvest: {name}"):
                value = self._regression(name, entry) if entry.inputs else entry.value
                self.observe[name] = entry.observation(value and self._in_states(value))

    def _regression(self, name: str, entry: Harvest) -> str:
        names = []
        for part in ["intercept", *(f"per_{_as_name(text)}" for text in entry.inputs)]:
            names.append(fresh(f"{name}_{part}", self.parameters))
            self.parameters[names[-1]] = Parameter(value=0, estimate=True)
        self.coefficients[name] = names
        self.summaries[name] = list(map(self._in_states, entry.inputs))
        terms = [names[0], *(f"{slope}*({text})" for slope, text in zip(names[1:], entry.inputs))]
        return entry.observation(None).noise_model.restoring(" + ".join(terms))

    def _in_states(self, text: str) -> str:
        def summary(call: Node) -> Node:
            is_nested = any(node.kind == "call" and node.value in SUMMARIES for node in walk(call.terms[0]))
            require(not is_nested, f"{write(call)} holds another integral or mean. Make that a state.")
            inner = write(call.terms[0])
            total = f"({self._integral(inner)} + {_INSTANT}*({inner}))"
            if call.value == "integral":
                return parse(total)
            return parse(f"{total}/({self._integral(_ELAPSED)} + {_INSTANT})")

        return write(replace_calls(parse(text), SUMMARIES, summary))

    def _integral(self, integrand: str) -> str:
        known = {state.ode: name for name, state in self.states.items()}
        name = known.get(integrand) or fresh(f"integral_{_as_name(integrand)}", self.states)
        self.states[name] = State(initial=0, ode=integrand, counts_boluses=True)
        return name


def translated(model: Sections, declared: Mapping[str, str]) -> dict[str, Any]:
    """The model's sections, with the entries for its results. `declared` has the section of each name so far.

    An entry that the model has already stays as it is, so that a coefficient can be given a value.
    """
    results = {}
    for name, entry in model.harvest.items():
        with located(f"harvest: {name}"):
            results[name] = _completed(model, name, entry, declared)
    added = Translation(results)
    for name, state in added.states.items():
        is_free = name not in declared or (name in model.states and model.states[name].ode == state.ode)
        require(is_free, f"harvest: integral({state.ode}) needs the name '{name}'. Rename that variable.")
    for name, observation in added.observe.items():
        allowed = observation, model.observe.get(name) if results[name] == Harvest() else None
        is_single = model.observe.get(name, observation) in allowed
        require(is_single, f"harvest: {name}: it is under [observe] too. Remove it there.")
    sections = {field.name: getattr(model, field.name) for field in fields(Sections)}
    for section in _GENERATED:
        own = sections[section]
        sections[section] = {**own, **{k: v for k, v in getattr(added, section).items() if k not in own}}
    return sections | {"harvest": results}


def untranslated(model: Sections) -> dict[str, Any]:
    """The sections that have entries for results, without those that `translated` puts back in the same order."""
    added = Translation(model.harvest)
    found = {}
    for section in _GENERATED:
        entries, generated = dict(getattr(model, section)), getattr(added, section)
        for name in reversed(generated):
            if list(entries.items())[-1:] == [(name, generated[name])]:
                del entries[name]
        found[section] = entries
    return found


def _completed(model: Sections, name: str, entry: Harvest, declared: Mapping[str, str]) -> Harvest:
    """With the default inputs written out, so that later changes to the model leave its equation alone."""
    if name in declared:
        own = f"it is the variable of this name in [{declared[name]}]"
        require(not (entry.inputs or entry.value), f"{own}. Remove inputs and value, or use another name.")
        require(entry.min is None and entry.max is None, f"{own}. Give its min and max there.")
        return entry
    if not (entry.inputs or entry.value):
        entry = replace(entry, inputs=_default_inputs(model))
    for text in [*entry.inputs, *filter(None, [entry.value])]:
        bare = write(replace_calls(parse(text), SUMMARIES, lambda call: call.terms[0]))
        read = [own for own in names_in(bare) if "(" not in own]
        require_known("name", read, [*declared, "t", "pi"])
    return entry


def _default_inputs(model: Sections) -> list[str]:
    """The means of the inputs that are set, and of the species that are measured over time."""
    inputs = [
        name
        for name, entry in model.inputs.items()
        if not (is_named_like_a_response(name) if entry.response is None else entry.response)
        and not entry.group
    ]
    sensed = {own for name, entry in model.observe.items() for own in names_in(entry.value or name)}
    measured = [name for name in (*model.species, *model.states) if name in sensed - model.harvest.keys()]
    if not inputs and not measured:
        raise InputError('say what it depends on, such as inputs = ["mean(T)"].')
    return [f"mean({name})" for name in (*inputs, *measured)]


def _as_name(text: str) -> str:
    return "_".join(re.findall(r"\w+", text))[:_LONGEST_PART]
