"""The Gaussian process, against the closed form of the exact one and in the places where a learner goes."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from support import HYBRID, MONOD, design, monod, simulated

import hybridopt as ho

RNG = np.random.default_rng(0)
X = RNG.uniform(-2, 2, (60, 2))
Y = np.sin(2 * X[:, 0]) + 0.5 * X[:, 1] + RNG.normal(0, 0.1, 60)
NEW = RNG.uniform(-1.8, 1.8, (30, 2))
MODEL = HYBRID.with_learner(ho.GP())


@functools.cache
def fitted():
    return ho.fit(MODEL, simulated(), method="lm")


def standard(values, like):
    return (values - like.mean(axis=0)) / like.std(axis=0, ddof=1)


def covariance(a, b, lengths, linear=True):
    lengths = np.asarray(lengths)
    smooth = np.exp(-0.5 * np.sum(((a[:, None] - b) / lengths) ** 2, axis=2))
    return smooth + linear * (a / (1 + lengths**2)) @ b.T


@pytest.mark.parametrize("linear", [True, False])
def test_with_enough_nodes_the_mean_is_the_exact_process(linear):
    lengths, decay = [0.8, 2.0], 0.01
    x, new, y = standard(X, X), standard(NEW, X), standard(Y, Y)
    inverse = np.linalg.inv(covariance(x, x, lengths, linear) + 2 * decay * np.eye(len(x)))
    constant = np.sum(inverse @ y) / inverse.sum()
    exact = constant + covariance(new, x, lengths, linear) @ inverse @ (y - constant)
    regression = ho.GP(60, lengths, linear).fit(X, Y, decay=decay)
    np.testing.assert_allclose(standard(regression.predict(NEW)["y1"], Y), exact, atol=2e-3)


def test_with_enough_nodes_the_weights_posterior_is_the_exact_process():
    lengths, noise = [0.8, 2.0], 0.02
    x, new = standard(X, X), standard(NEW, X)
    learner = ho.GP(60, lengths).sized(x, None, 1)
    units = np.eye(learner.size(2, 1))[:-1]
    seen, unseen = (np.hstack([learner.evaluate(rows, unit, 1) for unit in units]) for rows in (x, new))
    ours = unseen @ np.linalg.solve(seen.T @ seen / noise + np.eye(len(units)), unseen.T)
    cross = covariance(new, x, lengths)
    explained = cross @ np.linalg.solve(covariance(x, x, lengths) + noise * np.eye(len(x)), cross.T)
    np.testing.assert_allclose(ours, covariance(new, new, lengths) - explained, atol=1e-3)


def test_the_length_maximises_the_exact_evidence():
    noisy = np.sin(3 * X[:, 0]) + np.random.default_rng(1).normal(0, 0.1, 60)
    x, ones = standard(X, X)[:, :1], np.ones(60)

    def cost(log_length):
        evidences = []
        for ratio in np.geomspace(1, 1e5, 40):
            matrix = ratio * covariance(x, x, [np.exp(log_length)]) + np.eye(60)
            inverse = np.linalg.inv(matrix)
            squares = noisy @ inverse @ noisy - (ones @ inverse @ noisy) ** 2 / inverse.sum()
            evidences.append(
                -0.5 * (59 * np.log(squares) + np.linalg.slogdet(matrix)[1] + np.log(inverse.sum()))
            )
        return 0.5 * (log_length - np.log(1.5)) ** 2 - np.logaddexp.reduce(evidences)

    exact = np.exp(minimize_scalar(cost, bounds=(-2, 1), options={"xatol": 1e-3}).x)
    assert ho.GP(30).fit(X[:, 0], noisy).learner.lengths[0] == pytest.approx(exact, rel=0.03)


def test_an_input_that_does_not_matter_gets_a_long_length():
    idle = np.random.default_rng(2).normal(size=60)
    wave, slope, unused = ho.GP().fit(np.c_[X, idle], Y).learner.lengths
    assert wave < 1.5 < slope < unused and unused > 15


def test_a_fast_wave_is_not_taken_for_noise():
    x = np.linspace(0, 6, 80)
    regression = ho.GP().fit(x, np.sin(5 * x) + np.random.default_rng(3).normal(0, 0.1, 80))
    assert np.std(regression.predict(x)["y1"] - np.sin(5 * x)) < 0.07


def test_a_straight_line_gets_no_short_length():
    assert min(ho.GP().fit(X, X[:, 0]).learner.lengths) > 1


def test_the_size_does_not_grow_with_the_rows():
    x = np.random.default_rng(4).normal(size=(5000, 2))
    regression = ho.GP(12).fit(x, np.tanh(x[:, 0] * x[:, 1]))
    assert len(regression.learner.points) == 12 and len(regression.weights) == 12 + 2 + 1


@pytest.mark.parametrize(("x", "y"), [([1, 2], [3, 5]), ([1] * 6, range(6)), (range(6), [2] * 6)])
def test_a_table_that_says_little_is_fitted(x, y):
    assert ho.GP().fit(x, y).predict(x)["y1"].mean() == pytest.approx(np.mean(y), abs=1e-3)


def test_what_is_given_is_kept():
    assert ho.GP(lengths=0.7).fit(X, Y).learner.lengths == (0.7,)
    learner = ho.GP(points=[[0, 0], [1, -1]]).fit(X, Y).learner
    assert learner.points == ((0, 0), (1, -1)) and len(learner.lengths) == 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"nodes": 0}, "nodes must be from 1 to 200"),
        ({"lengths": [1, 0]}, "lengths must be from"),
        ({"lengths": [1, 2, 3]}, "3 lengths for 2 inputs"),
        ({"points": [[0, 0], [1]]}, "each needs one number for each of the 2 inputs"),
        ({"nodes": 1, "points": [[0, 0], [1, 1]]}, "2 points for 1 nodes"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ho.InputError, match=message):
        ho.GP(**settings).fit(X, Y)


def test_a_fit_is_saved_with_its_lengths_and_points_and_goes_on(tmp_path):
    fitted().save(tmp_path / "fit.json")
    loaded = ho.load(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(loaded.predict(design(2)), fitted().predict(design(2)))
    assert ho.Model.from_toml(loaded.model.to_toml()) == fitted().model != MODEL
    assert ho.fit(loaded, simulated(seed=1), method="lm").model == fitted().model


def test_the_intervals_hold_the_truth():
    table, truth = fitted().predict(design()), ho.predict(MONOD, design())
    assert truth["X"].between(table["X_lower"], table["X_upper"]).all()
    assert (table["X_upper"] - table["X_lower"]).median() < 0.5


def test_an_ensemble_shares_one_basis_and_designs_a_feed():
    ensemble = ho.ensemble(MODEL, simulated(), members=2, method="lm", bootstrap=True)
    assert {member.model for member in ensemble.members} == {fitted().model}
    problem = ho.Problem(
        maximize="X*V", horizon=8, intervals=2, controls={"F": (0, 0.04)}, initial={"X": 0.6, "S": 9}
    )
    plan = ho.optimize(ensemble, problem, starts=1)
    end = ho.predict(MONOD, plan.recipe).iloc[-1]
    assert plan.recipe["F"].max() > 0.01 and plan.objective == pytest.approx(end["X"] * end["V"], rel=0.02)


def test_without_estimated_rates_the_length_is_the_priors():
    runs = ho.simulate(MONOD, design(8, rows=2), seed=0)  # too few samples for a spline
    block = ho.fit(MODEL, runs, method="lm").learned["kinetics"]
    assert block.learner.lengths == (1.5,)
    s = np.linspace(4, 12, 9)
    np.testing.assert_allclose(block.predict(s)["mu"], monod(s), atol=0.03)
