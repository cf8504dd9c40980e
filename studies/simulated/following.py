"""Following a simulated fed-batch: an unmeasured state, and planning again at each sample."""

from dataclasses import replace

import numpy as np
import pandas as pd
from common import Study

import hybridopt as ho

BALANCES = """
time_unit = "h"
volume = { initial = 1.0, unit = "L" }
species = { X = { initial = 1.0 }, S = { initial = 10.0, min = 0 }, P = { initial = 0.0 } }
feeds.F = { composition = { S = 100 } }
reactions = [
    { rate = "mu*X", stoichiometry = { X = 1, S = -2 } },
    { rate = "q*X", stoichiometry = { P = 1 } },
]
observe.X = { sd = 0.05, relative_sd = 0.03 }
observe.S = { sd = 0.1, relative_sd = 0.03 }
observe.P = { sd = 0.02, relative_sd = 0.03 }
"""
LAWS = """
define = { mu = "GROWTH*mu_max*S/(K + S + S^2/30)", q = "PRODUCTION*q_max*S/(0.5 + S + S^2/4)" }
parameters.mu_max = { value = 0.3, min = 0, estimate = true }
parameters.K = { value = 2.0, min = 0, estimate = true }
parameters.q_max = { value = 0.08, min = 0, estimate = true }
"""
DIFFERENCES = "inputs = { growth = { default = 1 }, production = { default = 1 } }"
PLANT = ho.Model.from_toml(
    BALANCES + LAWS.replace("GROWTH", "growth").replace("PRODUCTION", "production") + DIFFERENCES
)
MODELS = {
    "mechanistic": ho.Model.from_toml(BALANCES + LAWS.replace("GROWTH*", "").replace("PRODUCTION*", "")),
    "hybrid": ho.Model.from_toml(
        BALANCES.replace("S = -2 }", "S = -2 }, limited_by = { S = 1 }").replace(
            "P = 1 }", "P = 1 }, limited_by = { S = 1 }"
        )
        + 'learn.kinetics = { learner = { type = "mlp", hidden = [4] }, inputs = ["S"], outputs = ["mu", "q"] }'
    ),
}
HOURS = np.arange(0, 24.1, 2)
PROBLEM = ho.Problem(
    maximize="P*V", horizon=24, intervals=12, controls={"F": (0, 0.15)}, subject_to=["S <= 15", "V <= 2"]
)


def runs(count: int, spread: float, seed: int) -> pd.DataFrame:
    """Each run's growth and production differ by a steady share with this sd, and by a drift of half that."""
    rng = np.random.default_rng(seed)
    plans = []
    for k in range(count):
        feed = np.minimum(rng.uniform(0.002, 0.008) * np.exp(rng.uniform(0.08, 0.18) * HOURS), 0.12)
        drift = np.cumsum(rng.normal(0, 0.35, (len(HOURS), 2)), axis=0)
        growth, production = np.exp(spread * (rng.normal(size=2) + drift - drift.mean(axis=0))).T
        plans.append(
            pd.DataFrame(
                {"run": f"{seed}.{k}", "time": HOURS, "F": feed, "growth": growth, "production": production}
            )
        )
    return ho.simulate(PLANT, pd.concat(plans), seed=seed).to_frame()


def soft_sensor(kind: str, seed: int) -> dict:
    """Twelve training runs. In twenty others S is never measured, and X and P until 16 h."""
    fit = ho.fit(MODELS[kind], runs(12, 0.08, 2 * seed))
    test = runs(20, 0.08, 2 * seed + 1)
    seen = test.assign(S=np.nan, **{name: test[name].where(test["time"] <= 16) for name in "XP"})
    free, updated = (fit.predict(seen, update=update) for update in (False, True))
    inside = test["S_true"].between(updated["S_true_lower"], updated["S_true_upper"])[test["time"] > 0]
    errors = [np.sqrt(np.mean((table["S"] - test["S_true"]) ** 2)) for table in (updated, free)]
    flagged = updated.groupby("run").agg({"unusual_run": "any", "implausible": "any"}).any(axis=1).mean()
    return {
        "model": kind,
        "coverage": inside.mean(),
        "error ratio": errors[0] / errors[1],
        "false alarms": flagged,
    }


def replanning(growth: float, seed: int) -> dict:
    """Hybrids learn from eight runs that do not differ. Then the plant grows `growth` times as fast."""
    fit = ho.ensemble(MODELS["hybrid"], runs(8, 0.0, seed), members=4, seed=seed)
    problem = replace(PROBLEM, margin=0.3)
    plan = ho.optimize(fit, problem, starts=2)
    fixed = plan.recipe[["time", "F"]]
    fed = fixed
    failed = 0
    for now in HOURS[1:-1]:
        so_far = ho.simulate(PLANT, fed.assign(growth=growth), seed=seed).to_frame().query(f"time <= {now}")
        try:
            plan = ho.optimize(fit, problem, so_far=so_far[["time", "F", "X", "S", "P"]], previous=plan)
        except ho.SolveError:
            failed += 1
            continue
        fed = pd.concat([fed[fed["time"] < now], plan.recipe[["time", "F"]]])
    optimum = ho.optimize(PLANT, replace(PROBLEM, inputs={"growth": growth})).objective
    row = {"growth": growth, "seed": seed, "optimum": optimum}
    for name, recipe in (("fixed", fixed), ("replanned", fed)):
        course = ho.predict(PLANT, recipe.assign(growth=growth), times=200)
        row |= {name: course.eval("P*V").iloc[-1], f"{name}: most S": course["S"].max()}
    recovered = (row["replanned"] - row["fixed"]) / (optimum - row["fixed"])
    return row | {"final V": course["V"].iloc[-1], "recovered": recovered, "failed plans": failed}


def main() -> None:
    study = Study(__doc__)
    cases = [(kind, seed) for kind in MODELS for seed in range(study.size(10, 1))]
    table = pd.DataFrame(study.each("An unmeasured state", soft_sensor, cases))
    study.table("unmeasured", table.groupby("model").mean().reset_index())
    if not study.quick:
        cases = [(growth, seed) for growth in (0.8, 1.2) for seed in range(5)]
        study.table("replanning", study.each("Planning again", replanning, cases))
