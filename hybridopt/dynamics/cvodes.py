"""The CasADi functions behind a simulation: CVODES across one piece of an interval, and what is watched in it.

Within a piece each switch keeps its side, so the equations are smooth. A switch that slides is on both sides,
in the shares that keep its gap at zero (Filippov's solution).
"""

import casadi as ca
import numpy as np

from ..base.records import Array
from ..numerics.kernel import Kernel, rowwise
from .elimination import factorised
from .equations import column
from .graph import Graph, Row
from .switches import Switches

SAMPLES = 16  # per piece, after its start
_ABSOLUTE_SHARE = 1e-2  # a state below this share of its scale is held to an absolute tolerance
_MOST_STEPS = 20_000  # between two samples, so that a model that runs away fails soon
_END_TOLERANCE = 1e-6  # of a piece's width; above the integrator's error in time
_OVERSHOOT = 100  # tolerances of a state's peak, by which the base of a root may pass below zero
_NOISE = 10  # tolerances, by which a state may be off
_RETURN = 20  # per interval: the rate at which a sliding gap that has drifted is led back to zero


class Pieces:
    """`integrate(x, row, p, span, sizes, modes)` gives the states at the samples, the scales, and the trespass.

    span: the piece's start and end, as fractions of the row's width.
    sizes: for each state its least and its greatest scale, its scale while it rests at zero, and its peak.
    modes: each switch's side, then whether it slides.
    trespass: for how long, up to each sample, the integrator's own steps were on the wrong side of a switch.

    `probe(x, fraction, row, p, peak, scale, modes)` gives the values, rates and errors of the gaps and then the
    landmarks; each sliding switch's share of the upper side; how much that side adds to each gap's rate;
    and the phases.
    """

    def __init__(self, graph: Graph, tolerance: float) -> None:
        self.graph = graph
        self.tolerance = tolerance
        self._peak = ca.SX.sym("peak", graph.x.numel())
        self._scale = ca.SX.sym("scale", graph.x.numel())
        overshoot = _OVERSHOOT * tolerance * ca.fmax(self._peak, ca.fabs(graph.x))
        conditions = [trigger.text for trigger in graph.model.variables.watched]
        switches = Switches(graph, lambda base: graph.error_of(base, overshoot), also=conditions)
        self.switches = switches
        self.can_slide = switches.can_slide()
        self._sliding = ca.SX.sym("sliding", len(switches))
        self._modes = column([switches.sides, self._sliding])
        self._gaps = switches.unaveraged(switches.gaps)
        self._slope, self._shares, self._effects = self._sliding_slope()
        self.watched = column([self._gaps, switches.landmarks])
        self._prepared, self.integrate = self._integrator()

    def reads(self) -> Array:
        """(switches, states): which states each gap reads."""
        return np.array(ca.DM(ca.jacobian_sparsity(self._gaps, self.graph.x), 1)) > 0

    def scale(self, *arguments: Array) -> Array:
        """The scales that `integrate` chooses for these arguments, which it does not return if it fails."""
        return self._prepared(*(argument.ravel() for argument in arguments))[-1].full().ravel()

    def probe(self) -> Kernel:
        return self.graph.once(("probe", self.tolerance), self._probe)

    def _sliding_slope(self) -> tuple[ca.SX, ca.SX, ca.SX]:
        """A switch that slides is given as being on its lower side."""
        graph = self.graph
        switches = self.switches
        lower = switches.unaveraged(switches.slope)
        shares = ca.SX.zeros(len(switches))
        jumps = ca.SX.zeros(graph.x.numel(), len(switches))
        able = self.can_slide
        if not able:
            return lower, shares, ca.SX.zeros(len(switches), len(switches))
        for i in able:
            upper = ca.SX(switches.sides)
            upper[i] = 1
            jumps[:, i] = ca.if_else(self._sliding[i], switches.on(upper, lower) - lower, 0)
        effects = ca.jacobian(self._gaps, graph.x) @ jumps
        drift = graph.rate_of(self._gaps, lower) + _RETURN * self._gaps / graph.row[Row.width]
        matrix = ca.SX.eye(len(able))
        for k, i in enumerate(able):
            matrix[k, :] = ca.if_else(self._sliding[i], effects[i, able], matrix[k, :])
        shares[able] = factorised(matrix)(column(ca.if_else(self._sliding[i], -drift[i], 0) for i in able))
        return lower + jumps @ ca.fmin(ca.fmax(shares, 0), 1), shares, effects

    def _errors(self, values: ca.SX) -> ca.SX:
        sizes = ca.fabs(self.graph.x) + _ABSOLUTE_SHARE * self._scale
        return self.graph.error_of(values, _NOISE * self.tolerance * sizes) if values.numel() else values

    def _probe(self) -> Kernel:
        graph = self.graph
        rates = graph.rate_of(self.watched, self._slope)
        outputs = [self.watched, rates, self._errors(self.watched), self._shares, rowwise(self._effects)]
        outputs.append(self.switches.phases)
        others = [graph.p, self._peak, self._scale, self._modes]
        at_row = ca.Function("probe", [graph.x, graph.row, *others], outputs)
        fraction = ca.SX.sym("fraction")
        moved = at_row(graph.x, graph.advanced(graph.row, fraction), *others)
        return Kernel([graph.x, fraction, graph.row, *others], [ca.densify(output) for output in moved])

    def _integrator(self) -> tuple[ca.Function, ca.Function]:
        """In scaled states and with the piece's width mapped to 1.

        When its step underflows, CVODES reports success without having reached the end. So time is one of the
        states, and the result is NaN unless that has reached 1.
        """
        graph = self.graph
        nx = graph.x.numel()
        span = ca.SX.sym("span", 2)
        elapsed = ca.SX.sym("elapsed")
        scaled = ca.SX.sym("scaled", nx)
        is_beyond = self.switches.sides * self._gaps < -self._errors(self._gaps)
        trespass = ca.dot(is_beyond, 1 - self._sliding) if len(self.switches) else ca.SX(0)
        others = [graph.p, self._peak, self._scale, self._modes]
        motion = ca.Function("motion", [graph.x, graph.row, *others], [self._slope, trespass])
        moved = graph.advanced(graph.row, span[0] + elapsed * (span[1] - span[0]))
        slope, trespass = motion(scaled * self._scale, moved, *others)
        ode = {
            "x": ca.vertcat(scaled, elapsed),
            "p": ca.vertcat(graph.row, span, *others),
            "ode": ca.vertcat((span[1] - span[0]) * graph.row[Row.width] * slope / self._scale, 1),
        }
        if len(self.switches):
            ode["quad"] = trespass
        options = {
            "reltol": self.tolerance,
            "abstol": self.tolerance * _ABSOLUTE_SHARE,
            "max_num_steps": _MOST_STEPS,
            "linear_solver": "csparse",  # LU; the default QR breaks down on entries whose squares underflow
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
        }
        cvodes = ca.integrator("cvodes", "cvodes", ode, 0.0, np.arange(1, SAMPLES + 1) / SAMPLES, options)

        # A state's scale is its size or, if it rises from next to nothing, what its slope soon makes of it.
        least, greatest, resting = (ca.SX.sym("size", nx) for _ in range(3))
        first, _ = motion(graph.x, graph.advanced(graph.row, span[0]), graph.p, self._peak, 1, self._modes)
        rise = ca.if_else(first * graph.x >= 0, ca.fabs(first) * graph.row[Row.width] / SAMPLES, 0)
        size = ca.fmax(ca.fabs(graph.x), rise)
        scale = ca.fmax(least, ca.fmin(greatest, ca.if_else(size > 0, size, resting)))
        inputs = [*graph.arguments, span, ca.vertcat(least, greatest, resting, self._peak), self._modes]
        constants = ca.vertcat(graph.row, span, graph.p, self._peak, scale, self._modes)
        prepared = ca.Function("prepared", inputs, [ca.vertcat(graph.x / scale, 0), constants, scale])

        arguments = prepared.mx_in()
        start, constants, scale = prepared(*arguments)
        result = cvodes(x0=start, p=constants)
        arrived = ca.fabs(result["xf"][-1, -1] - 1) < _END_TOLERANCE
        samples = result["xf"][:-1, :] * ca.repmat(scale * ca.if_else(arrived, 1, np.nan), 1, SAMPLES)
        return prepared, ca.Function("piece", arguments, [samples, scale, result["qf"]])
