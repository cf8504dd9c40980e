"""Predictions and simulated data from a model that has nothing to learn."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..base.records import require
from ..data.headers import Header
from ..data.read import Data, as_runs
from ..data.runs import Runs, Series
from ..dynamics.grid import Grid
from ..dynamics.system import System
from ..model.experiment import Experiment
from ..model.lookup import Lookup
from ..model.model import Model
from .observations import default_sd
from .predictor import Forecast, Noise, Predictor
from .result import trajectories


class Unfitted(Predictor):
    """A model at its stated parameter values."""

    _data: System
    converged, message, training_runs, training_wsse = True, "The model was not fitted.", [], np.nan

    @property
    def model(self) -> Model:
        return self._data.model

    def _noise(self, experiments: Sequence[Experiment] = ()) -> Noise:
        default = default_sd(self.model, experiments)
        return Noise(default, default, 0 * default)

    def _forecast(
        self, experiments: Sequence[Experiment], grid: Grid, refined: bool, uncertain: bool
    ) -> Forecast:
        start = np.array([experiment.start for experiment in experiments])
        return Forecast(self._data.graph.reported_names, trajectories(self._data, grid, start)[1])


def as_predictor(source: Model | Predictor) -> Predictor:
    require(
        isinstance(source, Model | Predictor),
        f"expected a model or a fit, but got {source!r:.60}. Load it first.",
    )
    return Unfitted(System.of(source)) if isinstance(source, Model) else source


def predict(
    source: Model | Predictor, data: Data, *, times: Sequence[float] | int | None = None
) -> pd.DataFrame:
    """As `Fit.predict`, but a mechanistic model needs no fit."""
    return as_predictor(source).predict(data, times=times)


def simulate(source: Model | Predictor, design: Data, *, noise: float = 1.0, seed: int = 0) -> Runs:
    """Simulated runs: the design's rows, with a measurement `X` and its noise-free `X_true` on each.

    The noise is Gaussian, with `noise` times the sd and with the correlations that the model states.
    """
    predictor, rng, simulated = as_predictor(source), np.random.default_rng(seed), []
    model = predictor.model
    runs = as_runs(design, model)
    table = predictor.predict(runs, intervals=False)
    for run, (_, rows) in zip(runs, table.groupby("run", sort=False)):
        run = Lookup(model, run).run
        # A prediction has one row per time; the design may have several (replicates), or earlier ones.
        index = np.unique(run.time, return_inverse=True)[1] - (len(np.unique(run.time)) - len(rows))
        filled = np.flatnonzero(index >= 0)
        draws = (
            rng.normal(size=(len(filled), len(model.observe)))
            @ np.linalg.cholesky(model.variables.correlation).T
        )
        added = {}
        for (name, entry), draw in zip(model.observe.items(), draws.T):
            true = rows[name].to_numpy()[index[filled]]
            added[name] = true + noise * draw * ((entry.sd or 0) + (entry.relative_sd or 0) * np.abs(true))
            added[f"{name}_true"] = true
        new = [
            Series(Header(k, k, None), "the simulation", filled, v, np.zeros(len(v), bool))
            for k, v in added.items()
        ]
        simulated.append(replace(run, series=(*(s for s in run.series if s.header.name not in added), *new)))
    return Runs(simulated)
