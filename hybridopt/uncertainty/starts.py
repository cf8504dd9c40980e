"""Where a run starts, and how surely: the one rule for training, prediction, design and export.

A start value has one of these origins (`Experiment.origin`):

column, model   It is known.
formula         The graph works it out from p and the other start values. Its number here only stands in for that.
first row       It is a measurement, and as uncertain as that. A training run also has a refined value.
estimated       A training run has its own estimate. A new run is one more draw from the training runs.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..base.errors import listed, warn
from ..base.records import Array, Record, require
from ..model.experiment import Experiment
from ..model.model import Model
from ..model.starts import stand_ins
from .first_rows import FirstRows, row_variance
from .identity import Identity, may_be_meant, training_run
from .noise import Noise
from .posterior import widening

# With fewer runs than this, Student's t would widen a new run's interval by two to ten times, which says no
# more than "unknown". The interval then shows the runs' own spread, and comes with a warning.
ENOUGH_RUNS = 5


class Start(NamedTuple):
    """A run starts at `values + slopes @ (the error of theta)`, plus an error of its own with this covariance."""

    values: Array  # (states,)
    covariance: Array  # (states, states)
    slopes: Array  # (states, theta)


def guess_sd(values: Array) -> Array:
    """A guess that was never fitted is taken to be of the right size."""
    return np.where(values != 0, np.abs(values), 1.0)


@dataclass(frozen=True, eq=False)
class StartPosterior(Record):
    """The `covariance` and `slopes` of `Start` for each training run, for the open `states` alone."""

    states: Sequence[int]
    covariance: Array
    slopes: Array

    def _check(self) -> None:
        shape = len(self.covariance), len(self.states)
        matching = self.covariance.shape == (*shape, shape[1]) and self.slopes.shape[:-1] == shape
        require(matching and min(self.states, default=0) >= 0, "the arrays do not match in size.")

    def suits(self, starts: Array, theta: Array) -> bool:
        """Whether it is of the size of these start values (runs, states) and this theta."""
        return (
            self.slopes.shape[::2] == (len(starts), len(theta))
            and max(self.states, default=0) < starts.shape[1]
        )

    def of_run(self, run: int, size: int) -> tuple[Array, Array]:
        """Both for one run, with zeros for its other states."""
        states = list(self.states)
        covariance = np.zeros((size, size))
        covariance[np.ix_(states, states)] = self.covariance[run]
        slopes = np.zeros((size, self.slopes.shape[2]))
        slopes[states] = self.slopes[run]
        return covariance, slopes


@dataclass(frozen=True, eq=False, kw_only=True)
class StartRule:
    """What training left of its runs' starts. With the model alone, it is the rule before any training.

    fitted:   the start values (runs, states)
    informed: whether each of those was given or follows from data, and is not just the guess left in place
    """

    model: Model
    runs: Sequence[str] = ()
    identities: Sequence[Identity] = ()
    fitted: Array | None = None
    informed: Array | None = None
    posterior: StartPosterior | None = None
    noise: Noise | None = None
    first_rows: FirstRows | None = None

    def typical(self) -> Array:
        """For a run of which nothing is known: the model's value, else the training runs' mean, else NaN."""
        entries = self.model.variables.integrated.values()
        computed = stand_ins(self.model, {})
        numbers = [
            computed.get(name, entry.number) for name, entry in self.model.variables.integrated.items()
        ]
        stated = np.array(numbers, float)
        if self.fitted is None:
            return stated
        learned = np.isnan(stated) | [entry.estimate_initial for entry in entries]
        return np.where(learned, np.sum(self._shares * self.fitted, axis=0), stated)

    def values(self, experiments: Sequence[Experiment], refined: bool = False) -> Array:
        """(runs, states). With `refined`, a training run's first row gives way to what training made of it."""
        values = np.array([self.first_row(experiment)[0] for experiment in experiments])
        if self.fitted is None:
            return values
        for start, experiment in zip(values, experiments):
            run, own, drawn = self._sources(experiment, refined)
            start[drawn] = self.typical()[drawn]
            if run is None and drawn.any() and may_be_meant(experiment, self.runs):
                warn(
                    f"run '{experiment.name}' has a training run's name but not its measurements, so it is "
                    "taken for a new run. For that run's own estimates, pass its table, and any other times "
                    "as `times`."
                )
            if run is not None:
                start[own] = self.fitted[run, own]
        return values

    def of(self, experiment: Experiment, refined: bool = False) -> Start:
        """One run's `values`, with their uncertainty."""
        (values,) = self.values([experiment], refined)
        size = len(values)
        variance = self.first_row(experiment)[1]
        if self.fitted is None:
            variance = np.where(experiment.origin == "estimated", guess_sd(values) ** 2, variance)
            return Start(values, np.diag(variance), np.zeros((size, 0)))
        run, own, drawn = self._sources(experiment, refined)
        covariance, slopes = self._of_population(drawn)
        covariance += np.diag(variance * ((experiment.origin == "first row") & ~own))
        if run is not None and self.posterior:
            own_covariance, own_slopes = self.posterior.of_run(run, size)
            covariance += own_covariance * np.outer(own, own)
            slopes[own] = own_slopes[own]
        return Start(values, covariance, slopes)

    def of_new_run(self, given: Collection[str]) -> Start:
        """For one run that is planned, with the values named in `given` known or decided."""
        entries = self.model.variables.integrated
        drawn = np.array([entry.estimate_initial and name not in given for name, entry in entries.items()])
        return Start(np.nan_to_num(self.typical()), *self._of_population(drawn))

    def _of_population(self, drawn: Array) -> tuple[Array, Array]:
        """The covariance and the slopes of the values that are one more draw from the training runs."""
        self._warn_of_few_runs(drawn)
        return self._between_runs * np.outer(drawn, drawn), self._mean_slopes * drawn[:, None]

    def has_estimate_for(self, experiment: Experiment) -> bool:
        """Whether this is a training run with a per-run value that nothing but training can tell.

        A fit of format version 1 does not say, so that an ensemble of them predicts as it did.
        """
        return bool(self.identities) and bool(self._sources(experiment, False)[1].any())

    def _sources(self, experiment: Experiment, refined: bool) -> tuple[int | None, Array, Array]:
        """The training run that it is, the states that take its own values, and those that take the mean."""
        estimated = experiment.origin == "estimated"
        own = estimated | ((experiment.origin == "first row") & refined)
        run = training_run(experiment, self.runs, self.identities) if own.any() else None
        own = own & (run is not None and self._informed[run])
        return run, own, estimated & ~own

    @cached_property
    def _informed(self) -> Array:
        assert self.fitted is not None
        if self.informed is None:
            return np.ones(self.fitted.shape, bool)
        return (self.informed > 0) | ~self.informed.any(axis=0)

    @cached_property
    def _shares(self) -> Array:
        """Of each training run in each state's mean."""
        return self._informed / self._informed.sum(axis=0)

    @cached_property
    def _between_runs(self) -> Array:
        """The covariance of a new run's values about the mean, widened for what few runs leave open."""
        assert self.fitted is not None
        count = self._informed.sum(axis=0)
        deviations = (self.fitted - np.sum(self._shares * self.fitted, axis=0)) * self._informed
        freedom = np.maximum(count - 1, 1)
        predictive = np.sqrt((1 + 1 / count) / freedom) * widening(freedom)
        deviations *= np.where(count >= ENOUGH_RUNS, predictive, count**-0.5)
        return deviations.T @ deviations

    @cached_property
    def _mean_slopes(self) -> Array:
        size = self._shares.shape[1]
        if self.posterior is None:
            return np.zeros((size, 0))
        each = [self.posterior.of_run(run, size)[1] for run in range(len(self.runs))]
        return np.einsum("rs,rst->st", self._shares, each)

    def _warn_of_few_runs(self, drawn: Array) -> None:
        few = drawn & (self._informed.sum(axis=0) < ENOUGH_RUNS)
        if few.any():
            names = listed(np.array(list(self.model.variables.integrated))[few])
            warn(
                f"fewer than {ENOUGH_RUNS} runs show how {names} may differ between runs, so a new run's "
                "interval may be too narrow. Give its value in a column, or fit more runs."
            )

    def first_row(self, experiment: Experiment) -> tuple[Array, Array]:
        """The run's start values before any refinement, and the variance of those that are measurements."""
        if self.noise is None:
            return experiment.start, np.zeros(len(experiment.start))
        variance = row_variance(self.model, experiment, self.noise.absolute * self.noise.factors)
        start = experiment.start
        if self.first_rows is not None:
            start, variance = self.first_rows.corrected(start, variance)
        # A start that is zero is known to be, and no value is less sure than its own size.
        return start, np.minimum(variance, (0.5 * start) ** 2)
