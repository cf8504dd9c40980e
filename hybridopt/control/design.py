"""`optimize`: tries several starts on a problem, and makes a plan of the best."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..base.errors import SolveError, listed, quietly, warn
from ..base.files import PathLike
from ..base.records import Array, Record, require
from ..base.status import Status
from ..model.model import Model
from ..numerics.parallel import Failure, one_thread, run_jobs
from ..results import tables
from ..results.posterior import Z95
from ..results.predictor import Predictor, experiments_of
from ..results.unfitted import as_predictor
from .goals import Goals
from .plan import Plan, constraint_table, extrapolation_table, objective_interval
from .problem import Problem
from .recipe import carried_over, recipe_table
from .schedule import Mesh, Schedule
from .search import Found, Search
from .trial import ALLOWED, Trial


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
    previous: Plan | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Plan:
    """Design the recipe that solves `problem` on a mechanistic model, a fit or an ensemble.

    starts:      how many starting guesses to try: by default 4, or 1 with `previous`
    time, state: plan the rest of a run, from this time and these values of the states
    previous:    an earlier plan to start from, which also supplies the states that `state` leaves out

    Raises a `SolveError` that names the constraint and the time if no recipe meets the constraints.
    """
    predictor = as_predictor(source)
    problem = problem if isinstance(problem, Problem) else Problem.load(problem)
    require(previous is None or isinstance(previous, Plan), "previous must be a plan that optimize made.")
    options = _Options(
        method, (1 if previous else 4) if starts is None else starts, seed, time, dict(state or {})
    )
    goals = Goals(predictor, problem)
    schedule = Schedule(goals, problem, options.time, _state(predictor.model, options, previous))
    searches = [
        Search(schedule, method, guess, "rough" if k % 2 else "as is")
        for k, guess in enumerate(_guesses(schedule, options.starts, options.seed))
    ]
    if previous is not None:
        guess = carried_over(schedule, previous._schedule, previous._decisions, searches[0].guess)
        _hold_slopes(schedule, previous, guess)
        searches = [
            Search(schedule, method, np.clip(guess, schedule.lower, schedule.upper), "near"),
            *searches[:-1],
        ]
    _check_start(schedule, searches[0].guess)
    results = run_jobs(searches, "Designing", jobs, scheduler)
    if not any(isinstance(result, Found) for result in results):
        failures = [result for result in results if isinstance(result, Failure)]
        raise max(failures, key=lambda failure: failure.status is Status.INFEASIBLE).error()
    plan = _plan(predictor, schedule, method, results)
    _caution(predictor, plan)
    return plan


def _state(model: Model, options: _Options, previous: Plan | None) -> dict[str, float]:
    state = dict(options.state)
    if options.time and previous is not None:
        with quietly():
            row = previous._source.predict(previous.recipe, times=[options.time], intervals=False).iloc[0]
        state = {
            name: np.clip(row[name], *entry.bounds) for name, entry in model.variables.states.items()
        } | state
    missing = [name for name in model.variables.states if name not in state]
    require(not options.time or not missing, f"state: give {listed(missing)} too, or pass the previous plan.")
    return state


def _hold_slopes(schedule: Schedule, previous: Plan, guess: Array) -> None:
    """A limit on a control's slope also holds from the value that is running now."""
    earlier, width = previous._schedule, np.diff(schedule.knots[:2] @ [1.0, guess[0]])[0]
    for name, control in schedule.problem.controls.items():
        if control.max_slope is not None and name in earlier.values and schedule.time > earlier.time:
            first, now = schedule.values[name][0], guess[schedule.values[name][0]]
            if control.shape == "constant":
                knot = np.searchsorted(
                    earlier.knots[:-1] @ [1.0, previous.final_time], schedule.time * (1 - 1e-9)
                )
                now = previous._decisions[earlier.values[name][knot - 1]]
            reach = control.max_slope * width * (control.shape == "constant")
            schedule.lower[first], schedule.upper[first] = np.clip(
                [now - reach, now + reach], control.min, control.max
            )


def _guesses(schedule: Schedule, count: int, seed: int) -> list[Array]:
    """Feeds start low, since too much is what upsets a culture: first rising, then steady, then at random."""
    rng, guesses = np.random.default_rng(seed), []
    for k in range(count):
        share = np.full(len(schedule.lower), 0.5) if k < 2 else rng.uniform(0.05, 0.95, len(schedule.lower))
        for name, positions in schedule.values.items():
            along = np.linspace(0, 1, len(positions))
            levels = [0.05, 0.3, 1.0] if k == 0 else [0.5, 0.5] if k == 1 else rng.uniform(0.05, 1.0, 4)
            shape = np.interp(along, np.linspace(0, 1, len(levels)), levels)
            share[positions] = (
                shape * (0.4 if k == 1 else 0.7) if name in schedule.model.variables.flows else shape
            )
        guesses.append(schedule.lower + share * (schedule.upper - schedule.lower))
    return guesses


def _check_start(schedule: Schedule, guess: Array) -> None:
    """A constraint that the start values break whatever is decided."""
    mesh, graph = Mesh(schedule, schedule.breaks), schedule.goals.members[0].system.graph
    by_row: Any = graph.depends("observed", "row").any(axis=1)
    by_start = graph.depends("observed", "x")[:, list(schedule.free_starts)].any(axis=1)
    member = schedule.goals.members[0]
    values = graph.evaluate(
        "observed", schedule.starts(guess)[:1], mesh.grid(guess).rows[0], member.system.p
    )[0]
    for limit in schedule.goals.limits:
        sides = slice(limit.column, limit.column + 2)
        excess = -np.diff(values[sides])[0]
        if (
            not limit.at_end
            and not (by_row | by_start)[sides].any()
            and excess > ALLOWED * abs(values[sides]).max()
        ):
            raise SolveError(
                f"no recipe meets '{limit.text}': the start values already miss it by {excess:.4g}, at time "
                f"{schedule.time:g}. Loosen it, or start elsewhere.",
                Status.INFEASIBLE,
            )


def _cautious(schedule: Schedule, method: str, found: Found) -> Found:
    """Once it is known how unsure the objective is, solve again, drawn that much toward the training runs."""
    problem = schedule.problem
    if not (schedule.model.learn and problem.stay_near_data and problem.risk):
        return found
    interval = objective_interval(Trial.of(Mesh(schedule, found.times), found.decisions))
    if interval is None:
        return found
    schedule.doubt = problem.risk * (interval[1] - interval[0]) / (2 * Z95)
    with one_thread():
        return Search(schedule, method, found.decisions, "near")()


def _plan(source: Predictor, schedule: Schedule, method: str, results: Sequence[Any]) -> Plan:
    leader = min((result for result in results if isinstance(result, Found)), key=lambda found: found.cost)
    best = _cautious(schedule, method, leader)
    trial, recipe = (
        Trial.of(Mesh(schedule, best.times), best.decisions),
        recipe_table(schedule, best.decisions),
    )
    with quietly():
        (experiment,) = experiments_of(source.model, recipe.assign(run="recipe"))
        experiments = [tables.at_times(experiment, 101)]
        grid = tables.reporting_grid(source.record, experiments)
        forecast = source.record.forecast(experiments, grid, refined=False, uncertain=True)
        trajectory = tables.prediction_table(source.record, experiments, grid, forecast)
    starts = [
        (np.nan, False, result.reason)
        if isinstance(result, Failure)
        else (result.objective, result.cost - leader.cost <= 1e-3 * abs(leader.cost) + 1e-12, "solved")
        for result in results
    ]
    return Plan(
        schedule.problem,
        float(trial.objectives.mean()),
        objective_interval(trial),
        float(best.decisions[0]),
        recipe,
        trajectory,
        constraint_table(trial),
        extrapolation_table(forecast.outside, grid.time),
        bool(best.cost - trial.merit > 2e-4 * abs(trial.merit)) and bool(source.model.learn),
        pd.DataFrame(starts, columns=["objective", "best", "message"]),
        source,
        schedule,
        best.decisions,
    )


def _caution(source: Predictor, plan: Plan) -> None:
    if not source.converged:
        warn(f"this design rests on a fit that did not converge. {source.message}")
    if len(plan.extrapolations):
        warn(
            f"the recipe leaves the region seen in training, in {listed(plan.extrapolations['input'].unique())}."
        )
    if source.model.learn and len(plan._schedule.goals.members) == 1:
        warn("an optimiser exploits the errors of a single fit. Design on an ensemble (--ensemble 10).")
