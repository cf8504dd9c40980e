"""What a page shows and hands out, as plain data: its quantities, their single numbers, and the recipe."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...analysis.study import Study
from ...base import files
from ...control.readback import as_written
from ...data.signals import DENSE, Signal
from ...dynamics.grid import Grid
from ...model.experiment import Experiment
from ...model.model import Model
from ...model.variables import column_of
from ...prediction.courses import Course


def quantities_of(model: Model, study: Study | None, courses: Mapping[str, Course]) -> list[dict[str, Any]]:
    """What is computed: the observed values, the other states, and what the study reads."""
    variables = model.variables
    responses = study.all_responses if study else []
    throughout = {own.text for own in responses if own.when != "end"}
    found = []
    for name in dict.fromkeys([*model.observe, *variables.shown, *(own.text for own in responses)]):
        read = (model.observe[name].value if name in model.observe else None) or name
        k = list(variables.states).index(read) if read in variables.states else None
        is_own = name in (*model.observe, *variables.shown)
        found.append(
            {
                "name": name,
                "unit": variables.unit(name) or "",
                "isFinal": name in variables.final,
                "isNeeded": name in throughout or (is_own and name not in variables.final),
                "runs": [] if k is None else [[own.time, own.states[:, k]] for own in courses.values()],
            }
        )
    return found


def responses_of(model: Model, study: Study | None, names: Sequence[str]) -> list[dict[str, Any]]:
    """The single numbers of a run: each specification's, the study's further ones, and the results at harvest."""
    found = []
    for own in study.specifications if study else ():
        limit = {"label": own.text, "sign": own.sign, "bound": own.bound}
        found.append({"quantity": names.index(own.response.text), "when": own.response.when} | limit)
    for text in dict.fromkeys(
        [*(own.strip() for own in (study.responses if study else ())), *model.variables.final]
    ):
        if not any((own["quantity"], own["when"]) == (names.index(text), "end") for own in found):
            found.append({"quantity": names.index(text), "when": "end", "label": text})
    return found


def recipe_data(
    model: Model, run: Experiment, starts: Mapping[str, float], courses: Mapping[str, Course]
) -> dict[str, Any]:
    """The run, and what the page must know of the model to change it and to write it down."""
    variables = model.variables
    roles = variables.events
    signals = [
        {
            "name": name,
            "unit": variables.unit(name) or "",
            "isFlow": name not in model.inputs,
            "isCategory": name in model.inputs and model.inputs[name].of is not None,
            "ramps": name in model.inputs and model.inputs[name].interpolation == "linear",
            "runs": [[own.time, own.signals[:, k]] for own in courses.values()],
        }
        for k, name in enumerate(variables.signals)
    ]
    entries = {**model.parameters, **variables.integrated}
    own_times = np.concatenate([run.event_time, run.history.time, *(own.time for own in run.signals)])
    return {
        "run": {
            "start": run.start_time,
            "end": run.end_time,
            "signals": [_signal(own) for own in run.signals],
            "events": [{"time": time, "amounts": own} for time, own in zip(run.event_time, run.events)],
            "starts": list(starts.items()),
        },
        "timeUnit": model.time_unit or "",
        "volume": model.volume and model.volume.name,
        "bounds": [(name, *entry.bounds) for name, entry in entries.items()],
        "signals": signals,
        "events": [{"name": column_of(*role), "unit": variables.unit_of(*role) or ""} for role in roles],
        "topUps": [
            [roles.index((rule.flow, role)) for role in (rule.role, rule.threshold_role)]
            for rule in variables.rules_of("to")
        ],
        "switchTimes": np.setdiff1d(Grid.of(model, [run]).time[:-1], own_times),
        "denseRows": DENSE,
        "spellings": [(name, _spelling(model, name)) for name in _columns(model, starts)],
    }


def _signal(signal: Signal) -> dict[str, Any]:
    return {"time": signal.time, "value": signal.value, "slope": signal.slope, "before": signal.before}


def _columns(model: Model, starts: Mapping[str, float]) -> list[str]:
    variables = model.variables
    signals = [name + suffix for name in variables.signals for suffix in ("", "_slope")]
    initial = [f"{name}_initial" for name in dict.fromkeys(["time", *variables.integrated, *starts])]
    return ["time", *signals, *(column_of(*role) for role in variables.events), *initial]


def _spelling(model: Model, name: str) -> dict[str, Any]:
    """The header under which the model reads this column, and the conversion to that header's unit."""
    written = as_written(model, pd.DataFrame({name: [0.0, 1.0]}))
    zero, one = written.iloc[:, 0]
    return {"header": files.csv_text(written[:0]).removesuffix("\n"), "scale": one - zero, "offset": zero}
