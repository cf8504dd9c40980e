"""The limits beyond which a page says that it extrapolates. They are those of `analysis/domain.py`.

A start value counts where it is changed, as there, and also where the recipe gives it.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...analysis.changes import DURATION
from ...analysis.domain import SAME_START, widened
from ...analysis.study import Factor
from ...base.records import Array
from ...control.history import courses_of
from ...control.totals import SET_POINT, totals, was_never_varied
from ...dynamics.grid import Grid
from ...model.experiment import Experiment
from ...model.model import Model
from ...prediction.courses import Course
from ...prediction.interface import Result, has_learner


def domain_of(
    result: Result, run: Experiment, starts: Mapping[str, float], factors: Mapping[str, Factor]
) -> dict[str, Any] | None:
    """There is none without training runs."""
    model = result.model
    variables = model.variables
    runs = list(courses_of(result).values())
    if not runs:
        return None
    unseen = {own.unseen: column for column, own in variables.groupings.items()}
    inputs = [(k, name) for k, name in enumerate(model.inputs) if name not in (*variables.responses, *unseen)]
    delays = [(k, own.change(name), own.range) for k, (name, own) in enumerate(factors.items()) if own.delay]
    amounts = totals(model, _course(model, run, starts), runs)
    may_be_less = () if variables.final else (DURATION,)  # a shorter run is the start of a longer one
    return {
        "flows": list(variables.flows),
        "totals": [
            _limit(
                own.name,
                own.unit,
                [own.low, own.high],
                [-np.inf if own.name in may_be_less else own.limits[0], own.limits[1]],
            )
            for own in amounts
        ],
        "inputs": [
            {"signal": k} | _seen(model, name, np.concatenate([own.signals[:, k] for own in runs]), SET_POINT)
            for k, name in inputs
        ],
        "unseenGroups": [
            {"signal": variables.signals.index(name), "name": own} for name, own in unseen.items()
        ],
        "starts": [
            {"isGiven": bool(run.origin[k] == "column")}
            | _seen(model, name, np.array([own.states[0, k] for own in runs]), SAME_START)
            for k, name in enumerate(variables.integrated)
        ],
        "untriedDelays": [
            {"slider": k, "name": change.column}
            for k, change, ends in delays
            if has_learner(result) and change.column in variables.signals
            for changed in [[change.applied(model, change.target(model), run, level) for level in ends]]
            if any(
                was_never_varied(model, change.column, _course(model, own, starts), runs) for own in changed
            )
        ],
    }


def _course(model: Model, run: Experiment, starts: Mapping[str, float]) -> Course:
    """What is done in a run. Its states stay at their start."""
    grid = Grid.of(model, [run])
    states = np.tile([starts[name] for name in model.variables.integrated], (len(grid), 1))
    return Course(grid.time, states, grid.middle[:, grid.layout.value], grid.rows[:, grid.layout.events])


def _seen(model: Model, name: str, values: Array, least: float) -> dict[str, Any]:
    return _limit(
        name, model.variables.unit(name) or "", [values.min(), values.max()], widened(values, least)
    )


def _limit(name: str, unit: str, seen: Sequence[float], limits: Sequence[float]) -> dict[str, Any]:
    return {"name": name, "unit": unit, "seen": seen, "limits": limits}
