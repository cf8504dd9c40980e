"""Evaluates one CasADi SX function on many argument sets, straight from and into NumPy arrays."""

import functools
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from ..base.records import Array
from .compiler import LANES, OPERATIONS, interpreter

_DOUBLE = 8  # bytes
_ALIGNMENT = 64  # bytes, the width of the widest vector registers


class Kernel:
    """An SX function whose arguments and results are rows of nonzeros.

    It runs in vector lanes (lanes.c) where that could be compiled, else in CasADi's own interpreter.
    """

    def __init__(self, inputs: Sequence[ca.SX], outputs: Sequence[ca.SX]) -> None:
        self.function = ca.Function("kernel", list(inputs), list(outputs))
        self._sizes_in = [symbol.nnz() for symbol in inputs]
        self._sizes = [output.nnz() for output in outputs]
        self._mapped = functools.lru_cache(8)(self.function.map)

    def __call__(self, *arguments: Array) -> list[Array]:
        """Arguments are (lanes, size), or (size,) when shared. Results are (lanes, size)."""
        lanes = max((len(a) for a in arguments if a.ndim == 2), default=1)
        results = [np.empty((1, lanes, size)) for size in self._sizes]
        self._run(arguments, results)
        return [result[0] for result in results]

    def scan(self, start: Array, sequence: Array, *arguments: Array) -> list[Array]:
        """Apply the function step after step, each first result being the next first argument.

        `start` is (lanes, size), `sequence` is (steps, lanes, size) and other arguments broadcast to
        that. Results are (steps, lanes, size); the first has one more step, `start`, in front.
        """
        carried = np.empty((len(sequence) + 1, *start.shape))
        carried[0] = start
        others = [np.empty((len(sequence), len(start), size)) for size in self._sizes[1:]]
        self._run((carried[:-1], sequence, *arguments), [carried[1:], *others])
        return [carried, *others]

    def _run(self, arguments: Sequence[Array], results: list[Array]) -> None:
        steps, lanes = results[0].shape[:2]
        if not steps * lanes:
            return
        arguments = [_rows(a, steps, lanes, size) for a, size in zip(arguments, self._sizes_in, strict=True)]
        if self._program is None:
            return self._run_in_casadi(arguments, results)
        run, code, constants, slots = self._program
        work = np.zeros((slots + 1) * LANES)
        aligned = work.ctypes.data + -work.ctypes.data % _ALIGNMENT
        table = np.array([_layout(array) for array in (*arguments, *results)], dtype=np.int64)
        ins = table.ctypes.data
        outs = table.ctypes.data + table.strides[0] * len(arguments)
        run(code.ctypes.data, len(code), constants.ctypes.data, aligned, ins, outs, steps, lanes)

    def _run_in_casadi(self, arguments: Sequence[Array], results: list[Array]) -> None:
        steps, lanes = results[0].shape[:2]
        buffer, evaluate = self._mapped(lanes).buffer()
        inputs = [np.empty((lanes, size)) for size in self._sizes_in]
        for i, array in enumerate(inputs):
            if array.size:
                buffer.set_arg(i, array.data)
        for step in range(steps):
            for array, argument in zip(inputs, arguments):
                array[:] = argument[step] if argument.ndim == 3 else argument
            for i, result in enumerate(results):
                if result.size:
                    buffer.set_res(i, result[step].data)
            evaluate()

    @functools.cached_property
    def _program(self) -> tuple[Any, Array, Array, int] | None:
        if interpreter().done() and interpreter().result() is None:
            return None
        f = self.function
        code = []
        constants = list[float]()
        for k in range(f.n_instructions()):
            operation = f.instruction_id(k)
            sources = f.instruction_input(k)
            target = f.instruction_output(k)
            if operation == ca.OP_CONST:
                code.append((operation, target[0], len(constants), 0))
                constants.append(f.instruction_constant(k))
            elif operation == ca.OP_OUTPUT:
                code.append((operation, target[0], sources[0], target[1]))
            elif operation in OPERATIONS:
                code.append((operation, target[0], sources[0], sources[-1]))
            else:
                return None
        run = interpreter().result()
        return run and (run, np.array(code, dtype=np.int32), np.array(constants), f.sz_w())


def _rows(array: Array, steps: int, lanes: int, size: int) -> Array:
    """The array as the interpreter may read it: doubles, adjacent within a row, and large enough."""
    if array.shape != (steps, lanes, size)[-array.ndim :]:
        raise ValueError(f"expected shape {(steps, lanes, size)[-array.ndim :]}, got {array.shape}")
    if array.dtype != np.float64 or (size > 1 and array.strides[-1] != _DOUBLE):
        return np.ascontiguousarray(array, dtype=float)
    return array


def _layout(array: Array) -> tuple[int, int, int]:
    step, lane = (0, 0, *array.strides[:-1])[-2:]
    return array.ctypes.data, step // _DOUBLE, lane // _DOUBLE


def rowwise(matrix: ca.SX) -> ca.SX:
    """A matrix as a dense vector that NumPy can reshape to the matrix's own shape."""
    return ca.vec(ca.densify(matrix).T)
