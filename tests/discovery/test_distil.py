"""`distil` on processes whose laws are known."""

import functools
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import MONOD, design, fitted, monod, shared, simulated

import hybridopt as ho
from hybridopt.discovery.distilling.distil import _at_fitted_values
from hybridopt.discovery.distilling.judging import Judge
from hybridopt.discovery.distilling.laws import SHAPES, Law, Variable, factors_of
from hybridopt.discovery.distilling.screening import Screen
from hybridopt.discovery.screening import split
from hybridopt.model.categories import with_categories
from hybridopt.model.expressions import evaluate

pytestmark = pytest.mark.filterwarnings("ignore:.*leaves the region")


@functools.cache
def found():
    return ho.distil(fitted(), simulated())


def variables(seed=0):
    rng = np.random.default_rng(seed)
    cells = Variable("X", "concentration", rng.uniform(0.5, 9, 60))
    return [
        Variable("S", "concentration", rng.uniform(0, 20, 60), biomass=cells),
        Variable("T", "temperature", rng.uniform(25, 40, 60), kelvin=273.15),
        Variable("a - b", "other", rng.uniform(-1, 1, 60)),
        Variable("on", "switch", rng.integers(0, 2, 60) * 1.0),
        cells,
    ]


@settings(max_examples=3)
@given(st.integers(0, 100))
def test_each_factor_is_written_as_it_is_screened(seed):
    own = variables(seed)
    at = {variable.text: variable.values[0] for variable in own} | {"a": own[2].values[0], "b": 0.0}
    factors = factors_of(own)
    assert {factor.shape for factor in factors} == set(SHAPES)
    for factor in factors:
        values = [constant.guesses[-1] for constant in factor.constants]
        text, constants = Law([(factor,)], np.array([2.0, *values])).written("r", lambda name, _: name)
        written = evaluate(text, at | {name: constant.guesses[0] for name, constant in constants.items()})
        assert float(written) == pytest.approx(2 * factor.shape.function(factor.variable, *values)[0])


def test_the_screening_recovers_an_activation_energy():
    own = variables()
    values = (
        0.3
        * own[0].values
        / (2 + own[0].values)
        * np.exp(-60e3 / 8.314 * (1 / (own[1].values + 273.15) - 1 / 305))
    )
    best = Screen(own, values, 0.002 + 0 * values).shortlist(1)[0]
    assert best.form == "Arrhenius in T × Monod in S" and sorted(best.values[1:]) == pytest.approx(
        [2, 60], rel=1e-3
    )


@pytest.mark.parametrize(
    ("rate", "form"),
    [
        (lambda mu: 0.015 * 0.006 / (0.006 + mu), "inhibition in mu"),
        (lambda mu: 0.015 * mu / (0.006 + mu), "Monod in mu"),
        (lambda mu: 0.3 * mu, "a yield on mu"),
    ],
)
def test_a_rate_may_fall_with_the_growth_rate_or_saturate_in_it(rate, form):
    substrate = variables()[0]
    growth = Variable("mu", "rate", np.random.default_rng(1).uniform(0.001, 0.04, 60))
    best = Screen([substrate, growth], rate(growth.values), np.full(60, 1e-4)).shortlist(1)[0]
    _, constants = best.written("kd", lambda name, _: name)
    assert best.form == form and ("alpha_kd" in constants) == ("yield" in form)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:the data do not determine", "ignore:the law for .* does not enforce")
def test_the_law_of_growth_does_not_take_up_the_error_of_a_death_rate():
    plant = ho.Model.from_toml("""
    species = { X = { min = 0 }, D = { min = 0, initial = 0 }, S = { min = 0 }, L = { min = 0 } }
    define = { mu = "0.4*S/(3 + S)*20/(20 + L)", kd = "0.12*0.05/(0.05 + mu)" }
    reactions = [
        { rate = "mu*X", stoichiometry = { X = 1, S = -4, L = 5 } },
        { rate = "kd*X", stoichiometry = { X = -1, D = 1 } },
    ]
    observe = { X.sd = 0.02, D.sd = 0.02, S.sd = 0.1, L.sd = 0.1 }
    """)
    plan = pd.concat(
        pd.DataFrame(
            {"run": f"{s} {l}", "time": np.arange(17.0), "X_initial": 0.3, "S_initial": s, "L_initial": l}
        )
        for s in (6, 14, 25)
        for l in (0, 12)
    )
    runs = ho.simulate(plant, plan)
    laws = ho.distil(ho.fit(plant.hybrid(learn=["mu", "kd"], inputs=["S", "L"]), runs), runs).laws
    forms = laws.query("tied").groupby("rate")["form"].agg(list)
    assert "Monod in S × inhibition in L" in forms["mu"] and "inhibition in mu" in forms["kd"]


@pytest.mark.study
def test_monods_law_is_found_and_holds_beyond_the_data():
    result = found()
    assert result.laws["form"][0] == "Monod in S" and not result.model.learn
    for name, true in (("mu_max", 0.4), ("K_S", 5.0)):
        row = result.parameters().loc[name]
        assert row["lower"] < true < row["upper"] and result.model.parameters[name].value == row["value"]
    np.testing.assert_allclose(result.curves["law"], monod(result.curves["input S"]), atol=0.01)
    far = design(1).assign(S_initial=40.0)
    np.testing.assert_allclose(result.predict(far)["X"], ho.predict(MONOD, far)["X"], rtol=0.06)


def test_the_result_goes_everywhere(tmp_path):
    found().save(tmp_path / "fit.json")
    expected = found().predict(design())
    pd.testing.assert_frame_equal(ho.load(tmp_path / "fit.json").predict(design()), expected)
    np.testing.assert_allclose(
        ho.predict(ho.Model.from_toml(found().model_text()), design())["X"], expected["X"], rtol=1e-5
    )
    assert ho.plot(found(), kind="laws").axes
    with pytest.raises(ho.InputError, match="nothing to distil"):
        ho.distil(found(), simulated())


@pytest.mark.study
def test_a_yield_is_found_and_a_wave_stays_learned():
    plant = ho.Model.from_toml("""
    species = { X = {}, P = 0, W = 0 }
    define = { mu = "0.4*(1 - X/9)", q = "0.5*mu + 0.05", w = "sin(1.2*t)" }
    reactions = [{ rate = "X", stoichiometry = { X = "mu", P = "q" } }, { rate = "w", stoichiometry = { W = 1 } }]
    observe = { X = { sd = 0.05 }, P = { sd = 0.05 }, W = { sd = 0.05 } }
    """)
    starts = pd.concat(
        pd.DataFrame({"run": str(x), "time": np.arange(13.0), "X_initial": x}) for x in (0.3, 1, 3)
    )
    runs = ho.simulate(plant, starts)
    model = plant.hybrid(learn=["mu", "q"], inputs="X").hybrid(learn="w", inputs="t", learner=ho.MLP([6]))
    result = ho.distil(ho.fit(model, runs, decay=0.01, method="lm"), runs)
    assert list(result.model.variables.outputs) == ["w"] and "w stays learned" in repr(result)
    forms = result.laws.query("tied").groupby("rate")["form"].agg(list)
    assert forms["mu"][0] == "logistic in X"
    assert {"Luedeking-Piret or maintenance on mu", "logistic in X"} & set(forms["q"])


def test_laws_that_the_runs_cannot_tell_apart_are_tied():
    plan = design(3).assign(S_initial=40.0, F=0.0).query("time <= 3")
    runs = ho.simulate(MONOD, plan)
    laws = ho.distil(ho.fit(replace(fitted().model, name="short"), runs), runs).laws
    assert laws["tied"].sum() > 1 and found().laws["tied"].sum() < len(found().laws)


def test_the_command(cli):
    fitted().save("fit.json")
    simulated().to_frame().to_csv("runs.csv", index=False)
    status, out, _ = cli("distil", "fit.json", "runs.csv", "--out", "out")
    assert status == 0 and "Monod in S" in out and "<mfrac>" in Path("out/report.html").read_text()
    assert not ho.Model.load("out/model.toml").learn
    assert cli("distil", "fit.json", "runs.csv", "--out", ".")[0] == 1


BATCH = """
species.X = { initial = %s, estimate_initial = true }
inputs.I = {}
observe.X = { sd = 0.01, relative_sd = 0.02 }
reactions = [{ rate = "mu*X", stoichiometry = { X = 1 } }]
"""


@pytest.mark.study
def test_the_model_has_the_fitted_start_and_a_lost_bound_is_named():
    plant = ho.Model.from_toml(BATCH % 0.35 + 'define.mu = "0.4*(1 - I/10)"')
    plan = pd.concat(pd.DataFrame({"run": str(x), "time": np.arange(9.0), "I": x}) for x in (0, 2, 4, 6, 8))
    runs = ho.simulate(plant, plan)
    learner = 'learn.k = { inputs = ["I"], outputs = [{ name = "mu", min = 0 }] }'
    with pytest.warns(ho.HybridoptWarning, match="does not enforce the min"):
        result = ho.distil(ho.fit(ho.Model.from_toml(BATCH % 0.2 + learner), runs), runs)
    new = pd.DataFrame({"time": [0, 8], "I": 3})
    stated = ho.predict(ho.Model.from_toml(result.model_text()), new)["X"]
    np.testing.assert_allclose(stated, result.predict(new)["X"], rtol=1e-6)
    assert stated[0] == pytest.approx(0.35, rel=0.03)


@given(st.permutations("aaabbbcccd"))
@settings(max_examples=10)
def test_every_fold_is_fitted_on_every_category(strains):
    model = ho.Model.from_toml(
        BATCH % 1 + 'inputs.strain = {}\nlearn.k = { inputs = ["strain"], outputs = ["mu"] }'
    )
    tables = [
        pd.DataFrame({"run": str(k), "time": [0, 1], "I": 0, "X": [1, 2], "strain": own})
        for k, own in enumerate(strains)
    ]
    runs = ho.read_runs(pd.concat(tables))
    model = with_categories(model, runs)
    experiments, tests = split(model, runs, None)
    folds = Judge(SimpleNamespace(model=model), experiments, tests).folds
    strains = [strains[int(run.name)] for run in experiments]
    assert all({strains[k] for k in training} == set("abcd") for training, _ in folds)
    assert sorted(k for _, test in folds for k in test) == list(range(10))
    assert all(strains[k] == "d" for training, test in folds for k in set(training) & set(test))


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:the data do not determine")
def test_a_law_cannot_win_by_explaining_each_run_with_the_noise_of_its_start():
    """A growth law that is unstable in the product fits these runs well, and gives a new one five times its biomass."""
    folder = shared("measured") / "plasmid"
    table = pd.read_csv(folder / "runs.csv")
    is_new = table["run"].isin(["exp1", "exp4", "exp7"])
    hybrid = ho.fit(ho.Model.load(folder / "model.toml"), table[~is_new])
    predicted = ho.distil(hybrid, table[~is_new]).predict(table, intervals=False)
    np.testing.assert_allclose(predicted["X"], table["X"], rtol=0.2)


def test_a_constant_that_ends_just_past_its_bound_is_written_at_the_bound():
    record = found().record
    least = record.model.variables.estimated["K_S"].min
    is_it = np.array(list(record.model.variables.estimated)) == "K_S"
    values = np.where(is_it, np.nextafter(least, 0), record.system.parameters)
    written = _at_fitted_values(replace(record, system=replace(record.system, parameters=values)))
    assert written.model.parameters["K_S"].value == least


def test_the_laws_are_not_lost_if_ipopt_cannot_finish_their_fit(monkeypatch):
    def only_lm(source, runs, method=None):
        if method != "lm":
            raise ho.SolveError("IPOPT gave up.")
        return ho.fit(source, runs, method=method)

    expected = found()
    monkeypatch.setattr(sys.modules[ho.distil.__module__], "fit_model", only_lm)
    law = ho.distil(fitted(), simulated())
    assert law.converged and law.message.startswith("Levenberg")
    assert law.record.wsse == pytest.approx(expected.record.wsse, rel=0.01)


@pytest.mark.parametrize(("top", "least"), [(1e-6, 10), (20, 30), (1e10, 10)])
def test_a_hill_exponent_may_be_steep_but_its_powers_stay_finite(top, least):
    substrate = Variable("S", "concentration", np.linspace(0, top, 9))
    hill = next(own for own in factors_of([substrate]) if own.shape.name == "Hill")
    record = fitted().record
    choice = dict.fromkeys(record.model.variables.outputs, Law([(hill,)], np.array([0.3, top / 2, 2.0])))
    written, _ = Judge(record, []).written(choice)
    limit = written.parameters["n_S"].max
    assert limit >= least and 0 < (10.0 * top) ** (2 * limit) < np.inf


@pytest.mark.parametrize(("error", "is_named"), [(0.93, True), (2.0, False)])
def test_a_law_that_loses_only_from_the_first_rows_is_named(error, is_named):
    rows = {"form": ["learned", "Monod in S"], "error": [0.9, error], "first_row_error": [1.6, 2.7]}
    text = replace(found(), laws=pd.DataFrame(rows).assign(rate="mu")).findings[0]
    assert text.startswith("mu stays learned") and ("Monod in S fits about as well" in text) == is_named
