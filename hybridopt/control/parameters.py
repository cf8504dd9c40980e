"""Parameters that a design sets. Each is a state that stays at its start value, so deciding one is deciding
a start value, and the recipe carries it in the column `NAME_initial`.
"""

from dataclasses import replace

from ..base.errors import listed, located
from ..base.records import require
from ..model.model import Model
from .decisions import Range
from .plan import PlanRecord
from .problem import Problem


def as_start_values(model: Model, problem: Problem) -> Problem:
    """The same problem, with the parameters under [controls] moved to [initial]."""
    controls = {}
    initial = dict(problem.initial)
    for name, control in problem.controls.items():
        if name not in model.parameters:
            controls[name] = control
            continue
        with located(f"controls: {name}"):
            require(name not in initial, "it is under [initial] too. Keep one.")
            require(
                not control.keys_of_change,
                f"a parameter is constant over the run, so remove {listed(control.keys_of_change)}. "
                "For it to vary, move it to the model's [inputs].",
            )
        initial[name] = control.range
    return replace(problem, controls=controls, initial=initial)


def in_force(model: Model, problem: Problem, previous: PlanRecord | None) -> dict[str, float]:
    """The parameters that a run under way has: as its plan set them, unless the problem now says otherwise."""
    values = previous.parameters if previous else {}
    earlier = previous.schedule.problem.initial if previous else {}
    for name, entry in problem.initial.items():
        if not isinstance(entry, Range) and entry != earlier.get(name):
            values[name] = entry
    return {name: value for name, value in values.items() if name in model.parameters}


def settled(model: Model, problem: Problem, previous: PlanRecord | None) -> dict[str, float]:
    """As `in_force`, with the values that the run was to start from."""
    values = {}
    if previous and (underway := previous.schedule.goals.underway):
        values = dict(underway.settled)
    elif previous and not previous.schedule.time:
        schedule = previous.schedule
        start = dict(zip(schedule.model.variables.integrated, schedule.starts(previous.decisions)[0]))
        values = {name: float(start[name]) for name in schedule.stated}
    fixed = {name: entry for name, entry in problem.initial.items() if not isinstance(entry, Range)}
    return values | fixed | in_force(model, problem, previous)
