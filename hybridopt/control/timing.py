"""Chooses the open times of a problem. Each choice is a design of its own, which starts from the best one so far.

A step that moves past a bolus changes the order of events, which a smooth solver cannot do. The search is a scan of
each time's range, and then a pattern search (Hooke and Jeeves 1961) down to neighbouring choices.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..base.errors import HybridoptError, InputError
from ..base.progress import Progress
from ..jobs.failure import Failure
from ..jobs.parallel import run_jobs
from .caution import Solved
from .guesses import carried_over, fresh_guesses
from .rounding import rounded
from .schedule import Schedule
from .scheduling import retimed
from .search import Found, Search
from .times import Key, Timing, open_times
from .trial import Trial

_SCAN = 4  # choices of each time, from its first to its last
_ROUNDING_LOSS = 2e-3  # of the merit: a recipe that loses less to rounding keeps its steps
_GAIN = 2e-5  # of the cost: less is the solver's tolerance, and no reason to move


class Timed(NamedTuple):
    schedule: Schedule
    found: Found


def best_timing(
    schedule: Schedule, at: Callable[[Timing], Schedule], method: str, jobs: int, scheduler: str | None
) -> Timed | None:
    """From the schedule's own timing; `at` gives it for another. None if there is no choice that can be solved."""
    choices = {
        key: own
        for key, own in open_times(schedule.problem, schedule.time, schedule.goals.underway).items()
        if len(own) > 1
    }
    if not choices:
        return None
    strides = {key: -(-(len(own) - 1) // (_SCAN - 1)) for key, own in choices.items()}
    most = 1 + sum(_SCAN + 2 * stride.bit_length() for stride in strides.values())
    with Progress("Choosing times", most) as progress:
        search = _Search(at, method, jobs, scheduler, progress, schedule.timing)
        search.improves([schedule.timing])
        for key, own in choices.items():
            search.improves(search.moved(key, own[np.linspace(0, len(own) - 1, _SCAN).round().astype(int)]))
        has_moved = True
        while search.best and (has_moved or max(strides.values()) > 1):
            strides = {key: -(-stride // 2) for key, stride in strides.items()}
            has_moved = False
            for key, own in choices.items():
                near = [search.shifted(key, own, way * strides[key]) for way in (-1, 1)]
                has_moved |= search.improves(search.moved(key, np.array(near)))
            if len(choices) > 1 and not has_moved:  # as when a later start asks for a later harvest
                shifts = (
                    {key: search.shifted(key, own, way * strides[key]) for key, own in choices.items()}
                    for way in (-1, 1)
                )
                has_moved = search.improves([{**search.timing, **shift} for shift in shifts])
    return search.best


def with_steps_that_round_well(solved: Solved, method: str) -> tuple[Solved, Trial, str]:
    """The rounded recipe, and its note. A coarse level may suit a step just before or after, so those are tried."""
    schedule = solved.schedule
    best = solved, *rounded(solved, method)
    choices = open_times(schedule.problem, schedule.time, schedule.goals.underway)
    coarse = [name for name, control in schedule.problem.controls.items() if control.resolution]
    exact = solved.found.trial(schedule).merit
    if schedule.time or best[1].merit - exact <= _ROUNDING_LOSS * abs(exact):
        return best
    least = best[1].merit
    for key in (key for key in choices if key[0] in coarse):
        place = np.searchsorted(choices[key], schedule.timing[key])
        for time in np.setdiff1d(choices[key][max(place - 1, 0) : place + 2], schedule.timing[key]).tolist():
            with contextlib.suppress(HybridoptError):
                other = retimed(schedule, {**schedule.timing, key: time})
                guess = carried_over(other, schedule, solved.found.decisions, fresh_guesses(other, 1, 0)[0])
                own = solved._replace(found=Search(other, method, guess, "near")(), schedule=other)
                trial, note = rounded(own, method)
                merit = trial.merit + max(_held_back(own) - _held_back(solved), 0)
                if merit < least and not note:
                    best, least = (own, trial, note), merit
    return best


def _held_back(solved: Solved) -> float:
    """What its distance from the training runs costs."""
    return solved.found.cost - solved.found.trial(solved.schedule).merit


@dataclass
class _Search:
    retimed: Callable[[Timing], Schedule]
    method: str
    jobs: int
    scheduler: str | None
    progress: Progress
    timing: Timing
    best: Timed | None = None
    tried: list[Timing] = field(default_factory=list)

    def shifted(self, key: Key, choices: np.ndarray, stride: int) -> float:
        return float(
            choices[np.clip(np.searchsorted(choices, self.timing[key]) + stride, 0, len(choices) - 1)]
        )

    def moved(self, key: Key, times: np.ndarray) -> list[Timing]:
        return [{**self.timing, key: time} for time in times.tolist()]

    def improves(self, timings: list[Timing]) -> bool:
        """Solves those that are new, and keeps the best."""
        searches = []
        for timing in timings:
            if timing not in self.tried:
                self.tried.append(timing)
                try:
                    searches.append(self._search(self.retimed(timing)))
                except InputError:  # such as a step after the end
                    continue
        before = self.best
        results = run_jobs(searches, "Designing", self.jobs, self.scheduler) if searches else []
        for search, result in zip(searches, results):
            self.progress.advance()
            if isinstance(result, Failure):
                if result.exception:
                    raise result.error()
            elif not self.best or result.cost < self.best.found.cost - _GAIN * abs(self.best.found.cost):
                self.best = Timed(search.schedule, result)
                self.timing = search.schedule.timing
        return self.best is not before

    def _search(self, schedule: Schedule) -> Search:
        (guess,) = fresh_guesses(schedule, 1, 0)
        if self.best is None:
            return Search(schedule, self.method, guess)
        guess = carried_over(schedule, self.best.schedule, self.best.found.decisions, guess)
        return Search(schedule, self.method, guess, "near")
