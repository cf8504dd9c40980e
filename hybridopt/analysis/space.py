"""A study's factors as a unit cube, in which a run's responses are simulated."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy.stats import qmc

from ..base.errors import InputError, located, warn
from ..base.records import EMPTY, Array, require
from ..control.decisions import tidy
from ..data.read import Data
from ..jobs.parallel import Failure, run_jobs
from ..model.experiment import Experiment
from ..model.expressions import names_in
from ..model.model import Model
from ..prediction.interface import Result
from ..results.predictor import Predictor
from ..uncertainty.identity import training_run
from .changes import Change
from .domain import Distance, Domain
from .recipe import recipe_of
from .settings import require_number
from .study import Factor, Response, Study
from .variants import Batch, Variants, one_run
from .widening import factors_for, shortfalls

_LANES = 4096  # simulated at once; more no longer fit in the cache
_TO_THE_END = 6  # intervals, where no response needs the course
_PER_JOB = 16  # batches
_SAME = 1e-3  # of a factor's range: a recipe that varies by less has one value
_PROBES = 8  # settings at which the draws' spread is set beside the left-out errors
_INTERVALS = (30, 60, 120, 240, 480, 1999)  # the last only checks the others, and shares no time with them
_PEAK = 0.005  # of a response's span over a run: so much of its top may be missed
_ROUNDING = 1e-4  # of a response: the integrator's error

Found = TypeVar("Found")


@dataclass(frozen=True, eq=False)
class Space:
    """A point has a number from 0 to 1 for each factor. The goals are the observed variables, then the responses."""

    study: Study
    variants: Variants
    set_levels: Array
    seed: int
    jobs: int = 1
    scheduler: str | None = None
    shortfalls: Mapping[str, float] = EMPTY

    @classmethod
    def of(
        cls, source: Predictor, study: Study, recipe: Data, seed: int, jobs: int, scheduler: str | None
    ) -> "Space":
        result, experiment = one_run(source, recipe, study.run)
        model = result.model
        changes = []
        for name, factor in study.factors.items():
            with located(f"factors: {name}"):
                changes.append(factor.change(name))
                require_number(model, changes[-1].column)
                changes[-1].target(model)
        _require_apart(model, list(study.factors), changes)
        responses = study.all_responses
        for response in responses:
            if response.when != "end" and not set(names_in(response.text)).isdisjoint(model.variables.final):
                raise InputError(
                    f"subject_to: '{response.text}' has a value only at harvest. Move it to at_end."
                )
        variants = Variants.of(
            result, _as_new(result, experiment), changes, [*model.observe, *(own.text for own in responses)]
        )
        levels = []
        for k, (name, factor) in enumerate(study.factors.items()):
            with located(f"factors: {name}"):
                levels.append(_set_level(variants, k, factor, experiment))
        space = cls(study, variants, np.array(levels), seed, jobs, scheduler)
        probes = space.levels(space.filling(_PROBES))
        return replace(
            space,
            variants=space.finding_peaks(np.vstack([space.set_levels, probes])),
            shortfalls=shortfalls(variants, variants.batch(probes)),
        )

    def finding_peaks(self, levels: Array) -> Variants:
        """With times so close that a highest or lowest value is not missed, as where a substrate runs out."""
        if all(own.when == "end" for own in self.responses):
            return self.variants
        member = next(iter(self.variants.runs))
        *candidates, finest = (replace(self.variants, intervals=own) for own in _INTERVALS)
        courses = finest.along(member, finest.batch(levels), ["observed"])[0]
        spans = np.nan_to_num(np.ptp(courses, axis=1))[:, -len(self.responses) :].max(axis=0)
        peaks = self._reduced(courses)
        for variants in candidates:
            missed = np.abs(
                self._reduced(variants.along(member, variants.batch(levels), ["observed"])[0]) - peaks
            )
            if not (missed > _PEAK * spans + _ROUNDING * np.abs(peaks)).any():
                return variants
        warn(
            f"a specification that holds throughout has so sharp a peak that {_INTERVALS[-2]} times miss its top. "
            "Leave a margin in its limit."
        )
        return candidates[-1]

    @property
    def names(self) -> list[str]:
        return list(self.study.factors)

    @cached_property
    def ranges(self) -> Array:
        """The lowest levels, and the highest."""
        return np.array([factor.range for factor in self.study.factors.values()]).T

    @property
    def set_point(self) -> Array:
        low, high = self.ranges
        return (self.set_levels - low) / (high - low)

    @cached_property
    def responses(self) -> list[Response]:
        return self.study.all_responses

    def levels(self, points: Array) -> Array:
        low, high = self.ranges
        return tidy(low + points * (high - low))

    def table(self, points: Array) -> pd.DataFrame:
        """Their levels, by factor."""
        return pd.DataFrame(self.levels(points), columns=self.names)

    def recipe(self, point: Array) -> pd.DataFrame:
        levels = self.levels(point)
        return recipe_of(
            self.variants.result.model, self.variants.changed(levels), self.variants.starts(levels)
        )

    def filling(self, count: int, size: int | None = None) -> Array:
        """Points of a Sobol sequence. Their count is a power of two."""
        return qmc.Sobol(size or len(self.names), seed=self.seed).random(count)

    def _each(
        self, variants: Variants, work: Callable[[Batch], Found], points: Array, lanes: int, label: str
    ) -> list[Found]:
        """What `work` makes of these points, batch by batch. It simulates so many `lanes` at once for each."""
        size = max(1, _LANES // lanes)
        batches = [self.levels(points[first : first + size]) for first in range(0, len(points), size)]
        is_long = len(batches) > _PER_JOB
        step = _PER_JOB if is_long and (self.jobs != 1 or self.scheduler) else 1
        jobs = [
            functools.partial(_worked, variants, work, batches[first : first + step])
            for first in range(0, len(batches), step)
        ]
        found = []
        for outcome in run_jobs(jobs, label, *((self.jobs, self.scheduler) if is_long else ())):
            if isinstance(outcome, Failure):
                raise outcome.error("")
            found += outcome
        return found

    def predictions(self, points: Array, label: str) -> Array:
        """(points, responses): the members' mean."""
        return np.vstack(self._each(self._for_responses, self._predicted, points, 4, label))

    def draws(self, points: Array, z: Mapping[int, Array], label: str) -> Array:
        """(points, draws, responses), with at least the spread of the left-out errors."""
        return np.vstack(
            self._each(
                self._for_responses,
                functools.partial(self._drawn, z),
                points,
                max(map(len, z.values())),
                label,
            )
        )

    def distance(self, points: Array, label: str) -> Distance:
        return Distance(
            *map(
                np.concatenate,
                zip(*self._each(self.variants, Domain(self.variants).distance, points, 4, label)),
            )
        )

    def _predicted(self, batch: Batch) -> Array:
        return self._reduced(self.variants.means(batch, self._nodes).mean(axis=0))

    def _drawn(self, z: Mapping[int, Array], batch: Batch) -> Array:
        values = self._reduced(self.variants.drawn(batch, z, self._nodes))
        if (self._widening == 1).all():
            return values
        mean = self._predicted(batch)[:, None]
        return mean + self._widening * (values - mean)

    @cached_property
    def _widening(self) -> Array:
        return factors_for(self.variants, self.shortfalls, [own.text for own in self.responses])

    @cached_property
    def _for_responses(self) -> Variants:
        return self.variants if self._nodes == slice(None) else replace(self.variants, intervals=_TO_THE_END)

    @property
    def _nodes(self) -> slice:
        return slice(-1, None) if all(own.when == "end" for own in self.responses) else slice(None)

    def _reduced(self, goals: Array) -> Array:
        """From (..., nodes, goals)."""
        along = np.moveaxis(goals[..., -len(self.responses) :], (-1, -2), (0, 1))
        taken = {
            "end": lambda own: own[-1],
            "highest": lambda own: own.max(0),
            "lowest": lambda own: own.min(0),
        }
        values = np.stack(
            [taken[response.when](own) for response, own in zip(self.responses, along)], axis=-1
        )
        return np.where(np.isfinite(values), values, np.nan)


def _worked(variants: Variants, work: Callable[[Batch], Found], batches: Sequence[Array]) -> list[Found]:
    return [work(variants.batch(levels)) for levels in batches]


def _as_new(result: Result, run: Experiment) -> Experiment:
    """A training run lends its recipe and its start, but not what was estimated for it alone."""
    if training_run(run, result.runs, result.identities) is None:
        return run
    return replace(run, name=f"new {run.name}", history=run.history.where(run.history.opening))


def _require_apart(model: Model, names: Sequence[str], changes: Sequence[Change]) -> None:
    for k, later in enumerate(changes):
        for name, earlier in zip(names, changes[:k]):
            covers = later.first <= earlier.first and earlier.last <= later.last
            require(
                not (later.how == "value" and covers and later.target(model) == earlier.target(model)),
                f"factors: '{names[k]}' sets {later.column} anew, so '{name}' does nothing. Swap them, or drop one.",
            )


def _set_level(variants: Variants, k: int, factor: Factor, run: Experiment) -> float:
    """The level at which a factor leaves the recipe as it is, unless it states one. Its range is checked too."""
    change = variants.changes[k]
    model = variants.result.model
    low, high = factor.range

    def alone(level: float) -> Array:
        return np.where(np.arange(len(variants.changes)) == k, level, np.nan)

    for level in factor.range:
        variants.check(alone(level))
        variants.changed(alone(level))
    for doubt in dict.fromkeys(own for level in factor.range for own in change.doubts(model, run, level)):
        warn(doubt)
    if factor.set_point is not None:
        return factor.set_point
    level = float(factor.how == "scale")
    if factor.how == "value":
        start = change.target(model).start
        values = np.array([variants.start_values()[start]]) if start else change.values_in(model, run)
        require(
            values.size and np.ptp(values) <= _SAME * (high - low),
            f"'{change.column}' has no single value in the recipe{' in that time' * change.is_timed}. "
            "Give its range as a scale or a shift, limit it by from and until, or state its set_point.",
        )
        level = float(np.median(values))
    require(
        low - _SAME * (high - low) <= level <= high + _SAME * (high - low),
        f"the recipe has it at {level:.4g}, outside the range from {low:g} to {high:g}. "
        "Widen the range, which is in the model's unit, or state a set_point.",
    )
    return float(np.clip(level, low, high))
