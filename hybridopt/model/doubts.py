"""Warnings about a table that does not look like one run from its stated start, or may not say what was meant."""

import numpy as np

from ..base.errors import listed, warn
from ..base.records import Array
from ..data.signals import DENSE
from .lookup import Lookup
from .measurements import Measurements
from .model import Model
from .noise import Normal

# When a stated start value is far enough from the first measurement for a warning.
_EARLY = 0.1  # of the measured time; a later first measurement says little about the start
_NOISE_SDS = 4  # noise alone rarely puts a value so many standard deviations off
_UNSTATED_NOISE = 0.1  # of the variable's range, in place of those where no sd is stated
_FEWEST_FOR_SCATTER = 6  # readings; with fewer, the bend of a curve passes for noise
_OTHER_UNIT = 100  # a reading this many times its start value is not put down to unstated noise
_FASTEST_CHANGE = 10  # in ranges per measured time, which allows the whole range by `_EARLY`
_TINY = 1e-300  # in place of a zero divisor

# When readings suggest merged runs.
_ONE_TIME = 0.01  # of the measured time: several reactors are sampled within it
_MOST_REPLICATES = 6  # a lab rarely repeats a reading more often
_APART_SDS = 6  # two readings of one value differ by less, but for once in ten thousand
_APART_SHARE = 0.2  # of the variable's range: what else two readings of one value may differ by
_LONG_PAUSE = 10  # times the longest stretch of readings; a night or a weekend is shorter
_FEWEST_IN_STRETCH = 3
_BACK_AT_START = 0.25  # of the way that a variable had gone


def warn_of_far_starts(
    model: Model, run: str, history: Measurements, start_time: float, start: Array, origin: Array
) -> None:
    for index, name in enumerate(model.observe):
        if name not in model.variables.states or not (history.variable == index).any():
            continue
        own = history.where(history.variable == index)
        state = list(model.variables.states).index(name)
        waited = (own.time[0] - start_time) / max(own.time[-1] - start_time, _TINY)
        if origin[state] not in ("model", "column") or waited >= _EARLY:
            continue
        # Beside the noise, allow for what may have happened by the time of the measurement.
        noise = _noise_reach(own, start[state], model.observe[name].noise_model)
        change = _FASTEST_CHANGE * waited * np.ptp(own.value)
        if abs(own.value[0] - start[state]) > noise + change:
            warn(
                f"run '{run}': '{name}' starts at {start[state]:g} by the {origin[state]}'s value, but "
                f"{own.value[0]:g} was measured at time {own.time[0]:g}. Check the unit, or remove that start value."
            )


def _noise_reach(readings: Measurements, start: float, noise: Normal) -> float:
    """How far noise alone may put the first of one variable's readings from its true start value."""
    first = readings.value[0]
    if np.isnan(readings.sd[0]):
        in_other_unit = start != 0 and first / start > _OTHER_UNIT
        scatter = 0.0 if in_other_unit else _scatter(readings.time, readings.value)
        return max(_UNSTATED_NOISE * np.ptp(readings.value), _NOISE_SDS * scatter)
    if readings.from_table[0]:
        return _NOISE_SDS * readings.sd[0]
    # A relative sd follows the true value, so a low reading is no surer than the start is.
    sd = noise.absolute + noise.relative * abs(start)
    edge = noise.restored(noise.transformed(start) + np.sign(first - start) * _NOISE_SDS * sd)
    return max(_NOISE_SDS * readings.sd[0], abs(edge - start))


def _scatter(time: Array, values: Array) -> float:
    """The sd of readings, from how far each lies off the line between its neighbours."""
    if len(values) < _FEWEST_FOR_SCATTER:
        return 0.0
    share = np.diff(time)[:-1] / np.maximum(time[2:] - time[:-2], _TINY)
    off = values[1:-1] - (1 - share) * values[:-2] - share * values[2:]
    return float(np.sqrt(np.mean(off**2 / (1 + share**2 + (1 - share) ** 2))))


def warn_of_held_marks(lookup: Lookup, time: Array, start_time: float) -> None:
    """People mark an event with a 1 and leave the other rows blank. But an input holds its value through those."""
    model = lookup.model
    for trigger in model.variables.timed:
        for name in sorted(trigger.reads & model.inputs.keys()) if model.events[trigger.event].when else ():
            rows, values, _ = lookup.cells(name)
            if not rows.size or not np.isin(values, (0, 1)).all():
                continue
            marks = time[rows]
            places = np.searchsorted(np.unique(time), marks)
            follows_blank = np.diff(places, prepend=-1) > 1
            is_held = follows_blank & (values * np.r_[1, values[:-1]] == 1) & (marks > start_time)
            if is_held.any():
                warn(
                    f"run '{lookup.run.name}': '{name}' is 1 at time {listed(f'{own:g}' for own in marks[is_held])}, "
                    f"but the blanks before count as 1 too, so {trigger.label} does not happen there. If it should, "
                    "write 0 in those rows."
                )


def warn_of_merged_runs(model: Model, run: str, history: Measurements, is_refilled: bool) -> None:
    """A run that `is_refilled`, as a repeated batch is, may well start over."""
    each = {name: history.where(history.variable == j) for j, name in enumerate(model.observe)}
    each = {name: own for name, own in each.items() if len(own.time) > 1 and own.time[-1] > own.time[0]}
    states = [own for name, own in each.items() if name in model.species]
    signs = [_side_by_side(name, own) for name, own in each.items()]
    signs.append(_one_after_another(np.unique(history.time), [] if is_refilled else states))
    if sign := next(filter(None, signs), None):
        warn(
            f"run '{run}' may be several runs merged into one: {sign}. "
            "If so, name the column that tells them apart (--column run=COLUMN), or give each a file or folder."
        )


def _side_by_side(name: str, own: Measurements) -> str | None:
    gaps = np.diff(own.time)
    is_new = gaps > _ONE_TIME * np.ptp(own.time)
    if len(own.time) > DENSE or is_new.sum() < 2 or np.median(gaps) > _ONE_TIME * np.ptp(own.time) / 2:
        is_new = gaps > 0
    if is_new.all():
        return None
    begins = np.r_[0, np.flatnonzero(is_new) + 1]
    highest = np.maximum.reduceat(own.value, begins)
    lowest = np.minimum.reduceat(own.value, begins)
    sd = np.maximum.reduceat(np.fmax(own.sd, own.least_sd), begins)
    spread = highest - lowest
    trend = np.ptp(highest + lowest) / 2
    is_stated = bool(np.isfinite(own.sd).all())
    apart = (spread > _APART_SHARE * np.ptp(own.value)) & (spread > _APART_SDS * sd)
    # A variable that is all noise spans its range at every time.
    apart &= is_stated or trend > np.median(spread)
    counts = np.array([len(set(values)) for values in np.split(own.value, begins[1:])])
    many = (counts > _MOST_REPLICATES) & (spread > _APART_SDS * sd)
    if np.mean(apart | many) < 1 / 3:
        return None
    k = int(np.argmax(spread * (apart | many)))
    return f"'{name}' has {counts[k]} values from {lowest[k]:.4g} to {highest[k]:.4g} at time {own.time[begins[k]]:.6g}"


def _one_after_another(times: Array, states: list[Measurements]) -> str | None:
    gaps = np.diff(times)
    if len(times) < 2 * _FEWEST_IN_STRETCH:
        return None
    pauses = np.flatnonzero((gaps > gaps.max() / 2) & (gaps > 1.5 * np.median(gaps)))
    stretches = np.split(times, pauses + 1)
    if not pauses.size or min(map(len, stretches)) < _FEWEST_IN_STRETCH:
        return None
    longest = max(np.ptp(stretch) for stretch in stretches)
    moves = [move for own in states if (move := _starts_over(own, *stretches[:2])) is not None]
    if gaps.max() < _LONG_PAUSE * longest and not (moves and all(moves)):
        return None
    return (
        f"its readings span a time of {np.ptp(times):.4g} in {len(stretches)} stretches of at most {longest:.4g}, "
        f"the second from time {stretches[1][0]:.6g}"
    )


def _starts_over(own: Measurements, first: Array, second: Array) -> bool | None:
    """Whether a variable goes its way again in the second stretch. None if it went nowhere in the first."""
    before = own.value[np.isin(own.time, first)]
    after = own.value[np.isin(own.time, second)]
    if min(len(before), len(after)) < 2 or abs(before[-1] - before[0]) <= np.ptp(own.value) / 3:
        return None
    way = before[-1] - before[0]
    is_back = (after[0] - before[0]) / way < _BACK_AT_START
    return bool(is_back and (after[-1] - after[0]) / way > _BACK_AT_START)
