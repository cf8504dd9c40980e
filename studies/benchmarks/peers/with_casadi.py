"""CasADi as its tutorials use it: multiple shooting by `map`, and collocation in `Opti`."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from .lee_ramirez import SD, START, Done, Task, balances

_QUIET = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}


class _Watch(ca.Callback):
    def __init__(self, sizes: dict[str, int], judge: Callable[[np.ndarray], None]) -> None:
        ca.Callback.__init__(self)
        self.sizes, self.judge, self.done = sizes, judge, None
        self.construct("watch", {})

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, i: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self.sizes.get(ca.nlpsol_out(i).removeprefix("lam_"), 0))

    def eval(self, arguments: list) -> list[int]:
        try:
            self.judge(arguments[0].full().ravel())
        except Done as done:
            self.done = done
        return [self.done is not None]


def shooting(task: Task) -> Callable[[], None]:
    """Two Runge-Kutta steps per hour, states that start from the data, and derivatives left to CasADi."""
    x, u, w = ca.SX.sym("x", 6), ca.SX.sym("u", 2), ca.SX.sym("w", len(task.weights))
    bent = [k * ca.asinh(value / k) for k, value in zip(task.knee, (x[1], x[3]))]
    h, layers = (ca.vertcat(*bent, x[4]) - task.centre) / task.spread, task.layers(w)
    for k, (matrix, bias) in enumerate(layers, 1):
        h = matrix.reshape(matrix.shape[::-1]).T @ h + bias  # CasADi fills a matrix by columns
        h = ca.tanh(h) if k < len(layers) else h * task.scale
    f, end = ca.Function("f", [x, u, w], [ca.vertcat(*balances(*ca.vertsplit(ca.vertcat(x, u, h))))]), x
    for _ in range(2):
        k1 = f(end, u, w)
        k2 = f(end + k1 / 4, u, w)
        k3 = f(end + k2 / 4, u, w)
        end = end + (k1 + 2 * k2 + 2 * k3 + f(end + k3 / 2, u, w)) / 12
    step, runs = ca.Function("step", [x, u, w], [end]), len(task.feeds)
    states, weights, feeds = (
        ca.MX.sym("states", 6, 10 * runs),
        ca.MX.sym("w", w.numel()),
        task.feeds.reshape(-1, 2).T,
    )
    before = ca.horzcat(*(ca.horzcat(START, states[:, 10 * run : 10 * run + 9]) for run in range(runs)))
    measured, sd = task.measured[:, 1:].reshape(-1, 3).T, np.tile(SD[:, None], 10 * runs)
    cost = (ca.sumsqr((states[:3, :] - measured) / sd) + ca.sumsqr(task.prior * weights)) / 2
    problem = {
        "x": ca.veccat(weights, states),
        "f": cost,
        "g": ca.vec(step.map(10 * runs)(before, feeds, weights) - states),
    }
    simulate = step.mapaccum(10).map(runs)

    def judge(values: np.ndarray) -> None:
        found = simulate(START, feeds, values[: w.numel()]).full()[:3]
        task.judge(np.sum(((found - measured) / sd) ** 2) / task.measured.size, values[: w.numel()])

    watch = _Watch({"x": problem["x"].numel(), "f": 1, "g": problem["g"].numel()}, judge)
    solver = ca.nlpsol("solver", "ipopt", problem, _QUIET | {"iteration_callback": watch})
    guess = np.vstack([measured, simulate(START, feeds, task.weights).full()[3:]])

    def train() -> None:
        watch.done = None
        solver(x0=np.r_[task.weights, guess.T.ravel()], lbg=0, ubg=0)
        raise watch.done or Done(None)

    return train


def opti(
    model: ca.Function, start: Any, lower: Any, upper: Any, feeds: dict, elements: int
) -> tuple[Any, float]:
    """Radau collocation of degree 3 that maximises state `feeds["product"]` times the volume, which is last.

    Returns the controls (intervals, controls) and the final time.
    """
    problem, count, (earliest, latest) = ca.Opti(), feeds["intervals"], feeds["horizon"]
    end = problem.variable() if earliest < latest else latest
    controls, x = problem.variable(*feeds["guess"].T.shape), ca.MX(ca.DM(start))
    problem.subject_to(problem.bounded(0, ca.vec(controls), feeds["most"]))
    problem.set_initial(controls, feeds["guess"].T)
    if earliest < latest:
        problem.subject_to(problem.bounded(earliest, end, latest))
        problem.set_initial(end, (earliest + latest) / 2)
    slopes = ca.collocation_coeff(ca.collocation_points(3, "radau"))[0]
    for k in range(count * elements):
        points = problem.variable(len(start), 3)
        problem.set_initial(points, np.tile(feeds["states"][k // elements + 1][:, None], 3))
        problem.subject_to(
            ca.horzcat(x, points) @ slopes
            == end / count / elements * model(0, points, controls[:, k // elements])[0]
        )
        for i in np.flatnonzero(np.isfinite(lower) | np.isfinite(upper)):
            problem.subject_to(problem.bounded(lower[i], points[int(i), :], upper[i]))
        x = points[:, -1]
    problem.minimize(-x[feeds["product"]] * x[-1])
    problem.solver("ipopt", _QUIET | {"expand": True, "detect_simple_bounds": True})
    solution = problem.solve_limited()
    return np.reshape(solution.value(controls), feeds["guess"].T.shape).T, float(solution.value(end))
