"""Each file, run and column is used or accounted for, and no result comes back as data."""

import os
import re
import shutil
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import fitted, simulated

import hybridopt as ho

GROWTH = """
time_unit = "h"
volume = { initial = 1.0 }
species = { X = {} }
feeds = { F = {} }
parameters = { mu = { value = 0.3, estimate = true } }
reactions = [{ rate = "mu*X", stoichiometry = { X = 1 } }]
observe = { X = { sd = 0.1 } }
"""
MODEL = ho.Model.from_toml(GROWTH)
PROBLEM = 'minimize = "X"\nhorizon = 6\nintervals = 2\ncontrols = { F = [0, 0.1] }\n'
RUNS = ["B1", "B2", "B3"]
BINARY = bytes(range(256)) * 4


@pytest.fixture(autouse=True)
def _in_a_lab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    written("model.toml", GROWTH)
    for k, run in enumerate(RUNS):
        rows = (f"{t},{np.exp(0.3 * t) + 0.02 * k:.2f},0" for t in range(4))
        written(f"lab/{run}/samples.csv", "time,X,F", *rows)


def written(name, *lines):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text("\n".join(lines) + "\n", encoding="utf-8")
    return name


def notes(found, kind, used):
    rows = found.account.query("kind == @kind and used == @used")
    return {name.replace(os.sep, "/"): note for name, note in zip(rows["name"], rows["note"])}


def warned(match):
    return pytest.warns(ho.HybridoptWarning, match=match)


def test_a_saved_forecast_is_not_read_as_measurements(cli):
    before = ho.read_runs("lab").to_frame()
    ho.fit(MODEL, "lab").save("lab/B1/kept.txt")
    assert (
        cli("predict", "lab/B1/kept.txt", "lab/B3", "--update", "--until", 12, "--out", "lab/a.csv")[0] == 0
    )
    pd.read_csv("lab/a.csv").iloc[:, ::-1].round(2).to_excel("lab/B2/samples 2.xlsx")
    pd.testing.assert_frame_equal(ho.read_runs("lab").to_frame(), before)
    assert notes(ho.check(MODEL, "lab"), "file", False) == {
        "lab/a.csv": "it is a prediction that hybridopt wrote",
        "lab/B1/kept.txt": "it is a saved fit that hybridopt wrote",
        "lab/B2/samples 2.xlsx, sheet 'Sheet1'": "it is a prediction that hybridopt wrote",
    }
    status, _, message = cli("fit", "model.toml", "lab/a.csv", "--out", "out")
    assert status == 1 and "a.csv: it is a prediction" in message
    with warned("a.csv was not read: it is a prediction"):
        pd.testing.assert_frame_equal(ho.read_runs(sorted(Path("lab").iterdir())).to_frame(), before)


RESULTS = {
    "prediction": lambda fit, run: fit.predict(run),
    "prediction without intervals": lambda fit, run: fit.predict(run, intervals=False),
    "draws": lambda fit, run: fit.sample(run, draws=2),
    "comparison": lambda fit, run: fit.compare(run),
    "scores": lambda fit, run: fit.score(run),
    "rates": lambda fit, run: ho.estimate_rates(fit.model, run, repeats=3),
}


@pytest.mark.parametrize("kind", RESULTS)
def test_each_kind_of_result_is_known_by_its_columns(kind):
    RESULTS[kind](fitted(), simulated()[:1]).to_csv("lab/B1/data.txt", sep=";", index=False)
    assert [len(run.time) for run in ho.read_runs("lab")] == [4, 4, 4]
    with pytest.raises(ho.InputError, match="that hybridopt wrote"):
        ho.read_runs("lab/B1/data.txt")


def test_a_prediction_that_a_program_passes_is_read_with_a_warning():
    with warned("the DataFrame is a prediction that hybridopt made"):
        assert len(ho.read_runs(fitted().predict(simulated()[:2]))) == 2


def test_a_prediction_without_intervals_gives_way_to_the_readings(cli):
    written("fixed.toml", GROWTH.replace(", estimate = true", ""))
    assert cli("predict", "fixed.toml", "lab", "--out", "lab/a.csv")[0] == 0
    with warned("a.csv was not read: .* a prediction of what .*samples.csv has measured"):
        assert [len(run.time) for run in ho.read_runs("lab")] == [4, 4, 4]


def test_a_labs_own_limits_and_rates_are_data():
    rows = ["A,0,1,0.9,1.1,0.3,yes", "A,1,2,1.9,2.1,0.3,no"]
    assert ho.read_runs(written("a.csv", "run,time,X,X_lower,X_upper,X_rate,known", *rows)).names == ["A"]


def test_a_plan_in_a_runs_folder_neither_drops_nor_changes_the_run(cli):
    before = ho.read_runs("lab").to_frame()
    ho.fit(MODEL, "lab").save("fit.json")
    written("problem.toml", PROBLEM)
    options = "--so-far", "lab/B3", "--starts", 1, "--out", "lab/B3"
    assert cli("optimize", "fit.json", "problem.toml", *options)[0] == 0
    pd.testing.assert_frame_equal(ho.read_runs("lab").to_frame(), before)
    passed = notes(ho.check(MODEL, "lab"), "file", False)
    assert all(any(name in place for place in passed) for name in ("recipe", "trajectory", "sheet", "report"))
    assert ho.read_runs("lab/B3").names == ["B3"] and len(ho.read_runs("lab/B3")[0].time) == 4
    assert list(ho.read_runs("lab/B3/recipe.csv")[0].time) == [3, 6]
    for elsewhere in ("lab/x.csv", "lab/B1/x.csv", "lab/B1/plans/x.csv", "lab/plans/x.csv"):
        Path(elsewhere).parent.mkdir(exist_ok=True)
        shutil.copy("lab/B3/recipe.csv", elsewhere)
        with warned("x.csv was not read: it is laid out as a recipe"):
            pd.testing.assert_frame_equal(ho.read_runs("lab").to_frame(), before)
        Path(elsewhere).unlink()


def test_a_proposal_is_data_once_it_was_run(cli):
    written("problem.toml", PROBLEM, "initial = { X = 1 }")
    ho.fit(MODEL, "lab").save("fit.json")
    assert cli("propose", "fit.json", "problem.toml", "--runs", 2, "--out", "lab/next")[0] == 0
    shutil.copytree("lab/next", "lab/next/earlier/1")
    assert ho.read_runs("lab").names == RUNS
    recipes = pd.read_csv("lab/next/recipes.csv")
    names = list(recipes["run"].unique())
    written("lab/new.csv", "run,time,X", *(f"{name},{t},{1 + t}" for name in names for t in (0, 6)))
    with warned("recipes.csv is a recipe, and is read as what was done"):
        runs = ho.read_runs("lab")
    assert runs.names == names + RUNS and runs[names].to_frame()["F"].count() == len(recipes)


def test_a_pumps_log_that_looks_like_a_recipe_is_read():
    written("own/A/samples.csv", "time,X", "0,1", "4,2")
    written("own/A/pump.csv", "time,F", "0.0,0.5", "4.0,0.5")
    ho.write_report(MODEL, "own/A/check.html", "own")
    for runs in (ho.read_runs("own"), ho.read_runs("own/A"), ho.read_runs("own/A", run_name="A")):
        assert ho.predict(MODEL, runs)["V"].tolist() == pytest.approx([1, 3])


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("raw.dat", BINARY),
        ("raw.csv", BINARY),
        ("method.dat", b"PK\x03\x04" + BINARY),
        ("old.xls", b"\xd0\xcf\x11\xe0" + BINARY),
        ("template.csv", b"time,X\n"),
        ("log.txt", b"pump primed\nall well\n"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_is_no_table_does_not_stop_its_folder(name, content):
    Path("lab/B1", name).write_bytes(content)
    with warned(f"{name} was not read"):
        found = ho.check(MODEL, "lab")
    assert list(found.runs["run"]) == RUNS and list(notes(found, "file", False)) == [f"lab/B1/{name}"]
    with pytest.raises(ho.InputError, match=name):
        ho.read_runs(f"lab/B1/{name}")


def test_a_damaged_table_is_still_refused():
    written("lab/B1/more.csv", "time,X,F", "4,1,0", '5,"2,0', "6,3,0", "7,4,0")
    with pytest.raises(ho.InputError, match="more.csv.*quote"):
        ho.read_runs("lab")


def test_a_run_lies_at_any_depth():
    written("lab/B4/a/b/c/d/e/f/g/samples.csv", "time,X,F", "0,1,0")
    assert ho.read_runs("lab").names == [*RUNS, "B4"]


@pytest.mark.skipif(os.name == "nt", reason="links need privileges")
@pytest.mark.parametrize("target", [".", "..", "../..", "../B2", "samples.csv"])
def test_a_link_that_repeats_data_is_named_at_once(target):
    for k in range(8):
        Path(f"lab/B1/link{k}.csv").symlink_to(target)
    began = time.process_time()
    with pytest.raises(ho.InputError, match=r"link\d.csv.*Remove the link"):
        ho.read_runs("lab")
    assert time.process_time() - began < 1


@pytest.mark.skipif(os.name == "nt", reason="links need privileges")
def test_a_link_is_followed_or_said_to_be_broken():
    written("archive/samples.csv", "time,X,F", "0,1,0")
    Path("lab/B4").symlink_to("../archive")
    Path("lab/B5").symlink_to("../gone")
    with warned("B5 was not read: it is a link to nothing"):
        assert ho.read_runs("lab").names == [*RUNS, "B4"]


def test_a_run_column_under_any_name(cli):
    written("data/samples.csv", "process,t,X", "A,0,1", "A,2,2", "A,4,4", "B,0,1")
    written("data/pump.csv", "process,t,F", "A,0,0.1", "A,4,0.1", "B,0,0.2", "B,4,0.2")
    written("data/temperature.csv", "t,where,T", "0,A,30", "0,B,35")
    written("data/feed.csv", "c_feed,process", "390,A", "400,B")
    for data in (["data"], sorted(Path("data").iterdir())):
        table = ho.read_runs(data).to_frame().groupby("run")[["F", "T", "c_feed"]].first()
        assert table.to_dict("split") == {
            "index": ["A", "B"],
            "columns": ["F", "T", "c_feed"],
            "data": [[0.1, 30, 390], [0.2, 35, 400]],
        }
        status, out, _ = cli("draft", *data, "--out", "drafted.toml")
        assert status == 0 and "2 runs: A, B" in out and "process: the run, since it divides the rows" in out


def labelled(header, labels, times):
    """Each label grows from the same start at a rate of its own."""
    groups = pd.Series(labels).ffill().to_frame("label").groupby("label")
    return pd.DataFrame({header: labels, "time": times, "X": (2.0 + groups.ngroup()) ** groups.cumcount()})


DAYS = [f"2024-03-{day:02} 08:00" for day in (1, 2, 3, 11, 12, 13)]


@pytest.mark.parametrize(
    ("table", "count"),
    [
        (labelled("Ansatz", list("aaabbb"), [0, 1, 2] * 2), 2),
        (labelled("Ansatz", list("ababab"), [0, 0, 1, 1, 2, 2]), 2),
        (labelled("Ansatz", ["a", None, None, "b", None, None], [0, 1, 2] * 2), 2),
        (labelled("Nr", [7, 7, 7, 9, 9, 9], [0, 1, 2] * 2), 2),
        (labelled("Ansatz", list("aaabbb"), DAYS), 2),
        (labelled("phase", list("aaabbb"), range(6)), 1),
        (labelled("phase", list("aaabbb"), [0, 1, 2, 2, 3, 4]), 1),
        (labelled("phase", list("aaabbb"), [f"2024-03-2{day} 08:00" for day in range(6)]), 1),
        (labelled("tube", list("aaabbb"), [f"2024-03-2{d} 08:0{m}" for d in (0, 1) for m in range(3)]), 1),
        (labelled("who", list("ababab"), [0, 1, 2, 3, 4, 4]), 1),
        (labelled("replicate", [1, 2] * 3, [0, 0, 1, 1, 2, 2]), 1),
        (labelled("variable", list("aaabbb"), [0, 1, 2] * 2).rename(columns={"X": "value"}), 1),
    ],
)
def test_what_divides_the_rows_into_runs(table, count):
    assert len(ho.read_runs(table)) == count


def sizes(*data, **options):
    return {run.name: len(run.time) for run in ho.read_runs(*data, **options)}


@pytest.mark.parametrize("header", ["Measurement", "Sample", "Replikat", "Measured by", "Type"])
@pytest.mark.parametrize("in_blocks", [False, True])
def test_courses_that_agree_are_replicates(header, in_blocks):
    rows = [f"{k},{t},{2**t * (1 + 0.03 * k):.2f}" for t in range(4) for k in (1, 2)]
    written("own/a.csv", f"{header},time,X", *(sorted(rows) if in_blocks else rows))
    with warned(f'--column "run={header}"'):
        assert ho.read_runs("own").names == ["own"]
    assert sizes("own", columns={"run": header}) == {"1": 4, "2": 4}


def test_files_that_repeat_their_labels_are_the_runs():
    for run, scatter in zip(RUNS, (0.02, 0.6, 0.6)):
        rows = (f"{t},{k},{2**t * (1 + scatter * k):.2f}" for t in range(4) for k in (1, 2))
        written(f"files/{run}.csv", "time,Tube,X", *rows)
    with warned("run=Tube"):
        assert ho.read_runs("files").names == RUNS


@pytest.mark.parametrize("header", ["Phase", "Week", "Abschnitt"])
def test_a_weekend_does_not_end_a_run(header):
    rows = (f"2024-03-{4 + d:02} 09:00,part {d // 7},{1 + d / 2}" for d in range(19) if d % 7 < 5)
    with warned(f"run={header}"):
        assert sizes(written("a.csv", f"Timestamp,{header},X", *rows)) == {"a": 15}


def test_days_are_not_runs():
    rows = [(day, hour, day * 3 + hour / 8) for day in (1, 2) for hour in (8, 12, 16)]
    for header in ("Day", "Tag"):
        with warned(f"run={header}"):
            assert len(ho.read_runs(pd.DataFrame(rows, columns=[header, "Hour", "X"]))) == 1
    written("a.csv", "Day,Time,X", *(f"{day},{hour:02}:00,{x}" for day, hour, x in rows))
    with warned("run=Day"), pytest.raises(ho.InputError, match="Add a date column"):
        ho.read_runs("a.csv")


@pytest.mark.parametrize("pumps", ["AAAA", "AABB"])
def test_labels_that_look_like_runs_do_not_move_rows(pumps):
    written("own/samples.csv", "run,time,X", "A,0,1", "A,9,2", "B,0,1", "B,9,3")
    written("own/B.csv", "time,pump,F", *(f"{t},{pump},{t}" for t, pump in enumerate(pumps)))
    assert ho.read_runs("own").to_frame().groupby("run")["F"].count().to_dict() == {"A": 0, "B": 4}


@pytest.mark.parametrize(
    "lines",
    [
        ["run,time,draw,X", f"B1,0,0,{1 / 3}", "B1,1,1,0.7", "B1,2,2,1.4"],
        ["time,F,T", "0.0,0,30", "1.0,0.1,30", "3.0,0.1,30"],
        ["time,F_bolus,sample", "0.5,0.05,", "1.5,0.06,0.02"],
        ["time,X", "0.0,1", "2.0,4", "3.0,4"],
        ["run,time,X,F,CER", *(f"B1,{t},{(t + 1) / 3},{t / 10},{t}" for t in range(4))],
    ],
    ids=["draws", "pump", "boluses", "plateau", "probe"],
)
@pytest.mark.filterwarnings("ignore:.*hold the same columns")
def test_a_log_that_resembles_a_result_is_read(lines):
    ho.write_report(MODEL, "lab/B1/check.html", "lab")
    for run in ("B1", "B4"):
        written(f"lab/{run}/log.csv", *lines)
    runs = ho.read_runs("lab")
    assert runs.names == [*RUNS, "B4"]
    assert [Path(entry.place).name for entry in runs[0].account if not entry.is_read] == ["check.html"]


def test_the_remedy_for_a_log_that_was_taken_for_a_recipe():
    rows = "0,0.1,1", "4,0.1,"
    written("lab/B4/log.csv", "time,F,X_initial", *rows)
    with warned(r"log.csv was not read: .*'time \[h\]'"):
        assert ho.read_runs("lab").names == RUNS
    written("lab/B4/log.csv", "time [h],F,X_initial", *rows)
    assert ho.read_runs("lab").names == [*RUNS, "B4"]


def test_a_setting_that_divides_the_rows_stays_a_column():
    runs = ho.read_runs(labelled("T", [30, 30, 37, 37], [0, 1, 0, 1]))
    assert runs.names == ["30", "37"] and list(runs.to_frame()["T"]) == [30, 30, 37, 37]


@pytest.mark.parametrize("rows", [["T,pH", "30,7", "31,7", "32,7"], ["X_initial", "1"]])
def test_a_table_of_runs_without_its_run_column_is_told_so(rows):
    message = r"no column names the runs \(B1, B2, B3\). If this is a table of runs, add a column 'run'"
    with pytest.raises(ho.InputError, match=message):
        ho.read_runs("lab", written("runs.csv", *rows))
    written("lab/runs.csv", *rows)
    with warned(message):
        ho.read_runs("lab")


def test_a_start_value_in_another_case_is_used_or_pointed_out():
    def end(parameter, **columns):
        model = ho.Model.from_toml(
            f"species.A = 1\nparameters.{parameter} = 0.1\n"
            f'reactions = [{{ rate = "{parameter}*A", stoichiometry = {{ A = -1 }} }}]'
        )
        return ho.predict(model, pd.DataFrame({"time": [0, 1], "a_initial": 2, **columns}))["A"].iloc[-1]

    assert end("k") == pytest.approx(2 * np.exp(-0.1))
    assert end("a", A_initial=3) == pytest.approx(3 * np.exp(-2))
    with warned("'a_initial' is not used, since 'A_initial' gives the start"):
        assert end("k", A_initial=3) == pytest.approx(3 * np.exp(-0.1))
    with warned("'a_initial' is taken for the parameter 'a', and not for the start of 'A'"):
        assert end("a") == pytest.approx(np.exp(-2))


def test_the_account_is_whole_and_is_shown(cli):
    written("lab/runs.csv", "run,X_initial,F,<b>who", "B1,1,1,me", "B2,1,1,me", "B3,1,1,me", "B9,1,1,me")
    written("lab/B1/log.csv", "time,,pH,empty", "0,a,7,", "3,b,7,")
    for stray in ("lab/README.txt", "lab/.old.csv", "lab/B2/gel.png"):
        written(stray, "time,X", "0,99")
    found = ho.check(MODEL, "lab")
    files = {*notes(found, "file", True), *notes(found, "file", False)}
    assert files == {path.as_posix() for path in Path("lab").rglob("*") if path.is_file()}
    assert list(notes(found, "run", True)) == RUNS and list(notes(found, "run", False)) == ["B9"]
    used = {"time": "the time", "run": "the run", "X": "X", "F": "F", "X_initial": "X_initial"}
    assert notes(found, "column", True) == used
    unused = notes(found, "column", False)
    assert set(unused) == {"column 2", "pH", "empty", "F", "<b>who"} and "goes before it" in unused["F"]
    status, out, _ = cli("check", "model.toml", "lab", "--out", "out")
    assert status == 0 and re.search("gel.png: its name", out) and "B9: no table has readings" in out
    for command in ("fit", "validate"):
        assert cli(command, "model.toml", "lab", "--out", f"out/{command}")[0] == 0
    for page in ("check.html", "fit/report.html", "validate/report.html"):
        text = Path("out", page).read_text(encoding="utf-8")
        assert all(word in text for word in ("gel.png", "B9", "&lt;b&gt;who")) and "<b>who" not in text


def test_a_draft_is_checked_as_it_was_written(cli):
    for run in ("B4", "B4 again"):
        written(f"lab/{run}/samples.csv", "time,X,F", *(f"{t / 4},{1 + t**2 / 90:.2f},0" for t in range(13)))
    _, out, message = cli("draft", "lab", "--out", "drafted.toml")
    _, checked, warnings = cli("check", "drafted.toml", "lab")
    said = [line for line in warnings.splitlines() if line.startswith("Warning")]
    assert checked in out and said and all(line in message for line in said)
