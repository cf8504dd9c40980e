"""Dates, times of day and durations, as hours."""

import datetime as dt
import functools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ..base.errors import InputError
from .date_words import FILLERS, MONTHS, OFFSETS, WEEKDAYS

_ZONE = rf"(?P<name>{'|'.join(OFFSETS)})? ?(?:(?P<sign>[+−-])(?P<hours>[01]?[0-9])(?::?(?P<minutes>[0-5][0-9]))?)?"
_CLOCK = re.compile(
    r"(?:^|[T ,_]+|(?<=[0-9]{4}):)(?P<hour>[0-9]{1,5})(?-i:[:h])(?P<minute>[0-5][0-9])"
    r"(?::(?P<second>[0-5][0-9](?:[.,:][0-9]+)?))? ?(?:(?P<half>[ap])\.? ?m\.?|Uhr|uur|h)?"
    rf" ?{_ZONE}(?(sign)(?: ?\[[\w/+-]+\]| \([\w ]+\))?)$",
    re.IGNORECASE,
)
_OTHER_FORMS = {  # each as the usual one: the date, then the time of day with colons
    re.compile(pattern, re.IGNORECASE): usual
    for pattern, usual in {
        r"((?:19|20)\d\d)(\d\d)(\d\d)[T _-]([0-2]\d):?(\d\d):?(\d\d)(.*)": r"\1-\2-\3 \4:\5:\6\7",
        r"((?:19|20)\d\d)(\d\d)(\d\d)[T _-]([0-2]\d):?(\d\d)(.*)": r"\1-\2-\3 \4:\5\6",
        r"(\d+[-/.]\d+[-/.]\d+)[T _](\d\d?)[-.](\d\d)[-.](\d\d)": r"\1 \2:\3:\4",
        r"(\d+[-/.]\d+[-/.]\d+)[T _](\d\d?)[-.](\d\d)": r"\1 \2:\3",
        r"(\d{4})年(\d\d?)月(\d\d?)日 ?(.*)": r"\1-\2-\3 \4",
        r"([a-z]{3} [a-z]{3} \d\d?) (\d\d:\d\d:\d\d(?: [a-z]+)?) (\d{4})": r"\1 \3 \2",
        r"(\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?),? (\d+[-/. ]+\w+[-/. ]+\d+)": r"\2 \1",
    }.items()
}
_DATE = re.compile(r"([0-9]{1,4})([-/.]) ?([0-9]{1,2})\2 ?([0-9]{1,4})\.?")
_COMPACT = re.compile(r"((?:19|20)[0-9]{2})(0[1-9]|1[0-2])([0-3][0-9])(?:\.0)?")
_WORD = re.compile(r"[^\W\d_]+")
_BESIDE_A_DATE = WEEKDAYS | FILLERS
_SHAPES = re.compile(r"#M#|M##|#M|M#")  # of a date with a month's name
EPOCH = dt.datetime(1899, 12, 30)  # Excel's, so that its day numbers are on the same axis
SERIAL_DAYS = (20_000, 80_000)  # those of the years 1954 to 2119
NO_YEAR = 1896  # stands in for the year of a date that has none; a leap year
_FAR_APART = 300  # days; see `is_year_first`


class _Fields(NamedTuple):
    """A date's three numbers as they are written, but with a named month in the middle."""

    first: str
    middle: str
    last: str
    mark: str  # between them, or "" for a named month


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
    return _split_text(cell)[:2] if isinstance(cell, str) else (None, None)


@functools.lru_cache(64)  # a cell is asked several things in a row
def _split_text(text: str) -> tuple[str | None, float | None, bool]:
    """The date, the hours, and whether an offset was taken off them."""
    if len(text) > 80 or not re.search("[0-9]", text):
        return None, None, False
    for form in _forms(" ".join(text.split())):
        clock = _CLOCK.search(form)
        date = form[: clock.start()] if clock else form
        if date and not _fields(date):
            continue
        if not clock:
            return date, None, False
        hours: float = int(clock["hour"])
        if clock["half"]:
            hours = hours % 12 + 12 * (clock["half"] in "pP")
        hours += int(clock["minute"]) / 60 + float(re.sub("[,:]", ".", clock["second"] or "0")) / 3600
        offset = _offset(clock)
        return date or None, hours - (offset or 0), offset is not None
    return None, None, False


def _forms(text: str) -> Iterator[str]:
    yield text
    yield from (
        match.expand(usual) for form, usual in _OTHER_FORMS.items() if (match := form.fullmatch(text))
    )


def with_colons(cell: Any) -> Any:
    """With 08:30 for a time of day that is written 0830, 08.30 or 08h30."""
    if not isinstance(cell, str) or split(cell)[1] is None:
        return cell
    forms = _forms(re.sub("(?<=[0-9])h(?=[0-9])", ":", " ".join(cell.split())))
    return next((form for form in forms if ":" in form), cell)


def _offset(zone: re.Match[str]) -> float | None:
    if zone["sign"]:
        return (1 if zone["sign"] == "+" else -1) * (int(zone["hours"]) + int(zone["minutes"] or 0) / 60)
    return OFFSETS[zone["name"].upper()] if zone["name"] else None


def offset_in(text: str | None) -> float | None:
    """The hours ahead of UTC that a header's "UTC+2" states. There, CET may well include its summer time."""
    zone = re.fullmatch(_ZONE, text or "", re.IGNORECASE)
    return _offset(zone) if zone and not OFFSETS.get((zone["name"] or "").upper()) else None


@functools.lru_cache(4096)
def _fields(text: str) -> _Fields | None:
    """None if the text is no date. Of "mar. 5 nov.", the first word is a weekday."""
    text = unicodedata.normalize("NFC", text).casefold()
    words = list(_WORD.finditer(text))
    match = _DATE.fullmatch(re.sub(r"^\D*[ ,]|[ ,]\D*$", "", text))
    month = None if match else next((word for word in reversed(words) if word[0] in MONTHS), None)
    if any(word is not month and word[0] not in _BESIDE_A_DATE for word in words):
        return None
    if month is None:
        return _Fields(match[1], match[3], match[4], match[2]) if match else None
    before, after = (re.findall("[0-9]+", side) for side in (text[: month.start()], text[month.end() :]))
    if not _SHAPES.fullmatch("#" * len(before) + "M" + "#" * len(after)):
        return None
    first, last, *_ = *before, *after, ""
    lacks_a_day = not last and (len(first) > 2 or text.isalnum() or (after and "-" in text))  # Mar-24, OCT4
    if lacks_a_day or not {len(first), len(last)} <= {0, 1, 2, 4}:
        return None
    return _Fields(first, str(MONTHS[month[0]]), last, "")


def split_date(cell: Any) -> tuple[Any, float | None]:
    """As `split`, in a column that is known to hold dates. There, 20240301 is one."""
    compact = isinstance(cell, str | int | float) and _COMPACT.fullmatch(str(cell))
    return ("-".join(compact.groups()), None) if compact else split(cell)


def has_time_of_day(cell: Any) -> bool:
    """Excel gives every date one of 0:00, so there that alone is none."""
    hours = split(cell)[1]
    return bool(hours) if isinstance(cell, dt.datetime) else hours is not None


def has_zone(cell: Any) -> bool:
    """Whether the cell states its offset from UTC, which `split` then takes off."""
    if isinstance(cell, dt.datetime):
        return cell.utcoffset() is not None
    return isinstance(cell, str) and _split_text(cell)[2]


def _written(dates: Sequence[Any]) -> dict[str, _Fields]:
    texts = dict.fromkeys(date for date in dates if isinstance(date, str))
    return {text: fields for text in texts if (fields := _fields(text))}


def is_year_first(dates: Sequence[Any]) -> bool:
    """Whether dates like 24/03/05 and 24/03/06, or 24-Mar-05 and 24-Mar-06, are days apart, and not years."""
    written = _written(dates).values()
    if not written or any(len(own.first) != 2 or len(own.last) != 2 for own in written):
        return False
    try:
        days = [dt.date(2000 + int(own.first), int(own.middle), int(own.last)).toordinal() for own in written]
    except ValueError:
        return False
    years = [int(own.last) for own in written]
    least_otherwise = 365 * (max(years) - min(years))
    return least_otherwise > _FAR_APART and 10 * (max(days) - min(days)) < least_otherwise


def day_order(dates: Sequence[Any], stated: bool | None) -> bool:
    """Whether the day comes first in dates like 01/02/2024, from the dates that can be read one way only."""
    if stated is not None:
        return stated
    written = {text: own for text, own in _written(dates).items() if own.mark and len(own.first) < 3}
    if any(int(own.first) > 12 for own in written.values()):
        return True
    if any(int(own.middle) > 12 for own in written.values()):
        return False
    for text, own in written.items():
        if own.mark != "." and int(own.first) != int(own.middle):
            raise InputError(
                f"the date '{text}' could have the day or the month first. "
                "State which with day_first=True or False (--day-first, --month-first)."
            )
    return True


@functools.lru_cache(4096)
def day_of(date: Any, day_first: bool, year_first: bool) -> dt.date:
    """The day that the first part of `split` stands for."""
    if not isinstance(date, str):
        return date
    fields = _fields(date)
    assert fields is not None
    first, middle, last = int(fields.first), int(fields.middle), int(fields.last or NO_YEAR)
    try:
        if len(fields.first) > 2 or year_first:
            return dt.date(first + 2000 * year_first, middle, last)
        year = last if last > 99 else last + (2000 if last < 69 else 1900)
        return dt.date(year, *((middle, first) if day_first or not fields.mark else (first, middle)))
    except ValueError:
        raise InputError(f"'{date}' is not a valid date. Correct it, or give time_format.") from None
