"""Sets a result's predictions beside the readings and the baseline, for a `Verdict`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..base.errors import SolveError
from ..base.records import require
from ..data.runs import Runs
from ..dynamics.grid import Grid
from ..model.experiment import Experiment
from ..prediction import tables
from ..prediction.doubts import Doubt, doubts_of
from ..prediction.interface import Result
from ..prediction.overrides import following, to_predict
from ..uncertainty.readings import Readings
from .baseline import mean_trajectory
from .regression import regressed
from .verdict import Verdict


def assessed(
    result: Result,
    experiments: Sequence[Experiment],
    training: Sequence[Experiment],
    refined: bool = False,
    with_regression: bool = False,
) -> tuple[pd.DataFrame, list[Doubt]]:
    """Each reading after its run's start, beside its prediction and the mean of the `training` runs.

    The regression on those runs takes time, and is fair only for others.
    """
    model = result.model
    grid = Grid.of(model, experiments)
    forecast = result.forecast(experiments, grid, refined=refined, uncertain=True, rough=refined)
    readings = Readings.of(model, experiments, grid, result.noise_for(experiments).default)
    baseline = mean_trajectory(training, readings.measured)
    table = tables.comparison_table(result, experiments, grid, forecast)
    table = table.assign(baseline=baseline, baseline_sd=readings.sd_in_own_unit(baseline))
    if with_regression:
        values = regressed(result, experiments, training)
        sd = np.where(np.isnan(values), np.nan, readings.sd_in_own_unit(values))
        table = table.assign(regression=values, regression_sd=sd)
    return table[~readings.measured.opening], doubts_of(result, experiments, grid, forecast)


def verdict_on(
    result: Result,
    runs: Runs,
    training: Sequence[Experiment],
    unseen: bool,
    searched: bool = False,
    with_regression: bool = True,
) -> Verdict:
    """Training runs start from the values that training refined. Raises a `SolveError` if every run fails."""
    if len(result.runs) == 1 and not unseen:  # its only run would be its own baseline
        training = []

    def parts_of(some: Runs) -> list[tuple[pd.DataFrame, list[Doubt]]]:
        ruled = following(result, some)
        return [assessed(ruled, to_predict(ruled, some), training, not unseen, unseen and with_regression)]

    failed = []
    try:
        parts = parts_of(runs)
    except SolveError:
        parts = []
        for name in runs.names:
            try:
                parts += parts_of(runs[[name]])
            except SolveError:
                failed.append(name)
        if not parts:
            raise
    compared = pd.concat([table for table, _ in parts], ignore_index=True)
    require(len(compared), "the runs hold no measurement after their start. Check the column names.")
    caveats = []
    if 0 < len(training) < len(result.runs):
        share = f"{len(training)} of the {len(result.runs)}"
        caveats.append(f"The baseline has only {share} training runs. Pass them all.")
    doubts = [doubt for _, own in parts for doubt in own]
    continued = all(run.scored_after > -np.inf for run in runs)
    return Verdict(compared, doubts, result, unseen, failed, caveats, continued, searched)
