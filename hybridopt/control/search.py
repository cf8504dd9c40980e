"""From one starting guess to a design that holds up under adaptive integration."""

import contextlib
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from ..base.errors import HybridoptError, SolveError
from ..base.records import Array
from ..base.status import Status
from ..dynamics.schemes import Scheme
from ..dynamics.simulation import advance
from ..dynamics.stepper import Stepper
from ..numerics.program import Program, Solution
from .levels import Subproblem
from .mesh import Mesh
from .schedule import Schedule
from .transcription import Sizes, Transcription
from .trial import ALLOWED, Trial

# The first mesh and guess.
_ELEMENTS = 30  # at least; later rounds add more where they are needed
_SCOUT_ELEMENTS = 10
_ROUNDING = 1e-6  # of an element: a count that is whole but for rounding is not rounded up
_DEGREE = 3  # of the collocation polynomials
_GUESS_TOLERANCE = 1e-5  # of the integrator: a guess need not be accurate
_STEP_TOLERANCE = 1e-3  # of shooting's first steps, likewise
_TURN_DOWN = (0.0, 0.5, 0.75, 0.9)  # shares taken off the feeds: each try leaves about half as much

# The rough solve.
_EULER = 1  # collocation of this degree is the implicit Euler method
_ROUGH_STEPS = 3  # per element, so that it has as many points as the polynomials
_BEND = 0.25  # a second difference of a state's logarithm above this keeps the short steps
_FALL = 1.5  # of a species' logarithm in one element: more is a corner, where it runs out
_CORNER_ROUNDS = 4
_LOG_FLOOR = 1e-3  # of a state's size: the logarithm stays finite where it runs out

# Rounds of solving and checking. The later ones ask for less, since a result beats a refusal.
_ROUNDS = 8
_STRICT_ROUNDS = 5
_AGREEMENT = 1e-4  # between the program's objective and the simulated one
_SCOUT_AGREEMENT = 1e-2
_LENIENCE = 10  # on that, after the strict rounds
_TOP_UP_ROUNDS = 4
_RETRIES = 2  # a failure in a later round is final
# IPOPT's tolerance is in the objective's assumed size, so that must be near the truth.
_SCALE_RATIO = (0.03, 30)
_VANISHING = 1e-7  # of its size at the first guess: what is smaller counts as zero
_CLEAR_MISS = 0.02  # of a constraint's size: more than a finer mesh is expected to mend
_ON_BOUND = 1e-6  # of a decision's scale: an interior point stops just short of a bound

# Refinement goes where the error is, in shares of the largest one.
_NOTABLE_ERROR = 0.03
_LARGE_ERROR = 0.3
_LARGE_ERROR_FLOOR = 1e-3  # of a state's size: no error is large on a mesh that is already good
_PARTS_AT_VIOLATION = 3  # for the elements around it, so that the constraint is held at more points

# The first barrier weight. The better the guess, the less it may be pushed from the bounds that it rests on.
_COLD = 1e-3
_NEAR = 1e-4
_WARM = 1e-6

Opening = Literal["as is", "rough", "near"]


class Found(NamedTuple):
    decisions: Array
    times: Array  # of the last mesh
    states: Array  # simulated there
    cost: float  # the simulated merit, and what leaving the training region costs
    objective: float
    status: Status  # of the last solve

    def trial(self, schedule: Schedule) -> Trial:
        return Trial(Mesh(schedule, self.times), self.decisions, self.states)


class _Stage(NamedTuple):
    """A solve's discretisation (a shooting scheme or a collocation degree) and its first barrier weight."""

    scheme: Scheme | int
    barrier: float
    elastic: bool = False
    settled: bool = False


@dataclass(frozen=True)
class Search:
    """A job for `run_jobs`. The guess is taken "as is", smoothed by a "rough" solve first, or is "near"."""

    schedule: Schedule
    method: str
    guess: Array
    opening: Opening = "as is"
    is_scout: bool = False  # its recipe is only the start of another search

    def __call__(self) -> Found:
        elements = _SCOUT_ELEMENTS if self.is_scout else _ELEMENTS
        agreement = _SCOUT_AGREEMENT if self.is_scout else _AGREEMENT
        trial = self._first_trial(_first_mesh(self.schedule, elements))
        first = _sizes(trial)
        stage = _Stage(_DEGREE, _NEAR if self.opening == "near" else _COLD)
        if self.opening == "rough" and (rough := _roughed(trial)):
            trial = rough
            stage = _Stage(_DEGREE, _NEAR)
        if self.method == "shooting":
            trial, scheme = _stable(trial)
            stage = stage._replace(scheme=scheme)
        trial = _with_settled_top_ups(trial, stage)
        stage = stage._replace(settled=True)
        flaw: str | None = None
        for attempt in range(_ROUNDS):
            sizes = _sizes(trial, first)
            own, solution = _solved(trial, stage, sizes)
            if not solution.status.succeeded:
                if not attempt and self.method == "collocation" and (finer := _cornered(trial)):
                    trial = finer
                    continue
                give_up = attempt >= _RETRIES or self.method == "shooting"
                trial = _recovered(trial, solution, give_up)
                stage = stage._replace(barrier=_COLD)
                continue
            halved = own.mesh.split(2)
            checked = Trial.of(halved, own.decisions)
            allowed_gap = agreement * (1 if attempt < _STRICT_ROUNDS else _LENIENCE)
            flaw = _flaw(own, checked, sizes, _sizes(checked, first).objective, allowed_gap)
            if flaw is None:
                cost = solution.cost * sizes.objective + checked.merit - own.merit
                objective = float(checked.objectives.mean())
                return Found(own.decisions, halved.times, checked.states, cost, objective, solution.status)
            trial = own.split(_finer(own, checked, sizes))
            stage = stage._replace(barrier=_WARM)
        raise SolveError(f"the design does not hold up under adaptive integration: {flaw}", Status.INACCURATE)

    def _first_trial(self, mesh: Mesh) -> Trial:
        """Feeds are turned down until the guess can be simulated and, if that helps, meets the constraints."""
        schedule = self.schedule
        is_feed = np.zeros(len(self.guess), bool)
        is_feed[schedule.flow_decisions] = True
        turned = np.where(is_feed, self.guess - schedule.lower, 0.0)
        trials = []
        for share in _TURN_DOWN:
            with contextlib.suppress(HybridoptError):
                trials.append(Trial.of(mesh, self.guess - share * turned, _GUESS_TOLERANCE))
                if trials[-1].worst() is None or self.opening == "near":
                    return trials[-1]
        return trials[0] if trials else Trial.of(mesh, self.guess - turned, _GUESS_TOLERANCE)


def _with_settled_top_ups(trial: Trial, stage: _Stage) -> Trial:
    """Solves with the top-ups that took place, and simulates with their thresholds, until the two agree."""
    if not np.isfinite(trial.shortfalls).any():
        return trial
    trials = [trial]
    for _ in range(_TOP_UP_ROUNDS):
        own, solution = _solved(trials[-1], stage, _sizes(trials[-1]))
        if not solution.status.succeeded:
            break
        trials.append(Trial.of(own.mesh, own.decisions, _GUESS_TOLERANCE))
        if any(np.array_equal(trials[-1].shortfalls > 0, other.shortfalls > 0) for other in trials[:-1]):
            break
    return trials[-1]


def _flaw(own: Trial, checked: Trial, sizes: Sizes, size: float, allowed_gap: float) -> str | None:
    """Words for why the simulation does not confirm the program's solution, if it does not.

    The program assumed `sizes`, and `size` is the objective's by the simulation.
    """
    gap = abs(checked.merit - own.merit) / size
    if not gap <= allowed_gap:
        return (
            f"its objective is off by {gap:.2%}. The model may be unstable. "
            "Try fewer intervals or tighter bounds on the controls."
        )
    if worst := checked.worst():
        return (
            f"it misses '{worst.constraint}' by {worst.amount:.4g} at time {worst.time:.4g}. "
            "Loosen that, or try fewer intervals."
        )
    if not _SCALE_RATIO[0] < size / sizes.objective < _SCALE_RATIO[1]:
        return (
            f"the size of its objective does not settle (last {sizes.objective:.3g}, then {size:.3g}). "
            "Check that the objective is bounded."
        )
    return None


def _first_mesh(schedule: Schedule, elements: int) -> Mesh:
    coarsest = Mesh.coarsest(schedule).with_switches()
    width = np.diff(schedule.order(coarsest.times))
    steps = np.ceil(elements * width / width.sum() - _ROUNDING)
    return coarsest.split(steps.astype(int))


def _solved(trial: Trial, stage: _Stage, sizes: Sizes) -> tuple[Trial, Solution]:
    """The solution, and the trial that it claims, with the program's states and not simulated ones."""
    mesh = trial.mesh
    schedule = mesh.schedule
    program = Transcription(trial, stage.scheme, sizes, stage.elastic, stage.settled)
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
    for side, bound in ((1, schedule.lower), (-1, schedule.upper)):
        decisions = np.where(side * (decisions - bound) < _ON_BOUND * schedule.scale, bound, decisions)
    return Trial(mesh, decisions, solution.values[program.nodes]), solution


def _roughed(trial: Trial) -> Trial | None:
    """A first solve by short implicit Euler steps. They are crude, but cannot overshoot where a substrate
    runs out, and that overshoot gives polynomials false optima. The short steps stay where a state bends.
    """
    fine = trial.split(np.full(len(trial.mesh), _ROUGH_STEPS))
    rough, solution = _solved(fine, _Stage(_EULER, _COLD), _sizes(trial))
    if not solution.status.succeeded:
        return None
    logarithms = np.log(np.abs(rough.states) / _sizes(rough).states + _LOG_FLOOR)
    bend = np.abs(np.diff(logarithms, 2, axis=1)).max(axis=(0, 2))
    near_bend = _widened(np.r_[0, bend, 0] > _BEND, _ROUGH_STEPS)
    original = np.arange(len(bend) + 2) % _ROUGH_STEPS == 0
    keep = near_bend | original
    return Trial(Mesh(rough.mesh.schedule, rough.mesh.times[keep]), rough.decisions, rough.states[:, keep])


def _cornered(trial: Trial) -> Trial | None:
    """With short elements where a species runs out, if any does. Long ones would take it below its bound."""
    entries = trial.mesh.schedule.model.variables.integrated.values()
    runs_out = [entry.min == 0 for entry in entries]
    finer = None
    for _ in range(_CORNER_ROUNDS):
        own = finer or Trial.of(trial.mesh, trial.decisions, _GUESS_TOLERANCE)
        logarithms = np.log(np.abs(own.states) / _sizes(own).states + _LOG_FLOOR)[..., runs_out]
        falls = (np.diff(logarithms, axis=1) < -_FALL).any(axis=(0, 2))
        if not falls.any():
            break
        steps = np.where(_widened(falls, 1), _ROUGH_STEPS, 1)
        finer = Trial.of(own.mesh.split(steps), own.decisions, _GUESS_TOLERANCE)
    return finer


def _widened(flags: Array, reach: int) -> Array:
    return np.convolve(flags, np.ones(2 * reach + 1), "same") > 0


def _recovered(trial: Trial, failed: Solution, give_up: bool) -> Trial:
    """A start for another try, on a finer mesh: the decisions that come nearest to the constraints."""
    own, solution = _solved(trial, _Stage(_DEGREE, _COLD, elastic=True), _sizes(trial))
    nearest = Trial.of(trial.mesh.split(2), own.decisions)
    worst = nearest.worst()
    if worst and (give_up or (solution.status.succeeded and worst.relative > _CLEAR_MISS)):
        member = " for every member of the ensemble" if len(nearest.states) > 1 else ""
        raise SolveError(
            f"no recipe was found that meets '{worst.constraint}'{member}. The nearest misses it by "
            f"{worst.amount:.4g} at time {worst.time:.4g}. Loosen it, or widen the controls' bounds.",
            Status.INFEASIBLE,
        )
    if give_up:
        raise SolveError(
            f"IPOPT did not converge ({failed.message}). Check that the objective is "
            "bounded and defined, or try more starts. Where a substrate runs out, use collocation.",
            failed.status,
        )
    return nearest


def _sizes(trial: Trial, first: Sizes | None = None) -> Sizes:
    """Beside those of the `first` guess. Where the best recipe does nothing, they would shrink without end."""
    states = np.abs(trial.states).max(axis=(0, 1))
    second_half = trial.observed[0, :, len(trial.grid) // 2 :, 0]
    objective = float(np.abs(np.nan_to_num(second_half, posinf=0, neginf=0)).max())
    if isinstance(problem := trial.mesh.schedule.problem, Subproblem):
        objective = max(objective, problem.size)
    if first:
        states = np.maximum(states, _VANISHING * first.states)
        objective = max(objective, _VANISHING * first.objective)
    return Sizes(np.where(states > 0, states, 1.0), objective or 1.0, trial.limit_sizes, trial.decisions[0])


def _stable(trial: Trial) -> tuple[Trial, Scheme]:
    """As many fixed steps, and of the kind, that the guess needs."""
    system = trial.mesh.schedule.goals.scenarios[0].system
    coarse = Stepper.of(system.graph, trial.grid)
    stepper = coarse.refined(trial.states[0], system.p, _sizes(trial).states, _STEP_TOLERANCE)
    mesh = trial.mesh.split(stepper.steps[:-1])
    return Trial.of(mesh, trial.decisions, _GUESS_TOLERANCE), stepper.scheme


def _finer(own: Trial, simulated: Trial, sizes: Sizes) -> Array:
    """Into how many parts to cut each element: more where the program's step and the integrator's differ,
    and where a constraint is broken between the points that it is held at.
    """
    errors = np.zeros(len(own.mesh))
    for scenario, states in zip(own.mesh.schedule.goals.scenarios, own.states):
        system = replace(scenario.system, state_scale=sizes.states)
        missed = np.abs(advance(system, own.grid, states) - states[1:]) / sizes.states
        errors = np.maximum(errors, np.nan_to_num(missed, nan=1.0).max(axis=1))
    notable = errors >= _NOTABLE_ERROR * errors.max()
    large = errors >= max(_LARGE_ERROR * errors.max(), _LARGE_ERROR_FLOOR)
    steps = np.where(notable, 2, 1)
    steps[_widened(large, 1)] += 2
    for found in simulated.violations(bounds=True, levels=True):
        if found.relative > ALLOWED:
            node = np.searchsorted(own.grid.time, found.time)
            steps[max(node - 2, 0) : node + 1] = _PARTS_AT_VIOLATION
    return steps
