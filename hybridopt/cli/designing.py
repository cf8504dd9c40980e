"""The commands that put a model to work."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

import hybridopt as ho

from ..base import files
from ..base.errors import located, warn
from ..export import FORMATS, rendered
from . import output
from .folder import OF_A_FIT, ResultFolder
from .options import (
    Folder,
    Jobs,
    ModelPath,
    ProblemPath,
    Reader,
    Scheduler,
    Seed,
    Start,
    Units,
    numbers,
    reads_data,
    sheet_options,
)

if TYPE_CHECKING:
    import pandas as pd


@reads_data
def optimize(
    read: Reader,
    model: ModelPath,
    problem: ProblemPath,
    out: Folder,
    method: Annotated[str, Option(help="collocation or shooting.")] = "collocation",
    starts: Annotated[int, Option(help="How many initial guesses to try (multistart).")] = 4,
    seed: Seed = 0,
    time: Annotated[float, Option(help="Plan the rest of a run from this time.")] = 0.0,
    state: Annotated[str | None, Option(metavar="X=1,S=2", help="The states at that time.")] = None,
    so_far: Annotated[
        list[Path] | None,
        Option(metavar="DATA", help="Plan the rest of the run in this file or folder. May be repeated."),
    ] = None,
    start: Start = None,
    unit: Units = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
) -> None:
    """Design a recipe, and write recipe.csv, trajectory.csv, the operator's sheet.xlsx and report.html.

    For two or three objectives, the tables are front.csv and recipes.csv.
    """
    from ..results.unfitted import as_predictor

    output.check_folder(out)
    loaded = ho.load(model)
    task = ho.Problem.load(problem)
    with located(str(model)):
        source = as_predictor(loaded)
    for_sheet = sheet_options(source, start, unit)
    run = read(so_far, model=source) if so_far else None
    with located(str(problem)):
        plan = ho.optimize(
            source,
            task,
            method=method,  # type: ignore[arg-type]  # optimize checks it
            starts=starts,
            seed=seed,
            time=time,
            state=numbers(state, "--state"),
            so_far=run,
            jobs=jobs,
            scheduler=scheduler,
        )
    if isinstance(plan, ho.Front):
        _write_front(plan, out, so_far or (), **for_sheet)
    else:
        write_plan(plan, out, so_far or (), **for_sheet)


def write_plan(plan: "ho.Plan", out: Path, inputs: Iterable[Path] = (), **for_sheet: Any) -> None:
    from ..report.pages import report_html

    sheet = ho.operator_sheet(plan, **for_sheet)
    page = report_html(plan, notes=output.notes, sheet=sheet)
    _write_design(out, inputs, page, sheet.to_xlsx(), recipe=plan.recipe, trajectory=plan.trajectory)
    output.show(plan.message)
    if plan.simplicity and plan.simplicity.message:
        output.show(plan.simplicity.message)
    if len(plan.constraints):
        output.show(plan.constraints)


def _write_front(front: "ho.Front", out: Path, inputs: Iterable[Path], **for_sheet: Any) -> None:
    from ..report.pages import report_html

    sheet = ho.operator_sheet(front, **for_sheet)
    page = report_html(front, notes=output.notes, sheet=sheet)
    _write_design(out, inputs, page, sheet.to_xlsx(), front=front.table, recipes=front.recipes)
    output.show(front.table.drop(columns="doubts").dropna(axis=1, how="all"), front.message)
    if front.failures:
        raise Exit(output.UNTRUSTED)


def _write_design(
    out: Path, inputs: Iterable[Path], page: str, sheet: bytes, **tables: "pd.DataFrame"
) -> None:
    """It takes the place of an earlier design. A fit in the folder stays."""
    texts = {f"{name}.csv": files.csv_text(table) for name, table in tables.items()}
    with ResultFolder(out, keep=OF_A_FIT, inputs=inputs) as folder:
        folder.write({**texts, "sheet.xlsx": sheet}, page)


@reads_data
def propose(
    read: Reader,
    model: ModelPath,
    problem: ProblemPath,
    out: Folder,
    runs: Annotated[int, Option(metavar="N", help="How many recipes.")] = 3,
    explore: Annotated[
        float,
        Option(help="From 0, exploitation (the best result now), to 1, exploration (finding the optimum)."),
    ] = 0.5,
    pending: Annotated[
        list[Path] | None,
        Option(metavar="DATA", help="Runs under way, which count as already chosen. May be repeated."),
    ] = None,
    seed: Seed = 0,
    start: Start = None,
    unit: Units = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
) -> None:
    """Design the next experiments: recipes.csv, sheet.xlsx and report.html. A model file gives the initial design."""
    from ..report.pages import report_html

    output.check_folder(out)
    source = ho.load(model)
    task = ho.Problem.load(problem)
    for_sheet = sheet_options(source, start, unit)
    running = read(pending, model=source) if pending else None
    with located(str(problem)):
        proposal = ho.propose(
            source,
            task,
            runs=runs,
            explore=explore,
            pending=running,
            seed=seed,
            jobs=jobs,
            scheduler=scheduler,
        )
    sheet = ho.operator_sheet(proposal, **for_sheet)
    page = report_html(proposal, notes=output.notes, sheet=sheet)
    _write_design(out, pending or (), page, sheet.to_xlsx(), recipes=proposal.recipes)
    output.show(proposal)
    if "objective" in proposal.runs:
        output.show(proposal.runs.drop(columns="purpose"))


@reads_data
def export(
    read: Reader,
    model: ModelPath,
    out: Annotated[Path, Option(metavar="FILE", help="The file to write.")],
    to: Annotated[
        str | None, Option(metavar="FORMAT", help=f"{', '.join(FORMATS)}. By default, from --out.")
    ] = None,
    data: Annotated[
        list[Path] | None, Option(metavar="FILE", help="For sbml and html: a recipe, or the data of a run.")
    ] = None,
    run: Annotated[str | None, Option(help="Which run of --data.")] = None,
    block: Annotated[str | None, Option(help="For onnx: the learned block, if there are several.")] = None,
    member: Annotated[
        int | None, Option(metavar="N", help="Export this member of an ensemble alone.")
    ] = None,
    study: Annotated[
        Path | None, Option(metavar="FILE", help="For html: a study, with factors and specifications.")
    ] = None,
) -> None:
    """Write the model's equations, with all fitted numbers, for another tool, or as a page with sliders."""
    output.check_file(out, [model, *(data or []), *([study] if study else [])])
    if run and not data:
        raise ho.InputError("--run names a run in a data file. Add --data FILE.")
    source = ho.load(model)
    if member is not None:
        members = source.members if isinstance(source, ho.Ensemble) else []
        if not 1 <= member <= len(members):
            raise ho.InputError(
                f"{model} has {len(members) or 'no'} members. Change --member, or leave it out."
            )
        if isinstance(source, ho.Ensemble) and source.record.correction:
            warn(
                f"member {member} is balances alone. For the Gaussian-process correction too, leave out --member."
            )
        source = members[member - 1]
    runs = read(data, model=source) if data else None
    output.save(rendered(source, out, to, runs[run] if runs and run else runs, block, study))
