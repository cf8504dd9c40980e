"""Several vessels in one export, as blocks below each other or as tagged columns side by side."""

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ...base.errors import InputError, listed, warn
from .. import clock
from ..cells import Rows
from ..headers import RUN, STAMP, Header, folded, position, time_position
from ..options import Options
from . import vocabulary as words
from .records import Layout, cell

_FEWEST_WELLS = 12  # of names like A1, which a few species may have too


def from_blocks(rows: Rows) -> Layout | None:
    """DASware's export: a block of readings for each vessel, among blocks of settings."""
    if not any(_title(row, words.ANY_BLOCK) for row in rows[:3]):
        return None
    titles = [i for i, row in enumerate(rows) if _title(row, words.ANY_BLOCK)]
    vessels = {}
    for first, end in zip(titles, [*titles[1:], len(rows)]):
        title = _title(rows[first], words.BLOCK)
        filled = (
            [i for i in range(first + 1, end) if any(own is not None for own in rows[i])] if title else []
        )
        if not title or len(filled) < 2:
            continue
        headers = [Header.of(own) for own in rows[filled[0]]]
        tags = [_prefixed(header) for header in headers]
        name = next((tag[0] for tag in tags if tag), f"Unit {title[1] or 1}")
        if name in vessels:
            raise InputError(
                f"row {first + 1} starts a second block for '{name}'. Give it a file of its own."
            )
        headers = [(tag or _numbered(header) or (name, header))[1] for tag, header in zip(tags, headers)]
        columns = [[cell(rows[i], k) for i in filled[1:]] for k in range(len(headers))]
        columns = [_held(own) if _is_held(header) else own for header, own in zip(headers, columns)]
        vessels[name] = Layout(headers, columns, [i + 1 for i in filled[1:]], {})
    if not vessels:
        return None
    timed = {name: own for name, layout in vessels.items() if (own := _since_inoculation(layout))}
    return _stacked(timed if len(timed) == len(vessels) else vessels)


def by_vessel(layout: Layout, options: Options) -> Layout:
    """Columns that are tagged with their vessel, as rows of that vessel. The others hold for each."""
    headers = layout.headers
    named = position(headers, RUN, options.source("run"))
    has_runs = named is not None and (options.source("run") or len(set(layout.columns[named])) > 1)
    if layout.replicates or options.run_name or has_runs:
        return layout
    tags = _tags(headers, options)
    mapped = [own.column for own in options.columns.values()]
    names = dict.fromkeys(name for name, _ in tags.values())
    if not tags or (len(names) > 1 and any(headers[i].answers_to(own) for i in tags for own in mapped)):
        return layout
    if len(names) > 1 and all(_numbered(headers[i]) and not _prefixed(headers[i]) for i in tags):
        warn(
            f"the numbers in its tags are taken for vessels, so it has the runs {listed(names)}. "
            "If it is one run, map one of those columns by its whole name."
        )
    structure = _structure(headers, options)
    vessels = {}
    for name in names:
        places = [i for i in range(len(headers)) if i not in tags or tags[i][0] == name]
        own = [layout.columns[i] for i in places if i not in structure]
        rows = [k for k, cells in enumerate(zip(*own)) if len(names) == 1 or cells.count(None) < len(cells)]
        vessels[name] = Layout(
            [tags[i][1] if i in tags else headers[i] for i in places],
            [[layout.columns[i][k] for k in rows] for i in places],
            [layout.numbers[k] for k in rows],
            {},
        )
    return _stacked(vessels) if any(own.numbers for own in vessels.values()) else layout


def _structure(headers: Sequence[Header], options: Options) -> set[int | None]:
    return {time_position(headers, options.source("time")), position(headers, STAMP), position(headers, RUN)}


def _title(row: list[Any], pattern: str) -> re.Match[str] | None:
    is_alone = row and isinstance(row[0], str) and row.count(None) == len(row) - 1
    return re.fullmatch(pattern, row[0], re.I) if is_alone else None


def _tags(headers: Sequence[Header], options: Options) -> dict[int, tuple[str, Header]]:
    """The vessel and the plain header of each column that has a vessel in its name."""
    if prefixed := {i: tag for i, header in enumerate(headers) if (tag := _prefixed(header))}:
        return prefixed
    wells = {i: header for i, header in enumerate(headers) if re.fullmatch(words.WELL, header.name)}
    is_padded = len(wells) > 2 and all(len(h.name) == 3 for h in wells.values())
    if len(wells) >= _FEWEST_WELLS or (is_padded and any(h.name[1] == "0" for h in wells.values())):
        is_plate = (
            len({h.name[0] for h in wells.values()}) > 1 or min(h.name for h in wells.values()) == "A01"
        )
        return {i: (h.name, _renamed(h, words.WELL_SIGNAL)) for i, h in wells.items() if is_plate}
    numbered = {i: tag for i, header in enumerate(headers) if (tag := _numbered(header))}
    kinds: dict[str, set[str]] = {}
    for name, header in numbered.values():
        kinds.setdefault(name, set()).add(header.name)
    for own in kinds.values():
        if not all(any(re.fullmatch(tag, name, re.I) for name in own) for tag in words.OF_A_VESSEL):
            return {}
    if len(kinds) < 2:
        return numbered
    # T1.PV and T2.PV may be two sensors, so each vessel must have the same tags and nothing else.
    structure = _structure(headers, options)
    is_all = all(i in numbered or i in structure or not header.text for i, header in enumerate(headers))
    first = next(iter(kinds.values()))
    return numbered if is_all and all(own == first for own in kinds.values()) else {}


def _prefixed(header: Header) -> tuple[str, Header] | None:
    match = re.fullmatch(words.VESSEL_PREFIX, header.name, re.I)
    if match is None:
        return None
    is_tag = match[1].casefold().startswith("unit")  # which repeats the number, as "XO2 1.Out" does
    name = re.sub(rf"(?<=\S) ?{match[2]}(?=\.|$)", "", match[3], count=1) if is_tag else match[3]
    return match[1], _renamed(header, name)


def _numbered(header: Header) -> tuple[str, Header] | None:
    match = re.fullmatch(words.NUMBERED_TAG, header.name)
    is_formula = match and re.search(r"(?:O2|^.+N2)\.", header.name) and not header.name.startswith("DO")
    return (f"Unit {match[2]}", _renamed(header, match[1] + match[3])) if match and not is_formula else None


def _renamed(header: Header, name: str) -> Header:
    text = f"{name} ({header.unit})" if header.unit else name
    return Header(text, name, header.unit, (*header.aliases, header.text, header.name))


def _is_held(header: Header) -> bool:
    return bool(re.fullmatch(words.HELD_TAG, header.name, re.I))


def _held(cells: list[Any]) -> list[Any]:
    last = None
    return [last := last if own is None else own for own in cells]


def _since_inoculation(layout: Layout) -> Layout | None:
    """With the hours since then as its time, if the export has that clock and it was started."""
    since, stamp = position(layout.headers, [words.SINCE_INOCULATION]), position(layout.headers, STAMP)
    if since is None or stamp is None:
        return None
    try:
        stamps = [dt.datetime.fromisoformat(str(own)) for own in layout.columns[stamp]]
        pairs = [(now, own) for now, own in zip(stamps, layout.columns[since]) if own is not None]
        waited = [(now, dt.datetime.fromisoformat(str(own)) - clock.EPOCH) for now, own in pairs]
    except ValueError:
        return None
    zero = next((now - age for now, age in waited if dt.timedelta() < age < dt.timedelta(days=365)), None)
    if zero is None:
        return None
    headers, columns = list(layout.headers), list(layout.columns)
    headers[since] = replace(Header.of("time (h)"), aliases=(headers[since].name,))
    columns[since] = [(now - zero).total_seconds() / 3600 for now in stamps]
    return replace(layout, headers=headers, columns=columns)


def _stacked(vessels: dict[str, Layout]) -> Layout:
    """One table with a column for the vessel. Columns of one name and unit become one."""
    numbers = [number for layout in vessels.values() for number in layout.numbers]
    headers: dict[tuple[str, int], Header] = {}
    columns: dict[tuple[str, int], list[Any]] = {}
    start = 0
    for layout in vessels.values():
        seen: list[str] = []
        for header, cells in zip(layout.headers, layout.columns):
            seen.append(folded(header.text))
            key = seen[-1], seen.count(seen[-1])
            earlier = headers.get(key, header)
            headers[key] = replace(earlier, aliases=tuple(dict.fromkeys((*earlier.aliases, *header.aliases))))
            columns.setdefault(key, [None] * len(numbers))[start : start + len(cells)] = cells
        start += len(layout.numbers)
    if len(vessels) == 1:
        return Layout(list(headers.values()), list(columns.values()), numbers, {})
    names = [name for name, layout in vessels.items() for _ in layout.numbers]
    return Layout([Header.of(words.VESSEL), *headers.values()], [names, *columns.values()], numbers, {})
