"""The PCA correction of faulty start values (von Stosch et al. 2011, section 3.2.2.3)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..base.errors import InputError
from ..base.records import Array, require
from .headers import Header
from .read import Data, as_runs
from .runs import Run, Runs, Series


def correct_starts(
    runs: Data,
    reference: Data,
    variables: Sequence[str],
    *,
    components: int | None = None,
    only: Sequence[str] = (),
) -> Runs:
    """Move each run's first row onto the correlations that the `reference` runs show between `variables`.

    The row is projected on the leading principal components of all complete reference rows: by default,
    as many as explain 95 % of their variance, but fewer than there are variables. The results for the
    variables in `only` (by default, all) are added as `_initial` columns; measurements stay as they are.
    """
    require(len(variables) > 1, "a correlation needs at least two variables.")
    require(set(only) <= set(variables), "every name in `only` must be among the variables.")
    table = np.vstack([_values(run, variables) for run in as_runs(reference)])
    table = table[np.isfinite(table).all(axis=1)]
    require(len(table) > len(variables), "too few reference rows have all the variables. Add runs.")
    mean, spread = table.mean(axis=0), np.where(np.ptp(table, axis=0) > 0, table.std(axis=0), 1.0)
    _, singular, axes = np.linalg.svd((table - mean) / spread, full_matrices=False)
    if components is None:
        components = min(
            1 + int(np.argmax(np.cumsum(singular**2) >= 0.95 * np.sum(singular**2))), len(variables) - 1
        )
    require(1 <= components < len(variables), f"components must be from 1 to {len(variables) - 1}.")
    corrected = []
    for run in as_runs(runs):
        first = _values(run, variables)[0]
        require(np.isfinite(first).all(), f"run '{run.name}': its first row lacks one of the variables.")
        start = mean + spread * ((first - mean) / spread @ axes[:components].T @ axes[:components])
        start = np.where(table.min(axis=0) >= 0, np.maximum(start, 0), start)
        units = {series.header.name: series.header.unit for series in run.series} | {"time": run.time_unit}
        starts = {name: value for name, value in zip(variables, start) if not only or name in only}
        added = {
            f"{name}_initial": (value, units[name])
            for name, value in (starts | {"time": run.time[0]}).items()
        }
        new = [
            Series(
                Header(name, name, unit),
                "the PCA correction",
                np.array([0]),
                np.array([value]),
                np.array([False]),
            )
            for name, (value, unit) in added.items()
        ]
        corrected.append(replace(run, series=(*(s for s in run.series if s.header.name not in added), *new)))
    return Runs(corrected)


def _values(run: Run, variables: Sequence[str]) -> Array:
    table = np.full((len(run.time), len(variables)), np.nan)
    for column, name in enumerate(variables):
        found = [series for series in run.series if series.header.name == name]
        if not found:
            raise InputError(f"run '{run.name}' has no column '{name}'. Map it when you read the runs.")
        for series in found:
            table[series.rows, column] = series.values
    return table
