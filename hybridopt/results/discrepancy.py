"""What a result keeps of its discrepancy: the correction, and how much the balances explain without it."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from ..base.errors import listed
from ..base.records import Record, require
from ..model.discrepancy import Correction
from ..uncertainty.noise import Noise

_COLUMNS = ["balances", "regression", "combined", "weight"]
_CLEARLY = 0.01  # in R²


@dataclass(frozen=True, kw_only=True)
class Explained(Record):
    """The R² of one variable in left-out runs."""

    balances: float
    regression: float | None = None
    combined: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Discrepancy(Record):
    """It has no correction where the balances and their own uncertainty account for the left-out runs."""

    explained: Mapping[str, Explained]
    correction: Correction | None = None
    noise: Noise | None = None  # what is left of it, beside the correction
    share: float = 1.0  # the factor on the balances' own variance, which `pooled_calibration` includes
    balances_wsse: float

    def _check(self) -> None:
        require(self.share > 0, "share must be positive.")

    def table(self) -> pd.DataFrame:
        terms = self.correction.terms if self.correction else {}
        rows = [
            (own.balances, own.regression, own.combined, 1 - terms[name].replaced if name in terms else 1.0)
            for name, own in self.explained.items()
        ]
        return pd.DataFrame(rows, pd.Index(list(self.explained), name="variable"), _COLUMNS, float)

    def summary(self) -> str:
        """In plain words."""
        terms = self.correction.terms if self.correction else {}
        corrected = listed((name for name, term in terms.items() if term.on_errors or term.beside), 8)
        if not corrected:
            return "The balances get no correction."
        text = f"A Gaussian process corrects {corrected}."
        if replaced := listed((name for name, term in terms.items() if term.replaced > 0.5), 8):
            text += f" Near the training runs, it counts more than the balances for {replaced}."
        if worse := listed(
            (name for name, own in self.explained.items() if own.combined < own.balances - _CLEARLY), 8
        ):
            text += (
                f" For {worse} it did worse on the left-out runs, and stays as a hedge, since the balances are"
                " clearly in error too. `balances` is the result without it."
            )
        return text


def no_table() -> pd.DataFrame:
    return pd.DataFrame(columns=_COLUMNS, index=pd.Index([], name="variable"), dtype=float)
