"""What is right and wrong with a model's predictions of some runs, in plain words."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..base.errors import listed
from ..base.records import require
from ..data.runs import Runs
from ..dynamics.grid import Grid
from ..model.experiment import Experiment, bind
from . import tables
from .autofit import AutoFit
from .baseline import mean_trajectory
from .doubts import Doubt, doubts_of
from .interface import Result
from .overrides import by_overrides
from .predictor import Predictor
from .readings import Readings

_WORST = 5  # runs or points
_STANDS_OUT = 2.5  # times the median run's error
_FAR = 4.0  # times the half-width of its interval: a reading so far off may be a typo
_NARROW = 0.85  # coverage of the 95 % intervals
_FEW_RUNS = 6


def assessed(
    result: Result, experiments: Sequence[Experiment], training: Sequence[Experiment], refined: bool = False
) -> tuple[pd.DataFrame, list[Doubt]]:
    """Each reading after its run's start, beside its prediction and the mean of the `training` runs."""
    model = result.model
    grid = Grid.of(model, experiments)
    forecast = result.forecast(experiments, grid, refined=refined, uncertain=True)
    readings = Readings.of(model, experiments, grid, result.noise_for(experiments).default)
    baseline = mean_trajectory(training, readings.measured)
    table = tables.comparison_table(result, experiments, grid, forecast)
    table = table.assign(baseline=baseline, baseline_sd=readings.sd_in_own_unit(baseline))
    return table[~readings.measured.opening], doubts_of(result, experiments, grid, forecast)


def verdict_on(source: Predictor, runs: Runs, training: Sequence[Experiment], unseen: bool) -> "Verdict":
    """Training runs start from the values that training refined."""
    parts = [
        assessed(record, bind(record.model, own), training, refined=not unseen)
        for record, own in by_overrides(source.record, runs)
    ]
    compared = pd.concat([table for table, _ in parts], ignore_index=True)
    require(len(compared), "the runs hold no measurement after their start. Check the column names.")
    return Verdict(compared, [doubt for _, doubts in parts for doubt in doubts], source, unseen)


@dataclass(frozen=True, eq=False)
class Verdict:
    """On runs that the model has not seen or, unless `unseen`, on its training runs. `assessed` gives the first two."""

    compared: pd.DataFrame
    doubts: Sequence[Doubt]
    source: Predictor  # or one of several alike
    unseen: bool

    @cached_property
    def variables(self) -> pd.DataFrame:
        """Each one's RMSE, the baseline's, their ratio, and the coverage of the intervals."""
        table = self._errors.groupby("variable", sort=False).agg(
            rmse=("error", _rms), baseline_rmse=("baseline_error", _rms), coverage=("covered", "mean")
        )
        table.insert(2, "ratio", table["rmse"] / table["baseline_rmse"])
        return table.dropna(axis=1, how="all").reset_index()

    @cached_property
    def runs(self) -> pd.DataFrame:
        """Worst first, by their errors in each variable's own spread, with the variable that is furthest off."""
        each = self._errors.groupby(["run", "variable"], sort=False)["share"].agg(_rms)
        by_run = each.groupby("run", sort=False)
        table = pd.DataFrame({"share": by_run.agg(_rms), "worst": by_run.idxmax().str[1]})
        return table.sort_values("share", ascending=False, kind="stable").reset_index()

    @property
    def points(self) -> pd.DataFrame:
        """The readings that are furthest off."""
        worst = self._errors.loc[self._errors["share"].abs().nlargest(_WORST).index]
        return worst.filter(["run", "time", "variable", "measured", "predicted", "lower", "upper"])

    @property
    def losers(self) -> pd.DataFrame:
        """The variables that the baseline predicts as well or better, worst first."""
        table = self.variables
        return (
            table.query("ratio >= 1").sort_values("ratio", ascending=False) if "ratio" in table else table[:0]
        )

    @property
    def is_sound(self) -> bool:
        return self.unseen and "ratio" in self.variables and not len(self.losers) and not self._of("bound")

    @property
    def headline(self) -> str:
        count = len(self.runs)
        runs = f"{count} {'unseen' if self.unseen else 'training'} run{'s' * (count > 1)}"
        opening = "" if self.unseen else "No run was held out, so it is open how well the model predicts. "
        if "ratio" not in self.variables:
            return f"{opening}There is no baseline for the {runs}, since it needs the training runs too."
        table = self.variables.dropna(subset="ratio")
        lost = listed(
            (f"{row.variable} ({row.ratio:.2g} times its error)" for row in self.losers.itertuples()), 6
        )
        if len(self.losers) == len(table):
            return f"{opening}On {runs} the model does not beat the baseline, on any variable: {lost}."
        if lost:
            won = listed(table.query("ratio < 1")["variable"], 6)
            return f"{opening}On {runs} the model beats the baseline on {won}, but not on {lost}."
        least, most = (f"{table['ratio'].agg(which):.2g}" for which in ("min", "max"))
        shares = least if least == most else f"{least} to {most}"
        return (
            f"{opening}On {runs} the model beats the baseline on every variable, with {shares} of its error."
        )

    @property
    def findings(self) -> list[str]:
        """What else is wrong, most serious first."""
        found = []
        for name in dict.fromkeys(doubt.name for doubt in self._of("bound")):
            own = [doubt for doubt in self._of("bound") if doubt.name == name]
            worst = max(own, key=lambda doubt: doubt.size)
            found.append(
                f"{name} is predicted to be {self._amount(name, worst.value)}, outside its bounds, in run "
                f"{worst.run} at {self._amount('time', worst.time)}{_also(len(own) - 1)}."
            )
        if outside := self._of("region"):
            names = listed(dict.fromkeys(doubt.name for doubt in outside), 4)
            runs = listed(dict.fromkeys(doubt.run for doubt in outside), 4)
            found.append(f"The model extrapolates in {names}, in {runs}.")
        if odd := self._odd_runs:
            found.append(f"Far worse than the other runs: {listed(odd, 4)}.")
        if self._coverage < _NARROW and self.unseen:
            found.append(
                f"The 95 % intervals are too narrow: they cover {100 * self._coverage:.0f} % of the values."
            )
        return found

    @property
    def advice(self) -> list[str]:
        """What to try next."""
        lost = listed(self.losers["variable"], 6)
        bounded = listed(dict.fromkeys(doubt.name for doubt in self._of("bound")), 4)
        errors = self._errors
        typos = errors[errors["error"].abs() > _FAR * errors["half"]]
        typos = typos[~typos.duplicated(["run", "variable"], keep=False)]
        readings = listed((f"{row.variable} of {row.run} at {row.time:g}" for row in typos.itertuples()), 3)
        cases = [
            (not self.unseen, "Validate it, or hold out a run with --test."),
            (
                lost,
                f"Do not design for {lost} yet. If runs differ in a way that the model is not told, add that input.",
            ),
            (
                (lost or bounded) and not isinstance(self.source, AutoFit),
                "Let --auto search for better kinetics.",
            ),
            (
                bounded,
                f"Make the uptake of {bounded} vanish with it, by limited_by, and check the feeds' composition.",
            ),
            (self._odd_runs, f"Check the start values, feeds and units of {listed(self._odd_runs, 4)}."),
            (readings, f"Check these single readings for typos: {readings}."),
            (
                self._of("region"),
                "Add runs where the model extrapolates, or keep to what the runs have shown.",
            ),
            (
                self._coverage < _NARROW and self.unseen,
                "For intervals that hold, fit an ensemble, or use --auto.",
            ),
            (
                lost and len(self.source.training_runs) < _FEW_RUNS,
                "Add runs, since so few tell little of a learned rate.",
            ),
        ]
        found = [text for applies, text in cases if applies]
        return found or ["Design on it, with optimize or propose, and follow the next run with --update."]

    @cached_property
    def _errors(self) -> pd.DataFrame:
        table = self.compared.reset_index(drop=True)
        measured = table["measured"]
        spread = measured.groupby(table["variable"]).transform("std").fillna(0)
        error = table["predicted"] - measured
        has_intervals = "lower" in table
        return table.assign(
            error=error,
            baseline_error=table["baseline"] - measured,
            share=error / spread.where(spread > 0, table["sd"]),
            covered=measured.between(table["lower"], table["upper"]) if has_intervals else np.nan,
            half=(table["upper"] - table["lower"]) / 2 if has_intervals else np.nan,
        )

    @property
    def _coverage(self) -> float:
        return float(self._errors["covered"].mean())

    @property
    def _odd_runs(self) -> list[str]:
        shares = self.runs["share"]
        return list(self.runs["run"][shares > _STANDS_OUT * shares.median()])

    def _of(self, kind: str) -> list[Doubt]:
        return [doubt for doubt in self.doubts if doubt.kind == kind]

    def _amount(self, name: str, value: float) -> str:
        model = self.source.model
        unit = model.time_unit if name == "time" else model.variables.unit(name)
        return f"{'time ' * (name == 'time' and not unit)}{float(f'{value:.3g}'):g} {unit or ''}".strip()


def _rms(values: pd.Series) -> float:
    return float(np.sqrt((values**2).mean()))


def _also(count: int) -> str:
    return f", and passes them in {count} more run{'s' * (count > 1)}" if count else ""
