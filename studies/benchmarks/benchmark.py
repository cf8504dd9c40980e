"""hybridopt beside JAX, SciPy and plain CasADi, and against its own growth. Needs the benchmark extra.

Every measurement is a new process with an empty cache. Nothing else should run on the machine meanwhile.
"""

import compileall
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import datasets
import numpy as np
import pandas as pd
from common import MODELS, Study, model

import hybridopt as ho

from .peers.lee_ramirez import Task
from .peers.with_scipy import misfit

CASE_SCRIPT = Path(__file__).parents[1] / "benchmark_case.py"
SMALL, LARGE = [5, 5, 5], [32, 32]
RELEASE = "7f686b7"
LIMIT = 40.0  # seconds for a fit; the tutorial formulation gets five times that


def process(arguments: list, code: Path | None = None) -> tuple[float, bytes]:
    """Its seconds and its output. `code` is a folder with another version of the package."""
    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | {"HYBRIDOPT_CACHE": cache, "HYBRIDOPT_PROGRESS": "0"}
        env |= {"PYTHONPATH": str(code)} if code else {}
        began = time.perf_counter()
        done = subprocess.run([sys.executable, *arguments], env=env, stdout=subprocess.PIPE, check=True)
        return time.perf_counter() - began, done.stdout


def measured(repeats: int, *case: object, code: Path | None = None) -> dict:
    """The medians over new processes. What is no number comes from the last."""
    results = []
    for _ in range(repeats):
        results.append(json.loads(process([CASE_SCRIPT, json.dumps(case)], code)[1]))
        if results[-1].get("first", 0) > 30:  # too slow to be worth repeating
            break
    print(".", end="", file=sys.stderr, flush=True)
    return results[-1] | pd.DataFrame(results).select_dtypes("number").median().to_dict()


def prepare(folder: Path) -> None:
    """The runs as a plain table and as arrays, with hybridopt's starting weights and scaling."""
    table = datasets.lee_ramirez()[datasets.DESIGN].to_frame()
    table = table.rename(columns={"time (h)": "time", "FeedS": "F_S", "FeedInd": "F_I"})
    table[["run", "time", "F_S", "F_I", *"XSP"]].to_csv(folder / "runs.csv", index=False)
    arrays = {
        "feeds": table[["F_S", "F_I"]].to_numpy().reshape(25, 11, 2)[:, :10],
        "measured": table[[*"XSP"]].to_numpy().reshape(25, 11, 3),
    }
    for hidden in (SMALL, LARGE):
        hybrid = model("lee_ramirez_hybrid").with_learner(ho.MLP(hidden))
        block = ho.fit(hybrid, table, method=ho.Adam(iterations=1, learning_rate=1e-300)).learned["kinetics"]
        scaling = {name: getattr(block, name) for name in ("weights", "knee", "centre", "spread", "scale")}
        np.savez(folder / f"task{len(hidden)}.npz", sizes=[3, *hidden, 3], **arrays, **scaling)


def training(study: Study, folder: str, hidden: list[int]) -> None:
    ours = {"shooting (default)": ("shooting", 1.0), "shooting, on to convergence": ("shooting", None)}
    ours |= {
        name: (name, 1.0)
        for name in ("lm", "adam", "shooting(warm_start=false)", "collocation(warm_start=false)")
    }
    peers = {
        f"JAX Adam {rate}, {steps} steps": ("with_jax.adam", [steps, rate])
        for steps, rate in (("fixed", 0.01), ("fixed", 0.03), ("adaptive", 0.03))
    }
    peers |= {
        "JAX Levenberg-Marquardt": ("with_jax.marquardt", ["fixed"]),
        "SciPy": ("with_scipy.prepare", []),
    }
    peers |= {"tutorial CasADi": ("with_casadi.shooting", [])}
    if hidden == LARGE:  # these take many minutes for one iteration, or have nothing to add
        del (
            peers["tutorial CasADi"],
            ours["collocation(warm_start=false)"],
            ours["shooting, on to convergence"],
        )
    if study.quick:
        ours, peers = dict(list(ours.items())[:1]), {"SciPy": peers["SciPy"]}
    repeats, limit, rows = study.size(3, 1), study.size(LIMIT, 2.0), []
    cases = {name: ("ours", folder, hidden, *rest, repeats, limit) for name, rest in ours.items()}
    for name, rest in peers.items():
        cases[name] = (
            "peer",
            folder,
            hidden,
            *rest,
            *((0, 5 * limit) if "tutorial" in name else (repeats if "JAX" in name else 1, limit)),
        )
    task = Task(f"{folder}/task{len(hidden)}.npz", 0)
    for name, case in cases.items():
        row = measured(repeats, *case)
        weights = row.pop("weights")  # one judge for all: their WSSE by a tight integration in SciPy
        rows.append(
            {
                "method": name,
                **row,
                "WSSE": np.mean(misfit(task, np.array(weights), 1e-8) ** 2) if weights else np.nan,
            }
        )
    table = pd.DataFrame(rows)
    ratios = {f"{key} / default": table[key] / table[key][0] for key in ("first", "repeated")}
    study.table(f"training_{len(task.weights)}", table.assign(**ratios))


def command(study: Study, folder: str) -> None:
    """What a user waits for: a whole process each. Ours goes on to convergence, and writes its report."""
    fit = [
        "-m",
        "hybridopt",
        "fit",
        MODELS / "lee_ramirez_hybrid.toml",
        f"{folder}/runs.csv",
        "--out",
        f"{folder}/out",
    ]
    commands = {"hybridopt fit": fit}
    for rate in study.size((0.01, 0.03), ()):
        case = ("peer", folder, SMALL, "with_jax.adam", ["fixed", rate], 0, LIMIT)
        commands[f"JAX Adam {rate}, fixed steps"] = [CASE_SCRIPT, json.dumps(case)]
    rounds = [{name: process(own)[0] for name, own in commands.items()} for _ in range(study.size(5, 1))]
    seconds = pd.DataFrame(rounds).median()
    study.table("command", {"process": seconds.index, "seconds": seconds, "ratio": seconds / seconds.iloc[0]})


def against_release(study: Study, folder: str) -> None:
    """The default fit of each measured set, and a design on an ensemble that the first release has trained."""
    archive = subprocess.run(["git", "archive", RELEASE, "hybridopt"], cwd=MODELS.parent, capture_output=True)
    if archive.returncode:
        print(f"Skipped a part. It needs a clone that has the commit {RELEASE}.", file=sys.stderr)
        return
    release = Path(folder, "release")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(release, filter="data")

    def both(repeats: int, *case: object) -> dict:
        pairs = [
            [measured(1, *case, code=code)["seconds"] for code in (release, None)] for _ in range(repeats)
        ]
        then, now = np.median(pairs, axis=0)
        return {"first release": then, "now": now}

    sets = [path.parent for path in sorted(datasets.folder("measured").glob("*/runs.csv"))]
    fits = pd.DataFrame({own.name: both(1, "default_fit", str(own)) for own in study.size(sets, sets[6:7])}).T
    rows = {"mean": fits.mean(), "geometric mean": np.exp(np.log(fits).mean())}
    if not study.quick:
        measured(1, "members", folder, 20, code=release)
        rows["optimize, 20 members"] = pd.Series(both(3, "design", folder))
    table = pd.concat([fits, pd.DataFrame(rows).T]).rename_axis("case").reset_index()
    study.table("release", table.assign(ratio=table["now"] / table["first release"]))


def feeding(study: Study, _: str) -> None:
    rows = [
        {"problem": name, "tool": f"Opti, {elements} per interval" if elements else "hybridopt"}
        | measured(study.size(3, 1), "feeding", name, elements)
        for name in study.size(["lee_ramirez", "park_ramirez", "ethanol", "penicillin"], ["ethanol"])
        for elements in study.size([None, 1, 2, 3], [None, 1])
    ]
    table = pd.DataFrame(rows)
    study.table(
        "feeding",
        table.assign(ratio=table["seconds"] / table.groupby("problem")["seconds"].transform("first")),
    )


def growth(study: Study, folder: str) -> None:
    rows = [
        {"method": method.split("(")[0], "runs": 25 * copies, "states": 6 + extra}
        | measured(3 if copies < 100 and not study.quick else 1, "growth", folder, copies, extra, method)
        for method in study.size(
            ["lm(iterations=7)", "shooting(warm_start=false, iterations=7)"], ["lm(iterations=2)"]
        )
        for copies, extra in study.size([(1, 0), (10, 0), (100, 0), (1, 19)], [(1, 19)])
    ]
    study.table("growth", rows)


def others(study: Study, folder: str) -> None:
    repeats = study.size(3, 1)
    study.table(
        "logs",
        [
            {"readings per run": n or 11} | measured(repeats, "logged", folder, n)
            for n in study.size([0, 15_000], [300])
        ],
    )
    study.table(
        "workers",
        [
            {"jobs": jobs} | measured(repeats, "workers", folder, jobs, study.size(40, 2))
            for jobs in study.size([1, 2], [2])
        ],
    )


def main() -> None:
    study = Study(__doc__)
    compileall.compile_dir(Path(ho.__file__).parent, quiet=1)  # as pip does, and has for the peers
    with tempfile.TemporaryDirectory() as folder:
        prepare(Path(folder))
        for hidden in study.size([SMALL, LARGE], [SMALL]):
            training(study, folder, hidden)
        for part in (command, against_release, feeding, growth, others):
            part(study, folder)
