"""`optimize`: the best recipe for one objective, or the front of several."""

from collections.abc import Mapping
from typing import Any, Literal

from ..base.errors import warn
from ..base.files import PathLike
from ..base.records import require
from ..data.read import Data
from ..model.model import Model
from ..results.predictor import Predictor
from ..results.unfitted import as_predictor
from .plan import Plan
from .problem import Problem
from .setting import Options, Setting, risks_of
from .trading.front import Front
from .trading.tracing import traced

_STARTS = 4  # the rising guess, the steady one and two at random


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
) -> Plan | Any:  # or a Front; so a program with one objective needs no check of the type
    """Design the recipe that solves `problem` on a mechanistic model, a fit or an ensemble.

    source:    a model with no learned part, a fit or an ensemble
    problem:   a `Problem`, or the path of a problem file
    method:    "collocation" or "shooting"
    starts:    how many starting guesses to try, for each point of a front: by default 4, or 1 with `previous`
    seed:      the same seed gives the same result
    time:      plan the rest of a run, from this time. A Gaussian-process correction counts only with `so_far`.
    state:     the values of the states at that time, and of the parameters that were decided
    so_far:    in place of `state`, the table of the run under way. The plan starts from what `update=True`
               estimates at its last measurement, or at `time`. Integrals count from the start of the run.
    previous:  an earlier plan to start from, which also supplies the states that `state` leaves out
    jobs:      processes for the starts, or for the points of a front (-1: all cores)
    scheduler: a Dask cluster's address, to run them there

    Returns a `Plan` or, for two or three objectives, a `Front`. It comes with a warning if a recipe leaves the region
    of the training runs, or rests on a single fit of a learner or on a fit that did not converge.

    Raises an `InputError` for bad input, and a `SolveError` if no start succeeds. If no recipe meets the
    constraints, that names the constraint and the time.

    Example:
        plan = ho.optimize(fit, "problem.toml")
        rest = ho.optimize(fit, "problem.toml", so_far="today.csv", previous=plan)
    """
    predictor = as_predictor(source)
    problem = problem if isinstance(problem, Problem) else Problem.load(problem)
    require(not isinstance(previous, Front), "previous is a front. Give the one of its `plans` that was run.")
    require(previous is None or isinstance(previous, Plan), "previous must be a plan that optimize made.")
    if starts is None:
        starts = 1 if previous else _STARTS
    options = Options(method, starts, seed, time, dict(state or {}))
    setting = Setting.of(predictor, problem, options, so_far, previous)
    if len(problem.objectives) > 1:
        return traced(setting, jobs, scheduler)
    plan = setting.plan(jobs, scheduler)
    for risk in risks_of(plan):
        warn(risk)
    return plan
