"""The command that carries a fit to a new group."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import hybridopt as ho

from . import output
from .fitting import write_fit
from .options import DataPaths, Folder, Jobs, Reader, Scheduler, Seed, reads_data, run_names


@reads_data
def transfer(
    read: Reader,
    fit: Annotated[Path, Argument(metavar="FIT", help="A saved fit of the old runs.")],
    data: DataPaths,
    out: Folder,
    model: Annotated[
        Path | None,
        Option(metavar="FILE", help="A model file for the new runs, if they have other feeds or columns."),
    ] = None,
    test: Annotated[list[str] | None, Option(metavar="RUN,RUN", help="Runs to hold out and predict.")] = None,
    seed: Seed = 0,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
) -> None:
    """Adapt a fit to a few runs of a new clone, medium or scale. Writes fit.json, predictions.csv and report.html."""
    output.check_folder(out)
    output.check_file(out / "fit.json", [fit])
    old = ho.load(fit)
    if isinstance(old, ho.Model):
        raise ho.InputError(f"{fit} is a model file. Fit it to the old runs, and give that fit.json.")
    vessel = ho.Model.load(model) if model else None
    runs = read(data, model=vessel or old)
    train, tested = runs.split(run_names(test, runs))
    result = ho.transfer(old, train, model=vessel, seed=seed, jobs=jobs, scheduler=scheduler)
    write_fit(result, train, tested, runs, out, [fit, *data, *filter(None, [model])])
