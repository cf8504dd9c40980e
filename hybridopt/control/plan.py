"""The result of a design. Every figure in it comes from simulating the recipe with the adaptive integrator."""

from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd

from ..base import files
from ..base.errors import listed
from .doubts import doubts_about, is_within_range, trust_in
from .outcome import Outcome
from .outcome import PlanRecord as PlanRecord
from .simplicity import COLUMNS, Simplicity
from .trial import ALLOWED, Trial


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Outcome):
    """A recipe, and what is predicted for it. `hybridopt.optimize` makes one.

    problem:        the problem that it solves, with any parameter that is a control under `initial`
    objective:      as predicted; for an ensemble, the mean of its members. On a `Front`, the first objective.
    interval:       the objective's 95 % interval, or None where nothing was estimated
    final_time:     when the run ends
    recipe:         a data table of time and the decisions, which `predict` reads
    trajectory:     the prediction for the recipe, on a fine grid; with `so_far`, after the `known` part of the run
    constraints:    each one's worst `violation` (negative: slack), its time, and whether it is `met` and `active`
    extrapolations: the stretches of time in which a learner's input leaves the region of the training runs
    held_back:      whether the optimum is limited by the training range
    starts:         what each start reached before the last, regularised solve, or why it failed
    status:         how the solve that gave the recipe ended

    `trusted` and `doubts` say whether to run it. `record` is what it was made from, as the other packages read it.
    It is not public API.

    Example:
        plan = ho.optimize(fit, "problem.toml")
        print(plan.message)
        plan.save("recipe.csv")
    """

    @cached_property
    def doubts(self) -> list[str]:
        """Each reason not to run the recipe as it is. docs/trusting-a-recipe.md lists what is checked."""
        return doubts_about(self)

    @property
    def trusted(self) -> bool:
        """Whether there is no doubt: all that it promises and constrains was validated, and it keeps to the data."""
        return not self.doubts

    @property
    def message(self) -> str:
        """The outcome in plain words, then the verdict, and each doubt on a line of its own."""
        return "\n".join([outcome_of(self), verdict_on(self), *(f"- {doubt}" for doubt in self.doubts)])

    @cached_property
    def simplicity(self) -> Simplicity | None:
        """What reports show of `forms`. It is not public API."""
        schedule = replace(self.record.careful or self.record.schedule, stairs={})
        return Simplicity.of(schedule, self.record.decisions, self.objective)

    @property
    def forms(self) -> pd.DataFrame:
        """The `objective` of this recipe, of free profiles and of simpler forms, and each one's `loss_percent`.

        The first call solves the problem again for each form, up to the simplest that loses at most 2 %.
        """
        return self.simplicity.table() if self.simplicity else pd.DataFrame(columns=COLUMNS)

    def save(self, path: files.PathLike) -> None:
        """Write the recipe as CSV. Raises an `InputError` if it cannot."""
        files.write(path, files.csv_text(self.recipe))

    def __repr__(self) -> str:
        return f"Plan for '{self.record.source.model.name}'. {self.message}"


def outcome_of(plan: Plan) -> str:
    """What is predicted, and how the recipe came about."""
    record = plan.record
    text = f"The predicted {plan.problem.objective} is {plan.objective:.4g} at time {plan.final_time:.4g}"
    text += _bracketed(plan.interval)
    for own in record.promises[1:]:
        text += f", and {own.objective.text} is {own.value:.4g}{_bracketed(own.interval)}"
    text += "."
    if settings := [f"{name} = {value:.4g}" for name, value in record.parameters.items()]:
        text += f" The recipe sets {listed(settings)}."
    if record.responses:
        text += f" As in the training runs, {'; '.join(record.responses.values())}."
    if len(plan.starts) > 1:
        text += f" {plan.starts['best'].sum()} of {len(plan.starts)} starts reached it."
    if record.schedule.goals.learns and is_within_range(plan):
        text += " The recipe stays within the training range."
    if plan.held_back:
        text += (
            " The optimum is limited by the training range"
            + "; a larger margin would explore" * plan.trusted
            + "."
        )
    return text


def _bracketed(interval: tuple[float, float] | None) -> str:
    return f" (95 % interval {interval[0]:.4g} to {interval[1]:.4g})" if interval else ""


def verdict_on(plan: Plan) -> str:
    """The words that its doubts follow."""
    if plan.trusted:
        return f"Trusted. {trust_in(plan).support}".strip()
    if not plan.record.source.training_runs:
        return "Not checked against any run:"
    return "Do not run this recipe as it is:"


def constraint_table(trial: Trial, exact: Trial) -> pd.DataFrame:
    """A constraint is active if it held back the `exact` recipe, from which this one was rounded."""
    rows = [
        (v.constraint, v.amount, v.time, v.relative <= ALLOWED, abs(before.relative) <= ALLOWED)
        for v, before in zip(trial.violations(), exact.violations())
    ]
    return pd.DataFrame(rows, columns=["constraint", "violation", "time", "met", "active"])
