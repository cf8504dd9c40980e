"""The recipes for one campaign."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from ...base import files
from ...model.model import Model
from ..plan import PlanRecord
from ..problem import Problem


@dataclass(frozen=True, eq=False, repr=False)
class Proposal:
    """Several recipes, and what each is for. `hybridopt.propose` makes one.

    model:   that of the fit, or the one that was not fitted
    problem: the problem that they are for
    recipes: a data table with a `run` column, which `predict` reads
    runs:    a row for each run with its `purpose`. From a fit it also has the predicted `objective`, the `lower`
             and `upper` end of its 95 % interval, and the `chance` that it is the best of these runs.
    message: the outcome in plain words

    `records` are what the recipes were made from, as reports read them. They are not public API.

    Example:
        proposal = ho.propose(fit, "problem.toml", runs=3)
        print(proposal.runs)
        proposal.save("recipes.csv")
    """

    model: Model
    problem: Problem
    recipes: pd.DataFrame
    runs: pd.DataFrame
    message: str
    records: Sequence[PlanRecord]

    def save(self, path: files.PathLike) -> None:
        """Write the recipes as CSV. Raises an `InputError` if it cannot."""
        files.write(path, files.csv_text(self.recipes))

    def __repr__(self) -> str:
        lines = [f"{row.run}: {row.purpose}" for row in self.runs.itertuples()]
        return "\n".join([f"Proposal for '{self.model.name}'. {self.message}", *lines])
