"""The first stage for learners that also have to capture their inputs' variance (von Stosch et al. 2011)."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from ..base.records import Array
from .lm import Penalty
from .training import Training


class Loadings(NamedTuple):
    """The residuals of the first stage, and the groups of weights that are held after it."""

    penalty: Penalty
    groups: list[str]


def input_penalty(training: Training) -> Loadings | None:
    """E2 as residuals to go beside the data's, and the blocks that it concerns.

    The inputs are taken along the sketched trajectories, so that E2 moves the loadings and never the
    states. The paper divides E1 by the variance of the data where we divide by that of the noise, so
    E2 is weighted by their ratio to keep the two in the paper's balance.
    """
    task = training.task
    graph = task.graph
    terms = {}
    inputs = task.sketch.features
    for name, block in training.system.learned.items():
        x, inputs = np.hsplit(inputs, [len(block.inputs)])
        x = block.standardised(x)
        theta = graph.theta[graph.weights[name]]
        weights = block.learner.unpack(theta, len(block.inputs), len(block.outputs))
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

    return Loadings(penalty, [f"{name}.input_loadings" for name in terms])
