"""`fit`: checks its options, runs one or several starts, and keeps the best."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from ..base.errors import InputError, SolveError, listed, unknown, warn
from ..base.records import Record, require
from ..data.read import Data, as_runs
from ..learners.base import DECAYED, GROUPS
from ..model.experiment import bind
from ..model.model import Model
from ..numerics.interrupts import Interrupt
from ..numerics.parallel import Failure, run_jobs, seeds
from .checking import warn_of_unmeasured
from .lagged import LaggedFit
from .method import Methods, as_methods
from .procedure import Procedure
from .result import Fit, FitRecord, Start


@dataclass(frozen=True)
class Options(Record):
    decay: Mapping[str, float] | float | Literal["auto"]
    seed: int
    starts: int
    time_limit: float | None
    target: float | None

    def _check(self) -> None:
        groups = self.decay if isinstance(self.decay, Mapping) else {"weights": self.decay}
        for group, value in groups.items():
            if group not in GROUPS:
                raise unknown("group of weights", group, GROUPS)
            require(isinstance(value, str) or value >= 0, "decay must not be negative.")
        require(self.time_limit is None or self.time_limit > 0, "time_limit must be positive.")
        require(self.seed >= 0, "seed must not be negative.")
        require(1 <= self.starts <= 10_000, "starts must be from 1 to 10,000.")


def fit(
    model: Model | Fit,
    data: Data,
    *,
    method: Methods = "shooting",
    decay: float | Mapping[str, float] | Literal["auto"] = "auto",
    seed: int = 0,
    starts: int = 1,
    validation: Data | Literal["noise"] | None = None,
    time_limit: float | None = None,
    target: float | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Any:
    """Fit a model's parameters, weights and open start values to runs. Given a fit, go on from it.

    method:     a method, its name, or a list of them, each starting from the last one's result
    decay:      λ in ½·Σ(error/sd)² + λ·Σ weight²: a number, one per group of weights, or "auto"
    starts:     how many times to start, with other weights and parameter guesses; the best is kept
    validation: stop early on these runs, or on a copy of the training runs with "noise" added
    time_limit: seconds for each start, after which the best result so far is kept, marked as unconverged
    target:     stop as soon as the training WSSE is this low
    jobs:       processes for the starts (-1: all cores); `scheduler` is a Dask cluster's address instead

    Returns a `Fit`, or a `LaggedFit` for a model with a `[parallel]` or `[reference]` section.
    """
    options = Options(decay, seed, starts, time_limit, target)
    procedure = plan_fit(model, data, method, options, validation)
    if procedure.model.variables.lagged:
        require(
            not isinstance(options.decay, Mapping), "a lagged learner takes one decay, not one per group."
        )
        base = None
        if procedure.model.parallel:
            base = _best(
                replace(procedure, model=replace(procedure.model, parallel=None)),
                options.starts,
                jobs,
                scheduler,
            )
        result: Any = LaggedFit._fit(procedure, base)
    else:
        result = Fit(_best(procedure, options.starts, jobs, scheduler))
        _name_undetermined(result)
        _name_moved_starts(result, procedure)
    if not result.converged:
        warn(f"the fit did not converge. {result.message}")
    return result


def plan_fit(
    source: Model | Fit, data: Data, method: Methods, options: Options, validation: Any
) -> Procedure:
    require(
        isinstance(source, Model | Fit),
        f"expected a model or a single fit to go on from, but got {source!r:.60}.",
    )
    model, previous = (source, None) if isinstance(source, Model) else (source.model, source._data.system)
    experiments = bind(model, as_runs(data, model))
    warn_of_unmeasured(model, experiments)
    if validation is not None and not (isinstance(validation, str) and validation == "noise"):
        validation = bind(model, as_runs(validation, model))
    return Procedure(
        model, experiments, as_methods(method), options.decay, validation, options.time_limit, options.target,
        options.seed, previous,
    )  # fmt: skip


def _best(procedure: Procedure, starts: int, jobs: int, scheduler: str | None) -> FitRecord:
    if starts == 1:
        return procedure()
    others = [
        replace(procedure, seed=seed, scatter=True, previous=None)
        for seed in seeds(procedure.seed, starts - 1)
    ]
    with Interrupt() as interrupt:
        results = run_jobs([procedure, *others], "Starts", jobs, scheduler)
        interrupt.absorb()
    records = successes(results, "start")
    # Each start chose its own decay, so they are compared at a common one.
    common = float(np.median([record.decay or 0.0 for record in records]))
    listing = [
        Start(job.seed, False, result.reason)
        if isinstance(result, Failure)
        else replace(
            result.starts[0],
            objective=result.starts[0].objective + (common - (result.decay or 0)) * _size(result),
        )
        for job, result in zip([procedure, *others], results)
    ]

    def rank(k: int) -> tuple[bool, float]:
        start, result = listing[k], results[k]
        return (
            (True, np.inf)
            if isinstance(result, Failure)
            else (not start.converged, result.validation_wsse or start.objective or 0.0)
        )

    best = replace(results[min(range(starts), key=rank)], starts=listing)
    count = f"{Fit(best).starts['best'].sum()} of {starts} starts reached the best value"
    failed = f", and {starts - len(records)} failed" if len(records) < starts else ""
    return replace(best, message=f"{best.message} {count}{failed}.")


def successes(results: list[Any], what: str) -> list[Any]:
    """The results that are no failures. If there is none, the first failure is raised."""
    found = [result for result in results if not isinstance(result, Failure)]
    if not found:
        raise (
            InputError(results[0].reason)
            if results[0].bad_input
            else SolveError(f"every {what} failed. The first: {results[0].reason}")
        )
    return found


def _size(record: FitRecord) -> float:
    """Σ weight² over the weights that decay acts on."""
    return sum(
        float(
            np.sum(
                block.weights[np.isin(block.learner.groups(len(block.inputs), len(block.outputs)), DECAYED)]
                ** 2
            )
        )
        for block in record.system.learned.values()
    )


def _name_undetermined(result: Fit) -> None:
    if result.model.variables.estimated and result._data.posterior and result.converged:
        table = result.parameters()
        if names := list(table.index[~table["determined"]]):
            warn(f"the data do not determine {listed(names)}. Fix a value, or add runs that depend on it.")


def _name_moved_starts(result: Fit, procedure: Procedure) -> None:
    """A new run starts from its first row as it stands, so kinetics that need other starts will miss it."""
    refined, variance = result._start(procedure.experiments, True)
    moved = np.abs(refined - [experiment.start for experiment in procedure.experiments])
    for i, name in enumerate(result.model.variables.integrated):
        entry, run = result.model.observe.get(name), int(moved[:, i].argmax())
        unstated = entry and not (entry.sd or entry.relative_sd)
        if unstated and moved[run, i] ** 2 > 4 * variance[run, i] > 0:
            warn(
                f"training moved the start of '{name}' in run '{procedure.experiments[run].name}' from "
                f"{procedure.experiments[run].start[i]:.4g} to {refined[run, i]:.4g}. If the first row is "
                f"surer than that, give '{name}' an sd and a relative_sd under [observe]."
            )
