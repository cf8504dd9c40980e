"""The result of carrying a fit to a new group."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import Literal

import pandas as pd

from ..base.errors import listed
from ..base.records import EMPTY, Record
from .contents import Contents
from .ensemble import Ensemble, EnsembleRecord

Way = Literal["adapted", "mixed", "alone", "old"]

WAYS = {
    "old": "the old fit",
    "alone": "the new runs alone",
    "adapted": "the adapted fit",
    "mixed": "the mean of both",
    "result": "the result",
}
_CHOICES = {
    "adapted": "The old fit was adapted to {runs}.",
    "mixed": "The result is the mean of the old fit, adapted to {runs}, and of a fit of those alone.",
    "alone": "The old fit does not help, so the result is a fit of {runs} alone.",
    "old": "The old fit predicts {runs} as well as any adaptation does, so it stays as it is.",
}
_NEW_SHAPE = 0.1  # of a rate's size


@dataclass(frozen=True, kw_only=True)
class Changed(Record):
    """Of a parameter or a learned rate. See `Transfer.changes`."""

    name: str
    factor: float
    lower: float
    upper: float
    shape: float = 0.0
    through: str = ""


@dataclass(frozen=True, eq=False, kw_only=True)
class TransferRecord(EnsembleRecord):
    """The content of a `Transfer`."""

    way: Way
    new_runs: int
    errors: Mapping[str, float] = EMPTY  # by the keys of `WAYS`
    changes: Sequence[Changed] = ()

    @property
    def has_helped(self) -> bool:
        """Whether the result did better than the new runs alone, as far as left-out runs tell."""
        return self.way != "alone" and self.errors.get("result", 0) < self.errors.get("alone", float("inf"))

    @property
    def was_needless(self) -> bool:
        """Whether the old fit was changed, although it predicts the left-out runs no worse as it stands."""
        return self.way != "old" and "result" in self.errors and self.errors["old"] <= self.errors["result"]

    def summary(self) -> str:
        """In plain words."""
        count = self.new_runs
        text = _CHOICES[self.way].format(runs=f"the {count} new runs" if count > 1 else "the new run")
        if self.way in ("adapted", "mixed"):
            text += f" {self._differences()}"
        if self.discrepancy and self.discrepancy.correction:
            text += f" {self.discrepancy.summary()}"
        if "result" not in self.errors:
            return f"{text} With one run, none can be left out, so the result is not validated."
        errors = {way: f"{self.errors[way]:.2g}" for way in self.errors}
        text = (
            f"{text} On left-out new runs the error is {errors['result']} sds, against {errors['old']} for the old fit "
            f"and {errors['alone']} for the other new runs alone."
        )
        if self.was_needless:
            return f"{text} So these runs show no gain from adapting the old fit."
        return text + " So these runs show no gain from the old fit." * (
            self.way != "alone" and not self.has_helped
        )

    def _differences(self) -> str:
        levels = [f"{own.name} × {own.factor:.3g}" for own in self.changes if not own.lower <= 1 <= own.upper]
        shapes = [
            own.name + f" (with {own.through})" * bool(own.through)
            for own in self.changes
            if own.shape > _NEW_SHAPE
        ]
        text = f"What clearly changed: {listed(levels)}." if levels else "No level clearly changed."
        return text + f" The shape changed for {listed(shapes)}." * bool(shapes)


@dataclass(frozen=True, eq=False, repr=False)
class Transfer(Ensemble):
    """A fit that was carried to a new group. `hybridopt.transfer` makes one. Its training runs are the new ones."""

    KIND = "transfer"
    record: TransferRecord

    @property
    def way(self) -> str:
        """It is "adapted", "mixed", "alone" if the old fit does not help, or "old" if that needs no change."""
        return self.record.way

    @property
    def changes(self) -> pd.DataFrame:
        """How the adapted kinetics differ from the old ones, with a row for each parameter and learned rate.

        `factor` is the new value over the old, with its 95 % interval. For a rate it is taken along the new runs, and
        `shape` is the share of the new rate that this factor does not explain, mostly `through` that state or input.
        """
        columns = ["name", "factor", "lower", "upper", "shape", "through"]
        return pd.DataFrame(map(astuple, self.record.changes), columns=columns).set_index("name")

    @property
    def comparison(self) -> pd.Series:
        """The RMSE on new runs that each did not see, with each variable in units of its sd, and five at most."""
        errors = self.record.errors
        return pd.Series({WAYS[way]: errors[way] for way in WAYS if way in errors}, name="error", dtype=float)

    def _contents(self) -> Contents:
        return super()._contents()._replace(changes=self.changes, comparison=self.comparison)
