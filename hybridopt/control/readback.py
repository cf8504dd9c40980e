"""A recipe is read like any table, so the model's `[columns]` apply to it too. It must still mean what it says."""

import contextlib

import numpy as np
import pandas as pd

from ..base.errors import InputError
from ..data import units
from ..data.headers import LITERAL, Header
from ..data.runs import Run
from ..data.series import Series
from ..model.model import Model

_PROBE = np.array([0.0, 1.0])  # a conversion is affine, so two values tell it


def as_written(model: Model, table: pd.DataFrame) -> pd.DataFrame:
    """From the model's names and units to a table that the model reads back as just that.

    A column keeps its name, in the unit that the model converts from. If the model would take it for something
    else, it gets the lab's name for it or, where there is none, a header that no mapping applies to.
    """
    columns = {}
    for name, values in table.items():
        spellings = [name, *([model.columns[name].column] if name in model.columns else [])]
        for header in (*spellings, f"{name} ({LITERAL})"):
            with contextlib.suppress(InputError):  # a unit that does not suit this column
                meant, scale, offset = _reading(model, header)
                if meant == name:
                    columns[header] = values if _stays(values, scale, offset) else (values - offset) / scale
                    break
    return pd.DataFrame(columns)


def as_meant(model: Model, recipe: pd.DataFrame) -> pd.DataFrame:
    """The inverse of `as_written`."""
    columns = {}
    for header, values in recipe.items():
        name, scale, offset = _reading(model, header)
        columns[name] = values if _stays(values, scale, offset) else values * scale + offset
    return pd.DataFrame(columns)


def _stays(values: pd.Series, scale: float, offset: float) -> bool:
    return (scale, offset) == (1, 0) or not pd.api.types.is_numeric_dtype(values)


def _reading(model: Model, text: str) -> tuple[str, float, float]:
    """What the model takes a column with this header for, and the scale and offset that it converts it by."""
    header = Header.of(text)
    values = _PROBE
    if text == "time":
        if (stated := model.columns.get("time")) and header.answers_to(stated.column):
            values = units.convert(values * (stated.factor or 1), stated.unit, model.time_unit)
    elif text != "run":
        column = Series(header, "", np.arange(2), _PROBE.copy(), np.zeros(2, bool), mapped=header.is_literal)
        column, *_ = Run("", _PROBE, None, (column,)).mapped(model.columns).series
        header = column.header
        values = units.convert(column.values, header.unit, _unit(model, header.name))
    return header.name, float(values[1] - values[0]), float(values[0])


def _unit(model: Model, name: str) -> str | None:
    """The one that a column is converted to. A slope is read as it stands."""
    if name == "time_initial":
        return model.time_unit
    if model.volume and (
        name == "sample" or name.removesuffix("_bolus") in model.variables.flows.keys() - {name}
    ):
        return model.volume.unit
    return model.variables.unit(name) or model.variables.unit(name.removesuffix("_initial"))
