"""How the adapted kinetics differ from the old ones, in a few numbers."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.records import Array
from ..model.expressions import names_in
from ..numerics.kernel import Kernel
from ..results.fit import FitRecord
from ..results.transfer import Changed
from ..uncertainty.posterior import Z95

_TINY = 1e-300
_TELLING = 0.03  # a smaller sd of a shape's logarithm is not worth naming


def changes_of(old: Sequence[FitRecord], new: Sequence[FitRecord]) -> list[Changed]:
    """The mean over the members that have the first one's structure."""
    each = [_changes(before, after) for before, after in zip(old, new) if before.model == old[0].model]
    found = []
    for name in each[0]:
        factors, sds, shapes, through = zip(*(own[name] for own in each))
        factor, half = (
            float(np.mean(factors)),
            Z95 * float(np.sqrt(np.mean(np.square(sds)) + np.var(factors))),
        )
        if np.isfinite(factor + half):
            limits = {"lower": factor - half, "upper": factor + half}
            found.append(
                Changed(name=name, factor=factor, shape=np.mean(shapes), through=through[0], **limits)
            )
    return found


def _changes(old: FitRecord, new: FitRecord) -> dict[str, tuple[float, float, float, str]]:
    """Each one's factor, its sd, its shape, and what that goes through."""
    if not new.posterior or not new.courses:
        return {}
    graph, variables = new.system.graph, new.model.variables
    states = np.vstack([course.states for _, course in new.courses])
    rows = np.vstack([course.rows(graph.layout) for _, course in new.courses])
    root = new.posterior.predictive_root
    found: dict[str, tuple[Any, Any, float, str]] = {}
    estimated = list(variables.estimated)
    intercepts = [names[0] for names in variables.translation.coefficients.values()]
    for name, value in zip(old.model.variables.estimated, old.system.parameters):
        if value and (name not in variables.auxiliary or name in intercepts):
            k = estimated.index(name)
            shape, through = _shape_of(old, new, name, states, rows)
            found[name] = new.system.parameters[k] / value, np.linalg.norm(root[k] / value), shape, through
    before, after = (own.system.graph.evaluate("reported", states, rows, own.system.p) for own in (old, new))
    slopes = graph.jacobian("reported", "theta", states, rows, new.system.p)
    for name in variables.outputs:
        k = graph.reported_names.index(name)
        weights = before[:, k] / (before[:, k] @ before[:, k] + _TINY)
        factor = weights @ after[:, k]
        shape = np.linalg.norm(after[:, k] - factor * before[:, k]) / (np.linalg.norm(after[:, k]) + _TINY)
        through = _shape_of(old, new, name, states, rows)[1]
        found[name] = (
            factor,
            np.linalg.norm(weights @ slopes[:, k] @ root),
            float(np.nan_to_num(shape)),
            through,
        )
    return found


def _shape_of(old: FitRecord, new: FitRecord, name: str, states: Array, rows: Array) -> tuple[float, str]:
    """The largest sd that changed effects through one state or input give its logarithm, and that state or input."""
    graph, variables = new.system.graph, new.model.variables
    before = dict(zip(old.model.variables.estimated, old.system.parameters))
    moves = {
        key: value - before.get(key, 0) for key, value in zip(variables.estimated, new.system.parameters)
    }
    sums: dict[str, Array] = {}
    for key, effect in variables.effects_on.get(name, {}).items():
        for read in names_in(effect.where or "1")[:1]:
            where = Kernel(graph.arguments, [graph.equations(effect.where or "1")])(
                states, rows, new.system.p
            )[0]
            sums[read] = sums.get(read, 0) + moves.get(key, 0) * where
    leading = max(sums, key=lambda read: sums[read].std(), default="")
    size = round(float(sums[leading].std()), 12) if leading else 0.0
    return size, leading * (size > _TELLING)
