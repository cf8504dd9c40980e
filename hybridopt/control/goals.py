"""The model that a design runs on: the user's, with the problem's integrals as further states and with its
objective and constraints as the observed values.
"""

import copy
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError, listed, located
from ..base.records import Array
from ..dynamics.guards import finder
from ..dynamics.system import System
from ..dynamics.timetable import can_switch
from ..model import expressions
from ..prediction.interface import Member, has_learner, models_of
from ..results.predictor import Predictor
from ..uncertainty.description import Uncertainty
from .decisions import tidy
from .problem import CONSTRAINT_KEYS, Problem, comparisons
from .quantities import Quantities
from .underway import Underway

_START_DIGITS = 4


class Limit(NamedTuple):
    """smaller <= larger, for two neighbouring observed values from `column` on."""

    text: str
    column: int
    key: str  # the problem's, which says when it holds
    equal: bool

    @property
    def at_end(self) -> bool:
        return self.key == "at_end"

    @property
    def throughout(self) -> bool:
        return self.key == "subject_to"

    @property
    def nodes(self) -> slice:
        """Those at which it holds."""
        return slice(None) if self.throughout else slice(-1, None) if self.at_end else slice(1)

    @property
    def held(self) -> tuple[slice, slice, slice]:
        """Likewise, among a trial's sides, members and nodes."""
        sides = slice(None) if self.throughout else slice(1, 2) if self.at_end else slice(1)
        return sides, slice(None), self.nodes

    @property
    def sides(self) -> slice:
        return slice(self.column, self.column + 2)


@dataclass(frozen=True)
class Scenario:
    """A member of the result, on the model that the design runs on. One recipe must suit them all."""

    system: System
    member: Member  # what it was made from
    start: Array  # what the model or the fit says; NaN where neither does
    so_far: Uncertainty | None = None  # of a run under way, which then gives the system's p and the start


class Goals:
    """Observed value 0 is the objective. Then come the two sides of each limit.

    The shared parameters that are named in `stated` become per-run ones, which have a start value.
    With a run `underway`, the scenarios start from there.
    """

    def __init__(
        self,
        source: Predictor,
        problem: Problem,
        stated: Collection[str] = (),
        underway: Underway | None = None,
    ) -> None:
        model = source.model
        self.original = model
        self.underway = underway
        quantities = Quantities(source.record)
        self._integrals = quantities.integrals
        with located("maximize" if problem.maximize else "minimize"):
            texts = [quantities.rewritten(problem.objective)]
        self.limits: list[Limit] = []
        for key in CONSTRAINT_KEYS:
            for text in getattr(problem, key):
                for smaller, larger, equal in comparisons(text):
                    self.limits.append(Limit(text, len(texts), key, equal))
                    with located(key):
                        texts += [quantities.rewritten(smaller), quantities.rewritten(larger)]
        for limit in self.limits:
            names = {name for text in texts[limit.sides] for name in expressions.names_in(text)}
            if not limit.at_end and (results := listed(names.intersection(model.variables.final))):
                raise InputError(
                    f"{limit.key}: {results} has a value only at harvest. Move '{limit.text}' to at_end."
                )
        along = [text for limit in self.limits if limit.throughout for text in texts[limit.sides]]
        switches = finder(model, can_switch)
        picks_instants = finder(model, lambda part: part.kind == "comparison" and "==" in part.value)
        self.limits_switch = any(switches(expressions.parse(text)) for text in along)
        self.limits_pick_instants = any(picks_instants(expressions.parse(text)) for text in along)
        self._texts = texts
        quantities.require_common(stated)
        self.result = source.record
        known = underway.parameters if underway else {}
        self._extended = {
            own: quantities.observing(own, texts, stated, known) for own in models_of(self.result)
        }
        self.model = self._extended[model]
        self.learns = has_learner(source.record)
        # The recipe states the start values that the model leaves open, so all members begin there.
        self._is_written = [entry.initial is None for entry in model.variables.integrated.values()]
        typical = np.mean([member.start_rule.typical() for member in self.result.members], axis=0)
        self._written = tidy(typical, _START_DIGITS)
        numbers = underway.update.found if underway else range(len(self.result.members))
        self.scenarios = [self._scenario(number) for number in numbers]

    def only(self, *scenarios: Scenario) -> "Goals":
        """For these scenarios alone."""
        goals = copy.copy(self)
        goals.scenarios = list(scenarios)
        goals.model = scenarios[0].system.model
        return goals

    @property
    def families(self) -> list[Array]:
        """The scenarios that have each model, and so share one graph."""
        models = [scenario.system.model for scenario in self.scenarios]
        return [np.flatnonzero([model == own for model in models]) for own in dict.fromkeys(models)]

    @property
    def integrals(self) -> list[str]:
        """The states that it adds."""
        return list(self._integrals.values())

    def integrals_without(self, flow: str) -> list[str]:
        """The integrands that cannot count a bolus of this flow, since they are not linear in its rate."""
        equations = self.scenarios[0].system.graph.equations
        return [text for text in self._integrals if equations.per_volume(text, flow) is None]

    @property
    def integral_limits(self) -> list[str]:
        """The constraints that hold an integral."""
        found = []
        for limit in self.limits:
            names = {name for text in self._texts[limit.sides] for name in expressions.names_in(text)}
            if not names.isdisjoint(self._integrals.values()):
                found.append(limit.text)
        return list(dict.fromkeys(found))

    def padded(self, values: Array) -> Array:
        """Values for the user's states, with zeros for those that the design adds."""
        named = dict(zip(self.original.variables.integrated, values))
        return np.array([named.get(name, 0.0) for name in self.model.variables.integrated])

    def _scenario(self, number: int) -> Scenario:
        member = self.result.members[number]
        system = member.system.on(self._extended[member.system.model])
        start = self.padded(np.where(self._is_written, self._written, member.start_rule.typical()))
        if self.underway is None:
            return Scenario(system, member, start)
        so_far = self.underway.from_now(self.underway.update.members[number].on(system, start))
        return Scenario(so_far.system, member, so_far.start, so_far)
