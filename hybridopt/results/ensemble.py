"""Several fits that predict together."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import pandas as pd

from ..base.records import EMPTY, Record, require
from ..base.status import Status
from ..model.experiment import Experiment
from ..model.kinship import common_names, share_a_vessel
from ..model.model import Model
from ..model.rules import Rule
from ..prediction.interface import models_of
from ..uncertainty.identity import Identity
from ..uncertainty.noise import Noise
from .contents import Contents
from .discrepancy import Discrepancy
from .evidence import Evidence
from .fit import Fit, FitRecord
from .parameters import Estimated, bounds_reached
from .predictor import Balances, Predictor


@dataclass(frozen=True, eq=False, kw_only=True)
class EnsembleRecord(Record, Balances):
    """The content of an `Ensemble`: a `Result`."""

    members: Sequence[FitRecord]
    left_out: Sequence[str] = ()
    status: Status
    message: str
    wsse: float
    runs: Sequence[str]
    identities: Sequence[Identity] = ()
    bootstrap: bool = False  # whether each member had its own draw of the runs
    pooled_calibration: float = 1.0
    persistence: float = 1.0
    discrepancy: Discrepancy | None = None
    evidence: Evidence = EMPTY

    def _check(self) -> None:
        require(self.members and share_a_vessel(models_of(self)), "expected members that share a vessel.")
        require(self.pooled_calibration > 0, "pooled_calibration must be positive.")
        require(0 <= self.persistence <= 1, "persistence must be from 0 to 1.")
        require(self.evidence.keys() <= self.model.observe.keys(), "evidence does not match the model.")

    @cached_property
    def common(self) -> set[str]:
        """The variables that mean the same in every member. No others are pooled."""
        return common_names(models_of(self)) | set(self.model.observe)

    @property
    def model(self) -> Model:
        return self.members[0].model

    @property
    def unknowns(self) -> int:
        return self.members[0].unknowns

    def with_rules(self, rules: Sequence[Rule]) -> "EnsembleRecord":
        return replace(self, members=[member.with_rules(rules) for member in self.members])

    def noise_for(self, experiments: Sequence[Experiment]) -> Noise:
        return self.corrected_noise or Noise.mean([member.noise for member in self.members])


def sharing_courses(members: Sequence[FitRecord]) -> list[FitRecord]:
    """Each run's course is kept by the first member that has it."""
    seen: set[str] = set()
    kept = []
    for member in members:
        kept.append(replace(member, courses=member.courses.without(seen) if member.courses else None))
        seen |= set(member.runs)
    return kept


@dataclass(frozen=True, eq=False, repr=False)
class Ensemble(Predictor):
    """Predicts the mean of its members. Its intervals count their spread and each one's own uncertainty."""

    KIND = "ensemble"
    record: EnsembleRecord

    @property
    def members(self) -> list[Fit]:
        """The fits that it consists of. Each is balances alone: a Gaussian-process correction belongs to the whole."""
        return [Fit(member) for member in self.record.members]

    @property
    def balances(self) -> "Ensemble":
        """The ensemble without its Gaussian-process correction."""
        record = self.record
        if not record.discrepancy:
            return self
        own = {field.name: getattr(record, field.name) for field in fields(EnsembleRecord)}
        own["pooled_calibration"] /= record.discrepancy.share
        if record.status.succeeded:
            own["message"] = f"The balances alone, of {len(record.members)} members."
        own |= {"discrepancy": None, "evidence": {}, "wsse": record.discrepancy.balances_wsse}
        return Ensemble(EnsembleRecord(**own))

    @property
    def left_out(self) -> list[str]:
        """Why each member that was trained but is not among the `members` was left out."""
        return list(self.record.left_out)

    @property
    def variation(self) -> pd.DataFrame:
        """As `Fit.variation`, for what all members have: the root mean square of theirs."""
        tables = [member.variation for member in self.members]
        names = [name for name in tables[0].index if name in self.record.common]
        return (sum(table.loc[names] ** 2 for table in tables) / len(tables)) ** 0.5

    def parameters(self) -> pd.DataFrame:
        """As `Fit.parameters`, for those that all members have: their mean, with their spread counted in the sd."""
        variables = self.model.variables
        names = [
            name for name in variables.estimated if name in self.record.common - variables.effects.keys()
        ]
        each = [Estimated.of(member.system, member.posterior, names) for member in self.record.members]
        return Estimated.pooled(each, self.record.bootstrap).table(self.model)

    def _contents(self) -> Contents:
        parameters = self.parameters()
        at_bounds = bounds_reached(self.model, parameters)
        return Contents(parameters, self.variation, at_bounds=at_bounds, left_out=self.left_out)
