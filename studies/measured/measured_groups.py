"""How well `transfer` carries a fit to a measured group with two of its runs.

Each group in turn is the new one. Its other runs are predicted by the fit of the other groups, by a fit of the two runs
alone, by one of all those runs pooled, and by the transfer. The error is the RMSE after the first row, with each
variable in units of its sd, and five at most. It is taken over three pairs of runs.
"""

import itertools
from collections.abc import Callable

import datasets
import numpy as np
import pandas as pd
from common import Study

import hybridopt as ho

PAIRS = 3
CAP = 5
WAYS = ["old", "alone", "pooled", "transfer"]
# The set, and what tells the new group's runs.
GROUPS = {
    "tryptophan, the producer": ("measured/tryptophan", "producer == 1"),
    "tryptophan, the other strain": ("measured/tryptophan", "producer == 0"),
    "tryptophan, scale-down": ("measured/tryptophan", "scale_down == 1"),
    "tryptophan, no scale-down": ("measured/tryptophan", "scale_down == 0"),
    "plasmid, limited": ("measured/plasmid", "limited == 1"),
    "plasmid, not limited": ("measured/plasmid", "limited == 0"),
    "cocoa, Brazil": ("larger/cocoa", "brazil == 1"),
    "cocoa, Ecuador": ("larger/cocoa", "ecuador == 1"),
    "cocoa, elsewhere": ("larger/cocoa", "brazil + ecuador == 0"),
}


def loaded(label: str) -> tuple[ho.Model, pd.DataFrame, list[str]]:
    folder, query = GROUPS[label]
    kind, name = folder.split("/")
    place = datasets.folder(kind) / name
    table = pd.read_csv(place / "runs.csv", dtype={"run": str}).dropna(subset="run")
    return ho.Model.load(place / "model.toml"), table, list(table.query(query)["run"].unique())


def pairs_of(names: list[str], seed: int) -> list[tuple[str, str]]:
    """At random, and with as few runs in common as can be."""
    order = np.random.default_rng(seed).permutation(names).tolist() * 2
    return list(dict.fromkeys(tuple(sorted(order[2 * k : 2 * k + 2])) for k in range(min(PAIRS, len(names)))))


def errors(train: Callable[[], ho.Fit | ho.Ensemble], test: pd.DataFrame, spread: pd.Series) -> np.ndarray:
    names = list(spread.index)
    found = []
    try:
        fit = train()
    except ho.SolveError:
        fit = None
    for _, run in test.groupby("run"):
        later = run["time"] > run["time"][run[names].notna().any(axis=1)].min()
        predicted = np.full(run[names].shape, np.inf)
        try:
            if fit:
                table = fit.predict(
                    run.assign(**{name: run[name].where(~later) for name in names}), intervals=False
                )
                predicted = np.transpose(
                    [np.interp(run["time"], table["time"], table[name]) for name in names]
                )
        except ho.SolveError:
            pass
        found.append(((run[names] - predicted) / spread)[later].clip(-CAP, CAP).stack().dropna())
    return np.concatenate(found)


def trial(label: str, seed: int, count: int) -> dict[str, object]:
    model, table, names = loaded(label)
    spread = table[list(model.observe)].std()
    others = table[~table["run"].isin(names)]
    old = ho.fit(model, others)
    found: dict[str, list[np.ndarray]] = {way: [] for way in WAYS}
    for pair in pairs_of(names, seed)[:count]:
        two, test = table[table["run"].isin(pair)], table[table["run"].isin(set(names) - set(pair))]
        trainers = (
            lambda: old,
            lambda two=two: ho.fit(model, two),
            lambda two=two: ho.fit(model, pd.concat([others, two])),
            lambda two=two: ho.transfer(old, two),
        )
        for way, train in zip(WAYS, trainers):
            found[way].append(errors(train, test, spread))
    rmse = {way: float(np.sqrt(np.mean(np.concatenate(own) ** 2))) for way, own in found.items()}
    return {
        "group": label,
        "runs": len(names),
        **rmse,
        "ratio": rmse["transfer"] / min(rmse[way] for way in WAYS[:3]),
    }


def main() -> None:
    study = Study(__doc__)
    cases = itertools.product(study.size(GROUPS, ["plasmid, limited"]), [0], [study.size(PAIRS, 1)])
    table = pd.DataFrame(study.each("Groups", trial, cases))
    means = np.exp(np.log(table[[*WAYS, "ratio"]]).mean())
    study.table("groups", [*table.to_dict("records"), {"group": "geometric mean", **means}])
