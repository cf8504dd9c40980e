"""Plots of how well a model agrees with the data."""

import numpy as np
import pandas as pd

from ..base.errors import InputError
from ..base.records import require
from ..data.runs import Runs
from ..model.model import Model
from ..results.fit import Fit
from ..results.predictor import Predictor, was_trained_on
from ..results.validation import Validation
from .canvas import INK, TEST, TRAINING, Canvas, key, plain, titled


def draw_parity(canvas: Canvas, model: Model, tables: dict[str, pd.DataFrame]) -> None:
    """`tables` holds what `compare` gives, for "training" runs and for "test" runs."""
    require(model.observe, "the model observes nothing.")
    shades = {role: TRAINING if role == "training" else TEST for role in tables}
    for ax, name in zip(canvas.panels(len(model.observe)), model.observe):
        for role, table in tables.items():
            rows = table[table["variable"] == name]
            ax.plot(rows["measured"], rows["predicted"], "o", ms=3, mew=0, alpha=0.8, c=shades[role])
        ends = np.array([ax.get_xlim(), ax.get_ylim()])
        diagonal = [ends.min(), ends.max()]
        ax.plot(diagonal, diagonal, c=INK, lw=0.6, zorder=0)
        ax.set(xlabel=f"measured {titled(model, name)}", ylabel=f"predicted {titled(model, name)}")
    canvas.legend([(key(colour, "o", ""), role) for role, colour in shades.items()])


def by_role(source: Predictor, runs: Runs) -> dict[str, Runs]:
    test, training = runs.split([run.name for run in runs if was_trained_on(source, run)])
    return {role: part for role, part in (("training", training), ("test", test)) if part}


def compared_by_role(source: Predictor, parts: dict[str, Runs]) -> dict[str, pd.DataFrame]:
    return {role: source.compare(runs, refined=role == "training") for role, runs in parts.items()}


def draw_validation(canvas: Canvas, validation: Validation) -> None:
    table = validation.score("run")
    (ax,) = canvas.grid(1, 1)
    places = np.arange(len(table))
    ax.plot(places, table["wsse"], "o", c=TEST)
    ax.plot(places, table["baseline_wsse"], "x", c=INK)
    ax.axhline(1, c=INK, lw=0.6, ls=":")
    labels = [plain(name[:20]) for name in table["run"]]
    ax.set_xticks(places, labels, rotation=90 if len(table) > 4 else 0, fontsize=8)
    ax.set(yscale="log", xlabel="left-out run", ylabel="WSSE (-)")
    markers = [(key(TEST, "o", ""), "model"), (key(INK, "x", ""), "baseline")]
    canvas.legend([*markers, (key(INK, "", ":"), "noise level")])


def draw_history(canvas: Canvas, source: Predictor) -> None:
    if not isinstance(source, Fit):
        raise InputError("only a single fit of the balances has a history.")
    history = source.history
    (ax,) = canvas.grid(1, 1)
    curves = [("wsse", TRAINING, "training"), ("validation_wsse", TEST, "validation")]
    shown = [(column, colour, label) for column, colour, label in curves if history[column].notna().any()]
    for column, colour, _ in shown:
        ax.semilogy(history["seconds"], history[column], c=colour)
    ax.set(xlabel="time (s)", ylabel="WSSE (-)")
    canvas.legend([(key(colour), label) for _, colour, label in shown])
