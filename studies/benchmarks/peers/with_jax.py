"""JAX and diffrax, in double precision, with the runs under vmap and each training step under jit."""

import itertools
from collections.abc import Callable
from typing import Any

import diffrax
import equinox
import jax
import jax.numpy as jnp
import optax
import optimistix

from .lee_ramirez import SD, START, Task

jax.config.update("jax_enable_x64", True)


def _misfit(task: Task, weights: Any, steps: str, adjoint: Any) -> Any:
    """With "fixed" steps, one Tsit5 step per hour, which is about as accurate as hybridopt's steps."""
    layers, hours = task.layers(weights), jnp.arange(11.0)

    def run(feeds: Any) -> Any:
        if steps == "adaptive":
            term = diffrax.ODETerm(
                lambda t, x, _: jnp.stack(task.slope(jnp, x, feeds[jnp.minimum(t.astype(int), 9)], layers))
            )
            control = diffrax.PIDController(rtol=3e-4, atol=3e-6, jump_ts=hours[1:-1])
            options = {"saveat": diffrax.SaveAt(ts=hours), "stepsize_controller": control, "max_steps": 256}
            return diffrax.diffeqsolve(
                term, diffrax.Tsit5(), 0.0, 10.0, 0.5, START, adjoint=adjoint, throw=False, **options
            ).ys
        term, solver = (
            diffrax.ODETerm(lambda t, x, feed: jnp.stack(task.slope(jnp, x, feed, layers))),
            diffrax.Tsit5(),
        )

        def hour(x: Any, feed: Any) -> Any:
            end = diffrax.diffeqsolve(
                term, solver, 0.0, 1.0, 1.0, x, feed, adjoint=adjoint, max_steps=1, throw=False
            ).ys[0]
            return end, end

        return jnp.vstack([START, jax.lax.scan(hour, jnp.array(START), feeds)[1]])

    return ((jax.vmap(run)(task.feeds)[..., :3] - task.measured) / SD).ravel()


def adam(task: Task, steps: str, rate: float) -> Callable[[], None]:
    optimiser = optax.adam(rate)

    def loss(weights: Any) -> Any:
        found = _misfit(task, weights, steps, diffrax.RecursiveCheckpointAdjoint())
        return (jnp.sum(found**2) + jnp.sum((task.prior * weights) ** 2)) / found.size, jnp.mean(found**2)

    @jax.jit
    def step(weights: Any, state: Any) -> Any:
        gradient, wsse = jax.grad(loss, has_aux=True)(weights)
        update, state = optimiser.update(gradient, state)
        return optax.apply_updates(weights, update), state, wsse

    def train() -> None:
        weights = jnp.array(task.weights)
        state = optimiser.init(weights)
        for _ in itertools.count():
            moved, state, wsse = step(weights, state)
            task.judge(float(wsse), weights)
            weights = moved

    return train


def marquardt(task: Task, steps: str) -> Callable[[], None]:
    """By optimistix's interface for stepping through a solve, so that it can stop at the target."""

    def residuals(weights: Any, _: Any) -> Any:
        found = _misfit(task, weights, steps, diffrax.ForwardMode())
        return jnp.concatenate([found, task.prior * weights]), jnp.mean(found**2)

    solver, start = optimistix.LevenbergMarquardt(1e-8, 1e-8), jnp.array(task.weights)
    function = equinox.filter_closure_convert(residuals, start, None)
    step = equinox.filter_jit(
        lambda weights, state: solver.step(function, weights, None, {}, state, frozenset())
    )
    first = solver.init(function, start, None, {}, *function.out_struct, frozenset())
    judged = jax.jit(lambda weights: residuals(weights, None)[1])

    def train() -> None:
        weights, state = start, first
        for _ in itertools.count():
            weights, state, _ = step(weights, state)
            task.judge(float(judged(weights)), weights)

    return train
