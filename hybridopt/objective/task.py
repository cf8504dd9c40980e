"""What is to be fitted: a model on a set of runs, with its unknowns laid out in one vector.

The vector holds theta, then for each run the start values that any run leaves open.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from ..base.errors import SolveError, listed, located, require_known
from ..base.records import Array, require
from ..base.status import Status
from ..dynamics.graph import graph_of
from ..dynamics.grid import Grid
from ..dynamics.simulation import not_finite, started
from ..dynamics.system import System
from ..learners import Regression
from ..learners.base import DECAYED, GROUPS
from ..learners.regression import compressed_table
from ..model.experiment import Experiment
from ..model.model import Model
from ..numerics.least_squares import Space
from ..uncertainty.first_rows import FirstRows, row_variance
from ..uncertainty.identity import Identity
from ..uncertainty.noise import Noise
from ..uncertainty.readings import Readings, default_sd
from ..uncertainty.starts import StartRule
from .harvest import HarvestPrior
from .inward import InwardRates
from .observations import Observations
from .scaling import Sketch

Decay = float | Mapping[str, float]
# Weak priors about the starting value, for groups that decay leaves alone and the data may not pin down.
# Each is a precision: an RBF's centres stay within about one sd of the inputs, and biases are all but free.
_ANCHORS = {
    "output_biases": 0.01,
    "centres": 1.0,
    "widths": 1.0,
    "input_loadings": 0.1,
    "output_loadings": 0.1,
}


class Task:
    """`counts` says how often each run counts. `default` holds the sds for values that state no sd."""

    def __init__(
        self,
        model: Model,
        experiments: Sequence[Experiment],
        counts: Array | None = None,
        default: Array | None = None,
    ) -> None:
        require(model.observe, f"the model '{model.name}' observes nothing. Add an [observe] section.")
        self.model = model
        self.experiments = experiments
        self.graph = graph_of(model)
        self.grid = Grid.of(model, experiments)
        self.counts = np.ones(len(experiments)) if counts is None else counts
        default = default_sd(model, experiments) if default is None else default
        self.readings = readings = Readings.of(model, experiments, self.grid, default)
        require(
            len(readings) and len(self.grid.left),
            f"the runs hold no measurement of {listed(model.observe)} after their start. Check the column "
            f"names (not used: {listed(experiments[0].ignored) or 'none'}), or map them with --column.",
        )
        self.points = float(self.counts[readings.run].sum())
        self.start, self.start_variance = map(np.array, zip(*map(self.start_rule.first_row, experiments)))
        self.sketch = Sketch(self.graph, self.grid, readings, self.start)
        self.members = np.array([run.groups(model) for run in experiments], float)  # of each group
        self.harvest = HarvestPrior.of(self.sketch, readings, self.members)
        self.observations = Observations.of(model, readings, len(self.grid), self.counts, self.harvest.misfit)
        self.state_scale = self.sketch.state_scale
        self.state_bounds = np.array([entry.bounds for entry in model.variables.integrated.values()]).T
        self.inward = InwardRates(self.sketch, readings.node)
        self.open_start = self._open_starts()
        self.local = np.flatnonzero(self.open_start.any(axis=0))
        self.n_theta = self.graph.theta.numel()
        self.groups = self._groups()
        self.first_rows = self._first_rows()
        self.decayed = np.isin(self.groups, DECAYED)

    @cached_property
    def start_rule(self) -> StartRule:
        """Knows these runs, and as yet nothing of their starts."""
        identities = [Identity.of(experiment) for experiment in self.experiments]
        noise = Noise.stated(self.model, self.readings.default)
        first_rows = FirstRows.of(self.model, self.experiments, noise.absolute) if self.model.learn else None
        return StartRule(
            model=self.model, runs=self.grid.names, identities=identities, noise=noise, first_rows=first_rows
        )

    def _open_starts(self) -> Array:
        """(runs, states): what the model leaves open, and each first row that is a measurement."""
        origin = np.array([experiment.origin for experiment in self.experiments])
        measured = np.zeros((len(self.grid), self.start.shape[1]), bool)
        measured[self.sketch.measured.node, self.sketch.measured.state] = True
        at_start = measured[self.grid.first[:-1]]
        refinable = self.start_variance > 0  # also if measured a little later
        if not self.model.learn:
            refinable |= at_start
        return (origin == "estimated") | ((origin == "first row") & refinable)

    def _first_rows(self) -> Array:
        """The unknowns that stand for a measured first row."""
        measured = np.array([experiment.origin == "first row" for experiment in self.experiments])
        return self.pack(np.zeros(self.n_theta), measured & self.open_start) > 0

    @cached_property
    def _first_row_precision(self) -> Array:
        """What the other runs' first rows add to each one's own reading, which is among the residuals."""
        unstated = Noise.stated(self.model, self.readings.default).absolute
        own = np.array([row_variance(self.model, experiment, unstated) for experiment in self.experiments])
        with np.errstate(all="ignore"):
            added = np.where(self.open_start & (own > 0), 1 / self.start_variance - 1 / own, 0)
        return self.pack(np.zeros(self.n_theta), np.maximum(added, 0))

    def _groups(self) -> Array:
        """The group of each unknown, by which it is decayed or held."""
        model = self.model
        parameters = ["parameters"] * len(model.variables.estimated)
        blocks = [block.learner.groups(*block.shape) for block in model.learn.values()]
        starts = ["parameters" if name in model.parameters else "initial" for name in self._local_names()]
        return np.concatenate([parameters, *blocks, starts * len(self.experiments)])

    def _local_names(self) -> list[str]:
        return [list(self.model.variables.integrated)[i] for i in self.local]

    def initial_system(self, rng: np.random.Generator) -> System:
        """The stated guesses, and random weights for learners that are scaled to the data."""
        knee, centre, spread = self.sketch.input_scaling()
        offset, scale = self.sketch.output_scaling()
        standardised = (compressed_table(self.sketch.features, knee) - centre) / spread
        learned = {}
        inputs = outputs = slice(0, 0)
        for name, block in self.model.learn.items():
            n_in, n_out = block.shape
            inputs = slice(inputs.stop, inputs.stop + n_in)
            outputs = slice(outputs.stop, outputs.stop + n_out)
            matrices = block.learner.initial_weights(standardised[:, inputs], n_out, rng)
            weights = block.learner.pack(matrices, n_in, n_out)
            if block.from_zero:
                weights[np.char.startswith(block.learner.groups(n_in, n_out), "output_")] = 0.0
            learned[name] = Regression(
                learner=block.learner,
                inputs=block.inputs,
                outputs=[output.name for output in block.outputs],
                weights=weights,
                knee=knee[inputs],
                centre=centre[inputs],
                spread=spread[inputs],
                offset=offset[outputs],
                scale=scale[outputs],
                links=[output.link for output in block.outputs],
            )
        parameters = np.array([parameter.value for parameter in self.model.variables.estimated.values()])
        parameters[self.harvest.places] = self.harvest.guess
        return System(self.model, parameters, self.state_scale, learned)

    def check_start(self, system: System) -> None:
        """Refuse a start at which the model is undefined, in the model's own words."""
        first = self.grid.first[:-1]
        rows = self.grid.rows[first]
        start = started(system, self.grid, self.start)
        slopes = self.graph.evaluate("derivative", start, rows, system.p)
        observed = self.graph.evaluate("observed", self.start, rows, system.p)
        undefined = ~np.isfinite(np.c_[slopes, observed]).all(axis=1)
        if undefined.any():
            run = int(undefined.argmax())
            cause = not_finite(self.graph, start[run], rows[run], system.p)
            message = f"the fit cannot start: in {self.grid.place(first[run])}, {cause}"
            raise SolveError(message, Status.NOT_FINITE)

    def normalised(self, values: Array) -> Array:
        """The same model, with each learner's weights in their conventional form."""
        values = values.copy()
        for name, block in self.model.learn.items():
            own = self.graph.weights[name]
            matrices = block.learner.normalised(block.learner.unpack(values[own], *block.shape))
            values[own] = block.learner.pack(matrices, *block.shape)
        return values

    def pack(self, theta: Array, start: Array) -> Array:
        """The vector of unknowns, from theta and from start values (runs, states) or (states,)."""
        return np.concatenate([theta, np.broadcast_to(start, self.start.shape)[:, self.local].ravel()])

    def starts(self, values: Array) -> Array:
        """All start values (runs, states), with the open ones from the vector of unknowns."""
        start = self.start.copy()
        start[:, self.local] = values[self.n_theta :].reshape(len(start), len(self.local))
        return start

    def space(self, anchor: Array, decay: Decay, hold: Sequence[str] = ()) -> Space:
        """Scales, bounds, the prior λ·Σ weight² (Grosfils et al. 2005, Eq. 9), and weak ones around `anchor`."""
        scale = np.ones(self.n_theta)
        lower = np.full(self.n_theta, -np.inf)
        upper = np.full(self.n_theta, np.inf)
        for i, parameter in enumerate(self.model.variables.estimated.values()):
            scale[i] = abs(parameter.value) or 1.0
            lower[i], upper[i] = parameter.bounds
        precision = np.zeros(len(anchor))
        centre = np.zeros(len(anchor))
        if isinstance(decay, Mapping):
            for group, value in decay.items():
                precision[self.groups == group] = 2 * value
        elif decay > 0:
            precision[self.decayed] = 2 * decay
            for group, value in _ANCHORS.items():
                precision[self.groups == group] = min(value, 2 * decay)
            anchored = np.isin(self.groups, list(_ANCHORS))
            centre[anchored] = anchor[anchored]
        for i, parameter in enumerate(self.model.variables.estimated.values()):
            if parameter.prior_sd:
                scale[i], precision[i], centre[i] = (
                    parameter.prior_sd,
                    parameter.prior_sd**-2,
                    parameter.value,
                )
        scale[self.harvest.places] = self.harvest.scale
        precision[self.harvest.places] = self.harvest.precision
        if self.model.learn:
            precision += self._first_row_precision
            centre += self.pack(np.zeros(self.n_theta), self.start)
        is_open = self.pack(np.ones(self.n_theta), self.open_start) > 0
        return Space(
            scale=self.pack(scale, self.state_scale),
            lower=self.pack(lower, self.state_bounds[0]),
            upper=self.pack(upper, self.state_bounds[1]),
            free=is_open & ~self._held(hold),
            precision=precision,
            centre=centre,
        )

    def _held(self, names: Sequence[str]) -> Array:
        """Which unknowns these names of groups, blocks, parameters or a block's groups stand for."""
        if not names:
            return np.zeros(len(self.groups), bool)
        parameters = list(self.model.variables.estimated)
        known = [*GROUPS, "parameters", "initial", *self.model.learn, *parameters, *self._local_names()]
        known += [f"{block}.{group}" for block in self.model.learn for group in GROUPS]
        with located("hold"):
            require_known("group, block or parameter", names, known)
        blocks = [np.repeat(name, where.stop - where.start) for name, where in self.graph.weights.items()]
        owners = np.concatenate([parameters, *blocks, self._local_names() * len(self.start)])
        qualified = [f"{owner}.{group}" for owner, group in zip(owners, self.groups)]
        return np.isin(self.groups, names) | np.isin(owners, names) | np.isin(qualified, names)
