"""The staged procedures of Grosfils et al. (2005, sections 4.1 and 4.2), as a chain of other methods."""

from dataclasses import dataclass
from typing import ClassVar

from ..learners.base import GROUPS
from .direct import ModifiedDirect
from .lm import LM
from .method import Method
from .training import Training


@dataclass(frozen=True, kw_only=True)
class Staged(Method):
    """From clustered centres or random hidden weights: the output layer by linear least squares on estimated
    rates, then (RBF only) the output layer by simulation, then all weights, then the start values too.
    """

    name: ClassVar[str] = "staged"

    def stages(self, training: Training) -> list[Method]:
        """The paper's stages for this learner. Not public API."""
        inner = [group for group in GROUPS if group not in ("output_weights", "output_biases")]
        output_layer = (*self.hold, *inner, "parameters", "initial")
        stages: list[Method] = [ModifiedDirect(hold=output_layer, iterations=self.iterations)]
        if "centres" in training.task.groups:
            stages.append(LM(hold=output_layer, iterations=self.iterations))
        stages.append(LM(hold=(*self.hold, "initial"), iterations=self.iterations))
        stages.append(LM(hold=self.hold, iterations=self.iterations))
        return stages
