"""What a run's table withdraws and adds at single instants: samples, boluses, their rules and their repeats."""

from collections.abc import Callable

import numpy as np

from ..base import limits
from ..base.records import Array, require
from ..data.signals import SAME_TIME
from .lookup import Lookup
from .variables import column_of

Amounts = dict[float, Array]  # at each time, one for each of the model's `events`


def events_of(
    lookup: Lookup, time: Array, start_time: float, warn: Callable[[str], None]
) -> tuple[Array, Array]:
    """Their times, and (events, the model's `events`). `time` is that of the run's rows."""
    amounts = _stated(lookup, time, warn)
    _complete_top_ups(lookup, amounts)
    for name in dict.fromkeys(name for name, _ in lookup.model.variables.events):
        _repeat(lookup, name, time, amounts)
    labels = np.array([column_of(*role) for role in lookup.model.variables.events])
    for when in sorted(when for when in amounts if when < start_time):
        for label in labels[amounts.pop(when) != 0]:
            warn(f"'{label}' at time {when:g} is before the start and is not applied.")
    times = sorted(amounts)
    return np.array(times), np.array([amounts[when] for when in times]).reshape(len(times), len(labels))


def _stated(lookup: Lookup, time: Array, warn: Callable[[str], None]) -> Amounts:
    roles = lookup.model.variables.events
    amounts: Amounts = {}
    for column, (name, role) in enumerate(roles):
        rows, values, _ = lookup.cells(name, role)
        label = column_of(name, role)
        entries = list(zip(time[rows[values != 0]], values[values != 0]))
        if len(set(entries)) < len(entries):
            warn(f"'{label}' repeats a volume on rows of one time. It counts once.")
        for when, amount in dict.fromkeys(entries):
            require(amount > 0, f"'{label}' is negative at time {when:g}. Give it as a positive volume.")
            own = amounts.setdefault(when, np.zeros(len(roles)))
            is_level = role.startswith(("to_", "below_"))
            require(not (is_level and own[column]), f"'{label}' has two values at time {when:g}. Keep one.")
            own[column] += amount
    return amounts


def _complete_top_ups(lookup: Lookup, amounts: Amounts) -> None:
    """With no threshold, the target is the threshold."""
    variables = lookup.model.variables
    for rule in variables.rules_of("to"):
        target = variables.events.index((rule.flow, rule.role))
        threshold = variables.events.index((rule.flow, rule.threshold_role))
        for when, own in amounts.items():
            require(
                own[threshold] <= own[target] or not own[target],
                f"'{rule.flow}_{rule.threshold_role}' is {own[threshold]:g} at time {when:g}, above the target "
                f"'{rule.column}' of {own[target]:g}. Lower the threshold.",
            )
            own[threshold] = (own[threshold] or own[target]) if own[target] else 0.0


def _repeat(lookup: Lookup, name: str, time: Array, amounts: Amounts) -> None:
    """A row with `NAME_every` is repeated until the next such row or the table's end. A stated row goes first."""
    rows, periods, _ = lookup.cells(name, "every")
    is_own = np.array([own == name for own, _ in lookup.model.variables.events])
    starts, firsts = np.unique(time[rows], return_index=True)
    rounding = SAME_TIME * np.ptp(time)
    for start, stop, period in zip(starts, np.r_[starts[1:], time[-1]], periods[firsts]):
        require(period >= 0, f"'{name}_every' is negative at time {start:g}. Give the time between repeats.")
        if not period or start not in amounts:
            continue
        limits.check(
            (stop - start) / period, limits.GRID_STEPS, f"the repeats of '{name}'", "Check the unit."
        )
        known = np.unique(np.r_[time, list(amounts)])
        for when in np.arange(start + period, stop - rounding, period):
            nearest = known[np.abs(known - when).argmin()]
            own = amounts.setdefault(
                nearest if abs(nearest - when) <= rounding else when, np.zeros(len(is_own))
            )
            if not own[is_own].any():
                own[is_own] = amounts[start][is_own]
