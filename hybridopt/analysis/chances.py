"""The chance that a new run meets all specifications at once, at any setting of the factors."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import RBFInterpolator
from scipy.stats import binom

from ..base.records import Array
from .space import Space

_RISK = 1e-3  # that a chance is put on the wrong side of the study's probability, before all draws are made
_GROWTH = 4  # of the number of draws, from one look to the next
_FILLING = 128  # points over the whole space, which set the scales
_FAILED = -1e3  # the slack of a draw that cannot be simulated
_STEEPNESS = 10.0  # a tenth of the training range counts as much as one scale of a response
_SMOOTHING = 1e-4  # for points that nearly coincide, and that differ by their number of draws


class Outlook(NamedTuple):
    """For each of some points.

    margin: the least slack that the study's share of the draws keep, each slack over its response's scale.
            It is not negative where the chance is at least the study's probability.
    """

    points: Array
    chance: Array
    each: Array  # (points, specifications): the chance of meeting it
    margin: Array
    draws: Array
    excess: Array  # see `Distance`
    cause: Array

    @property
    def is_acceptable(self) -> Array:
        return (self.margin >= 0) & (self.excess <= 0)

    @property
    def scores(self) -> Array:
        """(points, 2): both are not negative where a point is acceptable, and change smoothly enough to interpolate."""
        return np.arcsinh(np.c_[self.margin, -_STEEPNESS * self.excess])

    def where(self, index: Array | slice) -> "Outlook":
        return Outlook(*(column[index] for column in self))


class Chances:
    """Every point gets the same draws, and only as many of them as it takes to tell on which side it lies."""

    def __init__(self, space: Space) -> None:
        self.space = space
        study = space.study
        self.specifications = study.specifications
        variants = space.variants
        self._z = variants.unknowns(study.draws if variants.is_uncertain else 1, space.seed)
        self._known: list[Outlook] = []
        filling = space.filling(_FILLING)
        predicted = space.predictions(filling, "Design space")
        spread = np.nan_to_num(pd.DataFrame(self.slacks(predicted)).std().to_numpy())
        sizes = np.array([abs(own.bound) or 1.0 for own in self.specifications])
        self.scales = np.maximum(spread, 0.01 * sizes)
        self.at(filling, "Design space")

    @property
    def known(self) -> Outlook:
        """All points so far."""
        return Outlook(*map(np.concatenate, zip(*self._known)))

    def slacks(self, responses: Array) -> Array:
        """(..., specifications): by how much each is met."""
        place = self.space.responses.index
        slacks = [own.sign * (responses[..., place(own.response)] - own.bound) for own in self.specifications]
        return np.stack(slacks, axis=-1)

    def at(self, points: Array, label: str, in_full: bool = False) -> Outlook:
        space = self.space
        members, most = len(self._z), max(map(len, self._z.values()))
        probability = space.study.probability
        count = most if in_full else int(np.ceil(np.log(_RISK) / np.log(probability) / members))
        slacks = [np.zeros((0, len(self.specifications)))] * len(points)
        left, done = np.arange(len(points)), 0
        while len(left) and done < most:
            count = most if 2 * count > most else count
            z = {k: own[done:count] for k, own in self._z.items()}
            more = self.slacks(space.draws(points[left], z, label)) / self.scales
            for k, own in zip(left, np.nan_to_num(more, nan=_FAILED)):
                slacks[k] = np.vstack([slacks[k], own])[: space.study.draws]
            misses = np.array([(slacks[k].min(axis=1) < 0).sum() for k in left])
            expected = binom(count * members, 1 - probability)
            left = left[np.minimum(expected.cdf(misses), expected.sf(misses - 1)) > _RISK]
            done, count = count, _GROWTH * count
        least = [np.sort(own.min(axis=1)) for own in slacks]
        found = Outlook(
            points,
            np.array([np.mean(own >= 0) for own in least]),
            np.array([np.mean(own >= 0, axis=0) for own in slacks]),
            np.array([own[int(round((1 - probability) * len(own), 6))] for own in least]),
            np.array(list(map(len, slacks))),
            *space.distance(points, label),
        )
        self._known.append(found)
        return found

    def interpolant(self) -> RBFInterpolator:
        """Of the `scores` of all points so far. It only suggests where to simulate next."""
        known = self.known
        latest = len(known.points) - 1 - np.unique(known.points[::-1].round(6), axis=0, return_index=True)[1]
        return RBFInterpolator(
            known.points[latest], known.scores[latest], kernel="cubic", smoothing=_SMOOTHING
        )

    def limit_of(self, outlook: Outlook, k: int) -> str:
        """What makes a point unacceptable, or comes nearest to that."""
        if outlook.scores[k].argmin() == 1:
            return "training range" + f" ({outlook.cause[k]})" * bool(outlook.cause[k])
        return self.specifications[int(outlook.each[k].argmin())].text
