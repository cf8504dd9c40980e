"""Columns of groups, such as the clone: the kinetics vary by group about a common mean.

Like a category, each label becomes an input that is 1 where it holds. One more input stands for every label that
training has not seen. Each of those has an effect on each parameter and learned output that varies.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace

from ..base.errors import located, require_known, warn
from ..base.records import EMPTY
from ..data.runs import Runs
from .categories import indicators_for, labels_in
from .lookup import Lookup
from .model import Model
from .names import fresh
from .parts import Input, Parameter

_FIRST_SD = 0.2  # between groups, relative to the value; training finds the real one


def with_groups(model: Model, runs: Runs, earlier: Mapping[str, Parameter] = EMPTY) -> Model:
    """The model with the inputs and effects for the groups in these runs, in place of any others.

    An effect that is among the `earlier` parameters stays as it is there. A group whose runs have no readings yet
    says nothing of the spread between groups, so it stays unseen.
    """
    columns = {entry.of or name: entry for name, entry in model.inputs.items() if entry.group}
    if not columns:
        return model
    model = without_group_effects(model)
    inputs = {name: entry for name, entry in model.inputs.items() if not entry.group}
    model = replace(
        model, inputs=inputs | {k: replace(v, of=None, category=None) for k, v in columns.items()}
    )
    lookups = [Lookup(model, run) for run in runs]
    measured = list(filter(_has_readings, lookups)) or lookups
    for column, entry in columns.items():
        taken = {*model.variables.declared, *model.observe, *inputs}
        unseen = fresh(f"{column}_unseen", taken)
        labels_in(column, lookups)  # raises if a run has none
        labels = labels_in(column, measured)
        if len(labels) > 1 and len(labels) >= len(measured):
            warn(
                f"each '{column}' has one run, so the fit cannot tell how groups differ from how runs do. It takes "
                "about half of each difference for the group's. Add a second run of some groups."
            )
        inputs |= indicators_for(column, entry, labels, {*taken, unseen})
        inputs[unseen] = replace(entry, of=column, category=None)
    return _with_effects(replace(model, inputs=inputs), earlier)


def _has_readings(lookup: Lookup) -> bool:
    """After the run's start. One that has a single row starts before that."""
    time = lookup.run.time
    read = (time[series.rows] for name in lookup.model.observe for series in lookup.filled(name))
    return any((own > time.min()).any() or (len(time) == 1 and own.any()) for own in read)


def without_group_effects(model: Model) -> Model:
    """It reads the same inputs, so runs that are bound to the one suit the other."""
    dropped = model.variables.group_effects
    if not dropped:
        return model
    return replace(model, parameters={k: v for k, v in model.parameters.items() if k not in dropped})


def with_group_effects(model: Model, original: Model) -> Model:
    """For other kinetics than the `original`'s. Where that names what varies, all that is new varies too."""
    if not model.variables.groupings:
        return model
    new = [name for name in _fitted(model) if name not in original.variables.declared]

    def kept(entry: Input) -> Input:
        named = [name for name in entry.varies if name in model.variables.changeable]
        return replace(entry, varies=[*named, *new]) if entry.varies else entry

    return _with_effects(replace(model, inputs={k: kept(v) for k, v in model.inputs.items()}), EMPTY)


def _fitted(model: Model) -> list[str]:
    """What varies by default. Of a regression for a result at harvest, that is the intercept."""
    variables = model.variables
    parameters = [name for name in variables.estimated if name not in variables.auxiliary]
    intercepts = [names[0] for names in variables.translation.coefficients.values()]
    return [*parameters, *(name for name in intercepts if name in variables.estimated), *variables.outputs]


def _with_effects(model: Model, earlier: Mapping[str, Parameter]) -> Model:
    variables = model.variables
    added: dict[str, Parameter] = {}
    taken: Collection[str] = {*variables.declared, *variables.categories, *model.observe}
    for column, grouping in variables.groupings.items():
        targets = model.inputs[grouping.unseen].varies or _fitted(model)
        with located(f"inputs: {column}: varies"):
            require_known("learned output or shared parameter", targets, variables.changeable)
        for target in dict.fromkeys(targets):
            for indicator in variables.categories[column]:
                name = fresh(f"{target}_{indicator}", {*taken, *added})
                effect = _effect(model, target, indicator)
                known = earlier.get(name, effect)
                added[name] = known if (known.target, known.where) == (target, indicator) else effect
    return replace(model, parameters={**model.parameters, **added})


def _effect(model: Model, target: str, indicator: str) -> Parameter:
    """A parameter with no bound may change its sign, so it is shifted. All else is scaled."""
    entry = model.parameters.get(target)
    if entry and entry.min is None and entry.max is None:
        sd = _FIRST_SD * (abs(entry.value) or 1.0)
        return Parameter(value=0, estimate=True, prior_sd=sd, shifts=target, where=indicator)
    return Parameter(value=0, estimate=True, prior_sd=_FIRST_SD, scales=target, where=indicator)
