"""The public data sets, read from the folder that HYBRIDOPT_DATA names. docs/data-sets.md credits them."""

import os
import re
from pathlib import Path

import pandas as pd

import hybridopt as ho

PUBLISHED = {
    "astaxanthin": "github.com/carlosmvond/hybrid-modelling-of-batch-bioreactors",
    "cho": "github.com/ly1815/enkf-knowledge-transfer",
    "cops": "github.com/MadNLP/COPSBenchmark.jl",
    "larger": "the places that docs/data-sets.md lists",
    "lee_ramirez": "github.com/joko1712/HYBpy",
    "measured": "the places that docs/data-sets.md lists",
    "pichia": "github.com/sbegroup-nova/HYBMOD",
    "sbml_events": "github.com/sbmlteam/sbml-test-suite",
    "sbml_suite": "github.com/sbmlteam/sbml-test-suite",
    "wastewater_uci": "the UCI Machine Learning Repository (Water Treatment Plant)",
    "yeast_raw": "github.com/PSenck/biomoni",
}
DESIGN = [f"batch{k}" for k in range(1, 26)]


class Missing(SystemExit):
    pass


def folder(name: str) -> Path:
    path = Path(os.environ.get("HYBRIDOPT_DATA", "")) / name
    if "HYBRIDOPT_DATA" not in os.environ or not path.is_dir():
        raise Missing(f"The data set '{name}' is published at {PUBLISHED[name]}. See docs/data-sets.md.")
    return path


def astaxanthin() -> ho.Runs:
    return ho.read_runs(folder("astaxanthin") / "astaxanthin.csv")


def lee_ramirez(draw: str = "") -> ho.Runs:
    """The simulated runs of Pinto et al. `draw` is "_valid" for a second noise draw, "_true" for none."""
    return ho.read_runs(folder("lee_ramirez") / "runs.csv", columns={name: name + draw for name in "XSP"})


def pichia() -> ho.Runs:
    return ho.read_runs(folder("pichia") / "Pichiadatanew.xlsx", sheets="FullCtable")


def cho() -> ho.Runs:
    """The `_std` columns hold placeholders and the spread of duplicates, so the model's sds are used."""
    tables = []
    for path in sorted(folder("cho").glob("*.xlsx")):
        run, book = path.stem.removeprefix("CHO_GS46_"), pd.read_excel(path, sheet_name=None)
        feed = book["feed"].set_index("Metabolite").iloc[:, 0]
        measured = book["exp_meas"].filter(regex="^(?!.*_std)")
        # Each flow lasts one row of 0.01 h, the feed straight after the sample: both are events on the hour.
        flows = book["schedule"].loc[lambda rows: rows.any(axis=1)]
        events = (0.01 * flows).groupby((0.01 * flows.index).round()).sum().rename_axis("time").reset_index()
        tables += [
            measured.assign(run=run, **{f"{name}_feed": feed[name] for name in ("Glc", "Amm", "Asn")}),
            events.rename(columns={"Fin": "F_bolus", "Fout": "sample"}).assign(run=run),
        ]
    return ho.read_runs(tables)


def wastewater() -> ho.Runs:
    """The file has no header. Its columns are listed, one to a numbered line, in the file beside it."""
    path = folder("wastewater_uci") / "water-treatment.data"
    names = re.findall(r"(?m)^ *\d+ +([A-Z]+(?:-[A-Z]+)+) +\(", path.with_suffix(".names").read_text())
    return ho.read_runs(path, header=["date", *names[:38]], time_format="D-%d/%m/%y")
