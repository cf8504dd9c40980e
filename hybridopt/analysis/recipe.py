"""What is done in a run, as a data table that `predict` reads."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..control.decisions import tidy
from ..control.readback import as_written
from ..data.signals import DENSE
from ..model.experiment import Experiment
from ..model.model import Model
from ..model.variables import column_of


def recipe_of(model: Model, run: Experiment, starts: Mapping[str, float]) -> pd.DataFrame:
    """A row wherever something changes. `starts` has the values of the states and parameters that it states."""
    variables = model.variables
    signals = [signal.simplified() for signal in run.signals]
    time = np.unique(
        np.concatenate([[run.start_time, run.end_time], run.event_time, *(s.time for s in signals)])
    )
    time = time[(time >= run.start_time) & (time <= run.end_time)]
    table = {"time": time}
    for name, signal in zip(variables.signals, signals):
        table[name], slope = signal.at(time)
        ramps = name in model.inputs and model.inputs[name].interpolation == "linear"
        if slope.any() or ramps or len(time) > DENSE:  # with slopes, a long table is not condensed as a log
            table[f"{name}_slope"] = slope
    during = run.event_time < run.end_time
    amounts = np.full((len(time), len(variables.events)), np.nan)
    amounts[np.searchsorted(time, run.event_time[during])] = run.events[during]
    for role, own in zip(variables.events, amounts.T):
        if (own > 0).any():
            table[column_of(*role)] = np.where(own > 0, own, np.nan)
    first = np.where(time == run.start_time, 1.0, np.nan)
    for name, value in {**starts, **({"time": run.start_time} if run.start_time else {})}.items():
        table[f"{name}_initial"] = first * value
    written = as_written(model, pd.DataFrame(table))
    return written.assign(**{name: tidy(own) for name, own in written.items()})
