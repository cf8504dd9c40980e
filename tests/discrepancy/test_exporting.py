"""Another tool, given an exported model with a correction, finds `predict`'s values."""

import ctypes
import runpy
import shutil
import subprocess

import casadi as ca
import libsbml
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import roadrunner
import sympy as sp
from discrepancy import aging
from discrepancy.aging import RUN, WITH_EVENTS, design, ensembled, fitted, hybrid, model
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import hybridopt as ho

TIMES = [1.0, 3.0, 5.0, 8.0]
U = [31.0, 0.03]
STEADY = pd.DataFrame({"time": [0, 8], "T": U[0], "F": U[1]})
each_result = pytest.mark.parametrize("result", [fitted, ensembled])


def predicted(source, run):
    return source.predict(run, times=TIMES, intervals=False)[list(source.model.observe)]


def by_roadrunner(source, path, run=None, **inputs):
    ho.export(source, path, run=run)
    document = libsbml.readSBMLFromFile(str(path))
    document.checkConsistency()
    assert not document.getNumErrors(libsbml.LIBSBML_SEV_ERROR)
    runner = roadrunner.RoadRunner(str(path))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-12
    for name, value in inputs.items():
        runner[name] = value
    return np.array(runner.simulate(times=[0, *TIMES], selections=list(source.model.observe)))[1:]


def from_typical_start(source):
    """A run that starts where an export does, and the prediction for it."""
    initial = {state.name: value for state, value in ho.to_sympy(source).initial.items()}
    return predicted(source, STEADY.assign(X_initial=initial["X_m1"], P_initial=initial["P_m1"]))


def point():
    """The states and the observed values at the end of that run, by the CasADi function."""
    function = ho.to_casadi(fitted())
    start = list(ho.to_sympy(fitted()).initial.values())
    x = solve_ivp(lambda t, x: function(t, x, U)[0].full().ravel(), (0, 8), start, rtol=1e-9, atol=1e-11).y
    x = x[:, -1].copy()
    return x, np.concatenate([part.full().ravel() for part in function(8, x, U)])


def run(*command, folder):
    if not shutil.which(command[0]):
        pytest.skip(f"needs {command[0]}")
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout


@each_result
def test_python_with_boluses_and_samples(result, tmp_path):
    module = runpy.run_path(str(ho.export(result(), tmp_path / "m.py")[0]))
    x = [{"X_m": 0.7, "P_m": 0.2, "V": 1}.get(name[:3], 0) for name in module["STATES"]]
    found = []
    for row in WITH_EVENTS[:-1].itertuples():
        u = row.T, row.F
        x = module["after_events"](row.time, x, u, sample=row.sample, F_bolus=row.F_bolus)
        x = solve_ivp(module["rhs"], (row.time, row.time + 2), x, args=(u,), rtol=1e-9, atol=1e-11).y[:, -1]
        found.append(module["observe"](row.time + 2, x, u))
    assert_allclose(found, result().predict(WITH_EVENTS, intervals=False)[["X", "P"]][1:], rtol=1e-5)


@pytest.mark.parametrize("result", [fitted, pytest.param(ensembled, marks=pytest.mark.study)])
def test_sbml_with_a_run(result, tmp_path):
    found = by_roadrunner(result(), tmp_path / "m.xml", WITH_EVENTS)
    assert_allclose(found, predicted(result(), WITH_EVENTS), rtol=1e-5)


def test_sbml_without_a_run_and_read_back(tmp_path):
    expected = from_typical_start(fitted())
    assert_allclose(by_roadrunner(fitted(), tmp_path / "m.xml", T=U[0], F=U[1]), expected, rtol=1e-5)
    assert ho.Model.from_sbml(tmp_path / "m.xml").time_unit == "h"


def test_casadi_sympy_and_pyomo(tmp_path):
    x, expected = point()
    assert_allclose(expected[-2:], from_typical_start(fitted()).iloc[-1], rtol=1e-5)
    saved = ca.Function.load(str(ho.export(fitted(), tmp_path / "m.casadi")[0]))
    assert_allclose(ca.vertcat(*saved(8, x, U)).full().ravel(), expected)

    form = ho.to_sympy(fitted())
    given = dict(zip([*form.states, *form.inputs], [*x, *U]))
    values = {k: sp.Float(v) for k, v in (given | form.parameters | {form.time: 8}).items()}
    for symbol, value in form.definitions.items():
        values[symbol] = value.xreplace(values)
    found = [float(own.xreplace(values)) for own in (*form.derivatives.values(), *form.observed.values())]
    assert_allclose(found, expected)

    m = runpy.run_path(str(ho.export(fitted(), tmp_path / "m.py", to="pyomo")[0]))["build"](8)
    for symbol, value in given.items():
        m.component(symbol.name)[8].value = value
    slopes = [m.component(f"{state}_balance")[8].expr.args[1] for state in form.states]
    assert_allclose([pyo.value(own) for own in (*slopes, m.X[8], m.P[8])], expected)


@pytest.mark.study
def test_c(tmp_path):
    x, expected = point()
    ho.export(fitted(), tmp_path / "m.c")
    run("gcc", *"-std=c99 -Wall -Wextra -Werror -shared -fPIC m.c -o m.so -lm".split(), folder=tmp_path)
    library, results = ctypes.CDLL(str(tmp_path / "m.so")), [np.zeros(len(x)), np.zeros(2)]
    for function, result in zip((library.m_rhs, library.m_observe), results):
        function(ctypes.c_double(8), x.ctypes, np.array(U).ctypes, library.m_parameters, result.ctypes)
    assert_allclose(np.concatenate(results), expected)


@pytest.mark.study
def test_octave_and_latex(tmp_path):
    x, expected = point()
    ho.export(fitted(), tmp_path / "m.m")
    code = f"[d, y] = m(8, {x.tolist()}, {U}); printf('%.17g ', d, y)"
    found = run("octave", "--no-gui", "--norc", "--eval", code, folder=tmp_path)
    assert_allclose(np.array(found.split(), float), expected)
    ho.export(fitted(), tmp_path / "m.tex")
    assert "Output written" in run("pdflatex", "-no-shell-escape", "-halt-on-error", "m.tex", folder=tmp_path)


@pytest.mark.parametrize("to", ["python", "c", "pyomo", "matlab", "latex", "sbml"])
def test_the_header_explains_the_helper_states(to, tmp_path):
    text = ho.export(fitted(), tmp_path / "m.txt", to=to)[-1].read_text()
    for words in (
        "corrects P",
        "observed values are the corrected ones",
        "They start at zero",
        "the share of the broth that F has brought",
        "the time since the start",
        "the integral of T",
        "the change of X since the start",
    ):
        assert words in text[:2500]


@pytest.mark.study
def test_onnx_warns_that_it_lacks_the_correction(tmp_path):
    with pytest.warns(ho.HybridoptWarning, match="without the Gaussian-process correction of P"):
        ho.export(hybrid(), tmp_path / "m.onnx")


SENSOR = "[observe]", '[observe]\nA = { value = "2*total", sd = 0.3 }'
TOTAL = "[parameters]", 'define = { total = "P*V" }\n[parameters]'
LOGNORMAL = "P = { sd = 0.03 }", 'P = { sd = 0.003, relative_sd = 0.03, noise = "lognormal" }'
VARIANTS = {
    "log-normal noise": [LOGNORMAL],
    "a sensor": [SENSOR, TOTAL],
    "a per-run parameter": [
        ("mu = { value = 0.15, estimate = true,", "mu = { value = 0.15, per_run = true,")
    ],
    "a category": [("T = {}", "strain = {}, T = {}")],
    "an outflow": [("[parameters]", 'outflows = { H = { rate = "F/2", retain = { X = 1 } } }\n[parameters]')],
    "a name that a helper wants": [
        ("[parameters]", "[parameters]\nelapsed = { value = 1 }\nP_offset = { value = 1 }")
    ],
}


@pytest.mark.study
@pytest.mark.parametrize("variant", VARIANTS)
def test_one_number_with(variant, tmp_path):
    changes = VARIANTS[variant]
    table = ho.simulate(model(aging.PLAIN, aging.AGING, *changes * (variant != "a category")), design())
    table = table.to_frame()
    table["strain"] = np.where(table["T"] > 29.5, "warm", "cold")
    table["mu_initial"] = 0.15
    unread = ["strain"] * (variant != "a category") + ["mu_initial"] * (variant != "a per-run parameter")
    table, new = (own.drop(columns=unread) for own in (table, RUN.assign(strain="warm", mu_initial=0.15)))
    fit = ho.fit(model(*changes), table, method="lm")
    assert fit.record.correction
    assert_allclose(by_roadrunner(fit, tmp_path / "m.xml", new), predicted(fit, new), rtol=1e-5)

    found = fit.predict(new)
    assert found["P"][0] == pytest.approx(0.2)
    if variant == "a sensor":
        assert_allclose(found["A"], 2 * found["P"] * found["V"])
    known = table.query("run == 'r2' and time <= 4")
    assert fit.sample(known, 10, update=True)["P"].min() >= 0

    inputs = {"strain": "warm"} if "strain" in new else {}
    problem = ho.Problem(
        maximize="P", horizon=8, intervals=1, controls={"F": (0, 0.04), "T": (28, 32)}, inputs=inputs
    )
    plan = ho.optimize(fit, problem, starts=1)
    assert plan.objective == pytest.approx(fit.predict(plan.recipe)["P"].iloc[-1], rel=1e-5)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::hybridopt.HybridoptWarning")
def test_an_autofit(tmp_path):
    fit = aging.autofitted()
    assert fit.record.correction
    assert_allclose(
        by_roadrunner(fit, tmp_path / "m.xml", WITH_EVENTS), predicted(fit, WITH_EVENTS), rtol=1e-5
    )
