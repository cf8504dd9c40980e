"""How far a recipe keeps from its constraints, because the next run will differ from the mean one.

Each inequality is tightened by `risk` times the sd that run-to-run variation gives it under a first solution.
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
_FAR_WEIGHT = 0.1  # keeps it from swinging elsewhere


def margins(trial: Trial) -> dict[Limit, str]:
    """An expression for each limit that needs a margin."""
    schedule = trial.mesh.schedule
    found = {}
    for limit, sd, size in zip(schedule.goals.limits, _limit_sds(trial), trial.limit_sizes):
        margin = schedule.problem.risk * np.nan_to_num(sd, posinf=0)
        if limit.equal or margin.max() <= ALLOWED * size:
            continue
        if limit.at_end:
            found[limit] = repr(float(margin[-1]))
        else:
            room = np.diff(trial.observed[0, ..., limit.sides]).min(axis=0)[:, 0]
            found[limit] = _polynomial(trial.grid.time, margin, np.where(room < _NEAR * sd, 1, _FAR_WEIGHT))
    return found


def _limit_sds(trial: Trial) -> Array:
    """(limits, nodes): of the gap between each limit's sides, over the members."""
    schedule = trial.mesh.schedule
    limits = schedule.goals.limits
    variances = np.zeros((len(limits), len(trial.grid)))
    for scenario, states in zip(schedule.goals.scenarios, trial.states):
        variation = scenario.member.variation
        if not variation or not limits:
            continue
        system = scenario.system
        size = np.abs(states).max(axis=0)
        offsets = variation.offsets(trial.grid, elapsed=schedule.time)
        stepper = Stepper.of(system.graph, trial.grid)
        jacobian = sensitivity.along(
            stepper, "observed", states, system.p, np.where(size > 0, size, 1.0), offsets
        )
        of_offsets = jacobian[..., len(size) + len(system.theta) :]
        for k, limit in enumerate(limits):
            of_gap = np.diff(of_offsets[:, limit.sides], axis=1)[:, 0]
            variances[k] += scenario.member.calibration * variation.variance(of_gap)
    return np.sqrt(schedule.goals.calibration * variances / len(trial.states))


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
