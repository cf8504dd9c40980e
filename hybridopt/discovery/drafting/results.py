"""The results of a draft: what is measured once, at the end of a run."""

from ...base.errors import listed
from ...data.headers import companion
from ...model.experiment import SOON
from . import naming
from . import vocabulary as words
from .sheet import FILL_IN, Worksheet
from .survey import Column

_FEWEST_RUNS = 2  # one value shows no dependence


def take_results(sheet: Worksheet) -> list[Column]:
    """Sets them aside, before a name such as harvest_titre can pass for a flow."""
    return sheet.take(lambda column: _is_result(column, sheet))


def draft_results(sheet: Worksheet, results: list[Column], species: dict[str, Column]) -> None:
    """Adds each under `[harvest]`. One such as final_P is the last value of that species."""
    for column in results:
        same = [key for key, own in species.items() if column.words - words.AT_THE_END == own.words]
        name = sheet.name(column.name)
        entry = {"unit": species[same[0]].unit, "value": same[0]} if same else {"unit": column.unit}
        how = "" if same else "; keep the inputs that can bear on it, and give your assay's sd"
        sheet.entry("harvest", name, entry, f"'{column.name}' is a result, measured once per run{how}")
        sheet.map(name, column)
        sheet.used += [own for own in sheet.all if companion(own.name, column.name) == "sd"]


def flag_possible_results(sheet: Worksheet, inputs: dict[str, Column]) -> None:
    """A number for each run may have been set or measured, and only its name could tell."""
    for name, column in inputs.items():
        if _is_a_number_per_run(column) and not naming.is_setting(column):
            remedy = "if it was measured at the end of the run, move it to [harvest]"
            sheet.comment("inputs", name, f"{FILL_IN} possibly a result; {remedy}")
    unused = [column for column in sheet.left if column not in sheet.used and _is_a_number_per_run(column)]
    if names := listed((column.name for column in unused if not naming.is_setting(column)), 20):
        sheet.notes.append(
            f"Possibly results, with one value per run: {names}. To model one, add it to [harvest]."
        )


def _is_a_number_per_run(column: Column) -> bool:
    is_numeric = not column.is_text and len(column.courses) >= _FEWEST_RUNS
    is_other = column.words & (words.LABELS | {"sd"}) or naming.is_time(column)
    return is_numeric and column.is_constant_in_runs and not column.is_constant and not is_other


def _is_result(column: Column, sheet: Worksheet) -> bool:
    if not _is_a_number_per_run(column) or naming.is_setting(column) or naming.is_moved(column):
        return False
    if any(own is not column and companion(column.name, own.name) is not None for own in sheet.all):
        return False
    only_at_the_end = not column.timeless and all(
        sheet.ends[run] - time[0] <= SOON * (sheet.ends[run] - sheet.starts[run])
        for run, (time, _) in column.courses.items()
    )
    return naming.is_result(column) or only_at_the_end
