"""The result of profiling a fit's parameters."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from ..base.errors import listed
from ..model.model import Model

IDENTIFIABLE = "identifiable"
UNKNOWN = "unknown"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Profile:
    """Profile-likelihood intervals. `hybridopt.profile` makes one.

    table:     for each parameter, its `value`, the interval from `lower` to `upper`, a `verdict`, and what it counts
               `together_with`. An open end is the parameter's bound or infinite, and one that was not found is NaN.
    points:    for each value that a `parameter` was `held_at`, the `rise` of the chi-square and each `unknown`'s
               `estimate`. That of a start value, such as X(0), is the mean of the runs.
    threshold: the rise at the ends of an interval of this `level`
    findings:  a sentence on each parameter that is not identifiable, and on those that count only together
    doubts:    why the result is not `trusted`: a better optimum than the fit's, or an end that was not found
    notes:     how the profiles treat this fit's learner, groups, variation or correction
    """

    model: Model
    level: float
    threshold: float
    table: pd.DataFrame
    points: pd.DataFrame
    findings: Sequence[str]
    doubts: Sequence[str]
    notes: Sequence[str]

    @property
    def trusted(self) -> bool:
        """Whether every profile was followed to its end, and none came upon a better optimum than the fit's."""
        return not self.doubts

    @property
    def verdict(self) -> str:
        """Which parameters the data determine, and which not."""
        verdicts = self.table["verdict"]
        groups = {
            "The data determine {}.": verdicts == IDENTIFIABLE,
            "The data do not determine {}.": ~verdicts.isin([IDENTIFIABLE, UNKNOWN]),
            "The profile is incomplete for {}.": verdicts == UNKNOWN,
        }
        return " ".join(text.format(listed(verdicts.index[own])) for text, own in groups.items() if own.any())

    @property
    def message(self) -> str:
        """The verdict, the doubts and the findings, one on each line."""
        return "\n".join([self.verdict, *self.doubts, *self.findings])

    def __repr__(self) -> str:
        return f"{self.table.to_string(float_format='{:.4g}'.format)}\n{self.message}"
