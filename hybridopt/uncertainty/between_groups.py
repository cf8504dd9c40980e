"""How far groups differ, and so what is unknown about one that training has not seen."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..base.records import EMPTY, Record, require
from ..model.model import Model
from .description import Level, Source
from .posterior import widening

_LEAST_FREEDOM = 2  # Student's t with less has no use as an interval


@dataclass(frozen=True, eq=False)
class BetweenGroups(Record):
    sd: Mapping[str, float] = EMPTY  # of each effect of an unseen group, by its name
    runs: Mapping[str, int] = EMPTY  # of each group, by its input

    def _check(self) -> None:
        require(min(self.sd.values(), default=0) >= 0, "expected no negative sd.")

    def predictive_sd(self, model: Model, column: str) -> dict[str, float]:
        """Of an unseen group's effects, widened to Student's t."""
        grouping = model.variables.groupings[column]
        factor = float(widening(max(len(grouping.labels) - 1, _LEAST_FREEDOM)))
        names = [effects[grouping.unseen] for effects in grouping.effects.values()]
        return {name: factor * self.sd.get(name, model.parameters[name].prior_sd or 0.0) for name in names}

    def sources(self, model: Model, labels: Mapping[str, str]) -> list[Source]:
        """One for each column. It reaches only a run of an unseen group, whose `labels` are by column."""
        variables = model.variables
        found = []
        for column in variables.groupings:
            if sd := self.predictive_sd(model, column):
                entries = np.array([list(variables.estimated).index(name) for name in sd])
                states = np.zeros((len(variables.integrated), len(sd)))
                p, edges = np.diag(list(sd.values()))[None], np.array([-np.inf])
                name, label = f"unseen {column}", labels.get(column, "")
                found.append(Source(name, Level.GROUP, states, entries, p, edges, group=label))
        return found
