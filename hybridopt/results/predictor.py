"""What users can do with every result: predict, compare with data, score and save."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..assessment import scores
from ..base import files
from ..base.errors import quietly
from ..base.status import Status
from ..data.read import Data, as_runs
from ..data.runs import Run, Runs
from ..dynamics.grid import Grid
from ..model.adapting import adapted
from ..model.discrepancy import Correction
from ..model.experiment import Experiment, bind
from ..model.model import Model
from ..prediction import tables
from ..prediction.draws import Sampling, draws_table
from ..prediction.forecast import Forecast
from ..prediction.forecasting import free_forecast
from ..prediction.interface import Result
from ..prediction.overrides import following, to_predict
from ..prediction.update import Update
from ..uncertainty.identity import Identity, training_run
from ..uncertainty.intervals import LEVEL, require_level
from ..uncertainty.noise import Noise
from .contents import Contents
from .discrepancy import Discrepancy, no_table
from .evidence import Evidence, evidence_of, evidence_table
from .groups import groups_table
from .saved import saved_text


class Balances:
    """The part of a `Result` that predicts by its members' balances, and their correction."""

    discrepancy: Discrepancy | None

    @property
    def correction(self) -> Correction | None:
        return self.discrepancy.correction if self.discrepancy else None

    @property
    def corrected_noise(self) -> Noise | None:
        return self.discrepancy.noise if self.discrepancy else None

    def forecast(
        self: Result,
        experiments: Sequence[Experiment],
        grid: Grid,
        *,
        refined: bool,
        uncertain: bool,
        rough: bool = False,
    ) -> Forecast:
        return free_forecast(self, experiments, grid, refined, uncertain, rough)


@dataclass(frozen=True, eq=False, repr=False)
class Predictor:
    """The common part of a fit, an ensemble and a lagged fit.

    `record` is its content, as the other packages read it. It is not public API.
    """

    KIND: ClassVar[str]  # its name in a saved file
    record: Result

    @property
    def model(self) -> Model:
        """The model that was fitted, with its parameters' first guesses and not their estimates."""
        return self.record.model

    @property
    def status(self) -> Status:
        """How training ended."""
        return self.record.status

    @property
    def converged(self) -> bool:
        """Whether training ended as it was asked to. If not, every prediction warns."""
        return self.record.status.succeeded

    @property
    def message(self) -> str:
        """How training ended, in plain words."""
        return self.record.message

    @property
    def training_runs(self) -> list[str]:
        """The names of the runs that it was trained on."""
        return list(self.record.runs)

    @property
    def training_wsse(self) -> float:
        """The mean of (error/sd)² on the training runs, from the start values that training refined."""
        return self.record.wsse

    @property
    def noise(self) -> pd.DataFrame:
        """Each observed variable's noise as the intervals take it: estimated, or as stated if that is enough."""
        return self.record.noise_for([]).table(self.model)

    @property
    def balances(self) -> "Predictor":
        """The result without its Gaussian-process correction."""
        return self

    @property
    def explained(self) -> pd.DataFrame:
        """How much of each variable the balances explain, for a result of `autofit` or with a `discrepancy`.

        `balances`, `regression` and `combined` are R² on left-out runs: of the balances alone, of a Gaussian process
        that knows none, and of the result. `weight` is that of the balances in the result, near the training runs.
        """
        found = getattr(self.record, "discrepancy", None)
        return found.table() if found else no_table()

    @property
    def evidence(self) -> pd.DataFrame:
        """Each observed variable's errors on left-out runs. It is empty if the result was not validated.

        `relative_rmse` is the `rmse` over that of the mean trajectory, and `late_rmse` is that of each run's last
        third. If these `runs` also `chose_structure`, the errors are somewhat too small. They come from `autofit`,
        `Validation.refit` or the command `fit --test`, are saved with the result, and decide whether a plan is
        `trusted`.
        """
        return evidence_table(evidence_of(self.record))

    @property
    def groups(self) -> pd.DataFrame:
        """How the groups differ, for a model with a `group` input: a row for each group and each `name` that varies.

        `value` is a factor on the common value or a shift of it, as `effect` says, with a 95 % interval. `between_sd`
        is the sd between groups, of the factor's logarithm or of the shift. The group "(new)" is one not yet run.
        """
        return groups_table(self.record)

    @property
    def mode(self) -> str:
        """Either "one-step", if a prediction uses the measurements before it, or "free"."""
        variables = self.model.variables
        looks_back = variables.measured or (variables.lagged and variables.lagged.mode == "one-step")
        return "one-step" if looks_back else "free"

    def predict(
        self,
        data: Data,
        *,
        times: Sequence[float] | int | None = None,
        intervals: bool = True,
        refined: bool = False,
        update: bool = False,
        level: float = LEVEL,
    ) -> pd.DataFrame:
        """One row per run and time, with each state, observed value and learned output.

        data:      the runs' start values, feeds and inputs: `Runs`, a path or a DataFrame
        times:     other times than the data's, or a number of evenly spaced ones to add
        intervals: add prediction intervals for a new measurement (`X_lower`, `X_upper`) and for the true value
                   (`X_true_lower`, `X_true_upper`)
        refined:   start training runs from the start values that training refined, not from their first row
        update:    use all of each run's measurements to estimate its states and how it differs from other runs,
                   and forecast the rest from there. It adds the columns `known` (up to the last measurement),
                   `implausible` (that row's outliers, which were left out) and `unusual_run`.
        level:     the probability that an interval holds the value

        Raises an `InputError` if the data lack something that the model reads, and a `SolveError` that
        names the variable, the run and the time if a simulation fails.

        Example:
            table = fit.predict("runs.csv", times=50)
        """
        require_level(level)
        record, experiments = self._prepared(data)
        if not update:
            return tables.predicted(
                record, experiments, times, intervals=intervals, refined=refined, level=level
            )
        parts = [Update.reported_at(record, own, times).table(intervals, level) for own in experiments]
        return pd.concat(parts, ignore_index=True)

    def sample(
        self,
        data: Data,
        draws: int = 200,
        seed: int = 0,
        *,
        times: Sequence[float] | int | None = None,
        refined: bool = False,
        update: bool = False,
        noise: bool = False,
    ) -> pd.DataFrame:
        """Whole trajectories that the runs may take, as `predict`'s table with a column `draw` and no intervals.

        draws: how many. Each is simulated with its own estimates, start values and random effects. Within a draw,
               the runs share the estimates and the model's own error.
        seed:  the same seed gives the same draws
        noise: add measurement noise to the observed variables, which are otherwise the true values

        The other arguments and the errors are those of `predict`. A draw that cannot be simulated has no values,
        and comes with a warning.

        Example:
            drawn = fit.sample(recipe, draws=1000).groupby("draw")
            chance = ((drawn["P"].last() >= 5) & (drawn["S"].max() <= 20)).mean()
        """
        options = Sampling(draws, seed, refined, update, noise)
        record, experiments = self._prepared(data)
        parts = [draws_table(record, own, times, options) for own in experiments]
        return pd.concat(parts, ignore_index=True)

    def compare(self, data: Data, *, intervals: bool = False, refined: bool = False) -> pd.DataFrame:
        """One row per measured value: run, time, variable, measured, sd and predicted.

        With `intervals` it has `lower` and `upper` too. The other arguments and errors are those of `predict`.
        """
        return tables.compared(*self._prepared(data), refined=refined, intervals=intervals)

    def score(
        self,
        data: Data,
        *,
        by: str | Sequence[str] = ("run", "variable"),
        intervals: bool = False,
        refined: bool = False,
    ) -> pd.DataFrame:
        """WSSE, MSE, RMSE, RMSE over the measured range (nrmse) and R².

        data:      runs with measurements
        by:        a row for each "run", "variable" or both; `()` gives one row for everything
        intervals: add `coverage`, the share of values within the 95 % intervals
        refined:   as for `predict`

        Raises what `predict` does, and an `InputError` if nothing was measured.

        Example:
            fit.score(test, by="variable", intervals=True)
        """
        return scores.score_table(self.compare(data, intervals=intervals, refined=refined), by)

    def wsse(self, data: Data) -> float:
        """The mean of (error/sd)² over all measured values. Near 1, the errors are at the noise level."""
        return float(self.score(data, by=())["wsse"].iloc[0])

    def criteria(self, data: Data) -> pd.Series:
        """WSSE, MSE, AICc (lower is better), BIC (higher is better) and RSSE on these runs."""
        return scores.criteria(self.compare(data, refined=True), self.record.unknowns)

    def save(self, path: files.PathLike) -> None:
        """Write versioned JSON, which `hybridopt.load` reads. Raises an `InputError` if it cannot."""
        files.write(path, saved_text(self.KIND, self.record))

    @cached_property
    def contents(self) -> Contents:
        """What reports show of it. It is not public API."""
        contents = self._contents()
        found = getattr(self.record, "discrepancy", None)
        return contents._replace(explained=found.table(), discrepancy=found.summary()) if found else contents

    def _contents(self) -> Contents:
        return Contents()

    def _prepared(self, data: Data) -> tuple[Result, list[Experiment]]:
        runs = as_runs(data, self.model)
        record = following(self.record, runs)
        return record, to_predict(record, runs)

    def __repr__(self) -> str:
        state = "" if self.converged else "NOT CONVERGED. "
        return (
            f"{type(self).__name__} of '{self.model.name}' on {len(self.training_runs)} runs: "
            f"training WSSE {self.training_wsse:.4g}. {state}{self.message}"
        )


def with_evidence(result: Predictor, evidence: Evidence) -> Predictor:
    """For each of these variables, it takes the place of what the result had, unless that is worse on more runs."""
    record: Any = result.record
    both = dict(evidence_of(record))
    for name, new in evidence.items():
        old = both.get(name, new)
        if old.runs <= new.runs or (old.relative_rmse or 0) <= (new.relative_rmse or 0):
            both[name] = new
    ordered = {name: both[name] for name in result.model.observe if name in both}
    return replace(result, record=replace(record, evidence=ordered))


def model_of(source: Model | Predictor) -> Model:
    """The model itself, or the one that was fitted."""
    return source if isinstance(source, Model) else source.model


def model_for(source: Model | Predictor, runs: Runs) -> Model:
    """As `model_of`. It takes its feeding rules from these runs, and its categories if it was not fitted."""
    return adapted(source, runs) if isinstance(source, Model) else following(source.record, runs).model


def was_trained_on(source: Predictor, run: Run) -> bool:
    """Whether all of this run's scored values were training data. Its held-out end does not count."""
    record = source.record
    with quietly():
        (experiment,) = bind(model_for(source, Runs([run])), Runs([run]))
    known = training_run(experiment, record.runs, record.identities)
    if known is None or run.scored_after > -np.inf:
        return False
    return not record.identities or record.identities[known] == Identity.of(experiment)


def experiments_of(model: Model, data: Data) -> list[Experiment]:
    """Whatever a user passes for data, as this model sees it."""
    return bind(model, as_runs(data, model))
