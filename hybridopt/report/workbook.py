"""Tables as a workbook to print and fill in. Text stays text, and the same content gives the same bytes."""

import datetime as dt
import io
import math
import re
import zipfile
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

_WIDTHS = {"Date": 16, "Clock": 7, "Action": 38, "Unit": 14, "Details": 34, "Actual": 12, "Done by": 12}
_WIDTH = 10  # of any other column, in characters
_LINE = 15  # points
_TO_WRITE_IN = 24  # points
_EPOCH = dt.datetime(1980, 1, 1)  # the earliest that an archive can state
_NOT_IN_XML = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")


class Tab(NamedTuple):
    name: str
    title: str
    notes: Sequence[str]
    table: pd.DataFrame  # a rule is drawn wherever its first column changes


def workbook(tabs: Sequence[Tab]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.writer.excel import ExcelWriter

    book = Workbook()
    book.remove(book.active)
    book.properties.creator = "hybridopt"
    book.properties.created = book.properties.modified = _EPOCH
    for tab in tabs:
        _fill(book.create_sheet(tab.name), tab)
    dated, undated = io.BytesIO(), io.BytesIO()
    ExcelWriter(book, zipfile.ZipFile(dated, "w")).save()
    with zipfile.ZipFile(dated) as source, zipfile.ZipFile(undated, "w") as target:
        for name in source.namelist():
            target.writestr(zipfile.ZipInfo(name), source.read(name), zipfile.ZIP_DEFLATED)
    return undated.getvalue()


def _fill(sheet: Any, tab: Tab) -> None:
    from openpyxl.styles import Alignment, Border, Font, PatternFill, Side
    from openpyxl.utils import get_column_letter

    widths = [_WIDTHS.get(heading, _WIDTH) for heading in tab.table]
    for column, width in enumerate(widths, 1):
        sheet.column_dimensions[get_column_letter(column)].width = width
    for row, text in enumerate([tab.title, *tab.notes], 1):
        _put(sheet.cell(row, 1), text).alignment = Alignment(wrap_text=True, vertical="top")
        sheet.merge_cells(start_row=row, end_row=row, start_column=1, end_column=len(widths))
        sheet.row_dimensions[row].height = _height(text, sum(widths)) * (1.5 if row == 1 else 1)
    sheet["A1"].font = Font(name="Calibri", size=14, bold=True)
    head = len(tab.notes) + 3
    thin, thick = Side("thin", color="999999"), Side("medium")
    above = None
    for row, values in enumerate([tuple(tab.table), *tab.table.itertuples(index=False)], head):
        for column, value in enumerate(values, 1):
            cell = _put(sheet.cell(row, column), value)
            cell.border = Border(
                left=thin, right=thin, bottom=thin, top=thin if values[0] == above else thick
            )
            cell.alignment = Alignment(wrap_text=True, vertical="center")
            if row == head:
                cell.font = Font(name="Calibri", size=11, bold=True)
                cell.fill = PatternFill("solid", fgColor="E8E8E8")
        texts = [_height(value, width) for value, width in zip(values, widths) if isinstance(value, str)]
        sheet.row_dimensions[row].height = max([_TO_WRITE_IN, *texts])
        above = values[0]
    sheet.print_title_rows = f"{head}:{head}"
    sheet.page_setup.orientation = "landscape"
    sheet.page_setup.fitToHeight = 0
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    sheet.sheet_view.showGridLines = False
    sheet.oddFooter.center.text = "&A, page &P of &N"


def _height(text: str, width: int) -> float:
    """A merged cell does not grow with its text."""
    return _LINE * math.ceil(1.1 * len(text) / width)


def _put(cell: Any, value: Any) -> Any:
    if isinstance(value, str):
        if value:
            cell.value = _NOT_IN_XML.sub("?", value)
            cell.data_type = "s"  # else a leading = makes a formula
            cell.quotePrefix = True  # and it stays text when it is edited
    elif value == value:
        cell.value = value
        if isinstance(value, dt.date | dt.time):
            cell.number_format = "ddd yyyy-mm-dd" if isinstance(value, dt.date) else "hh:mm"
    return cell
