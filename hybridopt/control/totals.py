"""A recipe's duration and volumes, beside those of the training runs."""

from typing import NamedTuple

import numpy as np

from ..base.records import Array
from ..dynamics.jump import basis_of
from ..model.model import Model
from ..prediction.courses import Course

FINAL = "final volume"
_DURATION, _START, _PER_START = "duration", "start volume", " per start volume"
_SLACK = 0.05  # of the range's end: about what runs of one recipe differ by
SET_POINT = 0.002  # likewise for an input, such as a temperature or a pH
_TIMES = 21  # at which courses are compared
_SAME_VESSEL = 1.1  # the ratio of start volumes up to which volumes compare as they are


class Total(NamedTuple):
    """The recipe's `value`, and the training runs' range."""

    name: str
    unit: str
    value: float
    low: float
    high: float

    @property
    def limits(self) -> tuple[float, float]:
        """Of what counts as within the range."""
        return (1 - _SLACK) * self.low - 1e-3 * self.high, (1 + _SLACK) * self.high

    @property
    def is_outside(self) -> bool:
        return not self.limits[0] <= self.value <= self.limits[1]

    def __str__(self) -> str:
        unit = f" {self.unit}".rstrip()
        seen = " to ".join(dict.fromkeys(f"{end:.3g}" for end in (self.low, self.high)))
        return f"{self.name} {self.value:.3g}{unit}, against {seen}{unit}"


def flow_volumes(model: Model, course: Course, name: str) -> Array:
    """What a flow that is read from the data moves from each time to the next, with its boluses."""
    variables = model.variables
    rates = course.signals[:, variables.signals.index(name)]
    states = dict(zip(variables.states, course.states.T))
    for signal, rule in variables.rate_rules.items():
        if rule.flow == name:
            basis = basis_of(rule, model, states)
            rates = (
                rates + course.signals[:, variables.signals.index(signal)] * (basis + np.roll(basis, -1)) / 2
            )
    volumes = rates[:-1] * np.diff(course.time)
    if course.events is not None:
        volumes = volumes + course.events[:-1, 1 + list(variables.flows).index(name)]
    return volumes


def was_never_varied(model: Model, name: str, recipe: Course, runs: list[Course]) -> bool:
    """Whether all runs gave this flow or input one course, and the recipe gives it another."""
    elapsed = np.linspace(0, min(np.ptp(own.time) for own in (recipe, *runs)), _TIMES)

    def sketch(course: Course) -> Array:
        """A flow's volume so far, per start volume, or an input's means."""
        time = course.time - course.time[0]
        if model.volume and name in model.variables.flows:
            start = course.states[0, list(model.variables.states).index(model.volume.name)]
            return np.interp(elapsed, time, np.r_[0, np.cumsum(flow_volumes(model, course, name))]) / start
        areas = course.signals[:-1, model.variables.signals.index(name)] * np.diff(time)
        return np.diff(np.interp(elapsed, time, np.r_[0, np.cumsum(areas)]))

    own, *others = sketches = np.array([sketch(course) for course in (recipe, *runs)])
    spread = np.ptp(others, axis=0).max()
    gap = np.abs(own - np.mean(others, axis=0)).max()
    slack = (_SLACK if name in model.variables.flows else SET_POINT) * np.abs(sketches).max()
    return bool(spread <= slack < gap / 2)


def totals(model: Model, recipe: Course, runs: list[Course]) -> list[Total]:
    """Among vessels of different sizes, the volumes are also given per start volume."""
    if not runs:
        return []
    own, each = amounts_in(model, recipe), [amounts_in(model, run) for run in runs]
    starts = [amounts.get(_START, 1.0) for amounts in (own, *each)]
    found = []
    for name, value in own.items():
        is_relative = name.endswith(_PER_START)
        if all(name in amounts for amounts in each) and (
            max(starts) > _SAME_VESSEL * min(starts) or not is_relative
        ):
            unit = (
                model.time_unit
                if name == _DURATION
                else model.volume and not is_relative and model.volume.unit
            )
            values = [amounts[name] for amounts in each]
            found.append(Total(name, unit or "", value, min(values), max(values)))
    return found


def amounts_in(model: Model, course: Course) -> dict[str, float]:
    """Its duration and volumes, by the names of their totals. Without its boluses, the flows have none."""
    found = {_DURATION: float(np.ptp(course.time))}
    if not model.volume:
        return found
    start, final = course.states[[0, -1], list(model.variables.states).index(model.volume.name)].tolist()
    logged = [
        name
        for name in model.variables.flows
        if name in model.variables.signals and course.events is not None
    ]
    volumes = {f"volume of {name}": float(flow_volumes(model, course, name).sum()) for name in logged} | {
        FINAL: final
    }
    return (
        found | {_START: start} | volumes | {name + _PER_START: own / start for name, own in volumes.items()}
    )
