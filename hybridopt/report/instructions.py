"""From a recipe's table to the lines of an operator's sheet: one for each thing that is done."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..base.errors import listed
from ..base.records import Array
from ..data import units
from ..model.model import Model
from .actions import Action, Step, actions
from .lab_units import LabUnits, own_unit

# What a solver leaves where it means zero, as shares of a column's largest value and of the vessel's volume.
_RESIDUE = 1e-4
_DROP = 1e-6


class Line(NamedTuple):
    time: float
    step: int
    action: str
    amount: float = np.nan
    unit: str = ""
    details: str = ""


class Instructions:
    """`recipe` is one run in the model's names and units. One that is `underway` has no charge, and pumps running."""

    def __init__(self, recipe: pd.DataFrame, lab: LabUnits, underway: bool = False) -> None:
        self._model = model = lab.model
        self._lab = lab
        self._underway = underway
        self._recipe = _with_starts(model, recipe.reset_index(drop=True))
        self._time = recipe["time"].to_numpy(float)
        self._dropped: list[str] = []
        known = actions(model)
        parts = {"run", "time", "time_initial", *(action.below for action in known.values())}
        parts |= {f"{name}_slope" for name in known}
        lines = [Line(self._time[-1], len(Step), "Harvest")]
        for column in self._recipe:
            action = known.get(column) or Action(Step.SET, column, f"Set {column} to")
            is_settled = underway and action.step is Step.CHARGE
            if (column in known or column not in parts) and not is_settled:
                lines += [] if action.variable in model.variables.responses else self._lines(column, action)
        self._all = sorted(lines, key=lambda line: line[:2])

    @property
    def table(self) -> pd.DataFrame:
        lab = self._lab
        lines = pd.DataFrame(self._all)
        table = {"time": [lab.elapsed(time) for time in lines["time"]]}
        moments = [lab.clock(time) for time in lines["time"]] if lab.start else []
        clock = {"date": [own.date() for own in moments], "clock": [own.time() for own in moments]}
        return pd.DataFrame(table | (clock if moments else {})).join(lines.drop(columns=["time", "step"]))

    @property
    def notes(self) -> list[str]:
        """What the operator must know that is no line."""
        variables = self._model.variables
        notes = ["Work from the top down. A rate or a set point holds until it is changed."]
        if variables.responses:
            notes.append(f"Left to the controllers, and not set by hand: {listed(variables.responses, 99)}.")
        for name, flow in variables.flows.items():
            if flow.rate is not None and name not in variables.responses:
                notes.append(f"Throughout, the rate of {name} is {flow.rate}, in the model's units.")
        for name, text in variables.start_formulas.items():
            if f"{name}_initial" not in self._recipe and not self._underway:
                notes.append(f"{name} starts at {text}, in the model's units.")
        for event in self._model.events:
            occasion = (
                f"Whenever {event.when} becomes true" if event.when else f"At time {listed(event.at, 99)}"
            )
            changes = listed((f"{name} becomes {text}" for name, text in event.set.items()), 99)
            notes.append(
                f"{occasion}, {changes}, in the model's units. The plan counts on this, though it has no line."
            )
        if self._dropped:
            notes.append(
                f"Amounts too small to dose are taken as zero, in {listed(dict.fromkeys(self._dropped))}."
            )
        return notes

    def _column(self, name: str) -> Array:
        return (
            self._recipe[name].to_numpy(float) if name in self._recipe else np.full(len(self._time), np.nan)
        )

    def _lines(self, column: str, action: Action) -> Iterator[Line]:
        cells = self._recipe[column]
        if not pd.api.types.is_numeric_dtype(cells):
            labels = cells.ffill().dropna()
            for row, label in labels[labels != labels.shift()].items():
                yield Line(self._time[row], Step.CHARGE, f"Use {column} {label}")
        elif action.step is Step.SET:
            yield from self._settings(column, action)
        else:
            yield from self._doses(column, action)

    def _doses(self, column: str, action: Action) -> Iterator[Line]:
        values = self._column(column)[:-1]  # a run ends before the events of its last row
        if action.step is not Step.CHARGE and action.kind == "volume":
            values = self._without_residue(action, values)
        is_parameter = action.variable in self._model.parameters
        rows = np.flatnonzero(np.isfinite(values) & ((values != 0) | is_parameter))
        thresholds = self._column(action.below)[rows]
        (amounts, limits), unit = self._shown(column, action, np.array([values[rows], thresholds]))
        for row, amount, limit, threshold in zip(rows, amounts, limits, thresholds):
            details = f"Only if {action.about} is below {limit:g} {unit}".rstrip() if threshold > 0 else ""
            yield Line(self._time[row], action.step, action.words, amount, unit, details or _product(action))

    def _settings(self, column: str, action: Action) -> Iterator[Line]:
        """A line where the value steps, or a ramp begins or ends."""
        rows = np.flatnonzero(np.isfinite(self._column(column)[:-1]))
        times = np.r_[self._time[rows], self._time[-1]]
        values = self._column(column)[rows]
        slopes = np.nan_to_num(self._column(f"{column}_slope")[rows])
        pieces = np.array([values, values + slopes * np.diff(times)])
        if action.kind == "flow":
            pieces = self._without_residue(action, pieces)
        (first, last), unit = self._shown(column, action, pieces)
        slopes = np.where(first == last, 0.0, slopes)
        before = 0.0 if action.kind == "flow" and not self._underway else np.nan
        goes_on = (first == np.r_[before, last[:-1]]) & np.isclose(slopes, np.r_[0.0, slopes[:-1]], 1e-4, 0)
        begins = np.flatnonzero(~goes_on)
        for k, following in zip(begins, [*begins[1:], len(rows)]):
            if slopes[k]:
                end = f"{self._lab.elapsed(times[following]):g} {self._lab.time_unit or ''}".rstrip()
                ramp = f"Then ramp linearly to {last[following - 1]:g} {unit}".rstrip() + f" at time {end}"
                yield Line(times[k], action.step, action.words, first[k], unit, ramp)
            elif first[k] or not action.stop:
                yield Line(times[k], action.step, action.words, first[k], unit, _product(action))
            else:
                yield Line(times[k], action.step, action.stop, details=self._stop_details(column, rows[k]))

    def _stop_details(self, column: str, row: int) -> str:
        rules = self._recipe.loc[:, self._recipe.columns.str.startswith(f"{column}_per_")].ffill().fillna(0)
        if rules.iloc[row].any():
            return "Only its fixed rate: the proportional part runs"
        return "If it runs" if self._underway and row == 0 else ""

    def _without_residue(self, action: Action, values: Array) -> Array:
        least = _RESIDUE * np.nanmax(np.abs(values), initial=0)
        if self._model.volume and not action.per:
            vessel = np.nan_to_num(self._column(f"{self._model.volume.name}_initial")[0])
            least = max(least, _DROP * vessel / (np.ptp(self._time) if action.kind == "flow" else 1))
        is_residue = (np.abs(values) < least) & (values != 0)
        self._dropped += [action.variable] * bool(is_residue.any())
        return np.where(is_residue, 0.0, values)

    def _shown(self, column: str, action: Action, values: Array) -> tuple[Array, str]:
        """In the lab's unit, and that unit."""
        unit = self._lab.unit(column, action, np.nanmax(np.abs(values), initial=0))
        exact = units.convert(values, own_unit(self._model, action), unit)
        shown = np.reshape([_rounded(value) for value in exact.flat], exact.shape)
        if not action.per:
            return shown, unit or ""
        bases = [self._model.variables.states[name].unit or f"unit of {name}" for name in action.per]
        return (
            shown,
            f"{unit or ''} per {bases[0] if len(bases) == 1 else '(' + ' × '.join(bases) + ')'}".strip(),
        )


def _product(action: Action) -> str:
    basis = " × ".join(action.per)
    if action.step == Step.SET:
        return f"Multiply by the present {basis}" * bool(basis)
    return f"Multiply by {basis} from before this time's other actions" * bool(basis)


def _rounded(value: float) -> float:
    """To four digits. One that has at most five was meant so, and keeps them."""
    short = float(f"{value:.5g}")
    return (short if abs(short - value) <= 1e-12 * abs(value) else float(f"{value:.4g}")) + 0.0


def _with_starts(model: Model, recipe: pd.DataFrame) -> pd.DataFrame:
    """The start values first, the volume before all, and with those that the model itself states."""
    first = np.where(np.arange(len(recipe)) == 0, 1.0, np.nan)
    volume = {model.volume.name: model.volume} if model.volume else {}
    starts = {}
    for name, entry in {**volume, **model.species}.items():
        if (column := f"{name}_initial") in recipe:
            starts[column] = recipe[column]
        elif entry.number is not None and not entry.estimate_initial:
            starts[column] = first * entry.number
    return pd.DataFrame(starts | {column: recipe[column] for column in recipe})
