"""From a value and its variance to a prediction interval."""

import numpy as np
from scipy.special import ndtri

from ..base.records import Array, require
from ..model.expressions import Node, parse
from ..model.model import Model
from ..model.noise import Normal
from ..model.parts import Bounded

LEVEL = 0.95


def require_level(level: float) -> None:
    is_probability = isinstance(level, float | np.floating) and 0 < level < 1
    require(is_probability, f"level must lie between 0 and 1, such as 0.9 for 90 %, but it is {level!r:.40}.")


def interval(
    model: Model,
    name: str,
    value: Array,
    variance: Array,
    noise_sd: Array | float = 0.0,
    level: float = LEVEL,
) -> tuple[Array, Array]:
    """For a variable or an expression, on the scale of its noise model. With `noise_sd`, for a new measurement."""
    scale = dict(zip(model.observe, model.variables.noise)).get(name, Normal(0, 0))
    quantile = ndtri((1 + level) / 2)
    half = quantile * np.hypot(np.sqrt(variance) * scale.slope(value), noise_sd)
    lower, upper = (scale.restored(scale.transformed(value) + side * half) for side in (-1, 1))
    # A true value keeps its bounds, and a measurement passes them by its noise alone.
    low, high = bounds_of(model, name)
    reach = quantile * noise_sd / scale.slope(value)
    return np.clip(lower, low - reach, high), np.clip(upper, low, high + reach)


def bounds_of(model: Model, name: str) -> tuple[float, float]:
    """Of a state, a learned output, or a sensor that reads one. Anything else has none."""
    bounded: dict[str, Bounded] = {**model.variables.states, **model.variables.outputs}
    read = model.observe[name].value if name in model.observe else None
    entry = bounded.get(read or name) or bounded.get(name)
    return entry.bounds if entry else (-np.inf, np.inf)


def is_never_negative(model: Model, text: str) -> bool:
    """Whether it only adds, multiplies, divides and integrates what cannot be negative, as an amount does."""
    variables = model.variables

    def holds(node: Node) -> bool:
        if node.kind == "number":
            return node.value >= 0
        if node.kind != "name":
            joins = node.kind == "chain" and "-" not in node.value
            return (joins or node[:2] == ("call", "integral")) and all(map(holds, node.terms))
        name = node.value
        if name in model.define:
            return holds(parse(model.define[name]))
        if name in model.species:  # a concentration, unless its bound says otherwise
            return (model.species[name].min or 0) >= 0
        if name in model.parameters:
            entry = model.parameters[name]
            return (entry.bounds[0] if entry.estimate else entry.value) >= 0
        is_volume = model.volume is not None and name == model.volume.name
        return is_volume or name == "t" or name in variables.flows or bounds_of(model, name)[0] >= 0

    return holds(parse(text))
