"""How uncertain a recipe's objective and constraints are: each member's `Uncertainty`, propagated to its goals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.records import Array
from ..prediction.interface import has_intervals
from ..uncertainty.description import Uncertainty
from ..uncertainty.intervals import interval, is_never_negative
from ..uncertainty.pooling import own_share, pooled_variance
from ..uncertainty.propagation import propagated, variance_of
from ..uncertainty.sources import prior, with_deviation
from .goals import Scenario
from .left_out import left_out_sd
from .schedule import Schedule
from .trial import Trial


def uncertainty_of(schedule: Schedule, scenario: Scenario) -> Uncertainty | None:
    """As a prediction of the recipe has it, on the model that the design runs on. None if that has no intervals."""
    result = schedule.goals.result
    if not has_intervals(result, updated=schedule.goals.underway is not None):
        return None
    if scenario.so_far:
        return scenario.so_far
    member = scenario.member
    start = member.start_rule.of_new_run(schedule.stated)
    run = prior(member, "recipe", schedule.time, start, result.noise_for([]), result.pooled_calibration)
    return with_deviation(run.on(scenario.system))


@dataclass(frozen=True, eq=False)
class Spread:
    """`roots` has, for each member, a root (nodes, goals, unknowns) of the covariance along the trial."""

    trial: Trial
    runs: list[Uncertainty]
    roots: list[Array]

    @classmethod
    def of(cls, trial: Trial) -> "Spread":
        """It has no members where nothing is known of the uncertainty."""
        schedule = trial.mesh.schedule
        runs = [run for own in schedule.goals.scenarios if (run := uncertainty_of(schedule, own))]
        members = zip(runs, trial.states)
        roots = [next(propagated([run], "observed", trial.grid, states)) for run, states in members]
        return cls(trial, runs, roots)

    @cached_property
    def objective_sd(self) -> float:
        if not self.roots:
            return 0.0
        variances = np.array([variance_of(root[-1, 0]) for root in self.roots])
        return float(np.sqrt(pooled_variance(self.trial.objectives, variances, self._bootstrap)))

    @property
    def objective_interval(self) -> tuple[float, float] | None:
        """None where nothing is uncertain, or nothing is known of that. The left-out errors are its least width."""
        least = left_out_sd(self.trial)
        sd = np.fmax(self.objective_sd, least)
        if not sd > 0:
            return None
        schedule = self.trial.mesh.schedule
        name = schedule.problem.objective.strip()
        mean = self.trial.objectives.mean()
        model = schedule.goals.original
        lower, upper = interval(model, name, mean, np.array(sd**2))
        is_predicts_own = name in model.variables.declared and least <= self.objective_sd
        if mean >= 0 and is_never_negative(model, name) and not is_predicts_own:
            lower = np.maximum(lower, 0)
        return float(lower), float(upper)

    @property
    def limit_sds(self) -> Array:
        """(limits, nodes): of the gap between each limit's sides, beyond the spread of the members, who all keep it."""
        sides = np.array([limit.column for limit in self.trial.mesh.schedule.goals.limits], int)
        if not self.roots:
            return np.zeros((len(sides), len(self.trial.grid)))
        variances = np.array([variance_of(root[:, sides + 1] - root[:, sides]) for root in self.roots])
        gaps = self.trial.observed[0][..., sides + 1] - self.trial.observed[0][..., sides]
        variance = own_share(gaps, variances, self._bootstrap) * variances.mean(axis=0)
        return np.nan_to_num(np.sqrt(variance).T, posinf=0)

    @property
    def _bootstrap(self) -> bool:
        return self.trial.mesh.schedule.goals.result.bootstrap
