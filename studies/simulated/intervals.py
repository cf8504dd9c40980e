"""How often the 95 % intervals of a mechanistic model's parameters cover the truth, over simulated noise."""

import numpy as np
import pandas as pd
from common import MODELS, Study

import hybridopt as ho

TRUTH = {"mu_max": 1.4, "K_m": 12.0, "k": 0.5}
TEXT = (
    (MODELS / "papers" / "grosfils_simulator.toml")
    .read_text()
    .replace("1.4*S/(12", "mu_max*S/(K_m")
    .replace("-0.5", '"-k"')
)
MODEL = ho.Model.from_toml(
    TEXT
    + "[parameters]\n"
    + "".join(f"{k} = {{ value = {v}, estimate = true, min = 0 }}\n" for k, v in TRUTH.items())
)
DESIGN = pd.concat(
    pd.DataFrame({"run": f"run{k}", "time": np.arange(17.0), "F": feed, "S_initial": s, "X_initial": x})
    for k, (feed, s, x) in enumerate([(0.1, 10, 1.4), (0.3, 1, 0.4), (0.02, 10, 0.4)])
)


def repeat(seed: int, known_starts: bool) -> pd.Series:
    runs = ho.simulate(MODEL, DESIGN, seed=seed).to_frame()
    runs = runs if known_starts else runs.drop(columns=["S_initial", "X_initial"])
    table = ho.fit(MODEL.with_parameters(mu_max=1, K_m=5, k=1), runs).parameters()
    return (table["lower"] <= pd.Series(TRUTH)) & (table["upper"] >= pd.Series(TRUTH))


def main() -> None:
    study, rows = Study(__doc__), []
    for label, known in (("known", True), ("from a noisy first row", False)):
        covered = study.each(label, repeat, [(seed, known) for seed in range(study.size(200, 4))])
        rows.append({"start values": label, "repeats": len(covered), **pd.DataFrame(covered).mean()})
    study.table("coverage", rows)
