"""From one starting guess to a design that holds up under adaptive integration."""

import contextlib
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from ..base.errors import HybridoptError, SolveError
from ..base.records import Array
from ..base.status import Status
from ..dynamics.schemes import Scheme, collocation_element, shooting_element
from ..dynamics.simulation import advance
from ..dynamics.stepper import Stepper
from ..numerics.program import Program, Solution
from .schedule import Mesh, Schedule
from .transcription import Sizes, Transcription
from .trial import ALLOWED, Trial

_ELEMENTS = 30  # at least, to begin with
_AGREEMENT = 1e-4  # between the program's objective and the simulated one
_ROUNDS = 8
_ROUGH_STEPS = 3  # per element


class Found(NamedTuple):
    decisions: Array
    times: Array  # of the last mesh
    cost: float  # the simulated merit, and what leaving the training region costs
    objective: float


class _Stage(NamedTuple):
    """A solve's discretisation (a shooting scheme or a collocation degree) and its first barrier weight."""

    scheme: Scheme | int
    barrier: float
    elastic: bool = False


_COLD, _NEAR, _WARM = 1e-3, 1e-4, 1e-6


@dataclass(frozen=True)
class Search:
    """A job for `run_jobs`. The guess is taken "as is", smoothed by a "rough" solve first, or is "near"."""

    schedule: Schedule
    method: str
    guess: Array
    opening: Literal["as is", "rough", "near"] = "as is"

    def __call__(self) -> Found:
        breaks = Mesh(self.schedule, self.schedule.breaks)
        width = np.diff(self.schedule.order(breaks.times))
        trial = self._first_trial(breaks.split(np.ceil(_ELEMENTS * width / width.sum() - 1e-6).astype(int)))
        stage = _Stage(3, _NEAR if self.opening == "near" else _COLD)
        if self.opening == "rough" and (rough := _roughed(trial)):
            trial, stage = rough, _Stage(3, _NEAR)
        if self.method == "shooting":
            trial, scheme = _stable(trial)
            stage = stage._replace(scheme=scheme)
        gap = np.inf
        for attempt in range(_ROUNDS):
            sizes = _sizes(trial)
            own, solution = _solved(trial, stage, sizes)
            if not solution.status.succeeded:
                trial = _recovered(trial, solution, give_up=attempt >= 2 or self.method == "shooting")
                stage = stage._replace(barrier=_COLD)
                continue
            checked = Trial.of(own.mesh.split(np.full(len(own.mesh), 2)), own.decisions)
            size = _sizes(checked).objective
            gap = abs(checked.merit - own.merit) / size
            well_scaled = 0.03 < size / sizes.objective < 30
            if gap <= _AGREEMENT * (1 if attempt < 5 else 10) and checked.worst is None and well_scaled:
                cost = solution.cost * sizes.objective + checked.merit - own.merit
                return Found(own.decisions, checked.mesh.times, cost, float(checked.objectives.mean()))
            trial, stage = own.split(_finer(own, checked, sizes)), stage._replace(barrier=_WARM)
        raise SolveError(
            f"the design does not hold up under adaptive integration (its objective is off by {gap:.2%}). "
            "The model may be unstable. Try fewer intervals or tighter bounds on the controls.",
            Status.INACCURATE,
        )

    def _first_trial(self, mesh: Mesh) -> Trial:
        """Feeds are turned down until the guess can be simulated and, if that helps, meets the constraints."""
        schedule, trials = self.schedule, []
        feeds: list[Any] = [
            *(v for k, v in schedule.values.items() if k in schedule.model.variables.flows),
            [*schedule.boluses.values()],
        ]
        turned = np.isin(np.arange(len(self.guess)), np.concatenate(feeds)) * (self.guess - schedule.lower)
        for share in (0.0, 0.5, 0.75, 0.9):
            with contextlib.suppress(HybridoptError):
                trials.append(Trial.of(mesh, self.guess - share * turned, 1e-5))
                if trials[-1].worst is None or self.opening == "near":
                    return trials[-1]
        return trials[0] if trials else Trial.of(mesh, self.guess - turned, 1e-5)


def _solved(trial: Trial, stage: _Stage, sizes: Sizes) -> tuple[Trial, Solution]:
    """The solution, and the trial that it claims, with the program's states and not simulated ones."""
    mesh, schedule, scheme = trial.mesh, trial.mesh.schedule, stage.scheme
    graph = schedule.goals.members[0].system.smoothed().graph
    element = (
        collocation_element(graph, scheme) if isinstance(scheme, int) else shooting_element(graph, scheme)
    )
    program = Transcription(mesh, element, scheme, sizes, stage.elastic)
    options = {
        "max_iter": 400,
        "tol": 1e-6,
        "mumps_pivot_order": 2,  # AMF
        "fast_step_computation": "yes",
        "acceptable_tol": 1e-5,
        "acceptable_iter": 5,
        "nlp_scaling_method": "none",
        "obj_scaling_factor": 10.0,
        "mu_init": stage.barrier,
        "bound_push": stage.barrier,
        "bound_frac": stage.barrier,
        "bound_mult_init_method": "mu-based",
        "bound_relax_factor": 0.0,
    }
    guess = program.guess(trial.decisions, trial.states, trial.objectives)
    solution = Program(program.variables, program.pieces(), options).solve(guess)
    decisions = solution.values[program.decisions]
    for side, bound in ((1, schedule.lower), (-1, schedule.upper)):  # an interior point stops just short
        decisions = np.where(side * (decisions - bound) < 1e-6 * schedule.scale, bound, decisions)
    return Trial(mesh, decisions, solution.values[program.nodes]), solution


def _roughed(trial: Trial) -> Trial | None:
    """A first solve by short implicit Euler steps. They are crude, but cannot overshoot where a substrate
    runs out, and that overshoot gives polynomials false optima. The short steps stay where a state bends.
    """
    rough, solution = _solved(
        trial.split(np.full(len(trial.mesh), _ROUGH_STEPS)), _Stage(1, _COLD), _sizes(trial)
    )
    if not solution.status.succeeded:
        return None
    bend = np.abs(np.diff(np.log(np.abs(rough.states) / _sizes(rough).states + 1e-3), 2, axis=1)).max(
        axis=(0, 2)
    )
    keep = _widened(np.r_[0, bend, 0] > 0.25, _ROUGH_STEPS) | (np.arange(len(bend) + 2) % _ROUGH_STEPS == 0)
    return Trial(Mesh(rough.mesh.schedule, rough.mesh.times[keep]), rough.decisions, rough.states[:, keep])


def _widened(flags: Array, reach: int) -> Array:
    return np.convolve(flags, np.ones(2 * reach + 1), "same") > 0


def _recovered(trial: Trial, failed: Solution, give_up: bool) -> Trial:
    """A start for another try, on a finer mesh: the decisions that come nearest to the constraints."""
    own, solution = _solved(trial, _Stage(3, _COLD, elastic=True), _sizes(trial))
    nearest = Trial.of(trial.mesh.split(np.full(len(trial.mesh), 2)), own.decisions)
    worst = nearest.worst
    if worst and (give_up or (solution.status.succeeded and worst.relative > 0.02)):
        member = " for every member of the ensemble" if len(nearest.states) > 1 else ""
        raise SolveError(
            f"no recipe was found that meets '{worst.constraint}'{member}. The nearest misses it by "
            f"{worst.amount:.4g} at time {worst.time:.4g}. Loosen it, or widen the controls' bounds.",
            Status.INFEASIBLE,
        )
    if give_up:
        raise SolveError(
            f"IPOPT gave up ({failed.message}). Check that the objective is "
            "bounded and defined, or try more starts. Where a substrate runs out, use collocation.",
            failed.status,
        )
    return nearest


def _sizes(trial: Trial) -> Sizes:
    states = np.abs(trial.states).max(axis=(0, 1))
    values = np.abs(np.nan_to_num(trial.observed[0, :, len(trial.grid) // 2 :, 0], posinf=0, neginf=0))
    return Sizes(
        np.where(states > 0, states, 1.0), float(values.max()) or 1.0, trial.limit_sizes, trial.decisions[0]
    )


def _stable(trial: Trial) -> tuple[Trial, Scheme]:
    """As many fixed steps, and of the kind, that the guess needs."""
    system = trial.mesh.schedule.goals.members[0].system
    stepper = Stepper.of(system.graph, trial.grid).refined(
        trial.states[0], system.p, _sizes(trial).states, 1e-3
    )
    return Trial.of(trial.mesh.split(stepper.steps[:-1]), trial.decisions, 1e-5), stepper.scheme


def _finer(own: Trial, simulated: Trial, sizes: Sizes) -> Array:
    """Into how many parts to cut each element: more where the program's step and the integrator's differ,
    and where a constraint is broken between the points that it is held at.
    """
    errors = np.zeros(len(own.mesh))
    for member, states in zip(own.mesh.schedule.goals.members, own.states):
        system = replace(member.system, state_scale=sizes.states)
        missed = np.abs(advance(system, own.grid, states) - states[1:]) / sizes.states
        errors = np.maximum(errors, np.nan_to_num(missed, nan=1.0).max(axis=1))
    steps = 1 + (errors >= 0.03 * errors.max()) + 2 * _widened(errors >= max(0.3 * errors.max(), 1e-3), 1)
    for found in simulated.violations(bounds=True):
        if found.relative > ALLOWED:
            node = np.searchsorted(own.grid.time, found.time)
            steps[max(node - 2, 0) : node + 1] = 3
    return steps
