"""A cubic smoothing spline that knows about feeds and boluses.

The unknown is the volumetric rate r(t), and its roughness ∫r'² is penalised. The concentration follows
from r through the transport terms, so it jumps at a bolus while the rate does not. With no transport this
is the classical smoothing spline.
"""

from dataclasses import dataclass

import numpy as np

from ..base.records import Array


@dataclass(frozen=True)
class Transport:
    """Over each step, c becomes keep·c + gain; of what reacts at the step's start, the share `flow_keep` stays."""

    time: Array
    keep: Array
    gain: Array
    flow_keep: Array

    @classmethod
    def none(cls, time: Array) -> "Transport":
        return cls(time, np.ones(len(time)), np.zeros(len(time)), np.ones(len(time)))


def smooth(
    transport: Transport, node: Array, values: Array, sd: Array, sd_is_known: bool
) -> tuple[Array, Array]:
    """Concentrations and rates (times, draws) for `values` (measurements, draws) taken at the times `node`.

    The smoothness is chosen on the first column, by restricted maximum likelihood.
    """
    width, size = np.diff(transport.time), len(transport.time)
    # Coefficients: the first concentration, the first rate, and the rate's change over each step.
    rate = np.c_[np.zeros(size), np.tril(np.ones((size, size))) * np.r_[1.0, np.sqrt(width)]]
    level, fed = np.zeros((size, size + 1)), np.zeros(size)
    level[0, 0] = 1.0
    for k, h in enumerate(width):
        level[k + 1] = transport.keep[k] * level[k] + h / 2 * (transport.flow_keep[k] * rate[k] + rate[k + 1])
        fed[k + 1] = transport.keep[k] * fed[k] + transport.gain[k]
    design, data = level[node] / sd[:, None], (values - fed[node, None]) / sd[:, None]
    trend, rough = design[:, :2], design[:, 2:]
    contrasts = np.linalg.qr(trend, mode="complete")[0][:, 2:]
    changes = np.zeros((size - 1, data.shape[1]))
    if contrasts.size:
        left, singular, right = np.linalg.svd(contrasts.T @ rough, full_matrices=False)
        projected = left.T @ contrasts.T @ data
        unexplained = max(np.sum((contrasts.T @ data[:, 0]) ** 2) - np.sum(projected[:, 0] ** 2), 0.0)
        # From the smoothest curve to one through every point, in steps of a quarter decade.
        variance = np.logspace(-3, 12, 61)[:, None] / max(singular[0], 1e-150) ** 2
        spread = 1 + variance * singular**2
        misfit = np.sum(projected[:, 0] ** 2 / spread, axis=1) + unexplained
        score = np.log(spread).sum(axis=1) + (
            misfit if sd_is_known else contrasts.shape[1] * np.log(misfit + 1e-300)
        )
        best = score.argmin()
        changes = right.T @ ((variance[best] * singular / spread[best])[:, None] * projected)
    coefficients = np.vstack([np.linalg.lstsq(trend, data - rough @ changes, rcond=None)[0], changes])
    return fed[:, None] + level @ coefficients, rate @ coefficients
