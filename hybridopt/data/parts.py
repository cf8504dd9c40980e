"""The rows of each table, dealt out to the runs that they belong to."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..base.errors import InputError, listed, warn
from ..base.records import Array
from .found import Placed
from .headers import SUMMARY, folded, spelling
from .tables import Table

_EARLY = 0.25  # of the time course above; a time that goes back into this part of it starts over


@dataclass(frozen=True, eq=False)
class Part:
    """The rows of one table that belong to one run."""

    name: str
    table: Table
    rows: Array
    whole: str | None = None  # the name that it shares with other runs, as an experiment's flasks do
    is_filed: bool = False  # whether it is its folder that names it


def loose_key(name: str) -> str:
    """What 01, 1 and 1.0 have in common, or "Run 01" and "run1". 1.1 and 1.10 differ."""
    text = re.sub(r"^([0-9]+)\.0*$", r"\1", spelling(name))
    text = re.sub(r"(?<![0-9.,])0+(?=[0-9])", "", text)
    return re.sub(r"(?<![0-9])[\s_#-]+|[\s_#-]+(?![0-9])", "", text)


def parts_by_run(tables: Sequence[Placed]) -> list[list[Part]]:
    """Each run's parts, in the order in which the runs first appear."""
    runs: dict[str, list[Part]] = {}
    for placed in tables:
        is_alone = not any(other is not placed and other.run == placed.run for other in tables)
        for part in _parts(placed, _prefix(placed, tables), is_alone):
            runs.setdefault(spelling(part.name), []).append(part)
    _share_out(runs)
    lookalikes: dict[str, list[list[Part]]] = {}
    for parts in runs.values():
        lookalikes.setdefault(loose_key(parts[0].name), []).append(parts)
    for first, *others in lookalikes.values():
        for other in others:
            if _are_one_run(first, other):
                first += runs.pop(spelling(other[0].name))
    return list(runs.values())


def _share_out(runs: dict[str, list[Part]]) -> None:
    """What another kind of table says of a whole holds for each of the runs that it was split into."""
    for whole in {spelling(part.whole) for parts in runs.values() for part in parts if part.whole}:
        pieces = [parts for parts in runs.values() if any(spelling(p.whole or "") == whole for p in parts)]
        shared = runs.get(whole, [])
        if shared and not any(part.table.is_like(own[0].table) for part in shared for own in pieces):
            del runs[whole]
            for parts in pieces:
                parts += [replace(part, name=parts[0].name) for part in shared]


def _are_one_run(first: Sequence[Part], second: Sequence[Part]) -> bool:
    """Two spellings in tables that complete each other are one run. In tables of one kind they may be two."""
    names = f"'{first[0].name}' in {first[0].table.place} and '{second[0].name}' in {second[0].table.place}"
    if any(one.table is other.table or one.table.is_like(other.table) for one in first for other in second):
        warn(f"the runs {names} are kept apart. If they are one run, spell its name in one way.")
        return False
    warn(f"the runs {names} are taken to be one. If they are two, rename one of them.")
    return True


def _prefix(placed: Placed, tables: Sequence[Placed]) -> str:
    """Reactor 1 of one experiment is not reactor 1 of the next."""
    own = placed.table.runs
    if own is None or not own.is_vessel:
        return ""
    for other in tables:
        runs = other.table.runs
        if other is placed or runs is None or not runs.is_vessel:
            continue
        if own.experiment and runs.experiment and own.experiment != runs.experiment:
            return f"{own.experiment}/"
        is_repeat = placed.table.is_like(other.table) and set(own.distinct) & set(runs.distinct)
        if is_repeat and not own.experiment:
            return f"{placed.run}/"
    return ""


def _parts(placed: Placed, prefix: str, is_alone: bool) -> Iterator[Part]:
    table = placed.table
    rows = np.flatnonzero(table.timeline.known)
    if placed.by == "folder":
        part = Part(placed.run, table, _own_rows(placed, rows), is_filed=True)
        courses = list(_courses(part))
        if len(courses) > 1 and not is_alone:
            warn(
                f"{table.place}: the time starts over in row {table.row_numbers[courses[1].rows[0]]}, but all rows go "
                f"to the run '{placed.run}' of its folder. If another run begins there, move it to a folder of its own."
            )
        yield from courses if is_alone else [part]
    elif table.runs is None and placed.by == "option":
        yield Part(placed.run, table, rows)
    elif table.runs is None:
        yield from _courses(Part(placed.run, table, rows))
    else:
        says_little = ~table.runs.written | (len(table.runs.distinct) == 1)
        for name, own in _named_rows(table, rows):
            yield from _courses(Part(prefix + name, table, own, table.runs.experiment), says_little)


def _own_rows(placed: Placed, rows: Array) -> Array:
    """In a run's folder, an id column counts only where it sets this very run apart from others."""
    table = placed.table
    if table.runs is None or len(table.runs.distinct) < 2:
        return rows
    column = table.headers[table.runs.position].text
    own = [name for name in table.runs.distinct if loose_key(name) == loose_key(placed.run)]
    if own:
        warn(
            f"{table.place}: only the rows whose '{column}' is '{own[0]}' are read, as it lies in that folder."
        )
        return rows[np.isin(table.runs.names[rows], own)]
    courses = pd.Series(table.timeline.time[rows]).groupby(table.runs.names[rows]).agg(["min", "max"])
    if courses["min"].max() < courses["max"].min():
        warn(
            f"{table.place}: all its rows go to the run '{placed.run}' of its folder, though '{column}' has "
            f"{listed(table.runs.distinct, 4)}. If those are runs, name the file and not the folder above it."
        )
    return rows


def _named_rows(table: Table, rows: Array) -> Iterator[tuple[str, Array]]:
    assert table.runs is not None
    names = table.runs.names[rows]
    if names[0] == "":
        raise InputError(
            f"{table.place}: row {table.row_numbers[rows[0]]} has no run name, and none stands above it. Add one."
        )
    codes, spellings = pd.factorize(names)
    first: dict[str, int] = {}
    same = np.array([first.setdefault(spelling(name), k) for k, name in enumerate(spellings)])
    for name, taken in zip(spellings, spellings[same]):
        if name != taken and name.casefold() == taken.casefold():
            warn(f"{table.place}: run '{name}' is taken to be '{taken}'; only their case differs.")
    for k, group in pd.Series(rows).groupby(same[codes]):
        if len(group) == 1 and len(first) > 1 and folded(spellings[k]).rstrip(":") in SUMMARY:
            warn(
                f"{table.place}: the row '{spellings[k]}' is taken for a summary of the others, and is not read."
            )
        else:
            yield spellings[k], group.to_numpy()


def _courses(part: Part, may_begin: Array | bool = True) -> Iterator[Part]:
    """The part, split wherever the time starts over after an empty row, on a row that `may_begin` a run."""
    table = part.table
    if table.timeline.elapsed is None:
        yield part
        return
    time = table.timeline.elapsed[part.rows]
    numbers = np.array(table.row_numbers)
    after_break = np.r_[False, (np.diff(numbers) > 1) | ~table.timeline.known[:-1]] & may_begin
    begins = [0]
    for i in np.flatnonzero(after_break[part.rows] & np.r_[False, np.diff(time) < 0]):
        first = time[begins[-1]]
        goes_on = i + 1 < len(time) and time[i + 1] >= time[i]
        if goes_on and time[i - 1] > first and time[i] - first <= _EARLY * (time[i - 1] - first):
            begins.append(int(i))
    courses = np.split(part.rows, begins[1:])
    if len(courses) == 1 or _are_aspects(table, courses):
        yield part
        return
    for number, rows in enumerate(courses, 1):
        yield Part(f"{part.name}_{number}", table, rows, part.name)


def _are_aspects(table: Table, courses: Sequence[Array]) -> bool:
    """Whether each holds variables of its own, as the blocks of a long table do."""
    variables = [own for own in table.series if folded(own.header.name) in table.spread] or table.series
    filled = np.array([[np.isfinite(series.values[rows]).any() for series in variables] for rows in courses])
    return bool(filled.any() and filled.sum(axis=0).max() == 1)
