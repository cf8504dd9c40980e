"""The reasons not to run a recipe, each in a sentence or two."""

from collections.abc import Iterator

import casadi as ca
import numpy as np

from ..base.errors import listed
from ..model import expressions
from ..model.reach import reached, reached_over_time
from ..prediction.interface import models_of
from .comparison import course_of, rival_of, rivals_of, totals_of
from .history import courses_of
from .outcome import Outcome
from .problem import comparisons
from .totals import FINAL, was_never_varied
from .trust import Trust

_NEXT_TO_NOTHING = 0.1  # of the best training run's objective
_AGREEMENT = 0.02  # of an objective: closer values are the same to a reader of a plot
_BELOW_ZERO = 0.1  # of a species' largest value
_SAME_START = 0.05  # of the duration


def doubts_about(plan: Outcome) -> list[str]:
    """The gravest come first."""
    promise = _of_the_trade(plan) if plan.record.promises else _of_the_promise(plan)
    found = [
        *promise,
        *_of_the_members(plan),
        *trust_in(plan).doubts,
        *_of_the_range(plan),
        *_of_the_model(plan),
    ]
    if missed := listed(map(repr, plan.constraints["constraint"][~plan.constraints["met"].astype(bool)])):
        found.append(f"The recipe does not meet {missed}.")
    return found + [plan.record.note] * bool(plan.record.note)


def trust_in(plan: Outcome) -> Trust:
    """For its objectives and its constraints."""
    problem = plan.problem
    pairs = [pair for text in (*problem.subject_to, *problem.at_end) for pair in comparisons(text)]
    texts = [*(own.text for own in problem.objectives), *(side for pair in pairs for side in pair[:2])]
    return Trust.of(plan.record.source.record, texts)


def is_within_range(plan: Outcome) -> bool:
    return not any(_of_the_range(plan))


def _of_the_promise(plan: Outcome) -> Iterator[str]:
    name, value = plan.problem.objective, plan.objective
    best = rival_of(plan)
    sign = -plan.record.schedule.sign
    if best and not plan.record.schedule.time:  # a run under way cannot start afresh
        rival = f"the training run {best.run} had {best.objective:.3g}"
        if sign > 0 and best.objective > 0 and abs(value) < _NEXT_TO_NOTHING * best.objective:
            yield f"The recipe promises next to nothing: {name} is {value:.3g}, and {rival}."
        elif best.is_feasible and sign * (best.objective - value) > _AGREEMENT * abs(best.objective):
            yield f"The recipe promises less than was reached already: {name} is {value:.3g}, and {rival}."
    elif sign > 0 and plan.interval and plan.interval[0] <= 0 <= value:
        yield f"The recipe may give nothing: the interval of {name} reaches zero."


def _of_the_trade(plan: Outcome) -> Iterator[str]:
    """A point of a front gives up some of each objective on purpose, so only a run that beats it in all counts."""
    promises = plan.record.promises
    for run, values in rivals_of(plan).items():
        gains = np.array([own.objective.sense * (value - own.value) for own, value in zip(promises, values)])
        if (gains >= 0).all() and (gains > _AGREEMENT * np.abs(values)).any():
            had = listed(f"{own.objective.text} = {value:.3g}" for own, value in zip(promises, values))
            yield f"The recipe promises less than was reached already: the training run {run} had {had}."
            return


def _of_the_members(plan: Outcome) -> Iterator[str]:
    name, value = plan.problem.objective, plan.objective
    plotted = _plotted(plan)
    if len(plotted) and abs(plotted[-1] - value) > _AGREEMENT * np.nanmax(np.abs([*plotted, value])):
        yield (
            f"The members disagree: their mean {name} is {value:.3g}, but the plot of their mean course ends at "
            f"{plotted[-1]:.3g}."
        )


def _plotted(plan: Outcome) -> list[float]:
    """The objective along the trajectory, if a reader can work it out from that."""
    text = plan.problem.objective
    names = expressions.names_in(text)
    if plan.record.schedule.goals.integrals or not set(names) <= set(plan.trajectory):
        return []
    symbols = {name: ca.SX.sym(name) for name in names}
    formula = ca.Function("objective", list(symbols.values()), [expressions.evaluate(text, symbols)])
    values = [float(formula.call(list(row))[0]) for row in plan.trajectory[names].to_numpy(float)]
    return values if np.isfinite(values[-1]) else []


def _of_the_range(plan: Outcome) -> Iterator[str]:
    runs = list(courses_of(plan.record.source.record).values())
    if outside := [str(total) for total in totals_of(plan) if total.is_outside]:
        text = f"The recipe is outside the training runs' range in its totals: {'; '.join(outside)}."
        were_sampled = any(run.events is not None and run.events[:, 0].any() for run in runs)
        if were_sampled and not plan.problem.samples and any(own.startswith(FINAL) for own in outside):
            text += " Samples were withdrawn from those runs, and the problem has no [samples]."
        yield text
    if len(plan.extrapolations):
        stretches = plan.extrapolations.itertuples()
        places = [f"{row.input} from time {row.start:.4g} to {row.end:.4g}" for row in stretches]
        yield f"The recipe extrapolates: {listed(places, 3)}."
    model = plan.record.source.model
    if plan.record.schedule.goals.learns and runs and not plan.record.schedule.time:
        course = course_of(plan)
        decided = {*plan.problem.controls, *(dose.flow for dose in plan.problem.doses)}
        decided |= {rule.flow for signal, rule in model.variables.rate_rules.items() if signal in decided}
        names = [
            name for name in model.variables.signals if name in decided - model.variables.rate_rules.keys()
        ]
        known = [
            name for name in names if name in model.inputs or all(run.events is not None for run in runs)
        ]
        if alike := listed(name for name in known if was_never_varied(model, name, course, runs)):
            yield (
                f"All training runs had the same course of {alike}, so neither the learned kinetics nor their "
                "validation can tell what another one does. Vary it in the next runs (propose)."
            )
    for name in model.species:
        values = plan.trajectory[name]
        seen = [run.states[:, list(model.species).index(name)] for run in runs]
        earlier = np.concatenate([[0.0], *seen])
        if seen and values.min() < earlier.min() - _BELOW_ZERO * max(values.abs().max(), earlier.max()):
            yield f"{name} is predicted to fall to {values.min():.3g}, so the model does not hold for this recipe."


def _of_the_model(plan: Outcome) -> Iterator[str]:
    source = plan.record.source
    if not source.converged:
        yield "The fit did not converge."
    if not source.training_runs:
        return
    read: set[str] = set()
    for model in models_of(source.record):
        laws = [text for own in model.reactions for text in (own.law, *own.stoichiometry.values())]
        read |= reached(model, laws) | reached_over_time(model, laws)
    responses = source.model.variables.responses
    if names := listed(name for name in responses if name in read):
        yield (
            f"The kinetics read {names}, which is a response: it tells how a run went, and so flatters the "
            "validation. Fit kinetics that do not read it."
        )
    ranges = {**plan.problem.controls, **plan.problem.boluses}
    if names := listed(name for name in responses if name in ranges and ranges[name].min < ranges[name].max):
        yield f"The recipe chooses {names}, but the culture decides that."
    correction = source.record.correction
    if "t" in read or (correction and "t" in correction.conditions.texts):
        earliest = min((run.time[0] for run in courses_of(plan.record.source.record).values()), default=0.0)
        start = plan.trajectory["time"].iloc[0]
        if earliest - start > _SAME_START * (plan.final_time - start):
            yield (
                f"The recipe starts at time {start:g}, but the model reads the clock, and no training run starts "
                f"before {earliest:.3g}. Plan from a run's first row, with so_far, or count their time from 0."
            )
