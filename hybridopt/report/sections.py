"""The parts that several reports share."""

from collections.abc import Sequence

import casadi as ca

from ..assessment.verdict import Verdict
from ..dynamics.equations import Equations, column
from ..model.expressions import from_casadi
from ..model.lowering import written_out
from ..model.model import Model
from ..results.predictor import Predictor
from .page import Page
from .trajectories import Shown, overlaid, side_by_side

WSSE = "WSSE is the mean of (error/sd)²: near 1, the errors are at the level of the noise."
_WORST_RUNS = 3
_LISTED_RUNS = 5
# Limits that keep a page quick to make and to read.
_OPEN_VARIABLES = 8  # of one of the worst runs
_MOST_PANELS = 150  # of all other runs together


def add_verdict(page: Page, verdict: Verdict, converged: bool) -> None:
    page.verdict(verdict.headline, verdict.is_sound and converged)
    page.sentences = verdict.sentences
    if verdict.findings:
        page.items(verdict.findings)
    page.text(" ".join([*verdict.contest.remarks, verdict.baseline]))
    page.table(verdict.variables)
    page.heading("What to try next", 3)
    page.items(verdict.advice)


def add_worst(page: Page, verdict: Verdict, source: Predictor, shown: Sequence[Shown]) -> list[Shown]:
    """The runs and the readings that are furthest off. Returns the runs that it has not drawn in full."""
    role = "unseen" if verdict.unseen else "training"
    page.heading(f"The worst {role} runs" if len(verdict.runs) > _WORST_RUNS else f"The {role} runs")
    by_name = {run.name: run for run in shown}
    worst = [by_name[name] for name in verdict.runs["run"][:_WORST_RUNS] if name in by_name]
    names = list(source.model.observe)
    for run in worst:
        own = run.points
        misses = ((own["predicted"] - own["measured"]) / own["sd"]).pow(2).groupby(own["variable"]).mean()
        chosen = [name for name in names if name in misses.nlargest(_OPEN_VARIABLES).index]
        page.heading(run.name + f", its {len(chosen)} worst variables" * (len(names) > _OPEN_VARIABLES), 3)
        shown_names = chosen if len(names) > _OPEN_VARIABLES else names
        page.chart(side_by_side(source, [run], shown_names, titles=False), run is worst[-1])
    if len(verdict.runs) > 1:
        page.table(verdict.runs[:_LISTED_RUNS])
    page.heading("The largest residuals", 3)
    page.table(verdict.points)
    drawn = {run.name for run in worst} if len(names) <= _OPEN_VARIABLES else set()
    return [run for run in shown if run.name not in drawn]


def add_runs(page: Page, source: Predictor, shown: Sequence[Shown], apart: Sequence[Shown]) -> None:
    """All of them over each other, and those `apart` each behind a click, as far as there is room."""
    model = source.model
    page.chart(overlaid(model, shown))
    room = max(_MOST_PANELS // len(model.observe or model.variables.states), 1)
    if apart:
        count = "Each of the others" if len(apart) < len(shown) else "Each"
        with page.folded(f"{count} on its own" if len(apart) <= room else f"The first {room} on their own"):
            for run in apart[:room]:
                page.heading(run.name, 3)
                page.chart(side_by_side(source, [run], titles=False), run is apart[:room][-1])


def add_equations(page: Page, stated: Model) -> None:
    model, _ = written_out(stated)
    page.heading("Equations")
    states = model.variables.states
    symbols = {name: ca.SX.sym(name) for name in ["t", *states, *model.variables.signals, *model.parameters]}
    equations = Equations(
        model,
        symbols,
        lambda block, _: column(ca.SX.sym(output.name) for output in model.learn[block].outputs),
        lambda name, _: ca.SX.sym(name),
    )
    conversion = equations.conversion()
    transport = equations.transport()
    lines = [f"d{name}/dt = {from_casadi(conversion[name] + transport[name])}" for name in states]
    lines += [f"{name} = {text}" for name, text in model.variables.formulas.items()]
    lines += [f"{name}(0) = {text}" for name, text in model.variables.start_formulas.items()]
    for event in model.events:
        occasion = f"when {event.when}" if event.when else f"at t = {', '.join(event.at)}"
        lines.append(f"{occasion}: {', '.join(f'{name} := {text}' for name, text in event.set.items())}")
    for block in model.learn.values():
        outputs = ", ".join(output.name for output in block.outputs)
        lines.append(f"{outputs} = {block.learner.type}({', '.join(block.inputs)})")
    lines += [f"{name} = {entry.value}" for name, entry in model.observe.items() if entry.value]
    if lines:
        page.code("\n".join(lines))
    with page.folded("The model file"):
        page.code(stated.to_toml())
