"""How often the 95 % intervals cover the truth, over draws of simulated noise.

A culture grows logistically at a rate that an input u sets, and makes a product. Each draw fits eight runs,
predicts a new one, forecasts its second half from its first, and designs a recipe, whose objective is then taken on
the simulator. Trajectories drawn for the new run give limits on two variables that should hold together with 95 %.
A what-if raises the new run's input, and its difference is set beside that of the same run on the simulator.
"""

import itertools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from common import Study

import hybridopt as ho

TRUTH = {"mu": 0.6, "K": 10.0, "q": 0.2}
BETWEEN_RUNS = 0.03  # the sd of q, where it differs by run
RUNS = 8
TIMES = np.arange(0.0, 12.1, 2)
PROBLEM = ho.Problem(maximize="P - 0.5*integral(u^2)", horizon=12, intervals=2, controls={"u": (0.2, 1.5)})
HALFWAY = 6
TRAJECTORIES = 1000
ABSOLUTE = {"X": {"sd": 0.15}, "P": {"sd": 0.3}}


@dataclass(frozen=True)
class Case:
    """`noise` is how the readings are drawn. The model states it too, unless `stated` is false."""

    noise: dict[str, dict[str, Any]] = field(default_factory=lambda: ABSOLUTE)
    stated: bool = True
    per_run: bool = False
    varies: bool = False  # q differs by run, and the model does not say so
    noisy_start: bool = False
    ensemble: dict[str, Any] | None = None


CASES = {
    "absolute noise": Case(),
    "relative noise": Case({"X": {"relative_sd": 0.1}, "P": {"sd": 0.02, "relative_sd": 0.15}}),
    "log-normal noise": Case(
        {
            "X": {"relative_sd": 0.2, "noise": "lognormal"},
            "P": {"sd": 0.02, "relative_sd": 0.2, "noise": "lognormal"},
        }
    ),
    "unstated noise": Case({"X": {"sd": 0.03}, "P": {"sd": 0.6}}, stated=False),
    "a per-run parameter": Case(per_run=True),
    "runs that differ": Case(varies=True),
    "noisy first rows": Case({"X": {"sd": 0.05, "relative_sd": 0.03}, "P": {"sd": 0.3}}, noisy_start=True),
    "an ensemble": Case(ensemble={"members": 3, "bootstrap": False}),
    "a bootstrap ensemble": Case(ensemble={"members": 10, "bootstrap": True}),
}


def process(observe: dict[str, dict[str, Any]], values: dict[str, float], per_run: bool) -> ho.Model:
    b = ho.ModelBuilder("logistic")
    b.state("X", ode="mu*u*X*(1 - X/K)")
    b.state("P", 0, ode="q*X")
    b.input("u")
    for name, value in values.items():
        b.parameter(name, value, estimate=True, min=0, per_run=per_run and name == "q")
    for name, keys in observe.items():
        b.observe(name, **keys)
    return b.build()


def simulated(case: Case, rng: np.random.Generator) -> pd.DataFrame:
    """The training runs, then one more."""
    designs = []
    for k in range(RUNS + 1):
        levels = rng.uniform(0.4, 1.4, 2)
        design = {"run": f"run{k}", "time": TIMES, "u": levels[1 * (TIMES >= 6)]}
        design |= {
            "X_initial": rng.uniform(0.5, 1.5),
            "q": TRUTH["q"] + (case.per_run or case.varies) * rng.normal(0, BETWEEN_RUNS),
        }
        designs.append(pd.DataFrame(design))
    truth = process(case.noise, TRUTH, per_run=True)
    return ho.simulate(truth, pd.concat(designs), seed=int(rng.integers(2**31))).to_frame()


def keeps_both(drawn: pd.DataFrame, true: pd.DataFrame) -> float:
    """Whether the run keeps a limit on X halfway and one on P at the end, which 95 % of the draws keep together.

    It is the mean over the four ways in which each limit may be an upper or a lower one.
    """

    def limited(table: pd.DataFrame, suffix: str) -> np.ndarray:
        halfway, end = (table[table["time"] == time] for time in (HALFWAY, TIMES[-1]))
        return np.c_[halfway[f"X{suffix}"], end[f"P{suffix}"]]

    kept = []
    for signs in itertools.product((1, -1), repeat=2):
        values = limited(drawn, "") * signs
        ranks = values.argsort(axis=0).argsort(axis=0)
        limits = np.sort(values, axis=0)[int(np.quantile(ranks.max(axis=1), 0.95))]
        kept.append((limited(true, "_true") * signs <= limits).all())
    return float(np.mean(kept))


def fitted(case: Case, runs: pd.DataFrame, seed: int) -> ho.Fit | ho.Ensemble:
    observe = case.noise if case.stated else {"X": {}, "P": {}}
    model = process(observe, {"mu": 0.4, "K": 7.0, "q": 0.3}, case.per_run)
    return (
        ho.ensemble(model, runs, method="lm", seed=seed, **case.ensemble)
        if case.ensemble
        else ho.fit(model, runs)
    )


def covers_difference(
    case: Case, fit: ho.Fit | ho.Ensemble, known: pd.DataFrame, true: pd.DataFrame
) -> float:
    recipe = true[["time", "u", "X_initial", "q"]]
    raised = recipe.assign(u=recipe["u"].where(recipe["time"] < 2, 1.2 * recipe["u"]))
    before, after = (
        ho.predict(process(case.noise, TRUTH, True), own).set_index("time") for own in (recipe, raised)
    )
    difference = (after[["X", "P"]] - before[["X", "P"]])[after.index > 2].unstack()
    table = ho.whatif(fit, known, "u*1.2 from 2").table.set_index(["variable", "time"]).loc[difference.index]
    return float(difference.between(table["difference_lower"], table["difference_upper"]).mean())


def draw(case: Case, seed: int, design: bool = True) -> dict[str, float]:
    """The share of each kind of interval that covers the truth, in one draw."""
    table = simulated(case, np.random.default_rng(seed))
    is_new = table["run"] == f"run{RUNS}"
    known = table.drop(columns=["q", "X_initial"] if case.noisy_start else ["q"])
    fit = fitted(case, known[~is_new], seed)
    parameters = fit.parameters()
    found = {
        "parameters": pd.Series(TRUTH)[parameters.index].between(parameters.lower, parameters.upper).mean()
    }
    predicted = fit.predict(known, refined=True)
    later = table["time"] > 0

    def covered(rows: pd.Series, suffix: str, predicted: pd.DataFrame = predicted) -> float:
        limits = [(f"{name}{suffix}_lower", f"{name}{suffix}_upper", name + suffix) for name in "XP"]
        true, predicted = table[rows & later], predicted.loc[table.index[rows & later]]
        return float(
            np.mean([true[name].between(predicted[low], predicted[high]) for low, high, name in limits])
        )

    found["training runs"] = covered(~is_new, "_true")
    found["a new run"] = covered(is_new, "_true")
    found["its measurements"] = covered(is_new, "")
    new = known[is_new]
    so_far = new.assign(**{name: new[name].where(new["time"] <= HALFWAY) for name in "XP"})
    updated = fit.predict(so_far, update=True).set_index(new.index)
    found["an updated forecast"] = covered(is_new & (table["time"] > HALFWAY), "_true", updated)
    found["two limits at once"] = keeps_both(fit.sample(new, TRAJECTORIES, seed), table[is_new])
    found["a difference"] = covers_difference(case, fit, new, table[is_new])
    if design:
        problem = ho.Problem.from_toml(PROBLEM.to_toml() + "[initial]\nX = 1.0\n")
        plan = ho.optimize(fit, problem, starts=1)
        recipe = plan.recipe.assign(q=table["q"].iloc[-1])
        product = ho.predict(process(case.noise, TRUTH, per_run=True), recipe)["P"].iloc[-1]
        true = product - 0.5 * np.sum(recipe["u"].iloc[:-1] ** 2 * np.diff(recipe["time"]))
        assert plan.interval is not None
        found["a plan's objective"] = float(plan.interval[0] <= true <= plan.interval[1])
    return found


def main() -> None:
    study = Study(__doc__)
    rows = []
    for k, (label, case) in enumerate(CASES.items()):
        draws = study.size(200 if case.ensemble else 400, 1)
        covered = study.each(label, draw, [(case, 1000 * k + seed) for seed in range(draws)])
        rows.append({"case": label, "draws": draws, **pd.DataFrame(covered).mean()})
    study.table("coverage", rows)
