"""Runs that are under way. Their results are still to come, so they count as already chosen.

Each is simulated as its table has it, so it need not be a recipe that the problem allows.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...base.errors import warn
from ...base.records import Array, require
from ...data.read import Data, as_runs
from ...dynamics.grid import Grid
from ...dynamics.simulation import simulate
from ...model.planned import PlannedRun
from ...prediction.interface import Result
from ...prediction.overrides import to_predict
from ...uncertainty.description import Uncertainty
from ...uncertainty.propagation import propagated
from ..schedule import Schedule
from ..trial import Trial
from .acquisition import Outcome

_LOOKS = 48  # times at which two runs are compared
_SAME = 0.01  # of a quantity's size: the least range that differences are taken as shares of
_TINY = 1e-12  # in place of a range of zero
_SLACK = 0.02  # of a limit, a given input or the horizon: a table that was typed in is no more exact


def pending_runs(result: Result, data: Data | None) -> dict[str, PlannedRun]:
    """The training runs that have no measurement after their start, and all runs in `data`."""
    found = {name: own.planned for name, own in zip(result.runs, result.identities) if own.planned}
    if data is not None:
        found |= {run.name: PlannedRun.of(run) for run in to_predict(result, as_runs(data, result.model))}
    return found


@dataclass(frozen=True, eq=False)
class Pending:
    """One such run on the model that the design runs on."""

    schedule: Schedule
    grid: Grid
    states: Array  # (members, nodes, states)

    @classmethod
    def of(cls, name: str, planned: PlannedRun, like: Trial) -> "Pending":
        """It has the start values of `like` where it states none, and ends within the problem's horizon."""
        schedule = like.mesh.schedule
        end = float(np.clip(planned.end_time, *schedule.problem.horizon_range))
        require(planned.start_time < end, f"the pending run '{name}' starts after the horizon. Leave it out.")
        if planned.end_time < (1 - _SLACK) * end:
            warn(
                f"the pending run '{name}' has rows until time {planned.end_time:g}, and is taken to keep its last "
                f"rates and inputs until {end:g}. If more is planned, add those rows."
            )
        events = like.grid.rows[:, like.grid.layout.events].shape[1]
        names = list(schedule.model.variables.integrated)
        starts = schedule.starts(like.decisions)
        runs = [planned.experiment(name, dict(zip(names, start)), end, events) for start in starts]
        grid = Grid.of(schedule.model, runs[:1], [like.grid.time])
        members = zip(schedule.goals.scenarios, runs)
        return cls(
            schedule, grid, np.array([simulate(own.system, grid, run.start[None]) for own, run in members])
        )

    @property
    def _observed(self) -> Array:
        """(members, nodes, goals)."""
        systems = (scenario.system for scenario in self.schedule.goals.scenarios)
        rows = self.grid.points
        return np.array([s.graph.evaluate("observed", x, rows, s.p) for s, x in zip(systems, self.states)])

    def outcome(self, runs: Sequence[Uncertainty], like: Trial) -> Outcome:
        roots = [
            next(propagated([run], "observed", self.grid, x))[-1, 0] for run, x in zip(runs, self.states)
        ]
        return Outcome(self._observed[:, -1, 0], roots, self._solves_the_problem(like))

    def _solves_the_problem(self, like: Trial) -> bool:
        """Whether it keeps the limits and has the given inputs. If not, it informs but cannot be the best run."""
        observed = self._observed.mean(axis=0)
        for limit, size in zip(self.schedule.goals.limits, like.limit_sizes):
            excess = -np.diff(observed[-1 if limit.at_end else 0 :, limit.sides])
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
    return np.column_stack([signals, *states, times])
