"""The operator's sheet."""

import datetime as dt
import io
from dataclasses import replace
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import hybridopt as ho
from hybridopt.report.instructions import Instructions
from hybridopt.report.lab_units import LabUnits

CULTURE = ho.Model.from_toml("""
name = "=1+1 <b>"
time_unit = "h"
volume = { initial = 0.25, unit = "L" }
species = { X = { unit = "g/L" }, Glc = { unit = "g/L", initial = 6 }, P = { initial = 0 } }
inputs = { T = { unit = "degC" } }
feeds = { F = { composition = { Glc = 100 } }, G = {}, base = { response = true } }
outflows = { W = {} }
observe = { X = { sd = 0.1 } }
""")
PROBLEM = ho.Problem(
    maximize="V",
    horizon=48,
    intervals=4,
    controls={"F": (0, 0.002)},
    inputs={"T": {"time": [0, 30], "value": [37, 33]}, "base": 1e-4},
    initial={"X": 0.5},
)
nan = np.nan


def lines(units=None, start=None, underway=False, **columns):
    found = Instructions(pd.DataFrame(columns), LabUnits.of(CULTURE, units, start), underway)
    return [
        " ".join(f"{c:g}" if isinstance(c, float) else str(c) for c in row if c == c and c != "")
        for row in found.table.to_numpy()
    ]


def test_only_what_is_done_gets_a_line():
    assert lines(
        time=[0, 24, 50.400000000000006, 72, 96],
        F=[0, 0.002, 0.00200000001, 5e-9, 0],
        F_bolus=[0, 1.18e-8, 0.01, nan, 0.5],
        G_bolus=[0, 1.18e-8, 0, 0, 0],
        base=[0, 1, 2, 3, 4],
        T=[37, 37, 37, 33, 33],
        sample=[0, 0, 0.0005, 0, 0],
        X_initial=[0.5, nan, nan, nan, nan],
    ) == [
        "0 Fill the vessel to 250 mL",
        "0 Start with X at 0.5 g/L",
        "0 Start with Glc at 6 g/L",
        "0 Set T to 37 degC",
        "24 Set feed F to 2 mL/h",
        "50.4 Take a sample of 500 µL",
        "50.4 Add a bolus of F 10 mL",
        "72 Stop feed F",
        "72 Set T to 33 degC",
        "96 Harvest",
    ]


def test_rules_are_put_in_words():
    assert lines(
        {"F": "mL/d"},
        time=[0, 24, 48, 72],
        G_to_Glc=[0, 5, 5, 0],
        G_below_Glc=[0, 2, nan, 0],
        G_bolus_per_X=[nan, nan, 0.003, nan],
        F_bolus_per_V=[0, 0.03, 0, 0],
        W_bolus=[0, 0.02, 0, 0],
        F_per_V=[0, 0.001, 0, 0],
        unheard_of=[nan, nan, 7, 7],
    )[2:] == [
        "24 Run feed F in proportion to V, at 24 mL/d per L Multiply by the present V",
        "24 Withdraw through W 20 mL",
        "24 Add a bolus of F 30 mL per L Multiply by V from before this time's other actions",
        "24 Measure Glc, and add G until it is at 5 g/L Only if Glc is below 2 g/L",
        "48 Stop running feed F in proportion to V",
        "48 Set unheard_of to 7",
        "48 Add a bolus of G 3 mL per (g/L × L) Multiply by X × V from before this time's other actions",
        "48 Measure Glc, and add G until it is at 5 g/L",
        "72 Harvest",
    ]


def test_a_ramp_is_one_line_in_the_chosen_units():
    found = lines(
        {"T": "K", "time": "d"}, time=[0, 12, 24, 48], T=[37, 34, 31, 31], T_slope=[-0.25, -0.25, 0, 0]
    )
    assert found[2:4] == [
        "0 Set T to 310.15 K Then ramp linearly to 304.15 K at time 1 d",
        "1 Set T to 304.15 K",
    ]


def test_the_rest_of_a_run_has_no_charge_and_stops_its_pumps():
    found = lines(underway=True, time=[10, 20], F=[0, 0], X_initial=[3, nan], time_initial=[10, nan])
    assert found == ["10 Stop feed F If it runs", "20 Harvest"]


@pytest.mark.parametrize(("zone", "clock"), [("", "08:00"), (" Europe/Berlin", "09:00"), ("+01:00", "08:00")])
def test_the_clock_follows_the_lab_into_summer_time(zone, clock):
    assert (
        lines(start=f"2027-03-27 08:00{zone}", time=[0, 47.9999])[-1]
        == f"47.9999 2027-03-29 {clock}:00 Harvest"
    )


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--unit=F=g/h", "F is in L/h, which cannot be converted to 'g/h'"),
        ("--unit=Glx=g/L", "Did you mean 'Glc'"),
        ("--unit=P=g/L", "states no unit for P"),
        ("--unit=F", "--unit NAME=UNIT"),
        ("--start=2027-03-01", "cannot read the start"),
        ("--start=2027-03-01 08:00 Europe/Atlantis", "cannot read the start"),
    ],
)
def test_bad_options_are_refused(cli, option, message):
    CULTURE.save("model.toml")
    PROBLEM.save("problem.toml")
    status, _, messages = cli("optimize", "model.toml", "problem.toml", "--out", "out", option)
    assert status == 1 and message in messages and not Path("out").exists()


def test_the_workbook_and_the_report_agree_and_keep_text_as_text(cli):
    CULTURE.save("model.toml")
    PROBLEM.save("problem.toml")
    options = "--starts", 1, "--start", "2027-03-01 08:00", "--unit", "F=mL/d", "--out", "out"
    for _ in range(2):
        assert cli("optimize", "model.toml", "problem.toml", *options)[0] == 0
    assert not Path("out/earlier").exists()
    tab = openpyxl.load_workbook("out/sheet.xlsx").active
    rows = list(tab.values)
    assert (0, dt.datetime(2027, 3, 1), dt.time(8), "Set feed F to", 48, "mL/d", None, None, None) in rows
    assert rows[-1][:4] == (48, dt.datetime(2027, 3, 3), dt.time(8), "Harvest")
    assert any(row[-1] == "Done by" for row in rows) and any("by hand: base" in str(row[0]) for row in rows)
    page = Path("out/report.html").read_text()
    assert "Set feed F to</td><td>48</td>" in page and "Tue 2027-03-02" in page and "<b>" not in page


def test_no_text_becomes_a_formula():
    model = replace(CULTURE, inputs={"T": {"unit": "=HYPERLINK(A1)\x07"}})
    book = openpyxl.load_workbook(
        io.BytesIO(ho.operator_sheet(ho.optimize(model, PROBLEM, starts=1)).to_xlsx())
    )
    cells = [cell for row in book.active.iter_rows() for cell in row]
    assert "=HYPERLINK(A1)?" in [cell.value for cell in cells] and "f" not in {
        cell.data_type for cell in cells
    }


def test_each_proposed_run_has_a_tab(tmp_path):
    model = replace(CULTURE, inputs={**CULTURE.inputs, "clone": {"categorical": True}})
    proposal = ho.propose(model, replace(PROBLEM, intervals=1, inputs={"T": 37, "clone": "B"}), runs=2)
    sheet = ho.operator_sheet(proposal, units={"F": "L/h"})
    rates = sheet.table[sheet.table["action"] == "Set feed F to"].set_index("run")["amount"]
    np.testing.assert_allclose(rates, proposal.recipes.groupby("run")["F"].first(), rtol=5e-4)
    assert list(sheet.table["action"]).count("Use clone B") == 2
    sheet.save(tmp_path / "sheet.xlsx")
    assert openpyxl.load_workbook(tmp_path / "sheet.xlsx").sheetnames == ["run1", "run2"]
