"""The result of a characterisation study."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import pandas as pd

from ..base.errors import listed
from ..base.records import require
from ..model.model import Model
from .judge import Judge
from .study import Study

_MATTERS = 0.05  # a total index


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Characterization:
    """Which factors matter, and within which ranges a run meets its specifications. `hybridopt.characterize` makes one.

    sensitivity:  for each response, the factors by their `total` Sobol index, and the `first_order` one, with intervals
    main_effects: each response's `mean` over the other factors' ranges, at each `level` of one factor
    interactions: for each response, the pairs of factors by the `share` of its variance in which both take part
    maps:         the chance on grids of two factors, with the others at their set points
    ranges:       for each factor, `low` to `high` with the others at their set points, what limits each end, and
                  `box_low` to `box_high` for all factors at once
    set_points:   the `present` one and the `most robust` one
    confirmation: the runs that would best confirm the edge
    recipes:      the most robust set point and those runs, as a data table that `predict` reads
    doubts:       each reason why nothing is claimed
    notes:        what else a reader should know

    A table of settings has the factors' levels, the `chance` that a new run meets all specifications, whether it
    `extrapolates`, and whether it is `claimed`: likely enough, within the training range, and free of doubts.
    """

    model: Model
    study: Study
    sensitivity: pd.DataFrame
    main_effects: pd.DataFrame
    interactions: pd.DataFrame
    maps: pd.DataFrame = field(default_factory=pd.DataFrame)
    ranges: pd.DataFrame = field(default_factory=pd.DataFrame)
    set_points: pd.DataFrame = field(default_factory=pd.DataFrame)
    confirmation: pd.DataFrame = field(default_factory=pd.DataFrame)
    recipes: pd.DataFrame = field(default_factory=pd.DataFrame)
    doubts: Sequence[str]
    notes: Sequence[str]
    support: str  # the evidence for it, in a sentence
    judge: Judge | None = None  # not public API

    @property
    def trusted(self) -> bool:
        """Whether all that the specifications and responses rest on was validated."""
        return not self.doubts

    def chance(self, settings: pd.DataFrame) -> pd.DataFrame:
        """The table of settings for any levels within the ranges: a DataFrame with a column for each factor that is
        not at its set point. Raises an `InputError` for other columns or levels.
        """
        require(self.judge, "this study has no specification. Add at_end or subject_to.")
        assert self.judge is not None
        return self.judge.of_levels(pd.DataFrame(settings))

    @property
    def verdict(self) -> str:
        """The words that its doubts follow."""
        if self.doubts:
            return "No range is claimed, and the figures are only what the model predicts:"
        if len(self.set_points) and not self.set_points["claimed"].any():
            return (
                "There is no design space: within the ranges and the training runs' range, no setting was found that "
                f"meets the specifications with {100 * self.study.probability:g} %."
            )
        return f"Trusted. {self.support}".strip()

    @property
    def findings(self) -> list[str]:
        """What matters and what is safe, in a sentence each."""
        found = []
        for response, own in self.sensitivity.groupby("response", sort=False):
            main = own[(own["total"] >= _MATTERS)]
            shares = listed(f"{row.factor} ({100 * row.total:.0f} %)" for row in main.itertuples())
            found.append(f"What moves {response}: {shares or 'none of the factors'}.")
        for _, row in self.set_points.iterrows():
            levels = listed(f"{name} = {row[name]:.6g}" for name in self.study.factors)
            found.append(
                f"At the {row.iloc[0]} set point ({levels}), a new run meets all specifications with "
                f"{_percent(row['chance'], row['draws'])}{', but the model extrapolates' * bool(row['extrapolates'])}."
            )
        if len(self.ranges) and self.ranges["box_low"].notna().all():
            box = listed(
                f"{row.factor} {row.box_low:.6g} to {row.box_high:.6g}" for row in self.ranges.itertuples()
            )
            kind = "Acceptable" if self.trusted else "Predicted, but not claimed,"
            found.append(f"{kind} together, with at least {100 * self.study.probability:g} %: {box}.")
        return found

    @property
    def message(self) -> str:
        """The findings, the notes and the verdict in plain words."""
        return "\n".join(
            [*self.findings, *self.notes, self.verdict, *(f"- {doubt}" for doubt in self.doubts)]
        )

    def __repr__(self) -> str:
        return f"Characterization of '{self.model.name}'.\n{self.message}"


def _percent(chance: float, draws: int) -> str:
    """If no draw of n misses, the chance of a miss is below 3/n with 95 % confidence."""
    if draws > 1 and chance in (0, 1):
        return f"over {100 - 300 / draws:.4g} %" if chance else f"under {300 / draws:.2g} %"
    return f"{100 * chance:.3g} %"
