"""The search for a structure, on a simulated fed-batch whose true kinetics it is not told."""

import functools
import importlib
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from support import MONOD, design, simulated

import hybridopt as ho
from hybridopt.discovery import screening
from hybridopt.discovery.candidates import first_round, second_round
from hybridopt.discovery.process import Process
from hybridopt.results.predictor import experiments_of

pytestmark = pytest.mark.filterwarnings("ignore:.*leaves the region seen in training")
VESSEL = replace(MONOD, reactions=(), parameters={}, define={})
CHAIN = """
species = { A = {}, B = {}, C = {} }
observe = { A.sd = 0.01, B.sd = 0.01, C.sd = 0.01 }
"""


@functools.cache
def found():
    return ho.autofit(VESSEL, simulated(6))


def process_of(model, runs):
    return Process(model, experiments_of(model, runs))


def chain():
    """A -> B -> C with the rate constants 1 and 0.5, in closed form."""
    time = np.linspace(0, 5, 11)
    a = np.exp(-time)
    b = 2 * (np.exp(-0.5 * time) - a)
    return [pd.DataFrame({"time": time, "A": a, "B": b, "C": 1 - a - b}).mul([1, s, s, s]) for s in (1, 2, 3)]


@pytest.mark.study
def test_a_model_without_kinetics_predicts_a_new_run_to_within_the_noise():
    new = design(1).assign(run="new", F=0.015, X_initial=0.75, S_initial=10.0)
    truth = ho.predict(MONOD, new)
    predicted = found().predict(new)
    assert found().converged and found().beats_baseline and len(found().members) > 1
    assert np.abs(predicted["X"] - truth["X"]).max() < 0.15
    assert np.abs(predicted["S"] - truth["S"]).max() < 0.3
    assert truth["X"].between(predicted["X_lower"], predicted["X_upper"]).all()


def test_it_says_what_it_chose_and_how_the_others_fared():
    table = found().candidates
    assert table["structure"][0] in found().message and "X: biomass, S: substrate" in found().message
    assert (table["outcome"] == "chosen").sum() == len(found().members) < len(table)
    assert table["error"][0] == table.query("outcome in ['chosen', 'outdone']")["error"].min()
    assert ho.Model.from_toml(found().model_text()) == found().model


def test_the_result_obeys_the_balances():
    run = design(3).query("run == 'r3'")
    table = found().predict(run, intervals=False)
    np.testing.assert_allclose(table["V"], 1 + 0.04 * np.maximum(table["time"] - 2, 0), rtol=1e-6)
    assert table["S"].min() > -1e-6


def test_it_is_saved_optimised_exported_and_reported(tmp_path, monkeypatch):
    found().save(tmp_path / "fit.json")
    fit = ho.load(tmp_path / "fit.json")
    run = design(1).assign(F=0.02)
    expected = found().predict(run)
    pd.testing.assert_frame_equal(fit.predict(run), expected)
    pd.testing.assert_frame_equal(fit.candidates, found().candidates)

    problem = ho.Problem(
        maximize="X*V", horizon=8, intervals=2, controls={"F": (0, 0.04)}, initial={"X": 0.7, "S": 9}
    )
    plan = ho.optimize(fit, problem, starts=1)
    assert ho.predict(MONOD, plan.recipe).eval("X*V").iloc[-1] == pytest.approx(plan.objective, rel=0.03)

    ho.export(fit, tmp_path / "found_model.py")
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("found_model")
    start = [{"X": 0.5, "S": 6, "V": 1}[name[0]] for name in module.STATES]
    end = solve_ivp(module.rhs, (0, 8), start, args=([0.02],), method="LSODA", rtol=1e-9, atol=1e-11).y[:, -1]
    cells = [value for name, value in zip(module.STATES, end) if name.startswith("X")]
    assert len(cells) == len(fit.members) and np.mean(cells) == pytest.approx(
        expected["X"].iloc[-1], rel=1e-5
    )

    ho.write_report(fit, tmp_path / "report.html", simulated(6)[:2])
    assert "Structures" in (tmp_path / "report.html").read_text()


def test_what_only_some_members_have_is_refused_by_name(tmp_path):
    name = next(name for name in found().model.variables.outputs if name not in found().record.common)
    with pytest.raises(ho.InputError, match=f"{name} is not the same in all"):
        ho.optimize(found(), ho.Problem(maximize=name, horizon=8, controls={"F": (0, 0.04)}))
    with pytest.raises(ho.InputError, match="Export one member"):
        ho.export(found(), tmp_path / "rates.onnx")


def test_roles_and_a_conserved_total_are_read_from_the_data():
    process = process_of(ho.Model.from_toml(CHAIN), chain())
    assert process.roles == {"A": "substrate", "B": "by-product", "C": "product"}
    weights = np.array(list(process.balance.values()))
    np.testing.assert_allclose(weights / weights[0], 1, rtol=1e-6)


def test_a_stated_role_and_a_kept_reaction_hold_in_every_candidate():
    model = ho.Model.from_toml("""
    species = { A = {}, B = {}, C = { role = "by-product" } }
    parameters = { k = { value = 2, estimate = true }, price = 3 }
    define.worth = "price*C"
    reactions = [
        { rate = "k*A", stoichiometry = { A = -1, B = 1 }, keep = true },
        { rate = "0.1*B", stoichiometry = { B = -1, C = 1 } },
    ]
    observe = { A.sd = 0.01, B.sd = 0.01, C.sd = 0.01 }""")
    process = process_of(model, chain())
    first = first_round(process, [])
    candidates = first + second_round(process, [candidate.form for candidate in first if candidate.form], [])
    assert process.roles["C"] == "by-product" and first[0].model == model
    assert any("learned correction" in candidate.description for candidate in first)
    for candidate in candidates:
        assert model.reactions[0] in candidate.model.reactions and "worth" in candidate.model.define


def test_the_true_kinetics_win_and_a_failing_candidate_does_no_harm(monkeypatch):
    real = screening._predicted

    def failing(model, *arguments):
        if model.learn:
            raise ho.SolveError("it ran away.")
        return real(model, *arguments)

    monkeypatch.setattr(screening, "_predicted", failing)
    fit = ho.autofit(MONOD, simulated())
    assert fit.model == MONOD and fit.parameters()["value"]["mu_max"] == pytest.approx(0.4, rel=0.05)
    assert set(fit.candidates["outcome"][1:]) == {"failed"} and fit.candidates["note"][1] == "it ran away."


def test_it_says_when_nothing_beats_the_baseline():
    model = ho.Model.from_toml(
        'states.y.ode = "-k*y"\nparameters.k = { value = 1, estimate = true }\nobserve.y.sd = 0.1'
    )
    time = np.arange(10.0)
    noise = np.random.default_rng(0).normal(0, 0.1, (4, 10))
    runs = [pd.DataFrame({"time": time, "y": 2 + np.sin(time) + own}) for own in noise]
    with pytest.warns(ho.HybridoptWarning, match="no structure beats that baseline"):
        assert not ho.autofit(model, runs).beats_baseline


def test_bad_input_and_a_time_limit_that_allows_nothing():
    with pytest.raises(ho.InputError, match="needs two with measurements"):
        ho.autofit(VESSEL, simulated()[:1])
    with pytest.raises(ho.SolveError, match="time limit ran out"):
        ho.autofit(VESSEL, simulated(), time_limit=1e-6)


def test_the_commands(cli):
    model = ho.Model.from_toml(
        'states.A.ode = "-k*A"\nparameters.k = { value = 2, estimate = true }\nobserve.A.sd = 0.01'
    )
    model.save("model.toml")
    ho.read_runs(chain()).to_frame().to_csv("runs.csv", index=False)
    status, out, _ = cli("fit", "model.toml", "runs.csv", "--auto", "--out", "found")
    assert status == 0 and "chosen" in out and ho.load("found/model.toml").states == model.states
    assert ho.load("found/fit.json").parameters()["value"]["k"] == pytest.approx(1, rel=1e-4)
    assert cli("validate", "model.toml", "runs.csv", "--auto", "--out", "checked")[0] == 0
    assert (
        "takes no --starts"
        in cli("fit", "model.toml", "runs.csv", "--auto", "--starts", "3", "--out", "x")[2]
    )
    assert "one of the inputs" in cli("fit", "model.toml", "runs.csv", "--auto", "--out", ".")[2]


def with_hidden_product(**keys):
    """Growth also makes an unmeasured C, by a law that misses the saturation."""
    growth = replace(MONOD.reactions[0], rate="k*X*S", stoichiometry={"X": "1", "S": "-2", "C": "1"}, **keys)
    more = ho.Model.from_toml("species.C = 0\nparameters.k = { value = 0.03, estimate = true }")
    return replace(
        VESSEL, species={**VESSEL.species, **more.species}, parameters=more.parameters, reactions=[growth]
    )


@pytest.mark.long
def test_no_further_reaction_takes_the_flux_from_one_that_stays():
    table = ho.autofit(with_hidden_product(), simulated()).predict(design(1))
    np.testing.assert_allclose(table["C"], table["X"] - 0.5, atol=1e-4)


@pytest.mark.long
def test_it_warns_if_the_reactions_that_stay_need_help():
    model = with_hidden_product(keep=True)
    decay = replace(model.reactions[0], stoichiometry={"X": "-1", "S": "-1"})
    with pytest.warns(ho.HybridoptWarning, match="further ones act on X, S"):
        assert ho.autofit(replace(model, reactions=[decay]), simulated(3)).beats_baseline


def test_it_says_that_an_unmeasured_species_gets_no_reaction():
    model = ho.Model.from_toml(CHAIN.replace("C = {} }", "C = {}, D = 1 }"))
    with pytest.warns(ho.HybridoptWarning, match="No reaction acts on D"):
        ho.autofit(model, chain())
    with pytest.warns(ho.HybridoptWarning, match="no kinetics to fit.*--auto"):
        ho.fit(model, chain())


def test_a_species_that_never_changes_has_no_role():
    assert list(process_of(ho.Model.from_toml(CHAIN), [run.assign(C=0.0) for run in chain()]).roles) == [
        "A",
        "B",
    ]


@pytest.mark.study
@pytest.mark.parametrize("declared", ["inputs.T = {}", "parameters.T = { value = 1, per_run = true }"])
def test_a_condition_that_the_models_own_learner_leaves_out_is_found(declared):
    model = ho.Model.from_toml(f"""{declared}
    species.A = 0
    observe.A.sd = 0.01
    learn.own = {{ inputs = ["A"], outputs = ["r"] }}
    reactions = [{{ rate = "r", stoichiometry = {{ A = 1 }} }}]""")
    time = np.arange(5.0)
    runs = [pd.DataFrame({"time": time, "T": T, "A": T * time}) for T in (1, 2, 1.5, 3, 2.5, 1.2)]
    predicted = ho.autofit(model, runs).predict(pd.DataFrame({"time": time, "T": 2.8}))
    np.testing.assert_allclose(predicted["A"], 2.8 * time, rtol=0.03)


def test_a_species_that_differs_only_between_runs_is_an_input():
    time = np.arange(5.0)
    runs = [pd.DataFrame({"time": time, "I": dose, "A": dose * time}) for dose in (1, 2, 1.5, 3, 2.5, 1.2)]
    model = ho.Model.from_toml("species = { A = 0, I = {} }\nobserve = { A.sd = 0.01, I.sd = 0.01 }")
    predicted = ho.autofit(model, runs).predict(pd.DataFrame({"time": time, "I": 2.8}))
    assert predicted["A"].iloc[-1] == pytest.approx(11.2, rel=0.03)
