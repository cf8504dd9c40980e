"""Each column over all the runs, and how it behaves."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from ...base.errors import InputError
from ...base.records import Array
from ...data import units
from ...data.headers import folded, words
from ...data.runs import Runs
from ...data.series import Series
from ...data.signals import DENSE
from . import vocabulary

_STEPWISE = 0.6  # the share of readings that repeat the one before, in what somebody sets
_SAME = 1e-9  # relative; rounding in a value that was typed once


@dataclass(eq=False)
class Column:
    """`courses` has the times and values of each run in which it is filled, and `labels` its text."""

    name: str
    unit: str | None
    timeless: bool
    places: set[str] = field(default_factory=set)
    courses: dict[str, tuple[Array, Array]] = field(default_factory=dict)
    labels: dict[str, list[str]] = field(default_factory=dict)

    @cached_property
    def words(self) -> set[str]:
        """Of its name, with tags and abbreviations spelled out."""
        text = " ".join(words(_untagged(self.name)))
        for pattern, word in vocabulary.SYNONYMS.items():
            text = re.sub(rf"\b(?:{pattern})\b", word, text)
        return set(text.split())

    @cached_property
    def by_run(self) -> list[Array]:
        """Each run's values."""
        return [values for _, values in self.courses.values()]

    @cached_property
    def values(self) -> Array:
        return np.concatenate([np.zeros(0), *self.by_run])

    @property
    def is_text(self) -> bool:
        return len(self.labels) > len(self.courses)

    @property
    def is_constant(self) -> bool:
        return _is_flat(self.values)

    @property
    def is_constant_in_runs(self) -> bool:
        return all(_is_flat(values) for values in self.by_run)

    @property
    def is_logged(self) -> bool:
        """By an instrument, many times in a run."""
        return bool(np.median([len(values) for values in self.by_run]) > DENSE)

    @property
    def is_stepwise(self) -> bool:
        """Whether it keeps its values. Zeros do not count, since a species that has run out keeps those too."""
        steps = [np.diff(values)[values[1:] != 0] for values in self.by_run]
        changes = np.concatenate(steps)
        return bool(changes.size and np.mean(changes == 0) > _STEPWISE)

    @property
    def is_typed(self) -> bool:
        """Whether its values are as short as those that people choose, or recur in other runs."""
        distinct = np.unique(self.values)
        is_short = np.isclose(distinct, [float(f"{value:.4g}") for value in distinct], rtol=_SAME, atol=0)
        return bool(is_short.all() or 2 * len(distinct) <= len(self.courses))

    @property
    def never_falls(self) -> bool:
        """Beyond a fiftieth of its range, as a balance's reading may."""
        falls = [np.max(np.maximum.accumulate(values) - values) for values in self.by_run]
        return bool(max(falls) <= np.ptp(self.values) / 50)

    @property
    def runs_down(self) -> bool:
        """Whether it falls in some run, and never rises or reaches zero."""
        rises = [np.max(values - np.minimum.accumulate(values)) for values in self.by_run]
        is_steady = max(rises) <= np.ptp(self.values) / 50
        return bool(is_steady and self.values.min() > 0 and not self.is_constant_in_runs)

    @property
    def differs_mostly_by_run(self) -> bool:
        means = [values.mean() for values in self.by_run]
        return bool(np.var(means) > np.mean([values.var() for values in self.by_run]))

    def correlation(self, other: "Column", of_steps: bool = False) -> float:
        """Of the values or their steps, where both have one. It is 0 if that is too seldom to tell."""
        pairs = []
        for run in self.courses.keys() & other.courses.keys():
            own, others = (_by_time(*column.courses[run]) for column in (self, other))
            both = pd.concat([own, others], axis=1, join="inner").to_numpy()
            pairs.append(np.diff(both, axis=0) if of_steps else both)
        table = np.vstack([np.zeros((0, 2)), *pairs])
        if len(table) < 4 or _is_flat(table[:, 0]) or _is_flat(table[:, 1]):
            return 0.0
        return float(np.corrcoef(table.T)[0, 1])

    def add(self, run: str, time: Array, series: Series) -> None:
        self.places.add(series.place)
        finite = np.isfinite(series.values)
        if series.is_text:
            self.labels.setdefault(run, []).extend(series.labels)
        elif finite.any():
            values = series.values[finite]
            with contextlib.suppress(InputError):  # the model will refuse it, with the column's place
                values = units.convert(values, series.header.unit, self.unit)
            earlier = self.courses.get(run, (np.zeros(0), np.zeros(0)))
            times = np.r_[earlier[0], time[series.rows[finite]]]
            order = np.argsort(times, kind="stable")
            self.courses[run] = times[order], np.r_[earlier[1], values][order]


def _untagged(name: str) -> str:
    """FA1.SP is the setpoint of pump A's rate."""
    tag = re.fullmatch(vocabulary.TAG, name, re.I)
    stem, kind = (tag[1], vocabulary.TAG_KINDS[tag[2].casefold()]) if tag else (name, "")
    for pattern, meaning in (vocabulary.TAG_STEMS if tag else vocabulary.UNTAGGED).items():
        if match := re.fullmatch(pattern, stem):
            return f"{match.expand(meaning)} {kind}"
    return (
        f"{stem} {kind}" if kind != "output" or stem == "F" or folded(stem) not in vocabulary.FEED else name
    )


def _is_flat(values: Array) -> bool:
    return not values.size or bool(np.ptp(values) <= _SAME * np.abs(values).max())


def _by_time(time: Array, values: Array) -> pd.Series:
    return pd.Series(values).groupby(time).mean()


def survey(runs: Runs, time_unit: str | None) -> Iterator[Column]:
    """In the order of the tables. Two files may spell one column differently, and one file may not."""
    found: list[Column] = []
    for run in runs:
        time = units.convert(run.time, run.time_unit, time_unit)
        for series in run.series:
            header = series.header
            name = (
                header.text
                if header.text.startswith(f"{header.name}#") and not series.mapped
                else header.name
            )
            alike = [c for c in found if c.timeless == header.timeless and folded(c.name) == folded(name)]
            elsewhere = [column for column in alike if series.place not in column.places]
            same = [c for c in alike if c.name == name and (c.unit == header.unit or c in elsewhere)]
            same = same or elsewhere
            if not same:
                is_twin = any(column.name == name for column in alike)
                found.append(Column(header.text if is_twin else name, header.unit, header.timeless))
            (same or found[-1:])[0].add(run.name, time, series)
    return (column for column in found if column.courses or column.labels)
