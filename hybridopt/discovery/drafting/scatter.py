"""A variable's noise, from how far its readings scatter about a smooth course.

Four readings in a row have one combination that is zero on any parabola: their third divided difference. Scaled
to unit length, it has the sd of a single reading. Sparse samples of a bending course add to it, so the estimate
errs on the high side, and a heavy-tailed likelihood keeps the sharpest bends from counting.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...base.records import Array
from ..process import rounded
from .survey import Column

_ABSOLUTE = np.geomspace(0.005, 0.1, 14)  # of the upper readings; no assay is surer or, if of use, less sure
_RELATIVE = np.geomspace(0.02, 0.15, 10)
_USUAL = (0.02, 0.05)  # where there are too few readings to tell
_FEWEST = 6
_FREEDOM = 3  # of Student's t


def noise_of(column: Column) -> tuple[float, float]:
    """Its `sd` and `relative_sd`."""
    size = float(np.quantile(np.abs(column.values[column.values != 0]), 0.9))
    parts = [_differences(time, values) for time, values in column.courses.values()]
    errors, levels = np.concatenate(parts).T
    if len(errors) < _FEWEST:
        return rounded(_USUAL[0] * size), _USUAL[1]
    sd = size * _ABSOLUTE[:, None, None] + _RELATIVE[:, None] * levels
    cost = np.sum(np.log(sd) + (_FREEDOM + 1) / 2 * np.log1p((errors / sd) ** 2 / _FREEDOM), axis=-1)
    absolute, relative = np.unravel_index(cost.argmin(), cost.shape)
    return rounded(float(size * _ABSOLUTE[absolute])), round(float(_RELATIVE[relative]), 2)


def _differences(time: Array, values: Array) -> Array:
    """A row for each four times in a row: the scaled difference, and the level at which it was taken."""
    time, first = np.unique(time, return_index=True)
    if len(time) < 4:
        return np.zeros((0, 2))
    times = sliding_window_view(time / np.ptp(time), 4)
    readings = sliding_window_view(values[first], 4)
    weights = 1 / np.prod(times[:, :, None] - times[:, None, :] + np.eye(4), axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    found = np.c_[np.sum(weights * readings, axis=1), np.sqrt(np.sum((weights * readings) ** 2, axis=1))]
    return found[np.ptp(readings, axis=1) > 0]
