"""What a fit leaves unknown about a run, before any of that run's readings is seen.

all runs   the estimates, and the model's own error
a group    its effects, if training has not seen it
one run    its start values, its random effects, and its deviation from a correction
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Protocol

import numpy as np
from scipy.linalg import block_diag

from ..base.records import EMPTY, Array
from ..dynamics.setting import Setting
from ..dynamics.system import System
from ..model.discrepancy import correction_of
from .between_groups import BetweenGroups
from .description import ESTIMATES, Level, Source, Uncertainty
from .noise import Noise
from .posterior import Posterior, widening
from .starts import ENOUGH_RUNS, Start, StartRule, guess_sd
from .variation import Variation


class Estimates(Protocol):
    """One set of balances with all that training found out about it."""

    @property
    def system(self) -> System: ...
    @property
    def start_rule(self) -> StartRule: ...
    @property
    def posterior(self) -> Posterior | None: ...
    @property
    def variation(self) -> Variation | None: ...
    @property
    def model_error(self) -> Variation | None: ...
    @property
    def between_groups(self) -> BetweenGroups | None: ...
    @property
    def calibration(self) -> float: ...
    @property
    def resolution(self) -> Array | None: ...


def certain(fit: Estimates, run: str, time: float, start: Array, noise: Noise) -> Uncertainty:
    """With no source: for a prediction that needs no interval."""
    mean = Setting.constant(time, start, fit.system.p)
    return Uncertainty(
        run=run, system=fit.system, mean=mean, sources=(), noise=noise, resolution=fit.resolution
    )


def prior(
    fit: Estimates,
    run: str,
    time: float,
    start: Start,
    noise: Noise,
    factor: float,
    in_sample: bool = False,
    unseen_groups: Mapping[str, str] = EMPTY,
) -> Uncertainty:
    """For a run that starts at `time`. `factor` is on the variances, beyond the fit's own calibration.

    `in_sample` is for a training run, whose random effects the estimates have partly absorbed. Runs with the same
    `unseen_groups` share those groups' effects.
    """
    states = len(start.values)
    root = _estimates_root(fit)
    following = start.slopes @ root if start.slopes.size else np.zeros((states, root.shape[1]))
    own_start = Source.steady(ESTIMATES if in_sample else "start", Level.RUN, root_of(start.covariance))
    # A factor below 1 says that the linearised posterior is too wide, and nothing of a first row's noise.
    widened = max(fit.calibration, 1)
    sources = [
        Source.steady(ESTIMATES, Level.ALL_RUNS, following, root).scaled(factor * fit.calibration),
        own_start.scaled(max(factor * widened, 1)),
    ]
    if fit.variation:
        effects = _predictive(fit.variation, len(fit.start_rule.runs), in_sample)
        sources.append(effects.source("random effects", Level.RUN, states, time).scaled(factor * widened))
    if fit.model_error:
        sources.append(fit.model_error.source("model error", Level.ALL_RUNS, states, time).scaled(factor))
    if fit.between_groups:  # left-out runs of known groups say nothing of it, so it takes no factor
        sources += fit.between_groups.sources(fit.system.model, unseen_groups)
    return replace(certain(fit, run, time, start.values, noise), sources=sources)


def with_deviation(run: Uncertainty) -> Uncertainty:
    """With the source that its model's correction brings, if that has one."""
    correction = correction_of(run.system.model)
    if not correction:
        return run
    each = (root_of(term.deviation.correlation(correction.knots)) for term in correction.terms.values())
    root = block_diag(*each)
    source = Source.steady("deviation", Level.RUN, np.zeros((len(run.start), len(root))), root)
    source = replace(source, entries=np.array(run.system.graph.deviations))
    return replace(run, sources=[*run.sources, source])


def _predictive(variation: Variation, runs: int, in_sample: bool = False) -> Variation:
    """For one run's deviation from the fit, where this many runs gave the variances.

    A new run's steady part is widened to Student's t. A training run deviates by (1 - 1/runs) of its variance,
    of which the estimates' own error counts 1/runs.
    """
    if in_sample:
        left = np.sqrt(max(1 - 2 / runs, 1 / runs))
        return replace(variation, steady=left * variation.steady, drift=left * variation.drift)
    return replace(variation, steady=widening(max(runs, ENOUGH_RUNS) - 1) * variation.steady)


def _estimates_root(fit: Estimates) -> Array:
    theta = fit.system.theta
    if fit.start_rule.fitted is None:
        return np.diag(guess_sd(theta))
    return fit.posterior.predictive_root if fit.posterior else np.zeros((len(theta), 0))


def root_of(covariance: Array) -> Array:
    """With a column for each value that is not known. It is taken of the correlations, since units differ."""
    sd = np.sqrt(np.maximum(covariance.diagonal(), 0))
    uncertain = sd > 0
    correlation = covariance[np.ix_(uncertain, uncertain)] / np.outer(sd[uncertain], sd[uncertain])
    strengths, directions = np.linalg.eigh(correlation)
    root = np.zeros((len(sd), uncertain.sum()))
    root[uncertain] = sd[uncertain, None] * directions * np.sqrt(np.maximum(strengths, 0))
    return root
