"""The table of estimates, and what is doubtful about them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..base.errors import listed
from ..base.records import Array
from ..dynamics.system import System
from ..model.model import Model
from ..model.parts import Bounded
from ..uncertainty.pooling import pooled_variance
from ..uncertainty.posterior import Z95, Posterior
from ..uncertainty.starts import StartRule, guess_sd

_SMALL = 0.1  # of a first guess, which is taken to be of the right order of magnitude
_NEAR_ZERO = 0.2  # in sds; any closer to zero, a log-normal interval spans more than eight decades
_WITHIN_SD = 0.01  # an estimate further from its bound is not held by it, however poor the guess was
_ON_BOUND = 1e-5  # of the bound or the first guess: an interior point stops just short of it


class Estimated(NamedTuple):
    """Some estimates by name. `widening` is the factor on their sds in an interval."""

    names: Sequence[str]
    value: Array
    sd: Array
    widening: float
    determined: Array

    @classmethod
    def of(cls, system: System, posterior: Posterior | None, names: Sequence[str]) -> "Estimated":
        """`names` are parameters, and after all of those they may be the weights."""
        parameters = system.model.variables.estimated
        places = [list(parameters).index(name) if name in parameters else i for i, name in enumerate(names)]
        value = system.theta[places]
        sd = np.sqrt(covariance_of(system.model, posterior, max(places, default=-1) + 1).diagonal()[places])
        if posterior is None or not places:
            return cls(names, value, sd, 1.0, np.zeros(len(names), bool))
        # A value near zero is determined too, if it is surely small beside what the user expected.
        guesses = [parameters[name].value if name in parameters else 1.0 for name in names]
        expected = guess_sd(np.array(guesses))
        half = Z95 * np.linalg.norm(posterior.covariance_root[places], axis=1)
        determined = (half < np.maximum(np.abs(value), _SMALL * expected)) & np.isfinite(sd)
        return cls(names, value, sd, posterior.widening, determined)

    @classmethod
    def pooled(cls, each: Sequence["Estimated"], bootstrap: bool) -> "Estimated":
        """Of an ensemble's members."""
        values, sds, widening, determined = (np.array(column) for column in list(zip(*each))[1:])
        sd = np.sqrt(pooled_variance(values, sds**2, bootstrap))
        by_most = (determined.mean(axis=0) > 0.5) & (sd < np.maximum(abs(values).mean(axis=0), 1e-300))
        return cls(each[0].names, values.mean(axis=0), sd, float(widening.mean()), by_most)

    def table(self, model: Model) -> pd.DataFrame:
        """With 95 % intervals: log-normal for what cannot be negative, and within the bounds."""
        entries = [model.variables.estimated.get(name) for name in self.names]
        low, high = np.reshape([entry.bounds if entry else (-np.inf, np.inf) for entry in entries], (-1, 2)).T
        value = self.value
        is_near = np.minimum(value - low, high - value) <= _WITHIN_SD * self.sd
        at_bound = is_near & np.array(
            [bool(own and _side(own, own.value, v)) for own, v in zip(entries, value)], bool
        )
        sd = np.where(at_bound, np.nan, self.sd)
        with np.errstate(all="ignore"):
            half = Z95 * self.widening * sd
            factor = np.exp(half / value)
            positive = (low >= 0) & (value > _NEAR_ZERO * sd)
            lower = np.where(positive, value / factor, value - half)
            upper = np.where(positive, value * factor, value + half)
        table = {"value": value, "sd": sd, "lower": np.maximum(lower, low), "upper": np.minimum(upper, high)}
        table |= {"determined": self.determined & ~at_bound, "at_bound": at_bound}
        return pd.DataFrame(table, pd.Index(self.names, name="parameter"))


def covariance_of(model: Model, posterior: Posterior | None, count: int) -> Array:
    """The sandwich covariance of the first entries of theta. It is NaN for what was held.

    The sandwich counts the data's scatter alone. Where the user states a prior, what that leaves open counts too.
    """
    if posterior is None or not count:
        return np.full((count, count), np.nan)
    estimated = posterior.scale[:count] > 0
    if any(entry.prior_sd and not entry.target for entry in model.parameters.values()):
        covariance = posterior.covariance_root @ posterior.covariance_root.T
    else:
        covariance = posterior.sandwich()
    return np.where(np.outer(estimated, estimated), covariance[:count, :count], np.nan)


def bounds_reached(model: Model, parameters: pd.DataFrame, starts: pd.DataFrame | None = None) -> list[str]:
    """A sentence on each estimate that its bound holds. `starts` has the values that were estimated per run."""
    remedy = "The data may call for a value beyond it. Widen the bound, fix the value, or check the model."
    found = []
    for name, value in parameters["value"][parameters["at_bound"]].items():
        entry = model.parameters[str(name)]
        side = _side(entry, entry.value, value)
        found.append(f"'{name}' is at its {side}, so it has no sd or confidence interval. {remedy}")
    for name, values in () if starts is None else starts.items():
        state = model.variables.integrated[str(name)]
        guess = state.number or 0
        sides = {run: side for run, value in values.items() if (side := _side(state, guess, value))}
        if sides and state.estimate_initial:
            found.append(f"'{name}' is at its {next(iter(sides.values()))} in {listed(sides, 4)}. {remedy}")
    return found


def _side(entry: Bounded, guess: float, value: float) -> str:
    """The bound that an estimate lies on, in words."""
    for word, bound in (("lower", entry.min), ("upper", entry.max)):
        if bound is not None and abs(value - bound) <= _ON_BOUND * (abs(bound) or abs(guess) or 1.0):
            return f"{word} bound, {bound:g}"
    return ""


def undetermined_starts(rule: StartRule, posterior: Posterior | None) -> list[str]:
    """What is estimated per run, and has an interval as wide as its value in most runs."""
    starts = rule.posterior
    if starts is None or rule.fitted is None:
        return []
    through_theta = posterior.variance(starts.slopes) if posterior else 0
    variance = np.einsum("rii->ri", starts.covariance) + through_theta
    entries = list(rule.model.variables.integrated.items())
    found = []
    for i, own in zip(starts.states, variance.T):
        name, entry = entries[i]
        size = np.maximum(np.abs(rule.fitted[:, i]), _SMALL * (abs(entry.number or 0) or 1.0))
        if entry.estimate_initial and np.mean(Z95 * np.sqrt(np.abs(own)) > size) > 0.5:
            found.append(name if name in rule.model.parameters else f"the start of {name}")
    return found
