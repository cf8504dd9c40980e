"""Sets a result's own uncertainty about a run beside the errors that it made when that run was left out.

The uncertainty is linearised along the run, as for a new one. It gives the size of the intervals, and how much of
the kinetics that an update finds in a run's first half holds for its second.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..base.errors import SolveError
from ..base.records import Array
from ..dynamics.setting import stretch_from
from ..model.experiment import Experiment
from ..numerics.trajectory_gp import thinned
from ..prediction.forecast import trajectories
from ..prediction.forecasting import described
from ..prediction.interface import Result, has_intervals
from ..prediction.regressors import Regressors
from ..uncertainty.description import Source
from ..uncertainty.propagation import propagated

_READINGS = 12  # of one variable in one run
_USUAL_PERSISTENCE = 0.5  # its prior mean and sd
_PERSISTENCE_SD = 0.3
_INDEPENDENT = 3  # what a run's late errors are worth, as they follow each other


@dataclass(frozen=True, eq=False)
class Unseen:
    """Some readings of one run, as `rows` of a table. All is on the noise models' scales.

    roots:   for each member, (rows, unknowns) of its covariance
    carried: the part of those that comes from the kinetics of the run's second half
    """

    rows: Array
    is_late: Array
    values: Array  # (members, rows)
    roots: Sequence[Array]
    carried: Sequence[Array]

    @classmethod
    def of(cls, result: Result, table: Regressors, run: int, experiment: Experiment) -> "Unseen | None":
        """None if the run has no reading after its start, or no member can simulate it."""
        readings = table.readings
        each = [own[readings.run[own] == run] for own in map(table.rows, range(len(readings.noises)))]
        kept = [own[thinned(0 * own, _READINGS)] for own in each if own.size]
        if not kept:
            return None
        rows = np.concatenate(kept)
        time = readings.measured.time[rows]
        is_late = time > (experiment.start_time + time.max()) / 2
        now = time[~is_late].max(initial=experiment.start_time)
        grid = table.grid.only(run)
        cells = readings.node[rows] - table.grid.first[run], readings.variable[rows]
        (members,) = described(result, [experiment], False, has_intervals(result), as_new=True)
        found = []
        for own in members.values():
            with contextlib.suppress(SolveError):
                system = own.system
                states, _ = trajectories(system, grid, own.start[None], rough=True)
                both = replace(own, sources=[*own.sources, *(_after(now, source) for source in own.sources)])
                root = np.nan_to_num(next(propagated([both], "compared", grid, states)), posinf=0, neginf=0)
                values = system.graph.evaluate("compared", states, grid.points, system.p)
                found.append((values[cells], *np.hsplit(root[cells], 2)))
        if not found:
            return None
        values, roots, carried = zip(*found)
        return cls(rows, is_late, np.array(values), roots, carried)

    def scaled(self, factors: Array | float) -> "Unseen":
        """With the balances' effect on each reading multiplied, apart from the members' spread."""
        column = np.reshape(factors, (-1, 1))
        roots, carried = ([column * own for own in part] for part in (self.roots, self.carried))
        return replace(self, roots=roots, carried=carried)

    @property
    def own(self) -> Array:
        """The mean of the members' covariances."""
        return np.mean([root @ root.T for root in self.roots], axis=0)

    @property
    def between(self) -> Array:
        """The covariance between the members."""
        offsets = self.values - self.values.mean(axis=0)
        return offsets.T @ offsets / max(len(offsets) - 1, 1)

    def moves(self, misses: Array, others: Array) -> tuple[Array, Array]:
        """How an update on the early readings moves the late forecasts: by the kinetics that it carries, and else.

        `misses` are the readings less their predictions, and `others` is the covariance beside the balances'.
        """
        early, late = ~self.is_late, self.is_late
        each = []
        for root, carried in zip(self.roots, self.carried):
            covariance = (root @ root.T + others)[:, early]
            weights = np.linalg.lstsq(covariance[early], misses[early], rcond=None)[0]
            by_kinetics = carried[late] @ root[early].T @ weights
            each.append([by_kinetics, covariance[late] @ weights - by_kinetics])
        by_kinetics, otherwise = np.mean(each, axis=0)
        return by_kinetics, otherwise


def persistence(moves: Sequence[Array], left: Sequence[Array]) -> float:
    """The factor on each run's `moves` by its kinetics that best explains what is `left` of its errors."""
    if not any(own.any() for own in moves):
        return 1.0
    sizes = np.array([own @ own for own in moves])
    prior = np.mean([own @ own for own in left]) / _INDEPENDENT / _PERSISTENCE_SD**2
    agreement = sum(own @ rest for own, rest in zip(moves, left))
    return float(np.clip((agreement + prior * _USUAL_PERSISTENCE) / (sizes.sum() + prior), 0, 1))


def _after(time: float, source: Source) -> Source:
    """Its effect on the kinetics from this time on."""
    edges = np.union1d(source.edges, [-np.inf, time])
    p = source.p[stretch_from(source.edges, edges)] * (edges >= time)[:, None, None]
    return replace(source, states=0 * source.states, p=p, edges=edges)
