"""A recipe is read back as what it is, whatever the model's [columns] say."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hybridopt as ho

TANK = ho.Model.from_toml("""
time_unit = "h"
volume = { initial = 1.0, unit = "L" }
species = { S = { unit = "g/L" } }
states = { heat = { initial = 0, ode = "T" } }
inputs = { T = { unit = "degC" } }
feeds = { F = { composition = { S = 100 } }, G = {} }
observe = { V = { sd = 0.01 } }
""")
PROBLEM = ho.Problem(
    maximize="S*V + heat",
    horizon=4,
    intervals=1,
    controls={"F": {"min": 0, "max": 0.2, "shape": "linear"}, "T": {"min": 20, "max": 30, "shape": "linear"}},
    subject_to=["F <= 0.05*t", "T <= 22 + 2*t"],
    boluses={"F": {"time": [1], "min": 0, "max": 0.1}},
    inputs={"G": 0.01},
    initial={"S": 3},
    samples={"time": [0], "value": [0.2]},
)
MAPPINGS = [
    {"F_total": "F"},
    {"F_total": {"column": "f", "factor": -1e-3}},
    {"F_bolus": "F"},
    {"F": "G", "G": {"column": "F", "factor": 2}},
    {"F": "Feed", "G": "F"},
    {"F": {"column": "F", "unit": "mL/min"}, "T": {"column": "T", "unit": "K"}},
    {"F": {"column": "F", "factor": 1e-3}, "S": {"column": "S", "unit": "mg/L"}},
    {"F_bolus": {"column": "F_bolus", "unit": "mL"}, "sample": {"column": "sample", "unit": "mL"}},
    {"S_initial": {"column": "S_initial", "factor": 10}, "time": {"column": "time", "unit": "d"}},
    {"V": "S", "time": {"column": "Time", "factor": 24}},
]


@pytest.mark.parametrize("columns", MAPPINGS, ids=str)
def test_the_written_recipe_gives_the_headline(columns, tmp_path):
    model = replace(TANK, columns=columns)
    plan = ho.optimize(model, PROBLEM, starts=1)
    plan.save(tmp_path / "recipe.csv")
    assert plan.objective == pytest.approx(3 * 0.8 + 100 * 0.5 + 104, rel=1e-4)
    for table in (plan.trajectory, ho.predict(model, tmp_path / "recipe.csv")):
        assert table.eval("S*V + heat").iloc[-1] == pytest.approx(plan.objective, rel=1e-5)
        assert table["V"].iloc[-1] == pytest.approx(0.8 + 0.5 + 0.04, rel=1e-4)
    amounts = ho.operator_sheet(plan).table.set_index("action")["amount"]
    assert list(amounts[["Add a bolus of F", "Set feed G to", "Set T to", "Start with S at"]]) == [
        100,
        10,
        22,
        3,
    ]


def test_a_run_logged_by_totals_is_planned_and_goes_on_by_rates():
    model = replace(TANK, columns={"F_total": "F", "time": {"column": "time", "factor": 2}})
    problem = ho.Problem(maximize="V", horizon=4, intervals=2, controls={"F": (0, 0.2)}, inputs={"T": 30})
    past = pd.DataFrame({"time": [0, 1], "F": [0, 0.1], "G": 0, "T": 30, "S_initial": 1, "V": [1, 1.1]})
    plan = ho.optimize(model, problem, so_far=past, starts=1)
    whole = pd.concat([past, plan.recipe[["time", "F (model units)"]]])
    for table in (plan.trajectory, ho.predict(model, plan.recipe), ho.predict(model, whole)):
        assert table["V"].iloc[-1] == pytest.approx(1.5, rel=1e-4)
    with pytest.raises(ho.InputError, match="both 'F' and 'F_total'"):
        ho.predict(model, past.assign(**{"F (model units)": 0.1}))


def test_proposed_recipes_are_read_as_rates():
    problem = ho.Problem(
        maximize="V", horizon=4, intervals=1, controls={"F": (0.1, 0.2)}, inputs={"T": 30}, initial={"S": 1}
    )
    model = replace(TANK, columns={"F_total": "F"})
    recipes = ho.propose(model, problem, runs=2).recipes
    rates = recipes.groupby("run")["F (model units)"].first()
    np.testing.assert_allclose(
        ho.predict(model, recipes).groupby("run")["V"].last(), 1 + 4 * rates, rtol=1e-6
    )
