import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import MONOD, design, shared, simulated

import hybridopt as ho
from hybridopt.base import limits

CELLS = st.sampled_from(
    [
        *"run time X S F sample X_sd F_total F_bolus date variable value t_h time_initial".split(),
        "X (mg/L)",
        "time (min)",
    ]
    + [
        *[
            "0",
            "1",
            "2.5",
            "-1",
            "1,5",
            "1e999",
            "1e-320",
            "<0.1",
            "NA",
            "?",
            "12:30",
            "99:99",
            "2024-01-02",
            "1/2/24",
            "31.02.2024",
            "=",
            '"',
            "a",
            "µ",
            "h",
        ],
        "",
        "",
        " ",
    ]
) | st.text(max_size=4)


def read_and_check(path):
    """Anything but the package's own errors fails the test."""
    with contextlib.suppress(ho.HybridoptError):
        runs = ho.read_runs(path)
        assert all(np.isfinite(run.time).all() and (np.diff(run.time) >= 0).all() for run in runs)
        ho.check(MONOD, runs)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::hybridopt.HybridoptWarning")
@given(st.lists(st.lists(CELLS, max_size=6), max_size=6), st.sampled_from(",;\t"), st.booleans())
def test_any_table_gives_a_result_or_our_own_error(tmp_path_factory, rows, separator, headed):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    rows = [["time", "X", "S", "F", "sample", "run"], ["0", "1", "1", "0", "", "a"]] * headed + rows
    path.write_text("\n".join(map(separator.join, rows)), errors="replace")
    read_and_check(path)


@given(st.binary(max_size=200), st.sampled_from([b"", b"PK\x03\x04", b"\xff\xfe", b"time,X\n"]))
def test_any_bytes_give_a_result_or_our_own_error(tmp_path_factory, content, start):
    path = tmp_path_factory.getbasetemp() / "any.bin"
    path.write_bytes(start + content)
    read_and_check(path)


@given(st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=6), st.sampled_from(".,"))
def test_written_numbers_are_read_back(tmp_path_factory, values, decimal):
    path = tmp_path_factory.getbasetemp() / "numbers.csv"
    pd.DataFrame({"time": range(len(values)), "X": values}).to_csv(
        path, sep=";", decimal=decimal, index=False
    )
    assert list(ho.read_runs(path, decimal=decimal).to_frame()["X"]) == values


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "big.csv", "wb") as file:
        file.truncate(limits.DATA_BYTES + 1)
    with pytest.raises(ho.InputError, match="past the limit"):
        ho.read_runs(tmp_path / "big.csv")


def test_a_dense_log_is_condensed_and_its_volume_is_kept():
    time, rng = np.linspace(0, 8, 15_000), np.random.default_rng(0)
    feed = 0.02 * (time > 2) * (1 + 0.1 * time) + rng.normal(0, 0.002, len(time))
    offline = design(1).drop(columns="F").assign(X=0.5)
    runs = ho.read_runs(offline, pd.DataFrame({"run": "r1", "time": time, "F": feed}))
    with pytest.warns(ho.HybridoptWarning, match="'S' is never measured"):
        assert ho.check(MONOD, runs).runs["grid times"][0] < 40
    volume = ho.predict(MONOD, runs, times=[8.0])["V"][0]
    assert volume == pytest.approx(1 + feed[:-1] @ np.diff(time), rel=1e-9)


def test_a_time_split_keeps_the_history_and_scores_the_rest():
    early, late = simulated().split(at=4)
    assert early.to_frame()["time"].max() == 4
    whole = ho.predict(MONOD, simulated()).query("time > 4").reset_index(drop=True)
    pd.testing.assert_frame_equal(ho.predict(MONOD, late), whole)


def test_pca_moves_a_faulty_start_back_to_the_correlation():
    x = np.linspace(1, 5, 20)
    reference = pd.DataFrame({"time": x, "X": x, "S": 12 - 2 * x, "P": 3 * x})
    faulty = pd.DataFrame({"time": [0, 1], "X": [2.6, 2], "S": [10, 8], "P": [3, 6]})  # X was 1
    start = ho.correct_starts(faulty, reference, ["X", "S", "P"]).to_frame().iloc[0]
    assert start["X_initial"] == pytest.approx(1 + 1.6 / 3)  # the mean of three equal votes
    assert start["S_initial"] == pytest.approx(12 - 2 * start["X_initial"])


def test_the_yeast_files_are_aligned_by_their_time_stamps():
    folder = shared("yeast_raw")
    table = (
        ho.read_runs(folder / "offline.csv", folder / "online.CSV", run_name="F4")
        .to_frame()
        .set_index("time (h)")
    )
    assert table["cX"].dropna().index[0] == pytest.approx(10 / 60)
    temperature = table.filter(regex="^TEMP").iloc[:, 0].dropna()
    assert (temperature.index[0], temperature.iloc[0]) == (pytest.approx(18 / 60 + 14 / 3600), 31.995)


def test_the_pichia_and_cho_sheets_load_with_options_alone():
    pichia = ho.read_runs(shared("pichia") / "Pichiadatanew.xlsx", sheets="FullCtable")
    assert (len(pichia), sum(len(run.time) for run in pichia)) == (9, 207)
    books = sorted(shared("cho").glob("*.xlsx"))
    for run, path in zip(ho.read_runs(books, sheets="exp_meas"), books, strict=True):
        np.testing.assert_array_equal(run.to_frame()["Xv"], pd.read_excel(path, "exp_meas")["Xv"])
