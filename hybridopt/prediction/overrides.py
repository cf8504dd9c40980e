"""Runs that set shared parameters or bring feeding rules of their own, as a recipe may."""

import itertools
from collections.abc import Mapping
from dataclasses import replace

from ..base.errors import InputError, listed, located
from ..data.runs import Runs
from ..model.experiment import Experiment, bind
from ..model.kinship import common_names
from ..model.lookup import overrides_in, rules_in
from ..model.model import Model
from .interface import Result, models_of


def with_known(model: Model, values: Mapping[str, float]) -> Model:
    """The model with these parameters fixed at these values."""
    if not values:
        return model
    parameters = dict(model.parameters)
    for name, value in values.items():
        with located(f"{name}_initial"):
            parameters[name] = replace(parameters[name], value=value, estimate=False, prior_sd=None)
    return replace(model, parameters=parameters)


def bound_with(result: Result, runs: Runs, values: Mapping[str, float]) -> list[Experiment]:
    """Runs in which these shared parameters have these values."""
    if values and (partial := sorted(values.keys() - common_names(models_of(result)))):
        raise InputError(f"only some members have {listed(partial)}, so a run cannot set it. Use one member.")
    return [replace(own, overrides=values) for own in bind(with_known(result.model, values), runs)]


def following(result: Result, runs: Runs) -> Result:
    """The result on balances that follow these runs' feeding rules."""
    rules = rules_in(result.model, runs)
    return result.with_rules(rules) if rules else result


def to_predict(result: Result, runs: Runs) -> list[Experiment]:
    """The runs as a result sees them, each with the values that its `NAME_initial` columns set."""
    if result.model.variables.lagged:  # its learner corrects the balances as they were fitted
        return bind(result.model, runs)
    alike = itertools.groupby(runs, lambda run: overrides_in(result.model, run))
    return [own for values, some in alike for own in bound_with(result, Runs(some), values)]
