"""One instant, however it is written, is one time. The right times are chosen first, and written by pandas."""

import datetime as dt

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900

import hybridopt as ho

BERLIN = "Europe/Berlin"
DAY_ZERO = pd.Timestamp("1899-12-30")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(*lines):
    header, *rows = (line.split(";") for line in lines)
    return pd.DataFrame(rows, columns=header)


def readings(run, name):
    """Times and values."""
    (series,) = (own for own in run.series if own.header.name == name)
    return run.time[series.rows], series.values


def assert_on_time(runs, *names):
    """Each of these columns holds the true hours since the run's start."""
    for run in runs:
        for name in names:
            np.testing.assert_allclose(*readings(run, name), atol=1e-6)


def workbook(rows, formats, epoch=CALENDAR_WINDOWS_1900):
    book = openpyxl.Workbook()
    book.epoch = epoch
    for row in rows:
        book.active.append(row)
    for row in book.active.iter_rows(min_row=2):
        for cell, number_format in zip(row, formats):
            cell.number_format = number_format
    book.save("book.xlsx")
    return "book.xlsx"


SPELLINGS = [
    *("5 de marzo de 2024 08:30", "martes, 5 de marzo de 2024, 8:30 a. m.", "mar. 5 mars 2024 à 08h30"),
    *("Dienstag, den 5. März 2024 um 08:30 Uhr", "di 5 mrt. 2024 8:30", "March 5th, 2024 at 8:30 AM"),
    *(
        "Tue Mar  5 08:30:00 2024",
        "05MAR2024:08:30:00",
        "2024-Mar-05 08:30",
        "05-Mar-24 08:30",
        "Mar 5 24 8:30",
    ),
    *("20240305T083000", "20240305_0830", "2024-03-05_08-30-00", "05.03.2024 08.30", "08:30 05.03.2024"),
    *(
        "2024年3月5日 08:30",
        "2024/3/5 8:30:00:000",
        "3/5/2024 8:30\u202fAM",
        "45356.35417",
        "45356,354166667",
    ),
]
OFFSETS = [
    *("2024-03-05T07:30Z", "2024-03-05 08:30+01", "2024-03-05 08:30:00 +0100", "2024-03-05 08:30 UTC+1"),
    *("2024-03-05 08:30 CET", "2024-03-05 02:30 EST", "2024-03-04 23:30−08:00", "2024-03-05 13:00+05:30"),
    *("Tue Mar 05 2024 08:30:00 GMT+0100 (Central European Standard Time)", "Tue, 05 Mar 2024 07:30:00 GMT"),
    *("2024-03-05T08:30+01:00[Europe/Berlin]", "20240305T073000Z", "Tue Mar 05 08:30:00 CET 2024"),
    *("1709623800", "1709623800000"),
]


@pytest.mark.parametrize("stamp", SPELLINGS + OFFSETS)
def test_spellings_of_one_instant(stamp):
    tables = table("timestamp;X", "2024-03-05 06:00;0"), table("timestamp;T", f"{stamp};2.5")
    options = {"run_name": "A", "day_first": "." in stamp}
    assert_on_time(ho.read_runs(*tables, time_zone=BERLIN, **options), "X", "T")
    if stamp in SPELLINGS:
        assert_on_time(ho.read_runs(*tables, **options), "X", "T")
    else:
        with pytest.raises(ho.InputError, match="run 'A'.*state their offset.*--time-zone"):
            ho.read_runs(*tables, **options)


@pytest.mark.parametrize(
    "lines",
    [
        ("date;X", "24-Mar-05 08:00;0", "24-Mar-06 08:00;24"),
        ("date;X", "31-Dec-23 08:00;0", "01-Jan-24 08:00;24"),
        ("date;X", "1er mars 2024 08:00;0", "2 mars 2024 08:00;24"),
        ("date;X", "lun. 4 nov. 2024 08:00;0", "mar. 5 nov. 2024 08:00;24"),
        ("date;X", "lun. 04/11/2024 08:00;0", "mar. 19/11/2024 08:00;360"),
        ("date;time;X", "45474;08:00;0", "45475;24:00;40"),
        ("date;time;X", "45474;0,25;0", "45475;0,75;36"),
        ("date;time;X", "2024-07-01;01:00+02:00;0", "2024-07-01;01:00Z;2"),
        ("date;X", "45474.25;0", "2024-07-01 09:00;3"),
        ("timestamp;X", "2024-11-17 02:30;1", "2024-11-17 02:00;0.5", "2024-11-17 01:30;0"),
        ("timestamp;X", "2024-10-20 01:30;0", "2024-10-20 02:30;1", "2024-10-20 02:00;0.5"),
    ],
)
def test_columns_that_need_no_option(lines):
    assert_on_time(ho.read_runs(table(*lines)), "X")


def test_a_name_like_a_month_is_no_date():
    assert_on_time(ho.read_runs(table("time;OCT4;1H12", "0;0;0", "1;1;1")), "OCT4", "1H12")


@pytest.mark.parametrize(("zone", "hour"), [("UTC", 6), ("GMT+1", 7), ("CET", 8), ("local", 8)])
def test_a_header_may_state_the_zone(zone, hour):
    log = table(f"Timestamp ({zone});T", f"{45474 + hour / 24};1")
    samples = table("Date;X", "2024-07-01 07:00;0")
    assert_on_time(ho.read_runs(log, samples, run_name="A", time_zone=BERLIN), "X", "T")


def test_serial_dates_under_time_are_read_with_a_warning():
    with pytest.warns(ho.HybridoptWarning, match="read as a spreadsheet's dates, from 2024-07-01"):
        assert_on_time(ho.read_runs(table("time;X", "45474.25;0", "45475.5;30")), "X")


def test_seconds_without_a_unit_stay_as_they_are():
    (run,) = ho.read_runs(table("time;X", "43200.5;1", "43260.5;2", "43320.5;3"))
    assert (list(run.time), run.time_unit) == ([43200.5, 43260.5, 43320.5], None)


def test_seconds_are_no_serial_dates():
    (run,) = ho.read_runs(table("time (s);X", "45474.25;0", "45475.5;1"))
    assert (list(run.time), run.time_unit) == ([45474.25, 45475.5], "s")


@pytest.mark.parametrize(
    ("stamps", "zone", "message"),
    [
        (["2024-03-31 01:30", "2024-03-31 02:30"], BERLIN, "row 3: .*skipped 2024-03-31 02:30"),
        (
            ["2024-10-26 08:00", "2024-10-27 02:30"],
            BERLIN,
            r"row 3: .*twice.*\+02:00 the first time, \+01:00",
        ),
        (
            [f"2024-10-27 {t}" for t in ("01:30", "02:00", "02:00", "02:30", "02:30", "03:00")],
            BERLIN,
            "twice",
        ),
        ([f"2024-03-31 0{hour}:00" for hour in (0, 1, 3, 4)], None, "row 4: .*put forward.*--time-zone"),
        ([f"2024-11-03 0{hour}:00" for hour in (2, 1, 1, 0)], None, "row 4: .*put back.*--time-zone"),
        (["2024-07-01 08:00Z", "2024-07-01 12:00"], None, "row 2 states its offset.*row 3.*--time-zone"),
        (["2024-07-01 08:00 IST", "2024-07-01 12:00 IST"], None, "time_format"),
        (["30 Feb 2024 08:00"], None, "'30 Feb 2024' is not a valid date"),
    ],
)
def test_times_that_are_open_to_doubt_are_refused(stamps, zone, message):
    with pytest.raises(ho.InputError, match=message):
        ho.read_runs(pd.DataFrame({"timestamp": stamps, "X": 1.0}), time_zone=zone)


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("minutes", [30, 60])
@pytest.mark.parametrize("key", ["run", "Reactor", "variable"])
@pytest.mark.parametrize("interleaved", [False, True])
def test_the_repeated_hour_in_a_table_of_several_logs(key, interleaved, minutes, newest_first):
    hours = np.arange(0, 3.1, minutes / 60)
    instants = pd.Timestamp("2024-10-26 23:00Z") + pd.to_timedelta(hours, "h")
    log = pd.DataFrame({"timestamp": instants.tz_convert(BERLIN).tz_localize(None), "value": hours})
    logs = pd.concat([log.assign(**{key: name}) for name in "XY"])
    logs = (logs.sort_values("value", kind="stable") if interleaved else logs)[:: -1 if newest_first else 1]
    runs = ho.read_runs(logs, time_zone=BERLIN)
    assert len(runs) == (1 if key == "variable" else 2)
    assert_on_time(runs, *("XY" if key == "variable" else ["value"]))
    with pytest.raises(ho.InputError, match="put back.*--time-zone"):
        ho.read_runs(logs)


@pytest.mark.parametrize(
    ("number_format", "shown"),
    [
        *(
            (plain, 1.5)
            for plain in ("0.0_%", '0.0"%"', r"0.0\%", "0.0*%", "0.0;-0.0%", "[Red]0.0", '0.0" d"')
        ),
        *((percent, 150) for percent in ("0%", "0.0%_)", "[Blue]0.0%;[Red]-0.0%")),
    ],
)
def test_only_a_percent_sign_that_scales_makes_a_percentage(number_format, shown):
    (run,) = ho.read_runs(workbook([["time", "X"], [0, 1.5]], ["General", number_format]))
    assert list(readings(run, "X")[1]) == [shown]


@pytest.mark.parametrize("epoch", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904])
@pytest.mark.parametrize("number_format", ["d hh:mm", "[h]:mm:ss", "[mm]:ss", "hh:mm"])
def test_durations_in_a_workbook(number_format, epoch):
    rows = [[days, 24 * days] for days in (0, 0.5, 1, 59.5, 60, 60.25, 61)]
    assert_on_time(ho.read_runs(workbook([["time", "X"], *rows], [number_format], epoch)), "X")


@pytest.mark.parametrize("epoch", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904])
@pytest.mark.parametrize("number_format", ["General", "dd.mm.yyyy hh:mm", "[$-409]d-mmm-yy;@"])
def test_dates_in_a_workbook(number_format, epoch):
    day = (dt.datetime(2024, 7, 1) - epoch).days
    book = workbook([["Date", "T"], [day + 0.25, 1], [day + 0.5, 7]], [number_format], epoch)
    assert_on_time(ho.read_runs(book, table("Date;X", "2024-07-01 05:00;0"), run_name="A"), "X", "T")


SAMPLES = ("Batch;Date;X", "A;2025-03-04 12:00;6", "A;2025-03-04 14:00;8", "B;2025-03-17 12:00;6")


def test_a_table_of_runs_is_on_the_clock_of_the_readings():
    starts = table("Batch;Start", "A;2025-03-04 05:00Z", "B;2025-03-17 05:00Z")
    assert_on_time(ho.read_runs(table(*SAMPLES), starts, time_zone=BERLIN), "X")
    with pytest.raises(ho.InputError, match="column 'Start' state their offset.*--time-zone"):
        ho.read_runs(table(*SAMPLES), starts)
    feeds = table(
        "Batch;Start;on", "A;2025-03-04 06:00;2025-03-04 09:00Z", "B;2025-03-17 06:00;2025-03-17 09:00Z"
    )
    runs = ho.read_runs(table(*SAMPLES), feeds)
    assert_on_time(runs, "X")
    model = ho.Model.from_toml('inputs.on = {}\nstates.z = { initial = 0, ode = "on" }')
    with pytest.raises(ho.InputError, match="column 'on' state their offset"):
        ho.predict(model, runs)


def wall(instants):
    return instants.tz_localize(None)


LOCAL_FORMS = [
    wall,
    lambda instants: instants.strftime("%d.%m.%Y %H:%M"),
    lambda instants: instants.strftime("%a, %d %b %Y %I:%M %p"),
    lambda instants: np.round((wall(instants) - DAY_ZERO) / pd.Timedelta(days=1), 6),
]
STATED_FORMS = [
    lambda instants: instants,
    lambda instants: instants.strftime("%Y-%m-%dT%H:%M:%S%z"),
    lambda instants: instants.tz_convert("UTC").strftime("%Y%m%dT%H%M%SZ"),
    lambda instants: [int(instant.timestamp()) for instant in instants],
]
CHANGES = {
    BERLIN: ("2024-03-31 01:00Z", "2024-10-27 01:00Z"),
    "Europe/Dublin": ("2025-03-30 01:00Z", "2025-10-26 01:00Z"),
    "America/Chicago": ("2024-03-10 08:00Z", "2024-11-03 07:00Z"),
    "Australia/Adelaide": ("2024-04-06 16:30Z", "2024-10-05 16:30Z"),
}


@pytest.mark.parametrize("seed", range(60))
def test_logs_in_any_form_agree_across_a_change_of_the_clocks(seed):
    rng = np.random.default_rng(seed)
    zone = str(rng.choice(list(CHANGES)))
    change = pd.Timestamp(str(rng.choice(CHANGES[zone]))).tz_convert(zone)
    start = change - pd.Timedelta(minutes=int(rng.integers(300, 900)))
    forms = LOCAL_FORMS + STATED_FORMS
    chosen = [forms[k] for k in rng.integers(len(forms), size=3)]
    tables = [
        pd.DataFrame(
            {"run": "A", "Start": [start if chosen[0] in STATED_FORMS else wall(start)], "X_initial": 1}
        )
    ]
    for name, form in zip("XT", chosen[1:]):
        minutes = np.arange(rng.integers(60), 1500, rng.choice([10, 25, 45, 60, 120]))
        minutes = np.repeat(minutes, rng.integers(1, 3))[:: rng.choice([1, -1])]
        instants = start + pd.to_timedelta(minutes, "min")
        tables.append(pd.DataFrame({"run": "A", "timestamp": form(instants), name: minutes / 60}))
    assert_on_time(ho.read_runs(*tables, time_zone=zone), "X", "T")
    stated = sum(form in STATED_FORMS for form in chosen)
    if stated == 3:
        assert_on_time(ho.read_runs(*tables), "X", "T")
    else:
        with pytest.raises(ho.InputError, match="--time-zone"):
            ho.read_runs(*tables)


@pytest.mark.parametrize("zone", [None, BERLIN])
@pytest.mark.parametrize(
    "lines",
    [
        ("Batch;Start;feed_on", "A;45720.25;45720.5", "B;45733.25;45733.5"),
        ("Batch;Start;feed_on", "A;45720,25;04.03.2025 12:00", "B;17.03.2025 06:00;45733,5"),
        ("Batch;Start date;Start time;feed_on", "A;45720;0.25;45720.5", "B;45733;0.25;45733.5"),
        ("Batch;Start date;Start time;feed_on", "A;20250304;06:00;45720.5", "B;20250317;06:00;45733.5"),
        ("Batch;Start;feed_on", "A;20250304T060000;4 mars 2025 12h00", "B;17.03.2025 06.00;45733.5"),
        ("Batch;Start;feed_on", "A;25-Mar-04 06:00;25-Mar-04 12:00", "B;25-Mar-17 06:00;25-Mar-17 12:00"),
    ],
)
def test_dates_in_a_table_of_runs(lines, zone):
    runs = ho.read_runs(
        table(*SAMPLES), table(*lines).assign(mass=[45800, 45800], cells=1.75e9), time_zone=zone
    )
    assert_on_time(runs, "X")
    assert [readings(run, "feed_on")[1][0] for run in runs] == [6, 6]
    assert readings(runs[0], "mass")[1][0] == 45800
    assert readings(runs[0], "cells")[1][0] == 1.75e9


def test_a_table_of_runs_may_state_the_zone():
    log = table("run;Timestamp (UTC);T", "A;2024-07-01 06:00;1", "A;2024-07-01 10:00;5")
    samples = table("run;Date;X", "A;2024-07-01 08:00;1", "A;2024-07-01 09:00;2")
    starts = table("run;Start (UTC+1)", "A;2024-07-01 06:00")
    assert_on_time(ho.read_runs(log, samples, starts, time_zone=BERLIN), "X", "T")
    assert_on_time(ho.read_runs(log, starts), "T")


def test_a_start_in_unix_time():
    starts = table("Batch;Start", "A;1741064400", "B;1742187600")
    assert_on_time(ho.read_runs(table(*SAMPLES), starts, time_zone=BERLIN), "X")
