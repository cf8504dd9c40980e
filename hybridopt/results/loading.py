"""Opens whatever a user names as the model: a model file, or a saved fit of any kind."""

from ..base import files, limits
from ..base.errors import listed, located
from ..base.records import parse, require
from ..model.model import Model
from .autofit import AutoFit, AutoRecord
from .ensemble import Ensemble, EnsembleRecord
from .fit import Fit, FitRecord
from .lagged import LaggedFit, LaggedRecord
from .saved import saved_content
from .transfer import Transfer, TransferRecord

_KINDS: dict[str, tuple[type, type]] = {
    Fit.KIND: (Fit, FitRecord),
    LaggedFit.KIND: (LaggedFit, LaggedRecord),
    Ensemble.KIND: (Ensemble, EnsembleRecord),
    AutoFit.KIND: (AutoFit, AutoRecord),
    Transfer.KIND: (Transfer, TransferRecord),
}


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
    require(kind in _KINDS, f"kind: expected one of {listed(_KINDS)}. A newer hybridopt may know it.")
    result, record = _KINDS[kind]
    return result(parse(record, content))
