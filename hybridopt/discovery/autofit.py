"""`autofit`: screens structures for the kinetics, and fits the best ones to all the runs."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..base.errors import SolveError, listed, warn
from ..base.records import require
from ..base.status import Status
from ..data.read import Data, as_runs
from ..fitting.discrepancy import stacked
from ..fitting.options import Options, plan_fit
from ..fitting.procedure import Procedure
from ..jobs.interrupts import Interrupt
from ..jobs.parallel import Failure, run_jobs, successes
from ..methods.lm import LM
from ..model.model import Model
from ..prediction.tables import training_wsse
from ..results.autofit import AutoFit, AutoRecord, Fate, Tried
from ..results.ensemble import sharing_courses
from ..results.evidence import evidence_from
from ..results.fit import FitRecord
from .candidates import Form, first_round, second_round, with_all_conditions
from .process import Process
from .screening import Entry, Resources, Screening, split

_BEST_FORMS = 2  # go on to the second round
_MOST_MEMBERS = 5  # further ones cost a fit each, and hardly move the mean
_NEAR = 1.3  # times the best error: a candidate beyond that is no member
_AS_GOOD = 1.1  # times the least error: a few left-out runs cannot tell closer ones apart
_FAR_BETTER = 1.5  # a ratio of errors that shows the reactions that stay to be incomplete
_SCREENING_SHARE = 0.65  # of a time limit; the last fits take about half as long as the screening
_LEAST_SECONDS = 1.0  # for the best candidate's last fit, even if the screening overran
_LEARNED = LM(tolerance=1e-3)  # what a tighter one gains on the training runs does not carry over to others


def autofit(
    model: Model,
    data: Data,
    *,
    seed: int = 0,
    time_limit: float | None = None,
    hold_out_by: str | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
) -> AutoFit:
    """Find the structure of the kinetics that predicts left-out runs best, and fit it.

    model:       its vessel is kept: volume, species, states, feeds, inputs and observations. So are reactions
                 with `keep = true`. Its own kinetics, if it has any, are one of the candidates.
    data:        the training runs, at least two; their order does not matter
    seed:        the same seed gives the same result, unless the time runs out
    time_limit:  seconds in all, roughly; the candidates that have not been tried by then are left out
    hold_out_by: a column; runs with the same value in it, such as a condition's replicates, are left out together
    jobs:        processes for the candidates (-1: all cores)
    scheduler:   a Dask cluster's address, to run the candidates there

    Returns an `AutoFit`: an ensemble of the best structure, or of the few best if their mean predicts better.
    It comes with a warning if it is no better than the mean trajectory of the runs.

    Raises an `InputError` for bad input, and a `SolveError` if every candidate fails.

    Example:
        fit = ho.autofit(ho.Model.load("model.toml"), "runs.csv")
        print(fit.message)
        fit.model.save("best.toml")
    """
    began = time.time()
    options = Options("auto", seed, 1, time_limit, None)
    _check(model)
    runs = as_runs(data, model)
    base = plan_fit(model, runs, "lm", options, None)
    experiments, tests = split(base.model, runs, hold_out_by)
    seconds = time_limit or np.inf
    process = Process(base.model, experiments)
    screening = Screening(base.model, experiments, tests, base.seed)
    resources = Resources(jobs, scheduler, began + _SCREENING_SHARE * seconds)
    with Interrupt():
        _search(process, screening, process.conditions, resources)
        if _other_inputs_help(process, screening, resources):
            _search(process, screening, process.all_conditions, resources)
    members = _fitted(base, _chosen(process, screening), replace(resources, deadline=began + seconds))
    record = _recorded(process, screening, members, base)
    result = AutoFit(record)
    has_remarks = record.ran_out_of_time or record.tried[0].note or {*record.caveats} - {*process.notes}
    if not result.converged or not result.beats_baseline or has_remarks:
        warn(result.message)
    return result


def _check(model: Model) -> None:
    require(isinstance(model, Model), "autofit starts from a model. For a fit, pass `fit.model`.")
    require(
        not model.variables.lagged and not model.variables.measured,
        "autofit judges whole runs, so it takes no [parallel], [reference] or measured(). Remove it, or use fit.",
    )
    require(model.observe, f"the model '{model.name}' observes nothing. Add an [observe] section.")


def _search(process: Process, screening: Screening, conditions: Sequence[str], resources: Resources) -> None:
    screening.run(first_round(process, conditions), "Forms", resources)
    screening.run(second_round(process, _best_forms(process, screening), conditions), "Networks", resources)


def _best_forms(process: Process, screening: Screening) -> list[Form]:
    forms = [entry.candidate.form for entry in _preferred(process, screening) if entry.candidate.form]
    return list({form.description: form for form in forms}.values())[:_BEST_FORMS]


def _other_inputs_help(process: Process, screening: Screening, resources: Resources) -> bool:
    """The user's choice of inputs holds knowledge that a dozen runs do not, so it takes a clear gain to undo it."""
    forms = [entry.candidate.form for entry in screening.ranked() if entry.candidate.form]
    if not forms or process.all_conditions == process.conditions:
        return False
    before = screening.error(screening.ranked()[:1])
    screening.run(with_all_conditions(process, forms[0]), "Other inputs", resources)
    return _AS_GOOD * screening.error(screening.ranked()[:1]) < before


def _preferred(process: Process, screening: Screening) -> list[Entry]:
    """The ranking, without the structures that compete with a reaction that stays, unless they are far better."""
    ranked = screening.ranked()
    sparing = [entry for entry in ranked if not process.contested(entry.candidate.model)]
    is_near = sparing and screening.error(sparing[:1]) <= _FAR_BETTER * screening.error(ranked[:1])
    return sparing if is_near else ranked


def _chosen(process: Process, screening: Screening) -> list[Entry]:
    """The most of the leading candidates whose mean is as good as that of any other number of them."""
    ranked = _preferred(process, screening)
    if not ranked:
        first = screening.entries[0]
        if first.setback is Fate.OUT_OF_TIME:
            message = "the time limit ran out before any candidate was judged. Raise it."
            raise SolveError(message, Status.TIME_LIMIT)
        description = first.candidate.description
        raise SolveError(f"no candidate could be judged. The first, {description}: {first.note}")
    best = screening.error(ranked[:1])
    near = [entry for entry in ranked[:_MOST_MEMBERS] if screening.error([entry]) <= _NEAR * best]
    errors = np.array([screening.error(near[: count + 1]) for count in range(len(near))])
    return near[: 1 + np.flatnonzero(errors <= _AS_GOOD * errors.min())[-1]]


def _fitted(base: Procedure, chosen: Sequence[Entry], resources: Resources) -> dict[Entry, FitRecord]:
    """The candidates that could be fitted to all the runs. One that did not converge counts only if none did."""
    work = []
    for entry in chosen:
        rough = entry.predictions[0].fit
        model = rough.system.model
        procedure = replace(base, model=model, warm=rough, methods=[_LEARNED if model.learn else LM()])
        work.append(partial(_member, procedure, resources.deadline, needed=entry is chosen[0]))
    results = run_jobs(work, "Last fits", resources.jobs, resources.scheduler, quiet=True)
    finished = successes(results, "chosen structure")
    usable = [record for record in finished if record.status.succeeded] or finished
    members = {}
    for entry, result in zip(chosen, results):
        if isinstance(result, FitRecord) and result in usable:
            members[entry] = result
        else:
            entry.setback = Fate.OUT_OF_TIME if result.status is Status.TIME_LIMIT else Fate.FAILED
            reason = result.reason if isinstance(result, Failure) else result.message
            entry.note = f"On all the runs: {reason}"
    return members


def _member(procedure: Procedure, deadline: float, needed: bool) -> FitRecord:
    seconds = deadline - time.time()
    if seconds <= 0 and not needed:
        raise SolveError("the time limit had run out.", Status.TIME_LIMIT)
    return replace(procedure, time_limit=max(seconds, _LEAST_SECONDS))()


def _recorded(
    process: Process, screening: Screening, members: Mapping[Entry, FitRecord], base: Procedure
) -> AutoRecord:
    records = list(members.values())
    others = [_tried(screening, entry, False) for entry in screening.entries if entry not in members]
    others.sort(key=lambda candidate: (list(Fate).index(candidate.fate), candidate.error or 0))
    draft = AutoRecord(
        members=sharing_courses(records),
        status=records[0].status,
        message="",
        wsse=0.0,
        runs=records[0].runs,
        identities=records[0].identities,
        tried=[*(_tried(screening, entry, True) for entry in members), *others],
        error=screening.error(list(members)),
        roles=process.roles,
        caveats=[*_caveats(process, [record.model for record in records]), *process.notes],
    )
    draft = replace(draft, wsse=training_wsse(draft, base.experiments))
    names = _correctable(process, [record.model for record in records])
    record, left_out = stacked(draft, screening.experiments, names, screening.left_out(list(members)))
    evidence = evidence_from(screening.compared(left_out), "autofit")
    record = replace(record, error=screening.error_of(left_out), evidence=evidence)
    message = record.summary()
    if not record.status.succeeded:
        message += f" No last fit converged. {records[0].message}"
    return replace(record, message=message)


def _correctable(process: Process, models: Sequence[Model]) -> list[str]:
    """A correction is a net rate of one species. So it keeps off those on which only reactions that stay act."""

    def is_open(name: str, model: Model) -> bool:
        reactions = [reaction for reaction in model.reactions if name in reaction.stoichiometry]
        return any(reaction not in process.vessel.reactions for reaction in reactions)

    own = process.model
    open_ = [name for name in own.variables.correctable if all(is_open(name, model) for model in models)]
    return [*open_, *own.discrepancy]


def _caveats(process: Process, models: Sequence[Model]) -> list[str]:
    """What the result says about things that the runs do not show."""
    found = []
    own = process.model
    if idle := listed(name for name in process.carried if own.species[name].role or not own.reactions):
        found.append(
            f"No reaction acts on {idle}, for lack of measurements, so only flows change it. "
            "If it reacts, measure it or write its reaction."
        )
    unforeseen = [
        trigger for trigger in own.variables.watched if {*own.events[trigger.event].set} & {*process.species}
    ]
    if events := listed(dict.fromkeys(trigger.label for trigger in unforeseen)):
        found.append(
            f"The times of {events} are not known beforehand, so its jumps were taken for turnover. The roles may be "
            "wrong, and the generated kinetics poor. If the times were logged, let the event follow those."
        )
    if contested := listed(dict.fromkeys(name for model in models for name in process.contested(model))):
        found.append(
            f"The reactions that stay did not suffice, so further ones act on {contested}. They may take over the "
            "same flux: do not trust the former's parameters, or species that are not measured."
        )
    return found


def _tried(screening: Screening, entry: Entry, is_member: bool) -> Tried:
    fate = entry.setback or (Fate.OUT_OF_BOUNDS if entry.broken_bound else Fate.OUTDONE)
    note = entry.note
    if entry.broken_bound and not note:
        note = f"On a left-out run, '{entry.broken_bound}' passed its bound."
    runs = sum(len(fold.test) for fold in screening.folds[: len(entry.predictions)])
    error = screening.error([entry]) if entry.predictions else None
    return Tried(entry.candidate.description, Fate.CHOSEN if is_member else fate, runs, error, note)
