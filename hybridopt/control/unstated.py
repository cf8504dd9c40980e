"""What a design does about the flows and inputs that its problem does not name.

A response follows the culture, by a regression on the training runs' courses. The search takes it as given, so it is
set from the predicted course and the problem is solved again, until the two agree. Anything else gets a warning.
"""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from ..base.errors import listed, warn
from ..base.records import Array
from ..data.signals import Signal
from ..model.model import Model
from ..prediction.courses import Course
from ..prediction.interface import Result
from .comparison import course_of
from .history import courses_of
from .plan import Plan
from .problem import Problem
from .schedule import Schedule
from .totals import flow_volumes

_MOST_SOLVES = 4
_SETTLED = 0.01  # of a response's size: its regression is far less exact than that
_UNSETTLED = 0.1  # likewise, for a last difference that is worth a word
_WORTH_A_TERM = 0.7  # a second term must cut the RMSE to this share
_EXACT = 1e-3  # of a response's size: no further term is sought below this RMSE
_ROUNDING = 1e-3  # of a value in a course, which keeps few digits


@dataclass(frozen=True)
class Response:
    """A feed's volume so far as a sum of amounts so far, or an input as a line in the states and rates of flow."""

    model: Model
    name: str
    terms: Mapping[str, float]
    low: float
    high: float

    @classmethod
    def of(cls, model: Model, name: str, runs: list[Course]) -> "Response":
        """With the one or two terms that fit best."""
        each = [_terms(model, name, run) for run in runs]
        terms = {key: np.concatenate([own[key] for own in each]) for key in each[0]}
        if name in model.feeds:
            target = np.concatenate([np.cumsum(flow_volumes(model, run, name)) for run in runs])
        else:
            target = np.concatenate([run.signals[:-1, model.variables.signals.index(name)] for run in runs])

        def fitted(keys: tuple[str, ...]) -> tuple[float, dict[str, float]]:
            keys = keys if name in model.feeds else tuple(dict.fromkeys(["", *keys]))
            matrix = np.array([terms[key] for key in keys]).T
            sizes = np.maximum(np.abs(matrix).max(axis=0), 1e-300)
            solve = nnls if name in model.feeds else np.linalg.lstsq
            weights = solve(matrix / sizes, target)[0] / sizes
            return float(np.sqrt(np.mean((matrix @ weights - target) ** 2))), dict(zip(keys, weights))

        best = min((fitted((key,)) for key in terms), key=lambda own: own[0])
        if best[0] > _EXACT * np.abs(target).max():
            pair = min(map(fitted, itertools.combinations(terms, 2)), key=lambda own: own[0], default=best)
            best = pair if pair[0] < _WORTH_A_TERM * best[0] else best
        return cls(model, name, best[1], target.min(), target.max())

    def means(self, course: Course, times: Array) -> Array:
        """Its mean from each of these times to the next. An input keeps to its range in the training runs."""
        terms = _terms(self.model, self.name, course)
        values = np.sum([weight * terms[key] for key, weight in self.terms.items()], axis=0)
        if self.name not in self.model.feeds:
            values = np.cumsum(np.clip(values, self.low, self.high) * np.diff(course.time))
        return np.diff(np.interp(times, course.time, np.r_[0.0, values])) / np.diff(times)

    def __str__(self) -> str:
        keys = [key for key, weight in self.terms.items() if key and weight]
        return f"{self.name} follows {' and '.join(keys)}" if keys else f"{self.name} is held"


def _terms(model: Model, name: str, course: Course) -> dict[str, Array]:
    """What a response may follow, for each stretch of a course. The key of the constant is empty."""
    variables = model.variables
    states = dict(zip(variables.states, course.states.T))
    volume = states[model.volume.name] if model.volume else np.ones(len(course.time))
    width = np.diff(course.time)
    fed = {key: flow_volumes(model, course, key) for key in model.feeds if key in variables.signals}
    set_feeds = {key: own for key, own in fed.items() if key not in variables.responses}
    if name not in model.feeds:
        found = {key: _middle(states[key]) for key in model.species}
        found |= {f"{key} per volume": own / width / _middle(volume) for key, own in set_feeds.items()}
        return {"": np.ones(len(width)), **found}
    found = {}
    carried = {species for feed in model.feeds.values() for species in feed.composition}
    for key in model.species:
        if key not in carried:  # so all that dilution does not explain was formed
            formed = _middle(volume) * np.diff(states[key]) + _middle(states[key]) * sum(fed.values())
            found[f"the {key} formed"] = np.maximum.accumulate(np.maximum(np.cumsum(formed), 0))
    found |= {f"the volume of {key}": np.cumsum(own) for key, own in set_feeds.items()}
    return found | {"the time": np.cumsum(_middle(volume) * width)}


def _middle(values: Array) -> Array:
    return (values[:-1] + values[1:]) / 2


def _left_out(model: Model, problem: Problem) -> list[str]:
    """Categories need no care here, since a problem without them is refused."""
    named = {*problem.controls, *problem.inputs, *(dose.flow for dose in problem.doses)}
    rules = model.variables.rate_rules
    named |= {*rules, *(rule.flow for signal, rule in rules.items() if signal in named)}
    named |= {name for name, entry in model.inputs.items() if entry.of}
    return [name for name in model.variables.signals if name not in named]


def _following(result: Result, problem: Problem) -> list[str]:
    """The responses that a design sets. Without its boluses, an old fit may not know what a feed did."""
    model = result.model
    runs = list(courses_of(result).values())
    names = [name for name in _left_out(model, problem) if runs and name in model.variables.responses]
    is_whole = all(run.events is not None for run in runs)
    return [name for name in names if is_whole or any(_values(model, run, name).any() for run in runs)]


def _values(model: Model, run: Course, name: str) -> Array:
    if name in model.variables.flows:
        return flow_volumes(model, run, name)
    return run.signals[:-1, model.variables.signals.index(name)]


def warn_of_left_out(result: Result, problem: Problem, is_under_way: bool) -> None:
    """A run under way keeps the inputs of its table."""
    model = result.model
    runs = list(courses_of(result).values())
    following = _following(result, problem)
    for name in _left_out(model, problem):
        entry = model.inputs.get(name)
        value = entry.default if entry else 0.0
        if name in following or value is None or (entry and is_under_way):
            continue
        used = sum(not np.allclose(_values(model, run, name), value, _ROUNDING, 0) for run in runs)
        if used:
            reason = f"{used} of the {len(runs)} training runs {'had other values' if entry else 'used it'}"
        elif name in model.variables.responses:
            reason = "it is a response; no training run shows how it follows the culture"
        else:
            continue
        warn(
            f"the problem leaves out {name}, so it is {value:g} throughout, though {reason}. Decide it under "
            f"[controls], or give it under [inputs] ({name} = {value:g} if that is meant)."
        )


def with_responses(result: Result, problem: Problem) -> Problem:
    """With a first value for each response that it leaves out: the lowest mean of any training run.

    A feed begins far below that, so that a limit on the volume is not missed in a smaller vessel.
    """
    model = result.model
    first = {}
    for name in _following(result, problem):
        runs = courses_of(result).values()
        if name in model.feeds:
            first[name] = _SETTLED * min(_values(model, run, name).sum() / np.ptp(run.time) for run in runs)
        else:
            first[name] = min(
                np.average(_values(model, run, name), weights=np.diff(run.time)) for run in runs
            )
    return replace(problem, inputs={**problem.inputs, **first}) if first else problem


def following_the_culture(plan: Plan, problem: Problem, solved: Callable[[Schedule, Array], Plan]) -> Plan:
    """The plan for `problem`, from that for `with_responses` of it. `solved` searches on from some decisions.

    A response changes only where the recipe has a row already, so the decisions keep their meaning.
    """
    result = plan.record.source.record
    runs = list(courses_of(result).values())
    responses = [Response.of(result.model, name, runs) for name in _following(result, problem)]
    if not responses:
        return plan
    first = plan
    for solves in range(_MOST_SOLVES + 1):
        schedule = plan.record.schedule
        times = plan.record.grid().time
        nominal = schedule.order(schedule.breaks[:-1])  # so they stretch with a free final time
        course = course_of(plan)
        means = {own.name: own.means(course, times) for own in responses}
        gaps = {
            name: _gap(schedule.profiles[name].at(nominal)[0], own, np.diff(times))
            for name, own in means.items()
        }
        if max(gaps.values()) <= _SETTLED or solves == _MOST_SOLVES:
            break
        signals = {name: Signal(nominal, own, 0 * own, own[0]) for name, own in means.items()}
        schedule = replace(schedule, profiles={**schedule.profiles, **signals}, stairs={})
        plan = solved(schedule, plan.record.decisions)
    note = plan.record.note
    if names := listed(name for name, gap in gaps.items() if gap > _UNSETTLED):
        note += (
            f" The course of {names} did not settle on what the culture calls for. Give it under [inputs]."
        )
    record = replace(plan.record, note=note.strip(), responses={own.name: str(own) for own in responses})
    inputs = {name: own for name, own in plan.problem.inputs.items() if name not in record.responses}
    return replace(plan, problem=replace(plan.problem, inputs=inputs), starts=first.starts, record=record)


def _gap(old: Array, new: Array, widths: Array) -> float:
    size = np.maximum(np.abs(old), np.abs(new)) @ widths
    return float(np.abs(new - old) @ widths / size) if size else 0.0
