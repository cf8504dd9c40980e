"""Conditions in each format, run by its consumer and compared with the same rule written in Python."""

import ctypes
import itertools
import math
import runpy
import shutil
import subprocess

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import roadrunner
import sympy as sp

import hybridopt as ho

MODEL = ho.Model.from_toml("""
parameters.lag = 1
inputs.u.default = 1
define = { on = "t > lag", odd = "abs(on - (a > 1))" }
[states]
a = { initial = 2, ode = "-0.3*a*on + (1 < t <= 2) + 0.1*(u == 1) - 0.2*(u != 2 and not (on or a >= 3))" }
b = { initial = 0, ode = "where(a > 1.5, log(a - 1), where(on, a^2, -b)) + (a*(t > 2) < where(u, 2.5, 0)) + odd" }
""")
POINTS = list(itertools.product([0.5, 1.0, 2.0, 2.5], [0.5, 2.0, 3.0], [0.0, 1.0, 2.0]))


def slopes(t, a, u, b=0.7):
    on = t > 1
    first = -0.3 * a * on + (1 < t <= 2) + 0.1 * (u == 1) - 0.2 * (u != 2 and not (on or a >= 3))
    second = math.log(a - 1) if a > 1.5 else a**2 if on else -b
    return [first, second + (a * (t > 2) < (2.5 if u else 0)) + abs(on - (a > 1))]


def exported(path, **options):
    ho.export(MODEL, path, **options)
    return path


def agrees(function, points=POINTS):
    np.testing.assert_allclose(
        [np.ravel(function(*point)) for point in points], [slopes(*p) for p in points], atol=1e-14
    )


def test_python(tmp_path):
    rhs = runpy.run_path(exported(tmp_path / "m.py"))["rhs"]
    agrees(lambda t, a, u: rhs(t, np.array([a, 0.7]), [u]))


def test_casadi_and_sympy():
    function = ho.to_casadi(MODEL)
    agrees(lambda t, a, u: function(t, [a, 0.7], u)[0].full())
    form = ho.to_sympy(MODEL)
    written = [value.subs(form.definitions).subs(form.parameters) for value in form.derivatives.values()]
    function = sp.lambdify([form.time, *form.states, *form.inputs], written, "math")
    agrees(lambda t, a, u: function(t, a, 0.7, u))


@pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")
def test_c_with_its_jacobian(tmp_path):
    exported(tmp_path / "m.c")
    flags = "-std=c99 -pedantic -Wall -Wextra -Werror -shared -fPIC -include m.h m.c -o m.so -lm"
    subprocess.run(["gcc", *flags.split()], cwd=tmp_path, check=True)
    library = ctypes.CDLL(str(tmp_path / "m.so"))

    def called(function, size, t, a, u):
        result = np.zeros(size)
        function(
            ctypes.c_double(t),
            np.array([a, 0.7]).ctypes,
            np.array([u]).ctypes,
            library.m_parameters,
            result.ctypes,
        )
        return result

    agrees(lambda *point: called(library.m_rhs, 2, *point))
    assert list(called(library.m_jacobian, 4, 2.0, 1.0, 1.0)) == pytest.approx([-0.3, 0, 2, 0])
    assert list(called(library.m_jacobian, 4, 0.5, 3.0, 1.0)) == pytest.approx([0, 0, 0.5, 0])


def test_pyomo(tmp_path):
    build = runpy.run_path(exported(tmp_path / "m.py", to="pyomo"))["build"]

    def function(t, a, u):
        m = build(horizon=t)
        for variable, value in ((m.a, a), (m.b, 0.7), (m.u, u), (m.da_dt, 0), (m.db_dt, 0)):
            variable[t].set_value(value)
        return [-pyo.value(balance[t].body) for balance in (m.a_balance, m.b_balance)]

    agrees(function, [point for point in POINTS if point[1] > 1])  # Pyomo's value() takes both branches


def test_sbml(tmp_path):
    runner = roadrunner.RoadRunner(str(exported(tmp_path / "m.xml")))
    runner.integrator.relative_tolerance = 1e-10
    times = [0, 1.5, 3, 6]
    found = runner.simulate(times=times, selections=["a", "b"])
    np.testing.assert_allclose(found, ho.predict(MODEL, pd.DataFrame({"time": times}))[["a", "b"]], rtol=1e-5)


def test_sbml_does_not_step_over_a_pulse(tmp_path):
    ho.export(ho.Model.from_toml('states.y = { initial = 0, ode = "30 < t < 30.01" }'), tmp_path / "m.xml")
    found = roadrunner.RoadRunner(str(tmp_path / "m.xml")).simulate(times=[0, 48], selections=["y"])
    assert found[-1, 0] == pytest.approx(0.01, rel=1e-3)


def test_matlab(tmp_path):
    text = exported(tmp_path / "m.m").read_text()
    assert "on = where((t > lag), 1, 0);" in text or "on = where((lag < t), 1, 0);" in text
    assert "~=" in text and "!" not in text and "function value = where(" in text
    if shutil.which("octave"):
        code = "printf('%.17g ', m(2, [0.5; 0.7], 1))"
        done = subprocess.run(["octave", "--eval", code], cwd=tmp_path, capture_output=True, check=True)
        assert list(map(float, done.stdout.split())) == pytest.approx(slopes(2, 0.5, 1))


def test_latex(tmp_path):
    text = exported(tmp_path / "m.tex").read_text()
    assert r"\left[{u} = 1\right]" in text and r"\begin{cases}" in text
    if shutil.which("pdflatex"):
        subprocess.run(["pdflatex", "-halt-on-error", "m.tex"], cwd=tmp_path, capture_output=True, check=True)


@pytest.mark.parametrize("name", ["m.py", "m.m", "m.c", "m.tex"])
def test_units_are_exported_as_written(name, tmp_path):
    units = ["µg/L", "%", "°C", "mmol/(g*h)", "10⁶ cells/mL"]
    b = ho.ModelBuilder()
    for k, unit in enumerate(units):
        b.state(f"x{k}", 1, ode="0", unit=unit)
    ho.export(b.build(), tmp_path / name)
    text = (tmp_path / name.replace(".c", ".h")).read_text(encoding="utf-8")
    typeset = [r"$\mu$g/L", r"\%", r"$^\circ$C", "mmol/(g*h)", r"10\textsuperscript{6} cells/mL"]
    assert all(unit in text for unit in (typeset if name == "m.tex" else units))
