"""One HTML file that simulates a recipe in the browser, as its reader moves the sliders.

`members.py` prints the graph's functions as JavaScript. The scripts beside it integrate those, and hold no model.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from html import escape
from importlib.resources import files as resources
from pathlib import Path

from ...analysis.recipe import recipe_of
from ...analysis.space import Space
from ...analysis.study import Study
from ...analysis.variants import one_run
from ...base import files
from ...base.errors import InputError, quietly
from ...base.records import require
from ...base.version import __version__
from ...control.history import courses_of
from ...control.trust import Trust
from ...data.read import Data, as_runs
from ...model.model import Model
from ...prediction.overrides import to_predict
from ...results.predictor import Predictor
from ...results.unfitted import as_predictor
from .contents import quantities_of, recipe_data, responses_of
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
    for what in [
        *(own.label for own in variables.triggers),
        *(f"the start formula of '{k}'" for k in variables.start_formulas),
    ]:
        raise InputError(f"a page cannot hold {what}. Use `whatif`, or export to SBML.")
    study = study if study is None or isinstance(study, Study) else Study.load(study)
    origin, table, name = _first_run(predictor, run, study)
    result, experiment = one_run(predictor, table, name)
    set_levels: Iterable[float] = (
        Space.of(predictor, replace(study, run=name), table, 0, 1, None).set_levels if study else []
    )
    model = result.model
    factors = study.factors if study else {}
    courses = courses_of(result)
    values = start_values(result, experiment)
    wanted = [factor.change(name).target(model).start for name, factor in factors.items()]
    starts = stated_values(result, experiment, values, list(filter(None, wanted)))
    # The reader gets a recipe, so what is unknown is what `predict` finds for that.
    with quietly():
        (planned,) = to_predict(result, as_runs(recipe_of(model, experiment, starts), model))
    quantities = quantities_of(model, study, courses)
    names = [own["name"] for own in quantities]
    members = Members(result, planned, names, starts)
    trust = Trust.of(result, [*model.observe, *(own.text for own in (study.all_responses if study else ()))])
    doubts = trust.doubts + [f"The fit did not converge. {result.message}"] * (not result.status.succeeded)
    data = {
        "isTrusted": bool(trust.evidence) and not doubts,
        **members.data(),
        **recipe_data(model, experiment, starts, courses),
        "quantities": quantities,
        "sliders": Sliders(model, experiment, values, list(courses.values())).all(factors, set_levels),
        "responses": responses_of(model, study, names),
        "domain": domain_of(result, experiment, values, factors),
    }
    fields = {
        "title": escape(model.name),
        "version": __version__,
        "origin": escape("the recipe" if experiment.name == "recipe" else origin.format(experiment.name)),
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
        return "the run '{}'", runs, name if len(runs) > 1 else None
    if study and study.recipe:
        return "the run '{}'", study.recipe, name
    require(
        not name, f"the study names the run '{name}', but no recipe. Give the table that has it (--data)."
    )
    name, table = typical_recipe(source.record)
    return "{}, a typical training run", table.assign(run=f"a sketch of '{name}'"), None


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
