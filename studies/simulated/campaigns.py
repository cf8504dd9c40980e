"""Campaigns on three simulators: four first runs, then three rounds of three, by four ways to choose them.

Every way starts from the same first runs. A campaign's result is the best true objective among its runs that keep the
constraints to within 2 %. The methods that fit see noisy measurements, and the Gaussian process a noisy objective.
"""

import time
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from common import MODELS, Study, legend, model, panels
from scipy.optimize import minimize
from scipy.stats import norm

import hybridopt as ho
from hybridopt.control.proposing.first_runs import stand_in
from hybridopt.control.proposing.profiles import Profiles
from hybridopt.control.recipe import recipe_table

FIRST = 4
ROUNDS = 3
PER_ROUND = 3
MEMBERS = 4
SAMPLES = 20
SLACK = 1.02
OBJECTIVE_NOISE = 0.03


@dataclass(frozen=True)
class Case:
    name: str
    optimum: float
    intervals: int
    observe: dict
    limits: dict

    @property
    def truth(self) -> ho.Model:
        return replace(model(self.name), observe=self.hybrid.observe)

    @property
    def hybrid(self) -> ho.Model:
        own = model(f"{self.name}_hybrid")
        return replace(own, observe={**own.observe, **self.observe})

    @property
    def problem(self) -> ho.Problem:
        return replace(ho.Problem.load(MODELS / "problems" / f"{self.name}.toml"), intervals=self.intervals)

    def results(self, recipes: pd.DataFrame) -> pd.DataFrame:
        """Each run's true objective, and the largest share of a limit that it reaches."""
        runs = ho.predict(self.truth, recipes, times=100).groupby("run", sort=False)
        shares = [runs[name].max() / limit for name, limit in self.limits.items()]
        objective = runs.last().eval(self.problem.maximize)
        return pd.DataFrame(
            {"objective": objective, "load": pd.concat([0 * objective, *shares], axis=1).max(axis=1)}
        )

    def measured(self, recipes: pd.DataFrame, seed: int) -> ho.Runs:
        times = np.linspace(0, self.problem.horizon, SAMPLES + 1).round(9)
        runs = []
        for name, recipe in recipes.assign(time=recipes["time"].round(9)).groupby("run", sort=False):
            rows = recipe.merge(pd.DataFrame({"run": name, "time": times}), how="outer").sort_values("time")
            table = ho.simulate(self.truth, rows, seed=seed + len(runs)).to_frame()
            table.loc[~table["time"].isin(times), list(self.truth.observe)] = np.nan
            runs.append(table)
        return ho.read_runs(pd.concat(runs))


def lab_noise(sd: float) -> dict:
    return {"sd": sd, "relative_sd": 0.03}


CASES = {
    case.name: case
    for case in (
        Case("park_ramirez", 32.688, 30, {}, {}),
        Case(
            "lee_ramirez", 6.1515, 10, {"X": lab_noise(0.05), "S": lab_noise(0.2), "P": lab_noise(0.02)}, {}
        ),
        Case("penicillin", 87.97, 20, {}, {"X": 40, "S": 25, "V": 10}),
    )
}


class Hybrid:
    """Fits an ensemble to all runs so far."""

    def __init__(self, case: Case, seed: int) -> None:
        self.case = case
        self.seed = seed
        self.runs = ho.Runs()

    def fitted(self, last: pd.DataFrame) -> ho.Ensemble:
        self.runs += self.case.measured(last, 1000 * self.seed + len(self.runs))
        return ho.ensemble(self.case.hybrid, self.runs, members=MEMBERS, method="lm", seed=self.seed)


class Propose(Hybrid):
    def next(self, last: pd.DataFrame) -> pd.DataFrame:
        return ho.propose(self.fitted(last), self.case.problem, runs=PER_ROUND, seed=self.seed).recipes


class Optimize(Hybrid):
    """The one recipe in every reactor."""

    def next(self, last: pd.DataFrame) -> pd.DataFrame:
        plan = ho.optimize(self.fitted(last), self.case.problem, starts=2, seed=self.seed)
        return pd.concat(plan.recipe.assign(run=str(k)) for k in range(PER_ROUND))


class SpaceFilling:
    def __init__(self, case: Case, seed: int) -> None:
        recipes = ho.propose(case.hybrid, case.problem, runs=ROUNDS * PER_ROUND, seed=1000 + seed).recipes
        self.left = [recipe for _, recipe in recipes.groupby("run", sort=False)]

    def next(self, last: pd.DataFrame) -> pd.DataFrame:
        return pd.concat(self.left.pop() for _ in range(PER_ROUND))


class GaussianProcess:
    """Matérn 5/2 over the cube of the first runs' profiles, with expected improvement times the chance of keeping
    the limits. Each chosen point is believed to give its mean, so that the next goes elsewhere.
    """

    def __init__(self, case: Case, seed: int) -> None:
        self.case = case
        self.rng = np.random.default_rng(seed)
        self.profiles = Profiles(stand_in(case.hybrid, case.problem))
        self.points = np.zeros((0, self.profiles.dimensions))
        self.seen = np.zeros((0, 2))

    def next(self, last: pd.DataFrame) -> pd.DataFrame:
        found = self.case.results(last).to_numpy()
        self.seen = np.vstack([self.seen, found * self.rng.normal(1, OBJECTIVE_NOISE, found.shape)])
        if not len(self.points):
            self.points = np.array([self._point_of(recipe) for _, recipe in last.groupby("run", sort=False)])
        known = self.seen
        lengths = [_likeliest_length(self.points, values) for values in known.T]
        for _ in range(PER_ROUND):
            best = np.argmax(np.where(known[:, 1] <= 1, known[:, 0], -known[:, 1]))
            near = np.clip(self.points[best] + self.rng.normal(0, 0.15, (2000, self.points.shape[1])), 0, 1)
            pool = np.vstack([self.rng.random(near.shape), near])
            (mean, sd), (load, load_sd) = (
                _posterior(self.points, *own, pool) for own in zip(known.T, lengths)
            )
            z = (mean - known[best, 0]) / sd
            gain = sd * (z * norm.cdf(z) + norm.pdf(z)) if known[best, 1] <= 1 else 1
            k = np.argmax(gain * norm.cdf((1 - load) / load_sd))
            self.points = np.vstack([self.points, pool[k]])
            known = np.vstack([known, [mean[k], load[k]]])
        return pd.concat(
            self._recipe(point).assign(run=str(k)) for k, point in enumerate(self.points[-PER_ROUND:])
        )

    def _recipe(self, point: np.ndarray) -> pd.DataFrame:
        return recipe_table(self.profiles.schedule, self.profiles.decisions(point))

    def _point_of(self, recipe: pd.DataFrame) -> np.ndarray:
        schedule = self.profiles.schedule

        def misfit(point: np.ndarray) -> float:
            decisions = self.profiles.decisions(point)
            gaps = [
                np.sqrt(decisions[at]) - np.sqrt(recipe[name][:-1]) for name, at in schedule.values.items()
            ]
            return float(np.sum(np.square(gaps)))

        start = np.full(self.profiles.dimensions, 0.5)
        return minimize(misfit, start, bounds=[(0, 1)] * len(start)).x


def _kernel(first: np.ndarray, second: np.ndarray, length: float) -> np.ndarray:
    r = np.sqrt(5) * np.linalg.norm(first[:, None] - second, axis=-1) / length
    return (1 + r + r**2 / 3) * np.exp(-r)


def _posterior(points: np.ndarray, values: np.ndarray, length: float, at: np.ndarray) -> tuple:
    between = _kernel(at, points, length)
    weights = between @ np.linalg.inv(_kernel(points, points, length) + 0.01 * np.eye(len(points)))
    sd = values.std() * np.sqrt(np.maximum(1 - np.sum(weights * between, axis=1), 0)) + 1e-9
    return values.mean() + weights @ (values - values.mean()), sd


def _likeliest_length(points: np.ndarray, values: np.ndarray) -> float:
    scaled = (values - values.mean()) / (values.std() or 1)

    def cost(length: float) -> float:
        covariance = _kernel(points, points, length) + 0.01 * np.eye(len(points))
        prior = np.log(length / (0.4 * np.sqrt(points.shape[1]))) ** 2
        return scaled @ np.linalg.solve(covariance, scaled) + np.linalg.slogdet(covariance)[1] + prior

    return min(np.geomspace(0.1, 5, 25), key=cost)


METHODS = {
    "propose": Propose,
    "repeated optimize": Optimize,
    "space-filling": SpaceFilling,
    "Gaussian process": GaussianProcess,
}


def campaign(name: str, method: str, seed: int, rounds: int = ROUNDS) -> list[dict]:
    """A round whose design fails repeats the runs before it."""
    case = CASES[name]
    recipes = ho.propose(case.hybrid, case.problem, runs=FIRST, seed=seed).recipes
    chooser = METHODS[method](case, seed)
    rows = []
    best = 0.0
    for number in range(rounds + 1):
        began = time.process_time()
        failed = False
        try:
            recipes = chooser.next(recipes) if number else recipes
        except ho.SolveError as error:
            warnings.warn(f"{name}, {method}, seed {seed}: {error}", stacklevel=1)
            failed = True
            recipes = recipes[recipes["run"].isin(recipes["run"].unique()[:PER_ROUND])]
        recipes = recipes.assign(run=f"{number}." + recipes["run"])
        found = case.results(recipes)
        best = found["objective"][found["load"] <= SLACK].to_numpy().max(initial=best)
        row = {"simulator": name, "method": method, "seed": seed, "round": number, "failed": failed}
        row |= {"best (%)": 100 * best / case.optimum, "runs past a limit": (found["load"] > SLACK).sum()}
        rows.append(row | {"seconds": time.process_time() - began})
    return rows


def draw(study: Study, table: pd.DataFrame) -> None:
    figure, axes = panels(1, len(CASES))
    for ax, (name, own) in zip(axes, table.groupby("simulator", sort=False)):
        for method, rows in own.groupby("method", sort=False):
            best = rows.groupby("round")["best (%)"].agg(["median", "min", "max"])
            runs = FIRST + PER_ROUND * best.index
            ax.plot(runs, best["median"], "o-", label=method)
            ax.fill_between(runs, best["min"], best["max"], alpha=0.12)
        ax.set(title=name, xlabel="runs", xticks=runs, ylabel="best (% of the optimum)")
    legend(figure, axes[0])
    study.figure("campaigns", figure)


def main() -> None:
    study = Study(__doc__)
    every = [(name, method, seed) for seed in range(5) for name in CASES for method in METHODS]
    quick = [("lee_ramirez", method, 0, 1) for method in ("space-filling", "Gaussian process")]
    table = pd.DataFrame(
        row for rows in study.each("Campaigns", campaign, study.size(every, quick)) for row in rows
    )
    table.to_csv(study.out / "rounds.csv", index=False)
    last = table[table["round"] == table["round"].max()].groupby(["simulator", "method"], sort=False)[
        "best (%)"
    ]
    later = table[table["round"] > 0].groupby(["simulator", "method"], sort=False)
    totals = later.agg({"failed": "sum", "runs past a limit": "sum", "seconds": "median"})
    study.table("campaigns", pd.concat([last.agg(["median", "min"]), totals], axis=1).reset_index())
    draw(study, table)
