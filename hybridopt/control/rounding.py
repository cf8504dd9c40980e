"""Makes a solver's recipe one that can be typed in: to the stated resolutions, and else to a few digits.

Every rounded recipe is simulated again, and counts only if it keeps the constraints for every member. It need not
keep a front's levels, which only say where to look for a point.
"""

import contextlib
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from ..base.errors import HybridoptError, SolveError
from ..base.records import Array
from ..base.status import Status
from .caution import Solved
from .lattice import discrete, neighbours, roundings, shortened, with_stairs
from .margins import Margins
from .mesh import Mesh
from .schedule import Schedule
from .search import Found, Search
from .trial import ALLOWED, Trial

_NOTHING = 2e-5  # of the merit; a fifth of the agreement that a search aims at
_SPECK = 1e-3  # of a flow's range: less than this is the solver's tolerance, and not a dose
_REPAIRS = 4  # rounds, each from the last one's recipe and with another step in reach
_NEAR = 0.5  # of a limit's size: where it has more room than this, rounding is not expected to pass it
_MOVE_COST = 1e-6  # of the merit, so that a repair changes no more than it must


def rounded(solved: Solved, method: str) -> tuple[Trial, str]:
    """The recipe, and a note if it gave up safety margins. Raises a `SolveError` if it cannot be rounded."""
    careful = with_stairs(solved.schedule)
    plain = replace(careful, margins=Margins({}, careful.margins.allowance))
    note = ""
    trial = _to_resolutions(_Recipes.of(careful, solved.found), method)
    if trial.worst(levels=False) and careful.margins.caution:
        note = "Once rounded, the recipe keeps its limits, but not all of its safety margins."
        trial = _to_resolutions(_Recipes.of(plain, solved.found), method)
    if worst := trial.worst(levels=False):
        raise SolveError(
            f"no rounded recipe was found that meets '{worst.constraint}'. The nearest misses it by "
            f"{worst.amount:.4g} at time {worst.time:.4g}. Use a finer resolution or a lower smallest dose, or "
            "loosen it.",
            Status.INFEASIBLE,
        )
    trial = _to_digits(_Recipes(trial))
    return replace(trial, mesh=Mesh(plain, trial.mesh.times)), note


@dataclass(frozen=True)
class _Recipes:
    """Those near an `exact` one."""

    exact: Trial

    @classmethod
    def of(cls, schedule: Schedule, found: Found) -> "_Recipes":
        trial = found.trial(schedule)
        return cls(Trial.of(trial.mesh, trial.decisions) if schedule.stairs else trial)

    @property
    def schedule(self) -> Schedule:
        return self.exact.mesh.schedule

    def simulated(self, decisions: Array) -> Trial | None:
        if np.array_equal(decisions, self.exact.decisions):
            return self.exact
        with contextlib.suppress(HybridoptError):
            trial = Trial.of(self.exact.mesh, decisions)
            return trial if np.isfinite(trial.merit) else None
        return None

    def rank(self, trial: Trial) -> tuple[float, float]:
        """A gain is no merit, since what held the exact recipe back, such as the training range, holds this too."""
        worst = trial.worst(levels=False)
        return max(worst.relative if worst else 0.0, _too_steep(trial)), abs(trial.merit - self.exact.merit)


def _too_steep(trial: Trial) -> float:
    """By what share a control passes its `max_slope`."""
    schedule = trial.mesh.schedule
    excess = 0.0
    for name, control in schedule.problem.controls.items():
        if control.max_slope is not None:
            changes = np.abs(np.diff(trial.decisions[schedule.values[name]]))
            reach = control.max_slope * np.diff(schedule.courses[name].knots @ [1.0, trial.decisions[0]])
            beyond = (changes - reach[: len(changes)]) / schedule.scale[schedule.values[name][0]]
            excess = max(excess, beyond.max(initial=0))
    return excess if excess > ALLOWED / 100 else 0.0


def _to_resolutions(recipes: _Recipes, method: str) -> Trial:
    """The best that was found. It may pass a constraint."""
    if not discrete(recipes.schedule):
        return recipes.exact
    trials = [
        trial
        for own in roundings(recipes.schedule, recipes.exact.decisions)
        if (trial := recipes.simulated(own))
    ]
    if not trials:
        raise SolveError("the rounded recipe cannot be simulated. Use a finer resolution.")
    best = min(trials, key=recipes.rank)
    for reach in range(1, _REPAIRS + 1):
        if not recipes.rank(best)[0]:
            return best
        others = [
            _repaired(recipes, best, reach),
            _with_the_rest_solved(best, method) if reach == 1 else None,
        ]
        best = min([best, *filter(None, others)], key=recipes.rank)
    if _too_steep(best):
        raise SolveError(
            "no rounded recipe was found within max_slope. Use a finer resolution.", Status.INFEASIBLE
        )
    return best


def _excesses(trial: Trial) -> Array:
    """Of every constraint wherever it holds, in its size. An equality counts both ways."""
    parts = []
    for limit, size in zip(trial.mesh.schedule.goals.limits, trial.limit_sizes):
        if limit not in trial.mesh.schedule.levels:
            excess = np.nan_to_num(trial.excess(limit).ravel() / size, nan=-1.0)
            parts += [excess, -excess] if limit.equal else [excess]
    return np.concatenate([[], *parts])


def _repaired(recipes: _Recipes, trial: Trial, reach: int) -> Trial | None:
    """Takes the effects of single changes to add up, and picks those that meet the constraints at least cost."""
    moves, effects, costs = [], [], []
    excess = _excesses(trial)
    for k in discrete(recipes.schedule):
        for value in np.setdiff1d(
            neighbours(recipes.schedule, k, recipes.exact.decisions[k], reach), trial.decisions[k]
        ):
            changed = recipes.simulated(
                np.where(np.arange(len(trial.decisions)) == k, value, trial.decisions)
            )
            if changed and not _too_steep(changed) > _too_steep(trial):
                moves.append((k, value))
                effects.append(np.r_[_excesses(changed) - excess, _too_steep(changed) - _too_steep(trial)])
                costs.append(max((changed.merit - trial.merit) / (abs(trial.merit) or 1), 0) + _MOVE_COST)
    if not moves:
        return None
    excess = np.r_[excess, _too_steep(trial)]
    near = excess > -_NEAR
    one_each = np.array([[k == own for own, _ in moves] for k in discrete(recipes.schedule)], float)
    constraints = [
        LinearConstraint(np.transpose(effects)[near] / ALLOWED, ub=0.5 - excess[near] / ALLOWED),
        LinearConstraint(one_each, ub=1),
    ]
    result = milp(
        costs, integrality=1, bounds=Bounds(0, 1), constraints=constraints, options={"node_limit": 2000}
    )
    if result.x is None:
        return None
    decisions = trial.decisions.copy()
    for (k, value), is_taken in zip(moves, result.x > 0.5):
        decisions[k] = value if is_taken else decisions[k]
    return recipes.simulated(decisions)


def _with_the_rest_solved(trial: Trial, method: str) -> Trial | None:
    """With the rounded decisions as they are. One that only has a smallest dose stays on or off."""
    schedule = trial.mesh.schedule
    bounds = {}
    for k in discrete(schedule):
        entry, value = schedule.ranges[k], trial.decisions[k]
        is_free = value and not entry.resolution
        least = max(entry.smallest or 0, schedule.lower[k])
        bounds[k] = np.array([least, schedule.upper[k]] if is_free else [value, value])
    held = replace(schedule.with_bounds(bounds), stairs={})
    if (held.lower < held.upper).any():
        with contextlib.suppress(SolveError):
            return Trial.of(trial.mesh, Search(held, method, trial.decisions, "near")().decisions)
    return None


def _to_digits(recipes: _Recipes) -> Trial:
    """Of the decisions that have no resolution, and without specks of a flow, as far as that has no effect."""
    schedule, exact = recipes.schedule, recipes.exact
    is_flow = np.isin(np.arange(len(schedule.lower)), schedule.flow_decisions)
    is_open = np.array([not own.resolution for own in schedule.ranges])
    short = shortened(schedule, exact.decisions)
    is_speck = is_open & is_flow & (schedule.lower == 0) & (short < _SPECK * schedule.upper)
    size = max(abs(exact.merit), _SPECK * np.nanmax(np.abs(exact.observed[..., 0])))
    for decisions in (np.where(is_speck, 0.0, short), short)[: 1 + short[is_speck].any()]:
        trial = recipes.simulated(decisions)
        if trial and recipes.rank(trial) <= (0.0, _NOTHING * size):
            return trial
    return exact
