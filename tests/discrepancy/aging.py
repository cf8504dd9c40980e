"""A fed-batch whose model lacks something, for the tests of the discrepancy.

The product forms faster as the culture ages and as it gets warmer. The model takes its yield as constant.
"""

import functools

import numpy as np
import pandas as pd

import hybridopt as ho

TEXT = """
name = "aging"
time_unit = "h"
discrepancy = ["P"]
volume = { initial = 1.0 }
species = { X = { min = 0 }, P = { min = 0 } }
inputs = { T = {} }
feeds = { F = { composition = { X = 4 } } }
reactions = [{ rate = "mu*X", stoichiometry = { X = 1 } }, { rate = "q*X", stoichiometry = { P = 1 } }]
[parameters]
mu = { value = 0.15, estimate = true, min = 0 }
q = { value = 0.1, estimate = true, min = 0 }
[observe]
X = { sd = 0.03 }
P = { sd = 0.03 }
"""
HELPERS = r"elapsed|_change|_share|_sum|_recent|_offset"


def model(*changes):
    """With each (old, new) text replaced."""
    text = TEXT
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    return ho.Model.from_toml(text)


PLAIN = 'discrepancy = ["P"]', ""
AGING = '"q*X"', '"q*X*(t/5)^2*(T - 20)/10"'
LEARNED = [
    ("mu = { value = 0.15, estimate = true, min = 0 }\n", ""),
    (
        "[parameters]",
        '[learn.net]\nlearner = { type = "mlp", hidden = [1] }\ninputs = ["X"]\noutputs = ["mu"]\n[parameters]',
    ),
]
TRUE = model(PLAIN, AGING)
RUN = pd.DataFrame(
    {"time": [0, 2, 4, 6, 8.0], "F": [0.01, 0.03, 0.03, 0, 0], "T": [29, 29, 32, 32, 32]}
    | {"X_initial": 0.7, "P_initial": 0.2}
)
WITH_EVENTS = RUN.assign(F_bolus=[0.02, 0, 0.05, 0, 0], sample=[0, 0.1, 0.05, 0, 0])


def design(runs=6, rows=5):
    time = np.linspace(0, 8, rows)
    return pd.concat(
        pd.DataFrame(
            {"run": f"r{k + 1}", "time": time, "F": 0.02 * (k % 3), "T": 28.0 + k * 2 % 5}
            | {"X_initial": 0.5 + 0.1 * (k % 5), "P_initial": 0.1 + 0.2 * (k % 2)}
        )
        for k in range(runs)
    )


@functools.cache
def runs(count=6, rows=5):
    return ho.simulate(TRUE, design(count, rows))


@functools.cache
def fitted():
    return ho.fit(model(), runs(), method="lm")


@functools.cache
def ensembled():
    return ho.ensemble(model(), runs(), members=2, method="lm")


@functools.cache
def hybrid():
    return ho.fit(model(*LEARNED), runs(), method="lm", decay=0.01)


@functools.cache
def autofitted():
    return ho.autofit(model(PLAIN), runs(8))


def so_far(run="r2", until=4):
    return runs()[[run]].to_frame().query(f"time <= {until}")
