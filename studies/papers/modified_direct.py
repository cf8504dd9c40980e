"""The modified direct method against the classical direct and the indirect one, over many noise draws."""

import time

import numpy as np
import pandas as pd
from common import Study, legend, model, panels

import hybridopt as ho

TRUTH, HYBRID = model("papers/monod_product_simulator"), model("papers/monod_product")
TIME = np.arange(0, 24.5, 0.5)
DESIGN = pd.DataFrame({"time": TIME, "F": 0.03 * (TIME >= 10)})
METHODS = {"classical direct": "direct", "modified direct": "modified-direct", "indirect": "shooting"}
STATES, RATES = ["X", "S", "P"], ["mu", "v_S", "v_P"]


def draw(seed: int) -> list[dict]:
    runs, true, rows = ho.simulate(TRUTH, DESIGN, seed=seed), true_path(), []
    for label, method in METHODS.items():
        began = time.perf_counter()
        try:
            fit = ho.fit(HYBRID, runs, method=method, seed=seed)
        except ho.SolveError:
            rows.append({"method": label, "failed": True})
            continue
        seconds = time.perf_counter() - began
        rate_error = (fit.learned["kinetics"].predict(true)[RATES] - true[RATES]) / true[RATES].max()
        error = fit.predict(DESIGN, intervals=False)[STATES] - true[STATES]
        errors = {"rate error (%)": 100 * rms(rate_error), "concentration error (g/L)": rms(error)}
        rows.append({"method": label, "failed": False, **errors, "seconds": seconds})
    return rows


def rms(table: pd.DataFrame) -> float:
    return float(np.sqrt(np.mean(table.to_numpy() ** 2)))


def true_path() -> pd.DataFrame:
    table = ho.predict(TRUTH, DESIGN)
    for name, text in TRUTH.define.items():
        table[name] = table.eval(text)
    return table


def figure_1() -> object:
    runs, true, (figure, axes) = ho.simulate(TRUTH, DESIGN), true_path(), panels(2, 3)
    measured, estimated = runs.to_frame(), ho.estimate_rates(HYBRID, runs, repeats=100)
    fits = {label: ho.fit(HYBRID, runs, method=METHODS[label]).predict(DESIGN) for label in list(METHODS)[:2]}
    for ax, name in zip(axes.flat, STATES + RATES):
        table = measured if name in STATES else estimated
        ax.errorbar(
            table["time"],
            table[name],
            table.get(f"{name}_sd"),
            fmt="o",
            c="0.6",
            ms=2,
            lw=0.6,
            label="measured, or estimated ± sd",
        )
        ax.plot(TIME, true[name], "k", label="true")
        for label, predicted in fits.items():
            ax.plot(TIME, predicted[name], "--", label=label)
        ax.set(xlabel="time (h)", ylabel=f"{name} ({'g/L' if name in STATES else '1/h'})")
    legend(figure, axes[0, 0])
    return figure


def main() -> None:
    study = Study(__doc__)
    draws = pd.DataFrame(
        [row for rows in study.each("Noise draws", draw, range(study.size(100, 2))) for row in rows]
    )
    draws.to_csv(study.out / "draws.csv", index=False)
    groups = draws.groupby("method", sort=False)
    worst = groups["concentration error (g/L)"].quantile(0.9)
    study.table(
        "medians",
        groups.median().assign(failed=groups["failed"].sum(), **{"its 90th percentile": worst}).reset_index(),
    )
    study.figure("fig1", figure_1())
