"""A folder holds the earlier results or the new ones, whatever goes wrong, and standard output is as a file."""

import errno
import io
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from support import HYBRID, MONOD, ROOT, fitted, simulated

import hybridopt as ho
from hybridopt.base import files
from hybridopt.cli import main
from hybridopt.cli.folder import ResultFolder

FIT = "fit", "monod.toml", "runs.csv", "--out", "out"
VALIDATE = "validate", "monod.toml", "runs.csv", "--folds", "2", "--out", "out"
DISTIL = "distil", "hybrid.json", "runs.csv", "--out", "out"
OPTIMIZE = "optimize", "monod.toml", "problem.toml", "--starts", "1", "--out", "out"
PROPOSE = "propose", "hybrid.toml", "problem.toml", "--out", "out"
OF_A_FIT = {"fit.json", "predictions.csv", "report.html"}


@pytest.fixture
def cli(cli):
    MONOD.save("monod.toml")
    HYBRID.save("hybrid.toml")
    fitted().save("hybrid.json")
    simulated().to_frame().to_csv("runs.csv", index=False)
    problem = (
        'maximize = "X*V"\nhorizon = 8\nintervals = 4\ncontrols.F = [0, 0.1]\ninitial = { X = 1, S = 5 }'
    )
    Path("problem.toml").write_text(problem)
    return cli


def held(folder="out"):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def earlier_set(*names):
    with ResultFolder(Path("out")) as folder:
        folder.write({name: f"earlier {name}" for name in names}, "<head></head>earlier report")
    return held()


def fill_the_disk(monkeypatch, files_that_fit):
    left = iter(range(files_that_fit))

    def fsync(_):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)


@pytest.mark.parametrize("command", [FIT, VALIDATE, DISTIL, OPTIMIZE, PROPOSE])
def test_a_full_disk_leaves_the_earlier_results_as_they_were(cli, monkeypatch, command):
    before = earlier_set("predictions.csv", "recipe.csv", "sheet.xlsx")
    fill_the_disk(monkeypatch, 1)
    status, _, messages = cli(*command)
    assert status == 1 and "No space left" in messages and "kept in" not in messages
    assert held() == before and not Path("out/earlier").exists()


@pytest.mark.parametrize(("room", "tables"), [(2, set()), (4, {"predictions.csv"})])
def test_a_fit_is_kept_if_the_disk_has_no_room_for_the_rest(cli, monkeypatch, room, tables):
    before = earlier_set("fit.json", "predictions.csv")
    fill_the_disk(monkeypatch, room)
    status, _, messages = cli(*FIT)
    assert status == 3 and "No space left" in messages and ho.load("out/fit.json").converged
    assert held().keys() == {"fit.json", "report.html", *tables} and b"No report" in held()["report.html"]
    assert held("out/earlier/1") == before and not held().items() & before.items()


@pytest.mark.parametrize(
    ("command", "stage"),
    [
        (FIT, "cli.fitting._predictions"),
        (FIT, "report.pages.report_page"),
        (DISTIL, "report.pages.report_html"),
    ],
)
def test_a_fit_is_kept_if_its_report_is_interrupted(cli, monkeypatch, command, stage):
    before = earlier_set("fit.json", "predictions.csv", "scores.csv")
    monkeypatch.setattr(f"hybridopt.{stage}", lambda *_, **__: signal.raise_signal(signal.SIGINT))
    assert cli(*command)[0] == 130 and ho.load("out/fit.json").converged
    assert b"No report" in held()["report.html"]
    assert held("out/earlier/1") == before and not held().items() & before.items()


def test_an_interrupted_refit_leaves_no_earlier_fit_beside_new_scores(cli, monkeypatch):
    assert cli(*VALIDATE)[0] == 0
    before = held()
    monkeypatch.setattr(ho.Validation, "refit", lambda _: signal.raise_signal(signal.SIGINT))
    assert cli(*VALIDATE, "--folds", "3")[0] == 130
    assert (
        held().keys() == {"scores.csv", "predictions.csv", "report.html"} and held("out/earlier/1") == before
    )


@pytest.mark.parametrize("failing", range(6))
def test_a_file_that_cannot_be_replaced_undoes_the_others(tmp_path, monkeypatch, failing):
    """As on Windows, where a table is open in Excel."""
    files.write_all({tmp_path / name: "old" for name in "abcd"})
    rename, calls = os.replace, iter(range(99))

    def locked(source, target):
        if next(calls) == failing:
            raise PermissionError(errno.EACCES, "Permission denied")
        rename(source, target)

    monkeypatch.setattr(os, "replace", locked)
    with pytest.raises(ho.InputError, match="Close it"):
        files.write_all({tmp_path / name: "new" for name in "abc"}, [tmp_path / "d"])
    assert held(tmp_path) == dict.fromkeys("abcd", b"old")


def test_old_and_new_files_never_meet_and_an_interrupt_waits(tmp_path, monkeypatch):
    files.write_all({tmp_path / name: "old" for name in "abc"})
    rename = os.replace

    def interrupted(source, target):
        rename(source, target)
        assert len({text for name, text in held(tmp_path).items() if name in "abc"}) == 1
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        files.write_all({tmp_path / name: "new" for name in "ab"}, [tmp_path / "c"])
    assert held(tmp_path) == dict.fromkeys("ab", b"new")


def test_the_model_file_of_an_autofit_leaves_with_it(cli):
    cli(*FIT, "--auto", "--time-limit", "1")
    before = held()
    assert "model.toml" in before and cli(*FIT)[0] == 0
    assert held().keys() == OF_A_FIT and held("out/earlier/1") == before


def test_a_design_replaces_a_design_and_a_fit_replaces_all(cli):
    earlier_set("fit.json", "scores.csv", "laws.csv")
    of_the_fit = {"fit.json", "scores.csv", "laws.csv", "report.html"}
    assert cli(*OPTIMIZE)[0] == cli(*PROPOSE)[0] == 0
    assert held().keys() == {*of_the_fit, "recipes.csv", "sheet.xlsx"}
    before = held()
    assert cli(*FIT)[0] == 0 and held().keys() == OF_A_FIT and held("out/earlier/3") == before


def test_what_the_user_wrote_edited_or_gave_as_input_stays(cli):
    with ResultFolder(Path("out")) as folder:
        folder.write({"model.toml": MONOD.to_toml(), "recipe.csv": "ours"})
    Path("out/recipe.csv").write_text("edited")
    Path("out/scores.csv").write_text("the user's")
    status, _, messages = cli("fit", "out/model.toml", *FIT[2:])
    assert status == 0 and "recipe.csv came with the earlier results" in messages
    assert held().keys() == {*OF_A_FIT, "model.toml", "recipe.csv", "scores.csv"}


def test_a_demo_that_stops_leaves_no_earlier_fit_beside_its_new_runs(cli, monkeypatch):
    before = earlier_set("fit.json", "predictions.csv")
    monkeypatch.setattr(ho, "ensemble", lambda *_, **__: signal.raise_signal(signal.SIGINT))
    assert cli("demo", "--out", "out")[0] == 130
    assert not held().keys() & OF_A_FIT and held("out/earlier/1") == before


def test_a_table_and_its_plot_are_written_together(cli, monkeypatch):
    fill_the_disk(monkeypatch, 1)
    assert cli("predict", "monod.toml", "runs.csv", "--out", "out/p.csv", "--plot", "out/p.png")[0] == 1
    assert not held()


@pytest.mark.study
@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize(
    ("command", "status"), [(("predict", "monod.toml", "runs.csv"), 1), (("--help",), 1), (VALIDATE, 3)]
)
def test_a_full_standard_output_gets_one_line_and_costs_no_file(cli, command, status):
    with open("/dev/full", "w") as full:
        done = subprocess.run(
            [sys.executable, "-m", "hybridopt", *command],
            stdout=full,
            stderr=subprocess.PIPE,
            text=True,
            env=os.environ | {"PYTHONPATH": str(ROOT)},
            check=False,
        )
    assert done.returncode == status and done.stderr.count("No space left") == 1
    assert "Traceback" not in done.stderr and Path("out/fit.json").exists() == (status == 3)


def test_redirected_output_has_the_bytes_of_a_file_in_any_code_page(cli, monkeypatch):
    Path("m.toml").write_text('states."μ" = { initial = 1, ode = "-0.1*μ" }\nobserve."μ" = {}', "utf-8")
    Path("times.csv").write_text("time\n0\n1\n")
    assert cli("predict", "m.toml", "times.csv", "--out", "p.csv")[0] == 0
    as_on_windows = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", newline="\r\n")
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="0"):
        patch.setattr(sys, "stdout", as_on_windows)
        main(["predict", "m.toml", "times.csv"])
    sent = as_on_windows.buffer.getvalue()
    assert sent == Path("p.csv").read_bytes() and sent.startswith("run,time,μ".encode())


@pytest.fixture(autouse=True)
def _heeding_interrupts():
    """A shell starts a background job with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
