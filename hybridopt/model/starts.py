"""Start values that are formulas. The graph works them out, and here they get a number for sizes and checks."""

import math
from collections.abc import Mapping

import casadi as ca

from .expressions import evaluate, names_in
from .names import in_order
from .sections import Sections
from .variables import Variables


def worked_out(model: Sections, given: Mapping[str, float]) -> dict[str, float]:
    """Each formula's value from those `given`, and else from the model's. It is NaN where that takes a learner."""
    variables = Variables(model)
    if not variables.start_formulas:
        return {}
    values: dict[str, float | None] = {"t": 0.0}
    values |= {name: p.value for name, p in model.parameters.items()}
    values |= {name: entry.default for name, entry in model.inputs.items()}
    values |= {name: entry.number for name, entry in variables.states.items()} | dict(given)
    known = {name: value for name, value in values.items() if value is not None and math.isfinite(value)}
    texts = {k: text for k, text in (variables.formulas | variables.start_formulas).items() if k not in known}
    for name in in_order({name: [text] for name, text in texts.items()}):
        if known.keys() >= set(names_in(texts[name])) - {"pi"}:
            known[name] = float(ca.evalf(evaluate(texts[name], known)))
    return {name: known.get(name, math.nan) for name in variables.start_formulas}


def stand_ins(model: Sections, given: Mapping[str, float]) -> dict[str, float]:
    """The same, as numbers within the bounds."""
    found = {}
    for name, value in worked_out(model, given).items():
        low, high = Variables(model).states[name].bounds
        found[name] = min(max(value if math.isfinite(value) else 1.0, low), high)
    return found
