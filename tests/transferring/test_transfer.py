from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import hybridopt as ho
from hybridopt.transferring.evidence import Block, Kind, most_probable

VESSEL = """
time_unit = "h"
volume = { unit = "L" }
species = { X = {}, S = { min = 0 }, P = { initial = 0 } }
feeds.F.composition.S = 100
reactions = [{ rate = "X", stoichiometry = { X = "mu", S = "-v", P = "q" } }]
observe.X = { sd = 0.02, relative_sd = 0.02 }
observe.S = { sd = 0.05, relative_sd = 0.02 }
observe.P = { sd = 0.02, relative_sd = 0.02 }
"""
PLANT = ho.Model.from_toml(
    VESSEL
    + """
parameters.mu_max = { value = 0.25, min = 0, estimate = true }
parameters.q_max = { value = 0.06, min = 0, estimate = true }
parameters.K = { value = 1.5, min = 0, estimate = true }
parameters.k_P = 0
define = { mu = "mu_max*S/(K + S)/(1 + k_P*P)", v = "2*mu", q = "q_max*S/(K + S)" }
"""
)
KINETICS = (
    'learn.k = { learner = { type = "mlp", hidden = [3] }, inputs = ["S"], outputs = ["mu", "v", "q"] }\n'
)
HYBRID = ho.Model.from_toml(VESSEL + KINETICS)
SLOWER = {"mu_max": 0.2, "q_max": 0.09}


def runs(count, seed, plant=PLANT, litres=1, **clone):
    time = np.arange(0.0, 21, 2)
    rates = np.linspace(0.015, 0.05, count) if count > 1 else [0.03]
    recipes = [
        pd.DataFrame({"run": f"{seed}-{k}", "time": time, "F": litres * rate * (time >= 4)})
        for k, rate in enumerate(rates)
    ]
    table = pd.concat(recipes).assign(X_initial=1, S_initial=8, V_initial=litres)
    return ho.simulate(plant.with_parameters(**clone), table, seed=seed).to_frame()


def error(fit, table, names="XSP"):
    true = table[[f"{name}_true" for name in names]].to_numpy()
    return np.sqrt(
        np.mean(((fit.predict(table, intervals=False)[list(names)] - true) / true.std(axis=0)) ** 2)
    )


@pytest.fixture(scope="module")
def old():
    return ho.fit(HYBRID, runs(6, 0), method="lm")


@pytest.fixture(scope="module")
def mechanistic():
    return ho.fit(PLANT, runs(4, 0), method="lm")


@pytest.fixture(scope="module")
def carried(old):
    return ho.transfer(old, runs(2, 1, **SLOWER))


pytestmark = pytest.mark.filterwarnings("ignore:.*leaves the region seen in training")


def test_the_sds_maximise_the_marginal_likelihood():
    rng = np.random.default_rng(0)
    slopes = rng.normal(size=(60, 20))
    errors = slopes @ rng.normal(0, 3, 20) + rng.normal(0, 0.5, 60)
    effects, noise = Block(Kind("effects", 1, 30)), Block(Kind("noise", 1, 30))
    found = most_probable(errors, slopes, [effects] * 20, [noise] * 60)

    def likelihood(a, b):
        return multivariate_normal(cov=a**2 * slopes @ slopes.T + b**2 * np.eye(60)).logpdf(errors)

    a, b = found[effects], found[noise]
    assert likelihood(a, b) > max(
        likelihood(a * f, b * g) for f, g in [(1.03, 1), (0.97, 1), (1, 1.03), (1, 0.97)]
    )


def test_it_finds_the_levels_and_beats_both_rivals(old, carried):
    changes = carried.changes
    assert (
        changes["factor"].tolist() == pytest.approx([0.8, 0.8, 1.5], rel=0.06)
        and changes["shape"].max() < 0.1
    )
    assert (changes["lower"] < [0.8, 0.8, 1.5]).all() and (changes["upper"] > [0.8, 0.8, 1.5]).all()
    test = runs(5, 2, **SLOWER)
    assert error(carried, test) < 0.1 * error(old, test)
    assert carried.comparison["the result"] < min(carried.comparison[["the old fit", "the new runs alone"]])
    assert carried.score(test, by=(), intervals=True)["coverage"][0] > 0.88
    assert "What clearly changed: mu × 0.8" in carried.message and carried.training_runs == ["1-0", "1-1"]


def test_it_is_saved_and_exported(carried, tmp_path):
    carried.save(tmp_path / "fit.json")
    loaded = ho.load(tmp_path / "fit.json")
    test = runs(1, 2, **SLOWER)
    pd.testing.assert_frame_equal(loaded.predict(test), carried.predict(test))
    pd.testing.assert_frame_equal(loaded.changes, carried.changes)
    assert isinstance(loaded, ho.Transfer) and ho.Model.from_toml(loaded.model.to_toml()) == loaded.model
    assert "mu_level" in ho.export(loaded, tmp_path / "model.py")[0].read_text()


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::hybridopt.HybridoptWarning")
def test_it_goes_everywhere(carried):
    test = runs(1, 2, **SLOWER)
    problem = ho.Problem(maximize="P*V", horizon=20, intervals=2, controls={"F": (0, 0.05)})
    plan = ho.optimize(carried, problem, starts=1)
    end = ho.predict(PLANT.with_parameters(**SLOWER), plan.recipe).iloc[-1]
    assert plan.interval[0] < end["P"] * end["V"] < plan.interval[1]
    assert len(ho.propose(carried, problem, runs=2).runs) == 2
    assert error(carried, test) > 0 and carried.predict(test, update=True)["known"].all()
    assert ho.whatif(carried, test, "F*1.1").summary["difference"][0] > 0
    again = ho.transfer(carried, runs(1, 3, mu_max=0.2, q_max=0.045))
    assert again.changes.loc["q", "factor"] == pytest.approx(0.5, rel=0.08)
    assert ho.fit(carried, runs(3, 4, **SLOWER), method="lm").wsse(test) < 3


def test_a_mechanistic_fit_finds_the_constant_that_changed(mechanistic):
    found = ho.transfer(mechanistic, runs(1, 1, K=4.5))
    assert found.parameters()["value"].tolist() == pytest.approx([0.25, 0.06, 4.5], rel=0.12)
    assert found.way == "adapted" and "not validated" in found.message and found.evidence.empty


@pytest.mark.study
def test_a_mechanism_that_the_old_runs_lack_is_found(old):
    found = ho.transfer(old, runs(2, 1, k_P=0.3))
    test = runs(5, 2, k_P=0.3)
    assert error(found, test) < 0.15 * error(old, test)
    assert found.changes.loc["mu", "shape"] > 0.1 > found.changes.loc["q", "shape"]


@pytest.mark.study
def test_a_second_transfer_does_not_claim_the_first_ones_shape(mechanistic):
    first = ho.transfer(mechanistic, runs(1, 1, k_P=0.3))
    second = ho.transfer(first, runs(1, 2, k_P=0.3, q_max=0.09))
    assert first.changes["shape"].max() > 0.1 > second.changes["shape"].max()


def test_the_new_runs_may_have_another_scale_another_feed_and_fewer_variables(old):
    def refed(model):
        return ho.Model.from_toml(model.to_toml().replace('"100"', '"150"'))

    new, test = (runs(count, seed, refed(PLANT), litres=200, mu_max=0.2) for count, seed in ((1, 1), (4, 2)))
    assert refed(PLANT) != PLANT
    with pytest.warns(ho.HybridoptWarning, match="no start value of 'S', so it is 8"):
        found = ho.transfer(old, new.drop(columns=["S", "S_initial"]), model=refed(HYBRID))
    assert error(found, test, "XP") < 0.1


@pytest.mark.study
def test_the_new_models_formulas_for_its_feed_and_its_start_values_count():
    def vessel(strength, start, ode="X", **parameters):
        return replace(
            PLANT,
            define={**PLANT.define, "S_feed": str(strength)},
            feeds={"F": {"composition": {"S": "S_feed"}}},
            states={"Z": {"initial": start, "ode": ode}},
            parameters={**PLANT.parameters, **parameters},
        )

    old = ho.fit(vessel(100, 0), runs(2, 0, vessel(100, 0)), method="lm")
    with pytest.warns(ho.HybridoptWarning) as caught:
        found = ho.transfer(old, runs(1, 1, vessel(150, 5)), model=vessel(150, 5, "2*X", K=3.0))
    assert [str(own.message)[:24] for own in caught] == [
        "the fit estimated K, so ",
        "the new model's ode of Z",
    ]
    test = runs(3, 2, vessel(150, 5))
    assert error(found, test) < 0.05 and found.predict(test)["Z"].iloc[0] == 5
    assert found.way == "old"


def test_a_run_without_readings_is_no_test_and_an_old_run_is_named(mechanistic):
    planned = runs(1, 2).assign(X=np.nan, S=np.nan, P=np.nan)
    with pytest.warns(ho.HybridoptWarning, match="leaves out '2-0'"):
        found = ho.transfer(mechanistic, pd.concat([runs(1, 1, **SLOWER), planned]).drop(columns="P"))
    assert found.evidence.empty and "not validated" in found.message
    assert "no readings of P, so the old fit stands in" in found.message
    with pytest.warns(ho.HybridoptWarning, match="trained on 'again', so those readings count twice"):
        ho.transfer(mechanistic, runs(4, 0).query("run == '0-1'").assign(run="again"))


@pytest.mark.study
def test_one_run_that_a_corrected_old_fit_predicts_better_gets_a_warning():
    model = replace(PLANT, define={**PLANT.define, "q": "q_max"}, discrepancy=["P"])
    old = ho.fit(model, runs(5, 0), method="lm")
    found = ho.transfer(old, runs(1, 7))
    assert found.way == "old" and error(found, runs(3, 2)) == pytest.approx(error(old, runs(3, 2)))


@pytest.mark.study
def test_more_runs_of_a_known_group_show_no_change_and_no_gain():
    known = pd.concat([runs(2, 0).assign(clone="A"), runs(2, 5, mu_max=0.3).assign(clone="B")])
    old = ho.fit(replace(PLANT, inputs={"clone": {"group": True}}), known, method="lm")
    with pytest.warns(ho.HybridoptWarning, match="has not seen clone 'A'"):
        faster = ho.transfer(old, runs(6, 8, mu_max=0.33).assign(clone="B"))
    found = ho.transfer(old, runs(2, 8, mu_max=0.3).assign(clone="B"))
    assert (faster.way, found.way) == ("mixed", "old")
    assert found.groups["value"].tolist() == pytest.approx(old.groups["value"].tolist(), rel=0.03)


@pytest.mark.study
def test_a_result_at_harvest_that_changed_is_named_on_two_processes_too():
    def harvested(table, intercept):
        return table.assign(titre=(intercept + 3 * table["X_true"]).where(table["time"] == 20))

    model = ho.Model.from_toml(f'{PLANT.to_toml()}\n[harvest.titre]\ninputs = ["X"]\nsd = 1')
    old = ho.fit(model, harvested(runs(5, 0), 20), method="lm")
    found, again = (ho.transfer(old, harvested(runs(2, 1), 35), jobs=jobs) for jobs in (1, 2))
    assert found.changes.loc["titre_intercept", "lower"] > 1 and "titre_intercept ×" in found.message
    pd.testing.assert_frame_equal(found.changes, again.changes)


@pytest.mark.parametrize("kind", [pytest.param("categorical", marks=pytest.mark.study), "group"])
def test_a_label_that_training_has_not_seen_is_the_new_group(kind):
    kinetics = KINETICS.replace('["S"]', '["S", "clone"]') if kind == "categorical" else KINETICS
    model = ho.Model.from_toml(f"{VESSEL}{kinetics}inputs.clone.{kind} = true")
    known = pd.concat([runs(3, 0).assign(clone="A"), runs(3, 5, mu_max=0.28).assign(clone="B")])
    old = ho.fit(model, known, method="lm")
    found = ho.transfer(old, runs(1, 1, **SLOWER).assign(clone="C"))
    assert error(found, runs(4, 2, **SLOWER).assign(clone="C")) < 0.1
    with pytest.raises(ho.InputError, match="one new group"):
        ho.transfer(old, pd.concat([runs(1, 1).assign(clone="C"), runs(1, 2).assign(clone="D")]))


@pytest.mark.study
def test_an_old_fit_that_does_not_help_is_named_and_does_no_harm():
    rising = ho.Model.from_toml("""
        states.y = { initial = 0, ode = "r" }
        inputs.u = {}
        learn.k = { learner = { type = "mlp", hidden = [4] }, inputs = ["t", "u"], outputs = ["r"] }
        observe.y.sd = 0.01
    """)

    def made(law, seed):
        plant = replace(rising, learn={}, define={"r": law})
        recipes = [
            pd.DataFrame({"run": f"{seed}{u}", "time": np.arange(13) / 2, "u": u}) for u in (1, 1.2, 1.4, 1.6)
        ]
        return ho.simulate(plant, pd.concat(recipes), seed=seed).to_frame()

    old = ho.fit(rising, made("0.001*u", 0), method="lm")
    new = made("u*(t - 3)", 1)
    with pytest.warns(ho.HybridoptWarning, match="does not help|no gain"):
        found = ho.transfer(old, new)
    assert error(found, new, "y") < 1.1 * error(ho.fit(rising, new), new, "y") + 0.01


def test_bad_input_is_named(old):
    with pytest.raises(ho.InputError, match="Fit it"):
        ho.transfer(HYBRID, runs(1, 1))
    with pytest.raises(ho.InputError, match="no measurement after their start"):
        ho.transfer(old, runs(1, 1).drop(columns=["X", "S", "P"]))
    with pytest.raises(ho.InputError, match="nothing to adapt"):
        known = {name: entry.value for name, entry in PLANT.parameters.items()}
        ho.transfer(ho.fit(replace(PLANT, parameters=known), runs(1, 0)), runs(1, 1))
    with pytest.raises(ho.InputError, match="the same ones"):
        ho.transfer(old, runs(1, 1), model=ho.Model.from_toml(VESSEL + KINETICS + "states.Z = { ode = '1' }"))


def test_the_command_keeps_the_old_fit(cli, old, tmp_path):
    (tmp_path / "old").mkdir()
    old.save("old/fit.json")
    runs(2, 1, **SLOWER).to_csv("new.csv", index=False)
    status, _, messages = cli("transfer", "old/fit.json", "new.csv", "--out", "old")
    assert status == 1 and "one of the inputs" in messages
    status, out, _ = cli("transfer", "old/fit.json", "new.csv", "--test", "1-1", "--out", "new")
    assert status == 0 and "The old fit was adapted to the new run" in out
    assert (
        "What changed" in (tmp_path / "new/report.html").read_text()
        and len(ho.load("new/fit.json").evidence) == 3
    )
