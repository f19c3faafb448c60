import jax
import jax.numpy as jnp
import numpy as np
import pytest

from petrijax.model.evaluation import Evaluator
from petrijax.model.expressions import COMPARISONS, Call, Name, Number, to_text, walk
from petrijax.model.intervals import Interval, enclose
from petrijax.model.parser import parse_expression

ARITIES = dict.fromkeys(["neg", "not", "floor", "ceil", "abs", "exp", "log", "sqrt"], 1)
ARITIES |= dict.fromkeys(["sin", "cos", "tan", "tanh"], 1)
ARITIES |= dict.fromkeys(["/", "**", "mod", "and", "or", *COMPARISONS], 2)
ARITIES |= dict.fromkeys(["+", "*", "min", "max", "if"], 3)
LEAVES = [*map(Name, "xxyyp"), *map(Number, [0.0, 0.5, 1.0, 2.0, 3.0, 7.0, -1.0, -2.0])]


def random_expression(rng, depth):
    if depth == 0:
        return LEAVES[rng.integers(len(LEAVES))]
    op = str(rng.choice(list(ARITIES)))
    return Call(op, tuple(random_expression(rng, rng.integers(depth)) for _ in range(ARITIES[op])))


def over(text, low, high):
    return enclose(parse_expression(text), lambda _: Interval(float(low), float(high)))


def test_every_value_lies_within_the_bounds():
    rng = np.random.default_rng(0)
    # Halves make ties, zeros, single points and whole exponents common.
    ends = np.sort(rng.integers(-6, 7, (2, 2, 100)) / 2, axis=1)
    shares = rng.choice([0, 0.25, 0.5, 1, *rng.random(4)], (2, 30, 1))
    fixed = {"p": rng.integers(-4, 7, 100) / 2}
    boxes = fixed | {name: Interval(*each) for name, each in zip("xy", ends, strict=True)}
    inside = ends[:, :1] + shares * np.diff(ends, axis=1)
    evaluator = Evaluator(lambda name: (fixed | {"x": inside[0], "y": inside[1]})[name.name])
    checked = 0
    for _ in range(1500):
        expression = random_expression(rng, 4)
        low, high, hidden = enclose(expression, lambda name: boxes[name.name])
        is_defined = np.ones((30, 100), bool)
        for part in walk(expression):
            is_defined &= np.isfinite(evaluator.number(part))
        value = np.where(is_defined, evaluator.number(expression), 0)
        slack = 1e-12 * abs(value)
        is_within = (low <= value + slack) & (value - slack <= high) & (hidden >= 0)
        assert is_within[is_defined].all(), to_text(expression)
        checked += is_defined.sum()
    assert checked > 3e6


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("3 - 2*x", (-1, 5, 0)),
        ("x^2", (0, 4, 0)),
        ("x - x", (-3, 3, 0)),
        ("1/(x + 2)", (0.25, 1, 0)),
        ("1/x", (-np.inf, np.inf, np.inf)),
        ("x^5", (-1, 32, 33)),
        ("sqrt(2*x)", (0, 2, 2)),
        ("10 if 0 < x < 1 else 4", (4, 10, 6)),
        ("log(x - 5) if x > 5 else x", (-1, 2, 0)),
        ("min(x, 3) + (x < 3 or x == 0)", (0, 3, 0)),
    ],
)
def test_bounds_are_tight(text, expected):
    assert over(text, -1, 2) == pytest.approx(expected)


@pytest.mark.parametrize(
    "pulse",
    [
        "exp(-(x - 100)^2)",
        "2^(-(x - 100)^2)",
        "1/(1 + (x - 100)^8)",
        "max(0, 1 - abs(x - 100))",
        "1/(1 + exp(50*(99 - x))) - 1/(1 + exp(50*(101 - x)))",
        "floor(x) == 100",
    ],
)
def test_a_pulse_on_a_slope_is_hidden_only_from_ranges_that_are_long_and_near(pulse):
    text = f"1000*x + 3*({pulse})"
    assert over(text, 0, 200).hidden >= 2.9
    assert over(text, 0, 80).hidden < 1e-9
    assert over(text, 100.2, 100.21).hidden < 1e-9


def test_jax_agrees_with_numpy_and_keeps_32_bits():
    text = "exp(-x^2)/(1 + x^p) + (sqrt(x) if x > p and not x == 2 else min(abs(x), ceil(x)))"
    low = np.linspace(-3, 3, 13, dtype=np.float32)

    def bounds(low, p, xp):
        values = {"x": Interval(low, low + 0.25), "p": p}
        return enclose(parse_expression(text), lambda name: values[name.name], xp)

    found = jax.jit(bounds, static_argnums=2)(low, np.float32(2), jnp)
    np.testing.assert_allclose(found, bounds(low, np.float32(2), np), rtol=1e-5)
    assert {each.dtype for each in found} == {np.dtype(np.float32)}
