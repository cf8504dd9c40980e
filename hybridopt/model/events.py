"""What a run's table withdraws and adds at single instants: samples, boluses, their rules and their repeats."""

import itertools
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
    for name in dict.fromkeys(name for name, _ in lookup.model.variables.events):
        _repeat(lookup, name, time, amounts, warn)
    _complete_top_ups(lookup, time, amounts)
    amounts = {when: own for when, own in amounts.items() if own.any()}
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


def _complete_top_ups(lookup: Lookup, time: Array, amounts: Amounts) -> None:
    """A threshold holds until its next value. With none, or with zero, the target is the threshold."""
    variables = lookup.model.variables
    for rule in variables.rules_of("to"):
        target = variables.events.index((rule.flow, rule.role))
        threshold = variables.events.index((rule.flow, rule.threshold_role))
        rows, stated, _ = lookup.cells(rule.flow, rule.threshold_role)
        for when, own in amounts.items():
            below = np.r_[0.0, stated][np.searchsorted(time[rows], when, "right")]
            require(
                below <= own[target] or not own[target],
                f"'{rule.flow}_{rule.threshold_role}' is {below:g} at time {when:g}, above the target "
                f"'{rule.column}' of {own[target]:g}. Lower the threshold.",
            )
            own[threshold] = (below or own[target]) if own[target] else 0.0


def _repeat(lookup: Lookup, name: str, time: Array, amounts: Amounts, warn: Callable[[str], None]) -> None:
    """While `NAME_every` is positive, the last stated bolus comes again so long after the one before.

    A stated one replaces the repeat at its own time, even if it is zero.
    """
    rows, periods, _ = lookup.cells(name, "every")
    if not periods.any():
        return
    require(periods.min() >= 0, f"'{name}_every' is negative. Give the time between repeats.")
    length = np.ptp(time)
    limits.check(
        length / periods[periods > 0].min(), limits.GRID_STEPS, f"the repeats of '{name}'", "Check the unit."
    )
    roles = lookup.model.variables.events
    is_own = np.array([own == name and not role.startswith("below_") for own, role in roles])
    stated = time[np.concatenate([lookup.cells(*roles[k]).rows for k in np.flatnonzero(is_own)])]
    given = {when: own[is_own].copy() for when, own in amounts.items() if own[is_own].any()}
    changes = np.unique(np.r_[time[rows], list(given), time[-1]])
    rounding = SAME_TIME * length
    last, size = -np.inf, None
    for start, stop in itertools.pairwise(changes):
        if start in given:
            last, size = start, given[start]
        period = np.r_[0.0, periods][np.searchsorted(time[rows], start, "right")]
        if size is None or not period:
            continue
        first = last + period if last + period > start - rounding else start
        for due in np.arange(first, stop - rounding, period):
            known = np.r_[time, list(amounts)]
            nearest = known[np.abs(known - due).argmin()]
            last = nearest if abs(nearest - due) <= rounding else due
            if last not in stated:
                amounts.setdefault(last, np.zeros(len(roles)))[is_own] = size
    if not given:
        warn(f"'{name}_every' is not used, since there is no bolus or top-up of '{name}' to repeat.")
