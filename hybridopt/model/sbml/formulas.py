"""MathML, as libSBML holds it, into a model's expressions. Function definitions are written out."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ...base import limits
from ...base.errors import InputError, import_extra
from ...base.records import require
from .. import expressions
from ..expressions import Node

_CHAINS = {"PLUS": ("+", 0), "TIMES": ("*", 1), "LOGICAL_AND": ("and", 1), "LOGICAL_OR": ("or", 0)}
_RELATIONS = {"EQ": "==", "NEQ": "!=", "LT": "<", "LEQ": "<=", "GT": ">", "GEQ": ">="}
_CONSTANTS = {"CONSTANT_E": math.e, "CONSTANT_PI": math.pi, "CONSTANT_TRUE": 1, "CONSTANT_FALSE": 0}
_NUMBERS = ("INTEGER", "REAL", "REAL_E", "RATIONAL", "NAME_AVOGADRO")
_ARCSIN = "2*atan({0}/(1 + sqrt(1 - {0}^2)))"
_ARCSINH = "where({0} < 0, -log(sqrt({0}^2 + 1) - {0}), log({0} + sqrt({0}^2 + 1)))"
_QUOTIENT = "where(x/y < 0, ceil(x/y), floor(x/y))"
NO_VALUE = "log(-1)"  # not 0/0, which CasADi may fold to infinity
_DERIVATIVE = (
    "en.wikipedia.org/wiki/Derivative"  # marks the function that stands for rateOf before Level 3 Version 2
)
# Each in the model's own functions, of the operands x and y.
_TEMPLATES = {
    **{name: f"{name.lower()}(x)" for name in "EXP LN ABS FLOOR SIN COS TAN SINH COSH TANH".split()},
    "CEILING": "ceil(x)",
    "QUOTIENT": _QUOTIENT,
    "REM": f"x - y*{_QUOTIENT}",
    "DIVIDE": "x/y",
    "POWER": "x^y",
    "ROOT": "y^(1/x)",
    "LOG": "log(y)/log(x)",
    "LOGICAL_NOT": "not x",
    "LOGICAL_IMPLIES": "not x or y",
    "SEC": "1/cos(x)",
    "CSC": "1/sin(x)",
    "COT": "1/tan(x)",
    "SECH": "1/cosh(x)",
    "CSCH": "1/sinh(x)",
    "COTH": "1/tanh(x)",
    "ARCTAN": "atan(x)",
    "ARCCOT": "atan(1/x)",
    "ARCSIN": _ARCSIN.format("x"),
    "ARCCSC": _ARCSIN.format("(1/x)"),
    "ARCCOS": f"{math.pi / 2} - {_ARCSIN.format('x')}",
    "ARCSEC": f"{math.pi / 2} - {_ARCSIN.format('(1/x)')}",
    "ARCSINH": _ARCSINH.format("x"),
    "ARCCSCH": _ARCSINH.format("(1/x)"),
    "ARCCOSH": "log(x + sqrt(x^2 - 1))",
    "ARCSECH": "log((1 + sqrt(1 - x^2))/x)",
    "ARCTANH": "log((1 + x)/(1 - x))/2",
    "ARCCOTH": "log((x + 1)/(x - 1))/2",
}
_PAIRWISE = {"MIN": "min(x, y)", "MAX": "max(x, y)", "LOGICAL_XOR": "(x != 0) != (y != 0)"}
# These are worked out if they are of numbers alone.
_STEPWISE: dict[str, Callable[..., float]] = {
    "FLOOR": math.floor,
    "CEILING": math.ceil,
    "FACTORIAL": lambda x: math.gamma(x + 1),
    "REM": math.fmod,
    "QUOTIENT": lambda x, y: math.trunc(x / y),
}
_SPLIT = "Split the formula into assignment rules."


def number(value: float) -> Node:
    require(math.isfinite(value), f"it holds the number {value}, which a model cannot. Give a finite one.")
    return Node("number", float(value))


def filled(template: str, **operands: Node) -> Node:
    """The expression with these in place of its names."""
    return expressions.substituted(expressions.parse(template), operands)


@functools.cache
def _kinds() -> dict[int, str]:
    libsbml = import_extra("libsbml", "sbml")
    names = (name for name in dir(libsbml) if name.startswith("AST_") and "TYPECODE" not in name)
    return {getattr(libsbml, name): name.removeprefix("AST_").removeprefix("FUNCTION_") for name in names}


class Formulas:
    """`symbol` gives the name in the model of an SBML id, and `rate_of` the name of its rate of change."""

    def __init__(self, sbml: Any, symbol: Callable[[str], str], rate_of: Callable[[str], str]) -> None:
        self._functions = {function.getId(): function for function in sbml.getListOfFunctionDefinitions()}
        self._symbol = symbol
        self._rate_of = rate_of
        self._visited = 0

    def text(self, math_: Any, local: Mapping[str, str] | None = None) -> str:
        """`local` has the names of a kinetic law's own parameters, which hide the others."""
        self._visited = 0
        node = self._node(math_, {key: Node("name", name) for key, name in (local or {}).items()}, 0)
        self._count(node)
        text = expressions.write(node)
        expressions.parse(text)
        return text

    def _count(self, node: Node) -> None:
        """An operand that is used many times is held once, so this stops before it is written out."""
        waiting = [(node, 0)]
        for _ in range(limits.EXPRESSION_LENGTH):
            if not waiting:
                return
            own, depth = waiting.pop()
            limits.check(depth, 4 * limits.EXPRESSION_DEPTH, "the formula's depth", _SPLIT)
            waiting += [(term, depth + 1) for term in own.terms]
        raise InputError(f"the formula is longer than {limits.EXPRESSION_LENGTH:,} characters. {_SPLIT}")

    def _node(self, math_: Any, scope: Mapping[str, Node], depth: int) -> Node:
        self._visited += 1
        limits.check(self._visited, limits.EXPRESSION_LENGTH, "the formula's length", _SPLIT)
        limits.check(depth, 2 * limits.EXPRESSION_DEPTH, "the formula's depth", _SPLIT)
        kind = _kinds().get(math_.getType(), "UNKNOWN")
        if kind == "NAME":
            return scope.get(math_.getName()) or Node("name", self._symbol(math_.getName()))
        if kind == "NAME_TIME":
            return Node("name", "t")
        if kind in _NUMBERS or kind in _CONSTANTS:
            return number(_CONSTANTS[kind] if kind in _CONSTANTS else math_.getValue())
        require(
            kind != "DELAY",
            "it has a delay, which a model cannot hold. Approximate it by a chain of first-order states.",
        )
        terms = [self._node(child, scope, depth + 1) for child in _children(math_, kind in _CHAINS)]
        function = self._functions.get(math_.getName()) if kind == "FUNCTION" else None
        is_rate = kind == "RATE_OF" or (
            function is not None and _DERIVATIVE in function.getAnnotationString()
        )
        if kind == "FUNCTION" and not is_rate:
            return self._called(math_.getName(), terms, depth)
        if is_rate:
            require(len(terms) == 1 and terms[0].kind == "name", "rateOf takes one name. Correct it.")
            return Node("name", self._rate_of(terms[0].value))
        if kind in _STEPWISE:
            return self._worked_out(kind, terms)
        return _operation(kind, terms)

    def _called(self, name: str, arguments: Sequence[Node], depth: int) -> Node:
        function = self._functions.get(name)
        if function is None or not function.getBody():
            raise InputError(f"the function '{name}' is not defined. Define it.")
        names = [function.getArgument(i).getName() for i in range(function.getNumArguments())]
        require(len(names) == len(arguments), f"'{name}' takes {len(names)} argument(s). Correct the call.")
        return self._node(function.getBody(), dict(zip(names, arguments)), depth + 1)

    def _worked_out(self, kind: str, terms: Sequence[Node]) -> Node:
        for term in terms:
            self._count(term)
        texts = list(map(expressions.write, terms))
        if any(map(expressions.names_in, texts)):
            require(
                kind in _TEMPLATES,
                f"it uses {kind.lower()} on a variable or a parameter, which a model cannot. Write it with piecewise.",
            )
            return _operation(kind, list(terms))
        try:
            return number(_STEPWISE[kind](*(float(expressions.evaluate(text, {})) for text in texts)))
        except (ArithmeticError, TypeError, ValueError):
            raise InputError(f"{kind.lower()}({', '.join(texts)}) has no value. Correct it.") from None


def _children(math_: Any, flatten: bool) -> list[Any]:
    """libSBML nests a long sum to the left."""
    children = [math_.getChild(i) for i in range(math_.getNumChildren())]
    later: list[Any] = []
    while flatten and children and children[0].getType() == math_.getType() and children[0].getNumChildren():
        later += children[:0:-1]
        children = [children[0].getChild(i) for i in range(children[0].getNumChildren())]
    return children + later[::-1]


def _operation(kind: str, terms: list[Node]) -> Node:
    if kind in _CHAINS:
        symbol, neutral = _CHAINS[kind]
        if len(terms) < 2:
            return terms[0] if terms else number(neutral)
        return Node("chain", (symbol,) * (len(terms) - 1), tuple(terms))
    if kind.startswith("RELATIONAL_") and len(terms) > 1:
        symbol = _RELATIONS[kind.removeprefix("RELATIONAL_")]
        return Node("comparison", (symbol,) * (len(terms) - 1), tuple(terms))
    if kind == "PIECEWISE":
        result = terms[-1] if len(terms) % 2 else filled(NO_VALUE)
        for value, condition in reversed(list(zip(terms[::2], terms[1::2]))):
            result = Node("call", "where", (condition, value, result))
        return result
    if kind in _PAIRWISE and (terms or kind == "LOGICAL_XOR"):
        return functools.reduce(lambda x, y: filled(_PAIRWISE[kind], x=x, y=y), terms or [number(0)])
    if kind == "ROOT" and (len(terms) == 1 or terms[0] == number(2)):
        return Node("call", "sqrt", (terms[-1],))
    if kind == "LOG" and (len(terms) == 1 or terms[0] == number(10)):
        return Node("call", "log10", (terms[-1],))
    template = ("-x" if len(terms) == 1 else "x - y") if kind == "MINUS" else _TEMPLATES.get(kind)
    if template is None:
        raise InputError(
            f"it uses the operator '{kind.lower()}' in a way that a model cannot. Rewrite the formula."
        )
    names = sorted(expressions.names_in(template))
    require(len(names) == len(terms), f"'{kind.lower()}' takes {len(names)} argument(s). Correct it.")
    return filled(template, **dict(zip(names, terms)))
