"""A CasADi function, for do-mpc, rockit or CasADi itself."""

import tempfile
from pathlib import Path

import casadi as ca

from ..dynamics.equations import column
from ..model.model import Model
from ..results.predictor import Predictor
from .source import Source


def to_casadi(source: Model | Predictor) -> ca.Function:
    """(t, x, u) -> (ode, y): the states' derivatives and the observed values, with all fitted numbers built in.

    source: a model with no learned part, a fit, or an ensemble, whose members each get states of their own

    `function.sx_in(1)` and `function.sx_in(2)` are the states and the inputs, as symbols under their names.
    With a Gaussian-process correction, `y` is corrected and `x` includes helper states, such as `elapsed`, which start
    at zero.

    Raises an `InputError` for a lagged fit, and for a model whose learners were not fitted.

    Example:
        ode, y = ho.to_casadi(fit)(0, [0.5, 10, 1], [0.02])
    """
    found = Source(source)
    model = found.model
    equations = found.equations()
    names = {"t": ["t"], "x": model.variables.states, "u": model.variables.signals}
    inputs = [column(found.symbols[name] for name in group) for group in names.values()]
    outputs = [equations.derivatives(), column(equations.observed().values())]
    parameters = column(found.symbols[name] for name in found.parameters)
    outputs = ca.substitute(outputs, [parameters], [column(map(ca.SX, found.parameters.values()))])
    return ca.Function("model", inputs, outputs, list(names), ["ode", "y"])


def write(source: Model | Predictor, path: Path) -> dict[Path, str | bytes]:
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder) / "model.casadi"
        to_casadi(source).save(str(draft))
        return {path: draft.read_bytes()}
