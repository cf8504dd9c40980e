"""Evaluates one CasADi SX function on many argument sets, straight from and into NumPy arrays."""

import functools
from collections.abc import Sequence

import casadi as ca
import numpy as np

from ..base.records import Array
from .bytecode import Bytecode, translated
from .compiler import LANES, interpreter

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
        self._programs: dict[tuple[bool, ...], Bytecode | None] = {}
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
        that. The first result is (steps + 1, lanes, size), with `start` in front. The others are summed over
        the steps and the lanes.
        """
        carried = np.empty((len(sequence) + 1, *start.shape))
        carried[0] = start
        others = [np.zeros(size) for size in self._sizes[1:]]
        self._run((carried[:-1], sequence, *arguments), [carried[1:], *others])
        return [carried, *others]

    def _run(self, arguments: Sequence[Array], results: list[Array]) -> None:
        steps, lanes = results[0].shape[:2]
        if not steps * lanes:
            return
        arguments = [_rows(a, steps, lanes, size) for a, size in zip(arguments, self._sizes_in, strict=True)]
        program = self._program(tuple(array.ndim == 1 for array in arguments))
        library = interpreter().result()
        if program is None or library is None:
            return self._run_in_casadi(arguments, results)
        scalars = program.scalars([array for array in arguments if array.ndim == 1])
        work = np.zeros((program.slots + 1) * LANES)
        aligned = work.ctypes.data + -work.ctypes.data % _ALIGNMENT
        table = np.array([_layout(array) for array in (*arguments, *results)], dtype=np.int64)
        ins = table.ctypes.data
        outs = ins + table.strides[0] * len(arguments)
        code = program.code.ctypes.data, program.prologue, len(program.code)
        library.run(*code, scalars.ctypes.data, aligned, ins, outs, steps, lanes)

    def _run_in_casadi(self, arguments: Sequence[Array], results: list[Array]) -> None:
        steps, lanes = results[0].shape[:2]
        buffer, evaluate = self._mapped(lanes).buffer()
        inputs = [np.empty((lanes, size)) for size in self._sizes_in]
        for i, array in enumerate(inputs):
            if array.size:
                buffer.set_arg(i, array.data)
        outputs = [np.empty((lanes, size)) for size in self._sizes]
        for i, array in enumerate(outputs):
            if array.size:
                buffer.set_res(i, array.data)
        for step in range(steps):
            for array, argument in zip(inputs, arguments):
                array[:] = argument[step] if argument.ndim == 3 else argument
            evaluate()
            for array, result in zip(outputs, results):
                if result.ndim == 1:
                    result += array.sum(axis=0)
                else:
                    result[step] = array

    def _program(self, is_shared: tuple[bool, ...]) -> Bytecode | None:
        if is_shared not in self._programs:
            has_failed = interpreter().done() and interpreter().result() is None
            self._programs[is_shared] = None if has_failed else translated(self.function, is_shared)
        return self._programs[is_shared]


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
