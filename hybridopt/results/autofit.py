"""The result of a search for the structure of the kinetics."""

import enum
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from ..base.errors import listed
from ..base.records import EMPTY, Record, require
from .contents import Contents
from .ensemble import Ensemble, EnsembleRecord

_LINE = 100  # characters in a comment


class Fate(enum.StrEnum):
    """What became of a candidate."""

    CHOSEN = "chosen"
    OUTDONE = "outdone"
    DROPPED = "dropped early"
    OUT_OF_BOUNDS = "broke a bound"
    OUT_OF_TIME = "out of time"
    FAILED = "failed"


@dataclass(frozen=True)
class Tried(Record):
    """A candidate. Its `error` is its relative RMSE on this many left-out `runs`."""

    description: str
    fate: Fate
    runs: int
    error: float | None = None
    note: str = ""


@dataclass(frozen=True, eq=False, kw_only=True)
class AutoRecord(EnsembleRecord):
    """The content of an `AutoFit`. The first of those `tried` are its members, and `error` is the result's."""

    tried: Sequence[Tried]
    error: float
    roles: Mapping[str, str] = EMPTY
    caveats: Sequence[str] = ()

    def _check(self) -> None:
        super()._check()
        require(len(self.tried) >= len(self.members), "expected a candidate for each member.")

    @property
    def ran_out_of_time(self) -> bool:
        return any(candidate.fate is Fate.OUT_OF_TIME for candidate in self.tried)

    def summary(self) -> str:
        """What was chosen and how well it did, in plain words."""
        best = self.tried[0]
        text = f"Of {len(self.tried)} structures, the best is: {best.description}."
        if len(self.members) > 1:
            text += f" The result is the mean of the best {len(self.members)}."
        if self.discrepancy:
            text += f" {self.discrepancy.summary()}"
        text += f" On {best.runs} left-out runs its relative RMSE, against their mean trajectory, is {self.error:.2f}"
        if self.error >= 1:
            text += ": no structure beats that baseline. Add runs, or inputs that tell them apart."
        else:
            text += ". These runs made the choice, so expect somewhat more on new ones."
        if self.roles:
            text += f" The roles were {listed(f'{name}: {role}' for name, role in self.roles.items())}."
        if best.note:
            text += f" {best.note}"
        text += "".join(f" {caveat}" for caveat in self.caveats)
        if self.ran_out_of_time:
            text += " The time limit ended the search early."
        return text


@dataclass(frozen=True, eq=False, repr=False)
class AutoFit(Ensemble):
    """An ensemble whose members have the structures that predicted left-out runs best.

    `hybridopt.autofit` makes one. Its `model` is the best structure, which `model.save` writes as a model file.
    Only what means the same in all members is predicted; each of the `members` has its own learned rates.
    """

    KIND = "autofit"
    record: AutoRecord

    @property
    def candidates(self) -> pd.DataFrame:
        """Every structure that was tried, the members first.

        `error` is its relative RMSE on this many left-out `runs`: its RMSE over that of the mean trajectory of the
        others. Errors count in sds of their variable, and as five at most.
        """
        rows = [(c.description, c.error, c.runs, c.fate.value, c.note) for c in self.record.tried]
        table = pd.DataFrame(rows, columns=["structure", "error", "runs", "outcome", "note"])
        return table.astype({"error": float})

    def model_text(self) -> str:
        """The best structure as a model file, with a comment that says what it is."""
        about = f"Found by autofit: {self.record.tried[0].description}."
        return "".join(f"# {line}\n" for line in textwrap.wrap(about, _LINE)) + self.model.to_toml()

    @property
    def error(self) -> float:
        """As in `candidates`, for the whole result. The same runs chose them, so `validate` is the fair test."""
        return self.record.error

    @property
    def beats_baseline(self) -> bool:
        """Whether it predicted the left-out runs better than the mean trajectory of the others."""
        return self.error < 1

    def _contents(self) -> Contents:
        return super()._contents()._replace(candidates=self.candidates, model_text=self.model_text())
