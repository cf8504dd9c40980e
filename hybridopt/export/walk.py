"""Walks a CasADi graph into SymPy. A value that is used twice gets a name, so the result grows linearly."""

from collections import Counter
from collections.abc import Callable, Sequence

import casadi as ca
import sympy as sp
from sympy.functions.elementary.piecewise import ExprCondPair
from sympy.logic.boolalg import BooleanAtom

from ..base.errors import InputError
from ..model.expressions import operands_of

Step = tuple[sp.Symbol, sp.Expr]
_LARGEST_INTEGER = 1e6  # a larger whole number reads better with an exponent


def _choice(condition: sp.Basic, first: sp.Expr, second: sp.Expr) -> sp.Expr:
    """SymPy makes an if-then-else of a comparison with a choice in it. The formats have only and, or and not."""
    folded = ExprCondPair(first, condition).cond
    plain = folded.to_nnf(simplify=False) if folded.has(sp.ITE) else folded
    return sp.Piecewise((first, plain), (second, True), evaluate=isinstance(plain, BooleanAtom))


def is_flag(value: sp.Expr) -> bool:
    """Whether this is a condition as a number: 1 where it holds, and else 0."""
    return isinstance(value, sp.Piecewise) and [pair.expr for pair in value.args] == [1, 0]


def _held(function: Callable[..., sp.Expr]) -> Callable[..., sp.Expr]:
    """SymPy's attempts to simplify these are slow, and gain nothing."""
    return lambda *terms: function(*terms, evaluate=False)


_FUNCTIONS: dict[int, Callable[..., sp.Expr]] = {
    **{
        getattr(ca, f"OP_{name.upper()}"): _held(getattr(sp, name))
        for name in ["exp", "log", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh"]
    },
    ca.OP_FLOOR: _held(sp.floor),
    ca.OP_CEIL: _held(sp.ceiling),
    ca.OP_SQRT: sp.sqrt,
    ca.OP_FABS: _held(sp.Abs),
    ca.OP_FMIN: _held(sp.Min),
    ca.OP_FMAX: _held(sp.Max),
    ca.OP_SIGN: _held(sp.sign),  # it arises in derivatives only
}
_RELATIONS = {ca.OP_LT: sp.Lt, ca.OP_LE: sp.Le, ca.OP_EQ: sp.Eq, ca.OP_NE: sp.Ne}
_LOGIC = {ca.OP_AND: sp.And, ca.OP_OR: sp.Or, ca.OP_NOT: sp.Not}
_ARITHMETIC: dict[int, Callable[..., sp.Expr]] = {
    ca.OP_MUL: lambda a, b: a * b,
    ca.OP_DIV: lambda a, b: a / b,
    ca.OP_NEG: lambda a: -a,
    ca.OP_TWICE: lambda a: 2 * a,
    ca.OP_SQ: lambda a: a**2,
    ca.OP_INV: lambda a: 1 / a,
    ca.OP_POW: lambda a, b: a**b,
    ca.OP_CONSTPOW: lambda a, b: a**b,
}


def number(value: float) -> sp.Expr:
    if float(value).is_integer() and abs(value) < _LARGEST_INTEGER:
        return sp.Integer(int(value))
    return sp.Float(float(value))


def to_expressions(
    roots: Sequence[ca.SX], new_symbol: Callable[[], sp.Symbol] | None = None
) -> tuple[list[Step], list[sp.Expr]]:
    """The named steps, and the roots in terms of them. Without `new_symbol`, all is written out."""
    nodes, uses = _ordered(roots)
    steps: list[Step] = []
    sums: dict[int, list[sp.Expr]] = {}  # a sum's terms are gathered, and added once
    done: dict[int, sp.Expr] = {}
    conditions: dict[int, sp.Basic] = {}

    def condition(key: int) -> sp.Basic:
        return conditions[key] if key in conditions else sp.Ne(value(key), 0)

    def value(key: int) -> sp.Expr:
        if key not in done:
            done[key] = sp.Add(*sums[key])
        return done[key]

    for key, (node, operands) in nodes.items():
        operation = node.op()
        if node.is_symbolic():
            done[key] = sp.Symbol(node.name())
        elif node.is_constant():
            done[key] = number(float(node))
        elif operation in _RELATIONS or operation in _LOGIC:
            if operation in _LOGIC:
                conditions[key] = _LOGIC[operation](*map(condition, operands))
            else:
                relation = _RELATIONS[operation](*map(value, operands), evaluate=False)
                conditions[key] = relation.reversed if relation.lhs.is_number else relation
            done[key] = _choice(conditions[key], sp.S.One, sp.S.Zero)
            continue
        elif operation == ca.OP_IF_ELSE_ZERO or len(operands) == 3:
            otherwise = value(operands[2]) if len(operands) == 3 else sp.S.Zero
            done[key] = _choice(condition(operands[0]), value(operands[1]), otherwise)
        elif operation in (ca.OP_ADD, ca.OP_SUB):
            left, right = ([done[k]] if k in done else sums[k] for k in operands)
            sums[key] = left + (right if operation == ca.OP_ADD else [-term for term in right])
        elif operation in _FUNCTIONS or operation in _ARITHMETIC:
            done[key] = (_FUNCTIONS | _ARITHMETIC)[operation](*map(value, operands))
        else:
            raise InputError(f"the operation in '{str(node)[:60]}' cannot be exported.")
        if new_symbol and operands and (uses[key] > 1 or operation in _FUNCTIONS) and not value(key).is_Atom:
            steps.append((new_symbol(), value(key)))
            done[key] = steps[-1][0]
    return steps, [value(root.element_hash()) for root in roots]


def _ordered(roots: Sequence[ca.SX]) -> tuple[dict[int, tuple[ca.SX, list[int]]], Counter[int]]:
    """Each node after its operands, without recursion, since a graph may be thousands of nodes deep."""
    nodes: dict[int, tuple[ca.SX, list[int]]] = {}
    uses = Counter(root.element_hash() for root in roots)
    pending: list[tuple[ca.SX, list[ca.SX] | None]] = [(root, None) for root in reversed(roots)]
    while pending:
        node, operands = pending.pop()
        if (key := node.element_hash()) in nodes:
            continue
        if operands is None:
            operands = operands_of(node)
            pending += [(node, operands), *((operand, None) for operand in reversed(operands))]
        else:
            nodes[key] = node, [operand.element_hash() for operand in operands]
            uses.update(nodes[key][1])
    return nodes, uses
