"""Finds the header among a sheet's rows, and tells what its names mean."""

import functools
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from . import clock
from .cells import Rows
from .numbers import is_gap, looks_numeric
from .units import hours_in

# Each list is in order of preference. Case, spaces and punctuation do not count.
RUN = (
    *("run", "runid", "runname", "runno", "batch", "batchid", "batchname", "batchno", "batchnumber"),
    *("experiment", "experimentid", "exp", "expid", "culture", "cultivation", "fermentation", "lot"),
)
ELAPSED = (
    *("elapsedtime", "processtime", "culturetime", "batchtime", "runtime", "fermentationtime"),
    *("elapsed", "eft", "age"),
)
DURATION = ("processtime", "culturetime", "batchtime", "runtime", "fermentationtime", "hours", "days")
TIME = ("time", *ELAPSED, "t", "hours", "hour", "minutes", "seconds", "days", "day", "zeit")
TIME_POINT = ("timepoint", "timepoints", "samplingtime", "sampletime", "cultivationtime", "incubationtime")
STAMP = (
    *(
        "timestamp",
        "datetime",
        "dateandtime",
        "date&time",
        "date/time",
        "sampledate/time",
        "analysisdate/time",
    ),
    *("pdattime", "ts", "date", "datum"),
)
CLOCK = ("clock", "clocktime", "timeofday")
TIME_OF_DAY = ("time", *CLOCK, *TIME_POINT, "timeofsampling", "zeit", "uhrzeit")  # beside a date
TIME_ZERO = (
    *("timezero", "t0", "start", "starttime", "startdate", "startdatetime", "starttimestamp", "started"),
    *("inoculation", "inoculationtime", "inoculationdate", "inoculated", "runstart", "batchstart", "begin"),
)
VARIABLE = ("variable", "analyte", "parameter", "measurement", "species", "tag", "name")
VALUE, SD, UNIT = ("value", "result", "reading"), ("sd", "std", "stdev", "stddev"), ("unit", "units")
SUMMARY = ("total", "totals", "sum", "summe", "mean", "average", "mittelwert")
SUFFIXES = ("initial", "total", "bolus", "slope")
LITERAL = "model units"  # in place of a unit: the column is what its name says, and no mapping applies to it

_BRACKETED = re.compile(r"(.*?)\s*(?:\((.*)\)|\[(.*)\])")
_RULE = re.compile(r"(.+?)[_ ]((?:bolus[_ ])?per|to|below)_(\w+)", re.IGNORECASE)  # see `model/rules.py`
_TIME_SUFFIX = re.compile(r"(.+?)(?: in |[_ ,/]+)([A-Za-z]+)")


@functools.lru_cache(4096)
def folded(name: str) -> str:
    return re.sub(r"[\s_.#-]+", "", spelling(name))


def spelling(text: str) -> str:
    """What two ways to type one name have in common: neither letter case nor Unicode's forms count."""
    return unicodedata.normalize("NFKC", text).casefold()


def words(name: str) -> list[str]:
    """In lower case: "FeedRate_2" has feed, rate and 2."""
    return re.findall(r"[^\W\d_]+|\d+", spelling(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)))


def text_of(cell: Any) -> str:
    """A name as text: Excel's 7.0 is "7", and the mark that keeps a name from being a formula is dropped."""
    text = str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
    return re.sub(r"^'(?=[=+\-@])", "", " ".join(text.split()))


@dataclass(frozen=True)
class Header:
    text: str
    name: str
    unit: str | None
    aliases: tuple[str, ...] = ()  # other names that it answers to
    timeless: bool = False  # in a table of runs
    is_variable: bool = False  # of the model, though it is spelled like a run column

    @classmethod
    def of(cls, cell: Any, unit_cell: Any = None) -> "Header":
        text = "" if cell is None else text_of(cell)[:300]
        name = text
        unit = None if is_gap(unit_cell) else re.sub(r"^[(\[](.*)[)\]]$", r"\1", text_of(unit_cell))
        if (match := _BRACKETED.fullmatch(text)) and match[1]:
            name, inside = match[1], (match[2] or match[3] or "").strip()
            name, unit = (f"{name}_sd", unit) if folded(inside) in SD else (name, inside)
        elif (
            (match := _TIME_SUFFIX.fullmatch(text))
            and folded(match[1]) in TIME + TIME_POINT
            and hours_in(match[2])
        ):
            name, unit = ("time" if match[1] == "T" else match[1]), match[2]
        return cls(text, name, None if is_gap(unit) or unit == LITERAL else unit or None)

    @property
    def is_literal(self) -> bool:
        return self.text.endswith(f"({LITERAL})")

    def answers_to(self, wanted: str) -> bool:
        return folded(wanted) in map(folded, (self.text, self.name, *self.aliases))


def position(headers: Sequence[Header], spellings: Sequence[str], stated: str | None = None) -> int | None:
    """The stated column or, if it is not there, the one with the most preferred spelling."""
    for wanted in (*([stated] if stated else []), *spellings):
        # A capital T is a temperature, unless it is stated to be the time or comes with a unit of time.
        for i, header in enumerate(headers):
            is_temperature = header.name == "T" and not (wanted == stated == "T" or hours_in(header.unit))
            is_taken = is_temperature or (header.is_variable and wanted != stated)
            if header.text and header.answers_to(wanted) and not is_taken:
                return i
    return None


def time_position(headers: Sequence[Header], stated: str | None) -> int | None:
    """A time point with no unit may well be a sample's number, so a date goes before it."""
    points = [i for i, header in enumerate(headers) if folded(header.name) in TIME_POINT]
    with_unit = [i for i in points if hours_in(headers[i].unit)]
    choices = position(headers, TIME, stated), *with_unit, position(headers, STAMP + CLOCK), *points
    found = next((i for i in choices if i is not None), None)
    if found is None:  # in a table typed in capitals, a leading T is the time after all
        named = [i for i, header in enumerate(headers) if header.text and folded(header.name) not in RUN]
        if named and headers[named[0]].text == "T" and all(h.name == h.name.upper() for h in headers):
            return named[0]
    return found


def is_value(cell: Any) -> bool:
    return looks_numeric(cell) or clock.split(cell) != (None, None)


def find_header(rows: Rows, time: str | None) -> int | None:
    """The last row before the data that names a time column. Title rows may mention time too."""
    found = None
    for number, row in enumerate(rows[:300]):
        if any(map(is_value, row)):
            if found is not None and _has_time(row, rows[found], time):
                break
        elif time_position([Header.of(cell) for cell in row], time) is not None and (
            found is None or not _is_units_row(row, rows[found], time)
        ):
            found = number
    return found


def _column(header: list[Any], time: str | None) -> int:
    return time_position([Header.of(cell) for cell in header], time) or 0


def _has_time(row: list[Any], header: list[Any], time: str | None) -> bool:
    column = _column(header, time)
    return sum(cell is not None for cell in header) > 1 and column < len(row) and is_value(row[column])


def _is_units_row(row: list[Any], header: list[Any], time: str | None) -> bool:
    """The word "hours" under "Time" is a unit, though it could name a column."""
    column = _column(header, time)
    return column < len(row) and isinstance(row[column], str) and hours_in(row[column]) is not None


def header_width(rows: Rows, time: str | None) -> int:
    found = find_header(rows, time)
    return 0 if found is None else sum(cell is not None for cell in rows[found])


@functools.lru_cache(4096)
def companion(name: str, base: str) -> str | None:
    """What column `name` is to the variable `base`: "" (itself), "sd", "initial", ... or None."""
    key, base = folded(name), folded(base)
    if key == base:
        return ""
    if any(key in (base + word, word + base) for word in SD):
        return "sd"
    if (rule := _RULE.fullmatch(name)) and folded(rule[1]) == base:
        return "_".join([*words(rule[2]), rule[3]])
    return next((suffix for suffix in (*SUFFIXES, "every") if key == base + suffix), None)
