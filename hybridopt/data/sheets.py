"""From a text file, workbook or DataFrame to sheets of raw cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from ..base import files, limits
from ..base.errors import InputError
from .cells import Rows, Sheet, tidy
from .instruments.vocabulary import OPENINGS
from .workbooks import read_workbook

_UNNAMED_LEVEL = re.compile(r"Unnamed: \d+_level_\d+")  # pandas' name for a blank in a header of several rows


def from_frame(frame: pd.DataFrame) -> Sheet:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    header = [
        [_UNNAMED_LEVEL.sub("", str(name)) for name in frame.columns.get_level_values(level)]
        for level in range(frame.columns.nlevels)
    ]
    body = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    return Sheet([tidy(row) for row in (*header, *body)])


def from_file(
    path: files.PathLike, encoding: str | None, titles: Sequence[str], fitness: Callable[[Rows], int]
) -> list[Sheet]:
    """The file's sheets. Text is split at the separator whose first rows have the best `fitness`."""
    content = files.read_bytes(path, limits.DATA_BYTES)
    if content.startswith(b"PK\x03\x04"):
        return read_workbook(content, titles)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old or password-protected Excel file. Save it as plain .xlsx or CSV.")
    text = files.decode(content, encoding)
    if not text.strip():
        return []
    separators = ";\t,| "
    if declared := re.match(r'"?sep=(.)"?\n', text):
        separators = declared[1]
    head = text[:200_000]
    if re.match(OPENINGS, text):
        separators = max(";\t,", key=head.count)

    def rank(separator: str) -> tuple[bool, int, int, int]:
        rows = _split(head, separator, strict=False)[:300]
        if separator == " ":
            return False, fitness([row for row in rows if not _has_joined_names(row)]), 0, 0
        score = fitness(rows)
        return score > 0, score, 0 if score else _rows_of_one_width(rows), head.count(separator)

    return [Sheet(_split(text, max(separators, key=rank), strict=True), delimited=True)]


def _has_joined_names(row: list[Any]) -> bool:
    """As "Sampling time,X,S" has when it is split at spaces."""
    return any(re.search(r"[,;|]\"?[^\W\d]", cell) for cell in row if cell)


def _rows_of_one_width(rows: Rows) -> int:
    return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)


def _split(text: str, separator: str, strict: bool) -> Rows:
    limits.check(text.count(separator), limits.TABLE_CELLS, "the number of cells", "Split the file.")
    lines = map(str.strip, io.StringIO(text)) if separator == " " else io.StringIO(text)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows: list[list[Any]] = []
    quoted = strict and '"' in text
    padded = not text.isascii() or any(blank in text for blank in " \t\v\f" if blank != separator)
    try:
        for row in reader:
            # An open quote swallows the rows after it, which would silently drop their data.
            if quoted and any(
                "\n" in c and c.count(separator) >= max(len(rows[-1]) - 1, 2) for c in row if rows
            ):
                raise csv.Error("a quote is not closed")
            rows.append(tidy(row) if padded or quoted or "" in row else row)
    except csv.Error as error:
        if strict:
            raise InputError(f"row {len(rows) + 1} cannot be split ({error}). Check its quotes.") from None
    return rows
