"""Analysers of samples: Cedex's archive, and the tables of Nova FLEX and Vi-CELL."""

import datetime as dt
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ...base.errors import InputError, listed, warn
from ..cells import Rows
from ..headers import RUN, Header, folded, position, text_of
from ..options import Options
from . import vocabulary as words
from .records import Layout, cell, from_records

_ONE_SAMPLE = dt.timedelta(hours=1)  # its tests follow each other within minutes


def from_archive(rows: Rows, options: Options) -> Layout | None:
    """Cedex writes no header, and a row for each test."""
    layout = from_records(_tests(rows)) if rows and words.ARCHIVE in rows[0] else None
    return layout and _with_runs(layout, options)


def by_sample(layout: Layout, options: Options) -> Layout:
    """An analyser's table, with its units where headers have them and with the vessel of each sample."""
    layout = replace(layout, headers=[_renamed(header) for header in layout.headers])
    is_analysed = position(layout.headers, words.ANALYSER_STAMPS) is not None and not layout.replicates
    is_analysed = is_analysed and position(layout.headers, [words.SAMPLE_ID]) is not None
    return _with_runs(layout, options) if is_analysed else layout


def _renamed(header: Header) -> Header:
    text = words.RENAMED.get(folded(header.text))
    return replace(Header.of(text), aliases=(header.text, header.name)) if text else header


def _tests(rows: Rows) -> Iterator[tuple[int, dict[str, Any]]]:
    began: dict[tuple[Any, ...], dt.datetime] = {}
    too_high = []
    for number, row in enumerate(rows, 1):
        if text_of(cell(row, 0)) != words.RESULT_ROW or words.SAMPLE_ROLE not in row[3:]:
            continue
        role = row.index(words.SAMPLE_ROLE, 3)
        test, unit, value = (cell(row, role + step) for step in words.AFTER_ROLE.values())
        try:
            stamp = dt.datetime.fromisoformat(str(row[1]))
        except ValueError:
            raise InputError(f"row {number}: '{row[1]}' is not written like 2024-03-13 09:05:00.") from None
        sample = tuple(row[2:role])
        if abs(stamp - began.setdefault(sample, stamp)) > _ONE_SAMPLE:
            began[sample] = stamp
        known = (name for code, name in words.ANALYTES.items() if re.fullmatch(code + words.ASSAY, str(test)))
        name = next(known, test)
        if str(value).startswith(">"):
            too_high.append(number)
            value = None
        ids = {"Sample ID": row[2], "Batch ID": row[3] if role > 3 else None}
        result = {"variable": name, "value": value, "unit": None if unit == name else unit}
        yield number, {"Timestamp": began[sample], **ids, **result}
    if too_high:
        warn(f"the results above their test's range are left out: rows {listed(too_high)}.")


def _with_runs(layout: Layout, options: Options) -> Layout:
    """An id is typed for each sample, so a blank one does not mean the one above."""
    if options.run_name or options.source("run"):
        return layout
    named = [i for i, h in enumerate(layout.headers) if folded(h.name) in (*words.RUN_IDS, *RUN)]
    distinct = {i: set(layout.columns[i]) - {None} for i in named}
    kept = [i for i in range(len(layout.headers)) if distinct.get(i, True)]
    headers, columns = [layout.headers[i] for i in kept], [layout.columns[i] for i in kept]
    best = max(
        named, key=lambda i: (len(distinct[i]) > 1, folded(layout.headers[i].name) in RUN), default=None
    )
    ids = layout.columns[best] if best is not None and len(distinct[best]) > 1 else None
    if ids is None and (vessels := _vessels(layout)):
        ids = vessels
        headers, columns = [*headers, Header.of(words.VESSEL)], [*columns[: len(headers)], vessels]
    ids = ids or next((layout.columns[i] for i in named if distinct[i]), None)
    rows = [k for k in range(len(layout.numbers)) if ids is None or ids[k] is not None]
    if left := listed(number for k, number in enumerate(layout.numbers) if ids and ids[k] is None):
        warn(f"the samples in rows {left} name no vessel or batch, as the others do, and are left out.")
    return Layout(headers, [[own[k] for k in rows] for own in columns], [layout.numbers[k] for k in rows], {})


def _vessels(layout: Layout) -> list[str | None]:
    """From samples' names like R1_d3, or R1 each time. Empty unless most show one of several vessels."""
    place = position(layout.headers, [words.SAMPLE_ID])
    samples = [own and text_of(own) for own in layout.columns[place or 0]]
    matches = [re.fullmatch(words.SAMPLE_NAME, own or "", re.I) for own in samples]
    stems = [match[1] if match else None for match in matches]
    stamps = layout.columns[position(layout.headers, [*words.ANALYSER_STAMPS, "timestamp"]) or 0]
    for names in (samples, stems):
        times: dict[str | None, set[Any]] = {}
        for name, stamp in zip(names, stamps):
            times.setdefault(name, set()).add(stamp)
        followed = {name for name, own in times.items() if name and len(own) > 2}
        if len(followed) > 1 and 2 * sum(name in followed for name in names) > len(names):
            return [name if name in followed else None for name in names]
    return []
