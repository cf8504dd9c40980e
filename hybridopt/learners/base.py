"""The one interface of all learners. They see standardised inputs and outputs."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import casadi as ca
import numpy as np

from ..base import limits
from ..base.errors import InputError, unknown
from ..base.records import Array, Record
from ..numerics.kernel import Kernel, rowwise
from ..numerics.least_squares import Linearisation, Marquardt, Space

if TYPE_CHECKING:
    from .regression import Regression

GROUPS = (
    *("weights", "biases", "output_weights", "output_biases"),
    *("centres", "widths", "input_loadings", "output_loadings"),
)
# The output biases are left free, so that decay shrinks a learner toward a constant and not toward zero.
DECAYED = ("weights", "biases", "output_weights")


class Part(NamedTuple):
    """A matrix of weights, and the group under which it is decayed or held fixed."""

    name: str
    rows: int
    columns: int
    group: str


@dataclass(frozen=True)
class Learner(Record):
    """Settings only: weights live in a `Regression` or a `Fit`."""

    type: ClassVar[str]
    logarithmic_inputs: ClassVar[bool] = True  # whether concentrations reach it on a log-like scale
    _types: ClassVar[dict[str, Any]] = {}

    def __init_subclass__(cls) -> None:
        if "type" in vars(cls):
            Learner._types[cls.type] = cls

    @classmethod
    def _parse(cls, data: Any) -> Self:
        if isinstance(data, str):
            data = {"type": data}
        if cls is not Learner or isinstance(data, Learner):
            return super()._parse(data)
        if not isinstance(data, Mapping) or not isinstance(data.get("type"), str):
            raise InputError('expected a learner such as { type = "mlp", hidden = [5, 5] }.')
        if data["type"].lower() not in cls._types:
            raise unknown("learner type", data["type"], cls._types)
        return cls._types[data["type"].lower()]._parse({k: v for k, v in data.items() if k != "type"})

    def _plain(self) -> Any:
        return {"type": self.type, **super()._plain()}

    def fit(self, inputs: Any, targets: Any, *, decay: float | None = None, seed: int = 0) -> "Regression":
        """Fit a plain table: `inputs` (rows, n) and `targets` (rows, m), as arrays or DataFrames.

        `decay` is λ in ½·Σ(standardised error)² + λ·Σ weight²; by default it follows from the evidence.
        """
        from .regression import Regression

        return Regression._fit(self, inputs, targets, decay, seed)

    # What each learner defines.

    def parts(self, n_in: int, n_out: int) -> list[Part]:
        raise NotImplementedError

    def expression(self, x: ca.SX, w: Mapping[str, ca.SX]) -> ca.SX:
        raise NotImplementedError

    def initial_weights(self, x: Array, n_out: int, rng: np.random.Generator) -> dict[str, Array]:
        """Starting weights for inputs like the rows of `x`, with outputs near zero. Parts left out are 0."""
        raise NotImplementedError

    # What a learner may override.

    @property
    def has_open_size(self) -> bool:
        return False

    def sized(self, x: Array, y: Array | None, n_out: int) -> Self:
        """The learner with every size that was left open chosen from the data."""
        return self

    def smoothed(self) -> Self:
        """A twice differentiable stand-in with the same weights."""
        return self

    def input_penalty(self, w: Mapping[str, ca.SX], gram: Array) -> ca.SX | None:
        """Residuals that tie the input loadings to the inputs, whose Gram matrix is given."""
        return None

    def normalised(self, w: dict[str, Array]) -> dict[str, Array]:
        """The same function, with the weights in their conventional form."""
        return w

    def train(self, x: Array, y: Array, decay: float | None, rng: np.random.Generator) -> Array:
        start = self.pack(self.initial_weights(x, y.shape[1], rng), x.shape[1], y.shape[1])
        return self._least_squares(x, y, start, decay)

    # Shared machinery.

    def size(self, n_in: int, n_out: int) -> int:
        size = sum(part.rows * part.columns for part in self.parts(n_in, n_out))
        limits.check(size, limits.WEIGHTS, "the number of weights", "Use a smaller learner.")
        return size

    def groups(self, n_in: int, n_out: int) -> Array:
        parts = self.parts(n_in, n_out)
        return np.repeat([part.group for part in parts], [part.rows * part.columns for part in parts])

    def pack(self, w: Mapping[str, Array], n_in: int, n_out: int) -> Array:
        parts = self.parts(n_in, n_out)
        return np.concatenate([np.ravel(w.get(p.name, np.zeros(p.rows * p.columns))) for p in parts])

    def unpack(self, weights: Any, n_in: int, n_out: int) -> dict[str, Any]:
        """The named matrices of a NumPy or CasADi vector, which holds them row by row."""
        matrices, start = {}, 0
        for name, rows, columns, _ in self.parts(n_in, n_out):
            flat, start = weights[start : start + rows * columns], start + rows * columns
            numeric = isinstance(flat, np.ndarray)
            matrices[name] = flat.reshape(rows, columns) if numeric else ca.reshape(flat, columns, rows).T
        return matrices

    def apply(self, x: ca.SX, weights: ca.SX, n_out: int) -> ca.SX:
        return self.expression(x, self.unpack(weights, x.numel(), n_out))

    def evaluate(self, x: Array, weights: Array, n_out: int) -> Array:
        return _kernel(self, x.shape[1], n_out, False)(x, weights)[0]

    def _least_squares(
        self, x: Array, y: Array, start: Array, decay: float | None, free: Any = True
    ) -> Array:
        """Minimise the squared error from `start`. With no decay given, MacKay's evidence rule sets it."""
        n_in, n_out = x.shape[1], y.shape[1]
        limits.check(len(start), limits.DENSE_UNKNOWNS, "the number of weights", "Use a smaller learner.")
        decayed = np.isin(self.groups(n_in, n_out), DECAYED) & free

        def residuals(w: Array) -> Array:
            return (self.evaluate(x, w, n_out) - y).ravel()

        def linearise(w: Array) -> Linearisation:
            jacobian = _kernel(self, n_in, n_out, True)(x, w)[0].reshape(y.size, -1)
            return Linearisation.plain(residuals(w), jacobian * free)

        precision = 0.02 if decay is None else 2 * decay
        solver = Marquardt(residuals, linearise, Space.unbounded(precision * decayed), start, 1e-6)
        for _ in range(8 if decay is None and decayed.any() else 0):
            linear, w = linearise(solver.run(10)), solver.values[decayed]
            spectrum = np.linalg.svd(linear.shared[:, decayed], compute_uv=False) ** 2
            effective = np.sum(spectrum / (spectrum + precision))
            noise = linear.residual @ linear.residual / max(y.size - effective, 1)
            precision = float(np.clip(noise * effective / (w @ w + 1e-12), 1e-7, 1e3))
            solver.restart(Space.unbounded(precision * decayed))
        return solver.run(100)


@functools.lru_cache(64)
def _kernel(learner: Learner, n_in: int, n_out: int, jacobian: bool) -> Kernel:
    x, w = ca.SX.sym("x", n_in), ca.SX.sym("w", learner.size(n_in, n_out))
    y = learner.apply(x, w, n_out)
    return Kernel([x, w], [rowwise(ca.jacobian(y, w) if jacobian else y)])


def sigmoid(x: ca.SX) -> ca.SX:
    """1/(1 + exp(-x)), in a form whose derivative cannot overflow."""
    return 0.5 + 0.5 * ca.tanh(0.5 * x)


def softplus(x: ca.SX) -> ca.SX:
    """log(1 + exp(x)), in a form that cannot overflow."""
    top = ca.fmax(x, 0)
    return top + ca.log(ca.exp(-top) + ca.exp(x - top))


def normal(rng: np.random.Generator, rows: int, columns: int, gain: float) -> Array:
    """Random weights that multiply the spread of their inputs by `gain`."""
    return rng.normal(0, gain / math.sqrt(columns), (rows, columns))
