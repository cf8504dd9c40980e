"""Lee, Vanrolleghem and Park: five residual learners on a simulated cokes plant and on the measured UCI plant."""

import datasets
import numpy as np
import pandas as pd
from common import Study, if_present, legend, model, panels
from scipy.signal import lfilter

import hybridopt as ho

LEARNERS = {
    "FBNN": ho.MLP([6]),
    "RBF": ho.RBF(40, normalized=True, centres="greedy", width=1.8 * 2**0.5),  # the paper's spread is an sd
    "PLS": ho.PLS(6),
    "QPLS": ho.QPLS(6),
    "NNPLS": ho.NNPLS(6),
}


def cokes_record(samples: int) -> ho.Runs:
    rng, time = np.random.default_rng(0), np.arange(samples) / 3

    def drifting(mean: float, sd: float) -> np.ndarray:
        return mean + sd * lfilter([np.sqrt(1 - 0.85**2)], [1, -0.85], rng.normal(size=samples))

    inputs = {
        "Q": drifting(1500, 150),
        "Q_R": drifting(1500, 200),
        "COD_in": drifting(1560, 170),
        "pH": drifting(7.3, 0.25),
    }
    inputs |= {"CN_in": drifting(9, 2).clip(1) + 30 * ((time >= 83) & (time < 87))}
    inputs |= {"Temp": drifting(28, 1) + 3 * np.sin(time / 20)}
    return ho.simulate(
        model("papers/cokes_plant_simulator"), pd.DataFrame({"run": "plant", "time": time, **inputs})
    )


def predictions(hybrid: ho.Model, name: str, runs: ho.Runs, split: float) -> dict[str, pd.DataFrame]:
    fit = ho.fit(hybrid.with_learner(LEARNERS[name]), runs.split(at=split)[0], method="lm")
    found = {name: fit.compare(runs)}
    return found | ({"mechanistic": fit.base.compare(runs)} if name == "PLS" else {})


def compared(study: Study, label: str, hybrid: ho.Model, runs: ho.Runs, split: float, days: float) -> None:
    """`split` is in the table's time unit, and `days` is the same time in the model's."""
    names = study.size(list(LEARNERS), ["PLS", "NNPLS"])
    tables = {
        k: v
        for found in study.each(label, predictions, [(hybrid, n, runs, split) for n in names])
        for k, v in found.items()
    }
    base = tables.pop("mechanistic")
    yesterday = base.groupby("variable")["measured"].shift().fillna(base["measured"])
    tables = {"mechanistic": base, **tables, "tomorrow equals today": base.assign(predicted=yesterday)}
    # RSSE on values standardised over the training part, or the largest variable would be all that counts.
    early, seen = base["time"] <= days, base[base["time"] <= days].groupby("variable")["measured"]
    mean, sd = (base["variable"].map(statistic) for statistic in (seen.mean(), seen.std()))
    target, rows = ((base["measured"] - mean) / sd) ** 2, []
    for name, table in tables.items():
        squares = ((table["predicted"] - table["measured"]) / sd) ** 2
        rows.append(
            {"model": name}
            | {
                part: squares[own].sum() / target[own].sum()
                for part, own in (("recall", early), ("validation", ~early))
            }
        )
    study.table(f"{label}_rsse", rows)
    figure, axes = panels(4, 1, width=8.5)
    for ax, (variable, rows) in zip(axes, base.groupby("variable", sort=False)):
        ax.plot(
            rows["time"],
            rows["measured"],
            "k.",
            ms=3,
            label="simulated sample" if label == "cokes" else "measured",
        )
        for name in ("mechanistic", "NNPLS"):
            ax.plot(rows["time"], tables[name]["predicted"][rows.index], lw=0.9, label=name)
        ax.axvline(days, c="0.5", ls=":", label="end of training")
        ax.set(
            xlabel="time (d)",
            ylabel=f"{variable} ({(hybrid.states.get(variable) or hybrid.observe[variable]).unit})",
        )
    legend(figure, axes[0])
    study.figure(f"{label}_fig4", figure)


def main() -> None:
    study = Study(__doc__)
    samples, training = study.size((466, 240), (90, 60))
    compared(
        study,
        "cokes",
        model("papers/cokes_plant"),
        cokes_record(samples),
        (training - 0.5) / 3,
        (training - 0.5) / 3,
    )
    with if_present():
        record = datasets.wastewater()
        record = record.split(at=24 * 100)[0] if study.quick else record
        hours = np.median(record[0].time)
        compared(study, "uci", model("papers/uci_plant"), record, hours, hours / 24)
