"""Cross-validation by whole runs, beside a baseline that needs no model."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..base.errors import listed, warn
from ..base.records import FrozenMap, require
from ..data.read import Data, as_runs
from ..data.runs import Runs
from ..model.model import Model
from ..numerics.parallel import Failure, run_jobs
from ..training.fitting import fit, successes
from ..training.predictor import Predictor
from ..training.scores import score_table
from .ensembles import ensemble

Trainer = Callable[[Runs], Predictor]


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """Each run predicted by a fit that did not see it. `fits` and `failures` are keyed by that run."""

    runs: Runs
    fits: Mapping[str, Predictor]
    failures: Mapping[str, str]
    _compared: pd.DataFrame

    @property
    def model(self) -> Model:
        return next(iter(self.fits.values())).model

    @property
    def wsse(self) -> float:
        """The mean of the runs' WSSE. It is NaN if a run could not be predicted."""
        return np.nan if self.failures else float(self.score("run")["wsse"].mean())

    def compare(self) -> pd.DataFrame:
        """As `Fit.compare` with intervals, and with `baseline`: the mean trajectory of the training runs."""
        return self._compared.copy()

    def score(self, by: str | Sequence[str] = ("run", "variable")) -> pd.DataFrame:
        """As `Fit.score` with intervals, and with the baseline's WSSE and RMSE beside the model's."""
        baseline = score_table(self._compared.assign(predicted=self._compared["baseline"]), by)
        return score_table(self._compared, by).join(baseline[["wsse", "rmse"]].add_prefix("baseline_"))

    @property
    def message(self) -> str:
        """The outcome in plain words."""
        own, baseline = self.score("run")[["wsse", "baseline_wsse"]].mean()
        text = (
            f"On {len(self.fits)} left-out runs the mean WSSE is {own:.3g}, against {baseline:.3g} for the "
            f"mean training trajectory{'' if own < baseline else ': the model is no better than that'}."
        )
        coverage = self.score(()).get("coverage")
        if coverage is not None:
            text += f" The 95 % intervals cover {100 * coverage.iloc[0]:.0f} % of the values."
        if unconverged := [name for name, result in self.fits.items() if not result.converged]:
            text += f" The fits for {listed(unconverged)} did not converge."
        if self.failures:
            text += f" {listed(self.failures)} could not be predicted: {next(iter(self.failures.values()))}"
        return text

    def __repr__(self) -> str:
        return f"Validation of '{self.model.name}'. {self.message}"


def validate(
    model: Model | Trainer,
    data: Data,
    *,
    folds: int | None = None,
    members: int | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    **options: Any,
) -> Validation:
    """Leave out each run in turn, or each of `folds` groups of runs, and predict it from the others.

    `options` go to `fit` or, with `members`, to `ensemble`. In place of a model, pass a function from
    training runs to a fit: whatever it selects is then selected inside each fold.
    """
    runs = as_runs(data, model if isinstance(model, Model) else None)
    groups = fold_names(runs, folds)
    train = trainer(model, members, options)
    results = run_jobs([fold_job(train, runs, names) for names in groups], "Folds", jobs, scheduler)
    successes(results, "fold")
    validation = gathered(runs, groups, results)
    if validation.failures or not all(result.converged for result in validation.fits.values()):
        warn(validation.message)
    return validation


def trainer(model: Model | Trainer, members: int | None, options: Mapping[str, Any]) -> Trainer:
    if not isinstance(model, Model):
        require(callable(model), "expected a model, or a function from runs to a fit. For a fit: fit.model.")
        require(not members and not options, "a function does its own training. Put the options in there.")
        return model
    if members is None:
        return functools.partial(fit, model, **options)
    return functools.partial(ensemble, model, members=members, **options)


def fold_names(runs: Runs, folds: int | None) -> list[list[str]]:
    """Runs are dealt out in turn, so that a trend along the table reaches every fold."""
    require(len(runs) > 1, "validation by runs needs at least two. Split a single run by time instead.")
    folds = len(runs) if folds is None else folds
    require(isinstance(folds, int) and 2 <= folds <= len(runs), f"folds must be from 2 to {len(runs)}.")
    return [runs.names[k::folds] for k in range(folds)]


def fold_job(train: Trainer, runs: Runs, names: Sequence[str]) -> Callable[[], Any]:
    return functools.partial(_fold, train, *runs.split(names))


def gathered(runs: Runs, groups: Sequence[Sequence[str]], results: Sequence[Any]) -> Validation:
    outcome = {name: result for names, result in zip(groups, results) for name in names}
    failures = {name: outcome[name].reason for name in runs.names if isinstance(outcome[name], Failure)}
    done = {name: outcome[name] for name in runs.names if name not in failures}
    tables = [table[table["run"] == name] for name, (_, table) in done.items()]
    fits = FrozenMap[Predictor]((name, result) for name, (result, _) in done.items())
    return Validation(runs, fits, FrozenMap(failures), pd.concat(tables, ignore_index=True))


def _fold(train: Trainer, training: Runs, test: Runs) -> tuple[Predictor, pd.DataFrame]:
    result = train(training)
    require(isinstance(result, Predictor), "the function must return a fit or an ensemble.")
    table = result.compare(test, intervals=True).assign(baseline=np.nan)
    seen = [experiment.measurements for experiment in result._bind(training)]
    for j, name in enumerate(result.model.observe):
        rows = table["variable"] == name
        curves = [pd.Series(m.value[m.variable == j]).groupby(m.time[m.variable == j]).mean() for m in seen]
        if at := [np.interp(table["time"][rows], c.index, c.to_numpy()) for c in curves if len(c)]:
            table.loc[rows, "baseline"] = np.mean(at, axis=0)
    return result, table
