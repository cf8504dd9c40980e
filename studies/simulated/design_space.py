"""How much of a claimed design space is truly safe, and how much of the true one is claimed.

Two simulated fed-batches vary from run to run in their rates. Each seed has 16 noisy runs on a Latin hypercube over
the factors. `autofit` and `characterize` get those runs, the vessel, the assays' noise and no kinetics.
The rival is a quadratic response surface for each specification, with its t prediction intervals.
The truth is the share of 400 runs that meet the specifications, by SciPy's integrator, at each of 256 settings.

It also times six factors with 1,000 draws, for a fit, an ensemble and an autofit.
"""

import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from common import Study
from scipy import stats
from scipy.integrate import solve_ivp

import hybridopt as ho

RUNS = 16
BETWEEN_RUNS = 0.04  # the sd of the logarithm of each of two rates
CLAIMED, SAFE = 0.9, 0.85

Levels = dict[str, np.ndarray]


@dataclass(frozen=True)
class Process:
    """`slope` has the time, the states, the signals and two factors on the rates. Signals change only at `times`."""

    vessel: str
    study: ho.Study
    set_point: dict[str, float]
    times: np.ndarray
    starts: Callable[[Levels], dict[str, np.ndarray | float]]
    signals: Callable[[Levels, float], dict[str, np.ndarray | float]]
    slope: Callable[..., list[np.ndarray]]
    slacks: Callable[[Levels], list[np.ndarray]]  # from each state's course


def overflow_slope(
    X: np.ndarray,
    S: np.ndarray,
    P: np.ndarray,
    A: np.ndarray,
    V: np.ndarray,
    F: float,
    T: float,
    a: float,
    b: float,
) -> list[np.ndarray]:
    """Warmth speeds growth and costs product. Substrate in excess overflows to a by-product."""
    S = np.maximum(S, 0)
    mu = a * 0.25 * S / (1.5 + S) * np.exp(-(((T - 37) / 9) ** 2))
    q = b * 0.05 * S / (0.5 + S) * np.exp(-(((T - 31) / 6) ** 2))
    r = 0.05 * S**2 / (100 + S**2)
    D = F / V
    return [(mu - D) * X, D * (100 - S) - (2 * mu + 2 * r) * X, q * X - D * P, r * X - D * A, F + 0 * V]


def induction_slope(
    X: np.ndarray,
    S: np.ndarray,
    P: np.ndarray,
    I: np.ndarray,
    V: np.ndarray,
    Sh: np.ndarray,
    F_S: float,
    F_I: float,
    a: float,
    b: float,
) -> list[np.ndarray]:
    """Lee and Ramirez (1994), as in models/lee_ramirez.toml."""
    g = S / (14.35 + S + S**2 / 111.5)
    mu = a * g * (Sh + 0.22 * (1 - Sh) / (0.22 + I))
    q = b * 0.233 * g * (0.0005 + I) / (0.022 + I)
    D = (F_S + F_I) / V
    shocked = 0.09 * I / (0.034 + I) * Sh
    return [
        (mu - D) * X,
        100 * F_S / V - D * S - mu * X / 0.51,
        q * X - D * P,
        4 * F_I / V - D * I,
        D * V,
        -shocked,
    ]


PROCESSES = {
    "overflow": Process(
        vessel="""
            time_unit = "h"
            volume = { initial = 1.0 }
            species = { X = { min = 0 }, S = { initial = 10, min = 0 }, P = { initial = 0 }, A = { initial = 0 } }
            feeds.F.composition.S = 100
            inputs.T = {}
            observe.X = { sd = 0.06, relative_sd = 0.04 }
            observe.S = { sd = 0.1, relative_sd = 0.04 }
            observe.P = { sd = 0.015, relative_sd = 0.04 }
            observe.A = { sd = 0.008, relative_sd = 0.04 }
        """,
        study=ho.Study(
            factors={
                "F": {"value": (0.02, 0.06), "from": 6},
                "T": {"value": (29, 37), "from": 12},
                "X_initial": (0.6, 1.4),
            },
            at_end=["P*V >= 6.5", "A <= 2.5"],
        ),
        set_point={"F": 0.04, "T": 33, "X_initial": 1.0},
        times=np.arange(0.0, 25, 2),
        starts=lambda at: {"X": at["X_initial"], "S": 10, "P": 0, "A": 0, "V": 1},
        signals=lambda at, t: {"F": at["F"] * (t >= 6), "T": at["T"] if t >= 12 else 37},
        slope=overflow_slope,
        slacks=lambda c: [c["P"][-1] * c["V"][-1] - 6.5, 2.5 - c["A"][-1]],
    ),
    "induction": Process(
        vessel="""
            time_unit = "h"
            volume = { initial = 1.0 }
            species = { X = { min = 0 }, S = { initial = 40, min = 0 }, P = { initial = 0 }, I = { initial = 0 } }
            feeds = { F_S.composition.S = 100, F_I.composition.I = 4 }
            observe.X = { sd = 0.06, relative_sd = 0.04 }
            observe.S = { sd = 0.1, relative_sd = 0.04 }
            observe.P = { sd = 0.01, relative_sd = 0.04 }
        """,
        study=ho.Study(
            factors={
                "F_S": {"value": (0.01, 0.09), "from": 4},
                "F_I": {"value": (0.002, 0.02), "from": 5},
                "X_initial": (0.06, 0.14),
            },
            at_end=["P*V >= 4"],
            subject_to=["S <= 42.5"],
        ),
        set_point={"F_S": 0.05, "F_I": 0.01, "X_initial": 0.1},
        times=np.arange(0.0, 11),
        starts=lambda at: {"X": at["X_initial"], "S": 40, "P": 0, "I": 0, "V": 1, "Sh": 1},
        signals=lambda at, t: {"F_S": at["F_S"] * (t >= 4), "F_I": at["F_I"] * (t >= 5)},
        slope=induction_slope,
        slacks=lambda c: [c["P"][-1] * c["V"][-1] - 4, 42.5 - c["S"].max(axis=0)],
    ),
}


def simulated(process: Process, levels: pd.DataFrame, rng: np.random.Generator, fine: int = 1) -> Levels:
    """Each state (times, runs), for one run at each row of levels. `fine` times lie in each interval."""
    at = {name: levels[name].to_numpy() for name in levels}
    starts = process.starts(at)
    gains = np.exp(BETWEEN_RUNS * rng.normal(size=(2, len(levels))))
    course = [np.array([np.broadcast_to(value, len(levels)) for value in starts.values()], float).ravel()]
    for span in itertools.pairwise(process.times):
        given = *process.signals(at, span[0]).values(), *gains

        def slope(_: float, x: np.ndarray, given: tuple = given) -> np.ndarray:
            return np.ravel(process.slope(*x.reshape(len(starts), -1), *given))

        times = np.linspace(*span, fine + 1)[1:]
        course += list(solve_ivp(slope, span, course[-1], t_eval=times, rtol=1e-6, atol=1e-8).y.T)
    return dict(zip(starts, np.reshape(course, (len(course), len(starts), -1)).swapaxes(0, 1)))


def recipe(process: Process, at: dict[str, float]) -> pd.DataFrame:
    rows = [{"time": t, **process.signals(at, t)} for t in process.times]
    return pd.DataFrame(rows).assign(X_initial=at["X_initial"])


def settings(process: Process, points: np.ndarray) -> pd.DataFrame:
    low, high = np.array([factor.range for factor in process.study.factors.values()]).T
    return pd.DataFrame(low + points * (high - low), columns=list(process.study.factors))


def campaign(process: Process, seed: int) -> tuple[np.ndarray, Levels, pd.DataFrame]:
    """The design in the unit cube, each state as it was measured, and the table of the runs."""
    rng = np.random.default_rng(seed)
    design = stats.qmc.LatinHypercube(len(process.set_point), optimization="random-cd", seed=rng).random(RUNS)
    levels = settings(process, design)
    courses = simulated(process, levels, rng)
    observed = ho.Model.from_toml(process.vessel).observe
    for name, assay in observed.items():
        sd = (assay.sd or 0) + (assay.relative_sd or 0) * courses[name]
        courses[name] = courses[name] + sd * rng.normal(size=sd.shape)
    runs = [
        recipe(process, row.to_dict()).assign(
            run=f"run{k}", **{name: courses[name][:, k] for name in observed}
        )
        for k, row in levels.iterrows()
    ]
    return design, courses, pd.concat(runs)


def response_surface(design: np.ndarray, slacks: list[np.ndarray], points: np.ndarray) -> np.ndarray:
    """The chance at each point, with the specifications taken as independent."""

    def terms(u: np.ndarray) -> np.ndarray:
        pairs = itertools.combinations_with_replacement(np.c_[np.ones(len(u)), 2 * u - 1].T, 2)
        return np.array([a * b for a, b in pairs]).T

    known, new = terms(design), terms(points)
    freedom = known.shape[0] - known.shape[1]
    leverage = np.sum(new @ np.linalg.inv(known.T @ known) * new, axis=1)
    coefficients, squares, *_ = np.linalg.lstsq(known, np.transpose(slacks), rcond=None)
    return stats.t.cdf(new @ coefficients / np.sqrt(np.outer(1 + leverage, squares / freedom)), freedom).prod(
        axis=1
    )


def true_chance(process: Process, levels: pd.DataFrame, runs: int) -> np.ndarray:
    courses = simulated(process, levels.loc[levels.index.repeat(runs)], np.random.default_rng(0), fine=4)
    return (np.min(process.slacks(courses), axis=0) >= 0).reshape(len(levels), runs).mean(axis=1)


def differences_covered(process: Process, fit: ho.AutoFit, seed: int, count: int) -> float:
    """Of each measured variable at the end, when one factor of a random setting moves by a quarter of its range."""
    rng = np.random.default_rng([seed, 1])
    covered = []
    for k in range(count):
        name, factor = list(process.study.factors.items())[k % len(process.set_point)]
        before = settings(process, rng.uniform(0, 0.75, (1, len(process.set_point))))
        after = before.assign(**{name: before[name] + np.ptp(factor.range) / 4})
        courses = [simulated(process, own, np.random.default_rng([seed, 2, k])) for own in (before, after)]
        change = f"{name}={after[name][0]}" + f" from {factor.first}" * bool(factor.first)
        found = ho.whatif(fit, recipe(process, before.iloc[0].to_dict()), change).summary.set_index(
            "variable"
        )
        for variable in fit.model.observe:
            true = courses[1][variable][-1, 0] - courses[0][variable][-1, 0]
            covered.append(found["difference_lower"][variable] <= true <= found["difference_upper"][variable])
    return float(np.mean(covered))


def compared(
    name: str, seed: int, points: np.ndarray, truth: np.ndarray, quick: bool
) -> list[dict[str, object]]:
    process = PROCESSES[name]
    design, measured, table = campaign(process, seed)
    fit = ho.autofit(ho.Model.from_toml(process.vessel), table, seed=seed, time_limit=3 if quick else None)
    study = replace(process.study, draws=100 if quick else 1000, probability=CLAIMED)
    found = ho.characterize(fit, study, recipe=recipe(process, process.set_point), seed=seed)
    judged = found.chance(settings(process, points))
    claims = {
        "hybridopt": judged["claimed"].to_numpy(),
        "hybridopt, extrapolations too": judged["chance"].to_numpy() >= CLAIMED,
        "response surface": response_surface(design, process.slacks(measured), points) >= CLAIMED,
    }
    rows: list[dict[str, object]] = []
    for method, own in claims.items():
        counts = {
            "claimed": own.sum(),
            "safe": (truth[own] >= SAFE).sum(),
            "found": (truth[own] >= CLAIMED).sum(),
        }
        rows.append(
            {"process": name, "seed": seed, "method": method, "true": (truth >= CLAIMED).sum(), **counts}
        )
    rows[0]["differences covered"] = differences_covered(process, fit, seed, 1 if quick else 8)
    if found.ranges["claimed"].all():
        corners = pd.DataFrame(itertools.product(*found.ranges[["box_low", "box_high"]].to_numpy()))
        rows[0]["worst corner"] = true_chance(
            process, corners.set_axis(list(study.factors), axis=1), 400
        ).min()
    return rows


def timings() -> list[dict[str, object]]:
    process = PROCESSES["overflow"]
    table = campaign(process, 0)[2]
    auto = ho.autofit(ho.Model.from_toml(process.vessel), table)
    fits = {"a fit": auto.members[0], "an autofit's balances": auto.balances, "an autofit": auto}
    further = {
        "S_initial": (9.5, 10.5),
        "duration": (22, 25),
        "early T": {"of": "T", "shift": (-0.05, 0.05), "until": 12},
    }
    study = replace(process.study, factors={**process.study.factors, **further})
    rows: list[dict[str, object]] = []
    for label, fit in fits.items():
        began = time.process_time()
        ho.characterize(fit, study, recipe=recipe(process, process.set_point))
        rows.append(
            {"result": label, "members": len(fit.record.members), "seconds": time.process_time() - began}
        )
    return rows


def main() -> None:
    study = Study(__doc__)
    points = stats.qmc.Sobol(3, seed=12345).random(study.size(256, 16))
    cases = []
    for name, process in list(PROCESSES.items())[: study.size(None, 1)]:
        truth = true_chance(process, settings(process, points), 400)
        cases += [(name, seed, points, truth, study.quick) for seed in range(study.size(5, 1))]
    table = study.table("seeds", itertools.chain(*study.each("Design spaces", compared, cases)))
    total = table.groupby(["process", "method"], sort=False)[["true", "claimed", "safe", "found"]].sum()
    shares = {
        "claimed and safe": total["safe"] / total["claimed"],
        "true and claimed": total["found"] / total["true"],
    }
    study.table("design_space", total.assign(**shares).reset_index())
    if not study.quick:
        study.table("seconds", timings())
