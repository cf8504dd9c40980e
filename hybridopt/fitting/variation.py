"""Estimates how runs differ, from what the fit leaves of each.

In the linearised fit a run's errors are Z·a + e. Its random effects a and the noise e are Gaussian, with a
variance for each effect's steady part, each one's drift, and each variable's noise. The EM algorithm
(Dempster, Laird and Rubin 1977) maximises their likelihood. They are kept only if they explain more than
chance would, so on a process without any there are none.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ..base.records import Array
from ..dynamics.setting import Setting
from ..dynamics.stepper import Stepper
from ..methods.training import Training
from ..objective.information import Information
from ..uncertainty.description import Level, Source
from ..uncertainty.propagation import slopes_on
from ..uncertainty.variation import Variation, rate_entries, rate_gains

_ITERATIONS = 25  # EM nears a variance of zero slowly, which suits a few runs that cannot show it to be zero
_CHANCE = 0.002  # of finding variation where there is none
_FEWEST_RUNS = 2  # one run cannot differ
_LEAST_NOISE = 1e-4  # of the variance that an unstated sd was estimated with
_STEPS = 16  # per run, at least: two for each stretch of a drift


class Effects(NamedTuple):
    """On the weighted residuals (residuals, unknowns), of the sources that differ from run to run."""

    residuals: Array
    offsets: Array  # of `unit`
    gains: Array  # of a relative error of 1 in each learned rate: the steady parts, then the drifts
    starts: Array  # of the first rows that were held
    unit: Variation  # random effects with sds of 1
    rows: list[Array]  # each run's

    def of(self, variation: Variation) -> Array:
        """Of random effects with these sds."""
        return self.offsets * np.r_[variation.steady, variation.drift][self.components]

    @property
    def components(self) -> Array:
        """For each of the offsets' unknowns, its variance component: an entry's steady part, or its drift."""
        count = len(self.unit.entries)
        unknowns = np.arange(self.offsets.shape[1])
        return unknowns % count + count * (unknowns >= count)


class RandomEffects(NamedTuple):
    variation: Variation
    noise: Array  # each variable's remaining variance, in units of the sds that training weighed it with
    scatter: Array  # their share in that of the information on theta; see `Posterior.scatter`


class _Run(NamedTuple):
    errors: Array
    effects: (
        Array  # of each unknown on each error: the random effects', then those of a first row that was held
    )
    variable: Array
    left: Array  # the share of each value's noise that the fit did not absorb


def random_effects(training: Training, information: Information, effects: Effects) -> RandomEffects | None:
    """None if noise explains the errors."""
    task = training.task
    entries = effects.unit.entries
    runs = _runs(training, information, effects)
    components = effects.components
    stated = np.bincount(task.readings.variable, task.readings.stated, len(task.model.observe)) > 0
    floor = np.where(stated, 1.0, _LEAST_NOISE)
    _, _, without = _em_fit(runs, np.zeros(2 * len(entries)), components, floor)
    variances, noise, likelihood = _em_fit(runs, _first_variances(runs, components), components, floor)
    # Half of the variances would be estimated as zero by chance, and then add nothing to the likelihood.
    if 2 * (likelihood - without) < chdtri(len(entries), _CHANCE):
        return None
    steady, drift = np.split(np.sqrt(variances), 2)
    variation = replace(effects.unit, steady=steady, drift=drift)
    scaled = effects.of(variation)
    scatter = [
        scaled[own].T @ information.rows[own] / np.sqrt(count)
        for own, count in zip(effects.rows, task.counts)
    ]
    return RandomEffects(variation, noise, np.vstack(scatter))


def _varying(training: Training, free: Array) -> list[int]:
    """The entries of p that may differ by run: the parameters and the learned rates that were not held."""
    system = training.system
    blocks = system.model.learn.items()
    is_trained = [free[system.graph.weights[name]].any() for name, block in blocks for _ in block.outputs]
    rates = [entry for entry, trained in zip(rate_entries(system), is_trained) if trained]
    variables = system.model.variables
    # One value per run cannot tell a regression's random effects from its noise.
    # A drift comes in steps, which could carry an event's threshold past its state unnoticed.
    steady = {*variables.auxiliary, *(name for trigger in variables.watched for name in trigger.reads)}
    entries = [
        *(k for k, name in enumerate(variables.estimated) if name not in steady),
        *rates,
    ]
    return [int(entry) for entry in entries if entry >= len(system.theta) or free[entry]]


def effects_along(training: Training, states: Array, free: Array) -> Effects | None:
    """`states` are the runs by the adaptive integrator. It is None where nothing can differ between them."""
    task = training.task
    entries = _varying(training, free)
    if len(task.experiments) < _FEWEST_RUNS or not entries:
        return None
    system = training.system
    size = states.shape[1]
    duration = max(experiment.end_time - experiment.start_time for experiment in task.experiments)
    unit = Variation(entries, np.ones(len(entries)), np.ones(len(entries)), duration)
    rates, gains = rate_gains(system)
    variations = [unit, Variation(rates.tolist(), gains, gains, duration)] if len(rates) else [unit]
    held = task.start_variance.copy()
    held[:, task.local] *= ~free[task.n_theta :].reshape(len(held), len(task.local))
    sources = []
    for experiment, variance in zip(task.experiments, held):
        own = [
            variation.source("", Level.RUN, size, experiment.start_time, beyond=False)
            for variation in variations
        ]
        sources.append([Source.steady("", Level.RUN, np.diag(np.sqrt(variance))), *own])
    stepper, at_nodes, kept = _finer(training.objective.stepper, states, system.p)
    settings = [Setting.constant(0.0, states[0], system.p)] * len(sources)
    slopes = np.vstack([own.values for own in slopes_on(sources, settings, stepper, "compared", at_nodes)])
    weighted = training.objective.observations.weights @ slopes[kept].reshape(-1, slopes.shape[2])
    if not np.isfinite(weighted).all():
        return None
    starts, offsets, of_gains = np.hsplit(weighted, [size, size + sources[0][1].size])
    rows = np.split(np.arange(len(weighted)), np.searchsorted(task.readings.run, np.arange(1, len(sources))))
    compared = task.graph.evaluate("compared", states, task.grid.points, system.p)
    residuals = training.objective.observations.residuals(compared)
    return Effects(residuals, offsets, of_gains, starts, unit, rows)


def _finer(stepper: Stepper, states: Array, p: Array) -> tuple[Stepper, Array, Array]:
    """On a grid that resolves a drift, with the states at its nodes, and where the former nodes are in it."""
    pieces = stepper.grid.steps_for(_STEPS)
    stepper = replace(stepper, steps=pieces * -(-stepper.steps // pieces))
    grid, kept = stepper.grid.split(pieces)
    steps = np.repeat(stepper.steps // pieces, pieces)
    at_nodes = stepper.fine_states(states, p)[np.cumsum(steps) - steps]
    return Stepper(stepper.graph, grid, steps, stepper.scheme), at_nodes, kept


def _runs(training: Training, information: Information, effects: Effects) -> list[_Run]:
    task = training.task
    errors = effects.residuals
    runs = []
    for rows, count in zip(effects.rows, task.counts):
        own = information.unabsorbed(np.c_[effects.offsets[rows], effects.starts[rows]], rows)
        left = 1 - information.leverage[rows]
        runs.append(
            _Run(errors[rows] / np.sqrt(count), own / np.sqrt(count), task.readings.variable[rows], left)
        )
    return runs


def _first_variances(runs: list[_Run], components: Array) -> Array:
    """Each alone would explain a part of the errors, but none a change as large as its entry is uncertain."""
    squares = np.sum([run.errors @ run.errors for run in runs])
    effects = np.sum([np.sum(run.effects[:, : len(components)] ** 2, axis=0) for run in runs], axis=0)
    total = np.bincount(components, effects)
    return np.where(total > 1e-12 * total.max(), squares / len(total) / np.maximum(total, 1e-300), 0)


def _em_fit(
    runs: list[_Run], variances: Array, components: Array, floor: Array
) -> tuple[Array, Array, float]:
    """The variance components, each variable's noise variance, and their log-likelihood."""
    size = len(floor)
    fixed = np.ones(runs[0].effects.shape[1] - len(components))
    freedom = np.sum([np.bincount(run.variable, run.left, size) for run in runs], axis=0)
    noise = np.ones(size)
    for _ in range(_ITERATIONS if variances.any() else 3):
        sd = np.r_[np.sqrt(variances)[components], fixed]
        squares = np.zeros(size)
        moments = np.zeros(len(sd))
        likelihood = 0.0
        for run in runs:
            effects = run.effects * sd
            weight = 1 / noise[run.variable]
            precision = effects.T @ (effects * weight[:, None]) + np.eye(len(sd))
            covariance = np.linalg.inv(precision)
            mean = covariance @ (effects.T @ (weight * run.errors))
            remaining = run.errors - effects @ mean
            uncertain = np.sum(effects @ covariance * effects, axis=1)
            squares += np.bincount(run.variable, remaining**2 + uncertain, size)
            moments += mean**2 + covariance.diagonal()
            likelihood -= 0.5 * (weight @ remaining**2 + mean @ mean + np.linalg.slogdet(precision)[1])
        likelihood -= 0.5 * freedom @ np.log(noise)
        noise = np.maximum(np.where(freedom >= 1, squares / np.maximum(freedom, 1), 1.0), floor)
        variances = (
            variances
            * np.bincount(components, moments[: len(components)])
            / np.bincount(components)
            / len(runs)
        )
    return variances, noise, likelihood
