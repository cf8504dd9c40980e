"""One fit from one start: run the methods, check the result with the adaptive integrator, and record it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..base import limits
from ..base.errors import InputError, SolveError
from ..base.progress import Progress
from ..base.records import Array
from ..dynamics.stepper import Stepper
from ..dynamics.system import System
from ..model.experiment import Experiment
from ..model.model import Model
from ..numerics.interrupts import Interrupt
from ..numerics.parallel import one_thread
from .direct import rate_tables
from .envelope import Envelope
from .lm import LM
from .loadings import input_penalty
from .method import Method
from .monitor import Monitor, Outcome
from .objective import Objective
from .predictor import Noise
from .rates import Rates
from .region import Region
from .result import FitRecord, Start
from .state import Training
from .task import Decay, Task
from .uncertainty import assess

_AGREEMENT = 0.05  # in sd of a measurement, or of a residual if that is smaller
_REFINEMENTS = 5


@dataclass(frozen=True)
class Procedure:
    """Everything that a fit needs, in a form that can be sent to another process."""

    model: Model
    experiments: Sequence[Experiment]
    methods: Sequence[Method]
    decay: Decay | Literal["auto"]
    validation: Sequence[Experiment] | Literal["noise"] | None
    time_limit: float | None
    target: float | None
    seed: int
    previous: System | None = None  # a fit to go on from
    counts: Array | None = None  # how often each run counts
    scatter: bool = False  # move the parameters away from their stated guesses

    def __call__(self) -> FitRecord:
        with one_thread(), Interrupt() as interrupt, Progress("Fitting") as progress:
            training = self._prepared(Monitor(interrupt, progress, self.time_limit, self.target))
            outcome, states = self._trained(training)
            record = self._recorded(training, outcome, states)
            interrupt.absorb()
        return record

    def sized(self) -> "Procedure":
        """With the sizes that the learners leave open chosen, so that all who take it up share one model."""
        if not any(block.learner.has_open_size for block in self.model.learn.values()):
            return self
        task = Task(self.model, self.experiments)
        return replace(self, model=_sized(task, task.initial_system(np.random.default_rng(0))))

    def drawn(self, rng: np.random.Generator) -> "Procedure":
        """On a bootstrap sample of the runs."""
        runs, counts = np.unique(
            rng.integers(len(self.experiments), size=len(self.experiments)), return_counts=True
        )
        return replace(self, experiments=[self.experiments[k] for k in runs], counts=1.0 * counts)

    def _prepared(self, monitor: Monitor) -> Training:
        rng = np.random.default_rng(self.seed)
        task = Task(self.sized().model, self.experiments, self.counts)
        system = self.previous or task.initial_system(rng)
        if self.scatter:
            system = replace(system, parameters=_scattered(task.model, rng))
        task.check_start(system)
        training = Training(task, system, self.decay, monitor, rng)
        training.trained = self.previous is not None
        if self.validation == "noise":
            copy = task.observations.perturbed(rng)
            monitor.validation = lambda v: _mean_square(copy.residuals(training.objective.observed(v)))
        elif self.validation is not None:
            monitor.validation = _Validation(training, Task(task.model, self.validation))  # type: ignore[arg-type]
        return training

    def _trained(self, training: Training) -> tuple[Outcome, Array]:
        if not training.space().free.any():
            return Outcome(True, "The model has nothing to estimate."), training.simulated()
        stages = [stage for method in self.methods for stage in method._stages(training)]
        simulating = [stage for stage in stages if stage._simulates]
        loadings = input_penalty(training) if simulating and self.previous is None else None
        held: list[str] = []
        for stage in stages:
            training.monitor.reset()
            if loadings and stage is simulating[0]:
                LM(hold=stage.hold, iterations=100)._run(training, loadings[0])
                training.initial, held = training.values, loadings[1]
                training.monitor.reset()
            if held and stage._simulates:
                stage = replace(stage, hold=(*stage.hold, *held))
            outcome = stage._run(training)
            if outcome.final:
                break
        if not (stage._simulates and outcome.converged):
            return outcome, _simulated(training, outcome)
        return self._verified(training, stage, outcome)

    def _verified(self, training: Training, stage: Method, outcome: Outcome) -> tuple[Outcome, Array]:
        """Refine the grid until the method's trajectories agree with the adaptive integrator's."""
        for attempt in range(_REFINEMENTS + 1):
            try:
                states = training.simulated()
                gap, place = _disagreement(training, states)
            except SolveError as error:
                gap, place = np.inf, str(error)
            if gap <= 1:
                return _with_true_learner(training, outcome, states), states
            if attempt == _REFINEMENTS or not outcome.converged or not _tightened(training):
                break
            training.monitor.reset()
            outcome = stage._run(training)
        if outcome.converged:
            outcome = Outcome(False, f"The fit does not hold up under adaptive integration: {place}")
        return outcome, _simulated(training, outcome)

    def _recorded(self, training: Training, outcome: Outcome, states: Array) -> FitRecord:
        training.values = training.task.normalised(training.values)
        task, system, monitor = training.task, training.system, training.monitor
        graph, points, seen = task.graph, task.grid.points, task.observations
        residuals = seen.residuals(graph.evaluate("observed", states, points, system.p))
        wsse = float(residuals @ residuals / task.points)
        if not np.isfinite(wsse):
            node = seen.node[np.argmax(~np.isfinite(residuals))]
            raise SolveError(f"the fit failed: an observed value is not finite in {task.grid.place(node)}.")
        training.refine()
        posterior, excess = assess(training)
        region, envelope = _visited(training, states)
        checked = monitor.validation(training.values) if monitor.validation else np.nan
        objective = training.space().cost(residuals, training.values)
        return FitRecord(
            system=system,
            converged=outcome.converged,
            message=outcome.message,
            method=",".join(method.name for method in self.methods),
            wsse=wsse,
            points=task.points,
            runs=task.grid.names,
            run_starts=task.starts(training.values),
            noise=Noise.of(task.model, seen, task.default_sd, excess),
            decay=None if isinstance(training.decay, Mapping) or not task.model.learn else training.decay,
            group_decay=training.decay if isinstance(training.decay, Mapping) else {},
            validation_wsse=checked if np.isfinite(checked) else None,
            posterior=posterior,
            region=region,
            envelope=envelope,
            starts=[Start(self.seed, outcome.converged, outcome.message, objective, wsse)],
            history=np.nan_to_num(np.array(monitor.history), nan=-1, posinf=-1),
        )


def _visited(training: Training, states: Array) -> tuple[Region | None, Envelope | None]:
    """Where the learners' inputs have been, at every step."""
    system, stepper = training.system, training.objective.stepper
    if not system.learned:
        return None, None
    fine, x = stepper.split[0], stepper.fine_states(states, system.p)
    inputs, standard = (
        system.graph.evaluate(name, x, fine.points, system.p) for name in ("features", "standardised")
    )
    kept = np.isfinite(inputs).all(axis=1)
    blocks = [(block.inputs, block.input_spread) for block in system.learned.values()]
    return Region.around(inputs[kept], blocks), Envelope.of(fine.time[kept], fine.run[kept], standard[kept])


class _Validation:
    """The WSSE of other runs, at the present weights."""

    def __init__(self, training: Training, task: Task) -> None:
        self.task, self.calls = task, 0
        task.observations = task.observations.of(
            task.model, task.experiments, task.grid, training.task.default_sd
        )
        self.objective = Objective(task, training.objective.scaling, Stepper.of(task.graph, task.grid))

    def __call__(self, values: Array) -> float:
        task, objective = self.task, self.objective
        values = task.pack(values[: task.n_theta], task.start)
        if self.calls % 10 == 0:
            nodes = objective.states(values)
            nodes = nodes if np.isfinite(nodes).all() else task.sketch.states
            stepper = objective.stepper.refined(nodes, objective.p(values), task.state_scale)
            self.objective = (
                objective if stepper is objective.stepper else Objective(task, objective.scaling, stepper)
            )
        self.calls += 1
        return self.objective.wsse(values)


def _mean_square(residuals: Array) -> float:
    with np.errstate(all="ignore"):
        return float(np.mean(residuals**2))


def _sized(task: Task, system: System) -> Model:
    """The model with the sizes that its learners left open chosen, on estimated rates where there are any."""
    model, tables = task.model, None
    for name, block in task.model.learn.items():
        if block.learner.has_open_size:
            try:
                tables = tables or rate_tables(Rates(task, 20, np.random.default_rng(0)), system)
                x, y = tables[name]
                learner = block.learner.sized(x - x.mean(axis=0), y - y.mean(axis=0), block.shape[1])
            except InputError:
                learner = block.learner.sized(np.zeros((0, block.shape[0])), None, block.shape[1])
            model = model.with_learner(learner, name)
    return model


def _scattered(model: Model, rng: np.random.Generator) -> Array:
    """Within a factor of ten of each guess, and within its bounds."""
    values = []
    for parameter in model.variables.estimated.values():
        low, high = parameter.bounds
        if parameter.value:
            ends = np.clip([parameter.value / 10, parameter.value * 10], low, high)
            values.append(ends[0] * (ends[1] / ends[0]) ** rng.random())
        else:
            values.append(rng.uniform(max(low, -1), min(high, 1)))
    return np.array(values)


def _simulated(training: Training, outcome: Outcome) -> Array:
    try:
        return training.simulated()
    except SolveError as error:
        raise SolveError(
            f"the fit gave no usable model. {outcome.message} With its last values, {error}"
        ) from None


def _disagreement(training: Training, states: Array) -> tuple[float, str]:
    """The largest gap between the method's trajectories and the adaptive ones, over what is allowed."""
    task, seen, p = training.task, training.task.observations, training.objective.p(training.values)
    nodes, graph = training.nodes, task.graph
    if nodes is None:
        nodes = training.objective.states(training.values)
    elif (smoothed := training.system.smoothed()).graph is not graph:
        states, graph = training.simulated(smoothed), smoothed.graph
    own, adaptive = (
        graph.evaluate("observed", x, task.grid.points, p)[seen.node, seen.variable] for x in (nodes, states)
    )
    size = np.zeros(len(task.model.observe))
    np.maximum.at(size, seen.variable, np.abs(seen.value))
    misfit = min(1.0, np.sqrt(_mean_square((adaptive - seen.value) / seen.sd)))
    with np.errstate(all="ignore"):
        allowed = np.maximum(_AGREEMENT * misfit * seen.sd, 1e-5 * size[seen.variable] + 1e-300)
        gaps = np.nan_to_num(np.abs(own - adaptive) / allowed, nan=np.inf)
    worst = int(gaps.argmax())
    name, place = list(task.model.observe)[seen.variable[worst]], task.grid.place(seen.node[worst])
    return gaps[
        worst
    ], f"'{name}' in {place} is {adaptive[worst]:.5g}, not {own[worst]:.5g}. The model may be unstable."


def _tightened(training: Training) -> bool:
    """Ask for more accuracy until some interval needs more steps."""
    while training.accuracy > 1e-10:
        training.accuracy /= 10
        if training.refine():
            return training.objective.stepper.steps.sum() < limits.GRID_STEPS / 4
    return False


def _with_true_learner(training: Training, outcome: Outcome, states: Array) -> Outcome:
    """IPOPT saw a smooth stand-in for ReLU. The result must be as good on the network itself."""
    task, smoothed = training.task, training.system.smoothed()
    if training.nodes is None or smoothed.graph is task.graph:
        return outcome
    true, stand_in = (
        _mean_square(task.observations.residuals(graph.evaluate("observed", x, task.grid.points, smoothed.p)))
        for graph, x in ((task.graph, states), (smoothed.graph, training.nodes))
    )
    if true <= 1.1 * stand_in + 0.05:
        return outcome
    return Outcome(
        False,
        f"The WSSE is {stand_in:.3g} with smoothed ReLUs but {true:.3g} with true ones. Add ',lm' to the method.",
    )
