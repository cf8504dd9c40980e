"""Where a run starts: the one rule for prediction, early stopping, design and export."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base.records import Array
from ..model.experiment import Experiment
from ..model.model import Model
from .noise import Noise


class Starts(NamedTuple):
    """Both are (runs, states)."""

    values: Array
    variance: Array


@dataclass(frozen=True, eq=False)
class StartRule:
    """`fitted` holds the start values (runs, states) that training left for the runs named `runs`."""

    model: Model
    runs: Sequence[str] = ()
    fitted: Array | None = None
    noise: Noise | None = None

    def typical(self) -> Array:
        """For a run of which nothing is known: the model's value, else the training runs' mean, else NaN."""
        entries = self.model.variables.integrated.values()
        stated = np.array([np.nan if entry.initial is None else entry.initial for entry in entries])
        if self.fitted is None:
            return stated
        learned = np.isnan(stated) | [entry.estimate_initial for entry in entries]
        return np.where(learned, self.fitted.mean(axis=0), stated)

    def of(self, experiments: Sequence[Experiment], refined: bool = False) -> Starts:
        """What was estimated per run is, for a new run, the mean.

        With `refined`, a training run's first row gives way to the values that training moved it to.
        """
        start = np.array([experiment.start for experiment in experiments])
        variance = np.zeros(start.shape)
        if self.fitted is None or self.noise is None:
            return Starts(start, variance)
        observed = list(self.model.observe)
        for run, experiment in enumerate(experiments):
            own = self.fitted[self.runs.index(experiment.name)] if experiment.name in self.runs else None
            for i, (name, origin) in enumerate(zip(self.model.variables.integrated, experiment.origin)):
                if own is not None and (origin == "estimated" or (origin == "first row" and refined)):
                    start[run, i] = own[i]
                elif origin == "estimated":
                    start[run, i] = self.fitted[:, i].mean()
                    variance[run, i] = self.fitted[:, i].var()
                elif origin == "first row" and name in observed:
                    first, j = experiment.history, observed.index(name)
                    sd = first.sd[(first.time == experiment.start_time) & (first.variable == j)]
                    sd = np.where(np.isnan(sd), self.noise.absolute[j], sd)
                    # A start that is zero is known to be, and no value is less sure than its own size.
                    sd = np.minimum(sd, 0.5 * abs(start[run, i]))
                    variance[run, i] = np.mean(sd**2) / len(sd)
        return Starts(start, variance)
