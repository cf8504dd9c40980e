"""What a model makes of a data table, before anything is fitted."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..base.errors import HybridoptWarning, listed, warn
from ..base.records import require
from ..data.headers import Header, companion
from ..data.read import Data, Fitted, as_runs
from ..data.runs import Runs
from ..dynamics.graph import graph_of
from ..dynamics.grid import Grid
from ..model.adapting import adapted
from ..model.experiment import Experiment, bind
from ..model.lookup import Lookup, rules_in
from ..model.model import Model
from ..model.rules import with_rules
from .account import account_of, account_text
from .copies import warn_of_copies

_VOLUME_GAP = 0.05  # of the largest volume; evaporation and unlogged base explain less than this
_STEP = 0.05  # of a signal; a logged one wanders by less from row to row


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """
    runs:     each run's start, end, times on its grid, and points per observed variable
    used:     column -> what it was read as
    ignored:  the other columns
    warnings: what deserves a second look
    account:  a row for each file, run and column (`kind`): its `name`, the table that it is `in`, whether it is
              `used`, and a `note` with its meaning or with the reason why not
    """

    runs: pd.DataFrame
    used: dict[str, str]
    ignored: list[str]
    warnings: list[str]
    account: pd.DataFrame = field(default_factory=lambda: account_of(Runs(), [], []))

    def __repr__(self) -> str:
        used = (name if column == name else f"{column} (as {name})" for column, name in self.used.items())
        lines = [
            f"{self.runs.to_string(index=False)}\n",
            f"Columns used: {listed(used, 200) or 'none'}",
            f"Columns ignored: {listed(self.ignored, 200) or 'none'}",
            *account_text(self.account),
            f"Warnings: {len(self.warnings) or 'none'}",
        ]
        return "\n".join(lines)


def check(model: Model | Fitted, data: Data) -> Check:
    """Read the data as a fit would, and say what was understood and what looks wrong.

    model: a model, or a fit of one
    data:  `Runs`, paths or DataFrames

    Raises an `InputError` that names the file, row or column if a fit could not read the data.

    Example:
        print(ho.check(model, "runs.csv"))
    """
    described: Any = getattr(model, "model", model)
    require(isinstance(described, Model), f"expected a model or a fit, but got {model!r:.60}.")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HybridoptWarning)
        runs = as_runs(data, model)
        model = (
            adapted(model, runs)
            if isinstance(model, Model)
            else with_rules(described, rules_in(described, runs))
        )
        experiments = bind(model, runs)
        warn_of_unmeasured(model, experiments, each=True)
        warn_of_copies(runs, experiments, model.observe)
        _check_later_measurements(model, experiments)
        lookups = [Lookup(model, run) for run in runs]
        for lookup, experiment in zip(lookups, experiments):
            _check_volume(model, lookup, experiment)
        _check_steps_at_readings(model, experiments)
    found = list(dict.fromkeys(str(w.message) for w in caught if w.category is HybridoptWarning))
    for message in found:
        warn(message)
    sizes = np.diff(Grid.of(model, experiments).first)
    counts = [np.bincount(e.measurements.variable, minlength=len(model.observe)) for e in experiments]
    rows = [(e.name, e.start_time, e.end_time, size, *n) for e, size, n in zip(experiments, sizes, counts)]
    table = pd.DataFrame(rows, columns=["run", "start time", "end time", "grid times", *model.observe])
    used = {column: "a check on the volume" for lookup in lookups for column in lookup.used}
    used |= {column: name for experiment in experiments for column, name in experiment.used.items()}
    ignored = dict.fromkeys(column for e in experiments for column in e.ignored if column not in used)
    return Check(table, used, list(ignored), found, account_of(runs, lookups, experiments))


def warn_of_unmeasured(model: Model, experiments: Sequence[Experiment], each: bool = False) -> None:
    for j, name in enumerate(model.observe):
        without = [e.name for e in experiments if j not in e.measurements.variable]
        if len(without) == len(experiments) and (doubt := _one_value_per_run(name, experiments)):
            warn(
                f"'{name}' is never measured over time, and {doubt}. If it is a result at the end of each run, "
                f"add '{name}' to [harvest] in the model."
            )
        elif len(without) == len(experiments):
            warn(f"'{name}' is never measured. If it should be, map its column with --column {name}=COLUMN.")
        elif without and each:
            warn(f"'{name}' is not measured in {listed(without)}.")


def _one_value_per_run(name: str, experiments: Sequence[Experiment]) -> str | None:
    """What became of a column of this variable's own name, which can only be in a table of runs."""
    for experiment in experiments:
        for column, role in experiment.used.items():
            if role == f"{name}_initial" and companion(Header.of(column).name, name) == "":
                return f"its column '{column}' in the table of runs is taken for its start value"
        for column in experiment.ignored:
            if companion(Header.of(column).name, name) == "":
                return f"its column '{column}' in the table of runs is not used"
    return None


def _check_later_measurements(model: Model, experiments: Sequence[Experiment]) -> None:
    measured = [e for e in experiments if len(e.measurements.time)]
    if measured and all(e.measurements.opening.all() for e in measured):
        observed = listed(model.observe)
        warn(f"no run has a measurement of {observed} after its start, so they cannot be fitted.")


def _check_volume(model: Model, lookup: Lookup, experiment: Experiment) -> None:
    """Against the volumes in the table, where the flows are known without a simulation."""
    if not model.volume:
        return
    graph = graph_of(model)
    grid = Grid.of(model, [experiment])
    i = list(model.variables.states).index(model.volume.name)
    if model.variables.rules or any(graph.depends("transport", own)[i].any() for own in ("x", "p")):
        return
    if any(model.volume.name in event.set for event in model.events):
        return
    flow = graph.evaluate("transport", experiment.start, grid.middle, np.ones(graph.p.numel()))[:, i]
    is_feed = np.array([name in model.feeds for name, _ in model.variables.events])
    fed, withdrawn = (grid.rows[:, grid.layout.events] @ own for own in (is_feed, ~is_feed))
    added = flow * grid.width + fed - withdrawn
    volume = experiment.start[i] + np.cumsum(added) - added
    dry = volume - withdrawn <= 0
    if dry.any():
        place = grid.place(int(dry.argmax()))
        warn(f"the vessel runs dry in {place}. Check the units of samples and outflows.")
    rows, measured, _ = lookup.cells(model.volume.name)
    time = lookup.times()[rows]
    balance = np.interp(time, grid.time, volume)
    # A table may give the volume before or after the events of its row.
    change = np.interp(time, grid.time, fed - withdrawn)
    after = balance + change * np.isin(time, grid.time)
    gap = np.minimum(abs(measured - balance), abs(measured - after)) * (time >= grid.time[0])
    if gap.max(initial=0) > _VOLUME_GAP * np.abs(measured).max(initial=0):
        k = gap.argmax()
        warn(
            f"run '{experiment.name}': the volume balance does not close. At time {time[k]:g} the flows give "
            f"{balance[k]:.4g} and the table has {measured[k]:.4g}. Check the feeds' units, and for flows left out."
        )


def _check_steps_at_readings(model: Model, experiments: Sequence[Experiment]) -> None:
    """A sensor that reads a signal sees its new value on the row where it steps, which may not be meant."""
    graph = graph_of(model)
    reads = graph.depends("observed", "row")[:, graph.layout.value]
    for j, i in np.argwhere(reads):
        name = list(model.observe)[j]
        signal = model.variables.signals[i]
        if signal in model.variables.measured:
            continue
        for experiment in experiments:
            history = experiment.history
            time = history.time[(history.variable == j) & (history.time > experiment.start_time)]
            before = experiment.signals[i].at(time, from_left=True)[0]
            after = experiment.signals[i].at(time)[0]
            steps = np.abs(after - before) > _STEP * np.maximum(np.abs(before), np.abs(after))
            if steps.any():
                warn(
                    f"run '{experiment.name}': '{name}' is measured at time {time[steps][0]:g}, where '{signal}' "
                    "steps, and is compared with the new value. If it was read before the step, give it a "
                    "row with a slightly earlier time."
                )
                break
