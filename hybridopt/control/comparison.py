"""A plan in the same terms as the training runs, so that it can be set beside them."""

import numpy as np

from ..base.records import Array
from ..prediction.courses import Course
from .history import Best, best_run, courses_of, runs_as_fitted
from .mesh import Mesh
from .outcome import Outcome, PlanRecord
from .totals import Total, totals
from .trial import Trial


def course_of(plan: Outcome) -> Course:
    """Its trajectory and its recipe, from the time at which it takes over."""
    grid = plan.record.grid()
    table = plan.trajectory.drop_duplicates("time", keep="last")
    shown = table["time"].to_numpy()
    inner = shown[(shown > grid.time[0]) & (shown < grid.time[-1])]
    is_new = ~np.isclose(inner[:, None], grid.time, 0, 1e-9 * np.ptp(grid.time)).any(axis=1)
    time = np.union1d(grid.time, inner[is_new])
    # A trajectory leaves out the integrals for results at harvest, which no total reads.
    table = table.reindex(columns=list(plan.record.source.model.variables.states))
    states = [np.interp(time, shown, table[name]) for name in table]
    row = np.searchsorted(grid.time, time, "right") - 1
    rows = grid.rows[row]
    middle = time + np.diff(time, append=time[-1]) / 2 - grid.time[row]
    signals = rows[:, grid.layout.value] + middle[:, None] * rows[:, grid.layout.slope]
    events = _moved(plan.record)[row] * (time == grid.time[row])[:, None]
    return Course(time, np.array(states).T, signals, events)


def _moved(record: PlanRecord) -> Array:
    """On each row of the recipe, the volumes of its sample and its boluses: by rule, the members' mean."""
    if not record.schedule.model.variables.rules:
        return record.grid().rows[:, record.schedule.layout.events]
    return np.asarray(Trial.of(Mesh.coarsest(record.schedule), record.decisions).moved.mean(axis=0))


def totals_of(plan: Outcome) -> list[Total]:
    """The rest of a run is set beside the training runs from the same time on."""
    source = plan.record.source
    runs = list(courses_of(source.record).values())
    if time := plan.record.schedule.time:
        runs = [run.between(time, np.inf) for run in runs if run.time[-1] > time] or runs
    return totals(source.model, course_of(plan), runs) if runs else []


def rival_of(plan: Outcome) -> Best | None:
    """The best training run at the recipe's scale, and of its groups."""
    alike = _volume(plan), _groups(plan)
    return best_run(plan.record.schedule.goals, bool(plan.problem.maximize), plan.final_time, *alike)


def _groups(plan: Outcome) -> list[str]:
    variables = plan.record.source.model.variables
    return [
        name for name in variables.group_inputs if course_of(plan).signals[0, variables.signals.index(name)]
    ]


def rivals_of(plan: Outcome) -> dict[str, Array]:
    """For a point of a front: the objectives of each training run at its scale that meets the constraints."""
    if plan.record.schedule.time:  # a run under way cannot start afresh
        return {}
    each = [
        runs_as_fitted(own.goals, plan.final_time, _volume(plan), _groups(plan))
        for own in plan.record.promises
    ]
    values = [{own.run: own.objective for own in runs if own.is_feasible} for runs in each]
    return {
        run: np.array([own[run] for own in values]) for run in values[0] if all(run in own for own in values)
    }


def _volume(plan: Outcome) -> float | None:
    model = plan.record.source.model
    return plan.trajectory[model.volume.name].iloc[0] if model.volume else None
