"""Learners over past rows: the parallel hybrid (Lee et al.) and the FIR, AR and ARX reference models.

Both predict a correction to a base: the balances' prediction for a hybrid, and zero for a reference model.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from ..base.errors import SolveError
from ..base.records import EMPTY, Record, require
from ..base.status import Status
from ..data.read import Data
from ..data.runs import Run
from ..dynamics.grid import Grid
from ..learners import Regression
from ..model.experiment import Experiment
from ..model.model import Model
from ..model.rules import Rule
from ..prediction.forecast import Forecast
from ..prediction.region import Region
from ..uncertainty.identity import Identity
from ..uncertainty.noise import Noise
from .contents import Contents
from .evidence import Evidence
from .fit import Fit, FitRecord
from .lagged_rows import LaggedRows, feature_names, lagged_table
from .predictor import Predictor, experiments_of

_RUNAWAY = 1e100  # beyond any physical quantity, and still safe to square


@dataclass(frozen=True, eq=False, kw_only=True)
class LaggedRecord(Record):
    """The content of a `LaggedFit`: a `Result`."""

    bootstrap: ClassVar[bool] = False
    pooled_calibration: ClassVar[float] = 1.0
    persistence: ClassVar[float] = 1.0
    correction: ClassVar[None] = None

    model: Model
    base: FitRecord | None = None
    regression: Regression
    region: Region
    noise: Noise
    status: Status
    message: str
    wsse: float
    runs: Sequence[str]
    identities: Sequence[Identity] = ()
    evidence: Evidence = EMPTY

    def _check(self) -> None:
        has_its_base = self.model.variables.lagged and bool(self.base) == bool(self.model.parallel)
        require(has_its_base, "base does not match the model.")
        features = feature_names(self.model)
        inputs = {len(features), len(self.regression.inputs), self.region.directions.shape[1]}
        outputs = {len(self.model.observe), len(self.regression.outputs), len(self.noise.default)}
        require(len(inputs) == len(outputs) == 1, "regression does not match the model.")

    @property
    def members(self) -> Sequence[FitRecord]:
        return [self.base] if self.base else []

    @property
    def unknowns(self) -> int:
        return len(self.regression.weights) + (self.base.unknowns if self.base else 0)

    def with_rules(self, rules: Sequence[Rule]) -> "LaggedRecord":
        """It follows only those that it was trained with, since its learner corrects the balances as they were."""
        return self

    def noise_for(self, experiments: Sequence[Experiment]) -> Noise:
        return self.noise

    def forecast(
        self,
        experiments: Sequence[Experiment],
        grid: Grid,
        *,
        refined: bool,
        uncertain: bool,
        rough: bool = False,
    ) -> Forecast:
        """Its intervals are those of the training errors, which are in the noise, so the variance is zero."""
        observed = list(self.model.observe)
        if self.base:
            base = self.base.forecast(experiments, grid, refined=False, uncertain=False, rough=rough)
        else:
            base = Forecast(observed, np.zeros((len(grid), len(observed))))
        runs = []
        for run, experiment in enumerate(experiments):
            rows = LaggedRows(self.model, experiment, self.base)
            runs.append(rows.corrections(self.regression, grid.time[grid.span(run)]))
        corrections, inputs = map(np.vstack, zip(*runs))
        runaway = ~(np.abs(corrections) < _RUNAWAY).all(axis=1)
        if runaway.any():
            place = grid.place(int(runaway.argmax()))
            message = f"the learner's own predictions run away in {place}. Use one-step mode."
            raise SolveError(message, Status.NOT_FINITE)
        values = base.values.copy()
        values[:, base.columns(observed)] += corrections
        variance = np.zeros(values.shape) if uncertain else None
        return Forecast(base.names, values, variance, base.outside | self.region.outside(inputs))


@dataclass(frozen=True, eq=False, repr=False)
class LaggedFit(Predictor):
    """A fitted parallel hybrid or reference model. Its `mode` says whether it looks one step ahead or runs free."""

    KIND = "lagged"
    record: LaggedRecord

    @property
    def base(self) -> Fit | None:
        """The fit of the balances alone, for a parallel hybrid."""
        return Fit(self.record.base) if self.record.base else None

    @property
    def regression(self) -> Regression:
        """The learner, as a function of its current and lagged inputs."""
        return self.record.regression

    def table(self, data: Data) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The learner's inputs and targets on these runs: the rows in which nothing is missing."""
        return lagged_table(self.model, experiments_of(self.model, data), self.record.base)

    def _inputs(self, run: Run) -> pd.DataFrame:
        return self.table(run)[0]

    def _contents(self) -> Contents:
        of_base = self.base.contents if self.base else Contents()
        return of_base._replace(history=pd.DataFrame(), lagged=(self.regression, self._inputs))
