"""How well `transfer` carries a hybrid model to a new clone, beside the old fit and a fit of the new runs alone.

Three simulated processes each have 12 noisy runs of an old clone. A new clone differs in its rate levels, in a
saturation constant, or in a mechanism that the old one lacks. The error is the RMSE of the true values of 12 other
recipes of the new clone, each variable in units of its sd. The coverage is that of those recipes' noisy readings.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from common import Study

import hybridopt as ho

OLD_RUNS = TEST_RUNS = 12
COUNTS = (1, 2, 4, 8)
KINDS = ("levels", "saturation", "mechanism")


@dataclass(frozen=True)
class Process:
    """The simulator and the hybrid share the `vessel`. Each kind of clone sets some of the simulator's parameters."""

    vessel: str
    truth: str
    hybrid: str
    clones: dict[str, dict[str, float]]
    recipe: Callable[[np.random.Generator], pd.DataFrame]


def _fed_batch(rng: np.random.Generator) -> pd.DataFrame:
    time = np.arange(0.0, 25, 2)
    feed = rng.uniform(0.01, 0.06) * (time >= rng.choice([2, 4, 6, 8]))
    starts = {"X_initial": rng.uniform(0.6, 1.4), "S_initial": rng.uniform(5, 15)}
    return pd.DataFrame({"time": time, "F": feed, **starts})


def _ethanol(rng: np.random.Generator) -> pd.DataFrame:
    starts = {"X_initial": rng.uniform(0.3, 1), "S_initial": rng.uniform(30, 100)}
    return pd.DataFrame({"time": np.arange(0.0, 25, 2), "T": rng.uniform(26, 34), **starts})


def _cell_culture(rng: np.random.Generator) -> pd.DataFrame:
    time = np.arange(0.0, 13)
    boluses = rng.uniform(0.01, 0.05) * (time >= rng.choice([2, 3, 4]))
    starts = {"X_initial": rng.uniform(0.3, 0.8), "G_initial": rng.uniform(15, 35)}
    return pd.DataFrame({"time": time, "F_bolus": boluses, **starts})


PROCESSES = {
    "fed-batch": Process(
        vessel="""
            volume.initial = 1.0
            species = { X = {}, S = { min = 0 }, P = { initial = 0 } }
            feeds.F.composition.S = 100
            reactions = [{ rate = "X", stoichiometry = { X = "mu", S = "-v", P = "q" } }]
            observe.X = { sd = 0.03, relative_sd = 0.04 }
            observe.S = { sd = 0.05, relative_sd = 0.04 }
            observe.P = { sd = 0.02, relative_sd = 0.04 }
        """,
        truth="""
            parameters = { mu_max = 0.25, K = 1.5, q_max = 0.06, Y = 0.5, k_P = 0 }
            define = { mu = "mu_max*S/(K + S)/(1 + k_P*P)", v = "mu/Y", q = "q_max*S/(0.5 + S)" }
        """,
        hybrid="""
            [learn.kinetics]
            learner = { type = "mlp", hidden = [4] }
            inputs = ["S"]
            outputs = ["mu", "v", "q"]
        """,
        clones={
            "levels": {"mu_max": 0.2, "q_max": 0.085, "Y": 0.45},
            "saturation": {"K": 4.5},
            "mechanism": {"k_P": 0.25},  # the product inhibits growth
        },
        recipe=_fed_batch,
    ),
    "ethanol batch": Process(
        vessel="""
            species = { X = {}, S = { min = 0 }, E = { initial = 0 } }
            inputs.T = {}
            reactions = [{ rate = "X", stoichiometry = { X = "mu", S = "-v", E = "q" } }]
            observe.X = { sd = 0.03, relative_sd = 0.04 }
            observe.S = { sd = 0.3, relative_sd = 0.03 }
            observe.E = { sd = 0.2, relative_sd = 0.04 }
        """,
        truth="""
            parameters = { v_max = 2.0, K = 4, Y_X = 0.1, Y_E = 0.44, k_d = 0 }
            define.v = "v_max*S/(K + S)*exp(-E/60)*exp(-((T - 33)/12)^2)"
            define.mu = "Y_X*v - k_d*E"
            define.q = "Y_E*v"
        """,
        hybrid="""
            [learn.kinetics]
            learner = { type = "mlp", hidden = [4] }
            inputs = ["S", "E", "T"]
            outputs = ["mu", "v", "q"]
        """,
        clones={
            "levels": {"v_max": 2.5, "Y_X": 0.07, "Y_E": 0.47},
            "saturation": {"K": 20},
            "mechanism": {"k_d": 0.002},  # ethanol kills the cells
        },
        recipe=_ethanol,
    ),
    "cell culture": Process(
        vessel="""
            volume.initial = 1.0
            species = { X = {}, G = { min = 0 }, L = { initial = 0 }, P = { initial = 0 } }
            feeds.F.composition.G = 300
            reactions = [{ rate = "X", stoichiometry = { X = "mu", G = "-v", L = "r", P = "q" } }]
            observe.X = { sd = 0.05, relative_sd = 0.05 }
            observe.G = { sd = 0.2, relative_sd = 0.04 }
            observe.L = { sd = 0.2, relative_sd = 0.04 }
            observe.P = { sd = 0.005, relative_sd = 0.04 }
        """,
        truth="""
            parameters = { mu_max = 0.65, K = 3, v_max = 1.3, q_P = 0.02, k_L = 0 }
            define.mu = "mu_max*G/(K + G)/(1 + (L/15)^2) - 0.05"
            define.v = "v_max*G/(K + G)"
            define.r = "0.8*v*G/(10 + G) - k_L*L/(5 + L)"
            define.q = "q_P*G/(0.5 + G)"
        """,
        hybrid="""
            [learn.kinetics]
            learner = { type = "mlp", hidden = [5] }
            inputs = ["G", "L"]
            outputs = ["mu", "v", "r", "q"]
        """,
        clones={
            "levels": {"mu_max": 0.55, "v_max": 1.1, "q_P": 0.03},
            "saturation": {"K": 12},
            "mechanism": {"k_L": 0.35},  # the cells take lactate up again
        },
        recipe=_cell_culture,
    ),
}


def runs_of(process: Process, clone: dict[str, float], count: int, seed: list[int]) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    plant = ho.Model.from_toml(process.vessel + process.truth).with_parameters(**clone)
    recipes = pd.concat(process.recipe(rng).assign(run=f"{seed[-1]}-{k}") for k in range(count))
    return ho.simulate(plant, recipes, seed=int(rng.integers(2**31))).to_frame()


def judged(fit: ho.Fit | ho.Ensemble, test: pd.DataFrame) -> tuple[float, float]:
    """The error and the coverage. A run that cannot be predicted counts as five sds off."""
    names = list(fit.model.observe)
    errors, covered = [], []
    spread = test[[f"{name}_true" for name in names]].std().to_numpy()
    for _, run in test.groupby("run"):
        try:
            table = fit.predict(run)
        except ho.SolveError:
            table = pd.DataFrame(
                np.nan, range(len(run)), [k + end for k in names for end in ("", "_lower", "_upper")]
            )
        true, lower, upper = (
            own[[k + end for k in names]].to_numpy()[1:]
            for own, end in ((run, "_true"), (table, "_lower"), (table, "_upper"))
        )
        measured = run[names].to_numpy()[1:]
        errors.append(np.fmin(np.abs(table[names].to_numpy()[1:] - true) / spread, 5))
        covered.append((lower <= measured) & (measured <= upper))
    return float(np.sqrt(np.mean(np.square(errors)))), float(np.mean(covered))


def trial(name: str, seed: int, kinds: tuple[str, ...], counts: tuple[int, ...]) -> list[dict[str, object]]:
    process = PROCESSES[name]
    hybrid = ho.Model.from_toml(process.vessel + process.hybrid)
    old = ho.fit(hybrid, runs_of(process, {}, OLD_RUNS, [seed, 0]))
    rows: list[dict[str, object]] = []
    for kind in kinds:
        new, test = (
            runs_of(process, process.clones[kind], n, [seed, k])
            for k, n in ((1, max(COUNTS)), (2, TEST_RUNS))
        )
        before = judged(old, test)[0]
        for count in counts:
            some = ho.read_runs(new)[:count]
            error, coverage = judged(ho.transfer(old, some), test)
            try:
                alone = judged(ho.fit(hybrid, some), test)[0]
            except ho.SolveError:
                alone = np.inf
            rows.append(
                {"process": name, "kind": kind, "runs": count, "seed": seed, "old": before, "alone": alone}
            )
            rows[-1] |= {"transfer": error, "ratio": error / min(before, alone), "coverage": coverage}
    return rows


def main() -> None:
    study = Study(__doc__)
    kinds, counts = study.size((KINDS, COUNTS), (KINDS[:1], (1,)))
    cases = itertools.product(
        list(PROCESSES)[: study.size(None, 1)], range(study.size(5, 1)), [kinds], [counts]
    )
    table = study.table("seeds", itertools.chain(*study.each("Clones", trial, cases)))
    cells = table.groupby(["kind", "process", "runs"], sort=False)
    medians = cells[["old", "alone", "transfer", "ratio"]].median()
    study.table(
        "transfer",
        medians.assign(worst=cells["ratio"].max(), coverage=cells["coverage"].mean()).reset_index(),
    )
