"""Whole trajectories of a run, each simulated with its own draw of the unknowns.

The balances and the rates' bounds are not linearised. A learner is, in its weights alone: their posterior
describes its tangent, and weights drawn from it fit the training runs only there (Immer et al. 2021).

The same holds for parameters that the data leave wide open along a curved valley, or against a bound. That shows
as simulated draws which depart from the tangent by more than their whole sd, and the tangent is then used.
"""

import contextlib
import zlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..base.errors import HybridoptError
from ..base.records import Array
from ..dynamics.grid import Grid
from ..dynamics.setting import Setting
from ..dynamics.stepper import Stepper
from ..dynamics.system import System
from .description import ESTIMATES, Level, Uncertainty
from .propagation import accurate, propagated, variance_of

_AGREEMENT = 1e-3  # of a state's size in its draw, with twice the steps; the finer is then ten times as good
_DOUBLINGS = 4  # a draw that needs more steps is left to the adaptive integrator
_CHUNK = 4_000_000  # numbers in the p of the draws that are simulated at once
_PROBES = 40  # draws of the estimates alone


def generator(seed: Sequence[int], *names: str) -> np.random.Generator:
    """One stream for each set of names, so that no draw depends on the other runs or on their order."""
    return np.random.default_rng([*seed, *(zlib.crc32(name.encode(errors="replace")) for name in names)])


def unknowns_drawn(run: Uncertainty, count: int, seed: Sequence[int]) -> Array:
    """(draws, unknowns). With one seed, runs that share a source get the same values of it."""
    if run.root is not None:
        return generator(seed, run.run).normal(size=(count, run.size)) @ run.root.T
    parts = [np.zeros((count, 0))]
    for source in run.sources:
        owner = run.run if source.level is Level.RUN else source.group
        parts.append(generator(seed, source.name, owner).normal(size=(count, source.size)))
    return np.hstack(parts)


def sampled(run: Uncertainty, grid: Grid, z: Array) -> tuple[Array, bool]:
    """The reported values (draws, nodes, values) for these unknowns, and whether the estimates had to act linearly.

    The grid has a node at each of the run's edges. The values of a draw that fails are NaN.
    """
    states = run.mean.simulated(run.system, grid)
    stepper = accurate(Stepper.of(run.system.graph, grid), [run.mean], states, run.resolution)
    is_fitted = is_estimate(run)
    probes = np.vstack([np.zeros(run.size), unknowns_drawn(run, _PROBES, [0]) * is_fitted])
    (slopes,) = propagated([replace(run, root=None)], "reported", grid, states)
    slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
    mean, *probed = _simulated(run, stepper, probes)
    with np.errstate(all="ignore"):
        departures = probed - mean - np.moveaxis(slopes @ probes[1:].T, 2, 0)
        variance = variance_of(slopes if run.root is None else slopes @ run.root) + (_AGREEMENT * mean) ** 2
        is_sound = np.mean(departures**2, axis=(0, 1)) <= variance.mean(axis=0)
    if is_sound.all():
        return _simulated(run, stepper, z), False
    return _simulated(run, stepper, z * ~is_fitted) + np.moveaxis(slopes @ (z * is_fitted).T, 2, 0), True


def is_estimate(run: Uncertainty) -> Array:
    """For each unknown, whether it was estimated: by training or, all of them, by an update."""
    return run.where(lambda source: source.name == ESTIMATES or run.root is not None)


def for_draws(run: Uncertainty, z: Array) -> tuple[System, Setting]:
    """The system whose learners are linear in their weights, and its settings for these unknowns."""
    system = replace(run.system, tangent_at=run.system.theta) if run.system.learned else run.system
    settings = run.bounded(run.at(z))
    fixed = np.tile(system.p[len(run.system.p) :], (*settings.p.shape[:2], 1))
    return system, settings._replace(p=np.concatenate([settings.p, fixed], axis=2))


def _simulated(run: Uncertainty, stepper: Stepper, z: Array) -> Array:
    grid = stepper.grid
    size = len(run.system.p) + len(run.system.theta)
    parts = []
    for own in np.array_split(z, min(len(z), 1 + len(z) * len(grid) * size // _CHUNK)):
        system, settings = for_draws(run, own)
        with np.errstate(all="ignore"):
            states = _states(system, replace(stepper, graph=system.graph), settings)
            reported = settings.evaluate(system.graph, "reported", grid, states)
        reported[~np.isfinite(reported).all(axis=(1, 2))] = np.nan
        parts.append(reported)
    return np.concatenate(parts)


def _states(system: System, stepper: Stepper, settings: Setting) -> Array:
    """By fixed steps for all draws at once, with more of them for those that need it."""
    states = settings.stepped(stepper)
    left = np.arange(len(states))
    for _ in range(_DOUBLINGS):
        stepper = stepper.doubled
        coarse = states[left]
        states[left] = fine = settings.variant(left).stepped(stepper)
        agrees = np.abs(coarse - fine) <= _AGREEMENT * np.abs(fine).max(axis=1, keepdims=True)
        left = left[~agrees.all(axis=(1, 2))]
        if not len(left):
            break
    for k in left.tolist():
        states[k] = np.nan
        with contextlib.suppress(HybridoptError):
            states[k] = settings.variant(k).simulated(system, stepper.grid)
    return states
