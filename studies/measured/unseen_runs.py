"""Twelve measured data sets: how well `fit` and `autofit` predict runs that they were not trained on.

Each set's runs are dealt into four folds. A left-out run is predicted from its inputs and its first readings.
The rival is the Gaussian process of `validate`, which knows no balance.
A run's second half is also predicted from its first, with an update.
Errors count in sds of their variable over the whole set, and as five at most; a failed prediction counts as five.
"""

import time
from pathlib import Path

import datasets
import numpy as np
import pandas as pd
from common import Study, panels

import hybridopt as ho
from hybridopt.assessment.regression import regressed
from hybridopt.results.predictor import experiments_of

FOLDS = 4
CAP = 5
TRAINERS = {"fit": ho.fit, "autofit": ho.autofit}


def later_readings(table: pd.DataFrame, names: list[str]) -> pd.Series:
    """Which rows come after their run's first measured one."""
    first = table["time"].where(table[names].notna().any(axis=1)).groupby(table["run"]).transform("min")
    return table["time"] > first


def second_half(table: pd.DataFrame, names: list[str]) -> pd.Series:
    sampled = table["time"].where(table[names].notna().any(axis=1)).groupby(table["run"])
    return table["time"] > (sampled.transform("min") + sampled.transform("max")) / 2


def baseline(train: pd.DataFrame, readings: pd.DataFrame) -> pd.Series:
    """The mean of the training runs, each joined by straight lines."""
    found = pd.Series(np.nan, readings.index)
    for name, own in readings.groupby("variable"):
        curves = train.pivot_table(name, "time", "run")
        joined = [np.interp(own["time"], c.index, c) for c in (curves[run].dropna() for run in curves)]
        found[own.index] = np.mean(joined, axis=0)
    return found


def regression(fit: ho.Fit, train: pd.DataFrame, test: pd.DataFrame, readings: pd.DataFrame) -> pd.Series:
    """The Gaussian process's prediction of each reading."""
    runs = experiments_of(fit.model, test)
    values = regressed(fit.record, runs, experiments_of(fit.model, train))
    found = pd.Series(np.nan, readings.index)
    for run, own in zip(runs, np.split(values, np.cumsum([len(run.measurements.time) for run in runs]))):
        for j, name in enumerate(fit.model.observe):
            rows = readings[(readings["run"] == run.name) & (readings["variable"] == name)]
            known = (run.measurements.variable == j) & np.isfinite(own)
            if known.any():
                found[rows.index] = np.interp(rows["time"], run.measurements.time[known], own[known])
    return found


def predictions(
    fit: ho.Fit, blind: pd.DataFrame, readings: pd.DataFrame, update: bool = False
) -> pd.DataFrame:
    found = pd.DataFrame(np.nan, readings.index, ["predicted", "lower", "upper"])
    for run, rows in blind.groupby("run"):
        try:
            table = fit.predict(rows, update=update)
        except ho.SolveError:
            continue
        for name, own in readings[readings["run"] == run].groupby("variable"):
            for column, source in zip(found, (name, f"{name}_lower", f"{name}_upper")):
                found.loc[own.index, column] = np.interp(own["time"], table["time"], table[source])
    return found


def fold(folder: Path, how: str, number: int) -> pd.DataFrame:
    """A row for each reading of the left-out runs."""
    model = ho.Model.load(folder / "model.toml")
    table = pd.read_csv(folder / "runs.csv", dtype={"run": str})
    names = list(model.observe)
    left_out = table["run"].isin(table["run"].unique()[number::FOLDS])
    if not left_out.any():
        return pd.DataFrame()
    train = table[~left_out]
    test = table[left_out]
    later = later_readings(test, names)
    late = second_half(test, names)
    readings = (
        test.assign(late=late)[later].melt(["run", "time", "late"], names, value_name="measured").dropna()
    )
    blind = test.copy()
    blind.loc[later, names] = np.nan
    began = time.process_time()
    fit = TRAINERS[how](model, train)
    seconds = time.process_time() - began
    so_far = test.copy()
    so_far.loc[late, names] = np.nan
    updated = predictions(fit, so_far, readings, update=True)["predicted"]
    update_seconds = (time.process_time() - began - seconds) / test["run"].nunique()
    floored = [name for name, species in model.species.items() if species.min == 0]
    return readings.join(predictions(fit, blind, readings)).assign(
        baseline=baseline(train, readings),
        regression=regression(fit, train, test, readings),
        spread=readings["variable"].map(table[names].std()),
        floored=readings["variable"].isin(floored),
        data=folder.name,
        how=how,
        fold=number,
        seconds=seconds,
        converged=fit.converged,
        updated=updated,
        update_seconds=update_seconds,
    )


def scores(rows: pd.DataFrame) -> pd.Series:
    def rmse(column: str, own: pd.DataFrame = rows) -> float:
        errors = (own[column] - own["measured"]) / own["spread"]
        return float(np.sqrt(np.mean(errors.fillna(CAP).clip(-CAP, CAP) ** 2)))

    folds = rows.groupby("fold").first()
    found = {
        "over the process": rmse("predicted") / rmse("regression"),
        "ratio": rmse("predicted") / rmse("baseline"),
        "coverage": rows["measured"].between(rows["lower"], rows["upper"]).mean(),
        "width": ((rows["upper"] - rows["lower"]) / rows["spread"]).median() / 2,
        "below": np.min(rows["predicted"] / rows["spread"] * rows["floored"]).clip(max=0),
        "converged": folds["converged"].mean(),
        "seconds": folds["seconds"].mean(),
        "update": rmse("updated", rows[rows["late"]]) / rmse("predicted", rows[rows["late"]]),
        "update seconds": folds["update_seconds"].mean(),
    }
    return pd.Series(found)


def draw(study: Study, ratios: pd.DataFrame) -> None:
    figure, ax = panels(1, 1, width=7)
    figure.set_figheight(3.8)
    ratios[::-1].plot.barh(ax=ax, width=0.75, color=["#9aa5b1", "#1f6fb2"], ylabel="")
    ax.axvline(1, c="k", lw=1)
    ax.set(xlabel="RMSE on left-out runs, relative to that of a Gaussian process without balances")
    ax.legend(frameon=False, loc="lower right")
    study.figure("unseen_runs", figure)


def main() -> None:
    study = Study(__doc__)
    folders = sorted(path.parent for path in datasets.folder("measured").glob("*/runs.csv"))
    folders = study.size(folders, folders[:1])
    cases = [(folder, how, k) for how in TRAINERS for folder in folders for k in range(study.size(FOLDS, 1))]
    rows = pd.concat(study.each("folds", fold, cases), ignore_index=True)
    ratios = {}
    for how in TRAINERS:
        table = pd.DataFrame({name: scores(own) for name, own in rows[rows["how"] == how].groupby("data")}).T
        table.loc["all"] = {
            **table.mean(),
            **np.exp(np.log(table[["over the process", "ratio", "update"]]).mean()),
        }
        study.table(how, table.reset_index(names="data"))
        ratios[how] = table["over the process"]
    draw(study, pd.DataFrame(ratios))
