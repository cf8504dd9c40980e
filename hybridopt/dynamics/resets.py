"""What a model's start formulas and `[[events]]` make of the states at an instant.

A node has, in order: the start formulas, the events whose condition holds at that very instant, the readings, the
samples and boluses, and the events whose condition holds only afterwards. The row's flags say which of them take place.
A watched condition is judged here too, since any of these may make it true.
"""

import casadi as ca
import numpy as np

from ..base.errors import InputError
from ..model.model import Model
from .equations import Equations, column
from .guards import gated

_MOST_ROUNDS = 3  # of events that set each other off at a node; each adds to the graph


def require_timed(model: Model, purpose: str) -> None:
    for trigger in model.variables.watched:
        raise InputError(
            f"{purpose} cannot follow {trigger.label}, whose time depends on '{trigger.unknowns[0]}'. "
            "Give its times in `at`, or let its condition read a column of the data."
        )


class Resets:
    """Its methods take and give states as expressions, which may stand in place of the symbols `x`."""

    def __init__(self, equations: Equations, x: ca.SX) -> None:
        model = equations.model
        self._equations = equations
        self._x = x
        self._watched = model.variables.watched
        self.due = ca.SX.sym("due", len(model.events))
        states = equations.reset([self.due[k] for k in range(len(model.events))], gated)
        self.after = column([*states.values(), *(x[i] for i in range(len(states), x.numel()))])
        self.truths = column(equations.truth(trigger.text) for trigger in self._watched)
        self.of_event = np.zeros((len(model.events), len(self._watched)))  # each one's watched conditions
        self.of_event[[trigger.event for trigger in self._watched], range(len(self._watched))] = 1

    def started(self, flags: ca.SX) -> ca.SX:
        variables = self._equations.model.variables
        x = ca.SX(self._x)
        for k, (name, text) in enumerate(variables.start_formulas.items()):
            i = list(variables.states).index(name)
            x[i] = ca.if_else(flags[k], gated(flags[k], self.at(x, self._equations(text))), x[i])
        return x

    def arrived(self, x: ca.SX, flags: ca.SX) -> ca.SX:
        """The flag of an event with a watched condition says that it is due if that holds."""
        due = ca.SX(flags)
        if self._watched:
            truths = self.at(x, self.truths)
            for i, trigger in enumerate(self._watched):
                if self._equations.model.events[trigger.event].when:
                    due[trigger.event] = flags[trigger.event] * truths[i]
        return self.settled(x, due)

    def departed(self, before: ca.SX, x: ca.SX, flags: ca.SX) -> ca.SX:
        """`x` are the states after the samples and boluses."""
        return self.settled(x, flags + self.set_off(before, x) if self._watched else flags)

    def settled(self, x: ca.SX, due: ca.SX) -> ca.SX:
        """After the events that are due, and those that they set off. It is NaN if that does not end."""
        if not due.numel():
            return x
        for _ in range(1 + min(len(self._watched), _MOST_ROUNDS)):
            before, x = x, ca.substitute(self.after, column([self._x, self.due]), column([x, due]))
            if not self._watched:
                return x
            due = self.set_off(before, x)
        return x + ca.if_else(ca.sum1(due) > 0, np.nan, 0)

    def set_off(self, before: ca.SX, after: ca.SX) -> ca.SX:
        """For each event, whether a watched condition of it has become true."""
        has_risen = self.at(after, self.truths) > self.at(before, self.truths)
        return ca.densify(ca.sparsify(ca.DM(self.of_event)) @ has_risen)

    def at(self, x: ca.SX, values: ca.SX) -> ca.SX:
        """The values at these states."""
        return ca.substitute(values, self._x, x) if values.numel() else values
