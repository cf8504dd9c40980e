"""A stamp that states its offset from UTC can be set against one that does not only in a named zone."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..base.errors import InputError
from . import clock
from .parts import Part
from .run_table import RunTable, TimeZero
from .series import Series
from .zones import ASK_FOR_ZONE


def on_one_clock(
    parts: Sequence[Part], facts: Sequence[tuple[RunTable, int]], zero: TimeZero | None
) -> Sequence[tuple[RunTable, int]]:
    """Refuses a run whose tables are not. Another date in its `facts` is refused only where it is used."""
    if parts[0].table.timeline.zone is not None:
        return facts
    lines = {part.table.place: part.table.timeline for part in parts}
    places = {
        line.has_offset: place
        for place, line in lines.items()
        if line.stamps is not None and not line.problem
    }
    if zero is not None and np.isfinite(zero.hours):
        table, row = next((table, row) for table, row in facts if table.time_zero(row))
        assert table.zero is not None
        places.setdefault(_has_offset(table.zero, row), zero.place)
    if len(places) > 1:
        raise InputError(f"run '{parts[0].name}': {_problem(places)}")

    def checked(moments: Series, row: int) -> Series:
        both = places | {_has_offset(moments, row): f"{moments.place}, column '{moments.header.text}'"}
        if len(both) == 1 or not np.isfinite(moments.values[row]):
            return moments
        return replace(moments, values=moments.values + np.inf, problem=_problem(both))

    return [
        (replace(table, moments=[checked(own, row) for own in table.moments]), row) for table, row in facts
    ]


def _has_offset(moments: Series, row: int) -> bool:
    """Its text may be a date and a time of day from two cells."""
    words = [] if moments.texts is None else moments.texts[row].split()
    return any(clock.has_zone(" ".join(words[k:])) for k in range(len(words)))


def _problem(places: dict[bool, str]) -> str:
    stated, local = places[True], places[False]
    return f"the times in {stated} state their offset from UTC, and those in {local} do not. {ASK_FOR_ZONE}"
