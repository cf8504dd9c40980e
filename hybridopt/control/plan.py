"""The result of a design. Every figure in it comes from simulating the recipe with the adaptive integrator."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..base import files
from ..base.errors import listed
from ..base.records import Array
from ..base.status import Status
from ..dynamics import sensitivity
from ..dynamics.grid import Grid
from ..dynamics.stepper import Stepper
from ..results.pooling import pooled_variance
from ..results.posterior import Z95
from ..results.predictor import Predictor
from .mesh import Mesh
from .problem import Problem
from .schedule import Schedule
from .trial import ALLOWED, Trial


@dataclass(frozen=True, eq=False)
class PlanRecord:
    """What a plan was made from, as replanning and reports read it."""

    source: Predictor
    schedule: Schedule
    decisions: Array
    note: str = ""  # how it falls short of what was asked

    @property
    def parameters(self) -> dict[str, float]:
        """The parameters that the recipe sets."""
        model = self.schedule.model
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
    interval:       the objective's 95 % interval, or None for a model that was not fitted
    final_time:     when the run ends
    recipe:         a data table of time and the decisions, which `predict` reads
    trajectory:     the prediction for the recipe, on a fine grid
    constraints:    each one's worst `violation` (negative: room to spare), its time, and whether it is `met`
    extrapolations: the stretches of time in which a learner's input leaves the region of the training runs
    held_back:      whether staying near the training runs stops the recipe from going further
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
        text = f"The predicted {self.problem.objective} is {self.objective:.6g} at time {self.final_time:.5g}"
        if self.interval:
            text += f" (95 % interval {self.interval[0]:.4g} to {self.interval[1]:.4g})"
        text += "."
        if settings := [f"{name} = {value:.6g}" for name, value in self.record.parameters.items()]:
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
            text += " The recipe stays in the region of the training runs."
        if self.held_back:
            text += " Staying near the data holds it back; a larger margin would explore."
        return text

    def save(self, path: files.PathLike) -> None:
        """Write the recipe as CSV. Raises an `InputError` if it cannot."""
        files.write(path, files.csv_text(self.recipe))

    def __repr__(self) -> str:
        return f"Plan for '{self.record.source.model.name}'. {self.message}"


def constraint_table(trial: Trial) -> pd.DataFrame:
    rows = [(v.constraint, v.amount, v.time, v.relative <= ALLOWED) for v in trial.violations()]
    return pd.DataFrame(rows, columns=["constraint", "violation", "time", "met"])


def objective_interval(trial: Trial) -> tuple[float, float] | None:
    """As a prediction for a new run counts it: the members' spread, theta, and what differs by run."""
    schedule = trial.mesh.schedule
    goals = schedule.goals
    variances = []
    for scenario, states in zip(goals.scenarios, trial.states):
        member = scenario.member
        if member.start_rule.fitted is None or (member.posterior is None and member.system.theta.size):
            return None
        system = scenario.system
        size = np.abs(states).max(axis=0)
        stepper = Stepper.of(system.graph, trial.grid)
        variation = member.variation
        offsets = variation.offsets(trial.grid, elapsed=schedule.time) if variation else None
        scale = np.where(size > 0, size, 1.0)
        jacobian = sensitivity.along(stepper, "observed", states, system.p, scale, offsets)
        of_start, of_theta, of_offsets = np.split(jacobian[-1, 0], np.cumsum([len(size), len(system.theta)]))
        by_name = dict(zip(goals.model.variables.integrated, of_start))
        of_start = np.array([by_name[name] for name in member.system.model.variables.integrated])
        starts = member.start_rule.of_new_run(schedule.stated)
        variance = starts.variance(0, of_start, of_theta, member.posterior)
        if variation:
            variance = variance + variation.variance(of_offsets)
        variances.append(member.calibration * variance)
    values = trial.objectives
    half = Z95 * np.sqrt(goals.calibration * pooled_variance(values, np.array(variances), goals.bootstrap))
    return float(values.mean() - half), float(values.mean() + half)


def extrapolation_table(outside: dict[str, Array], time: Array) -> pd.DataFrame:
    rows = []
    for label, flags in outside.items():
        edges = np.flatnonzero(np.diff(np.r_[False, flags, False]))
        rows += [(label, time[first], time[last - 1]) for first, last in zip(edges[::2], edges[1::2])]
    return pd.DataFrame(rows, columns=["input", "start", "end"]).sort_values("start", ignore_index=True)
