"""`draft`: a short, commented model from tables alone."""

import re
import textwrap
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

from ...base.errors import listed, quietly
from ...base.records import plain
from ...data.options import Column, Options
from ...data.read import Data, as_runs, read_runs
from ...data.runs import Run, Runs
from ...model.adapting import adapted
from ...model.categories import without_categories
from ...model.experiment import bind
from ...model.expressions import names_in
from ...model.model import Model
from ..process import Process
from .composition import estimated_composition, stated_composition
from .conditions import draft_conditions
from .counters import drop_counters
from .first_model import first_kinetics, to_correct
from .flows import draft_retention, draft_vessel
from .results import draft_results, flag_possible_results, take_results
from .sheet import FILL_IN, Worksheet
from .species import draft_species

_HEADING = "A first model, drafted from the tables alone. Check it, and fill in what is marked."
_SECTIONS = {
    "[species]": "A run starts from its first readings, unless a start is given.",
    "[inputs]": "Known before a run. Remove any that is a result, since it leaks into the predictions.",
    "[observe]": "Measurement noise, estimated from the readings' scatter. Put in your assays' sds if you know them.",
    "[harvest]": "Measured once per run. Each is a regression on its inputs, or else its value.",
    "[columns]": "The columns' names in the tables.",
}
_RESPONSE = "by its name it answers the culture, so no rate reads it; if not, write response = false"
_DISCREPANCY = "a Gaussian process corrects what the kinetics miss; for the balances alone, delete this line"
_WIDTH = 100


class Draft(Model):
    """A `Model` whose file has comments. Printing it lists what was guessed."""

    guesses: tuple[str, ...] = ()
    _text: str | None = None  # a changed copy has none

    def to_toml(self) -> str:
        """The text of the model's file, with its comments."""
        return self._text or super().to_toml()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and plain(self) == plain(other)

    __hash__ = Model.__hash__

    def __repr__(self) -> str:
        return "\n".join(self.guesses) or super().__repr__()


def draft(data: Data, *, columns: Mapping[str, Any] | None = None) -> Draft:
    """Write a first model from the tables alone: species, volume, feeds, inputs, noise and learned kinetics.

    data:    `Runs`, folders, files or DataFrames
    columns: as for `read_runs`. The draft takes these names, and keeps the mapping.

    Returns a `Model` that can be fitted as it is. Printing it lists what was guessed, and its file has the
    same as comments. What tables cannot tell, such as a feed's composition, is estimated and marked FILL IN.

    Raises an `InputError` if the tables cannot be read, or if no column looks like a concentration.

    Example:
        model = ho.draft("lab/")
        print(model)
        model.save("model.toml")
    """
    given = Options(columns or {}).columns
    runs = as_runs(data) if isinstance(data, Runs | Run) or not given else read_runs(data, columns=given)
    runs = Runs(run.mapped(given) for run in runs)
    sheet = Worksheet(runs)
    results = take_results(sheet)
    draft_vessel(sheet)
    drop_counters(sheet)
    species = draft_species(sheet)
    draft_retention(sheet, species)
    stated_composition(sheet, species)
    inputs = draft_conditions(sheet, species)
    draft_results(sheet, results, species)
    flag_possible_results(sheet, inputs)
    with quietly():
        estimated_composition(sheet, species, runs)
    vessel = adapted(sheet.model(), runs)
    experiments = bind(vessel, runs)
    process = Process(vessel, experiments)
    strengths = {text for feed in vessel.feeds.values() for text in feed.composition.values()}
    rates = {name for feed in vessel.feeds.values() for name in names_in(feed.rate or "0")}
    unread = {*strengths, *rates, *process.responses}
    conditions = [name for name in vessel.inputs if name not in unread] + sheet.conditions
    for name in process.responses:
        sheet.comment("feeds" if name in vessel.feeds else "inputs", name, _RESPONSE)
    kinetics = first_kinetics(process, conditions)
    model = without_categories(kinetics.model, sheet.model().inputs)
    corrected = [name for name in to_correct(vessel, experiments) if name in process.species]
    model = replace(model, columns=_with_given(model.columns, given), discrepancy=corrected)
    if corrected:
        sheet.comment("", "discrepancy", _DISCREPANCY)

    result = Draft(**{field.name: getattr(model, field.name) for field in fields(model)})
    roles = listed((_with_role(name, process) for name in model.species), 30)
    found = [f"Species: {roles}.", f"Kinetics: {kinetics.form.description if kinetics.form else 'none'}."]
    found += sheet.notes
    if unused := listed((column.name for column in sheet.all if column not in sheet.used), 20):
        found.append(f"Columns not used: {unused}.")
    object.__setattr__(result, "_text", _commented(model, sheet, found))
    guesses = f"{len(runs)} runs: {listed(runs.names)}.", *found, *_remarks(model, sheet)
    object.__setattr__(result, "guesses", guesses)
    return result


def _with_role(name: str, process: Process) -> str:
    """What merely grows is not called a biomass, unless its name says so."""
    role = process.roles.get(name, "constant")
    return f"{name} ({'product' if role == 'biomass' and not process.model.species[name].role else role})"


def _with_given(own: Mapping[str, Column], given: Mapping[str, Column]) -> dict[str, Column]:
    """The user's mapping, and the draft's on top of it."""
    found = dict(given)
    for name, entry in own.items():
        first = given.get(entry.column)
        if first is not None and entry.factor:
            first = Column(first.column, entry.factor * (first.factor or 1))
        found[name] = first or entry
    return found


def _remarks(model: Model, sheet: Worksheet) -> list[str]:
    comments = {name: sheet.comments.get(("inputs", name)) for name in model.inputs}
    inputs = [f"{name} ({text})" if text else name for name, text in comments.items()]
    lines = [f"Inputs: {listed(inputs, 30)}."] if inputs else []
    for (section, key), text in sorted(sheet.comments.items(), key=lambda item: FILL_IN in item[1]):
        if section != "inputs":
            lines.append(f"{f'[{section}] ' if section else ''}{key}: {text}.")
    return lines


def _commented(model: Model, sheet: Worksheet, summary: list[str]) -> str:
    lines = [f"# {_inert(line)}" for text in (_HEADING, *summary) for line in textwrap.wrap(text, _WIDTH)]
    section = ""
    for line in model.to_toml().splitlines():
        if line.startswith("["):
            section = line.strip("[]")
        comment = _SECTIONS.get(line) or sheet.comments.get((section, line.partition(" = ")[0].strip('"')))
        line = re.sub(r'^(\S+ = )\{ column = ("(?:[^"\\]|\\.)*") \}$', r"\1\2", line)
        line = re.sub(r', interpolation = "hold"| interpolation = "hold",?', "", line).replace(
            "= { }", "= {}"
        )
        lines.append(f"{line}  # {_inert(comment)}" if comment else line)
    return "\n".join(lines) + "\n"


def _inert(text: str) -> str:
    """A name from a table must not end the comment."""
    return "".join(character if character.isprintable() else " " for character in text)
