"""The result of a cross-validation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..assessment.scores import mean, relative_rmse, scores_beside_baseline, spread_of
from ..assessment.verdict import Verdict
from ..base.errors import listed
from ..base.records import require
from ..data.runs import Runs
from ..model.model import Model
from ..prediction.doubts import Doubt
from .evidence import evidence_from
from .predictor import Predictor, with_evidence


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """Each run predicted by a fit that did not see it. `fits` and `failures` are keyed by that run."""

    runs: Runs
    fits: Mapping[str, Predictor]
    failures: Mapping[str, str]
    _compared: pd.DataFrame
    _doubts: Sequence[Doubt] = ()
    _train: Callable[[Runs], Predictor] | None = None

    @property
    def model(self) -> Model:
        """The model that was validated."""
        return next(iter(self.fits.values())).model

    @property
    def wsse(self) -> float:
        """The mean of the runs' WSSE. It is NaN if a run could not be predicted."""
        return np.nan if self.failures else mean(self.score("run")["wsse"].dropna())

    @property
    def error(self) -> float:
        """The relative RMSE of all that could be predicted, as `AutoFit.error`. Below 1 it beats the baseline."""
        variable = self._compared["variable"].to_numpy()
        values = self._compared[["predicted", "baseline", "measured", "sd"]].to_numpy(float, copy=True).T
        for name, noise in zip(self.model.observe, self.model.variables.noise):
            own = variable == name
            values[3, own] *= noise.slope(values[2, own])
            values[:3, own] = noise.transformed(values[:3, own])
        predicted, baseline, measured, sd = values
        return relative_rmse(predicted - measured, baseline - measured, spread_of(measured, variable, sd))

    def refit(self) -> Predictor:
        """Train on all the runs, as in each fold. The result keeps this validation's errors as its `evidence`.

        Raises what `fit` does.

        Example:
            fit = ho.validate(model, runs).refit()
        """
        require(self._train, "this validation does not know how its folds were trained. Use `validate`.")
        assert self._train
        evidence = evidence_from(self._compared, "validation", len(self.failures))
        return with_evidence(self._train(self.runs), evidence)

    def compare(self) -> pd.DataFrame:
        """As `Fit.compare` with intervals, and with `baseline`: the mean trajectory of the training runs.

        `regression` is a Gaussian process on the same runs that knows no balance, or NaN where there is none.
        A run's first row is left out, since a prediction starts from it.
        """
        return self._compared.copy()

    def score(self, by: str | Sequence[str] = ("run", "variable")) -> pd.DataFrame:
        """As `Fit.score` with intervals, and with the WSSE and RMSE of the baseline and of the regression."""
        return scores_beside_baseline(self._compared, by)

    @cached_property
    def verdict(self) -> Verdict:
        """What is right and wrong, as reports and the command line say it. It is not public API."""
        fit = next(iter(self.fits.values()))
        failed, searched = list(self.failures), not fit.contents.candidates.empty
        return Verdict(self._compared, self._doubts, fit.record, True, failed, searched=searched)

    @property
    def message(self) -> str:
        """The outcome in plain words: where it beats the baseline and the regression, and what is wrong."""
        return " ".join([*self.verdict.sentences, self.summary])

    @property
    def summary(self) -> str:
        """The last part of the `message`: the mean scores, and the folds that failed."""
        own, baseline = self.score("run")[["wsse", "baseline_wsse"]].mean()
        runs = self._compared["run"].nunique()
        text = (
            f"On {runs} left-out runs the mean WSSE is {own:.3g}, against {baseline:.3g} for the "
            f"mean training trajectory{'' if own < baseline else ': the model is no better than that'}. "
            f"The relative RMSE is {self.error:.3g}."
        )
        coverage = self.score(()).get("coverage")
        if coverage is not None:
            text += f" The 95 % prediction intervals cover {100 * coverage.iloc[0]:.0f} % of the values."
        if unconverged := [name for name, result in self.fits.items() if not result.converged]:
            text += f" The fits for {listed(unconverged)} did not converge."
        if self.failures:
            text += f" {listed(self.failures)} could not be predicted: {next(iter(self.failures.values()))}"
        return text

    def __repr__(self) -> str:
        return f"Validation of '{self.model.name}'. {self.message}"
