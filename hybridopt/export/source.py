"""Whatever is exported, as one system of equations with all its numbers."""

from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ..base.errors import InputError, listed, warn
from ..base.records import Array, FrozenMap, require
from ..dynamics.equations import Equations
from ..model.discrepancy import corrected
from ..model.lowering import written_out
from ..model.model import Model
from ..model.reach import reached
from ..prediction.interface import Member
from ..results.predictor import Predictor
from ..results.unfitted import as_predictor
from .stacking import stacked


class Source:
    """`initial` is NaN where neither the model nor a fit has a value. A per-run parameter is its mean.

    A start formula is worked out. Only a format that is `eventful` takes `[[events]]`, and formulas that read inputs.
    """

    def __init__(self, source: Model | Predictor, eventful: bool = False) -> None:
        predictor = as_predictor(source)
        self.predictor = predictor
        require(
            not predictor.model.variables.lagged,
            "a lagged model (a learner over past rows) is no differential equation, so this format cannot hold it. "
            "Export `fit.base` for the balances, and the fit as onnx for the learner.",
        )
        members = predictor.record.members
        is_plain = len(members) == 1 and not predictor.record.correction
        if not (eventful and is_plain):
            _require_no_events(predictor.model)
            if computed := listed(predictor.model.variables.start_formulas):
                warn(
                    f"the start of {computed} is exported as a number, and not as its formula. If you change what "
                    "that reads, set the start too."
                )
        systems = [member.system for member in members]
        models, renamed = zip(*(written_out(system.model) for system in systems))
        values = [
            {new.get(name, name): value for name, value in _values(member).items()}
            for member, new in zip(members, renamed)
        ]
        self.model = models[0]
        self.learned = dict(systems[0].learned)
        numbers = values[0]
        self.origin = {name: (0, name) for name in numbers}  # each name's member, and its name there
        correction = predictor.record.correction
        if len(systems) > 1 or correction:
            self.model, names = stacked([_with_numbers(*pair) for pair in zip(models, values)])
            self.origin = {own[name]: (k, name) for k, own in enumerate(names) for name in values[k]}
            numbers = {new: values[k][name] for new, (k, name) in self.origin.items()}
            self.learned = dict(zip(self.model.learn, (b for s in systems for b in s.learned.values())))
            if correction:
                carried = systems[0].model.variables.integrated
                copies = {name: tuple(own[name] for own in names) for name in carried}
                self.model = corrected(self.model, correction, FrozenMap(copies))
        self.initial = {name: numbers.get(name, 0.0) for name in self.model.variables.states}
        self.parameters = {name: numbers[name] for name in self.model.parameters}
        free = ["t", *self.model.variables.states, *self.model.variables.signals, *self.model.parameters]
        self.symbols = {name: ca.SX.sym(name) for name in free}

    def equations(self) -> Equations:
        """As one graph, with no name for anything in between."""
        return Equations(self.model, self.symbols, lambda name, inputs: self.learned[name].expression(inputs))


def started_from(member: Member, start: Array) -> Array:
    """With each formula worked out at time 0, and with the inputs at their defaults."""
    system = member.system
    model = system.model
    if not model.variables.start_formulas:
        return start
    layout = system.graph.layout
    row = np.zeros(layout.size)
    row[layout.value] = [
        (name in model.inputs and model.inputs[name].default) or 0 for name in model.variables.signals
    ]
    row[layout.starts] = 1
    return system.graph.evaluate("started", start[None], row[None], system.p)[0]


def _require_no_events(model: Model) -> None:
    variables = model.variables
    remedy = "Only SBML can, of a model or a single fit with no correction."
    for trigger in variables.triggers:
        raise InputError(f"this export cannot hold {trigger.label}. {remedy}")
    for name, text in variables.start_formulas.items():
        for signal in sorted(reached(model, [text]).intersection(variables.signals)):
            raise InputError(
                f"this export cannot hold the start of '{name}', which reads '{signal}'. {remedy}"
            )


def _with_numbers(model: Model, values: dict[str, float]) -> Model:
    """In place of its start formulas."""

    def fixed(name: str, entry: Any) -> Any:
        if name not in model.variables.start_formulas:
            return entry
        return replace(entry, initial=values[name] if np.isfinite(values[name]) else None)

    return replace(
        model,
        species={name: fixed(name, entry) for name, entry in model.species.items()},
        states={name: fixed(name, entry) for name, entry in model.states.items()},
        volume=model.volume and fixed(model.volume.name, model.volume),
    )


def _values(member: Member) -> dict[str, float]:
    system = member.system
    model = system.model
    values = dict(
        zip(model.variables.integrated, map(float, started_from(member, member.start_rule.typical())))
    )
    stated = {name: parameter.value for name, parameter in model.parameters.items()}
    return stated | values | dict(zip(model.variables.estimated, map(float, system.parameters)))
