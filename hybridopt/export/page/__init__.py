"""One HTML file that simulates a recipe in the browser, as its reader moves the sliders.

`members.py` prints the graph's functions as JavaScript. The scripts beside it integrate those, and hold no model.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from html import escape
from importlib.resources import files as resources
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...analysis.recipe import recipe_of
from ...analysis.space import Space
from ...analysis.study import Study
from ...analysis.variants import one_run
from ...base import files
from ...base.errors import quietly
from ...base.records import require
from ...base.version import __version__
from ...control.history import courses_of
from ...control.readback import as_written
from ...control.trust import Trust
from ...data.read import Data, as_runs
from ...data.signals import DENSE, Signal
from ...dynamics.grid import Grid
from ...model.experiment import Experiment
from ...model.model import Model
from ...model.variables import column_of
from ...prediction.courses import Course
from ...prediction.overrides import to_predict
from ...results.predictor import Predictor
from ...results.unfitted import as_predictor
from .domain import domain_of
from .javascript import literal
from .members import Members
from .sliders import Sliders
from .start import start_values, stated_values, typical_recipe

_SCRIPTS = "recipe", "solver", "bands", "forecast", "domain", "charts", "page"


def write(
    source: Model | Predictor,
    path: Path,
    run: Data | None = None,
    study: Study | files.PathLike | None = None,
) -> dict[Path, str | bytes]:
    predictor = as_predictor(source)
    variables = predictor.model.variables
    require(
        not variables.lagged and not variables.measured,
        f"a page cannot hold {'a lagged model' if variables.lagged else 'a model that reads measured()'}, since "
        "a changed recipe has no measurements. Export one that runs freely, such as `fit.base`.",
    )
    study = study if study is None or isinstance(study, Study) else Study.load(study)
    origin, table, name = _first_run(predictor, run, study)
    result, experiment = one_run(predictor, table, name)
    set_levels = Space.of(predictor, replace(study, run=name), table, 0, 1, None).set_levels if study else []
    model = result.model
    factors = study.factors if study else {}
    courses = courses_of(result)
    values = start_values(result, experiment)
    wanted = [factor.change(name).target(model).start for name, factor in factors.items()]
    starts = stated_values(result, experiment, values, list(filter(None, wanted)))
    # The reader gets a recipe, so what is unknown is what `predict` finds for that.
    with quietly():
        (planned,) = to_predict(result, as_runs(recipe_of(model, experiment, starts), model))
    quantities = _quantities(model, study, courses)
    names = [own["name"] for own in quantities]
    members = Members(result, planned, names, starts)
    trust = Trust.of(result, [*model.observe, *(own.text for own in (study.all_responses if study else ()))])
    doubts = trust.doubts + [f"The fit did not converge. {result.message}"] * (not result.status.succeeded)
    data = {
        "isTrusted": bool(trust.evidence) and not doubts,
        **members.data(),
        **_recipe(model, experiment, starts, courses),
        "quantities": quantities,
        "sliders": Sliders(model, experiment, values, list(courses.values())).all(factors, set_levels),
        "responses": _responses(model, study, names),
        "domain": domain_of(result, experiment, values, factors),
    }
    fields = {
        "title": escape(model.name),
        "version": __version__,
        "origin": escape(origin.format(experiment.name)),
        "verdict": _verdict(trust, doubts),
        "style": _resource("page.css"),
        "script": "\n".join(
            [members.code(), f"const DATA={literal(data)};", *(_resource(f"{own}.js") for own in _SCRIPTS)]
        ),
    }
    return {path: re.sub(r"\{\{(\w+)\}\}", lambda found: fields[found[1]], _resource("page.html"))}


def _resource(name: str) -> str:
    return resources(__name__).joinpath(name).read_text(encoding="utf-8")


def _first_run(source: Predictor, data: Data | None, study: Study | None) -> tuple[str, Data, str | None]:
    """Where it comes from, its table, and its name there. One that is given takes the place of the study's."""
    name = study.run if study else None
    if data is not None:
        runs = as_runs(data, source.model)
        return "the recipe '{}'", runs, name if len(runs) > 1 else None
    if study and study.recipe:
        return "the recipe '{}'", study.recipe, name
    require(
        not name, f"the study names the run '{name}', but no recipe. Give the table that has it (--data)."
    )
    name, table = typical_recipe(source.record)
    return "a sketch of '{}', a typical training run", table.assign(run=name), None


def _quantities(model: Model, study: Study | None, courses: Mapping[str, Course]) -> list[dict[str, Any]]:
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


def _responses(model: Model, study: Study | None, names: Sequence[str]) -> list[dict[str, Any]]:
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


def _recipe(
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


def _verdict(trust: Trust, doubts: Sequence[str]) -> str:
    """As HTML, so that it shows even where scripts do not run."""
    count = min((errors.runs for errors in trust.evidence.values()), default=0)
    runs = f"{count} run{'s' * (count > 1)} that it was not trained on"
    if not count:
        text = "<strong>Not validated.</strong> Nothing shows that this model can predict a new run."
    elif doubts:
        text = f"<strong>Not trusted.</strong> The model was tested on {runs}, and doubts remain."
    else:
        text = (
            f"<strong>Validated.</strong> The model predicted {runs} clearly better than an average run did."
        )
    items = "".join(f"<li>{escape(own)}</li>" for own in [trust.support, *doubts] if own)
    kind = "sound" if count and not doubts else "doubt"
    state = " open" * bool(count and doubts)
    return f'<details id="verdict" class="note {kind}"{state}><summary>{text}</summary><ul>{items}</ul></details>'
