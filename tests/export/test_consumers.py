"""Each format is run by its real consumer, and compared with hybridopt's own numbers."""

import ctypes
import functools
import json
import runpy
import shutil
import subprocess
import sys

import casadi as ca
import libsbml
import numpy as np
import onnxruntime
import pandas as pd
import pyomo.environ as pyo
import pytest
import roadrunner
import sympy as sp
from support import HYBRID, design, ensembled, simulated

import hybridopt as ho

# Any weights will do here, so training is cut short.
pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge. The method 'adam' had not converged")

# Names that are reserved somewhere, text that would end a comment, and every function.
MODEL = ho.Model.from_toml(r"""
name = "x\"\"\" */ \\input{a} <b> &amp; \n%"
time_unit = "h */"
volume = { initial = 1.0, unit = "L" }
species = { X = { initial = 0.5 }, I = { initial = 8.0, unit = "g/L \"\"\" */ $" }, "µ" = { initial = 0.2 } }
states = { lambda = { initial = 1.0, ode = "-exp*lambda + 0.01*sin(t)*end" } }
inputs = { end = { interpolation = "linear" } }
feeds = { F = { composition = { I = "20 + end" } } }
outflows = { name = { rate = "0.3*F", retain = { X = 0.8 } } }
gas = { "µ" = { kla = "double", saturation = 1 } }
parameters = { double = { value = 0.7 }, x = { value = 2.1, estimate = true } }
define.numpy = "0.01*(min(X, 1) + max(I, 7) + abs(µ - 0.5) + sqrt(X) + log10(X) + Inf)"
define.Inf = "atan(X)/cosh(X) + tan(0.1*X)*sinh(0.1) + cos(X) + X^1.3 + 1/3"
learn.net = { inputs = ["I", "X*end"], outputs = [{ name = "mu", min = 0 }, { name = "exp", min = 0, max = 0.2 }, "y"] }
reactions = [{ rate = "mu*X", stoichiometry = { X = 1, I = "-x" } }, { rate = "y+numpy", stoichiometry = { "µ" = 1 } }]
observe = { X = { sd = 0.1 }, I = { sd = 0.2 }, OD = { value = "µ*lambda + mu", sd = 0.1 } }
""")
RUN = pd.DataFrame(
    {
        "time": [0, 1, 2, 3.5, 5],
        "F": [0.05, 0.1, 0, 0.02, 0],
        "end": [1, 2, 1.5, 1.5, 1],
        "F_bolus": [0.05, 0, 0.2, 0, 0],
    }
    | {
        "sample": [0, 0.1, 0.1, 0, 0],
        "X": [0.5, 0.6, 0.7, 1, 1.3],
        "I": [8, 9, 10, 11, 10],
        "OD": [0.4, 0.8, 0.9, 1, 1],
    }
)
LEARNERS = [
    *(ho.MLP([3, 2], activation) for activation in ("tanh", "sigmoid", "relu", "softplus")),
    *(
        ho.RBF(3),
        ho.RBF(3, normalized=True),
        ho.GP(5),
        ho.PLS(2),
        ho.QPLS(2),
        ho.NNPLS(2),
        ho.NPLS(2),
        ho.MLP([32, 32]),
    ),
]
T, X, U = 0.7, np.array([0.8, 7.5, 0.3, 0.9, 1.2]), np.array([1.4, 0.06])
each_learner = pytest.mark.parametrize("learner", LEARNERS, ids=repr)


@functools.cache
def fit_of(learner):
    return ho.fit(MODEL.with_learner(learner), RUN, method=ho.Adam(iterations=15), decay=0.01)


def own(fit, name, wrt=None):
    system = fit.record.system
    row = np.zeros((1, system.graph.layout.size))
    row[0, 0], row[0, system.graph.layout.value] = T, U
    arguments = X[None], row, system.p
    return (system.graph.jacobian(name, wrt, *arguments) if wrt else system.graph.evaluate(name, *arguments))[
        0
    ]


def agrees(fit, derivative, observed):
    np.testing.assert_allclose(np.ravel(derivative), own(fit, "derivative"), rtol=1e-10, atol=1e-13)
    np.testing.assert_allclose(np.ravel(observed), own(fit, "observed"), rtol=1e-10, atol=1e-13)


def run(*command, folder):
    if not shutil.which(command[0]):
        pytest.skip(f"needs {command[0]}")
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1500:] + done.stderr[-1500:]
    return done.stdout


def simulated_sbml(path, times, names):
    document = libsbml.readSBMLFromFile(str(path))
    document.checkConsistency()
    errors = [document.getError(i) for i in range(document.getNumErrors())]
    assert [error.getMessage() for error in errors if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR] == []
    runner = roadrunner.RoadRunner(str(path))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-12
    return np.array(runner.simulate(times=[0, *times], selections=names))[1:]


@each_learner
def test_sbml_reproduces_a_fed_batch_with_boluses(learner, tmp_path):
    fit, times = fit_of(learner), [0.5, 1.5, 2.5, 5.0]
    ho.export(fit, tmp_path / "m.xml", run=RUN)
    found = simulated_sbml(tmp_path / "m.xml", times, ["[X]", "[I]", "lambda", "V", "OD"])
    np.testing.assert_allclose(
        found, fit.predict(RUN, times=times, intervals=False)[["X", "I", "lambda", "V", "OD"]], rtol=1e-5
    )


@each_learner
def test_python_runs_without_hybridopt(learner, tmp_path):
    ho.export(fit_of(learner), tmp_path / "m.py")
    code = "import sys; sys.modules['hybridopt'] = sys.modules['casadi'] = None; import m; "
    code += f"a = {T}, {X.tolist()}, {U.tolist()}"
    agrees(
        fit_of(learner),
        *json.loads(
            run(
                sys.executable,
                "-c",
                f"{code}; print([m.rhs(*a).tolist(), m.observe(*a).tolist()])",
                folder=tmp_path,
            )
        ),
    )


@each_learner
def test_c_compiles_without_warnings(learner, tmp_path):
    fit = fit_of(learner)
    ho.export(fit, tmp_path / "m.c")
    flags = "-std=c99 -pedantic -Wall -Wextra -Werror -shared -fPIC -include m.h m.c -o m.so -lm"
    run("gcc", *flags.split(), folder=tmp_path)
    library, results = ctypes.CDLL(str(tmp_path / "m.so")), [np.zeros(5), np.zeros(3), np.zeros((5, 5))]
    for function, result in zip((library.m_rhs, library.m_observe, library.m_jacobian), results):
        function(ctypes.c_double(T), X.ctypes, U.ctypes, library.m_parameters, result.ctypes)
    agrees(fit, *results[:2])
    np.testing.assert_allclose(results[2], own(fit, "derivative", "x"), rtol=1e-9, atol=1e-13)


@each_learner
def test_casadi_and_sympy(learner, tmp_path):
    fit = fit_of(learner)
    ho.export(fit, tmp_path / "m.casadi")
    for function in (ca.Function.load(str(tmp_path / "m.casadi")), ho.to_casadi(fit)):
        found = function(t=T, x=X, u=U)
        agrees(fit, found["ode"].full(), found["y"].full())
    form = ho.to_sympy(fit)
    values = {
        k: sp.Float(v)
        for k, v in [(form.time, T), *zip(form.states, X), *zip(form.inputs, U), *form.parameters.items()]
    }
    for symbol, value in form.definitions.items():
        values[symbol] = value.xreplace(values).evalf()
    agrees(
        fit,
        *(
            [float(value.xreplace(values)) for value in part.values()]
            for part in (form.derivatives, form.observed)
        ),
    )


@each_learner
def test_pyomo_gives_the_same_derivatives(learner, tmp_path):
    ho.export(fit_of(learner), tmp_path / "m.py", to="pyomo")
    m = runpy.run_path(str(tmp_path / "m.py"))["build"](T)
    names = ["X", "I", "mu_", "lambda_", "V"]
    for name, value in zip([*names, "end", "F"], [*X, *U]):
        m.component(name)[T].value = value
    slopes = [pyo.value(m.component(f"{name.rstrip('_')}_balance")[T].expr.args[1]) for name in names]
    agrees(fit_of(learner), slopes, [X[0], X[1], pyo.value(m.OD[T])])
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=2, ncp=2)
    assert len(m.X_balance) == 5


@each_learner
def test_onnx_evaluates_the_block(learner, tmp_path):
    fit, inputs = fit_of(learner), np.random.default_rng(0).uniform(0, 12, (7, 2))
    ho.export(fit, tmp_path / "m.onnx")
    found = onnxruntime.InferenceSession(tmp_path / "m.onnx").run(None, {"inputs": inputs})[0]
    np.testing.assert_allclose(found, fit.learned["net"].predict(inputs), rtol=1e-9, atol=1e-12)


@each_learner
def test_octave_runs_the_matlab_file(learner, tmp_path):
    ho.export(fit_of(learner), tmp_path / "m.m")
    code = f"[d, y] = m({T}, {X.tolist()}, {U.tolist()}); [~, x] = ode15s(@(t, x) m(t, x, [1.5 0.1]), [0 1], m(), "
    code += "odeset('RelTol', 1e-7, 'InitialSlope', m(0, m(), [1.5 0.1]))); printf('%.17g ', d, y, x(end, 1))"
    found = np.array(run("octave", "--no-gui", "--norc", "--eval", code, folder=tmp_path).split(), float)
    agrees(fit_of(learner), found[:5], found[5:8])
    steady = pd.DataFrame({"time": [0, 1], "end": 1.5, "F": 0.1})
    assert found[8] == pytest.approx(fit_of(learner).predict(steady, intervals=False)["X"][1], rel=1e-4)


@each_learner
def test_latex_compiles(learner, tmp_path):
    text = ho.export(fit_of(learner), tmp_path / "m.tex")[0].read_text()
    assert "\\input" not in text and text.index("Balances") < text.index("Learned: net")
    assert "Output written" in run("pdflatex", "-no-shell-escape", "-halt-on-error", "m.tex", folder=tmp_path)


def test_an_ensemble_exports_its_mean(tmp_path):
    from scipy.integrate import solve_ivp

    table = design(1).assign(F=0.03)
    expected = ensembled().predict(table, times=[8.0])[["X", "S"]]
    ho.export(ensembled(), tmp_path / "m.xml", run=table)
    np.testing.assert_allclose(simulated_sbml(tmp_path / "m.xml", [8.0], ["X", "S"]), expected, rtol=1e-5)
    module = runpy.run_path(str(ho.export(ensembled(), tmp_path / "m.py")[0]))
    end = solve_ivp(module["rhs"], (0, 8), [0.5, 6] * 3 + [1], args=([0.03],), rtol=1e-9, atol=1e-11).y[:, -1]
    np.testing.assert_allclose([module["observe"](8, end, [0.03])], expected, rtol=1e-5)


def test_a_deep_network_grows_linearly(tmp_path):
    fits = [
        ho.fit(HYBRID.with_learner(ho.MLP([4] * depth)), simulated(1), method=ho.Adam(iterations=1))
        for depth in (6, 12)
    ]
    shallow, deep = (ho.export(fit, tmp_path / "m.c")[0].stat().st_size for fit in fits)
    assert deep < 2.3 * shallow


@pytest.mark.parametrize(
    ("path", "options", "reason"),
    [
        ("m.py", {"run": RUN}, "cannot hold a chosen run"),
        ("m.txt", {}, "names no format"),
        ("2 runs.m", {}, "by its file's name"),
        ("m.xml", {"run": pd.concat([RUN.assign(run=name) for name in "ab"])}, "SBML holds one run"),
        ("m.onnx", {"block": "nett"}, "Did you mean 'net'"),
    ],
)
def test_refusals(path, options, reason, tmp_path):
    with pytest.raises(ho.InputError, match=reason):
        ho.export(fit_of(LEARNERS[0]), tmp_path / path, **options)
    assert not list(tmp_path.iterdir())


def test_a_learner_over_past_rows_goes_to_onnx_alone(tmp_path):
    fit = ho.fit(
        ho.Model.from_toml('observe.X = {}\nreference = { learner = "pls", past = ["X"] }'), simulated()
    )
    with pytest.raises(ho.InputError, match="no differential equation"):
        ho.export(fit, tmp_path / "m.xml")
    session = onnxruntime.InferenceSession(ho.export(fit, tmp_path / "m.onnx")[0])
    np.testing.assert_allclose(session.run(None, {"inputs": [[2.0]]})[0], fit.regression.predict([2.0]))
