"""What a design takes as it comes: feeds and inputs that are no decisions, samples, and thresholds."""

from collections.abc import Mapping

import numpy as np

from ..base.errors import InputError, located
from ..base.records import Array, require
from ..data.headers import text_of
from ..data.signals import Signal
from ..model.categories import category_of, indicator_of
from ..model.model import Model
from ..model.variables import Role
from .decisions import Profile
from .goals import Goals
from .problem import Problem

Amounts = Mapping[Role, Mapping[float, float]]  # for some of the model's `events`, by time


def given_signals(goals: Goals, problem: Problem) -> dict[str, Signal]:
    """In a run under way, its table's rows to come go on for what the problem does not name."""
    warn_of_unseen_groups(goals.model, problem)
    to_come = goals.underway.signals_to_come if goals.underway else {}
    names = goals.model.variables.signals
    return {name: to_come.get(name) or _profile(goals.model, problem, name) for name in names}


def warn_of_unseen_groups(model: Model, problem: Problem) -> None:
    for column in model.variables.groupings:
        if isinstance(given := problem.inputs.get(column), str | float):
            category_of(model, column, text_of(given))


def given_amounts(goals: Goals, problem: Problem) -> dict[Role, dict[float, float]]:
    """Likewise, for samples and boluses."""
    amounts = dict(goals.underway.events_to_come(problem)) if goals.underway else {}
    if problem.samples:
        stated = dict(zip(problem.samples.time, problem.samples.value))
        amounts["sample", ""] = amounts.get(("sample", ""), {}) | stated
    return amounts


def given_times(signals: Mapping[str, Signal], *amounts: Amounts) -> Array:
    events = [list(own) for some in amounts for own in some.values()]
    return np.unique(np.concatenate([[], *(signal.time for signal in signals.values()), *events]))


def _profile(model: Model, problem: Problem, name: str) -> Signal:
    given = problem.inputs.get(name)
    entry = model.inputs.get(name)
    if entry and entry.of and given is None and name not in problem.controls:
        return Signal.constant(float(name == _category(model, problem, entry.of)))
    if isinstance(given, str):
        raise InputError(f"inputs: {name}: expected a number, but got '{given[:60]}'.")
    if isinstance(given, Profile):
        time = np.array(given.time)
        value = np.array(given.value)
        slope = np.zeros(len(time))
        if entry and entry.interpolation == "linear":
            slope[:-1] = np.diff(value) / np.diff(time)
        return Signal(time, value, slope, value[0] if entry else 0.0)
    if given is None and entry and name not in problem.controls:
        given = entry.default
        require(given is not None, f"the input '{name}' has no value. Add it to [inputs] or [controls].")
    return Signal.constant(given or 0.0)


def _category(model: Model, problem: Problem, column: str) -> str:
    given = problem.inputs.get(column)
    if not isinstance(given, str | float):
        example = next(iter(model.variables.categories[column].values()))
        raise InputError(
            f"the input '{column}' needs a category. Add it to [inputs], like {column} = \"{example}\"."
        )
    with located("inputs"):
        return indicator_of(model, column, text_of(given))
