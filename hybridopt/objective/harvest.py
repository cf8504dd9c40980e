"""What keeps a regression on a dozen results at harvest in check: a prior on its slopes, and its own misfit.

Both come from a ridge regression on the sketched courses. With standardised summaries Z, and y on the scale of its
noise model,

    y = intercept + Z·w + e,    w ~ N(0, τ²),    e ~ N(0, σ²),

and τ and σ are averaged over their marginal likelihood, since so few values leave its peak to chance.
"""

from typing import NamedTuple

import numpy as np

from ..base.records import Array
from ..dynamics.equations import column
from ..numerics.kernel import Kernel
from ..uncertainty.readings import Readings
from .scaling import Sketch, spread_of

# In sds of the results, each as likely as the next beforehand.
_SLOPE_SDS = np.geomspace(0.05, 2, 17)
_ERROR_SDS = np.geomspace(0.02, 2, 25)


class HarvestPrior(NamedTuple):
    """`guess`, `scale` and `precision` are for the estimated parameters at `places`.

    `misfit` is each observed variable's σ, on its noise model's scale, and 0 if it is no regression. Training weighs
    a result by no smaller an sd, or it would bend the kinetics to make up for what the regression lacks.
    """

    places: Array
    guess: Array
    scale: Array
    precision: Array
    misfit: Array

    @classmethod
    def of(cls, sketch: Sketch, readings: Readings, members: Array) -> "HarvestPrior":
        """`members` (runs, groups) says who is in which. What a group's own intercept explains is no misfit."""
        model = sketch.graph.model
        translation = model.variables.translation
        estimated = model.variables.estimated
        rows = []
        misfit = np.zeros(len(model.observe))
        for j, name in enumerate(model.observe):
            own = readings.variable == j
            if name not in translation.coefficients or not own.any():
                continue
            summaries = _summaries(sketch, name, readings.node[own])
            names = translation.coefficients[name]
            if names[0] in model.variables.effects_on:
                groups = members[readings.run[own]]
                summaries = np.c_[summaries, groups - groups.mean(axis=0)]
            stated = np.nan_to_num(readings.measured.sd * readings.slope)[own].mean()
            guess, sd, misfit[j] = _ridge(summaries, readings.target[own], stated)
            is_given = any(model.parameters[key].value for key in names)
            for k, key in enumerate(names):
                if key in estimated:
                    first = estimated[key].value if is_given else np.clip(guess[k], *estimated[key].bounds)
                    rows.append((list(estimated).index(key), first, sd[k], sd[k] ** -2 if k else 0))
        places, guess, scale, precision = np.reshape(rows, (-1, 4)).T
        return cls(places.astype(int), guess, scale, precision, misfit)


def _summaries(sketch: Sketch, name: str, nodes: Array) -> Array:
    """(nodes, inputs) of one regression."""
    graph = sketch.graph
    texts = graph.model.variables.translation.summaries[name]
    kernel = graph.once(
        ("summaries", name), lambda: Kernel(graph.arguments, [column(map(graph.equations, texts))])
    )
    values = kernel(sketch.states[nodes], sketch.grid.points[nodes], sketch.p)[0]
    return np.nan_to_num(values, posinf=0, neginf=0)


def _ridge(summaries: Array, results: Array, least_sd: float) -> tuple[Array, Array, float]:
    """The intercept and the slopes, the size to expect of each, and σ."""
    centre, spread = summaries.mean(axis=0), spread_of(summaries)
    standard = (summaries - centre) / spread
    size = max(results.std(), least_sd) or abs(results.mean()) or 1.0
    # The intercept takes up the mean, which leaves the contrasts between the results.
    contrasts = np.linalg.svd(np.ones((len(results), 1)))[0][:, 1:]
    strengths, directions = np.linalg.eigh(contrasts.T @ standard @ standard.T @ contrasts)
    along = directions.T @ contrasts.T @ results
    slope_sd, error_sd = np.meshgrid(size * _SLOPE_SDS, np.hypot(size * _ERROR_SDS, least_sd))
    variances = slope_sd[..., None] ** 2 * np.maximum(strengths, 0) + error_sd[..., None] ** 2
    deviance = np.sum(np.log(variances) + along**2 / variances, axis=-1)
    weights = np.exp((deviance.min() - deviance) / 2)
    tau, sigma = (float(np.average(own, weights=weights)) for own in (slope_sd, error_sd))
    normal = standard.T @ standard + (sigma / tau) ** 2 * np.eye(len(centre))
    slopes = np.linalg.solve(normal, standard.T @ (results - results.mean())) / spread
    # The summaries are not centred in the model, so the intercept must be free to move with the slopes.
    reach = np.linalg.norm([size, *(centre * tau / spread)])
    return np.r_[results.mean() - slopes @ centre, slopes], np.r_[reach, tau / spread], sigma
