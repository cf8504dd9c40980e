"""How far a changed run lies from the training runs: in a learner's inputs, in its totals, and in what is changed."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base.records import Array
from ..control.history import courses_of
from ..control.totals import SET_POINT, amounts_in, totals, was_never_varied
from ..dynamics.graph import Row
from ..prediction.courses import Course
from ..prediction.forecasting import QUORUM
from ..prediction.interface import has_learner
from ..prediction.region import MARGIN
from .changes import DURATION
from .variants import Batch, Variants

SAME_START = 0.05  # of a start value: about what runs of one recipe differ by
_FAR = 1e3  # the excess of a course that cannot be simulated


class Distance(NamedTuple):
    """For each variant. A positive `excess` extrapolates, and counts in widths of the range that `cause` leaves."""

    excess: Array
    cause: Array


@dataclass(frozen=True, eq=False)
class Domain:
    variants: Variants

    def distance(self, batch: Batch) -> Distance:
        found = [("", np.full(len(batch.levels), -1.0)), *self._of_learners(batch), *self._of_courses(batch)]
        excess = np.nan_to_num([own for _, own in found], nan=_FAR, posinf=_FAR)
        causes = np.array([np.broadcast_to(np.asarray(label, object), len(own)) for label, own in found])
        worst = excess.argmax(axis=0), np.arange(len(batch.levels))
        return Distance(excess[worst], np.where(excess[worst] > 0, causes[worst], ""))

    def never_varied(self, batch: Batch) -> list[str]:
        """The delayed flows and inputs that had one course in all training runs, and have another in a variant."""
        result = self.variants.result
        runs = list(courses_of(result).values())
        if not runs or not has_learner(result):
            return []
        delayed = {own.column for own in self.variants.changes if own.how == "delay"}
        names = [name for name in result.model.variables.signals if name in delayed]
        courses = self._courses(batch) if names else []
        return [
            name for name in names if any(was_never_varied(result.model, name, own, runs) for own in courses)
        ]

    def _of_learners(self, batch: Batch) -> Iterator[tuple[Array, Array]]:
        """As a prediction's `extrapolates`: at some time, a quorum of the members find their inputs new."""
        each, labels = [], []
        for k in self.variants.runs:
            region = self.variants.result.members[k].region
            if region is None or not len(region.labels):
                each.append(np.full(batch.time.shape, -1.0))
                labels.append(np.full(batch.time.shape, "", object))
                continue
            along = self.variants.along(k, batch, ["features"])[0] @ region.directions.T
            low, high = region.limits()
            excess = np.nan_to_num(np.maximum(low - along, along - high) / region.width, nan=_FAR)
            each.append(excess.max(axis=2))
            labels.append(np.array(region.labels, object)[excess.argmax(axis=2)])
        deciding = np.argsort(each, axis=0)[-1 - int(QUORUM * len(each))]
        excess = np.take_along_axis(np.array(each), deciding[None], 0)[0]
        variant, node = np.arange(len(excess)), excess.argmax(axis=1)
        yield np.array(labels)[deciding[variant, node], variant, node], excess[variant, node]

    def _of_courses(self, batch: Batch) -> Iterator[tuple[str, Array]]:
        model = self.variants.result.model
        runs = list(courses_of(self.variants.result).values())
        if not runs:
            return
        courses = self._courses(batch)
        amounts = [amounts_in(model, course) for course in courses]
        unchanged = self._courses(self.variants.unchanged)[0]
        for total in totals(model, unchanged, runs):
            if (
                total.name == DURATION and not model.variables.final
            ):  # a shorter run is the start of a longer one
                total = total._replace(low=-total.high)
            yield (
                f"the {total.name}",
                _excess(np.array([[own[total.name]] for own in amounts]), *total.limits),
            )
        for name in model.inputs:
            k = model.variables.signals.index(name)
            if name not in model.variables.responses:
                seen = np.concatenate([run.signals[:, k] for run in runs])
                values = np.array([course.signals[:, k] for course in courses])
                yield f"'{name}'", _excess(values, *widened(seen, SET_POINT))
        for k, name in enumerate(model.variables.integrated):
            if any(change.target(model).start == name for change in self.variants.changes):
                seen = np.array([run.states[0, k] for run in runs])
                values = np.array([course.states[:1, k] for course in courses])
                yield f"the start value of '{name}'", _excess(values, *widened(seen, SAME_START))

    def _courses(self, batch: Batch) -> list[Course]:
        """As the first member predicts them."""
        k, run = next(iter(self.variants.runs.items()))
        states, moved = self.variants.along(k, batch, ["x", "moved"])
        names = list(run.system.model.variables.integrated)
        states = states[:, :, [names.index(name) for name in self.variants.result.model.variables.integrated]]
        layout = run.system.graph.layout
        signals = (
            batch.rows[:, :, layout.value]
            + batch.rows[:, :, [Row.width]] / 2 * batch.rows[:, :, layout.slope]
        )
        return list(map(Course, batch.time, states, signals, moved))


def widened(seen: Array, least: float) -> tuple[float, float]:
    """The range that counts as that of these training values. Its slack is at `least` this share of their size."""
    slack = max(MARGIN * np.ptp(seen), least * np.abs(seen).max())
    return seen.min() - slack, seen.max() + slack


def _excess(values: Array, low: float, high: float) -> Array:
    """The largest in each row. What is zero in all training runs, and here too, is well inside."""
    excess = np.maximum(low - values, values - high).max(axis=1)
    return excess / (high - low) if high > low else np.where(excess > 0, 1.0, -1.0)
