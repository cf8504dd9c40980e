"""Runs that are under way. Their results are still to come, so they count as already chosen.

Each is simulated as its table has it, so it need not be a recipe that the problem allows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...base.errors import warn
from ...base.records import Array, require
from ...data.read import Data, as_runs
from ...dynamics.grid import Grid
from ...dynamics.simulation import simulate
from ...dynamics.system import System
from ...model.model import Model
from ...model.planned import PlannedRun
from ...model.rules import with_rules
from ...prediction.interface import Result
from ...prediction.overrides import following, to_predict
from ...uncertainty.description import Uncertainty
from ...uncertainty.propagation import propagated
from ..schedule import Schedule
from ..trial import Trial
from .acquisition import Outcome

_LOOKS = 48  # times at which two runs are compared
_SAME = 0.01  # of a quantity's size: the least range that differences are taken as shares of
_TINY = 1e-12  # in place of a range of zero
_SLACK = 0.02  # of a limit, a given input or the horizon: a table that was typed in is no more exact


class Tabled(NamedTuple):
    run: PlannedRun
    model: Model  # that read it


def pending_runs(result: Result, data: Data | None) -> dict[str, Tabled]:
    """The training runs that have no measurement after their start, and all runs in `data`."""
    trained = zip(result.runs, result.identities)
    found = {name: Tabled(own.planned, result.model) for name, own in trained if own.planned}
    if data is not None:
        runs = as_runs(data, result.model)
        result = following(result, runs)
        found |= {run.name: Tabled(PlannedRun.of(run), result.model) for run in to_predict(result, runs)}
    return found


@dataclass(frozen=True, eq=False)
class Pending:
    """One such run on the model that the design runs on, with its own feeding rules too."""

    schedule: Schedule
    systems: Sequence[System]  # of the members
    grid: Grid
    states: Array  # (members, nodes, states)

    @classmethod
    def of(cls, name: str, tabled: Tabled, like: Trial) -> "Pending":
        """It has the start values of `like` where it states none, and ends within the problem's horizon."""
        schedule = like.mesh.schedule
        planned, read_by = tabled
        end = float(np.clip(planned.end_time, *schedule.problem.horizon_range))
        require(planned.start_time < end, f"the pending run '{name}' starts after the horizon. Leave it out.")
        if planned.end_time < (1 - _SLACK) * end:
            warn(
                f"the pending run '{name}' has rows until time {planned.end_time:g}, and is taken to keep its last "
                f"rates and inputs until {end:g}. If more is planned, add those rows."
            )
        members = [scenario.system for scenario in schedule.goals.scenarios]
        systems = [replace(own, model=with_rules(own.model, read_by.variables.rules)) for own in members]
        model = systems[0].model
        runs = [planned.experiment(name, read_by, model, own, end) for own in schedule.starts(like.decisions)]
        grid = Grid.of(model, runs[:1], [like.grid.time])
        states = [simulate(system, grid, run.start[None]) for system, run in zip(systems, runs)]
        return cls(schedule, systems, grid, np.array(states))

    @cached_property
    def _observed(self) -> Array:
        """(members, nodes, goals)."""
        members = zip(self.systems, self.states)
        return np.array([own.graph.evaluate("observed", x, self.grid.points, own.p) for own, x in members])

    def outcome(self, runs: Sequence[Uncertainty], like: Trial) -> Outcome:
        members = zip(runs, self.systems, self.states)
        roots = [next(propagated([run.on(own)], "observed", self.grid, x)) for run, own, x in members]
        return Outcome(
            self._observed[:, -1, 0], [root[-1, 0] for root in roots], self._solves_the_problem(like)
        )

    def _solves_the_problem(self, like: Trial) -> bool:
        """Whether it keeps the limits and has the given inputs. If not, it informs but cannot be the best run."""
        observed = self._observed.mean(axis=0)
        for limit, size in zip(self.schedule.goals.limits, like.limit_sizes):
            excess = -np.diff(observed[limit.nodes, limit.sides])
            if ((np.abs(excess) if limit.equal else excess) > _SLACK * size).any():
                return False
        variables = self.schedule.model.variables
        free = {*self.schedule.problem.controls, *variables.responses}
        given = [i for i, name in enumerate(variables.signals) if name not in free]
        own, wanted = (_course(run)[:, given] for run in (self, like))
        return bool((np.abs(own - wanted).mean(axis=0) <= _SLACK * np.abs(wanted).max(axis=0)).all())


def distances(pending: Sequence[Pending], recipes: Sequence[Trial]) -> Array:
    """(recipes, pending): the largest difference in a signal, a state or the time, as a share of the recipes' range.

    The states show what a start value, a bolus or a rule does.
    """
    schedule = recipes[0].mesh.schedule
    courses = np.array([_course(own) for own in recipes])
    span = np.maximum(np.ptp(courses, axis=0).max(axis=0), _SAME * np.abs(courses).max(axis=(0, 1)))
    controls = schedule.problem.controls
    for i, name in enumerate(schedule.model.variables.signals):
        if name in controls:
            span[i] = max(span[i], controls[name].max - controls[name].min)
        elif name in schedule.model.variables.responses:
            span[i] = np.inf
    gaps = np.array([np.sqrt(np.mean((courses - _course(own)) ** 2, axis=1)) for own in pending])
    gaps = gaps.reshape(len(pending), len(recipes), len(span))
    return (gaps / np.where(span > 0, span, _TINY)).max(axis=2).T


def _course(run: Pending | Trial) -> Array:
    """(looks, quantities): the signals, the members' mean states and the time, evenly over the run."""
    grid = run.grid
    times = grid.time[0] + np.ptp(grid.time) * (np.arange(_LOOKS) + np.e % 1) / _LOOKS  # off any round time
    node = np.searchsorted(grid.time, times) - 1
    rows = grid.rows[node]
    signals = rows[:, grid.layout.value] + (times - grid.time[node])[:, None] * rows[:, grid.layout.slope]
    states = [np.interp(times, grid.time, own) for own in run.states.mean(axis=0).T]
    if isinstance(run, Pending):  # which may have further rules
        names = run.systems[0].model.variables.signals
        signals = signals[:, [names.index(name) for name in run.schedule.model.variables.signals]]
    return np.column_stack([signals, *states, times])
