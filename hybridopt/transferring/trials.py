"""Fits of the new runs in each way, and what they make of the runs that they did not see."""

import contextlib
import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..assessment.baseline import mean_trajectory
from ..assessment.scores import capped, rms, spread_of
from ..base.errors import SolveError, quietly
from ..base.records import Array
from ..dynamics.grid import Grid
from ..fitting.procedure import Procedure
from ..fitting.stacking import LeftOut
from ..jobs.parallel import Failure, run_jobs, seeds
from ..model.experiment import Experiment
from ..prediction.interface import Result
from ..results.evidence import Evidence, evidence_from
from ..results.fit import FitRecord
from ..uncertainty.readings import Readings
from .adaptation import adapted
from .recording import recorded

_JUDGING_MEMBERS = 3  # that are fitted in the folds

Members = list[FitRecord | Failure]  # one for each old one


@dataclass(frozen=True, eq=False)
class Trials:
    """`base` fits the new runs alone. Each of the `folds` has the numbers of the runs that it leaves out."""

    old: Sequence[FitRecord]
    base: Procedure
    folds: Sequence[Sequence[int]]
    jobs: int
    scheduler: str | None

    @functools.cached_property
    def readings(self) -> Readings:
        return Readings.of(self.base.model, self.base.experiments, self._grid, self.old[0].noise.default)

    def on_all_runs(self, way: str) -> Members:
        return self._fitted([(way, self.base.experiments)], len(self.old), "Members")[0]

    def in_folds(self) -> dict[str, list[LeftOut]]:
        """By way. A fold in which every member fails predicts NaN."""
        ways = "adapted", "alone"
        cases = [(way, self._without(test)) for way in ways for test in self.folds]
        means = []
        for members in self._fitted(cases, _JUDGING_MEMBERS, "Folds"):
            each = [self.predicted(own) for own in members if isinstance(own, FitRecord)]
            means.append(np.mean(each, axis=0) if each else np.full(len(self.readings), np.nan))
        adapted, alone = np.reshape(means, (2, len(self.folds), len(self.readings)))
        values = {"adapted": adapted, "alone": alone, "mixed": (adapted + alone) / 2}
        return {way: list(map(LeftOut, self.folds, own)) for way, own in values.items()}

    def predicted(self, result: Result) -> Array:
        """Each reading, on its noise model's scale. A run that cannot be simulated has NaN."""
        readings = self.readings
        values = np.full((len(self._grid), len(readings.noises)), np.nan)
        for k, run in enumerate(self.base.experiments):
            with quietly(), contextlib.suppress(SolveError):
                forecast = result.forecast(
                    [run], self._grid.only(k), refined=False, uncertain=False, rough=True
                )
                values[self._grid.span(k)] = forecast.values[:, forecast.columns(list(result.model.observe))]
        return readings.transformed(readings.picked(values))

    def joined(self, folds: Sequence[LeftOut]) -> Array:
        """Each reading as the fold that left its run out predicts it."""
        values = np.full(len(self.readings), np.nan)
        for runs, own in folds:
            values = np.where(np.isin(self.readings.run, runs), own, values)
        return values

    def error(self, values: Array) -> float:
        readings = self.readings
        spread = spread_of(readings.target, readings.variable, readings.sd())
        return rms(capped(values - readings.target, spread)[self.is_scored])

    def misfits(self, result: Result) -> dict[str, float]:
        """The WSSE of each variable that the new runs measure."""
        readings = self.readings
        squares = readings.errors(readings.restored(self.predicted(result))) ** 2
        each = {
            name: squares[self.is_scored & (readings.variable == j)]
            for j, name in enumerate(result.model.observe)
        }
        return {name: float(np.nan_to_num(own.mean(), nan=np.inf)) for name, own in each.items() if own.size}

    def evidence(self, left_out: Array) -> Evidence:
        readings = self.readings
        baselines = [
            LeftOut(test, mean_trajectory(self._without(test), readings.measured)) for test in self.folds
        ]
        table = {
            "run": readings.run,
            "time": readings.measured.time,
            "variable": np.array(list(self.base.model.observe))[readings.variable],
            "measured": readings.value,
            "predicted": readings.restored(left_out),
            "baseline": self.joined(baselines),
        }
        return evidence_from(pd.DataFrame(table)[self.is_scored], "transfer")

    @functools.cached_property
    def is_scored(self) -> Array:
        """The readings after their run's start. A copy of a run may be in no fold."""
        runs = [k for test in self.folds for k in test] or range(len(self.base.experiments))
        return ~self.readings.measured.opening & np.isin(self.readings.run, runs)

    @functools.cached_property
    def _grid(self) -> Grid:
        return Grid.of(self.base.model, self.base.experiments)

    def _without(self, test: Sequence[int]) -> list[Experiment]:
        return [run for k, run in enumerate(self.base.experiments) if k not in test]

    def _fitted(
        self, cases: Sequence[tuple[str, Sequence[Experiment]]], most: int, label: str
    ) -> list[Members]:
        members = list(zip(self.old, seeds(self.base.seed, most)))
        work = [
            functools.partial(_adapted, old, runs)
            if way == "adapted"
            else replace(self.base, model=old.model, experiments=runs, seed=seed)
            for way, runs in cases
            for old, seed in members
        ]
        done = iter(run_jobs(work, label, self.jobs, self.scheduler, quiet=True))
        return [[next(done) for _ in members] for _ in cases]


def _adapted(old: FitRecord, experiments: Sequence[Experiment]) -> FitRecord:
    return recorded(old, adapted(old, experiments))
