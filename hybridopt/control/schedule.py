"""The decisions of a problem as one vector, and what they mean in time.

The vector holds the final time T, each control's values, the sizes and targets of the doses, each free start value,
and a last entry that is always zero. Times are pairs, as in `knots.py`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..base.errors import located, require_known
from ..base.records import EMPTY, Array, frozen, require
from ..data.signals import Signal
from ..dynamics.graph import Row
from ..model.model import Model
from ..model.variables import Role
from .decisions import Control, Range, TopUp
from .given import Amounts, given_amounts, given_signals, given_times
from .goals import Goals, Limit
from .knots import Course, even_knots, fixed, stretching_knots
from .levels import Subproblem
from .margins import Margins
from .problem import Problem
from .resets import given_resets
from .times import END, Timing, typical_timing

_LAST_STRETCH = 1e-3  # of the time left after the last given one: the last element keeps a width
_TIME_DIGITS = 10  # times that agree this far, as shares of the horizon, differ only by rounding
_EXPONENTIAL_FLOOR = 1e-3  # of its max, since it cannot start from zero


@dataclass(frozen=True, eq=False, kw_only=True)
class Schedule:
    """`Schedule.of` makes one. `lower`, `upper` and `scale` have an entry for each decision."""

    goals: Goals
    problem: Problem
    time: float  # from which the plan runs
    layout: Row
    profiles: Mapping[str, Signal]  # what is given of each feed and input
    amounts: Amounts  # what is given of the events
    stated: Mapping[str, Range | float]  # the start values that the problem or the caller gives

    resets: Mapping[float, Array]  # a row's `resets`, at each time at which one of the `[[events]]` is due

    timing: Timing
    free_end: bool
    typical_end: float
    courses: Mapping[str, Course]  # by control
    breaks: Array  # where anything changes

    ranges: Sequence[Range]
    lower: Array
    upper: Array
    scale: Array
    # Positions among the decisions.
    values: Mapping[str, Array]  # by control
    doses: Mapping[Role, Mapping[float, int]]  # for some of the model's `events`, by time
    free_starts: Mapping[int, int]  # by the state's index
    zero: int

    stairs: Mapping[str, float] = (
        EMPTY  # once the recipe is rounded: the resolution of each exponential's values
    )
    margins: Margins = Margins({}, {})
    excuse: str = ""  # the margins' allowance in words
    distance_penalty: float = 0.0  # what it costs to be one sd from the training runs' mean throughout

    @classmethod
    def of(
        cls,
        goals: Goals,
        problem: Problem,
        time: float,
        state: Mapping[str, Range | float],
        fixed_until: float = 0.0,
        timing: Timing | None = None,
    ) -> "Schedule":
        """For the rest of a run, from `time` and `state`. Raises an `InputError` if they do not fit the model.

        A free final time stretches nothing before `fixed_until`, which must precede the earliest end.
        """
        model = goals.model
        earliest, latest = problem.horizon_range
        require(0 <= time < latest, f"the time to plan from must be from 0 to below {latest:g}.")
        _check_names(goals.original, problem, state)
        timing = typical_timing(problem, time, goals.underway) if timing is None else timing
        if END in timing:
            earliest = latest = timing[END]
        ranges = [Range(earliest, latest)]

        def decision(bounds: Range) -> int:
            """The position of a new one."""
            ranges.append(bounds.range)
            return len(ranges) - 1

        profiles = given_signals(goals, problem)
        amounts = given_amounts(goals, problem)
        occasions = _occasions(goals, problem, timing, time, earliest)
        stated = {**problem.initial, **state} if time == 0 else dict(state)
        resets = given_resets(goals, stated, time, latest)
        given = np.concatenate([given_times(profiles, amounts), *occasions, list(resets)])
        given = given[(given > time) & (given < latest)]
        last = float(given.max(initial=time))
        ends_later = last == time or last < earliest
        require(ends_later, f"horizon: it must end after the last given time, {last:g}. Raise its lower end.")
        earliest = max(earliest, last + _LAST_STRETCH * (latest - last))
        ranges[0] = Range(earliest, latest)
        free_end = earliest < latest
        typical_end = (earliest + latest) / 2
        if free_end:
            given = np.r_[given, max(last, fixed_until)]
            even = stretching_knots(problem.intervals, time, given[-1], typical_end)
        else:
            even = even_knots(problem.intervals, time, typical_end, problem.time_resolution)

        courses, values = {}, {}
        for name, control in problem.controls.items():
            step_times = [when for (own, _), when in timing.items() if own == name]
            require(
                (np.diff([*step_times, latest]) > 0).all(), f"controls: {name}: its steps are out of order."
            )
            courses[name] = Course.of(control, even, step_times)
            values[name] = frozen([decision(_range_of(control)) for _ in courses[name].anchors], int)
        doses = _doses(problem, occasions, decision, amounts)
        states = list(model.variables.integrated)
        chosen = {name: entry for name, entry in stated.items() if isinstance(entry, Range)}
        free_starts = {states.index(name): decision(entry) for name, entry in chosen.items()}
        zero = decision(Range(0, 0))
        lower, upper = zip(*((own.min, own.max) for own in ranges))
        size = np.maximum(np.abs(lower), np.abs(upper))

        ends = even if model.variables.responses else even[[0, -1]]  # a response changes at every knot
        times = np.vstack([fixed(given), ends, *(own.knots for own in courses.values())])
        _, distinct = np.unique(
            np.round(times @ [1.0, typical_end] / latest, _TIME_DIGITS), return_index=True
        )
        schedule = cls(
            goals=goals,
            problem=problem,
            time=time,
            layout=Row(model),
            profiles=profiles,
            amounts=amounts,
            stated=stated,
            resets=resets,
            timing=timing,
            free_end=free_end,
            typical_end=typical_end,
            courses=courses,
            breaks=frozen(times[distinct]),
            ranges=ranges,
            lower=frozen(lower),
            upper=frozen(upper),
            scale=frozen(np.where(size > 0, size, 1.0)),
            values=values,
            doses=doses,
            free_starts=free_starts,
            zero=zero,
        )
        _check_values(schedule)
        return schedule

    @property
    def model(self) -> Model:
        """The one that the design runs on. The user's is `goals.original`."""
        return self.goals.model

    @property
    def sign(self) -> int:
        """What makes the objective a cost."""
        return -1 if self.problem.maximize else 1

    @property
    def levels(self) -> dict[Limit, float]:
        """The limits that hold a front's other objectives, each with its objective's size."""
        sizes = self.problem.levels if isinstance(self.problem, Subproblem) else EMPTY
        return {limit: sizes[limit.text] for limit in self.goals.limits if limit.text in sizes}

    @property
    def flow_decisions(self) -> list[int]:
        """The positions of the flows' rates and of the doses."""
        rates = [at for name, own in self.values.items() if name not in self.model.inputs for at in own]
        return [*rates, *(at for own in self.doses.values() for at in own.values())]

    def column(self, role: Role) -> int:
        """Of one of the model's `events`, in a row."""
        return self.layout.events.start + self.model.variables.events.index(role)

    def with_bounds(self, bounds: Mapping[int, Array]) -> "Schedule":
        """With another (lower, upper) for the decisions at some positions. Their scale stays."""
        lower = self.lower.copy()
        upper = self.upper.copy()
        for position, pair in bounds.items():
            lower[position], upper[position] = pair
        return replace(self, lower=frozen(lower), upper=frozen(upper))

    def order(self, times: Array) -> Array:
        """Times as numbers whose order holds for every final time."""
        return times @ [1.0, self.typical_end]

    def starts(self, decisions: Array) -> Array:
        """(members, states)."""
        start = np.array([scenario.start for scenario in self.goals.scenarios])
        for i, name in enumerate(self.model.variables.integrated):
            if name in self.stated and not self.goals.underway:
                start[:, i] = decisions[self.free_starts[i]] if i in self.free_starts else self.stated[name]
        return start


def _range_of(control: Control) -> Range:
    """A ramp or an exponential passes through every value between its ends, so it cannot skip small ones."""
    if control.form not in ("ramp", "exponential") and control.shape != "linear":
        return control
    floor = _EXPONENTIAL_FLOOR * control.max if control.form == "exponential" else control.min
    return Range(max(control.min, control.smallest or floor), control.max, resolution=control.resolution)


def _occasions(goals: Goals, problem: Problem, timing: Timing, time: float, end: float) -> list[Array]:
    """For each dose, the times that are still to come."""
    found = []
    for dose in problem.doses:
        times = dose.entry.times(timing.get((dose.column, 0)), end)
        is_done = goals.underway is not None and goals.underway.has_just_had(dose.flow)
        found.append(times[times > time] if is_done else times[times >= time])
    return found


def _doses(
    problem: Problem,
    occasions: Sequence[Array],
    decision: Callable[[Range], int],
    amounts: dict[Role, dict[float, float]],
) -> dict[Role, dict[float, int]]:
    """Their new decisions. A top-up's threshold is added to the given `amounts`, or else it is the target."""
    doses = {}
    for (flow, role, entry), times in zip(problem.doses, occasions):
        shared = decision(entry.range) if entry.is_constant and len(times) else None
        doses[flow, role] = {when: shared or decision(entry.range) for when in times.tolist()}
        if isinstance(entry, TopUp) and entry.below is None:
            doses[flow, f"below_{entry.species}"] = doses[flow, role]
        elif isinstance(entry, TopUp) and entry.below:
            amounts[flow, f"below_{entry.species}"] = dict.fromkeys(times.tolist(), entry.below)
    return doses


def _check_names(model: Model, problem: Problem, state: Mapping[str, Range | float]) -> None:
    with_start = [*model.variables.states, *model.parameters]
    for key, names, kind, known in (
        ("controls", problem.controls, "feed or input", [*model.variables.signals, *model.parameters]),
        ("inputs", problem.inputs, "feed or input", [*model.variables.signals, *model.variables.categories]),
        ("initial", problem.initial, "state", with_start),
        ("state", state, "state", with_start),
    ):
        with located(key):
            require_known(kind, names, known)
    require(model.volume or not problem.samples, "samples: the model has no [volume] to take them from.")


def _check_values(schedule: Schedule) -> None:
    model = schedule.model
    for name, control in schedule.problem.controls.items():
        if name not in model.inputs:
            require(control.min >= 0, f"controls: {name}: min is negative.")
    for (name, role), times in schedule.doses.items():
        when = max(times, default=0.0)
        key = "boluses" if role.startswith("bolus") else "top_ups"
        require(when < schedule.lower[0], f"{key}: {name}: time {when:g} is not before the final time.")
    key = "state" if schedule.time else "initial"
    for decisions in (schedule.lower, schedule.upper):
        start = schedule.starts(decisions)[0]
        for (name, entry), value in zip(model.variables.integrated.items(), start):
            with located(f"{'parameter' if name in model.parameters else key}: {name}"):
                require(np.isfinite(value), "it has no start value. Add one to [initial].")
                entry.check_within("the value", value)
                require(entry is not model.volume or value > 0, "the volume must be positive.")
