"""`draft` on tables whose process is known."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import MONOD, ROOT, design, shared

import hybridopt as ho


def fed_batches(rows=17, **names):
    """Simulated with sds of 0.05 for X and 0.1 for S, and 50 g/L of S in the feed."""
    plan = design(6, rows).assign(F=lambda table: 3 * table.F)
    table = ho.simulate(MONOD, plan, seed=1).to_frame()
    volume = ho.predict(MONOD, plan)["V"]
    return table[["run", "time", "X", "S", "F"]].assign(V=volume).rename(columns=names)


def test_the_vessel_the_feed_and_the_noise_are_found():
    model = ho.draft(fed_batches())
    assert list(model.species) == ["X", "S"] and model.species["X"].role == "biomass" and not model.inputs
    assert float(model.feeds["F"].composition["S"]) == pytest.approx(50, rel=0.15)
    assert [entry.sd for entry in model.observe.values()] == pytest.approx([0.05, 0.1], abs=0.05)
    assert not ho.check(model, fed_batches()).warnings
    assert "FILL IN" in repr(model) and "Columns not used" not in repr(model)


def test_a_draft_is_a_model_whose_file_has_comments(tmp_path):
    model = ho.draft(fed_batches(X='Bio"mass\x07 (g/L)', S="t#1 glucose (g/L)"))
    model.save(tmp_path / "m.toml")
    assert "# " in (tmp_path / "m.toml").read_text()
    assert ho.Model.load(tmp_path / "m.toml") == model == pickle.loads(pickle.dumps(model))
    changed = model.with_learner(ho.RBF(3))
    assert ho.Model.from_toml(changed.to_toml()) == changed != model


@pytest.mark.parametrize(
    "as_logged",
    [
        lambda table: table.assign(F=table.F * 1000 / 60).rename(columns={"F": "Feed rate (mL/min)"}),
        lambda table: table.assign(F=(table["V (L)"] - 1) * 1000).rename(columns={"F": "Feed (g)"}),
        lambda table: table.assign(F=(table["V (L)"] - 1) * 1000, Pump_setpoint=0).rename(
            columns={"F": "Pump (mL)"}
        ),
        lambda table: table.drop(columns="F"),
        lambda table: table.assign(F=3000 - table["V (L)"] * 1000).rename(columns={"F": "Feed bottle (g)"}),
        lambda table: table.assign(**{"N2 feed (L/h)": 60.0}),
        lambda table: table.assign(F=table.F + 0.1, **{"F_out (L/h)": 0.1}),
    ],
)
def test_a_feed_in_any_form_closes_the_volume_balance(as_logged):
    table = as_logged(
        fed_batches(time="time (h)", V="V (L)").assign(Sample=lambda t: t.groupby("run").cumcount())
    )
    model = ho.Model.from_toml(ho.draft(table).to_toml())
    vessel = replace(model, learn={}, reactions=())
    np.testing.assert_allclose(ho.predict(vessel, table)["V"], table["V (L)"], rtol=1e-6)


def test_equal_amounts_day_after_day_are_boluses():
    table = fed_batches(9, V="Volume (mL)").drop(columns="F").assign(**{"Volume (mL)": 0.0})
    model = ho.draft(table.assign(**{"Feed (mL)": 30.0 * (table.time > 1)}))
    assert model.columns["Feed_bolus"].column == "Feed"


def test_a_chemostat_is_diluted():
    time = np.linspace(0, 20, 11)
    table = pd.concat(
        pd.DataFrame({"run": str(rate), "time (h)": time, "D (1/h)": rate, "S_in": 10.0}).assign(
            X=np.exp(-rate * time), S=10 - 8 * np.exp(-rate * time)
        )
        for rate in (0.1, 0.2)
    )
    vessel = replace(ho.draft(table), learn={}, reactions=(), define={})
    np.testing.assert_allclose(ho.predict(vessel, table)[["X", "S"]], table[["X", "S"]], rtol=1e-5)


def test_conditions_are_inputs_and_results_are_not():
    table = fed_batches().assign(DO=lambda t: 100 - 5 * t.X, viability=lambda t: 99 - t.time)
    facts = pd.DataFrame({"run": [f"r{k}" for k in range(1, 7)], "strain": list("AABBAB"), "T": [30, 37] * 3})
    facts = facts.assign(
        **{"Induction (h)": [2, 3, 4] * 2, "final titer": range(6), "remark": list("uvwxyz")}
    )
    model = ho.draft([table, facts])
    assert list(model.learn["kinetics"].inputs) == ["X", "S", "strain", "T", "t >= Induction"]
    assert "Columns not used: DO, viability, remark" in repr(model) and list(model.harvest) == ["final_titer"]


def test_tables_without_a_species_are_refused():
    with pytest.raises(ho.InputError, match="no column looks like a concentration.*pH"):
        ho.draft(pd.DataFrame({"time": [0, 1, 2], "pH": [7, 6.9, 6.5]}))


@pytest.mark.study
def test_the_command_keeps_the_options_that_it_was_given(cli):
    table = fed_batches(9, time="Stunde", X="OD", run="Kessel").assign(OD=lambda t: 2 * t.OD)
    table.to_csv("runs.csv", index=False)
    options = "--column time=Stunde --column run=Kessel --column X=OD*0.5".split()
    status, out, _ = cli("draft", "runs.csv", *options)
    assert status == 0 and "6 runs" in out
    status, out, _ = cli("validate", "model.toml", "runs.csv", "--folds", 2, "--method", "lm", "--out", "out")
    assert status == 0 and "no better" not in out
    assert (
        pd.read_csv("out/predictions.csv").query("variable == 'X'")["measured"].max() == table["OD"].max() / 2
    )
    assert cli("draft", "missing", "--out", "other.toml")[0] == 1 and not Path("other.toml").exists()


def test_the_tutorials_folder_and_table_are_the_same_runs():
    names = {"X": "Biomass", "S": "Glucose", "P": "Product", "F": "Feed"}
    one = ho.read_runs(ROOT / "docs/runs.csv", columns=names).to_frame()
    folder = ho.read_runs(ROOT / "docs/lab").to_frame().groupby(["run", "time (h)"], as_index=False).first()
    folder["F (mL/h)"] = folder["F (mL/h)"].ffill()
    pd.testing.assert_frame_equal(folder[one.columns], one)


@pytest.mark.study
def test_the_published_yeast_folder():
    model = ho.draft(shared("raw/yeast"))
    assert model.feeds["F"].rate == "feed_rate*(t >= feed_on)" and model.feeds["F"].composition == {
        "cS": "csf"
    }
    assert not ho.check(model, shared("raw/yeast")).warnings and "FILL IN" not in repr(model)
