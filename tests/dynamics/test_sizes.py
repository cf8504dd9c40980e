import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import hybridopt as ho


def predicted(states, time, more=""):
    return ho.predict(ho.Model.from_toml(f"{more}\n[states]\n{states}"), pd.DataFrame({"time": time}))


@pytest.mark.parametrize("time", [np.arange(11), np.array([0, 10])], ids=["dense", "sparse"])
@pytest.mark.parametrize("k", [3, 4, 30])
def test_a_decay_keeps_its_logarithm(k, time):
    found = predicted(f'N = {{ initial = 1e9, ode = "-{k}*N" }}', time, 'observe.logN.value = "log10(N)"')
    np.testing.assert_allclose(found["logN"], 9 - k * time / np.log(10), atol=1e-5)


@pytest.mark.parametrize(("ode", "expected"), [("-5*N", 1e9 * np.exp(-50)), ("-100*N^2", 1 / (1e-9 + 1e3))])
def test_a_decay_keeps_its_relative_accuracy(ode, expected):
    found = predicted(f'N = {{ initial = 1e9, ode = "{ode}" }}', [0, 10])
    assert found["N"].iloc[-1] == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("time", [[0, 10], [0, 5, 10], list(range(11))])
@pytest.mark.parametrize("rate", ["2*(t - 5)", "where(t < 5, -8, 8)", "where(t < 5, -30, 30)"])
def test_what_has_decayed_grows_back(rate, time):
    found = predicted(f'N = {{ initial = 1, ode = "{rate}*N" }}', time)
    assert found["N"].iloc[-1] == pytest.approx(1, rel=1e-5)


def test_what_was_eaten_grows_back():
    def log_slope(t, y):
        return -1 / (0.1 + np.exp(y))

    low = solve_ivp(log_slope, (0, 5), [0], rtol=1e-12, atol=1e-12).y[0, -1]
    found = predicted('N = { initial = 1, ode = "where(t < 5, -N/(0.1 + N), 8*N)" }', [0, 10])
    assert found["N"].iloc[-1] == pytest.approx(np.exp(low + 40), rel=1e-5)


@pytest.mark.parametrize("size", [1e-12, 1e-20, 1e12])
def test_states_of_any_size_may_start_at_zero(size):
    states = f'a = {{ initial = 0, ode = "{size} - a" }}\nb = {{ initial = 0, ode = "a - b" }}'
    time = np.array([0, 1, 5])
    found = predicted(states, time)
    np.testing.assert_allclose(found["b"], size * (1 - (1 + time) * np.exp(-time)), rtol=1e-7)


def test_a_rare_mutant_takes_over():
    found = predicted('M = { initial = 0, ode = "1e-14*t + 3*M" }', [0, 10])
    assert found["M"].iloc[-1] == pytest.approx(1e-14 * (np.exp(30) - 31) / 9, rel=1e-5)


def test_a_state_of_rounding_noise_does_not_stop_the_others():
    states = 'N = { initial = 1, ode = "-5*N" }\ne = { initial = 0, ode = "sin(t)^2 + cos(t)^2 - 1" }'
    found = predicted(states, [0, 10]).iloc[-1]
    assert pytest.approx(np.exp(-50), rel=1e-6, abs=0) == found.N
    assert found.e == pytest.approx(0, abs=1e-12)
