"""What is still unknown about a run once its readings so far are known.

Two further sources join in if the readings call for them. Prior inflation lets every estimated parameter, learned
rate and measured start be off by a common share. A shift lets states jump at one time, as by an unlogged addition.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base.errors import SolveError
from ..base.records import Array
from ..dynamics.grid import Grid
from ..dynamics.resets import require_timed
from ..dynamics.setting import Setting, stretch_shares
from ..dynamics.simulation import simulate
from ..dynamics.system import System
from ..model.discrepancy import correction_of
from ..model.experiment import Experiment
from ..model.measurements import Measurements
from ..model.reach import reached
from .description import Level, Source, Uncertainty, state_bounds
from .estimation import StateEstimate
from .outliers import UNUSUAL
from .variation import rate_gains

_LEAST_FUTURE = 0.25  # of the training runs' duration, for a run that has lasted nearly as long or longer
_PROBE_POINTS = 32
_PROBE_TOLERANCE = 1e-5
_HARMLESS = 0.005  # of a state's size, past a bound
_FAMILIAR = 0.25  # likewise, past its largest value in training
_SHARES = (1.0, 0.5, 0.25)  # of a run's own kinetics, which are tried in turn


class Shift(NamedTuple):
    """These observed variables jump between two times of readings."""

    variables: Sequence[int]
    after: float
    before: float


class Conditioned(NamedTuple):
    uncertainty: Uncertainty
    readings: Measurements
    outliers: Array  # among those
    is_unusual: bool = False
    shift: Shift | None = None


def conditioned(
    prior: Uncertainty, experiment: Experiment, now: float, duration: float, persistence: float = 1.0
) -> Conditioned:
    """On the readings up to `now`, of a run that is expected to last `duration`. With none, it is the prior.

    `persistence` is the share of the run's own kinetics that holds from `now` on.

    Raises a `SolveError` if the run cannot be simulated, or the estimate does not converge.
    """
    experiment = experiment.on(prior.system.model)
    known = _until(prior.system, experiment, now)
    readings = known.history
    if not len(readings.time):
        return Conditioned(prior, readings, np.zeros(0, bool))
    require_timed(prior.system.model, "an update")  # it may move a state across a threshold at one stroke
    inflation = _inflation(prior, experiment)
    estimate = StateEstimate(replace(prior, sources=[*prior.sources, inflation]), known)
    shift = _suspected_shift(estimate, known)
    if shift:
        with contextlib.suppress(SolveError):
            jump = _jump(prior.system, shift, estimate.size)
            rival = StateEstimate(replace(prior, sources=[*prior.sources, jump, inflation]), known)
            if rival.diagnosis.cost + UNUSUAL < estimate.diagnosis.cost:
                posterior = _posterior(rival, experiment, now, duration, persistence)
                return Conditioned(posterior, readings, rival.diagnosis.outliers, True, shift)
    posterior = _posterior(estimate, experiment, now, duration, persistence)
    return Conditioned(posterior, readings, estimate.diagnosis.outliers, estimate.is_unusual)


def _until(system: System, experiment: Experiment, now: float) -> Experiment:
    """Without the first readings that gave the start, which the prior has already used."""
    model = system.model
    origins = dict(zip(model.variables.integrated, experiment.origin))
    gave_start = np.array([origins.get(name) == "first row" for name in model.observe], bool)
    history = experiment.history
    history = history.where((history.time <= now) & ~(history.opening & gave_start[history.variable]))
    return replace(experiment, history=history, row_times=np.array([experiment.start_time, now]))


def _inflation(prior: Uncertainty, experiment: Experiment) -> Source:
    """At a size of 1, by which each thing changes by its own size."""
    system = prior.system
    in_p = np.zeros(len(system.p))
    estimated = system.model.variables.estimated.values()
    in_p[: len(estimated)] = np.abs(system.parameters) * [not entry.target for entry in estimated]
    entries, gains = rate_gains(system)
    in_p[entries] = gains
    sizes = np.r_[np.abs(prior.start) * np.isin(experiment.origin, ("first row", "estimated")), in_p]
    return Source.steady("inflation", Level.RUN, *np.vsplit(np.diag(sizes)[:, sizes > 0], [len(prior.start)]))


def _suspected_shift(estimate: StateEstimate, experiment: Experiment) -> Shift | None:
    readings = experiment.history
    outliers = estimate.diagnosis.outliers
    found = estimate.likeliest_shift() if outliers.sum() > 1 or estimate.is_unusual else None
    if found is None or found[1] <= experiment.start_time:
        return None
    variable, time = found
    others = np.flatnonzero(np.bincount(readings.variable[outliers & (readings.time >= time)]) > 1)
    earlier = readings.time[(readings.time < time) & (readings.variable == variable)]
    return Shift(np.union1d(others, [variable]).tolist(), earlier.max(initial=experiment.start_time), time)


def _jump(system: System, shift: Shift, sizes: Array) -> Source:
    """Of the states that those variables read, each by about its own size, halfway between the two readings."""
    model = system.model
    names = list(model.variables.integrated)
    observed = list(model.observe.items())
    read = reached(model, [observed[j][1].value or observed[j][0] for j in shift.variables])
    jumps = np.diag(sizes)[:, [name in read and name in model.variables.states for name in names]]
    correction = correction_of(model)
    for change, state in correction.conditions.changes.items() if correction else ():
        jumps[names.index(change)] = jumps[names.index(state)]
    source = Source.steady("shift", Level.RUN, jumps)
    return replace(source, time=(shift.after + shift.before) / 2)


def _posterior(
    estimate: StateEstimate, experiment: Experiment, now: float, duration: float, persistence: float
) -> Uncertainty:
    """From `now` on, the kinetics have one mean, so that a design can run on them. Their drift stays unknown."""
    prior = estimate.prior
    system = prior.system
    setting = estimate.setting.with_edges(np.array([now]))
    end = experiment.start_time + duration
    future = setting.p[-1]
    if duration:
        until = max(end, now + _LEAST_FUTURE * duration)
        future = stretch_shares(setting.edges, np.array([now]), np.array([until]))[0] @ setting.p
    state = np.clip(estimate.state, *state_bounds(system))
    fitted = system.p
    fitted[system.graph.deviations] = future[system.graph.deviations]  # they are no kinetics
    future = fitted + persistence * (future - fitted)
    if system.learned and now < end:
        future = _carried(
            system.with_p(fitted), future, replace(experiment, row_times=np.array([now, end])), state
        )
    edges, jumps, p = (part[setting.edges <= now] for part in setting)
    jumps[-1] += state - estimate.state
    p[-1] = future
    return replace(prior, system=system.with_p(future), mean=Setting(edges, jumps, p), root=estimate.root)


def _carried(system: System, p: Array, rest: Experiment, state: Array) -> Array:
    """As much of a run's own kinetics as keeps the `rest` of it within bounds and range as well as the fit's do.

    Training taught a learner both, and what one phase of a run shows may undo that for the next phase.
    """
    ahead = np.linspace(rest.row_times[0], rest.end_time, _PROBE_POINTS)
    grid = Grid.of(system.model, [rest], [ahead])
    grid = grid.between(*grid.nodes(0, rest.row_times))
    size = np.maximum(system.state_scale, 1e-300)

    def excess(own: Array) -> Array:
        """Of each state, past its bounds and past the training runs' largest value, in tolerances."""
        try:
            states = simulate(system.with_p(own), grid, state[None], _PROBE_TOLERANCE)
        except SolveError:
            return np.full((2, len(state)), np.inf)
        past_bounds = np.abs(states - np.clip(states, *state_bounds(system))).max(axis=0) / size
        past_range = np.maximum(np.abs(states).max(axis=0) / size - 1, 0)
        return np.array([past_bounds / _HARMLESS, past_range / _FAMILIAR])

    allowed = excess(system.p) + 1
    candidates = (system.p + share * (p - system.p) for share in _SHARES)
    return next((own for own in candidates if (excess(own) <= allowed).all()), system.p)
