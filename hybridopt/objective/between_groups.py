"""Chooses how far groups may differ, from the linearised fit as a mixed model.

Whatever varies between groups may vary between the runs of a group too, and REML tells the two apart. Training has no
unknowns for the runs' share and takes its residuals for independent, so it overrates what a few runs say of their
group. Each effect therefore gets the prior that shrinks it as far as the mixed model would.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..base.records import Array
from ..numerics.least_squares import Linearisation, Space
from ..numerics.mixed_model import matching_precision, variance_components
from .decay import effective_noise
from .task import Task

_FEWEST_GROUPS = 2  # one cannot differ
_SETTLED = 0.1  # in the logarithm of a precision, which then moves an effect by at most 2.5 %
_MOST_UPDATES = 12
_RIDGE = 1e-12  # of an unknown's own information


class _Term(NamedTuple):
    """The effects of one column's groups on one target, by their places in theta."""

    column: str
    target: str
    is_relative: bool
    seen: Array
    unseen: int


@dataclass(frozen=True, eq=False)
class GroupPrior:
    """The arrays are over theta, and 0 for all but the groups' effects."""

    terms: list[_Term]
    runs: dict[str, int]  # of each group, by its input
    sd: Array  # between groups
    precision: Array  # that training gives each effect
    held: Array
    updates: int = 0

    @classmethod
    def of(cls, task: Task) -> "GroupPrior":
        """At the sds that the model states."""
        variables = task.model.variables
        place = {name: i for i, name in enumerate(variables.estimated)}
        runs = dict(zip(variables.group_inputs, map(int, task.counts @ task.members)))
        sd, held = np.zeros(task.n_theta), np.zeros(task.n_theta, bool)
        terms = []
        for column, grouping in variables.groupings.items():
            is_lone = sum(runs[name] > 0 for name in grouping.labels) < _FEWEST_GROUPS
            for target, effects in grouping.effects.items():
                for indicator, name in effects.items():
                    sd[place[name]] = variables.estimated[name].prior_sd or 0.0
                    held[place[name]] = is_lone or indicator == grouping.unseen
                seen = np.array([place[effects[name]] for name in grouping.labels])
                unseen = effects[grouping.unseen]
                terms.append(
                    _Term(column, target, bool(variables.estimated[unseen].scales), seen, place[unseen])
                )
        return cls(terms, runs, sd, np.divide(1, sd**2, out=0 * sd, where=sd > 0), held)

    def applied(self, space: Space) -> Space:
        if not self.terms:
            return space
        starts = (0, len(space.free) - len(self.sd))
        precision = np.where(np.pad(self.sd, starts) > 0, np.pad(self.precision, starts), space.precision)
        return replace(space, precision=precision, free=space.free & ~np.pad(self.held, starts))

    def retuned(self, task: Task, linear: Linearisation, space: Space, values: Array) -> "GroupPrior":
        """With the sds that these values call for. The precisions stay the same object unless they change much."""
        terms = [term for term in self.terms if space.free[term.seen].all()]
        if not terms or not np.isfinite(linear.shared).all():
            return self
        places = np.concatenate([term.seen for term in terms])
        residual, jacobian = linear.without_locals(space)
        of_targets = {term.target: term for term in terms}
        of_runs = np.eye(len(task.experiments))[task.readings.run]
        by_run = [jacobian[:, term.seen].sum(axis=1, keepdims=True) * of_runs for term in of_targets.values()]
        effects = np.hstack([jacobian[:, places], *by_run])
        data = jacobian[:, places] @ values[places] - residual
        fixed = np.setdiff1d(np.flatnonzero(space.free[: task.n_theta]), places)
        projected, absorbed = _without_fixed(np.c_[data, effects], jacobian[:, fixed], space, fixed, values)
        absorbed += space.free[task.n_theta :].sum()

        levels = [(term.column, term) for term in terms] + [("", term) for term in of_targets.values()]
        sizes = [len(term.seen) if level else len(task.experiments) for level, term in levels]
        component = np.repeat(range(len(levels)), sizes)
        # Shifts have units of their own, so only factors are pooled.
        families = [f"{level}:{'' if term.is_relative else term.target}" for level, term in levels]
        stated = [entry.prior_sd or 0.0 for entry in task.model.variables.estimated.values()]
        found = variance_components(
            projected[:, 1:],
            projected[:, 0],
            component,
            np.unique(families, return_inverse=True)[1],
            np.array([stated[term.unseen] for _, term in levels]) ** 2,
            lambda left, used: effective_noise(task, left[: len(residual)], absorbed + used) + 1e-12,
        )
        variance = found.variances[component]
        precision = self.precision.copy()
        precision[places] = _precision(effects, variance, len(places), found.noise)
        if not np.isfinite(precision).all():
            return self
        sd = self.sd.copy()
        for term, own in zip(terms, found.variances):
            sd[[*term.seen, term.unseen]] = np.sqrt(own)
        change = np.abs(np.log(precision[places] / self.precision[places])).max()
        if change < _SETTLED or self.updates >= _MOST_UPDATES:
            return replace(self, sd=sd)
        return replace(self, sd=sd, precision=precision, updates=self.updates + 1)


def _without_fixed(
    columns: Array, jacobian: Array, space: Space, fixed: Array, values: Array
) -> tuple[Array, float]:
    """What the `fixed` unknowns leave of the data and the effects, and how many of them the data determine.

    Their priors count as further rows.
    """
    root = np.sqrt(space.precision[fixed] + _RIDGE * np.sum(jacobian**2, axis=0) + 1e-100)
    basis = np.linalg.qr(np.vstack([jacobian, np.diag(root)]))[0]
    rows = np.pad(columns, [(0, len(fixed)), (0, 0)])
    rows[len(columns) :, 0] = np.sqrt(space.precision[fixed]) * (space.centre - values)[fixed]
    return rows - basis @ (basis.T @ rows), float(np.sum(basis[: len(columns)] ** 2))


def _precision(effects: Array, variance: Array, count: int, noise: float) -> Array:
    """For the first `count` effects, which are the groups'. The others are the runs'."""
    of_groups, of_runs = effects[:, :count], effects[:, count:] * np.sqrt(variance[count:] / noise)
    assumed, shared = of_groups.T @ of_groups, of_runs.T @ of_groups
    lost = shared.T @ np.linalg.solve(of_runs.T @ of_runs + np.eye(len(shared)), shared)
    return matching_precision(assumed, (assumed - lost) / noise, variance[:count])
