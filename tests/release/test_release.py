"""Holds the code to the release recorded in v1/ by make.py. Additions pass; losses and changes fail.

The runs in v1/runs.csv are simulated.
"""

import functools
import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from release import describe

import hybridopt as ho

ROOT = Path(__file__).parents[2]
RELEASE = Path(__file__).with_name("v1")
TOLERANCE = 1e-6
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


@functools.cache
def pinned(name):
    return json.loads((RELEASE / f"{name}.json").read_text())


@pytest.fixture(scope="module")
def runs():
    return ho.read_runs(RELEASE / "runs.csv")


@pytest.fixture(scope="module")
def objects():
    return describe.examples(RELEASE)


def assert_holds(found, expected, place):
    """Each expected key is a key or an attribute of what was found, with the same value."""
    if isinstance(expected, dict):
        if isinstance(found, Mapping):
            assert [key for key in found if key in expected] == list(expected), place
        for key, value in expected.items():
            entry = found[key] if isinstance(found, Mapping) else getattr(found, key)
            assert_holds(entry, value, f"{place}.{key}")
    elif isinstance(expected, list):
        assert len(found) == len(expected), place
        for index, value in enumerate(expected):
            assert_holds(found[index], value, f"{place}[{index}]")
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=1e-9), place
    else:
        assert found == expected, place


def assert_same_values(table, expected, place):
    assert [column for column in expected if column not in table] == [], place
    assert list(table["run"]) == list(expected["run"]), place
    for column in expected.columns.drop(["run", "extrapolates"], errors="ignore"):
        if not describe.INTERVAL.fullmatch(column):
            near_zero = 0.1 * TOLERANCE * expected[column].abs().max()
            np.testing.assert_allclose(
                table[column], expected[column], rtol=TOLERANCE, atol=near_zero, err_msg=f"{place}: {column}"
            )


def assert_intervals_bracket(table, columns):
    """Their width is left free, so that their statistics can be corrected."""
    for match in filter(None, map(describe.INTERVAL.fullmatch, columns)):
        column = match[0]
        value = table[match[1]]
        distance = table[column] - value if match[3] == "upper" else value - table[column]
        assert np.isfinite(distance).all(), column
        assert (distance >= 0).all(), column


def lost(found, expected):
    """The names in the expected lists that the found lists lack."""
    return [
        f"{key}: {name}"
        for key, names in expected.items()
        for name in names
        if name not in found.get(key, ())
    ]


def broken_calls(now, then):
    """Why a call that suited the arguments `then` may not suit those `now`."""
    reasons = []
    for position, (name, old) in enumerate(then.items()):
        new = now.get(name)
        if old["kind"] in VARIADIC:
            if old["kind"] not in [argument["kind"] for argument in now.values()]:
                reasons.append(f"*{name} is gone")
        elif new is None:
            reasons.append(f"{name} is gone")
        elif new["kind"] not in (old["kind"], "POSITIONAL_OR_KEYWORD"):
            reasons.append(f"{name} has become {new['kind']}")
        elif old["kind"] in BY_POSITION and list(now).index(name) != position:
            reasons.append(f"{name} has moved")
    return reasons + [f"{name} has become required" for name in newly_required(now, then)]


def newly_required(now, then):
    was_required = [name for name, entry in then.items() if entry["required"]]
    return [name for name, entry in now.items() if entry["required"] and name not in was_required]


@pytest.mark.parametrize("name", pinned("fits"))
def test_a_saved_fit_opens_whole_and_saves_whole(name, tmp_path):
    expected = pinned("fits")[name]
    opened = ho.load(RELEASE / "fits" / f"{name}.json")
    opened.save(tmp_path / "again.json")
    for fit in (opened, ho.load(tmp_path / "again.json")):
        assert isinstance(fit, getattr(ho, expected["class"]))
        assert_holds(fit.model, expected["model"], "model")
        assert_holds(describe.record(fit), expected["record"], name)


@pytest.mark.filterwarnings("ignore:.*leaves the region seen in training:hybridopt.HybridoptWarning")
@pytest.mark.parametrize("saved_again", [False, True], ids=["as released", "saved again"])
@pytest.mark.parametrize("name", pinned("fits"))
@pytest.mark.filterwarnings("ignore:fewer than 5 runs show how")
def test_a_saved_fit_keeps_its_predictions(name, saved_again, runs, tmp_path):
    fit = ho.load(RELEASE / "fits" / f"{name}.json")
    if saved_again:
        fit.save(tmp_path / "again.json")
        fit = ho.load(tmp_path / "again.json")
    expected = pd.read_csv(RELEASE / "predictions" / f"{name}.csv", index_col="case")
    for case, table in describe.predictions(fit, runs).items():
        assert_same_values(table, expected.loc[case], case)
        assert_intervals_bracket(table, expected.columns)


@pytest.mark.parametrize("name", pinned("models"))
def test_a_model_file_keeps_its_equations(name):
    model = ho.Model.load(RELEASE / name)
    assert_holds(model, pinned("models")[name]["content"], "model")
    assert_holds(describe.equations(model), pinned("models")[name]["equations"], "equations")


@pytest.mark.parametrize("name", pinned("problems"))
def test_a_problem_file_keeps_its_meaning(name):
    assert_holds(ho.Problem.load(RELEASE / name), pinned("problems")[name], "problem")


def test_names_and_members_stay(objects):
    names = [name for name in ho.__all__ if hasattr(ho, name)]
    assert lost({"hybridopt": names} | describe.members(objects), pinned("members")) == []
    assert lost(describe.fields(objects), pinned("fields")) == []
    assert lost(describe.bases(), pinned("bases")) == []


def test_calls_stay_valid(objects):
    now = describe.signatures(objects)
    assert [name for name in pinned("signatures") if name not in now] == []
    broken = [
        f"{name}: {reason}"
        for name, then in pinned("signatures").items()
        for reason in broken_calls(now[name], then)
    ]
    assert broken == []


def test_tables_keep_their_columns(objects):
    assert lost(describe.columns(objects), pinned("columns")) == []


@pytest.mark.parametrize("name", pinned("commands"))
def test_a_command_keeps_its_arguments_and_flags(name):
    then = pinned("commands")[name]
    now = describe.commands()[name]
    for flag, old in then["flags"].items():
        assert flag in now["flags"]
        assert now["flags"][flag]["takes_value"] == old["takes_value"], flag
        assert now["flags"][flag]["repeats"] >= old["repeats"], flag
    assert newly_required(now["flags"], then["flags"]) == []
    assert len(now["arguments"]) >= len(then["arguments"])
    for new, old in zip(now["arguments"], then["arguments"]):
        assert new["name"].strip("[].") == old["name"].strip("[].")
        assert new["repeats"] >= old["repeats"], old["name"]
    assert newly_required(dict(enumerate(now["arguments"])), dict(enumerate(then["arguments"]))) == []


@pytest.mark.parametrize("name", pinned("studies"))
def test_a_study_keeps_its_name_and_flags(name):
    script = ROOT / "studies" / name
    assert script.is_file()
    if flags := pinned("studies")[name]:
        assert set(flags) <= set(describe.study_flags(script))


def test_a_released_program_runs(tmp_path):
    builder = ho.ModelBuilder("monod", time_unit="h")
    builder.volume(initial=1.0, unit="L")
    X = builder.species("X", unit="g/L")
    S = builder.species("S", unit="g/L", min=0)
    builder.feed("F", {S: 50})
    (mu,) = builder.learn("kinetics", ho.MLP([2]), inputs=[S], outputs=["mu"])
    builder.reaction(mu * X, {X: 1, S: -2})
    builder.observe(X, sd=0.05)
    builder.observe(S, sd=0.1)
    builder.build().save(tmp_path / "model.toml")

    model = ho.Model.load(tmp_path / "model.toml")
    train, test = ho.read_runs(RELEASE / "runs.csv").split(test=["new"])
    assert [run.name for run in train[["r1"]] + test] == ["r1", "new"]
    fit = ho.fit(model, train)
    assert fit.converged
    assert (fit.score(test)["nrmse"] < 0.2).all()
    ho.plot(fit, test).savefig(tmp_path / "test.png")
    assert ho.export(fit, tmp_path / "fitted.py") == [tmp_path / "fitted.py"]
    assert ho.to_casadi(fit)(t=0, x=[1, 10, 1], u=0.03)["ode"].shape == (3, 1)

    ho.ensemble(model, train, members=2).save(tmp_path / "fit.json")
    ensemble = ho.load(tmp_path / "fit.json")
    problem = ho.Problem(
        maximize="X*V", horizon=8, intervals=2, at_end=["V <= 1.2"], controls={"F": (0, 0.04)}
    )
    plan = ho.optimize(ensemble, problem, starts=1)
    assert plan.constraints["met"].all()
    final = ensemble.predict(plan.recipe).iloc[-1]
    assert final["X"] * final["V"] == pytest.approx(plan.objective, rel=0.01)


def test_released_commands_write_the_same_files(cli):
    data = RELEASE / "runs.csv"
    ho.load(RELEASE / "fits" / "mechanistic.json").model.save("model.toml")
    assert cli("fit", "model.toml", data, "--test", "new", "--method", "lm", "--out", "fit")[0] == 0
    assert {"fit.json", "predictions.csv", "report.html"} <= {path.name for path in Path("fit").iterdir()}

    assert cli("predict", RELEASE / "fits" / "mechanistic.json", data, "--out", "predicted.csv")[0] == 0
    expected = pd.read_csv(RELEASE / "predictions" / "mechanistic.csv", index_col="case")
    assert_same_values(pd.read_csv("predicted.csv"), expected.loc[["training", "new"]], "predict")
