"""Every assembled derivative against finite differences, on a model that uses most features at once."""

import casadi as ca
import numpy as np
import pandas as pd
import pytest

import hybridopt as ho
from hybridopt.dynamics.schemes import ROSENBROCK, RUNGE_KUTTA, collocation_element, shooting_element
from hybridopt.dynamics.stepper import Stepper
from hybridopt.methods.transcription import Transcription
from hybridopt.model.experiment import bind
from hybridopt.numerics.program import Program
from hybridopt.objective.residuals import Objective
from hybridopt.objective.task import Task

MODEL = ho.Model.from_toml("""
volume = { initial = 1.0 }
species = { X = {}, S = { initial = 5.0 } }
inputs = { T = { interpolation = "linear" } }
feeds = { F = { composition = { S = "c" } } }
parameters = { c = { value = 20, estimate = true }, Y = { value = 2, estimate = true, per_run = true } }
reactions = [{ rate = "mu*X", stoichiometry = { X = 1, S = "-Y" } }]
learn.k = { learner = { type = "mlp", hidden = [2] }, inputs = ["S", "T"], outputs = [{ name = "mu", min = 0 }] }
observe = { X = { sd = 0.1, correlation = { uptake = 0.5 } }, uptake = { value = "mu*X*c/10", sd = 0.2 } }
""")
TABLE = pd.DataFrame(
    {
        "run": [*"aaabb"],
        "time": [0, 1, 2.5, 0, 2],
        "X": [1, 1.3, 2, 0.5, 1],
        "uptake": [None, 0.5, 0.7, 0.3, None],
    }
    | {"T": [30, 32, 31, 28, 29], "F": [0.1, 0, 0, 0.05, 0], "F_bolus": [0, 0.2, 0, 0.1, 0], "sample": 0.05}
)


def differences(function, at):
    return np.array([(function(at + step) - function(at - step)) / 2e-6 for step in 1e-6 * np.eye(len(at))]).T


def prepared(scheme=RUNGE_KUTTA):
    task, rng = Task(MODEL, bind(MODEL, ho.read_runs(TABLE))), np.random.default_rng(0)
    system = task.initial_system(rng)
    values = task.pack(system.theta + rng.normal(0, 0.2, task.n_theta), task.start)
    return Objective(
        task, system.scaling, Stepper(task.graph, task.grid, task.grid.steps_for(3), scheme)
    ), values


@pytest.mark.parametrize("scheme", [RUNGE_KUTTA, ROSENBROCK])
def test_the_jacobian_and_the_reverse_gradient_of_whole_runs(scheme):
    objective, values = prepared(scheme)
    expected, linear = differences(objective.residuals, values), objective.linearise(values)
    own = [linear.local * (linear.group == run)[:, None] for run in range(2)]
    np.testing.assert_allclose(np.hstack([linear.shared, *own]), expected, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(objective.gradient(values), linear.residual @ expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("kind", ["shots", "shooting", "collocation"])
def test_the_programs_gradient_jacobian_and_exact_hessian(kind):
    objective, values = prepared()
    graph = objective.stepper.graph
    element = {
        "shooting": shooting_element(graph, RUNGE_KUTTA),
        "collocation": collocation_element(graph, 2),
    }.get(kind)
    problem = Transcription(objective, objective.task.space(values, 0.5), element, exact=element is not None)
    z = problem.variables.encoded(problem.guess(values, objective.task.sketch.states, False))
    program = Program(problem.variables, problem.pieces(), {})
    multipliers = np.random.default_rng(1).normal(size=len(program._values(z)[1]))

    def first(at):
        gradient, jacobian = program._derivatives(at)
        return np.vstack([gradient, ca.DM(program._jacobian.sparsity, jacobian).full()])

    np.testing.assert_allclose(
        first(z), differences(lambda at: np.r_[program._values(at)], z), rtol=1e-5, atol=1e-5
    )
    if element:
        hessian = ca.DM(
            program._hessian.sparsity, program._curvature(z, None, np.ones(1), multipliers)[0]
        ).full()
        expected = differences(lambda at: np.r_[1, multipliers] @ first(at), z)
        np.testing.assert_allclose(hessian, np.triu(expected), rtol=1e-4, atol=1e-4)
