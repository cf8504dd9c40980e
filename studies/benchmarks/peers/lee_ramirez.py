"""The training task that all contestants share, for any array library. It imports no solver.

The task file holds the runs, and the starting weights and scaling of hybridopt's own fit.
"""

import time
from typing import Any

import numpy as np

START = np.array([0.1, 40.0, 0.0, 0.0, 1.0, 1.0])  # X, S, P, I, Sh, V
SD = np.array([1.5, 5.0, 0.3])
TARGET, DECAY = 1.0, 2.0


class Done(Exception):
    """Carries the weights at which the target was reached, or none if time ran out."""


class Task:
    def __init__(self, path: str, limit: float) -> None:
        vars(self).update(
            np.load(path)
        )  # feeds (runs, 10, 2), measured (runs, 11, 3), sizes, weights, scaling
        self.limit = limit
        self.prior = np.sqrt(2 * DECAY) * (np.arange(len(self.weights)) < len(self.weights) - 3)

    def begin(self) -> None:
        self._end = time.perf_counter() + self.limit

    def judge(self, wsse: float, weights: Any) -> None:
        if wsse <= TARGET or time.perf_counter() > self._end:
            raise Done(np.array(weights).ravel() if wsse <= TARGET else None)

    def layers(self, weights: Any) -> list[tuple[Any, Any]]:
        found, at = [], 0
        for before, after in zip(self.sizes, self.sizes[1:]):
            matrix, at = weights[at : at + before * after], at + before * after
            found.append((matrix.reshape((int(after), int(before))), weights[at : at + after]))
            at += after
        return found

    def slope(self, xp: Any, x: Any, feed: Any, layers: Any) -> list[Any]:
        """x and feed are unpacked along their first axis, so that further axes can hold runs."""
        (X, S, P, I, Sh, V), (F_S, F_I) = x, feed
        raw = [self.knee[0] * xp.arcsinh(S / self.knee[0]), self.knee[1] * xp.arcsinh(I / self.knee[1]), Sh]
        h = xp.stack([(value - c) / s for value, c, s in zip(raw, self.centre, self.spread)], -1)
        for matrix, bias in layers[:-1]:
            h = xp.tanh(h @ matrix.T + bias)
        mu, q, k = ((h @ layers[-1][0].T + layers[-1][1]) * self.scale).T
        return balances(X, S, P, I, Sh, V, F_S, F_I, mu, q, k)


def balances(*values: Any) -> list[Any]:
    X, S, P, I, Sh, V, F_S, F_I, mu, q, k = values
    D = (F_S + F_I) / V
    return [
        (mu - D) * X,
        100 * F_S / V - D * S - mu * X / 0.51,
        q * X - D * P,
        4 * F_I / V - D * I,
        -k * Sh,
        F_S + F_I,
    ]
