"""Corrected starts against the true ones of simulated runs."""

import functools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hybridopt as ho

NAMES = ["X", "S", "P"]
STARTS = [f"{name}_initial" for name in NAMES]


def batches(rng, count, label, inoculum=0.05):
    """Logistic growth from a small inoculum, read with 4 % noise at uneven times; and the true starts."""
    tables, truth = [], []
    for k in range(count):
        time = np.r_[0, np.arange(2.0, 26, 3) + rng.uniform(-1, 1, 8)]
        x0, s0, p0, mu = rng.normal([inoculum, 20, 1, 0.3], [0.1 * inoculum, 0.6, 0.03, 0.015])
        most = x0 + 0.4 * s0
        x = most / (1 + (most / x0 - 1) * np.exp(-mu * time))
        values = np.c_[x, s0 - 2 * (x - x0), p0 + 0.3 * (x - x0) * time / 10]
        readings = values * rng.normal(1, 0.04, values.shape)
        tables.append(pd.DataFrame(readings, columns=NAMES).assign(run=f"{label}{k}", time=time))
        truth.append(values[0])
    return pd.concat(tables, ignore_index=True), np.array(truth)


def starts(runs, reference, **options):
    table = ho.correct_starts(runs, reference, NAMES, **options).to_frame()
    return table.groupby("run", sort=False).first()[STARTS].to_numpy()


@functools.cache
def errors(references, fault=(1, 1, 1), inoculum=0.05):
    """Each variable's relative rms error over five seeds: as read, and as corrected."""
    read, corrected = [], []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        reference, _ = batches(rng, references, "reference")
        runs, truth = batches(rng, 8, "new", inoculum)
        runs.loc[runs["time"] == 0, NAMES] *= np.array(fault)
        read.append(runs.loc[runs["time"] == 0, NAMES].to_numpy() / truth - 1)
        corrected.append(starts(runs, reference) / truth - 1)
    return [np.sqrt(np.mean(np.vstack(found) ** 2, axis=0)) for found in (read, corrected)]


@pytest.mark.parametrize("references", [5, 12])
@pytest.mark.parametrize("fault", [(2.5, 1, 1), (0.3, 1, 1), (1, 0.7, 1), (1, 1, 1.4)])
def test_a_fault_is_mended_and_not_handed_to_the_other_variables(references, fault):
    read, corrected = errors(references, fault)
    assert np.all(corrected < np.where(np.equal(fault, 1), 1.1, 0.4) * read)


@pytest.mark.parametrize("references", [2, 3, 5, 12])
@pytest.mark.parametrize("inoculum", [0.05, 0.15])
def test_sound_starts_are_not_harmed_even_if_they_were_meant_to_differ(references, inoculum):
    read, corrected = errors(references, inoculum=inoculum)
    allowed = 1.3 if references == 3 else 1.1  # three runs tell their scatter only roughly
    assert np.all(corrected < allowed * read)


def test_a_faulty_run_among_the_reference_runs_is_mended():
    runs, truth = batches(np.random.default_rng(0), 6, "run")
    runs.loc[0, "X"] *= 3
    np.testing.assert_allclose(starts(runs, runs), truth, rtol=0.2)


def test_a_first_row_alone_is_judged_by_the_other_starts():
    reference, _ = batches(np.random.default_rng(0), 6, "run")
    row = pd.DataFrame({"time": [0], "X": 0.2, "S": 20.0, "P": 1.0})
    np.testing.assert_allclose(starts(row, reference), [[0.05, 20, 1]], rtol=0.15)


def test_measurements_other_variables_and_stated_starts_stay():
    rng = np.random.default_rng(0)
    reference, (runs, _) = batches(rng, 6, "reference")[0], batches(rng, 1, "new")
    table = ho.correct_starts(runs.assign(S_initial=19.5), reference, NAMES, only=["X", "S"]).to_frame()
    np.testing.assert_array_equal(table[NAMES], runs[NAMES])
    assert table["S_initial"][0] == 19.5 and "X_initial" in table and "P_initial" not in table


def test_a_projection_leaves_an_inoculum_that_it_cannot_resolve():
    rng = np.random.default_rng(0)
    reference, (runs, _) = batches(rng, 6, "reference")[0], batches(rng, 1, "new")
    runs.loc[0, "S"] = 10.0
    x, s, _ = starts(runs, reference, components=1)[0]
    assert x == runs["X"][0] and 15 < s < 21


def test_exact_and_constant_readings_stay_as_they_are():
    time = np.arange(6.0)
    runs = pd.concat(
        pd.DataFrame({"run": f"r{k}", "time": time, "X": 0.1 * np.exp(0.1 * k * time), "S": 5.0, "P": 0.0})
        for k in range(1, 6)
    )
    np.testing.assert_allclose(starts(runs, runs), [[0.1, 5, 0]] * 5, atol=1e-9)


@settings(max_examples=20)
@given(st.integers(0, 999), st.integers(1, 7), st.floats(-6, 6), st.floats(0, 4))
def test_units_and_the_clock_do_not_matter(seed, references, exponent, fault):
    rng = np.random.default_rng(seed)
    tables = batches(rng, 2, "new")[0], batches(rng, references, "reference")[0]
    tables[0].loc[0, "X"] *= fault
    factor = 10**exponent
    converted = [table.assign(X=table["X"] * factor, time=60 * table["time"] + 7) for table in tables]
    np.testing.assert_allclose(starts(*converted) / [factor, 1, 1], starts(*tables), rtol=1e-6, atol=1e-12)
