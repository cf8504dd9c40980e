"""Predictions and simulated data from a model that has nothing to learn."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..base.errors import listed, warn
from ..base.records import require
from ..base.status import Status
from ..data.headers import Header
from ..data.read import Data, as_runs
from ..data.runs import Runs
from ..data.series import Series
from ..dynamics.system import System
from ..model.experiment import Experiment
from ..model.model import Model
from ..model.rules import Rule, with_rules
from ..prediction.top_ups import with_volumes
from ..uncertainty.intervals import LEVEL
from ..uncertainty.noise import Noise
from ..uncertainty.readings import default_sd
from ..uncertainty.starts import StartRule
from .predictor import Balances, Predictor


class Unfitted(Balances):
    """A model at its stated parameter values: a `Result`, and its own only `Member`."""

    status = Status.NOTHING_TO_ESTIMATE
    message = "The model was not fitted."
    runs = identities = ()
    wsse = np.nan
    unknowns = 0
    bootstrap = False
    calibration = pooled_calibration = persistence = 1.0
    posterior = region = envelope = variation = model_error = resolution = courses = discrepancy = None
    between_groups = None

    def __init__(self, model: Model) -> None:
        self.model = model
        self.system = System.of(model)
        self.start_rule = StartRule(model=model)
        self.members = [self]

    def with_rules(self, rules: Sequence[Rule]) -> "Unfitted":
        return Unfitted(with_rules(self.model, rules))

    def noise_for(self, experiments: Sequence[Experiment]) -> Noise:
        return Noise.stated(self.model, default_sd(self.model, experiments))


def as_predictor(source: Model | Predictor) -> Predictor:
    """A fit as it is, or a mechanistic model at its stated values."""
    is_known = isinstance(source, Model | Predictor)
    require(is_known, f"expected a model or a fit, but got {source!r:.60}. Load it first.")
    if (
        isinstance(source, Model)
        and source.discrepancy
        and (source.reactions or source.states)
        and not source.learn
    ):
        warn(
            f"the model was not fitted, so these are its balances alone, with no discrepancy for "
            f"{listed(source.discrepancy)}. Fit it, and use the fit."
        )
    return Predictor(Unfitted(source)) if isinstance(source, Model) else source


def predict(
    source: Model | Predictor,
    data: Data,
    *,
    times: Sequence[float] | int | None = None,
    update: bool = False,
    level: float = LEVEL,
) -> pd.DataFrame:
    """As `Fit.predict`, but a mechanistic model needs no fit.

    source: a fit of any kind, or a model with no learned part
    data:   the runs' start values, feeds and inputs
    times:  other times than the data's, or a number of evenly spaced ones to add
    update: use the runs' measurements so far, which adapts the first row and whatever has `estimate = true`
    level:  the probability that an interval holds the value

    Raises what `Fit.predict` does, and an `InputError` for a model whose learners were not fitted.

    Example:
        ho.predict(model, pd.DataFrame({"time": [0, 5, 10], "F": 0.1}))
    """
    return as_predictor(source).predict(data, times=times, update=update, level=level)


def simulate(source: Model | Predictor, design: Data, *, noise: float = 1.0, seed: int = 0) -> Runs:
    """Simulated runs: the design's rows, with a measurement `X` and its noise-free `X_true` on each.

    source: a mechanistic model or a fit
    design: the runs' times, start values, feeds and inputs. A top-up becomes the boluses that it comes to.
    noise:  a factor on the sds that the model states; its correlations hold too
    seed:   of the noise

    Raises what `predict` does.

    Example:
        runs = ho.simulate(model, pd.DataFrame({"time": range(10), "F": 0.1}), seed=1)
    """
    predictor = as_predictor(source)
    rng = np.random.default_rng(seed)
    simulated = []
    model = predictor.model
    root = np.linalg.cholesky(model.variables.correlation)
    runs = Runs(with_volumes(predictor.record, run) for run in as_runs(design, model))
    table = predictor.predict(runs, intervals=False)
    for run, (_, rows) in zip(runs, table.groupby("run", sort=False)):
        run = run.mapped(model.columns)
        # A prediction has one row per time; the design may have several (replicates), or earlier ones.
        index = np.unique(run.time, return_inverse=True)[1] - (len(np.unique(run.time)) - len(rows))
        filled = np.flatnonzero(index >= 0)
        draws = rng.normal(size=(len(filled), len(model.observe))) @ root.T
        added = {}
        for name, own, draw in zip(model.observe, model.variables.noise, draws.T):
            true = rows[name].to_numpy()[index[filled]]
            error = noise * draw * (own.absolute + own.relative * np.abs(true))
            added[name] = own.restored(own.transformed(true) + error)
            added[f"{name}_true"] = true
        new = [
            Series(Header(k, k, None), "the simulation", filled, v, np.zeros(len(v), bool))
            for k, v in added.items()
        ]
        new = [s.taken(np.arange(len(filled)), filled) for s in new]  # a result is blank before harvest
        simulated.append(replace(run, series=(*(s for s in run.series if s.header.name not in added), *new)))
    return Runs(simulated)
