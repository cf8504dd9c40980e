"""Parses expressions against a whitelist. Nothing here runs a user's text as code."""

import functools
import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import casadi as ca

from ..base import limits
from ..base.errors import InputError, unknown
from ..learners.base import sigmoid, softplus

_TRIGONOMETRIC = ("sin", "cos", "tan", "atan", "sinh", "cosh", "tanh")
# Each function in terms of operations that every export format has.
FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    "exp": (1, ca.exp),
    "log": (1, ca.log),
    "ln": (1, ca.log),
    "log10": (1, lambda x: ca.log(x) / math.log(10)),
    "sqrt": (1, ca.sqrt),
    "abs": (1, ca.fabs),
    "floor": (1, ca.floor),
    "ceil": (1, ca.ceil),
    **{name: (1, getattr(ca, name)) for name in _TRIGONOMETRIC},
    "sigmoid": (1, sigmoid),
    "softplus": (1, softplus),
    "min": (2, ca.fmin),
    "max": (2, ca.fmax),
    "pow": (2, operator.pow),
    "where": (3, ca.if_else),
}
ROUNDINGS = ("floor", "ceil")
SPECIAL = ("measured", "integral", "mean")  # the model and the problem give these their meaning
COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negate": operator.neg,
    "and": ca.logic_and,
    "or": ca.logic_or,
    "not": ca.logic_not,
    **COMPARISONS,
    **{name: function for name, (_, function) in FUNCTIONS.items()},
}

# How tightly each operator binds. The words are operators only where a name could not stand.
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(8)
_BINDING = {"or": _OR, "and": _AND, "+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT, "^": _POWER}
_BINDING |= dict.fromkeys(COMPARISONS, _COMPARISON)

NAME = re.compile(r"[^\W\d]\w*")
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_TOKEN = re.compile(rf"\s*(?:({_NUMBER})|({NAME.pattern})|(\*\*|[<>=!]=|\S))")
_TYPOGRAPHY = str.maketrans("−–×·", "--**")
_SPELLINGS = {"**": "^", "≤": "<=", "≥": ">=", "≠": "!="}
_LEVELS_PER_BRACKET = 4  # a CasADi graph nests at each operation, and text only at each bracket

# What other languages write for a switch.
_STEP_HINT = "Write a step as a comparison, like (t > lag), which is 0 or 1."
_CHOICE_HINT = "Write a choice as where(condition, a, b)."
_HINTS = {
    **dict.fromkeys(("step", "heaviside", "unitstep", "sign"), _STEP_HINT),
    **dict.fromkeys(("if", "if_else", "ifelse", "iif", "piecewise", "?"), _CHOICE_HINT),
    **dict.fromkeys(("&", "|", "!", "~"), "Join conditions with the words and, or and not."),
    "=": "Compare with ==, <= or >=.",
}


class Node(NamedTuple):
    """kind is "number", "name", "call", "negate", "not", "chain" or "comparison".

    The `value` of the last two holds the operators between their terms.
    """

    kind: str
    value: Any
    terms: tuple["Node", ...] = ()


ZERO = Node("number", 0.0)


@functools.lru_cache(4096)
def parse(text: str) -> Node:
    limits.check(len(text), limits.EXPRESSION_LENGTH, "the expression's length", "Split it, using [define].")
    parser = _Parser(text)
    node = parser.expression(0)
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
        message = f"cannot read '{self.text[:80]}': expected {expected}, but found {found}."
        return InputError(f"{message} {_HINTS.get(self.peek(), '')}".rstrip())

    def peek(self, ahead: int = 0) -> str:
        token = self.tokens[-1 - ahead][0].strip() if ahead < len(self.tokens) else ""
        return _SPELLINGS.get(token, token)

    def take(self, *symbols: str) -> str | None:
        symbol = self.peek()
        if symbol not in symbols:
            return None
        self.tokens.pop()
        return symbol

    def starts_atom(self, ahead: int) -> bool:
        return ahead < len(self.tokens) and self.tokens[-1 - ahead][3] in (None, "(")

    def at_negation(self) -> bool:
        """Whether the next word is the operator `not`, and no variable of that name."""
        is_operand = self.peek(1) in ("and", "or") and self.starts_atom(2)
        return self.peek() == "not" and self.starts_atom(1) and not is_operand

    def expression(self, depth: int, binding: int = _OR) -> Node:
        """Terms joined by operators that bind at least this tightly."""
        limits.check(depth, limits.EXPRESSION_DEPTH, "the expression's depth", "Split it, using [define].")
        if binding <= _NOT and self.at_negation():
            self.take("not")
            node = Node("not", None, (self.expression(depth + 1, _NOT),))
        else:
            node = self.power(depth)
        while (own := _BINDING.get(self.peek(), -1)) >= binding:
            symbols = [symbol for symbol in _BINDING if _BINDING[symbol] == own]
            terms = [node]
            between = []
            while symbol := self.take(*symbols):
                between.append(symbol)
                terms.append(self.expression(depth, own + 1))
            node = Node("comparison" if own == _COMPARISON else "chain", tuple(between), tuple(terms))
        return node

    def power(self, depth: int) -> Node:
        limits.check(depth, limits.EXPRESSION_DEPTH, "the expression's depth", "Split it, using [define].")
        if sign := self.take("+", "-"):
            operand = self.power(depth + 1)
            return Node("negate", None, (operand,)) if sign == "-" else operand
        base = self.atom(depth + 1)
        return Node("chain", ("^",), (base, self.power(depth + 1))) if self.take("^") else base

    def atom(self, depth: int) -> Node:
        if self.take("("):
            return self.closed(self.expression(depth))
        if not self.starts_atom(0):
            raise self.fault("a number, a name or '('")
        number, name, _ = self.tokens.pop().groups()
        if number:
            if not math.isfinite(float(number)):
                raise InputError(f"the number {number[:30]} is too large.")
            return Node("number", float(number))
        if not self.take("("):
            return Node("name", name)
        if name.lower() in _HINTS:
            raise InputError(f"unknown function '{name}'. {_HINTS[name.lower()]}")
        if name not in FUNCTIONS and name not in SPECIAL:
            raise unknown("function", name, FUNCTIONS)
        arguments = [self.expression(depth)]
        while self.take(","):
            arguments.append(self.expression(depth))
        call = self.closed(Node("call", name, tuple(arguments)))
        count = FUNCTIONS[name][0] if name in FUNCTIONS else 1
        if len(arguments) != count:
            raise InputError(
                f"{name}() takes {count} argument(s), but '{self.text[:80]}' gives {len(arguments)}."
            )
        return call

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


def substituted(node: Node, values: Mapping[str, Node]) -> Node:
    """With these in place of their names. `measured(X)` reads the data and not X, so it stays."""
    if node.kind == "name":
        return values.get(node.value, node)
    if node.kind == "call" and node.value == "measured":
        return node
    return node._replace(terms=tuple(substituted(term, values) for term in node.terms))


class Arithmetic:
    """What the operations mean. These are the equations as written; a subclass may guard or record them."""

    def apply(self, operation: str, operands: Sequence[ca.SX], node: Node) -> ca.SX:
        """One operator or function. The last terms of `node` are what its last operands were made from."""
        return _OPERATIONS[operation](*operands)


PLAIN = Arithmetic()


def evaluate(text: str, values: Mapping[str, Any], arithmetic: Arithmetic = PLAIN) -> ca.SX:
    """The expression as a CasADi graph of `values`."""

    def value(node: Node) -> ca.SX:
        if node.kind == "name":
            return ca.SX(math.pi if node.value == "pi" and "pi" not in values else values[node.value])
        if node.kind == "number":
            return ca.SX(node.value)
        terms = list(map(value, _operands(node)))
        if node.kind == "comparison":
            links = []
            for i, symbol in enumerate(node.value):
                link = Node("comparison", (symbol,), node.terms[i : i + 2])
                links.append(arithmetic.apply(symbol, terms[i : i + 2], link))
            return functools.reduce(ca.logic_and, links)
        if node.kind == "chain":
            result = terms[0]
            for i, symbol in enumerate(node.value, 1):
                so_far = Node("chain", node.value[:i], node.terms[: i + 1])
                result = arithmetic.apply(symbol, [result, terms[i]], so_far)
            return result
        return arithmetic.apply(node.value if node.kind == "call" else node.kind, terms, node)

    return value(_named(text))


def _operands(node: Node) -> Sequence[Node]:
    """A node's terms, with a comparison in place of any number that stands for a condition."""
    if node.kind == "call" and node.value == "where":
        return [_condition(node.terms[0]), *node.terms[1:]]
    return list(map(_condition, node.terms)) if _binding(node) <= _NOT else node.terms


def _condition(node: Node) -> Node:
    return node if _binding(node) <= _COMPARISON else Node("comparison", ("!=",), (node, ZERO))


def _binding(node: Node) -> int:
    if node.kind in ("chain", "comparison"):
        return _BINDING[node.value[0]]
    if node.kind == "negate" or (node.kind == "number" and math.copysign(1, node.value) < 0):
        return _SUM
    return _NOT if node.kind == "not" else _ATOM


def write(node: Node, binding: int = _OR) -> str:
    """Text that parses to the same value, with only the brackets that it needs."""
    own = _binding(node)
    if node.kind == "call":
        text = f"{node.value}({', '.join(map(write, node.terms))})"
    elif node.kind == "name":
        text = node.value
    elif node.kind == "number":
        text = repr(node.value).removesuffix(".0")
    elif node.kind == "negate":
        text = "-" + write(node.terms[0], _PRODUCT)
    elif node.kind == "not":
        operand = write(node.terms[0], _ATOM)
        text = f"not ({operand})" if operand in ("and", "or") else f"not {operand}"
    else:
        text = write(node.terms[0], own + 1 if own in (_POWER, _COMPARISON) else own)
        for symbol, term in zip(node.value, node.terms[1:]):
            text += (f" {symbol} " if own <= _SUM else symbol) + write(term, own + 1)
    return f"({text})" if own < binding else text


_CALLS = {
    getattr(ca, f"OP_{name.upper()}"): name for name in ("exp", "log", "sqrt", *_TRIGONOMETRIC, *ROUNDINGS)
}
_CALLS |= {ca.OP_FABS: "abs", ca.OP_FMIN: "min", ca.OP_FMAX: "max"}
_SYMBOLS = {
    ca.OP_ADD: "+",
    ca.OP_SUB: "-",
    ca.OP_MUL: "*",
    ca.OP_DIV: "/",
    ca.OP_POW: "^",
    ca.OP_CONSTPOW: "^",
    ca.OP_LT: "<",
    ca.OP_LE: "<=",
    ca.OP_EQ: "==",
    ca.OP_NE: "!=",
    ca.OP_AND: "and",
    ca.OP_OR: "or",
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
    if operation == ca.OP_NOT:
        return Node("not", None, tuple(terms))
    if operation == ca.OP_IF_ELSE_ZERO or len(terms) == 3:
        return Node("call", "where", (*terms, ZERO)[:3])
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
    if symbol in COMPARISONS:
        if left.kind == "number":  # CasADi keeps `t > 5` as `5 < t`
            return Node("comparison", (symbol.replace("<", ">"),), (right, left))
        return Node("comparison", (symbol,), (left, right))
    if left.kind == "chain" and symbol != "^" and _binding(left) == _BINDING[symbol]:
        return Node("chain", (*left.value, symbol), (*left.terms, right))
    return Node("chain", (symbol,), (left, right))


def operands_of(symbolic: ca.SX) -> list[ca.SX]:
    """Those of one operation. A choice, which CasADi keeps as the sum of its halves, has three."""
    operands = [symbolic.dep(i) for i in range(symbolic.n_dep())]
    if symbolic.is_op(ca.OP_ADD) and all(half.is_op(ca.OP_IF_ELSE_ZERO) for half in operands):
        for first, second in (operands, operands[::-1]):
            if second.dep(0).is_op(ca.OP_NOT) and ca.is_equal(second.dep(0).dep(0), first.dep(0)):
                return [first.dep(0), first.dep(1), second.dep(1)]
    return operands


def from_casadi(symbolic: ca.SX) -> str:
    """The text of a scalar CasADi expression."""
    visited = 0
    remedy = "Split it, using define()."

    def convert(part: ca.SX, depth: int) -> Node:
        nonlocal visited
        visited += 1
        limits.check(visited, limits.EXPRESSION_LENGTH, "the expression's length", remedy)
        limits.check(depth, _LEVELS_PER_BRACKET * limits.EXPRESSION_DEPTH, "the expression's depth", remedy)
        return node_of(part, [convert(operand, depth + 1) for operand in operands_of(part)])

    if symbolic.numel() != 1:
        raise InputError(f"expected one expression, but got a {symbolic.size1()}x{symbolic.size2()} matrix.")
    return write(convert(ca.densify(symbolic), 0))
