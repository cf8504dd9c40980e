"""A table as people save it gives the predictions and scores of the clean one, or a message with the cause."""

import datetime as dt
import re

import numpy as np
import pandas as pd
import pytest
from support import MONOD, warns_if

import hybridopt as ho
from hybridopt.results.unfitted import as_predictor

CLEAN = """run,time,X,X_sd,S,F,sample
a,0,0.5,0.04,10.25,0,
a,1.5,0.75,0.05,9.5,0.02,0.01
a,3,,,10.5,0.04,
a,26,14.5,0.5,0.25,0.04,
b,0,0.75,0.04,6.5,0.01,
b,2,1.25,0.06,,0.01,0.02
b,4,1.75,0.08,5.5,0,
"""
TABLE = pd.DataFrame([line.split(",") for line in CLEAN.split()[1:]], columns=CLEAN.split()[0].split(","))
FRAME = TABLE.replace("", np.nan).astype(dict.fromkeys(TABLE.columns[1:], float))
HEAD, *ROWS = CLEAN.splitlines()


def outcome(*sources, **options):
    runs = ho.read_runs(*sources, **options)
    table = as_predictor(MONOD).compare(runs)
    return table.sort_values(["run", "time", "variable"], ignore_index=True)


@pytest.fixture(scope="module")
def clean():
    return outcome(FRAME)


def lines(*parts):
    return "\n".join(parts) + "\n"


def stamped(pattern, start=dt.datetime(2024, 3, 13, 8, 30)):
    return TABLE.assign(time=[(start + dt.timedelta(hours=t)).strftime(pattern) for t in FRAME.time])


def long():
    table = FRAME.drop(columns="X_sd").melt(["run", "time"], ignore_index=False).dropna()
    return table.assign(sd=np.where(table.variable == "X", FRAME.X_sd[table.index], np.nan))


SEMICOLONS = CLEAN.replace(",", ";")
WITH_UNITS = "run,Time (h),X (g/L),X_sd [g/L],S (g l-1),F (L/h),sample (L)"
TEXTS = {
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows code page": lines("Fermenter 3 at 30 °C, µ as usual", HEAD, *ROWS).encode("cp1252"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "semicolons": SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "declared separator": "sep=;\n" + SEMICOLONS,
    "decimal commas": SEMICOLONS.replace(".", ","),
    "quoted decimal commas": TABLE.map(lambda cell: cell.replace(".", ",")).to_csv(index=False),
    "title rows": lines("Runs of March,,,", "time of export: noon", "", HEAD, *ROWS),
    "units row": lines(HEAD, ",h,g/L,g/L,g/L,L/h,L", *ROWS),
    "units in headers": lines(WITH_UNITS, *ROWS),
    "other units": FRAME.assign(
        time=FRAME.time * 60, F=FRAME.F * 1000 / 60, S=FRAME.S * 1000, sample=FRAME["sample"] * 1000
    )
    .rename(columns={"time": "time (min)", "F": "F (mL/min)", "S": "S (mg/L)", "sample": "sample (mL)"})
    .to_csv(index=False),
    "stray spaces": CLEAN.replace(",", " , "),
    "letter case": lines("RUN,Time,x,X_SD,s,f,Sample", *ROWS),
    "other spellings": lines("Experiment,t_h,X,X_std,S,F,sample", *ROWS),
    "sdX": lines("batch,t,X,sdX,S,F,sample", *ROWS),
    "empty rows and columns": lines(*(f",{line},," for line in (HEAD, ROWS[0], ",,,,,,", *ROWS[1:])), "", ""),
    **{
        f"{gap} for a gap": TABLE.replace("", gap).to_csv(index=False)
        for gap in ("NA", "n.d.", "?", "-", "#N/A")
    },
    "unsorted rows": lines(HEAD, *ROWS[::-1]),
    "run name on its first row only": TABLE.assign(run=TABLE.run.mask(TABLE.run.duplicated(), "")).to_csv(
        index=False
    ),
    "repeated header": lines(HEAD, *ROWS[:4], HEAD, *ROWS[4:]),
    "total row": lines(HEAD, *ROWS, "Total,36.5,19.5,,42.5,0.12,0.03"),
    "full-width digits": CLEAN.replace("14.5", "１４.５"),
    "repeated column": TABLE[[*TABLE.columns, "S"]].to_csv(index=False),
    "comment column": TABLE.assign(note="foam, then fine").to_csv(index=False),
    "iso dates": stamped("%Y-%m-%dT%H:%M:%S").to_csv(index=False),
    "german dates": stamped("%d.%m.%Y %H:%M").to_csv(index=False, sep=";"),
    "american dates": stamped("%m/%d/%Y %I:%M %p").to_csv(index=False),
    "date and clock apart": stamped("%H:%M").assign(date=stamped("%d/%m/%Y").time).to_csv(index=False),
    "durations": TABLE.assign(time=[f"{int(t)}:{int(t % 1 * 60):02}" for t in FRAME.time]).to_csv(
        index=False
    ),
    "long": long().to_csv(index=False),
}


@pytest.mark.parametrize("kind", TEXTS)
def test_text(kind, clean, tmp_path):
    content = TEXTS[kind]
    (tmp_path / "a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    with warns_if(kind == "total row", "the row 'Total' is taken for a summary"):
        pd.testing.assert_frame_equal(outcome(tmp_path / "a.csv"), clean, rtol=1e-7)


ASPECTS = {"offline": ["X", "X_sd", "S"], "feeds": ["F"], "samples": ["sample"]}
BOOKS = {
    "one sheet": {"data": FRAME},
    "numbers as text": {"data": TABLE},
    "a sheet per run": {name: rows.drop(columns="run") for name, rows in FRAME.groupby("run")},
    "a sheet per aspect": {
        k: FRAME[["run", "time", *v]].dropna(subset=v, how="all") for k, v in ASPECTS.items()
    },
    "a sheet of notes": {"notes": pd.DataFrame({"remark": ["calibrated"]}), "data": FRAME},
    "date cells": {
        "data": FRAME.assign(time=pd.Timestamp("2024-01-02 08:00") + pd.to_timedelta(FRAME.time, "h"))
    },
    "long": {"data": long()},
}


@pytest.mark.parametrize("offset", [0, 2])
@pytest.mark.parametrize("kind", BOOKS)
def test_workbook(kind, offset, clean, tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        for title, table in BOOKS[kind].items():
            table.to_excel(book, sheet_name=title, index=False, startrow=offset, startcol=offset)
    with warns_if(kind == "a sheet of notes", "without a time column were not read: notes"):
        pd.testing.assert_frame_equal(outcome(tmp_path / "a.xlsx"), clean, rtol=1e-7)


def test_a_file_per_run_and_several_files_for_one_run(clean, tmp_path):
    for name, rows in FRAME.groupby("run"):
        rows.drop(columns="run").to_csv(tmp_path / f"{name}.csv", index=False)
    pd.testing.assert_frame_equal(outcome(tmp_path / "a.csv", tmp_path / "b.csv"), clean)
    pd.testing.assert_frame_equal(outcome(*BOOKS["a sheet per aspect"].values()), clean)


def test_mapped_columns_with_a_factor(clean):
    table = FRAME.assign(X=FRAME.X / 0.4, X_sd=FRAME.X_sd / 0.4).rename(
        columns={"X": "OD", "X_sd": "OD_sd", "time": "age2"}
    )
    pd.testing.assert_frame_equal(
        outcome(table, columns={"X": {"column": "OD", "factor": 0.4}, "time": "age2"}), clean
    )


def test_a_detection_limit_counts_as_half_of_it_and_as_that_unsure(clean):
    found = outcome(TABLE.replace("0.25", "<0.5")).query("time == 26 and variable == 'S'").iloc[0]
    assert (found.measured, found.sd) == (0.25, 0.25)


REFUSED = {
    "open day order": (stamped("%d/%m/%Y %H:%M", dt.datetime(2024, 3, 4)).to_csv(index=False), "--day-first"),
    "open decimal mark": (SEMICOLONS.replace("14.5", "1,234"), "row 5, column 'X'.*--decimal"),
    "a word": (CLEAN.replace("14.5", "high"), "row 5, column 'X': 'high' is not a number"),
    "unit of another kind": (
        lines(WITH_UNITS.replace("g l-1", "mM"), *ROWS),
        "'mM' cannot be converted.*factor",
    ),
    "decimal commas between commas": (CLEAN.replace(".", ","), "row 2 has more cells"),
    "no time": (CLEAN.replace("time", "when"), "no time column.*--column time="),
    "no feed": (CLEAN.replace(",F,", ",Pump,"), "no value of 'F'.*--column F="),
    "two columns of a name": (
        TABLE.assign(other="1").to_csv(index=False).replace("other", "S"),
        "'S#1' and 'S#2'",
    ),
    "value without a time": (CLEAN.replace("a,3,", "a,,"), "row 4.*no readable time"),
    "no start": (
        CLEAN.replace("a,0,0.5", "a,0,").replace("1.5,0.75", "1.5,"),
        "run 'a'.*'X' has no start value",
    ),
    "empty": ("\n", "empty"),
    "header alone": (HEAD, "no data under it"),
    "not text": ("\x00\x01\x02PDF" * 3 + "abcdefghijklmnop" * 9, "not text"),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_refusals_name_the_cause(kind, tmp_path):
    text, message = REFUSED[kind]
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ho.InputError, match=re.compile(message, re.S)):
        outcome(tmp_path / "a.csv")


def test_the_named_option_settles_it(clean, tmp_path):
    (tmp_path / "a.csv").write_text(REFUSED["open day order"][0])
    pd.testing.assert_frame_equal(outcome(tmp_path / "a.csv", day_first=True), clean)
