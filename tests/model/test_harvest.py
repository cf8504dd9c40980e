"""Results that are measured once per run, on a simulated cell culture."""

import io
import runpy

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import hybridopt as ho
from hybridopt.report.pages import report_html

CULTURE = """
time_unit = "d"
inputs = { T = {} }
species = { X = { min = 0 }, NH4 = { initial = 0, min = 0 } }
reactions = [
    { rate = "mu*exp(0.1*(T - 35))*X*(1 - X/15)", stoichiometry = { X = 1 } },
    { rate = "q*X", stoichiometry = { NH4 = 1 } },
]
observe = { X = { sd = 0.02, relative_sd = 0.04 }, NH4 = { sd = 0.1 } }
[parameters]
mu = { value = 0.5, estimate = true, min = 0 }
q = { value = 0.08, estimate = true, min = 0 }
"""
PLANT = ho.Model.from_toml(CULTURE).with_parameters(mu=0.6, q=0.1)


def model_with(entry, balances=CULTURE):
    return ho.Model.from_toml(f"{balances}\n[harvest]\n{entry}")


def rmse(a, b):
    return np.sqrt(np.mean((a - b) ** 2))


def campaign(count, seed):
    """The samples, the table of runs, and the true aggregates, which come from a quadrature of the plant's course."""
    rng = np.random.default_rng(seed)
    plans = []
    for k in range(count):
        time = np.arange(11.0)
        T = np.where(time < 4, rng.uniform(35, 37), rng.uniform(32, 37))
        plans.append(
            pd.DataFrame({"run": f"R{seed}_{k}", "time": time, "T": T, "X_initial": rng.uniform(0.2, 1)})
        )
    plan = pd.concat(plans, ignore_index=True)
    true = {}
    for (run, course), own in zip(ho.predict(PLANT, plan, times=201).groupby("run", sort=False), plans):
        exposure = np.sum(np.diff(course.time) * (course.NH4.to_numpy()[1:] + course.NH4.to_numpy()[:-1]) / 2)
        true[run] = 1.5 * np.exp(0.3 * (own["T"][:-1].mean() - 35)) + 0.1 * exposure
    samples = ho.simulate(PLANT, plan, seed=seed).to_frame().rename(columns={"time (d)": "time"})
    measured = np.array(list(true.values())) + rng.normal(0, 0.1, count)
    runs = pd.DataFrame({"run": list(true), "aggregates (%)": measured})
    return samples[["run", "time", "T", "X", "NH4"]], runs, pd.Series(true)


SAMPLES, RUNS, _ = campaign(12, 0)
MODEL = model_with('aggregates = { unit = "%", sd = 0.1, min = 0 }')


@pytest.fixture(scope="module")
def fit():
    return ho.fit(MODEL, [SAMPLES, RUNS])


def test_new_runs_are_predicted_and_the_kinetics_are_not_bent(fit):
    samples, runs, true = campaign(30, 1)
    table = fit.predict(samples).dropna(subset="aggregates").set_index("run")
    assert (table.time == 10).all() and len(table) == 30
    assert rmse(table.aggregates, true) < 0.3 * true.std()
    measured = runs.set_index("run")["aggregates (%)"]
    assert measured.between(table.aggregates_lower, table.aggregates_upper).mean() >= 0.85
    alone = ho.fit(ho.Model.from_toml(CULTURE), SAMPLES).parameters()
    assert (abs(fit.parameters().value[["mu", "q"]] - alone.value) < alone.sd).all()


def test_a_result_that_the_course_cannot_explain_stays_near_its_mean():
    noise = RUNS.assign(**{"aggregates (%)": np.random.default_rng(3).normal(4, 1, 12)})
    fit = ho.fit(MODEL, [SAMPLES, noise])
    table = fit.predict(campaign(10, 1)[0]).dropna(subset="aggregates")
    assert table.aggregates.std() < 0.6 and (table.aggregates_upper - table.aggregates_lower).min() > 3
    assert list(fit.parameters().value[["mu", "q"]]) == pytest.approx([0.6, 0.1], rel=0.03)


def test_summaries_agree_with_their_closed_forms():
    balances = 'states.X = { initial = 1, ode = "0.3*X" }\ninputs.T = {}'
    model = model_with('a = { value = "integral(X)" }\nb = { value = "mean(T*t) + X" }', balances)
    table = ho.predict(model, pd.DataFrame({"time": [0, 1, 4], "T": [2, 5, 5]}))
    assert list(table) == ["run", "time", "X", "a", "b"] and table[["a", "b"]][:2].isna().all(axis=None)
    assert list(table.iloc[-1][["a", "b"]]) == pytest.approx(
        [np.expm1(1.2) / 0.3, 38.5 / 4 + np.exp(1.2)], 1e-5
    )
    assert ho.predict(model, pd.DataFrame({"time": [0, 4], "T": 2}), times=[2]).a.isna().all()


def test_simulated_runs_have_one_value_of_it():
    model = model_with('a = { value = "mean(t)", sd = 0.01 }', 'states.X = { initial = 1, ode = "X" }')
    table = ho.simulate(model, pd.DataFrame({"time": [0, 1, 4]})).to_frame()
    assert list(table.a) == pytest.approx([np.nan, np.nan, 2], abs=0.05, nan_ok=True)
    assert ho.check(model, ho.simulate(model, table[["time"]])).runs["a"].tolist() == [1]


def test_the_file_stays_short_and_everything_reads_back(fit, tmp_path):
    text = MODEL.to_toml()
    assert 'inputs = ["mean(T)", "mean(X)", "mean(NH4)"]' in text and "integral" not in text
    for model in (MODEL, MODEL.with_parameters(aggregates_per_mean_T=0.3), MODEL.hybrid(correct="q")):
        assert ho.Model.from_toml(model.to_toml()) == model
    fit.save(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(ho.load(tmp_path / "fit.json").predict(SAMPLES), fit.predict(SAMPLES))
    builder = ho.ModelBuilder()
    builder.harvest("a", inputs=[builder.state("X", 1, ode="X"), "mean(X)"])
    assert list(builder.build().parameters) == ["a_intercept", "a_per_X", "a_per_mean_X"]


def test_every_layout_gives_one_reading_at_the_end(fit):
    repeated = SAMPLES.merge(RUNS)
    last = repeated.assign(**{"aggregates (%)": repeated["aggregates (%)"].where(repeated.time == 10)})
    runs = ho.read_runs(SAMPLES, RUNS)
    for data in (runs, repeated, last, runs.to_frame()):
        own = fit.compare(data).query("variable == 'aggregates'")
        assert (own.time == 10).all() and list(own.measured) == list(RUNS["aggregates (%)"])
    early, late = runs.split(at=5)
    assert "aggregates" not in set(fit.compare(early).variable)
    assert "aggregates" in set(fit.compare(late).variable)
    own = fit.compare([SAMPLES, RUNS.assign(aggregates_sd=0.7)]).query("variable == 'aggregates'")
    assert list(own.sd) == pytest.approx([0.7] * 12)


def test_draws_and_updates_have_it_at_harvest_alone(fit):
    run = campaign(1, 2)[0]
    so_far = run.assign(X=run.X.where(run.time < 5), NH4=run.NH4.where(run.time < 5))
    for table in (fit.sample(run, draws=5, noise=True), fit.predict(so_far, update=True)):
        assert (table.aggregates.notna() == (table.time == 10)).all()
        assert not [name for name in table if "integral" in name]


@pytest.mark.filterwarnings("ignore:an optimiser exploits")
def test_a_design_keeps_a_limit_on_it(fit):
    problem = ho.Problem.from_toml(
        'maximize = "integral(X)"\nhorizon = 10\nintervals = 4\ncontrols.T = [32, 37]\ninitial.X = 0.5\n'
        'at_end = ["aggregates <= 4"]'
    )
    plan = ho.optimize(fit, problem, starts=1)
    assert plan.constraints["met"].all()
    assert 3.9 < fit.predict(plan.recipe).aggregates.iloc[-1] <= 4
    assert ">integral_" not in report_html(plan) and list(fit.start_values) == ["X", "NH4"]


def test_a_category_gets_a_slope_for_each_kind():
    model = model_with("aggregates = { sd = 0.1 }", CULTURE.replace("T = {}", "T = {}, clone = {}"))
    runs = RUNS.assign(clone=["A", "B"] * 6)
    runs["aggregates (%)"] += [0, 1] * 6
    fit = ho.fit(model, [SAMPLES, runs])
    slopes = fit.parameters().value
    assert slopes.aggregates_per_mean_clone_B - slopes.aggregates_per_mean_clone_A == pytest.approx(
        1, abs=0.25
    )
    assert ho.Model.from_toml(fit.model.to_toml()) == fit.model


def test_a_state_that_is_measured_at_harvest_alone():
    balances = """
    species = { X = {} }
    states = { aggregates = { initial = 1, ode = "k" } }
    parameters = { k = { value = 0.1, estimate = true } }
    observe = { X = {}, aggregates = { sd = 0.1 } }
    """
    with pytest.warns(
        ho.HybridoptWarning, match=r"taken for its start value.*add 'aggregates' to \[harvest\]"
    ):
        ho.check(ho.Model.from_toml(balances), [SAMPLES, RUNS])
    with pytest.warns(ho.HybridoptWarning, match=r"is not used.*add 'aggregates' to \[harvest\]"):
        ho.check(
            ho.Model.from_toml(CULTURE.replace("observe = {", 'observe = { aggregates.value = "X",')),
            [SAMPLES, RUNS],
        )
    samples = SAMPLES.assign(X=1.0)
    fit = ho.fit(model_with("aggregates = {}", balances.replace("X = {}, a", "a")), [samples, RUNS])
    assert fit.parameters().value.k == pytest.approx((RUNS["aggregates (%)"].mean() - 1) / 10)
    assert fit.predict(samples).aggregates.notna().all()


@pytest.mark.parametrize(
    "entry, message",
    [
        ('a = { inputs = ["mean(Z)"] }', "harvest: a: unknown name 'Z'"),
        ('a = { value = "X", inputs = ["X"] }', "Keep one"),
        ('a = { value = "mean(integral(X))" }', "holds another integral"),
        ('X = { value = "mean(T)" }', r"variable of this name in \[species\]"),
        ("X = { sd = 3 }", r"under \[observe\] too"),
        ("a = { sd = -1 }", "harvest: a: sd"),
    ],
)
def test_wrong_entries_are_named(entry, message):
    with pytest.raises(ho.InputError, match=message):
        model_with(entry)


def test_a_regression_predicts_nothing_before_it_is_fitted():
    with pytest.raises(ho.InputError, match="no regression for 'aggregates' yet"):
        ho.predict(MODEL, SAMPLES)


def test_a_draft_takes_no_result_for_an_input():
    rng = np.random.default_rng(0)
    columns = "G0F", "final NH4", "Kappa", "harvest day"
    runs = RUNS.round(1).assign(**{name: rng.integers(10, 90, 12) for name in columns}, clone=["A", "B"] * 6)
    model = ho.draft([SAMPLES, runs])
    assert list(model.harvest) == ["aggregates", "G0F", "final_NH4"] and set(model.inputs) == {
        "T",
        "Kappa",
        "clone",
    }
    assert model.harvest["final_NH4"].value == "NH4" and "mean(clone)" in model.harvest["G0F"].inputs
    assert "Kappa (FILL IN: possibly a result" in repr(model)
    assert ho.Model.from_toml(model.to_toml()) == model and "intercept" not in model.to_toml()
    assert ho.check(model, [SAMPLES, runs]).runs["aggregates"].tolist() == [1] * 12


def test_a_draft_withdraws_a_harvest_bolus():
    rows = [
        f"{run},{t},{1 + t * k},{10 - t * k},14,{t % 2 * k},{t % 2 * k}"
        for k, run in enumerate("ab", 1)
        for t in range(5)
    ]
    header = "run,time (d),VCD (1e6 cells/mL),Glucose (g/L),Volume (mL),Harvest bolus (mL),Feed bolus (mL)"
    model = ho.draft(pd.read_csv(io.StringIO("\n".join([header, *rows]))))
    assert list(model.outflows) == ["Harvest_bolus"] and list(model.feeds) == ["Feed_bolus"]
    assert (
        'Harvest_bolus_bolus = "Harvest bolus"' in model.to_toml() and "withdrawn at once" in model.to_toml()
    )


@pytest.mark.parametrize("method", ["lm", "collocation", "adam", "direct", "modified-direct", "staged"])
@pytest.mark.study
def test_each_method_fits_it(method):
    learned = 'learn.uptake = { learner = { type = "mlp", hidden = [2] }, inputs = ["X"], outputs = ["q"] }'
    balances = learned + CULTURE[: CULTURE.index("q = {")].replace("0.5", "0.6")  # direct leaves mu alone
    fit = ho.fit(model_with("aggregates = { sd = 0.1 }", balances), [SAMPLES, RUNS], method=method)
    own = fit.compare([SAMPLES, RUNS]).query("variable == 'aggregates'")
    assert rmse(own.measured, own.predicted) < 0.4 * own.measured.std()


def test_log_normal_noise_makes_it_a_power_law():
    model = model_with(
        'titre = { inputs = ["log(integral(X))"], noise = "lognormal", relative_sd = 0.01 }',
        'states.X = { ode = "0.3*X" }\nobserve.X = { sd = 1e-6 }',
    )
    starts = np.geomspace(0.1, 10, 8)
    samples = pd.DataFrame(
        [{"run": k, "time": t, "X": x * np.exp(0.3 * t)} for k, x in enumerate(starts) for t in (0, 4)]
    )
    runs = pd.DataFrame({"run": range(8), "titre": 2 * np.sqrt(starts * np.expm1(1.2) / 0.3)})
    assert list(ho.fit(model, [samples, runs]).parameters().value) == pytest.approx(
        [np.log(2), 0.5], abs=0.002
    )


def test_runs_that_differ_in_their_kinetics_give_its_coefficients_no_random_effects():
    gains = SAMPLES.run.map(dict(zip(RUNS.run, np.linspace(0.7, 1.3, 12))))
    variation = ho.fit(MODEL, [SAMPLES.assign(NH4=SAMPLES.NH4 * gains), RUNS]).variation
    assert variation.steady["q"] > 0.01 and not variation.filter(like="aggregates", axis=0).any(axis=None)


def test_it_is_validated_on_left_out_runs():
    own = ho.validate(MODEL, [SAMPLES, RUNS], folds=3).compare().query("variable == 'aggregates'")
    assert len(own) == 12 and rmse(own.measured, own.predicted) < 0.4 * own.measured.std()


@pytest.mark.long
@pytest.mark.study
def test_autofit_keeps_it():
    fit = ho.autofit(MODEL, [SAMPLES, RUNS])
    samples, _, true = campaign(10, 1)
    table = fit.predict(samples).dropna(subset="aggregates").set_index("run")
    assert fit.model.harvest == MODEL.harvest and rmse(table.aggregates, true) < 0.4 * true.std()


def test_exported_code_gives_the_same_result(fit, tmp_path):
    ho.export(fit, tmp_path / "culture.py")
    code = runpy.run_path(str(tmp_path / "culture.py"))
    start = [0.5 * (name == "X") for name in code["STATES"]]
    end = solve_ivp(code["rhs"], (0, 10), start, args=([34],), rtol=1e-9, atol=1e-9).y[:, -1]
    exported = dict(zip(code["OBSERVED"], code["observe"](10, end, [34])))
    table = fit.predict(pd.DataFrame({"time": [0, 10], "T": 34, "X_initial": 0.5}))
    assert exported["aggregates"] == pytest.approx(table.aggregates.iloc[-1], rel=1e-4)
