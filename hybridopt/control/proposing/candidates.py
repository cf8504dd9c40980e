"""Recipes that may turn out best: the optima of models that the data allow, and variations on the surest recipe."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...base.errors import SolveError
from ...base.records import Array
from ...jobs.parallel import run_jobs
from ..goals import Scenario
from ..guesses import fresh_guesses
from ..lattice import roundings, shortened
from ..mesh import Mesh
from ..schedule import Schedule
from ..search import Found, Search
from ..spread import uncertainty_of
from ..trial import Trial
from .profiles import Profiles, distance, within_slopes

_MARGINS = (0.2, 0.6, 2.0)  # of the training region's width, at full exploration
_AFRESH = 4  # every so many searches start at random, to find other optima
_LEARNER_DRAW = 0.3  # of a posterior's sd; a network's is only valid near its weights
_SHARES = (1.0, 0.75, 0.5, 0.3, 0.15, 0.05)  # of the way from the surest recipe, until the constraints hold
_ELEMENTS = 60  # at least, at whose ends a candidate's constraints are checked
_VARIED = (0.05, 0.3)  # shares of the way to a random recipe, with no exploration and with full
_APART = 0.005  # of a decision's range; nearer recipes are the same
_NEWTON_STEPS = 4
_NUDGE = 1e-3  # of a decision's range, for a finite difference
_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Candidate:
    """It meets the constraints for every member. `margin` is how far it was allowed to go, if it is an optimum."""

    trial: Trial
    margin: float | None = None

    @property
    def decisions(self) -> Array:
        return self.trial.decisions


def candidates(
    schedule: Schedule, surest: Array, count: int, explore: float, seed: int, jobs: int, scheduler: str | None
) -> list[Candidate]:
    """The surest recipe first, then about `count` optima and as many variations, all different."""
    rng = np.random.default_rng(seed)
    searches = list(itertools.islice(_searches(schedule, surest, explore, rng), count))
    results = run_jobs(searches, "Proposing", jobs, scheduler)
    aims: list[tuple[Array, float | None]] = [
        (result.decisions, search.schedule.problem.margin)
        for search, result in zip(searches, results)
        if isinstance(result, Found)
    ]
    profiles = Profiles(schedule)
    share = np.interp(explore, (0, 1), _VARIED)
    for _ in range(count):
        aims.append((surest + share * (profiles.decisions(rng.random(profiles.dimensions)) - surest), None))
    mesh = fine_mesh(schedule)
    found = [Candidate(Trial.of(mesh, surest, _TOLERANCE), schedule.problem.margin)]
    for aim, margin in aims:
        trial = _toward(mesh, surest, aim)
        if trial and all(distance(schedule, trial.decisions, own.decisions) > _APART for own in found):
            found.append(Candidate(trial, margin))
    return found


def fine_mesh(schedule: Schedule) -> Mesh:
    coarsest = Mesh.coarsest(schedule).with_switches()
    return coarsest.split(math.ceil(_ELEMENTS / len(coarsest)))


def _searches(
    schedule: Schedule, surest: Array, explore: float, rng: np.random.Generator
) -> Iterator[Search]:
    """Each member in turn, and then draws from their posteriors."""
    goals = schedule.goals
    scenarios = goals.scenarios
    for k in itertools.count():
        scenario = scenarios[k % len(scenarios)]
        if k >= len(scenarios):
            scenario = _drawn(schedule, scenario, rng)
        margin = schedule.problem.margin + explore * _MARGINS[k % len(_MARGINS)]
        problem = replace(schedule.problem, margin=margin)
        own = replace(schedule, goals=goals.only(scenario), problem=problem, stairs={})
        if (k + 1) % _AFRESH == 0:
            yield Search(own, "collocation", fresh_guesses(own, 3, int(rng.integers(2**31)))[-1], "rough")
        else:
            yield Search(own, "collocation", surest, "near")


def _drawn(schedule: Schedule, scenario: Scenario, rng: np.random.Generator) -> Scenario:
    """With a draw of what all runs share, as it is on average over a run."""
    run = uncertainty_of(schedule, scenario)
    if run is None:
        return scenario
    z = run.is_shared * rng.normal(size=(1, run.size)) * (_LEARNER_DRAW if run.system.learned else 1)
    return replace(scenario, system=run.system.with_p(run.bounded(run.at(z)).p[0].mean(axis=0)))


def _toward(mesh: Mesh, surest: Array, aim: Array) -> Trial | None:
    """As far toward the aim as the problem's constraints hold for every member."""
    for share in _SHARES:
        with contextlib.suppress(SolveError):
            decisions = _on_equalities(mesh, surest + share * (aim - surest))
            for own in roundings(mesh.schedule, within_slopes(mesh.schedule, decisions)):
                trial = Trial.of(mesh, shortened(mesh.schedule, own), _TOLERANCE)
                if np.isfinite(trial.objectives).all() and trial.worst(bounds=False) is None:
                    return trial
    return None


def _on_equalities(mesh: Mesh, decisions: Array) -> Array:
    """Moved as little as it takes to meet the equalities, for the members' mean."""
    schedule = mesh.schedule
    limits = [limit for limit in schedule.goals.limits if limit.equal]
    if not limits:
        return decisions

    def gaps(own: Array) -> Array:
        trial = Trial.of(mesh, own, _TOLERANCE)
        return np.array([-trial.excess(limit).mean() for limit in limits])

    span = schedule.upper - schedule.lower
    first = gaps(decisions)
    slopes = np.array([gaps(decisions + _NUDGE * step) - first for step in np.diag(span)]).T / _NUDGE
    for _ in range(_NEWTON_STEPS):
        is_free = (decisions > schedule.lower) & (decisions < schedule.upper)
        step = np.linalg.lstsq(slopes * is_free, -gaps(decisions), rcond=None)[0]
        decisions = np.clip(decisions + span * step, schedule.lower, schedule.upper)
    return decisions
