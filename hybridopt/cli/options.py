"""Arguments that several commands share, and the text forms of what the API takes as objects."""

import functools
import inspect
import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, Option

import hybridopt as ho

from ..base.errors import InputError, listed

if TYPE_CHECKING:
    from ..results.predictor import Predictor

_ADDED_ROWS = 10

ModelPath = Annotated[Path, Argument(metavar="MODEL", help="A model file or a saved fit.")]
ProblemPath = Annotated[Path, Argument(metavar="PROBLEM", help="A problem file.")]
DataPaths = Annotated[list[Path], Argument(metavar="DATA...", help="Folders, and CSV, TSV or .xlsx files.")]
Folder = Annotated[Path, Option("--out", metavar="DIR", help="The folder for the results.")]
ModelFile = Annotated[Path, Option("--out", metavar="FILE", help="The model file to write.")]
TableFile = Annotated[
    Path | None, Option("--out", metavar="FILE", help="Write the table here, and do not print it.")
]
Seed = Annotated[int, Option(min=0, help="The random seed. The same one gives the same result.")]
Jobs = Annotated[int, Option(help="Processes to use; -1 for all cores.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to run the jobs on.")]
Start = Annotated[
    str | None,
    Option(
        metavar="'2027-03-01 08:00'", help="When the run's time 0 is, for dates and clock times on the sheet."
    ),
]
Units = Annotated[
    list[str] | None,
    Option(
        "--unit", metavar="NAME=UNIT", help="A unit for the sheet, like F=mL/h or time=d. May be repeated."
    ),
]


Reader = functools.partial["ho.Runs"]  # `read_runs`, with the command line's options filled in


def reader(
    column: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=COLUMN", help="Read NAME from COLUMN; COLUMN*0.001 also scales it. May be repeated."
        ),
    ] = None,
    sheet: Annotated[list[str] | None, Option(help="Read only this sheet. May be repeated.")] = None,
    run_name: Annotated[
        list[str] | None, Option(help="The one run that files without a run column belong to.")
    ] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark, where 1,234 is ambiguous.")] = None,
    day_first: Annotated[
        bool | None, Option("--day-first/--month-first", help="The order in dates like 1/2/24.")
    ] = None,
    time_format: Annotated[str | None, Option(help="A strptime pattern for unusual dates.")] = None,
    encoding: Annotated[str | None, Option(help="The text encoding, where it is not recognised.")] = None,
    header: Annotated[
        str | None, Option(metavar="A,B,C", help="The column names, for a file that has none.")
    ] = None,
    time_zone: Annotated[
        str | None, Option(help="Like Europe/Berlin, where the clocks were changed during a run.")
    ] = None,
) -> Reader:
    if len(set(run_name or [])) > 1:
        raise InputError(
            f"--run-name is given as {listed(run_name or [])}, but it names one run for all the files. "
            "Put each run's files in a folder of its name, and give the folders."
        )
    columns: dict[str, str | dict[str, str | float]] = {}
    for name, source in pairs(column or [], "--column NAME=COLUMN").items():
        label, star, factor = source.rpartition("*")
        columns[name] = {"column": label, "factor": number(factor, "--column")} if star else source
    return functools.partial(
        ho.read_runs,
        columns=columns,
        sheets=sheet or (),
        run_name=run_name[0] if run_name else None,
        decimal=decimal,  # type: ignore[arg-type]  # read_runs checks it
        day_first=day_first,
        time_format=time_format,
        encoding=encoding,
        header=names(header),
        time_zone=time_zone,
    )


def reads_data(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command the options of `reader`, and passes it the result as `read`."""
    own = inspect.signature(command).parameters
    shared = inspect.signature(reader).parameters

    @functools.wraps(command)
    def wrapped(**given: Any) -> None:
        command(read=reader(**{name: given.pop(name) for name in shared}), **given)

    offered = [p for p in (*own.values(), *shared.values()) if p.name != "read"]
    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in offered]
    wrapped.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapped.__annotations__ = {p.name: p.annotation for p in parameters}
    return wrapped


def names(text: str | None) -> list[str]:
    return [name.strip() for name in (text or "").split(",") if name.strip()]


def sheet_options(
    source: "ho.Model | Predictor", start: str | None, units: list[str] | None
) -> dict[str, Any]:
    """The arguments of `operator_sheet`, checked before the work is done."""
    from ..report.lab_units import LabUnits
    from ..results.predictor import model_of

    chosen = pairs(units or [], "--unit NAME=UNIT")
    LabUnits.of(model_of(source), chosen, start)
    return {"start": start, "units": chosen}


def run_names(texts: list[str] | None, runs: "ho.Runs") -> list[str]:
    """A run's own name may hold a comma."""
    return [name for text in texts or [] for name in ([text] if text in runs.names else names(text))]


def pairs(items: list[str], form: str) -> dict[str, str]:
    found = {}
    for item in items:
        name, equals, value = (part.strip() for part in item.partition("="))
        if not (name and equals and value) or name in found:
            raise InputError(f"cannot read '{item}'. Write it as {form}, with each name once.")
        found[name] = value
    return found


def number(text: str, flag: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise InputError(f"{flag}: '{text}' is not a number. Write it like 0.5.")


def numbers(text: str | None, flag: str) -> dict[str, float]:
    return {name: number(value, flag) for name, value in pairs(names(text), f"{flag} NAME=NUMBER").items()}


def decay_of(text: str) -> float | dict[str, float] | Literal["auto"]:
    if text == "auto":
        return "auto"
    return numbers(text, "--decay") if "=" in text else number(text, "--decay")


def extended(runs: "ho.Runs", until: float, source: "ho.Model | Predictor") -> "ho.Runs":
    """Each run with empty rows up to this time of the model's."""
    import numpy as np

    from ..data.units import convert
    from ..results.predictor import model_of

    longer = []
    for run in runs:
        end = float(convert(np.array([until]), model_of(source).time_unit, run.time_unit)[0])
        if not math.isfinite(end) or end < run.time[-1]:
            raise InputError(
                f"--until: run '{run.name}' already has rows after {until:g}. Give a later time."
            )
        added = np.linspace(run.time[-1], end, _ADDED_ROWS + 1)[1:]
        longer.append(replace(run, time=np.r_[run.time, added]))
    return ho.Runs(longer)
