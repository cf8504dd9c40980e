"""A model together with all the numbers that it needs to run."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..base.records import EMPTY, Array, Record, require
from ..learners import Regression
from ..model.discrepancy import correction_of
from ..model.model import Model
from .graph import Graph, graph_of


@dataclass(frozen=True, eq=False)
class System(Record):
    model: Model
    parameters: Array  # the estimated ones that all runs share
    state_scale: Array  # typical sizes; 0 where not known
    learned: Mapping[str, Regression] = EMPTY
    shifts: Array | None = None  # of the learned outputs, in a run that has its own
    deviations: Array | None = None  # of a correction, likewise
    # The theta around which the learners are taken as linear in their weights.
    tangent_at: Array | None = None

    def _check(self) -> None:
        model = self.model
        variables = model.variables
        require(self.parameters.shape == (len(variables.estimated),), "parameters do not match the model.")
        states = len(variables.integrated)
        require(self.state_scale.shape == (states,), "state_scale does not match the model.")
        blocks = [(name, block.learner, block.shape) for name, block in model.learn.items()]
        held = [(name, r.learner, (len(r.inputs), len(r.outputs))) for name, r in self.learned.items()]
        require(held == blocks, "the weights do not match the model's learned blocks.")
        for name, block in self.learned.items():
            matches = list(block.knee > 0) == variables.compressed(name)
            require(matches, f"learned: {name}: knee does not match the model.")

    @classmethod
    def of(cls, model: Model) -> "System":
        """A mechanistic model at its stated parameter values."""
        require(
            not model.learn and not model.variables.lagged,
            f"the model '{model.name}' has learned parts with no weights yet. Fit it, and use the fit.",
        )
        for name, coefficients in model.variables.translation.coefficients.items():
            entries = [model.parameters[own] for own in coefficients]
            require(
                any(entry.value or not entry.estimate for entry in entries),
                f"the model '{model.name}' has no regression for '{name}' yet. Fit it, and use the fit.",
            )
        parameters = np.array([p.value for p in model.variables.estimated.values()])
        return cls(model, parameters, np.zeros(len(model.variables.integrated)))

    @property
    def graph(self) -> Graph:
        return graph_of(self.model, self.tangent_at is not None)

    @functools.cached_property
    def theta(self) -> Array:
        return np.concatenate([self.parameters, *(block.weights for block in self.learned.values())])

    @functools.cached_property
    def scaling(self) -> Array:
        vectors = [v for b in self.learned.values() for v in (b.knee, b.centre, b.spread, b.offset, b.scale)]
        shifts = np.zeros(len(self.model.variables.outputs)) if self.shifts is None else self.shifts
        return np.concatenate([*vectors, shifts])

    @property
    def p(self) -> Array:
        correction = correction_of(self.model)
        deviations = (
            np.zeros(correction.size if correction else 0) if self.deviations is None else self.deviations
        )
        around = () if self.tangent_at is None else self.tangent_at
        return np.concatenate([self.theta, self.scaling, deviations, around])

    def with_theta(self, theta: Array) -> "System":
        learned = {}
        for name, block in self.learned.items():
            learned[name] = replace(block, weights=theta[self.graph.weights[name]])
        return replace(self, parameters=theta[: len(self.parameters)], learned=learned)

    def with_p(self, p: Array) -> "System":
        """With the theta of `p`, its outputs' scales and shifts, and its deviations."""
        if np.array_equal(p, self.p):
            return self
        system = self.with_theta(p[: len(self.theta)])
        ends = np.cumsum([len(block.outputs) for block in self.learned.values()])
        blocks = zip(system.learned.items(), np.split(p[self.graph.scales], ends))
        learned = {name: replace(block, scale=scale) for (name, block), scale in blocks}
        return replace(
            system,
            learned=learned,
            shifts=p[self.graph.shifts],
            deviations=p[self.graph.deviations] if self.graph.deviations else None,
        )

    def on(self, model: Model) -> "System":
        """For the same balances with further states or a correction, or with other parameters to estimate."""
        own = self.model.variables
        parameters = dict(zip(own.estimated, self.parameters))
        sizes = dict(zip(own.integrated, self.state_scale))
        kept = np.array([parameters.get(k, entry.value) for k, entry in model.variables.estimated.items()])
        scale = np.array([sizes.get(name, 0.0) for name in model.variables.integrated])
        return replace(self, model=model, parameters=kept, state_scale=scale)

    def smoothed(self) -> "System":
        """The same system with smooth stand-ins for learners that IPOPT cannot handle."""
        learned = {name: replace(b, learner=b.learner.smoothed()) for name, b in self.learned.items()}
        model = self.model
        for name, block in self.model.learn.items():
            smooth = block.learner.smoothed()
            if smooth != block.learner:
                model = model.with_learner(smooth, name)
        return self if model is self.model else replace(self, model=model, learned=learned)
