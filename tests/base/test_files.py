import os

import pandas as pd
import pytest

import hybridopt as ho
from hybridopt.base import files
from hybridopt.base.errors import import_extra


def test_a_failed_write_leaves_the_earlier_file_whole(tmp_path, monkeypatch):
    target = files.write(tmp_path / "fit.json", "earlier")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ho.InputError, match="No space left"):
        files.write(target, "later")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_names_stay_text_in_a_spreadsheet_and_are_read_back(tmp_path):
    text = files.csv_text(pd.DataFrame({"run": ["=1+1", "@a"], "time": [0, 0], "X": [-1.0, 2.0]}))
    assert text.splitlines()[1:] == ["'=1+1,0,-1.0", "'@a,0,2.0"]
    assert ho.read_runs(files.write(tmp_path / "a.csv", text)).names == ["=1+1", "@a"]


def test_a_missing_extra_names_an_install_by_path():
    with pytest.raises(ho.InputError, match=r'pip install "\.\[sbml\]"'):
        import_extra("no_such_module", "sbml")


def test_every_public_name_resolves():
    assert all(getattr(ho, name) is not None for name in ho.__all__)
    assert callable(ho.export)
