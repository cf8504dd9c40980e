"""Adam (Kingma and Ba 2015) on exact reverse-mode gradients, with the sampling of Pinto et al. (2022)."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..base.records import Array, require
from .method import Method
from .monitor import Outcome
from .state import Training


class Moments:
    """Kingma and Ba's Algorithm 1. Each weight counts its own steps, since dropout makes it skip some."""

    def __init__(self, size: int, beta1: float = 0.9, beta2: float = 0.999, epsilon: float = 1e-8) -> None:
        self.beta1, self.beta2, self.epsilon = beta1, beta2, epsilon
        self.m, self.v, self.count = np.zeros(size), np.zeros(size), np.zeros(size)

    def direction(self, gradient: Array, active: Array) -> Array:
        self.count += active
        self.m += active * (1 - self.beta1) * (gradient - self.m)
        self.v += active * (1 - self.beta2) * (gradient**2 - self.v)
        count = np.maximum(self.count, 1)
        m_hat, v_hat = self.m / (1 - self.beta1**count), self.v / (1 - self.beta2**count)
        return -1.0 * active * m_hat / (np.sqrt(v_hat) + self.epsilon)


@dataclass(frozen=True, kw_only=True)
class Adam(Method):
    """In each iteration a measurement counts with probability `minibatch`, and a weight sits out the
    update with probability `dropout`. The step falls from `learning_rate` to `final_rate` times that,
    along a cosine.
    """

    name: ClassVar[str] = "adam"
    iterations: int = 3000
    learning_rate: float = 0.01
    final_rate: float = 0.02
    minibatch: float = 1.0
    dropout: float = 0.0

    def _check(self) -> None:
        super()._check()
        require(
            self.learning_rate > 0 and self.final_rate > 0, "learning_rate and final_rate must be positive."
        )
        require(0 < self.minibatch <= 1, "minibatch is a probability above 0.")
        require(0 <= self.dropout < 1, "dropout is a probability below 1.")

    def _run(self, training: Training) -> Outcome:
        task, rng = training.task, training.rng
        training.nodes = None
        training.refine()
        space, moments, brake = training.space(self.hold), Moments(len(training.values)), 1.0
        # A start value may be a hundredth of its state's scale, and must not jump about by as much.
        scale = np.where(task.groups == "initial", np.abs(training.values) + 0.01 * space.scale, space.scale)
        weights, previous = ~np.isin(task.groups, ("parameters", "initial")), training.values
        costs = []
        for iteration in range(self.iterations):
            values = training.values
            emphasis = (rng.random(len(task.observations)) < self.minibatch) / self.minibatch
            with np.errstate(all="ignore"):
                gradient = training.objective.gradient(values, emphasis) + space.precision * (
                    values - space.centre
                )
            if not np.abs(gradient * scale).max() < 1e100:
                training.values, brake = previous, brake / 2
                if brake < 1e-4:
                    return Outcome(False, "The simulation was not finite, so 'adam' could not go on.")
                continue
            costs.append(training.cost(values, space))
            if stop := training.see(values, space, patience=max(200, self.iterations // 10)):
                return stop
            active = space.free & ~(weights & (rng.random(len(values)) < self.dropout))
            fall = (
                self.final_rate
                + (1 - self.final_rate) * (1 + np.cos(np.pi * iteration / self.iterations)) / 2
            )
            step = (
                brake * self.learning_rate * fall * moments.direction(gradient * scale / task.points, active)
            )
            training.values, previous = np.clip(values + step * scale, space.lower, space.upper), values
            training.trained = True
            if iteration % 100 == 99:
                training.refine()
            review = max(self.iterations // 10, 50)
            if (
                iteration % review == review - 1
                and iteration < 0.7 * self.iterations
                and training.retune(self.hold)
            ):
                space = training.space(self.hold)
        training.take_best()
        training.tuning = False
        # The falling step levels off the last iterations by itself, so look back further than those.
        if len(costs) < 20 or min(costs[: len(costs) * 2 // 3]) > 1.03 * min(costs):
            return self._out_of_iterations()
        return Outcome(
            True, f"Adam ran its {self.iterations} iterations, and the objective had levelled off."
        )
