"""One fit from one start: prepare it, run the methods, verify the result, and record it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from ..base.errors import InputError
from ..base.progress import Progress
from ..base.records import Array
from ..base.status import Status
from ..dynamics.system import System
from ..jobs.interrupts import Interrupt
from ..jobs.parallel import one_thread
from ..methods.direct import rate_tables
from ..methods.lm import LM
from ..methods.loadings import input_penalty
from ..methods.method import Method
from ..methods.monitor import Monitor
from ..methods.training import Outcome, Training
from ..model.experiment import Experiment
from ..model.model import Model
from ..objective.task import Decay, Task
from ..results.fit import FitRecord
from ..uncertainty.starts import StartRule
from .derivatives import with_undefined_derivative
from .recording import recorded
from .stopping import NoisyCopy, OtherRuns
from .verification import adaptive_states, verified

_LOADING_ITERATIONS = 100  # the loadings settle long before the weights, which the next stage finishes
_ROUGH = LM(iterations=40, tolerance=1e-3)  # by then, left-out errors have all but stopped falling
_ROUGH_ACCURACY = 3e-3  # of an interval: still well below the noise of an assay
_SCATTER = 10.0  # further starts lie within this factor of a guess, which is taken to be of the right size


class Rough(NamedTuple):
    """A fit that is good enough to judge its model by. It is not verified, and has no intervals."""

    system: System
    start_rule: StartRule
    decay: Decay


@dataclass(frozen=True, kw_only=True)
class Procedure:
    """Everything that a fit needs, in a form that can be sent to another process."""

    model: Model
    experiments: Sequence[Experiment]
    methods: Sequence[Method] = ()
    decay: Decay | Literal["auto"] = "auto"
    validation: Sequence[Experiment] | Literal["noise"] | None = None
    time_limit: float | None = None
    target: float | None = None
    seed: int
    previous: FitRecord | None = None  # a fit to go on from
    warm: Rough | None = None  # a rough one to start from
    counts: Mapping[str, int] | None = None  # how often each run counts, by its name
    scatter: bool = False  # move the parameters away from their stated guesses

    def __call__(self) -> FitRecord:
        with one_thread(), Interrupt() as interrupt, Progress("Fitting") as progress:
            training = self._prepared(Monitor(interrupt, progress, self.time_limit, self.target))
            outcome, states = self._trained(training)
            record = recorded(outcome, states, self.methods, self.seed, self.previous)
            interrupt.absorb()
        return _listed_as(record, [run.name for run in self.experiments])

    def rough(
        self,
        method: LM = _ROUGH,
        first_rows: Literal["held", "free"] = "held",
        accuracy: float = _ROUGH_ACCURACY,
    ) -> Rough:
        """A few iterations of 'lm', by default on coarse steps and from the first rows as they are."""
        with one_thread(), Interrupt() as interrupt, Progress("Fitting") as progress:
            training = self._prepared(Monitor(interrupt, progress, self.time_limit, self.target))
            training = replace(training, first_rows=first_rows, accuracy=accuracy)
            if training.space(method.hold).free.any():
                training = method.run(training).training
        rule = replace(training.task.start_rule, fitted=training.task.starts(training.values))
        return Rough(training.system, rule, training.decay)

    def sized(self) -> "Procedure":
        """With the sizes that the learners leave open chosen, so that all who take it up share one model."""
        if not any(block.learner.has_open_size for block in self.model.learn.values()):
            return self
        return replace(self, model=_sized(Task(self.model, in_canonical_order(self.experiments))))

    def drawn(self, rng: np.random.Generator) -> "Procedure":
        """On a bootstrap sample of the runs. Each group is drawn from its own, so that none is missed."""
        groups: dict[tuple[bool, ...], list[str]] = {}
        for run in in_canonical_order(self.experiments):
            groups.setdefault(tuple(run.groups(self.model)), []).append(run.name)
        counts = Counter(own[k] for own in groups.values() for k in rng.integers(len(own), size=len(own)))
        drawn = [run for run in self.experiments if run.name in counts]
        return replace(self, experiments=drawn, counts=counts)

    def _prepared(self, monitor: Monitor) -> Training:
        rng = np.random.default_rng(self.seed)
        runs = in_canonical_order(self.experiments)
        counts = np.array([self.counts[run.name] for run in runs], float) if self.counts else None
        task = Task(self.sized().model, runs, counts)
        source = self.previous or self.warm
        system = source.system if source else task.initial_system(rng)
        if system.model.variables.groupings != task.model.variables.groupings:
            system = system.on(task.model)
        if self.scatter:
            system = replace(system, parameters=_scattered(task.model, rng))
        task.check_start(system)
        rule = self.previous.start_rule if self.previous else task.start_rule
        start = np.where(task.open_start, rule.values(task.experiments, refined=True), task.start)
        training = Training.begin(task, system, start, self.decay, monitor, rng)
        if self.warm:
            training = replace(training, decay=self.warm.decay)
        if isinstance(self.validation, str):
            monitor.validation = NoisyCopy(training)
        elif self.validation is not None:
            monitor.validation = OtherRuns(training, in_canonical_order(self.validation))
        return replace(training, trained=source is not None)

    def _trained(self, training: Training) -> tuple[Outcome, Array]:
        """The outcome, and the training runs as the adaptive integrator gives them."""
        if not training.space().free.any():
            outcome = Outcome(training, Status.NOTHING_TO_ESTIMATE, "The model has nothing to estimate.")
            return outcome, training.simulated()
        stages = [stage for method in self.methods for stage in method.stages(training)]
        simulates = any(stage.simulates for stage in stages)
        loadings = input_penalty(training) if simulates and self.previous is None else None
        held: Sequence[str] = ()
        for stage in stages:
            training.monitor.reset()
            if stage.simulates and loadings and not held:
                first = LM(hold=stage.hold, iterations=_LOADING_ITERATIONS).run(training, loadings.penalty)
                training = replace(first.training, anchor=first.training.values)
                held = loadings.groups
                training.monitor.reset()
            if stage.simulates:
                stage = replace(stage, hold=(*stage.hold, *held))
            outcome = stage.run(training)
            training = outcome.training
            if outcome.status.halted:
                break
        if stage.simulates and outcome.status.succeeded:
            outcome, states = verified(training.ended(outcome.status, outcome.message), stage)
        else:
            states = adaptive_states(outcome)
        return with_undefined_derivative(outcome, states, stage.hold), states


def in_canonical_order(experiments: Sequence[Experiment]) -> list[Experiment]:
    """By their content, so that neither rounding nor a random draw depends on the order in which they came."""

    def content(run: Experiment) -> tuple[list[list[float]], str]:
        signals = [np.r_[signal.before, signal.time, signal.value, signal.slope] for signal in run.signals]
        history = run.history
        parts = run.start, *signals, run.event_time, run.events, history.time, history.value, history.sd
        return [np.nan_to_num(part).ravel().tolist() for part in parts], run.name

    return sorted(experiments, key=content)


def _listed_as(record: FitRecord, names: Sequence[str]) -> FitRecord:
    """With all that it holds for each run in this order."""
    place = {name: k for k, name in enumerate(record.runs)}
    order = [place[name] for name in names]
    starts, courses = record.start_posterior, record.courses
    return replace(
        record,
        runs=names,
        identities=[record.identities[k] for k in order],
        run_starts=record.run_starts[order],
        informed=None if record.informed is None else record.informed[order],
        start_posterior=starts
        and replace(starts, covariance=starts.covariance[order], slopes=starts.slopes[order]),
        courses=courses and courses.only(names),
    )


def _sized(task: Task) -> Model:
    """The model with the sizes that its learners left open chosen, on estimated rates where there are any."""
    model = task.model
    try:
        tables = rate_tables(task, task.initial_system(np.random.default_rng(0)), np.random.default_rng(0))
    except InputError:
        tables = {}
    for name, block in task.model.learn.items():
        n_in, n_out = block.shape
        if name in tables:
            x, y = tables[name]
            learner = block.learner.sized(x - x.mean(axis=0), y - y.mean(axis=0), n_out)
        else:
            learner = block.learner.sized(np.zeros((0, n_in)), None, n_out)
        model = model.with_learner(learner, name)
    return model


def _scattered(model: Model, rng: np.random.Generator) -> Array:
    """Log-uniform around each guess, and within its bounds. An effect stays as it is stated."""
    values = []
    for parameter in model.variables.estimated.values():
        low, high = parameter.bounds
        if parameter.target:
            values.append(parameter.value)
        elif parameter.value:
            ends = np.clip([parameter.value / _SCATTER, parameter.value * _SCATTER], low, high)
            values.append(ends[0] * (ends[1] / ends[0]) ** rng.random())
        else:
            values.append(rng.uniform(max(low, -1), min(high, 1)))
    return np.array(values)
