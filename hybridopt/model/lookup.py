"""Finds a model's variables among a run's columns, in the model's units."""

import functools
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError, listed, located, warn
from ..base.records import Array, require
from ..data import units
from ..data.headers import Header, companion
from ..data.runs import Run, Series
from .model import Model


class Cells(NamedTuple):
    """The filled cells of one variable, in order of time."""

    rows: Array
    values: Array
    below_limit: Array


@functools.lru_cache(64)
def column_roles(model: Model) -> tuple[tuple[str, str], ...]:
    """Every (variable, role) that the model can read, with "" as the role of the variable's own column."""
    roles = [(name, role) for name in model.observe for role in ("", "sd")]
    roles += [(name, role) for name in model.variables.integrated for role in ("", "initial")]
    roles += [(name, role) for name in model.variables.signals for role in ("", "slope")]
    roles += [(name, "total") for name in model.variables.flows if name in model.variables.signals]
    roles += [(name, "bolus") for name in model.feeds]
    return tuple(dict.fromkeys([*roles, ("time", "initial"), *([("sample", "")] if model.volume else [])]))


@functools.lru_cache(4096)
def _role_of(header: Header, roles: tuple[tuple[str, str], ...]) -> tuple[tuple[str, str], bool] | None:
    """The role that a column fills, and whether it is spelled exactly so."""
    for name, role in roles:
        if header.name == (f"{name}_{role}" if role else name):
            return (name, role), True
    loose = [(name, role) for name, role in roles if companion(header.name, name) == role]
    return (loose[0], False) if len(loose) == 1 else None


def overrides_in(model: Model, run: Run) -> dict[str, float]:
    """The shared parameters that a run sets, each by a column spelled exactly `NAME_initial`."""
    found: dict[str, float] = {}
    for series in (run.mapped(model.columns) if model.columns else run).series:
        name = _overridden_by(series.header, model)
        if name is None or not series.rows.size:
            continue
        require(np.isfinite(series.values).all(), series.problem or "")
        values = series.values
        with located(f"run '{run.name}': column '{series.header.text}'"):
            if series.header.unit:
                values = units.convert(values, series.header.unit, model.variables.unit(name))
            values = np.unique(np.r_[values, found.get(name, values[0])])
            require(len(values) == 1, f"it has several values ({listed(values, 4)}), but a run has one.")
        found[name] = float(values[0])
    return found


def _overridden_by(header: Header, model: Model) -> str | None:
    name = header.name.removesuffix("_initial")
    is_shared = name in model.parameters and not model.parameters[name].per_run
    is_free = name != header.name and _role_of(header, column_roles(model)) is None
    return name if is_shared and is_free else None


class Lookup:
    def __init__(self, model: Model, run: Run) -> None:
        self.model = model
        self.run = run.mapped(model.columns) if model.columns else run
        self.used: dict[str, str] = {}  # header -> what it was read as
        self._found: dict[tuple[str, str], list[Series]] = {}
        roles = column_roles(model)
        matches = [(series, match) for series in self.run.series if (match := _role_of(series.header, roles))]
        exact = set()
        for series, (role, is_exact) in matches:
            if is_exact and series.rows.size:
                exact.add((series.place, role))
        for series, (role, is_exact) in matches:
            if is_exact or (series.place, role) not in exact:
                self._found.setdefault(role, []).append(series)
        self._warn_of_overrides()

    def _warn_of_overrides(self) -> None:
        """Whoever honours an override passes a model that has that value."""
        for name, value in overrides_in(self.model, self.run).items():
            parameter = self.model.parameters[name]
            if parameter.estimate or parameter.value != value:
                warn(
                    f"the column '{name}_initial' is not used here, where all runs share '{name}'. "
                    f"For each run to have its own, give '{name}' per_run = true in the model."
                )

    def times(self) -> Array:
        return units.convert(self.run.time, self.run.time_unit, self.model.time_unit)

    def has(self, name: str, role: str = "") -> bool:
        return (name, role) in self._found

    def cells(self, name: str, role: str = "") -> Cells:
        found = self._found.get((name, role), [])
        if not found:
            return Cells(np.zeros(0, int), np.zeros(0), np.zeros(0, bool))
        rows = np.concatenate([series.rows for series in found])
        values = np.concatenate([self._converted(series, name, role) for series in found])
        if len(found) > 1 and len(np.unique(rows)) < len(rows):
            raise InputError(
                f"{found[0].place}: the columns {' and '.join(repr(s.header.text) for s in found)} could each be "
                f"'{name}'. Choose with columns={{'{name}': '{found[0].header.text}'}} (--column)."
            )
        order = np.argsort(rows)
        return Cells(rows[order], values[order], np.concatenate([s.below_limit for s in found])[order])

    def _converted(self, series: Series, name: str, role: str) -> Array:
        if not np.isfinite(series.values).all():
            raise InputError(series.problem)
        self.used[series.header.text] = f"{name}_{role}" if role else name
        model = self.model
        unit = series.header.unit
        if unit is None and role == "sd":  # a bare X_sd is in the unit of the X beside it
            beside = [other for other in self._found.get((name, ""), []) if other.place == series.place]
            unit = beside[0].header.unit if beside else None
        if unit is None or role == "slope":
            return series.values
        wanted = model.time_unit if name == "time" else model.variables.unit(name)
        with located(f"{series.place}: column '{series.header.text}'"):
            if model.volume and (name in model.variables.flows or name == "sample"):
                if not model.volume.unit or not (model.time_unit or role or name == "sample"):
                    raise InputError(
                        f"it is in {unit}, but the model states no unit to convert it to. "
                        "Give the model a time_unit and its [volume] a unit."
                    )
                wanted = model.volume.unit if role or name == "sample" else wanted
            return units.convert(series.values, unit, wanted, difference=role == "sd")
