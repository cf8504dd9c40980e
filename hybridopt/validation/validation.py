"""Cross-validation by whole runs, beside the mean trajectory and a regression that knows no balance."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..assessment.assessing import assessed
from ..assessment.folds import folds_of
from ..base.errors import warn
from ..base.records import FrozenMap, require
from ..data.read import Data, as_runs
from ..data.runs import Runs
from ..fitting.ensembles import ensemble
from ..fitting.fit import fit
from ..jobs.parallel import Failure, run_jobs, successes
from ..model.model import Model
from ..prediction.doubts import Doubt
from ..results.predictor import Predictor, experiments_of
from ..results.validation import Validation

Trainer = Callable[[Runs], Predictor]


def validate(
    model: Model | Trainer,
    data: Data,
    *,
    folds: int | None = None,
    hold_out_by: str | None = None,
    members: int | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    **options: Any,
) -> Validation:
    """Leave out each run in turn, or each of `folds` groups of runs, and predict it from the others.

    model:       a model, or a function from training runs to a fit; whatever that selects is then selected
                 inside each fold
    data:        at least two runs; their order does not matter
    folds:       the number of groups; by default, one for each run. Copies of a run are left out with it.
    hold_out_by: a column; runs with the same value in it, such as a condition's replicates, are left out together
    members:     train an ensemble of this size in each fold
    jobs:        processes for the folds (-1: all cores)
    scheduler:   a Dask cluster's address, to run the folds there
    options:     go to `fit` or, with `members`, to `ensemble`

    Raises an `InputError` for bad input, and a `SolveError` if every fold fails. One that fails among
    others is listed in `failures`, with a warning.

    Example:
        print(ho.validate(model, "runs.csv", folds=4))
    """
    runs = as_runs(data, model if isinstance(model, Model) else None)
    train = trainer(model, members, options)
    models = [own for own in getattr(train, "args", ()) if isinstance(own, Model)]  # those of a `partial`
    groups = folds_of(runs, folds, models, hold_out_by)
    work = [fold_job(train, runs, names, with_regression=True) for names in groups]
    results = run_jobs(work, "Folds", jobs, scheduler)
    successes(results, "fold")
    validation = replace(gathered(runs, groups, results), _train=train)
    if validation.failures or not all(result.converged for result in validation.fits.values()):
        warn(validation.summary)
    return validation


def trainer(model: Model | Trainer, members: int | None, options: Mapping[str, Any]) -> Trainer:
    if not isinstance(model, Model):
        require(callable(model), "expected a model, or a function from runs to a fit. For a fit: fit.model.")
        require(not members and not options, "a function does its own training. Put the options in there.")
        return model
    inspect.signature(fit if members is None else ensemble).bind(model, Runs(), **options)  # or a TypeError
    if members is None:
        return functools.partial(fit, model, **options)
    members = int(members) if isinstance(members, np.integer) else members
    return functools.partial(ensemble, model, members=members, **options)


def fold_job(
    train: Trainer, runs: Runs, names: Sequence[str], with_regression: bool = False
) -> Callable[[], Any]:
    return functools.partial(_fold, train, *runs.split(names), with_regression)


def gathered(runs: Runs, groups: Sequence[Sequence[str]], results: Sequence[Any]) -> Validation:
    outcome = {name: result for names, result in zip(groups, results) for name in names}
    failures = {name: outcome[name].reason for name in runs.names if isinstance(outcome[name], Failure)}
    done = {name: outcome[name] for name in runs.names if name not in failures}
    tables = [table[table["run"] == name] for name, (_, table, _) in done.items()]
    doubts = [doubt for name, (_, _, own) in done.items() for doubt in own if doubt.run == name]
    fits = FrozenMap[Predictor]((name, result) for name, (result, _, _) in done.items())
    return Validation(runs, fits, FrozenMap(failures), pd.concat(tables, ignore_index=True), doubts)


def _fold(
    train: Trainer, training: Runs, test: Runs, with_regression: bool
) -> tuple[Predictor, pd.DataFrame, list[Doubt]]:
    result = train(training)
    require(isinstance(result, Predictor), "the function must return a fit or an ensemble.")
    unseen, known = (experiments_of(result.model, runs) for runs in (test, training))
    return result, *assessed(result.record, unseen, known, with_regression=with_regression)
