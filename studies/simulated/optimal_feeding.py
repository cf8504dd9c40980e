"""Feed design: the reference optima, a recipe learned from Lee-Ramirez runs, and a closed loop on Park-Ramirez."""

import time
from dataclasses import replace

import datasets
import numpy as np
import pandas as pd
from common import MODELS, Study, if_present, legend, model, panels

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


def closed_loop(seed: int, rounds: int, members: int) -> list[dict]:
    """Four runs with steady or rising feeds, then one designed run in each round, sampled twice an hour.

    The margin lets each round go a little past the runs before it.
    """
    truth, task, hours = (
        model("park_ramirez"),
        problem("park_ramirez", intervals=30, margin=0.1),
        np.arange(0, 15.1, 0.5),
    )
    feeds = [0.1 + 0 * hours, 0.4 + 0 * hours, 0.1 * np.exp(0.1 * hours), 0.1 * np.exp(0.2 * hours)]
    design = pd.concat(
        pd.DataFrame({"run": f"first{k}", "time": hours, "F": feed}) for k, feed in enumerate(feeds)
    )
    runs = ho.simulate(truth, design, seed=1000 * seed)
    rows = [{"seed": seed, "round": 0, "promised": np.nan, "delivered": delivered("park_ramirez", design)}]
    for k in range(1, rounds + 1):
        plan = ho.optimize(
            ho.ensemble(model("park_ramirez_hybrid"), runs, members=members, seed=seed), task, starts=2
        )
        runs += ho.simulate(truth, plan.recipe.assign(run=f"round{k}"), seed=1000 * seed + k)
        rows.append(
            {
                "seed": seed,
                "round": k,
                "promised": plan.objective,
                "delivered": delivered("park_ramirez", plan.recipe),
            }
        )
    return rows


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
    loops = study.each("Closed loop", closed_loop, study.size([(0, 6, 5), (1, 6, 5)], [(0, 1, 2)]))
    table, (figure, ax) = (
        study.table("closed_loop", [row for loop in loops for row in loop]),
        panels(1, 1, width=6),
    )
    for seed, rows in table.groupby("seed"):
        ax.plot(rows["round"], rows["delivered"], "o-", label=f"noise seed {seed}")
    ax.axhline(32.69, c="k", ls=":", label="true optimum")
    ax.set(xlabel="round (0: the best of the first four runs)", ylabel="true Pm·V (g)")
    ax.set_ylim(top=34)
    legend(figure, ax)
    study.figure("closed_loop", figure)
