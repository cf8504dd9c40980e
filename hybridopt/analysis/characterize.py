"""`characterize`: from a study's factors and specifications to their ranking and the design space."""

import itertools
from dataclasses import replace
from numbers import Integral

import numpy as np
import pandas as pd

from ..base import files
from ..base.errors import InputError, listed
from ..base.records import Array, require
from ..control.trust import Trust
from ..data.read import Data
from ..jobs.parallel import one_thread
from ..model.model import Model
from ..prediction.interface import has_intervals
from ..results.predictor import Predictor
from ..results.unfitted import as_predictor
from .chances import Chances
from .characterization import Characterization
from .confirming import confirming_points
from .domain import Domain
from .judge import COLUMNS, Judge
from .ranges import largest_box, largest_cube, one_at_a_time
from .sensitivity import sensitivity_of
from .space import Space
from .study import Study

_MAPPED = 4  # factors, of which each pair gets a map
_NO_EFFECT = 1e-9  # a total index
_PROBES = 128  # points, for the share of the space that extrapolates
_WORTH_SAYING = 1.1  # a factor on the draws' spread


def characterize(
    source: Model | Predictor,
    study: Study | files.PathLike,
    *,
    recipe: Data | None = None,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Characterization:
    """Rank a recipe's factors, and find the ranges in which a new run meets all specifications.

    source:    a fit of any kind, or a mechanistic model. Ranges are claimed only for one that was validated.
    study:     a `Study`, or the path of its file
    recipe:    the recipe or past run, in place of the study's own: `Runs`, a path or a DataFrame
    seed:      the same seed gives the same result, for any number of jobs
    jobs:      how many processes; -1 uses every core
    scheduler: a Dask cluster's address, to run the jobs there

    Raises an `InputError` if the study does not suit the model or the recipe, and a `SolveError` if the recipe, or
    most of the ranges, cannot be simulated.

    Example:
        found = ho.characterize(fit, "study.toml")
        print(found.ranges)
    """
    study = study if isinstance(study, Study) else Study.load(study)
    recipe = study.recipe if recipe is None else recipe
    if recipe is None:
        raise InputError('the study names no recipe. Add a line like recipe = "recipe.csv".')
    require(isinstance(seed, Integral) and seed >= 0, "seed must be a whole number that is not negative.")
    if taken := listed(name for name in study.factors if name in COLUMNS):
        raise InputError(f"the tables use the name {taken}. Give the factor another, and its column as `of`.")
    with one_thread():
        space = Space.of(as_predictor(source), study, recipe, seed, jobs, scheduler)
        result = space.variants.result
        trust = Trust.of(result, [response.text for response in space.responses])
        indices, effects, interactions = sensitivity_of(space)
        found = Characterization(
            model=result.model,
            study=study,
            sensitivity=indices,
            main_effects=effects,
            interactions=interactions,
            doubts=[*trust.doubts, *_doubts(space)],
            notes=_notes(space, indices),
            support=trust.support,
        )
        return _with_design_space(found, space) if study.specifications else found


def _with_design_space(found: Characterization, space: Space) -> Characterization:
    """The ranges lie around the present set point or, if that is not acceptable, around the most robust one."""
    chances = Chances(space)
    judge = Judge(chances, found.trusted)
    holds = bool(chances.at(space.set_point[None], "Set point", in_full=True).is_acceptable[0])
    pairs = list(dict.fromkeys(space.study.maps)) or _pairs(found)
    if not chances.known.is_acceptable.any():  # a map must not show what the search has missed
        judge.maps(pairs, space.set_point)
    robust = _most_robust(judge)
    both = chances.at(np.array([space.set_point, robust]), "Set point", in_full=True)
    exists = bool(both.is_acceptable.any())
    centre = robust if exists and not holds else space.set_point
    maps = judge.maps(pairs, centre)
    edges = one_at_a_time(chances, centre) if exists else None
    box = largest_box(chances, centre) if exists else None
    confirming = chances.at(judge.rounded(confirming_points(chances, robust)), "Next runs", in_full=True)
    names = [f"edge{k + 1}" for k in range(len(confirming.points))]
    label = "most robust" if both.is_acceptable[1] else "most promising"
    recipes = {label.split()[1]: robust, **dict(zip(names, confirming.points))}
    limits = [chances.specifications[k].text for k in confirming.each.argmin(axis=1)]
    moved = "The present set point is not acceptable, so the maps and ranges are around the most robust one."
    return replace(
        found,
        maps=maps,
        ranges=judge.ranges(centre, edges, box),
        set_points=pd.DataFrame({"setting": ["present", label]}).join(judge.table(both)),
        confirmation=pd.DataFrame({"run": names}).join(judge.table(confirming)).assign(limit=limits),
        recipes=pd.concat({name: space.recipe(point) for name, point in recipes.items()}, names=["run"])
        .reset_index("run")
        .reset_index(drop=True),
        notes=[*found.notes, *[moved] * (exists and not holds)],
        judge=judge,
    )


def _most_robust(judge: Judge) -> Array:
    """The centre of the largest cube. Where nothing is acceptable, it is the point that comes nearest."""
    chances = judge.chances
    for _ in range(3):  # a small design space may lie between the points so far
        if chances.known.is_acceptable.any():
            break
        candidates = chances.space.filling(4096)
        chances.at(
            candidates[np.argsort(-chances.interpolant()(candidates).min(axis=1))[:16]], "Design space"
        )
    if cube := largest_cube(chances):
        rounded = judge.rounded(cube.centre)
        return rounded if ((cube.low <= rounded) & (rounded <= cube.high)).all() else cube.centre
    known = chances.known
    return judge.rounded(known.points[known.scores.min(axis=1).argmax()])


def _pairs(found: Characterization) -> list[tuple[str, str]]:
    specified = found.sensitivity["response"].isin([own.response.label for own in found.study.specifications])
    weights = found.sensitivity[specified].groupby("factor", sort=False)["total"].max()
    return list(
        itertools.combinations(weights.sort_values(ascending=False, kind="stable").index[:_MAPPED], 2)
    )


def _doubts(space: Space) -> list[str]:
    result = space.variants.result
    found = [] if result.status.succeeded else ["The fit did not converge."]
    if result.runs and not has_intervals(result):
        found.append("The fit is too large for a posterior, so the chances count none of its uncertainty.")
    count = len(space.names)
    ends = [np.where(np.arange(count) == k, end, space.set_point) for k in range(count) for end in (0, 1)]
    if names := listed(
        Domain(space.variants).never_varied(space.variants.batch(space.levels(np.array(ends))))
    ):
        found.append(
            f"All training runs had the same course of {names}, so the model cannot tell what a delay does. "
            "Vary it in the next runs, or leave that factor out."
        )
    return found


def _notes(space: Space, indices: pd.DataFrame) -> list[str]:
    found = []
    largest = indices.groupby("factor", sort=False)["total_upper"].max()
    if idle := listed(largest.index[largest < _NO_EFFECT]):
        found.append(
            f"In this model, no response depends on {idle}. Check that the same holds in the vessel."
        )
    causes = pd.Series(space.distance(space.filling(_PROBES), "Training range").cause)
    if share := (causes != "").mean():
        found.append(
            f"The model extrapolates in {100 * share:.0f} % of the ranges, most often by "
            f"{causes[causes != ''].mode()[0]}. Nothing is claimed there, but the ranking counts all of the ranges."
        )
    read = Trust.of(space.variants.result, [response.text for response in space.responses]).measured
    for name, factor in space.shortfalls.items():
        if name in read and factor > _WORTH_SAYING:
            found.append(
                f"The draws of {name} are spread {factor:.2g} times as wide, to match its left-out errors."
            )
    if names := listed(space.variants.result.model.variables.responses):
        found.append(f"{names} answers the culture, but keeps the course that the recipe gives it.")
    return found
