"""What a simple form of the controls gives up against free profiles, and which form gives up next to nothing."""

import contextlib
import itertools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..base.errors import HybridoptError, quietly
from ..jobs.parallel import one_thread
from .decisions import Control, Form
from .guesses import carried_over, fresh_guesses, signal_at
from .mesh import Mesh
from .problem import Problem
from .schedule import Schedule
from .scheduling import retimed
from .search import Found, Search
from .times import END, Key, open_times

ENOUGH = 0.02  # of the free profiles' objective: a form that loses less is as good
_LADDER: tuple[Form, ...] = ("constant", "ramp", "exponential", "one step", "two steps")
_POINTS = 200  # at which steps are fitted to a free profile
_MOST_CHOICES = 60  # of a step's time, there
PLANNED = "as planned"
COLUMNS = ["form", "objective", "loss_percent"]


@dataclass(frozen=True)
class Simplicity:
    """`objectives` are by form, with `PLANNED` and "free" among them."""

    objectives: dict[str, float]
    sign: int
    is_free: bool  # the plan itself

    @classmethod
    def of(cls, schedule: Schedule, decisions: np.ndarray, objective: float) -> "Simplicity | None":
        """Forms are tried from the simplest on, until one is `ENOUGH`. None if the problem has no course to shape."""
        problem = schedule.problem
        free_problem = _in_form(problem, "free")
        if _in_form(problem, "constant") == free_problem or _count(
            retimed_like(schedule, free_problem)
        ) == _count(retimed_like(schedule, _in_form(problem, "constant"))):
            return None
        found = cls({PLANNED: objective}, schedule.sign, free_problem == _in_form(problem, None))
        with quietly(), one_thread():
            free = (schedule, decisions, objective)
            if not found.is_free:
                free = _solved(retimed_like(schedule, free_problem), schedule, decisions) or free
            found.objectives["free"] = min(free[2], objective, key=lambda own: schedule.sign * own)
            tried = [_in_form(problem, None)]
            for form in _LADDER:
                if (simple := _in_form(problem, form)) in tried:
                    continue
                tried.append(simple)
                own = retimed_like(schedule, simple, _step_times(simple, *free[:2]))
                if _count(own) < _count(schedule) or found.loss(PLANNED) > ENOUGH:
                    if solved := _solved(own, *free[:2]):
                        found.objectives[form] = solved[2]
                    if solved and found.loss(form) <= ENOUGH:
                        break
        return found

    def loss(self, form: str) -> float:
        """As a share of the free profiles' objective."""
        free = self.objectives["free"]
        return max(self.sign * (self.objectives[form] - free), 0.0) / (abs(free) or 1.0)

    @property
    def suggested(self) -> str | None:
        return next((form for form in _LADDER if form in self.objectives and self.loss(form) <= ENOUGH), None)

    def table(self) -> pd.DataFrame:
        forms = [
            PLANNED,
            *([] if self.is_free else ["free"]),
            *(own for own in _LADDER if own in self.objectives),
        ]
        rows = [(form, self.objectives[form], abs(round(100 * self.loss(form), 1))) for form in forms]
        return pd.DataFrame(rows, columns=COLUMNS)

    @property
    def message(self) -> str:
        parts = (
            [] if self.is_free else [f"This recipe gives up {self.loss(PLANNED):.1%} against free profiles."]
        )
        if form := self.suggested:
            parts.append(f'With form = "{form}", about {self.loss(form):.1%} would be given up.')
        elif self.is_free:
            parts.append(f"No simple form was found within {ENOUGH:.0%} of these free profiles.")
        return " ".join(parts).replace("%", " %")


def _in_form(problem: Problem, form: Form | None) -> Problem:
    """With every control in this form, where its `max_slope` allows that. Doses are free or constant."""

    def shaped(control: Control) -> Control:
        if form == "free":
            return replace(control, form=form, step_between=None)
        cannot = control.max_slope is not None and form not in ("constant", "ramp")
        if form is None or cannot or (form == "exponential" and not control.min >= 0 < control.max):
            return control
        between = control.step_between if form == control.form else None
        return replace(control, form=form, step_between=between, shape="constant", move_penalty=None)

    def dosed(entries: dict) -> dict:
        forms = {name: "constant" if entry.is_constant else "free" for name, entry in entries.items()}
        return {
            k: replace(v, form=form if form in ("free", "constant") else forms[k]) for k, v in entries.items()
        }

    controls = {name: shaped(control) for name, control in problem.controls.items()}
    return replace(
        problem, controls=controls, boluses=dosed(dict(problem.boluses)), top_ups=dosed(dict(problem.top_ups))
    )


def retimed_like(schedule: Schedule, problem: Problem, steps: dict[Key, float] | None = None) -> Schedule:
    """For another form of the schedule's problem, with the same first days and final time."""
    kept = {key: time for key, time in schedule.timing.items() if key[0] not in problem.controls}
    return retimed(schedule, kept | (steps or {}), problem)


def _count(schedule: Schedule) -> int:
    """Of the numbers that make up its recipe."""
    return len(schedule.ranges) + sum(name in schedule.courses for name, _ in schedule.timing)


def _step_times(problem: Problem, free: Schedule, decisions: np.ndarray) -> dict[Key, float]:
    """Those with which steps follow the free profiles best, by least squares."""
    grid = Mesh.coarsest(free).grid(decisions)
    time = np.linspace(free.time, decisions[0], _POINTS, endpoint=False)
    choices = open_times(problem, free.time, free.goals.underway)
    found = {END: float(decisions[0])} if END in choices else {}
    for name in problem.controls:
        values = signal_at(grid, free.model.variables.signals.index(name), time)
        keys = [key for key in choices if key[0] == name]
        times = np.unique(np.concatenate([[], *(choices[key] for key in keys)]))
        times = times[times < decisions[0]][:: len(times) // _MOST_CHOICES + 1]

        def misfit(steps: tuple[float, ...], values: np.ndarray = values) -> float:
            return sum(
                len(own) * own.var() for own in np.split(values, np.searchsorted(time, steps)) if len(own)
            )

        found |= zip(keys, min(itertools.combinations(times.tolist(), len(keys)), key=misfit, default=()))
    return found


def _solved(
    schedule: Schedule, other: Schedule, decisions: np.ndarray
) -> tuple[Schedule, np.ndarray, float] | None:
    guess = carried_over(schedule, other, decisions, fresh_guesses(schedule, 1, 0)[0])
    with contextlib.suppress(HybridoptError):
        found: Found = Search(schedule, "collocation", guess, "near")()
        return schedule, found.decisions, found.objective
    return None
