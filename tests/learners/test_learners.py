import casadi as ca
import numpy as np
import pytest
from sklearn.cross_decomposition import PLSRegression
from sklearn.model_selection import cross_val_score

import hybridopt as ho

RNG = np.random.default_rng(0)
X = RNG.normal(size=(120, 5)) @ RNG.normal(size=(5, 5))
Y = X @ RNG.normal(size=(5, 3)) + RNG.normal(size=(120, 3))
NONLINEAR = [
    *(ho.MLP([6], activation) for activation in ("tanh", "sigmoid", "relu", "softplus")),
    *(ho.RBF(12, normalized, centres) for normalized in (False, True) for centres in ("kmeans", "greedy")),
    ho.GP(),
    ho.QPLS(2),
    ho.NNPLS(2),
    ho.NPLS(2, nodes=2),
]


@pytest.mark.parametrize("latent", [1, 3, 5])
def test_pls_agrees_with_scikit_learn(latent):
    ours, theirs = ho.PLS(latent).fit(X, Y), PLSRegression(latent, tol=1e-22, max_iter=10_000).fit(X, Y)
    np.testing.assert_allclose(ours.predict(X + 1), theirs.predict(X + 1), atol=1e-6)
    np.testing.assert_allclose(ours.scores(X).iloc[:, :latent], theirs.x_scores_, atol=1e-6)
    np.testing.assert_allclose(ours.loadings().loc["p"], theirs.x_loadings_, atol=1e-6)
    assert ours.explained_variance(X, Y)["targets"].sum() == pytest.approx(theirs.score(X, Y))


def test_cross_validation_chooses_the_latent_variables_that_scikit_learn_would():
    rng = np.random.default_rng(1)
    hidden = rng.normal(size=(100, 2))
    x, y = (hidden @ rng.normal(size=(2, n)) + rng.normal(0, sd, (100, n)) for n, sd in ((8, 0.01), (3, 0.2)))
    scores = [
        cross_val_score(PLSRegression(k), x, y / y.std(0), scoring="neg_mean_squared_error")
        for k in range(1, 9)
    ]
    errors = -np.mean(scores, axis=1)
    assert ho.PLS().fit(x, y).learner.latent == 1 + np.argmax(errors <= 1.05 * errors.min())


def test_contributions_point_at_the_input_that_matters():
    x = np.random.default_rng(2).normal(size=(200, 3))
    shares = ho.PLS(3).fit(x, 3 * x[:, 0] + x[:, 2]).contributions(x).to_numpy().ravel()
    np.testing.assert_allclose(shares, [0.9, 0, 0.1], atol=0.04)


@pytest.mark.parametrize("learner", NONLINEAR, ids=repr)
def test_a_curved_table_is_learned_and_the_expression_agrees(learner):
    x = np.random.default_rng(3).uniform(-1, 1, (300, 2))
    y = np.exp(x[:, 0] + 0.3 * x[:, 1])
    regression, symbol = learner.fit(x[:200], y[:200]), ca.SX.sym("x", 2)
    predicted = regression.predict(x[200:]).to_numpy().ravel()
    assert np.std(predicted - y[200:]) < 0.6 * np.std(ho.PLS(2).fit(x, y).predict(x).to_numpy().ravel() - y)
    function = ca.Function("f", [symbol], [regression.expression(symbol)])
    np.testing.assert_allclose(function(x[200:].T).full().ravel(), predicted, atol=1e-10)


def test_a_greedy_rbf_stops_at_its_goal():
    x = np.linspace(0, 6, 80)
    regression = ho.RBF(30, centres="greedy", width=1.0, goal=1e-3).fit(x, np.sin(x))
    assert regression.learner.nodes < 12
    assert np.mean((regression.predict(x)["y1"] - np.sin(x)) ** 2) < 1e-3


@pytest.mark.parametrize("activation", ["tanh", "relu"])
def test_initial_weights_carry_a_signal_through_a_deep_network(activation):
    learner, x = ho.MLP([32] * 8, activation), np.random.default_rng(0).normal(size=(200, 3))
    weights = learner.pack(learner.initial_weights(x, 1, np.random.default_rng(0)), 3, 1)
    assert 1e-3 < learner.evaluate(x, weights, 1).std() < 0.3


def test_a_gap_in_a_table_is_named():
    with pytest.raises(ho.InputError, match="row 2 has no number in column 'x1'"):
        ho.MLP().fit([1, np.nan, 3], [1, 2, 3])


def test_a_negative_decay_is_refused():
    with pytest.raises(ho.InputError, match="decay must not be negative"):
        ho.MLP().fit([1, 2, 3], [1, 2, 3], decay=-1)
