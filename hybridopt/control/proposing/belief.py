"""What the candidates' objectives may be, as a joint normal distribution, and the runs that make the most of it.

Running a set B of them shows their objectives, up to noise. The next fit then expects

    m' = m + C[:, B]·(C[B, B] + noise)⁻¹·(y - m[B]),

and the best result after it is the largest m'. Its expectation is the set's knowledge gradient (Wu and Frazier 2016).
The largest over B alone is what the campaign itself brings. Both are averaged over one set of draws, and the
set grows by the run that raises their mix most.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...base.records import Array
from ..plan import objective_slopes
from ..trial import Trial

_DRAWS = 4000
_LEAST_NOISE = 0.01  # of the objective: no assay tells a smaller gain
_TIE = 0.01  # the worth of knowing the candidates' differences better, which decides where no run could gain


@dataclass(frozen=True, eq=False)
class Belief:
    """Of the objective, turned so that more is better. `noise` is the variance with which one run shows it."""

    mean: Array
    covariance: Array
    noise: Array

    @classmethod
    def of(cls, trials: Sequence[Trial]) -> "Belief":
        schedule = trials[0].mesh.schedule
        goals = schedule.goals
        values = np.array([trial.objectives for trial in trials]) * (1 if schedule.problem.maximize else -1)
        own = np.zeros((len(trials), len(trials)))
        noise = np.zeros(len(trials))
        for k, scenario in enumerate(goals.scenarios):
            member = scenario.member
            _, of_theta, of_offsets = (
                np.nan_to_num(slopes, posinf=0, neginf=0)
                for slopes in zip(*(objective_slopes(t, k) for t in trials))
            )
            share = member.calibration / len(goals.scenarios)
            if member.posterior:
                spread = of_theta @ member.posterior.covariance_root
                own += share * spread @ spread.T
            if member.variation:
                noise += share * member.variation.variance(of_offsets)
        between = np.atleast_2d(np.cov(values)) if values.shape[1] > 1 else 0 * own
        covariance = (own + between) / (
            2 if goals.bootstrap else 1
        )  # a bootstrap's spread counts the same error
        mean = values.mean(axis=1)
        least = _LEAST_NOISE * (np.abs(mean[0]) or np.abs(mean).max() or 1.0)
        return cls(mean, goals.calibration * covariance, goals.calibration * noise + least**2)

    def chosen(self, count: int, explore: float, alike: Array, seed: int) -> list[int]:
        """The first candidate, unless all is exploration, and those that add most to it and are not `alike`."""
        chosen = [0] if explore < 1 else []
        draws = np.random.default_rng(seed).normal(size=(count, _DRAWS // 2))
        draws = np.c_[draws, -draws]
        while len(chosen) < count:
            left = [k for k in range(len(self.mean)) if k not in chosen]
            left = [k for k in left if not alike[k, chosen].any()] or left
            chosen.append(max(left, key=lambda k: self._worth([*chosen, k], explore, draws)))
        return chosen

    def chances(self, runs: Sequence[int], seed: int) -> Array:
        """Of each to be the best of these."""
        covariance = self.covariance[np.ix_(runs, runs)]
        draws = np.random.default_rng(seed).multivariate_normal(
            self.mean[list(runs)], covariance, _DRAWS, method="eigh", check_valid="ignore"
        )
        return np.bincount(draws.argmax(axis=1), minlength=len(runs)) / _DRAWS

    def _worth(self, runs: list[int], explore: float, draws: Array) -> float:
        shown = np.linalg.cholesky(self.covariance[np.ix_(runs, runs)] + np.diag(self.noise[runs]))
        gains = np.linalg.solve(shown, self.covariance[runs]).T
        after = self.mean[:, None] + gains @ draws[: len(runs)]
        learned = np.sqrt(np.mean((gains - gains[0]) ** 2) * len(runs))
        return float(
            explore * after.max(axis=0).mean()
            + (1 - explore) * after[runs].max(axis=0).mean()
            + _TIE * learned
        )
