"""Draws of one run from a whole result, as a table."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..base import limits
from ..base.errors import SolveError, quietly, warn
from ..base.records import Array, Record, require
from ..dynamics.grid import Grid
from ..model.experiment import Experiment
from ..uncertainty.intervals import bounds_of
from ..uncertainty.pooling import kept_spread
from ..uncertainty.sampling import generator, sampled, unknowns_drawn
from . import tables
from .forecasting import Described, by_member, described, pooled_names
from .interface import Result, has_intervals
from .update import Update

_MOST_ROWS = 50_000_000  # of one run's table, which then takes some gigabytes


@dataclass(frozen=True)
class Sampling(Record):
    """The options of `Predictor.sample`."""

    draws: int
    seed: int
    refined: bool
    update: bool
    noise: bool

    def _check(self) -> None:
        require(self.draws >= 1, "draws must be at least 1.")
        require(self.seed >= 0, "seed must not be negative.")


def draws_table(
    result: Result, experiment: Experiment, times: Sequence[float] | int | None, options: Sampling
) -> pd.DataFrame:
    """The prediction's table once for each draw, with that draw's values."""
    if options.update:
        update = Update.reported_at(result, experiment, times)
        experiment, table = update.experiment, update.table(intervals=False)
    else:
        experiment = tables.reported_at(result, experiment, times)
        table = tables.predicted(result, [experiment], None, intervals=False, refined=options.refined)
    limits.check(
        options.draws * len(table), _MOST_ROWS, "the number of rows", "Ask for fewer draws or times."
    )
    is_lagged = bool(result.model.variables.lagged)  # all that it knows of its errors is in its noise
    drawn = table.iloc[np.tile(np.arange(len(table)), options.draws)].reset_index(drop=True)
    drawn.insert(1, "draw", np.repeat(np.arange(options.draws), len(table)))
    if not is_lagged:
        require(
            has_intervals(result, options.update),
            "this fit is too large for a posterior, so it has no draws.",
        )
        members = (
            update.members if options.update else described(result, [experiment], options.refined, True)[0]
        )
        for name, values in zip(pooled_names(result), _values(result, members, experiment, options)):
            drawn[name] = np.clip(values, *bounds_of(result.model, name)).ravel()
    if options.noise or is_lagged:
        _add_noise(result, experiment, drawn, options.seed)
    return tables.as_shown(result.model, [experiment], drawn)


def _values(result: Result, members: Described, experiment: Experiment, options: Sampling) -> Array:
    """(names, draws, times). The members take turns."""
    times = experiment.row_times
    names = pooled_names(result)

    def drawn(k: int) -> Array:
        """The member's own prediction, and then as many draws as it may have to give."""
        run = members[k]
        z = unknowns_drawn(run, -(-options.draws // turns), (options.seed, k))
        grid = Grid.of(run.system.model, [experiment], [np.r_[times, run.edges]])
        columns = [run.system.graph.reported_names.index(name) for name in names]
        values, is_linear[k] = sampled(run, grid, np.vstack([0 * z[:1], z]))
        return values[:, grid.nodes(0, times)][:, :, columns]

    turns = len(members)
    is_linear: dict[int, bool] = {}
    with quietly():  # the prediction has named those that fail
        found = by_member(members, drawn)
    if len(found) < turns:
        return _values(result, {k: members[k] for k in found}, experiment, options)
    if any(is_linear.values()):
        warn(
            f"run '{experiment.name}': the estimates are too uncertain, or too near a bound, to be simulated. "
            "Their effect on the draws is taken as linear, as in the intervals. Fix what is open, or add runs."
        )
    means, each = np.split(np.array(list(found.values())), [1], axis=1)
    if result.bootstrap:
        each -= (1 - kept_spread(means, each)) * (means - means.mean(axis=0))
    values = each.swapaxes(0, 1).reshape(-1, len(times), len(names))[: options.draws]
    if failed := int(np.isnan(values).any(axis=(1, 2)).sum()):
        message = f"{failed} of {options.draws} draws of run '{experiment.name}' cannot be simulated"
        if 2 * failed > options.draws:
            raise SolveError(f"{message}. The fit is too uncertain there. Add runs, or bound its parameters.")
        warn(f"{message}, and have no values. Count them as misses in any probability.")
    return np.moveaxis(values, 2, 0)


def _add_noise(result: Result, experiment: Experiment, table: pd.DataFrame, seed: int) -> None:
    model = result.model
    noise = result.noise_for([experiment])
    errors = generator([seed], "readings", experiment.name).normal(size=(len(table), len(model.observe)))
    errors = errors @ np.linalg.cholesky(model.variables.correlation).T
    for j, (name, scale) in enumerate(zip(model.observe, model.variables.noise)):
        true = table[name].to_numpy()
        table[name] = scale.restored(scale.transformed(true) + errors[:, j] * noise.interval_sd(j, true))
