"""Whether a model predicts unseen runs better than the regression that knows no balance, variable by variable."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ..base.errors import listed
from .scores import CLEARLY, mean, relative_rmse, rms

Outcome = Literal["better", "worse", "tied", "open"]

NOISE_LEVEL = 1.5  # a WSSE, with room for sampling error and for the error of the estimates
_CONFIDENCE = 0.95  # of a one-sided paired t-test over the runs
_FEWEST_RUNS = 3
_RIVAL = "regression that knows no balance"


@dataclass(frozen=True, eq=False)
class Contest:
    """Of the readings in `compared` that have a value in the column `regression`.

    `is_adequate` says that the balances are known to describe the runs. If they lose, it is by the noise in the
    first rows, from which they start and which a regression averages out.
    """

    compared: pd.DataFrame
    is_adequate: bool = False

    @cached_property
    def ratios(self) -> dict[str, float]:
        """The model's RMSE over the regression's."""
        return {name: relative_rmse(own["error"], own["rival_error"]) for name, own in self._errors.items()}

    @cached_property
    def outcomes(self) -> dict[str, Outcome]:
        """For the model. There is none where too few runs have the variable, or where a loss would mislead."""
        enough = [name for name, own in self._errors.items() if own["run"].nunique() >= _FEWEST_RUNS]
        found = {name: _outcome(self._errors[name], self.ratios[name]) for name in enough}
        return {name: own for name, own in found.items() if own != "worse" or self._is_telling(name)}

    def where(self, outcome: Outcome) -> list[str]:
        return [name for name, own in self.outcomes.items() if own == outcome]

    @property
    def findings(self) -> list[str]:
        """A sentence on the variables that the regression predicts better, if there are any."""
        worse = sorted(self.where("worse"), key=lambda name: -self.ratios[name])
        lost = listed((f"{name} ({self.ratios[name]:.3g} times)" for name in worse), 6)
        text = f"The model has a larger RMSE than a {_RIVAL} on {lost}. There the balances add nothing."
        return [text] if lost else []

    @property
    def remarks(self) -> list[str]:
        """A sentence on the other variables, if there are any."""
        texts: dict[Outcome, str] = {
            "better": "the model is better on {}",
            "tied": "the model ties on {}",
            "open": "these runs cannot tell which is better on {}",
        }
        parts = [text.format(listed(self.where(key), 6)) for key, text in texts.items() if self.where(key)]
        return [f"Against a {_RIVAL}, {'; '.join(parts)}."] if parts else []

    def _is_telling(self, name: str) -> bool:
        """To lose to a regression that is no better than the mean trajectory is only to lose to that."""
        own = self._errors[name]
        gain = relative_rmse(own["rival_error"], own["baseline"] - own["measured"])
        return gain < CLEARLY and not self.is_adequate

    @cached_property
    def _errors(self) -> dict[str, pd.DataFrame]:
        if "regression" not in self.compared:
            return {}
        table = self.compared.dropna(subset="regression")
        measured = table["measured"]
        table = table.assign(error=table["predicted"] - measured, rival_error=table["regression"] - measured)
        return {str(name): own for name, own in table.groupby("variable", sort=False)}


def _outcome(errors: pd.DataFrame, ratio: float) -> Outcome:
    """A run's errors are correlated, so the test counts runs and not readings."""
    own, rival = errors.groupby("run")[["error", "rival_error"]].agg(rms).to_numpy().T
    excess = (own - rival) / np.maximum(own + rival, 1e-300)  # bounded, so that no one run decides
    centre, freedom = mean(excess), len(excess) - 1
    margin = stdtrit(freedom, _CONFIDENCE) * rms(excess - centre) / freedom**0.5
    error, sd = ("error", "sd") if ratio > 1 else ("rival_error", "regression_sd")
    if CLEARLY <= ratio <= 1 / CLEARLY or rms(errors[error] / errors[sd]) ** 2 <= NOISE_LEVEL:
        return "tied"
    if ratio > 1:
        return "worse" if centre > margin else "open"
    return "better" if centre < -margin else "open"
