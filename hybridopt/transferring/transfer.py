"""`transfer`: adapts a fit to a few runs of a new group, and keeps of it what the left-out runs bear out."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from numbers import Integral
from typing import TypeGuard

import numpy as np

from ..assessment.copies import warn_of_copies
from ..assessment.folds import folds_of
from ..base.errors import InputError, quietly, warn
from ..base.records import Array, require
from ..data.read import Data, as_runs
from ..data.runs import Runs
from ..fitting.discrepancy import stacked
from ..fitting.procedure import Procedure, in_canonical_order
from ..fitting.stacking import LeftOut
from ..jobs.parallel import Failure, one_thread, successes
from ..methods.lm import LM
from ..model.experiment import bind
from ..model.model import Model
from ..prediction.tables import training_wsse
from ..results.ensemble import Ensemble, EnsembleRecord, sharing_courses
from ..results.fit import Fit, FitRecord
from ..results.predictor import Predictor
from ..results.transfer import Transfer, TransferRecord, Way
from ..uncertainty.identity import Identity
from .caveats import labels_lacking, measured, variables_lacking, warn_of_old_runs
from .changes import changes_of
from .rehousing import rehoused
from .trials import Trials

_FOLDS = 4
_CLEARLY = 0.6  # of another's left-out error: a few runs cannot show a smaller lead
_CHANCE = 0.5  # over the number of runs: by so much may an error that is as good look worse
_ABSORBED = 1.15  # a fit to one run lowers that run's error by about this factor, with nothing to find
_MISFIT = 2.25  # a training WSSE from which the balances are clearly in error


def transfer(
    fit: Predictor,
    data: Data,
    *,
    model: Model | None = None,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Transfer:
    """Adapt a fit to a few runs of a new clone, medium, site or scale. It needs none of the old runs.

    fit:       a fit, an ensemble, an autofit or an earlier transfer
    data:      the runs of the new group. They may have another volume, and measure fewer variables.
    model:     a model file for the new runs, if they have other feeds, outflows, constants or columns. Its kinetics
               are not used.
    seed:      the same seed gives the same result
    jobs:      processes for the folds and the members (-1: all cores)
    scheduler: a Dask cluster's address, to run them there

    Returns a `Transfer`, which says what changed and how it compares with the old fit and with the new runs alone.
    It comes with a warning if the old fit does not help, or predicts as well as it stands.

    Raises an `InputError` for bad input, and a `SolveError` if nothing can be fitted to the runs.

    Example:
        new = ho.transfer(ho.load("fit.json"), "new_clone/")
        print(new.message, new.changes)
    """
    if not isinstance(fit, Fit | Ensemble):
        raise InputError(
            "a lagged model cannot be transferred. If it has balances, transfer those: `fit.base`."
            if isinstance(fit, Predictor)
            else f"expected a fit of balances, but got {fit!r:.60}. Fit it, or load a saved fit."
        )
    require(
        fit.record.unknowns or fit.model.discrepancy,
        "the fit has nothing to adapt. Mark the parameters that may differ with estimate = true, and fit again.",
    )
    require(
        model is None or isinstance(model, Model), "model is for a model file of the new runs. Load it first."
    )
    require(isinstance(seed, Integral) and seed >= 0, "seed must be a whole number that is not negative.")
    runs = as_runs(data, model or fit)
    old = [rehoused(fit.record.members[0], runs, model)]
    with quietly():
        old += [rehoused(member, runs, model) for member in fit.record.members[1:]]
    old = [replace(own, calibration=own.calibration * fit.balances.record.pooled_calibration) for own in old]
    experiments = in_canonical_order(bind(old[0].model, runs))
    warn_of_copies(runs, experiments, old[0].model.observe)
    experiments = measured(experiments)
    warn_of_old_runs(fit.record, experiments)
    names = [run.name for run in experiments]
    runs = Runs([run for run in runs if run.name in names])
    tests = folds_of(runs, _FOLDS if len(runs) > _FOLDS else None, [old[0].model]) if len(runs) > 1 else []
    folds = [[names.index(name) for name in test] for test in tests]
    alone = Procedure(model=old[0].model, experiments=experiments, methods=[LM()], seed=seed)
    trials = Trials(old, alone, folds, jobs, scheduler)
    with one_thread():
        record = _transferred(trials, _unchanged(fit.record, old, is_same_vessel=model is None))
        doubts = labels_lacking(trials, record.way)
    failure = "" if record.status.succeeded else f" {record.members[0].message}"
    message = record.summary() + variables_lacking(trials, record.way) + doubts + failure
    result = Transfer(replace(record, message=message))
    if not record.has_helped or record.was_needless or doubts or not result.converged:
        warn(result.message)
    return result


def _unchanged(
    record: FitRecord | EnsembleRecord, members: Sequence[FitRecord], is_same_vessel: bool
) -> EnsembleRecord:
    """The old result in the new runs' vessel. A correction holds only in its own vessel, and at its scale."""
    own = {
        field.name: getattr(record, field.name)
        for field in fields(EnsembleRecord)
        if hasattr(record, field.name)
    }
    own["members"] = [replace(new, calibration=old.calibration) for old, new in zip(record.members, members)]
    if not is_same_vessel or members[0].courses is None:
        own["discrepancy"] = None
    return EnsembleRecord(**own)


def _transferred(trials: Trials, old: EnsembleRecord) -> TransferRecord:
    of_old = trials.predicted(old)
    errors = {"old": trials.error(of_old)}
    if not trials.folds:
        record = _fitted(trials, "adapted")
        if errors["old"] <= _ABSORBED * trials.error(trials.predicted(record)):
            record = _as_it_is(old, 1)
        elif record.way == "adapted" and _is_whole(trials) and not _fits(trials, record):
            record = _fitted(trials, "mixed")
        return replace(record, errors=errors)
    folds = trials.in_folds()
    errors |= {way: trials.error(trials.joined(own)) for way, own in folds.items()}
    record = _fitted(trials, _chosen(errors, len(trials.base.experiments), _is_whole(trials)))
    record, left_out = _corrected(trials, record, folds[record.way], old)
    # Fits of fewer runs look worse than the result is, so the old fit needs a reason of its own to stay.
    if (old.correction or _fits(trials, old)) and errors["old"] <= trials.error(left_out):
        record, left_out = _as_it_is(old, record.new_runs), of_old
    return replace(
        record, errors=errors | {"result": trials.error(left_out)}, evidence=trials.evidence(left_out)
    )


def _as_it_is(old: EnsembleRecord, runs: int) -> TransferRecord:
    return TransferRecord(
        **{own.name: getattr(old, own.name) for own in fields(old)}, way="old", new_runs=runs
    )


def _fits(trials: Trials, record: EnsembleRecord) -> bool:
    return max(trials.misfits(record).values()) <= _MISFIT


def _is_whole(trials: Trials) -> bool:
    """If not, the new runs alone know nothing of some variable, and their error does not show that."""
    return len(set(trials.readings.variable[trials.is_scored])) == len(trials.base.model.observe)


def _chosen(errors: Mapping[str, float], runs: int, is_whole: bool) -> Way:
    """The mean of two fits that err about alike is mostly better than either."""
    if min(errors["mixed"], errors["adapted"]) > (1 + _CHANCE / runs) * errors["alone"]:
        return "alone"
    return "mixed" if is_whole and errors["adapted"] > _CLEARLY * errors["alone"] else "adapted"


def _fitted(trials: Trials, wanted: Way) -> TransferRecord:
    """On all the new runs. Where one way fails, the other stands in."""
    adapted = [] if wanted == "alone" else trials.on_all_runs("adapted")
    pairs = [(old, new) for old, new in zip(trials.old, adapted) if _is_sound(new)]
    alone = [] if wanted == "adapted" and pairs else trials.on_all_runs("alone")
    members = [own for own in (*adapted, *alone) if _is_sound(own)]
    way: Way = "alone" if not pairs else "mixed" if len(members) > len(pairs) else "adapted"
    members = members or successes([*alone, *adapted], "fit of the new runs")
    failed = [
        own.reason if isinstance(own, Failure) else own.message
        for own in (*adapted, *alone)
        if own not in members
    ]
    experiments = trials.base.experiments
    record = TransferRecord(
        members=sharing_courses(members),
        left_out=[f"A member is left out: {reason}" for reason in failed],
        status=members[0].status,
        message="",
        wsse=0.0,
        runs=[run.name for run in experiments],
        identities=[Identity.of(run) for run in experiments],
        way=way,
        new_runs=len(experiments),
        changes=changes_of(*zip(*pairs)) if pairs else (),
    )
    return replace(record, wsse=training_wsse(record, experiments))


def _is_sound(member: FitRecord | Failure) -> TypeGuard[FitRecord]:
    return isinstance(member, FitRecord) and member.status.succeeded


def _corrected(
    trials: Trials, record: TransferRecord, folds: Sequence[LeftOut], old: EnsembleRecord
) -> tuple[TransferRecord, Array]:
    """With a correction where the balances clearly miss the runs that they were fitted to, and its left-out values.

    As in `autofit`, it keeps off what the user stated: a mechanistic model, and the reactions that stay.
    """
    model = record.model
    allowed = {*model.discrepancy, *(old.correction.terms if old.correction else ())}
    if model.learn:
        reacting = {name for own in model.reactions for name in own.stoichiometry}
        allowed |= reacting - {name for own in model.reactions if own.keep for name in own.stoichiometry}
    misfits = trials.misfits(record)
    names = [
        name for name in model.variables.correctable if name in allowed and misfits.get(name, 0) > _MISFIT
    ]
    left_out = trials.joined(folds)
    if names:
        record, values = stacked(record, trials.base.experiments, names, folds)
        rows = [np.flatnonzero(trials.is_scored & np.isin(trials.readings.run, own.runs)) for own in folds]
        left_out[np.concatenate(rows)] = values
    return record, left_out
