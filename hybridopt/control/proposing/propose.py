"""`propose`: the recipes for the next campaign."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from ...base.errors import SolveError, listed, quietly, warn
from ...base.files import PathLike
from ...base.records import Array, Record, require
from ...base.status import Status
from ...data.read import Data
from ...model.model import Model
from ...results.predictor import Predictor
from ...results.unfitted import as_predictor
from ..design import optimize
from ..given import warn_of_unseen_groups
from ..parameters import as_start_values
from ..plan import PlanRecord
from ..problem import Problem
from ..recipe import recipe_table
from ..schedule import Schedule
from ..spread import Spread
from ..trial import Trial
from .acquisition import Objectives
from .candidates import Candidate, candidates, fine_mesh
from .first_runs import checkable, space_filling, stand_in
from .pending import Pending, distances, pending_runs
from .profiles import distance
from .proposal import Proposal

_MOST_RUNS = 100
_SPARE_OPTIMA = 3  # beyond two for each run
_STARTS = 2  # for the surest recipe; the candidates try further ones
_NOTABLE = 0.1  # of a decision's range or size: a smaller change is not worth a word
_APART = (0.01, 0.05)  # of a decision's range, with no exploration and with full
_TAKEN = 0.005  # likewise: a recipe so near a pending run is that run
_THIRDS = ("early", "midway", "late")


@dataclass(frozen=True)
class _Options(Record):
    runs: int
    explore: float
    seed: int

    def _check(self) -> None:
        require(1 <= self.runs <= _MOST_RUNS, f"runs must be from 1 to {_MOST_RUNS}.")
        require(0 <= self.explore <= 1, "explore must be from 0 to 1.")
        require(self.seed >= 0, "seed must not be negative.")


def propose(
    source: Model | Predictor,
    problem: Problem | PathLike,
    *,
    runs: int = 3,
    explore: float = 0.5,
    pending: Data | None = None,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Proposal:
    """Choose different recipes for the next campaign, so that the best result after the next fit is high.

    source:    a fit, or better an ensemble. A model that was not fitted gives a first, space-filling campaign.
    problem:   a `Problem`, or the path of a problem file
    runs:      how many recipes
    explore:   from 0, for the best result in this very campaign and near the training runs, to 1, for learning
               where the best recipe lies. Below 1, the first run is the recipe that `optimize` gives, unless
               that is pending.
    pending:   runs that are under way, such as an earlier proposal's `recipes`. They count as already chosen,
               as do the training runs that have no measurement after their start.
    seed:      the same seed gives the same result
    jobs:      processes for the searches (-1: all cores)
    scheduler: a Dask cluster's address, to run them there

    Returns a `Proposal`, whose runs have names that the training and pending runs do not. Every recipe meets the
    constraints for every member. A first campaign warns of those that it cannot check without the kinetics.

    Raises an `InputError` for bad input, and a `SolveError` if too few recipes meet the constraints.

    Example:
        ho.propose(fit, "problem.toml", runs=4).save("recipes.csv")
    """
    options = _Options(runs, explore, seed)
    problem = problem if isinstance(problem, Problem) else Problem.load(problem)
    require(
        len(problem.objectives) == 1,
        f"propose takes one objective, and this problem has {listed(repr(own.text) for own in problem.objectives)}. "
        "Keep one, and make the others limits under at_end. For their trade-off, use optimize.",
    )
    if isinstance(source, Model):
        return _first_campaign(source, as_start_values(source, problem), options, pending)
    source = as_predictor(source)
    planned = pending_runs(source.record, pending)
    with quietly():
        plan = optimize(source, problem, starts=_STARTS, seed=seed, jobs=jobs, scheduler=scheduler)
        schedule = plan.record.schedule
        count = 2 * runs + min(len(planned), _MOST_RUNS) + _SPARE_OPTIMA
        found = candidates(schedule, plan.record.decisions, count, explore, seed, jobs, scheduler)
        spreads = [Spread.of(candidate.trial) for candidate in found]
    source = plan.record.source
    trials = [candidate.trial for candidate in found]
    running = [Pending.of(name, own, trials[0]) for name, own in planned.items()]
    from_running = distances(running, trials)
    taken = np.flatnonzero((from_running < _TAKEN).any(axis=1)).tolist()
    if len(found) - len(taken) < runs:
        raise SolveError(
            f"only {len(found) - len(taken)} different recipes meet the constraints for every member"
            f"{' and are not under way' * bool(taken)}. Ask for fewer runs, raise explore, or loosen the constraints.",
            Status.INFEASIBLE,
        )
    objectives = Objectives.of(spreads, [own.outcome(spreads[0].runs, trials[0]) for own in running])
    recipes = [candidate.decisions for candidate in found]
    apart = np.array([[distance(schedule, one, other) for one in recipes] for other in recipes])
    alike = np.c_[apart, from_running] < np.interp(explore, (0, 1), _APART)
    chosen = objectives.chosen(runs, explore, alike, seed, taken)
    names = _names(runs, list(dict.fromkeys([*source.training_runs, *planned])))
    gains = objectives.mean - objectives.mean[0]
    table = pd.DataFrame([_row(spreads[k], _purpose(found[k], found[0], gains[k])) for k in chosen])
    table.insert(0, "run", names)
    table.insert(4, "chance", objectives.chances(chosen, seed))
    warn_of_unseen_groups(source.model, problem)
    if plan.record.note:
        warn(plan.record.note)
    if not source.converged:
        warn(f"these recipes rest on a fit that did not converge. {source.message}")
    if source.model.learn and len(source.record.members) == 1:
        warn("a single fit knows little of its own errors. Propose from an ensemble (--ensemble 10).")
    message = (
        f"{runs} of {len(found)} candidate recipes, chosen together for {problem.objective} with explore = "
        f"{explore:g}. Run them, add them to the data, and fit again.{_counted(list(planned))}"
    )
    records = [PlanRecord(source, schedule, recipes[k]) for k in chosen]
    return Proposal(source.model, plan.problem, _recipes(names, records), table, message, records)


def _first_campaign(model: Model, problem: Problem, options: _Options, pending: Data | None) -> Proposal:
    schedule = stand_in(model, problem)
    planned = pending_runs(schedule.goals.result, pending)
    found = space_filling(schedule, options.runs + len(planned), options.seed)
    if planned:  # each takes the place of one recipe, so that all together are nearest
        trials = [Trial.of(fine_mesh(schedule), decisions) for decisions in found]
        running = [Pending.of(name, own, trials[0]) for name, own in planned.items()]
        taken, _ = linear_sum_assignment(distances(running, trials))
        found = [decisions for k, decisions in enumerate(found) if k not in taken]
    checked = checkable(schedule)
    texts = dict.fromkeys(repr(own.text) for own in schedule.goals.limits if own not in checked)
    if unchecked := listed(texts):
        warn(f"{unchecked} cannot be checked before the kinetics are fitted, so a first run may pass it.")
    names = _names(options.runs, list(planned))
    middle = np.mean(found, axis=0)
    purposes = [f"Covers the range: {_changes(schedule, own, middle) or 'in the middle'}." for own in found]
    records = [PlanRecord(as_predictor(schedule.goals.original), schedule, decisions) for decisions in found]
    labels = {name: value for name, value in problem.inputs.items() if isinstance(value, str)}
    message = (
        "The model was not fitted, so these runs fill the range of the decisions. Run them, and fit it."
        + _counted(list(planned))
    )
    table = pd.DataFrame({"run": names, "purpose": purposes})
    return Proposal(model, problem, _recipes(names, records).assign(**labels), table, message, records)


def _counted(pending: Sequence[str]) -> str:
    return f" Under way, and counted as already chosen: {listed(pending)}." if pending else ""


def _names(count: int, taken: Sequence[str]) -> list[str]:
    lowered = {name.casefold() for name in taken}
    numbers = range(len(taken) + 1, 2 * len(taken) + count + 1)
    return [name for number in numbers if (name := f"run{number}") not in lowered][:count]


def _recipes(names: Sequence[str], records: Sequence[PlanRecord]) -> pd.DataFrame:
    tables = [recipe_table(record.schedule, record.decisions) for record in records]
    table = pd.concat(tables, keys=names, names=["run", None]).reset_index("run")
    return table.reset_index(drop=True)


def _row(spread: Spread, purpose: str) -> dict[str, object]:
    lower, upper = spread.objective_interval or (np.nan, np.nan)
    return {"objective": spread.trial.objectives.mean(), "lower": lower, "upper": upper, "purpose": purpose}


def _purpose(own: Candidate, surest: Candidate, gain: float) -> str:
    if own is surest:
        return "Exploits: the best recipe that keeps near the data and clear of the limits."
    changes = _changes(own.trial.mesh.schedule, own.decisions, surest.decisions) or "nearly the same"
    if own.margin is None:
        return f"Learns how the result responds to a change: {changes}."
    if gain > 0:
        return f"Tries a recipe that promises more, with less caution: {changes}."
    return f"Tests a recipe that is best if the model is wrong in a way that the data allow: {changes}."


def _changes(schedule: Schedule, own: Array, other: Array) -> str:
    """How one recipe differs from another, in words."""
    found = []
    for name, positions in schedule.values.items():
        floor = _NOTABLE * np.ptp([schedule.lower[positions[0]], schedule.upper[positions[0]]])
        is_flow = name in schedule.model.variables.flows
        signs = []
        for part in np.array_split(positions, min(len(_THIRDS), len(positions))):
            change = np.mean(own[part] - other[part])
            notable = min(floor, _NOTABLE * max(np.mean(other[part]), floor)) if is_flow else floor
            signs.append(np.sign(change) * (abs(change) > notable))
        for sign, word in ((1, "higher"), (-1, "lower")):
            when = [third for third, own_sign in zip(_THIRDS, signs) if own_sign == sign]
            if when:
                found.append(f"{name} {word}" + (f" {' and '.join(when)}" if len(when) < len(signs) else ""))
    states = list(schedule.model.variables.integrated)
    singles = {"the final time": 0} | {states[i]: position for i, position in schedule.free_starts.items()}
    for dose in schedule.problem.doses:
        what = f"the {'bolus' if dose.role.startswith('bolus') else 'target'} of {dose.flow}"
        for time, place in schedule.doses[dose.flow, dose.role].items():
            singles[what if dose.entry.is_constant else f"{what} at {time:g}"] = place
    for label, place in singles.items():
        if abs(own[place] - other[place]) > _NOTABLE * (schedule.upper[place] - schedule.lower[place]) > 0:
            found.append(f"{label} {'higher' if own[place] > other[place] else 'lower'}")
    return ", ".join(found)
