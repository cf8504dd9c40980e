"""One measurement of benchmark.py, in a process of its own. It prints one line of JSON."""

import time

BEGAN = time.perf_counter()  # imports count toward a first fit

import contextlib  # noqa: E402
import json  # noqa: E402
import re  # noqa: E402
import sys  # noqa: E402
import warnings  # noqa: E402
from pathlib import Path  # noqa: E402
from typing import Any  # noqa: E402

MODELS = Path(__file__).parents[2] / "models"


def peak_megabytes() -> float:
    """Linux only. The figure from getrusage would include the parent's memory."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def timed(train: Any, repeats: int) -> tuple[dict, Any]:
    result, times = train(), [time.perf_counter() - BEGAN]
    for _ in range(repeats if result is not None else 0):
        began = time.perf_counter()
        train()
        times.append(time.perf_counter() - began)
    return {
        "first": times[0],
        "repeated": sorted(times[1:])[len(times[1:]) // 2] if times[1:] else None,
    }, result


def ours(
    folder: str, hidden: list[int], method: str, target: float | None, repeats: int, limit: float
) -> dict:
    import hybridopt as ho

    model = ho.Model.load(MODELS / "lee_ramirez_hybrid.toml").with_learner(ho.MLP(hidden))
    runs = ho.read_runs(f"{folder}/runs.csv")
    times, fit = timed(lambda: ho.fit(model, runs, method=method, target=target, time_limit=limit), repeats)
    times["iterating"] = fit.history["seconds"].iloc[-1]  # without the check by CVODES and the covariance
    return times | {"weights": fit.learned["kinetics"].weights.tolist() if fit.converged else None}


def peer(folder: str, hidden: list[int], name: str, options: list, repeats: int, limit: float) -> dict:
    import importlib

    from .peers.lee_ramirez import Done, Task

    module, function = name.split(".")
    task = Task(f"{folder}/task{len(hidden)}.npz", limit)
    run = getattr(importlib.import_module(f"benchmarks.peers.{module}"), function)(task, *options)

    def train() -> Any:
        task.begin()
        try:
            run()
        except Done as done:
            return done.args[0]

    times, weights = timed(train, repeats)
    return times | {"weights": None if weights is None else weights.tolist()}


def feeding(name: str, elements: int | None) -> dict:
    """Both start from the same rising feed. The time is without imports; the objective is by simulation."""
    import numpy as np
    import pandas as pd

    import hybridopt as ho

    from .peers.with_casadi import opti

    model, problem = (
        ho.Model.load(MODELS / f"{name}.toml"),
        ho.Problem.load(MODELS / "problems" / f"{name}.toml"),
    )
    names, optimize, horizon = (
        [*model.species, *model.states, "V"],
        ho.optimize,
        np.broadcast_to(problem.horizon, 2),
    )
    if elements is None:
        began = time.perf_counter()
        recipe = optimize(model, problem, starts=1).recipe
    else:
        entries, most = (
            [*model.species.values(), *model.states.values(), model.volume],
            max(c.max for c in problem.controls.values()),
        )
        bounds = np.array([entry.bounds for entry in entries]).T
        for state, limit in (text.split(" <= ") for text in problem.subject_to):
            bounds[1, names.index(state)] = float(limit)

        def table(controls: Any, end: float) -> pd.DataFrame:
            rows = np.clip(np.vstack([controls, controls[-1]]), 0, most)
            return pd.DataFrame(rows, columns=list(problem.controls)).assign(
                time=np.linspace(0, end, len(rows))
            )

        rising = 0.7 * most * np.interp(np.linspace(0, 1, problem.intervals), [0, 0.5, 1], [0.05, 0.3, 1])
        for share in (1, 0.5, 0.25, 0.1):
            guess = share * np.tile(rising[:, None], len(problem.controls))
            states = ho.predict(model, table(guess, horizon.mean()))[names].to_numpy()
            if (states <= bounds[1]).all():
                break
        feeds = {
            "intervals": problem.intervals,
            "horizon": horizon,
            "guess": guess,
            "states": states,
            "most": most,
        }
        function, began = ho.to_casadi(model), time.perf_counter()
        recipe = table(
            *opti(
                function,
                states[0],
                *bounds,
                feeds | {"product": names.index(problem.maximize[:-2])},
                elements,
            )
        )
    seconds = time.perf_counter() - began
    return {"seconds": seconds, "objective": ho.predict(model, recipe).eval(problem.maximize).iloc[-1]}


def growth(folder: str, copies: int, extra_states: int, method: str) -> dict:
    """Further states are a chain of first-order lags behind the product."""
    import pandas as pd

    import hybridopt as ho

    chain = "".join(
        f'Z{k} = {{ initial = 0, ode = "{f"Z{k - 1}" if k else "P"} - Z{k}" }}\n' for k in range(extra_states)
    )
    model = ho.Model.from_toml(
        (MODELS / "lee_ramirez_hybrid.toml").read_text().replace("[states]\n", f"[states]\n{chain}")
    )
    table = pd.read_csv(f"{folder}/runs.csv")
    runs = ho.read_runs(pd.concat(table.assign(run=table["run"] + f"-{k}") for k in range(copies)))
    fit = ho.fit(model, runs, method=method, decay=2.0 * copies)
    return {"seconds per iteration": fit.history["seconds"].diff().median()}


def workers(folder: str, jobs: int, members: int) -> dict:
    """Starting the workers is part of the time."""
    import hybridopt as ho

    model, runs = ho.Model.load(MODELS / "lee_ramirez_hybrid.toml"), ho.read_runs(f"{folder}/runs.csv")
    ensemble, began = ho.ensemble, time.perf_counter()
    ensemble(model, runs, members=members, jobs=jobs)
    return {"seconds": time.perf_counter() - began}


def default_fit(folder: str) -> dict:
    """The mean over two training sets, each without a quarter of the runs. Imports and compiling are left out."""
    import hybridopt as ho

    model, runs = ho.Model.load(f"{folder}/model.toml"), ho.read_runs(f"{folder}/runs.csv")
    ho.fit(model, runs, method="lm(iterations=1)")
    began = time.perf_counter()
    for fold in range(2):
        ho.fit(model, runs.split(test=runs.names[fold::4])[0])
    return {"seconds": (time.perf_counter() - began) / 2}


def members(folder: str, count: int) -> dict:
    import hybridopt as ho

    model = ho.Model.load(MODELS / "lee_ramirez_hybrid.toml")
    ho.ensemble(model, f"{folder}/runs.csv", members=count, jobs=2).save(f"{folder}/ensemble.json")
    return {}


def design(folder: str) -> dict:
    """With the default four starts, on the ensemble of `members`."""
    from dataclasses import replace

    import hybridopt as ho

    problem = replace(ho.Problem.load(MODELS / "problems" / "lee_ramirez.toml"), intervals=10)
    ensemble, optimize = ho.load(f"{folder}/ensemble.json"), ho.optimize
    began = time.perf_counter()
    plan = optimize(ensemble, problem)
    return {"seconds": time.perf_counter() - began, "objective": plan.objective}


def logged(folder: str, readings: int) -> dict:
    """The hourly feeds, or a log of them with 2 % noise. Reading the files is part of the time."""
    import numpy as np
    import pandas as pd

    import hybridopt as ho

    table, feeds = pd.read_csv(f"{folder}/runs.csv"), ["F_S", "F_I"]
    files, model, fit = [f"{folder}/runs.csv"], ho.Model.load(MODELS / "lee_ramirez_hybrid.toml"), ho.fit
    if readings:
        files, clock, rng = (
            [f"{folder}/offline.csv", f"{folder}/log.csv"],
            np.arange(readings) * 10 / readings,
            np.random.default_rng(0),
        )
        table.drop(columns=feeds).to_csv(files[0], index=False)
        log = pd.concat(rows.iloc[clock.astype(int)].assign(time=clock) for _, rows in table.groupby("run"))
        log[feeds] *= rng.normal(1, 0.02, (len(log), 2))
        log[["run", "time", *feeds]].to_csv(files[1], index=False, float_format="%.6g")
    began = time.perf_counter()
    runs = ho.read_runs(files)
    read = time.perf_counter()
    wsse = fit(model, runs).training_wsse
    return {"reading": read - began, "fitting": time.perf_counter() - read, "WSSE": wsse}


def main() -> None:
    warnings.simplefilter("ignore")
    case, *arguments = json.loads(sys.argv[1])
    with contextlib.redirect_stdout(sys.stderr):
        measured = globals()[case](*arguments)
    print(json.dumps(measured | {"MB": peak_megabytes()}))
