"""`fit`: checks its options, trains, and warns of what deserves a second look."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

import numpy as np

from ..base.errors import listed, quietly, warn
from ..base.records import require
from ..data.read import Data, as_runs
from ..methods.method import Methods
from ..methods.shooting import Shooting
from ..model.model import Model
from ..results.ensemble import Ensemble
from ..results.fit import Fit
from ..results.lagged import LaggedFit
from ..results.parameters import undetermined_starts
from .correcting import corrected_as_asked
from .ensembles import trained_together
from .lagged import fit_lagged
from .multistart import best_of
from .options import Options, plan_fit
from .procedure import Procedure

_FAR = 4.0  # sds; noise alone does not put a first row that far off in any of a few hundred runs


def fit(
    model: Model | Fit | Ensemble,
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
) -> Fit | LaggedFit | Ensemble:
    """Fit a model's parameters, weights and open start values to runs.

    model:      a model, or a fit or an ensemble to go on from
    data:       the training runs: `Runs`, paths or DataFrames
    method:     a method, its name, or a list of them, each starting from the last one's result
    decay:      λ in ½·Σ(error/sd)² + λ·Σ weight²: a number, one per group of weights, or "auto"
    seed:       the same seed gives the same result
    starts:     how many times to start, with other weights and parameter guesses; the best is kept
    validation: stop early on these runs, or on a copy of the training runs with "noise" added
    time_limit: seconds for each start, after which the best result so far is kept, marked as unconverged
    target:     stop as soon as the training WSSE is this low
    jobs:       processes for the starts (-1: all cores)
    scheduler:  a Dask cluster's address, to run the starts there

    Returns a `Fit`, an `Ensemble` for an ensemble, or a `LaggedFit` for a model with a `[parallel]` or `[reference]`
    section. One that did not converge comes with a warning, and says so in `status` and `message`.

    Raises an `InputError` for bad input, and a `SolveError` if the result cannot be simulated.

    Example:
        train, test = ho.read_runs("runs.csv").split(["B8"])
        print(ho.fit(ho.Model.load("model.toml"), train).score(test))
    """
    options = Options(decay, seed, starts, time_limit, target)
    if isinstance(model, Ensemble):
        require(starts == 1, "an ensemble's members each go on from where they are. Leave out starts.")
        runs = as_runs(data, model)
        members = [plan_fit(member, runs, method, options, validation) for member in model.members]
        _name_lost_corrections(model)
        record = trained_together(members, model.record.bootstrap and len(runs) > 1, jobs, scheduler).record
        before = model.balances.record
        factor = before.pooled_calibration * record.pooled_calibration
        return Ensemble(replace(record, pooled_calibration=factor, persistence=before.persistence))
    procedure = plan_fit(model, data, method, options, validation)
    result: Fit | LaggedFit
    if procedure.model.variables.lagged:
        per_group = isinstance(options.decay, Mapping)
        require(not per_group, "a lagged learner takes one decay, not one per group.")
        _name_unused_options(procedure, options)
        base = None
        if procedure.model.parallel:
            balances = replace(procedure, model=replace(procedure.model, parallel=None))
            base = best_of(balances, options.starts, jobs, scheduler)
        result = LaggedFit(fit_lagged(procedure, base))
    else:
        found = best_of(procedure, options.starts, jobs, scheduler)
        result = Fit(corrected_as_asked(found, procedure.experiments))
        _name_missing_kinetics(result.model)
        _name_undetermined(result)
        _name_moved_starts(result, procedure)
    for finding in result.contents.at_bounds:
        warn(finding)
    if not result.converged:
        warn(f"the fit did not converge. {result.message}")
    return result


def _name_lost_corrections(previous: Ensemble) -> None:
    """Those that the model asks for are fitted anew, but only autofit lets one take the balances' place."""
    terms = previous.record.correction.terms if previous.record.correction else {}
    asked = previous.model.discrepancy
    lost = (name for name, term in terms.items() if term.beside or (term.on_errors and name not in asked))
    if names := listed(lost):
        warn(
            f"only the balances go on from autofit's result, without its Gaussian processes for {names}. "
            "Use autofit for those."
        )


def _name_unused_options(procedure: Procedure, options: Options) -> None:
    """A lagged learner is fitted to a table, in one way."""
    given = {
        "method": list(procedure.methods) != [Shooting()],
        "starts": options.starts != 1,
        "validation": procedure.validation is not None,
        "time_limit": options.time_limit is not None,
        "target": options.target is not None,
    }
    if procedure.model.reference and any(given.values()):
        unused = listed(name for name, is_given in given.items() if is_given)
        warn(f"a [reference] model has no balances to train, so these options have no effect: {unused}.")


def _name_missing_kinetics(model: Model) -> None:
    variables = model.variables
    if model.species and not (model.reactions or model.states or model.learn or variables.estimated):
        warn("the model has no kinetics to fit. Add reactions, or let autofit (--auto) find them.")
    elif idle := listed(column for column, own in variables.groupings.items() if not own.effects):
        warn(f"nothing varies by {idle}, since no shared parameter or rate is fitted. Name one under varies.")


def _name_undetermined(result: Fit) -> None:
    record = result.record
    if result.converged:
        table = result.parameters().drop(result.model.variables.auxiliary, errors="ignore")
        names = list(table.index[~table["determined"] & table["sd"].notna()])
        if names := names + undetermined_starts(record.start_rule, record.posterior):
            warn(f"the data do not determine {listed(names)}. Fix a value, or add runs that depend on it.")


def _name_moved_starts(result: Fit, procedure: Procedure) -> None:
    """A new run starts from its first row as it stands, so kinetics that need other starts will miss it."""
    experiments = procedure.experiments
    rule = result.record.start_rule
    with quietly():
        starts = [rule.of(experiment) for experiment in experiments]
    first = np.array([start.values for start in starts])
    refined = rule.values(experiments, refined=True)
    for i, name in enumerate(result.model.variables.integrated):
        entry = result.model.observe.get(name)
        moved = np.abs(refined[:, i] - first[:, i])
        run = int(moved.argmax())
        unstated = entry and not (entry.sd or entry.relative_sd)
        if unstated and moved[run] > _FAR * np.sqrt(starts[run].covariance[i, i]) > 0:
            warn(
                f"training moved the start of '{name}' in run '{experiments[run].name}' from "
                f"{first[run, i]:.4g} to {refined[run, i]:.4g}. If the first row is "
                f"surer than that, give '{name}' an sd and a relative_sd under [observe]."
            )
