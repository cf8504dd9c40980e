"""Analysers of samples: Cedex's archive, and the tables of Nova FLEX and Vi-CELL."""

import datetime as dt
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

from ...base.errors import InputError, listed, warn
from ..cells import Rows
from ..headers import RUN, Header, folded, position, text_of
from ..options import Options
from . import vocabulary as words
from .records import Layout, cell, from_records
from .sample_names import vessels_in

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
    """Where ids are typed for each sample, a blank one does not mean the one above."""
    if options.run_name or options.source("run"):
        return layout
    layout = _by_batch_and_vessel(layout)
    named = [i for i, h in enumerate(layout.headers) if folded(h.name) in (*words.VESSEL_IDS, *RUN)]
    distinct = {i: set(layout.columns[i]) - {None} for i in named}
    kept = [i for i in range(len(layout.headers)) if distinct.get(i, True)]
    headers, columns = [layout.headers[i] for i in kept], [layout.columns[i] for i in kept]
    best = max(
        named, key=lambda i: (len(distinct[i]) > 1, folded(layout.headers[i].name) in RUN), default=None
    )
    ids = layout.columns[best] if best is not None and len(distinct[best]) > 1 else None
    if ids and ids[0] is not None and len(set(ids) - {None}) == len(ids) - ids.count(None):
        return Layout(headers, columns, layout.numbers, {})  # each stands on its run's first row alone
    samples = layout.columns[position(layout.headers, [words.SAMPLE_ID]) or 0]
    if ids is None and (vessels := vessels_in([text_of(own or "") for own in samples], _stamps(layout))):
        warn(
            f"the samples are sorted by their names into the runs {listed(dict.fromkeys(filter(None, vessels)))}. "
            "If that is wrong, add a column 'run'."
        )
        ids = vessels
        headers, columns = [*headers, Header.of(words.VESSEL)], [*columns[: len(headers)], vessels]
    ids = ids or next((layout.columns[i] for i in named if distinct[i]), None)
    rows = [k for k in range(len(layout.numbers)) if ids is None or ids[k] is not None]
    if left := listed(number for k, number in enumerate(layout.numbers) if ids and ids[k] is None):
        warn(f"the samples in rows {left} name no vessel or batch, as the others do, and are left out.")
    return Layout(headers, [[own[k] for k in rows] for own in columns], [layout.numbers[k] for k in rows], {})


def _stamps(layout: Layout) -> list[Any]:
    return layout.columns[position(layout.headers, [*words.ANALYSER_STAMPS, "timestamp"]) or 0]


def _by_batch_and_vessel(layout: Layout) -> Layout:
    """Where one of several batches has vessels side by side, each of them is a run."""
    batch, vessel = position(layout.headers, RUN), position(layout.headers, words.VESSEL_IDS)
    if batch is None or vessel is None or len(set(layout.columns[batch]) - {None}) < 2:
        return layout
    rows = list(zip(layout.columns[batch], layout.columns[vessel], _stamps(layout)))
    samples: dict[Any, list[tuple[Any, Any]]] = {}
    for name, own, stamp in rows:
        if name is not None and own is not None:
            samples.setdefault(name, []).append((own, stamp))
    divided = [name for name, own in samples.items() if _are_side_by_side(own)]
    if not divided:
        return layout
    warn(f"each vessel of the batches {listed(map(text_of, divided))} is read as a run of its own.")
    columns = list(layout.columns)
    columns[batch] = [
        name if name not in divided else None if own is None else f"{text_of(name)} {text_of(own)}"
        for name, own, _ in rows
    ]
    return replace(layout, columns=columns)


def _are_side_by_side(samples: Sequence[tuple[Any, Any]]) -> bool:
    """Whether vessels take turns or share several days. A culture that moves to a larger one does neither."""
    vessels = [vessel for vessel, _ in samples]
    days: dict[str, set[Any]] = {}
    for vessel, stamp in samples:
        days.setdefault(re.sub(r"[ T]+[0-9]+:.*", "", str(stamp)), set()).add(vessel)
    is_shared = 2 * sum(len(own) > 1 for own in days.values()) > max(len(days), 2)
    return is_shared or len(list(groupby(vessels))) > len(set(vessels))
