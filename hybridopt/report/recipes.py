"""Plots of recipes, over the runs that the model was trained on."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..base.errors import quietly
from ..base.records import require
from ..control.comparison import rival_of
from ..control.history import Best, best_run, training_courses
from ..control.plan import Plan, PlanRecord
from ..control.proposing.proposal import Proposal
from ..control.trading.front import Front
from ..dynamics.grid import Grid
from .chart import BEST, FAINT, INK, TEST, TRAINING, Chart, Panel, colours, panel_of
from .trajectories import add_prediction, add_stems, add_update, signal_line

_CURVE_POINTS = 60


def plan_chart(plan: Plan) -> Chart:
    record = plan.record
    model = record.source.model
    underway = record.schedule.goals.underway
    panels = _panels(record, None if record.promises else rival_of(plan), with_states=True)
    _add_recipe(panels, record, TEST, "to come" if underway else "recipe")
    noisy = [f"{name}_{side}" for name in model.observe for side in ("lower", "upper")]
    trajectory = plan.trajectory.drop(columns=noisy, errors="ignore")
    if underway is None:
        for name in model.variables.shown:
            add_prediction(panels[name], trajectory, name, TEST, "recipe")
        return Chart(list(panels.values()))
    run = replace(underway.update.experiment, row_times=np.array([underway.now]))
    past = Grid.of(model, [run], [run.row_times])
    for name in plan.problem.controls:
        panels[name].add("line", *signal_line(past, model.variables.signals.index(name)), colour=TRAINING)
        panels[name].add("rule", underway.now)
    for name in model.variables.shown:
        add_update(panels[name], model, run, trajectory, name)
    return Chart(list(panels.values()))


def proposal_chart(proposal: Proposal) -> Chart:
    """The recipes over each other and, from a fit, the states that they lead to."""
    source = proposal.records[0].source
    first = proposal.records[0]
    leader = best_run(first.schedule.goals, bool(proposal.problem.maximize), first.decisions[0])
    panels = _panels(first, leader, with_states=bool(source.training_runs), best=INK)
    require(panels, "these recipes differ only in single values, so there is nothing to plot. See `recipes`.")
    for run, record, colour in zip(proposal.runs["run"], proposal.records, colours(len(proposal.records))):
        _add_recipe(panels, record, colour, run)
        if source.training_runs:
            with quietly():
                recipe = proposal.recipes[proposal.recipes["run"] == run]
                table = source.predict(recipe, times=_CURVE_POINTS, intervals=False)
            for name in source.model.variables.shown:
                panels[name].add("line", table["time"], table[name], colour=colour, label=run)
    return Chart(list(panels.values()))


def recipes_chart(front: Front) -> Chart:
    """Those of a front over each other, and the states that they lead to."""
    first = front.plans["point1"].record
    panels = _panels(first, None, with_states=True)
    for (run, plan), colour in zip(front.plans.items(), colours(len(front.plans))):
        _add_recipe(panels, plan.record, colour, run)
        for name in first.source.model.variables.shown:
            panels[name].add("line", plan.trajectory["time"], plan.trajectory[name], colour=colour, label=run)
    return Chart(list(panels.values()))


def _panels(record: PlanRecord, rival: Best | None, with_states: bool, best: str = BEST) -> dict[str, Panel]:
    """With the training runs in them, as they were fitted."""
    model = record.source.model
    problem = record.schedule.problem
    goals = record.schedule.goals
    states = model.variables.shown if with_states else []
    names = [*problem.controls, *record.responses, *(dose.column for dose in problem.doses), *states]
    panels = {name: panel_of(model, name) for name in names}
    leader = rival.run if rival else ""
    for run, course in sorted(training_courses(goals).items(), key=lambda item: item[0] == leader):
        style: dict[str, Any] = {"colour": FAINT, "size": 0.8, "label": "training runs"}
        if run == leader:
            style = {"colour": best, "size": 1.4, "label": f"{run}, the best of them"}
        for name in (*problem.controls, *record.responses):
            steps = np.repeat(course.signals[:, model.variables.signals.index(name)], 2)[:-1]
            panels[name].add("line", np.repeat(course.time, 2)[1:], steps, **style)
        for name in states:
            values = course.states[:, list(model.variables.states).index(name)]
            panels[name].add("line", course.time, values, **style)
    return panels


def _add_recipe(panels: dict[str, Panel], record: PlanRecord, colour: str, label: str) -> None:
    model = record.source.model
    problem = record.schedule.problem
    grid = record.grid()
    for name in (*problem.controls, *record.responses):
        corners = signal_line(grid, model.variables.signals.index(name))
        panels[name].add("line", *corners, colour=colour, size=1.8, label=label)
    for dose in problem.doses:
        amounts = grid.rows[:, record.schedule.column((dose.flow, dose.role))]
        add_stems(panels[dose.column], grid.time, amounts, colour)
