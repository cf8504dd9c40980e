"""Draws may not claim more than a result's errors on left-out runs allow."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..base.records import Array
from ..control.trust import Trust
from ..results.evidence import evidence_of
from .variants import Batch, Variants

_PROBES = 100  # draws
_MOST = 100.0  # for a variable of which the model is next to certain


def shortfalls(variants: Variants, batch: Batch) -> dict[str, float]:
    """For each validated variable, its left-out error over the sd of its draws in these variants, where that is larger.

    The first goals are the observed variables. The error is taken without the readings' noise, except for a result
    at harvest, whose regression's own error is part of that. A correction that `autofit` sized on these very errors
    needs no more.
    """
    result = variants.result
    model = result.model
    sized = result.correction.terms if result.correction else {}
    evidence = {k: own for k, own in evidence_of(result).items() if not (own.chose_structure and k in sized)}
    if not evidence or not variants.is_uncertain:
        return {}
    drawn = variants.drawn(batch, variants.unknowns(_PROBES, seed=0))
    means = variants.means(batch).mean(axis=0)
    noise = result.noise_for([variants.experiment])
    found = {}
    for j, name in enumerate(model.observe):
        if name not in evidence:
            continue
        is_final = name in model.variables.final
        nodes = slice(-1, None) if is_final else slice(1, None)
        mean = means[:, nodes, j]
        squares = (drawn[:, :, nodes, j] - mean[:, None]) ** 2
        readings = (noise.interval_sd(j, mean) / model.variables.noise[j].slope(mean)) ** 2
        unexplained = evidence[name].rmse ** 2 - (0 if is_final else _mean(readings))
        if unexplained > (variance := _mean(squares)) > 0:
            found[name] = min(float(np.sqrt(unexplained / variance)), _MOST)
    return found


def factors_for(variants: Variants, shortfalls: Mapping[str, float], texts: Sequence[str]) -> Array:
    """On each expression's deviations from its mean: the largest shortfall among the variables that it rests on."""
    rests_on = [Trust.of(variants.result, [text]).measured for text in texts]
    return np.array([max((shortfalls.get(name, 1.0) for name in names), default=1.0) for names in rests_on])


def _mean(values: Array) -> float:
    finite = values[np.isfinite(values)]
    return float(finite.mean()) if finite.size else 0.0
