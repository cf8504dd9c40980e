"""The commands that look at data without fitting."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import hybridopt as ho

from ..base.errors import located
from . import output
from .options import DataPaths, ModelFile, ModelPath, Reader, Seed, TableFile, names, reads_data

Names = list[str] | None


@reads_data
def draft(read: Reader, data: DataPaths, out: ModelFile = Path("model.toml")) -> None:
    """Write a first model from the tables alone, print what was guessed, and check it against them."""
    output.check_file(out, data)
    model = ho.draft(read(data, model=None), columns=read.keywords["columns"])
    output.save({out: model.to_toml()})
    output.show(model)
    written = ho.Model.from_toml(model.to_toml())
    with located(f"{out} was written, but cannot read the data yet"):
        output.show("", ho.check(written, read(data, model=written, columns={})))


@reads_data
def check(
    read: Reader,
    model: ModelPath,
    data: DataPaths,
    out: Annotated[
        Path, Option(metavar="DIR", help="The folder for check.html, which plots the data.")
    ] = Path("results"),
) -> None:
    """Show how the data are read, plot them, and warn of what looks wrong."""
    from ..report.pages import report_html
    from ..results.predictor import model_of

    source = ho.load(model)
    runs = read(data, model=source)
    output.show(ho.check(source, runs))
    try:
        output.save({out / "check.html": report_html(model_of(source), runs, notes=output.notes)})
    except ho.InputError as error:
        output.say(f"No plot was written: {error}")


@reads_data
def rates(
    read: Reader,
    model: ModelPath,
    data: DataPaths,
    out: TableFile = None,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Also plot them, as PNG.")] = None,
    seed: Seed = 0,
) -> None:
    """Print the rates estimated from smoothing splines, as CSV. No kinetics are fitted."""
    from ..report.figure import png
    from ..report.plots import chart_of
    from ..results.predictor import model_of

    for path in filter(None, (out, plot)):
        output.check_file(path, [model, *data])
    source = model_of(ho.load(model))
    runs = read(data, model=source)
    table = ho.estimate_rates(source, runs, seed=seed)
    image = png(chart_of(source, runs, "estimated-rates")) if plot else b""
    output.table(table, out)
    if plot:
        output.save({plot: image})


def import_(
    file: Annotated[Path, Argument(metavar="MODEL.xml", help="An SBML file of Level 2 or 3.")],
    out: ModelFile = Path("model.toml"),
    learn: Annotated[
        Names, Option(metavar="RATE,RATE", help="Replace these rates or parameters by learners.")
    ] = None,
    correct: Annotated[Names, Option(metavar="RATE,RATE", help="Multiply these by a learned factor.")] = None,
    estimate: Annotated[Names, Option(metavar="NAME,NAME", help="The parameters to estimate.")] = None,
    inputs: Annotated[
        Names, Option(metavar="S,T", help="The learners' inputs. By default, each rate's own variables.")
    ] = None,
) -> None:
    """Write a model file from SBML, with chosen rates learned or corrected."""
    output.check_file(out, [file])
    given = {"learn": learn, "correct": correct, "estimate": estimate, "inputs": inputs}
    chosen: dict[str, Any] = {key: names(",".join(texts or [])) for key, texts in given.items()}
    model = ho.Model.from_sbml(file).hybrid(**chosen)
    output.save({out: model.to_toml()})
    output.show(model)
    for block in model.learn.values():
        output.show(f"{block.outputs[0].name} is learned from {', '.join(block.inputs)}.")
