"""Expressions that a user writes about a run, such as an objective, as the observed values of a model."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from ..base.errors import listed, require_known
from ..base.records import EMPTY, require
from ..model import expressions
from ..model.discrepancy import corrected, with_readers
from ..model.expressions import Node
from ..model.kinship import common_names
from ..model.model import Model
from ..model.names import fresh
from ..model.parts import Observation, State
from ..prediction.interface import Result, models_of
from ..prediction.overrides import with_known


class Quantities:
    """For all members of a result. `integrals` has the state that stands for each integrand met so far."""

    def __init__(self, result: Result) -> None:
        model = result.model
        lagged, measured = model.variables.lagged, model.variables.measured
        require(not lagged, "a lagged learner has no equations in time to optimise. Use `fit.base`.")
        require(not measured, "the model reads measured(), and a design has no measurements yet.")
        self.integrals: dict[str, str] = {}
        self._correction = result.correction
        self._aliases = {k: o.value for k, o in model.observe.items() if o.value not in (None, k)}
        models = models_of(result)
        self._partial = {name for own in models for name in own.variables.declared} - common_names(models)
        self._known = [*model.variables.declared, *self._aliases, "t", "pi"]

    def rewritten(self, text: str) -> str:
        """With its names checked, and a state in place of each `integral(...)`."""

        def state(call: Node) -> Node:
            inner = self.rewritten(expressions.write(call.terms[0]))
            name = self.integrals.setdefault(inner, self._fresh(f"integral{len(self.integrals) + 1}"))
            return Node("name", name)

        text = expressions.write(expressions.replace_calls(expressions.parse(text), ("integral",), state))
        names = [name for name in expressions.names_in(text) if name not in self.integrals.values()]
        self.require_common(names)
        require_known("name", names, self._known)
        return text

    def require_common(self, names: Iterable[str]) -> None:
        partial = listed(name for name in names if name in self._partial)
        require(
            not partial,
            f"the members have different kinetics, and {partial} is not the same in all of them. "
            "State the problem in the species, or design on one of `fit.members`.",
        )

    def observing(
        self, model: Model, texts: Sequence[str], stated: Iterable[str], known: Mapping[str, float] = EMPTY
    ) -> Model:
        """A member's model, corrected, with these rewritten texts as its observed values.

        The shared parameters that are named in `stated` become per-run ones, which have a start value.
        """
        model = corrected(model, self._correction)
        integrals = {k: State(initial=0, ode=text, counts_boluses=True) for text, k in self.integrals.items()}
        shared = model.parameters.keys() - model.variables.integrated.keys()
        parameters = dict(with_known(model, known).parameters)
        for name in shared & set(stated):
            parameters[name] = replace(parameters[name], per_run=True, estimate=False)
        model = replace(
            model,
            parameters=parameters,
            states={**model.states, **integrals},
            define={**model.define, **self._aliases},
            observe={self._fresh(f"goal{k}"): Observation(value=text) for k, text in enumerate(texts)},
            discrepancy=(),
        )
        return with_readers(model, list(self.integrals.values()))

    def _fresh(self, name: str) -> str:
        return fresh(name, {*self._known, *self._partial})
