"""FMPy validates each FMU and runs it, for model exchange and for co-simulation."""

import shutil
import subprocess
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pandas as pd
import pytest
from discrepancy import aging
from fmpy.build import build_platform_binary
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu
from scipy.integrate import solve_ivp
from support import ensembled, fitted

import hybridopt as ho

pytestmark = [
    pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler"),
    pytest.mark.filterwarnings("ignore:.*leaves the region seen in training"),
]
MODES = ["ModelExchange", "CoSimulation"]
RUN = pd.DataFrame(
    {
        "time": [0.0, 2, 4, 6, 8],
        "F": [0.01, 0.05, 0, 0.03, 0.03],
        "F_bolus": [0.02, 0, 0.1, 0.1, 0],
        "sample": [0, 0.1, 0.05, 0, 0],
        "X_initial": 0.3,
        "S_initial": 7.0,
    }
)
ODD = ho.Model.from_toml(r"""
name = "x\" */ <b> &amp; \n%s"
time_unit = "h"
volume = { initial = 1.0, unit = "mL" }
species = { "µ" = { initial = 0.2, unit = "mmol/L" }, double = { initial = 1, unit = "OD */ <" } }
inputs = { T = { unit = "°C", default = 30 } }
feeds = { F = { composition = { "µ" = 20 } } }
parameters = { out = 0.01, amounts = 0.5, event_number = 2 }
reactions = [{ rate = "out*T*µ*amounts", stoichiometry = { "µ" = -1, double = "event_number" } }]
observe = { "µ" = {}, hot = { value = "T*double" } }
""")


def exported(source, folder):
    path = str(ho.export(source, folder / "unit.fmu")[0])
    assert validate_fmu(path) == []
    return path


def signals(run, description):
    """Each row twice, so that a feed steps there, and with an event number that counts the rows."""
    inputs = [v for v in description.modelVariables if v.causality == "input"]
    table = run[[v.name for v in inputs if v.name in run]].fillna(0)
    if counters := [v.name for v in inputs if v.type == "Integer"]:
        table = table.assign(**{counters[0]: 1 + np.arange(len(run))})
    steps = table.iloc[np.arange(len(run)).repeat(2)[:-1]]
    return steps.assign(time=run["time"].to_numpy().repeat(2)[1:])[["time", *table]].to_records(index=False)


def results(path, run, mode, **values):
    """At the run's times, before what happens there."""
    description = fmpy.read_model_description(path)
    names = {v.name for v in description.modelVariables}
    values |= {name: run[name].iloc[0] for name in run if name.endswith("_initial") and name in names}
    found = fmpy.simulate_fmu(
        path,
        fmi_type=mode,
        stop_time=run["time"].iloc[-1],
        output_interval=run["time"].diff().min() / (1000 if mode == "ModelExchange" else 1),
        input=signals(run, description) if any(name in names for name in run.columns[1:]) else None,
        start_values=values,
    )
    table = pd.DataFrame(found).round({"time": 9}).drop_duplicates("time").set_index("time")
    return table.loc[run["time"].iloc[1:]]


def assert_agrees(source, run, path, **values):
    expected = ho.predict(source, run).iloc[1:]
    for mode in MODES:
        found = results(path, run, mode, **values)
        names = [name for name in found if name in expected]
        assert set(source.model.observe if hasattr(source, "model") else source.observe) <= set(names)
        np.testing.assert_allclose(found[names], expected[names], rtol=1e-4)


@pytest.mark.parametrize("source", [fitted, pytest.param(ensembled, marks=pytest.mark.study)])
def test_it_agrees_with_predict_through_feeds_boluses_and_samples(source, tmp_path):
    assert_agrees(source(), RUN, exported(source(), tmp_path))


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::hybridopt.HybridoptWarning")
@pytest.mark.parametrize("source", [aging.fitted, aging.ensembled])
def test_it_holds_a_correction(source, tmp_path):
    fit = source()
    assert fit.record.correction
    assert_agrees(fit, RUN.assign(P_initial=0.1, T=[30, 30, 31, 32, 32]), exported(fit, tmp_path))


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::hybridopt.HybridoptWarning")
def test_it_holds_the_effects_of_groups(tmp_path):
    model = ho.Model.from_toml("""
        states.X = { initial = 1, ode = "mu*X" }
        inputs.clone = { group = true }
        parameters.mu = { value = 0.2, estimate = true, min = 0 }
        observe.X = { sd = 0.05 }
    """)
    time = np.arange(4.0)
    runs = [
        pd.DataFrame({"time": time, "run": f"r{k}", "clone": "AB"[k // 2], "X": np.exp(mu * time)})
        for k, mu in enumerate([0.2, 0.21, 0.4, 0.41])
    ]
    fit = ho.fit(model, pd.concat(runs))
    path = exported(fit, tmp_path)
    variables = fmpy.read_model_description(path).modelVariables
    groups = {v.name: float(" is B," in v.description) for v in variables if v.causality == "input"}
    assert_agrees(fit, runs[2][["time", "clone"]], path, **groups)


def test_names_and_units_are_carried(tmp_path):
    path = exported(ODD, tmp_path)
    assert_agrees(ODD, RUN[["time", "F", "F_bolus", "sample"]], path)
    description = fmpy.read_model_description(path)
    units = {unit.name: unit.baseUnit for unit in description.unitDefinitions}
    of = {v.name: units.get(v.unit) for v in description.modelVariables}
    assert (of["µ"].mol, of["µ"].m, of["µ"].factor) == (1, -3, pytest.approx(1))
    assert (of["F"].m, of["F"].s, of["F"].factor) == (3, -1, pytest.approx(1e-6 / 3600))
    assert (of["T"].K, of["T"].offset, of["time"].factor, of["double"]) == (1, 273.15, 3600, None)
    reads = {own.variable.name: {v.name for v in own.dependencies} for own in description.outputs}
    assert reads["µ"] == {"state.µ"} and reads["hot"] == {"T", "state.double"}
    with pytest.raises(FMICallException):
        results(path, RUN[["time"]].assign(sample=0.6), "CoSimulation")


def test_stiff_kinetics_and_a_short_pulse(tmp_path):
    """Robertson's reactions, in one communication step for each 10,000 units of time."""
    model = ho.Model.from_toml("""
        states.a = { initial = 1, ode = "-k*a + 1e4*b*c" }
        states.b = { initial = 0, ode = "k*a - 1e4*b*c - 3e7*b^2" }
        states.c = { initial = 0, ode = "3e7*b^2" }
        states.dose = { initial = 1, ode = "where(t > 7000, 1, 0)*where(t < 7002, 1, 0)" }
        states.left = { initial = 1, ode = "-where(left > 0.5, 0.01, 0)" }
        parameters.k = 1
        observe = { a = {}, c = {}, dose = {} }
    """)

    def rates(t, x):
        return np.array([[-1, 1, 0], [1, -1, -1], [0, 0, 1]]) @ [
            0.04 * x[0],
            1e4 * x[1] * x[2],
            3e7 * x[1] ** 2,
        ]

    a, _, c = solve_ivp(rates, (0, 2e4), [1, 0, 0], "LSODA", rtol=1e-10, atol=1e-14).y[:, -1]
    path = exported(model, tmp_path)
    for mode in MODES:
        found = results(path, pd.DataFrame({"time": [0, 1e4, 2e4]}), mode, k=0.04)
        np.testing.assert_allclose(found[["a", "c", "dose", "left"]].iloc[-1], [a, c, 3, 0.5], rtol=1e-4)


@pytest.mark.study
def test_a_ramp_a_step_taken_back_and_a_blow_up(tmp_path):
    model = ho.Model.from_toml("""
        states = { y = { initial = 0, ode = "u" }, z = { initial = 0.1, ode = "z^2" } }
        inputs.u = { default = 1 }
        observe.y = {}
    """)
    folder = fmpy.extract(exported(model, tmp_path), tmp_path / "unit")
    description = fmpy.read_model_description(folder)
    u, y = ([v.valueReference] for name in "uy" for v in description.modelVariables if v.name == name)
    unit = fmpy.instantiate_fmu(folder, description, "CoSimulation")
    unit.setupExperiment(startTime=0)
    unit.enterInitializationMode()
    unit.exitInitializationMode()
    start = unit.getFMUstate()
    unit.setRealInputDerivatives(u, [1], [3.0])
    unit.doStep(0, 2)
    assert unit.getReal(y) == pytest.approx([2 + 3 * 2**2 / 2])
    unit.setFMUstate(start)
    unit.doStep(0, 2)
    assert unit.getReal(y) == pytest.approx([2])
    with pytest.raises(FMICallException):
        unit.doStep(2, 10)
    unit.freeFMUstate(start)
    unit.freeInstance()


@pytest.mark.study
def test_without_a_compiler_it_has_sources_that_fmpy_builds(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.warns(ho.HybridoptWarning, match="no C compiler"):
        patch.setenv("PATH", "")
        patch.delenv("CC", raising=False)
        path = exported(fitted(), tmp_path)
    with zipfile.ZipFile(path) as archive:
        assert not [name for name in archive.namelist() if name.startswith("binaries")]
    folder = fmpy.extract(path, tmp_path / "unit")
    strict = ["cc", "-std=c99", "-Wall", "-Wpedantic", "-Werror", "-fsyntax-only"]
    headers = Path(fmpy.__file__).with_name("c-code")
    subprocess.run([*strict, f"-I{headers}", Path(folder, "sources/unit.c")], check=True)
    if not shutil.which("cmake"):
        pytest.skip("needs CMake")
    (tmp_path / "build").mkdir()
    build_platform_binary(folder, tmp_path / "build")
    assert_agrees(fitted(), RUN, str(folder))


def test_a_start_value_is_needed(cli):
    Path("m.toml").write_text('states.y = { ode = "-y" }\nobserve.y = {}')
    status, _, messages = cli("export", "m.toml", "--to", "fmu", "--out", "m.fmu")
    assert status == 1 and "needs a start value for y" in messages


def test_a_daily_pulse_is_found_within_one_long_step(tmp_path):
    model = ho.Model.from_toml("""
        states.early = { initial = 1, ode = "10*(t - 24*floor(t/24) < 0.1)" }
        states.late = { initial = 1, ode = "10*(24*ceil(t/24) - t < 0.1)" }
        observe = { early = {}, late = {} }
    """)
    path = exported(model, tmp_path)
    for mode in MODES:
        found = results(path, pd.DataFrame({"time": [0, 252.0]}), mode)
        np.testing.assert_allclose(found[["early", "late"]], [[12, 11]], rtol=1e-4)
