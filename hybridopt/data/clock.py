"""Dates, times of day and durations, as hours."""

import datetime as dt
import functools
import re
from collections.abc import Sequence
from typing import Any

from ..base.errors import InputError

_CLOCK = re.compile(
    r"(?:^|[T ,]+)([0-9]{1,5}):([0-5][0-9])(?::([0-5][0-9](?:[.,][0-9]+)?))? ?([ap]\.?m\.?)?"
    r" ?(?:Z|UTC|([+-])([0-9]{2}):?([0-9]{2})?)?$",
    re.IGNORECASE,
)
_DATE = re.compile(r"([0-9]{1,4})([-/.]) ?([0-9]{1,2})\2 ?([0-9]{1,4})\.?")
_MONTH = re.compile(r"(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)", re.IGNORECASE)
_EPOCH = dt.datetime(1899, 12, 30)  # Excel's, so that its day numbers are on the same axis


def split(cell: Any) -> tuple[Any, float | None]:
    """A cell's date (a date, or text still to be read) and its hours. Either is None if absent."""
    if isinstance(cell, dt.datetime):
        cell = cell.replace(tzinfo=None) - (cell.utcoffset() or dt.timedelta())
        return cell.date(), split(cell.time())[1]
    if isinstance(cell, dt.date):
        return cell, None
    if isinstance(cell, dt.time):
        return None, cell.hour + cell.minute / 60 + (cell.second + cell.microsecond / 1e6) / 3600
    if isinstance(cell, dt.timedelta):
        return None, cell.total_seconds() / 3600
    if not isinstance(cell, str) or len(cell) > 80:
        return None, None
    hours: Any = None
    if clock := _CLOCK.search(cell):
        hour, minute, second, half, sign, zone_hour, zone_minute = clock.groups()
        hours = int(hour) % 12 + 12 * (half[0] in "pP") if half else int(hour)
        hours += int(minute) / 60 + float((second or "0").replace(",", ".")) / 3600
        if sign:
            hours -= float(sign + "1") * (int(zone_hour) + int(zone_minute or 0) / 60)
        cell = cell[: clock.start()]
    if not cell:
        return None, hours
    is_date = _DATE.fullmatch(cell) or (_MONTH.search(cell) and len(re.findall("[0-9]+", cell)) == 2)
    return (cell, hours) if is_date else (None, None)


def day_order(dates: Sequence[Any], stated: bool | None) -> bool:
    """Whether the day comes first in dates like 01/02/2024, from the dates that can be read one way only."""
    if stated is not None:
        return stated
    texts = dict.fromkeys(date for date in dates if isinstance(date, str))
    matches = [match for text in texts if (match := _DATE.fullmatch(text)) and len(match[1]) < 3]
    if any(int(match[1]) > 12 for match in matches):
        return True
    if any(int(match[3]) > 12 for match in matches):
        return False
    for match in matches:
        if match[2] != "." and int(match[1]) != int(match[3]):
            raise InputError(
                f"the date '{match[0]}' could have the day or the month first. "
                "State which with day_first=True or False (--day-first, --month-first)."
            )
    return True


@functools.lru_cache(4096)
def date_hours(date: Any, day_first: bool) -> float:
    """Hours from the epoch to the start of the day."""
    if isinstance(date, str):
        date = _parse(date, day_first)
    return 24.0 * (date - _EPOCH.date()).days


def _parse(text: str, day_first: bool) -> dt.date:
    from dateutil import parser

    try:
        if not (match := _DATE.fullmatch(text)):
            return parser.parse(text, dayfirst=True, default=_EPOCH).date()
        first, second, last = int(match[1]), int(match[3]), int(match[4])
        if len(match[1]) > 2:
            return dt.date(first, second, last)
        year = last if len(match[4]) > 2 else last + (2000 if last < 69 else 1900)
        return dt.date(year, *((second, first) if day_first else (first, second)))
    except (ValueError, OverflowError):
        raise InputError(f"'{text}' is not a valid date. Correct it, or give time_format.") from None
