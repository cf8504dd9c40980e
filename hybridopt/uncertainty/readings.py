"""The measured values of a set of runs on their grid, and the sd by which each is weighed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..base.records import Array
from ..dynamics.grid import Grid
from ..model.experiment import Experiment
from ..model.measurements import Measurements
from ..model.model import Model
from ..model.noise import Normal

# A relative sd is taken at the prediction, as long as that is neither this factor below the reading nor this
# factor above all of the run's readings. Noise does not reach that far, so it adds no bias; and a prediction
# that collapses or runs away cannot choose its own weight.
_REACH = 5.0


def default_sd(model: Model, experiments: Sequence[Experiment]) -> Array:
    """For each observed variable, the default sd, for values that state no sd."""
    found = Measurements.joined([experiment.measurements for experiment in experiments])
    noises = model.variables.noise
    return np.array([noise.default_sd(found.value[found.variable == j]) for j, noise in enumerate(noises)])


@dataclass(frozen=True, eq=False)
class Readings:
    """One entry per scored value. Errors and sds are on the scale of each variable's noise model.

    `default` holds each variable's default sd. Scores use it where no sd is stated, and never an estimate,
    so that the scores of two models can be compared.
    """

    noises: Sequence[Normal]
    measured: Measurements
    node: Array
    run: Array
    default: Array

    @classmethod
    def of(cls, model: Model, experiments: Sequence[Experiment], grid: Grid, default: Array) -> "Readings":
        found = [experiment.measurements for experiment in experiments]
        node = np.concatenate([grid.nodes(run, own.time) for run, own in enumerate(found)])
        return cls(model.variables.noise, Measurements.joined(found), node, grid.run[node], default)

    def __len__(self) -> int:
        return len(self.node)

    @property
    def variable(self) -> Array:
        return self.measured.variable

    @property
    def value(self) -> Array:
        return self.measured.value

    @cached_property
    def stated(self) -> Array:
        """Whether the table or the model gives the value an sd."""
        return np.isfinite(self.measured.sd)

    @cached_property
    def estimable(self) -> Array:
        """Whether the value's sd is left for a fit to estimate."""
        unstated = np.array([not (noise.absolute or noise.relative) for noise in self.noises], bool)
        return ~self.stated & unstated[self.variable]

    @cached_property
    def target(self) -> Array:
        """The values on the noise models' scales."""
        return self.transformed(self.value)

    @cached_property
    def slope(self) -> Array:
        """An sd in a variable's own unit, times this, is that sd on its noise model's scale."""
        return self._by_variable(lambda noise, own: noise.slope(own), self.value)

    def decorrelation(self, model: Model) -> sparse.csr_array:
        """The matrix that makes the weighted errors independent.

        The values of one sample share a covariance (Grosfils et al. 2005, Eq. 8).
        """
        if not len(self) or not any(observation.correlation for observation in model.observe.values()):
            return sparse.csr_array(sparse.identity(len(self)))
        new_sample = (np.diff(self.node) != 0) | (np.diff(self.measured.replicate) != 0)
        samples = np.split(self.variable, 1 + np.flatnonzero(new_sample))
        correlation = model.variables.correlation
        factors = [np.linalg.inv(np.linalg.cholesky(correlation[np.ix_(v, v)])) for v in samples]
        return sparse.csr_array(sparse.block_diag(factors))

    def picked(self, observed: Array) -> Array:
        """From (nodes, observed variables), the entry for each value."""
        return observed[self.node, self.variable]

    def transformed(self, values: Array) -> Array:
        """Values like the measured ones, on the noise models' scales."""
        return self._by_variable(lambda noise, own: noise.transformed(own), values)

    def restored(self, values: Array) -> Array:
        """The inverse of `transformed`."""
        return self._by_variable(lambda noise, own: noise.restored(own), values)

    def sd(self, predicted: Array | None = None, estimated: Array | None = None) -> Array:
        """Each value's sd: as stated, else its variable's `estimated` one, else the default.

        A relative sd follows `predicted`. Without a prediction, it follows the reading.
        """
        measured = self.measured
        sd = np.where(self.stated, measured.sd * self.slope, self.default[self.variable])
        if estimated is not None:
            sd = np.where(self.estimable, estimated[self.variable], sd)
        if predicted is not None and self._follows.size:
            sd[self._follows] = self._sd_at(predicted[self._follows])
        return np.maximum(sd, measured.least_sd * self.slope)

    def errors(self, predicted: Array) -> Array:
        """(prediction - reading)/sd, as every score takes it."""
        with np.errstate(all="ignore"):
            return (self.transformed(predicted) - self.target) / self._scoring_sd(predicted)

    def wsse(self, predicted: Array) -> float:
        """The mean squared weighted error (Pinto et al. 2022, Eq. 3). It is infinite if any is not finite."""
        with np.errstate(all="ignore"):
            mean = float(np.mean(self.errors(predicted) ** 2))
        return mean if np.isfinite(mean) else np.inf

    def sd_in_own_unit(self, predicted: Array) -> Array:
        """The sd by which the plain difference of prediction and reading gives `errors`."""
        with np.errstate(all="ignore"):
            secant = (self.transformed(predicted) - self.target) / (predicted - self.value)
        apart = np.abs(predicted - self.value) * self.slope > 1e-8 * np.maximum(np.abs(self.target), 1)
        return self._scoring_sd(predicted) / np.where(apart, secant, self.slope)

    def _scoring_sd(self, predicted: Array) -> Array:
        """Without a limit near each reading, a score would hardly tell twice too high from a thousand times."""
        absolute = np.array([noise.absolute for noise in self.noises])[self.variable]
        return self.sd(np.fmin(np.abs(predicted), _REACH * (np.abs(self.value) + absolute)))

    @cached_property
    def _follows(self) -> Array:
        """The values whose sd is the model's, and has a relative part."""
        relative = np.array([noise.relative for noise in self.noises])[self.variable]
        return np.flatnonzero(self.stated & ~self.measured.from_table & (relative > 0))

    def _sd_at(self, predicted: Array) -> Array:
        variable = self.variable[self._follows]
        absolute = np.array([noise.absolute for noise in self.noises])[variable]
        relative = np.array([noise.relative for noise in self.noises])[variable]
        reading = np.abs(self.value[self._follows])
        highest = _REACH * (self._largest[self._follows] + absolute)
        return absolute + relative * np.fmin(np.fmax(np.abs(predicted), reading / _REACH), highest)

    @cached_property
    def _largest(self) -> Array:
        """For each value, the largest of its variable in its run."""
        largest = np.zeros((self.run.max(initial=0) + 1, len(self.noises)))
        np.maximum.at(largest, (self.run, self.variable), np.abs(self.value))
        return largest[self.run, self.variable]

    def _by_variable(self, change: Callable[[Normal, Array], Array], values: Array) -> Array:
        changed = np.empty(len(values))
        for noise, own in zip(self.noises, self._rows):
            changed[own] = change(noise, values[own])
        return changed

    @cached_property
    def _rows(self) -> list[Array]:
        return [np.flatnonzero(self.variable == j) for j in range(len(self.noises))]
