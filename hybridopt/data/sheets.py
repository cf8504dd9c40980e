"""From a CSV file, workbook or DataFrame to rows of raw cells."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..base import files, limits
from ..base.errors import InputError, unknown

Rows = list[list[Any]]  # a cell is stripped text, a number, a date or time, or None
_UNSAVED_FORMULA = re.compile(rb"(</f>|<f [^>]*/>)(<v ?/>|<v></v>)?</c>")


@dataclass(frozen=True)
class Sheet:
    rows: Rows
    title: str | None = None  # in a workbook
    delimited: bool = False  # text, where a stray separator shifts cells


def from_frame(frame: pd.DataFrame) -> Sheet:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    body = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    return Sheet([[str(name).strip() for name in frame.columns], *(_tidy(row) for row in body)])


def from_file(
    path: files.PathLike, encoding: str | None, titles: Sequence[str], fitness: Callable[[Rows], int]
) -> list[Sheet]:
    """The file's sheets. Text is split at the separator whose first rows have the best `fitness`."""
    content = files.read_bytes(path, limits.DATA_BYTES)
    if content.startswith(b"PK\x03\x04"):
        return _workbook(content, titles)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old or password-protected Excel file. Save it as plain .xlsx or CSV.")
    text = files.decode(content, encoding)
    if not text.strip():
        raise InputError("the file is empty.")
    separators = ";\t,| "
    if declared := re.match(r'"?sep=(.)"?\n', text):
        separators = declared[1]
    head = text[:200_000]

    def rank(separator: str) -> tuple[bool, int, int]:
        score = fitness(_split(head, separator, strict=False)[:300])
        return score > 0 and separator != " ", score, head.count(separator) * (separator != " ")

    return [Sheet(_split(text, max(separators, key=rank), strict=True), delimited=True)]


def _split(text: str, separator: str, strict: bool) -> Rows:
    limits.check(text.count(separator), limits.TABLE_CELLS, "the number of cells", "Split the file.")
    lines = map(str.strip, io.StringIO(text)) if separator == " " else io.StringIO(text)
    reader, rows = csv.reader(lines, delimiter=separator, skipinitialspace=True), list[list[Any]]()
    quoted = strict and '"' in text
    padded = not text.isascii() or any(blank in text for blank in " \t\v\f" if blank != separator)
    try:
        for row in reader:
            # An open quote swallows the rows after it, which would silently drop their data.
            if quoted and any(
                "\n" in c and c.count(separator) >= max(len(rows[-1]) - 1, 2) for c in row if rows
            ):
                raise csv.Error("a quote is not closed")
            rows.append(_tidy(row) if padded or quoted or "" in row else row)
    except csv.Error as error:
        if strict:
            raise InputError(f"row {len(rows) + 1} cannot be split ({error}). Check its quotes.") from None
    return rows


def _tidy(row: Sequence[Any]) -> list[Any]:
    return [(c.strip().strip("\ufeff\u200b") or None) if isinstance(c, str) else c for c in row]


def _workbook(content: bytes, titles: Sequence[str]) -> list[Sheet]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            size = sum(item.file_size for item in archive.infolist())
            limits.check(
                size, limits.UNPACKED_WORKBOOK_BYTES, "the unpacked size in bytes", "Save it as CSV."
            )
            parts = (name for name in archive.namelist() if name.startswith("xl/worksheets/sheet"))
            unsaved = any(_UNSAVED_FORMULA.search(archive.read(name)) for name in parts)
        sheets = _cells(content, titles, formulas=False)
        if unsaved:  # a formula that was never calculated must not pass for a blank
            for title, rows in _cells(content, titles, formulas=True).items():
                for row, formulas in zip(sheets[title], rows):
                    row[:] = [formula if cell is None else cell for cell, formula in zip(row, formulas)]
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(f"not a readable .xlsx workbook ({error}). Save it again as .xlsx or CSV.") from None
    return [Sheet([_tidy(row) for row in rows], title) for title, rows in sheets.items()]


def _cells(content: bytes, titles: Sequence[str], formulas: bool) -> dict[str, Rows]:
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=not formulas)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        found: dict[str, Rows] = {}
        count = 0
        for title in titles or sheets:
            if title not in sheets:
                raise unknown("sheet", title, sheets)
            sheets[title].reset_dimensions()  # some programs state a wrong size
            found[title] = []
            for row in sheets[title].iter_rows():
                found[title].append([_value(cell) for cell in row])
                count += len(row) + 1
                limits.check(count, limits.TABLE_CELLS, "the number of cells", "Name the sheets to read.")
    return found


def _value(cell: Any) -> Any:
    """A formula whose result is empty text is a blank, unlike one that has no result."""
    return "" if cell.value is None and cell.data_type in ("s", "str") else cell.value
