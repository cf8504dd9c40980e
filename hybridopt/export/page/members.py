"""A result as the page simulates it: each structure's functions, and each member's numbers and uncertainty."""

import base64
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np
from scipy.special import ndtri

from ...base.errors import warn
from ...base.records import Array
from ...control.quantities import Quantities
from ...dynamics.equations import column
from ...dynamics.graph import Graph
from ...dynamics.switches import switches_of
from ...model.experiment import Experiment
from ...model.model import Model
from ...model.noise import Normal
from ...prediction.forecasting import QUORUM, described
from ...prediction.interface import Member, Result, has_intervals
from ...uncertainty.description import Source, Uncertainty
from ...uncertainty.intervals import LEVEL, bounds_of, is_never_negative
from .javascript import PRELUDE, function

_MOST_NUMBERS = 3_000_000  # in the sources of uncertainty, which then take 16 MB


class Members:
    """They compute the `texts`. `starts` has the values that the recipe states, of states and parameters."""

    def __init__(
        self, result: Result, run: Experiment, texts: Sequence[str], starts: Mapping[str, float]
    ) -> None:
        self._result = result
        self._texts = texts
        quantities = Quantities(result)
        rewritten = [quantities.rewritten(text) for text in texts]
        self.has_bands = has_intervals(result)
        (members,) = described(result, [run], refined=False, uncertain=self.has_bands, as_new=True)
        self._runs: list[tuple[Member, Uncertainty]] = []
        for k, own in members.items():
            member = result.members[k]
            model = quantities.observing(member.system.model, rewritten, starts)
            start = np.array([starts.get(name, 0.0) for name in model.variables.integrated])
            self._runs.append((member, own.on(own.system.on(model), start)))
        if sum(source.p.size for _, own in self._runs for source in own.sources) > _MOST_NUMBERS:
            warn("the fit's uncertainty is too large for a page, which has no bands. Export fewer members.")
            self.has_bands = False
        self._graphs = list({own.system.model: own.system.graph for _, own in self._runs}.values())

    def code(self) -> str:
        """Declares `STRUCTURES`, `offsetsOf` and `intervalsOf`."""
        structures = [
            ",\n".join(f"{name}:{text}" for name, text in self._functions(graph).items())
            for graph in self._graphs
        ]
        correction = self._result.correction
        inputs = ca.SX.sym("inputs", len(correction.conditions.texts) if correction else 0)
        offsets = function({"inputs": inputs}, correction.offsets(inputs) if correction else column([]))
        return (
            f"{PRELUDE}\nconst STRUCTURES=[{{{'},{'.join(structures)}}}];\n"
            f"const offsetsOf={offsets};\nconst intervalsOf={_intervals(self._result.model, self._texts)};"
        )

    def data(self) -> dict[str, Any]:
        correction = self._result.correction
        return {
            "members": [self._member(*own) for own in self._runs],
            "bootstrap": self._result.bootstrap,
            "quorum": QUORUM,
            "hasBands": self.has_bands,
            "level": LEVEL,
            "conditionWidths": np.r_[correction.range.width[0], correction.range.width] if correction else [],
        }

    def _functions(self, graph: Graph) -> dict[str, str]:
        correction = self._result.correction
        switches = switches_of(graph)
        point = {"x": graph.x, "row": graph.row, "p": graph.p}
        sided = point | {"sides": switches.sides}
        speed = ca.SX.sym("speed", graph.x.numel())
        gaps = switches.unaveraged(switches.gaps)
        offsets = ca.SX.sym("offset", len(correction.terms) if correction else 0)
        equations = graph.written(graph.equations.arithmetic, lambda _: offsets)
        values = list(equations.observed().values())[: len(self._texts)]
        return {
            "slope": function(sided, switches.unaveraged(switches.slope)),
            "gaps": function(sided, gaps),
            "gapRates": function(
                sided | {"speed": speed}, graph.rate_of(gaps, speed) if len(switches) else gaps
            ),
            "jumped": function(point, graph.jumped),
            "isPossible": function(point, _is_possible(graph)),
            "flows": function(point, column(equations.values[name] for name in graph.model.variables.flows)),
            "boluses": function(point, column(ca.vertsplit(graph.moved)[1:])),
            "features": function(point, graph.features),
            "conditions": function(point, equations.conditions() if correction else offsets),
            "values": function(point | {"offsets": offsets}, column(values)),
        }

    def _member(self, member: Member, run: Uncertainty) -> dict[str, Any]:
        system = run.system
        region = member.region
        limits = zip(region.labels, region.directions, *region.limits()) if region else ()
        return {
            "structure": [graph.model for graph in self._graphs].index(system.model),
            "switches": len(switches_of(system.graph)),
            "states": list(system.model.variables.integrated),
            "start": run.start,
            "sizes": system.state_scale,
            "p": system.p,
            "region": [dict(zip(("label", "direction", "low", "high"), own)) for own in limits],
            "sources": [_source(source) for source in run.sources if source.size and self.has_bands],
        }


def _source(source: Source) -> dict[str, Any]:
    """The arrays have the unknowns on their first axis."""
    return {
        "size": source.size,
        "states": _packed(source.states.T),
        "entries": source.entries,
        "p": _packed(np.moveaxis(source.p, 2, 0)),
        "edges": source.edges[1:],
    }


def _packed(values: Array) -> str:
    return base64.b64encode(values.astype("<f4").tobytes()).decode()


def _is_possible(graph: Graph) -> ca.SX:
    """Whether a row's withdrawals leave some broth, and each top-up's feed can reach its target."""
    model = graph.model
    if not model.volume:
        return ca.SX(1)
    moved = dict(zip(["sample", *model.variables.flows], ca.vertsplit(graph.moved)))
    withdrawn = sum(own for name, own in moved.items() if name not in model.feeds)
    holds = [withdrawn < graph.symbols[model.volume.name]]
    holds += [moved[rule.flow] >= 0 for rule in model.variables.rules_of("to")]
    return ca.mmin(column(holds))


def _intervals(model: Model, texts: Sequence[str]) -> str:
    """`interval` for the true values: all lower ends, then all upper ones."""
    values, sds = (ca.SX.sym(name, len(texts)) for name in ("value", "sd"))
    scales = dict(zip(model.observe, model.variables.noise))
    ends: list[list[ca.SX]] = [[], []]
    for text, value, sd in zip(texts, ca.vertsplit(values), ca.vertsplit(sds)):
        scale = scales.get(text, Normal(0, 0))
        centre = scale.transformed(value)
        half = ndtri((1 + LEVEL) / 2) * sd * ca.jacobian(centre, value)
        low, high = bounds_of(model, text)
        if text not in (*model.variables.declared, *model.observe) and is_never_negative(model, text):
            low = 0
        for own, end in zip(ends, (scale.restored(centre - half), scale.restored(centre + half))):
            own.append(ca.if_else(end < low, low, ca.if_else(end > high, high, end)))
    return function({"values": values, "sds": sds}, column([*ends[0], *ends[1]]))
