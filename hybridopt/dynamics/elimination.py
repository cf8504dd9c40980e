"""Small linear systems, solved symbolically."""

from collections.abc import Callable

import casadi as ca


def factorised(matrix: ca.SX) -> Callable[[ca.SX], ca.SX]:
    """LU without pivots. Unlike CasADi's symbolic QR, it is not upset by states of very different size."""
    lu = ca.densify(matrix)
    n = matrix.size1()
    for k in range(n - 1):
        lu[k + 1 :, k] /= lu[k, k]
        lu[k + 1 :, k + 1 :] -= lu[k + 1 :, k] @ lu[k, k + 1 :]

    def solve(right: ca.SX) -> ca.SX:
        y = ca.vertsplit(ca.densify(right))
        for i in range(n):
            y[i] = y[i] - sum(lu[i, j] * y[j] for j in range(i))
        for i in reversed(range(n)):
            y[i] = (y[i] - sum(lu[i, j] * y[j] for j in range(i + 1, n))) / lu[i, i]
        return ca.vertcat(*y)

    return solve
