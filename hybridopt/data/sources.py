"""From files, folders and DataFrames to tables, each with the run that its place suggests."""

import itertools
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from ..base.errors import InputError, listed, warn
from ..base.files import PathLike
from ..base.records import require
from . import folders, headers, lookalikes, own_files, sheets
from .account import Entry
from .cells import Rows, Sheet, tidy
from .found import Found, Placed, Untimed, place_of
from .layout import NoTimeColumn
from .options import Column, Options
from .run_column import says_runs
from .tables import read_table

Source: TypeAlias = PathLike | pd.DataFrame

_PROSE = re.compile(r"(read_?me|licen[cs]e|copying|notes?|comments?)(\.txt)?", re.IGNORECASE)
_HEAD = 20_000  # bytes, in which a header is looked for
_NOT_READINGS = (
    "A result is never read as measurements. Give the runs' own tables; for simulated runs, use `simulate`."
)


def read_sources(sources: Sequence[Source], options: Options) -> Found:
    for source in sources:
        is_source = isinstance(source, str | os.PathLike | pd.DataFrame)
        require(is_source, f"cannot read runs from {source!r:.60}.")
    paths = [Path(source) for source in sources if not isinstance(source, pd.DataFrame)]
    contents = {path: folders.contents(path) for path in paths if path.is_dir()}
    _require_once([file for path in paths for file in (contents[path].files if path in contents else [path])])
    folder_names = _folder_names([folder for path in contents for folder in (path, *contents[path].runs)])
    loose = [file for path in paths for file in (contents[path].loose if path in contents else [path])]
    found = Found()
    for number, source in enumerate(sources, 1):
        if isinstance(source, pd.DataFrame):
            place = "the DataFrame" if len(sources) == 1 else f"DataFrame {number}"
            found.add(_from_sheets([sheets.from_frame(source)], place, f"run{number}", options, needed=True))
        elif (path := Path(source)) in contents:
            found.add(_from_folder(path, contents[path], folder_names, loose, options))
        elif _PROSE.fullmatch(path.name) and len(sources) > 1 and contents:  # as `lab/*` brings along
            found.passed.append(Entry(str(path), "by its name it is prose"))
        else:
            found.add(_from_file(path, _file_name(path, loose), options, needed=True))
    found.tables = _with_shared_keys(found.tables, options)
    if options.run_name:
        named = [replace(placed, run=options.run_name, by="option") for placed in found.tables]
        found.tables = [old if old.by == "folder" else new for old, new in zip(found.tables, named)]
    if not found.tables and not found.untimed:
        raise InputError(_nothing_in(list(contents), found.passed))
    for entry in found.refused:
        warn(f"{entry.place} was not read: {entry.note}, and a result is never taken for measurements.")
    found = lookalikes.settled(found, options)
    _warn_of_possible_runs(
        [
            own for own in found.tables if own.by != "folder" or own.path in loose
        ]  # a run's subfolder leaves no doubt
    )
    return found


def _nothing_in(given: Sequence[Path], passed: Sequence[Entry]) -> str:
    reasons = "; ".join(f"{entry.place}: {entry.note}" for entry in passed[:4])
    if not given:
        return f"{reasons}. {_NOT_READINGS}"
    message = (
        f"{listed(given)}: the folder holds no table ({listed(folders.SUFFIXES)}) of data. Check the path."
    )
    return f"{message} Not read: {reasons}." if passed else message


def _require_once(files: Sequence[Path]) -> None:
    seen: dict[str, Path] = {}
    for file in files:
        real = os.path.realpath(file)
        if real in seen:
            raise InputError(folders.given_twice(seen[real], file))
        seen[real] = file


def _with_shared_keys(tables: Sequence[Placed], options: Options) -> list[Placed]:
    """A run column that one table shows holds for the others, whose own rows may be too few to show it."""
    tables = [
        replace(own, table=read_table(own.sheet, own.table.place, options, infers_runs=False))
        if _recurs(own, tables)
        else own
        for own in tables
    ]
    known = [(own.table, own.table.runs) for own in tables if own.table.runs]
    keys = {headers.folded(table.headers[runs.position].name) for table, runs in known if runs.is_inferred}
    names = {name for _, runs in known for name in runs.distinct}
    spelled = set(map(headers.spelling, names))

    def keyed(own: Placed) -> Placed:
        is_named = {headers.spelling(own.run), headers.spelling(own.sheet.title or "")} & spelled
        if own.table.runs or own.by == "folder" or is_named:
            return own
        time = own.table.timeline.time[own.table.timeline.known]
        is_one_course = (time[1:] > time[:-1]).all()
        for series in own.table.series:
            labels = set(series.taken(series.rows, series.rows).labels) if series.is_text else set()
            has_names = len(labels) > 1 and labels <= names and not is_one_course
            if headers.folded(series.header.name) in keys or has_names:
                stated = replace(options, columns={**options.columns, "run": Column(series.header.text)})
                return replace(own, table=read_table(own.sheet, own.table.place, stated))
        return own

    return list(tables) if options.run_name else [keyed(own) for own in tables]


def _recurs(own: Placed, tables: Sequence[Placed]) -> bool:
    """Whether tables of its kind have its inferred labels too: then they are the runs, and the labels replicates."""
    runs = own.table.runs
    if runs is None or not runs.is_inferred or says_runs(header := own.table.headers[runs.position]):
        return False
    for other in tables:
        if other is not own and header in other.table.headers and own.table.is_like(other.table):
            theirs = other.table.runs
            cells = (cell for row in other.sheet.rows for cell in row)
            labels = theirs.distinct if theirs and theirs.is_inferred else map(headers.text_of, cells)
            if set(runs.distinct) <= set(labels):
                return True
    return False


def _warn_of_possible_runs(tables: Sequence[Placed]) -> None:
    places: dict[str, list[str]] = {}
    for own in tables:
        if own.table.may_name_runs:
            places.setdefault(own.table.may_name_runs.text, []).append(own.table.place)
    for column, own_places in places.items():
        warn(
            f"{listed(own_places, 3)}: '{column}' is taken to tell apart replicates or periods of one run, and "
            f'the times are read as they stand. If it names runs, give --column "run={column}".'
        )


def _file_name(path: Path, others: Sequence[Path]) -> str:
    alike = any(other.stem == path.stem and other.parent != path.parent for other in others)
    return f"{path.parent.name}/{path.stem}" if alike else path.stem


def _folder_names(paths: Sequence[Path]) -> dict[Path, str]:
    """B1 of one campaign is not B1 of the next."""
    whole = {path: Path(os.path.abspath(path)) for path in paths}
    names = [headers.spelling(path.name) for path in whole.values()]
    return {
        path: own.name if names.count(headers.spelling(own.name)) == 1 else f"{own.parent.name}/{own.name}"
        for path, own in whole.items()
    }


def _from_folder(
    folder: Path, contents: folders.Contents, names: dict[Path, str], loose: Sequence[Path], options: Options
) -> Found:
    def read(files: Sequence[Path]) -> Found:
        found = Found()
        for file in files:
            if _PROSE.fullmatch(file.name):
                found.passed.append(Entry(str(file), "by its name it is prose"))
            else:
                found.add(_from_file(file, _file_name(file, loose), options, needed=False))
        return found

    found = read(contents.loose)
    below = {run: read(files) for run, files in contents.runs.items()}
    for path, reason in contents.others.items():
        if reason == folders.BROKEN:
            warn(f"{path} was not read: {reason}. Mend or remove it.")
        kind = own_files.document_kind(path)
        found.add(_result(str(path), kind, path) if kind else Found(passed=[Entry(str(path), reason)]))
    beside = found.beside_results.union(*(own.beside_results for own in below.values()))
    found.tables = _with_shared_keys(found.tables, options)
    tables = [placed for own in (found, *below.values()) for placed in own.tables]
    doubtful = lookalikes.in_doubt(tables)

    def sure(own: Found) -> list[Placed]:
        """A result must not decide which runs there are."""
        return [placed for placed in own.tables if placed not in doubtful or len(doubtful) == len(tables)]

    subfolders = [sure(own) for own in below.values() if sure(own)]
    is_one_run = not options.run_name and _is_one_run(folder, sure(found), subfolders)
    has_files = contents.files or beside
    require(has_files, _nothing_in([folder], found.passed))
    result = Found()
    for run, own in {folder: found, **below}.items():
        name = names[folder if is_one_run else run]
        for i, placed in enumerate(own.tables):
            ids = placed.table.runs.distinct if placed.table.runs else []
            is_of_others = placed in doubtful and len(ids) > 1 and name not in ids
            if (is_one_run or run != folder) and not is_of_others:
                own.tables[i] = replace(placed, run=name, by="folder")
            if placed in doubtful:
                own.tables[i] = replace(own.tables[i], is_doubtful=True)
        result.add(own)
    return result


def _result(place: str, kind: str, path: Path | None) -> Found:
    entry = Entry(place, f"it is {kind} that hybridopt wrote")
    return Found(passed=[entry], beside_results={path.parent} if path else set())


def _is_one_run(folder: Path, loose: Sequence[Placed], subfolders: Sequence[Sequence[Placed]]) -> bool:
    """Whether a folder holds one run's instruments, and not a file or a subfolder for each run."""
    tables = [*loose, *(own[0] for own in subfolders)]
    if subfolders and all(placed.table.runs for placed in loose):
        return False
    ids = [placed.table.runs.distinct for placed in tables if placed.table.runs]
    if any(len(names) > 1 for names in ids):
        return False
    alike = [_are_alike(*pair) for pair in itertools.combinations(tables, 2)]
    stems = [headers.spelling(placed.run) for placed in tables]
    is_mixed = any(alike) and not all(alike)
    if is_mixed and not subfolders and len(ids) < len(tables) and len(set(stems)) == len(stems):
        raise InputError(
            f"{folder}: some of its tables have the same columns and some do not, so the runs are ambiguous. "
            "Put each run's files in a subfolder or, if all are one run, give run_name (--run-name)."
        )
    return not any(alike)


def _are_alike(first: Placed, second: Placed) -> bool:
    """By their columns or, as B1 and B2 are, by their names and at least one column."""
    stems = [re.sub("[0-9]+", "#", headers.spelling(placed.run)) for placed in (first, second)]
    is_numbered = first.run != second.run and stems[0] == stems[1]
    return first.table.is_like(second.table) or (is_numbered and bool(first.table.names & second.table.names))


def _from_file(path: Path, name: str, options: Options, needed: bool) -> Found:
    def fitness(rows: Rows) -> int:
        if options.header:
            return sum(len(row) == len(options.header) for row in rows)
        return headers.header_width(rows, options.source("time"))

    if kind := own_files.document_kind(path):
        return _result(str(path), kind, path)
    try:
        found = sheets.from_file(path, options.encoding, options.sheets, fitness)
    except InputError as error:
        if needed or _is_meant_as_table(path, options):
            raise InputError(f"{path}: {error}") from None
        return _unread(str(path), str(error))
    hidden = [sheet for sheet in found if sheet.hidden]
    if titles := listed(sheet.title for sheet in hidden):
        warn(f"{path}: hidden sheets were not read: {titles}. To read one, name it with sheets= (--sheet).")
    filled = [sheet for sheet in found if not sheet.is_empty]
    if not filled:
        require(not needed, f"{path}: the file is empty.")
        warn(f"{path}: the file is empty.")
    result = _from_sheets(filled, str(path), name, options, needed, path)
    for sheet in found or [Sheet([])]:
        if sheet.is_empty:
            result.passed.append(
                Entry(place_of(str(path), sheet), f"it is {'hidden' if sheet.hidden else 'empty'}")
            )
    return result


def _is_meant_as_table(path: Path, options: Options) -> bool:
    """A damaged table must be mended, where an instrument's raw file can be left alone."""
    try:
        with open(path, "rb") as file:
            head = file.read(_HEAD)
    except OSError:
        return False
    if head.startswith(b"PK"):
        return path.suffix.casefold() in (".xlsx", ".xlsm") and bool(options.sheets)
    lines = head.replace(b"\0", b"").decode("latin-1").splitlines()[:20]
    rows = [
        tidy(re.split(r"[,;\t|]", line.replace('"', "")))
        for line in lines
        if line.replace("\t", "").isprintable()
    ]
    return headers.header_width(rows, options.source("time")) > 1


def _unread(place: str, reason: str) -> Found:
    warn(f"{place} was not read: {reason}")
    return Found(passed=[Entry(place, reason.rstrip("."))])


def _from_sheets(
    filled: Sequence[Sheet], file: str, name: str, options: Options, needed: bool, path: Path | None = None
) -> Found:
    found = Found()
    read = []
    untimed = []
    for sheet in filled:
        place = place_of(file, sheet)
        kind = own_files.table_kind(sheet)
        if kind and path is None:  # a program that passes one means to
            warn(f"{place} is {kind} that hybridopt made. Its values are read as if they were measured.")
        elif kind:
            found.add(_result(place, kind, path))
            found.refused += found.passed[-1:] * needed
            continue
        try:
            read.append(Placed(read_table(sheet, place, options), sheet, name))
        except NoTimeColumn as error:
            untimed.append(Untimed(sheet, file, str(error), bool(options.sheets and sheet.title)))
        except InputError as error:
            has_values = any(
                cell is not None and headers.is_value(cell) for row in sheet.rows for cell in row
            )
            require(not needed and not has_values, f"{place}: {error}")
            found.add(_unread(place, str(error)))
    tables = {own.sheet.title or name: (own.sheet, own.table) for own in _with_shared_keys(read, options)}
    if needed and not tables and len(untimed) == 1:
        untimed = [replace(untimed[0], needed=True)]
    # Sheets that repeat a column are runs; sheets with different columns are aspects of one run.
    unnamed = [table.names for _, table in tables.values() if table.runs is None]
    one_per_run = any(first & second for first, second in itertools.combinations(unnamed, 2))
    named = {run for _, table in tables.values() if table.runs is not None for run in table.runs.distinct}
    for title, (sheet, table) in tables.items():
        is_open = table.runs is None and title not in named and not one_per_run and not options.run_name
        if is_open and named and needed:
            raise InputError(
                f"{table.place}: other sheets name their runs, and this one does not. Add a run column."
            )
        found.tables.append(Placed(table, sheet, title if one_per_run or title in named else name, path=path))
    found.untimed += untimed
    return found
