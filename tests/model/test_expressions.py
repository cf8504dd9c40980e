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
    *"< <= == != and or not where".split(),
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
        ("step(t - 1)", r"like \(t > lag\)"),
        ("IF(t > 1, 1, 0)", r"where\(condition"),
        ("S > 1 && I > 1", "the words and, or"),
        ("S = 1", "Compare with =="),
        ("not " * 500 + "S", "depth"),
        ("(" * 500 + "S" + ")" * 500, "depth"),
        ("S+" * 6000 + "S", "length"),
    ],
    ids=["import", "attribute", "typo", "step", "if", "ampersand", "assignment", "negations", "deep", "long"],
)
def test_refusals(text, message):
    with pytest.raises(ho.InputError, match=message):
        parse(text)


CONDITIONS = st.recursive(
    st.lists(st.sampled_from(["S", "I", "1.5", "(-E)", "N - E"]), min_size=2, max_size=3).flatmap(
        lambda terms: st.sampled_from([" < ", " <= ", " > ", " >= ", " == ", " != "]).map(
            lambda s: s.join(terms)
        )
    ),
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from(["and", "or"]), inner)
        | st.builds(
            str.format, st.sampled_from(["not {}", "({})", "2*({}) > 1", "where({}, S, I) > 1"]), inner
        )
    ),
    max_leaves=5,
)


@given(CONDITIONS)
def test_conditions_are_pythons_also_after_a_trip_through_casadi(text):
    expected = eval(
        text, {"where": lambda c, a, b: a if c else b}, dict(VALUES)
    )  # of text that this test made
    again = from_casadi(evaluate(text, {name: ca.SX.sym(name) for name in VALUES}))
    for form in (text, text.replace("<=", "≤").replace(">=", "≥"), write(parse(text)), again):
        assert float(evaluate(form, VALUES)) == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("not - and*or + where", -1),
        ("not", 1),
        ("and and or", 1),
        ("not (-not)", 0),
        ("not or 0", 1),
        ("not (or)", 0),
    ],
)
def test_the_words_are_still_names_where_a_name_can_stand(text, expected):
    for form in (text, write(parse(text))):
        assert float(evaluate(form, {"not": 1, "and": 2, "or": 3, "where": 4})) == expected


def test_the_builder_takes_casadis_conditions():
    b = ho.ModelBuilder()
    y = b.state("y", 0)
    b.ode(y, ca.if_else(ca.logic_and(b.t > 1, y <= 2), y, 3) * (b.t != y))
    assert b.build().states["y"].ode == "where(t > 1 and y <= 2, y, 3)*(t != y)"
