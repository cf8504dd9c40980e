"""What a clone with one run gains from the others, and how often the intervals hold a clone that was never run.

Five simulated clones have three fed-batches each, and a sixth has one. Their growth rates and yields differ by an sd
of 15 %, and those of their runs by 3 %.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from common import Study

import hybridopt as ho

BETWEEN_CLONES, BETWEEN_RUNS = 0.15, 0.03
VESSEL = """
volume = { initial = 1.0 }
species = { X = {}, S = { min = 0 } }
feeds.F = { composition = { S = 50 } }
reactions = [{ rate = "mu*X", stoichiometry = { X = 1, S = "-1/Y" } }]
observe = { X = { sd = 0.05, relative_sd = 0.03 }, S = { sd = 0.1, relative_sd = 0.03 } }
parameters.Y = { value = 0.5, estimate = true, min = 0 }
"""
MONOD = """
parameters.mu_max = { value = 0.4, estimate = true, min = 0 }
parameters.K = { value = 3, estimate = true, min = 0 }
define.mu = "mu_max*S/(K + S)"
"""
NETWORK = """
[learn.kinetics]
learner = { type = "mlp", hidden = [3] }
inputs = ["S"]
outputs = [{ name = "mu", min = 0 }]
"""
MODELS = {"Monod": ho.Model.from_toml(VESSEL + MONOD), "network": ho.Model.from_toml(VESSEL + NETWORK)}


def clone(label: str, runs: int, rng: np.random.Generator) -> list[pd.DataFrame]:
    """The runs of a new clone, each with a recipe of its own."""
    own = BETWEEN_CLONES * rng.normal(size=2)
    tables = []
    for k in range(runs):
        mu_max, y = np.array([0.4, 0.5]) * np.exp(own + BETWEEN_RUNS * rng.normal(size=2))
        recipe = pd.DataFrame(
            {"run": f"{label}{k}", "time": np.linspace(0, 12, 7), "F": rng.uniform(0, 0.04)}
        )
        recipe = recipe.assign(X_initial=rng.uniform(0.2, 0.6), S_initial=rng.uniform(5, 20))
        plant = MODELS["Monod"].with_parameters(mu_max=mu_max, Y=y)
        tables.append(
            ho.simulate(plant, recipe, seed=int(rng.integers(2**31))).to_frame().assign(clone=label)
        )
    return tables


def trial(kinetics: str, seed: int) -> dict[str, object]:
    rng = np.random.default_rng(seed)
    first, *others = clone("F", 7, rng)
    training = pd.concat([first, *(run for label in "ABCDE" for run in clone(label, 3, rng))])
    unseen = pd.concat([run for k in range(12) for run in clone(f"new{k}_", 1, rng)])
    model = MODELS[kinetics]
    grouped = replace(model, inputs=ho.Model.from_toml(VESSEL + MONOD + "inputs.clone.group = true").inputs)
    fits = {
        "alone": ho.fit(model, first, method="lm"),
        "pooled": ho.fit(model, training, method="lm"),
        "groups": ho.fit(grouped, training, method="lm"),
    }
    row: dict[str, object] = {"kinetics": kinetics, "seed": seed}
    row |= {f"error, {name}": np.sqrt(fit.wsse(pd.concat(others))) for name, fit in fits.items()}
    for name, runs in (("one run", pd.concat(others)), ("unseen", unseen)):
        row[f"coverage, {name}"] = fits["groups"].score(runs, by=(), intervals=True)["coverage"].item()
    return row


def main() -> None:
    study = Study(__doc__)
    cases = [(kinetics, seed) for kinetics in MODELS for seed in range(100, study.size(116, 101))]
    table = pd.DataFrame(study.each("Trials", trial, cases))
    study.table("groups_trials", table)
    summary = {name: "median" if name.startswith("error") else "mean" for name in table.columns[2:]}
    study.table("groups", table.groupby("kinetics").agg(summary).reset_index())
