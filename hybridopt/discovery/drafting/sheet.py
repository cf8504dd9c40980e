"""A draft while it is written: the columns that are left, the model so far, and what was guessed."""

import re
from collections.abc import Callable
from typing import Any

from ...base.records import parse
from ...data.headers import folded
from ...data.runs import Runs
from ...data.units import convert
from ...model.experiment import SOON
from ...model.model import Model
from ...model.names import RESERVED, fresh
from .survey import Column, survey

FILL_IN = "FILL IN:"
_LONGEST_NAME = 30


class Worksheet:
    def __init__(self, runs: Runs) -> None:
        time_unit = next((run.time_unit for run in runs if run.time_unit), None)
        self.content: dict[str, Any] = {"name": "draft", "time_unit": time_unit}
        self.left = list(survey(runs, time_unit))
        self.all = list(self.left)
        self.used: list[Column] = []
        self.ends = {run.name: float(convert(run.time, run.time_unit, time_unit)[-1]) for run in runs}
        self.starts: dict[str, float] = {}  # each run's first sample's time
        self.titrants: set[str] = set()  # the feeds that carry no substrate
        self.flows: dict[str, Column] = {}  # the column of each feed and outflow that has one
        self.fed: dict[str, float] = {}  # the most volume that each of those feeds adds in a run
        self.is_continuous = False  # whether broth flows out
        self.conditions: list[str] = []  # what else than the inputs a learner should read
        self.comments: dict[tuple[str, str], str] = {}
        self.notes: list[str] = []
        self._names = {*RESERVED, "pi", "time_zero"}
        for run in runs:
            times = [c.courses[run.name][0][0] for c in self.left if run.name in c.courses and _is_sampled(c)]
            self.starts[run.name] = float(min(times, default=convert(run.time, run.time_unit, time_unit)[0]))

    def take(self, wanted: Callable[[Column], bool]) -> list[Column]:
        """The columns that are left and wanted, which are then no longer left."""
        taken = list(filter(wanted, self.left))
        self.left = [column for column in self.left if column not in taken]
        return taken

    def take_first(self, wanted: Callable[[Column], bool]) -> Column | None:
        return next(iter(self.take(wanted)), None)

    def name(self, text: str) -> str:
        """A free name like this text that expressions can read."""
        name = "_".join(re.findall(r"[^\W_]+", text))[:_LONGEST_NAME].rstrip("_") or "column"
        name = fresh(name if name.isidentifier() else f"c_{name}", self._names)
        self._names.add(name)
        return name

    def entry(self, section: str, name: str, content: Any, comment: str = "") -> None:
        self.content.setdefault(section, {})[name] = content
        if comment:
            self.comment(section, name, comment)

    def comment(self, section: str, key: str, text: str) -> None:
        earlier = self.comments.get((section, key))
        self.comments[section, key] = f"{earlier}; {text}" if earlier else text

    def map(self, name: str, column: Column, always: bool = False, **keys: Any) -> None:
        """Read `name` from the column."""
        self.used.append(column)
        keys = {key: value for key, value in keys.items() if value is not None}
        is_ambiguous = any(folded(own.name) == folded(name) and own is not column for own in self.all)
        if keys or always or folded(name) != folded(column.name) or (is_ambiguous and name != column.name):
            self.entry("columns", name, {"column": column.name, **keys})

    def per_run(self, column: Column, blank: float, factor: float | None = None) -> str:
        """The name of a new parameter that each run takes from the column, or else has the value `blank`."""
        name = self.name(column.name)
        self.entry("parameters", name, {"value": blank, "per_run": True})
        self.map(name, column, factor=factor)
        return name

    def need_time_unit(self) -> str:
        if not self.content["time_unit"]:
            self.content["time_unit"] = "h"
            self.comment("", "time_unit", f"{FILL_IN} the time column states no unit")
        return str(self.content["time_unit"])

    def lacks_start(self, column: Column) -> list[str]:
        """The runs in which it has no value at the start, or soon after."""
        return [run for run in self.starts if not self._is_early(column, run)]

    def _is_early(self, column: Column, run: str) -> bool:
        if run not in column.courses:
            return False
        time, _ = column.courses[run]
        return column.timeless or time[0] - self.starts[run] <= SOON * (self.ends[run] - self.starts[run])

    def has_start(self, column: Column) -> bool:
        return not self.lacks_start(column)

    def model(self) -> Model:
        return parse(Model, self.content)


def _is_sampled(column: Column) -> bool:
    return not (column.timeless or column.is_logged or column.is_stepwise or column.is_constant_in_runs)
