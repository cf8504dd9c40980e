"""Which column of a table names the runs."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..base.records import Array
from . import clock
from .headers import RUN, TIME, VALUE, VARIABLE, Header, folded, position, text_of, words
from .layout import Layout
from .numbers import is_gap, looks_numeric
from .options import Options
from .timeline import Timeline

_REACTORS = {"reactor", "bioreactor", "fermenter", "fermentor", "vessel"}
_VESSELS = {*_REACTORS, "flask", "well", "plate", "tank", "bottle"}  # these may be replicates of one run
_LABELS = {"id", "no", "nr", "number", "name", "shake"}
_WITHIN_A_RUN = {  # these tell apart readings of one run
    *(
        "rep",
        "replicate",
        "replicates",
        "replica",
        "repeat",
        "duplicate",
        "technical",
        "injection",
        "aliquot",
    ),
    *("dilution", "method", "assay", "instrument", "sensor", "probe", "source", "operator", "analyst"),
    *("initial", "sd", "comment", "comments", "remark", "remarks", "note", "notes"),
}
_CONDITIONS = {"strain", "clone", "medium", "media", "line", "host", "plasmid", "substrate", "strategy"}
_PERIODS = {*TIME, "date", "week", "weekday", "phase", "stage", "step", "shift"} - {"t"}  # of one run
_APART = 0.15  # of the readings' size; replicates that stand side by side scatter less
_APART_IN_BLOCKS = 0.05  # where a time that starts over speaks for runs already
_SERIAL = 1001  # a whole number from here on is more likely a name than a set point
_LONGEST_ID = 19  # digits
_WORKING_DAY = 12.0  # hours; a shorter block on the calendar may be one sample's or one day's readings
_PAUSE = 2.0  # times the longest step within a run


@dataclass(frozen=True, eq=False)
class RunColumn:
    position: int
    names: Array  # each row's, or "" above the first; a name may stand only on its run's first row
    written: Array  # whether it stands on the row itself
    is_vessel: bool = False  # its names may come again in the next experiment
    experiment: str | None = None  # what a constant run column beside it says
    is_inferred: bool = False  # from how it divides the rows, and not from its name
    is_doubtful: bool = False  # it may as well tell replicates or phases apart, so it is only pointed out

    @classmethod
    def of(cls, place: int, cells: Sequence[Any]) -> "RunColumn":
        spelled = {cell: text_of(cell) for cell in set(cells) - {None}}
        name = ""
        names = np.array([name := spelled.get(cell, name) for cell in cells], dtype=object)
        return cls(place, names, np.array([cell is not None for cell in cells]))

    @property
    def distinct(self) -> list[str]:
        return [name for name in pd.unique(self.names) if name]


def find_run_column(
    layout: Layout, timeline: Timeline, options: Options, infers: bool = True
) -> tuple[RunColumn | None, Header | None]:
    """The run column, and the header of one that may name runs but was not taken."""
    found = _likeliest(layout, timeline, options)
    if found is None or not found.is_inferred or (infers and not found.is_doubtful):
        return found, None
    place = position(layout.headers, RUN, options.source("run"))
    return None if place is None else RunColumn.of(place, layout.columns[place]), layout.headers[
        found.position
    ]


def _likeliest(layout: Layout, timeline: Timeline, options: Options) -> RunColumn | None:
    """The column with the most preferred name, unless it is constant and another tells time courses apart."""
    stated = options.source("run")
    place = position(layout.headers, RUN, stated)
    named = None if place is None else RunColumn.of(place, layout.columns[place])
    is_stated = place is not None and stated is not None and layout.headers[place].answers_to(stated)
    if is_stated or options.run_name or (named and len(named.distinct) > 1):
        return named
    vessels = _VESSELS if named else _REACTORS
    places = [i for i, header in enumerate(layout.headers) if i != place and names_runs(header, vessels)]
    others = [RunColumn.of(i, layout.columns[i]) for i in places]
    better = [column for column in others if _separates_courses(column, timeline)]
    if not better:
        return _inferred(layout, timeline, options, named) or named
    best = max(better, key=lambda column: len(column.distinct))
    return replace(best, is_vessel=True, experiment=next(iter(named.distinct if named else []), None))


def _inferred(
    layout: Layout, timeline: Timeline, options: Options, named: RunColumn | None
) -> RunColumn | None:
    """The column of labels, under any name, that divides the rows into time courses. Words go before numbers."""
    time = timeline.time[timeline.known]
    if timeline.elapsed is not None and (np.diff(time) > 0).all():
        return None
    is_long = position(layout.headers, VARIABLE) is not None and position(layout.headers, VALUE) is not None
    variable = position(layout.headers, VARIABLE) if is_long else None
    found = []
    for i, (header, cells) in enumerate(zip(layout.headers, layout.columns)):
        is_free = (
            header.text
            and not header.is_variable
            and i not in (variable, named and named.position, *timeline.columns)
        )
        if not is_free or header.unit not in (None, "#") or set(words(header.name)) & _WITHIN_A_RUN:
            continue
        labels = {text_of(cell) for cell in set(cells) if not is_gap(cell)}
        is_numeric = any(map(looks_numeric, labels))
        if not 1 < len(labels) <= len(time) / 2 or (is_numeric and not _are_ids(labels, cells, i, timeline)):
            continue
        if any(map(clock.has_time_of_day, labels)):
            continue
        column = RunColumn.of(i, cells)
        may_alternate = named is None and (not is_numeric or is_counter(labels))
        if _divides(column, layout, timeline, variable, may_alternate, is_numeric):
            is_sure = says_runs(header) or _shows_runs(column, layout, timeline, variable)
            rank = is_sure, not is_numeric, is_counter(labels), len(labels), -i
            found.append((rank, replace(column, is_doubtful=not is_sure)))
    if not found:
        return None
    best = max(found, key=lambda pair: pair[0])[1]
    experiment = next(iter(named.distinct if named else []), None)
    return replace(best, is_vessel=True, experiment=experiment, is_inferred=True)


def says_runs(header: Header) -> bool:
    """As "Reader well" and "Strain" do, whatever the readings are."""
    return bool(set(words(header.name)) & {*_VESSELS, *RUN, *_CONDITIONS})


def _shows_runs(column: RunColumn, layout: Layout, timeline: Timeline, variable: int | None) -> bool:
    """Whether the readings neither carry on from label to label, as phases' do, nor agree, as replicates' do."""
    if set(words(layout.headers[column.position].name)) & _PERIODS:
        return False
    rows = _readings(column, layout, timeline, variable)
    spans = rows.groupby("run")["time"].agg(["min", "max"]).sort_values("min")
    carries_on = _carries_on(rows)
    if (spans["min"] - spans["max"].shift()).median() >= 0:  # a pause may be a weekend
        return bool(carries_on.size and carries_on.mean() < 0.5)
    changes = rows.groupby("variable")["run"].agg(lambda own: (own != own.shift()).sum())
    if changes.max() > len(spans):
        return _differ(rows, _APART)
    return not (carries_on.size and carries_on.all()) and _differ(rows, _APART_IN_BLOCKS)


def _readings(column: RunColumn, layout: Layout, timeline: Timeline, variable: int | None) -> pd.DataFrame:
    """A row for each number, roughly read. A column that counts the rows is no reading."""
    wide = set(range(len(layout.columns))) - {column.position, *timeline.columns}
    rows = pd.DataFrame({"run": column.names, "time": timeline.time, "variable": "", "value": np.nan})
    found = [rows]
    for i in sorted(wide) if variable is None else [position(layout.headers, VALUE) or 0]:
        cells = pd.Series([str(cell).replace(",", ".") for cell in layout.columns[i]])
        values = pd.to_numeric(cells, errors="coerce")
        names = str(i) if variable is None else list(map(str, layout.columns[variable]))
        if not (values.diff()[1:] == 1).all():
            found.append(rows.assign(variable=names, value=values))
    rows = pd.concat(found, ignore_index=True)
    return rows[np.isfinite(rows["time"] + rows["value"])]


def _carries_on(rows: pd.DataFrame) -> Array:
    """For each variable that moves and each label: whether the next label begins nearer its end than its start."""
    ends = (
        rows.sort_values("time", kind="stable")
        .groupby(["variable", "run"], sort=False)["value"]
        .agg(["first", "last"])
    )
    ends["next"] = ends.groupby("variable")["first"].shift(-1)
    ends = ends[ends["first"] != ends["last"]].dropna()
    return ((ends["next"] - ends["last"]).abs() < (ends["next"] - ends["first"]).abs()).to_numpy()


def _differ(rows: pd.DataFrame, apart: float) -> bool:
    """In a setting, in their sampling times, or in a variable by more than an assay's noise."""
    levels = rows.groupby(["variable", "run"])["value"].agg(["min", "max", "size"])
    is_held = ((levels["min"] == levels["max"]) & (levels["size"] > 1)).groupby("variable").all()
    if (is_held & (levels["min"].groupby("variable").nunique() > 1)).any():
        return True
    means = rows.groupby(["variable", "time", "run"])["value"].mean()
    shared = means.groupby(["variable", "time"]).agg(["mean", "std"])
    if shared["std"].isna().mean() > 0.5:
        return True
    squares = (shared.dropna() ** 2).groupby("variable").sum()
    return bool((squares["std"] > apart**2 * squares["mean"]).any())


def _are_ids(labels: Collection[str], cells: Sequence[Any], place: int, timeline: Timeline) -> bool:
    """Whole numbers on every row, and not a reading that is taken once in a run."""
    is_whole = all(label.isdecimal() or not looks_numeric(label) for label in labels)
    return is_whole and (None not in cells or place < min(timeline.columns))


def is_counter(labels: Collection[str]) -> bool:
    """As 1, 2, 3 and 4711, 4712 are, and set points of 30 and 31 are not."""
    if not all(label.isdecimal() and len(label) < _LONGEST_ID for label in labels):
        return False
    numbers = sorted(map(int, labels))
    return (numbers[0] >= _SERIAL and any(number % 10 for number in numbers)) or (
        numbers[0] == 1 and numbers[-1] <= 2 * len(numbers) - 1
    )


def is_condition(column: RunColumn, header: Header, options: Options) -> bool:
    """Whether a column that divides the rows may also be an input, as a strain or a temperature is."""
    is_mapped = any(header.answers_to(own.column) for name, own in options.columns.items() if name != "run")
    is_setting = all(map(looks_numeric, column.distinct)) and not is_counter(column.distinct)
    return column.is_inferred and (is_mapped or is_setting or bool(set(words(header.name)) & _CONDITIONS))


def _divides(
    column: RunColumn,
    layout: Layout,
    timeline: Timeline,
    variable: int | None,
    may_alternate: bool,
    is_numeric: bool,
) -> bool:
    """Whether each label has one time course of the same variables, and they do not follow each other as phases do."""
    if not _separates_courses(column, timeline):
        return False
    known = timeline.known
    rows = pd.DataFrame({"run": column.names[known], "time": timeline.time[known]})
    rows["variable"] = "" if variable is None else np.array(list(map(str, layout.columns[variable])))[known]
    steps = rows.groupby(["run", "variable"])["time"].diff()
    if (steps > 0).any() and (steps < 0).any():
        return False
    filled = pd.DataFrame([[cell is not None for cell in own] for own in layout.columns]).T[known]
    readings = filled.drop(columns=[column.position, *timeline.columns]).groupby(rows["run"].to_numpy()).any()
    if variable is not None:
        readings = pd.crosstab(rows["run"], rows["variable"]) > 0
    if 2 * (readings.sum() > 1).sum() <= readings.any().sum():
        return False
    spans = rows.groupby("run")["time"].agg(["min", "max"]).sort_values("min")
    changes = rows.groupby("variable")["run"].agg(lambda own: (own != own.shift()).sum())
    is_in_blocks = changes.max() <= len(spans)
    pauses = spans["min"].to_numpy()[1:] - spans["max"].to_numpy()[:-1]
    if np.median(pauses) >= 0:  # on the calendar, one run follows the other after a pause
        longest = steps.abs().max() * _PAUSE if len(spans) > 2 else (spans["max"] - spans["min"]).max()
        is_long = (spans["max"] - spans["min"]).median() > _WORKING_DAY
        return bool(is_in_blocks and is_long and not is_numeric and np.median(pauses) > longest)
    shared = rows.groupby(["variable", "time"])["run"].transform("nunique") > 1
    return bool(is_in_blocks or (may_alternate and shared.mean() > 0.5))


def names_runs(header: Header, vessels: set[str] = _VESSELS) -> bool:
    """As "Batch" and "Reactor/Flask Number" do, and "Reactor temperature" does not."""
    own = set(words(header.name))
    is_vessel = bool(own & vessels) and own <= {*_VESSELS, *_LABELS, *RUN}
    return (is_vessel or folded(header.name) in RUN) and header.unit in (None, "#") and not header.is_variable


def _separates_courses(column: RunColumn, timeline: Timeline) -> bool:
    """Phases of one run follow each other in elapsed time, where runs overlap."""
    known = timeline.known
    courses = pd.Series(timeline.time[known]).groupby(column.names[known]).agg(["min", "max", "nunique"])
    if len(courses) < 2 or "" in courses.index or courses["nunique"].median() < 2:
        return False
    return timeline.elapsed is None or bool(courses["min"].median() < courses["max"].min())
