"""Ways to set the weight decay, by the mean WSSE of left-out runs. The test runs of other studies are not used."""

import functools

import datasets
import numpy as np
from common import Study, model

import hybridopt as ho


def by_left_out_runs(hybrid: ho.Model, runs: ho.Runs) -> ho.Fit:
    return ho.select(hybrid, runs, decays=[0.5, 2, 8, 32, 128], folds=min(4, len(runs)), method="lm")["fit"][
        0
    ]


def main() -> None:
    study, rows = Study(__doc__), []
    sets = {
        "lee_ramirez_hybrid": (datasets.lee_ramirez()[datasets.DESIGN], 5),
        "astaxanthin": (datasets.astaxanthin().split("G75")[0], None),
        "cho": (datasets.cho(), None),
        "pichia": (datasets.pichia(), None),
    }
    for name, (runs, folds) in list(sets.items())[: study.size(None, 1)]:
        trainers = {
            str(d): functools.partial(ho.fit, model(name), decay=d, method="lm")
            for d in study.size([0.1, 1, 8, 128, "auto"], ["auto"])
        }
        trainers |= study.size({"left-out runs": functools.partial(by_left_out_runs, model(name))}, {})
        rows.append(
            {"data": name}
            | {
                k: ho.validate(train, runs, folds=folds, jobs=study.jobs).wsse
                for k, train in trainers.items()
            }
        )
    means = {key: np.exp(np.mean([np.log(row[key]) for row in rows])) for key in rows[0] if key != "data"}
    study.table("left_out_wsse", [*rows, {"data": "geometric mean", **means}])
