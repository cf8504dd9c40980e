"""BioLector's raw files, which have a row for each well and filter."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from ...base.errors import InputError, listed, warn
from ..cells import Rows
from ..headers import Header, folded, text_of
from . import vocabulary as words
from .records import Layout, cell, from_records

_Records = Iterator[tuple[int, dict[str, Any]]]


def from_plate(rows: Rows) -> Layout | None:
    opening = str(cell(rows[0], 0)) if rows else ""
    if opening == "FILENAME":
        return from_records(_first_model(rows))
    return from_records(_later_models(rows)) if opening.startswith("=====process") else None


def _first_model(rows: Rows) -> _Records:
    """Its pH and DO are phase angles, which only the plate's calibration turns into values."""
    filters: dict[str, str] = {}
    places: list[int] = []
    is_filter = False
    for number, row in enumerate(rows, 1):
        if not places:
            names = [folded(Header.of(own).name) for own in row]
            if set(words.READINGS) <= set(names):
                places = [names.index(name) for name in words.READINGS]
                filters = _told_apart(filters)
            elif is_filter and cell(row, 0) and cell(row, 1):
                filters[text_of(row[0])] = text_of(row[1])
            is_filter = is_filter or tuple(names[:2]) == words.FILTERS
            continue
        kind, well, description, used, time, amplitude, phase, temperature = (cell(row, i) for i in places)
        if re.fullmatch(words.CYCLE, str(kind)):
            name = filters.get(text_of(used), f"Filter {used}")
            reading = {f"{name} raw": phase} if re.match(words.OPTODE, name) else {name: amplitude}
            shared = {"Temperature (°C)": temperature, "Description": description}
            yield number, {words.VESSEL: well, "time (h)": time, **reading, **shared}


def _later_models(rows: Rows) -> _Records:
    firsts = [str(cell(row, 0)) for row in rows]
    data = next((i for i, text in enumerate(firsts) if re.fullmatch(words.DATA_SECTION, text)), len(rows))
    settings: dict[str, dict[int, str]] = {}
    for match in filter(None, (re.fullmatch(words.SETTING, text) for text in firsts[:data])):
        settings.setdefault(match[2], {})[int(match[1])] = match[3]
    filters = _told_apart(settings.get("name", {}))
    starts = dict(settings.get("s_vol", {}))
    overloaded = set()
    for number, row in enumerate(rows[data:], data + 1):
        if firsts[number - 1] not in ("M", "F"):
            continue
        own = {name: cell(row, place) for name, place in words.PLACES.items()}
        try:
            well, hours = int(own["well"]), float(own["seconds"]) / 3600
            used = int(own["filter"]) if row[0] == "M" else None
        except (TypeError, ValueError):
            raise InputError(
                f"row {number} lacks its well, filter or time. Correct it, or delete it."
            ) from None
        cells = {"Volume (uL)": own["volume"]}
        if used is not None:
            kind = settings.get("filter_type", {}).get(used, "")
            name = filters.get(used, f"Filter {used}")
            value = own["calibrated" if re.fullmatch(words.OPTODE, kind) else "amplitude"]
            overloaded |= {name} if str(value).endswith("OVERLD") else set()
            cells = {
                name: value,
                "Temperature (°C)": own["temperature"],
                "Volume (uL)": starts.pop(well, None),
            }
        cells = {name: None if re.fullmatch(words.NO_READING, str(v)) else v for name, v in cells.items()}
        cells["Description"] = settings.get("description", {}).get(well) or None
        yield number, {words.VESSEL: settings.get("well", {}).get(well, well), "time (h)": hours, **cells}
    if overloaded:
        warn(
            f"the overloaded readings of {listed(sorted(overloaded))} are left out. Use a filter of lower gain."
        )


def _told_apart(filters: Mapping[Any, str]) -> dict[Any, str]:
    """Without the sensor's type in brackets, which is no unit, and numbered where one filter has several gains."""
    names = {key: Header.of(text).name for key, text in filters.items()}
    return {
        key: f"{name} {key}" if [*names.values()].count(name) > 1 else name for key, name in names.items()
    }
