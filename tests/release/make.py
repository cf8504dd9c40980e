"""Records a release, for test_release.py to hold every later one to.

Run it once for a release, with that release's code and a folder that does not exist yet:

    git worktree add ../release 7f686b7
    PYTHONPATH=../release python tests/release/make.py tests/release/v1

A recorded folder is never written again: a test that fails against it has found a broken promise.
"""

import json
import shutil
import sys
import tomllib
from dataclasses import replace
from pathlib import Path

import describe
import numpy as np
import pandas as pd

import hybridopt as ho

RELEASE = Path(ho.__file__).parents[1]
BALANCES = ho.Model.from_toml("""
name = "monod"
time_unit = "h"
volume = { initial = 1.0, unit = "L" }
species = { X = { unit = "g/L" }, S = { unit = "g/L", min = 0 } }
feeds = { F = { composition = { S = 50 } } }
reactions = [{ rate = "mu*X", stoichiometry = { X = 1, S = "-1/Y" } }]
observe = { X = { sd = 0.05 }, S = { sd = 0.1 } }
define = { mu = "mu_max*S/(K + S)" }

[parameters]
mu_max = { value = 0.4, estimate = true, min = 0 }
K = { value = 5.0, estimate = true, min = 0 }
Y = 0.5
""")


def simulated_runs() -> ho.Runs:
    """Four fed-batches to train on, and one named "new". Two have a bolus and a sample."""
    time = np.linspace(0, 8, 6)
    settings = {
        "r1": (0.5, 6, 0.0, 0.0),
        "r2": (0.6, 9, 0.02, 0.02),
        "r3": (0.7, 15, 0.04, 0.0),
        "r4": (0.8, 12, 0.01, 0.0),
        "new": (0.65, 10, 0.02, 0.01),
    }
    tables = []
    for name, (biomass, substrate, feed, event) in settings.items():
        table = {"run": name, "time": time, "X_initial": biomass, "S_initial": substrate}
        table["F"] = feed * (time > 1)
        table["F_bolus"] = event * (time == time[2])
        table["sample"] = event * (time == time[3])
        tables.append(pd.DataFrame(table))
    return ho.simulate(BALANCES, pd.concat(tables), seed=1)


def hybrid(learner: object, inputs: tuple[str, ...] = ("S", "X")) -> ho.Model:
    return replace(
        BALANCES,
        define={},
        parameters={"Y": {"value": 0.5, "estimate": True, "min": 0}},
        learn={"kinetics": {"learner": learner, "inputs": inputs, "outputs": ["mu"]}},
    )


def every_option() -> ho.Model:
    """A sum of small blocks, with the activations, bounds and input scales that the other fits leave out."""
    blocks = {
        "a": (ho.MLP([1, 1], "sigmoid"), {"min": 0}, "log"),
        "b": (ho.MLP([2], "relu"), {"min": -0.1, "max": 0.2}, "linear"),
        "c": (ho.MLP([1], "softplus"), {"max": 0.2}, "linear"),
        "d": (ho.MLP([1], "smooth_relu"), {"scale": 0.05}, "linear"),
        "e": (ho.RBF(2, normalized=True), {"scale": 0.05}, "linear"),
    }
    learn = {
        f"block_{name}": {
            "learner": learner,
            "inputs": ["S"],
            "outputs": [{"name": name} | output],
            "input_scale": scale,
        }
        for name, (learner, output, scale) in blocks.items()
    }
    return replace(BALANCES, parameters={"Y": 0.5}, define={"mu": " + ".join(blocks)}, learn=learn)


def fits(runs: ho.Runs) -> dict:
    mlp = hybrid(ho.MLP([2]), ("S",))
    per_run = replace(
        mlp,
        species={"X": {"initial": 0.6, "estimate_initial": True}, "S": {"min": 0}},
        parameters={"Y": {"value": 0.5, "estimate": True, "per_run": True, "min": 0}},
        observe={"X": {"sd": 0.03, "relative_sd": 0.02}, "S": {"sd": 0.05, "relative_sd": 0.02}},
    )
    lagged = {"learner": ho.PLS(2), "inputs": ["F"], "past": ["X", "S"]}
    reference = ho.Model(inputs={"F": {}}, observe={"X": {}, "S": {}}, reference=lagged)
    models = {
        "per_run": per_run,
        "unstated_sd": replace(mlp, observe={"X": {}, "S": {}}),
        "measured": hybrid(ho.MLP([2]), ("measured(S)",)),
        "parallel": replace(BALANCES, parallel=lagged | {"past_residuals": True}),
        "reference": reference,
        "reference_free": replace(reference, reference=lagged | {"mode": "free", "step": 0.8, "lags": 2}),
        "mlp": mlp,
        "rbf": hybrid(ho.RBF(3), ("S",)),
        "pls": hybrid(ho.PLS(2)),
        "qpls": hybrid(ho.QPLS(1)),
        "nnpls": hybrid(ho.NNPLS(1)),
        "npls": hybrid(ho.NPLS(1)),
    }
    found = {name: ho.fit(model, runs) for name, model in models.items()}
    found["every_option"] = ho.fit(every_option(), runs, decay=0.1)
    found["mechanistic"] = ho.fit(BALANCES, runs, starts=2)
    found["ensemble"] = ho.ensemble(mlp, runs, members=2, bootstrap=False)
    found["bootstrap"] = ho.ensemble(
        replace(per_run, parameters=mlp.parameters), runs, members=3, bootstrap=True
    )
    return found


def write(path: Path, entries: dict) -> None:
    """JSON with a line for each entry."""
    lines = [f"{json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in entries.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record_fits(folder: Path) -> None:
    table = simulated_runs().to_frame().filter(regex="^(?!.*_(true|initial))")
    table.to_csv(folder / "runs.csv", index=False, float_format="%.4g")
    runs = ho.read_runs(folder / "runs.csv")
    (folder / "fits").mkdir()
    (folder / "predictions").mkdir()
    records = {}
    for name, fit in fits(runs.split(test=["new"])[0]).items():
        fit.save(folder / "fits" / f"{name}.json")
        saved = ho.load(folder / "fits" / f"{name}.json")
        table = pd.concat(describe.predictions(saved, runs), names=["case"]).droplevel(1)
        table[[column for column in table if describe.INTERVAL.fullmatch(column)]] = np.nan  # names only
        table.to_csv(folder / "predictions" / f"{name}.csv", float_format="%.10g")
        records[name] = {
            "class": type(saved).__name__,
            "model": tomllib.loads(saved.model.to_toml()),
            "record": describe.record(saved),
        }
    write(folder / "fits.json", records)


def record_files(folder: Path) -> None:
    shutil.copytree(RELEASE / "models", folder / "models")
    models = {}
    problems = {}
    for path in sorted((folder / "models").rglob("*.toml")):
        name = path.relative_to(folder).as_posix()
        if path.parent.name == "problems":
            problems[name] = tomllib.loads(ho.Problem.load(path).to_toml())
        else:
            model = ho.Model.load(path)
            models[name] = {"content": tomllib.loads(model.to_toml()), "equations": describe.equations(model)}
    write(folder / "models.json", models)
    write(folder / "problems.json", problems)


def record_interface(folder: Path) -> None:
    objects = describe.examples(folder)
    write(folder / "members.json", {"hybridopt": ho.__all__} | describe.members(objects))
    write(folder / "signatures.json", describe.signatures(objects))
    write(folder / "fields.json", describe.fields(objects))
    write(folder / "bases.json", describe.bases())
    write(folder / "columns.json", describe.columns(objects))
    write(folder / "commands.json", describe.commands())
    studies = {}
    for script in sorted((RELEASE / "studies").glob("*.py")):
        if script.name == "benchmark_case.py":  # it takes JSON from benchmark.py, and no flags
            studies[script.name] = []
        elif "__main__" in script.read_text():
            studies[script.name] = describe.study_flags(script)
    write(folder / "studies.json", studies)


if __name__ == "__main__":
    out = Path(sys.argv[1])
    out.mkdir()
    record_fits(out)
    record_files(out)
    record_interface(out)
