"""What is to be fitted: a model on a set of runs, with its unknowns laid out in one vector.

The vector holds theta, then for each run the start values that any run leaves open.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..base.errors import InputError, SolveError, listed, unknown
from ..base.records import Array, require
from ..dynamics.graph import graph_of
from ..dynamics.grid import Grid
from ..dynamics.simulation import not_finite
from ..dynamics.system import System
from ..learners import Regression
from ..learners.base import DECAYED, GROUPS
from ..learners.regression import compressed_table
from ..model.experiment import Experiment
from ..model.model import Model
from ..numerics.least_squares import Space
from .observations import Observations, default_sd
from .scaling import Sketch

Decay = float | Mapping[str, float]
# Weak priors about the starting value, for groups that decay leaves alone and the data may not pin down.
_ANCHORS = {
    "output_biases": 0.01,
    "centres": 1.0,
    "widths": 1.0,
    "input_loadings": 0.1,
    "output_loadings": 0.1,
}


class Task:
    def __init__(self, model: Model, experiments: Sequence[Experiment], counts: Array | None = None) -> None:
        require(model.observe, f"the model '{model.name}' observes nothing. Add an [observe] section.")
        self.model, self.experiments, self.graph = model, experiments, graph_of(model)
        self.counts = np.ones(len(experiments)) if counts is None else counts
        self.grid = Grid.of(model, experiments)
        self.default_sd = default_sd(model, experiments)
        self.observations = Observations.of(model, experiments, self.grid, self.default_sd, counts)
        require(
            len(self.observations) and len(self.grid.left),
            f"the runs hold no measurement of {listed(model.observe)} after their start. Check the column "
            f"names (not used: {listed(experiments[0].ignored) or 'none'}), or map them with --column.",
        )
        self.points = float(self.counts[self.observations.run].sum())
        self.start = np.array([experiment.start for experiment in experiments])
        self.sketch = Sketch(self.graph, self.grid, self.observations, self.start)
        self.state_scale = self.sketch.state_scale
        self.state_bounds = np.array([entry.bounds for entry in model.variables.integrated.values()]).T
        origin, measured = np.array([experiment.origin for experiment in experiments]), self.sketch.measured
        seen = np.zeros((len(self.grid), self.start.shape[1]), bool)
        seen[measured.node, measured.state] = True
        self.open_start = (origin == "estimated") | ((origin == "first row") & seen[self.grid.first[:-1]])
        self.local = np.flatnonzero(self.open_start.any(axis=0))
        self.n_theta = self.graph.theta.numel()
        blocks = [block.learner.groups(*block.shape) for block in model.learn.values()]
        starts = ["parameters" if name in model.parameters else "initial" for name in self._local_names()]
        self.groups = np.concatenate(
            [["parameters"] * len(model.variables.estimated), *blocks, starts * len(experiments)]
        )
        self.decayed = np.isin(self.groups, DECAYED)

    def _local_names(self) -> list[str]:
        return [list(self.model.variables.integrated)[i] for i in self.local]

    def initial_system(self, rng: np.random.Generator) -> System:
        (knee, centre, spread), (offset, scale) = self.sketch.input_scaling(), self.sketch.output_scaling()
        standard, learned, i, o = (
            (compressed_table(self.sketch.features, knee) - centre) / spread,
            {},
            slice(0, 0),
            slice(0, 0),
        )
        for name, block in self.model.learn.items():
            i, o = slice(i.stop, i.stop + block.shape[0]), slice(o.stop, o.stop + block.shape[1])
            weights = block.learner.pack(
                block.learner.initial_weights(standard[:, i], block.shape[1], rng), *block.shape
            )
            names, links = zip(*((output.name, output.link) for output in block.outputs))
            learned[name] = Regression(
                block.learner,
                block.inputs,
                names,
                weights,
                knee[i],
                centre[i],
                spread[i],
                offset[o],
                scale[o],
                links,
            )
        parameters = np.array([parameter.value for parameter in self.model.variables.estimated.values()])
        return System(self.model, parameters, self.state_scale, learned)

    def check_start(self, system: System) -> None:
        """Refuse a start at which the model is undefined, in the model's own words."""
        first = self.grid.first[:-1]
        values = [
            self.graph.evaluate(n, self.start, self.grid.rows[first], system.p)
            for n in ("derivative", "observed")
        ]
        for run in np.flatnonzero(~np.isfinite(np.hstack(values)).all(axis=1))[:1]:
            cause = not_finite(self.graph, self.start[run], self.grid.rows[first[run]], system.p)
            raise SolveError(f"the fit cannot start: in {self.grid.place(first[run])}, {cause}")

    def normalised(self, values: Array) -> Array:
        """The same model, with each learner's weights in their conventional form."""
        values = values.copy()
        for name, block in self.model.learn.items():
            learner, own = block.learner, self.graph.weights[name]
            values[own] = learner.pack(
                learner.normalised(learner.unpack(values[own], *block.shape)), *block.shape
            )
        return values

    def pack(self, theta: Array, start: Array) -> Array:
        return np.concatenate([theta, start[:, self.local].ravel()])

    def starts(self, values: Array) -> Array:
        start = self.start.copy()
        start[:, self.local] = values[self.n_theta :].reshape(len(start), len(self.local))
        return start

    def space(self, initial: Array, decay: Decay, hold: Sequence[str] = ()) -> Space:
        """Scales, bounds and the prior λ·Σ weight² (Grosfils et al. 2005, Eq. 9) around `initial`."""
        estimated, runs = self.model.variables.estimated.values(), (len(self.start), 1)
        scale, lower, upper = (
            np.ones(self.n_theta),
            np.full(self.n_theta, -np.inf),
            np.full(self.n_theta, np.inf),
        )
        for i, parameter in enumerate(estimated):
            scale[i], (lower[i], upper[i]) = abs(parameter.value) or 1.0, parameter.bounds
        precision, centre = np.zeros(len(initial)), np.zeros(len(initial))
        if isinstance(decay, Mapping):
            for group, value in decay.items():
                precision[self.groups == group] = 2 * value
        elif decay > 0:
            precision[self.decayed] = 2 * decay
            for group, value in _ANCHORS.items():
                precision[self.groups == group] = min(value, 2 * decay)
            anchored = np.isin(self.groups, list(_ANCHORS))
            centre[anchored] = initial[anchored]
        space = Space(
            self.pack(scale, np.tile(self.state_scale, runs)),
            self.pack(lower, np.tile(self.state_bounds[0], runs)),
            self.pack(upper, np.tile(self.state_bounds[1], runs)),
            self.pack(np.ones(self.n_theta), self.open_start) > 0,
            precision,
            centre,
        )
        return replace(space, free=space.free & ~self._held(hold))

    def _held(self, names: Sequence[str]) -> Array:
        if not names:
            return np.zeros(len(self.groups), bool)
        owners = [np.repeat(name, where.stop - where.start) for name, where in self.graph.weights.items()]
        labels = np.concatenate(
            [list(self.model.variables.estimated), *owners, self._local_names() * len(self.start)]
        )
        known = [
            *GROUPS,
            "parameters",
            "initial",
            *self.model.learn,
            *self.model.variables.estimated,
            *self._local_names(),
        ]
        known += [f"{block}.{group}" for block in self.model.learn for group in GROUPS]
        for name in names:
            if name not in known:
                raise InputError(f"hold: {unknown('group, block or parameter', name, known)}")
        return np.array(
            [
                bool({group, label, f"{label}.{group}"} & set(names))
                for group, label in zip(self.groups, labels)
            ],
            bool,
        )
