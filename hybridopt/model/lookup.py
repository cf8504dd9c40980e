"""Finds a model's variables among a run's columns, in the model's units."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError, listed, located, warn
from ..base.records import Array, require
from ..data import units
from ..data.headers import Header, companion, folded
from ..data.runs import Run
from ..data.series import Series
from .model import Model
from .rules import Rule, rule_named
from .variables import Role


class Cells(NamedTuple):
    """The filled cells of one variable, in order of time."""

    rows: Array
    values: Array
    below_limit: Array


@functools.lru_cache(64)
def column_roles(model: Model) -> tuple[Role, ...]:
    """Every role that the model can read."""
    roles = [(name, role) for name in model.observe for role in ("", "sd")]
    started = [name for name in model.variables.integrated if name not in model.variables.helpers]
    roles += [(name, role) for name in started for role in ("", "initial")]
    roles += [
        (name, "initial") for name in model.variables.helpers
    ]  # a plan for the rest of a run states them
    roles += [(name, role) for name in model.variables.signals for role in ("", "slope")]
    roles += [(name, "total") for name in model.variables.flows if name in model.variables.signals]
    roles += [own for role in model.variables.events if model.volume for own in (role, (role[0], "every"))]
    roles += [(name, "") for name in model.variables.categories]
    return tuple(dict.fromkeys([*roles, ("time", "initial")]))


@functools.lru_cache(4096)
def _role_among(header: Header, roles: tuple[Role, ...]) -> tuple[Role, bool] | None:
    """The role that a column fills, and whether it is spelled exactly so."""
    for name, role in roles:
        if header.name == (f"{name}_{role}" if role else name):
            return (name, role), True
    for spelled in (header.name, *header.aliases):
        loose = [(name, role) for name, role in roles if companion(spelled, name) == role]
        if len(loose) == 1:
            return loose[0], False
    return None


def _role_of(header: Header, model: Model) -> tuple[Role, bool] | None:
    """`a_initial` sets a parameter `a`, even beside a state `A`."""
    found = _role_among(header, column_roles(model))
    return None if found and not found[1] and _shared_parameter(header, model) else found


def _shared_parameter(header: Header, model: Model) -> str | None:
    name = header.name.removesuffix("_initial")
    is_shared = name in model.parameters and not model.parameters[name].per_run
    return name if is_shared and name != header.name else None


def _by_role(columns: Iterable[Series], model: Model) -> dict[Role, list[Series]]:
    """A column that is spelled exactly goes before others in its table."""
    matches = [(series, *match) for series in columns if (match := _role_of(series.header, model))]
    exact = {(series.place, role) for series, role, is_exact in matches if is_exact and series.rows.size}
    found: dict[Role, list[Series]] = {}
    for series, role, is_exact in matches:
        if is_exact or (series.place, role) not in exact:
            found.setdefault(role, []).append(series)
    return found


def rules_in(model: Model, runs: Iterable[Run]) -> list[Rule]:
    """The feeding rules that these runs have columns for, and that the model does not read yet."""
    found = []
    for run in runs if model.variables.flows else ():
        for series in (run.mapped(model.columns) if model.columns else run).series:
            rule = _rule_of(series.header, model)
            if rule and rule.state in model.variables.states and series.rows.size:
                with located(f"{series.place}: column '{series.header.text}'"):
                    rule.check(model)
                found.append(rule)
    return sorted(set(found))


def _rule_of(header: Header, model: Model) -> Rule | None:
    is_taken = header.name in model.variables.declared or _role_of(header, model)
    return None if is_taken else rule_named(model, header.name)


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
    return None if _role_of(header, model) else _shared_parameter(header, model)


def _why_idle(model: Model, rule: Rule, column: str) -> str | None:
    if rule.state not in model.variables.states:
        is_meant = rule.kind != "per"  # "feed_per_hour" is no rule
        return f"'{rule.state}' is no species or volume. Check its spelling" if is_meant else None
    return None if column == rule.column else f"it has no target. Add the column '{rule.column}'"


class Lookup:
    def __init__(self, model: Model, run: Run) -> None:
        self.model = model
        self.run = run.mapped(model.columns) if model.columns else run
        self.used: dict[str, str] = {}  # header -> what it was read as
        self._found = _by_role((series for series in self.run.series if not series.header.timeless), model)
        timeless = _by_role((series for series in self.run.series if series.header.timeless), model)
        for name in model.harvest:
            self._add_result(name, {kind: timeless.pop((name, kind), []) for kind in ("", "sd")})
        for role, columns in timeless.items():
            self._add_timeless(role, columns)

    def _add_result(self, name: str, timeless: dict[str, list[Series]]) -> None:
        """A value for the whole run is a reading on its last row. So is one that the run's own rows repeat."""
        own = self.filled(name)
        is_repeated = len(own) == 1 and own[0].rows[0] == 0 and len(set(own[0].values)) == 1
        if is_repeated and name in self.model.variables.states:  # unless that is its start value
            is_repeated = len(own[0].rows) > 1 and bool(own[0].values[0])
        last = np.array([len(self.run.time) - 1])
        for kind, columns in timeless.items():
            timed = self._found.get((name, kind), [])
            whole, timed = ([*columns, *timed], []) if is_repeated else (columns, timed)
            distinct = {(series.header.unit, *series.labels[:1]): series for series in whole}.values()
            moved = [
                s.emptied() if self.run.is_cut or not s.rows.size else s.taken(0 * last, last)
                for s in distinct
            ]
            if timed or moved:
                self._found[name, kind] = [*timed, *moved]

    def _add_timeless(self, role: Role, columns: list[Series]) -> None:
        """A table of runs gives what the run's own rows leave open. There, a state's name stands for its start."""
        name, kind = role
        variables = self.model.variables
        filled = [series for series in columns if series.rows.size]
        if not kind and name in variables.states:
            if filled and self._is_filled(role) and not self._is_filled((name, "initial")):
                warn(
                    f"{filled[0].place}: column '{filled[0].header.text}' is not used, since '{name}' is also "
                    f"measured over time. If it holds the start values, call it '{name}_initial'. If it holds the "
                    f"last values, add '{name}' to [harvest]."
                )
            if self._is_filled(role):
                return
            role = name, "initial"
        elif kind != "initial" and (kind or name in self.model.observe or name == "sample"):
            return
        if not self._is_filled(role):
            distinct = {(series.header.unit, *series.labels): series for series in filled}
            self._found[role] = list(distinct.values()) or columns
        elif filled and (role[1] or name in self.model.parameters):
            self._found[role] += filled  # a run has one such value, so they must agree

    def _is_filled(self, role: Role) -> bool:
        return any(series.rows.size for series in self._found.get(role, []))

    def warn_of_idle_columns(self) -> None:
        """Those that are plainly meant for the model, which has no place for them."""
        model = self.model
        derived = "follows from a formula. Set what that reads"
        idle = {f"{name}_initial": f"'{name}' {derived}" for name in model.define}
        idle |= {f"{name}_bolus": f"'{name}' is no feed. Declare it under [feeds]" for name in model.inputs}
        for series in self.run.series:
            name = series.header.name
            reason = idle.get(name)
            if rule := _rule_of(series.header, model) or rule_named(
                model, name.replace("_below_", "_to_", 1)
            ):
                reason = _why_idle(model, rule, name)
            if name == "sample" and (np.nan_to_num(series.values) % 1).any():  # whole numbers may be labels
                reason = "there is no [volume] to take samples from. Declare one"
            is_read = name in model.variables.declared or _role_of(series.header, model)
            if reason and series.rows.size and model.variables.states and not is_read:
                warn(f"{series.place}: the column '{series.header.text}' is not used, since {reason}.")
        self._warn_of_idle_starts()

    def _warn_of_idle_starts(self) -> None:
        """A column such as `a_initial`, which looks like the start of a state `A` and is not."""
        for series in self.run.series:
            header = series.header
            states = [s for s in self.model.variables.states if companion(header.name, s) == "initial"]
            if not states or not series.rows.size or self._reads(series):
                continue
            column = f"{series.place}: the column '{header.text}'"
            rivals = [s.header.text for state in states for s in self._found.get((state, "initial"), [])]
            if parameter := _overridden_by(header, self.model):
                if not rivals:
                    warn(
                        f"{column} is taken for the parameter '{parameter}', and not for the start of "
                        f"'{states[0]}'. For that, call it '{states[0]}_initial'."
                    )
            elif len(states) > 1:
                warn(
                    f"{column} is not used, since it could be the start of {' or '.join(states)}. Spell it so."
                )
            elif rivals and rivals[0] != header.text:
                warn(
                    f"{column} is not used, since '{rivals[0]}' gives the start of '{states[0]}'. Remove one."
                )

    def _reads(self, series: Series) -> bool:
        found = (own for columns in self._found.values() for own in columns)
        return any((own.place, own.header) == (series.place, series.header) for own in found)

    def why_unused(self, series: Series) -> str | None:
        """None for a column that has a role in this run."""
        if not series.rows.size:
            return "it is blank"
        if self._reads(series):
            return None
        if match := _role_of(series.header, self.model):
            name, kind = match[0]
            if rivals := [own for own in self._found.get((name, kind), []) if own.rows.size]:
                return f"'{rivals[0].header.text}' in {rivals[0].place} goes before it"
            return (
                f"a table of runs cannot give '{series.header.name}', unless it is a result under [harvest]"
            )
        if name := _overridden_by(series.header, self.model) or "":
            return f"it sets the parameter '{name}' in a prediction, but not in a fit"
        if series.header.name in self.model.parameters:
            return "all runs share this parameter"
        if series.header.name in self.model.variables.declared:
            return "the model calculates it, and does not observe it"
        return "the model has no variable of this name"

    def warn_of_shared_parameters(self) -> None:
        """Whoever honours an override passes a model that has that value."""
        remedy = "For each run to have its own, give '{}' per_run = true in the model."
        for name, value in overrides_in(self.model, self.run).items():
            parameter = self.model.parameters[name]
            if parameter.estimate or parameter.value != value:
                warn(
                    f"the column '{name}_initial' is not used here, where all runs share '{name}'. "
                    + remedy.format(name)
                )
        shared = {folded(name): name for name, entry in self.model.parameters.items() if not entry.per_run}
        for series in self.run.series:
            name = shared.get(folded(series.header.name), "")
            if name and self._would_set(series, name):
                warn(
                    f"{series.place}: the column '{series.header.text}' is not used, since all runs share the "
                    f"parameter '{name}'. " + remedy.format(name)
                )

    def _would_set(self, series: Series, name: str) -> bool:
        values = series.values[np.isfinite(series.values)]
        if not values.size or _role_of(series.header, self.model):
            return False
        parameter = self.model.parameters[name]
        is_meant = series.header.name == name or not np.ptp(values)
        return is_meant and (parameter.estimate or not np.allclose(values, parameter.value, atol=0))

    def times(self) -> Array:
        return units.convert(self.run.time, self.run.time_unit, self.model.time_unit)

    def has(self, name: str, role: str = "") -> bool:
        return (name, role) in self._found

    def others_have(self, name: str, role: str = "") -> bool:
        """Whether a run that was given with this one has such a column."""
        return (name, role) in _by_role(self.run.lacks, self.model)

    def is_timeless(self, name: str, role: str = "") -> bool:
        """Whether it has a value, and that comes from a table of runs."""
        return any(s.header.timeless and s.rows.size for s in self._found.get((name, role), []))

    def filled(self, name: str) -> list[Series]:
        """The variable's own columns that have a cell in this run."""
        return [series for series in self._found.get((name, ""), []) if series.rows.size]

    def cells(self, name: str, role: str = "") -> Cells:
        found = self._found.get((name, role), [])
        if not found:
            return Cells(np.zeros(0, int), np.zeros(0), np.zeros(0, bool))
        rows, order = self._rows(found, name)
        values = np.concatenate([self._converted(series, name, role) for series in found])
        return Cells(rows, values[order], np.concatenate([s.below_limit for s in found])[order])

    def labels(self, name: str) -> tuple[Array, list[str]]:
        """The filled rows of a column of categories, and their text."""
        found = self._found.get((name, ""), [])
        if not found:
            return np.zeros(0, int), []
        self.used |= {series.header.text: name for series in found}
        rows, order = self._rows(found, name)
        labels = [label for series in found for label in series.labels]
        return rows, [labels[i] for i in order]

    def _rows(self, found: list[Series], name: str) -> tuple[Array, Array]:
        """The rows of these columns in order, and the order that puts their cells so."""
        for timeless in (False, True):
            alike = [series for series in found if series.header.timeless == timeless]
            own = [row for series in alike for row in series.rows] if len(alike) > 1 else []
            if len(set(own)) < len(own):
                raise InputError(
                    f"{alike[0].place}: the columns {' and '.join(repr(s.header.text) for s in alike)} could each "
                    f"be '{name}'. Choose with columns={{'{name}': '{alike[0].header.text}'}} (--column)."
                )
        rows = np.concatenate([series.rows for series in found])
        order = np.argsort(rows)
        return rows[order], order

    def _converted(self, series: Series, name: str, role: str) -> Array:
        if not np.isfinite(series.values).all():
            may_be_category = name in self.model.inputs and not np.isfinite(series.values).any()
            hint = f" If it names a category, give '{name}' categorical = true under [inputs]."
            raise InputError(f"{series.problem}{hint if may_be_category else ''}")
        self.used[series.header.text] = f"{name}_{role}" if role else name
        if series.note:
            warn(series.note)
        model = self.model
        unit = series.header.unit
        if unit is None and role == "sd":  # a bare X_sd is in the unit of the X beside it
            beside = [other for other in self._found.get((name, ""), []) if other.place == series.place]
            unit = beside[0].header.unit if beside else None
        if unit is None or role == "slope":
            return series.values
        wanted = model.time_unit if name == "time" else model.variables.unit(name)
        if wanted is None and series.header.timeless and units.hours_in(unit):  # it will be compared with t
            wanted = model.time_unit or self.run.time_unit
        with located(f"{series.place}: column '{series.header.text}'"):
            if role == "every":
                wanted = model.time_unit or self.run.time_unit
            elif role not in ("", "bolus") and (name, role) in model.variables.events:
                wanted = model.variables.unit_of(name, role)
            elif model.volume and (name in model.variables.flows or name == "sample"):
                if not model.volume.unit or not (model.time_unit or role or name == "sample"):
                    raise InputError(
                        f"it is in {unit}, but the model states no unit to convert it to. "
                        "Give the model a time_unit and its [volume] a unit."
                    )
                wanted = model.volume.unit if role or name == "sample" else wanted
            return units.convert(series.values, unit, wanted, difference=role == "sd")

    def missing(self, name: str) -> str:
        """The message for a variable that has no value in this run."""
        if blank := self._found.get((name, "")):
            return f"{blank[0].place}: column '{blank[0].header.text}' is blank for this run. Fill it in."
        series = self.run.series
        places = listed(dict.fromkeys(own.place for own in series)) or "the table"
        return (
            f"{places} has no value of '{name}'; its columns are {listed(s.header.text for s in series) or 'none'}. "
            f"Add it, or map a column with --column {name}=COLUMN or in the model's [columns]."
        )
