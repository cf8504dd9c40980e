"""Recipes that can be run: rules, simple forms and rounding, against closed forms and enumeration."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hybridopt as ho

TANK = ho.Model.from_toml("""
volume.initial = 1.0
species.S = 0.0
feeds.F.composition.S = 100
inputs.limit.default = 100
""")
SIGNAL = ho.Model.from_toml('states.y = { initial = 0, ode = "u" }\ninputs.u = {}')
CULTURE = ho.Model.from_toml("""
volume.initial = 1.0
species = { X = 1.0, S = 5.0, P = 0.0 }
feeds = { F.composition.S = 20, G.composition.S = 200 }
outflows.W.retain.X = 1
inputs.T.default = 37
reactions = [
    { rate = "0.2*(T - 30)/7*X", stoichiometry = { X = 1, S = -2 }, limited_by.S = 1 },
    { rate = "0.05*(38 - T)/7*X/(1 + S/20)", stoichiometry = { P = 1, S = -1 }, limited_by.S = 0.5 },
]
""")


def solved(model, **keys):
    return ho.optimize(model, ho.Problem(**keys), starts=1)


def test_boluses_count_in_integrals():
    keys = {"controls": {"F": (0, 0.05)}, "boluses": {"F": {"time": [4, 8], "min": 0, "max": 0.05}}}
    plan = solved(TANK, maximize="S*V", horizon=12, intervals=2, at_end=["integral(F) <= 0.1"], **keys)
    assert (plan.objective, plan.trajectory["V"].iloc[-1]) == pytest.approx((10, 1.1), rel=1e-4)
    with pytest.warns(ho.HybridoptWarning, match=r"integral\(F\^2\) leaves out the boluses of 'F'"):
        solved(TANK, maximize="S*V - integral(F^2)", horizon=12, intervals=2, **keys)


@pytest.mark.parametrize("key", ["at_end", "subject_to"])
def test_an_input_steps_at_the_final_time_too(key):
    inputs = {"limit": {"time": [0, 12], "value": [100, 5]}}
    plan = solved(
        TANK,
        maximize="S*V",
        horizon=12,
        intervals=2,
        controls={"F": (0, 0.05)},
        inputs=inputs,
        **{key: ["S <= limit"]},
    )
    assert plan.objective == pytest.approx(5 / 0.95, rel=1e-4)
    assert plan.recipe["limit"].iloc[-1] == 5


def test_the_best_recipe_may_do_nothing():
    plan = solved(
        SIGNAL,
        minimize="integral(u^2)",
        horizon=10,
        intervals=2,
        subject_to=["y >= 0"],
        controls={"u": (0, 2)},
    )
    assert plan.objective == 0 and not plan.recipe["u"].any()


@pytest.mark.parametrize(
    "keys",
    [
        {"at_start": ["A + B <= 10"]},
        {"at_start": ["A + B == 10"]},
        {"subject_to": ["(t <= 0)*(A + B) <= 10"]},
    ],
)
def test_a_limit_holds_at_the_start_alone(keys):
    model = ho.Model.from_toml(
        'states = { A = { initial = 1, ode = "0.5*A" }, B = { initial = 1, ode = "0.1*B" } }'
    )
    plan = solved(model, maximize="A + B", horizon=2, initial={"A": (0, 8), "B": (0, 8)}, **keys)
    assert plan.objective == pytest.approx(8 * np.exp(1) + 2 * np.exp(0.2), rel=1e-4)
    assert plan.constraints[["time", "met", "active"]].values.tolist() == [[0, True, True]]


def test_planning_again_heeds_the_inputs_to_come():
    model = ho.Model.from_toml("""
        states = { S = { initial = 5, ode = "u - 0.4*2^((T - 37)/7)*S" } }
        inputs = { u = {}, T = {} }
        observe.S.sd = 0.05
    """)
    today = pd.DataFrame({"time": [0, 6, 8, 12], "u": 2, "T": [37, 37, 30, 30], "S": [5, 5, None, None]})
    problem = ho.Problem(
        maximize="integral(u)", horizon=12, intervals=6, subject_to=["S <= 5"], risk=0, controls={"u": (0, 4)}
    )
    recipe = ho.optimize(model, problem, so_far=today, starts=1).recipe
    assert recipe["T"].tolist() == [37, 30, 30, 30]
    assert recipe["u"].tolist() == pytest.approx([2, 1, 1, 1], rel=1e-3)


def test_planning_again_keeps_the_step_and_the_repeat_that_have_been():
    today = pd.DataFrame({"time": [0, 2, 3], "T": [37, 33, 33], "F_bolus": [0, 0.01, 0], "G": 0, "W": 0})
    problem = ho.Problem(
        maximize="X",
        horizon=10,
        controls={"T": {"min": 32, "max": 37, "form": "one step"}},
        boluses={"F": {"every": 2, "first": (2, 8), "min": 0.01, "max": 0.01}},
    )
    recipe = ho.optimize(CULTURE, problem, so_far=today, time=3, starts=1).recipe
    assert set(recipe["T"]) == {33} and recipe.query("F_bolus > 0")["time"].tolist() == [4, 6, 8]


def test_a_free_end_may_come_before_the_tables_last_samples():
    today = pd.DataFrame({"time": [0, 2, 8, 10, 14], "F": 0, "sample": [0, 0, 0.1, 0.1, 0]})
    problem = ho.Problem(
        minimize="(t - 9)^2 + integral(F) + 1", horizon=(8, 14), intervals=2, controls={"F": (0, 1)}
    )
    plan = ho.optimize(TANK, problem, so_far=today, time=2, starts=1)
    assert plan.final_time == 9 and plan.trajectory["V"].iloc[-1] == pytest.approx(0.9)


@pytest.mark.parametrize(
    ("form", "wanted", "time", "values"),
    [
        ("constant", "t", [0, 12], [6, 6]),
        ("ramp", "1 + t/2", [0, 12], [1, 7]),
        ("exponential", "2^((t >= 4) + (t >= 8))", [0, 4, 8, 12], [1, 2, 4, 4]),
        ("one step", "where(t < 7.25, 2, 5)", [0, 7.25, 12], [2, 5, 5]),
        ("two steps", "where(2 <= t < 9.5, 6, 1)", [0, 2, 9.5, 12], [1, 6, 1, 1]),
    ],
)
@pytest.mark.study
def test_a_form_follows_a_course_by_least_squares(form, wanted, time, values):
    model = ho.Model.from_toml(f'states.y = {{ initial = 1, ode = "(u - ({wanted}))^2" }}\ninputs.u = {{}}')
    plan = solved(
        model, minimize="y", horizon=12, intervals=3, controls={"u": {"min": 0, "max": 10, "form": form}}
    )
    assert plan.recipe["time"].tolist() == time
    assert plan.recipe["u"].tolist() == pytest.approx(values, rel=1e-3)


def test_what_a_form_gives_up_and_which_is_enough():
    keys = {"maximize": "integral(2*t*u - u^2)", "horizon": 3, "intervals": 30}
    plan = solved(SIGNAL, controls={"u": {"min": 0, "max": 5, "form": "constant"}}, **keys)
    forms = plan.forms.set_index("form")
    assert forms["objective"].to_dict() == pytest.approx({"as planned": 6.75, "free": 9, "ramp": 9}, rel=1e-3)
    assert plan.simplicity.message.startswith("This recipe gives up 25.0 %")
    assert solved(SIGNAL, controls={"u": (0, 5)}, **keys).simplicity.suggested == "ramp"


def test_rounding_keeps_a_budget_that_the_nearest_values_would_pass():
    control = {"min": 0, "max": 5, "resolution": 1}
    plan = solved(
        SIGNAL,
        maximize="integral(8*u - u^2)",
        horizon=4,
        intervals=4,
        at_end=["y <= 7"],
        controls={"u": control},
    )
    assert sorted(plan.recipe["u"][:4]) == [1, 2, 2, 2]
    assert plan.objective == pytest.approx(43)


@pytest.mark.study
def test_rounding_meets_an_equality_or_says_that_it_cannot():
    keys = {"maximize": "-integral((u - t)^2)", "horizon": 4, "intervals": 4}
    keys["controls"] = {"u": {"min": 0, "max": 5, "resolution": 0.5}}
    assert solved(SIGNAL, at_end=["y == 7.5"], **keys).recipe["u"][:4].sum() == 7.5
    with pytest.raises(ho.SolveError, match="no rounded recipe was found that meets 'y == 7.3'"):
        solved(SIGNAL, at_end=["y == 7.3"], **keys)


@pytest.mark.study
def test_a_step_moves_to_where_its_rounded_level_uses_the_budget():
    control = {"min": 0, "max": 4, "form": "one step", "resolution": 1}
    keys = {"maximize": "y - 0.01*integral((u - 4*(t < 5))^2)", "at_end": ["y <= 24"], "time_resolution": 1}
    plan = solved(SIGNAL, horizon=10, controls={"u": control}, **keys)
    assert plan.trajectory["y"].iloc[-1] == pytest.approx(24)


def test_small_doses_are_gathered_into_the_smallest():
    boluses = {"F": {"every": 1, "form": "free", "min": 0, "max": 0.1, "smallest": 0.03}}
    plan = solved(TANK, maximize="S*V", horizon=10, at_end=["V <= 1.1"], boluses=boluses)
    volumes = plan.recipe["F_bolus"]
    assert volumes[volumes > 0].min() >= 0.03 and 0.09 <= volumes.sum() <= 0.1001


def test_times_carry_no_noise_and_follow_their_resolution():
    keys = {"maximize": "integral(t*u - u^2)", "horizon": 336, "controls": {"u": (0, 500)}}
    assert solved(SIGNAL, **keys).recipe["time"][3] == 50.4
    assert not (solved(SIGNAL, time_resolution=12, **keys).recipe["time"] % 12).any()


def test_the_first_day_and_the_harvest_are_chosen_among_the_days():
    boluses = {"F": {"every": 1, "first": (0, 8), "min": 0.01, "max": 0.01}}
    plan = solved(
        TANK, minimize="(V - 1.04)^2*1e4 + (t - 9)^2 + 1", horizon=(6, 12), time_resolution=1, boluses=boluses
    )
    assert plan.recipe.query("F_bolus > 0")["time"].tolist() == [5, 6, 7, 8]


def test_a_target_is_the_best_of_a_scan():
    top_up = {"species": "S", "to": (4, 40), "below": 4, "every": 2}
    plan = solved(CULTURE, maximize="P*V", horizon=12, inputs={"T": 35}, top_ups={"G": top_up})

    def product(target):
        recipe = plan.recipe.assign(G_to_S=np.where(plan.recipe["G_to_S"] > 0, target, np.nan))
        return ho.predict(CULTURE, recipe).eval("P*V").iloc[-1]

    assert product(plan.recipe["G_to_S"].max()) == pytest.approx(plan.objective, rel=1e-6)
    assert plan.objective >= 0.99 * max(map(product, np.linspace(4, 40, 19)))


def test_rules_with_a_resolution_are_the_best_of_all_such_recipes():
    problem = ho.Problem(
        maximize="P*V",
        horizon=12,
        at_end=["V <= 1.5"],
        inputs={"T": 35, "G_per_X": 0.0005},
        boluses={"F": {"every": 3, "first": (0, 6), "per": "V", "min": 0, "max": 0.25, "resolution": 0.05}},
    )

    def product(first, size):
        recipe = {"time": [0, first + 1e-7, 12], "F_bolus_per_V": [0, size, 0], "F_every": [None, 3, None]}
        end = ho.predict(CULTURE, pd.DataFrame(recipe).assign(T=35, G_per_X=0.0005, W=0)).iloc[-1]
        return end["P"] * end["V"] * (end["V"] <= 1.5)

    best = max(itertools.starmap(product, itertools.product([0, 3, 6], np.arange(0.05, 0.26, 0.05))))
    assert ho.optimize(CULTURE, problem, starts=1).objective == pytest.approx(best, rel=0.01)
    assert ho.Problem.from_toml(problem.to_toml()) == problem


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"top_ups": {"F": {"species": "P", "to": 3, "every": 2}}}, "top_ups: F: 'F' carries no 'P'"),
        ({"top_ups": {"F": {"species": "S", "to": (3, 5), "below": 4, "every": 2}}}, "not above the lowest"),
        ({"boluses": {"F": {"min": 0, "max": 1}}}, "list one or more rising times, or give every"),
        ({"boluses": {"F": {"min": 0, "max": 1, "every": 24}}}, "its first time, 24, is not before"),
        ({"controls": {"F_per_Y": (0, 1)}}, "controls: F_per_Y: .*'Y'"),
        ({"controls": {"F": {"min": 0, "max": 1, "form": "one step", "max_slope": 1}}}, "takes no max_slope"),
        ({"controls": {"F": {"min": 0.2, "max": 0.4, "resolution": 0.5}}}, "no multiple of resolution"),
    ],
)
def test_bad_entries_are_named(keys, message):
    with pytest.raises(ho.InputError, match=message):
        solved(CULTURE, maximize="P", horizon=12, **keys)


FEEDS = st.fixed_dictionaries(
    {
        "min": st.just(0),
        "max": st.sampled_from([0.02, 0.1]),
        "form": st.sampled_from(["free", "constant", "ramp", "exponential"]),
    },
    optional={"resolution": st.sampled_from([0.001, 0.005]), "smallest": st.just(0.005)},
)
DOSES = st.sampled_from(
    [
        {},
        {"boluses": {"W": {"time": [5.5], "min": 0, "max": 0.3, "resolution": 0.05}}},
        {
            "boluses": {"G": {"every": 4, "per": "X", "min": 0, "max": 0.01}},
            "samples": {"time": [4], "value": [0.05]},
        },
        {"top_ups": {"G": {"species": "S", "to": (4, 10), "below": 3, "every": 3}}},
    ]
)


@pytest.mark.study
@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    feed=FEEDS,
    doses=DOSES,
    limit=st.sampled_from([11, 15]),
    volume=st.floats(1.15, 1.6),
    free_end=st.booleans(),
)
def test_the_headline_the_trajectory_and_the_written_recipe_agree(
    feed, doses, limit, volume, free_end, tmp_path_factory
):
    problem = ho.Problem(
        maximize="P*V", horizon=10, intervals=4, controls={"F": feed}, inputs={"T": 35}, **doses
    )
    problem = replace(problem, subject_to=[f"S <= {limit}"], at_end=[f"V <= {volume}"])
    if free_end and not doses:
        problem = replace(problem, horizon=(8, 10), maximize="P*V")
    plan = ho.optimize(CULTURE, problem, starts=1)
    plan.save(path := tmp_path_factory.mktemp("plan") / "recipe.csv")
    just_after = plan.recipe["time"][:-1] + 1e-6
    table = ho.predict(CULTURE, path, times=np.union1d(np.linspace(0, plan.final_time, 400), just_after))
    for own in (table, plan.trajectory):
        assert own.eval("P*V").iloc[-1] == pytest.approx(plan.objective, rel=1e-6)
    assert plan.constraints["met"].all()
    assert table["S"].max() <= limit * 1.001 and table["V"].iloc[-1] <= volume * 1.0001
    rates = plan.recipe["F"].iloc[[0, -1]] if feed["form"] == "ramp" else plan.recipe["F"]
    assert not rates.between(0, feed.get("smallest", 0) * 0.999, inclusive="neither").any()
    if step := feed.get("resolution"):
        assert np.allclose(rates / step, np.round(rates / step))
