"""How far a recipe keeps from its constraints, because the next run will differ from the mean one.

Each inequality is tightened by `risk` times the sd that run-to-run variation gives it under a first solution.
What left-out runs showed of errors beyond the result's own variance counts as variation too, and so does
all that an update leaves open of a run under way.
Along the run that sd is followed by a polynomial in time, which starts at zero and is never negative.
"""

import math

import numpy as np
from scipy.optimize import nnls

from ..base.records import Array
from ..dynamics import sensitivity
from ..dynamics.stepper import Stepper
from .goals import Limit
from .trial import ALLOWED, Trial

_DEGREE = 5  # follows a rise, a peak and a fall
_NEAR = 3.0  # sds from the limit; only there must the polynomial be accurate
_NOTABLE = 0.1  # of the largest sd; the polynomial does not follow smaller ones closely
_FAR_WEIGHT = 0.1  # keeps it from swinging elsewhere


class Margins:
    """For the recipe of one trial."""

    def __init__(self, trial: Trial) -> None:
        self._trial = trial
        self._limits = trial.mesh.schedule.goals.limits
        self._sds = np.nan_to_num(_limit_sds(trial), posinf=0)

    def written(self, sds: float) -> dict[Limit, str]:
        """An expression of so many sds, for each limit that needs a margin."""
        found = {}
        for limit, sd, size in zip(self._limits, self._sds, self._trial.limit_sizes):
            margin = sds * sd
            if limit.equal or margin.max() <= ALLOWED * size:
                continue
            if limit.at_end:
                found[limit] = repr(float(margin[-1]))
            else:
                weights = np.where(self._room(limit) < _NEAR * sd, 1, _FAR_WEIGHT)
                found[limit] = _polynomial(self._trial.grid.time, margin, weights)
        return found

    @property
    def kept(self) -> float:
        """The fewest sds that the recipe keeps from an inequality, where its sd is of any note."""
        fewest = np.inf
        for limit, sd, size in zip(self._limits, self._sds, self._trial.limit_sizes):
            counts = sd > max(ALLOWED * size, _NOTABLE * sd.max())
            counts[:-1] &= not limit.at_end
            if not limit.equal:
                fewest = np.nanmin(self._room(limit)[counts] / sd[counts], initial=fewest)
        return float(fewest)

    def _room(self, limit: Limit) -> Array:
        """At each node, on the side and for the member that has least."""
        room = np.diff(self._trial.observed[..., limit.sides])[..., 0]
        return (room[:1] if limit.at_end else room).min(axis=(0, 1))


def _limit_sds(trial: Trial) -> Array:
    """(limits, nodes): of the gap between each limit's sides, over the members."""
    goals = trial.mesh.schedule.goals
    sides = np.array([limit.column for limit in goals.limits], int)
    if not len(sides):
        return np.zeros((0, len(trial.grid)))
    variance = np.mean([_variance(trial, k, sides) for k in range(len(goals.scenarios))], axis=0)
    gaps = trial.observed[0][..., sides + 1] - trial.observed[0][..., sides]
    between_members = gaps.var(axis=0, ddof=min(1, len(gaps) - 1))
    return np.sqrt(variance + max(goals.calibration - 1, 0) * between_members).T


def _variance(trial: Trial, k: int, sides: Array) -> Array:
    """(nodes, limits) for one member."""
    schedule = trial.mesh.schedule
    scenario = schedule.goals.scenarios[k]
    if scenario.standing:
        picks = np.eye(len(scenario.system.model.observe))
        return scenario.standing.variance(
            "observed", trial.grid, trial.states[k], picks[sides + 1] - picks[sides]
        )
    member = scenario.member
    system = scenario.system
    factor = schedule.goals.calibration * member.calibration
    variance = np.zeros((len(trial.grid), len(sides)))
    if not member.variation and factor <= 1:
        return variance
    size = np.abs(trial.states[k]).max(axis=0)
    offsets = member.variation.offsets(trial.grid, elapsed=schedule.time) if member.variation else None
    stepper = Stepper.of(system.graph, trial.grid)
    scale = np.where(size > 0, size, 1.0)
    jacobian = sensitivity.along(stepper, "observed", trial.states[k], system.p, scale, offsets)
    of_gaps = jacobian[:, sides + 1] - jacobian[:, sides]
    _, of_theta, of_offsets = np.split(of_gaps, [len(size), len(size) + len(system.theta)], axis=-1)
    if member.variation:
        variance += factor * member.variation.variance(of_offsets)
    if member.posterior and factor > 1:
        variance += (factor - 1) * member.posterior.variance(of_theta)
    return variance


def _polynomial(time: Array, values: Array, weights: Array) -> str:
    """In Bernstein's form. Past the last time, which a free final time may reach, it stays as it is."""
    start = float(time[0])
    length = float(np.ptp(time))
    share = (time - start) / length
    powers = range(1, _DEGREE + 1)
    basis = np.array([math.comb(_DEGREE, k) * share**k * (1 - share) ** (_DEGREE - k) for k in powers]).T
    coefficients, _ = nnls(basis * weights[:, None], values * weights)
    s = f"min((t - {start!r})/{length!r}, 1)"
    terms = []
    for k, coefficient in zip(powers, coefficients):
        rest = f"*(1 - {s})^{_DEGREE - k}" if k < _DEGREE else ""
        terms.append(f"{float(coefficient) * math.comb(_DEGREE, k)!r}*{s}^{k}{rest}")
    return " + ".join(terms)
