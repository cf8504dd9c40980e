"""The parts of one run, on one time axis."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError, located
from ..base.records import Array, frozen, require
from . import units
from .one_clock import on_one_clock
from .parts import Part
from .run_table import RunTable, TimeZero
from .runs import Run
from .stamps import since
from .timeline import Timeline

_DAY = 24.0
_OVERLAP = 0.5  # of the shorter table's duration
_FAR = 2.0  # times the longest table's duration: a table that lies further off is of another run


class _Axis(NamedTuple):
    times: list[Array]  # of each part
    unit: str | None
    origin: float | None  # the stamp of time zero, if it has one


def merged(parts: Sequence[Part], facts: Sequence[tuple[RunTable, int]]) -> Run:
    """The run that these parts make, with its row in each table of runs."""
    name = parts[0].name
    lines = [part.table.timeline.taken(part.rows) for part in parts]
    zero = next(filter(None, (table.time_zero(row) for table, row in facts)), None)
    doubts = [*_tables_apart(parts, lines), *_tables_alike(parts, lines)]
    if zero and not zero.has_time_of_day and any(_has_times_of_day(line) for line in lines):
        if any(line.elapsed is None for line in lines):
            doubts.append(f"{zero.place} has no time of day, so the time counts from the first row. Add one.")
        zero = None
    if zero and zero.has_time_of_day and (days := [p for p, line in zip(parts, lines) if not line.has_clock]):
        doubts.append(
            f"{days[0].table.place} has dates alone, so its rows are taken at the time of day of {zero.place}. "
            "Add their times."
        )
    facts = on_one_clock(parts, facts, zero)
    with located(f"run '{name}'"):
        axis = _from_zero(parts, lines, zero) if zero else _aligned(parts, lines)
    order = np.argsort(np.concatenate(axis.times), kind="stable")
    places = np.split(np.argsort(order), np.cumsum([len(time) for time in axis.times]))
    series = []
    for part, place in zip(parts, places):
        # A value without a time is a fault of its column, and every run must come upon it.
        rows = np.r_[part.rows, part.table.untimed]
        targets = np.r_[place, place[:1].repeat(len(rows) - len(place))]
        series += [column.taken(rows, targets) for column in part.table.series]
    for table, row in facts:
        series += table.of_run(row, axis.origin)
    time = frozen(np.concatenate(axis.times)[order])
    return Run(name, time, axis.unit, tuple(series), doubts=tuple(doubts))


def _has_times_of_day(line: Timeline) -> bool:
    return line.stamps is not None and line.has_clock


def _aligned(parts: Sequence[Part], lines: Sequence[Timeline]) -> _Axis:
    """Time stamps align tables whose own clocks started apart."""
    stamped = [line for line in lines if line.stamps is not None]
    if len(stamped) < 2 and all(line.elapsed is not None for line in lines):
        unit = next((line.unit for line in lines if line.unit), None)
        with located("the time column"):
            times = [units.convert(line.time, line.unit, unit) for line in lines]
        known = [line for line in stamped if line.unit and line.problem is None]
        return _Axis(times, unit, _origin(known[0]) if known else None)
    stamps = [_stamps(part, line, lines[0].dated) for part, line in zip(parts, lines)]
    origin = _origin(lines[min(range(len(parts)), key=lambda k: stamps[k].min())])
    return _Axis([since(origin, own) for own in stamps], "h", origin if lines[0].dated else None)


def _from_zero(parts: Sequence[Part], lines: Sequence[Timeline], zero: TimeZero) -> _Axis:
    """A table with no stamps is taken to count from time zero."""
    if all(line.stamps is None for line in lines):
        usable = np.isfinite(zero.hours) and zero.has_time_of_day
        return _aligned(parts, lines)._replace(origin=zero.hours if usable else None)
    require(np.isfinite(zero.hours), zero.problem or "")
    times = []
    for part, line in zip(parts, lines):
        if line.stamps is not None:
            hours = since(zero.hours, _stamps(part, line, dated=True))
            is_daily = zero.has_time_of_day and not line.has_clock
            times.append(_DAY * np.ceil(hours / _DAY) + 0.0 if is_daily else hours)
        else:
            place = part.table.place
            require(line.unit, f"{place}: its times have no unit. Name it in the header: 'time (h)'.")
            times.append(units.convert(line.time, line.unit, "h"))
    stamped = np.concatenate([time for time, line in zip(times, lines) if line.stamps is not None])
    first = stamped.min()
    last = stamped.max()
    if last < 0 or first > _FAR * max(last - first, _DAY):
        raise InputError(
            f"its rows lie from {first:.4g} to {last:.4g} h after its time zero in {zero.place}. "
            "Check that timestamp, and the order of day and month."
        )
    return _Axis(times, "h", zero.hours)


def _origin(line: Timeline) -> float:
    assert line.stamps is not None
    hours = units.hours_in(line.unit)
    elapsed = line.time.min() * hours if line.elapsed is not None and hours else 0
    return float(np.nanmin(line.stamps) - elapsed)


def _stamps(part: Part, line: Timeline, dated: bool) -> Array:
    place = part.table.place
    if line.problem:
        raise InputError(f"{place} cannot be aligned with the run's other tables: {line.problem}")
    if line.stamps is None or np.isnan(line.stamps).any() or line.dated != dated:
        raise InputError(
            f"{place} lacks a readable date and time on some row, so it cannot be aligned with the run's other "
            "tables. Give all of them dates or elapsed times, or give the run's start in a table of runs."
        )
    back = np.flatnonzero(np.diff(line.stamps) < 0)
    if not dated and back.size:
        raise InputError(
            f"{place}: row {part.table.row_numbers[part.rows[back[0] + 1]]} has an earlier time of "
            "day than the row above it, which may or may not be the next day. Add a date column."
        )
    return line.stamps


def _tables_apart(parts: Sequence[Part], lines: Sequence[Timeline]) -> Iterator[str]:
    spans = sorted(
        (line.stamps.min(), line.stamps.max(), part.table.place)
        for part, line in zip(parts, lines)
        if line.stamps is not None and line.dated and np.isfinite(line.stamps).all()
    )
    longest = max((end - begin for begin, end, _ in spans), default=0)
    ends = itertools.accumulate((end for _, end, _ in spans), max)
    for end, (begin, _, place) in zip(ends, spans[1:]):
        if begin - end > max(_FAR * longest, _DAY) and longest:
            yield (
                f"{place} begins {(begin - end) / _DAY:.3g} days after the run's earlier tables end, and no table "
                f"spans more than {longest / _DAY:.2g}. These may be merged runs: check their names and dates."
            )
            return


def _tables_alike(parts: Sequence[Part], lines: Sequence[Timeline]) -> Iterator[str]:
    """One instrument's files follow each other, where those of two runs, or a file and its copy, overlap."""
    filed = [(part.table, line) for part, line in zip(parts, lines) if part.is_filed]
    for (first, one), (second, other) in itertools.combinations(filed, 2):
        stamps = [line.stamps for line in (one, other) if line.stamps is not None]
        spans = stamps if len(stamps) == 2 else [one.time, other.time]
        overlap = min(span.max() for span in spans) - max(span.min() for span in spans)
        is_same_kind = len(first.names & second.names) > len(first.names | second.names) / 2
        if is_same_kind and overlap > _OVERLAP * min(np.ptp(span) for span in spans):
            yield (
                f"{first.place} and {second.place} hold the same columns over the same time, and their folder makes "
                "them one run. If they are two, name the folder that holds them. If one is a copy, remove it."
            )
            return
