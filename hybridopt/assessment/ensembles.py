"""Several fits of one model, from other starting weights and resampled runs, that predict together."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from ..base.errors import SolveError, warn
from ..base.records import Array, Record, require
from ..data.read import Data
from ..dynamics.grid import Grid
from ..model.experiment import Experiment
from ..model.model import Model
from ..numerics.interrupts import Interrupt
from ..numerics.parallel import Failure, run_jobs, seeds
from ..training.fitting import Options, plan_fit, successes
from ..training.method import Methods
from ..training.predictor import Forecast, Noise, Predictor
from ..training.procedure import Procedure
from ..training.result import Fit, FitRecord, parameter_table

_ENOUGH_TO_DRAW = 6  # runs; a draw from fewer leaves a member too little to learn from
_POOR = 3.0  # times the median member's training WSSE
_ASTRAY = 10.0  # times the median member's distance from the median prediction


@dataclass(frozen=True, eq=False, kw_only=True)
class EnsembleRecord(Record):
    members: Sequence[FitRecord]
    left_out: Sequence[str] = ()
    converged: bool
    message: str
    wsse: float
    runs: Sequence[str]

    def _check(self) -> None:
        require(len({member.system.model for member in self.members}) == 1, "expected members of one model.")


class Ensemble(Predictor):
    """Predicts the mean of its members. Its intervals add their spread to each one's own uncertainty."""

    _kind: ClassVar[str] = "ensemble"
    _record: ClassVar[Any] = EnsembleRecord
    _data: EnsembleRecord

    @property
    def model(self) -> Model:
        return self._data.members[0].system.model

    @property
    def members(self) -> list[Fit]:
        return [Fit(record) for record in self._data.members]

    @property
    def left_out(self) -> list[str]:
        """Why each member that was trained but is not among the `members` was left out."""
        return list(self._data.left_out)

    def parameters(self) -> pd.DataFrame:
        """As `Fit.parameters`: the members' mean, with their spread added to the sd."""
        tables = [member.parameters() for member in self.members]
        value, sd, determined = (np.array([t[key] for t in tables]) for key in ("value", "sd", "determined"))
        sd = np.sqrt(np.mean(sd**2, axis=0) + _spread(value))
        determined = (determined.mean(axis=0) > 0.5) & (sd < np.maximum(abs(value).mean(axis=0), 1e-300))
        return parameter_table(self.model, list(tables[0].index), value.mean(axis=0), sd, determined)

    @property
    def _members(self) -> Sequence[Fit]:
        return self.members

    @property
    def _unknowns(self) -> int:
        return self.members[0]._unknowns

    def _noise(self, experiments: Sequence[Experiment] = ()) -> Noise:
        return Noise(*np.mean([list(vars(member.noise).values()) for member in self._data.members], axis=0))

    def _forecast(
        self, experiments: Sequence[Experiment], grid: Grid, refined: bool, uncertain: bool
    ) -> Forecast:
        whole = [_attempt(member, experiments, grid, refined, uncertain) for member in self.members]
        return self._combined(whole, experiments, grid, refined, uncertain)

    def _combined(
        self,
        whole: Sequence[Any],
        experiments: Sequence[Experiment],
        grid: Grid,
        refined: bool,
        uncertain: bool,
    ) -> Forecast:
        """Run by run, so that what one run does to a member cannot change the prediction of another."""
        members, parts = self.members, []
        for run, experiment in enumerate(experiments):
            found = [
                _attempt(member, [experiment], grid.only(run), refined, uncertain)
                if isinstance(forecast, SolveError)
                else forecast.at(grid.span(run))
                for member, forecast in zip(members, whole)
            ]
            parts.append(_pooled(_sound(self.model, found, experiment.name)))
        return Forecast.joined(parts)


def _attempt(member: Fit, *arguments: Any) -> Forecast | SolveError:
    try:
        return member._forecast(*arguments)
    except SolveError as error:
        return error


def _trained(
    procedure: Procedure, experiments: Sequence[Experiment]
) -> tuple[FitRecord, Forecast | SolveError]:
    """A member, and its forecast of all the runs, which takes too long to leave to the parent process."""
    record = procedure()
    return record, _attempt(Fit(record), experiments, Grid.of(procedure.model, experiments), True, False)


def _sound(model: Model, found: Sequence[Forecast | SolveError], run: str) -> list[Forecast]:
    """The forecasts of one run, without those that failed or ran away from all the others."""
    kept = {k: forecast for k, forecast in enumerate(found) if isinstance(forecast, Forecast)}
    if 2 * len(kept) <= len(found):
        failure = next(error for error in found if isinstance(error, SolveError))
        raise SolveError(f"{len(found) - len(kept)} of {len(found)} members fail: {failure}")
    values = np.array([f.values[:, [f.names.index(name) for name in model.observe]] for f in kept.values()])
    median = np.median(values, axis=0)
    distance = np.abs(values - median).max(axis=1)
    allowed = np.maximum(_ASTRAY * np.median(distance, axis=0), np.abs(median).max(axis=0))
    astray = {k for k, far in zip(kept, (distance > allowed).any(axis=1)) if far}
    if 2 * len(astray) < len(kept):
        kept = {k: forecast for k, forecast in kept.items() if k not in astray}
    for k in sorted(set(range(len(found))) - set(kept)):
        why = found[k] if isinstance(found[k], SolveError) else "it is far from all the others."
        warn(f"member {k + 1} diverges on run '{run}' and is left out of its prediction: {why}")
    return list(kept.values())


def _pooled(forecasts: Sequence[Forecast]) -> Forecast:
    values, variance = np.array([forecast.values for forecast in forecasts]), None
    own = [forecast.variance for forecast in forecasts if forecast.variance is not None]
    if own:
        variance = np.mean(own, axis=0) + _spread(values)
    votes: dict[str, Any] = {}
    for forecast in forecasts:
        for label, outside in forecast.outside.items():
            votes[label] = votes.get(label, 0) + outside
    # Three in four must see a point as new, since a bootstrap hides each run from a third of the members.
    most = sum(np.any(list(f.outside.values()), axis=0) for f in forecasts) > 0.75 * len(forecasts)
    leading = np.max(list(votes.values()), axis=0) if votes else 0
    blamed = {label: most & (count == leading) for label, count in votes.items()}
    return Forecast(forecasts[0].names, values.mean(axis=0), variance, blamed)


def _spread(values: Array) -> Array:
    return values.var(axis=0, ddof=min(1, len(values) - 1))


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
    """Fit the model `members` times, from other starting weights. The other options are those of `fit`.

    With `bootstrap`, each member also sees its own draw of the runs, with replacement. That is the default
    from six runs on. A member that fails, does not converge or fits far worse than the others is left
    out, with a warning.
    """
    require(isinstance(model, Model), "an ensemble starts from a model. For a fit, pass `fit.model`.")
    require(
        not model.variables.lagged, "a [parallel] or [reference] model has no ensemble. Use a single fit."
    )
    require(isinstance(members, int) and 2 <= members <= 1000, "members must be from 2 to 1,000.")
    base = plan_fit(model, data, method, Options(decay, seed, 1, time_limit, None), validation).sized()
    n = len(base.experiments)
    bootstrap = n >= _ENOUGH_TO_DRAW if bootstrap is None else bootstrap
    require(n > 1 or not bootstrap, "a bootstrap needs at least two runs.")
    procedures = [
        replace(base.drawn(np.random.default_rng(own)) if bootstrap else base, seed=own)
        for own in seeds(seed, members)
    ]
    with Interrupt() as interrupt:
        work = [functools.partial(_trained, procedure, base.experiments) for procedure in procedures]
        results = run_jobs(work, "Members", jobs, scheduler)
        interrupt.absorb()
        interrupted = interrupt.requested
    forecasts = dict(result for result in results if not isinstance(result, Failure))
    kept, left_out = _sorted_out([result if isinstance(result, Failure) else result[0] for result in results])
    message = f"{len(kept)} of {members} members are used."
    converged = kept[0].converged and 2 * len(kept) >= members and not interrupted
    if not kept[0].converged:
        message += f" None converged. {kept[0].message}"
    runs = [experiment.name for experiment in base.experiments]
    draft = EnsembleRecord(
        members=kept, left_out=left_out, converged=converged, message=message, wsse=0.0, runs=runs
    )
    whole, grid = Ensemble(draft), Grid.of(base.model, base.experiments)
    forecast = whole._combined([forecasts[record] for record in kept], base.experiments, grid, True, False)
    compared = whole._comparison(base.experiments, grid, forecast)
    wsse = np.mean(((compared["predicted"] - compared["measured"]) / compared["sd"]) ** 2)
    if left_out or not converged:
        warn(" ".join([message, *left_out[:3]]))
    return Ensemble(replace(draft, wsse=wsse))


def _sorted_out(results: list[Any]) -> tuple[list[FitRecord], list[str]]:
    finished = successes(results, "member")
    candidates = [record for record in finished if record.converged] or finished
    typical = float(np.median([record.wsse for record in candidates]))
    kept, reasons = [], []
    for number, result in enumerate(results, 1):
        if isinstance(result, Failure):
            reasons.append(f"Member {number} failed: {result.reason}")
        elif result not in candidates:
            reasons.append(f"Member {number} did not converge. {result.message}")
        elif result.wsse > max(_POOR * typical, typical + 1):
            reasons.append(f"Member {number} has a WSSE of {result.wsse:.3g}, against {typical:.3g}.")
        else:
            kept.append(result)
    return kept, reasons
