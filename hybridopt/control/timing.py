"""Chooses the open times of a problem. Each choice is a design of its own, which starts from the best one so far.

A step that moves past a bolus changes the order of events, which a smooth solver cannot do. The search is a scan of
each time's range, and then a pattern search (Hooke and Jeeves 1961) down to neighbouring choices.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError
from ..base.progress import Progress
from ..jobs.failure import Failure
from ..jobs.parallel import run_jobs
from .guesses import carried_over, fresh_guesses
from .schedule import Schedule
from .search import Found, Search
from .times import Key, Timing, open_times

_SCAN = 4  # choices of each time, from its first to its last
_GAIN = 2e-5  # of the cost: less is the solver's tolerance, and no reason to move


class Timed(NamedTuple):
    schedule: Schedule
    found: Found


def best_timing(
    schedule: Schedule, retimed: Callable[[Timing], Schedule], method: str, jobs: int, scheduler: str | None
) -> Timed | None:
    """From the schedule's own timing. None if there is no choice, or no choice can be solved."""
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
        search = _Search(retimed, method, jobs, scheduler, progress, schedule.timing)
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
