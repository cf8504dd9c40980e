"""SBML's events as entries of `[[events]]`.

Here, events that are due together all read the values from before them, and the last one listed has the last word.
That is SBML's meaning for persistent events that use the values from their trigger time, in the order of their
priorities. Any other is taken only where it cannot differ.
"""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from ...base.errors import InputError, located
from ...base.records import require
from .. import expressions
from .formulas import Formulas

_AT_TIME = re.compile(r"t >=? ([0-9][0-9.e+-]*)")


@dataclass(eq=False)
class Event:
    label: str
    name: str | None
    when: str
    at_start: bool
    assignments: dict[str, str]
    priority: float | None
    is_persistent: bool
    reads_late: bool  # its assignments read the values as they are when its turn comes


def events_of(sbml: Any, formulas: Formulas, name_of: Callable[[str], str]) -> list[Event]:
    """In the order in which they are carried out. One with no trigger or no assignment does nothing."""
    found = []
    for number, element in enumerate(sbml.getListOfEvents(), 1):
        label = f"the event '{element.getId()}'" if element.getId() else f"event {number}"
        with located(label):
            trigger = _text(element.getTrigger(), formulas)
            entries = [own for own in element.getListOfEventAssignments() if own.isSetMath()]
            if trigger is None or not entries:
                continue
            require(
                _constant(_text(element.getDelay(), formulas) or "0") == 0,
                "it has a delay, which a model cannot hold. Put the delay into its trigger, or remove it.",
            )
            priority = _text(element.getPriority(), formulas) if sbml.getNumEvents() > 1 else None
            require(
                priority is None or math.isfinite(_constant(priority)),
                "its priority is not a number, which a model cannot hold. Give it one.",
            )
            is_level_3 = sbml.getLevel() > 2
            event = Event(
                label=label,
                name=element.getId() or None,
                when=trigger,
                at_start=is_level_3 and not element.getTrigger().getInitialValue(),
                assignments={name_of(own.getVariable()): formulas.text(own.getMath()) for own in entries},
                priority=None if priority is None else _constant(priority),
                is_persistent=not is_level_3 or element.getTrigger().getPersistent(),
                reads_late=not element.getUseValuesFromTriggerTime(),
            )
            found.append(event)
    return sorted(found, key=lambda event: math.inf if event.priority is None else -event.priority)


def require_independent(events: Sequence[Event], reached: Callable[[Iterable[str]], set[str]]) -> None:
    """`reached` gives the names that some formulas read."""
    is_ranked = any(event.priority is not None for event in events)
    for event in events:
        others = {name for other in events if other is not event for name in other.assignments}
        if event.reads_late and (names := others & reached(event.assignments.values())):
            why = "does not use the values from its trigger time"
        elif (is_ranked or not event.is_persistent) and (names := others & reached([event.when])):
            why = "is ordered by priority" if event.is_persistent else "is not persistent"
        else:
            continue
        raise InputError(
            f"{event.label} {why}, and reads '{min(names)}', which another event sets. A model cannot hold that "
            "order of events. Merge them into one."
        )


def are_apart(first: Event, second: Event) -> bool:
    """Whether they plainly take place at different times."""
    one, other = _AT_TIME.fullmatch(first.when), _AT_TIME.fullmatch(second.when)
    return bool(one and other and one[1] != other[1] and not (first.at_start and second.at_start))


def _text(element: Any, formulas: Formulas) -> str | None:
    return formulas.text(element.getMath()) if element is not None and element.isSetMath() else None


def _constant(text: str) -> float:
    """NaN if it reads a name."""
    return math.nan if expressions.names_in(text) else float(expressions.evaluate(text, {}))
