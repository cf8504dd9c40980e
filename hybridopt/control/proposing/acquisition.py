"""What the candidates' objectives may be, as a joint normal distribution, and the runs that make the most of it.

Running a set B of them shows their objectives, up to noise. The next fit then expects

    m' = m + C[:, B]·(C[B, B] + noise)⁻¹·(y - m[B]),

and the best result after it is the largest m'. Its expectation is the set's knowledge gradient (Wu and Frazier 2016).
The largest over B alone is what the campaign itself brings. Both are averaged over one set of draws, and the
set grows by the run that raises their mix most. Runs that are under way are in it from the beginning.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...base.records import Array
from ...uncertainty.pooling import own_share
from ...uncertainty.propagation import variance_of
from ..spread import Spread

_DRAWS = 4000
_LEAST_NOISE = 0.01  # of the objective: no assay tells a smaller gain
_TIE = 0.01  # the value of knowing the candidates' differences better, which decides where no run could gain


class Outcome(NamedTuple):
    """A run's objective by each member, and a root of its variance."""

    values: Array
    roots: Sequence[Array]
    eligible: bool = True  # whether it could be the best run

    @classmethod
    def of(cls, spread: Spread) -> "Outcome":
        return cls(spread.trial.objectives, [root[-1, 0] for root in spread.roots])


@dataclass(frozen=True, eq=False)
class Objectives:
    """Of the candidates and then the pending runs, turned so that more is better.

    `noise` is the variance with which one run shows it. `pending` says of each such run whether it is eligible.
    """

    mean: Array
    covariance: Array
    noise: Array
    pending: Sequence[bool] = ()

    @classmethod
    def of(cls, spreads: Sequence[Spread], pending: Sequence[Outcome] = ()) -> "Objectives":
        """What all runs share can be learned from some of them. What each run has alone is noise."""
        schedule = spreads[0].trial.mesh.schedule
        outcomes = [*map(Outcome.of, spreads), *pending]
        values = -schedule.sign * np.array([own.values for own in outcomes]).T
        shared = np.zeros((len(values), len(outcomes), len(outcomes)))
        alone = np.zeros(values.shape)
        for k, run in enumerate(spreads[0].runs):
            root = np.nan_to_num([own.roots[k] for own in outcomes], posinf=0, neginf=0)
            shared[k] = root[:, run.is_shared] @ root[:, run.is_shared].T
            alone[k] = variance_of(root[:, ~run.is_shared])
        share = own_share(values, np.einsum("kii->ki", shared) + alone, schedule.goals.result.bootstrap)
        between = np.cov(values.T, ddof=min(1, len(values) - 1))
        covariance = between + np.sqrt(np.outer(share, share)) * shared.mean(axis=0)
        mean = values.mean(axis=0)
        least = _LEAST_NOISE * (np.abs(mean[0]) or np.abs(mean).max() or 1.0)
        return cls(mean, covariance, share * alone.mean(axis=0) + least**2, [own.eligible for own in pending])

    def chosen(
        self, count: int, explore: float, alike: Array, seed: int, taken: Sequence[int] = ()
    ) -> list[int]:
        """The first candidate, unless all is exploration, and those that add most to it and are not `alike`.

        `alike` is (candidates, candidates and pending runs). The candidates that are `taken` are not chosen.
        """
        pending = list(range(len(alike), len(self.mean)))
        is_first_open = 0 not in taken and not alike[0, pending].any()
        chosen = pending + [0] * (explore < 1 and is_first_open)
        count += len(pending)
        draws = np.random.default_rng(seed).normal(size=(count, _DRAWS // 2))
        draws = np.c_[draws, -draws]
        while len(chosen) < count:
            left = [k for k in range(len(alike)) if k not in chosen and k not in taken]
            left = [k for k in left if not alike[k, chosen].any()] or left
            chosen.append(max(left, key=lambda k: self._acquisition([*chosen, k], explore, draws)))
        return chosen[len(pending) :]

    def chances(self, runs: Sequence[int], seed: int) -> Array:
        """Of each to be the best of these."""
        mean, covariance = self.mean[list(runs)], self.covariance[np.ix_(runs, runs)]
        rng = np.random.default_rng(seed)
        draws = rng.multivariate_normal(mean, covariance, _DRAWS, method="eigh", check_valid="ignore")
        return np.bincount(draws.argmax(axis=1), minlength=len(runs)) / _DRAWS

    def _acquisition(self, runs: list[int], explore: float, draws: Array) -> float:
        shown = np.linalg.cholesky(self.covariance[np.ix_(runs, runs)] + np.diag(self.noise[runs]))
        gains = np.linalg.solve(shown, self.covariance[runs]).T
        after = self.mean[:, None] + gains @ draws[: len(runs)]
        learned = np.sqrt(np.mean((gains - gains[0]) ** 2) * len(runs))
        after[len(after) - len(self.pending) :][np.logical_not(self.pending)] = -np.inf
        best_of_all = after.max(axis=0).mean()
        best_of_runs = after[runs].max(axis=0).mean()
        return float(explore * best_of_all + (1 - explore) * best_of_runs + _TIE * learned)
