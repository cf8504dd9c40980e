"""SciPy's least_squares over solve_ivp, with finite differences. All runs are integrated as one system."""

from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

from .lee_ramirez import SD, START, Task


def misfit(task: Task, weights: np.ndarray, tolerance: float = 3e-4) -> np.ndarray:
    layers, states = task.layers(weights), [np.repeat(START[:, None], len(task.feeds), axis=1)]

    def slope(_: float, x: np.ndarray, feed: np.ndarray) -> np.ndarray:
        return np.ravel(task.slope(np, x.reshape(6, -1), feed, layers))

    for feed in task.feeds.transpose(1, 2, 0):
        end = solve_ivp(
            slope, (0, 1), states[-1].ravel(), args=(feed,), rtol=tolerance, atol=tolerance / 100
        ).y[:, -1]
        states.append(end.reshape(6, -1))
    return ((np.transpose(states, (2, 0, 1))[..., :3] - task.measured) / SD).ravel()


def prepare(task: Task) -> Callable[[], None]:
    def residuals(weights: np.ndarray) -> np.ndarray:
        found = misfit(task, weights)
        task.judge(np.mean(found**2), weights)
        return np.r_[found, task.prior * weights]

    return lambda: least_squares(residuals, task.weights)
