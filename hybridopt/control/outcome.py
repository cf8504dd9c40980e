"""What a design found, before it is judged."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from ..base.records import EMPTY, Array
from ..base.status import Status
from ..dynamics.grid import Grid
from ..results.predictor import Predictor
from .goals import Goals
from .mesh import Mesh
from .problem import Objective, Problem
from .schedule import Schedule


class Promise(NamedTuple):
    """What a recipe is predicted to give of one among several objectives."""

    objective: Objective
    value: float
    interval: tuple[float, float] | None
    goals: Goals  # for that objective alone


@dataclass(frozen=True, eq=False)
class PlanRecord:
    """What a plan was made from, as replanning and reports read it."""

    source: Predictor
    schedule: Schedule
    decisions: Array
    note: str = ""  # how it falls short of what was asked
    careful: Schedule | None = None  # with the margins and penalties of the last solve
    # Those that follow the culture, each with how. The schedule has their course.
    responses: Mapping[str, str] = EMPTY
    times: Array | None = None  # of the mesh that its figures come from
    promises: Sequence[Promise] = ()  # for a point of a front

    @property
    def parameters(self) -> dict[str, float]:
        """The parameters that the recipe sets."""
        model = self.schedule.model
        if underway := self.schedule.goals.underway:
            return dict(underway.parameters)
        start = dict(zip(model.variables.integrated, self.schedule.starts(self.decisions)[0]))
        return {name: float(start[name]) for name in self.schedule.stated if name in model.parameters}

    def grid(self) -> Grid:
        """The recipe, with a row wherever something changes."""
        return Mesh.coarsest(self.schedule).grid(self.decisions)


@dataclass(frozen=True, eq=False, repr=False)
class Outcome:
    """`Plan` describes the fields."""

    problem: Problem
    objective: float
    interval: tuple[float, float] | None
    final_time: float
    recipe: pd.DataFrame
    trajectory: pd.DataFrame
    constraints: pd.DataFrame
    extrapolations: pd.DataFrame
    held_back: bool
    starts: pd.DataFrame
    status: Status
    record: PlanRecord
