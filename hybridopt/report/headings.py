"""Tables as people read them: words and units for headings, and three significant digits."""

import numbers

import numpy as np
import pandas as pd

from ..model.model import Model
from .chart import titled

_WORDS = {
    "wsse": "WSSE",
    "baseline_wsse": "Baseline's WSSE",
    "rmse": "RMSE",
    "baseline_rmse": "Baseline's RMSE",
    "regression_wsse": "Regression's WSSE",
    "regression_rmse": "Regression's RMSE",
    "regression_ratio": "RMSE relative to the regression's",
    "ratio": "Relative RMSE",
    "nrmse": "RMSE over the range",
    "r2": "R²",
    "coverage": "Coverage of the 95 % interval",
    "points": "Readings",
    "share": "Standardised RMSE",
    "worst": "Worst variable",
    "lower": "95 % from",
    "upper": "95 % to",
    "sd": "Standard deviation",
    "relative_sd": "Relative standard deviation",
    "steady": "Steady part",
    "first_row_error": "Error from the first rows",
    "tied": "Tied with the first",
    "at_bound": "At a bound",
    "chance": "Chance to be the best",
}
_PERCENTAGES = ("coverage", "chance")
_TIMES = ("time", "start", "end")
_NAMING = ("variable", "parameter", "name")
_ROLES = {"initial": "at the start", "slope": "slope", "bolus": "bolus"}


def readable(table: pd.DataFrame, model: Model | None, of_variables: bool = False) -> pd.DataFrame:
    """All as text. With `of_variables` the columns are the model's own names, which stay as they are spelled."""
    columns = {}
    for name, values in table.drop(columns=[] if of_variables else "mse", errors="ignore").items():
        heading = _variable(str(name), model) if of_variables else _heading(str(name), model)
        if name in _PERCENTAGES and not of_variables:
            cells = ["" if pd.isna(value) else f"{100 * value:.0f} %" for value in values]
        elif name in _NAMING and model and not of_variables:
            cells = [titled(model, str(value)) for value in values]
        else:
            cells = [cell(value, digits=4 if name == "time" else 3) for value in values]
        columns[heading if heading not in columns else f"{heading} "] = cells
    return pd.DataFrame(columns)


def without_missing_regression(scores: pd.DataFrame) -> pd.DataFrame:
    empty = [name for name in scores.filter(like="regression_") if scores[name].isna().all()]
    return scores.drop(columns=empty)


def cell(value: object, digits: int = 3) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if value is None or value != value:
        return ""
    if not isinstance(value, numbers.Real) or isinstance(value, numbers.Integral):
        return str(value)
    rounded = float(f"{float(value):.{digits}g}") + 0.0
    return f"{rounded:g}".replace("-", "−", rounded < 0)


def _heading(name: str, model: Model | None) -> str:
    heading = _WORDS.get(name) or name.replace("_", " ")
    unit = model.time_unit if model and name in _TIMES else None
    return heading[:1].upper() + heading[1:] + (f" ({unit})" if unit else "")


def _variable(name: str, model: Model | None) -> str:
    stem, _, role = name.rpartition("_")
    if model is None or name == "run":
        return "Run" if name == "run" else name
    if name in model.variables.declared or role not in _ROLES:
        return name if name in model.columns else titled(model, name)
    unit = model.volume and model.volume.unit if role == "bolus" else model.variables.unit(stem)
    unit = None if {name, stem} & model.columns.keys() else unit  # it may be written in the lab's
    return f"{stem} {_ROLES[role]}" + (f" ({unit})" if unit and role != "slope" else "")
