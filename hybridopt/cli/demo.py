"""From simulated runs to a fit and a recipe, leaving every file for the user to start from."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import hybridopt as ho

from ..base import files
from . import output
from .designing import write_plan
from .fitting import write_fit
from .options import Jobs, Seed

if TYPE_CHECKING:
    import pandas as pd

_RUNS = 12
_PROBLEM = """# The most product after 10 h, with both feeds held for an hour at a time.
maximize = "P*V"
horizon = 10
intervals = 10

[controls]
F_S = [0, 1]
F_I = [0, 1]
"""


def _library(name: str) -> Path:
    """The wheel carries the model library inside the package. A checkout has it beside the package."""
    package = Path(__file__).parents[1]
    return next(path for folder in (package, package.parent) if (path := folder / "models" / name).exists())


def _design(seed: int) -> "pd.DataFrame":
    """Feeds as an engineer might vary them: rising substrate, and inducer from some hour on."""
    import numpy as np
    import pandas as pd

    rng = np.random.default_rng(seed)
    time = np.arange(11.0)
    runs = []
    for k in range(_RUNS + 1):
        substrate = rng.uniform(0.1, 0.9) * np.exp(0.5 * (time - 9)) * rng.uniform(0.6, 1.4, len(time))
        inducer = (time >= rng.integers(3, 9)) * 10 ** rng.uniform(-1.7, -0.3)
        name = f"run{k + 1}" if k < _RUNS else "unseen"
        columns = {"run": name, "time": time, "F_S": np.minimum(substrate, 1), "F_I": inducer}
        runs.append(pd.DataFrame(columns))
    return pd.concat(runs).round(4)


def _most_product(truth: "ho.Model", feeds: "ho.Runs | pd.DataFrame") -> float:
    return ho.predict(truth, feeds).groupby("run").last().eval("P * V").max()


def demo(
    out: Annotated[Path, Option(metavar="DIR", help="The folder for all files.")] = Path("hybridopt-demo"),
    seed: Seed = 0,
    jobs: Jobs = 1,
) -> None:
    """Simulate noisy runs, fit them, predict an unseen run, design a recipe and try it on the true process."""
    output.check_folder(out)
    truth = ho.Model.load(_library("lee_ramirez.toml"))
    design = _design(seed)
    table = ho.simulate(truth, design, seed=seed).to_frame().filter(regex="^(?!.*_true)").round(4)
    model = _library("lee_ramirez_hybrid.toml").read_text().split("\n[columns]")[0]
    inputs = {"model.toml": model, "runs.csv": files.csv_text(table), "problem.toml": _PROBLEM}
    output.save({out / name: text for name, text in inputs.items()})

    output.say(f"Fitting an ensemble to {_RUNS} simulated runs of the Lee-Ramirez process.")
    runs = ho.read_runs(out / "runs.csv")
    train, test = runs.split(["unseen"])
    fit = ho.ensemble(ho.Model.load(out / "model.toml"), train, members=10, seed=seed, jobs=jobs)
    write_fit(fit, train, test, runs, out)

    output.say("Designing a recipe on that ensemble.")
    plan = ho.optimize(fit, out / "problem.toml", starts=2, seed=seed, jobs=jobs)
    write_plan(plan, out / "recipe")
    delivered = _most_product(truth, plan.recipe)
    best = _most_product(truth, train)
    output.show(
        f"On the true simulator, the recipe gives P*V = {delivered:.3f}. The best training run gave {best:.3f}."
    )
    output.say(
        f"Open {out / 'report.html'} and {out / 'recipe' / 'report.html'}. To start your own, edit model.toml there."
    )
