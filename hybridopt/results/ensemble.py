"""Several fits that predict together."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..base.errors import SolveError
from ..base.records import Record, require
from ..base.status import Status
from ..dynamics.grid import Grid
from ..model.experiment import Experiment
from ..model.model import Model
from .fit import Fit, FitRecord
from .forecast import Forecast
from .identity import Identity
from .noise import Noise
from .pooling import pooled, pooled_variance, without_diverged
from .posterior import parameter_table
from .predictor import Predictor


@dataclass(frozen=True, eq=False, kw_only=True)
class EnsembleRecord(Record):
    """The content of an `Ensemble`: a `Result`."""

    members: Sequence[FitRecord]
    left_out: Sequence[str] = ()
    status: Status
    message: str
    wsse: float
    runs: Sequence[str]
    identities: Sequence[Identity] = ()
    bootstrap: bool = False  # whether each member had its own draw of the runs

    def _check(self) -> None:
        require(len({member.model for member in self.members}) == 1, "expected members of one model.")

    @property
    def model(self) -> Model:
        return self.members[0].model

    @property
    def unknowns(self) -> int:
        return self.members[0].unknowns

    def noise_for(self, experiments: Sequence[Experiment]) -> Noise:
        return Noise.mean([member.noise for member in self.members])

    def forecast(
        self, experiments: Sequence[Experiment], grid: Grid, *, refined: bool, uncertain: bool
    ) -> Forecast:
        each = [attempted(member, experiments, grid, refined, uncertain) for member in self.members]
        return self.combined(each, experiments, grid, refined=refined, uncertain=uncertain)

    def combined(
        self,
        each: Sequence[Forecast | SolveError],
        experiments: Sequence[Experiment],
        grid: Grid,
        *,
        refined: bool,
        uncertain: bool,
    ) -> Forecast:
        """The members' forecasts pooled run by run, so that one run cannot change another's prediction."""
        parts = []
        for run, experiment in enumerate(experiments):
            found: list[Forecast | SolveError] = []
            # A member that a bootstrap kept from a run knows nothing of that run's own values.
            knows = [member.start_rule.has_estimate_for(experiment) for member in self.members]
            for member, whole, knowing in zip(self.members, each, knows):
                if any(knows) and not knowing:
                    continue
                if isinstance(whole, Forecast):
                    found.append(whole.at(grid.span(run)))
                else:  # it may have failed on another run
                    found.append(attempted(member, [experiment], grid.only(run), refined, uncertain))
            kept = without_diverged(found, list(self.model.observe), experiment.name)
            parts.append(pooled(kept, self.bootstrap))
        return Forecast.joined(parts)


def attempted(
    member: FitRecord, experiments: Sequence[Experiment], grid: Grid, refined: bool, uncertain: bool
) -> Forecast | SolveError:
    """A member's forecast, or why it has none."""
    try:
        return member.forecast(experiments, grid, refined=refined, uncertain=uncertain)
    except SolveError as error:
        return error


@dataclass(frozen=True, eq=False, repr=False)
class Ensemble(Predictor):
    """Predicts the mean of its members. Its intervals count their spread and each one's own uncertainty."""

    KIND = "ensemble"
    record: EnsembleRecord

    @property
    def members(self) -> list[Fit]:
        """The fits that it consists of."""
        return [Fit(member) for member in self.record.members]

    @property
    def left_out(self) -> list[str]:
        """Why each member that was trained but is not among the `members` was left out."""
        return list(self.record.left_out)

    def parameters(self) -> pd.DataFrame:
        """As `Fit.parameters`: the members' mean, with their spread counted in the sd."""
        tables = [member.parameters() for member in self.members]
        values = np.array([table["value"] for table in tables])
        variances = np.array([table["sd"] ** 2 for table in tables])
        sd = np.sqrt(pooled_variance(values, variances, self.record.bootstrap))
        widened_by = np.mean([m.posterior.widening if m.posterior else 1.0 for m in self.record.members])
        by_most = np.mean([table["determined"] for table in tables], axis=0) > 0.5
        determined = by_most & (sd < np.maximum(abs(values).mean(axis=0), 1e-300))
        return parameter_table(
            self.model, list(tables[0].index), values.mean(axis=0), sd, float(widened_by), determined
        )
