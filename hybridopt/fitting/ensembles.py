"""Trains an ensemble: several fits of one model, from other starting weights and resampled runs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Literal

import numpy as np

from ..base.errors import warn
from ..base.records import require
from ..base.status import Status
from ..data.read import Data
from ..jobs.interrupts import Interrupt
from ..jobs.parallel import Failure, run_jobs, seeds, successes
from ..methods.method import Methods
from ..model.experiment import Experiment
from ..model.model import Model
from ..prediction.tables import training_wsse
from ..results.ensemble import Ensemble, EnsembleRecord, sharing_courses
from ..results.fit import FitRecord
from ..uncertainty.identity import Identity
from .correcting import corrected_as_asked
from .options import Options, plan_fit
from .procedure import Procedure

_ENOUGH_TO_DRAW = 6  # runs; a draw from fewer leaves a member too little to learn from
_POOR = 3.0  # times the median member's training WSSE: more than a draw of the runs explains


def ensemble(
    model: Model,
    data: Data,
    *,
    members: int = 20,
    bootstrap: bool | None = None,
    method: Methods = "shooting",
    decay: float | Mapping[str, float] | Literal["auto"] = "auto",
    seed: int = 0,
    validation: Data | Literal["noise"] | None = None,
    time_limit: float | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Ensemble:
    """Fit the model several times, from other starting weights.

    model:     a model with no `[parallel]` or `[reference]` section
    data:      the training runs
    members:   how many fits
    bootstrap: give each member its own draw of the runs, with replacement; by default, from six runs on

    The other arguments are those of `fit`. A member that fails, does not converge or fits far worse than the
    others is left out, with a warning.

    Raises an `InputError` for bad input, and a `SolveError` if every member fails.

    Example:
        ho.ensemble(model, runs, members=10, jobs=-1).predict(new_runs)
    """
    require(isinstance(model, Model), "an ensemble starts from a model. For a fit, pass `fit.model`.")
    lagged = model.variables.lagged
    require(not lagged, "a [parallel] or [reference] model has no ensemble. Use a single fit.")
    require(isinstance(members, Integral) and 2 <= members <= 1000, "members must be from 2 to 1,000.")
    base = plan_fit(model, data, method, Options(decay, seed, 1, time_limit, None), validation).sized()
    experiments = base.experiments
    bootstrap = len(experiments) >= _ENOUGH_TO_DRAW if bootstrap is None else bootstrap
    require(len(experiments) > 1 or not bootstrap, "a bootstrap needs at least two runs.")
    return trained_together([base] * members, bootstrap, jobs, scheduler)


def trained_together(
    members: Sequence[Procedure], bootstrap: bool, jobs: int, scheduler: str | None
) -> Ensemble:
    """Each with a seed of its own and, with `bootstrap`, a draw of the runs."""
    experiments = members[0].experiments
    work = []
    for member, seed in zip(members, seeds(members[0].seed, len(members))):
        work.append(replace(member.drawn(np.random.default_rng(seed)) if bootstrap else member, seed=seed))
    with Interrupt() as interrupt:
        results = run_jobs(work, "Members", jobs, scheduler)
        interrupt.absorb()
        interrupted = interrupt.requested
    draft = replace(_gathered(results, experiments, interrupted), bootstrap=bootstrap)
    if draft.left_out or not draft.status.succeeded:
        warn(" ".join([draft.message, *draft.left_out[:3]]))
    wsse = training_wsse(draft, experiments)
    record = replace(draft, wsse=wsse, members=sharing_courses(draft.members))
    result = Ensemble(corrected_as_asked(record, experiments))
    for finding in result.contents.at_bounds:
        warn(finding)
    return result


def _gathered(
    results: Sequence[FitRecord | Failure], experiments: Sequence[Experiment], interrupted: bool
) -> EnsembleRecord:
    """The members that are fit to use, and why the others are not. Its WSSE is left for the caller."""
    finished = successes(results, "member")
    candidates = [record for record in finished if record.status.succeeded] or finished
    typical = float(np.median([record.wsse for record in candidates]))
    kept = []
    reasons = []
    for number, result in enumerate(results, 1):
        if isinstance(result, Failure):
            reasons.append(f"Member {number} failed: {result.reason}")
        elif result not in candidates:
            reasons.append(f"Member {number} did not converge. {result.message}")
        elif result.wsse > max(_POOR * typical, typical + 1):
            reasons.append(f"Member {number} has a WSSE of {result.wsse:.3g}, against {typical:.3g}.")
        else:
            kept.append(result)
    status = kept[0].status
    message = f"{len(kept)} of {len(results)} members are used."
    if not status.succeeded:
        message += f" None converged. {kept[0].message}"
    elif interrupted:
        status = Status.INTERRUPTED
    elif 2 * len(kept) < len(results):
        status = Status.FAILED
    return EnsembleRecord(
        members=kept,
        left_out=reasons,
        status=status,
        message=message,
        wsse=0.0,
        runs=[experiment.name for experiment in experiments],
        identities=[Identity.of(experiment) for experiment in experiments],
    )
