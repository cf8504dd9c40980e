"""Roundings, start formulas and `[[events]]`, against closed forms."""

import numpy as np
import pandas as pd
import pytest

import hybridopt as ho
from hybridopt.dynamics.grid import Grid
from hybridopt.dynamics.schemes import ROSENBROCK, RUNGE_KUTTA
from hybridopt.dynamics.stepper import Stepper
from hybridopt.dynamics.system import System
from hybridopt.model.experiment import bind

DECAY = """
states.S = {{ initial = {initial}, ode = "-k*S" }}
parameters = {{ k = {{ value = {k}, estimate = {estimate}, min = 0 }}, c = {{ value = {c}, estimate = {estimate} }} }}
observe.S = {{ sd = 0.01 }}
{more}
"""
AT_TIMES = 'events = [{ at = [2, 4.5], set = { S = "S + c" } }]'
AT_LEVEL = 'events = [{ name = "refill", when = "S < 1", set = { S = "c" } }]'
TIMES = np.arange(0, 6.1, 0.5)


def decay(more="", initial="4", k=0.5, c=4, estimate=False):
    return ho.Model.from_toml(
        DECAY.format(more=more, initial=initial, k=k, c=c, estimate=str(estimate).lower())
    )


def at(times, **columns):
    return pd.DataFrame({"time": times, **columns})


def dosed(t, k=0.5, c=4, start=4):
    return start * np.exp(-k * t) + sum(c * np.exp(-k * (t - when)) * (t > when) for when in (2, 4.5))


def refilled(t, k=0.5, c=4):
    first = np.log(4) / k
    return np.where(t < first, 4 * np.exp(-k * t), c * np.exp(-k * ((t - first) % (np.log(c) / k))))


def stepper_of(model, steps, scheme=RUNGE_KUTTA):
    system = System.of(model)
    runs = bind(model, ho.read_runs(at(TIMES), model=model))
    grid = Grid.of(model, runs, [TIMES])
    return Stepper(system.graph, grid, np.full(len(grid), steps), scheme), runs[0].start[None], system.p


@pytest.mark.parametrize(
    ("ode", "end"),
    [("floor(t)", 8), ("ceil(t)", 12.5), ("floor(-t)", -12.5), ("floor(Z)", 8), ("ceil(R)", 13.5)],
)
def test_roundings_switch(ode, end):
    model = ho.Model.from_toml(
        f'states = {{ S = {{ initial = 0, ode = "{ode}" }}, Z = {{ initial = 0, ode = "1" }}, '
        'R = { initial = 3, ode = "0" } }\nobserve.S = {}'
    )
    assert ho.predict(model, at([0, 4.5]))["S"].iloc[-1] == pytest.approx(end, rel=1e-7)
    stepper, start, p = stepper_of(model, 3)
    assert stepper.runs.states(start, p)[9, 0] == pytest.approx(end, rel=1e-6)


def test_a_start_formula_reads_parameters_inputs_and_other_starts():
    model = ho.Model.from_toml("""
        states = { A = { initial = "B + u", ode = "0" }, B = { initial = "twice", ode = "1" } }
        define.twice = "2*k"
        parameters.k = 3
        inputs.u = {}
    """)
    assert ho.Model.from_toml(model.to_toml()) == model
    table = at([0, 1], u=[10, 20])
    assert ho.predict(model, table)[["A", "B"]].to_numpy() == pytest.approx(np.array([[16, 6], [16, 7]]))
    assert ho.predict(model, table.assign(B_initial=1))["A"].tolist() == pytest.approx([11, 11])
    assert ho.predict(model, table.assign(k_initial=1))["A"].tolist() == pytest.approx([12, 12])


@pytest.mark.parametrize("method", [None, "collocation", "shooting"])
def test_training_follows_a_start_formula_and_timed_events(method):
    model = decay(AT_TIMES, '"2*c"', k=0.3, c=3, estimate=True)
    fit = ho.fit(model, at(TIMES, S=dosed(TIMES, start=8)), **({"method": method} if method else {}))
    assert fit.record.system.parameters == pytest.approx([0.5, 4], rel=2e-3)
    assert fit.predict(at(TIMES))["S"].to_numpy() == pytest.approx(dosed(TIMES, start=8), rel=2e-3)


def test_the_interval_of_a_start_is_that_of_its_parameter():
    noise = 0.01 * np.random.default_rng(0).standard_normal(len(TIMES))
    fit = ho.fit(decay(initial='"2*c"', c=3, estimate=True), at(TIMES, S=8 * np.exp(-TIMES / 2) + noise))
    draws = fit.sample(at([0, 1]), draws=200).query("time == 0")["S"]
    sd = fit.parameters()["sd"].iloc[1]
    assert 1.5 * sd < draws.std() < 4 * sd


@pytest.mark.parametrize(("when", "seen"), [("t > 2", 1), ("t >= 2", 5), ("dose > 0", 5), ("t > own", 1)])
def test_a_row_at_the_instant_sees_the_event_if_its_condition_holds_there(when, seen):
    model = ho.Model.from_toml(f"""
        states.S = {{ initial = 1, ode = "0" }}
        inputs = {{ dose = {{}}, own = {{}} }}
        events = [{{ when = "{when}", set = {{ S = "S + 4" }} }}]
    """)
    table = at([0, 2, 3], dose=[0, 1, 1], own=2)
    assert ho.predict(model, table)["S"].tolist() == pytest.approx([1, seen, 5])
    assert ho.predict(model, table[:2])["S"].tolist() == pytest.approx([1, seen])


def test_a_threshold_repeats_a_batch_between_two_rows():
    times = np.array([0, 20.0])
    assert ho.predict(decay(AT_LEVEL), at(times))["S"].to_numpy() == pytest.approx(refilled(times), rel=1e-6)


@pytest.mark.parametrize("scheme", [RUNGE_KUTTA, ROSENBROCK])
def test_fixed_steps_have_the_derivative_of_a_threshold_event(scheme):
    stepper, start, p = stepper_of(decay(AT_LEVEL, estimate=True), 8, scheme)
    states, slopes = stepper.runs.sensitivities(start, p)
    assert states[:, 0] == pytest.approx(refilled(TIMES), rel=1e-4)
    by_k = (refilled(TIMES, k=0.5 + 1e-7) - refilled(TIMES)) / 1e-7
    by_c = (refilled(TIMES, c=4 + 1e-7) - refilled(TIMES)) / 1e-7
    assert slopes[:, 0, 1:] == pytest.approx(np.c_[by_k, by_c], rel=1e-3, abs=1e-6)
    gradient = stepper.runs.gradient(stepper.runs.trace(start, p), p, np.ones_like(states))[1]
    assert gradient == pytest.approx([by_k.sum(), by_c.sum()], rel=1e-3)


def test_training_through_a_threshold_event():
    model, data = decay(AT_LEVEL, k=0.48, c=3.8, estimate=True), at(TIMES, S=refilled(TIMES))
    fit = ho.fit(model, data)
    assert fit.record.system.parameters == pytest.approx([0.5, 4], rel=2e-3)
    with pytest.raises(ho.InputError, match="collocation cannot follow the event 'refill'"):
        ho.fit(model, data, method="collocation")
    with pytest.raises(ho.InputError, match="an update cannot follow the event 'refill'"):
        fit.predict(data, update=True)


def test_events_read_the_values_from_before_and_set_each_other_off():
    model = ho.Model.from_toml("""
        volume.initial = 1
        species = { A = 1, B = 2, C = 0 }
        feeds.F.composition.C = 10
        events = [
            { when = "C > 4", set = { A = "B" } },
            { when = "C > 4", set = { B = "A" } },
            { when = "A > B", set = { V = 0.5 } },
        ]
    """)
    for table in (at([0, 1, 2], F_bolus=[0, 1, 0]), at([0, 2 / 3 + 1e-6, 2], F=[1, 0, 0])):
        end = ho.predict(model, table).iloc[-1]
        assert (end["A"] / end["B"], end["V"]) == pytest.approx((2, 0.5), rel=1e-4)


def test_a_design_decides_through_a_start_formula_and_timed_events():
    model = decay(AT_TIMES, '"2*c"')
    plan = ho.optimize(model, ho.Problem(maximize="S - 0.5*c^2", horizon=6, controls={"c": [0, 5]}), starts=1)
    best = dosed(6, c=1, start=2)
    assert plan.objective == pytest.approx(best**2 / 2, rel=1e-4)
    assert ho.predict(model, plan.recipe)["S"].iloc[-1] == pytest.approx(best**2, rel=1e-3)
    with pytest.raises(ho.InputError, match="a design cannot follow the event 'refill'"):
        ho.optimize(decay(AT_LEVEL), ho.Problem(maximize="S", horizon=6, controls={"c": [2, 5]}))


@pytest.mark.study
@pytest.mark.parametrize(
    ("model", "exact"),
    [(decay(AT_TIMES, '"2*c"'), dosed(6, c=5, start=10)), (decay(AT_LEVEL), refilled(6, c=5))],
)
def test_a_changed_parameter_moves_starts_and_events(model, exact):
    found = ho.whatif(model, at([0, 6]), "c=5")
    assert found.table["changed"].iloc[-1] == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"initial": '"2*S"'}, "circular"),
        ({"initial": '"2*q"'}, "S: initial: unknown name 'q'"),
        ({"more": "events = [{ at = 1, set = { k = 1 } }]"}, "k is a parameter"),
        ({"more": "events = [{ set = { S = 1 } }]"}, "either a condition in when, or times in at"),
        ({"initial": '"log(-c)"'}, "'S' starts at log"),
        ({"more": 'events = [{ at = 1, set = { S = "log(-c)" } }]'}, "leave S with no finite value"),
        ({"more": 'inputs.u = {}\nevents = [{ when = "S < u", set = { S = 9 } }]'}, "'u', which steps"),
        (
            {"more": 'events = [{ when = "S < 3", set = { S = 9 } }, { when = "S > 8", set = { S = 1 } }]'},
            "again and again",
        ),
    ],
)
def test_what_cannot_be_is_named(keys, message):
    with pytest.raises(ho.HybridoptError, match=message):
        ho.predict(decay(**keys), at([0, 1, 2], **({"u": [1, 2, 2]} if "u" in message else {})))
