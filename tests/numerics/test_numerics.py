import os
import subprocess
import sys

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import least_squares
from support import ROOT, fitted

from hybridopt.numerics.blocks import Block, Stencil
from hybridopt.numerics.calibration import calibration
from hybridopt.numerics.kernel import Kernel
from hybridopt.numerics.least_squares import Linearisation, Marquardt, Space
from hybridopt.numerics.program import Program
from hybridopt.numerics.variables import Variables


def test_lanes_agree_with_casadi_on_every_function_and_on_extremes():
    x, y = ca.SX.sym("x"), ca.SX.sym("y")
    unary = (ca.exp, ca.log, ca.tanh, ca.sqrt, ca.fabs, ca.sin, ca.cos, ca.tan, ca.atan, ca.sinh, ca.cosh)
    values = ca.vertcat(
        *(f(x) for f in unary), x / y, ca.fabs(x) ** y, ca.fmax(x, y), ca.fmin(x, y), x**2, 1 / x
    )
    values = ca.densify(ca.vertcat(values, ca.jacobian(values, x)))
    rng = np.random.default_rng(0)
    a = np.r_[
        rng.normal(size=90) * 10.0 ** rng.integers(-12, 3, 90), 0, 800, -800, 1e-310, 1e300, np.nan, np.inf
    ]
    b = rng.normal(size=len(a))
    expected = ca.Function("f", [x, y], [values]).map(len(a))(a, b).full().T
    np.testing.assert_allclose(
        Kernel([x, y], [values])(a[:, None], b[:, None])[0], expected, rtol=1e-12, atol=1e-14
    )


def test_without_a_compiler_the_fit_is_the_same(tmp_path):
    code = "import support; from hybridopt.numerics.compiler import interpreter as i; "
    code += "print(support.fitted().training_wsse, i().result())"
    env = os.environ | {
        "PATH": "",
        "CC": "",
        "HYBRIDOPT_CACHE": str(tmp_path),
        "PYTHONPATH": f"{ROOT}:{ROOT}/tests",
    }
    wsse, compiled = subprocess.run(
        [sys.executable, "-c", code], env=env, capture_output=True, check=True
    ).stdout.split()
    assert compiled == b"None"
    assert float(wsse) == pytest.approx(fitted().training_wsse, rel=1e-6)


def test_marquardt_agrees_with_scipy_on_a_bounded_problem():
    def residuals(v):
        return np.array([10 * (v[1] - v[0] ** 2), 1 - v[0]])

    def linearise(v):
        return Linearisation.plain(residuals(v), np.array([[-20 * v[0], 10], [-1, 0]]))

    lower, upper, one = np.array([-5.0, -5]), np.array([0.6, 5]), np.ones(2)
    found = Marquardt(
        residuals, linearise, Space(one, lower, upper, one > 0, 0 * one, 0 * one), -one, 1e-14
    ).run(200)
    np.testing.assert_allclose(
        found, least_squares(residuals, -one, bounds=(lower, upper), xtol=1e-14).x, atol=1e-6
    )


@pytest.mark.parametrize("knee", [0.0, 0.01])
def test_an_assembled_program_solves_hock_schittkowski_71(knee):
    x, variables = ca.SX.sym("x", 4), Variables()
    stencil = Stencil(
        x, [], ca.vertcat(x[0] * x[1] * x[2] * x[3], ca.sumsqr(x)), x[0] * x[3] * ca.sum1(x[:3]) + x[2]
    )
    block = Block(stencil, variables.add((1, 4), 1, 5, [1, 2, 3, 4], knee), (), [25, 40], [np.inf, 40], 10.0)
    solution = Program(variables, [block], {}).solve(np.array([1.0, 5, 5, 1]))
    assert solution.status.succeeded and solution.iterations < 15  # a wrong Hessian takes far more
    assert solution.cost == pytest.approx(17.0140173, rel=1e-7)


@pytest.mark.parametrize(
    ("factor", "noise", "expected"), [(9, 0.1, 9), (0.1, 0.01, 0.1), (1, 1, 1), (0.1, 1e3, 1)]
)
def test_calibration_finds_the_factor_that_the_errors_were_drawn_with(factor, noise, expected):
    rng = np.random.default_rng(0)
    variance = rng.uniform(0.2, 3, 5000)
    errors = rng.normal(0, np.sqrt(factor * variance + noise))
    assert calibration(errors, variance, np.full(5000, noise)) == pytest.approx(expected, rel=0.35)
