"""Adds a discrepancy to fitted balances: weighs its processes, sizes what is left, and records both."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..assessment.scores import rms
from ..base.errors import quietly
from ..base.records import Array
from ..dynamics.grid import Grid
from ..jobs.parallel import one_thread
from ..model.discrepancy import Correction, Term
from ..model.experiment import Experiment
from ..prediction.tables import comparison_table, wsse_of
from ..results.discrepancy import Discrepancy, Explained
from ..results.ensemble import EnsembleRecord
from ..results.fit import FitRecord
from .deviation import Sized
from .left_over import LeftOver
from .procedure import in_canonical_order
from .stacking import LeftOut, Stack, Stacking
from .unseen import Unseen

Fitted = TypeVar("Fitted", bound=FitRecord | EnsembleRecord)
Pooled = TypeVar("Pooled", bound=EnsembleRecord)

# Of the balances' own variance, which was calibrated to errors that the deviation now has a part in.
_SHARE = 0.5
_SIZING_RUNS = 24
_KNOTS = 11  # within the training runs' duration, and then at these multiples of it
_LATER_KNOTS = np.array([1.25, 1.5, 2.0])


def with_discrepancy(record: Fitted, experiments: Sequence[Experiment]) -> Fitted:
    """With a process on the errors of the species that its model names, unless left-out runs show it to be needless."""
    names = record.model.discrepancy
    if not names:
        return record
    experiments = in_canonical_order(experiments)
    with one_thread(), quietly():
        stacking = Stacking(record, experiments, names, ())
        left_over = _left_over(record, stacking, experiments)
        # The fit took the misfit for uncertainty. What the process explains of it is none, unless it hides in a
        # species that is not measured.
        is_seen = record.model.species.keys() <= record.model.observe.keys()
        share = min(left_over.factor_for(stacking.combined), 1.0) if is_seen else 1.0
        sizes = _sizes(record, stacking, left_over, names, 1.0, share)
        if sizes and isinstance(record, EnsembleRecord):
            record = replace(record, pooled_calibration=share * record.pooled_calibration)
        return _recorded(record, stacking, sizes, share, experiments)


def stacked(
    record: Pooled, experiments: Sequence[Experiment], names: Collection[str], folds: Sequence[LeftOut]
) -> tuple[Pooled, Array]:
    """With these species corrected, and with its intervals and updates suited to the folds' errors.

    The array is `Stacking.left_out`.
    """
    with one_thread(), quietly():
        stacking = Stacking(record, experiments, names, folds)
        left_over = _left_over(record, stacking, experiments)
        factor = left_over.factor_for(stacking.balances)
        sizes = _sizes(record, stacking, left_over, names, factor, _SHARE)
        share = _SHARE if sizes else 1.0
        persistence = left_over.persistence(share * factor, sizes)
        record = replace(record, pooled_calibration=share * factor, persistence=persistence)
        return _recorded(record, stacking, sizes, share, experiments), stacking.left_out()


def _left_over(record: Fitted, stacking: Stacking, experiments: Sequence[Experiment]) -> LeftOver:
    runs = [run for fold in stacking.folds for run in fold.runs][:_SIZING_RUNS]
    each = [Unseen.of(record, stacking.table, run, experiments[run]) for run in runs]
    return LeftOver(stacking, list(filter(None, each)), record.noise_for([]))


def _sizes(
    record: Fitted,
    stacking: Stacking,
    left_over: LeftOver,
    names: Collection[str],
    factor: float,
    share: float,
) -> dict[int, Sized]:
    """By observed variable. There are none where the balances and their own uncertainty account for the errors."""
    variables = [j for j, name in enumerate(record.model.observe) if name in names]
    sizes = left_over.deviations(share * factor, variables, _knots(stacking))
    has_process = any(stack.on_errors or stack.beside for stack in stacking.stacks)
    return sizes if has_process or left_over.calls_for(sizes, factor) else {}


def _knots(stacking: Stacking) -> Array:
    """Where the readings are."""
    table = stacking.table
    elapsed = table.inputs[table.readings.node, 0]
    within = np.quantile(elapsed[elapsed > 0], np.linspace(0, 1, _KNOTS)[1:])
    knots = np.r_[within, within[-1] * _LATER_KNOTS]
    return np.r_[0, knots[np.diff(knots, prepend=0) > 1e-3 * within[-1]]]


def _recorded(
    record: Fitted,
    stacking: Stacking,
    sizes: Mapping[int, Sized],
    share: float,
    experiments: Sequence[Experiment],
) -> Fitted:
    model = record.model
    names = list(model.observe)
    target = stacking.table.readings.target
    each = {name: _explained(stack, target[stack.rows]) for name, stack in zip(names, stacking.stacks)}
    wsse = record.wsse
    found = Discrepancy(explained={name: own for name, own in each.items() if own}, balances_wsse=wsse)
    if not sizes:
        return replace(record, discrepancy=found)
    terms = {}
    factors = np.ones((2, len(names)))
    for j, own in sizes.items():
        stack = stacking.stacks[j]
        factors[:, j] = own.noise_factors
        terms[names[j]] = Term(
            observation=model.observe[names[j]],
            bounds=stacking.bounds(names[j]),
            on_errors=stack.on_errors,
            beside=stack.beside,
            replaced=stack.replaced,
            deviation=own.deviation,
        )
    correction = Correction(
        conditions=stacking.conditions, range=stacking.range(), terms=terms, knots=_knots(stacking)
    )
    noise = record.noise_for([])
    noise = replace(noise, absolute=factors[0] * noise.absolute, relative=factors[1] * noise.relative)
    found = replace(found, correction=correction, noise=noise, share=share)
    return _with_training_runs(replace(record, discrepancy=found), experiments, list(terms))


def _explained(stack: Stack, measured: Array) -> Explained | None:
    if not measured.size or not np.ptp(measured):
        return None

    def r2(values: Array) -> float:
        return 1 - min(rms(values - measured) / measured.std(), 1e6) ** 2

    regression = None if stack.regression is None else r2(stack.regression)
    return Explained(balances=r2(stack.balances), regression=regression, combined=r2(stack.combined))


def _with_training_runs(record: Fitted, experiments: Sequence[Experiment], names: Sequence[str]) -> Fitted:
    """With their WSSE and their courses as the correction of these species has them."""
    model = record.model
    times = {name: course.time for member in record.members for name, course in member.courses or ()}
    grid = Grid.of(model, experiments, [times.get(run.name, np.zeros(0)) for run in experiments])
    forecast = record.forecast(experiments, grid, refined=True, uncertain=False, rough=True)
    values = forecast.values[:, forecast.columns(names)]
    by_run = {name: values[grid.nodes(k, times[name])] for k, name in enumerate(grid.names) if name in times}
    places = list(map(list(model.variables.integrated).index, names))
    members = [
        replace(own, courses=own.courses and own.courses.with_states(places, by_run))
        for own in record.members
    ]
    wsse = wsse_of(comparison_table(record, experiments, grid, forecast))
    if isinstance(record, FitRecord):
        return replace(record, courses=members[0].courses, wsse=wsse)
    return replace(record, members=members, wsse=wsse)
