"""A table that is put together row by row, each row remembering where it stood in the file."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ..cells import Rows
from ..headers import Header


@dataclass(frozen=True)
class Layout:
    headers: list[Header]
    columns: Rows
    numbers: list[int]  # of the rows, as an editor shows them
    replicates: dict[int, range]  # the further columns that one header stands over


def from_records(records: Iterable[tuple[int, Mapping[str, Any]]]) -> Layout | None:
    """From each row's number and its cells by header. None if there is no row."""
    rows = list(records)
    texts = dict.fromkeys(text for _, cells in rows for text in cells)
    columns = [[cells.get(text) for _, cells in rows] for text in texts]
    return Layout([Header.of(text) for text in texts], columns, [n for n, _ in rows], {}) if rows else None


def cell(row: list[Any], place: int) -> Any:
    return row[place] if place < len(row) else None
