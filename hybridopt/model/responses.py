"""Feeds and inputs that answer the culture, such as base, or a stirrer under DO control.

They are results of a run. Kinetics that read one predict left-out runs well, and a new recipe badly.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from ..data.headers import words
from .experiment import Experiment
from .model import Model

# Each term is in lower case, without spaces or punctuation.
TITRANTS = frozenset(
    "base alkali caustic lye naoh koh na2co3 nahco3 sodiumhydroxide potassiumhydroxide "
    "nh4oh ammoniumhydroxide ammoniasolution ammoniawater aqueousammonia "
    "acid hcl h2so4 h3po4 hydrochloricacid sulfuricacid sulphuricacid phosphoricacid "
    "titrant antifoam defoamer".split()
)
STIRRER = frozenset("stir stirr stirrer stirring agitation agitator impeller rpm".split())
_AS_OFTEN_SET = STIRRER | frozenset(
    "ammonia nh3 o2enrichment oxygenenrichment o2flow oxygenflow o2fraction oxygenfraction pureo2 "
    "co2flow o2sparge co2sparge".split()
)
# All else that such a name may hold. Any other word makes it something else, as in base_medium or acetic_acid.
_QUALIFIERS = frozenset(
    "f q v n m l g in feed fed pump flow rate speed total cum cumulative sum volume vol weight mass amount bolus "
    "added addition dosed dosing consumed consumption solution bottle for ph control actual pv value".split()
)
_LOOKS = 13  # times in a run at which a signal is compared; a logger's next reading is always near the last
_MOVE = 0.02  # of a signal's largest value in the run; one that is held scatters by less


def responses_of(model: Model, experiments: Sequence[Experiment]) -> list[str]:
    """The inputs and feeds that are marked as responses or, where the model does not say, look like one."""
    return [
        name
        for name, stated in model.variables.response_marks.items()
        if stated or (stated is None and _looks_like_one(model, name, experiments))
    ]


def with_responses(model: Model, names: Collection[str]) -> Model:
    """The model with these inputs and feeds marked."""
    if not names:
        return model
    inputs = {k: replace(v, response=True) if k in names else v for k, v in model.inputs.items()}
    feeds = {k: replace(v, response=True) if k in names else v for k, v in model.feeds.items()}
    return replace(model, inputs=inputs, feeds=feeds)


def is_titrant(name: str) -> bool:
    """Whether it is the name of what is added to hold the pH, or against foam."""
    return _is_named(name, TITRANTS)


def _looks_like_one(model: Model, name: str, experiments: Sequence[Experiment]) -> bool:
    signals = model.variables.signals
    if name not in signals:  # a feed whose rate is a formula
        return False
    if name in model.feeds and is_titrant(name):
        return True
    return _is_named(name, TITRANTS | _AS_OFTEN_SET) and _keeps_moving(signals.index(name), experiments)


def _is_named(name: str, terms: Collection[str]) -> bool:
    term = "|".join(terms)
    other = "|".join([*_QUALIFIERS, r"\d"])
    return bool(re.fullmatch(f"(?:{other})*(?:{term})(?:{term}|{other})*", "".join(words(name))))


def _keeps_moving(signal: int, experiments: Sequence[Experiment]) -> bool:
    """Whether most of its moves are followed by another. A set point stays at the value that it steps to."""
    moves = followed = 0
    for experiment in experiments:
        times = experiment.all_times
        rows = np.unique(np.searchsorted(times, np.linspace(times[0], times[-1], _LOOKS)))
        values, _ = experiment.signals[signal].at(times[rows])
        moved = np.abs(np.diff(values)) > _MOVE * np.abs(values).max()
        moves += int(moved.sum())
        followed += int((moved[:-1] & moved[1:]).sum())
    return 2 * followed > moves
