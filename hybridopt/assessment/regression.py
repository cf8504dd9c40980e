"""The harder baseline: a Gaussian process over time and a run's conditions, which knows no balance."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..base.errors import SolveError, quietly
from ..base.records import Array
from ..jobs.parallel import one_thread
from ..model.conditions import Conditions
from ..model.experiment import Experiment
from ..model.model import Model
from ..prediction.interface import Result, models_of
from ..prediction.regressors import Regressors
from ..uncertainty.identity import Identity

_FEWEST_RUNS = 2  # one does not show how runs differ


def regressed(result: Result, unseen: Sequence[Experiment], training: Sequence[Experiment]) -> Array:
    """For each of the `unseen` runs' readings, the prediction of a process that is tuned and trained on `training`.

    It is NaN where there is none. The result gives only the start values, and the flows that are formulas.
    """
    found = [np.full(len(run.measurements.time), np.nan) for run in unseen]
    asked = [k for k in _by_content(unseen) if unseen[k].row_times[0] == unseen[k].all_times[0]]
    if asked and result.members and len(training) >= _FEWEST_RUNS:
        known = [training[k] for k in _by_content(training)]
        with suppress(SolveError), one_thread(), quietly():
            conditions = Conditions.of(models_of(result), known)
            table = Regressors.of(result.members[0], conditions, [*known, *(unseen[k] for k in asked)])
            values = np.full(len(table.readings), np.nan)
            for variable in range(len(result.model.observe)):
                rows = table.rows(variable)
                is_known = table.readings.run[rows] < len(known)
                own = rows[~is_known]
                values[own] = _predicted(result.model, table, variable, rows[is_known], own)
            for run, k in enumerate(asked, len(known)):
                found[k] = values[table.readings.run == run]
    return np.concatenate(found)


def _by_content(runs: Sequence[Experiment]) -> list[int]:
    """An order in which neither rounding nor thinning depends on how the runs came."""
    return sorted(range(len(runs)), key=lambda k: (Identity.of(runs[k]).digest, runs[k].name))


def _predicted(model: Model, table: Regressors, variable: int, known: Array, asked: Array) -> Array | float:
    """In the variable's own unit."""
    readings = table.readings
    if not asked.size or len(set(readings.run[known])) < _FEWEST_RUNS:
        return np.nan
    noise = readings.noises[variable]
    # A start at zero has no logarithm, so the lowest training reading stands in for it.
    start = table.given_start
    # A result at harvest has no start value but what the model under test makes of it.
    if list(model.observe)[variable] in model.variables.final:
        start = np.full(len(start), readings.value[known].mean())
    table = replace(table, given_start=np.where(noise.possible(start), start, readings.value[known].min()))
    try:
        values = noise.restored(table.predicted(known, asked))
    except np.linalg.LinAlgError:
        return np.nan
    values = np.clip(values, *_bounds(model, list(model.observe)[variable], readings.value[known]))
    return np.where(np.isfinite(values), values, np.nan)


def _bounds(model: Model, name: str, readings: Array) -> tuple[float, float]:
    """A concentration that states no minimum goes no further down than to zero, or to its training readings."""
    if name not in model.variables.correctable:
        return -np.inf, np.inf
    state = model.variables.states[name]
    low, high = state.bounds
    return float(readings.min(initial=0)) if state.min is None and name in model.species else low, high
