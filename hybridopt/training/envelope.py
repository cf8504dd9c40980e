"""What the training runs did with a learner's inputs at each time."""

from dataclasses import dataclass

import numpy as np

from ..base.records import Array, Record, require

_TIMES = 41
_OPEN = 1e6  # stands for no limit, where no run was under way
_LEAST_SD = 0.1  # runs that all start alike do not make the smallest difference a large one


@dataclass(frozen=True, eq=False)
class Envelope(Record):
    """The range, mean and sd (times, inputs) over the training runs of each standardised input.

    A value may be familiar late in a run and still be new early in one, where the data show little of it.
    """

    time: Array
    low: Array
    high: Array
    mean: Array
    sd: Array

    def _check(self) -> None:
        shapes = {values.shape for values in (self.low, self.high, self.mean, self.sd)}
        matching = len(shapes) == 1 and self.low.ndim == 2 and self.time.shape == self.low.shape[:1]
        require(matching, "the arrays do not match in size.")

    @classmethod
    def of(cls, time: Array, run: Array, inputs: Array) -> "Envelope":
        fine, runs = np.linspace(time.min(), time.max(), 2 * _TIMES - 1), []
        for own in np.split(np.arange(len(run)), 1 + np.flatnonzero(np.diff(run))):
            runs.append([np.interp(fine, time[own], column, np.nan, np.nan) for column in inputs[own].T])
        near = np.clip(np.arange(0, len(fine), 2) + np.array([[-1], [0], [1]]), 0, len(fine) - 1)
        values = np.ma.masked_invalid(np.concatenate(np.transpose(runs, (0, 2, 1))[:, near]))
        low, high, mean, sd = (
            statistic(axis=0) for statistic in (values.min, values.max, values.mean, values.std)
        )
        return cls(fine[::2], low.filled(-_OPEN), high.filled(_OPEN), mean.filled(0.0), sd.filled(_OPEN))

    def at(self, times: Array, margin: float) -> Array:
        """Low, high, mean and sd side by side, widened by `margin` times each input's whole range."""
        real = self.sd < _OPEN
        width = np.max(self.high, 0, where=real, initial=0) - np.min(self.low, 0, where=real, initial=0)
        low, high, mean, sd = (
            np.array([np.interp(times, self.time, column, edge, edge) for column in values.T]).T
            for values, edge in ((self.low, -_OPEN), (self.high, _OPEN), (self.mean, 0), (self.sd, _OPEN))
        )
        slack = margin * np.maximum(width, 1)
        return np.c_[low - slack, high + slack, mean, sd + slack + _LEAST_SD]
