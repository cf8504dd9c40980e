"""The account of the data: each file, run and column, with what it was read as or why it was not."""

from collections.abc import Mapping, Sequence

import pandas as pd

from ..base.errors import listed
from ..data.account import Entry, joined
from ..data.runs import Runs
from ..model.experiment import Experiment
from ..model.lookup import Lookup

_MOST_NAMES = 12  # in one printed line


def account_of(runs: Runs, lookups: Sequence[Lookup], experiments: Sequence[Experiment]) -> pd.DataFrame:
    """The table that `Check.account` describes."""
    entries = joined(run.account for run in runs)
    rows = [("file", entry.place, "", entry.is_read, entry.note) for entry in entries]
    for run in runs:
        places = dict.fromkeys(series.place for series in run.series)
        rows.append(("run", run.name, listed(places), True, f"{len(run.time)} rows"))
    rows += [("run", name, entry.place, False, why) for entry in entries for name, why in entry.spare.items()]
    columns = _columns(entries, lookups, experiments)
    rows += [("column", name, place, *use) for (place, name), use in columns.items()]
    return pd.DataFrame(rows, columns=["kind", "name", "in", "used", "note"])


def _columns(
    entries: Sequence[Entry], lookups: Sequence[Lookup], experiments: Sequence[Experiment]
) -> Mapping[tuple[str, str], tuple[bool, str]]:
    """By table and header. A column is used if any run uses it."""
    found: dict[tuple[str, str], tuple[bool, str]] = {}
    present = {series.place for lookup in lookups for series in lookup.run.series}
    for entry in entries:
        if entry.place in present or not entry.headers:
            found |= {(entry.place, name): (True, use) for name, use in entry.structure.items()}
            found |= {(entry.place, name): (False, why) for name, why in entry.unread.items()}
    for lookup, experiment in zip(lookups, experiments):
        meanings = dict.fromkeys(lookup.used, "a check on the volume") | experiment.used
        for series in lookup.run.series:
            key = series.place, series.header.text
            reason = lookup.why_unused(series)
            if not reason and key[1] in meanings:
                found[key] = True, meanings[key[1]]
            elif key not in found or found[key] == (False, "it is blank"):
                found[key] = False, reason or "the model does not observe it, and has its start value"
    for entry in entries:
        for header in entry.headers if entry.place in present else ():
            found.setdefault((entry.place, header.text), (False, "another column is mapped to its name"))
    return found


def summary(account: pd.DataFrame, kind: str) -> pd.DataFrame:
    """The rows of one kind, with those that differ only in their table as one, and what is not used last."""
    rows = account[account["kind"] == kind].sort_values("used", ascending=False, kind="stable")
    if kind == "file":
        groups = rows.groupby(["used", "note"], sort=False)["name"]
        return groups.agg(lambda names: listed(names, 50)).reset_index()[["name", "used", "note"]]
    groups = rows.groupby(["name", "used", "note"], sort=False)["in"]
    return groups.agg(lambda places: listed(places, 3)).reset_index()[["name", "in", "used", "note"]]


def account_text(account: pd.DataFrame) -> list[str]:
    """Lines on the files, and on whatever is not used."""
    lines = []
    sections = [
        ("Files read", "file", True),
        ("Files not read", "file", False),
        ("Runs not used", "run", False),
    ]
    for title, kind, used in [
        *sections,
        ("Times and runs", "column", True),
        ("Why ignored", "column", False),
    ]:
        rows = account[(account["kind"] == kind) & (account["used"] == used)]
        if kind == "column" and used:
            rows = rows.sort_values("note", ascending=False, kind="stable").drop_duplicates("name")
            rows = rows[rows["note"].str.contains(" ") & (rows["note"] != "a check on the volume")]
        groups = rows.groupby("note", sort=False)["name"]
        own = [f"  {listed(dict.fromkeys(names), _MOST_NAMES)}: {note}" for note, names in groups]
        lines += [f"{title}:", *own] if own else []
    return lines
