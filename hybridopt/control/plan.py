"""The result of a design. Every figure in it comes from simulating the recipe with the adaptive integrator."""

from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd

from ..base import files
from ..base.errors import listed
from ..base.records import Array
from ..base.status import Status
from ..dynamics.grid import Grid
from ..results.predictor import Predictor
from .mesh import Mesh
from .problem import Problem
from .schedule import Schedule
from .simplicity import COLUMNS, Simplicity
from .trial import ALLOWED, Trial


@dataclass(frozen=True, eq=False)
class PlanRecord:
    """What a plan was made from, as replanning and reports read it."""

    source: Predictor
    schedule: Schedule
    decisions: Array
    note: str = ""  # how it falls short of what was asked
    careful: Schedule | None = None  # with the margins and penalties of the last solve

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
class Plan:
    """A recipe, and what is predicted for it. `hybridopt.optimize` makes one.

    problem:        the problem that it solves, with any parameter that is a control under `initial`
    objective:      as predicted; for an ensemble, the mean of its members
    interval:       the objective's 95 % interval, or None where nothing was estimated
    final_time:     when the run ends
    recipe:         a data table of time and the decisions, which `predict` reads
    trajectory:     the prediction for the recipe, on a fine grid; with `so_far`, after the `known` part of the run
    constraints:    each one's worst `violation` (negative: slack), its time, and whether it is `met` and `active`
    extrapolations: the stretches of time in which a learner's input leaves the region of the training runs
    held_back:      whether the optimum is limited by the training range
    starts:         what each start reached before the last, regularised solve, or why it failed
    status:         how the solve that gave the recipe ended

    `record` is what it was made from, as the other packages read it. It is not public API.

    Example:
        plan = ho.optimize(fit, "problem.toml")
        print(plan.message)
        plan.save("recipe.csv")
    """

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

    @property
    def message(self) -> str:
        """The outcome in plain words."""
        text = f"The predicted {self.problem.objective} is {self.objective:.4g} at time {self.final_time:.4g}"
        if self.interval:
            text += f" (95 % interval {self.interval[0]:.4g} to {self.interval[1]:.4g})"
        text += "."
        if settings := [f"{name} = {value:.4g}" for name, value in self.record.parameters.items()]:
            text += f" The recipe sets {listed(settings)}."
        if self.record.note:
            text += f" {self.record.note}"
        if len(self.starts) > 1:
            text += f" {self.starts['best'].sum()} of {len(self.starts)} starts reached it."
        if len(self.extrapolations):
            stretches = self.extrapolations.itertuples()
            places = [f"{row.input} from time {row.start:.4g} to {row.end:.4g}" for row in stretches]
            text += f" The recipe extrapolates: {listed(places, 3)}."
        elif self.record.schedule.goals.learns:
            text += " The recipe stays within the training range."
        if self.held_back:
            text += " The optimum is limited by the training range; a larger margin would explore."
        return text

    @cached_property
    def simplicity(self) -> Simplicity | None:
        """What reports show of `forms`. It is not public API."""
        schedule = replace(self.record.careful or self.record.schedule, stairs={})
        return Simplicity.of(schedule, self.record.decisions, self.objective)

    @property
    def forms(self) -> pd.DataFrame:
        """The `objective` of this recipe, of free profiles and of simpler forms, and each one's `loss_percent`.

        The first call solves the problem again for each form, up to the simplest that loses at most 2 %.
        """
        return self.simplicity.table() if self.simplicity else pd.DataFrame(columns=COLUMNS)

    def save(self, path: files.PathLike) -> None:
        """Write the recipe as CSV. Raises an `InputError` if it cannot."""
        files.write(path, files.csv_text(self.recipe))

    def __repr__(self) -> str:
        return f"Plan for '{self.record.source.model.name}'. {self.message}"


def constraint_table(trial: Trial, exact: Trial) -> pd.DataFrame:
    """A constraint is active if it held back the `exact` recipe, from which this one was rounded."""
    rows = [
        (v.constraint, v.amount, v.time, v.relative <= ALLOWED, abs(before.relative) <= ALLOWED)
        for v, before in zip(trial.violations(), exact.violations())
    ]
    return pd.DataFrame(rows, columns=["constraint", "violation", "time", "met", "active"])
