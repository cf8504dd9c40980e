"""von Stosch et al. (2011): nonlinear PLS inside the balances, against FIR, AR and ARX (N)PLS models."""

import itertools
from dataclasses import replace

import datasets
import numpy as np
import pandas as pd
from common import Study, if_present, model, overlay

import hybridopt as ho

PARTS = ("train", "valid", "test")


def park_ramirez() -> list[ho.Runs]:
    """All batches get the optimal feed of the nominal start. Abnormal ones start far from it."""
    truth, rng, parts = model("park_ramirez"), np.random.default_rng(0), []
    feed = ho.optimize(
        truth, ho.Problem(maximize="Pm*V", horizon=15, intervals=15, controls={"F": (0, 2)}), starts=1
    ).recipe
    for part, counts in zip(PARTS, [(12, 4), (2, 2), (2, 2)]):
        runs = []
        for kind, count, (low, high) in zip(("normal", "abnormal"), counts, [(0, 0.05), (0.2, 0.4)]):
            for k in range(count):
                x, s = 1 + rng.choice([-1, 1], 2) * rng.uniform(low, high, 2)
                runs.append(feed.assign(run=f"{part} {kind} {k + 1}", X_initial=x, S_initial=5 * s))
        design = pd.concat(runs, ignore_index=True)
        table = ho.predict(truth, design).assign(F=design["F"])
        for names, share in ((["Pm", "Pt", "X", "S"], 0.05), (["F", "V"], 0.015)):
            table[names] *= rng.normal(1, share, (len(table), len(names)))
        parts.append(ho.read_runs(table))
    return parts


def pertussis(seed: int = 0, faulty: bool = True) -> list[ho.Runs]:
    """Eight sparse batches. The first row of the validation and test batches may be faulty in one variable."""
    rng, runs = np.random.default_rng(seed), []
    for k in range(8):
        time = np.r_[0, np.sort(rng.choice(np.arange(2.0, 28), 8, replace=False))]
        upset = (time < 9) * (k in (2, 5))
        conditions = {
            "pH": rng.normal(7.2, 0.1) - 0.5 * upset,
            "Temp": rng.normal(34.5, 1),
            "DO": rng.uniform(20, 40) * (1 - 0.85 * upset),
        }
        starts = {
            "Lac_initial": rng.normal(18, 0.5),
            "Glu_initial": rng.normal(12, 0.3),
            "X_initial": rng.normal(0.06, 0.004),
        }
        runs.append(pd.DataFrame({"run": f"batch{k + 1}", "time": time, **conditions, **starts}))
    table = (
        ho.simulate(model("papers/pertussis_simulator"), pd.concat(runs), seed=seed)
        .to_frame()
        .filter(regex="^(?!.*_initial)")
    )
    for run, name, factor in (("batch6", "Lac", 0.75), ("batch7", "Glu", 1.3), ("batch8", "X", 2.5)):
        table.loc[(table["run"] == run) & (table["time"] == 0), name] *= factor if faulty else 1
    runs = ho.read_runs(table)
    return [runs[:5], runs[5:7], runs[7:]]


def hybrids(hybrid: ho.Model, latents: range, one_step: bool = False) -> dict[str, ho.Model]:
    block = hybrid.learn["kinetics"]
    inputs = [f"measured({name})" for name in block.inputs] if one_step else block.inputs
    return {
        f"lv {k}": replace(hybrid, learn={"kinetics": replace(block, inputs=inputs, learner=ho.NPLS(k))})
        for k in latents
    }


def references(
    hybrid: ho.Model, signals: list[str], kinds: list[str], lags: range, step: float | None
) -> dict[str, dict]:
    """FIR reads past inputs, AR past measurements and ARX both."""
    families: dict[str, dict] = {}
    for kind, learner, mode in itertools.product(kinds, (ho.PLS, ho.NNPLS), ("one-step", "free")):
        past = signals * (kind != "AR") + list(hybrid.observe) * (kind != "FIR")
        if kind == "FIR" and mode == "one-step":
            continue
        candidates = families[f"{kind}-{'PLS' if learner is ho.PLS else 'NPLS'}, {mode}"] = {}
        for count, latent in itertools.product(lags, range(1, 7)):
            if latent <= count * len(past):
                settings = {
                    "learner": learner(latent),
                    "past": past,
                    "lags": count,
                    "mode": mode,
                    "step": step,
                }
                candidates[f"lv {latent}, {count} lags"] = ho.Model(
                    inputs={name: {} for name in signals},
                    observe={name: {} for name in hybrid.observe},
                    reference=settings,
                )
    return families


def chosen(candidates: dict[str, ho.Model], parts: list[ho.Runs], starts: int) -> tuple[str, object]:
    """As in the paper: hybrids by their BIC on the validation batches, reference models by their error there."""
    lagged = next(iter(candidates.values())).reference
    options = {"by": "wsse"} if lagged else {"by": "bic", "starts": starts}
    best = ho.select(candidates, parts[0], test=parts[1], method="lm", **options).iloc[0]
    return best["candidate"], best["fit"]


def row(name: str, structure: str, fit: object, parts: list[ho.Runs]) -> dict:
    """The paper's MSE is over each variable's variance, and ours here over a hundredth of that."""
    found = {"model": name, "structure": structure}
    for part, runs in zip(PARTS, parts):
        try:
            criteria = fit.criteria(runs)
        except ho.SolveError:
            criteria = {"bic": -np.inf, "wsse": np.inf}
        found |= {f"BIC {part}": criteria["bic"], f"MSE {part}": criteria["wsse"] / 100}
    return found


def compared(study: Study, label: str, families: dict[str, dict], parts: list[ho.Runs]) -> dict[str, tuple]:
    cases = [(candidates, parts, study.size(5, 1)) for candidates in families.values()]
    best = dict(zip(families, study.each(label, chosen, cases)))
    study.table(label, [row(name, *entry, parts) for name, entry in best.items()])
    return best


def with_corrected_starts(parts: list[ho.Runs], hybrid: ho.Model) -> list[ho.Runs]:
    return [parts[0], *(ho.correct_starts(part, parts[0], list(hybrid.observe)) for part in parts[1:])]


def corrections(seed: int) -> dict:
    """The MSE on three new batches after their first rows, which are faulty or sound, and corrected or not."""
    hybrid = model("papers/pertussis")
    fit = ho.fit(hybrid, pertussis(seed)[0], method="lm")
    found = {"seed": seed}
    for kind in ("faulty", "sound"):
        parts = pertussis(seed, faulty=kind == "faulty")
        for label, (_, valid, test) in (
            (kind, parts),
            (f"{kind}, corrected", with_corrected_starts(parts, hybrid)),
        ):
            found[label] = fit.wsse((valid + test).split(at=0)[1]) / 100
    return found


def main() -> None:
    study = Study(__doc__)
    latents, lags = study.size(range(1, 4), range(2, 3)), study.size(range(1, 5), range(1, 2))
    parts, (plain, specific) = (
        park_ramirez(),
        (model(f"papers/park_ramirez_npls_{kind}") for kind in ("plain", "specific")),
    )
    families = references(plain, ["F", "V"], study.size(["FIR", "AR"], ["AR"]), lags, None)
    for name, (hybrid, one_step) in zip("ABCD", itertools.product((plain, specific), (True, False))):
        families[f"hybrid {name}"] = hybrids(hybrid, latents, one_step)
    best = compared(study, "table1", families, parts)
    shown = {name: best[name][1] for name in ("hybrid B", "hybrid D", "AR-PLS, one-step")}
    for name, run in (("fig2", "test normal 1"), ("fig3", "test abnormal 1")):
        study.figure(name, overlay(shown, parts[2][[run]], dict.fromkeys(plain.observe, "g/L")))
    study.figure("scores", ho.plot(shown["hybrid D"], parts[1] + parts[2], kind="scores"))

    parts, hybrid = pertussis(), model("papers/pertussis")
    families = references(hybrid, list(hybrid.inputs), study.size(["FIR", "ARX"], ["ARX"]), lags, 1.0)
    best = compared(
        study,
        "table2",
        families | {f"hybrid {k}": {k: v} for k, v in hybrids(hybrid, latents).items()},
        parts,
    )
    corrected = with_corrected_starts(parts, hybrid)
    study.table("table3", [row(name, *best[name], corrected) for name in best if name.startswith("hybrid")])
    study.table("starts", study.each("starts", corrections, range(study.size(10, 1))))

    with if_present():
        runs, hybrid = datasets.astaxanthin(), model("astaxanthin")
        hybrid = replace(hybrid, observe={name: {} for name in hybrid.observe})
        parts = [runs[["G25", "G100"]], runs[["G50"]], runs[["G75"]]]
        compared(
            study,
            "astaxanthin",
            references(hybrid, [], ["AR"], lags, 4.0) | {"hybrid": hybrids(hybrid, latents)},
            parts,
        )
