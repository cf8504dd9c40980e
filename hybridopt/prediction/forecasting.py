"""From what each member leaves unknown about some runs to one forecast of them."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..base.errors import SolveError, warn
from ..base.records import Array
from ..dynamics.grid import Grid
from ..model.discrepancy import corrected
from ..model.experiment import Experiment
from ..model.kinship import common_names
from ..uncertainty.description import Uncertainty
from ..uncertainty.identity import training_run
from ..uncertainty.pooling import pooled_variance, spread_of
from ..uncertainty.propagation import propagated, variance_of
from ..uncertainty.sources import certain, prior, with_deviation
from .forecast import Forecast, require_finite, trajectories
from .interface import Member, Result, has_intervals, models_of
from .overrides import with_known

# The share of members that must find a point new. A bootstrap hides each run from a third of them.
QUORUM = 0.75

Described = Mapping[int, Uncertainty]  # one run, by the number of each member that predicts it
Found = TypeVar("Found")


def free_forecast(
    result: Result, experiments: Sequence[Experiment], grid: Grid, refined: bool, uncertain: bool, rough: bool
) -> Forecast:
    """`Result.forecast` for balances."""
    uncertain = uncertain and has_intervals(result)
    runs = described(result, experiments, refined, uncertain)
    return forecast_from(result, runs, experiments, grid, uncertain, rough)


def described(
    result: Result, experiments: Sequence[Experiment], refined: bool, uncertain: bool, as_new: bool = False
) -> list[Described]:
    """What is unknown about each run before its readings are seen. Unless `uncertain`, that is nothing.

    With `as_new`, a training run counts as one that the estimates did not see.
    """
    noise = result.noise_for(experiments)

    def of(member: Member, experiment: Experiment) -> Uncertainty:
        rule = member.start_rule
        if uncertain:
            start = (rule if rule.noise else replace(rule, noise=noise)).of(experiment, refined)
            in_sample = not as_new and training_run(experiment, result.runs, result.identities) is not None
            run = prior(
                member,
                experiment.name,
                experiment.start_time,
                start,
                noise,
                result.pooled_calibration,
                in_sample,
                experiment.unseen_groups,
            )
        else:
            run = certain(
                member, experiment.name, experiment.start_time, rule.values([experiment], refined)[0], noise
            )
        if experiment.overrides or result.correction:
            model = corrected(with_known(run.system.model, experiment.overrides), result.correction)
            run = run.on(run.system.on(model))
        return with_deviation(run) if uncertain else run

    found: list[Described] = []
    for experiment in experiments:
        # A member that a bootstrap kept from a run knows nothing of that run's own values.
        members = dict(enumerate(result.members))
        knowing = {
            k: member for k, member in members.items() if member.start_rule.has_estimate_for(experiment)
        }
        found.append({k: of(member, experiment) for k, member in (knowing or members).items()})
    return found


def forecast_from(
    result: Result,
    runs: Sequence[Described],
    experiments: Sequence[Experiment],
    grid: Grid,
    uncertain: bool,
    rough: bool = False,
) -> Forecast:
    """The members' forecasts pooled run by run, so that one run cannot change another's prediction."""

    def of(k: int, some: Sequence[int]) -> list[Forecast]:
        times = [grid.time[grid.span(run)] for run in some]
        own = [runs[run][k] for run in some], [experiments[run] for run in some]
        return _forecasts(result.members[k], *own, times, uncertain, rough)

    batched: dict[tuple[int, int], Forecast] = {}
    for k in range(len(result.members)):
        predicted = [run for run, members in enumerate(runs) if k in members]
        for _, alike in itertools.groupby(predicted, lambda run: experiments[run].overrides):
            some = list(alike)
            try:
                batched |= {(k, run): forecast for run, forecast in zip(some, of(k, some))}
            except SolveError:  # each run is then tried on its own
                if len(result.members) == 1:
                    raise

    def found(run: int, k: int) -> Forecast:
        return batched.get((k, run)) or of(k, [run])[0]

    names = pooled_names(result)
    parts = []
    for run, members in enumerate(runs):
        each = by_member(members, functools.partial(found, run))
        parts.append(_pooled([own.at(slice(None), names) for own in each.values()], result.bootstrap))
    return Forecast.joined(parts)


def pooled_names(result: Result) -> list[str]:
    """The reported variables that mean the same in every member. No others are predicted."""
    common = common_names(models_of(result)) | set(result.model.observe)
    return [name for name in result.members[0].system.graph.reported_names if name in common]


def by_member(run: Described, work: Callable[[int], Found]) -> dict[int, Found]:
    """What each member finds. One that fails is left out with a warning, unless half of them do.

    None is left out for what it finds: members that disagree widen the interval.
    """
    found: dict[int, Found] = {}
    failures: dict[int, SolveError] = {}
    for k in run:
        try:
            found[k] = work(k)
        except SolveError as error:
            failures[k] = error
    for k, failure in failures.items():
        if len(run) == 1:
            raise failure
        if len(failures) >= len(found):
            raise SolveError(f"{len(failures)} of {len(run)} members fail: {failure}", failure.status)
        warn(f"member {k + 1} fails on run '{run[k].run}' and is left out of its prediction: {failure}")
    return found


def _forecasts(
    member: Member,
    runs: Sequence[Uncertainty],
    experiments: Sequence[Experiment],
    times: Sequence[Array],
    uncertain: bool,
    rough: bool,
) -> list[Forecast]:
    """Of runs that share their kinetics, or of one that has its own. Those may switch at times of their own."""
    system = runs[0].system
    graph = system.graph
    grid = Grid.of(system.model, experiments, [np.r_[own, run.edges] for own, run in zip(times, runs)])
    mean = runs[0].mean
    if len(mean.edges) == 1:
        states, values = trajectories(system, grid, np.array([run.start for run in runs]), rough)
    else:
        states = mean.simulated(system, grid)
        values = mean.evaluate(graph, "reported", grid, states)
        require_finite(system, grid, states, values)
    variance = None
    if uncertain:
        variance = np.vstack([variance_of(root) for root in propagated(runs, "reported", grid, states)])
    outside = (
        member.region.outside(graph.evaluate("features", states, grid.points, system.p))
        if member.region
        else {}
    )
    whole = Forecast(graph.reported_names, values, variance, outside)
    return [whole.at(grid.nodes(run, own)) for run, own in enumerate(times)]


def _pooled(forecasts: Sequence[Forecast], bootstrap: bool) -> Forecast:
    """The members' mean. An extrapolation is blamed on the input that most of them name."""
    if len(forecasts) == 1:
        return replace(forecasts[0], spread=0 * forecasts[0].values)
    values = np.array([forecast.values for forecast in forecasts])
    variances = [forecast.variance for forecast in forecasts if forecast.variance is not None]
    with np.errstate(all="ignore"):
        variance = pooled_variance(values, np.array(variances), bootstrap) if variances else None
        spread = spread_of(values)
    votes: dict[str, Array] = {}
    for forecast in forecasts:
        for label, outside in forecast.outside.items():
            votes[label] = votes.get(label, 0) + outside
    agreed = np.mean([forecast.extrapolates for forecast in forecasts], axis=0) > QUORUM
    leading = np.max(list(votes.values()), axis=0) if votes else 0
    blamed = {label: agreed & (count == leading) for label, count in votes.items()}
    return Forecast(forecasts[0].names, values.mean(axis=0), variance, blamed, spread)
