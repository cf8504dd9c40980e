import contextlib
import math

import casadi as ca
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hybridopt as ho
from hybridopt.model.expressions import evaluate, from_casadi, names_in, parse, write

VALUES = {"S": 1.5, "I": 0.25, "E": 2.0, "N": 3.0, "gamma": 0.5}
TOKENS = [
    *VALUES,
    *"+ - * / ^ ** ( ) , . 1 2.5 1e400 exp min lambda __import__ ' [ ] measured µ ² ٣ ;".split(),
    " ",
]
VALID = st.recursive(
    st.sampled_from([*VALUES, "2.0", "0.5"]),
    lambda inner: (
        st.builds("{}{}{}".format, inner, st.sampled_from(["+", "-", "*", "/", "**", "*-"]), inner)
        | st.builds("{}({})".format, st.sampled_from(["", "-", "tanh", "abs"]), inner)
    ),
    max_leaves=8,
)


@given(st.text(max_size=30) | st.lists(st.sampled_from(TOKENS), max_size=12).map("".join))
def test_any_text_gives_a_result_or_our_own_error(text):
    with contextlib.suppress(ho.HybridoptError):
        written = write(parse(text))
        assert names_in(written) == names_in(text)


@given(VALID)
def test_values_are_pythons_also_after_a_trip_through_casadi(text):
    try:
        expected = eval(text, {"tanh": math.tanh}, dict(VALUES))  # of text that this test made
    except (ZeroDivisionError, OverflowError, TypeError):
        return
    if isinstance(expected, float) and abs(expected) < 1e12:
        again = from_casadi(evaluate(text, {name: ca.SX.sym(name) for name in VALUES}))
        for form in (text, text.replace("**", "^"), again):
            assert float(evaluate(form, VALUES)) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "unknown function"),
        ("S.real", "expected an operator"),
        ("expp(S)", "Did you mean 'exp'"),
        ("(" * 500 + "S" + ")" * 500, "depth"),
        ("S+" * 6000 + "S", "length"),
    ],
    ids=["import", "attribute", "typo", "deep", "long"],
)
def test_refusals(text, message):
    with pytest.raises(ho.InputError, match=message):
        parse(text)
