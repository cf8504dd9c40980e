"""Events, start formulas and roundings out and in, and SBML files that are odd but sound."""

import runpy
from pathlib import Path

import libsbml
import numpy as np
import pandas as pd
import pytest
import roadrunner
from support import shared

import hybridopt as ho

TIMES = pd.DataFrame({"time": np.linspace(0, 20, 12)})
REPEATED = """
volume.initial = 2
species = { X = "inoculum/V", S = 10.0, P = 1.0 }
parameters = { inoculum = 1, kept = 0.1 }
reactions = [{ rate = "0.4*X*S/(0.2 + S)", stoichiometry = { X = 1, S = -2, P = "floor(t/7)" } }]
[[events]]
"""
PACKAGE = 'xmlns:{0}="http://www.sbml.org/sbml/level3/version1/{0}/version1" {0}:required="false"'


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def by_roadrunner(path, names, times):
    runner = roadrunner.RoadRunner(str(path))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-12
    return np.array(runner.simulate(times=list(times), selections=[f"[{name}]" for name in names]))


def edited(change=lambda model: None, *replacements):
    """S decays at the rate k, from 1."""
    ho.export(
        ho.Model.from_toml(
            'species.S = 1\nparameters.k = 0.1\nreactions = [{ rate = "k*S", stoichiometry.S = -1 }]'
        ),
        "m.xml",
    )
    document = libsbml.readSBMLFromFile("m.xml")
    change(document.getModel())
    text = libsbml.writeSBMLToString(document)
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new, 1)
    Path("m.xml").write_text(text)
    return "m.xml"


def with_rule(model, formula, name="y"):
    parameter = model.createParameter()
    parameter.setId(name)
    parameter.setConstant(False)
    rule = model.createAssignmentRule()
    rule.setVariable(name)
    rule.setMath(libsbml.parseL3Formula(formula))


def with_start(model, formula):
    assignment = model.createInitialAssignment()
    assignment.setSymbol("S")
    assignment.setMath(libsbml.parseL3Formula(formula))


def with_event(model, when, value, priority=None, delay=None, persistent=True, early_values=True):
    event = model.createEvent()
    event.setUseValuesFromTriggerTime(early_values)
    trigger = event.createTrigger()
    trigger.setInitialValue(True)
    trigger.setPersistent(persistent)
    assignment = event.createEventAssignment()
    assignment.setVariable("S")
    parts = [(trigger, when), (assignment, value)]
    parts += [(event.createPriority(), priority)] if priority else []
    parts += [(event.createDelay(), delay)] if delay else []
    for part, formula in parts:
        part.setMath(libsbml.parseL3Formula(formula))


def predicted(path, name="S"):
    return ho.predict(ho.Model.from_sbml(path), pd.DataFrame({"time": [0, 2]}))[name].to_numpy()


@pytest.mark.study
@pytest.mark.parametrize(
    "event",
    [
        'when = "S < 0.5"\nset = { X = "kept*X", S = 10 }',
        'at = [6, 13]\nset = { V = "V/2", X = "kept*X", S = 10 }',
        'when = "S > 5"\nat_start = true\nset = { S = "S - 6" }',
    ],
)
def test_an_export_runs_in_roadrunner_and_comes_back(event):
    model = ho.Model.from_toml(REPEATED + event)
    own = ho.predict(model, TIMES)[["X", "S", "P"]].to_numpy()
    (path,) = ho.export(model, "repeated.xml")
    assert by_roadrunner(path, "XSP", TIMES["time"]) == pytest.approx(own, rel=1e-4, abs=1e-5)
    back = ho.Model.from_sbml(path)
    assert ho.predict(back, TIMES)[["X", "S", "P"]].to_numpy() == pytest.approx(own, rel=1e-5, abs=1e-7)
    assert ho.predict(back.with_parameters(inoculum=3), TIMES)["X"][0] == pytest.approx(1.5)


@pytest.mark.parametrize("name", ["m.py", "m.c", "m.m", "m.casadi", "m.tex", "m.fmu", "m.html"])
def test_other_formats_refuse_an_event_by_name(name):
    with pytest.raises(ho.InputError, match="cannot hold the event 'refill'"):
        ho.export(ho.Model.from_toml(REPEATED + 'name = "refill"\nat = 5\nset.S = 10'), name)


def test_python_has_roundings_a_start_formula_and_a_zero_divisor():
    model = ho.Model.from_toml("""
        states.X = { initial = "2*K", ode = "floor(X) + 10*ceil(t) + 1/(1 + (K/I)^2)" }
        parameters = { K = 0.3, I = 0 }
    """)
    with pytest.warns(ho.HybridoptWarning, match="start of X is exported as a number"):
        module = runpy.run_path(str(ho.export(model, "m.py")[0]))
    with np.errstate(divide="ignore"):
        assert module["rhs"](0.5, [-1.5]) == pytest.approx([8])
    assert module["INITIAL"] == pytest.approx([0.6])


@pytest.mark.parametrize("name", ["parkramstandard.xml", "parkramhyb_trained.xml"])
def test_the_park_models_agree_with_roadrunner(name):
    path, names = Path(shared("sbml_models")) / name, ["PM", "PT", "S", "X"]
    times = np.linspace(0, 15, 6)
    own = ho.predict(ho.Model.from_sbml(path), pd.DataFrame({"time": times}))[names].to_numpy()
    assert own == pytest.approx(by_roadrunner(path, names, times), rel=1e-5, abs=1e-7)


def test_the_lowest_priority_has_the_last_word():
    path = edited(lambda model: [with_event(model, "time >= 2", value, value) for value in "132"])
    assert predicted(path)[1] == 1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"delay": "1"}, "has a delay"),
        ({"priority": "S"}, "priority is not a number"),
        ({"priority": "1"}, "ordered by priority"),
        ({"persistent": False}, "not persistent"),
        ({"early_values": False}, "values from its trigger time"),
    ],
)
def test_an_order_that_cannot_be_kept_is_refused(keys, message):
    path = edited(lambda model: [with_event(model, "S < 0.9", "2*S", **keys) for _ in range(2)])
    with pytest.raises(ho.InputError, match=message):
        ho.Model.from_sbml(path)


def test_an_initial_assignment_follows_an_estimate():
    model = ho.Model.from_sbml(edited(lambda model: with_start(model, "10*k"))).hybrid(estimate="k")
    times = np.arange(5.0)
    fit = ho.fit(model, pd.DataFrame({"time": times, "S": 2 * np.exp(-0.2 * times)}))
    assert fit.record.system.parameters == pytest.approx([0.2], rel=1e-3)


def test_a_faulty_diagram_and_an_unused_package_do_not_matter():
    declared = ("<sbml ", f"<sbml {PACKAGE.format('layout')} {PACKAGE.format('groups')} ")
    diagram = ("</model>", '<layout:listOfLayouts><layout:odd a=">"/></layout:listOfLayouts></model>')
    with pytest.warns(ho.HybridoptWarning, match="its layout only describes a diagram"):
        assert predicted(edited(lambda _: None, declared, diagram))[1] == pytest.approx(np.exp(-0.2))
    with pytest.raises(ho.InputError, match="package groups"):
        predicted(edited(lambda _: None, declared, ("</model>", "<groups:listOfGroups/></model>")))


def test_the_annotated_function_is_rate_of():
    def change(model):
        function = model.createFunctionDefinition()
        function.setId("slope")
        function.setMath(libsbml.parseL3Formula("lambda(a, NaN)"))
        function.setAnnotation(
            '<symbols xmlns="http://sbml.org/annotations/symbols" definition="http://en.wikipedia.org/wiki/Derivative"/>'
        )
        with_rule(model, "slope(S)")

    assert predicted(edited(change), "y") == pytest.approx(-0.1 * np.exp([0, -0.2]))


def test_a_missing_value_is_no_infinity():
    def unset(model):
        model.getParameter("k").unsetValue()
        with_start(model, "1 + 1/k")

    def gap(model):
        model.getReaction(0).getKineticLaw().setMath(libsbml.parseL3Formula("S/(1 + piecewise(k, time < 1))"))

    with pytest.raises(ho.InputError, match="reads the parameter 'k'"):
        predicted(edited(unset))
    with pytest.raises(ho.SolveError, match="at time 1"):
        predicted(edited(gap))
    assert predicted(edited(lambda model: with_start(model, "3 + 1/(1 + k/0)")))[0] == 3


def test_a_reported_rule_may_be_undefined():
    found = predicted(edited(lambda model: with_rule(model, "(1 - S)/time")), "y")
    assert found == pytest.approx([np.nan, (1 - np.exp(-0.2)) / 2], nan_ok=True)


def test_what_a_table_would_misread_is_said():
    def in_weeks(model):
        definition = model.createUnitDefinition()
        definition.setId("week")
        unit = definition.createUnit()
        unit.initDefaults()
        unit.setKind(libsbml.UNIT_KIND_SECOND)
        unit.setMultiplier(604800)
        model.setTimeUnits("week")

    with pytest.warns(ho.HybridoptWarning, match="unit of time is 604800 s"):
        ho.Model.from_sbml(edited(in_weeks))
    renamed = ho.Model.from_sbml(edited(lambda model: with_rule(model, "2*S", "run")))
    assert len(ho.read_runs(pd.DataFrame({"time": [0, 1, 2], "run_": [2, 1.5, 1.1]}), model=renamed)) == 1
