"""A recipe for a simulated 14-day CHO fed-batch from twelve noisy runs, beside the best recipe of its kind."""

import time

import numpy as np
import pandas as pd
from common import MODELS, Study, model
from scipy.optimize import differential_evolution
from scipy.stats import qmc

import hybridopt as ho

PROBLEM = MODELS / "problems" / "cell_culture.toml"
LIMIT = 2.2
RUNS = 12
SEEDS = range(5, 10)  # none that the settings or the method were tried on
# Each setting's lowest and highest value and its resolution, as the problem has them.
SETTINGS = {
    "T_before": (32, 37, 0.5),
    "T_after": (32, 37, 0.5),
    "shift": (4, 11, 1),
    "first": (2, 5, 1),
    "size": (0.01, 0.06, 0.0025),
    "target": (4, 9, 0.5),
}
LOW, HIGH, STEP = np.array(list(SETTINGS.values())).T
LEVELS = np.round((HIGH - LOW) / STEP).astype(int)


def recipe(levels: np.ndarray) -> pd.DataFrame:
    before, after, shift, first, size, target = LOW + STEP * np.asarray(levels)
    day = np.arange(15)
    table = {"time": day, "T": np.where(day < shift, before, after), "F_bolus_per_V": size * (day >= first)}
    return pd.DataFrame(table).assign(G_to_Glc=target * (day > 0), G_below_Glc=4 * (day > 0))


def harvest(plant: ho.Model, recipes: pd.DataFrame) -> pd.DataFrame:
    return ho.predict(plant, recipes).groupby("run").last()[["mAb", "aggregates"]]


def campaign(seed: int) -> pd.DataFrame:
    """A Latin hypercube. As in most labs, cultures start at 36 or 37 °C."""
    cube = qmc.LatinHypercube(len(SETTINGS), optimization="random-cd", seed=seed).random(RUNS)
    levels = np.floor(cube * (LEVELS + 1))
    levels[:, 0] = LEVELS[0] - np.floor(3 * cube[:, 0])
    return pd.concat(recipe(own).assign(run=f"run{k + 1}") for k, own in enumerate(levels))


def best_by_search(plant: ho.Model, generations: int) -> float:
    """By differential evolution over all such recipes, with no use of `optimize`."""

    def cost(levels: np.ndarray) -> float:
        titre, aggregates = harvest(plant, recipe(levels)).iloc[0]
        return -titre + 100 * max(aggregates - LIMIT, 0)

    bounds = [(0, count) for count in LEVELS]
    options = {"popsize": 8, "maxiter": generations, "tol": 0, "polish": False, "seed": 0}
    return -differential_evolution(cost, bounds, integrality=[True] * len(bounds), **options).fun


def designed(seed: int, members: int, optimum: float) -> dict[str, float]:
    plant = model("cell_culture_plant")
    design = campaign(seed)
    runs = ho.simulate(plant, design, seed=seed)
    began = time.process_time()
    fit = ho.ensemble(model("cell_culture"), runs, members=members, bootstrap=False, seed=seed)
    fitted = time.process_time()
    plan = ho.optimize(fit, PROBLEM, starts=2, seed=seed)
    titre, aggregates = harvest(plant, plan.recipe).iloc[0]
    trained = harvest(plant, design).query("aggregates <= @LIMIT")["mAb"].max()
    return {
        "seed": seed,
        "promised": plan.objective,
        "delivered": titre,
        "share_of_optimum": titre / optimum,
        "best_training_run": trained / optimum,
        "aggregates": aggregates,
        "keeps_limit": aggregates <= LIMIT,
        "fit_seconds": fitted - began,
        "design_seconds": time.process_time() - fitted,
    }


def main() -> None:
    study = Study(__doc__)
    plant = model("cell_culture_plant")
    optima = {"optimize": ho.optimize(plant, PROBLEM, starts=1).objective}
    optima["differential evolution"] = best_by_search(plant, study.size(40, 1))
    study.table("true_optimum", {"method": list(optima), "titre": list(optima.values())})
    cases = [(seed, study.size(4, 2), max(optima.values())) for seed in SEEDS[: study.size(5, 1)]]
    table = study.table("recipes", study.each("seeds", designed, cases))
    study.table("median", [table.drop(columns=["seed", "keeps_limit"]).median()])
