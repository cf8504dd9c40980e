"""Where the searches of a design start: from scratch, or from an earlier plan."""

from collections.abc import Mapping

import numpy as np

from ..base.records import Array
from ..dynamics.grid import Grid
from .mesh import Mesh
from .schedule import Schedule

# Shares of a decision's range. Feeds start low, since too much is what upsets a culture.
_MIDDLE = 0.5
_RISING = (0.05, 0.3, 1.0)  # roughly as a growing culture's demand
_FEED_PEAK = 0.7
_STEADY_FEED_PEAK = 0.4  # lower, since it comes while the culture is still small
_RANDOM_SHARES = (0.05, 0.95)  # off the bounds, where an interior-point method cannot start
_RANDOM_LEVELS = (0.05, 1.0)
_LEVELS = 4  # of a random profile: few, so that it is smooth

_WITHIN = np.arange(0.5, 8) / 8  # shares of an interval, over which an earlier control is averaged
_ROUNDING = 1e-9  # of a time: one that is meant to lie on a knot may miss it by this

Earlier = tuple[Schedule, Array]  # with its decisions


def fresh_guesses(schedule: Schedule, count: int, seed: int) -> list[Array]:
    """The controls are first rising, then steady, then at random."""
    rng = np.random.default_rng(seed)
    size = len(schedule.lower)
    guesses = []
    for k in range(count):
        share = np.full(size, _MIDDLE) if k < 2 else rng.uniform(*_RANDOM_SHARES, size)
        for name, positions in schedule.values.items():
            levels = _levels(k, rng)
            along = np.linspace(0, 1, len(positions))
            share[positions] = np.interp(along, np.linspace(0, 1, len(levels)), levels)
            if name not in schedule.model.inputs:
                share[positions] *= _STEADY_FEED_PEAK if k == 1 else _FEED_PEAK
        guesses.append(schedule.lower + share * (schedule.upper - schedule.lower))
    return guesses


def _levels(start: int, rng: np.random.Generator) -> Array:
    if start == 0:
        return np.array(_RISING)
    if start == 1:
        return np.full(2, _MIDDLE)
    return rng.uniform(*_RANDOM_LEVELS, _LEVELS)


def carried_over(schedule: Schedule, earlier: Schedule, decisions: Array, guess: Array) -> Array:
    """`guess`, with whatever the decisions of an earlier schedule say about this one."""
    grid = Mesh.coarsest(earlier).grid(decisions)
    guess = guess.copy()
    guess[0] = np.clip(decisions[0], schedule.lower[0], schedule.upper[0])
    for name, course in schedule.courses.items():
        if name in earlier.model.variables.signals:
            times = (course.anchors @ [1.0, guess[0]])[None]
            if course.kind == "held":
                times = times + np.outer(_WITHIN, np.diff(course.knots @ [1.0, guess[0]]))
            i = earlier.model.variables.signals.index(name)
            guess[schedule.values[name]] = signal_at(grid, i, times).mean(axis=0)
    for role in schedule.doses.keys() & earlier.doses.keys():
        sizes = {when: decisions[at] for when, at in earlier.doses[role].items()}
        for at in set(schedule.doses[role].values()) if sizes else ():
            own = [when for when, other in schedule.doses[role].items() if other == at]
            guess[at] = np.interp(own, list(sizes), list(sizes.values())).mean()
    for state in schedule.free_starts.keys() & earlier.free_starts.keys():
        guess[schedule.free_starts[state]] = decisions[earlier.free_starts[state]]
    return np.clip(guess, schedule.lower, schedule.upper)


def signal_at(grid: Grid, signal: int, times: Array) -> Array:
    """Just after these times."""
    row = np.clip(np.searchsorted(grid.time, times + _ROUNDING * grid.time[-1]) - 1, 0, None)
    slope = grid.rows[row, grid.layout.slope.start + signal]
    return np.asarray(grid.rows[row, grid.layout.value.start + signal] + slope * (times - grid.time[row]))


def running_values(schedule: Schedule, previous: Earlier | None) -> dict[str, float]:
    """The controls' values when the plan begins: as the run's table has them, or else as an earlier plan has."""
    underway = schedule.goals.underway
    if underway and underway.now > underway.update.experiment.start_time:
        return {name: underway.running(name) for name in schedule.values}
    if previous is None or schedule.time <= previous[0].time:
        return {}
    earlier, decisions = previous
    grid = Mesh.coarsest(earlier).grid(decisions)
    just_before = np.array(schedule.time - 2 * _ROUNDING * decisions[0])
    signals = {name: earlier.model.variables.signals.index(name) for name in earlier.values}
    return {
        name: float(signal_at(grid, signals[name], just_before))
        for name in schedule.values
        if name in signals
    }


def within_reach(schedule: Schedule, running: Mapping[str, float]) -> Schedule:
    """With bounds on the controls' first values: a limit on a slope, or on the steps, counts from the running value."""
    bounds = {}
    for name, now in running.items():
        control, course = schedule.problem.controls[name], schedule.courses[name]
        if control.steps:  # its level holds until a step that is still to come
            bounds[schedule.values[name][0]] = np.clip([now, now], control.min, control.max)
        elif control.max_slope is not None:
            width = np.diff(schedule.order(course.knots[:2]))[0]
            reach = control.max_slope * width if course.kind == "held" else 0.0  # a ramp cannot jump
            bounds[schedule.values[name][0]] = np.clip([now - reach, now + reach], control.min, control.max)
    return schedule.with_bounds(bounds)
