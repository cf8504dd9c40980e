"""Grosfils, Vande Wouwer and Bogaerts (2005): MLP against RBF on 27 simulated Monod fed-batches."""

import itertools

import numpy as np
import pandas as pd
from common import Study, model, overlay

import hybridopt as ho

TRAINING = [f"S{s} X{x} F{f}" for s, x, f in "111 112 113 131 132 133 311 313 331 333".split()]
UNITS = {"S": "g/L", "X": "1e11 cells/L"}


def runs() -> tuple[ho.Runs, ho.Runs]:
    """Training runs start from their noisy first row. The others start from their true values."""
    time, feeds = np.arange(17.0), [(0.1, 0), (0, 0.01), (0, 0.1)]
    design = pd.concat(
        pd.DataFrame(
            {"run": f"S{i} X{j} F{k}", "time": time, "F": level + slope * time, "F_slope": slope}
        ).assign(S_initial=s, X_initial=x)
        for (i, s), (j, x), (k, (level, slope)) in itertools.product(
            *(enumerate(v, 1) for v in ([10, 1, 0.15], [1.4, 1, 0.4], feeds))
        )
    )
    others, train = ho.simulate(model("papers/grosfils_simulator"), design).split(TRAINING)
    return ho.read_runs(train.to_frame().drop(columns=["S_initial", "X_initial"])), others


def trained(kind: str, nodes: int, decay: float, starts: int) -> tuple[dict, ho.Fit]:
    (train, others), learner = runs(), ho.RBF(nodes) if kind == "RBF" else ho.MLP([nodes], "sigmoid")
    hybrid, decays = (
        model("papers/grosfils").with_learner(learner),
        {"weights": decay, "output_weights": decay},
    )
    fit = ho.fit(hybrid, train, method="staged", decay=decays, starts=starts)
    cross = fit.score(others, by="run")["wsse"]
    row = {"learner": kind, "nodes": nodes, "decay": decay, "training WSSE": fit.training_wsse}
    row |= {"cross-validation mean": cross.mean(), "median": cross.median(), "converged": fit.converged}
    return row | {"starts at the best": fit.starts["best"].sum()}, fit


def main() -> None:
    study = Study(__doc__)
    cases = itertools.product(
        ["MLP", "RBF"], study.size([2, 3], [3]), study.size([0, 8, 20], [20]), [study.size(8, 1)]
    )
    results = study.each("Staged fits", trained, cases)
    study.table("comparison", [row for row, _ in results])
    best = {row["learner"]: fit for row, fit in results if (row["nodes"], row["decay"]) == (3, 20)}
    tables = {kind: fit.parameters(weights=True) for kind, fit in best.items()}
    study.table("table2", pd.concat(tables, names=["learner"]).reset_index())
    train, others = runs()
    study.figure("fig4", overlay(best, train[["S1 X1 F1"]], UNITS))
    study.figure("fig5", overlay(best, others[["S2 X2 F2", "S2 X2 F3"]], UNITS))
