"""SBML in: against libRoadRunner, closed forms and our own export."""

import math
from dataclasses import replace
from pathlib import Path

import libsbml
import numpy as np
import pandas as pd
import pytest
import roadrunner
from support import MONOD, ROOT, design, fitted, library, shared, simulated

import hybridopt as ho

TIMES = pd.DataFrame({"time": np.linspace(0, 2, 9)})


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(change=lambda model: None, law="k*A*cell", level=(3, 2)):
    """A → 2 B across two compartments. A is a concentration and B an amount."""
    document = libsbml.SBMLDocument(*level)
    model = document.createModel()
    for name, size in (("cell", 0.5), ("outside", 4.0)):
        compartment = model.createCompartment()
        compartment.initDefaults()
        compartment.setId(name)
        compartment.setSize(size)
    for name, place in (("A", "cell"), ("B", "outside")):
        species = model.createSpecies()
        species.initDefaults()
        species.setId(name)
        species.setCompartment(place)
        species.setInitialAmount(3)
        species.setHasOnlySubstanceUnits(name == "B")
    reaction = model.createReaction()
    reaction.initDefaults()
    reaction.setId("v")
    reaction.addReactant(model.getSpecies("A"), 1)
    reaction.addProduct(model.getSpecies("B"), 2)
    reaction.createKineticLaw().setMath(libsbml.parseL3Formula(law))
    parameter(model, "k", 0.7)
    change(model)
    libsbml.writeSBMLToFile(document, "model.xml")
    return "model.xml"


def parameter(model, name, value, constant=True):
    entry = model.createParameter()
    entry.setId(name)
    entry.setValue(value)
    entry.setConstant(constant)


def rule(kind, name, formula):
    def change(model):
        entry = getattr(model, f"create{kind}")()
        (entry.setSymbol if kind == "InitialAssignment" else entry.setVariable)(name)
        entry.setMath(libsbml.parseL3Formula(formula))
        if kind != "InitialAssignment" and name:
            model.getElementBySId(name).setConstant(False)

    return change


def functions(*formulas):
    def change(model):
        for k, formula in enumerate(formulas):
            function = model.createFunctionDefinition()
            function.setId(f"f{k}")
            function.setMath(libsbml.parseL3Formula(formula))

    return change


def hiding(model):
    local = model.getReaction(0).getKineticLaw().createParameter()
    local.setId("k")
    local.setValue(0.2)


def by_roadrunner(path, names, end=2, points=9):
    runner = roadrunner.RoadRunner(str(path))
    runner.integrator.relative_tolerance = 1e-10
    runner.integrator.absolute_tolerance = 1e-13
    return runner.simulate(0, end, points, names)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"level": (2, 4), "change": hiding},
        {"change": rule("RateRule", "cell", "0.3*cell")},
        {"change": rule("AssignmentRule", "cell", "0.5 + time^2")},
        {"change": rule("InitialAssignment", "A", "B*k")},
        {"change": functions("lambda(k, x, k*x/(1 + x))", "lambda(y, f0(2, y))"), "law": "f1(A)"},
        {"law": "piecewise(k*A, time < 1, arcsin(A/9) + root(3, A)*log(2, B)/9)"},
    ],
)
def test_it_agrees_with_roadrunner(options):
    path = written(**options)
    model = ho.Model.from_toml(ho.Model.from_sbml(path).to_toml())
    np.testing.assert_allclose(
        ho.predict(model, TIMES)[["A", "B"]], by_roadrunner(path, ["[A]", "B"]), rtol=2e-5
    )


def test_reserved_ids_give_way_and_constants_follow_their_formulas():
    def change(model):
        parameter(model, "t", 3.0)
        rule("InitialAssignment", "k", "t/10")(model)

    model = ho.Model.from_sbml(written(change)).with_parameters(t_=5)
    assert ho.predict(model, TIMES)["A"].iloc[-1] == pytest.approx(6 * math.exp(-1), rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"change": rule("AlgebraicRule", "", "A - B")}, "algebraic rule"),
        ({"change": lambda model: model.getReaction(0).setFast(True), "level": (2, 4)}, "fast reactions"),
        ({"law": "delay(A, 1)"}, "reaction 'v': it has a delay"),
        ({"law": "factorial(A)"}, "factorial"),
        ({"law": "k*C"}, "'C' is not declared"),
        ({"change": functions("lambda(x, f0(x))"), "law": "f0(A)"}, "depth"),
        (
            {
                "change": functions("lambda(x, x*x)", *(f"lambda(x, f{k}(f{k}(x)))" for k in range(5))),
                "law": "f5(A)",
            },
            "longer",
        ),
        ({"law": "exp(" * 300 + "A" + ")" * 300}, "depth"),
    ],
)
def test_what_cannot_be_expressed_is_refused_by_name(options, message):
    with pytest.raises(ho.InputError, match=f"model.xml: .*{message}"):
        ho.Model.from_sbml(written(**options))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<sbml ", '<!DOCTYPE sbml [<!ENTITY own SYSTEM "other.txt">]><sbml ', "entities"),
        (
            "</model>",
            '<comp:listOfPorts xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1"/></model>',
            "package comp",
        ),
        ("</sbml>", "", "well-formed"),
        ("</sbml>", "</sbml>" + " " * 2_000_000, "past the limit"),
    ],
    ids=["entity", "package", "cut short", "size"],
)
def test_a_file_that_is_not_plain_sbml_is_refused(old, new, message):
    path = Path(written())
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ho.InputError, match=message):
        ho.Model.from_sbml(path)


@pytest.mark.filterwarnings("ignore:.*leaves the region")
@pytest.mark.parametrize("source", [fitted, lambda: library("penicillin"), lambda: library("lee_ramirez")])
def test_our_own_export_comes_back(source):
    source = source()
    plan = (
        design(1)
        .assign(u=10.0, F_S=0.1, F_I=0.01, S_initial=9.0)
        .filter(["time", *getattr(source, "model", source).variables.signals, "X_initial", "S_initial"])
    )
    ho.export(source, "out.xml")
    model = ho.Model.from_sbml("out.xml")
    names = list(model.variables.states)
    assert model.time_unit == "h"
    np.testing.assert_allclose(
        ho.predict(model, plan)[names], ho.predict(source, plan)[names], rtol=1e-5, atol=1e-8
    )


def test_the_published_models():
    path = shared("sbml_models/chassagnole1standard.xml")
    model = ho.Model.from_sbml(path)
    found = ho.predict(model, pd.DataFrame({"time": np.linspace(0, 100, 21)}))[list(model.species)]
    expected = by_roadrunner(path, [f"[{name}]" for name in model.species], 100, 21)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-8)


def test_a_learner_replaces_a_rate_and_what_only_that_had_read():
    model = MONOD.hybrid(learn="mu")
    assert not model.parameters and list(model.learn["mu_learner"].inputs) == ["S"]
    assert ho.fit(model, simulated()).training_wsse < 1.3
    named = replace(MONOD, reactions=[replace(MONOD.reactions[0], name="growth")]).hybrid(learn="growth")
    assert list(named.learn["rate_growth_learner"].inputs) == ["X", "S"] and not named.define
    for options, message in (
        ({"learn": "mue"}, "Did you mean 'mu'"),
        ({"learn": "mu", "estimate": "K"}, "K is part"),
    ):
        with pytest.raises(ho.InputError, match=message):
            MONOD.hybrid(**options)


@pytest.mark.filterwarnings("ignore:.*leaves the region")
def test_a_correction_starts_at_one_and_mends_a_wrong_rate():
    wrong = replace(MONOD, parameters={"mu_max": 0.3, "K": 1.0})
    model = wrong.hybrid(correct="mu_max")
    unmoved = ho.fit(model, simulated(), method=ho.LM(hold=["output_weights", "output_biases"]))
    np.testing.assert_allclose(unmoved.predict(design())["X"], ho.predict(wrong, design())["X"], rtol=1e-5)
    assert ho.fit(model, simulated()).training_wsse < 1.3 < unmoved.training_wsse


def test_the_command(cli):
    path = ROOT / "docs/published.xml"
    assert cli("import", path, "--correct", "mu", "--estimate", "Y,X")[0] == 0
    model = ho.Model.load("model.toml")
    assert (
        model.parameters["Y"].estimate and model.species["X"].estimate_initial and "mu_base" in model.define
    )
    assert (
        cli("import", path, "--learn", "nothing", "--out", "other.toml")[0] == 1
        and not Path("other.toml").exists()
    )


def test_an_export_keeps_its_interpolation_and_what_it_observes():
    model = ho.Model.from_toml("""
    species.X = 1
    inputs.T = { unit = "degC", interpolation = "linear" }
    define.mu = "0.01*T"
    reactions = [{ rate = "mu*X", stoichiometry = { X = 1 } }]
    observe = { X = {}, mu = {} }
    """)
    ho.export(model, "out.xml")
    back = ho.Model.from_sbml("out.xml")
    found = ho.predict(back, pd.DataFrame({"time": [0, 2], "T": [20, 40]})).iloc[-1]
    assert [found["X"], found["mu"]] == pytest.approx([math.exp(0.6), 0.4]) and back.inputs[
        "T"
    ].unit == "degC"


@pytest.mark.parametrize("column", ["A_initial", "sample"])
def test_a_column_without_effect_is_named(column):
    model = ho.Model.from_sbml(written(rule("AssignmentRule", "cell", "0.5 + time^2")))
    with pytest.warns(ho.HybridoptWarning, match=f"'{column}' is not used"):
        ho.predict(model, TIMES.assign(**{column: 0.1}))


def test_a_learner_reads_all_that_its_rate_did():
    model = replace(MONOD, define={"mu": "mu_max*S/(K + S)*exp(-t)*F/V"}).hybrid(learn="mu")
    assert set(model.learn["mu_learner"].inputs) == {"S", "V", "F", "t"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learn": "mu", "correct": "K"}, "K is part"),
        ({"learn": ["mu_max", "mu"]}, "mu_max is part"),
        ({"learn": ["mu", "mu_max"]}, "mu_max is part"),
        ({"learn": "mu", "correct": "mu"}, "mu is part"),
        ({"estimate": "S0"}, "no equation reads S0"),
        ({"correct": "m"}, "it is 0"),
    ],
)
def test_what_the_data_could_not_decide_is_refused(options, message):
    parameters = {**MONOD.parameters, "S0": 2.0, "m": 0.0}
    model = replace(MONOD, parameters=parameters, define={"mu": "mu_max*S/(K + S) - m"})
    with pytest.raises(ho.InputError, match=message):
        model.hybrid(**options)
