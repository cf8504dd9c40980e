"""What was found in the sources, before it is dealt out to runs."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from .account import Entry
from .cells import Sheet
from .tables import Table


@dataclass(frozen=True, eq=False)
class Placed:
    """A table, and its run if it has no run column. A run's folder holds even against such a column."""

    table: Table
    sheet: Sheet
    run: str
    by: Literal["name", "option", "folder"] = "name"
    path: Path | None = None
    is_doubtful: bool = False  # it was come upon in a folder, and may be a result

    @property
    def folder(self) -> Path | None:
        return self.path and self.path.parent


@dataclass(frozen=True, eq=False)
class Untimed:
    """A sheet with no time column, which may be a table of runs. If it is `needed`, it must be one."""

    sheet: Sheet
    file: str
    reason: str
    needed: bool

    @property
    def place(self) -> str:
        return place_of(self.file, self.sheet)


@dataclass
class Found:
    tables: list[Placed] = field(default_factory=list)
    untimed: list[Untimed] = field(default_factory=list)
    passed: list[Entry] = field(default_factory=list)  # what was not read
    refused: list[Entry] = field(default_factory=list)  # the results among those, if they were named
    beside_results: set[Path] = field(default_factory=set)  # the folders that hold a result

    def add(self, other: "Found") -> None:
        self.tables += other.tables
        self.untimed += other.untimed
        self.passed += other.passed
        self.refused += other.refused
        self.beside_results |= other.beside_results


def place_of(file: str, sheet: Sheet) -> str:
    return f"{file}, sheet '{sheet.title}'" if sheet.title else file
