"""Pinto et al. (2022): depth, activation and training method, on Lee-Ramirez (simulated) and Pichia (measured)."""

import functools
import itertools
import time

import datasets
import numpy as np
import pandas as pd
from common import Study, if_present, legend, model, overlay, panels

import hybridopt as ho

DEEP, SHALLOW = (5, 5, 5), (10,)


def lee_ramirez() -> tuple[ho.Runs, ho.Runs, ho.Runs, ho.Runs]:
    """The training runs, a second draw of their noise, and the test run with and without noise."""
    try:
        noisy, second, true = (datasets.lee_ramirez(draw) for draw in ("", "_valid", "_true"))
    except datasets.Missing:
        rng, hours = np.random.default_rng(0), np.arange(11.0)
        feeds = [
            {"F_S": a * np.exp(0.5 * (hours - 9)), "F_I": b * (hours >= 6)}
            for a, b in rng.uniform([0.1, 0.01], [0.8, 0.3], (27, 2))
        ]
        design = pd.concat(
            pd.DataFrame({"run": f"batch{k + 1}", "time": hours, **feed}) for k, feed in enumerate(feeds)
        )
        noisy, second, true = (
            ho.simulate(model("lee_ramirez"), design, seed=k, noise=k < 2) for k in range(3)
        )
    return noisy[datasets.DESIGN], second[datasets.DESIGN], noisy[["batch27"]], true[["batch27"]]


def settings(method: str, iterations: int, validation: object) -> dict:
    """CV is early stopping and SR is minibatches with dropout, both without decay. The others are our defaults."""
    adam = functools.partial(ho.Adam, iterations=iterations)
    if method in ("shooting", "collocation"):
        return {"method": method}
    if method.startswith("Adam+SR"):
        minibatch, dropout = map(float, method.split()[1:] or (0.9, 0.5))
        return {"method": adam(minibatch=minibatch, dropout=dropout), "decay": 0}
    return {"method": adam() if method == "Adam+CV" else ho.LM(), "decay": 0, "validation": validation}


def trained(hidden: tuple, activation: str, method: str, starts: int, seed: int, iterations: int) -> dict:
    (train, second, noisy, true), began = lee_ramirez(), time.perf_counter()
    hybrid = model("lee_ramirez_hybrid").with_learner(ho.MLP(hidden, activation))
    fit = ho.fit(hybrid, train, starts=starts, seed=seed, **settings(method, iterations, second))
    seconds, criteria = time.perf_counter() - began, fit.criteria(train)
    row = {
        "hidden": "×".join(map(str, hidden)),
        "activation": activation,
        "method": method,
        "weights": criteria["unknowns"],
    }
    row |= {
        "training": criteria["wsse"],
        "validation": fit.wsse(second),
        "test": fit.wsse(noisy),
        "noise-free test": fit.wsse(true),
    }
    return row | {"AICc": criteria["aicc"], "seconds": seconds, "converged": fit.converged, "fit": fit}


def lee_ramirez_part(study: Study) -> None:
    iterations, starts = study.size((3000, 3), (20, 1))

    def run(name: str, cases: list[tuple]) -> pd.DataFrame:
        table = pd.DataFrame(study.each(name, trained, [(*case, iterations) for case in cases]))
        study.table(name, table.drop(columns="fit"))
        return table

    run(
        "table1",
        [((nodes,), "tanh", "LM+CV", study.size(10, 1), 0) for nodes in study.size(range(1, 16), [3])],
    )
    ways = [
        ("tanh", "LM+CV"),
        ("tanh", "Adam+CV"),
        ("relu", "Adam+CV"),
        ("tanh", "shooting"),
        ("tanh", "collocation"),
    ]
    depths = study.size([(5,), SHALLOW, (5, 5), DEEP, (5, 5, 5, 5)], [SHALLOW])
    table2 = run("table2", [(hidden, *way, starts, 0) for way in ways for hidden in depths])

    ways = [*ways[:1], ways[2], ("relu", "Adam+SR"), ways[3]]
    spread = run("fig3", [(DEEP, *way, 1, seed) for way in ways for seed in range(study.size(10, 1))])
    figure, axes = panels(1, 3, width=3.6)
    for ax, column in zip(axes, ("training", "validation", "noise-free test")):
        groups = spread.groupby("method", sort=False)[column]
        ax.boxplot([values for _, values in groups])
        ax.set_xticks(range(1, len(ways) + 1), [method for _, method in ways], fontsize=8)
        ax.set(xlabel="method", ylabel=f"{column} WSSE (-)")
    study.figure("fig3", figure)

    minibatches, dropouts = study.size(([0.3, 0.6, 0.9, 1.0], [0, 0.25, 0.5, 0.75]), ([0.9], [0.5]))
    cells = itertools.product(minibatches, dropouts, range(starts))
    grid = run("fig4", [(DEEP, "relu", f"Adam+SR {m} {d}", 1, seed) for m, d, seed in cells])
    medians = np.median(
        grid["noise-free test"].to_numpy().reshape(len(minibatches), len(dropouts), -1), axis=2
    )
    figure, ax = panels(1, 1, width=4.6)
    figure.colorbar(
        ax.imshow(medians, cmap="Blues", aspect="auto", vmin=0, vmax=1.6 * medians.max()),
        label="noise-free test WSSE (-)",
    )
    for (i, j), value in np.ndenumerate(medians):
        ax.text(j, i, f"{value:.3f}", ha="center", va="center")
    ax.set_xticks(range(len(dropouts)), dropouts), ax.set_yticks(range(len(minibatches)), minibatches)
    ax.set(xlabel="dropout probability (-)", ylabel="minibatch probability (-)")
    study.figure("fig4", figure)

    firsts, (figure, axes) = dict(spread.groupby("method", sort=False)["fit"].first()), panels(1, 2, width=4)
    for ax, column, name in zip(axes, ("wsse", "validation_wsse"), ("training", "validation")):
        for method, fit in firsts.items():
            ax.loglog(fit.history["seconds"], fit.history[column], label=method)
        ax.set(xlabel="CPU time (s)", ylabel=f"{name} WSSE (-)")
    legend(figure, axes[0])
    study.figure("fig5", figure)
    shallow = table2.query("hidden == '10' and method == 'LM+CV'")["fit"].iloc[0]
    shown = {
        "10 nodes, LM+CV": shallow,
        "5×5×5, Adam+SR": firsts["Adam+SR"],
        "5×5×5, shooting": firsts["shooting"],
    }
    figure = overlay(shown, lee_ramirez()[2], dict.fromkeys("XSP", "g/L"))
    study.figure("fig6", figure)


def pichia_part(study: Study) -> None:
    runs, rows, fits = datasets.pichia(), [], {}
    ways = {
        "shallow, LM+CV": (ho.MLP(SHALLOW), "LM+CV", study.size(10, 1)),
        "deep, Adam+SR": (ho.MLP(DEEP, "relu"), "Adam+SR", 1),
        "deep, shooting": (ho.MLP(DEEP), "shooting", 1),
    }
    for name, (learner, method, starts) in ways.items():
        options = settings(method, study.size(3000, 20), "noise") | {
            "folds": study.size(None, 2),
            "jobs": study.jobs,
        }
        validation = ho.validate(model("pichia").with_learner(learner), runs, starts=starts, **options)
        scores, fits[name] = validation.score("run").set_index("run")["wsse"], validation.fits["F066"]
        rows += [
            {"model": name, "left out": run, "training": fit.training_wsse, "test": scores[run]}
            for run, fit in validation.fits.items()
        ]
    summary = study.table("table3", rows).groupby("model", sort=False)
    study.table(
        "table3_means",
        summary.agg(
            runs=("test", "size"),
            training=("training", "mean"),
            test=("test", "mean"),
            median=("test", "median"),
        ).reset_index(),
    )
    study.figure("fig7", overlay(fits, runs[["F066"]], {"X": "g/L", "scFv": "mg/L"}))


def main() -> None:
    study = Study(__doc__)
    lee_ramirez_part(study)
    with if_present():
        pichia_part(study)
