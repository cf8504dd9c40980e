"""Opens whatever a user names as the model: a model file, or a saved fit of any kind."""

from ..base import files, limits
from ..base.errors import InputError, listed, located
from ..base.records import parse
from ..model.model import Model
from .autofit import AutoFit, AutoRecord
from .ensemble import Ensemble, EnsembleRecord
from .fit import Fit, FitRecord
from .lagged import LaggedFit, LaggedRecord
from .saved import saved_content


def load(path: files.PathLike) -> Model | Fit | Ensemble | LaggedFit:
    """A saved `Fit`, `Ensemble`, `AutoFit` or `LaggedFit`, or the `Model` in a model file. No code is run.

    path: a file that `save` or the command `fit` wrote, with this or any earlier release, or a model file

    Raises an `InputError` if the file is missing, damaged or of a newer format.

    Example:
        fit = ho.load("results/fit.json")
    """
    with located(str(path)):
        text = files.decode(files.read_bytes(path, limits.FIT_BYTES))
        if text.lstrip().startswith("{") or str(path).lower().endswith(".json"):
            return _saved_fit(text)
    return Model.load(path)


def _saved_fit(text: str) -> Fit | Ensemble | LaggedFit:
    kind, content = saved_content(text)
    match kind:
        case Fit.KIND:
            return Fit(parse(FitRecord, content))
        case Ensemble.KIND:
            return Ensemble(parse(EnsembleRecord, content))
        case AutoFit.KIND:
            return AutoFit(parse(AutoRecord, content))
        case LaggedFit.KIND:
            return LaggedFit(parse(LaggedRecord, content))
    kinds = listed([Fit.KIND, LaggedFit.KIND, Ensemble.KIND, AutoFit.KIND])
    raise InputError(f"kind: expected one of {kinds}. A newer hybridopt may know it.")
