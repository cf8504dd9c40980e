"""One of several objectives as a problem of its own, with the others held at levels: the epsilon-constraint method."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import NamedTuple

from ..base.records import EMPTY
from .problem import Objective, Problem


class Level(NamedTuple):
    """An objective must be at least as good as this `value`. Its `size` sets what counts as met."""

    objective: Objective
    value: float
    size: float

    def __str__(self) -> str:
        return f"({self.objective.text}) {'>=' if self.objective.sense > 0 else '<='} {self.value:.9g}"


@dataclass(frozen=True, kw_only=True)
class Subproblem(Problem):
    """Its `levels` are the last entries of `at_end`, each with its size.

    Unlike a user's limit, a level holds for the members' mean, gets no safety margin and does not bind the rounding.
    """

    levels: Mapping[str, float] = EMPTY
    size: float = 0.0  # of its objective on the whole front, since at one end that may be zero

    @classmethod
    def of(
        cls, problem: Problem, lead: Objective, levels: Iterable[Level] = (), size: float = 0.0
    ) -> "Subproblem":
        sizes = {str(level): level.size for level in levels}
        keys = {field.name: getattr(problem, field.name) for field in fields(Problem)}
        keys |= {"maximize": None, "minimize": None, "points": None, lead.key: lead.text}
        keys["at_end"] = [*problem.at_end, *sizes]
        return cls(**keys, levels=sizes, size=size)
