"""One run under changes of any size, simulated with the same draws of all that is unknown about it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError, listed, warn
from ..base.records import Array, require
from ..control.quantities import Quantities
from ..data.read import Data, as_runs
from ..data.runs import Runs
from ..dynamics.graph import Quantity, Row
from ..dynamics.grid import Grid
from ..dynamics.lanes import crossed
from ..dynamics.setting import Setting, stretch_from
from ..dynamics.system import System
from ..dynamics.timetable import may_switch
from ..model.experiment import Experiment
from ..model.measurements import Measurements
from ..model.model import Model
from ..prediction.forecasting import by_member, described
from ..prediction.interface import Result, has_intervals
from ..prediction.overrides import following, to_predict
from ..prediction.update import Update
from ..results.predictor import Predictor
from ..uncertainty.description import Uncertainty
from ..uncertainty.pooling import kept_spread
from ..uncertainty.sampling import for_draws, is_estimate, sampled, unknowns_drawn
from .changes import Change, Target

_INTERVALS = 30
_NUDGE = 5e-4  # of the estimates' error, for a difference that stands for their linear effect
_PROBES = 64  # draws of each member, from which a bootstrap's spread is shared out


def one_run(source: Predictor, data: Data, name: str | None) -> tuple[Result, Experiment]:
    """The result on balances that follow the run's feeding rules, and the run as it sees it."""
    variables = source.model.variables
    require(
        not variables.lagged and not variables.measured,
        "this model predicts from past measurements, which a changed run does not have. Use one that runs freely.",
    )
    runs = as_runs(data, source.model)
    require(
        name is not None or len(runs) == 1,
        f"the data hold the runs {listed(runs.names)}. Name one of them as run.",
    )
    runs = Runs([runs[0 if name is None else str(name)]])
    result = following(source.record, runs)
    (run,) = to_predict(result, runs)
    require(
        run.end_time > run.start_time, f"run '{run.name}' ends at its start. Add a row at its final time."
    )
    return result, run


class Batch(NamedTuple):
    """Some variants, each with its `levels` of the changes and its `rows` (variants, nodes, row).

    A bolus or a sample has a node on each side. Shorter grids are filled up with their last node.
    """

    levels: Array
    rows: Array

    @property
    def time(self) -> Array:
        return self.rows[:, :, Row.time]


@dataclass(frozen=True, eq=False)
class Variants:
    """`runs` has what each member leaves unknown about the unchanged run. Their observed values are the goals."""

    result: Result
    experiment: Experiment
    changes: Sequence[Change]
    runs: Mapping[int, Uncertainty]
    scales: Mapping[int, Array]  # of each member's states
    is_linear: Mapping[int, bool]  # see `uncertainty/sampling.py`
    kept_spread: float = 1.0
    intervals: int = _INTERVALS  # of equal length, besides the recipe's own

    @classmethod
    def of(
        cls,
        result: Result,
        experiment: Experiment,
        changes: Sequence[Change],
        goals: Sequence[str],
        update: bool = False,
    ) -> "Variants":
        """With `update`, the run's own measurements tell how it differs from others."""
        model = result.model
        quantities = Quantities(result)
        texts = [quantities.rewritten(text) for text in goals]
        starts = {change.target(model).start for change in changes} - {""}
        quantities.require_common(starts)
        _require_changeable(model, experiment, starts)
        if update:
            members = Update.reported_at(result, experiment, None).members
        else:
            (members,) = described(result, [experiment], refined=False, uncertain=has_intervals(result))
        stated = starts - (model.variables.estimated.keys() - experiment.overrides.keys())
        bare = replace(experiment, history=Measurements.joined([]))
        runs, scales, is_linear = {}, {}, {}

        def prepare(k: int) -> None:
            own = quantities.observing(result.members[k].system.model, texts, stated, experiment.overrides)
            start = np.array([entry.number or 0.0 for entry in own.variables.integrated.values()])
            run = members[k].on(members[k].system.on(own), start)
            grid = Grid.of(model, [bare], [np.r_[_even_times(bare), run.edges]])
            sizes = np.abs(run.mean.simulated(run.system, grid)).max(axis=0)
            scales[k] = (
                sizes if run.resolution is None else np.where(run.resolution > 0, run.resolution, sizes)
            )
            is_linear[k] = bool(run.size) and sampled(run, grid, np.zeros((1, run.size)))[1]
            runs[k] = run

        by_member(members, prepare)
        if any(is_linear.values()):
            warn(
                f"run '{experiment.name}': the estimates are too uncertain, or too near a bound, to be simulated. "
                "Their effect is taken as linear, as in the intervals. Fix what is open, or add runs."
            )
        variants = cls(result, bare, changes, runs, scales, is_linear)
        return variants._with_bootstrap() if result.bootstrap and len(runs) > 1 else variants

    @property
    def is_uncertain(self) -> bool:
        return len(self.runs) > 1 or any(run.size for run in self.runs.values())

    @cached_property
    def unchanged(self) -> Batch:
        return self.batch(np.full((1, len(self.changes)), np.nan))

    def check(self, levels: Array) -> None:
        """Raises an `InputError` if a start value or a parameter would be outside its bounds."""
        model = self.result.model
        entries = {**model.variables.integrated, **model.parameters}
        for name, value in self.starts(levels).items():
            low, high = entries[name].bounds
            low = max(low, 0) if name in model.species and entries[name].min is None else low
            is_changed = any(target.start == name for target in self._targets)
            require(
                not is_changed or (low <= value <= high and (entries[name] is not model.volume or value > 0)),
                f"'{name}' would be {value:.4g} at the start, which is outside its bounds. Change it by less.",
            )

    def changed(self, levels: Array) -> Experiment:
        """What is done at these levels. One that is NaN changes nothing."""
        run = self.experiment
        for change, target, level in zip(self.changes, self._targets, levels.tolist()):
            run = run if np.isnan(level) else change.applied(self.result.model, target, run, level)
        return run

    def start_values(self, levels: Array | None = None) -> dict[str, float]:
        """Of the states and parameters that all members have: their mean."""
        each = []
        for run in self.runs.values():
            variables = run.system.model.variables
            mean = run.mean.variant(None)
            mean = mean if levels is None else self.altered(run.system, mean, levels[None])
            each.append(
                dict(zip(variables.integrated, mean.jumps[0, 0]))
                | dict(zip(variables.estimated, mean.p[0, 0]))
            )
        return {k: sum(own[k] for own in each) / len(each) for k in each[0] if all(k in own for own in each)}

    def starts(self, levels: Array) -> dict[str, float]:
        """The start values and parameters that a recipe for these levels states."""
        values = self.start_values(levels)
        origins = zip(self.experiment.states, self.experiment.origin)
        names = [name for name, origin in origins if origin in ("column", "first row")]
        names += [own.start for own, level in zip(self._targets, levels) if own.start and not np.isnan(level)]
        return {**self.experiment.overrides, **{name: float(values[name]) for name in names}}

    def altered(self, system: System, settings: Setting, levels: Array) -> Setting:
        """The settings of as many lanes as there are rows of levels, with their start values and parameters changed."""
        variables = system.model.variables
        jumps, p = settings.jumps.copy(), settings.p
        for change, target, level in zip(self.changes, self._targets, levels.T):
            if target.start in variables.integrated:
                values = jumps[:, :1, list(variables.integrated).index(target.start)]
            elif target.start:
                p = p.copy() if p is settings.p else p
                values = p[:, :, list(variables.estimated).index(target.start)]
            else:
                continue
            a, b = change.line(level[:, None])
            values[:] = np.where(np.isnan(level[:, None]), values, a * values + b)
        return Setting(settings.edges, jumps, p)

    def grid(self, levels: Array, times: Sequence[float] | Array = ()) -> Grid:
        run = self.changed(levels)
        model = self.result.model
        if any(target.start for target in self._targets) and may_switch(model):
            stated = self.starts(levels)
            run = replace(run, start=np.array([stated.get(k, own) for k, own in zip(run.states, run.start)]))
        return Grid.of(model, [run], [np.r_[_even_times(run, self.intervals), self._edges, times]])

    def batch(self, levels: Array, times: Sequence[float] | Array = ()) -> Batch:
        each = [_with_both_sides(self.grid(own, times)) for own in levels]
        index = np.arange(max(map(len, each)))
        return Batch(levels, np.array([own[np.minimum(index, len(own) - 1)] for own in each]))

    def unknowns(self, draws: int, seed: int) -> dict[int, Array]:
        """Each member's draws. As in `sample`, they take turns, so a few more may come than were asked for."""
        each = -(-draws // len(self.runs))
        return {k: unknowns_drawn(run, each, (seed, k)) for k, run in self.runs.items()}

    def means(self, batch: Batch, nodes: slice = slice(None)) -> Array:
        """The goals (members, variants, nodes, goals) as they are predicted."""
        return np.array([self.along(k, batch, ["observed"], nodes=nodes)[0] for k in self.runs])

    def drawn(self, batch: Batch, z: Mapping[int, Array], nodes: slice = slice(None)) -> Array:
        """The goals (variants, draws, nodes, goals) for these unknowns of each member. A failed draw's are NaN."""
        each = np.array([self._drawn(k, batch, own, nodes) for k, own in z.items()])
        if self.kept_spread < 1:
            means = self.means(batch, nodes)[:, :, None]
            each -= (1 - self.kept_spread) * (means - means.mean(axis=0))
        return np.moveaxis(each, 0, 2).reshape(len(batch.levels), -1, *each.shape[3:])

    def along(
        self, k: int, batch: Batch, names: Sequence[Quantity], nodes: slice = slice(None)
    ) -> list[Array]:
        """Quantities (variants, nodes, values) along a member's mean courses."""
        run = self.runs[k]
        found = self._followed(k, run.system, run.mean.variant(None), batch, names, nodes)
        return [own[:, 0] for own in found]

    def _drawn(self, k: int, batch: Batch, z: Array, nodes: slice) -> Array:
        run = self.runs[k]

        def goals(z: Array) -> Array:
            return self._followed(k, *for_draws(run, z), batch, ["observed"], nodes)[0]

        if not self.is_linear[k]:
            return goals(z)
        is_fitted = is_estimate(run)
        return goals(z * ~is_fitted) + (goals(_NUDGE * z * is_fitted) - goals(0 * z[:1])) / _NUDGE

    def _followed(
        self, k: int, system: System, settings: Setting, batch: Batch, names: Sequence[Quantity], nodes: slice
    ) -> list[Array]:
        """Each quantity (variants, settings, nodes, values)."""
        shape = len(batch.levels), len(settings.p)
        wanted = range(batch.rows.shape[1])[nodes]
        found: list[list[Array]] = [[] for _ in names]
        with np.errstate(all="ignore"):
            for node, at in enumerate(self._nodes(k, system, settings, batch)):
                for values, name in zip(found, names if node in wanted else ()):
                    own = system.graph.evaluate(name, *at)
                    own[np.isnan(at[0][:, 0])] = np.nan
                    values.append(own.reshape(*shape, own.shape[1]))
        return [np.stack(values, axis=2) for values in found]

    def _nodes(self, k: int, system: System, settings: Setting, batch: Batch) -> Iterator[tuple[Array, ...]]:
        """The states, the rows and p at each node, with a lane for each variant and setting."""
        count = len(settings.p)
        lanes = np.arange(len(batch.levels) * count)
        variant = lanes // count
        settings = self.altered(system, settings.variant(lanes % count), batch.levels[variant])
        model = system.model
        volume = list(model.variables.states).index(model.volume.name) if model.volume else None
        stretches = stretch_from(settings.edges, batch.time)
        stretches[:, 1:] = np.where(batch.rows[:, 1:, Row.width] > 0, stretches[:, 1:], 0)
        stretches = np.maximum.accumulate(stretches, axis=1)  # an edge acts when time passes beyond it
        x, p, stretch = settings.jumps[:, 0], settings.p[:, 0], np.zeros(len(lanes), int)
        for node in range(batch.rows.shape[1]):
            rows = batch.rows[variant, node]
            yield x, rows, p
            if (moves := stretches[variant, node] > stretch).any():
                stretch = stretches[variant, node]
                x = x + settings.jumps[lanes, stretch] * moves[:, None]
                p = settings.p[:, stretch[0]] if (stretch == stretch[0]).all() else settings.p[lanes, stretch]
            x = crossed(system.graph, x, rows, p, self.scales[k])
            if volume is not None:
                x[x[:, volume] <= 0] = np.nan

    def _with_bootstrap(self) -> "Variants":
        batch = self.unchanged
        z = self.unknowns(_PROBES * len(self.runs), seed=0)
        draws = np.array([self._drawn(k, batch, own, slice(None))[0] for k, own in z.items()])
        return replace(self, kept_spread=kept_spread(self.means(batch), draws))

    @cached_property
    def _targets(self) -> list[Target]:
        return [change.target(self.result.model) for change in self.changes]

    @cached_property
    def _edges(self) -> Array:
        return np.unique(np.concatenate([run.edges for run in self.runs.values()]))


def _require_changeable(model: Model, run: Experiment, starts: set[str]) -> None:
    """All variants share the flags of the start formulas, and the parameters from which events are timed."""
    for name, origin in zip(run.states, run.origin):
        require(
            name not in starts or origin != "formula",
            f"'{name}' starts from a formula. Change what that reads, or give the run a column '{name}_initial'.",
        )
    for trigger in model.variables.triggers:
        is_timed = trigger.reads.isdisjoint([*model.variables.states, *model.variables.outputs])
        for name in sorted(trigger.reads & {*starts, *run.overrides} - set(run.states)) if is_timed else ():
            raise InputError(
                f"'{name}' sets the time of {trigger.label}, so it cannot be changed here. "
                "Give it per_run = true, or make it an input."
            )


def _even_times(run: Experiment, intervals: int = _INTERVALS) -> Array:
    return np.linspace(run.start_time, run.end_time, intervals + 1)


def _with_both_sides(grid: Grid) -> Array:
    """Its rows, with each bolus and sample on a row of no width."""
    has_event = grid.rows[:, grid.layout.instant].any(axis=1)
    rows = np.repeat(grid.rows, 1 + has_event, axis=0)
    before = np.flatnonzero(has_event) + np.arange(has_event.sum())
    rows[before, Row.width] = 0
    rows[before + 1, grid.layout.instant] = 0
    return rows
