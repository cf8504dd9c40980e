"""What is known of a new group before its runs are seen: the old posterior, and the ways in which it may differ."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ..base.errors import quietly
from ..base.records import Array
from ..methods.monitor import Monitor
from ..methods.training import Training
from ..model.experiment import Experiment
from ..numerics.subspaces import compressed
from ..objective.task import Task
from ..results.fit import FitRecord
from ..uncertainty.sources import root_of
from ..uncertainty.variation import Variation
from .evidence import Block, Kind, Sds
from .terms import LEVEL, Terms, places, with_parameters

KNOWN = Kind("known", 1.0, 0.0)
ESTIMATES = Kind("old estimates", 1.0, 0.7, most=3)
WEIGHTS = Kind("weights", 0.01, 1.3, most=0.5)
_LARGEST_EXPONENT = 30


@dataclass(frozen=True, eq=False)
class Prior:
    """The unknowns are those of `first`, moved by `directions @ w`. A positive parameter moves by a factor.

    Each w is normal, with the sd of its block.
    """

    terms: Terms
    first: Training
    directions: Array
    blocks: Sequence[Block]
    lower: Array
    upper: Array
    is_positive: Array
    variation: Variation | None  # the old random effects
    gains: Variation | None  # a relative change of 1 in each learned rate or, without any, in each parameter

    @classmethod
    def of(cls, old: FitRecord, experiments: Sequence[Experiment], terms: Terms, monitor: Monitor) -> "Prior":
        system = with_parameters(old.system, terms.effects)
        task = Task(system.model, experiments, default=old.noise.default)
        task.check_start(system)
        with quietly():
            starts = [old.start_rule.of(experiment) for experiment in experiments]
        first = Training.begin(
            task, system, np.array([own.values for own in starts]), 0.0, monitor, np.random.default_rng(0)
        )
        values, space = first.values, first.space()
        place = places(old.system, system)
        variables = system.model.variables
        names = list(variables.estimated)
        parameters = [k for k, name in enumerate(names) if name not in variables.auxiliary]
        sizes = np.where(values != 0, np.abs(values), 1.0)
        each = np.eye(len(values))

        parts = [
            (each[:, list(map(names.index, moves))] @ np.c_[list(moves.values())], block)
            for block, moves in terms.directions
        ]
        changing = [k for k, name in enumerate(names) if name not in variables.effects]
        parts += [(each[:, [k]] * sizes[k], Block(LEVEL, names[k])) for k in changing]
        parts.append((each[:, len(names) : task.n_theta], Block(WEIGHTS)))
        if old.posterior:
            root = old.posterior.predictive_root * np.sqrt(old.calibration)
            parts.append((each[:, place[: len(root)]] @ root, Block(ESTIMATES)))
        if task.local.size:
            roots = [root_of(start.covariance[np.ix_(task.local, task.local)]) for start in starts]
            parts.append((each[:, task.n_theta :] @ block_diag(*roots), Block(KNOWN)))
        is_estimated = np.array([experiment.origin == "estimated" for experiment in experiments])
        for name, state in zip(variables.integrated, np.eye(is_estimated.shape[1])):
            if (chosen := task.pack(0 * system.theta, is_estimated * state)).any():
                parts.append(((chosen * sizes)[:, None], Block(LEVEL, name)))

        rates = list(map(names.index, terms.levels.values())) or parameters
        duration = max(run.end_time - run.start_time for run in experiments)
        variation = old.variation
        return cls(
            terms,
            first,
            np.hstack([columns for columns, _ in parts]),
            [block for columns, block in parts for _ in columns.T],
            space.lower,
            space.upper,
            (space.lower == 0) & (values > 0) & (np.arange(len(values)) < len(names)),
            variation and replace(variation, entries=place[list(variation.entries)].tolist()),
            Variation(rates, sizes[rates], sizes[rates], duration) if rates else None,
        )

    def root(self, sds: Sds) -> Array:
        """Of the covariance of the move."""
        return compressed((self.directions * sds.of(self.blocks)).T).T

    def values(self, move: Array) -> tuple[Array, Array]:
        """The unknowns, and their slopes on the move."""
        start = self.first.values
        exponent = move / np.where(self.is_positive, start, np.inf)
        factor = np.exp(np.clip(exponent, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
        values = np.where(self.is_positive, start * factor, start + move)
        bounded = np.clip(values, self.lower, self.upper)
        return bounded, factor * (bounded == values)

    def move(self, values: Array) -> Array:
        start = self.first.values
        with np.errstate(all="ignore"):
            return np.where(self.is_positive, start * np.log(values / start), values - start)

    def at(self, earlier: Training) -> Training:
        """Where a training with further effects ended."""
        first = self.first
        place = places(earlier.system, first.system)[: earlier.task.n_theta]
        place = np.r_[place, first.task.n_theta : len(first.values)].astype(int)
        values = first.values.copy()
        values[place[place >= 0]] = earlier.values[place >= 0]
        return first.moved_to(values)
