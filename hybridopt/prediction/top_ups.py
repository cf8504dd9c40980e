"""A run with the volumes that its top-ups come to, as a lab would log them."""

from dataclasses import replace

import numpy as np

from ..data import units
from ..data.headers import Header
from ..data.runs import Run, Runs
from ..data.series import Series
from ..data.signals import snapped
from ..dynamics.grid import Grid
from ..dynamics.simulation import simulate
from ..model.variables import column_of
from .interface import Result
from .overrides import following, to_predict, with_known


def with_volumes(result: Result, run: Run) -> Run:
    """Each feed that tops up has the members' mean volumes as plain boluses, in place of its rules and repeats."""
    result = following(result, Runs([run]))
    model = result.model
    feeds = {rule.flow for rule in model.variables.rules_of("to")}
    if not feeds:
        return run
    (experiment,) = to_predict(result, Runs([run]))
    grid = Grid.of(model, [experiment])
    moved = []
    for member in result.members:
        system = member.system.on(with_known(member.system.model, experiment.overrides))
        states = simulate(system, grid, member.start_rule.values([experiment]))
        moved.append(system.graph.evaluate("moved", states, grid.rows, system.p))
    volumes = dict(zip(model.variables.flows, np.mean(moved, axis=0).T[1:]))
    roles = [*model.variables.events, *((feed, "every") for feed in feeds)]
    replaced = {column_of(*role) for role in roles if role[0] in feeds}
    run = run.mapped(model.columns)
    run = replace(
        run, series=tuple(s for s in run.series if experiment.used.get(s.header.text) not in replaced)
    )
    for feed in sorted(feeds):
        is_given = volumes[feed] > 0
        is_given[0] = True  # the column must not be empty
        time = units.convert(grid.time[is_given], model.time_unit, run.time_unit)
        run = _with_column(run, f"{feed}_bolus", time, volumes[feed][is_given])
    return run


def _with_column(run: Run, name: str, time: np.ndarray, values: np.ndarray) -> Run:
    """With further rows, where it has none at these times."""
    own, time = np.split(snapped(np.r_[run.time, time]), [len(run.time)])
    added = np.setdiff1d(time, own)
    rows = np.arange(len(own)) + np.searchsorted(added, own)
    every = np.sort(np.r_[own, added])
    moved = [replace(series, rows=rows[series.rows]) for series in run.series]
    new = Series(Header(name, name, None), "the simulation", np.searchsorted(every, time), values, values < 0)
    return replace(run, time=every, series=(*moved, new))
