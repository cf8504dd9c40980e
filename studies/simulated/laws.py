"""Does `distil` find the true law? Six simulated processes with 5 % noise, each with several draws of it.

Eight runs train a network. Four more, with twice the substrate or twice the range of the temperature, test the law
beside that network against the noise-free truth.
"""

import time

import numpy as np
import pandas as pd
from common import Study

import hybridopt as ho

BALANCES = """
time_unit = "h"
volume = { initial = 1.0 }
species = { X = {}, S = { min = 0 }, P = {} }
inputs.T = { unit = "degC" }
feeds.F = { composition = { S = 100 } }
reactions = [{ rate = "mu*X", stoichiometry = { X = 1, S = -2, P = 0.8 } }]
observe.X = { sd = 0.02, relative_sd = 0.05 }
observe.S = { sd = 0.05, relative_sd = 0.05 }
observe.P = { sd = 0.02, relative_sd = 0.05 }
"""
# The true law, its form in distil's words, and what the network reads.
PROCESSES = {
    "Monod": ("0.3*S/(3 + S)", "Monod in S", "SX"),
    "Haldane": ("0.7*S/(4 + S + S^2/8)", "Haldane in S", "SX"),
    "Contois": ("0.35*S/(1.2*X + S)", "Contois in S", "SX"),
    "Hill": ("0.3*max(S, 0)^3/(5^3 + max(S, 0)^3)", "Hill in S", "SX"),
    "product inhibition": ("0.45*S/(2 + S)*4/(4 + P)", "Monod in S × inhibition in P", "SXP"),
    "temperature": ("0.35*S/(2 + S)*exp(-((T - 32)/8)^2)", "Monod in S × optimum in T", "SXT"),
}


def design(count: int, reach: float, rng: np.random.Generator) -> pd.DataFrame:
    hours = np.linspace(0, 18, 13)
    levels = (np.array([rng.permutation(count) for _ in range(5)]).T + 0.5) / count
    plans = []
    for k, (cells, sugar, product, feed, warmth) in enumerate(levels):
        sugar = sugar if reach == 1 else 0.5 + sugar / 2
        plan = {
            "X_initial": 0.3 + 0.7 * cells,
            "S_initial": reach * (2 + 18 * sugar),
            "P_initial": reach * 4 * product,
        }
        plan |= {"F": reach * 0.02 * feed * (hours >= 9), "T": 32 + reach * 10 * (warmth - 0.5)}
        plans.append(pd.DataFrame({"run": f"{reach}.{k}", "time": hours, **plan}))
    return pd.concat(plans, ignore_index=True)


def process(name: str, seed: int) -> dict:
    law, form, inputs = PROCESSES[name]
    truth = ho.Model.from_toml(f'{BALANCES}\ndefine.mu = "{law}"')
    rng = np.random.default_rng(seed)
    runs = ho.simulate(truth, design(8, 1, rng), seed=seed).to_frame().filter(regex="^(?!.*_(true|initial))")
    fit = ho.fit(truth.hybrid(learn="mu", inputs=list(inputs), learner=ho.MLP([5])), runs)
    began = time.perf_counter()
    found = ho.distil(fit, runs)
    row = {"process": name, "seed": seed, "seconds": time.perf_counter() - began}
    forms = list(found.laws["form"])
    far = design(4, 2, rng)
    true = ho.predict(truth, far)[list("XSP")]

    def error(source: ho.Fit) -> float:
        return float(
            np.sqrt(
                (((source.predict(far, intervals=False)[list("XSP")] - true) / true.std()) ** 2).mean().mean()
            )
        )

    row |= {"rank": forms.index(form) + 1 if form in forms else np.nan, "first": forms[0]}
    return row | {"far error over the network's": error(found) / error(fit)}


def main() -> None:
    study = Study(__doc__)
    cases = [(name, seed) for seed in range(3) for name in PROCESSES]
    study.table("laws", study.each("Processes", process, study.size(cases, cases[:1])))
