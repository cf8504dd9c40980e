"""What design, export, reports and assessment may ask of any result."""

from collections.abc import Sequence
from typing import Protocol

from ..base.status import Status
from ..dynamics.grid import Grid
from ..model.discrepancy import Correction
from ..model.experiment import Experiment
from ..model.model import Model
from ..model.rules import Rule
from ..uncertainty.identity import Identity
from ..uncertainty.noise import Noise
from ..uncertainty.sources import Estimates
from .courses import Courses
from .envelope import Envelope
from .forecast import Forecast
from .region import Region


class Member(Estimates, Protocol):
    """One set of balances with all its numbers, and where its training runs went. A result has one or several."""

    @property
    def region(self) -> Region | None: ...
    @property
    def envelope(self) -> Envelope | None: ...
    @property
    def courses(self) -> Courses | None: ...


class Result(Protocol):
    """The content of a fit, an ensemble, a lagged fit or a model that was not fitted."""

    @property
    def model(self) -> Model: ...
    @property
    def status(self) -> Status: ...
    @property
    def message(self) -> str: ...

    @property
    def runs(self) -> Sequence[str]:
        """The names of the training runs."""

    @property
    def identities(self) -> Sequence[Identity]:
        """By which `training_run` knows them again."""

    @property
    def wsse(self) -> float:
        """On the training runs."""

    @property
    def unknowns(self) -> int:
        """How many numbers were estimated, for the information criteria."""

    @property
    def members(self) -> Sequence[Member]:
        """Its balances, which share a vessel. `model` is that of the first. A reference model has none."""

    @property
    def bootstrap(self) -> bool:
        """Whether each member had its own draw of the runs."""

    @property
    def pooled_calibration(self) -> float:
        """The factor on each member's own variance, beyond that member's calibration."""

    @property
    def persistence(self) -> float:
        """The share of the kinetics that an update finds in a run which it carries into the rest of that run."""

    @property
    def correction(self) -> Correction | None:
        """What is added to every member's balances."""

    def with_rules(self, rules: Sequence[Rule]) -> "Result":
        """The same result, on balances that follow these feeding rules too."""

    def noise_for(self, experiments: Sequence[Experiment]) -> Noise:
        """How noisy the measurements of these runs are."""

    def forecast(
        self,
        experiments: Sequence[Experiment],
        grid: Grid,
        *,
        refined: bool,
        uncertain: bool,
        rough: bool = False,
    ) -> Forecast:
        """The values at the grid's nodes, and their variance if `uncertain`.

        `StartRule` explains `refined`, and `trajectories` explains `rough`.
        """


def models_of(result: Result) -> list[Model]:
    """The different models among its members, `result.model` first."""
    return list(dict.fromkeys(member.system.model for member in result.members)) or [result.model]


def has_intervals(result: Result, updated: bool = False) -> bool:
    """A fit that was too large to linearise has none. A model that was not fitted has them only in an update."""
    return all(
        updated
        if member.start_rule.fitted is None
        else bool(member.posterior) or not member.system.theta.size
        for member in result.members
    )


def has_learner(result: Result) -> bool:
    """Whether any member's balances have a learned part."""
    return any(model.learn for model in models_of(result))
