"""Each study runs in its quick mode, and leaves tables with numbers in them."""

import os
import subprocess
import sys

import pandas as pd
import pytest
from support import ROOT, shared

PAPERS = ["von_stosch_2011", "grosfils_2005", "pinto_2022", "modified_direct", "lee_wastewater"]
NEEDS = {"accuracy": "astaxanthin", "cho": "cho", "pichia": "pichia", "regularisation": "lee_ramirez"}
NEEDS |= {
    "unseen_runs": "measured",
    "drafts": "measured",
    "measured_groups": "measured",
    "measured_laws": "measured",
    "sbml_suite": "sbml_suite",
}


@pytest.mark.study
@pytest.mark.parametrize(
    "name",
    [
        *PAPERS,
        "intervals",
        "optimal_feeding",
        "following",
        "campaigns",
        "cell_culture",
        "design_space",
        "transfer",
        "groups",
        "laws",
        "page",
        *NEEDS,
    ],
)
def test_quick_mode(name, tmp_path):
    if name in NEEDS:
        shared(NEEDS[name])
    if name == "page" and not pytest.importorskip("benchmarks.page").chromium():
        pytest.skip("needs Chromium on the PATH, such as Debian's package chromium")
    command = [sys.executable, ROOT / "studies" / f"{name}.py", "--quick", "--jobs", "1", "--out", tmp_path]
    env = os.environ | {"PYTHONPATH": str(ROOT), "PYTHONWARNINGS": "error"}
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert done.returncode == 0 and "Warning: " not in done.stderr, done.stderr[-3000:]
    tables = [pd.read_csv(path).select_dtypes("number") for path in tmp_path.glob("*.csv")]
    assert tables and all(table.notna().any().any() for table in tables)
    assert name not in PAPERS or list(tmp_path.glob("*.png"))
