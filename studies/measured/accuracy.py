"""Default settings on held-out runs: astaxanthin (measured) and Lee-Ramirez (simulated), over five seeds."""

import time

import datasets
import pandas as pd
from common import Study, model

import hybridopt as ho


def astaxanthin(seed: int) -> dict:
    train, test = datasets.astaxanthin().split("G75")
    fit = ho.fit(model("astaxanthin"), train, seed=seed)
    lowest = fit.predict(test, times=200)[list("XGEP")].min().min()
    return {"seed": seed, "G75 RMSE/range": fit.score(test, by="run")["nrmse"][0], "lowest value": lowest}


def lee_ramirez(seed: int, members: int) -> dict:
    train, second_draw = (datasets.lee_ramirez(draw)[datasets.DESIGN] for draw in ("", "_valid"))
    truth, began = datasets.lee_ramirez("_true")["batch27"], time.perf_counter()
    fit = ho.fit(model("lee_ramirez_hybrid"), train, seed=seed)
    seconds = time.perf_counter() - began
    ensemble = ho.ensemble(fit.model, train, seed=seed, members=members)
    compared = ensemble.compare(second_draw, intervals=True)
    inside = compared["measured"].between(compared["lower"], compared["upper"])
    return {
        "seed": seed,
        "seconds": seconds,
        "training WSSE": fit.training_wsse,
        "batch27": fit.wsse(truth),
        "ensemble batch27": ensemble.wsse(truth),
        "coverage": inside.mean(),
        "coverage after the exact first row": inside[compared["time"] > 0].mean(),
    }


def main() -> None:
    study = Study(__doc__)
    seeds = range(study.size(5, 1))
    for job, cases in ((astaxanthin, seeds), (lee_ramirez, [(seed, study.size(20, 2)) for seed in seeds])):
        rows = study.each(job.__name__, job, cases)
        study.table(job.__name__, [*rows, {**pd.DataFrame(rows).median(), "seed": "median"}])
