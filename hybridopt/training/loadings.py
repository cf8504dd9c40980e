"""The first stage for learners that also have to capture their inputs' variance (von Stosch et al. 2011)."""

import casadi as ca
import numpy as np

from ..base.records import Array
from .lm import Penalty
from .state import Training


def input_penalty(training: Training) -> tuple[Penalty, list[str]] | None:
    """E2 as residuals to go beside the data's, and the blocks that it concerns.

    The inputs are taken along the sketched trajectories, so that E2 moves the loadings and never the
    states. The paper divides E1 by the variance of the data where we divide by that of the noise, so
    E2 is weighted by their ratio to keep the two in the paper's balance.
    """
    task, graph, terms = training.task, training.task.graph, {}
    inputs = task.sketch.features
    for name, block in training.system.learned.items():
        x, inputs = np.hsplit(inputs, [len(block.inputs)])
        x = block.standardised(x)
        weights = block.learner.unpack(
            graph.theta[graph.weights[name]], len(block.inputs), len(block.outputs)
        )
        term = block.learner.input_penalty(weights, x.T @ x / len(x))
        if term is not None:
            terms[name] = term
    if not terms:
        return None
    residual = np.sqrt(task.observations.variation() * task.points) * ca.vertcat(*terms.values())
    function = ca.Function("penalty", [graph.theta], [residual, ca.jacobian(residual, graph.theta)])

    def penalty(theta: Array) -> tuple[Array, Array]:
        values, jacobian = function(theta)
        return values.full().ravel(), jacobian.full()

    return penalty, [f"{name}.input_loadings" for name in terms]
