"""The chain rule along paths of many small steps."""

import numpy as np

from ..base.records import Array
from .compiler import interpreter


def chain(blocks: Array, paths: Array, totals: Array) -> None:
    """Turn each step's own Jacobian into that of its path so far, in place.

    `blocks` (steps, n, n + shared) are for the n values that enter a step, and for what all steps share. They are in
    order within each of their `paths`. `totals` has the latest result for each path.
    """
    count, n, width = blocks.shape
    paths = np.ascontiguousarray(paths, np.int64)
    if library := interpreter().result():
        assert blocks.flags.c_contiguous and totals.flags.c_contiguous and totals.shape[1:] == (n, width)
        library.chain(blocks.ctypes.data, paths.ctypes.data, totals.ctypes.data, count, n, width)
        return
    cuts = np.flatnonzero(np.diff(paths) <= 0) + 1  # no path comes twice between two of them
    for own, which in zip(np.split(blocks, cuts), np.split(paths, cuts)):
        through = own[:, :, :n] @ totals[which]
        own[:, :, :n] = 0
        own += through
        totals[which] = own
