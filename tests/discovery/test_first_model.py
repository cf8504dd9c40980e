"""The kinetics and the discrepancy of a draft, on runs simulated with SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import hybridopt as ho


def fed_batches(feeds, start=10.0):
    """The uptake is at most 1 per biomass, the yield is 0.5, and the feed holds 200 of S."""
    rng = np.random.default_rng(0)
    time = np.r_[0:6:1.0, 6:25:3.0]

    def balances(_, y, feed):
        x, s, v = y
        uptake = x * s / (0.02 + abs(s))
        return 0.5 * uptake - feed / v * x, feed / v * (200 - s) - uptake, feed

    runs = []
    for k, feed in enumerate(feeds):
        x, s, v = solve_ivp(balances, (0, 24), (1, start, 1), "LSODA", time, args=(feed,), rtol=1e-8).y
        x, s = np.array([x, s]) * rng.normal(1, 0.02, (2, len(time)))
        runs.append(pd.DataFrame({"run": f"r{k}", "time": time, "X": x, "S": s.round(1), "V": v, "F": feed}))
    return pd.concat(runs)


@pytest.mark.filterwarnings("ignore:the data do not determine k_d")  # these cells do not decay
def test_a_substrate_that_is_used_up_gets_a_monod_uptake_which_predicts_a_new_run():
    table = fed_batches([0.002, 0.004, 0.008, 0.01, 0.006])
    train, test = ho.read_runs(table).split(["r4"])
    model = ho.draft(train)
    assert model.parameters["q_S_max"].value == pytest.approx(1, rel=0.3)
    fit = ho.fit(model, train)
    cells = fit.compare(test).query("variable == 'X'")
    assert fit.converged and cells["predicted"].to_numpy() == pytest.approx(cells["measured"], rel=0.1)


def test_a_substrate_in_excess_keeps_a_learned_uptake():
    table = fed_batches([0.002, 0.004, 0.008], start=200).query("time <= 9")
    assert "q_S" in ho.draft(table).variables.outputs


def test_a_discrepancy_is_written_for_what_three_runs_measure():
    table = fed_batches([0.002, 0.004, 0.008])
    assert list(ho.draft(table).discrepancy) == ["X", "S"] and "discrepancy" in repr(ho.draft(table))
    assert not ho.draft(table[table["run"] != "r0"]).discrepancy


def test_a_strength_that_changes_within_a_run_is_no_flow():
    table = fed_batches([0.002, 0.004, 0.008]).assign(S_feed=lambda own: 200 + own["time"])
    feeds = ho.draft(table).feeds
    assert list(feeds) == ["F"] and feeds["F"].composition == {"S": "S_feed"}
