"""`optimize`: tries several starts on a problem, and makes a plan of the best."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from ..base.errors import SolveError, listed, quietly, warn
from ..base.files import PathLike
from ..base.records import Array, Record, require
from ..base.status import Status
from ..data.read import Data, as_runs
from ..jobs.failure import Failure, gravest
from ..jobs.parallel import one_thread
from ..model.lookup import rules_in
from ..model.model import Model
from ..results.predictor import Predictor
from ..results.unfitted import as_predictor
from .caution import cautious
from .decisions import Range
from .forecast import predicted
from .goals import Goals
from .guesses import carried_over, fresh_guesses, running_values, within_reach
from .mesh import Mesh
from .parameters import as_start_values, in_force, settled
from .plan import Plan, PlanRecord, constraint_table
from .problem import Problem, rules_of
from .recipe import recipe_table
from .schedule import Schedule
from .scheduling import check_start, continuing, retimed, scheduled
from .scouting import matches, searched
from .search import Found, Opening, Search
from .spread import Spread
from .timing import best_timing, with_steps_that_round_well
from .underway import Underway
from .unstated import following_the_culture, warn_of_left_out, with_responses

_STARTS = 4  # the rising guess, the steady one and two at random
_HELD_BACK = 2e-4  # of the merit: twice the agreement that a search aims at, so more than its error


@dataclass(frozen=True)
class _Options(Record):
    method: Literal["collocation", "shooting"]
    starts: int
    seed: int
    time: float
    state: Mapping[str, float]

    def _check(self) -> None:
        require(1 <= self.starts <= 10_000, "starts must be from 1 to 10,000.")
        require(self.seed >= 0, "seed must not be negative.")


def optimize(
    source: Model | Predictor,
    problem: Problem | PathLike,
    *,
    method: Literal["collocation", "shooting"] = "collocation",
    starts: int | None = None,
    seed: int = 0,
    time: float = 0.0,
    state: Mapping[str, float] | None = None,
    so_far: Data | None = None,
    previous: Plan | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Plan:
    """Design the recipe that solves `problem` on a mechanistic model, a fit or an ensemble.

    source:    a model with no learned part, a fit or an ensemble
    problem:   a `Problem`, or the path of a problem file
    method:    "collocation" or "shooting"
    starts:    how many starting guesses to try: by default 4, or 1 with `previous`
    seed:      the same seed gives the same result
    time:      plan the rest of a run, from this time. A Gaussian-process correction counts only with `so_far`.
    state:     the values of the states at that time, and of the parameters that were decided
    so_far:    in place of `state`, the table of the run under way. The plan starts from what `update=True`
               estimates at its last measurement, or at `time`. Integrals count from the start of the run.
    previous:  an earlier plan to start from, which also supplies the states that `state` leaves out
    jobs:      processes for the starts (-1: all cores)
    scheduler: a Dask cluster's address, to run the starts there

    Returns a `Plan`. It comes with a warning if the recipe leaves the region of the training runs, or rests
    on a single fit of a learner or on a fit that did not converge.

    Raises an `InputError` for bad input, and a `SolveError` if no start succeeds. If no recipe meets the
    constraints, that names the constraint and the time.

    Example:
        plan = ho.optimize(fit, "problem.toml")
        rest = ho.optimize(fit, "problem.toml", so_far="today.csv", previous=plan)
    """
    predictor = as_predictor(source)
    problem = problem if isinstance(problem, Problem) else Problem.load(problem)
    require(previous is None or isinstance(previous, Plan), "previous must be a plan that optimize made.")
    if starts is None:
        starts = 1 if previous else _STARTS
    options = _Options(method, starts, seed, time, dict(state or {}))
    runs = None if so_far is None else as_runs(so_far, predictor.model)
    if rules := [*rules_of(predictor.model, problem), *rules_in(predictor.model, runs or ())]:
        predictor = replace(predictor, record=predictor.record.with_rules(rules))
    _warn_of_responses(predictor.model, problem)
    warn_of_left_out(predictor.record, problem, runs is not None)
    asked = as_start_values(predictor.model, problem)
    problem = with_responses(predictor.record, asked)
    record = previous.record if previous else None
    if options.time or runs is not None:
        problem = replace(problem, at_start=())
    if runs is None:
        if options.time and predictor.record.correction:
            warn(
                "this plan is for the balances alone, since the Gaussian-process correction reads a run from its "
                "start. For that too, give the run's table as so_far, with or without measurements."
            )
            predictor = predictor.balances
        state = _state(predictor.model, problem, options, previous)
        goals = Goals(predictor, problem, [*problem.initial, *state])
        schedules = [scheduled(goals, problem, options.time, state)]
    else:
        require(not state, "so_far gives the states. Leave out state, or add the values to the table.")
        known = settled(predictor.model, problem, record)
        underway = Underway.of(predictor, problem, runs, options.time, known)
        schedules = continuing(predictor, underway, underway.rest_of(problem))
    for schedule in schedules:
        try:
            with one_thread():
                searches = _searches(schedule, options, record, jobs, scheduler)
                plan = _plan(predictor, searches[0].schedule, method, searched(searches, jobs, scheduler))
            break
        except SolveError as error:
            if schedule is schedules[-1] or error.status is not Status.INFEASIBLE:
                raise

    def solved(schedule: Schedule, guess: Array) -> Plan:
        with one_thread():
            results = searched([Search(schedule, method, guess, "near")], 1, None)
            return _plan(predictor, schedule, method, results)

    plan = following_the_culture(plan, asked, solved)
    _warn_of_risks(predictor, plan)
    return plan


def _searches(
    schedule: Schedule, options: _Options, previous: PlanRecord | None, jobs: int, scheduler: str | None
) -> list[Search]:
    """With the open times that were found best. One of them starts from what is known of the answer."""
    known = (previous.schedule, previous.decisions) if previous else None
    running = running_values(schedule, known)
    schedule = within_reach(schedule, running)
    check_start(schedule, fresh_guesses(schedule, 1, options.seed)[0])
    first = schedule
    timed = best_timing(
        first, lambda own: within_reach(retimed(first, own), running), options.method, jobs, scheduler
    )
    if timed:
        schedule = timed.schedule
        known = schedule, timed.found.decisions
    guesses = fresh_guesses(schedule, options.starts, options.seed)
    openings: list[Opening] = ["rough" if k % 2 else "as is" for k in range(len(guesses))]
    if known:
        guesses = [carried_over(schedule, *known, guesses[0]), *guesses[:-1]]
        openings = ["near", *openings[:-1]]
    return [Search(schedule, options.method, guess, opening) for guess, opening in zip(guesses, openings)]


def _state(model: Model, problem: Problem, options: _Options, previous: Plan | None) -> dict[str, float]:
    states = model.variables.states
    state = dict(options.state)
    if not options.time:
        return state
    require(
        not model.variables.helpers,
        "a result at harvest follows from the whole run, which its states do not tell. Give its table as so_far.",
    )
    state = in_force(model, problem, previous.record if previous else None) | state
    if previous is not None:
        with quietly():
            table = previous.record.source.predict(previous.recipe, times=[options.time], intervals=False)
        predicted = {name: np.clip(table.iloc[0][name], *entry.bounds) for name, entry in states.items()}
        state = predicted | state
    chosen = [name for name, entry in problem.initial.items() if isinstance(entry, Range)]
    needed = [*states, *(name for name in chosen if name in model.parameters)]
    missing = [name for name in needed if name not in state]
    require(not missing, f"state: give {listed(missing)} too, or pass the previous plan.")
    return state


def _plan(source: Predictor, schedule: Schedule, method: str, results: Sequence[Found | Failure]) -> Plan:
    found = [result for result in results if isinstance(result, Found)]
    if not found:
        raise gravest(result for result in results if isinstance(result, Failure)).error()
    leader = min(found, key=lambda own: own.cost)
    outcome, trial, rounding_note = with_steps_that_round_well(cautious(schedule, method, leader), method)
    best = outcome.found
    if outcome.schedule.timing != schedule.timing:
        schedule = retimed(schedule, outcome.schedule.timing)
    exact = best.trial(schedule)
    recipe = recipe_table(trial.mesh.schedule, trial.decisions)
    with quietly():
        runs = as_runs(recipe.assign(run="recipe"), source.model)
        trajectory, extrapolations = predicted(source.record, runs, schedule.goals.underway)
    region_cost = best.cost - exact.merit
    return Plan(
        problem=schedule.problem,
        objective=float(trial.objectives.mean()),
        interval=Spread.of(trial).objective_interval,
        final_time=float(trial.decisions[0]),
        recipe=recipe,
        trajectory=trajectory,
        constraints=constraint_table(trial, exact),
        extrapolations=extrapolations,
        held_back=bool(schedule.goals.learns and region_cost > _HELD_BACK * abs(trial.merit)),
        starts=_start_table(results, leader),
        status=best.status,
        record=PlanRecord(
            source,
            replace(schedule, stairs=trial.mesh.schedule.stairs),
            trial.decisions,
            f"{outcome.note} {rounding_note}".strip(),
            careful=outcome.schedule,
        ),
    )


def _start_table(results: Sequence[Found | Failure], leader: Found) -> pd.DataFrame:
    rows = []
    for result in results:
        if isinstance(result, Failure):
            rows.append((np.nan, False, result.reason, result.status.value))
        else:
            rows.append((result.objective, matches(result, leader), "solved", result.status.value))
    return pd.DataFrame(rows, columns=["objective", "best", "message", "status"])


def _warn_of_responses(model: Model, problem: Problem) -> None:
    decided = {
        name for name, own in (*problem.controls.items(), *problem.boluses.items()) if own.min < own.max
    }
    if names := listed(name for name in model.variables.responses if name in decided):
        warn(
            f"the plan chooses {names}, which the model marks as a response: the culture decides it, so the plan "
            "cannot be followed. Give its expected course under [inputs], or set response = false in the model."
        )


def _warn_of_risks(source: Predictor, plan: Plan) -> None:
    schedule = plan.record.schedule
    if schedule.excuse:
        warn(schedule.excuse)
    if plan.record.note:
        warn(plan.record.note)
    if schedule.time and not schedule.goals.underway and (budgets := schedule.goals.integral_limits):
        warn(
            f"integrals count from time {schedule.time:g}, not from the start of the run. Take what has been "
            f"spent off the limit in {listed(map(repr, budgets))}, if you have not."
        )
    if schedule.free_end and schedule.goals.limits_switch:
        times = Mesh.coarsest(schedule).switches(steps_only=True, decisions=plan.record.decisions)
        if len(late := times[times > schedule.lower[0]]):
            warn(
                f"the switch at time {late[-1]:g} comes after the earliest end, so a constraint may be passed "
                "around it unnoticed. Let the horizon begin later than that."
            )
    for name in dict.fromkeys(name for name, _ in (*schedule.doses, *schedule.amounts) if name != "sample"):
        if texts := listed(f"integral({text})" for text in schedule.goals.integrals_without(name)):
            warn(f"{texts} leaves out the boluses of '{name}', since it is not in proportion to that rate.")
    if not source.converged:
        warn(f"this design rests on a fit that did not converge. {source.message}")
    if len(plan.extrapolations):
        inputs = plan.extrapolations["input"].unique()
        warn(f"the recipe leaves the region seen in training, in {listed(inputs)}.")
    if source.model.learn and len(source.record.members) == 1:
        warn("an optimiser exploits the errors of a single fit. Design on an ensemble (--ensemble 10).")
