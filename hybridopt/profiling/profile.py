"""`profile`: checks what it is given, walks along each profile, and gathers the result."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ..base.errors import InputError, SolveError, listed, require_known, warn
from ..base.records import require
from ..base.status import Status
from ..data.read import Data, as_runs
from ..jobs.parallel import Failure, one_thread, run_jobs
from ..methods.method import check_dense_size
from ..model.experiment import Experiment, bind
from ..model.lookup import rules_in
from ..results.ensemble import Ensemble
from ..results.fit import Fit, FitRecord
from ..results.lagged import LaggedFit
from ..results.profile import Profile
from ..results.transfer import Transfer
from ..uncertainty.identity import training_run
from .findings import Reading, Unknown, unknowns_of
from .likelihood import Likelihood, Point, point_of
from .walk import Side, Walk

_ROUNDS = 3  # each starts from the best optimum that the one before came upon
# A fall of the chi-square that counts as a better optimum. A network's flat valleys always have a little more to give.
_LEARNER_GAIN = 0.5
_MECHANISTIC_GAIN = 0.05


def profile(
    fit: Fit,
    data: Data,
    parameters: Sequence[str] | str | None = None,
    *,
    level: float = 0.95,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Profile:
    """Profile-likelihood intervals: hold a parameter at other values, and fit everything else again at each.

    fit:        a single fit, with or without a learner
    data:       its training runs
    parameters: which to profile; by default all that it estimated, apart from effects and harvest coefficients
    level:      of the intervals
    jobs:       processes, each of which takes one side of one profile (-1: all cores)
    scheduler:  a Dask cluster's address, to run them there

    Returns a `Profile`, which says which parameters are not identifiable and which count only together. It comes
    with a warning if an end could not be found, or if there is a better optimum than the fit's.

    Raises an `InputError` for an ensemble, a transfer or a lagged fit and for other data than those fitted, and a
    `SolveError` if the fit's own optimum cannot be confirmed.

    Example:
        print(ho.profile(fit, train).table)
    """
    require(isinstance(level, float) and 0.5 <= level < 1, f"level is {level!r}. Give one like 0.95.")
    record = _record_of(fit)
    runs = as_runs(data, fit)
    record = record.with_rules(rules_in(record.model, runs))
    places = _places(record, parameters)
    with one_thread():
        likelihood = Likelihood.of(record, _training_runs(record, bind(record.model, runs)))
        training = likelihood.training()
        check_dense_size(training)
        fitted = point_of(training, training.simulated())
    assert record.posterior
    limit = float(stdtrit(np.clip(record.posterior.freedom or np.inf, 1, 1e9), (1 + level) / 2))
    inflation = float(likelihood.inflation[list(places.values())].min())
    least_gain = inflation * (_LEARNER_GAIN if record.model.learn else _MECHANISTIC_GAIN)
    best = fitted
    for _ in range(_ROUNDS):
        try:
            with one_thread():
                optimum = likelihood.minimum(training, best.values)
        except SolveError as error:
            raise SolveError(f"the optimum to profile from was not found. {error}", error.status) from None
        walks = [Walk(likelihood, optimum, k, way, limit) for k in places.values() for way in (-1, 1)]
        sides = [_side(own, optimum) for own in run_jobs(walks, "Profiling", jobs, scheduler)]
        best = min((point for side in sides for point in side.points), key=lambda point: point.cost)
        if is_settled := best.cost > optimum.cost - least_gain:
            break
    unknowns = unknowns_of(training.task, likelihood.free)
    readings = [
        Reading(name, k, pair, [own for own in unknowns if own.name != name], likelihood, training.space())
        for (name, k), pair in zip(places.items(), zip(sides[::2], sides[1::2]))
    ]
    doubts = []
    if not record.status.succeeded:
        doubts.append(
            "The fit did not converge, so its noise and these verdicts may be wrong. Fit again first."
        )
    if fitted.cost - optimum.cost > least_gain:
        doubts.append(_better(record, optimum, (fitted.cost - optimum.cost) / inflation))
    if not is_settled:
        doubts.append("The profiles still came upon better optima, so the intervals are not final.")
    if unknown := listed(own.name for own in readings if np.isnan(own.interval).any()):
        doubts.append(f"Fits along the profile failed for {unknown}, so an end is missing.")
    for doubt in doubts:
        warn(doubt)
    found = [text for own in readings for text in own.sentences] + [own.combination for own in readings]
    return Profile(
        model=record.model,
        level=level,
        threshold=limit**2,
        table=_table(readings),
        points=_points(readings),
        findings=list(dict.fromkeys(filter(None, found))),
        doubts=doubts,
        notes=_notes(fit),
    )


def _record_of(fit: Fit) -> FitRecord:
    """That of the balances."""
    require(
        not (isinstance(fit, Transfer) or isinstance(fit, Fit) and fit.record.method == "transfer"),
        "a transfer rests on the old fit as well as on its runs, so it has no profiles. Its `changes` have "
        "intervals. Or fit the old and the new runs together, as groups, and profile that fit.",
    )
    require(
        not isinstance(fit, Ensemble),
        "an ensemble, which autofit gives too, has no one optimum to profile from. Make a single fit of its model, "
        "and profile that.",
    )
    require(not isinstance(fit, LaggedFit), "a lagged fit has no profiles. Profile its balances, `fit.base`.")
    require(isinstance(fit, Fit), "a profile starts from a fit. Fit the model first, and give that result.")
    record = fit.balances.record
    require(record.posterior, "this fit has no estimates with sds, so there is nothing to profile.")
    return record


def _places(record: FitRecord, parameters: Sequence[str] | str | None) -> dict[str, int]:
    assert record.posterior
    model = record.model
    estimated = {name: k for k, name in enumerate(model.variables.estimated) if record.posterior.scale[k] > 0}
    if parameters is None:
        parameters = [name for name in estimated if name not in model.variables.auxiliary]
    names = [parameters] if isinstance(parameters, str) else list(parameters)
    require(
        names, "there is no parameter to profile. Name one that has estimate = true and that all runs share."
    )
    for name in names:
        if name in model.variables.integrated:
            raise InputError(
                f"'{name}' has a value for each run. Only a parameter that all share has a profile."
            )
        require(name in estimated or name not in model.parameters, f"the fit did not estimate '{name}'.")
    require_known("estimated parameter", names, estimated)
    return {name: estimated[name] for name in names}


def _training_runs(record: FitRecord, experiments: Sequence[Experiment]) -> list[Experiment]:
    found: dict[int | None, Experiment] = {}
    for run in sorted(experiments, key=lambda own: own.name not in record.runs):
        found.setdefault(training_run(run, record.runs, record.identities), run)
    missing = listed(name for k, name in enumerate(record.runs) if k not in found)
    require(
        not missing,
        f"a profile needs all the training runs as they were fitted, and the data lack {missing}.",
    )
    chosen = [found[k] for k in range(len(record.runs))]
    if others := listed(run.name for run in experiments if not any(run is own for own in chosen)):
        warn(f"the profiles leave out {others}, on which the fit was not trained.")
    return chosen


def _side(result: Side | Failure, optimum: Point) -> Side:
    """Only a failed solve leaves the other profiles standing."""
    if not isinstance(result, Failure):
        return result
    if result.exception is not None or result.status in (Status.INTERRUPTED, Status.BAD_INPUT):
        raise result.error()
    return Side([optimum], [0.0], [0.0], "failed", result.reason)


def _better(record: FitRecord, optimum: Point, gain: float) -> str:
    variables = record.model.variables
    values = zip(variables.estimated, optimum.values)
    where = listed(f"{name} = {value:.4g}" for name, value in values if name not in variables.auxiliary)
    return (
        f"There is a better optimum than the fit's, by {gain:.3g} in chi-square{f', at {where}' * bool(where)}. "
        "The intervals are about that one, with the fit's noise. Fit again from there, or with more starts."
    )


def _table(readings: Sequence[Reading]) -> pd.DataFrame:
    rows = [
        (own.sides[0].points[0].values[own.place], *own.interval, own.verdict)
        + (", ".join(partner.name for partner in own.partners),)
        for own in readings
    ]
    names = pd.Index([own.name for own in readings], name="parameter")
    return pd.DataFrame(rows, names, ["value", "lower", "upper", "verdict", "together_with"])


def _points(readings: Sequence[Reading]) -> pd.DataFrame:
    rows = []
    for own in readings:
        lower, upper = (list(zip(side.points, side.rise)) for side in own.sides)
        for point, rise in [*lower[:0:-1], *upper]:
            for other in [Unknown(own.name, np.array([own.place])), *own.others]:
                rows.append(
                    (own.name, point.values[own.place], rise, other.name, point.values[other.places].mean())
                )
    return pd.DataFrame(rows, columns=["parameter", "held_at", "rise", "unknown", "estimate"])


def _notes(fit: Fit) -> list[str]:
    record = fit.record
    notes = {
        "The learner's weights are fitted again at each point, under the fit's own decay.": record.model.learn,
        "The runs vary, so each profile is widened as much as that widens the parameter's sd.": record.variation,
        "The groups' effects are fitted again at each point, under the fit's spread between groups.": (
            record.between_groups
        ),
        "The profiles are those of the balances, without the Gaussian-process correction.": record.correction,
    }
    return [text for text, applies in notes.items() if applies]
