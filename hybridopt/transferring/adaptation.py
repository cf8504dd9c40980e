"""One member of a result, adapted to new runs: the most probable kinetics under the `Prior`.

How the runs differ from each other is integrated out, as in a generalised least squares. Solving alternates with
choosing the sds of all changes by the evidence.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from ..base.errors import SolveError
from ..base.progress import Progress
from ..base.records import Array
from ..base.status import Status
from ..dynamics.setting import Setting
from ..jobs.interrupts import Interrupt
from ..methods.monitor import Monitor
from ..methods.training import Training
from ..model.experiment import Experiment
from ..numerics.least_squares import Linearisation, Marquardt, Space
from ..numerics.subspaces import compressed
from ..objective.task import Task
from ..results.fit import FitRecord
from ..uncertainty.description import Level
from ..uncertainty.noise import Noise
from ..uncertainty.propagation import slopes_on
from .evidence import Block, Kind, Sds, most_probable
from .prior import Prior
from .terms import LEVEL, terms_for

BETWEEN_RUNS = Kind("between runs", 1.0, 0.5)  # a factor on the old random effects
STEADY = Kind("steady", 0.01, 1.2)  # a run's own change of each rate
DRIFT = Kind("drift", 0.02, 1.2, 0.5)
NOISE = Kind("noise", 1.0, 0.3, 0.5, only_grows=True)  # a factor on the old fit's

_ROUNDS = 4
_ITERATIONS = 100  # of one round
_TOLERANCE = 3e-4  # of the cost
_SETTLED = 0.3  # in the logarithm of an sd
_IDLE = 0.06  # a shape or an offset whose sd is smaller is left out
_MOST_ROWS = 25  # of one variable in one run. A logger's further readings are averaged
_REACH = (
    1.3  # a relative sd is taken at the prediction, as far as that lies within this factor of the reading
)


class Adapted(NamedTuple):
    prior: Prior
    training: Training
    root: Array  # of the covariance of theta and the open start values
    sds: Sds
    is_converged: bool


def adapted(old: FitRecord, experiments: Sequence[Experiment]) -> Adapted:
    """Raises a `SolveError` if the old kinetics cannot be simulated on these runs.

    The first solve is loose, so that the evidence is judged near the new runs. The last one has only what that kept.
    """
    task = Task(old.model, experiments, default=old.noise.default)
    terms = terms_for(old, task)
    rows = _Rows.of(task)
    with Interrupt() as interrupt, Progress("Adapting") as progress:
        monitor = Monitor(interrupt, progress, None, None)
        prior = Prior.of(old, experiments, terms, monitor)
        found = _Round(prior, prior.first, rows, old.noise).solved(Sds.loose(prior.blocks))
        for number in range(_ROUNDS):
            step = _Round(prior, found.training, rows, old.noise)
            before, found = found.sds, step.solved(step.most_probable())
            if number and found.sds.distance(before) < _SETTLED:
                break
        needed = [own for own in terms.directions if own.block.kind == LEVEL or found.sds[own.block] > _IDLE]
        prior = Prior.of(old, experiments, terms.only(needed), monitor)
        return _Round(prior, prior.at(found.training), rows, old.noise).solved(found.sds)


class _Rows(NamedTuple):
    """What is fitted: `pooling` @ the readings' residuals, each row of one run and one variable."""

    pooling: sparse.csr_array
    run: Array
    noises: Sequence[Block]

    @classmethod
    def of(cls, task: Task) -> "_Rows":
        """The first readings that gave a start are in its prior, and have no row."""
        readings = task.readings
        origins = [dict(zip(task.model.variables.integrated, run.origin)) for run in task.experiments]
        gave_start = np.array(
            [[own.get(name) == "first row" for name in task.model.observe] for own in origins]
        )
        kept = np.flatnonzero(~(gave_start[readings.run, readings.variable] & readings.measured.opening))
        keys = np.c_[readings.run, readings.variable][kept]
        parts = []
        for key in np.unique(keys, axis=0):
            own = kept[(keys == key).all(axis=1)]
            parts += np.array_split(own, min(len(own), _MOST_ROWS))
        sizes = np.array(list(map(len, parts)))
        places = np.repeat(np.arange(len(parts)), sizes), np.concatenate(parts)
        pooling = sparse.csr_array((np.repeat(sizes**-0.5, sizes), places), shape=(len(parts), len(readings)))
        firsts = [own[0] for own in parts]
        return cls(
            pooling, readings.run[firsts], [Block(NOISE, j) for j in readings.variable[firsts].tolist()]
        )


class _Round:
    """The problem with the steps, the readings' sds and the slopes on each run's own variation taken at one point."""

    def __init__(self, prior: Prior, training: Training, rows: _Rows, noise: Noise) -> None:
        self._prior = prior
        self._rows = rows
        self._training = _weighed(training.refined(), noise)
        self._of_runs, self._blocks = self._slopes_on_runs()

    def most_probable(self) -> Sds:
        prior, values, pooling = self._prior, self._training.values, self._rows.pooling
        residuals, slopes = self._linearised(values, bounds=False)
        move = prior.move(values)
        slopes = pooling @ slopes * prior.values(move)[1]
        columns = np.c_[slopes @ prior.directions, self._of_runs]
        return most_probable(
            slopes @ move - pooling @ residuals, columns, [*prior.blocks, *self._blocks], self._rows.noises
        )

    def solved(self, sds: Sds) -> Adapted:
        prior, training = self._prior, self._training
        scatter = compressed(
            np.vstack([(self._of_runs * sds.of(self._blocks)).T, np.diag(sds.of(self._rows.noises))])
        )
        whiten = solve_triangular(scatter, self._rows.pooling.toarray(), trans="T")
        count = whiten.shape[1]
        root = prior.root(sds)

        def whitened(rows: Array) -> Array:
            """The penalties that follow the readings' rows stay as they are."""
            return np.concatenate([whiten @ rows[:count], rows[count:]])

        def residuals(z: Array) -> Array:
            return whitened(training.objective.residuals(prior.values(root @ z)[0]))

        def linearise(z: Array, bounds: bool = True) -> Linearisation:
            values, slopes = prior.values(root @ z)
            errors, jacobian = self._linearised(values, bounds)
            return Linearisation.plain(whitened(errors), whitened(jacobian) * slopes @ root)

        start = np.linalg.lstsq(root, prior.move(training.values), rcond=1e-10)[0]
        with np.errstate(all="ignore"):
            solver = Marquardt(residuals, linearise, Space.unbounded(np.ones(len(start))), start, _TOLERANCE)
            if solver.stuck:  # without the effects that were left out, it may run away
                solver = Marquardt(residuals, linearise, solver.space, 0 * start, _TOLERANCE)
            z = solver.run(_ITERATIONS)
            slopes = linearise(z, bounds=False).shared
        if solver.stuck or not np.isfinite(slopes).all():
            raise SolveError("the old kinetics cannot be simulated on the new runs.", Status.NOT_FINITE)
        values, by_move = prior.values(root @ z)
        posterior = solve_triangular(compressed(np.vstack([slopes, np.eye(len(z))])), root.T, trans="T").T
        return Adapted(prior, training.moved_to(values), by_move[:, None] * posterior, sds, solver.converged)

    def _slopes_on_runs(self) -> tuple[Array, list[Block]]:
        """Of the rows on what each run has alone, and the block of each such unknown."""
        training, prior = self._training, self._prior
        objective = training.objective
        states = objective.states(training.values)
        variations = [own for own in (prior.variation, prior.gains) if own]
        if not variations:
            return np.zeros((len(self._rows.run), 0)), []
        sources = [
            [own.source("", Level.RUN, states.shape[1], run.start_time, beyond=False) for own in variations]
            for run in training.task.experiments
        ]
        blocks = [Block(BETWEEN_RUNS)] * (sources[0][0].size if prior.variation else 0)
        if prior.gains:
            count = len(prior.gains.entries)
            blocks += [Block(STEADY)] * count + [
                Block(DRIFT, k % count) for k in range(sources[0][-1].size - count)
            ]
        settings = [Setting.constant(0.0, states[0], training.system.p)] * len(sources)
        along = np.vstack(
            [own.values for own in slopes_on(sources, settings, objective.stepper, "compared", states)]
        )
        weighted = objective.observations.weights @ along.reshape(-1, along.shape[2])
        slopes = np.nan_to_num(self._rows.pooling @ weighted, posinf=0, neginf=0)
        return _by_run(slopes, self._rows.run, len(sources)), blocks * len(sources)

    def _linearised(self, values: Array, bounds: bool) -> tuple[Array, Array]:
        """The residuals, and their slopes on all unknowns."""
        with np.errstate(all="ignore"):
            linear = self._training.objective.linearise(values, bounds)
        runs = len(self._training.task.experiments)
        return linear.residual, np.c_[linear.shared, _by_run(linear.local, linear.group, runs)]


def _by_run(slopes: Array, run: Array, count: int) -> Array:
    """With columns of their own for each run's rows."""
    return np.hstack([slopes * (run == k)[:, None] for k in range(count)])


def _weighed(training: Training, noise: Noise) -> Training:
    """With each reading's sd as the table states it, or else as the old fit found it."""
    readings = training.task.readings
    measured = readings.measured
    predicted = np.nan_to_num(np.abs(training.objective.predicted(training.values)))
    level = np.clip(predicted, np.abs(measured.value) / _REACH, _REACH * np.abs(measured.value))
    sd = np.where(measured.from_table, readings.sd(), noise.interval_sd(measured.variable, level))
    sd = np.maximum(
        np.where(sd > 0, sd, noise.default[measured.variable]), measured.least_sd * readings.slope
    )
    observations = replace(training.objective.observations, sd=sd)
    return replace(training, objective=training.objective.with_observations(observations))
