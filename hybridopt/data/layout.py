"""Where a sheet has its header, of one row or several, and which rows under it are data."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..base.errors import InputError, listed
from . import headers as names
from .cells import Rows, Sheet
from .headers import Header, folded
from .instruments.analysers import by_sample, from_archive
from .instruments.controllers import by_vessel, from_blocks
from .instruments.plates import from_plate
from .instruments.records import Layout as Layout
from .numbers import is_gap
from .options import Options
from .units import hours_in

_MAIN = ("value", "pv", "actual", "mean", "average", "avg")  # under a name, this is what the name alone means
_GENERIC = (*_MAIN, *names.SD, "setpoint", "sp", "output", "out", "total")  # these need the name above them
_REPLICATE = re.compile(r"(?:rep|replicate|r|n)?[0-9]{1,2}|[a-f]|i{1,3}")


class NoTimeColumn(InputError):
    pass


def timed_layout(sheet: Sheet, options: Options) -> Layout:
    """Of a table with a time column, or of an instrument's export as such a table."""
    rows = [] if options.header else sheet.rows
    export = from_blocks(rows) or from_plate(rows) or from_archive(rows, options)
    return export or by_sample(by_vessel(_plain_layout(sheet, options), options), options)


def _plain_layout(sheet: Sheet, options: Options) -> Layout:
    rows = sheet.rows
    time = options.source("time")
    first = -1 if options.header else names.find_header(rows, time)
    cells = list(options.header) if first in (-1, None) else rows[first or 0]
    if first is None or names.time_position([Header.of(cell) for cell in cells], time) is None:
        widest = max(rows[:20], key=lambda row: sum(isinstance(cell, str) for cell in row), default=[])
        raise NoTimeColumn(
            f"no time column among: {listed(str(cell)[:30] for cell in widest if cell is not None)}. "
            'Call it "time", or name it with columns={"time": NAME} (--column time=NAME).'
        )
    body = filled_rows(sheet, first + 1)
    below = (rows[i] for i in body)
    captions = list(itertools.takewhile(lambda row: not any(map(names.is_value, row)), below))
    if options.time_format and len(captions) == len(body):
        captions = []
    plain = [Header.of(cell) for cell in cells]
    column = names.time_position(plain, time) or 0

    def is_data(i: int) -> bool:
        cell = rows[i][column] if column < len(rows[i]) else None
        worded = cell is None or (isinstance(cell, str) and not cell[0].isdigit())
        return rows[i] not in captions and not (worded and _is_no_data(i + 1, rows[i], plain, time))

    kept = list(filter(is_data, body[len(captions) :]))
    if not kept:
        raise InputError("there is a header but no data under it.")
    return _with_renamed(_without_empty_ids(laid_out(sheet, first, cells, captions, kept), options), options)


def _with_renamed(layout: Layout, options: Options) -> Layout:
    """A variable cannot be called `run`, so an import makes it `run_`. Its column does not name the runs."""
    renamed = {name for name in options.variables if name.endswith("_") and folded(name) == "run"}
    headers = [replace(own, is_variable=True) if own.name in renamed else own for own in layout.headers]
    return replace(layout, headers=headers)


def _without_empty_ids(layout: Layout, options: Options) -> Layout:
    """An instrument exports its field for the batch, whether or not anybody fills it in."""
    if options.source("run"):
        return layout
    headers = [
        Header.of(None) if folded(header.name) in names.RUN and cells.count(None) == len(cells) else header
        for header, cells in zip(layout.headers, layout.columns)
    ]
    return replace(layout, headers=headers)


def filled_rows(sheet: Sheet, first: int) -> list[int]:
    return [i for i in range(first, len(sheet.rows)) if sheet.rows[i].count(None) < len(sheet.rows[i])]


def laid_out(sheet: Sheet, first: int, cells: list[Any], captions: Rows, body: Sequence[int]) -> Layout:
    """With the header `cells` in row `first`, `captions` under them, and data in the rows `body`."""
    units = max(captions, key=unit_marks, default=[])
    units = units if unit_marks(units) else []
    below = next((row for row in captions if row is not units and not str(row[0]).startswith("#")), None)
    if below is None and any(map(_is_named_unit, units)):
        below = [cell if _is_named_unit(cell) else None for cell in units]
        units = [None if _is_named_unit(cell) else cell for cell in units]
    width = max(len(cells), len(_trimmed(below or [])))
    cells, units, below = (_padded(row, width) for row in (cells, units, below or []))
    headers = [Header.of(cell, unit) for cell, unit in zip(cells, units)]
    headers, replicates = _with_row_below(headers, below)
    if first > 0 and not any(map(names.is_value, sheet.rows[first - 1])):
        headers = _with_row_above(headers, _padded(sheet.rows[first - 1], width))
    for (row, i), count in sheet.merged.items():
        if row == first and i < width and count > 1 and not any(below[i : i + count]):
            replicates[i] = range(i + 1, i + count)
    numbers = [i + 1 for i in body]
    columns = [list(column) for column in itertools.zip_longest(*(sheet.rows[i] for i in body))]
    columns += [[None] * len(body)] * (len(headers) - len(columns))
    if sheet.delimited:
        columns = _aligned(columns, len(headers), numbers)
    replicates = {i: range(more.start, min(more.stop, len(columns))) for i, more in replicates.items()}
    return Layout(headers, columns, numbers, replicates)


def _trimmed(row: list[Any]) -> list[Any]:
    """Without the blanks at its end."""
    return row[: max((i + 1 for i, cell in enumerate(row) if cell is not None), default=0)]


def unit_marks(row: Sequence[Any]) -> int:
    """How much a row of text under the header looks like units."""
    texts = [cell for cell in row if isinstance(cell, str) and not is_gap(cell)]
    return sum(
        any(mark in t for mark in "/([°%") or bool(hours_in(t)) or t in ("L", "mL", "mM") for t in texts
    )


def _is_named_unit(cell: Any) -> bool:
    """As "Setpoint (mL/h)" is."""
    return cell is not None and folded(Header.of(cell).name) in _GENERIC


def _padded(row: Sequence[Any], width: int) -> list[Any]:
    return [*row, *[None] * width][:width]


def _with_row_below(headers: list[Header], below: list[Any]) -> tuple[list[Header], dict[int, range]]:
    """A name that stands over several captions makes a name with each of them, or they are its replicates."""
    owners = list(range(len(headers)))
    for i in range(1, len(headers)):
        continues = not headers[i].text or headers[i].text == headers[owners[i - 1]].text
        if continues and below[i] is not None and below[i - 1] is not None and headers[owners[i - 1]].text:
            owners[i] = owners[i - 1]
    result = list(headers)
    replicates = {}
    for owner, group in itertools.groupby(range(len(headers)), owners.__getitem__):
        places = list(group)
        top = headers[owner]
        captions = [Header.of(below[i]) for i in places]
        if len(places) == 1 and not top.text:
            result[owner] = Header.of(below[owner], top.unit)
        elif len(places) == 1 or len({caption.name for caption in captions}) == 1:
            for i, caption in zip(places, captions):
                if caption.text:
                    both = (f"{top.name} {caption.name}",) if len(places) == 1 else ()
                    result[i] = replace(headers[i], unit=headers[i].unit or caption.unit, aliases=both)
        elif all(_REPLICATE.fullmatch(folded(c.name)) for c in captions) and not headers[places[1]].text:
            replicates[owner] = range(owner + 1, places[-1] + 1)
        else:
            for k, (i, caption) in enumerate(zip(places, captions), 1):
                unit = caption.unit or headers[i].unit or top.unit
                result[i] = _joined(top, caption, unit, (f"{top.name}#{k}",))
    return result, replicates


def _with_row_above(headers: list[Header], above: list[Any]) -> list[Header]:
    """The row may be a title, so it joins only the names that say too little alone."""
    tops: list[Header] = []
    for cell in above:
        tops.append(tops[-1] if cell is None and tops else Header.of(cell))
    counts = Counter(header.name for header in headers)
    pairs = Counter((top.name, header.name) for top, header in zip(tops, headers))
    is_title = above[0] is not None and sum(cell is not None for cell in above) == 1
    seen: Counter[str] = Counter()
    result = []
    for top, header in zip(tops, headers):
        seen[header.name] += 1
        is_vague = counts[header.name] > 1 or folded(header.name) in _GENERIC
        if is_title or not top.text or not header.text or pairs[top.name, header.name] > 1:
            result.append(header)
        elif is_vague and names.time_position([header], None) is None:
            old = header.name if counts[header.name] == 1 else f"{header.name}#{seen[header.name]}"
            result.append(_joined(top, header, header.unit or top.unit, (old,)))
        else:
            result.append(replace(header, aliases=(*header.aliases, f"{top.name} {header.name}")))
    return result


def _joined(top: Header, caption: Header, unit: str | None, aliases: tuple[str, ...]) -> Header:
    name = f"{top.name} {caption.name}"
    if folded(caption.name) in _MAIN:
        aliases += (top.name,)
    return Header(name, name, unit, aliases)


def _is_no_data(number: int, row: list[Any], headers: Sequence[Header], time: str | None) -> bool:
    """Whether a row without a time is a comment, or the header again."""
    again = [Header.of(cell) for cell in row]
    time_cell = row[names.time_position(headers, time) :][:1]
    if str(row[0]).startswith("#") and not any(map(names.is_value, time_cell)):
        return True
    if names.time_position(again, time) is None or any(map(names.is_value, row)):
        return False
    if [h.text.casefold() for h in again if h.text] != [h.text.casefold() for h in headers if h.text]:
        raise InputError(f"row {number} starts a table with other columns. Move it to a file of its own.")
    return True


def _aligned(columns: Rows, width: int, numbers: Sequence[int]) -> Rows:
    filled = [column for column in columns if any(cell is not None for cell in column)]
    beyond = [i for column in columns[width:] for i, cell in enumerate(column) if cell is not None]
    if not beyond:
        return columns
    if len(filled) == width and len(set(beyond)) == len(numbers) > 1:  # an instrument's doubled separator
        return filled
    raise InputError(
        f"row {numbers[min(beyond)]} has more cells than the header has names. "
        "Name every column; with decimal commas, separate the cells by semicolons."
    )
