"""How a campaign is organised: folders, tables of runs, blocks of rows and headers of two rows."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import MONOD, shared, simulated

import hybridopt as ho

DECAY = ho.Model.from_toml("""
species.S = {}
parameters.k = { value = 0.1, estimate = true }
reactions = [{ rate = "k*S", stoichiometry = { S = -1 } }]
observe.S = { sd = 0.1 }
""")
PUMPED = ho.Model.from_toml("""
time_unit = "h"
volume = { unit = "L" }
species.S = { unit = "g/L" }
inputs.Sf = {}
feeds.F = { rate = "rate*(t >= feed_on)", composition = { S = "Sf" } }
parameters = { rate = { value = 0, per_run = true }, feed_on = { value = 0, per_run = true } }
observe.S = { sd = 0.1 }
""")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(name, *lines):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text("\n".join(lines) + "\n", encoding="utf-8")
    return name


def as_folders(root="lab"):
    """The simulated runs, with an id in the pump's file that is the same for all."""
    table = simulated().to_frame()
    for run, rows in table.groupby("run"):
        Path(root, run, "pump").mkdir(parents=True)
        rows[["time", "X", "S"]].to_csv(f"{root}/{run}/offline.csv", index=False)
        rows[["time", "F"]].assign(Batch="default").to_csv(
            f"{root}/{run}/pump/log.TXT", index=False, sep="\t"
        )
    starts = table.groupby("run")[["X_initial", "S_initial"]].first()
    starts.assign(remark=["foam, 1,234", "?", 7, "=A1"]).to_excel(f"{root}/runs.xlsx")
    return table


def test_a_folder_per_run_gives_the_runs_of_one_table():
    expected = ho.predict(MONOD, as_folders())
    for litter in (
        "lab/.hidden.csv",
        "lab/~$runs.xlsx",
        "lab/README.txt",
        "lab/r1/photo.png",
        "lab/plots/a.png",
    ):
        written(litter, "time,X", "0,99")
    for sources in (["lab"], sorted(Path("lab").glob("[rR]*"))):
        pd.testing.assert_frame_equal(ho.predict(MONOD, ho.read_runs(sources)), expected, rtol=1e-7)


def test_results_within_the_folder_are_not_read_as_a_run(cli):
    as_folders(".")
    MONOD.save("model.toml")
    for command in ("validate", "fit", "check"):
        assert cli(command, "model.toml", ".", "--out", f"results/{command}")[0] == 0
    assert ho.read_runs(".").names == ["r1", "r2", "r3", "r4"]


def test_a_folder_without_subfolders():
    for name in ("B10", "B2"):
        written(f"each/{name}.csv", "time,X", "0,1", "1,2")
    assert ho.read_runs("each").names == ["B2", "B10"]
    written("B1/lab.csv", "time,X,S,pH", "0,1,2,7")
    written("B1/log.csv", "batch,time,F,T,pH", "4711,0,1,30,7")
    assert ho.read_runs("B1").names == ["B1"]
    written("each/log.csv", "time,F", "0,1")
    with pytest.raises(ho.InputError, match="runs are ambiguous.*subfolder"):
        ho.read_runs("each")
    Path("empty").mkdir()
    with pytest.raises(ho.InputError, match="holds no table"):
        ho.read_runs("empty")


def test_the_same_run_name_in_two_campaigns_is_two_runs():
    for campaign in ("may", "june"):
        written(f"{campaign}/B1/a.csv", "time,X", "0,1")
    assert ho.read_runs("may", "june").names == ["may/B1", "june/B1"]
    with pytest.raises(ho.InputError, match="given twice"):
        ho.read_runs("may", "may/B1/a.csv")


def test_a_shared_export_in_a_runs_folder_gives_only_that_runs_rows():
    written("lab/B1/hplc.csv", "batch,time,S", "B1,0,5", "B2,0,9", "B1,1,4", "B2,1,8")
    with pytest.warns(ho.HybridoptWarning, match="only the rows whose 'batch' is 'B1'"):
        assert list(ho.read_runs("lab").to_frame()["S"]) == [5, 4]


def test_two_run_names_are_refused(cli):
    DECAY.save("model.toml")
    first, second = (written(name, "time,S", "0,1", "1,0.9") for name in ("a.csv", "b.csv"))
    status, _, message = cli(
        "fit", "model.toml", first, "--run-name", "A", second, "--run-name", "B", "--out", "out"
    )
    assert status == 1 and "folder" in message and not Path("out").exists()


STAMPED = ["timestamp,S", "13.03.2024 08:15,", "13.03.2024 18:00,"]
FACTS = "V_initial (mL);S_initial;Sf;rate"
RUN_TABLES = {
    "hours": (["time,S", "0.25,", "10,"], [f"run;{FACTS};feed_on", "A;500;2,5;100;0,01;4"]),
    "minutes": (["time,S", "0.25,", "10,"], [f"ID;{FACTS};feed_on (min)", "A;500;2,5;100;0,01;240"]),
    "stamps": (STAMPED, [f"Batch;Start;{FACTS};feed_on", "A;13.03.2024 08:00;500;2,5;100;0,01;13.03.2024 12:00"]),
    "date and clock": (STAMPED, [f"run;Date;Start time;{FACTS};feed_on", "A;13.03.2024;08:00;500;2,5;100;0,01;4"]),
    "a date of no use": (["time,S", "0.25,", "10,"], [f"run;Date;{FACTS};feed_on", "A;1/2/24;500;2,5;100;0,01;4"]),
    "titles and units": (
        ["time,S", "0.25,", "10,"],
        ["Campaign 7;May", "run;V;S_initial;Sf;rate;feed_on", ";mL;g/L;g/L;;h", "B;1;1;1;1;x", "a;500;2,5;100;0,01;4"],
    ),
}  # fmt: skip


@pytest.mark.parametrize("kind", RUN_TABLES)
def test_a_table_of_runs(kind):
    readings, facts = RUN_TABLES[kind]
    runs = ho.read_runs(written("A.csv", *readings), written("runs.csv", *facts))
    for data in (runs, runs.to_frame()):
        end = ho.predict(PUMPED, data).iloc[-1]
        fed = 0.01 * (10 - 4)
        assert [end.time, end.V, end.S] == pytest.approx(
            [10, 0.5 + fed, (0.5 * 2.5 + 100 * fed) / (0.5 + fed)]
        )


def test_time_zero_aligns_elapsed_times_with_stamps():
    written("lab/A/lab.csv", "time (min),S", "60,5")
    written("lab/A/log.csv", "timestamp,T", "2024-03-13 07:30,29", "2024-03-13 10:00,30")
    written("lab/runs.csv", "run,seeded", "A,2024-03-13 08:00")
    assert list(ho.read_runs("lab", columns={"time_zero": "seeded"})[0].time) == [-0.5, 1, 2]
    written("lab/runs.csv", "run,start", "A,2023-03-13 08:00")
    with pytest.raises(ho.InputError, match="after its time zero in .*'start'"):
        ho.read_runs("lab")


def test_what_a_table_of_runs_leaves_open_is_said():
    readings = written("lab.csv", "run,time,S", "A,0,5", "A,5,3", "B,0,5", "B,5,3")
    with pytest.warns(ho.HybridoptWarning, match="no row for B. It has rows for 8"):
        ho.read_runs(readings, written("runs.csv", "run,T", "A,30", "8,31"))
    with pytest.raises(ho.InputError, match="repeats A"):
        ho.read_runs(readings, written("runs.csv", "run,T", "A,30", "A,31", "B,30"))
    with pytest.warns(ho.HybridoptWarning, match="call it 'S_initial'"):
        table = ho.predict(DECAY, [readings, written("runs.csv", "run,S", "A,3", "B,3")])
    assert table["S"][0] == 5
    with pytest.raises(ho.InputError, match="no time column.*needs a table of readings"):
        ho.read_runs("runs.csv")


def test_an_empty_row_and_a_time_that_starts_over_begin_a_run():
    first = ["0,5", "1,4", "", "2,3"]
    assert [
        len(run.time) for run in ho.read_runs(written("a.csv", "time,S", *first, ",", "0.1,6", "2,5"))
    ] == [3, 2]
    assert ho.read_runs(pd.read_csv("a.csv")).names == ["run1_1", "run1_2"]
    assert len(ho.read_runs(written("a.csv", "time,S", *first, "", "0.2,4.8"))) == 1  # a reading added later
    assert (
        len(ho.read_runs(written("a.csv", "time,variable,value", "0,X,1", "2,X,2", "", "0,S,5", "2,S,3")))
        == 1
    )


@pytest.mark.parametrize(
    "header",
    [
        ["time,Pump,,Air,", ",Setpoint,Value,Setpoint,Value", "h,mL/h,mL/h,L/min,L/min"],
        ["time,Pump,Pump,Air,Air", ",Setpoint (mL/h),Value (mL/h),Setpoint (L/min),Value (L/min)"],
        [",Pump,,Air,", "time,Setpoint (mL/h),Value (mL/h),Setpoint (L/min),Value (L/min)"],
    ],
)
def test_a_header_of_two_rows(header):
    path = written("a.csv", *header, "0,10,9,1,2", "10,10,9,1,2")
    names = ["Pump Setpoint (mL/h)", "Pump Value (mL/h)", "Air Setpoint (L/min)", "Air Value (L/min)"]
    assert list(ho.read_runs(path).to_frame().columns[2:]) == names
    model = ho.Model.from_toml('time_unit = "h"\nvolume = { initial = 1, unit = "L" }\nfeeds.Pump = {}')
    assert ho.predict(model, path)["V"][1] == pytest.approx(1.09)
    assert ho.predict(model, ho.read_runs(path, columns={"Pump": "Pump Setpoint"}))["V"][1] == pytest.approx(
        1.1
    )


def test_a_constant_column_gives_way_to_one_that_tells_runs_apart():
    rows = [f"E1,{reactor},S{t},{t},{30 + k}" for k, reactor in enumerate("AB") for t in (0, 1)]
    header = "Experiment,Reactor No.,Timepoint (#),Timepoint (h),Reactor temperature"
    first = written("a.csv", header, *rows)
    assert ho.read_runs(first).names == ["A", "B"] and list(ho.read_runs(first)[0].time) == [0, 1]
    assert ho.read_runs(first, columns={"run": "Experiment"}).names == ["E1"]
    second = written("b.csv", header, *(row.replace("E1", "E2") for row in rows))
    assert ho.read_runs(first, second).names == ["E1/A", "E1/B", "E2/A", "E2/B"]


def late_start(delay):
    time = np.array([0, delay, 2, 5, 10])
    return pd.DataFrame({"time": time, "P": 1.0, "S": np.where(time > 0, 10 * np.exp(-0.1 * time), np.nan)})


def test_a_variable_that_is_first_measured_a_little_later_starts_from_there():
    model = ho.Model.from_toml(DECAY.to_toml().replace("[species]", "[species]\nP = {}"))
    assert ho.predict(model, late_start(0.1)).iloc[0][["time", "S"]].tolist() == pytest.approx(
        [0, 10 * np.exp(-0.01)]
    )
    fit = ho.fit(model, late_start(0.1))
    assert fit.start_values["S"].iloc[0] == pytest.approx(10, rel=1e-3)
    assert set(ho.validate(model, [late_start(0.1), late_start(0.15)]).compare()["time"]) == {2, 5, 10}
    with pytest.warns(ho.HybridoptWarning, match="from what was measured at time 0.9"):
        ho.predict(model, late_start(0.9))
    with pytest.raises(ho.InputError, match="'S' has no start value"):
        ho.predict(model, late_start(1.5))


def courses(starts, offsets):
    time = np.arange(0.0, 25, 4)
    rng = np.random.default_rng(0)
    parts = [
        (time + offset, start * np.exp(-0.1 * time) + rng.normal(0, 0.1, 7))
        for start, offset in zip(starts, offsets)
    ]
    return pd.concat(pd.DataFrame({"time": times, "S": values}) for times, values in parts)


@pytest.mark.parametrize(
    ("starts", "offsets", "sign"),
    [
        ([10, 20], [0, 0], "'S' has 2 values from"),
        ([10, 15, 20], [0, 0.05, 0.1], "'S' has 3 values from"),
        ([10, 10], [0, 48], "2 stretches"),
        ([10, 0.5], [0, 700], "2 stretches"),
    ],
)
@pytest.mark.filterwarnings("ignore:the data do not determine")
def test_merged_runs_are_pointed_out(starts, offsets, sign):
    for command in (ho.check, ho.fit):
        with pytest.warns(ho.HybridoptWarning, match=f"may be several runs merged into one: .*{sign}"):
            command(DECAY, courses(starts, offsets))


def test_replicates_and_a_weekend_are_not_taken_for_merged_runs():
    assert not ho.check(DECAY, courses([10] * 8, [0] * 8)).warnings
    assert not ho.check(DECAY, courses([100, 100 * np.exp(-8)], [0, 80])).warnings


def test_files_of_different_weeks_under_one_name_are_pointed_out():
    lab = written("lab.csv", "timestamp,S", "2024-03-01 08:00,5", "2024-03-01 20:00,3")
    log = written("log.csv", "timestamp,T", "2024-03-15 08:00,30", "2024-03-15 20:00,30")
    with pytest.warns(ho.HybridoptWarning, match="log.csv begins 13.5 days after"):
        assert ho.check(DECAY, ho.read_runs(lab, log, run_name="A")).warnings


@pytest.mark.study
def test_the_published_yeast_folder_gives_the_tidy_runs():
    kinetics = """
    reactions = [{ rate = "0.4*X", limited_by = { S = 1 }, stoichiometry = { X = 0.4, S = -1, E = 0.1 } }]
    volume = { initial = 0.5 }
    species = { X = {}, S = {}, E = 0 }
    observe = { X = { sd = 0.5 }, S = { sd = 0.5 }, E = { sd = 0.5 } }
    parameters.csf = { value = 1, per_run = true }
    feeds.F.composition.S = "csf"
    """
    published = """
    feeds.F.rate = "feed_rate*(t >= feed_on)"
    parameters.feed_rate = { value = 0, per_run = true }
    parameters.feed_on = { value = 0, per_run = true }
    columns = { X = "cX", S = "cS", E = "cE", X_initial = "cX0", S_initial = "cS0" }
    """
    from hybridopt.results.unfitted import as_predictor

    tidy = as_predictor(ho.Model.from_toml(kinetics)).compare(shared("measured/yeast/runs.csv"))
    raw = as_predictor(ho.Model.from_toml(kinetics + published)).compare(shared("raw/yeast"))
    pd.testing.assert_frame_equal(raw, tidy, rtol=1e-3, atol=1e-4)


def test_the_published_tables_have_their_runs():
    assert [len(ho.read_runs(shared("raw/hybpy") / name)) for name in ("PARK.csv", "CHOdata.csv")] == [15, 9]
    assert ho.read_runs(shared("raw/tryptophan")).names == [f"R{k:02}" for k in range(5, 17)]


FED = ho.Model.from_toml("""
time_unit = "h"
volume = { initial = 1 }
species = { S = 1, P = 0 }
feeds.F = {}
observe = { S = { sd = 1 }, P = { sd = 1 } }
""")
ELAPSED = ["run,time (h),S", "A,0,1", "A,24,1", "A,48,1"]
STARTS = ["run,Start", "A,2024-03-13 08:00"]


def read(*tables, **options):
    return ho.read_runs([written(f"{k}.csv", *lines) for k, lines in enumerate(tables)], **options)


@pytest.mark.parametrize(
    ("tables", "volume"),
    [
        ([STARTS, ["run,timestamp,F", "A,2024-03-14 08:00,0.5"]], 13),
        ([STARTS, ["run,Date,F_bolus,F", "A,2024-03-14 08:00,2,0"]], 3),
        ([["run,Run time (h),S_initial,F", "A,48,1,0.5"]], 25),
        ([["Reactor,run,F", "B,A,0.5", "A,B,9"]], 25),
    ],
)
def test_a_row_per_run_is_a_reading_if_it_has_a_time_within_the_run(tables, volume):
    assert ho.predict(FED, read(ELAPSED, *tables))["V"].iloc[-1] == pytest.approx(volume)


def test_a_harvest_with_a_date_is_a_measurement():
    samples = ["run,timestamp,S", "A,2024-03-13 08:00,1", "A,2024-03-15 08:00,1"]
    table = read(samples, ["run,Date,P", "A,2024-03-15,7"]).to_frame()
    assert table.dropna(subset="P").iloc[0, 1] == 40


def test_a_feed_that_is_given_only_at_the_end_is_pointed_out():
    with pytest.warns(ho.HybridoptWarning, match="'F' is given only at time 48.*table of runs"):
        ho.predict(FED, read(ELAPSED, ["run,Run time (h),F", "A,48,0.5"]))


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_midnight_is_a_time_of_day(zone):
    samples = ["run,timestamp,S", "A,2024-03-13 09:00,1", "A,2024-03-14 00:00,1"]
    (run,) = read(samples, ["run,Start", "A,2024-03-13 00:00"], time_zone=zone)
    assert list(run.time) == [9, 24] and not run.doubts


def test_dates_alone_beside_times_of_day_are_pointed_out():
    (run,) = read(["run,Date,S", "A,2024-03-13,1", "A,2024-03-14,1"], STARTS)
    assert list(run.time) == [0, 24] and "has dates alone" in run.doubts[0]
    (run,) = read(
        ["run,Date,S", "A,2024-03-13 09:00,1", "A,2024-03-14 09:00,1"], ["run,Start", "A,2024-03-13"]
    )
    assert list(run.time) == [0, 24] and "has no time of day" in run.doubts[0]


def test_a_sample_time_completes_its_date():
    assert list(read(["Date,Sample time,S", "2024-03-13,08:00,1", "2024-03-14,10:30,1"])[0].time) == [0, 26.5]
    assert list(read(["Date,Timepoint,S", "2024-03-13,1,1", "2024-03-14,2,1"])[0].time) == [0, 24]


@pytest.mark.parametrize("files", [("2024/B1/s", "2024/B2/s"), ("B1/s", "B1/s - Copy")])
def test_like_files_in_one_runs_folder_are_pointed_out(files):
    for name in files:
        written(f"lab/{name}.csv", "time,S", "0,1", "5,2")
    assert "the same columns over the same time" in ho.read_runs("lab")[0].doubts[0]
    written(f"lab/{files[1]}.csv", "time,S", "5,2", "9,2")  # a log that goes on in another file
    assert not ho.read_runs("lab")[0].doubts


def test_numbered_files_are_runs_though_their_columns_differ():
    written("lab/B1.csv", "time,X,S,A", "0,1,1,1")
    written("lab/B2.csv", "time,X,P,B", "0,1,1,1")
    assert ho.read_runs("lab").names == ["B1", "B2"]


def test_blocks_of_rows_in_a_folder():
    written("lab/all.csv", "time,S", "0,5", "2,3", "", "0,6", "2,5")
    assert ho.read_runs("lab").names == ["lab_1", "lab_2"]
    written("lab/pump.csv", "time,F", "0,1")
    with pytest.warns(ho.HybridoptWarning, match="starts over in row 5"):
        assert ho.read_runs("lab").names == ["lab"]
    assert len(read(["time,variable,value,T", "0,X,1,30", "2,X,2,30", "", "0,S,5,30", "2,S,3,30"])) == 1


@pytest.mark.parametrize("pump", [["run,time,F", "B1,0,0.5"], ["run,F", "B1,0.5"]])
@pytest.mark.parametrize(
    "samples",
    [
        ["run,Flask,time,S", "B1,1,0,1", "B1,1,4,1", "B1,2,0,1", "B1,2,4,1"],
        ["run,time,S", "B1,0,1", "B1,4,1", "", "B1,0,1", "B1,4,1"],
    ],
)
def test_the_runs_of_a_split_table_share_what_another_says_of_the_whole(samples, pump):
    assert list(ho.predict(FED, read(samples, pump))["V"]) == pytest.approx([1, 3, 1, 3])
