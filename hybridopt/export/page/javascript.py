"""Prints a CasADi graph as a JavaScript function."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import casadi as ca

from ...base.errors import InputError

_LONGEST = 200  # characters of a value that is used once, beyond which it gets a statement of its own
_PART = 8_000  # characters of statements in one function, since browsers do not optimise a long one
_MATH = "exp log sqrt sin cos tan asin acos atan sinh cosh tanh asinh log1p expm1 sign floor ceil".split()
_FORMS = {
    **{getattr(ca, f"OP_{name.upper()}"): f"Math.{name}({{0}})" for name in _MATH},
    ca.OP_ASSIGN: "{0}",
    ca.OP_ADD: "({0}+{1})",
    ca.OP_SUB: "({0}-{1})",
    ca.OP_MUL: "({0}*{1})",
    ca.OP_DIV: "({0}/{1})",
    ca.OP_NEG: "(-{0})",
    ca.OP_TWICE: "(2*{0})",
    ca.OP_INV: "(1/{0})",
    ca.OP_SQ: "square({0})",
    ca.OP_FABS: "Math.abs({0})",
    ca.OP_POW: "Math.pow({0},{1})",
    ca.OP_CONSTPOW: "Math.pow({0},{1})",
    ca.OP_FMIN: "fmin({0},{1})",
    ca.OP_FMAX: "fmax({0},{1})",
    ca.OP_LT: "({0}<{1}?1:0)",
    ca.OP_LE: "({0}<={1}?1:0)",
    ca.OP_EQ: "({0}=={1}?1:0)",
    ca.OP_NE: "({0}!={1}?1:0)",
    ca.OP_NOT: "({0}==0?1:0)",
    ca.OP_AND: "({0}!=0&&{1}!=0?1:0)",
    ca.OP_OR: "({0}!=0||{1}!=0?1:0)",
    ca.OP_IF_ELSE_ZERO: "({0}!=0?{1}:0)",
}
# As in C, and unlike Math.min, a NaN gives way to the other operand.
PRELUDE = "const square=a=>a*a,fmin=(a,b)=>a<b||b!=b?a:b,fmax=(a,b)=>a>b||b!=b?a:b;"


def function(arguments: Mapping[str, ca.SX], values: ca.SX) -> str:
    """It takes an array for each argument, and returns the values in a new one. It needs the `PRELUDE`."""
    graph = ca.Function("f", list(arguments.values()), [ca.densify(values)])
    statements = list(_statements(graph, list(arguments)))
    parts = [""]
    for statement in statements:
        if len(parts[-1]) > _PART:
            parts.append("")
        parts[-1] += statement
    names = ",".join(arguments)
    bodies = ",\n".join(f"({names},w,out)=>{{{part}}}" for part in parts)
    return (
        f"((w,parts)=>({names})=>{{const out=new Array({values.numel()}).fill(NaN);"
        f"for(const part of parts)part({names},w,out);return out}})"
        f"(new Float64Array({len(statements)}),[{bodies}])"
    )


def literal(value: object) -> str:
    """No text in it can end the script that it stands in."""
    return json.dumps(value, separators=(",", ":"), default=lambda own: own.tolist()).replace("<", "\\u003c")


def _statements(graph: ca.Function, names: Sequence[str]) -> Iterator[str]:
    """A value that is used twice is kept in the array `w`."""
    writer: dict[int, int] = {}  # the instruction that last filled each of CasADi's registers
    operands = []
    operations = [graph.instruction_id(k) for k in range(graph.n_instructions())]
    for k, operation in enumerate(operations):
        is_leaf = operation in (ca.OP_CONST, ca.OP_INPUT)
        operands.append([] if is_leaf else [writer[place] for place in graph.instruction_input(k)])
        if operation != ca.OP_OUTPUT:
            writer[graph.instruction_output(k)[0]] = k
    uses = Counter(operand for own in operands for operand in own)
    texts: dict[int, str] = {}
    kept = 0
    for k, operation in enumerate(operations):
        terms = [texts[operand] for operand in operands[k]]
        if operation == ca.OP_CONST:
            number = literal(graph.instruction_constant(k))
            texts[k] = f"({number})" if number.startswith("-") else number
        elif operation == ca.OP_INPUT:
            argument, entry = graph.instruction_input(k)
            texts[k] = f"{names[argument]}[{entry}]"
        elif operation == ca.OP_OUTPUT:
            yield f"out[{graph.instruction_output(k)[1]}]={terms[0]};"
        elif operation in _FORMS:
            texts[k] = _FORMS[operation].format(*terms)
            if uses[k] > 1 or len(texts[k]) > _LONGEST:
                yield f"w[{kept}]={texts[k]};"
                texts[k] = f"w[{kept}]"
                kept += 1
        else:
            name = next(own for own in dir(ca) if own.startswith("OP_") and getattr(ca, own) == operation)
            raise InputError(
                f"a page cannot hold the operation '{name[3:].lower()}'. Write the model without it."
            )
