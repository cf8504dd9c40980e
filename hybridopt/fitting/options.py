"""From what a user passes to `fit` to a checked `Procedure`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

from ..assessment.check import warn_of_unmeasured
from ..assessment.copies import warn_of_copies
from ..base.errors import listed, require_known, warn
from ..base.records import Record, require
from ..data.read import Data, as_runs
from ..learners.base import GROUPS
from ..methods.method import Methods, as_methods
from ..model.adapting import adapted
from ..model.experiment import bind
from ..model.grouping import with_groups
from ..model.lookup import rules_in
from ..model.model import Model
from ..results.fit import Fit
from .procedure import Procedure


@dataclass(frozen=True)
class Options(Record):
    """The options of `fit` that are plain values, checked."""

    decay: Mapping[str, float] | float | Literal["auto"]
    seed: int
    starts: int
    time_limit: float | None
    target: float | None

    def _check(self) -> None:
        groups = self.decay if isinstance(self.decay, Mapping) else {"weights": self.decay}
        require_known("group of weights", groups, GROUPS)
        for value in groups.values():
            require(isinstance(value, str) or value >= 0, "decay must not be negative.")
        require(self.time_limit is None or self.time_limit > 0, "time_limit must be positive.")
        require(self.seed >= 0, "seed must not be negative.")
        require(1 <= self.starts <= 10_000, "starts must be from 1 to 10,000.")


def _warn_of_lone_groups(model: Model) -> None:
    for column, grouping in model.variables.groupings.items():
        if len(grouping.labels) == 1:
            warn(
                f"all the runs have one '{column}', so they cannot show how its groups differ. "
                "The intervals for another rest on a guess. Add runs of a second group."
            )


def plan_fit(
    source: Model | Fit,
    data: Data,
    method: Methods,
    options: Options,
    validation: Data | Literal["noise"] | None,
) -> Procedure:
    """Read the data and the methods, so that bad input is refused before any work is sent out."""
    is_known = isinstance(source, Model | Fit)
    require(is_known, f"expected a model, or a fit of balances to go on from, but got {source!r:.60}.")
    runs = as_runs(data, source)
    if isinstance(source, Fit):
        source = Fit(source.record.with_rules(rules_in(source.model, runs)))
    model = with_groups(source.model, runs) if isinstance(source, Fit) else adapted(source, runs)
    experiments = bind(model, runs)
    if top_ups := listed(rule.column for rule in model.variables.rules_of("to")):
        warn(
            f"training guesses what {top_ups} added, and may end in a false minimum. Give the logged boluses."
        )
    _warn_of_lone_groups(model)
    warn_of_unmeasured(model, experiments)
    warn_of_copies(runs, experiments, model.observe)
    procedure = Procedure(
        model=model,
        experiments=experiments,
        methods=as_methods(method),
        decay=options.decay,
        time_limit=options.time_limit,
        target=options.target,
        seed=options.seed,
        previous=source.record if isinstance(source, Fit) else None,
    )
    if validation is None:
        return procedure
    if isinstance(validation, str) and validation == "noise":
        return replace(procedure, validation="noise")
    return replace(procedure, validation=bind(model, as_runs(validation, model)))
