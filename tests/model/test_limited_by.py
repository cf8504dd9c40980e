"""`limited_by` against the same law written in Python, and written out in the rate."""

import re
import runpy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import hybridopt as ho

VESSEL = """
species = { X = { initial = 0.5, role = "biomass" }, S = { initial = 6, min = 0 }, N = 1 }
parameters = { K = { value = 1.5, estimate = true, min = 0.001 }, half = 0.1 }
observe = { X = { sd = 0.02 }, S = { sd = 0.02 } }
[[reactions]]
stoichiometry = { X = 1, S = -2, N = -0.2 }
"""
MODEL = ho.Model.from_toml(
    VESSEL + 'rate = "0.7*X - 0.1*X"\nlimited_by = { S = "K", N = "half + 0.1" }\nkeep = true'
)
WRITTEN = ho.Model.from_toml(VESSEL + 'rate = "(0.7*X - 0.1*X)*S/(K + abs(S))*N/(half + 0.1 + abs(N))"')
TIMES = np.linspace(0, 10, 11)
DESIGN = pd.concat(pd.DataFrame({"run": f"r{s}", "time": TIMES, "S_initial": s}) for s in (3, 6, 8))


def slopes(t, state, k=1.5):
    x, s, n = state
    return 0.6 * x * s / (k + abs(s)) * n / (0.2 + abs(n)) * np.array([1, -2, -0.2])


def solved(times, k=1.5):
    return solve_ivp(
        slopes, (0, times[-1]), [0.5, 6, 1], "LSODA", times, args=(k,), rtol=1e-10, atol=1e-12
    ).y.T


@pytest.mark.parametrize("k", [1.5, 0.002])
def test_a_simulation_agrees_with_scipy_long_after_the_substrate_is_gone(k):
    times = np.r_[TIMES, 50, 500]
    found = ho.predict(MODEL.with_parameters(K=k), pd.DataFrame({"time": times}))
    np.testing.assert_allclose(found[["X", "S", "N"]], solved(times, k), atol=1e-5)


@pytest.mark.parametrize("method", ["lm", "shooting", "collocation"])
def test_a_fit_finds_the_constant_and_saves_it(method, tmp_path):
    fit = ho.fit(MODEL.with_parameters(K=0.5), ho.simulate(MODEL, DESIGN, seed=0), method=method)
    fit.save(tmp_path / "fit.json")
    loaded = ho.load(tmp_path / "fit.json")
    assert loaded.model.reactions == MODEL.reactions
    found = loaded.predict(pd.DataFrame({"time": TIMES}), intervals=False)
    np.testing.assert_allclose(found[["X", "S", "N"]], solved(TIMES), atol=0.02)


@pytest.mark.parametrize("to", ["m.py", "m.c", "m.m", "m.tex", "m.xml", "pyomo"])
def test_an_export_is_that_of_the_rate_written_out(to, tmp_path):
    name, options = ("m.py", {"to": to}) if to == "pyomo" else (to, {})
    ho.export(MODEL, tmp_path / "short" / name, **options)
    ho.export(WRITTEN, tmp_path / "long" / name, **options)
    assert (tmp_path / "short" / name).read_text() == (tmp_path / "long" / name).read_text()


def test_exports_run_in_their_consumers(tmp_path):
    ho.export(MODEL, tmp_path / "m.py")
    ho.export(MODEL, tmp_path / "m.xml")
    rhs = runpy.run_path(str(tmp_path / "m.py"))["rhs"]
    for state in ([1.0, 2.0, 0.5], [1.0, -0.1, 0.5]):
        np.testing.assert_allclose(rhs(0, np.array(state), []), slopes(0, state))
        np.testing.assert_allclose(ho.to_casadi(MODEL)(x=state)["ode"].full().ravel(), slopes(0, state))
    runner = pytest.importorskip("roadrunner").RoadRunner(str(tmp_path / "m.xml"))
    found = runner.simulate(times=list(TIMES), selections=["[X]", "[S]", "[N]"])
    np.testing.assert_allclose(found, solved(TIMES), atol=1e-3)


def test_an_ensembles_export_limits_each_member_by_its_own_species_and_constant():
    ensemble = ho.ensemble(MODEL, ho.simulate(MODEL, DESIGN, seed=0), members=2)
    states = np.array([[1.0, 2.0, 0.5], [2.0, 0.3, 0.1]])
    each = [ho.to_casadi(member)(x=x)["ode"].full().ravel() for member, x in zip(ensemble.members, states)]
    found = ho.to_casadi(ensemble)(x=states.ravel())["ode"].full().ravel()
    np.testing.assert_allclose(found, np.ravel(each))


def test_the_builder_and_the_file_keep_all_three_keys():
    b = ho.ModelBuilder()
    x, s = b.species("X", 1, role="biomass"), b.species("S", 1)
    b.reaction(x, {s: -1}, limited_by={s: 2 * b.parameter("K", 0.5)}, keep=True)
    model = ho.Model.from_toml(b.build().to_toml())
    assert model == b.build() and model.reactions[0].keep and model.species["X"].role == "biomass"
    assert float(ho.to_casadi(model)(x=[3, 1])["ode"][1]) == pytest.approx(-1.5)


def test_a_constant_is_one_term_whatever_it_holds():
    reaction = replace(MODEL.reactions[0], rate="1", limited_by={"S": "X > 0"})
    ode = ho.to_casadi(replace(MODEL, reactions=[reaction]))(x=[1, 3, 1])["ode"]
    assert float(ode[0]) == pytest.approx(3 / 4)


@pytest.mark.parametrize(
    ("rate", "limit", "message"),
    [
        ("X", "{ s = 1 }", "limited_by: unknown species 's'. Did you mean 'S'?"),
        ("X", '{ S = "Ks" }', "limited_by: S: unknown name 'Ks'"),
        ("X", '{ S = "1 +" }', "limited_by: S: cannot read '1 +'"),
        ("X", "{ S = 0 }", "limited_by: S: the constant is 0. Give a positive"),
        ("X", '{ S = "-half" }', "limited_by: S: the constant is -0.1"),
        ("X", '{ S = "1/0" }', "limited_by: S: the constant is"),
        ("X", '["S"]', "limited_by: expected a table"),
        ("X) + (X", "{ S = 1 }", "rate: cannot read 'X) + (X'"),
    ],
)
def test_an_error_names_the_entry(rate, limit, message):
    with pytest.raises(ho.InputError, match=re.escape(f"reactions: item 1: {message}")):
        ho.Model.from_toml(f'{VESSEL}rate = "{rate}"\nlimited_by = {limit}')
