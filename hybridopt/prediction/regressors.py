"""The readings of some runs as a regression over runs sees them: each with its time and its run's conditions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.errors import quietly
from ..base.records import Array
from ..dynamics.grid import Grid
from ..model.conditions import Conditions
from ..model.experiment import Experiment
from ..model.names import fresh
from ..model.parts import Observation
from ..numerics.trajectory_gp import Points, TrajectoryGP
from ..uncertainty.readings import Readings, default_sd
from .forecast import trajectories
from .interface import Member

# The least noise variance: this share of the variable's variance, but no more than this one of the targets' own.
_NOISE_OF_VARIABLE = 0.01
_NOISE_OF_TARGETS = 0.1


@dataclass(frozen=True, eq=False)
class Regressors:
    """`inputs` has the values of the conditions' texts at each node, and `given_start` each reading's start value.

    A start value that training estimated holds what its run's later readings say, which a new run lacks. So no process
    reads it: it is not `legible` among the inputs, and the typical value stands for it in `given_start`.
    """

    grid: Grid
    readings: Readings
    inputs: Array
    legible: Array
    given_start: Array

    @classmethod
    def of(cls, member: Member, conditions: Conditions, experiments: Sequence[Experiment]) -> "Regressors":
        """The member's balances give the flows that are formulas. Raises a `SolveError` if they fail."""
        model = member.system.model
        grid = Grid.of(model, experiments)
        sections = conditions.sections(model)
        taken = {*model.variables.declared, *model.observe, *sections["species"], *sections["states"]}
        added = {fresh(f"input{k}", taken): Observation(value=own) for k, own in enumerate(conditions.texts)}
        system = member.system.on(replace(model, **sections, observe={**model.observe, **added}))
        with quietly():
            starts = zip(experiments, member.start_rule.values(experiments))
        start = np.array([replace(run, start=own).on(system.model).start for run, own in starts])
        states, _ = trajectories(system, grid, start, rough=True)
        values = system.graph.evaluate("observed", states, grid.points, system.p)
        opening = values[grid.first[grid.run]]
        starts_among = len(model.observe) + np.array(list(conditions.starts.values()), int)
        values[:, starts_among] = opening[:, starts_among]
        readings = Readings.of(model, experiments, grid, default_sd(model, experiments))
        inputs = values[:, len(model.observe) :]
        padded = [run.on(system.model) for run in experiments]
        is_estimated = np.array([run.origin == "estimated" for run in padded])
        typical = replace(experiments[0], start=member.start_rule.typical()).on(system.model).start
        at_start = np.where(is_estimated, typical, start), grid.points[grid.first[:-1]], system.p
        given = system.graph.evaluate("observed", *at_start)[readings.run, readings.variable]
        legible = np.ones(inputs.shape[1], bool)
        for name, place in conditions.starts.items():
            legible[place] = not is_estimated[:, padded[0].states.index(name)].any()
        return cls(grid, readings, inputs, legible, given)

    @cached_property
    def start(self) -> Array:
        """On the noise models' scales."""
        return self.readings.transformed(self.given_start)

    def rows(self, variable: int) -> Array:
        """A variable's readings after their run's start."""
        readings = self.readings
        return np.flatnonzero((readings.variable == variable) & ~readings.measured.opening)

    def points(self, rows: Array) -> Points:
        inputs = self.inputs[self.readings.node[rows]] * self.legible
        return Points(self.readings.run[rows], inputs[:, 0], inputs[:, 1], inputs[:, 2:], self.start[rows])

    def predicted(
        self, known: Array, asked: Array, base: Array | None = None, tuning: TrajectoryGP | None = None
    ) -> Array:
        """The `asked` readings, by the `process` of the `known` ones, or with the hyperparameters of `tuning`."""
        origin = self.start if base is None else base
        targets = (self.readings.target - origin)[known]
        process = tuning.on(self.points(known), targets) if tuning else self.process(known, base)
        return origin[asked] + process.predicted(self.points(asked))

    def process(self, rows: Array, base: Array | None = None) -> TrajectoryGP:
        """On how these readings depart from `base`, or else from their start.

        `base` has a value for every reading. All is on the noise models' scales.
        """
        measured = self.readings.target[rows]
        targets = measured - (self.start if base is None else base)[rows]
        noise = min(_NOISE_OF_VARIABLE * measured.var(), _NOISE_OF_TARGETS * np.mean(targets**2))
        return TrajectoryGP(self.points(rows), targets, float(noise), has_basis=base is None)
