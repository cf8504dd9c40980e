"""The pieces of a sparse nonlinear program: one small function, repeated over many sets of variables.

CasADi differentiates the small function once. The weights of a network are a dense column of every
constraint, so differentiating the whole program instead would defeat its graph colouring.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import casadi as ca
import numpy as np

from ..base.records import Array
from .kernel import Kernel


class Piece(Protocol):
    """Constraints and a cost over `index`, the (repeats, k) positions of its variables in the program."""

    index: Array
    lower: Array  # (repeats, constraints)
    upper: Array
    scale: Array

    def patterns(self) -> tuple[Any, Any]:
        """The (rows, columns) of one repeat's Jacobian and of its Hessian's upper triangle."""

    def values(self, variables: Array) -> Sequence[Array]:
        """Each repeat's cost and constraints."""

    def derivatives(self, variables: Array) -> Sequence[Array]:
        """Each repeat's cost gradient and Jacobian nonzeros."""

    def hessian(self, variables: Array, cost_factor: float, multipliers: Array) -> Array:
        """Each repeat's nonzeros of the Lagrangian's Hessian."""


class Stencil:
    """Symbolic constraints and cost of one repeat. `curvature` stands in for the exact Hessian if given."""

    def __init__(
        self,
        variables: ca.SX,
        constants: Sequence[ca.SX],
        constraints: ca.SX | None = None,
        cost: ca.SX | float = 0.0,
        curvature: ca.SX | None = None,
    ) -> None:
        constraints = ca.SX(0, 1) if constraints is None else ca.densify(constraints)
        cost = ca.densify(ca.SX(cost))
        factor = ca.SX.sym("factor")
        multipliers = ca.SX.sym("multipliers", constraints.numel())
        jacobian = ca.jacobian(constraints, variables)
        if curvature is None:
            hessian = ca.hessian(factor * cost + ca.dot(multipliers, constraints), variables)[0]
        else:
            hessian = factor * curvature
        hessian = ca.triu(hessian)
        inputs = [variables, *constants]
        self.size = constraints.numel()
        self.patterns = tuple(np.array(m.sparsity().get_triplet(), int) for m in (jacobian, hessian))
        self.values = Kernel(inputs, [cost, constraints])
        self.derivatives = Kernel(inputs, [ca.densify(ca.gradient(cost, variables)), jacobian])
        self.hessian = Kernel([*inputs, factor, multipliers], [hessian])


@dataclass
class Block:
    """A stencil laid over the program's variables. Its constraints are equalities unless bounded."""

    stencil: Stencil
    index: Array
    constants: Sequence[Array] = ()
    lower: Any = 0.0
    upper: Any = 0.0
    scale: Any = 1.0

    def __post_init__(self) -> None:
        shape = len(self.index), self.stencil.size
        self.lower = np.broadcast_to(self.lower, shape)
        self.upper = np.broadcast_to(self.upper, shape)
        self.scale = np.broadcast_to(self.scale, shape)

    def patterns(self) -> tuple[Any, Any]:
        return self.stencil.patterns[0], self.stencil.patterns[1]

    def values(self, variables: Array) -> Sequence[Array]:
        return self.stencil.values(variables[self.index], *self.constants)

    def derivatives(self, variables: Array) -> Sequence[Array]:
        return self.stencil.derivatives(variables[self.index], *self.constants)

    def hessian(self, variables: Array, cost_factor: float, multipliers: Array) -> Array:
        factor = np.array([cost_factor])
        return self.stencil.hessian(variables[self.index], *self.constants, factor, multipliers)[0]


@functools.cache
def quadratic() -> Stencil:
    """½·precision·(value - centre)², with constants (precision, centre, damping of the Hessian)."""
    value = ca.SX.sym("value")
    precision = ca.SX.sym("precision")
    centre = ca.SX.sym("centre")
    damping = ca.SX.sym("mu")
    cost = 0.5 * precision * (value - centre) ** 2
    return Stencil(value, [precision, centre, damping], cost=cost, curvature=precision + damping)
