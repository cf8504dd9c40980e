"""What a result keeps of its errors on left-out runs, so that whatever is designed on it can be judged by them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from ..assessment.scores import relative_rmse, rms
from ..base.records import Record, require

Origin = Literal["autofit", "test", "validation", "transfer"]

_LATE = 1 / 3  # of the time over which a run was scored
_WILD = 1e100  # stands for an error that is not finite, and is still safe to square
_COLUMNS = {
    "relative_rmse": float,
    "rmse": float,
    "late_rmse": float,
    "runs": int,
    "chose_structure": bool,
}


@dataclass(frozen=True, kw_only=True)
class Errors(Record):
    """Of one observed variable, in its own unit."""

    relative_rmse: float | None = None  # none if no training run measures it
    rmse: float
    late_rmse: float
    runs: int
    failed: int = 0  # further runs, which could not be predicted at all
    origin: Origin

    def _check(self) -> None:
        sizes = self.relative_rmse or 0, self.rmse, self.late_rmse, self.failed
        require(min(sizes) >= 0 and self.runs > 0, "expected errors that are not negative, of some runs.")

    @property
    def chose_structure(self) -> bool:
        """If so, they flatter the result."""
        return self.origin in ("autofit", "transfer")


Evidence = Mapping[str, Errors]


def evidence_from(compared: pd.DataFrame, origin: Origin, failed: int = 0) -> dict[str, Errors]:
    """From left-out readings, with their run, time, variable, measured, predicted and baseline."""
    table = compared.reset_index(drop=True)
    first = table.groupby("run")["time"].transform("min")
    last = table.groupby(["run", "variable"])["time"].transform("max")
    table["is_late"] = table["time"] >= last - _LATE * (last - first)
    table["error"] = np.fmin((table["predicted"] - table["measured"]).abs(), _WILD)
    found = {}
    for name, own in table.groupby("variable", sort=False):
        baseline = own["baseline"] - own["measured"]
        found[str(name)] = Errors(
            relative_rmse=relative_rmse(own["error"], baseline) if baseline.notna().any() else None,
            rmse=rms(own["error"]),
            late_rmse=rms(own["error"][own["is_late"]]),
            runs=own["run"].nunique(),
            failed=failed,
            origin=origin,
        )
    return found


def evidence_of(result: object) -> Evidence:
    """Of a `Result`. A model that was not fitted has none."""
    return getattr(result, "evidence", {})


def evidence_table(evidence: Evidence) -> pd.DataFrame:
    rows = [[getattr(errors, column) for column in _COLUMNS] for errors in evidence.values()]
    return pd.DataFrame(rows, pd.Index(list(evidence), name="variable"), list(_COLUMNS)).astype(_COLUMNS)
