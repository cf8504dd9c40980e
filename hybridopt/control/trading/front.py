"""The result of a design for several objectives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...base import files
from ...base.errors import listed
from ...base.records import Array
from ..plan import Plan
from ..problem import Problem
from .points import SAME

_BULGE = 0.05  # of the objectives' ranges: a front that bends less has no knee


@dataclass(frozen=True, eq=False, repr=False)
class Front:
    """Recipes of which none is beaten by another in every objective. `hybridopt.optimize` makes one.

    problem:  the problem that they solve
    plans:    each point's name -> its `Plan`, from the best value of the first objective to the worst
    failures: each solve that failed, in words

    `remark` says why there are fewer points than were asked for, as part of `message`. It is not public API.

    Example:
        front = ho.optimize(fit, ho.Problem(maximize="P", minimize="L", horizon=8, controls={"F": (0, 0.05)}))
        print(front.table)
        front.plans["point3"].save("recipe.csv")
    """

    problem: Problem
    plans: Mapping[str, Plan]
    failures: Sequence[str]
    remark: str

    @property
    def table(self) -> pd.DataFrame:
        """A row for each point: its `run`, each objective and its 95 % interval, `trusted` and `doubts`.

        An objective's columns are its expression, and that with `_lower` and `_upper`, which are NaN where nothing
        is uncertain.
        """
        columns = ["run"]
        columns += [own.text + end for own in self.problem.objectives for end in ("", "_lower", "_upper")]
        rows = []
        for name, plan in self.plans.items():
            figures = [(own.value, *(own.interval or (np.nan, np.nan))) for own in plan.record.promises]
            rows.append([name, *np.ravel(figures), plan.trusted, " ".join(plan.doubts)])
        return pd.DataFrame(rows, columns=[*columns, "trusted", "doubts"])

    @property
    def recipes(self) -> pd.DataFrame:
        """All of them as one data table with a `run` column, which `predict` reads."""
        table = pd.concat({name: plan.recipe for name, plan in self.plans.items()}, names=["run", None])
        return table.reset_index("run").reset_index(drop=True)

    @property
    def knee(self) -> str | None:
        """The point with the largest sum of the objectives, each as a share of its range. None if that is an end's."""
        shares = _shares(self)
        sums = shares.sum(axis=1)
        ends = shares.argmax(axis=0)[shares.any(axis=0)]
        is_bent = len(ends) and sums.max() > sums[ends].max() + _BULGE
        return list(self.plans)[sums.argmax()] if is_bent else None

    @property
    def message(self) -> str:
        """The outcome in plain words, the exchange rates between neighbours, the verdict, and the doubts."""
        parts = [outcome_of(self), *(f"- {own}" for own in (*exchanges_of(self), *self.failures))]
        return "\n".join([*parts, verdict_on(self), *(f"- {doubt}" for doubt in doubts_about(self))])

    def save(self, path: files.PathLike) -> None:
        """Write the recipes as CSV. Raises an `InputError` if it cannot."""
        files.write(path, files.csv_text(self.recipes))

    def __repr__(self) -> str:
        return f"Front for '{self.plans['point1'].record.source.model.name}'. {self.message}"


def values_of(front: Front) -> Array:
    """(points, objectives)."""
    return np.array([[own.value for own in plan.record.promises] for plan in front.plans.values()])


def outcome_of(front: Front) -> str:
    names, values = list(front.plans), values_of(front)
    texts = [own.text for own in front.problem.objectives]

    def figures(number: int) -> str:
        return listed(f"{text} = {value:.4g}" for text, value in zip(texts, values[number]))

    if len(names) == 1:
        return f"{front.remark} The only point has {figures(0)}.".strip()
    spans = listed(f"{text} from {own.min():.4g} to {own.max():.4g}" for text, own in zip(texts, values.T))
    knee = "There is no knee: no point gains clearly more than it gives up against the ends."
    if front.knee:
        knee = f"The knee is {front.knee}, with {figures(names.index(front.knee))}."
    return f"The front has {len(names)} points, with {spans}. {knee} {front.remark}".strip()


def exchanges_of(front: Front) -> list[str]:
    """To each point from the nearest one before it."""
    names, values, shares = list(front.plans), values_of(front), _shares(front)
    first, *others = texts = [own.text for own in front.problem.objectives]
    found = []
    for k in range(1, len(names)):
        before = int(np.linalg.norm(shares[:k] - shares[k], axis=1).argmin())
        steps = values[k] - values[before]
        changes = [
            f"{text} {'rises' if step > 0 else 'falls'} by {abs(step):.3g}" if is_real else f"{text} stays"
            for text, step, is_real in zip(
                texts, steps, np.abs(steps) > SAME / 100 * np.abs(values).max(axis=0)
            )
        ]
        text = f"From {names[before]} to {names[k]}, {', '.join(changes[:-1])} and {changes[-1]}"
        if len(others) == 1:
            text += f": {abs(steps[0] / steps[1]):.3g} of {first} for each unit of {others[0]}"
        found.append(text + ".")
    return found


def verdict_on(front: Front) -> str:
    """The words that its doubts follow."""
    trusted = [name for name, plan in front.plans.items() if plan.trusted]
    if len(trusted) == len(front.plans):
        return "Every recipe is trusted."
    if not front.plans["point1"].record.source.training_runs:
        return "Not checked against any run:"
    if trusted:
        return f"Trusted: {listed(trusted)}. Do not run the others as they are:"
    return "Do not run these recipes as they are:"


def doubts_about(front: Front) -> list[str]:
    """Each once, with the points that it is about unless it is about all."""
    found: dict[str, list[str]] = {}
    for name, plan in front.plans.items():
        for doubt in plan.doubts:
            found.setdefault(doubt, []).append(name)
    shared = [doubt for doubt, names in found.items() if len(names) == len(front.plans)]
    return shared + [f"{listed(names)}: {doubt}" for doubt, names in found.items() if doubt not in shared]


def _shares(front: Front) -> Array:
    """From 0 for an objective's worst value to 1 for its best. One that does not vary is 0."""
    gains = values_of(front) * [own.sense for own in front.problem.objectives]
    spans = np.ptp(gains, axis=0)
    return (gains - gains.min(axis=0)) / np.where(spans > SAME * np.abs(gains).max(axis=0), spans, np.inf)
