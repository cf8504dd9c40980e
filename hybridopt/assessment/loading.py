"""Opens whatever a user names as the model: a model file, or a saved fit of any kind."""

from typing import Any

from ..base import files, limits
from ..base.errors import located
from ..model.model import Model
from ..training.predictor import Predictor
from . import ensembles  # noqa: F401 - registers its kind of file


def load(path: files.PathLike) -> Any:
    """A saved `Fit`, `Ensemble` or `LaggedFit`, or the `Model` in a model file. No code is run."""
    with located(str(path)):
        text = files.decode(files.read_bytes(path, limits.FIT_BYTES))
    saved = text.lstrip().startswith("{") or str(path).lower().endswith(".json")
    return Predictor._load(path) if saved else Model.load(path)
