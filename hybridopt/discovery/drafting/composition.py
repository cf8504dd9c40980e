"""What a draft's feeds carry: as a column says, or else as the balances suggest."""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from ...base.records import Array
from ...data.runs import Runs
from ...model.adapting import adapted
from ...model.experiment import bind
from ...model.model import Model
from ..process import Process, rounded
from ..turnover import Turnover
from . import vocabulary as words
from .sheet import FILL_IN, Worksheet
from .survey import Column

_STRONGER = 2.0  # times the highest concentration in the vessel: the least that makes a feed worth adding
_FALLS = 0.5  # of its start: how low a species must get to be taken for the one that is fed


def stated_composition(sheet: Worksheet, species: dict[str, Column]) -> None:
    """From columns such as Glc_feed, for the first feed that is no titrant."""
    feed = _main_feed(sheet)
    for name, own in species.items() if feed else ():
        column = sheet.take_first(lambda c, own=own: not c.is_text and words.is_feed_strength_of(c, own.name))  # type: ignore[misc]
        if column is None:
            continue
        strength = sheet.name(column.name)
        usual = float(np.median(column.values)) if len(column.courses) < len(sheet.ends) else None
        sheet.entry("inputs", strength, {"unit": own.unit if column.unit else None, "default": usual})
        sheet.map(strength, column)
        sheet.content["feeds"][feed].setdefault("composition", {})[name] = strength


def estimated_composition(sheet: Worksheet, species: dict[str, Column], runs: Runs) -> None:
    """Of the main feed, if no column gave it. Every other feed is marked as open."""
    main = _main_feed(sheet)
    for feed, entry in sheet.content.get("feeds", {}).items():
        if feed in sheet.titrants or "composition" in entry:
            continue
        substrate = _substrate(species) if feed == main else None
        if substrate is None:
            sheet.comment("feeds", feed, f"{FILL_IN} its composition, if it holds any of the species")
            continue
        estimate = _strength(adapted(sheet.model(), runs), runs, feed, substrate)
        least = _STRONGER * species[substrate].values.max()
        entry["composition"] = {substrate: rounded(max(estimate, least))}
        sheet.comment("feeds", feed, f"{FILL_IN} its composition, here estimated")


def _main_feed(sheet: Worksheet) -> str | None:
    return next((name for name in sheet.content.get("feeds", {}) if name not in sheet.titrants), None)


def _substrate(species: dict[str, Column]) -> str | None:
    """By its name or, failing that, the species that is used up most."""
    for name, column in species.items():
        if column.words & words.SUBSTRATE:
            return name
    left = {
        name: np.median([values.min() / values[0] if values[0] > 0 else 1 for values in column.by_run])
        for name, column in species.items()
        if np.median([values[0] for values in column.by_run]) > _FALLS * np.median(column.values)
        and not column.words & words.BIOMASS
    }
    return min((name for name in left if left[name] < _FALLS), key=left.__getitem__, default=None)


def _strength(model: Model, runs: Runs, feed: str, substrate: str) -> float:
    """The substrate that appears between two samples is what was fed, less a constant times the growth."""
    experiments = bind(model, runs)
    process = Process(model, experiments)
    if process.biomass not in process.species or substrate not in process.species:
        return 0.0
    feeds = {**model.feeds, feed: replace(model.feeds[feed], composition={substrate: "1"})}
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
