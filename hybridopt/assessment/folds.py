"""The one splitter: deals runs out to the folds of a cross-validation, by their content and not their order."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError, listed, quietly, unknown, warn
from ..base.records import Array, require
from ..data.headers import folded, spelling
from ..data.runs import Run, Runs
from ..model.categories import MOST_CATEGORIES
from ..model.experiment import bind
from ..model.model import Model
from .copies import originals
from .scores import mean

_TRIALS = 2000  # exchanges between folds, to spread a level that dealing left in one
_UPHILL = 0.1  # the chance to keep an exchange that does harm, so as to leave a dead end
_SURE = 100.0  # the weight of a category beside a number, which need not be the code of one


class _Summary(NamedTuple):
    """Of one column in one run. A number that is constant there is a level too, since it may be a code."""

    mean: float = -np.inf
    levels: tuple[str, ...] = ()
    is_category: bool = False


_Contents = Mapping[str, Mapping[str, _Summary]]  # by run and column


def folds_of(
    runs: Runs,
    count: int | None = None,
    models: Sequence[Model] = (),
    hold_out_by: str | None = None,
    with_copies: bool = True,
) -> list[list[str]]:
    """The names in each fold. Alike runs and each category are spread over the folds, and copies share one.

    count:       by default, as many as there can be
    models:      only the columns that these read count; without any, all do
    hold_out_by: a column; runs with the same value in it share a fold
    with_copies: if not, a copy is in no fold, and its original stands for it
    """
    require(len(runs) > 1, "validation by runs needs at least two. Split a single run by time instead.")
    is_valid = count is None or (isinstance(count, int | np.integer) and 2 <= count <= len(runs))
    require(is_valid, f"folds must be from 2 to {len(runs)}.")
    groups = {run.name: _group(run, runs, hold_out_by, models) for run in runs}
    differ = len(set(groups.values())) > 1
    require(differ, f"all runs have the same '{hold_out_by}'. Hold out by another column.")
    read, readings, categories = _headers(runs, models)
    contents = {run.name: _content(run, read, categories) for run in runs}
    copies = originals(runs, readings)
    if copies and not _can_share_folds(groups, copies, contents):
        warn(
            f"{listed(sorted(copies), 4)} and their originals hold the same readings, but too few runs would be left "
            "to train on if they were held out together. So the left-out error is too low. Add runs."
        )
        copies = {}
    if not with_copies:
        contents = {name: own for name, own in contents.items() if name not in copies}
    units = _units(_in_order(contents), groups, copies)
    if count and count > len(units):
        why = f"runs with the same '{hold_out_by}'" if hold_out_by else "runs with the same readings"
        warn(f"there are {len(units)} folds and not {count}, since {why} are held out together.")
    count = min(count or len(units), len(units))
    has, weights = _levels(units, contents)
    fold = _spread(_dealt(units, has, count), has, weights)
    return [[name for k in np.flatnonzero(fold == number) for name in units[k]] for number in range(count)]


def _group(run: Run, runs: Runs, column: str | None, models: Sequence[Model]) -> str:
    """The run's value in that column, which may go by a model's name for it."""
    if column is None or column == "run":
        return run.name
    require(isinstance(column, str), f"hold_out_by takes the name of one column, but got {column!r:.60}.")
    known = [*run.series, *(own for model in models for own in run.mapped(model.columns).series)]
    named = [own for own in known if own.header.name == column]
    named = named or [own for own in known if own.header.answers_to(column)]
    if not named and not any(own.header.answers_to(column) for other in runs for own in other.series):
        raise unknown("column", column, dict.fromkeys(own.header.name for own in known))
    values = sorted({spelling(label) for own in named for label in own.labels})
    found = f"several values ({listed(values, 4)})" if values else "no value"
    remedy = "To hold out by it, each needs one."
    require(len(values) == 1, f"run '{run.name}' has {found} of '{column}'. {remedy}")
    return values[0]


def _headers(runs: Runs, models: Sequence[Model]) -> tuple[set[str] | None, set[str] | None, set[str]]:
    """Of the columns that the models read, of their readings, and of their categories. None stands for all."""
    read, readings, categories = set[str](), set[str](), set[str]()
    for model in models:
        with quietly(), suppress(InputError):  # its fit will say so
            model = adapted(model, runs)
            used = {pair for run in bind(model, runs) for pair in run.used.items()}
            read |= {header for header, _ in used}
            readings |= {header for header, name in used if name in model.observe}
            categories |= {header for header, name in used if name in model.variables.categories}
    return read or None, readings or None, categories


def _content(run: Run, read: Collection[str] | None, categories: Collection[str]) -> dict[str, _Summary]:
    found = {}
    for series in run.series:
        if series.rows.size and (read is None or series.header.text in read):
            is_text = not np.isfinite(series.values).all()
            is_category = is_text or series.header.text in categories
            has_levels = is_category or not np.ptp(series.values)
            levels = tuple(sorted(set(map(spelling, series.labels)))) if has_levels else ()
            number = 0.0 if is_text else series.values[0] if has_levels else mean(series.values)
            found[folded(series.header.name)] = _Summary(number, levels, is_category)
    return found


def _in_order(contents: _Contents) -> list[str]:
    """Alike runs side by side. Columns with few values lead, so the conditions count before the readings."""
    names = sorted({column for own in contents.values() for column in own})
    columns = [[own.get(column, _Summary()) for own in contents.values()] for column in names]
    return [row[-1] for row in sorted(zip(*sorted(columns, key=lambda own: len(set(own))), contents))]


def _units(names: Collection[str], groups: Mapping[str, str], copies: Mapping[str, str]) -> list[list[str]]:
    """The runs that must share a fold, the largest sets first. A copy joins its group to its original's."""
    for copy in copies.keys() & names:
        old, new = groups[copy], groups[copies[copy]]
        groups = {name: new if group == old else group for name, group in groups.items()}
    units: dict[str, list[str]] = {}
    for name in names:
        units.setdefault(groups[name], []).append(name)
    return sorted(units.values(), key=len, reverse=True)


def _can_share_folds(groups: Mapping[str, str], copies: Mapping[str, str], contents: _Contents) -> bool:
    """Not if that leaves one fold, or most runs with no other of their category, as exact replicates would."""
    kinds = {name: {pair for pair in own.items() if pair[1].is_category} for name, own in contents.items()}
    counts = Counter(kind for name, own in kinds.items() if name not in copies for kind in own)
    alone = [name for name in {*copies, *copies.values()} if any(counts[kind] == 1 for kind in kinds[name])]
    return len(_units(groups, groups, copies)) > 1 and 2 * len(alone) <= len(groups)


def _levels(units: Sequence[Sequence[str]], contents: _Contents) -> tuple[Array, Array]:
    """Which units have each level that several share (levels, units), and how much it matters to spread it."""
    members: dict[tuple[str, str, bool], set[int]] = {}
    for k, unit in enumerate(units):
        for column, summary in (pair for name in unit for pair in contents[name].items()):
            for level in summary.levels:
                members.setdefault((column, level, summary.is_category), set()).add(k)
    shared = sorted(level for level, own in members.items() if len(own) > 1)
    counts = Counter(column for column, _, _ in shared)
    shared = [level for level in shared if counts[level[0]] <= MOST_CATEGORIES]
    has = np.array([np.bincount(list(members[level]), minlength=len(units)) for level in shared], float)
    weights = np.array([_SURE if is_category else 1.0 for *_, is_category in shared])
    return has.reshape(-1, len(units)), weights


def _dealt(units: Sequence[Sequence[str]], has: Array, count: int) -> Array:
    """Each unit's fold: the smallest so far and, of several such, the one with the least of its levels."""
    fold = np.zeros(len(units), int)
    sizes, held = np.zeros(count), np.zeros((count, len(has)))
    for k, unit in enumerate(units):
        fold[k] = np.lexsort((held @ has[:, k], sizes))[0]
        sizes[fold[k]] += len(unit)
        held[fold[k]] += has[:, k]
    return fold


def _spread(fold: Array, has: Array, weights: Array) -> Array:
    """A random walk towards folds of which none holds all of a level. It keeps their sizes as long as it can."""

    def confined(fold: Array) -> Array:
        is_in_one_fold = has.sum(axis=1) * (has @ fold**2) == (has @ fold) ** 2  # its folds have no variance
        return weights * is_in_one_fold

    rng = np.random.default_rng(0)
    best, now = fold, confined(fold)
    for trial in range(_TRIALS):
        if not now.any():
            break
        moved = rng.choice(np.flatnonzero(has[rng.choice(np.flatnonzero(now))]))
        other = rng.choice(np.flatnonzero(fold != fold[moved]))
        changed = fold.copy()
        changed[moved] = fold[other]
        if 2 * trial < _TRIALS or rng.random() < 0.5:
            changed[other] = fold[moved]
        after = confined(changed)
        if after.sum() <= now.sum() or rng.random() < _UPHILL:
            fold, now = changed, after
            best = min(best, fold, key=lambda own: confined(own).sum())
    return best
