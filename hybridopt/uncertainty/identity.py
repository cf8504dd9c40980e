"""A run is a training run because of its data, whatever it is called."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..base.records import Array, Record, require
from ..model.experiment import Experiment
from ..model.planned import PlannedRun

_BITS = 24  # of each number, about seven digits: a change of unit or a re-saved file rounds the rest
_UNNAMED = re.compile(r"run\d+")  # what tables without a run column are called
_KEPT = 24  # readings: enough to know a run by, once some of its rows are gone
_FEWEST = 3  # readings in common; one or two may agree by chance
_ROUNDING = 1e-3  # of a variable's largest reading, or of the run's length: three digits must agree
_TELLING = 1e-2  # of a reading; a small one that agrees less closely may be rounded, or another run's
_MOST = 0.75  # of the readings in common must agree; the others may have been corrected


@dataclass(frozen=True)
class Identity(Record):
    """A digest of a run's start and of its first `count` measured values. The run may have gone on since.

    `readings` are a few of those after the start, each as time, variable and value. A run that has none is
    still under way, and is kept as it is `planned`.
    """

    count: int
    digest: str
    readings: Array = field(compare=False)
    planned: PlannedRun | None = field(default=None, compare=False)

    def _check(self) -> None:
        require(
            not self.readings.size or self.readings.shape[1:] == (3,), "readings: expected rows of three."
        )

    @classmethod
    def of(cls, experiment: Experiment) -> "Identity":
        history = experiment.history
        count = len(history.time)
        later = np.c_[history.time, history.variable, history.value][history.time > experiment.start_time]
        step = -(-len(later) // _KEPT) or 1
        planned = None if len(later) else PlannedRun.of(experiment)
        return cls(count, _digest(experiment, count), later[::step], planned)

    def resembles(self, experiment: Experiment) -> bool:
        """Whether it could be this run with rows dropped, digits lost or a few values corrected."""
        history = experiment.history
        length = np.ptp(experiment.all_times)
        agree = []
        for time, variable, value in self.readings:
            own = history.where(history.variable == variable)
            there = own.value[np.abs(own.time - time) <= _ROUNDING * length]
            if not there.size:
                continue
            gap = np.abs(there - value).min()
            rounding = _ROUNDING * np.abs(own.value).max()
            if gap > rounding or gap < _TELLING * abs(value):
                agree.append(gap <= rounding)
        return len(agree) >= _FEWEST and np.mean(agree) >= _MOST


def training_run(experiment: Experiment, names: Sequence[str], identities: Sequence[Identity]) -> int | None:
    """Which of the training runs this is, if any. A fit of format version 1 knows only their names."""
    if not identities:
        return names.index(experiment.name) if experiment.name in names else None
    counts = {identity.count for identity in identities if identity.count <= len(experiment.history.time)}
    own = {count: _digest(experiment, count) for count in counts}
    matches = [k for k, identity in enumerate(identities) if own.get(identity.count) == identity.digest]
    named = [k for k in matches if names[k] == experiment.name]
    # A first row alone is what every new run has too, so it needs the name as well.
    went_on = [k for k in matches if _goes_past_start(experiment, identities[k].count)]
    if named or went_on:
        return max(named or went_on, key=lambda k: identities[k].count)
    namesakes = [k for k, name in enumerate(names) if name == experiment.name]
    return next((k for k in namesakes if identities[k].resembles(experiment)), None)


def may_be_meant(experiment: Experiment, names: Sequence[str]) -> bool:
    """Whether a user gave it a training run's name, and it has too few readings to tell if it is that run."""
    readings = np.sum(experiment.history.time > experiment.start_time)
    return int(readings) < _FEWEST and experiment.name in names and not _UNNAMED.fullmatch(experiment.name)


def _goes_past_start(experiment: Experiment, count: int) -> bool:
    return bool((experiment.history.time[:count] > experiment.start_time).any())


def _digest(experiment: Experiment, count: int) -> str:
    history = experiment.history
    given = np.where(experiment.origin == "estimated", 0.0, experiment.start)  # a guess is no datum
    parts = given, history.time[:count], history.variable[:count], history.value[:count]
    return hashlib.sha256(_rounded(np.concatenate(parts)).astype("<f8").tobytes()).hexdigest()[:24]


def _rounded(values: Array) -> Array:
    fraction, exponent = np.frexp(values)
    return np.ldexp(np.round(fraction * 2**_BITS), exponent - _BITS) + 0.0  # the sum makes -0 and 0 alike
