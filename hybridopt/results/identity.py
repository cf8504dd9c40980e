"""A run is a training run because of its data, whatever it is called."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base.records import Array, Record
from ..model.experiment import Experiment

_BITS = 24  # of each number, about seven digits: a change of unit or a re-saved file rounds the rest


@dataclass(frozen=True)
class Identity(Record):
    """A digest of a run's start and of its first `count` measured values. The run may have gone on since."""

    count: int
    digest: str

    @classmethod
    def of(cls, experiment: Experiment) -> "Identity":
        count = len(experiment.history.time)
        return cls(count, _digest(experiment, count))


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
    return max(named or went_on, key=lambda k: identities[k].count, default=None)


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
