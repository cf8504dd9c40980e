"""The cells of an .xlsx workbook, as Excel shows them."""

import datetime as dt
import functools
import io
import re
import warnings
import zipfile
from collections.abc import Sequence
from typing import Any

from ..base import limits
from ..base.errors import InputError, require_known
from .cells import From1904, Percent, Rows, Sheet, tidy
from .clock import EPOCH, SERIAL_DAYS

_UNSAVED_FORMULA = re.compile(rb"(</f>|<f [^>]*/>)(<v ?/>|<v></v>)?</c>")
_FORMULA = re.compile(rb"<f[ >]")
_TO_BE_CALCULATED = re.compile(rb'fullCalcOnLoad="(1|true)"')
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]{1,3}[0-9]+:[A-Z]{1,3}[0-9]+)"')
# What a number format only prints: text, a blank as wide as a character, a filling, a colour or a locale.
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[(?!(?:h+|m+|s+)\])[^]]*\]|general', re.IGNORECASE)
_FIRST_YEAR = 366  # days; a date that early is a duration in a format such as "d hh:mm"
_LAST_DAY = 2_900_000  # a calendar ends with the year 9999


def read_workbook(content: bytes, titles: Sequence[str]) -> list[Sheet]:
    """The sheets with these titles or, by default, all. A hidden one that is not asked for has no rows."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            size = sum(item.file_size for item in archive.infolist())
            limits.check(
                size, limits.UNPACKED_WORKBOOK_BYTES, "the unpacked size in bytes", "Save it as CSV."
            )
            return _Workbook(content, archive).sheets(titles)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(f"not a readable .xlsx workbook ({error}). Save it again as .xlsx or CSV.") from None


class _Workbook:
    def __init__(self, content: bytes, archive: zipfile.ZipFile) -> None:
        self._content = content
        self._archive = archive
        self._book = self._opened(formulas=False)
        # openpyxl's own dates make days 59 and 60 of a duration one day, so it is to hand over the numbers.
        self._book._date_formats = set()  # noqa: SLF001
        self._cells = 0
        settings = [name for name in archive.namelist() if name.endswith("workbook.xml")]
        self._uncalculated = any(_TO_BE_CALCULATED.search(archive.read(name)) for name in settings)

    def _opened(self, formulas: bool) -> Any:
        import openpyxl

        return openpyxl.load_workbook(io.BytesIO(self._content), read_only=True, data_only=not formulas)

    def sheets(self, titles: Sequence[str]) -> list[Sheet]:
        present = {sheet.title: sheet for sheet in self._book.worksheets}
        require_known("sheet", titles, present)
        found = []
        for title in dict.fromkeys(titles or present):
            is_hidden = present[title].sheet_state != "visible" and not titles
            found.append(Sheet([], title, hidden=True) if is_hidden else self._sheet(present[title]))
        return found

    def _sheet(self, sheet: Any) -> Sheet:
        source = self._archive.read(sheet._worksheet_path)  # noqa: SLF001 - read-only mode has no merged cells
        rows = []
        sheet.reset_dimensions()  # some programs state a wrong size
        for row in sheet.iter_rows():
            rows.append([self._shown(cell) for cell in row])
            self._cells += len(row) + 1
            limits.check(self._cells, limits.TABLE_CELLS, "the number of cells", "Name the sheets to read.")
        if _UNSAVED_FORMULA.search(source) or (self._uncalculated and _FORMULA.search(source)):
            self._restore_formulas(rows, sheet.title)
        return Sheet([tidy(row) for row in rows], sheet.title, merged=_merged_widths(source))

    def _shown(self, cell: Any) -> Any:
        value = cell.value
        if value is None:  # a formula whose result is empty text is a blank, unlike one that has no result
            return "" if cell.data_type in ("s", "str") else None
        if cell.data_type != "n":
            return _duration_or_date(value) if isinstance(value, dt.datetime) else value
        kind = _kind(cell.number_format or "", negative=value < 0)
        epoch = self._book.epoch
        if kind == "percent":
            return Percent(f"{100 * value:.15g}")
        if kind == "number" or abs(value) > _LAST_DAY:
            return From1904(value) if epoch != EPOCH and SERIAL_DAYS[0] <= value <= SERIAL_DAYS[1] else value
        span = dt.timedelta(milliseconds=round(value * 86_400_000))
        if kind == "date" and span.days == 0:
            return (epoch + span).time()
        return span if kind == "duration" or value < _FIRST_YEAR else epoch + span

    def _restore_formulas(self, rows: Rows, title: str) -> None:
        """A formula that was never calculated must not pass for a blank, or for the 0 that some programs write."""
        sheet = self._opened(formulas=True)[title]
        sheet.reset_dimensions()
        formulas = {
            (i, j): str(getattr(cell.value, "text", cell.value))
            for i, row in enumerate(sheet.iter_rows())
            for j, cell in enumerate(row)
            if cell.data_type == "f"
        }
        calculated = {j for i, j in formulas if rows[i][j] not in (None, 0, dt.time(), dt.timedelta())}
        for (i, j), formula in formulas.items():
            if rows[i][j] is None or (self._uncalculated and j not in calculated):
                rows[i][j] = formula


@functools.lru_cache(256)
def _kind(number_format: str, negative: bool) -> str:
    """What a format shows a number as. Its second section, if it has one, is for negative numbers."""
    sections = _LITERAL.sub("", number_format).lower().split(";")
    codes = sections[1] if negative and len(sections) > 1 and sections[1] else sections[0]
    if "[" in codes:
        return "duration"
    return "date" if set(codes) & set("dmyhs") else "percent" if "%" in codes else "number"


def _duration_or_date(moment: dt.datetime) -> dt.datetime | dt.timedelta:
    """Of a cell that is stored as text in ISO form."""
    return moment - EPOCH if 0 <= (moment - EPOCH).days < _FIRST_YEAR else moment


def _merged_widths(source: bytes) -> dict[tuple[int, int], int]:
    from openpyxl.utils import range_boundaries

    widths = {}
    for reference in _MERGED.findall(source):
        left, top, right, _ = range_boundaries(reference.decode())
        widths[top - 1, left - 1] = right - left + 1
    return widths
