"""Kinetics that vary by group about a common mean."""

import functools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import HYBRID, MONOD, design

import hybridopt as ho

UNSEEN = "a group that the fit has not seen"
FACTORS = {"A": 0.8, "B": 1.0, "C": 1.25, "D": 1.1}
LINE = """
[states]
y = { initial = 0, ode = "slope" }
[inputs]
site = { group = true }
[parameters]
slope = { value = 1, estimate = true }
[observe]
y = {}
"""


def grouped(model, **keys):
    return ho.Model.from_toml(model.to_toml() + "\n[inputs.clone]\ngroup = true\n" + keys.get("more", ""))


def recipes(label, runs=2):
    table = design(runs)
    return table.assign(run=f"{label}_" + table["run"], clone=label)


@functools.cache
def clones():
    each = []
    for seed, (label, factor) in enumerate(FACTORS.items()):
        planned = recipes(label, 1 if label == "D" else 2)
        plant = MONOD.with_parameters(mu_max=0.4 * factor)
        each.append(
            ho.simulate(plant, planned.drop(columns="clone"), seed=seed).to_frame().assign(clone=label)
        )
    return pd.concat(each, ignore_index=True)


@functools.cache
def monod_fit():
    return ho.fit(grouped(MONOD), clones())


@functools.cache
def hybrid_fit():
    return ho.fit(grouped(HYBRID), clones(), method="lm")


def lines(sizes, between, within, seed):
    """Each run is a line through the origin, whose slope is its site's plus its own."""
    rng = np.random.default_rng(seed)
    time = np.arange(1.0, 7.0)
    each = []
    for site, size in enumerate(sizes):
        level = 1 + between * rng.normal()
        for k in range(size):
            y = (level + within * rng.normal()) * time + 0.3 * rng.normal(size=len(time))
            each.append(pd.DataFrame({"run": f"s{site}r{k}", "site": site, "time": time, "y": y}))
    return pd.concat(each, ignore_index=True)


def relative_factors(fit, name):
    table = fit.groups.query("name == @name and runs > 0").set_index("group")["value"]
    return (table / table["B"]).to_dict()


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@pytest.mark.parametrize(("sizes", "tolerance"), [([3] * 8, 0.005), ([1, 1, 2, 2, 3, 4, 4, 5], 0.03)])
def test_a_nested_mixed_model_agrees_with_statsmodels(sizes, tolerance):
    from statsmodels.formula.api import mixedlm

    data = lines(sizes, between=0.3, within=0.15, seed=0)
    nested = {"run": "0 + C(run):time"}
    known = mixedlm("y ~ 0 + time", data, groups="site", re_formula="0 + time", vc_formula=nested).fit(
        reml=True
    )
    fit = ho.fit(ho.Model.from_toml(LINE), data)
    table = fit.groups.query("runs > 0")
    slope = fit.parameters().loc["slope"]
    assert list(table["runs"]) == sizes
    assert table["between_sd"].iloc[0] == pytest.approx(np.sqrt(known.cov_re.iloc[0, 0]), rel=0.01)
    assert slope["value"] == pytest.approx(known.fe_params["time"], abs=tolerance)
    assert slope["sd"] == pytest.approx(known.bse_fe["time"], rel=0.1)
    shifts = [known.random_effects[int(site)]["time"] for site in table["group"]]
    assert list(table["value"]) == pytest.approx(shifts, abs=tolerance)


def test_variation_between_runs_is_not_taken_for_the_groups():
    data = lines([4] * 8, between=0, within=0.3, seed=0)
    table = ho.fit(ho.Model.from_toml(LINE), data).groups
    own_slopes = data.assign(slope=data["y"] / data["time"]).groupby("site")["slope"].mean()
    assert table.query("runs > 0")["value"].std() < 0.5 * own_slopes.std()


def test_the_factors_are_found_and_stay_out_of_the_parameters():
    fit = monod_fit()
    assert relative_factors(fit, "mu_max") == pytest.approx(FACTORS, rel=0.06)
    assert (
        list(fit.parameters().index)
        == list(fit.correlation())
        == list(fit.variation.index)
        == ["mu_max", "K"]
    )
    assert relative_factors(hybrid_fit(), "mu") == pytest.approx(FACTORS, rel=0.04)


def test_an_unseen_group_is_a_typical_one_with_the_spread_in_its_interval():
    fit = monod_fit()
    with pytest.warns(ho.HybridoptWarning, match=f"'clone' is 'E', {UNSEEN}: it knows 'A', 'B', 'C'"):
        new = fit.predict(recipes("E", 1))
    typical = MONOD.with_parameters(**fit.parameters()["value"])
    expected = ho.simulate(typical, design(1), noise=0).to_frame()
    assert list(new["X"]) == pytest.approx(list(expected["X"]), rel=1e-5)
    known = {label: fit.predict(recipes(label, 1)).iloc[4] for label in FACTORS}
    row = new.iloc[4]
    assert all(row["X_true_lower"] < own["X"] < row["X_true_upper"] for own in known.values())
    assert known["B"]["X_true_upper"] - known["B"]["X"] < 0.2 * (row["X_true_upper"] - row["X"])


@pytest.mark.filterwarnings(f"ignore:.*{UNSEEN}")
def test_runs_of_one_unseen_group_share_its_draws():
    first = recipes("E", 1)
    runs = pd.concat([first, first.assign(run="again"), recipes("F", 1)])
    drawn = (
        monod_fit().sample(runs, draws=100).query("time == 3").pivot(index="draw", columns="run", values="X")
    )
    assert drawn.corr().loc["E_r1", "again"] > 0.95
    assert drawn.corr().loc["E_r1", "F_r1"] < 0.5


@pytest.mark.filterwarnings(f"ignore:.*{UNSEEN}")
def test_an_update_learns_an_unseen_group():
    run = ho.simulate(MONOD.with_parameters(mu_max=0.3), design(1), seed=5).to_frame().assign(clone="E")
    early = run.assign(**{name: run[name].where(run["time"] <= 5) for name in ("X", "S")})
    free, updated = (monod_fit().predict(early, update=update)["S"].iloc[-1] for update in (False, True))
    assert abs(updated - run["S"].iloc[-1]) < 0.4 * abs(free - run["S"].iloc[-1])


def test_a_saved_fit_keeps_its_groups(tmp_path):
    monod_fit().save(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(ho.load(tmp_path / "fit.json").groups, monod_fit().groups)
    assert ho.Model.from_toml(monod_fit().model.to_toml()) == monod_fit().model


@pytest.mark.parametrize("source", [monod_fit, lambda: monod_fit().model])
def test_fitting_again_finds_the_groups_anew(source):
    data = clones().query("clone != 'A'").replace({"clone": {"C": "E"}})
    found = relative_factors(ho.fit(source(), data, method="lm"), "mu_max")
    assert found == pytest.approx({"B": 1, "D": 1.1, "E": 1.25}, rel=0.06)


def test_the_builder_takes_two_columns_and_what_varies():
    b = ho.ModelBuilder()
    b.input("site", group=True, varies=["a"])
    b.input("lot", group=True, varies=["b"])
    b.observe(b.state("y", 0, ode=b.parameter("a", 1, estimate=True) + b.parameter("b", 0.5) * b.t), sd=0.01)
    time = np.arange(1.0, 5.0)
    each = (
        pd.DataFrame(
            {"run": site + lot, "site": site, "lot": lot, "time": time, "y": a * time + c * time**2 / 2}
        )
        for site, a in {"x": 0.8, "y": 1.2}.items()
        for lot, c in {"p": 0.4, "q": 0.6}.items()
    )
    table = ho.fit(b.build(), pd.concat(each)).groups.query("runs > 0")
    assert list(table["name"] + table["group"]) == ["ax", "ay", "bp", "bq"]
    assert list(table["value"]) == pytest.approx([-0.2, 0.2, -0.1, 0.1], abs=0.003)


def test_a_result_at_harvest_varies_by_its_intercept():
    model = ho.Model.from_toml(grouped(MONOD).to_toml() + '\n[harvest.titre]\ninputs = ["X"]\nsd = 10\n')
    data = clones()
    titre = 1000 + 100 * data["X"] + data["clone"].map({"A": -300, "B": 0, "C": 400, "D": -100})
    fit = ho.fit(model, data.assign(titre=titre.where(data["time"] == 8)), method="lm")
    shifts = fit.groups.query("name == 'titre_intercept' and runs > 0")["value"]
    assert list(shifts) == pytest.approx([-300, 0, 400, -100], abs=40)


def test_bad_groups_are_refused_by_name():
    with pytest.raises(ho.InputError, match="inputs: clone: varies.*mu_mx"):
        ho.fit(grouped(MONOD, more='varies = ["mu_mx"]'), clones())
    with pytest.raises(ho.InputError, match="'clone' is a column of groups"):
        replace(grouped(HYBRID), learn={"kinetics": replace(HYBRID.learn["kinetics"], inputs=["S", "clone"])})
    with pytest.raises(ho.InputError, match="clone"):
        monod_fit().predict(design(1))
    with pytest.raises(ho.InputError, match="here effects change mu"):
        ho.distil(hybrid_fit(), clones())
    with pytest.warns(ho.HybridoptWarning, match="all the runs have one 'clone'"):
        lone = ho.fit(grouped(MONOD), clones().query("clone == 'B'"), method="lm")
    plain = ho.fit(MONOD, clones().query("clone == 'B'").drop(columns="clone"), method="lm")
    pd.testing.assert_frame_equal(lone.parameters(), plain.parameters(), rtol=1e-3)


def test_a_group_without_readings_is_not_yet_run():
    data = lines([2, 2, 2], between=0.3, within=0.05, seed=0)
    planned = pd.DataFrame({"run": "next", "site": 9, "time": [0.0, 6.0]})
    with pytest.warns(ho.HybridoptWarning, match=UNSEEN):
        fit = ho.fit(ho.Model.from_toml(LINE), pd.concat([data, planned]), method="lm")
    without = ho.fit(ho.Model.from_toml(LINE), data, method="lm")
    pd.testing.assert_frame_equal(*(own.groups.drop(columns="runs") for own in (fit, without)), rtol=1e-3)


def test_the_command_prints_the_groups_and_warns_of_one_run_each(cli):
    ho.Model.from_toml(LINE).save("model.toml")
    lines([1] * 4, between=0.3, within=0, seed=0).to_csv("runs.csv", index=False)
    status, out, messages = cli("fit", "model.toml", "runs.csv", "--method", "lm", "--out", "out")
    assert status == 0 and "How the groups differ" in out and "(new)" in out
    assert "each 'site' has one run" in messages


def test_the_report_shows_the_groups(tmp_path):
    ho.write_report(hybrid_fit(), tmp_path / "fit.html", clones())
    page = (tmp_path / "fit.html").read_text()
    assert "How the groups differ" in page and "mu = mu_base*exp(" in page


@pytest.mark.study
@pytest.mark.parametrize("method", ["collocation", "modified-direct"])
def test_other_methods_find_the_factors(method):
    found = relative_factors(
        ho.fit(grouped(MONOD, more='varies = ["mu_max"]'), clones(), method=method), "mu_max"
    )
    assert found == pytest.approx(FACTORS, rel=0.06)


@pytest.mark.study
def test_every_member_of_a_bootstrap_sees_every_group():
    ensemble = ho.ensemble(grouped(HYBRID), clones(), members=4, method="lm")
    assert all("D_r1" in member.training_runs for member in ensemble.members)
    assert relative_factors(ensemble, "mu") == pytest.approx(FACTORS, rel=0.05)


@pytest.mark.study
@pytest.mark.filterwarnings(f"ignore:.*{UNSEEN}")
def test_validation_by_group_predicts_each_as_unseen():
    validation = ho.validate(grouped(MONOD), clones(), hold_out_by="clone", method="lm")
    assert not validation.failures
    assert "A" not in set(validation.fits["A_r1"].groups["group"])


@pytest.mark.study
def test_autofit_gives_each_structure_its_effects():
    fit = ho.autofit(grouped(MONOD, more='varies = ["mu_max"]'), clones())
    for member in fit.members:
        assert len(member.groups)
        assert not any("clone" in text for block in member.model.learn.values() for text in block.inputs)
    assert fit.wsse(clones()) < 3


def problem_for(label):
    return ho.Problem.from_toml(f"""
        maximize = "X*V"
        horizon = 8
        intervals = 4
        at_end = ["V <= 1.5", "S <= 3"]
        initial = {{ X = 0.5, S = [2, 15] }}
        controls = {{ F = [0, 0.1] }}
        inputs = {{ clone = "{label}" }}
    """)


@pytest.mark.study
def test_proposed_runs_calibrate_a_group_not_yet_run():
    with pytest.warns(ho.HybridoptWarning, match=UNSEEN):
        proposal = ho.propose(monod_fit(), problem_for("new"), runs=2)
        before = ho.optimize(monod_fit(), problem_for("new"), starts=1)
    assert set(proposal.recipes["clone"].dropna()) == {"new"}
    plant = MONOD.with_parameters(mu_max=0.55)
    runs = ho.simulate(plant, proposal.recipes.drop(columns="clone"), seed=0).to_frame().assign(clone="new")
    fit = ho.fit(monod_fit(), pd.concat([clones(), runs]))
    assert relative_factors(fit, "mu_max")["new"] == pytest.approx(0.55 / 0.4, rel=0.1)
    after = ho.optimize(fit, problem_for("new"), starts=1)
    assert np.ptp(after.interval) / after.objective < 0.3 * np.ptp(before.interval) / before.objective


@pytest.mark.study
def test_a_plan_is_not_held_to_another_groups_runs():
    plan = ho.optimize(monod_fit(), problem_for("A"), starts=1)
    assert plan.objective < clones().query("run == 'C_r1'")["X"].max()
    assert "reached already" not in repr(plan)
