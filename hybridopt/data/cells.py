"""Rows of raw cells, which every kind of source is first turned into."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..base.records import EMPTY

Rows = list[list[Any]]  # a cell is stripped text, a number, a date or time, or None


class Percent(float):
    """A number that a workbook shows with a percent sign: 95 for 95 %."""


class From1904(float):
    """A number in a workbook whose dates count from 1904, which matters if it is a serial date."""


@dataclass(frozen=True)
class Sheet:
    rows: Rows
    title: str | None = None  # in a workbook
    delimited: bool = False  # text, where a stray separator shifts cells
    hidden: bool = False
    merged: Mapping[Any, int] = EMPTY  # the width of each merged cell, by its row and column

    @property
    def is_empty(self) -> bool:
        return all(cell is None for row in self.rows for cell in row)


def tidy(row: Sequence[Any]) -> list[Any]:
    return [(c.strip().strip("\ufeff\u200b") or None) if isinstance(c, str) else c for c in row]
