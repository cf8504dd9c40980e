"""The trained model as equations that other tools run. Each format is a module with a `write` function."""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from ..base import files
from ..base.errors import InputError, listed, require_known

if TYPE_CHECKING:  # the command line imports this module at start-up
    from ..analysis.study import Study
    from ..data.read import Data
    from ..learners import Regression
    from ..model.model import Model
    from ..results.predictor import Predictor

Exportable: TypeAlias = "Model | Predictor | Regression"


class Format(NamedTuple):
    module: str
    endings: tuple[str, ...]
    options: tuple[str, ...] = ()  # the further arguments of its `write`


FORMATS = {
    "sbml": Format("sbml", (".xml", ".sbml"), ("run",)),
    "python": Format("python", (".py",)),
    "c": Format("c", (".c",)),
    "casadi": Format("casadi_function", (".casadi",)),
    "pyomo": Format("pyomo", ()),
    "matlab": Format("matlab", (".m",)),
    "onnx": Format("onnx", (".onnx",), ("block",)),
    "latex": Format("latex", (".tex",)),
    "html": Format("page", (".html", ".htm"), ("run", "study")),
    "fmu": Format("fmu", (".fmu",)),
}


def export(
    source: Exportable,
    path: files.PathLike,
    *,
    to: str | None = None,
    run: "Data | None" = None,
    block: str | None = None,
    study: "Study | files.PathLike | None" = None,
) -> list[Path]:
    """Write a mechanistic model, a fit or an ensemble for another tool, and return the files written.

    source: a model with no learned part, a fit or an ensemble; for onnx, also a lagged fit or a regression
    path:   the file to write; for c, the header is written beside it
    to:     sbml, python, c, casadi, pyomo, matlab, onnx, latex, html or fmu; by default, what the file's ending says
    run:    for sbml, one run whose start values, feeds, boluses and samples the file is to reproduce;
            for html, the recipe or past run from which the page starts (by default the study's, or a typical one)
    block:  for onnx, the learned block, if there are several
    study:  for html, a `Study` or its file, whose factors and specifications the page shows

    Raises an `InputError` if the format is unknown or cannot hold the source, or the file cannot be written.

    Example:
        ho.export(fit, "model.xml", run=runs["B8"])
    """
    contents = rendered(source, path, to, run, block, study)
    files.write_all(contents)
    return list(contents)


def rendered(
    source: Exportable,
    path: files.PathLike,
    to: str | None,
    run: "Data | None",
    block: str | None,
    study: "Study | files.PathLike | None" = None,
) -> dict[Path, str | bytes]:
    """The files of `export` and their content, not yet written."""
    path = Path(path)
    to = to or _format_of(path)
    require_known("format", [to], FORMATS)
    options = {
        key: value for key, value in (("run", run), ("block", block), ("study", study)) if value is not None
    }
    for key in options:
        if key not in FORMATS[to].options:
            raise InputError(
                f"the format '{to}' cannot hold a chosen {key}. "
                "A run is for sbml and html, a block for onnx, and a study for html."
            )
    module = importlib.import_module(f".{FORMATS[to].module}", __name__)
    return module.write(source, path, **options)


def _format_of(path: Path) -> str:
    for name, entry in FORMATS.items():
        if path.suffix.lower() in entry.endings:
            return name
    raise InputError(f"the ending of '{path.name}' names no format. Give one (--to): {listed(FORMATS)}.")
