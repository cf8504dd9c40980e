"""The process and its derivatives, each against another way to the same number."""

import json

import casadi as ca
import numpy as np
import pytest
from discrepancy.aging import fitted, model, runs
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hybridopt as ho
from hybridopt.base.records import plain
from hybridopt.model.discrepancy import corrected
from hybridopt.numerics import trajectory_gp
from hybridopt.numerics.trajectory_gp import Points, TrajectoryGP, thinned

with_and_without_basis = pytest.mark.parametrize("has_basis", [False, True])


def sample(count, rows, seed=0, conditions=3):
    rng = np.random.default_rng(seed)
    run = np.repeat(np.arange(count), rows)
    elapsed = np.sort(rng.uniform(0.5, 10, (count, rows))).ravel()
    z = rng.normal(size=(count, conditions))[run]
    points = Points(run, elapsed, elapsed + 0.2 * (run % 2), z, 1 + 0.3 * z[:, 0])
    return points, np.sin(elapsed / 3) * (2 + z[:, 0]) + 0.05 * rng.normal(size=len(run))


def evaluated(expansion, points):
    rows = zip(*points[1:])
    return np.array([float(expansion.expression(*map(ca.SX, row))) for row in rows])


@with_and_without_basis
def test_the_gradient_of_the_evidence_matches_finite_differences(has_basis):
    points, targets = sample(5, 4)
    process = TrajectoryGP(points, targets, 1e-3, has_basis)
    logs = np.random.default_rng(1).normal(-0.5, 0.5, len(process._logs))

    def loss(at):
        return process._log_loss(at, points, targets)[0]

    differences = [(loss(logs + step) - loss(logs - step)) / 2e-5 for step in 1e-5 * np.eye(len(logs))]
    assert_allclose(process._log_loss(logs, points, targets)[1], differences, rtol=1e-5, atol=1e-6)


@with_and_without_basis
def test_the_expansion_is_the_posterior_mean(has_basis):
    (known, targets), (asked, _) = sample(6, 5), sample(3, 4, seed=1)
    process = TrajectoryGP(known, targets, 1e-3, has_basis)
    shape, similar, linear, own, scale, own_scale, rise, noise, *lengths = np.exp(process._logs)
    duration, size = known.elapsed.max(), np.sqrt(np.mean(targets**2))

    def covariance(a, b, private):
        """Of two points, as the module's docstring states it."""
        mean, sd = known.conditions.mean(axis=0), known.conditions.std(axis=0)
        most = trajectory_gp._FARTHEST
        z, w = (most * np.tanh((p.conditions - mean) / sd / most) / lengths for p in (a, b))
        ramps = [(1 + rise / trajectory_gp._FULL_AT) / (1 + rise * duration / p.elapsed) for p in (a, b)]
        lags = 3**0.5 * abs(a.time - b.time) / duration / np.array([scale, own_scale])
        m, m_run = (1 + lags) * np.exp(-lags)
        basis = 1 + (a.start - known.start.mean()) * (b.start - known.start.mean()) / size**2
        total = m * (shape + similar / (1 + np.sum((z - w) ** 2) / 2) + linear * z @ w) + has_basis * basis
        return np.prod(ramps) * (total + own * m_run * (private and a.run == b.run))

    def matrix(left, private):
        return np.array(
            [[covariance(Points(*a), Points(*b), private) for b in zip(*known)] for a in zip(*left)]
        )

    noises = (noise + 1e-3 / size**2) * np.eye(len(targets))
    dense = matrix(asked, False) @ np.linalg.solve(matrix(known, True) + noises, targets)
    assert_allclose(process.predicted(asked), dense, rtol=1e-8)
    assert_allclose(evaluated(process.expansion(), asked), dense, atol=5e-3 * size)


def test_an_expansion_of_many_points_stays_small_and_near_the_posterior_mean():
    (known, targets), (asked, _) = sample(200, 30, conditions=12), sample(5, 4, seed=1, conditions=12)
    process = TrajectoryGP(known, targets, 1e-3, has_basis=False)
    expansion = process.expansion()
    assert np.all(expansion.centres.shape <= np.array([100, 9]))
    assert_allclose(evaluated(expansion, asked), process.predicted(asked), atol=0.1)


@pytest.mark.parametrize("name", ["observed", "compared", "reported"])
def test_the_chain_rule_through_the_offsets_matches_casadi(name):
    record = fitted().record
    system = record.system.on(corrected(record.model, record.correction))
    graph = system.graph
    rng = np.random.default_rng(0)
    typical = {"X": 2, "P": 0.9, "X_change": 1.3, "P_change": 0.7, "elapsed": 5, "F_share": 0.1}
    x = np.array([typical.get(state, 1) for state in system.model.variables.integrated])
    x = x * rng.uniform(0.85, 1.15, (4, len(x)))  # in the training range and beyond it
    rows = np.tile(np.r_[5.1, np.ones(graph.layout.size - 1)], (len(x), 1))
    p = system.p.copy()
    p[graph.deviations] = rng.normal(size=len(graph.deviations))
    inline = getattr(graph, name)

    def expected(expression):
        function = ca.Function("inline", graph.arguments, [expression])
        return [function(*at, p).full() for at in zip(x, rows)]

    assert_allclose(graph.evaluate(name, x, rows, p)[..., None], expected(inline), rtol=1e-10)
    for wrt in ("x", "row", "theta", "deviations"):
        slopes = expected(ca.jacobian(inline, graph.unknowns(wrt)))
        assert_allclose(graph.jacobian(name, wrt, x, rows, p), slopes, rtol=1e-8, atol=1e-11)


@given(
    st.lists(st.integers(1, 40), min_size=1, max_size=30),
    st.integers(3, 200),
    st.none() | st.integers(1, 12),
    st.booleans(),
)
def test_thinning_keeps_its_limits_and_the_end_of_each_run(sizes, total, per_run, mixed):
    run = np.repeat(3 * np.arange(len(sizes)), sizes)
    run = np.random.default_rng(0).permutation(run) if mixed else run
    kept = thinned(run, total, per_run)
    assert 0 < len(kept) <= total and np.all(np.diff(kept) > 0)
    names, counts = np.unique(run[kept], return_counts=True)
    assert counts.max() <= (per_run or total)
    assert len(names) >= min(len(sizes), total // 3)
    assert {np.flatnonzero(run == name)[-1] for name in names} <= set(kept)
    shortened = counts[counts < np.bincount(run)[names]]
    assert np.all(shortened == counts.max())
    if len(run) <= total and not per_run:
        assert len(kept) == len(run)


@pytest.mark.study
def test_the_size_of_a_saved_correction_is_bounded():
    fits = (ho.fit(model(), runs(*size), method="lm") for size in ((20, 21), (60, 41)))
    some, many = (len(json.dumps(plain(fit.record.correction))) for fit in fits)
    assert 1000 < many < min(1.5 * some, 25_000)
