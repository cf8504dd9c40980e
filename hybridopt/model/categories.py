"""Inputs that are text, such as a strain: each category becomes an input that is 1 where it holds, and else 0."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..base.errors import InputError, listed, warn
from ..base.records import parse, plain
from ..data.headers import spelling
from ..data.runs import Runs
from . import expressions
from .expressions import names_in, walk
from .lookup import Lookup
from .model import Model
from .names import fresh
from .parts import Input

MOST_CATEGORIES = 50  # more are remarks or sample ids
_LONGEST_LABEL = 40  # characters of a category that go into a name


def with_categories(model: Model, runs: Runs) -> Model:
    """The model with an input for each category in these runs, in place of each input that is text.

    The categories of an earlier fit are found anew, unless an equation reads one by its name.
    """
    model = _folded(model)
    names = [name for name, entry in model.inputs.items() if not (entry.of or entry.unit or entry.group)]
    if not names:
        return model
    lookups = [Lookup(model, run) for run in runs]
    for name in names:
        columns = [series for lookup in lookups for series in lookup.filled(name)]
        if model.inputs[name].categorical or (columns and all(series.is_text for series in columns)):
            model = _spread(model, name, labels_in(name, lookups))
    return model


def without_categories(model: Model, inputs: Mapping[str, Input]) -> Model:
    """The reverse of `with_categories`, for a model that had these inputs."""
    categories = model.variables.categories
    return _replaced(model, {own: {name: inputs[name]} for name in categories for own in categories[name]})


def indicator_of(model: Model, name: str, label: str) -> str:
    """The input that stands for this category. Raises an `InputError` if there is none, unless it is a group."""
    known = model.variables.categories[name]
    for indicator, own in known.items():
        if spelling(own) == spelling(label):
            return indicator
    if grouping := model.variables.groupings.get(name):
        return grouping.unseen
    raise InputError(
        f"'{name}' is '{label}', which the model has not seen: it knows {listed(map(repr, known.values()))}. "
        "Correct the spelling, or fit it to runs that include this category. To be validated, each needs two runs."
    )


def category_of(model: Model, name: str, label: str) -> str:
    """As `indicator_of`, with a warning for a group that the model has not seen."""
    indicator = indicator_of(model, name, label)
    grouping = model.variables.groupings.get(name)
    if grouping and indicator == grouping.unseen:
        warn(
            f"'{name}' is '{label}', a group that the fit has not seen: it knows "
            f"{listed(map(repr, grouping.labels.values()))}. It is predicted as a typical one, with the spread "
            "between groups in its intervals."
        )
    return indicator


def indicators_for(
    name: str, entry: Input, labels: Sequence[str], taken: Collection[str]
) -> dict[str, Input]:
    """An input for each label of this column."""
    indicators: dict[str, Input] = {}
    for label in labels:
        own = "_".join([name, *re.findall(r"\w+", label[:_LONGEST_LABEL])])
        kept = {"response": entry.response, "group": entry.group, "varies": entry.varies}
        indicators[fresh(own, {*taken, *indicators})] = parse(Input, {"of": name, "category": label, **kept})
    return indicators


def labels_in(name: str, lookups: Sequence[Lookup]) -> list[str]:
    labels: dict[str, str] = {}
    for lookup in lookups:
        own = lookup.labels(name)[1]
        if not own:
            raise InputError(f"run '{lookup.run.name}': {lookup.missing(name)}")
        for label in own:
            labels.setdefault(spelling(label), label)
    if len(labels) > MOST_CATEGORIES:
        raise InputError(
            f"'{name}' has {len(labels)} categories ({listed(labels.values(), 3)}), and an input may have "
            f"{MOST_CATEGORIES}. Check that the right column is mapped to it."
        )
    return [labels[key] for key in sorted(labels)]


def _read_by_equations(model: Model) -> set[str]:
    """All but what is a learner's input as it stands, or a regression's as it stands or as its mean."""
    found: set[str] = set()
    for entry in model.harvest.values():
        for text in [entry.value or "0", *(own for own in entry.inputs if _subject(own) not in model.inputs)]:
            found.update(node.value for node in walk(expressions.parse(text)) if node.kind == "name")
    for place, text in _without_results(model).variables.expressions():
        if not (place.startswith("learn:") and text.strip() in model.inputs):
            found.update(names_in(text))
    return found


def _subject(text: str) -> str:
    """The T of "mean(T)" or "T"."""
    node = expressions.parse(text)
    return expressions.write(node.terms[0] if (node.kind, node.value) == ("call", "mean") else node)


def _without_results(model: Model) -> Model:
    if not model.harvest:
        return model
    added = model.variables.translation
    states = {k: v for k, v in model.states.items() if k not in added.states}
    observe = {k: v for k, v in model.observe.items() if k not in model.variables.final}
    parameters = {k: v for k, v in model.parameters.items() if v != added.parameters.get(k)}
    return replace(model, harvest={}, states=states, observe=observe, parameters=parameters)


def _spread(model: Model, name: str, labels: Sequence[str]) -> Model:
    if name in _read_by_equations(model):
        raise InputError(
            f"'{name}' is a category, so only a learner can take it as it is. For an equation, add an input such "
            f'as is_first = {{ of = "{name}", category = "{labels[0]}" }} for each category.'
        )
    taken = {*model.variables.declared, *model.observe}
    return _replaced(model, {name: indicators_for(name, model.inputs[name], labels, taken)})


def _folded(model: Model) -> Model:
    read = _read_by_equations(model)
    changes: dict[str, dict[str, Input]] = {}
    for name, indicators in model.variables.categories.items():
        lists = [set(map(str.strip, block.inputs)) for block in model.learn.values()]
        lists += [set(map(_subject, entry.inputs)) for entry in model.harvest.values()]
        all_or_none = all(own.issuperset(indicators) or own.isdisjoint(indicators) for own in lists)
        if read.isdisjoint(indicators) and all_or_none and name not in model.variables.groupings:
            column = Input(categorical=True, response=model.inputs[next(iter(indicators))].response)
            changes |= {indicator: {name: column} for indicator in indicators}
    return _replaced(model, changes) if changes else model


def _replaced(model: Model, changes: Mapping[str, Mapping[str, Input]]) -> Model:
    """With other inputs in place of some, wherever those are listed."""

    def listing(texts: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(new for text in texts for new in changes.get(text.strip(), [text])))

    def summaries(texts: Iterable[str]) -> list[str]:
        each = ([f"mean({new})" for new in changes.get(_subject(text), ())] or [text] for text in texts)
        return list(dict.fromkeys(new for own in each for new in own))

    inputs: dict[str, Input] = {}
    for name, entry in model.inputs.items():
        inputs |= changes.get(name, {name: entry})
    learn = {name: replace(block, inputs=listing(block.inputs)) for name, block in model.learn.items()}
    parallel, reference = (
        lagged and replace(lagged, inputs=listing(lagged.inputs), past=listing(lagged.past))
        for lagged in (model.parallel, model.reference)
    )
    results = {name: replace(entry, inputs=summaries(entry.inputs)) for name, entry in model.harvest.items()}
    changed: dict[str, Any] = {"inputs": inputs, "learn": learn, "parallel": parallel, "reference": reference}
    if results == dict(model.harvest):
        return replace(model, **changed)
    return parse(Model, plain(replace(_without_results(model), **changed)) | {"harvest": results})
