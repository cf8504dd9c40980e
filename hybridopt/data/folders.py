"""Which files of a folder may be tables, and which subfolders are runs."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ..base.errors import InputError

SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm", ".xls")
_NOT_DATA = (".", "~$", "__")  # hidden files, Excel's locks, and what Python and macOS leave behind
_OWN_PAGES = ("report.html", "check.html")
SHEET = "sheet.xlsx"  # the operator's, which stands beside a recipe and holds no data
_DEEPEST = 5  # levels of folders within a run's; also ends a circle of links


@dataclass(frozen=True)
class Contents:
    loose: list[Path]  # the files beside the subfolders
    runs: dict[Path, list[Path]]  # each subfolder that has tables, with all the files below it

    @property
    def files(self) -> list[Path]:
        return [*self.loose, *(file for files in self.runs.values() for file in files)]


def contents(folder: Path) -> Contents:
    entries = [own for own in _entries(folder) if own.name != SHEET or not _holds_results(folder)]
    runs = {entry: list(_below(entry, _DEEPEST)) for entry in entries if entry.is_dir()}
    return Contents(list(filter(_is_table, entries)), {run: files for run, files in runs.items() if files})


def _below(folder: Path, depth: int) -> Iterator[Path]:
    if _holds_results(folder):
        return
    for entry in _entries(folder):
        if _is_table(entry):
            yield entry
        elif entry.is_dir() and depth:
            yield from _below(entry, depth - 1)


def _entries(folder: Path) -> list[Path]:
    """In the order in which people count: B2 before B10."""

    def order(path: Path) -> list[str]:
        return [part.rjust(20, "0") if part.isdigit() else part for part in re.split("([0-9]+)", path.name)]

    try:
        return sorted((path for path in folder.iterdir() if not path.name.startswith(_NOT_DATA)), key=order)
    except OSError as error:
        raise InputError(f"{folder}: cannot read the folder ({error.strerror}). Check the path.") from None


def _is_table(path: Path) -> bool:
    return path.suffix.casefold() in SUFFIXES and not path.is_dir()


def _holds_results(folder: Path) -> bool:
    """Predictions must not come back as measurements."""
    for page in (folder / name for name in _OWN_PAGES):
        if page.is_file():
            with open(page, "rb") as file:
                if b'name="generator" content="hybridopt' in file.read(2000):
                    return True
    return (folder / "fit.json").is_file()
