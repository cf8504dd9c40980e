"""A first campaign, for a model that was not fitted: a Latin hypercube of smooth profiles, within the constraints."""

import contextlib
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from scipy.stats import qmc

from ...base.errors import SolveError
from ...base.records import Array
from ...base.status import Status
from ...model.model import Model
from ...model.parts import Parameter
from ...model.rules import with_rules
from ...results.unfitted import as_predictor
from ..goals import Goals, Limit
from ..lattice import roundings, shortened, with_stairs
from ..mesh import Mesh
from ..problem import Problem, rules_of
from ..schedule import Schedule
from ..scheduling import scheduled
from ..trial import ALLOWED, Trial
from .profiles import Profiles, distance

_SPARE = 4  # further points for each run, in case its own cannot be brought within the constraints
_HOPELESS = 3  # points in a row, from the first, that cannot be
_APART = 0.02  # of a decision's range: the least that makes two recipes different
_STEP = 1e-4  # of a finite difference in the cube, far above the integrator's error
_PARTS = 4  # of each element, at whose ends the constraints are checked


def stand_in(model: Model, problem: Problem) -> Schedule:
    """For the balances with every learned rate at rest. A category takes no part in those."""
    resting = {
        name: Parameter(value=float(np.clip(0, *output.bounds)), estimate=True)
        for name, output in model.variables.outputs.items()
    }
    fixed = {
        name: entry if entry.per_run else replace(entry, estimate=False)
        for name, entry in model.parameters.items()
    }
    labels = [name for name in model.inputs if isinstance(problem.inputs.get(name), str)]
    inputs = {name: entry for name, entry in model.inputs.items() if name not in labels}
    model = with_rules(model, rules_of(model, problem))
    vessel = replace(model, learn={}, parameters=fixed | resting, inputs=inputs, discrepancy=())
    problem = replace(problem, inputs={k: v for k, v in problem.inputs.items() if k not in labels})
    return with_stairs(scheduled(Goals(as_predictor(vessel), problem, problem.initial), problem, 0.0, {}))


def checkable(schedule: Schedule) -> list[Limit]:
    """The limits that no learned rate bears on."""
    graph = schedule.goals.scenarios[0].system.graph
    unknown = np.asarray(graph.depends("derivative", "theta").any(axis=1))
    for _ in range(len(unknown)):
        unknown = unknown | graph.depends("derivative", "x")[:, unknown].any(axis=1)
    reads = np.c_[graph.depends("observed", "x")[:, unknown], graph.depends("observed", "theta")]
    return [limit for limit in schedule.goals.limits if not reads[limit.sides].any()]


def space_filling(schedule: Schedule, count: int, seed: int) -> list[Array]:
    """The decisions of each run. Raises a `SolveError` if too few different ones meet the `checkable` limits."""
    profiles = Profiles(schedule)
    limits = checkable(schedule)
    rng = np.random.default_rng(seed)
    dimensions = max(profiles.dimensions, 1)
    cube = qmc.LatinHypercube(dimensions, optimization="random-cd" if count > 2 else None, seed=rng)
    points = np.vstack([cube.random(count), rng.random((_SPARE * count, dimensions))])
    found: list[Array] = []
    for tried, point in enumerate(points[:, : profiles.dimensions]):
        if tried == _HOPELESS and not found:
            break
        with contextlib.suppress(SolveError):
            decisions = _rounded(
                schedule, limits, profiles.decisions(_nearest(profiles, limits, point) if limits else point)
            )
            if all(distance(schedule, decisions, other) > min(_APART, 0.1 / count) for other in found):
                found.append(decisions)
        if len(found) == count:
            return found
    raise SolveError(
        f"only {len(found)} different recipes were found within the constraints. Loosen them, or widen the bounds.",
        Status.INFEASIBLE,
    )


def _rounded(schedule: Schedule, limits: list[Limit], exact: Array) -> Array:
    """In the first way that keeps these limits."""
    mesh = Mesh.coarsest(schedule).with_switches().split(_PARTS)
    for decisions in (shortened(schedule, own) for own in roundings(schedule, exact)):
        found = zip(schedule.goals.limits, Trial.of(mesh, decisions).violations()) if limits else ()
        if all(own.relative <= ALLOWED for limit, own in found if limit in limits):
            return decisions
    raise SolveError("once rounded, it is outside the constraints.", Status.INFEASIBLE)


def _nearest(profiles: Profiles, limits: list[Limit], point: Array) -> Array:
    """The nearest point that meets these limits."""
    mesh = Mesh.coarsest(profiles.schedule).with_switches().split(_PARTS)
    first = Trial.of(mesh, profiles.decisions(point))
    sizes = dict(zip(profiles.schedule.goals.limits, first.limit_sizes))
    is_equal = np.array([limit.equal for limit in limits])

    def rooms(own: Array, which: Array | slice = slice(None)) -> Array:
        trial = Trial.of(mesh, profiles.decisions(np.clip(own, 0, 1)))
        least = [-np.nanmax(trial.excess(limit)) / sizes[limit] for limit in limits]
        return np.array(least)[which]

    def is_met(own: Array) -> bool:
        room = rooms(own)
        return bool((np.where(is_equal, -np.abs(room), room) >= -ALLOWED).all())

    if is_met(point):
        return point
    kinds = {kind: which for kind, which in (("eq", is_equal), ("ineq", ~is_equal)) if which.any()}
    result = minimize(
        lambda own: np.sum((own - point) ** 2),
        point,
        method="SLSQP",
        bounds=[(0, 1)] * len(point),
        constraints=[{"type": kind, "fun": rooms, "args": [which]} for kind, which in kinds.items()],
        options={"eps": _STEP, "maxiter": 15, "ftol": ALLOWED / 10},
    )
    if not is_met(result.x):
        raise SolveError("it stays outside the constraints.", Status.INFEASIBLE)
    return np.clip(result.x, 0, 1)
