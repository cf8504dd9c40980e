"""A table of runs gives the same times, whatever the form of its dates."""

import pytest
from test_times import BERLIN, SAMPLES, assert_on_time, readings, table

import hybridopt as ho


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


def test_a_header_may_state_the_zone():
    log = table("run;Timestamp (UTC);T", "A;2024-07-01 06:00;1", "A;2024-07-01 10:00;5")
    samples = table("run;Date;X", "A;2024-07-01 08:00;1", "A;2024-07-01 09:00;2")
    starts = table("run;Start (UTC+1)", "A;2024-07-01 06:00")
    assert_on_time(ho.read_runs(log, samples, starts, time_zone=BERLIN), "X", "T")
    assert_on_time(ho.read_runs(log, starts), "T")


def test_a_start_in_unix_time():
    starts = table("Batch;Start", "A;1741064400", "B;1742187600")
    assert_on_time(ho.read_runs(table(*SAMPLES), starts, time_zone=BERLIN), "X")
