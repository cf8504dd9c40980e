"""One campaign, saved in many layouts among results and stray files, always gives the same runs."""

import functools
import tempfile
import warnings
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from support import MONOD, simulated

import hybridopt as ho

COLUMNS = ["time", "X", "S", "F"]
LAYOUTS = ["one table", "instruments", "long", "files", "folders", "nested folders", "sheets"]
STRAYS = {
    "raw.dat": bytes(range(256)),
    "gel.png": b"\x89PNG\0",
    "README.txt": b"time,X\n0,99\n",
    "~$lock.xlsx": b"\0",
    "todo.txt": b"order more glucose\n",
    "template.csv": b"time,X,S\n",
    "empty.csv": b"",
}
FAULTS = {  # what is done wrong -> the words that name it
    "no run column": "no column names the runs",
    "given twice": "given twice",
    "open quote": "quote",
}


@functools.cache
def campaign():
    return simulated(3, 5).to_frame()[["run", *COLUMNS]].round(3)


@functools.cache
def results():
    fit = ho.fit(MONOD, campaign())
    problem = ho.Problem.from_toml(
        'maximize = "X"\nhorizon = 8\nintervals = 2\ncontrols = { F = [0, 0.04] }\ninitial = { X = 0.5, S = 6 }'
    )
    plan = ho.optimize(fit, problem, starts=1)
    tables = {
        "predictions": fit.predict(campaign()),
        "forecast": fit.predict(campaign()[:3], update=True, times=5),
        "compared": fit.compare(campaign()),
        "scores": fit.score(campaign()),
        "trajectory": plan.trajectory,
        "recipe": plan.recipe,
    }
    found = {f"{name}.csv": table.to_csv(index=False).encode() for name, table in tables.items()}
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder, "fit.json"))
        ho.operator_sheet(plan).save(Path(folder, "sheet.xlsx"))
        ho.write_report(MONOD, Path(folder, "report.html"), campaign())
        return found | {path.name: path.read_bytes() for path in sorted(Path(folder).iterdir())}


def save(lab, layout, key, form):
    def put(table, name):
        path = lab / f"{name}{form['suffix']}"
        path.parent.mkdir(parents=True, exist_ok=True)
        mark = "," if form["sep"] == ";" else "."
        table = table.rename(columns={"run": key})
        table.to_csv(path, index=False, sep=form["sep"], decimal=mark, encoding=form["encoding"])

    table = campaign().sort_values("time", kind="stable") if form["by_time"] else campaign()
    runs = {name: rows[COLUMNS] for name, rows in table.groupby("run")}
    if layout == "one table":
        put(table, "all")
    elif layout == "instruments":
        put(table.drop(columns="F"), "offline")
        put(table[["time", "F", "run"]], "pump")
    elif layout == "long":
        put(table.melt(["run", "time"]), "all")
    elif layout == "sheets":
        with pd.ExcelWriter(lab / "all.xlsx") as book:
            for name, rows in runs.items():
                rows.to_excel(book, sheet_name=name, index=False)
    for name, rows in runs.items():
        if layout == "files":
            put(rows, name)
        elif layout.endswith("folders"):
            put(rows.drop(columns="F"), f"{name}/offline")
            put(rows[["time", "F"]], f"{name}/{'logs/' * (layout != 'folders')}pump")
    put(pd.DataFrame({"run": list(runs), "T": [30, 32, 34]}), "runs")


@pytest.mark.study
@settings(max_examples=50, phases=[Phase.generate])
@given(
    layout=st.sampled_from(LAYOUTS),
    key=st.sampled_from(["run", "Batch", "Reactor", "process", "Ansatz"]),
    form=st.fixed_dictionaries(
        {
            "suffix": st.sampled_from([".csv", ".TXT", ".dat"]),
            "sep": st.sampled_from(",;\t"),
            "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
            "by_time": st.booleans(),
        }
    ),
    litter=st.lists(
        st.tuples(st.integers(0, 15), st.sampled_from(["", "r2", "r2/plans", "results"]), st.booleans()),
        min_size=2,
        max_size=6,
    ),
    fault=st.sampled_from([None] * 12 + list(FAULTS)),
)
def test_any_layout_gives_the_same_runs_or_names_the_cause(layout, key, form, litter, fault):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ho.HybridoptWarning)
        lab = Path(folder)
        save(lab, layout, key, form)
        data = {str(path) for path in lab.rglob("*") if path.is_file()}
        for k, (choice, place, is_renamed) in enumerate(litter):
            name, content = [*results().items(), *STRAYS.items()][choice]
            name = f"data {k}{Path(name).suffix}" if is_renamed and name in results() else name
            (lab / place).mkdir(parents=True, exist_ok=True)
            (lab / place / name).write_bytes(content)
        sources = [lab]
        if fault == "given twice":
            sources.append(min(data))
        elif fault == "no run column":
            sources.append(pd.DataFrame({"pH": [7, 6.8, 7], "rpm": [500, 600, 700]}))
        elif fault == "open quote":
            (lab / "late.csv").write_text('time,X,S\n9,1,1\n10,"1,1\n11,1,1\n12,1,1\n')
        try:
            runs = ho.read_runs(sources, decimal="," if form["sep"] == ";" and layout != "sheets" else None)
        except ho.InputError as error:
            assert fault and FAULTS[fault] in str(error)
            return
        assert not fault
        found = runs.to_frame().groupby(["run", "time"], as_index=False)
        assert (found[["X", "S", "F"]].count().drop(columns=["run", "time"]) == 1).all(axis=None)
        pd.testing.assert_frame_equal(found.first()[["run", *COLUMNS]], campaign())
        assert list(runs.to_frame().dropna(subset="T").sort_values("run")["T"]) == [30, 32, 34]
        account = ho.check(MONOD, runs).account.query("kind == 'file'")
        files = account["name"].str.partition(", sheet")[0]
        assert set(files[account["used"]]) == data
        assert set(files) == {str(path) for path in lab.rglob("*") if path.is_file()}
        assert not [w.message for w in caught if any(name in str(w.message).split()[0] for name in data)]
