"""The result of fitting balances to runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import casadi as ca
import numpy as np
import pandas as pd

from ..base.records import EMPTY, Array, Record, plain, require
from ..base.status import Status
from ..dynamics.system import System
from ..learners import Regression
from ..learners.regression import linked
from ..model.experiment import Experiment
from ..model.model import Model
from ..model.rules import Rule, with_rules
from ..prediction.courses import Courses
from ..prediction.envelope import Envelope
from ..prediction.region import Region
from ..uncertainty.between_groups import BetweenGroups
from ..uncertainty.first_rows import FirstRows
from ..uncertainty.identity import Identity
from ..uncertainty.noise import Noise
from ..uncertainty.posterior import Posterior
from ..uncertainty.starts import StartPosterior, StartRule
from ..uncertainty.variation import Variation, rate_entries
from .contents import Contents
from .discrepancy import Discrepancy
from .evidence import Evidence
from .parameters import Estimated, bounds_reached, covariance_of
from .predictor import Balances, Predictor

_NUDGE = 1e-6  # of a learner's raw output
_SAME_MINIMUM = 0.01  # of the objective; a network's flat valleys leave starts about this far apart


@dataclass(frozen=True, eq=False)
class Start(Record):
    """One of several starts. A failed one has no objective."""

    seed: int
    converged: bool
    message: str
    objective: float | None = None
    wsse: float | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class FitRecord(Record, Balances):
    """The content of a `Fit`: a `Result`, and its own only `Member`."""

    bootstrap: ClassVar[bool] = False
    persistence: ClassVar[float] = 1.0

    system: System
    status: Status
    message: str
    method: str
    wsse: float
    points: float
    runs: Sequence[str]
    identities: Sequence[Identity] = ()
    run_starts: Array  # (runs, states): as training left them
    informed: Array | None = None  # see `StartRule`
    start_posterior: StartPosterior | None = None
    first_rows: FirstRows | None = None
    variation: Variation | None = None  # the random effects
    model_error: Variation | None = None
    between_groups: BetweenGroups | None = None
    calibration: float = 1.0  # the factor on a forecast's variance; see `uncertainty/calibration.py`
    resolution: Array | None = None  # see `Objective.resolution`
    noise: Noise
    decay: float | None = None
    group_decay: Mapping[str, float] = EMPTY
    validation_wsse: float | None = None
    posterior: Posterior | None = None
    region: Region | None = None
    envelope: Envelope | None = None
    courses: Courses | None = None
    discrepancy: Discrepancy | None = None
    evidence: Evidence = EMPTY
    starts: Sequence[Start] = ()
    history: Array  # (iterations, 3): seconds, training and validation WSSE; -1 stands for none

    def _check(self) -> None:
        model = self.model
        inputs = sum(len(block.inputs) for block in model.learn.values())
        states = len(model.variables.integrated)
        columns = 2 + states + len(model.variables.signals)
        starts, courses = self.start_posterior, self.courses
        matches = {
            "run_starts": self.run_starts.shape == (len(self.runs), len(model.variables.integrated)),
            "identities": len(self.identities) in (0, len(self.runs)),
            "informed": self.informed is None or self.informed.shape == self.run_starts.shape,
            "resolution": self.resolution is None or self.resolution.shape == self.system.state_scale.shape,
            "start_posterior": not starts or starts.suits(self.run_starts, self.system.theta),
            "variation": not self.variation or max(self.variation.entries) < self.system.p.size,
            "model_error": not self.model_error or max(self.model_error.entries) < self.system.p.size,
            "first_rows": not self.first_rows or self.first_rows.mean.shape == self.system.state_scale.shape,
            "courses": not courses or (courses.states, courses.table.shape[1]) == (states, columns),
            "evidence": self.evidence.keys() <= model.observe.keys(),
            "calibration": self.calibration > 0,
            "noise": self.noise.default.shape == (len(model.observe),),
            "posterior": not self.posterior or self.posterior.scale.shape == self.system.theta.shape,
            "region": (self.region.directions.shape[1] if self.region else 0) == inputs,
            "envelope": (self.envelope.low.shape[1] if self.envelope else 0) == inputs,
        }
        for name, matching in matches.items():
            require(matching, f"{name} does not match the model.")

    @property
    def model(self) -> Model:
        return self.system.model

    @property
    def members(self) -> Sequence["FitRecord"]:
        return [self]

    @property
    def pooled_calibration(self) -> float:
        return self.discrepancy.share if self.discrepancy else 1.0

    @property
    def unknowns(self) -> int:
        per_run = sum(entry.estimate_initial for entry in self.model.variables.integrated.values())
        return len(self.system.theta) + per_run * len(self.runs)

    @property
    def start_rule(self) -> StartRule:
        return StartRule(
            model=self.model,
            runs=self.runs,
            identities=self.identities,
            fitted=self.run_starts,
            informed=self.informed,
            posterior=self.start_posterior,
            noise=self.noise,
            first_rows=self.first_rows,
        )

    def with_rules(self, rules: Sequence[Rule]) -> "FitRecord":
        model = with_rules(self.model, rules)
        courses = self.courses and self.courses.on(self.model.variables.signals, model.variables.signals)
        return replace(self, system=replace(self.system, model=model), courses=courses)

    def noise_for(self, experiments: Sequence[Experiment]) -> Noise:
        return self.corrected_noise or self.noise


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Predictor):
    """A model with fitted parameters and weights. `hybridopt.fit` makes one and `hybridopt.load` reads one."""

    KIND = "fit"
    record: FitRecord

    @property
    def learned(self) -> Mapping[str, Regression]:
        """Each learned block as a function of its inputs, without the effects of any group."""
        return self.record.system.learned

    @property
    def balances(self) -> "Fit":
        """The fit without its Gaussian-process correction."""
        found = self.record.discrepancy
        if not found:
            return self
        message = self.message.removesuffix(f" {found.summary()}")
        record = replace(
            self.record, discrepancy=None, evidence={}, wsse=found.balances_wsse, message=message
        )
        return Fit(record)

    @property
    def decay(self) -> float | Mapping[str, float] | None:
        """The weight decay, as given or as chosen."""
        return self.record.group_decay or self.record.decay

    @property
    def history(self) -> pd.DataFrame:
        """The time, training WSSE and validation WSSE of each iteration."""
        columns = ["seconds", "wsse", "validation_wsse"]
        table = pd.DataFrame(self.record.history.reshape(-1, 3), columns=columns)
        return table.where(table >= 0)

    @property
    def starts(self) -> pd.DataFrame:
        """Each start, failed ones too. `best` marks those within 1 % of the lowest objective."""
        columns = ["seed", "converged", "message", "objective", "wsse"]
        table = pd.DataFrame(plain(self.record.starts), columns=columns)
        table = table.astype({"objective": float, "wsse": float})
        lowest = table["objective"].min()
        return table.assign(best=table["objective"] <= (1 + _SAME_MINIMUM) * lowest + 1e-9)

    @property
    def start_values(self) -> pd.DataFrame:
        """Each training run's start values and per-run parameters, as training left them."""
        runs = pd.Index(self.record.runs, name="run")
        table = pd.DataFrame(self.record.run_starts, runs, list(self.model.variables.integrated))
        return table.drop(columns=self.model.variables.helpers)

    @property
    def variation(self) -> pd.DataFrame:
        """The random effects: by how much each parameter and learned output differs between runs.

        `steady` and `drift` are the sds of a run's own offset: over the whole run, and as it changes within it.
        An output's are in its own unit, at the centre of its learner's inputs. All are 0 if noise explains the errors.
        """
        system = self.record.system
        sd = np.zeros((len(system.p), 2))
        if variation := self.record.variation:
            sd[list(variation.entries)] = np.c_[variation.steady, variation.drift]
        slopes = np.concatenate([np.zeros(0), *map(_typical_slopes, system.learned.values())])
        names = pd.Index([*self.model.variables.estimated, *self.model.variables.outputs], name="name")
        sds = np.vstack([sd[: len(system.parameters)], sd[rate_entries(system)] * slopes[:, None]])
        return pd.DataFrame(sds, names, ["steady", "drift"]).drop(
            list(self.model.variables.effects), errors="ignore"
        )

    def parameters(self, *, weights: bool = False) -> pd.DataFrame:
        """The estimated parameters, with their sd and 95 % confidence interval.

        `determined` says whether the data determine each, and `at_bound` whether its `min` or `max` holds it. The
        interval of one that cannot be negative is log-normal. One that was held or is at its bound has none.
        With `weights`, the learners' weights are listed too, which act on standardised values, and so are any effects.
        """
        return Estimated.of(self.record.system, self.record.posterior, self._names(weights)).table(self.model)

    def covariance(self, *, weights: bool = False) -> pd.DataFrame:
        """The sandwich covariance of the estimates (Grosfils et al. 2005, Eq. 11). It is NaN for what was held.

        With `weights`, the learners' weights are listed too.
        """
        names = self._names(weights)
        every = names if weights else list(self.model.variables.estimated)
        return pd.DataFrame(covariance_of(self.model, self.record.posterior, len(every)), every, every).loc[
            names, names
        ]

    def correlation(self, *, weights: bool = False) -> pd.DataFrame:
        """The correlations of the estimates. Near ±1, the data cannot tell two parameters apart.

        With `weights`, the learners' weights are listed too.
        """
        covariance = self.covariance(weights=weights)
        sd = np.sqrt(covariance.to_numpy().diagonal())
        return covariance / np.outer(sd, sd)

    def _contents(self) -> Contents:
        parameters = self.parameters()
        return Contents(
            parameters=parameters,
            variation=self.variation,
            correlation=self.correlation(),
            starts=self.starts,
            start_values=self.start_values,
            history=self.history,
            at_bounds=bounds_reached(self.model, parameters, self.start_values),
        )

    def _names(self, weights: bool) -> list[str]:
        variables = self.model.variables
        names = [name for name in variables.estimated if weights or name not in variables.effects]
        if weights:
            for name, block in self.model.learn.items():
                for part in block.learner.parts(*block.shape):
                    cells = np.ndindex(part.rows, part.columns)
                    names += [f"{name}.{part.name}[{i + 1},{j + 1}]" for i, j in cells]
        return names


def _typical_slopes(block: Regression) -> Array:
    """Of each output on its shift, which its bounds flatten."""
    raw = block.learner.evaluate(np.zeros((1, len(block.inputs))), block.weights, len(block.outputs))
    values = linked(ca.DM(raw.T + [0, _NUDGE]), block.links).full()
    return np.abs(block.scale * np.diff(values)[:, 0]) / _NUDGE
