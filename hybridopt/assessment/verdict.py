"""What is right and wrong with a model's predictions of some runs, in plain words."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..base.errors import listed
from ..prediction.doubts import Doubt
from ..prediction.interface import Result, has_learner
from .contest import NOISE_LEVEL, Contest
from .scores import CLEARLY, relative_rmse, rms, score_table, scores_beside_baseline, spread_of

NONE_HELD_OUT = "Not validated: no run was held out."
_WORST = 5  # runs or points
_STANDS_OUT = 2.5  # times the median run's error
_FAR = 4.0  # times the half-width of its interval: a reading so far off is an outlier
_NARROW = 0.85  # coverage of the 95 % prediction intervals
_MISSED = 0.5  # likewise, of one variable or one run, which have fewer values
_WIDE = 5.0  # times the baseline's error: the half-width of an interval that says nothing
_FEW_RUNS = 6
_SORTED_FROM = 8  # variables; with more, the worst come first


@dataclass(frozen=True, eq=False)
class Verdict:
    """On runs that the model has not seen or, unless `unseen`, on its training runs. `assessed` gives the first two."""

    compared: pd.DataFrame
    doubts: Sequence[Doubt]
    result: Result  # or one of several alike
    unseen: bool
    failed: Sequence[str] = ()  # the runs that could not be predicted
    caveats: Sequence[str] = ()  # further reasons not to rely on it
    continued: bool = False  # the runs are the later rows of the training runs
    searched: bool = False  # autofit chose its structure

    def beside(self, training: "Verdict") -> "Verdict":
        """With what is wrong among the training runs, which is often the cause."""
        remarks = {
            "Among the training runs, these fit far worse than the others: {}. Check them.": training.odd_runs,
            "These training readings are outliers: {}.": training.outliers,
        }
        found = [text.format(listed(names, 4)) for text, names in remarks.items() if names]
        return replace(self, caveats=[*self.caveats, *found])

    @cached_property
    def contest(self) -> Contest:
        """Against the regression. To lose is a finding: the model may be of use, but a better one can be had."""
        result = self.result
        is_flexible = has_learner(result) or result.correction or result.model.variables.lagged
        return Contest(self.compared, is_adequate=not is_flexible and result.wsse <= NOISE_LEVEL)

    @cached_property
    def variables(self) -> pd.DataFrame:
        """Each one's relative RMSE (`ratio`), its RMSE and the baseline's, and the coverage of its intervals.

        Where there is a regression, its RMSE follows, and the model's over that (`regression_ratio`).
        """
        table = scores_beside_baseline(self.compared, "variable").set_index("variable")
        table = table.filter(["rmse", "baseline_rmse", "coverage", "regression_rmse"])
        table["regression_ratio"] = pd.Series(self.contest.ratios, dtype=float)
        groups = self._errors.groupby("variable", sort=False)
        table.insert(0, "ratio", [relative_rmse(own["error"], own["baseline_error"]) for _, own in groups])
        if len(table) > _SORTED_FROM:
            table = table.sort_values("ratio", ascending=False)
        return table.dropna(axis=1, how="all").reset_index()

    @cached_property
    def runs(self) -> pd.DataFrame:
        """Worst first, by their errors in each variable's own spread, with the variable that is furthest off."""
        each = self._errors.groupby(["run", "variable"], sort=False)["share"].agg(rms)
        by_run = each.groupby("run", sort=False)
        table = pd.DataFrame({"share": by_run.agg(rms), "worst": by_run.idxmax().str[1]})
        return table.sort_values("share", ascending=False, kind="stable").reset_index()

    @property
    def points(self) -> pd.DataFrame:
        """The readings with the largest standardised residuals."""
        worst = self._errors.loc[self._errors["share"].abs().nlargest(_WORST).index]
        return worst.filter(["run", "time", "variable", "measured", "predicted", "lower", "upper"])

    @property
    def losers(self) -> pd.DataFrame:
        """The variables that the baseline predicts about as well or better, worst first."""
        table = self.variables
        if "ratio" not in table:
            return table[:0]
        return table[table["ratio"] >= CLEARLY].sort_values("ratio", ascending=False)

    @property
    def is_sound(self) -> bool:
        is_judged = "ratio" in self.variables and self.variables["ratio"].notna().all()
        flaws = [len(self.losers), self._of("bound"), self._too_narrow, self.failed, self.caveats]
        return bool(self.unseen and is_judged and not any(flaws))

    @property
    def baseline(self) -> str:
        """What it is, in words."""
        if self.continued:
            return "The baseline uses no model: it holds each variable at the mean of its last training readings."
        text = "The baseline uses no model: it predicts a run by the mean of the training runs."
        if self.contest.ratios:
            text += " The regression is a Gaussian process over time, start values, feeds and inputs, on the same runs."
        return text

    @property
    def sentences(self) -> list[str]:
        """All that it says, but for the advice."""
        return [self.headline, *self.findings, *self.contest.remarks]

    @property
    def headline(self) -> str:
        count = len(self.runs)
        kind = "unseen" if self.unseen and not self.continued else "training"
        runs = f"{'the later rows of ' * self.continued}{count} {kind} run{'s' * (count > 1)}"
        opening = "" if self.unseen else f"{NONE_HELD_OUT} "
        if self.failed:
            opening += f"{len(self.failed)} of {len(self.failed) + count} runs could not be predicted: "
            opening += f"{listed(self.failed, 4)}. "
        if "ratio" not in self.variables:
            return f"{opening}There is no baseline for {runs}, since that is the mean of other training runs."
        open_ = listed(self.variables["variable"][self.variables["ratio"].isna()], 4)
        ending = f" There is no baseline for {open_}, which no training run measures." if open_ else ""
        return f"{opening}On {runs} the model {self._outcome(of_all=not open_)}.{ending}"

    def _outcome(self, of_all: bool) -> str:
        table = self.variables.dropna(subset="ratio")
        losers = self.losers
        lost = listed((f"{row.variable} (relative RMSE {row.ratio:.2g})" for row in losers.itertuples()), 6)
        clearly = "clearly " * bool((losers["ratio"] < 1).any())
        if len(losers) == len(table):
            return f"does not {clearly}beat the baseline, on any variable: {lost}"
        if lost:
            won = listed(table["variable"][table["ratio"] < CLEARLY], 6)
            return f"beats the baseline on {won}, but not {clearly}on {lost}"
        least, most = (f"{table['ratio'].agg(which):.2g}" for which in ("min", "max"))
        shares = least if least == most else f"{least} to {most}"
        where = "every variable" if of_all else listed(table["variable"], 6)
        return f"beats the baseline on {where}, with a relative RMSE of {shares}"

    @property
    def findings(self) -> list[str]:
        """What else is wrong, most serious first."""
        found = list(self.caveats)
        for name in dict.fromkeys(doubt.name for doubt in self._of("bound")):
            own = [doubt for doubt in self._of("bound") if doubt.name == name]
            worst = max(own, key=lambda doubt: doubt.size)
            found.append(
                f"{name} is predicted to be {self._amount(name, worst.value)}, outside its bounds, in run "
                f"{worst.run} at {self._amount('time', worst.time)}{_also(len(own) - 1)}."
            )
        found += self.contest.findings
        if outside := self._of("region"):
            names = listed(sorted({doubt.name for doubt in outside}), 4)
            runs = listed(dict.fromkeys(doubt.run for doubt in outside), 4)
            found.append(f"In {runs} the model extrapolates. It has not seen such values of {names}.")
        if odd := self.odd_runs:
            found.append(f"Far worse than the other runs: {listed(odd, 4)}.")
        found += self._too_narrow
        half = self._errors.groupby("variable", sort=False)["half"].median()
        baseline = self._errors.groupby("variable", sort=False)["baseline_error"].agg(rms)
        if wide := listed(half.index[half > _WIDE * baseline], 4):
            found.append(f"The prediction intervals of {wide} are too wide to be of use.")
        return found

    @property
    def advice(self) -> list[str]:
        """What to try next."""
        lost = listed(self.losers["variable"], 6)
        bounded = listed(dict.fromkeys(doubt.name for doubt in self._of("bound")), 4)
        readings = listed(self.outliers, 3)
        suspect = listed(dict.fromkeys([*self.failed, *self.odd_runs, *self._missed("run")]), 4)
        found = [] if self.unseen else ["Validate it, or hold out a run with --test."]
        if lost:
            remedy = "If runs differ in a way that the model is not told, add that input."
            found.append(f"Do not design for {lost} yet. {remedy}")
        outdone = self.contest.where("worse")
        if (lost or bounded or outdone) and not self.searched:
            found.append("Let --auto search for better kinetics.")
        if outdone:
            found.append(self._remedy(outdone))
        if bounded:
            remedy = "by limited_by, and check the feeds' composition"
            found.append(f"Make the uptake of {bounded} vanish with it, {remedy}.")
        if suspect:
            found.append(f"Check the start values, feeds and units of {suspect}.")
        if readings:
            found.append(f"Check these outliers for typos: {readings}.")
        if self._of("region"):
            found.append("Add runs where the model extrapolates, or keep to what the runs have shown.")
        if self._too_narrow:
            found.append("For intervals that hold, fit an ensemble, or use --auto.")
        if lost and self.result.model.learn and len(self.result.runs) < _FEW_RUNS:
            found.append("Add runs, since so few tell little of a learned rate.")
        if self.is_sound and not found:
            return ["Design on it, with optimize or propose, and follow the next run with --update."]
        return found or ["Settle the points above before you design on it."]

    def _remedy(self, outdone: Sequence[str]) -> str:
        """For the variables that the regression predicts better."""
        model = self.result.model
        added = [
            name for name in outdone if name in model.variables.correctable and name not in model.discrepancy
        ]
        if added and not self.searched and not model.variables.lagged and not model.variables.measured:
            names = ", ".join(f'"{name}"' for name in (*model.discrepancy, *added))
            return f"To keep the kinetics and correct them, put discrepancy = [{names}] at the top of the model file."
        return f"Look for what the balances of {listed(outdone, 6)} lack, such as an input, a feed or a lag phase."

    @cached_property
    def _errors(self) -> pd.DataFrame:
        table = self.compared.reset_index(drop=True)
        measured = table["measured"]
        spread = spread_of(*(table[name].to_numpy() for name in ("measured", "variable", "sd")))
        error = table["predicted"] - measured
        lower, upper = (table.get(side, error * np.nan) for side in ("lower", "upper"))
        # An interval is cut off at a bound, so it says nothing of a prediction that is far beyond that.
        is_possible = table["predicted"].between(lower - table["sd"], upper + table["sd"])
        return table.assign(
            error=error,
            baseline_error=table["baseline"] - measured,
            share=error / spread,
            half=((upper - lower) / 2).where(is_possible),
        )

    @property
    def _too_narrow(self) -> list[str]:
        """A sentence on the prediction intervals, if they are."""
        coverage = score_table(self.compared, ()).iloc[0].get("coverage", np.nan)
        intervals = "The 95 % prediction intervals"
        if self.unseen and coverage < _NARROW:
            return [f"{intervals} are too narrow: their coverage is {100 * coverage:.0f} %."]
        missed = listed(self._missed("variable"), 4)
        return [f"{intervals} of {missed} miss most of the values."] if missed else []

    def _missed(self, key: str) -> list[str]:
        if not self.unseen or "lower" not in self.compared:
            return []
        scores = score_table(self.compared, key)
        return list(scores[key][scores["coverage"] < _MISSED])

    @property
    def outliers(self) -> list[str]:
        errors = self._errors
        far = errors[errors["error"].abs() > _FAR * errors["half"]]
        alone = far[~far.duplicated(["run", "variable"], keep=False)]
        return [f"{row.variable} of {row.run} at {row.time:g}" for row in alone.itertuples()]

    @property
    def odd_runs(self) -> list[str]:
        shares = self.runs["share"]
        return list(self.runs["run"][shares > _STANDS_OUT * shares.median()])

    def _of(self, kind: str) -> list[Doubt]:
        return [doubt for doubt in self.doubts if doubt.kind == kind]

    def _amount(self, name: str, value: float) -> str:
        model = self.result.model
        unit = model.time_unit if name == "time" else model.variables.unit(name)
        return f"{'time ' * (name == 'time' and not unit)}{float(f'{value:.3g}'):g} {unit or ''}".strip()


def _also(count: int) -> str:
    return f", and passes them in {count} more run{'s' * (count > 1)}" if count else ""
