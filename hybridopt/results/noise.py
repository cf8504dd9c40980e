"""How noisy the measurements are."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base.records import Array, Record, require
from ..dynamics.grid import Grid
from ..model.experiment import Experiment
from ..model.model import Model

DEFAULT_SD = 0.1  # of the variable's standard deviation over all training runs


def default_sd(model: Model, experiments: Sequence[Experiment]) -> Array:
    """For each observed variable, the standard deviation of values that state none."""
    found = [experiment.measurements for experiment in experiments]
    variable, value = np.concatenate([m.variable for m in found]), np.concatenate([m.value for m in found])
    groups = [value[variable == j] for j in range(len(model.observe))]
    return DEFAULT_SD * np.array(
        [(np.ptp(v) and v.std() or abs(v[0]) or 1.0) if len(v) else 1.0 for v in groups]
    )


@dataclass(frozen=True, eq=False)
class Readings:
    """The scored measurements of a set of runs, one entry per value, with its node on their grid."""

    node: Array
    variable: Array
    value: Array
    sd: Array
    stated: Array  # whether the sd came from the user
    run: Array
    replicate: Array

    @classmethod
    def of(cls, experiments: Sequence[Experiment], grid: Grid, defaults: Array) -> "Readings":
        found = [experiment.measurements for experiment in experiments]
        node = np.concatenate([grid.nodes(run, m.time) for run, m in enumerate(found)])
        variable = np.concatenate([m.variable for m in found])
        value = np.concatenate([m.value for m in found])
        sd = np.concatenate([m.sd for m in found])
        replicate = np.concatenate([m.replicate for m in found])
        stated = np.isfinite(sd)
        return cls(
            node, variable, value, np.where(stated, sd, defaults[variable]), stated, grid.run[node], replicate
        )


@dataclass(frozen=True, eq=False)
class Noise(Record):
    """For each observed variable: the sd of values that state none, and that of a new measurement."""

    default: Array
    absolute: Array
    relative: Array

    def _check(self) -> None:
        matching = self.default.shape == self.absolute.shape == self.relative.shape
        require(matching, "the arrays differ in size.")

    @classmethod
    def of(cls, model: Model, variable: Array, sd: Array, default: Array, excess: Array) -> "Noise":
        absolute, relative = default.copy(), np.zeros(len(default))
        for j, entry in enumerate(model.observe.values()):
            if entry.sd or entry.relative_sd:
                absolute[j], relative[j] = entry.sd or 0, entry.relative_sd or 0
            elif (variable == j).any():
                absolute[j] = np.median(sd[variable == j])
        return cls(default, absolute * np.sqrt(excess), relative * np.sqrt(excess))
