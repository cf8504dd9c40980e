"""Judges candidates by rough fits, on training runs that each fit did not see."""

import contextlib
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..assessment.baseline import mean_trajectory
from ..assessment.folds import folds_of
from ..assessment.scores import relative_rmse, spread_of
from ..base.errors import SolveError, quietly
from ..base.records import Array, require
from ..data.runs import Runs
from ..dynamics.grid import Grid
from ..dynamics.simulation import simulate
from ..fitting.procedure import Procedure, Rough, in_canonical_order
from ..fitting.stacking import LeftOut
from ..jobs.parallel import Failure, run_jobs
from ..model.experiment import Experiment, bind
from ..model.grouping import with_group_effects
from ..model.model import Model
from ..prediction.forecast import trajectories
from ..results.autofit import Fate
from ..uncertainty.readings import Readings, default_sd
from .candidates import Candidate

_FOLDS = 3
_ENOUGH_RUNS = 12  # left out; further folds would cost more than they change the ranking
_HOPELESS = 2.0  # times the best error so far; the later folds do not make up for that
_TOLERANCE = 1e-5  # of the integrator, which is far below any difference between candidates
_HARMLESS = 0.02  # of a state's sd: passing a bound by less does not show in a plot


class Prediction(NamedTuple):
    """Of a fold's left-out values, on their noise models' scales."""

    values: Array
    broken_bound: str | None  # the state that went furthest past one
    fit: Rough


class Fold:
    """Left-out runs, their readings after the start, and what the mean of the other runs makes of those."""

    def __init__(self, model: Model, training: Sequence[Experiment], test: Sequence[Experiment]) -> None:
        self.training = training
        self.test = test
        _, readings, later = _readings(model, test)
        self.measured = readings.target[later]
        self.variable = readings.variable[later]
        self.sd = readings.sd()[later]
        baseline = mean_trajectory(training, readings.measured)
        self.baseline = readings.transformed(baseline)[later]
        columns = {
            "run": np.array([run.name for run in test])[readings.run],
            "time": readings.measured.time,
            "variable": np.array(list(model.observe))[readings.variable],
            "measured": readings.value,
            "baseline": baseline,
        }
        self.table = pd.DataFrame(columns)[later]  # in the variables' own units


@dataclass(eq=False)
class Entry:
    """A candidate, and how it has fared so far."""

    candidate: Candidate
    predictions: list[Prediction] = field(default_factory=list)
    setback: Fate | None = None  # why it went no further
    note: str = ""

    @property
    def broken_bound(self) -> str | None:
        return next((found.broken_bound for found in self.predictions if found.broken_bound), None)


@dataclass(frozen=True)
class Resources:
    """Where the jobs run, and the time on the clock after which none is begun."""

    jobs: int
    scheduler: str | None
    deadline: float


class Screening:
    """A race, fold by fold, from which hopeless candidates drop out."""

    def __init__(
        self, model: Model, experiments: Sequence[Experiment], tests: Sequence[Sequence[int]], seed: int
    ) -> None:
        self.entries: list[Entry] = []
        self.experiments = experiments
        self.folds = _folds(model, experiments, tests)
        self._model = model
        self._seed = seed
        self._noise = dict(zip(model.observe, model.variables.noise))
        columns = [(fold.measured, fold.variable, fold.sd, fold.baseline) for fold in self.folds]
        self._measured, variable, sd, self._baseline = map(np.concatenate, zip(*columns))
        self._spread = spread_of(self._measured, variable, sd)

    def run(self, candidates: Sequence[Candidate], label: str, resources: Resources) -> None:
        """Enter these candidates, and take them through the folds."""
        known = {entry.candidate.model for entry in self.entries}
        candidates = [replace(own, model=with_group_effects(own.model, self._model)) for own in candidates]
        running = [Entry(candidate) for candidate in candidates if candidate.model not in known]
        self.entries += running
        for number, fold in enumerate(self.folds, 1):
            models = [entry.candidate.model for entry in running]
            work = [partial(_predicted, model, fold, self._seed, resources.deadline) for model in models]
            title = f"{label}, fold {number} of {len(self.folds)}"
            results = run_jobs(work, title, resources.jobs, resources.scheduler, quiet=True)
            for entry, result in zip(running, results):
                if isinstance(result, Failure):
                    entry.setback = Fate.FAILED
                    entry.note = result.reason
                elif result is None:
                    entry.setback = Fate.OUT_OF_TIME
                else:
                    entry.predictions.append(result)
            if number < len(self.folds):
                self._drop_hopeless(running, number)
            running = [entry for entry in running if not entry.setback]

    def ranked(self) -> list[Entry]:
        """Those that got furthest, best first. One that broke a bound counts only if all did."""
        judged = [entry for entry in self.entries if entry.predictions and entry.setback is not Fate.FAILED]
        folds = max((len(entry.predictions) for entry in judged), default=0)
        furthest = [entry for entry in judged if len(entry.predictions) == folds]
        within_bounds = [entry for entry in furthest if not entry.broken_bound]
        return sorted(within_bounds or furthest, key=lambda entry: self.error([entry]))

    def error(self, entries: Sequence[Entry], folds: int | None = None) -> float:
        """The relative RMSE of these candidates' mean prediction, on the first `folds`."""
        folds = folds or min(len(entry.predictions) for entry in entries)
        each = [np.concatenate([found.values for found in entry.predictions[:folds]]) for entry in entries]
        return self.error_of(np.mean(each, axis=0))

    def error_of(self, values: Array) -> float:
        """The relative RMSE of these predictions of the first folds' readings."""
        scored = slice(len(values))
        errors, baseline = np.array([values, self._baseline[scored]]) - self._measured[scored]
        return relative_rmse(errors, baseline, self._spread[scored])

    def compared(self, values: Array) -> pd.DataFrame:
        """The first folds' readings beside these predictions of them, all in the variables' own units."""
        table = pd.concat([fold.table for fold in self.folds], ignore_index=True)[: len(values)]
        predicted = values.copy()
        for name, noise in self._noise.items():
            own = (table["variable"] == name).to_numpy()
            predicted[own] = noise.restored(values[own])
        return table.assign(predicted=predicted)

    def left_out(self, entries: Sequence[Entry]) -> list[LeftOut]:
        """For each fold, these candidates' mean prediction of all the `experiments`. It is NaN if one fails."""
        runs = self.experiments
        grids = {entry: _readings(entry.candidate.model, runs) for entry in entries}
        names = [run.name for run in runs]
        found = []
        for fold, predictions in zip(self.folds, zip(*(entry.predictions for entry in entries))):
            each = []
            for (grid, readings, _), (_, _, fit) in zip(grids.values(), predictions):
                system = fit.system
                each.append(np.full(len(readings), np.nan))
                with quietly(), contextlib.suppress(SolveError):
                    states, _ = trajectories(system, grid, fit.start_rule.values(runs), rough=True)
                    each[-1] = readings.picked(
                        system.graph.evaluate("observed", states, grid.points, system.p)
                    )
            values = readings.transformed(np.mean(each, axis=0))
            test = [names.index(run.name) for run in fold.test]
            is_test = np.isin(readings.run, test) & ~readings.measured.opening
            values[is_test] = np.mean([own.values for own in predictions], axis=0)
            found.append(LeftOut(test, values))
        return found

    def _drop_hopeless(self, running: Sequence[Entry], folds: int) -> None:
        sound = [own for own in self.entries if len(own.predictions) >= folds and not own.broken_bound]
        best = min((self.error([entry], folds) for entry in sound), default=np.inf)
        for entry in running:
            if not entry.setback and self.error([entry]) > _HOPELESS * best:
                entry.setback = Fate.DROPPED


def split(model: Model, runs: Runs, hold_out_by: str | None) -> tuple[list[Experiment], list[list[int]]]:
    """The runs that a search looks at, without copies and in canonical order, and the places of each fold's.

    A run with nothing to score is in no fold, and so always among the training runs.
    """
    with quietly():
        experiments = in_canonical_order(bind(model, runs))
    scored = {run.name for run in experiments if (run.measurements.time > run.start_time).any()}
    require(
        len(scored) > 1,
        "the search judges on left-out runs, so it needs two with measurements after their start. Add runs.",
    )
    folds = folds_of(runs[sorted(scored)], min(_FOLDS, len(scored)), [model], hold_out_by, with_copies=False)
    copies = scored.difference(*folds)
    kept = [run for run in experiments if run.name not in copies]
    return kept, [[k for k, run in enumerate(kept) if run.name in names] for names in map(set, folds)]


def _folds(model: Model, runs: Sequence[Experiment], tests: Sequence[Sequence[int]]) -> list[Fold]:
    folds: list[Fold] = []
    for test in tests:
        if sum(len(fold.test) for fold in folds) < _ENOUGH_RUNS:
            training = [run for k, run in enumerate(runs) if k not in test]
            folds.append(Fold(model, training, [runs[k] for k in test]))
    return folds


def _readings(model: Model, experiments: Sequence[Experiment]) -> tuple[Grid, Readings, Array]:
    """With which of them come after their run's start."""
    grid = Grid.of(model, experiments)
    readings = Readings.of(model, experiments, grid, default_sd(model, experiments))
    return grid, readings, ~readings.measured.opening


def _predicted(model: Model, fold: Fold, seed: int, deadline: float) -> Prediction | None:
    """None if the time is up."""
    seconds = deadline - time.time()
    if seconds <= 0:
        return None
    with quietly():
        fit = Procedure(model=model, experiments=fold.training, seed=seed, time_limit=seconds).rough()
        system = fit.system
        grid, readings, later = _readings(model, fold.test)
        states = simulate(system, grid, fit.start_rule.values(fold.test), _TOLERANCE)
    observed = system.graph.evaluate("observed", states, grid.points, system.p)
    entries = model.variables.integrated
    low, high = np.array([entry.bounds for entry in entries.values()]).T
    start = states[grid.first[:-1]][grid.run]  # a noisy first row may lie past a bound itself
    excess = np.abs(states - np.clip(states, np.minimum(low, start), np.maximum(high, start))).max(axis=0)
    excess = excess / np.maximum(states.std(axis=0), 1e-300)
    broken = list(entries)[excess.argmax()] if excess.max() > _HARMLESS else None
    return Prediction(readings.transformed(readings.picked(observed))[later], broken, fit)
