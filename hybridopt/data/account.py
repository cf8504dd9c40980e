"""What became of each file and sheet that was given."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from ..base.records import EMPTY
from .headers import Header
from .tables import Table


@dataclass(frozen=True, eq=False)
class Entry:
    """A table that was read, or anything that was not."""

    place: str
    note: str  # what it was read as, or why it was not read
    is_read: bool = False
    structure: Mapping[str, str] = EMPTY  # the columns that give the times and the runs -> which
    headers: tuple[Header, ...] = ()  # of its other columns
    unread: Mapping[str, str] = EMPTY  # the columns that no model can use -> why
    spare: Mapping[str, str] = EMPTY  # the names in its run column that became no run -> why


def entry_of(table: Table, note: str, spare: Mapping[str, str]) -> Entry:
    structure = {table.headers[i].text: "the time" for i in sorted(table.timeline.columns)}
    headers = tuple(series.header for series in table.series)
    if table.runs:
        how = ", since it divides the rows into time courses" * table.runs.is_inferred
        structure[table.headers[table.runs.position].text] = f"the run{how}"
    return Entry(table.place, note, True, structure | dict(table.structure), headers, table.unread, spare)


def joined(accounts: Iterable[tuple[Entry, ...]]) -> list[Entry]:
    """The runs that were read together share one account."""
    distinct = {id(account): account for account in accounts}.values()
    return list({(entry.place, entry.note): entry for account in distinct for entry in account}.values())
