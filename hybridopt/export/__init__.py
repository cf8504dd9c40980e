"""The trained model as equations that other tools run. Each format is a module with a `write` function."""

import importlib
from pathlib import Path
from typing import Any

from ..base import files
from ..base.errors import InputError, listed, unknown

FORMATS = {  # name: module, file endings
    "sbml": ("sbml", (".xml", ".sbml")),
    "python": ("python", (".py",)),
    "c": ("c", (".c",)),
    "casadi": ("casadi_function", (".casadi",)),
    "pyomo": ("pyomo", ()),
    "matlab": ("matlab", (".m",)),
    "onnx": ("onnx", (".onnx",)),
    "latex": ("latex", (".tex",)),
}


def export(
    source: Any, path: files.PathLike, *, to: str | None = None, run: Any = None, block: str | None = None
) -> list[Path]:
    """Write a mechanistic model, a fit or an ensemble for another tool, and return the files written.

    to:    sbml, python, c, casadi, pyomo, matlab, onnx or latex; by default, what the file's ending says
    run:   for sbml, one run whose start values, feeds, boluses and samples the file is to reproduce
    block: for onnx, the learned block, if there are several
    """
    return [files.write(name, content) for name, content in rendered(source, path, to, run, block).items()]


def rendered(
    source: Any, path: files.PathLike, to: str | None, run: Any, block: str | None
) -> dict[Path, str | bytes]:
    path = Path(path)
    to = to or next((name for name, (_, ends) in FORMATS.items() if path.suffix.lower() in ends), None)
    if to is None:
        raise InputError(f"the ending of '{path.name}' names no format. Give one (--to): {listed(FORMATS)}.")
    if to not in FORMATS:
        raise unknown("format", to, FORMATS)
    module = importlib.import_module(f".{FORMATS[to][0]}", __name__)
    options = {key: value for key, value in (("run", run), ("block", block)) if value is not None}
    for key in options.keys() - set(getattr(module, "OPTIONS", ())):
        raise InputError(
            f"the format '{to}' cannot hold a chosen {key}. A run is for sbml, a block for onnx."
        )
    return module.write(source, path, **options)
