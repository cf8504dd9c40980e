"""Translates a CasADi SX function into the instructions that lanes.c runs.

CasADi loads, multiplies and adds one number at a time. Here a chain of sums and products becomes one instruction,
whose running total stays in the processor's registers. A layer of a network is then a matrix product, row by row.
What all lanes share, such as the weights, is read as a scalar from one table. The terms keep their order, so the
results are CasADi's to the last bit.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..base.records import Array
from .compiler import OPERATIONS, PRODUCT, SCALED, SUM

_Instruction = tuple[int, int, int, int]  # the operation, its result and two operands
_Term = tuple[int, int, int]  # a sign, and the two values that it multiplies

# A value is the number of the instruction that makes it. A scalar is negative: ~ its place in the table.
_ONE = ~0
_TWO = ~1


class Bytecode(NamedTuple):
    """The table of scalars is the shared arguments' values, after 1 and 2 and before the `constants`."""

    code: Array
    prologue: int  # instructions that run once: they spread scalars over the lanes
    slots: int
    constants: Array

    def scalars(self, shared: Sequence[Array]) -> Array:
        return np.concatenate([(1.0, 2.0), *shared, self.constants])


def translated(function: ca.Function, is_shared: Sequence[bool]) -> Bytecode | None:
    """None if the function has an operation that lanes.c lacks."""
    instructions, constants = _single_assignments(function, is_shared)
    if any(operation not in OPERATIONS for operation, *_ in instructions):
        return None
    return Bytecode(*_allocated(_fused(instructions)), np.array(constants))


def _single_assignments(
    function: ca.Function, is_shared: Sequence[bool]
) -> tuple[list[_Instruction], list[float]]:
    """Each is its operation, the number of its operands, and the operands; an output has its place instead."""
    places = np.cumsum([2, *(function.nnz_in(i) * shared for i, shared in enumerate(is_shared))]).tolist()
    instructions: list[_Instruction] = []
    constants: list[float] = []
    held = [0] * function.sz_w()  # the value in each of CasADi's slots
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        target = function.instruction_output(k)
        if operation == ca.OP_CONST:
            held[target[0]] = ~(places[-1] + len(constants))
            constants.append(function.instruction_constant(k))
            continue
        sources = function.instruction_input(k)
        if operation == ca.OP_OUTPUT:
            instructions.append((operation, target[0], held[sources[0]], target[1]))
        elif operation == ca.OP_INPUT and is_shared[sources[0]]:
            held[target[0]] = ~(places[sources[0]] + sources[1])
        else:
            a, b = sources if operation == ca.OP_INPUT else (held[sources[0]], held[sources[-1]])
            held[target[0]] = len(instructions)
            instructions.append((operation, len(sources), a, b))
    return instructions, constants


def _operands(instruction: _Instruction) -> tuple[int, ...]:
    operation, count, a, b = instruction
    if operation == ca.OP_INPUT:
        return ()
    return (a,) if operation == ca.OP_OUTPUT or count == 1 else (a, b)


def _fused(instructions: Sequence[_Instruction]) -> dict[int, _Instruction | list[_Term]]:
    """By the value that each makes. A sum takes in the products, and the one sum, that nothing else uses."""
    uses = Counter(value for instruction in instructions for value in _operands(instruction))
    program: dict[int, _Instruction | list[_Term]] = {}

    def length(value: int) -> int:
        found = program.get(value)
        return len(found) if uses[value] == 1 and isinstance(found, list) else 0

    def terms(value: int, most: int) -> list[_Term]:
        found = program.pop(value) if 0 < length(value) <= most else None
        return found if isinstance(found, list) else [(1, value, _ONE)]

    for value, instruction in enumerate(instructions):
        operation, _, a, b = instruction
        if operation in (ca.OP_MUL, ca.OP_SQ):
            program[value] = [(1, a, b)]
        elif operation == ca.OP_TWICE:
            program[value] = [(1, a, _TWO)]
        elif operation == ca.OP_NEG:
            program[value] = [(-sign, x, y) for sign, x, y in terms(a, 1)]
        elif operation in (ca.OP_ADD, ca.OP_SUB):
            if operation == ca.OP_ADD and length(b) > length(a):
                a, b = b, a
            chain = terms(a, len(instructions))
            sign, x, y = terms(b, 1)[0]
            chain.append((sign if operation == ca.OP_ADD else -sign, x, y))
            program[value] = chain
        else:
            program[value] = instruction
    return program


def _allocated(program: dict[int, _Instruction | list[_Term]]) -> tuple[Array, int, int]:
    """The code, the prologue's length and the number of slots. A slot is used again after its value's last use."""
    reads = {value: _vectors(entry) for value, entry in program.items()}
    last_reader = {read: value for value, own in reads.items() for read in own}
    spread = [value for value in last_reader if value < 0]
    slot = {value: k for k, value in enumerate(spread)}
    code = [(ca.OP_CONST, k, ~value, 0) for value, k in slot.items()]
    slots = len(spread)
    free: list[int] = []
    for value, entry in program.items():
        free += [slot[read] for read in reads[value] if read >= 0 and last_reader[read] == value]
        if entry[0] == ca.OP_OUTPUT and not isinstance(entry, list):
            code.append((entry[0], entry[1], slot[entry[2]], entry[3]))
            continue
        if not free:
            free.append(slots)
            slots += 1
        slot[value] = free.pop()
        if isinstance(entry, list):
            code.append((SUM, slot[value], len(entry), 0))
            for sign, x, y in entry:
                x, y = (x, y) if x > y else (y, x)
                code.append((SCALED, sign, slot[x], ~y) if y < 0 else (PRODUCT, sign, slot[x], slot[y]))
        elif entry[0] == ca.OP_INPUT:
            code.append((entry[0], slot[value], entry[2], entry[3]))
        else:
            code.append((entry[0], slot[value], slot[entry[2]], slot[entry[3]]))
    return np.array(code, dtype=np.int32), len(spread), slots


def _vectors(entry: _Instruction | list[_Term]) -> set[int]:
    """The values that it reads from slots."""
    if not isinstance(entry, list):
        return set(_operands(entry))
    return {value for _, x, y in entry for value in ((x, y) if x >= 0 and y >= 0 else (max(x, y),))}
