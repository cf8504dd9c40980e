"""The command that profiles a fit's parameters."""

from pathlib import Path
from typing import Annotated, cast

from typer import Argument, Exit, Option

import hybridopt as ho

from ..base import files
from . import output
from .folder import OF_A_FIT, ResultFolder
from .options import DataPaths, Folder, Jobs, Reader, Scheduler, reads_data


@reads_data
def profile(
    read: Reader,
    fit: Annotated[Path, Argument(metavar="FIT", help="A saved fit.")],
    data: DataPaths,
    out: Folder,
    parameter: Annotated[
        list[str] | None,
        Option(metavar="NAME,NAME", help="The parameters to profile. By default, all that were estimated."),
    ] = None,
    level: Annotated[float, Option(help="Of the intervals.")] = 0.95,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
) -> None:
    """Find which parameters the training runs determine. Writes intervals.csv, profiles.csv and report.html."""
    from ..report.pages import report_html

    output.check_folder(out)
    source = cast("ho.Fit", ho.load(fit))  # `profile` refuses anything else, with the reason
    names = [name.strip() for text in parameter for name in text.split(",")] if parameter else None
    found = ho.profile(source, read(data, model=source), names, level=level, jobs=jobs, scheduler=scheduler)
    table = found.table.reset_index()
    texts = {"intervals.csv": files.csv_text(table), "profiles.csv": files.csv_text(found.points)}
    with ResultFolder(out, keep=OF_A_FIT, inputs=[fit, *data]) as folder:
        folder.write(texts, report_html(found, notes=output.notes))
    output.show(table, found.verdict, *found.findings)
    if not found.trusted:
        raise Exit(output.UNTRUSTED)
