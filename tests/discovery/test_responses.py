"""Feeds and inputs that answer the culture stay out of the kinetics that hybridopt writes."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hybridopt as ho
from hybridopt.discovery.candidates import first_guess, first_round, with_all_conditions
from hybridopt.discovery.process import Process
from hybridopt.model.categories import with_categories
from hybridopt.model.reach import reached
from hybridopt.model.responses import responses_of
from hybridopt.results.predictor import experiments_of

TIME = np.linspace(0, 10, 11)
RISING = 300 * np.exp(0.12 * TIME)
VESSEL = """
volume = { initial = 1 }
species = { X = { role = "biomass" }, Na = { initial = 0 } }
states = { used = { initial = 0, ode = "dose" } }
inputs = { T = {}, stirrer = {} }
feeds = { F = {}, base = { composition = { Na = 40 } } }
define = { dose = "2*base" }
observe = { X = { sd = 0.05 } }
"""
TELLTALE = {"base", "stirrer", "dose", "used", "Na"}


def runs():
    tables = []
    for number, (mu, start) in enumerate([(0.15, 1.0), (0.2, 0.8), (0.25, 1.2), (0.3, 0.9)]):
        cells = start * np.exp(mu * TIME)
        columns = {"X": cells, "T": 100 * mu, "F": 0.001 * (1 + number % 2), "base": 0.001 * mu * cells}
        tables.append(
            pd.DataFrame({"run": f"r{number}", "time": TIME, **columns, "stirrer": 300 + 50 * cells})
        )
    return pd.concat(tables)


def process_of(text):
    model = ho.Model.from_toml(text)
    return Process(model, experiments_of(model, runs()))


def learning(*inputs):
    return f"""{VESSEL}
    learn.own = {{ inputs = {list(inputs)}, outputs = ["mu"] }}
    reactions = [{{ rate = "mu*X", stoichiometry = {{ X = 1 }} }}]
    """


def read_by_kinetics(model):
    return reached(model, [reaction.law for reaction in model.reactions])


def is_response(section, name, values, keys="", time=TIME):
    text = f"volume.initial = 1\nspecies.X = 1\n{section}.{name} = {{ {keys} }}"
    model = ho.Model.from_toml(text)
    return responses_of(model, experiments_of(model, pd.DataFrame({"time": time, name: values}))) == [name]


@pytest.mark.parametrize("name", "base F_base NaOH_2M NH4OH AntiFoam acid_pump ammonia_solution".split())
def test_a_titrant_is_known_by_its_name(name):
    assert is_response("feeds", name, 0.01)


@pytest.mark.parametrize(
    "name", "base_medium basal baseline amino_acid_feed acetic_acid F stirrer_sp".split()
)
def test_a_name_that_only_holds_such_a_word_is_no_response(name):
    assert not is_response("feeds", name, RISING) and not is_response("inputs", name, RISING)


@pytest.mark.parametrize("name", "stir agitation_rpm StirrerSpeed O2_enrichment base_rate ammonia".split())
def test_an_input_is_a_response_only_if_it_keeps_moving(name):
    assert is_response("inputs", name, RISING)
    assert is_response("inputs", name, np.clip(RISING, 450, 800))
    assert not is_response("inputs", name, 400)
    assert not is_response("inputs", name, 300 + 100 * (TIME // 3))


def test_a_loggers_noise_does_not_make_a_set_point_a_response():
    time = np.linspace(0, 10, 2001)
    noise = np.random.default_rng(0).normal(0, 3, len(time))
    assert not is_response("inputs", "rpm", 400 + 200 * (time > 4) + noise, time=time)
    assert is_response("inputs", "rpm", 300 * np.exp(0.12 * time) + noise, time=time)


def test_what_the_model_says_overrides_the_name_and_is_saved():
    assert is_response("feeds", "F", 0.01, "response = true")
    assert not is_response("feeds", "base", RISING, "response = false")
    model = ho.Model.from_toml(VESSEL.replace("stirrer = {}", "stirrer.response = false"))
    assert ho.Model.from_toml(model.to_toml()).inputs["stirrer"].response is False
    assert model.to_toml().count("response") == 1 and "categorical" not in model.to_toml()


def test_a_category_keeps_its_mark():
    model = ho.Model.from_toml("species.X = 1\ninputs.foam.response = true")
    table = pd.DataFrame({"time": [0, 1], "foam": ["no", "yes"]})
    spread = with_categories(model, ho.read_runs(table))
    again = with_categories(spread, ho.read_runs(table))
    assert again.variables.responses == ["foam_no", "foam_yes"]


def test_no_generated_structure_reads_a_response_or_its_integral():
    process = process_of(VESSEL)
    assert process.conditions == ["T", "F/V"] and set(process.drivers) <= {"T", "F/V"}
    found = [own for own in first_round(process, process.conditions) if own.form]
    found += with_all_conditions(process, found[0].form)
    assert not any(TELLTALE & read_by_kinetics(own.model) for own in found)


def test_response_false_gives_a_feed_back_to_the_search():
    process = process_of(VESSEL.replace("base = {", "base = { response = false,"))
    assert {"base/V", "used", "Na"} <= set(process.conditions) and "base/V" in process.drivers
    assert "base" not in "".join(process.notes)


def test_a_first_guess_is_not_in_proportion_to_base():
    process = process_of(VESSEL.replace("F = {}, base = { composition = { Na = 40 } }", "base = {}"))
    assert "base" not in read_by_kinetics(first_guess(process, []).model)


def test_the_users_learner_keeps_an_inferred_response_as_a_condition():
    process = process_of(learning("X", "used"))
    assert process.conditions == ["used"] and process.model.variables.responses == ["stirrer"]
    assert "own learner reads it: base" in process.notes[1]


def test_a_marked_response_stays_in_the_users_own_kinetics_alone():
    process = process_of(learning("X", "used", "T").replace("base = {", "base = { response = true,"))
    own, *others = first_round(process, process.conditions)
    assert "used" in read_by_kinetics(own.model) and process.conditions == ["T"]
    assert not any(TELLTALE & read_by_kinetics(other.model) for other in others if other.form)


@pytest.mark.study
def test_autofit_names_and_marks_what_it_inferred_without_a_warning():
    model = ho.Model.from_toml(VESSEL.replace(", Na = { initial = 0 }", "").replace("Na = 40", ""))
    with warnings.catch_warnings():
        warnings.simplefilter("error", ho.HybridoptWarning)
        found = ho.autofit(replace(model, states={}), runs())
    assert "stirrer, base" in found.message and "response = false" in found.message
    assert ho.Model.from_toml(found.model_text()).variables.responses == ["stirrer", "base"]
    assert not any(TELLTALE & read_by_kinetics(member.model) for member in found.members)


def test_a_draft_marks_responses_and_its_learner_does_not_read_them():
    table = runs().rename(columns={"base": "NH4OH (L/h)", "time": "time (h)"})
    table["stirrer"] = 10 * table["T"] * (1 + 0.04 * table["time (h)"] ** 1.1)
    table["stirrer"] += 30 * (table["run"] == "r1")
    drafted = ho.draft(table)
    saved = ho.Model.from_toml(drafted.to_toml())
    assert saved == drafted and saved.variables.responses == ["stirrer", "NH4OH"]
    assert "T" in read_by_kinetics(saved) and not {"stirrer", "NH4OH"} & read_by_kinetics(saved)
    assert drafted.to_toml().count("answers the culture") == repr(drafted).count("answers the culture") == 2


def test_a_hybrids_default_inputs_leave_marked_responses_out():
    text = VESSEL + 'reactions = [{ name = "growth", rate = "X*T*(dose + used)", stoichiometry = { X = 1 } }]'

    def inputs(text):
        (block,) = ho.Model.from_toml(text).hybrid(correct="growth").learn.values()
        return set(block.inputs)

    assert inputs(text) == {"X", "T", "base", "used"}
    assert inputs(text.replace("base = {", "base = { response = true,")) == {"X", "T"}


def test_a_design_that_chooses_a_response_warns():
    model = ho.Model.from_toml("volume.initial = 1\nspecies.X = 1\nfeeds.base.response = true")
    problem = ho.Problem(maximize="V", horizon=1, intervals=1, controls={"base": [0, 1]})
    with pytest.warns(
        ho.HybridoptWarning, match="chooses base, which the model marks as a response"
    ) as caught:
        ho.optimize(model, problem)
    assert len(caught) == 1
