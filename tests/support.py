"""Small processes that many tests share."""

import contextlib
import functools
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hybridopt as ho

ROOT = Path(__file__).parents[1]
BALANCES = """
name = "monod"
time_unit = "h"
[volume]
initial = 1.0
unit = "L"
[species]
X = { unit = "g/L" }
S = { unit = "g/L", min = 0 }
[feeds]
F = { composition = { S = 50 } }
[[reactions]]
rate = "mu*X"
stoichiometry = { X = 1, S = -2 }
[observe]
X = { sd = 0.05 }
S = { sd = 0.1 }
"""
MONOD = ho.Model.from_toml(
    BALANCES
    + """
[parameters]
mu_max = { value = 0.4, estimate = true, min = 0 }
K = { value = 5.0, estimate = true, min = 0 }
[define]
mu = "mu_max*S/(K + S)"
"""
)
HYBRID = ho.Model.from_toml(
    BALANCES
    + """
[learn.kinetics]
learner = { type = "mlp", hidden = [3] }
inputs = ["S"]
outputs = ["mu"]
"""
)


def monod(s):
    return 0.4 * s / (5 + s)


def design(runs=4, rows=9):
    time = np.linspace(0, 8, rows)
    return pd.concat(
        pd.DataFrame(
            {"run": f"r{k + 1}", "time": time, "F": 0.02 * (k % 3) * (time >= 2)}
            | {"X_initial": 0.5 + 0.1 * k, "S_initial": 6.0 + 3 * (k % 4)}
        )
        for k in range(runs)
    )


@functools.cache
def simulated(runs=4, rows=9, seed=0, noise=1.0):
    return ho.simulate(MONOD, design(runs, rows), seed=seed, noise=noise)


@functools.cache
def fitted():
    return ho.fit(HYBRID, simulated())


@functools.cache
def ensembled():
    return ho.ensemble(HYBRID, simulated(), members=3)


def library(name):
    return ho.Model.load(ROOT / "models" / f"{name}.toml")


def shared(name):
    path = Path(os.environ.get("HYBRIDOPT_DATA", "")) / name
    if "HYBRIDOPT_DATA" not in os.environ or not path.exists():
        pytest.skip(f"needs the public data set {name}; set HYBRIDOPT_DATA (docs/data-sets.md)")
    return path


def warns_if(expected, match):
    """For a parametrised test in which only some cases warn."""
    return pytest.warns(ho.HybridoptWarning, match=match) if expected else contextlib.nullcontext()
