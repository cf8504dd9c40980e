"""The times that a problem leaves open and that are chosen from a list: steps, first days and a harvest."""

from collections.abc import Mapping

import numpy as np

from ..base.records import Array, require
from .decisions import tidy
from .problem import Problem
from .underway import Underway

Key = tuple[str, int]  # a control and the number of its step, a dose's column, or `END`
Timing = Mapping[Key, float]
END = ("final time", 0)

_CHOICES = 48  # at least, over a run, where the problem gives no resolution
_ON_A_CLOCK = np.array([0.1, 0.25, 0.5, 1, 2, 4, 6, 12, 24])
_ROUNDING = 1e-9


def open_times(problem: Problem, time: float, underway: Underway | None) -> dict[Key, Array]:
    """The choices for each, in a plan from `time` on. A step whose time is past has none, and is left out.

    A run under way has had some of its steps, and may have begun its repeats.
    """
    earliest, latest = problem.horizon_range
    spacing = problem.time_resolution or _spacing(latest)
    choices: dict[Key, Array] = {}
    for name, control in problem.controls.items():
        low, high = control.step_between or (0.0, latest)
        require(low < latest, f"controls: {name}: step_between begins after the horizon. Move it.")
        times = _between(low, high, spacing, bool(problem.time_resolution))
        times = times[(times > time) & (times < latest)]
        had = underway.steps_of(name) if underway and control.steps else 0
        count = min(max(control.steps - had, 0), len(times))
        choices |= {(name, k): times[k : len(times) - count + k + 1] for k in range(count)}
    repeated = [dose for dose in problem.doses if dose.entry.every]
    for dose in repeated:
        firsts = dose.entry.firsts
        require(
            firsts[0] < latest, f"{dose.flow}: its first time, {firsts[0]:g}, is not before the final time."
        )
        firsts = firsts[firsts < latest]
        has_begun = underway is not None and underway.has_had(dose.flow, since=firsts[0])
        to_come = firsts[min(np.searchsorted(firsts, time), len(firsts) - 1) :]
        choices[dose.column, 0] = firsts[:1] if has_begun else to_come
    may_be_passed = underway is not None and underway.has_changes_after(earliest)
    if earliest < latest and (choices or problem.time_resolution or may_be_passed):
        ends = _between(earliest, latest, spacing, bool(problem.time_resolution))
        choices[END] = ends[ends > time]
        require(len(choices[END]), f"horizon: no multiple of time_resolution is left after time {time:g}.")
    return choices


def typical_timing(problem: Problem, time: float, underway: Underway | None) -> dict[Key, float]:
    """Steps evenly spread, and the middle choice of the others. The run is as long as it may be."""
    choices = open_times(problem, time, underway)
    timing = {}
    for (name, k), own in choices.items():
        count = sum(other == name for other, _ in choices)
        timing[name, k] = float(own[-1] if (name, k) == END else own[(k + 1) * (len(own) - 1) // (count + 1)])
    return timing


def _between(low: float, high: float, spacing: float, is_strict: bool) -> Array:
    """The multiples of the spacing. The range's own ends count too, unless that is `strict`."""
    first, last = np.ceil(low / spacing - _ROUNDING), np.floor(high / spacing + _ROUNDING)
    multiples = spacing * np.arange(first, last + 1)
    if is_strict and low < high:
        require(
            len(multiples), f"no multiple of time_resolution lies from {low:g} to {high:g}. Widen that range."
        )
        return tidy(multiples)
    return np.unique(tidy(np.r_[low, multiples, high]))


def _spacing(horizon: float) -> float:
    wanted = horizon / _CHOICES
    if _ON_A_CLOCK[0] <= wanted <= 2 * _ON_A_CLOCK[-1]:
        return float(_ON_A_CLOCK[wanted >= _ON_A_CLOCK][-1])
    return float(10 ** np.floor(np.log10(wanted)))
