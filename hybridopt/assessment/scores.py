"""The one scorer: measures of agreement between predictions and readings. None depends on the readings' order."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..base.errors import require_known
from ..base.records import Array, require

CLEARLY = 0.9  # a relative RMSE: a few runs cannot tell a larger one from 1
_CAP = 5.0  # times a variable's spread: one wild prediction must not outweigh all the others


def mean(values: Any) -> float:
    """Summed in sorted order, so that even its rounding is the same for any order."""
    return float(np.sort(values).mean()) if len(values) else np.nan


def rms(errors: Any) -> float:
    return float(np.sqrt(mean(np.square(errors))))


def spread_of(measured: Array, variable: Array, sd: Array) -> Array:
    """For each reading, the sd of its variable's readings or, if those are all alike, its own `sd`."""
    spread = np.array(sd, float)
    for own in (variable == name for name in set(variable)):
        if np.ptp(measured[own]) > 0:
            spread[own] = rms(measured[own] - mean(measured[own]))
    return spread


def capped(errors: Array, spread: Array) -> Array:
    """Their sizes in units of `spread`. One that is not finite counts as the cap."""
    return np.fmin(np.abs(errors) / spread, _CAP)


def relative_rmse(errors: Array, baseline_errors: Array, spread: Array | None = None) -> float:
    """The RMSE over the baseline's. To pool several variables, errors count in their `spread`, up to a cap."""
    both = np.array([errors, baseline_errors])
    if spread is not None:
        both = capped(both, spread)
    own, baseline = map(rms, both[:, ~np.isnan(both[1])])
    return own / max(baseline, 1e-12 * own, 1e-300)


def score_table(compared: pd.DataFrame, by: str | Sequence[str]) -> pd.DataFrame:
    """One row per group of a table made by `compare`."""
    keys = [by] if isinstance(by, str) else list(by)
    require_known("grouping", keys, ("run", "variable"))
    require(len(compared), "the runs hold no measurement to score against. Check the column names.")
    groups: Any = compared.groupby(keys, sort=False) if keys else [((), compared)]
    return pd.DataFrame([dict(zip(keys, key)) | _scores(group) for key, group in groups])


def scores_beside_baseline(compared: pd.DataFrame, by: str | Sequence[str]) -> pd.DataFrame:
    """With the WSSE and RMSE of the column `baseline` and, if it is there, of `regression`."""
    table = score_table(compared, by)
    for name in compared.columns.intersection(["baseline", "regression"]):
        rival = score_table(compared.assign(predicted=compared[name], sd=compared[f"{name}_sd"]), by)
        table = table.join(rival[["wsse", "rmse"]].add_prefix(f"{name}_"))
    return table


def _scores(group: pd.DataFrame) -> dict[str, float]:
    """R² and the RMSE over the range are taken for each variable and then averaged."""
    measured, variable = group["measured"].to_numpy(), group["variable"].to_numpy()
    error = group["predicted"].to_numpy() - measured
    each = [(error[own], measured[own]) for own in (variable == name for name in set(variable))]
    varying = [(rms(e), m) for e, m in each if np.ptp(m) > 0]
    scores = {
        "points": len(group),
        "wsse": mean((error / group["sd"].to_numpy()) ** 2),
        "mse": mean(error**2),
        "rmse": rms(error),
        "nrmse": mean([rmse / np.ptp(m) for rmse, m in varying]),
        "r2": mean([1 - (rmse / rms(m - mean(m))) ** 2 for rmse, m in varying]),
    }
    if "lower" in group:
        scores["coverage"] = mean(group["measured"].between(group["lower"], group["upper"]))
    return scores


def criteria(compared: pd.DataFrame, unknowns: int) -> pd.Series:
    """AICc (Pinto et al. 2022, Eq. 7), BIC (von Stosch et al. 2011, Eq. 17) and RSSE (Lee et al., Eq. 6)."""
    overall = score_table(compared, ()).iloc[0]
    n, k, squares = len(compared), unknowns, overall["mse"] * len(compared)
    with np.errstate(divide="ignore"):
        aicc = n * np.log(overall["wsse"]) + 2 * k + 2 * k * (k + 1) / (n - k - 1) if n > k + 1 else np.inf
        bic = -n / 2 * np.log(squares) - k / 2 * np.log(n / (2 * np.pi))
        rsse = overall["mse"] / mean(compared["measured"] ** 2)
    values = {"wsse": overall["wsse"], "mse": overall["mse"], "aicc": aicc, "bic": bic, "rsse": rsse}
    return pd.Series({"points": n, "unknowns": k, **values})
