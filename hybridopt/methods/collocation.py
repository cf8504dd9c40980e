"""Radau collocation, solved by IPOPT."""

from dataclasses import dataclass
from typing import ClassVar

from ..base.records import require
from ..dynamics.schemes import Element, collocation_element
from ..dynamics.stepper import Stepper
from .simultaneous import Simultaneous


@dataclass(frozen=True, kw_only=True)
class Collocation(Simultaneous):
    """The states are polynomials of `degree` on each element. Other options are as for `Shooting`."""

    name: ClassVar[str] = "collocation"
    degree: int = 3

    def _check(self) -> None:
        super()._check()
        require(1 <= self.degree <= 7, "degree must be from 1 to 7.")

    def _element(self, stepper: Stepper) -> Element:
        return collocation_element(stepper.graph, self.degree)
