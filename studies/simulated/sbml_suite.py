"""Imports each time-course case of the SBML Test Suite, and holds its predictions to the case's own tolerances."""

import contextlib
from dataclasses import replace
from pathlib import Path

import datasets
import libsbml
import numpy as np
import pandas as pd
from common import Study

import hybridopt as ho


def outcome(path: Path) -> dict:
    number = path.name[:5]
    case = {"set": path.parent.name, "case": number}
    lines = path.with_name(f"{number}-settings.txt").read_text().splitlines()
    settings = {key: value.strip() for key, _, value in (line.partition(":") for line in lines)}
    amounts = settings["amount"].replace(" ", "").split(",")
    expected = pd.read_csv(path.with_name(f"{number}-results.csv"), skipinitialspace=True)
    document = libsbml.readSBMLFromFile(str(path))
    try:
        model = ho.Model.from_sbml(path)
        observe = {}
        for k, name in enumerate(settings["variables"].replace(" ", "").split(",")):
            value = name if name in model.variables.declared else f"{name}_"
            if species := document.getModel().getSpecies(name):
                size = document.getModel().getCompartment(species.getCompartment())
                is_amount = species.getHasOnlySubstanceUnits() or size.getSpatialDimensionsAsDouble() == 0
                if is_amount != (name in amounts):
                    value += f"{'/' if is_amount else '*'}{size.getId()}"
            observe[f"column{k}"] = {"value": value}
        found = ho.predict(replace(model, observe=observe), pd.DataFrame({"time": expected.iloc[:, 0]}))
    except ho.HybridoptError as error:
        return case | {"outcome": "refused", "reason": str(error).removeprefix(f"{path}: ")}
    tolerances = {"atol": float(settings["absolute"]), "rtol": float(settings["relative"])}
    agrees = np.allclose(found[list(observe)], expected.iloc[:, 1:], **tolerances)
    return case | {"outcome": "agrees" if agrees else "wrong", "reason": ""}


def main() -> None:
    study = Study(__doc__)
    paths = sorted(datasets.folder("sbml_suite").glob("*.xml"))
    with contextlib.suppress(datasets.Missing):
        paths += sorted(datasets.folder("sbml_events").glob("*.xml"))
    table = pd.DataFrame(study.each("Cases", outcome, study.size(paths, paths[::12])))
    for row in table[table["outcome"] != "agrees"].itertuples():
        print(row.case, row.outcome, row.reason)
    study.table("outcomes", table.groupby(["set", "outcome"]).size().reset_index(name="count"))
