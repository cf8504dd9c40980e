"""Feed design: the reference optima, and a recipe learned from Lee-Ramirez runs."""

import time
from dataclasses import replace

import datasets
import pandas as pd
from common import MODELS, Study, if_present, model

import hybridopt as ho

REFERENCES = [
    ("lee_ramirez", {"intervals": 10}, 6.1482),
    ("lee_ramirez", {}, 6.1515),
    ("lee_ramirez", {"maximize": "P*V - 2.5*integral(F_I)"}, 5.757),
    ("lee_ramirez", {"maximize": "P*V - 5*integral(F_I)"}, 5.568),
    ("park_ramirez", {}, 32.688),
    ("ethanol", {"horizon": 61.2}, 20841),
    ("ethanol", {}, 20841),
    ("penicillin", {}, 87.97),
    ("penicillin", {"horizon": (72, 200)}, 88.09),
]


def problem(name: str, **changes: object) -> ho.Problem:
    return replace(ho.Problem.load(MODELS / "problems" / f"{name}.toml"), **changes)


def delivered(name: str, feeds: object) -> float:
    """The best objective among these runs or recipes, on the true equations."""
    return ho.predict(model(name), feeds).groupby("run").last().eval(problem(name).maximize).max()


def reference(name: str, changes: dict, optimum: float) -> dict:
    began = time.perf_counter()
    plan = ho.optimize(model(name), problem(name, **changes))
    row = {"problem": name, "changes": changes or "", "reference": optimum, "found": plan.objective}
    row |= {"off (%)": 100 * (plan.objective / optimum - 1), "final time": plan.final_time}
    return row | {"seconds": time.perf_counter() - began}


def learned(seed: int, members: int) -> dict:
    runs, task = datasets.lee_ramirez()[datasets.DESIGN], problem("lee_ramirez", intervals=10)
    fit = ho.fit(model("lee_ramirez_hybrid"), runs, seed=seed)
    plans = {
        "plain": ho.optimize(fit, replace(task, stay_near_data=False), starts=1),
        "one fit near the data": ho.optimize(fit, task, starts=1),
        "robust": ho.optimize(ho.ensemble(fit.model, runs, members=members, seed=seed), task, starts=2),
    }
    row = {"seed": seed}
    for name, plan in plans.items():
        row |= {
            f"{name}: promised": plan.objective,
            f"{name}: delivered": delivered("lee_ramirez", plan.recipe),
        }
    return row | dict(zip(("lower", "upper"), plans["robust"].interval))


def main() -> None:
    study = Study(__doc__)
    study.table(
        "references", study.each("Reference optima", reference, study.size(REFERENCES, REFERENCES[:1]))
    )
    with if_present():
        print("The best training run:", delivered("lee_ramirez", datasets.lee_ramirez()[datasets.DESIGN]))
        rows = study.each(
            "Lee-Ramirez", learned, [(seed, study.size(20, 2)) for seed in range(study.size(5, 1))]
        )
        study.table("lee_ramirez", [*rows, {**pd.DataFrame(rows).median(), "seed": "median"}])
