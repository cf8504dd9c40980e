"""The commands that answer questions about a recipe."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import hybridopt as ho

from ..base import files
from ..base.errors import located
from . import output
from .folder import OF_A_FIT, ResultFolder
from .options import Folder, Jobs, ModelPath, Reader, Scheduler, Seed, reads_data

if TYPE_CHECKING:
    import pandas as pd

_OF_A_RECIPE = ("recipe.csv", "trajectory.csv", "sheet.xlsx")
Run = Annotated[str | None, Option(metavar="NAME", help="Which run, if the data hold several.")]


@reads_data
def whatif(
    read: Reader,
    model: ModelPath,
    recipe: Annotated[list[Path], Argument(metavar="RECIPE...", help="A recipe, or the data of a past run.")],
    changes: Annotated[
        list[str],
        Option(
            "--set",
            metavar="CHANGE",
            help="Like 'F*1.2', 'T-2 from 12', 'pH=7 until 10', 'F delayed by 2', X_initial=0.3 or duration=30. "
            "May be repeated.",
        ),
    ],
    run: Run = None,
    response: Annotated[
        list[str] | None, Option(metavar="'P*V'", help="A further expression to compare. May be repeated.")
    ] = None,
    update: Annotated[
        bool, Option("--update", help="Use the run's measurements: what would have become of this very run?")
    ] = False,
    draws: Annotated[int, Option(help="How many pairs of runs are simulated.")] = 1000,
    seed: Seed = 0,
    out: Annotated[Path | None, Option(metavar="DIR", help="A folder for the tables and the report.")] = None,
) -> None:
    """Compare a run with and without some changes. With --out, write whatif.csv, changed.csv and report.html."""
    if out:
        output.check_folder(out)
    source = ho.load(model)
    runs = read(recipe, model=source)
    found = ho.whatif(
        source, runs, changes, run=run, responses=response or (), update=update, draws=draws, seed=seed
    )
    if out:
        _write(found, out, [model, *recipe], whatif=found.table, summary=found.summary, changed=found.recipe)
    output.show(found.message)


@reads_data
def characterize(
    read: Reader,
    model: ModelPath,
    study: Annotated[
        Path, Argument(metavar="STUDY", help="A study file: the recipe, factors and specifications.")
    ],
    out: Folder,
    recipe: Annotated[
        list[Path] | None, Option(metavar="DATA", help="The recipe or past run, in place of the study's own.")
    ] = None,
    run: Run = None,
    seed: Seed = 0,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
) -> None:
    """Rank a recipe's factors and map its design space. Writes report.html and a table for each part."""
    output.check_folder(out)
    source = ho.load(model)
    task = ho.Study.load(study)
    task = replace(task, run=run or task.run)
    paths = recipe or ([Path(task.recipe)] if task.recipe else [])
    with located(str(study)):
        runs = read(paths, model=source) if paths else None
        found = ho.characterize(source, task, recipe=runs, seed=seed, jobs=jobs, scheduler=scheduler)
    names = "sensitivity main_effects interactions maps ranges set_points confirmation recipes".split()
    _write(found, out, [model, study, *paths], **{name: getattr(found, name) for name in names})
    output.show(found.message)


def _write(
    found: "ho.WhatIf | ho.Characterization", out: Path, inputs: list[Path], **tables: "pd.DataFrame"
) -> None:
    """A fit or a recipe in the folder stays."""
    from ..report.pages import report_html

    texts = {f"{name.replace('_', '-')}.csv": files.csv_text(own) for name, own in tables.items() if len(own)}
    with ResultFolder(out, keep=(*OF_A_FIT, *_OF_A_RECIPE), inputs=inputs) as folder:
        folder.write(texts, report_html(found, notes=output.notes))
