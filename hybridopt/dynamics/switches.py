"""Where a model's equations jump or turn sharply.

A switch is a pair of values that the model compares. Its gap is their difference, and its side is the gap's
sign. With the sides as arguments the equations are smooth, and an integrator decides when a side changes.

A landmark is an expression whose zero may hide a short pulse that is written without comparisons, such as
the argument of a sigmoid. Integrators only need to stop there.

A phase is the argument of a wave that a switch or a landmark reads. Samples that are too far apart in it could
miss whole periods.
"""

import math
from collections.abc import Callable, Sequence

import casadi as ca

from ..learners.base import softplus
from ..model.expressions import COMPARISONS, ROUNDINGS, ZERO, Node, write
from .equations import column
from .graph import Graph
from .guards import Guarded, finder, is_finite

_STEP_LIKE = ("sigmoid", "tanh", "atan", "softplus", "exp")  # they turn within a few units of their argument
_EVEN = ("abs", "cosh", "^", "pow")  # they can make a window of one zero
_WAVES = ("sin", "cos", "tan")
_STEEP = 2.0  # a step that moves a sigmoid's argument by more than this does not resolve it
_SAME_DEPTH = 8  # of operations, to which two gaps are compared


class Switches:
    """The model's `slope` in terms of the graph's symbols, the `sides` and the `step`.

    `step` holds a fixed step's start and width. A steep ramp in time is averaged over it, if its position is
    estimated. `leeway` is as for `Guarded`. With `observed`, the switches of the observed values count too. So do
    those of the conditions `also`, whose truth is in `truths`.
    """

    def __init__(
        self,
        graph: Graph,
        leeway: Callable[[ca.SX], ca.SX] | None = None,
        observed: bool = False,
        also: Sequence[str] = (),
    ) -> None:
        found = _Switching(graph, leeway)
        self.graph = graph
        self.step = found.step
        equations = graph.written(found)
        self.slope = graph.slope(equations)
        self.truths = column(map(equations.truth, also))
        results = column([self.slope, self.truths, *(equations.observed().values() if observed else ())])
        needed: list[int] = []
        for i in reversed(range(len(found.sides))):  # a gap reads only earlier sides
            if ca.depends_on(column([results, *(found.gaps[j] for j in needed)]), found.sides[i]):
                needed.insert(0, i)
        self.sides = column(found.sides[i] for i in needed)
        self.gaps = column(found.gaps[i] for i in needed)
        self.bases = [root.base for root in found.roots]
        self.texts = [found.texts[i] for i in needed]
        self.present_sides = self.unaveraged(column(found.present[i] for i in needed))
        self.present_gaps = self.unaveraged(found.sharp(self.gaps))
        self.landmarks = self.unaveraged(found.sharp(column(found.landmarks)))
        self.phases = self.unaveraged(found.sharp(column(found.phases)))
        self.ramps = self.unaveraged(found.sharp(column(found.ramps)))  # the arguments of step-like functions

    def __len__(self) -> int:
        return self.sides.numel()

    def unaveraged(self, value: ca.SX) -> ca.SX:
        """The value at an instant, and not over a step."""
        return substituted(value, self.step, ca.SX.zeros(2))

    def on(self, sides: ca.SX, value: ca.SX) -> ca.SX:
        """The value with the switches on these sides."""
        return substituted(value, self.sides, sides)

    def can_slide(self) -> list[int]:
        """The switches that change their own gap's rate, and so may hold it at zero."""
        if not len(self):
            return []
        rates = self.graph.rate_of(self.gaps, self.slope)
        return [i for i in range(len(self)) if ca.depends_on(rates[i], self.sides[i])]


def switches_of(graph: Graph) -> Switches:
    return graph.once("switches", lambda: Switches(graph))


def substituted(value: ca.SX, symbols: ca.SX, replacements: ca.SX) -> ca.SX:
    if not value.numel() or not symbols.numel():
        return value
    return ca.substitute(value, symbols, replacements)


class _Switching(Guarded):
    """Puts a symbol in place of each comparison's side, and notes the landmarks."""

    def __init__(self, graph: Graph, leeway: Callable[[ca.SX], ca.SX] | None) -> None:
        model = graph.model
        super().__init__(model, graph.symbols, leeway)
        self.step = ca.SX.sym("step", 2)
        self.sides: list[ca.SX] = []
        self.present: list[ca.SX] = []  # each side as it is at this instant
        self.gaps: list[ca.SX] = []
        self.texts: list[str] = []
        self.landmarks: list[ca.SX] = []
        self.phases: list[ca.SX] = []
        self.ramps: list[ca.SX] = []
        self._waves: list[tuple[ca.SX, Callable[[Node], bool]]] = []  # each phase, and what reads its wave
        self._estimated = [name for name, parameter in model.parameters.items() if parameter.estimate]
        self._can_cross_zero = finder(model, _crosses_zero)

    def apply(self, operation: str, operands: Sequence[ca.SX], node: Node) -> ca.SX:
        self._note_waves(operation, operands, node)
        if operation in COMPARISONS and self.changes(column(operands)):
            return COMPARISONS[operation](self._side(operands[0], operands[1], node), 0)
        if operation in ROUNDINGS and self.changes(operands[0]):
            return self._rounded(operation, operands[0], node)
        self._note_landmark(operation, operands, node)
        return self._averaged(operation, operands, super().apply(operation, operands, node))

    def choice(self, condition: ca.SX, branches: Sequence[ca.SX], node: Node) -> ca.SX:
        """A side is held a little beyond its switch, where its branch may be undefined."""
        can_hold = is_finite(ca.if_else(condition, *branches))
        return super().choice(ca.if_else(can_hold, condition, self.sharp(condition)), branches, node)

    def sharp(self, value: ca.SX) -> ca.SX:
        """The value with each switch on the side where it is at this instant."""
        return substituted(value, column(self.sides), column(self.present))

    def _rounded(self, operation: str, value: ca.SX, node: Node) -> ca.SX:
        """The gap is a zigzag that is zero at whole numbers, and positive where the floor is even.

        Its side then tells the floor for up to a half beyond the next whole number.
        """
        nearest = ca.floor(value + 0.5)
        side = self._side((value - nearest) * (1 - 2 * nearest + 4 * ca.floor(nearest / 2)), ca.SX(0), node)
        _add(self.phases, math.pi * value)
        is_odd = side < 0
        below = ca.if_else(side == 0, nearest, 2 * ca.floor((value + 0.5 - is_odd) / 2) + is_odd)
        return below if operation == "floor" else below + (side != 0)

    def _side(self, left: ca.SX, right: ca.SX, node: Node) -> ca.SX:
        for side, known in zip(self.sides, self.gaps):
            if ca.is_equal(known, left - right, _SAME_DEPTH):
                return side
            if ca.is_equal(known, right - left, _SAME_DEPTH):
                return -side
        self.present.append(ca.sign(self.sharp(left - right)))
        self.sides.append(ca.SX.sym("side"))
        self.gaps.append(left - right)
        self.texts.append(write(node))
        return self.sides[-1]

    def _note_landmark(self, operation: str, operands: Sequence[ca.SX], node: Node) -> None:
        """Any difference with the time in it is one. Of the others, those that a sharp function reads are."""
        if operation in ("-", "min", "max"):
            value = operands[0] - operands[1]
        elif operation in _STEP_LIKE or operation in _EVEN:
            value = operands[0]
        else:
            return
        if self.reads(value, ["t"]):
            if operation in _STEP_LIKE:
                self.ramps.append(value)
        elif operation == "-" or not self._can_cross_zero(node) or not self.changes(value):
            return
        _add(self.landmarks, value)

    def _note_waves(self, operation: str, operands: Sequence[ca.SX], node: Node) -> None:
        """A sharp function of a wave has its pulses at the wave's zeros and peaks."""
        if operation in _WAVES and self.changes(operands[0]):
            self._waves.append((operands[0], finder(self.model, lambda part: part == node)))
        is_sharp = operation in (*_STEP_LIKE, *_EVEN, "min", "max")
        if not is_sharp and operation not in COMPARISONS:
            return
        for phase, is_read_by in self._waves:
            if is_read_by(node):
                _add(self.phases, phase)
                if is_sharp:
                    _add(self.landmarks, ca.sin(2 * phase))

    def _averaged(self, operation: str, operands: Sequence[ca.SX], value: ca.SX) -> ca.SX:
        """A ramp's mean over the step where it is steep, which has a derivative for its position."""
        ramp = _ramp(operation, operands)
        if ramp is None:
            return value
        argument, integral = ramp
        is_timed = self.reads(argument, ["t"]) and not self.reads(argument, list(self.model.variables.states))
        if not is_timed or not self.reads(argument, self._estimated):
            return value
        start, width = ca.vertsplit(self.step)
        rate = ca.jacobian(argument, self.symbols["t"])
        first = argument + rate * (start - self.symbols["t"])
        is_steep = ca.fabs(rate * width) > _STEEP
        change = ca.if_else(is_steep, rate * width, 1)
        return ca.if_else(is_steep, (integral(first + change) - integral(first)) / change, value)


def _add(known: list[ca.SX], value: ca.SX) -> None:
    if not any(ca.is_equal(value, other, _SAME_DEPTH) for other in known):
        known.append(value)


def _crosses_zero(node: Node) -> bool:
    """Whether the operation can make zero of values that are not."""
    if node.kind == "call" and node.value in ("min", "max"):
        return all(term != ZERO for term in node.terms)
    if node.kind == "call":
        return node.value in ("log", "ln", "log10")
    return node.kind == "chain" and ("-" in node.value or "+" in node.value)


def _ramp(operation: str, operands: Sequence[ca.SX]) -> tuple[ca.SX, Callable[[ca.SX], ca.SX]] | None:
    """The argument and the antiderivative of a function that rises from one level to another."""
    if operation == "sigmoid":
        return operands[0], softplus
    if operation == "tanh":
        return operands[0], lambda z: softplus(2 * z) - z
    if operation not in ("min", "max"):
        return None
    inner, outer_limit = sorted(operands, key=ca.SX.is_constant)
    if not outer_limit.is_constant() or not inner.is_op(ca.OP_FMAX if operation == "min" else ca.OP_FMIN):
        return None
    argument, inner_limit = sorted((inner.dep(0), inner.dep(1)), key=ca.SX.is_constant)
    low, high = (inner_limit, outer_limit) if operation == "min" else (outer_limit, inner_limit)
    if not inner_limit.is_constant() or float(low) > float(high):
        return None

    def integral(z: ca.SX) -> ca.SX:
        clipped = ca.fmin(ca.fmax(z, low), high)
        return clipped * (z - clipped / 2)

    return argument, integral
