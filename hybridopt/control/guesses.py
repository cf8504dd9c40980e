"""Where the searches of a design start: from scratch, or from an earlier plan."""

from collections.abc import Mapping

import numpy as np

from ..base.records import Array
from .plan import PlanRecord
from .schedule import Schedule

# Shares of a decision's range. Feeds start low, since too much is what upsets a culture.
_MIDDLE = 0.5
_RISING = (0.05, 0.3, 1.0)  # roughly as a growing culture's demand
_FEED_PEAK = 0.7
_STEADY_FEED_PEAK = 0.4  # lower, since it comes while the culture is still small
_RANDOM_SHARES = (0.05, 0.95)  # off the bounds, where an interior-point method cannot start
_RANDOM_LEVELS = (0.05, 1.0)
_LEVELS = 4  # of a random profile: few, so that it is smooth

_ROUNDING = 1e-9  # of a time: one that is meant to lie on a knot may miss it by this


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
            if name in schedule.model.variables.flows:
                share[positions] *= _STEADY_FEED_PEAK if k == 1 else _FEED_PEAK
        guesses.append(schedule.lower + share * (schedule.upper - schedule.lower))
    return guesses


def _levels(start: int, rng: np.random.Generator) -> Array:
    if start == 0:
        return np.array(_RISING)
    if start == 1:
        return np.full(2, _MIDDLE)
    return rng.uniform(*_RANDOM_LEVELS, _LEVELS)


def carried_over(schedule: Schedule, previous: PlanRecord, guess: Array) -> Array:
    """`guess`, with whatever an earlier plan's decisions say about this schedule."""
    earlier = previous.schedule
    grid = previous.grid()
    guess = guess.copy()
    guess[0] = np.clip(previous.decisions[0], schedule.lower[0], schedule.upper[0])
    for name, positions in schedule.values.items():
        if name in earlier.model.variables.signals:
            times = (schedule.knots @ [1.0, guess[0]])[: len(positions)]
            row = np.clip(np.searchsorted(grid.time, times + _ROUNDING * guess[0]) - 1, 0, None)
            i = earlier.model.variables.signals.index(name)
            value = grid.rows[row, grid.layout.value.start + i]
            slope = grid.rows[row, grid.layout.slope.start + i]
            guess[positions] = value + slope * (times - grid.time[row])
    for key in schedule.boluses.keys() & earlier.boluses.keys():
        guess[schedule.boluses[key]] = previous.decisions[earlier.boluses[key]]
    return np.clip(guess, schedule.lower, schedule.upper)


def running_values(schedule: Schedule, previous: PlanRecord | None, guess: Array) -> dict[str, float]:
    """The controls' values when the plan begins: as the run's table has them, or else as an earlier plan has."""
    underway = schedule.goals.underway
    if underway and underway.now > underway.update.experiment.start_time:
        return {name: underway.running(name) for name in schedule.values}
    if previous is None or schedule.time <= previous.schedule.time:
        return {}
    earlier = previous.schedule
    knots = earlier.knots[:-1] @ [1.0, previous.decisions[0]]
    interval = np.searchsorted(knots, schedule.time * (1 - _ROUNDING)) - 1
    found = {}
    for name, control in schedule.problem.controls.items():
        if name in earlier.values and control.shape == "constant":
            found[name] = previous.decisions[earlier.values[name][interval]]
        elif name in earlier.values:
            found[name] = guess[schedule.values[name][0]]
    return found


def slope_bounds(schedule: Schedule, running: Mapping[str, float], guess: Array) -> dict[int, Array]:
    """Bounds on the controls' first values: a limit on a slope also holds from the value that runs now."""
    width = np.diff(schedule.knots[:2] @ [1.0, guess[0]])[0]
    bounds = {}
    for name, now in running.items():
        control = schedule.problem.controls[name]
        if control.max_slope is not None:
            reach = control.max_slope * width if control.shape == "constant" else 0.0  # a ramp cannot jump
            bounds[schedule.values[name][0]] = np.clip([now - reach, now + reach], control.min, control.max)
    return bounds
