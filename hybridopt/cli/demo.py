"""From simulated runs to a fit, a recipe and a law, leaving every file for the user to start from."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import hybridopt as ho

from ..base import files
from ..export import rendered
from . import output
from .designing import write_plan
from .fitting import write_fit, write_laws
from .folder import results_in
from .options import Jobs, Seed

if TYPE_CHECKING:
    import pandas as pd

_RUNS = 8
_MEMBERS = 4
_MODEL = """# The draft, with what an engineer knows: the feed, the assays, and that the rates depend on the substrate.
name = "demo"
time_unit = "h"

[volume]
initial = 1.0
unit = "L"

[species]
X = { unit = "g/L" }
S = { unit = "g/L", min = 0 }
P = { initial = 0, unit = "g/L" }

[feeds]
F = { composition = { S = 100 } }

[parameters]
Y = { value = 0.4, estimate = true, min = 0, unit = "g/g" }

[learn.kinetics]
learner = { type = "mlp", hidden = [4] }
inputs = ["S"]
outputs = [{ name = "mu", unit = "1/h" }, { name = "q", unit = "1/h" }]

[[reactions]]
rate = "X"
stoichiometry = { X = "mu", S = "-mu/Y", P = "q" }

[observe]
X = { sd = 0.03, relative_sd = 0.04 }
S = { sd = 0.05, relative_sd = 0.04 }
P = { sd = 0.02, relative_sd = 0.04 }
"""
_PROBLEM = """# The most product after 24 h, in a vessel of 2 L, with a feed that is changed twice, on the full hour.
maximize = "P*V"
horizon = 24
time_resolution = 1
at_end = ["V <= 2"]
margin = 0.04

[controls]
F = { min = 0, max = 0.15, form = "two steps", resolution = 0.001 }
"""
_STUDY = """# What may vary around the recipe, and what a run must still meet.
recipe = "recipe/recipe.csv"
at_end = ["P*V >= 16", "V <= 2.1"]
subject_to = ["S <= 12"]

[factors]
feed = { of = "F", scale = [0.7, 1.3] }
feed_delay = { of = "F", delay = [-2, 2] }
"""


def _library(name: str) -> Path:
    """The wheel carries the model library inside the package. A checkout has it beside the package."""
    package = Path(__file__).parents[1]
    return next(path for folder in (package, package.parent) if (path := folder / "models" / name).exists())


def _campaign(plant: "ho.Model", seed: int) -> "pd.DataFrame":
    """A first campaign as labs run it: a steady feed, of another rate and from another hour in each run."""
    import numpy as np
    import pandas as pd

    rng = np.random.default_rng(seed)
    time = np.arange(0.0, 25, 2)
    rates = [*rng.permutation(np.linspace(0.01, 0.06, _RUNS)), rng.uniform(0.015, 0.045)]
    names = [*(f"run{k + 1}" for k in range(_RUNS)), "unseen"]
    design = pd.concat(
        pd.DataFrame({"run": name, "time": time, "F": round(rate, 3) * (time >= rng.choice([2, 4, 6, 8]))})
        for name, rate in zip(names, rates)
    )
    table = ho.simulate(plant, design, seed=seed).to_frame()
    readings = table[list(plant.observe)].clip(lower=0).round(2)  # as an assay reports them
    headings = {"time": "time (h)", "F": "F (L/h)"} | {name: f"{name} (g/L)" for name in plant.observe}
    return table[["run", "time", "F"]].join(readings).rename(columns=headings)


def _most_product(plant: "ho.Model", feeds: "ho.Runs | pd.DataFrame") -> float:
    """Among the runs that fit in the problem's vessel."""
    return ho.predict(plant, feeds).groupby("run").last().query("V <= 2.001").eval("P * V").max()


def demo(
    out: Annotated[Path, Option(metavar="DIR", help="The folder for all files.")] = Path("hybridopt-demo"),
    seed: Seed = 0,
    jobs: Jobs = 1,
) -> None:
    """Simulate a campaign, draft and fit a model, predict an unseen run, design a recipe and find rate laws."""
    output.check_folder(out)
    plant = ho.Model.load(_library("demo_plant.toml"))
    table = _campaign(plant, seed)
    train, test = (runs := ho.read_runs(table)).split(["unseen"])

    output.show(f"1. A draft from {_RUNS} simulated fed-batches with 4 % noise")
    draft = ho.draft(train)
    output.show(draft)
    inputs = {"runs.csv": files.csv_text(table), "draft.toml": draft.to_toml()}
    inputs |= {"model.toml": _MODEL, "problem.toml": _PROBLEM, "study.toml": _STUDY}
    earlier = [file for folder in (out, out / "recipe", out / "laws") for file in results_in(folder)]
    earlier.append(out / "page.html")
    output.save({out / name: text for name, text in inputs.items()}, stale=earlier)

    output.show("\n2. A fit, once the feed and the assays are filled in, and a run that it has not seen")
    fit = ho.ensemble(ho.Model.load(out / "model.toml"), train, members=_MEMBERS, seed=seed, jobs=jobs)
    tested = write_fit(fit, train, test, runs, out)

    output.show("\n3. A recipe")
    output.notes.clear()
    plan = ho.optimize(tested, out / "problem.toml", starts=2, seed=seed, jobs=jobs)
    write_plan(plan, out / "recipe")
    delivered = _most_product(plant, plan.recipe[["time", "F"]])
    best = _most_product(plant, table[table["run"] != "unseen"].iloc[:, :3])
    output.show(
        f"On the true simulator, the recipe gives P*V = {delivered:.3f}. The best training run gave {best:.3f}, "
        f"so that is a gain of {100 * (delivered / best - 1):.0f} %."
    )
    output.save(rendered(tested, out / "page.html", None, None, None, out / "study.toml"))

    output.show("\n4. The rate laws")
    output.notes.clear()
    found = ho.distil(fit, train)
    write_laws(found, train, out / "laws")
    for rate, law in plant.define.items():
        along = found.curves[found.curves["rate"] == rate]
        true = along.rename(columns={"input S": "S"}).eval(law.replace("^", "**"))
        gap = 100 * (along["law"] - true).abs().max() / true.max()
        output.show(
            f"The simulator has {rate} = {law}. Along the runs, the rate law is off by at most {gap:.0f} % of its peak."
        )
    output.say(
        f"Open report.html in {out}, {out / 'recipe'} and {out / 'laws'}, and try the sliders in {out / 'page.html'}. "
        "To start your own, edit model.toml."
    )
