"""`whatif`: a run beside the same run with something changed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..base.errors import SolveError, listed, located, warn
from ..base.records import Array, Expression, Record, require
from ..control.trust import Trust
from ..data.read import Data
from ..model.expressions import names_in
from ..model.model import Model
from ..prediction.forecasting import by_member, pooled_names
from ..prediction.tables import at_times
from ..results.predictor import Predictor
from ..results.unfitted import as_predictor
from ..uncertainty.intervals import LEVEL, bounds_of, require_level
from .domain import Domain
from .recipe import recipe_of
from .settings import parsed
from .variants import Batch, Variants, one_run
from .widening import factors_for, shortfalls

_COURSES = ("base", "changed", "difference")
_NONE = 1e-7  # of a variable's size: a smaller difference is the integrator's error


@dataclass(frozen=True, eq=False, repr=False)
class WhatIf:
    """Two courses of one run, and their difference. `hybridopt.whatif` makes one.

    table:   a row for each variable and time, with `base`, `changed` and `difference`, each with `_lower` and `_upper`
    summary: a row for each variable at the end of each course, with the difference in `percent` too, and the
             `chance_higher` that the change raises it
    recipe:  the changed run, as a data table that `predict` reads
    doubts:  each reason not to rely on the answer
    """

    model: Model
    run: str
    changes: Sequence[str]
    level: float
    table: pd.DataFrame
    summary: pd.DataFrame
    recipe: pd.DataFrame
    doubts: Sequence[str]
    support: str  # the evidence for it, in a sentence
    signals: pd.DataFrame  # time, variable, base and changed, of the flows and inputs that differ

    @property
    def trusted(self) -> bool:
        """Whether the variables were validated, and both courses keep to the training runs' range."""
        return not self.doubts

    @property
    def outcome(self) -> list[str]:
        """What the change does to each variable by the end, in a sentence each."""
        return [_sentence(self.model, row, self.level) for _, row in self.summary.iterrows()]

    @property
    def verdict(self) -> str:
        """The words that its doubts follow."""
        return f"Trusted. {self.support}".strip() if self.trusted else "Do not rely on this as it is:"

    @property
    def message(self) -> str:
        """The outcome and the verdict in plain words."""
        opening = f"With {listed(self.changes)}, at the end of run '{self.run}':"
        return "\n".join([opening, *self.outcome, self.verdict, *(f"- {doubt}" for doubt in self.doubts)])

    def __repr__(self) -> str:
        return self.message


@dataclass(frozen=True)
class _Options(Record):
    changes: Sequence[str]
    responses: Sequence[Expression]
    draws: int
    seed: int

    def _check(self) -> None:
        require(self.changes, 'there is no change. Give one like "F*1.2".')
        require(100 <= self.draws <= 100_000, "draws must be from 100 to 100,000.")
        require(self.seed >= 0, "seed must not be negative.")


def whatif(
    source: Model | Predictor,
    recipe: Data,
    changes: str | Sequence[str],
    *,
    run: str | None = None,
    responses: str | Sequence[str] = (),
    times: Sequence[float] | int | None = None,
    update: bool = False,
    level: float = LEVEL,
    draws: int = 1000,
    seed: int = 0,
) -> WhatIf:
    """Predict a recipe or a past run with and without some changes, and their difference.

    source:    a fit of any kind, or a mechanistic model
    recipe:    the run's start values, feeds and inputs: `Runs`, a path or a DataFrame
    changes:   such as "F*1.2", "F+20%", "T-2 from 12", "pH=7 from 4 until 10", "F delayed by 2", "X_initial=0.3",
               "F_bolus*2" or "duration=30", in the model's units. They are made in this order.
    run:       which run of the data, if there are several
    responses: further expressions to compare, such as "P*V" or "integral(X)"
    times:     further times for the table, or a number of evenly spaced ones
    update:    use the run's own measurements, and so ask what would have become of this very run
    level:     the probability that an interval holds the value
    draws:     how many pairs of runs are simulated. A pair shares all that is unknown, so that much of it cancels.
    seed:      the same seed gives the same result

    Raises an `InputError` for a change that cannot be read or made, and a `SolveError` if a course cannot be simulated.

    Example:
        print(ho.whatif(fit, "recipe.csv", ["F*1.2", "T=33 from 12"], responses="P*V"))
    """
    options = _Options(changes, responses, draws, seed)
    require_level(level)
    result, experiment = one_run(as_predictor(source), recipe, run)
    model = result.model
    made = [pair for text in options.changes for pair in parsed(model, text)]
    reported = [name for name in pooled_names(result) if name not in model.variables.helpers]
    names = list(dict.fromkeys([*model.observe, *reported, *(text.strip() for text in options.responses)]))
    variants = Variants.of(result, experiment, [change for change, _ in made], names, update)
    levels = np.array([[np.nan] * len(made), [own for _, own in made]])
    variants.check(levels[1])
    _warn_of_what_stays(variants, levels[1])
    wanted = experiment.row_times if times is None else at_times(experiment, times).row_times
    both = [variants.grid(own, wanted).time for own in levels]
    if wanted[-1] > (end := max(own[-1] for own in both)):
        warn(f"the run ends at time {end:g}, so later times are left out. To go on, change its duration.")
    shown = np.unique(np.concatenate(both))
    batch = variants.batch(levels, shown)
    means = [_predicted(variants, own, shown) for own in levels]
    drawn = _drawn(variants, batch, shown, options)
    factors = factors_for(variants, shortfalls(variants, variants.unchanged), names)
    bounds = np.array([bounds_of(model, name) for name in names]).T
    for mean, own in zip(means, drawn):
        own[:] = np.clip(mean + factors * (own - mean), *bounds)
    table = _table(model, names, shown, means, drawn, level)
    summary = _summary(names, [own[-1] for own in means], [own[:, -1] for own in drawn], level)
    if not variants.is_uncertain:
        table, summary = (
            own.drop(columns=own.filter(regex="_(lower|upper|higher)$")) for own in (table, summary)
        )
    judged = list(options.responses) or list(model.observe)
    trust = Trust.of(result, judged)
    return WhatIf(
        model=model,
        run=experiment.name,
        changes=options.changes,
        level=level,
        table=table,
        summary=summary[~summary["variable"].isin(model.variables.outputs.keys() - set(judged))].reset_index(
            drop=True
        ),
        recipe=recipe_of(model, variants.changed(levels[1]), variants.starts(levels[1])),
        doubts=[*trust.doubts, *_doubts(variants, batch)],
        support=trust.support,
        signals=_signals(variants, batch),
    )


def _warn_of_what_stays(variants: Variants, levels: Array) -> None:
    model = variants.result.model
    changed = {change.column for change in variants.changes}
    for k, (change, level) in enumerate(zip(variants.changes, levels)):
        earlier = variants.changed(np.where(np.arange(len(levels)) < k, levels, np.nan))
        for doubt in change.doubts(model, earlier, level):
            warn(doubt)
    if names := listed(name for name in model.variables.responses if name not in changed):
        warn(
            f"{names} answers the culture, but keeps the course that the table gives it. Change it too, if need be."
        )


def _predicted(variants: Variants, levels: Array, times: Array) -> Array:
    """The goals (times, goals) by the adaptive integrator, at those times that the run reaches."""
    grid = variants.grid(levels, times)

    def member(k: int) -> Array:
        run = variants.runs[k]
        mean = variants.altered(run.system, run.mean.variant(None), levels[None]).variant(0)
        return mean.evaluate(run.system.graph, "observed", grid, mean.simulated(run.system, grid))

    with located("the changed run" if np.isfinite(levels).any() else "the run"):
        values = np.mean(list(by_member(variants.runs, member).values()), axis=0)
    return values[grid.nodes(0, times[times <= grid.time[-1]])]


def _drawn(variants: Variants, batch: Batch, times: Array, options: _Options) -> list[Array]:
    """For each course, the goals (draws, times, goals) at those times that it reaches."""
    z = variants.unknowns(options.draws, options.seed)
    nodes = [np.searchsorted(time, times[times <= time[-1]]) for time in batch.time]

    def course(k: int, z: Mapping[int, Array]) -> Array:
        return variants.drawn(Batch(batch.levels[[k]], batch.rows[[k]]), z)[0, : options.draws][:, nodes[k]]

    found = [course(0, z), course(1, z)]
    if variants.result.correction:
        masks = {k: run.where(lambda source: source.name == "deviation") for k, run in variants.runs.items()}
        others = variants.unknowns(options.draws, options.seed + 1)
        without = course(1, {k: own * ~masks[k] for k, own in z.items()})
        fresh = course(1, {k: np.where(masks[k], others[k], own) for k, own in z.items()})
        alike = _likeness(variants, batch, nodes)[:, None]
        found[1] = without + alike * (found[1] - without) + np.sqrt(1 - alike**2) * (fresh - without)
    if failed := int(np.any([np.isnan(own[:, -1]).all(axis=1) for own in found], axis=0).sum()):
        message = f"{failed} of {options.draws} draws cannot be simulated"
        if 2 * failed > options.draws:
            raise SolveError(f"{message}. The fit is too uncertain there. Add runs, or bound its parameters.")
        warn(f"{message}, and the intervals leave them out. So those may be too narrow.")
    return found


def _likeness(variants: Variants, batch: Batch, nodes: Sequence[Array]) -> Array:
    """At the changed run's nodes, the correlation of what a correction has wrong in the two courses.

    It falls with the largest difference of a condition so far, in widths of that condition's training range.
    """
    assert variants.result.correction
    conditions = variants.along(next(iter(variants.runs)), batch, ["conditions"])[0][:, :, 2:]
    shared = min(map(len, nodes))
    gaps = conditions[1, nodes[1][:shared]] - conditions[0, nodes[0][:shared]]
    distances = np.abs(np.nan_to_num(gaps) / variants.result.correction.range.width[1:]).max(
        axis=1, initial=0
    )
    return np.exp(-(np.pad(np.maximum.accumulate(distances), (0, len(nodes[1]) - shared), "edge") ** 2) / 2)


def _compared(means: Sequence[Array], drawn: Sequence[Array], level: float) -> dict[str, Array]:
    """The columns for values of both courses, which have the draws on a first axis."""
    size = np.fmax(*map(np.abs, means))
    difference = np.where(np.abs(means[1] - means[0]) <= _NONE * size, 0.0, means[1] - means[0])
    columns: dict[str, Array] = {}
    for name, mean, draws in zip(_COURSES, [*means, difference], [*drawn, drawn[1] - drawn[0]]):
        frame = pd.DataFrame(draws.reshape(len(draws), -1))
        lower, upper = frame.quantile([(1 - level) / 2, (1 + level) / 2]).to_numpy().reshape(2, *mean.shape)
        is_none = (name == "difference") & (mean == 0) & (upper - lower <= 1e3 * _NONE * size)
        lower, upper = (
            np.where(is_none, 0.0, own) for own in (np.minimum(lower, mean), np.maximum(upper, mean))
        )
        columns |= {name: mean, f"{name}_lower": lower, f"{name}_upper": upper}
    return columns


def _summary(
    names: Sequence[str], means: Sequence[Array], drawn: Sequence[Array], level: float
) -> pd.DataFrame:
    table = pd.DataFrame({"variable": names, **_compared(means, drawn, level)})
    table["percent"] = 100 * table["difference"] / table["base"].abs().replace(0, np.nan)
    differences = drawn[1] - drawn[0]
    chances = (differences > 0).sum(axis=0) / np.maximum(np.isfinite(differences).sum(axis=0), 1)
    return table.assign(chance_higher=np.where(table["difference"] != 0, chances, np.nan))


def _table(
    model: Model,
    names: Sequence[str],
    times: Array,
    means: Sequence[Array],
    drawn: Sequence[Array],
    level: float,
) -> pd.DataFrame:
    """What reads a result at harvest has a value only at the end of its course."""
    is_final = np.array([not set(names_in(name)).isdisjoint(model.variables.final) for name in names])

    def filled(values: Array) -> Array:
        whole = np.full((*values.shape[:-2], len(times), len(names)), np.nan)
        whole[..., : values.shape[-2], :] = values
        whole[..., : values.shape[-2] - 1, is_final] = np.nan
        return whole

    columns = _compared(list(map(filled, means)), list(map(filled, drawn)), level)
    places = {"variable": np.repeat(names, len(times)), "time": np.tile(times, len(names))}
    table = pd.DataFrame(places | {name: own.T.ravel() for name, own in columns.items()})
    return table.dropna(subset=["base", "changed"], how="all").reset_index(drop=True)


def _doubts(variants: Variants, batch: Batch) -> list[str]:
    result = variants.result
    domain = Domain(variants)
    found = [] if result.status.succeeded else ["The fit did not converge."]
    for course, cause in zip(("unchanged", "changed"), domain.distance(batch).cause):
        if cause:
            found.append(f"The {course} run extrapolates: {cause} is outside the training runs' range.")
    if names := listed(domain.never_varied(batch)):
        found.append(
            f"All training runs had the same course of {names}, so the model cannot tell what another does."
        )
    return found


def _signals(variants: Variants, batch: Batch) -> pd.DataFrame:
    """Each at both ends of every interval, so that a line through them has its steps."""
    model = variants.result.model
    runs = [variants.changed(levels) for levels in batch.levels]
    time = np.unique(batch.time)
    parts = [pd.DataFrame(columns=["variable", "time", *_COURSES[:2]])]
    for k, name in enumerate(model.variables.signals):
        values = [
            np.c_[own.signals[k].at(time[:-1])[0], own.signals[k].at(time[1:], True)[0]].ravel()
            for own in runs
        ]
        if not np.allclose(values[0], values[1], rtol=1e-12, atol=0):
            ends = np.c_[time[:-1], time[1:]].ravel()
            values = [np.where(ends <= run.end_time, own, np.nan) for own, run in zip(values, runs)]
            parts.append(pd.DataFrame({"variable": name, "time": ends, **dict(zip(_COURSES, values))}))
    return pd.concat(parts[1:] or parts, ignore_index=True)


def _sentence(model: Model, row: pd.Series, level: float) -> str:
    name, difference = row["variable"], row["difference"]
    unit = f" {model.variables.unit(name) or ''}".rstrip()
    low, high = row.get("difference_lower", difference), row.get("difference_upper", difference)
    if low == high == 0:
        return f"{name} stays at {row['base']:.4g}{unit}."
    text = f"{name} goes from {row['base']:.4g} to {row['changed']:.4g}{unit}: {difference:+.3g}"
    if f"{low:.3g}" != f"{high:.3g}":
        text += f" ({100 * level:g} % interval {low:+.3g} to {high:+.3g})"
    return text + (", so it may go either way." if low < 0 < high else ".")
