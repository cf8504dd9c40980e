"""Parses expressions against a whitelist. Nothing here runs a user's text as code."""

import functools
import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import casadi as ca

from ..base import limits
from ..base.errors import InputError, unknown
from ..learners.base import sigmoid, softplus

# Each function in terms of operations that every export format has.
FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    "exp": (1, ca.exp),
    "log": (1, ca.log),
    "ln": (1, ca.log),
    "log10": (1, lambda x: ca.log(x) / math.log(10)),
    "sqrt": (1, ca.sqrt),
    "abs": (1, ca.fabs),
    "sin": (1, ca.sin),
    "cos": (1, ca.cos),
    "tan": (1, ca.tan),
    "atan": (1, ca.atan),
    "sinh": (1, ca.sinh),
    "cosh": (1, ca.cosh),
    "tanh": (1, ca.tanh),
    "sigmoid": (1, sigmoid),
    "softplus": (1, softplus),
    "min": (2, ca.fmin),
    "max": (2, ca.fmax),
    "pow": (2, operator.pow),
}
SPECIAL = ("measured", "integral")  # the model and the problem give these their meaning
_OPERATORS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
}
NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(rf"\s*(?:((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|({NAME.pattern})|(\*\*|\S))")
_TYPOGRAPHY = str.maketrans("−–×·", "--**")
_LEVELS_PER_BRACKET = 4  # a CasADi graph nests at each operation, and text only at each bracket


class Node(NamedTuple):
    """kind is "number", "name", "call", "negate" or "chain", whose `value` holds the operators between terms."""

    kind: str
    value: Any
    terms: tuple["Node", ...] = ()


@functools.lru_cache(4096)
def parse(text: str) -> Node:
    limits.check(len(text), limits.EXPRESSION_LENGTH, "the expression's length", "Split it, using [define].")
    parser = _Parser(text)
    node = parser.sum(0)
    if parser.tokens:
        raise parser.fault("an operator")
    return node


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = list(_TOKEN.finditer(text.translate(_TYPOGRAPHY).rstrip()))[::-1]

    def fault(self, expected: str) -> InputError:
        found = "the end"
        if self.tokens:
            found = f"'{self.tokens[-1][0].strip()[:30]}' at position {self.tokens[-1].end()}"
        return InputError(f"cannot read '{self.text[:80]}': expected {expected}, but found {found}.")

    def take(self, *symbols: str) -> str | None:
        return self.tokens.pop()[3] if self.tokens and self.tokens[-1][3] in symbols else None

    def chain(self, symbols: str, term: Callable[[int], Node], depth: int) -> Node:
        terms = [term(depth)]
        between = ""
        while symbol := self.take(*symbols):
            between += symbol
            terms.append(term(depth))
        return Node("chain", between, tuple(terms)) if between else terms[0]

    def sum(self, depth: int) -> Node:
        return self.chain("+-", self.product, depth)

    def product(self, depth: int) -> Node:
        return self.chain("*/", self.power, depth)

    def power(self, depth: int) -> Node:
        limits.check(depth, limits.EXPRESSION_DEPTH, "the expression's depth", "Split it, using [define].")
        if sign := self.take("+", "-"):
            operand = self.power(depth + 1)
            return Node("negate", None, (operand,)) if sign == "-" else operand
        base = self.atom(depth + 1)
        return Node("chain", "^", (base, self.power(depth + 1))) if self.take("^", "**") else base

    def atom(self, depth: int) -> Node:
        if self.take("("):
            return self.closed(self.sum(depth))
        if not self.tokens or self.tokens[-1][3]:
            raise self.fault("a number, a name or '('")
        number, name, _ = self.tokens.pop().groups()
        if number:
            if not math.isfinite(float(number)):
                raise InputError(f"the number {number[:30]} is too large.")
            return Node("number", float(number))
        if not self.take("("):
            return Node("name", name)
        if name not in FUNCTIONS and name not in SPECIAL:
            raise unknown("function", name, FUNCTIONS)
        arguments = [self.sum(depth)]
        while self.take(","):
            arguments.append(self.sum(depth))
        count = FUNCTIONS[name][0] if name in FUNCTIONS else 1
        if len(arguments) != count:
            raise InputError(
                f"{name}() takes {count} argument(s), but '{self.text[:80]}' gives {len(arguments)}."
            )
        return self.closed(Node("call", name, tuple(arguments)))

    def closed(self, node: Node) -> Node:
        if not self.take(")"):
            raise self.fault("an operator or ')'")
        return node


def walk(node: Node) -> Iterator[Node]:
    yield node
    for term in node.terms:
        yield from walk(term)


def names_in(text: str) -> list[str]:
    """The names that an expression reads. `measured(X)` counts as one name, and not as X."""
    return list(dict.fromkeys(node.value for node in walk(_named(text)) if node.kind == "name"))


@functools.lru_cache(4096)
def _named(text: str) -> Node:
    return replace_calls(parse(text), SPECIAL, lambda call: Node("name", write(call)))


def replace_calls(node: Node, functions: tuple[str, ...], replacement: Callable[[Node], Node]) -> Node:
    if node.kind == "call" and node.value in functions:
        return replacement(node)
    return node._replace(terms=tuple(replace_calls(term, functions, replacement) for term in node.terms))


def evaluate(text: str, values: Mapping[str, Any]) -> ca.SX:
    """The expression as a CasADi graph of `values`."""

    def value(node: Node) -> ca.SX:
        terms = [value(term) for term in node.terms]
        if node.kind == "name":
            return ca.SX(math.pi if node.value == "pi" and "pi" not in values else values[node.value])
        if node.kind == "call":
            return FUNCTIONS[node.value][1](*terms)
        if node.kind == "chain":
            result = terms[0]
            for symbol, term in zip(node.value, terms[1:]):
                result = _OPERATORS[symbol](result, term)
            return result
        return -terms[0] if node.kind == "negate" else ca.SX(node.value)

    return value(_named(text))


def write(node: Node, binding: int = 0) -> str:
    """Text that parses to the same value, with only the brackets that it needs."""
    if node.kind == "call":
        return f"{node.value}({', '.join(map(write, node.terms))})"
    if node.kind == "name":
        return node.value
    if node.kind == "number":
        text = repr(node.value).removesuffix(".0")
        own = 1 if math.copysign(1, node.value) < 0 else 4
    elif node.kind == "negate":
        text = "-" + write(node.terms[0], 2)
        own = 1
    else:
        own = {"+": 1, "-": 1, "*": 2, "/": 2, "^": 3}[node.value[0]]
        text = write(node.terms[0], 4 if own == 3 else own)
        for symbol, term in zip(node.value, node.terms[1:]):
            text += (f" {symbol} " if own == 1 else symbol) + write(term, own + 1)
    return f"({text})" if own < binding else text


_CALLS = {
    ca.OP_EXP: "exp",
    ca.OP_LOG: "log",
    ca.OP_SQRT: "sqrt",
    ca.OP_SIN: "sin",
    ca.OP_COS: "cos",
    ca.OP_TAN: "tan",
    ca.OP_ATAN: "atan",
    ca.OP_SINH: "sinh",
    ca.OP_COSH: "cosh",
    ca.OP_TANH: "tanh",
    ca.OP_FABS: "abs",
    ca.OP_FMIN: "min",
    ca.OP_FMAX: "max",
}
_SYMBOLS = {
    ca.OP_ADD: "+",
    ca.OP_SUB: "-",
    ca.OP_MUL: "*",
    ca.OP_DIV: "/",
    ca.OP_POW: "^",
    ca.OP_CONSTPOW: "^",
}


def node_of(symbolic: ca.SX, terms: list[Node]) -> Node:
    """One operation of a CasADi graph, given its operands."""
    operation = symbolic.op()
    one = Node("number", 1.0)
    two = Node("number", 2.0)
    if symbolic.is_symbolic():
        return Node("name", symbolic.name())
    if symbolic.is_constant():
        return Node("number", float(symbolic))
    if operation in _CALLS:
        return Node("call", _CALLS[operation], tuple(terms))
    if operation == ca.OP_NEG:
        return Node("negate", None, tuple(terms))
    shorthands = {
        ca.OP_SQ: ("^", terms[0], two),
        ca.OP_TWICE: ("*", two, terms[0]),
        ca.OP_INV: ("/", one, terms[0]),
    }
    if operation not in _SYMBOLS and operation not in shorthands:
        raise InputError(
            f"'{str(symbolic)[:60]}' uses an operation that a model cannot hold. Use {', '.join(FUNCTIONS)}."
        )
    symbol, left, right = shorthands.get(operation) or (_SYMBOLS[operation], terms[0], terms[1])
    if left.kind == "chain" and any(symbol in group and left.value[0] in group for group in ("+-", "*/")):
        return Node("chain", left.value + symbol, (*left.terms, right))
    return Node("chain", symbol, (left, right))


def from_casadi(symbolic: ca.SX) -> str:
    """The text of a scalar CasADi expression."""
    visited = 0
    remedy = "Split it, using define()."

    def convert(part: ca.SX, depth: int) -> Node:
        nonlocal visited
        visited += 1
        limits.check(visited, limits.EXPRESSION_LENGTH, "the expression's length", remedy)
        limits.check(depth, _LEVELS_PER_BRACKET * limits.EXPRESSION_DEPTH, "the expression's depth", remedy)
        return node_of(part, [convert(part.dep(i), depth + 1) for i in range(part.n_dep())])

    if symbolic.numel() != 1:
        raise InputError(f"expected one expression, but got a {symbolic.size1()}x{symbolic.size2()} matrix.")
    return write(convert(ca.densify(symbolic), 0))
