"""What a draft takes each column for: inputs, clocks, feeds' strengths and outflows. All data are simulated."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hybridopt as ho

RUNS = ["r0", "r1", "r2"]


def samples(**more):
    table = pd.DataFrame(
        [(run, k, t) for k, run in enumerate(RUNS) for t in range(9)], columns=["run", "k", "time"]
    )
    table = table.assign(X=lambda t: (1.25 + t.k / 30) ** t.time, Glucose=lambda t: 15 - t.X, **more)
    return table.drop(columns="k")


def log(name, levels, start, noise):
    """A controller that settles at each run's level."""
    time = np.linspace(0, 8, 400)
    scatter = np.random.default_rng(0).normal(0, noise, len(time))
    return pd.concat(
        pd.DataFrame({"run": run, "time": time, name: level + (start - level) * np.exp(-4 * time) + scatter})
        for run, level in zip(RUNS, levels)
    )


@pytest.mark.parametrize(
    ("name", "levels", "start", "noise"),
    [
        ("T", [303.15, 306.15, 309.15], 308.15, 0.05),
        ("Temp (°C)", [36, 36.5, 37], 37, 0.03),
        ("TIC (°C)", [30, 33, 36], 35, 0.05),
        ("pH1.PV", [6.8, 6.9, 7.0], 7, 0.01),
        ("DO (%)", [20, 40, 60], 100, 1),
    ],
)
def test_a_logged_condition_is_an_input_if_it_differs_between_runs(name, levels, start, noise):
    assert len(ho.draft([samples(), log(name, levels, start, noise)]).inputs) == 1
    assert not ho.draft([samples(), log(name, levels[:1] * 3, start, noise)]).inputs


def test_a_setting_is_kept_though_it_moves_with_another_or_one_run_lacks_it():
    table = samples(
        T=lambda t: 303.15 + 3 * t.k, inducer=lambda t: t.k, pH=lambda t: (6.8 + t.k / 5).where(t.k < 2)
    )
    model = ho.draft(table)
    assert list(model.inputs) == ["T", "inducer", "pH"] and model.inputs["pH"].default == 6.9
    assert "FILL IN: its value in r2" in model.to_toml()


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("t_process", lambda t: t.time + 23.3 + t.k / 3),
        ("Prozess", lambda t: 60 * t.time + 7.5),
        ("t_ind", lambda t: (t.time - 2.5 - t.k).clip(lower=0)),
        ("Culture age (d)", lambda t: (t.time / 24).round(2)),
        ("Cycle", lambda t: t.time**2 + 3),
        ("Messung", lambda t: 5 * t.time + 100 * t.k),
    ],
)
def test_a_second_clock_or_a_counter_is_dropped(name, values):
    model = ho.draft(samples(**{name: values}))
    assert list(model.species) == ["X", "Glucose"] and not model.inputs and "second clock" in repr(model)


def test_a_product_made_at_a_constant_rate_is_no_clock():
    assert list(ho.draft(samples(P=lambda t: t.time, B=lambda t: 0.37 * t.time)).species)[2:] == ["P", "B"]


def fed(**more):
    table = samples(**{"Feed A (mL/h)": 10.0, "V (L)": lambda t: 1 + t.time / 100, **more})
    return table.rename(columns={"Glucose": "Glucose (g/L)", "X": "X (g/L)", "time": "time (h)"})


def without_kinetics(model):
    return replace(ho.Model.from_toml(model.to_toml()), learn={}, reactions=(), define={})


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("Glucose in feed (g/L)", 1),
        ("Glc_feed (mg/L)", 1000),
        ("Feed concentration (g/L)", 1),
        ("Feed A glucose (g/L)", 1),
        ("Feed glucose conc", 1),
        ("Feed strength", 1),
    ],
)
def test_a_feeds_strength_comes_from_the_table_of_runs(name, size):
    strengths = np.array([200, 300, 400])
    data = [fed(), pd.DataFrame({"run": RUNS, name: size * strengths})]
    model = ho.draft(data)
    last = ho.predict(without_kinetics(model), data).groupby("run")["Glucose"].last()
    np.testing.assert_allclose(last, (14 + 0.08 * strengths) / 1.08, rtol=1e-5)
    assert "FILL IN" not in repr(model)


def test_each_strength_goes_to_the_feed_that_it_names():
    facts = pd.DataFrame({"run": RUNS, "Feed B glucose (g/L)": 500, "Feed A glucose (g/L)": 20})
    feeds = ho.draft([fed(**{"Feed B (mL/h)": 1.0}), facts]).feeds
    assert [feed.composition["Glucose"] for feed in feeds.values()] == ["Feed_A_glucose", "Feed_B_glucose"]


def test_a_strength_that_cannot_be_converted_is_marked():
    model = ho.draft([fed(), pd.DataFrame({"run": RUNS, "Glucose in feed (mM)": 900})])
    assert "FILL IN: Glucose from 'Glucose in feed', converted to g/L" in model.to_toml()


def test_a_strength_that_steps_is_no_second_feed():
    table = samples(F=0.01, Glucose_feed=lambda t: np.where(t.time < 4, 100, 300))
    assert {name: dict(own.composition) for name, own in ho.draft(table).feeds.items()} == {
        "F": {"Glucose": "Glucose_feed"}
    }


def perfusion(flows):
    """Cells grow at 0.3 a day, less a bleed of 0.1. The medium holds 40 mM of glucose and 6 of glutamine."""
    table = samples().assign(X=lambda t: 2 * np.exp(0.2 * t.time), V=1.0, **flows)
    table = table.assign(Glucose=40 - 2 * table.X, Gln=6 - 0.4 * table.X, Lac=table.X - 2)
    units = {"time": "d", "V": "L", "Glucose": "mM", "Gln": "mM", "Lac": "mM"}
    return table.rename(
        columns={"X": "VCD (1e6 cells/mL)", **{key: f"{key} ({own})" for key, own in units.items()}}
    )


@pytest.mark.parametrize("outflow", ["Permeate", "Harvest", "Filtrate flow", "Spent medium"])
def test_only_the_bleed_of_a_perfusion_takes_cells(outflow):
    table = perfusion({"Feed (L/d)": 1.5, f"{outflow} (L/d)": 1.4, "Bleed (L/d)": 0.1})
    model = ho.draft(table)
    predicted = ho.predict(without_kinetics(model), table)
    np.testing.assert_allclose(predicted["VCD"], 2 * np.exp(-0.1 * table["time (d)"]), rtol=1e-4)
    assert model.to_toml().count("FILL IN: the share") == 1 and "Gln (substrate)" in repr(model)
    composition = {name: float(value) for name, value in model.feeds["Feed"].composition.items()}
    assert composition == pytest.approx({"Glucose": 40, "Gln": 6}, rel=0.15)


def test_a_perfusion_rate_alone_exchanges_the_medium():
    table = perfusion({"Perfusion rate (vvd)": 1.5})
    np.testing.assert_allclose(ho.predict(without_kinetics(ho.draft(table)), table)["VCD"], 2, rtol=1e-6)


def test_a_harvest_that_may_hold_cells_is_marked():
    model = ho.draft(samples(F=0.1, Harvest=0.1, V=1.0))
    assert not model.outflows["Harvest"].retain and "write retain = { X = 1 }" in model.to_toml()


def test_two_numbered_pumps_are_two_feeds():
    pumps = {f"F{n}.{kind} (mL/h)": 2.0 * n for n in (1, 2) for kind in ("PV", "SP")}
    assert list(ho.draft(samples(**pumps)).feeds) == ["F1", "F2"]


def test_a_setpoint_stands_in_for_a_rate_that_a_run_lacks():
    table = samples(**{"FA.SP (mL/h)": 2.0, "FA.PV (mL/h)": lambda t: np.where(t.k > 0, 2.1, np.nan)})
    with pytest.warns(ho.HybridoptWarning, match="'FA.PV' is blank in r0, so the draft reads 'FA.SP'"):
        model = ho.draft(table)
    vessel = replace(ho.Model.from_toml(model.to_toml()), learn={}, reactions=(), define={}, discrepancy=())
    volume = ho.predict(vessel, table).groupby("run")["V"]
    assert (volume.last() - volume.first()).tolist() == pytest.approx([0.016] * 3)
    table.loc[table.run == "r1", "FA.SP (mL/h)"] = np.nan
    with pytest.warns(ho.HybridoptWarning, match="blank in r0, where the draft has no such flow"):
        ho.draft(table)


def test_a_biomass_that_never_rises_is_drafted():
    table = samples().assign(X=lambda t: 5 - t.time / 9)
    assert ho.draft(table).species["X"].role == "biomass"
