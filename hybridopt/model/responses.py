"""Feeds and inputs that answer the culture, such as base, or a stirrer under DO control.

They are results of a run. Kinetics that read one predict left-out runs well, and a new recipe badly.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from .experiment import Experiment
from .model import Model
from .response_names import is_named_like_a_response, is_titrant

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


def _looks_like_one(model: Model, name: str, experiments: Sequence[Experiment]) -> bool:
    signals = model.variables.signals
    if name not in signals:  # a feed whose rate is a formula
        return False
    if name in model.feeds and is_titrant(name):
        return True
    return is_named_like_a_response(name) and _keeps_moving(signals.index(name), experiments)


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
