"""What a draft's feeds carry: as a column says, or else as the balances suggest."""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from ...base.errors import listed
from ...base.records import Array
from ...data import units
from ...data.runs import Runs
from ...model.adapting import adapted
from ...model.experiment import bind
from ...model.model import Model
from ..process import Process, rounded
from ..turnover import Turnover
from . import naming
from . import vocabulary as words
from .sheet import FILL_IN, Worksheet
from .survey import Column

_STRONGER = 2.0  # times the highest concentration in the vessel: the least that makes a feed worth adding
_FALLS = 0.5  # of its start: how low a species must get to be taken for the one that is fed


def stated_composition(sheet: Worksheet, species: dict[str, Column]) -> None:
    """From columns such as Glc_feed, for the feed that they name or else the main one."""
    if _main_feed(sheet) is None:
        return
    for name, own in species.items():
        columns = sheet.take(lambda c, own=own: not c.is_text and naming.is_feed_strength_of(c, own))  # type: ignore[misc]
        if name == _substrate(species):
            columns += sheet.take(lambda column: _is_a_bare_strength(column, sheet))
        for column in columns:
            _state(sheet, column, name, own)


def _is_a_bare_strength(column: Column, sheet: Worksheet) -> bool:
    """As "Feed concentration" is, which can only be that of the substrate."""
    of_feeds = (
        {word for name in sheet.fed for word in sheet.flows[name].words} - words.RATE - words.CUMULATIVE
    )
    is_bare = column.words <= of_feeds | words.IN_A_FEED | words.STRENGTH | words.FILLERS | {"substrate"}
    is_strength = column.words & words.STRENGTH or naming.is_concentration(column)
    return bool(is_bare and is_strength and column.words & words.IN_A_FEED) and not column.is_text


def _state(sheet: Worksheet, column: Column, name: str, species: Column) -> None:
    marks = column.words - species.words - words.IN_A_FEED
    named = [feed for feed in sheet.fed if feed in sheet.content["feeds"] and marks & sheet.flows[feed].words]
    feed = named[0] if len(named) == 1 else _main_feed(sheet) or ""
    entry = sheet.content["feeds"][feed]
    if name in entry.get("composition", {}):
        return
    if column.unit and species.unit and not units.is_like(column.unit, species.unit):
        sheet.comment("feeds", feed, f"{FILL_IN} {name} from '{column.name}', converted to {species.unit}")
        return
    strength = sheet.name(column.name)
    usual = float(np.median(column.values)) if len(column.courses) < len(sheet.ends) else None
    sheet.entry("inputs", strength, {"unit": species.unit if column.unit else None, "default": usual})
    sheet.map(strength, column)
    entry.setdefault("composition", {})[name] = strength
    if len(named) != 1 and len(_nutrient_feeds(sheet)) > 1:
        sheet.comment("feeds", feed, f"{FILL_IN} whether '{column.name}' is of this feed")


def estimated_composition(sheet: Worksheet, species: dict[str, Column], runs: Runs) -> None:
    """Of the main feed, as far as no column gave it. Every other feed is marked as open."""
    feeds = sheet.content.get("feeds", {})
    stated = {name for entry in feeds.values() for name in entry.get("composition", {})}
    # Where broth is replaced, the feed is a medium like the one at the start, and no concentrate.
    is_medium = sheet.is_continuous
    nutrients = [name for name, own in species.items() if name not in stated and _is_nutrient(own, is_medium)]
    substrate = _substrate(species)
    for feed in _nutrient_feeds(sheet):
        entry = feeds[feed]
        held = [name for name in species if name == substrate or (is_medium and name in nutrients)]
        held = [name for name in held if name not in stated and feed == _main_feed(sheet)]
        if not held:
            if "composition" not in entry:
                sheet.comment("feeds", feed, f"{FILL_IN} its composition, if it holds any of the species")
            continue
        model = adapted(sheet.model(), runs)
        for name in held:
            least = (1.0 if is_medium else _STRONGER) * species[name].values.max()
            entry.setdefault("composition", {})[name] = rounded(
                max(_strength(model, runs, feed, name), least)
            )
        others = listed(name for name in nutrients if name not in held)
        more = f"; add {others} if it is fed too" if others else ""
        sheet.comment("feeds", feed, f"{FILL_IN} its composition, here estimated{more}")


def _is_nutrient(column: Column, is_medium: bool) -> bool:
    """By its name or, in a medium, by starting near its highest value."""
    start = np.median([values[0] for values in column.by_run])
    starts_high = is_medium and start > _FALLS * column.values.max() and not column.words & words.PRODUCT
    return bool(column.words & words.NUTRIENTS and start > 0 or starts_high) and not naming.is_cells(column)


def _nutrient_feeds(sheet: Worksheet) -> list[str]:
    return [name for name in sheet.content.get("feeds", {}) if name not in sheet.titrants]


def _main_feed(sheet: Worksheet) -> str | None:
    """The one that is named after a substrate, or else adds the most."""

    def rank(name: str) -> tuple[bool, float]:
        is_named = name in sheet.flows and sheet.flows[name].words & words.SUBSTRATE
        return bool(is_named), sheet.fed.get(name, 0.0)

    return max(_nutrient_feeds(sheet), key=rank, default=None)


def _substrate(species: dict[str, Column]) -> str | None:
    """By its name or, failing that, the species that is used up most."""
    for name, column in species.items():
        if column.words & words.SUBSTRATE:
            return name
    left = {
        name: np.median([values.min() / values[0] if values[0] > 0 else 1 for values in column.by_run])
        for name, column in species.items()
        if np.median([values[0] for values in column.by_run]) > _FALLS * np.median(column.values)
        and not naming.is_cells(column)
    }
    return min((name for name in left if left[name] < _FALLS), key=left.__getitem__, default=None)


def _strength(model: Model, runs: Runs, feed: str, substrate: str) -> float:
    """The substrate that appears between two samples is what was fed, less a constant times the growth."""
    experiments = bind(model, runs)
    process = Process(model, experiments)
    if process.biomass not in process.species or substrate not in process.species:
        return 0.0
    feeds = {
        **model.feeds,
        feed: replace(model.feeds[feed], composition={**model.feeds[feed].composition, substrate: "1"}),
    }
    with_unit_strength = Turnover(replace(model, feeds=feeds), experiments)

    def steps(turnover: Turnover, name: str) -> Array:
        return turnover.steps()[:, turnover.measured.index(name)]

    appeared = steps(process.turnover, substrate)
    fed = appeared - steps(with_unit_strength, substrate)
    effects = np.c_[fed, -steps(process.turnover, process.biomass or "")]
    sizes = np.linalg.norm(effects, axis=0)
    if not sizes.all():
        return 0.0
    # Where the substrate stays at zero, any yield fits. Only its changes tell, so they give the yield.
    changes = np.abs(appeared) > 0.1 * np.abs(appeared).max()
    _, use = nnls(effects[changes] / sizes, appeared[changes])[0] / sizes
    return float((appeared.sum() - use * effects[:, 1].sum()) / fed.sum())
