"""From tables to predictions with no editing: `draft`, then a plain `fit` in four folds.

The measured sets, as tidy tables, are scored as in `unseen_runs`. The files of four sets, as they were published,
go through `validate`.
"""

import time
from pathlib import Path

import datasets
import numpy as np
import pandas as pd
from common import Study

import hybridopt as ho

from .unseen_runs import CAP, FOLDS, baseline, later_readings, predictions

PUBLISHED = ("yeast", "tryptophan/offline.xlsx", "hybpy/PARK.csv", "hybpy/CHOdata.csv")


def scored(path: Path) -> dict:
    model = ho.draft(path)
    table = pd.read_csv(path, dtype={"run": str})
    names = list(model.observe)
    runs = table["run"].unique()
    began = time.process_time()
    fits, parts = [], []
    for number in range(min(FOLDS, len(runs))):
        left_out = table["run"].isin(runs[number::FOLDS])
        train, test = table[~left_out], table[left_out].copy()
        later = later_readings(test, names)
        readings = test[later].melt(["run", "time"], names, value_name="measured").dropna()
        test.loc[later, names] = np.nan
        fits.append(ho.fit(model, train))
        parts.append(
            readings.join(predictions(fits[-1], test, readings)).assign(mean=baseline(train, readings))
        )
    rows = pd.concat(parts, ignore_index=True)

    def rmse(column: str) -> float:
        errors = (rows[column] - rows["measured"]) / rows["variable"].map(table[names].std())
        return float(np.sqrt(np.mean(errors.fillna(CAP).clip(-CAP, CAP) ** 2)))

    return {
        "data": path.parent.name,
        "runs": len(runs),
        "species": len(model.species),
        "error": rmse("predicted") / rmse("mean"),
        "coverage": rows["measured"].between(rows["lower"], rows["upper"]).mean(),
        "converged": np.mean([fit.converged for fit in fits]),
        "seconds": (time.process_time() - began) / len(fits),
    }


def validated(name: str) -> dict:
    runs = ho.read_runs(datasets.folder("raw") / name)
    model = ho.draft(runs)
    found = ho.validate(model, runs, folds=min(FOLDS, len(runs)))
    own, mean = found.score("run")[["wsse", "baseline_wsse"]].mean()
    return {
        "data": name,
        "runs": len(runs),
        "species": len(model.species),
        "WSSE ratio": own / mean,
        "failed runs": len(found.failures),
        "converged": np.mean([fit.converged for fit in found.fits.values()]),
    }


def main() -> None:
    study = Study(__doc__)
    tidy = sorted(datasets.folder("measured").glob("*/runs.csv"))
    study.table("tidy", study.each("Tidy tables", scored, study.size(tidy, tidy[:1])))
    if not study.quick:
        study.table("published", study.each("Published files", validated, PUBLISHED))
