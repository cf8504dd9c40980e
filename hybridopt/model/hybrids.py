"""From a mechanistic model to a hybrid: a learner in place of a rate, or as a factor on it."""

import re
from collections.abc import Container, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from ..base.errors import InputError, listed, located, unknown
from ..base.records import require
from ..learners import Learner
from .expressions import names_in
from .names import fresh
from .parts import Learned, Output, Parameter
from .reach import reached, reached_over_time, read_by
from .sections import Sections
from .starts import stand_ins
from .variables import Variables

Kind = TypeVar("Kind", bound=Sections)
Entry = TypeVar("Entry")


def with_learned(model: Kind, name: str, learner: Learner, inputs: Sequence[str]) -> Kind:
    """With a learner in place of a parameter, a formula or a reaction's rate. What only that had read is gone."""
    with located(f"learn: {name}"):
        model, name = _as_named(model, name)
        output = Output(name=name)
        if parameter := model.parameters.get(name):
            low = _lower_bound(parameter)
            scale = abs(parameter.value) if None in (low, parameter.max) and parameter.value else None
            output = Output(name=name, unit=parameter.unit, min=low, max=parameter.max, scale=scale)
        block = Learned(learner=learner, inputs=inputs or _natural_inputs(model, name), outputs=[output])
        before = read_by(model)
        parameters, define = _without(model.parameters, [name]), _without(model.define, [name])
        learn = {**model.learn, _fresh(model, f"{name}_learner"): block}
        model = replace(model, parameters=parameters, define=define, learn=learn)
    reported = reached(model, _without(model.define, before).values())  # by formulas that no equation reads
    gone = before - read_by(model) - reported
    return replace(model, parameters=_without(model.parameters, gone), define=_without(model.define, gone))


def with_correction(model: Kind, name: str, learner: Learner, inputs: Sequence[str]) -> Kind:
    """With a factor on it that is positive and starts at 1. What it was becomes `NAME_base`."""
    with located(f"correct: {name}"):
        model, name = _as_named(model, name)
        is_zero = name in model.parameters and not model.parameters[name].value
        require(not is_zero, "it is 0, which no factor changes. Give it a value, or learn it.")
        base = _fresh(model, f"{name}_base")
        output = Output(name=_fresh(model, f"{name}_log_factor"), scale=1)
        inputs = inputs or _natural_inputs(model, name)
        block = Learned(learner=learner, inputs=inputs, outputs=[output], from_zero=True)
        parameters = {base if key == name else key: entry for key, entry in model.parameters.items()}
        define = {base if key == name else key: text for key, text in model.define.items()}
        define[name] = f"{base}*exp({output.name})"
        learn = {**model.learn, _fresh(model, f"{name}_correction"): block}
        return replace(model, parameters=parameters, define=define, learn=learn)


def with_estimated(model: Kind, name: str) -> Kind:
    """A positive parameter stays so. An input's default becomes a parameter, and a state stands for its start."""
    with located("estimate"):
        guess: Any = {"initial": own} if (own := stand_ins(model, {}).get(name)) is not None else {}
        for section in ("species", "states"):
            if name in (entries := getattr(model, section)):
                changed: Any = {
                    section: {**entries, name: replace(entries[name], estimate_initial=True, **guess)}
                }
                return replace(model, **changed)
        if model.volume and name == model.volume.name:
            return replace(model, volume=replace(model.volume, estimate_initial=True, **guess))
        constant = _constants(model)
        if name not in constant:
            raise unknown("parameter or state", name, [*constant, *Variables(model).states])
    parameter = replace(constant[name], estimate=True, min=_lower_bound(constant[name]))
    return _with_parameter(model, name, parameter)


def require_read(model: Sections, verb: str, names: Sequence[str]) -> None:
    """The data say nothing of a parameter or a formula on which no balance or observation depends."""
    read = read_by(model)
    if idle := listed(name for name in names if name in {*_constants(model), *model.define} - read):
        raise InputError(f"{verb}: no equation reads {idle}. Leave it out.")


def require_apart(model: Sections, learned: Sequence[str], others: Sequence[str]) -> None:
    """Nothing that is to be fitted may lose its effect, when the learners replace these rates."""
    named = {name: name for name in [*learned, *others]}
    for name in learned:
        with located(f"learn: {name}"):
            model, named[name] = _as_named(model, name)
    cut = {named[name] for name in learned}
    before = read_by(model)
    define = {key: "0" if key in cut else text for key, text in model.define.items()}
    after = read_by(replace(model, define=define))
    lost = [name for name in named if named[name] in before - after or (name in learned and name in others)]
    require(not lost, f"{listed(lost)} is part of what the learner replaces. Leave it out.")


def _constants(model: Sections) -> dict[str, Parameter]:
    constants = dict(model.parameters)
    for name, entry in model.inputs.items():
        if entry.default is not None:
            constants[name] = Parameter(value=entry.default, unit=entry.unit)
    return constants


def _as_named(model: Kind, name: str) -> tuple[Kind, str]:
    """The model with this under [parameters] or [define], and its name there."""
    constants = _constants(model)
    if name in constants:
        require(not constants[name].per_run, "it is a per-run parameter. Name the rate that reads it.")
        return _with_parameter(model, name, constants[name]), name
    if name in model.define:
        return model, name
    numbers = [k for k, reaction in enumerate(model.reactions) if reaction.name == name]
    if len(numbers) != 1:
        reactions = [reaction.name for reaction in model.reactions if reaction.name]
        raise unknown("rate or parameter", name, dict.fromkeys([*reactions, *model.define, *constants]))
    rate = _fresh(model, "_".join(["rate", *re.findall(r"\w+", name)]))
    define = {**model.define, rate: model.reactions[numbers[0]].rate}
    changed = [replace(own, rate=rate) if own.name == name else own for own in model.reactions]
    return replace(model, define=define, reactions=changed), rate


def _natural_inputs(model: Sections, name: str) -> list[str]:
    """The variables that it reads or, if there are none, those of the formulas that read it, or else all species.

    Responses do not count.
    """
    variables = Variables(model)
    varying = [*variables.integrated, *variables.signals, "t"]
    varying = [own for own in varying if own not in variables.helpers]
    varying = [own for own in varying if reached_over_time(model, [own]).isdisjoint(variables.responses)]
    readers = [text for _, text in variables.expressions() if name in names_in(text)]
    for texts in ([name], readers, model.species):
        read = reached(model, texts)
        if found := [own for own in varying if own in read]:
            return found
    return varying


def _fresh(model: Sections, name: str) -> str:
    return fresh(name, {*Variables(model).declared, *model.observe, *model.learn})


def _lower_bound(parameter: Parameter) -> float | None:
    return 0.0 if parameter.min is None and parameter.value > 0 else parameter.min


def _with_parameter(model: Kind, name: str, entry: Parameter) -> Kind:
    """It takes the place of an input of its name."""
    return replace(model, inputs=_without(model.inputs, [name]), parameters={**model.parameters, name: entry})


def _without(entries: Mapping[str, Entry], names: Container[str]) -> dict[str, Entry]:
    return {name: entry for name, entry in entries.items() if name not in names}
