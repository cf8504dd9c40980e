"""One design: tries several starts on a problem, and makes a plan of the best."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from ..base.errors import SolveError, listed, quietly, warn
from ..base.records import Array, Record, require
from ..base.status import Status
from ..data.read import Data, as_runs
from ..jobs.failure import Failure, gravest
from ..jobs.parallel import one_thread
from ..model.lookup import rules_in
from ..model.model import Model
from ..results.predictor import Predictor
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

_HELD_BACK = 2e-4  # of the merit: twice the agreement that a search aims at, so more than its error


@dataclass(frozen=True)
class Options(Record):
    method: Literal["collocation", "shooting"]
    starts: int
    seed: int
    time: float
    state: Mapping[str, float]

    def _check(self) -> None:
        require(1 <= self.starts <= 10_000, "starts must be from 1 to 10,000.")
        require(self.seed >= 0, "seed must not be negative.")


@dataclass(frozen=True, eq=False)
class Setting:
    """All of a design that does not depend on its objective. The points of a front share one."""

    source: Predictor
    asked: Problem
    problem: Problem  # with a first course for each response
    options: Options
    state: Mapping[str, float]
    underway: Underway | None
    previous: PlanRecord | None
    guide: PlanRecord | None = None  # a recipe to start from, in place of the previous one

    @classmethod
    def of(
        cls,
        predictor: Predictor,
        problem: Problem,
        options: Options,
        so_far: Data | None,
        previous: Plan | None,
    ) -> "Setting":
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
            return cls(predictor, asked, problem, options, state, None, record)
        require(
            not options.state, "so_far gives the states. Leave out state, or add the values to the table."
        )
        known = settled(predictor.model, problem, record)
        underway = Underway.of(predictor, problem, runs, options.time, known)
        return cls(predictor, asked, underway.rest_of(problem), options, {}, underway, record)

    def goals(self, problem: Problem) -> Goals:
        """For its own problem, perhaps with another objective and further limits."""
        stated = [] if self.underway else [*problem.initial, *self.state]
        return Goals(self.source, problem, stated, self.underway)

    def plan(self, jobs: int = 1, scheduler: str | None = None) -> Plan:
        source, problem, method = self.source, self.problem, self.options.method
        if self.underway:
            schedules = continuing(source, self.underway, problem)
        else:
            schedules = [scheduled(self.goals(problem), problem, self.options.time, self.state)]
        for schedule in schedules:
            try:
                with one_thread():
                    searches = _searches(schedule, self, jobs, scheduler)
                    plan = _plan(source, searches[0].schedule, method, searched(searches, jobs, scheduler))
                break
            except SolveError as error:
                if schedule is schedules[-1] or error.status is not Status.INFEASIBLE:
                    raise

        def solved(schedule: Schedule, guess: Array) -> Plan:
            with one_thread():
                results = searched([Search(schedule, method, guess, "near")], 1, None)
                return _plan(source, schedule, method, results)

        return following_the_culture(plan, self.asked, solved)


def _searches(schedule: Schedule, setting: Setting, jobs: int, scheduler: str | None) -> list[Search]:
    """With the open times that were found best. One of them starts from what is known of the answer."""
    options, previous, guide = setting.options, setting.previous, setting.guide
    known = (previous.schedule, previous.decisions) if previous else None
    running = running_values(schedule, known)
    known = (guide.schedule, guide.decisions) if guide else known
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


def _state(model: Model, problem: Problem, options: Options, previous: Plan | None) -> dict[str, float]:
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
            times=trial.mesh.times,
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


def risks_of(plan: Plan) -> Iterator[str]:
    """What to warn of."""
    source, schedule = plan.record.source, plan.record.schedule
    if schedule.excuse:
        yield (schedule.excuse)
    if plan.record.note:
        yield (plan.record.note)
    if schedule.time and not schedule.goals.underway and (budgets := schedule.goals.integral_limits):
        yield (
            f"integrals count from time {schedule.time:g}, not from the start of the run. Take what has been "
            f"spent off the limit in {listed(map(repr, budgets))}, if you have not."
        )
    if schedule.free_end and schedule.goals.limits_switch:
        times = Mesh.coarsest(schedule).switches(steps_only=True, decisions=plan.record.decisions)
        if len(late := times[times > schedule.lower[0]]):
            yield (
                f"the switch at time {late[-1]:g} comes after the earliest end, so a constraint may be passed "
                "around it unnoticed. Let the horizon begin later than that."
            )
    each = [own.goals for own in plan.record.promises] or [schedule.goals]
    for name in dict.fromkeys(name for name, _ in (*schedule.doses, *schedule.amounts) if name != "sample"):
        integrands = dict.fromkeys(text for goals in each for text in goals.integrals_without(name))
        if texts := listed(f"integral({text})" for text in integrands):
            yield (f"{texts} leaves out the boluses of '{name}', since it is not in proportion to that rate.")
    if not source.converged:
        yield (f"this design rests on a fit that did not converge. {source.message}")
    if len(plan.extrapolations):
        inputs = plan.extrapolations["input"].unique()
        yield (f"the recipe leaves the region seen in training, in {listed(inputs)}.")
    if source.model.learn and len(source.record.members) == 1:
        yield ("an optimiser exploits the errors of a single fit. Design on an ensemble (--ensemble 10).")
