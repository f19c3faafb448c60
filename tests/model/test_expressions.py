import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import petrijax as pj
from petrijax.model.evaluation import Evaluator
from petrijax.model.expressions import Call, Name, Number, quote, to_text
from petrijax.model.parser import parse_expression

VALUES = {"a": 2.0, "b": 3.0, "exp": 4.0, "lambda": 5.0, "Füllstand": 6.0, "2 x": 7.0, "टंकी": 8.0}


def value_of(expression):
    return Evaluator(lambda name: VALUES[name.name]).number(expression)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2*3 - 4/8", 6.5),
        ("10 - 3 - 2", 5),
        ("12/3/2*5", 10),
        ("2**3**2", 512),
        ("-a^2", -4),
        ("2**-1*b", 1.5),
        ("1 < a <= 2 < b", 1),
        ("(a < b) + (a == 2) + (a != 2)", 2),
        ("not a > b and b > a or 0", 1),
        ("1 if a > b else 2 if b > 5 else 3", 3),
        ("min(a, b, 1) + max(a) + floor(2.7) + ceil(2.1) + abs(-1)", 9),
        ("exp(log(exp)) + sqrt(exp)", 6),
        ("lambda*Füllstand + `2 x` + टंकी", 45),
        ("1e-3*.5E3", 0.5),
        ("+".join(["a"] * 5000), 10000),
    ],
    ids=lambda item: str(item)[:30],
)
def test_value(text, value):
    assert value_of(parse_expression(text)) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a +", "found the end"),
        ("a = 1", "write =="),
        ("a && b", "write and"),
        ("(a", r"expected '\)'"),
        ("a if b", "'else'"),
        ("sqr(a)", "did you mean 'sqrt'"),
        ("exp(a, b)", "takes 1"),
        ("__import__('os')", "unknown function"),
        ("1e999", "too large"),
        ("(" * 5000 + "a" + ")" * 5000, "nested deeper"),
        ("-" * 5000 + "a", "nested deeper"),
        ("a" + "/a" * 5000, "nested deeper"),
    ],
    ids=lambda item: item[:20],
)
def test_refused(text, message):
    with pytest.raises(pj.ModelError, match=message):
        parse_expression(text)


def _calls(parts):
    binary = st.sampled_from(["+", "*", "/", "**", "<", "==", "and", "or", "min"])
    return (
        st.builds(Call, binary, st.tuples(parts, parts))
        | st.builds(Call, st.sampled_from(["neg", "not", "abs"]), st.tuples(parts))
        | st.builds(Call, st.just("if"), st.tuples(parts, parts, parts))
    )


ATOMS = st.sampled_from([Name("a"), Name("2 x"), Number(0.3), Number(-2.0)])


@given(st.recursive(ATOMS, _calls, max_leaves=12))
def test_printed_expression_keeps_its_value(expression):
    np.testing.assert_equal(value_of(parse_expression(to_text(expression))), value_of(expression))


@pytest.mark.parametrize("name", ["if", "a`b", "1st", "a b", "a->b", "x→y"])
def test_any_name_can_be_written(name):
    assert parse_expression(quote(name)) == Name(name)


def test_value_that_is_thrown_away_does_not_spoil_the_gradient():
    net = pj.loads("""
        parameters = { k = 2 }
        places = { A = 0, B = 2 }
        transitions = { t = { arcs = "A -> B", hazard = "k/A" } }
        measures = { m = "k/A if A > 0 else k*B" }
    """)

    def total(k):
        state = net.with_params(k=k).compile().at(net.marking)
        return state.rates().sum() + state.measures().sum()

    assert jax.grad(total)(2.0) == 2
