"""What a wall clock showed, as UTC. Such a clock skips an hour in spring, and shows one twice in autumn."""

import datetime as dt
import zoneinfo
from collections.abc import Iterator

import numpy as np

from ..base.errors import InputError
from ..base.records import Array
from .clock import EPOCH

ASK_FOR_ZONE = 'Name the time zone, like time_zone="Europe/Berlin" (--time-zone), or UTC for none.'
# One for each night and hour in which most labs' clocks are changed.
_USUAL_ZONES = ("Europe/London", "Europe/Berlin", "Europe/Helsinki", "America/New_York", "Australia/Sydney")
_JITTER = 0.1  # of a step, in a log that is evenly spaced
_NEIGHBOURS = 2  # times on either side of a change, which show the spacing
_SPARSE = 4.0  # hours; a log with longer steps is taken for samples, whose times are chosen


def in_utc(stamps: Array, rows: Array, logs: Array, zone: str | None) -> Array:
    """Without a zone the stamps stay as they are, unless they show that the clock was changed.

    The rows of one of the `logs` follow each other in time, or have the newest first.
    """
    if zone is None:
        for usual in _USUAL_ZONES if len(stamps) > 2 else ():
            _require_no_change(stamps, rows, logs, usual)
        return stamps
    early, late = _instants(stamps, zone)
    is_date = stamps % 24 == 0  # in some zones it is midnight that is skipped or repeated
    if (skipped := np.flatnonzero((late < early) & ~is_date)).size:
        raise InputError(
            f"row {rows[skipped[0]]}: the clocks in {zone} skipped {_moment(stamps[skipped[0]]):%Y-%m-%d %H:%M}. "
            "Correct it or add its offset. If no clock in the lab was changed, give UTC as the time zone."
        )
    instants = early.copy()
    for log in _changing(stamps, logs, late > early):
        for hour in _stretches(late[log] > early[log]):
            turn = _turn(early[log], late[log], hour)
            if turn is not None:
                instants[log[turn : hour.stop]] = late[log[turn : hour.stop]]
            elif not is_date[log[hour]].all():
                i = log[hour.start]
                raise InputError(
                    f"row {rows[i]}: the clocks in {zone} showed {_moment(stamps[i]):%Y-%m-%d %H:%M} twice, and the "
                    "order of the rows does not tell which is meant. Add the offset to that hour's times: "
                    f"{_written(stamps[i] - early[i])} the first time, {_written(stamps[i] - late[i])} the second."
                )
    return instants


def _require_no_change(stamps: Array, rows: Array, logs: Array, zone: str) -> None:
    early, late = _instants(stamps, zone)
    offsets = np.round(stamps - early, 3)
    differs = np.r_[False, np.diff(offsets) != 0]
    for log in _changing(stamps, logs, (late > early) | differs | np.roll(differs, -1)):
        for hour in _stretches(late[log] > early[log]):
            turn = _turn(early[log], late[log], hour)
            if turn is not None and hour.start < turn < hour.stop:
                raise InputError(
                    f"row {rows[log[turn - 1 : turn + 1]].max()}: the clock seems to have been put back for the "
                    f"winter. {ASK_FOR_ZONE}"
                )
        steps = np.diff(stamps[log])
        for i in np.flatnonzero((np.diff(offsets[log]) > 0) & (steps > 1) & (steps <= _SPARSE + 1)) + 1:
            before, after = _around(early[log], slice(i, i))
            if len(np.unique(np.r_[before, after])) == 2 * _NEIGHBOURS and _is_even(np.r_[before, after]):
                raise InputError(
                    f"row {rows[log[i - 1 : i + 1]].max()}: the clock seems to have been put forward for the "
                    f"summer. {ASK_FOR_ZONE}"
                )


def _instants(stamps: Array, zone: str) -> tuple[Array, Array]:
    """By the offset before a change and by the one after it. They differ in a repeated or skipped hour."""
    place = zoneinfo.ZoneInfo(zone)

    def offsets(times: Array, fold: int) -> Array:
        distinct, where = np.unique(times, return_inverse=True)
        found = (_moment(time).replace(tzinfo=place, fold=fold).utcoffset() for time in distinct)
        return np.array([(own or dt.timedelta()).total_seconds() / 3600 for own in found])[where]

    quarters = np.floor(np.round(4 * stamps, 7)) / 4  # clocks are changed at a quarter of an hour
    days = 24 * (quarters // 24)
    times = np.where(offsets(days, 0) == offsets(days + 24, 1), days, quarters)
    return stamps - offsets(times, 0), stamps - offsets(times, 1)


def _changing(stamps: Array, logs: Array, marked: Array) -> Iterator[Array]:
    """The places of each log that has a marked one, with the oldest first."""
    for label in np.unique(logs[marked]):
        log = np.flatnonzero(logs == label)
        yield log[::-1] if np.sign(np.diff(stamps[log])).sum() < 0 else log


def _stretches(marked: Array) -> list[slice]:
    edges = np.flatnonzero(np.diff(np.r_[False, marked, False]))
    return [slice(start, stop) for start, stop in edges.reshape(-1, 2)]


def _turn(early: Array, late: Array, hour: slice) -> int | None:
    """The first row after the clock was put back: where it runs backwards, or else what keeps the spacing."""
    back = np.flatnonzero(np.diff(early[hour]) < 0)
    if back.size:
        return hour.start + int(back[0]) + 1 if back.size == 1 else None
    before, after = _around(early, hour)
    turns = range(hour.start, hour.stop + 1)
    courses = (np.r_[before, early[hour.start : turn], late[turn : hour.stop], after] for turn in turns)
    even = [turn for turn, course in zip(turns, courses) if _is_even(course)]
    if not len(before) and not len(after):
        return None
    return even[0] if len(even) == 1 else None


def _around(times: Array, place: slice) -> tuple[Array, Array]:
    """The rows of the nearest times on either side, as far as they lead up to the place and away from it."""

    def leading_away(own: Array, edge: float) -> int:
        steps = np.diff(np.r_[edge, own])
        return int(np.sum((np.cumsum(steps < 0) == 0) & (np.cumsum(steps > 0) <= _NEIGHBOURS)))

    start, stop = place.start, place.stop
    before = leading_away(-times[:start][::-1], -times[start])
    after = leading_away(times[stop:], times[stop - 1])
    return times[start - before : start], times[stop : stop + after]


def _is_even(times: Array) -> bool:
    """Whether the steps are alike, and each time has as many rows."""
    distinct, counts = np.unique(np.round(times, 6), return_counts=True)
    steps = np.diff(distinct)
    return len(steps) > 1 and not np.ptp(counts) and bool(np.ptp(steps) <= _JITTER * min(steps.min(), 1))


def _moment(stamp: float) -> dt.datetime:
    return EPOCH + dt.timedelta(seconds=round(3600 * stamp))


def _written(offset: float) -> str:
    hours, minutes = divmod(round(60 * abs(offset)), 60)
    return f"{'-' if offset < -1e-6 else '+'}{hours:02}:{minutes:02}"
