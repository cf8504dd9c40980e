"""Which files of a folder may be tables, and which subfolders are runs."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..base.errors import InputError
from ..base.records import require

SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm", ".xls")
SHEET = "sheet.xlsx"  # the operator's, which stands beside a recipe
BROKEN = "it is a link to nothing"
_NOT_DATA = (".", "~$", "__")  # hidden files, Excel's locks, and what Python and macOS leave behind


@dataclass(frozen=True)
class Contents:
    loose: list[Path]  # the files beside the subfolders
    runs: dict[Path, list[Path]]  # each subfolder that may have tables, with all the files below it
    others: dict[Path, str]  # whatever else is there, and why it is no table

    @property
    def files(self) -> list[Path]:
        return [*self.loose, *(file for files in self.runs.values() for file in files)]


def contents(folder: Path) -> Contents:
    others: dict[Path, str] = {}
    walked: dict[Path, tuple[Path, list[Path]]] = {}  # by where each folder really is

    def tables(path: Path) -> list[Path]:
        if path.name.startswith(_NOT_DATA):
            others[path] = "it is hidden or temporary"
        elif os.path.isdir(path):
            return below(path)
        elif path.suffix.casefold() in SUFFIXES:
            return [path]
        else:
            others[path] = "its name does not end as a table's does" if os.path.exists(path) else BROKEN
        return []

    def below(path: Path) -> list[Path]:
        real = Path(os.path.realpath(path))
        if any(Path(os.path.realpath(above)).is_relative_to(real) for above in _above(path, folder)):
            raise InputError(
                f"{path} is a link to a folder that it lies in, so it has no end. Remove the link."
            )
        if real in walked:
            first, files = walked[real]
            require(not files, given_twice(first, path))
            others[path] = f"it is the same folder as {first}"
            return []
        entries = _entries(path)
        if not entries:
            others[path] = "the folder is empty"
        walked[real] = path, [file for entry in entries for file in tables(entry)]
        return walked[real][1]

    found = {entry: tables(entry) for entry in _entries(folder)}
    loose = [entry for entry, files in found.items() if files == [entry]]
    return Contents(loose, {run: files for run, files in found.items() if files not in ([], [run])}, others)


def _above(path: Path, top: Path) -> Sequence[Path]:
    return path.parents[: len(path.parts) - len(top.parts)]


def given_twice(first: Path, second: Path) -> str:
    links = [own for path in (second, first) for own in (path, *path.parents) if own.is_symlink()]
    links = [link for link in links if links.count(link) == 1]
    if not links:
        return f"{second} is given twice, which would double its weight. Give it once."
    return (
        f"{first} is given twice, also as {second}, which would double its weight. "
        f"Remove the link {links[0]}, or name the other files and folders."
    )


def _entries(folder: Path) -> list[Path]:
    """In the order in which people count: B2 before B10."""

    def order(path: Path) -> list[str]:
        return [part.rjust(20, "0") if part.isdigit() else part for part in re.split("([0-9]+)", path.name)]

    try:
        return sorted(folder.iterdir(), key=order)
    except OSError as error:
        raise InputError(f"{folder}: cannot read the folder ({error.strerror}). Check the path.") from None
