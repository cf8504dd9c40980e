"""Plots of how well a model agrees with the data."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..base.records import require
from ..data.runs import Runs
from ..model.model import Model
from ..results.predictor import Predictor, was_trained_on
from ..results.validation import Validation
from .chart import TEST, TRAINING, Chart, Panel, titled


def parity_chart(model: Model, tables: Mapping[str, pd.DataFrame]) -> Chart:
    """`tables` holds what `compare` gives, for "training" runs and for "test" runs."""
    require(model.observe, "the model observes nothing.")
    panels = []
    for name in model.observe:
        panel = Panel(f"measured {titled(model, name)}", f"predicted {titled(model, name)}")
        for role, table in tables.items():
            rows = table[table["variable"] == name]
            colour = TRAINING if role == "training" else TEST
            panel.add("dots", rows["measured"], rows["predicted"], colour=colour, opacity=0.8, label=role)
        values = np.concatenate([np.zeros(0), *(np.r_[mark.x, mark.y] for mark in panel.marks)])
        if values.size:
            panel.add("line", *[[values.min(), values.max()]] * 2, size=0.6)
        panels.append(panel)
    return Chart(panels)


def by_role(source: Predictor, runs: Runs) -> dict[str, Runs]:
    test, training = runs.split([run.name for run in runs if was_trained_on(source, run)])
    return {role: part for role, part in (("training", training), ("test", test)) if part}


def validation_chart(validation: Validation) -> Chart:
    table = validation.score("run")
    panel = Panel("left-out run", "WSSE (-)", logarithmic=True, names=[name[:20] for name in table["run"]])
    places = np.arange(len(table))
    panel.add("dots", places, table["wsse"], colour=TEST, size=6, label="model")
    panel.add("crosses", places, table["baseline_wsse"], label="baseline")
    known = table["regression_wsse"].notna().to_numpy()
    panel.add("crosses", places[known], table["regression_wsse"][known], colour=TRAINING, label="regression")
    panel.add("dotted", [-0.5, len(table) - 0.5], [1, 1], label="noise level")
    return Chart([panel])


def history_chart(source: Predictor) -> Chart:
    history = source.contents.history
    require("wsse" in history, "only a single fit of the balances has a history.")
    panel = Panel("time (s)", "WSSE (-)", logarithmic=True)
    for column, colour, label in (("wsse", TRAINING, "training"), ("validation_wsse", TEST, "validation")):
        if history[column].notna().any():
            panel.add("line", history["seconds"], history[column], colour=colour, label=label)
    return Chart([panel])
