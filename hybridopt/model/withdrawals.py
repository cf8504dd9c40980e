"""Withdrawn volumes that nobody wrote down, from what the logged volume lacks against the flows."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import isotonic_regression

from ..base.records import Array, require
from .model import Model

if TYPE_CHECKING:
    from .experiment import Experiment

_ROUNDING = 1e-9  # of the volume


def with_withdrawals(model: Model, run: "Experiment", time: Array, logged: Array) -> "Experiment":
    """The run with the volume's `withdrawn` filled in, so that its balance follows the `logged` volumes.

    They are taken out when the run is sampled or gets a bolus. A logged volume is that before its row's events. What
    has been withdrawn can only grow, so a monotone regression keeps the log's noise from adding up.
    """
    assert model.volume and model.volume.withdrawn
    variables = model.variables
    time, logged = time[time > run.start_time], logged[time > run.start_time]
    if not time.size:
        return run
    require(
        not variables.rules and all(flow.rate is None for flow in variables.flows.values()),
        "withdrawals follow from the logged volume only where the table gives every flow, with no formula or "
        "rule. Give them as a column, and remove withdrawn from [volume].",
    )
    start = run.start[list(variables.states).index(model.volume.name)]
    lacking = start + _net_inflow(model, run, time) - logged
    total = np.maximum(isotonic_regression(lacking).x, 0)
    is_sample = [name != model.volume.name for name in model.observe]
    sampled = run.history.time[np.array(is_sample, bool)[run.history.variable]]
    moments = np.unique(np.r_[sampled if sampled.size else time, run.event_time, run.start_time])
    moments = moments[moments < time[-1]]
    by_next = np.interp(np.r_[moments[1:], time[-1]], np.r_[run.start_time, time], np.r_[0.0, total])
    volumes = np.diff(by_next, prepend=0.0)
    notable = volumes > _ROUNDING * start
    event_time = np.union1d(run.event_time, moments[notable])
    events = np.zeros((len(event_time), run.events.shape[1]))
    events[np.searchsorted(event_time, run.event_time)] = run.events
    column = [name for name, _ in variables.events].index(model.volume.withdrawn)
    events[np.searchsorted(event_time, moments[notable]), column] += volumes[notable]
    return replace(run, event_time=event_time, events=events)


def _net_inflow(model: Model, run: "Experiment", time: Array) -> Array:
    """From the start until just before each time."""
    signs = np.array([1 if name in model.feeds else -1 for name, _ in model.variables.events])
    net = np.r_[0.0, np.cumsum(run.events @ signs)][np.searchsorted(run.event_time, time)]
    for name, signal in zip(model.variables.signals, run.signals):
        if name in model.variables.flows:
            nodes = np.unique(np.r_[run.start_time, time, signal.time[signal.time > run.start_time]])
            value, slope = signal.at(nodes[:-1])
            passed = np.r_[0.0, np.cumsum((value + slope * np.diff(nodes) / 2) * np.diff(nodes))]
            net += (1 if name in model.feeds else -1) * passed[np.searchsorted(nodes, time)]
    return net
