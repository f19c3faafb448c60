"""Interval arithmetic on the operations of a traced function, as `model.intervals` on a text."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from petrijax.model.functions.jaxprs import OPERATORS, body_of, is_test_for_nan, name_of, opened
from petrijax.model.intervals import Arithmetic, Interval

_ARITHMETIC = Arithmetic(jnp)
# Operations that only move or add up their operands' entries, so that they keep any
# order. Each has the positions of the operands that are indices, which must be fixed.
_ORDERLY = dict.fromkeys(["broadcast_in_dim", "reshape", "squeeze", "transpose", "rev"], slice(0))
_ORDERLY |= dict.fromkeys(["slice", "split", "concatenate", "stack", "unstack", "tile"], slice(0))
_ORDERLY |= dict.fromkeys(
    ["pad", "copy", "stop_gradient", "add_any", "cumsum", "reduce_sum"], slice(0)
)
_ORDERLY |= {"gather": slice(1, None), "dynamic_slice": slice(1, None)}
_ORDERLY |= {"scatter": slice(1, 2), "scatter-add": slice(1, 2)}
_ORDERLY |= {"dynamic_update_slice": slice(2, None)}
# Rising functions, and the longest range over which each is as gentle as tanh is over 2.
_RISING = {"logistic": 4, "erf": 2, "asinh": 2, "sinh": 4, "expm1": 4, "exp2": 4}


class NoBoundsError(Exception):
    """It names an operation that has no rule here."""


def enclose_jaxpr(jaxpr: Jaxpr, inputs: Sequence[Any]) -> Interval:
    """Bounds on a function's one output, given an `Interval` for each input that varies."""
    low, high, hidden = _interval(_run(jaxpr, inputs)[0])
    return Interval(jnp.fmax(low, -jnp.inf), jnp.fmin(high, jnp.inf), hidden)


def _run(called: Any, inputs: Sequence[Any]) -> list[Any]:
    jaxpr, constants = opened(called), getattr(called, "consts", ())
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, _outputs(eqn, [*map(read, eqn.invars)]), strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _outputs(eqn: JaxprEqn, args: list[Any]) -> list[Any]:
    name, varies = name_of(eqn), [isinstance(arg, Interval) for arg in args]
    if name == "_interp" and varies[0] and not any(varies[1:]) and len(args) == 3:
        return [_interpolated(args[0], *args[1:])]
    if name == "logaddexp" and any(varies) and len(args) == 2:
        return [_spread(_soft_maximum(*map(_interval, args)), eqn)]
    if (body := body_of(eqn)) is not None:
        return _run(body, args)
    if not any(varies):
        return _bound(eqn, *args)
    if is_test_for_nan(eqn):
        return [jnp.full(eqn.outvars[0].aval.shape, name == "is_finite")]  # type: ignore[attr-defined]
    if name in _ORDERLY and not any(varies[_ORDERLY[name]]):
        indices = range(len(args))[_ORDERLY[name]]
        ends = [[arg] * 3 if i in indices else _interval(arg) for i, arg in enumerate(args)]
        found = (_bound(eqn, *each) for each in zip(*ends, strict=True))
        return [Interval(*each) for each in zip(*found, strict=True)]
    return [_spread(_operation(eqn, name, args), eqn)]


def _operation(eqn: JaxprEqn, name: str, args: list[Any]) -> Interval:
    def apply(op: str, *parts: Any) -> Interval:
        return _ARITHMETIC.apply(op, [*map(_interval, parts)])

    def power(base: Interval, exponent: float) -> Interval:
        return _ARITHMETIC.apply("**", [base, exponent])

    result: Any = eqn.outvars[0].aval
    is_whole = jnp.issubdtype(result.dtype, jnp.integer)
    call: list[Any] = [name, *args]
    match call:
        case "dot_general", a, b:
            return _product(lambda x, y: _bound(eqn, x, y)[0], a, b)
        case "convert_element_type", a if result.dtype == bool:
            return apply("!=", a, 0)
        case "convert_element_type", a:
            return (
                apply("if", apply("<", a, 0), apply("ceil", a), apply("floor", a))
                if is_whole
                else a
            )
        case "sub", a, b:
            return apply("+", a, apply("neg", b))
        case "integer_pow" | "square", a:
            return power(a, float(eqn.params.get("y", 2)))
        case "rsqrt", a:
            return power(a, -0.5)
        case "log1p", a:
            return apply("log", apply("+", a, 1))
        case "erfc", a:
            return _ARITHMETIC.rising(apply("neg", a), lambda x: jax.lax.erfc(-x), _RISING["erf"])
        case _, a if name in _RISING:
            return _ARITHMETIC.rising(a, lambda x: _bound(eqn, x)[0], _RISING[name])
        case "select_n", which, otherwise, chosen:
            return apply("if", which, chosen, otherwise)
        case "reduce_prod" | "reduce_max" | "reduce_min", a:
            axes, op = eqn.params["axes"], name.removeprefix("reduce_").replace("prod", "*")
            moved = (jnp.moveaxis(each, axes, range(len(axes))) for each in a)
            return apply(op, *map(Interval, *(each.reshape(-1, *result.shape) for each in moved)))
        case _ if name in OPERATORS and not (is_whole and name in ("div", "and", "or", "not")):
            return apply(OPERATORS[name], *args)
    raise NoBoundsError(f"the operation {name!r}")


def _product(dot: Any, a: Any, b: Any) -> Interval:
    """By midpoints and radii (Rump, BIT 39, 1999), which is exact where one factor is fixed."""
    x, y = _interval(a), _interval(b)
    mid_x, mid_y = (x.high + x.low) / 2, (y.high + y.low) / 2
    radius: Any = 0.0
    hidden: Any = 0.0
    if isinstance(a, Interval):
        largest = jnp.maximum(abs(y.low), abs(y.high))
        radius, hidden = dot(x.high - mid_x, largest), dot(x.hidden, largest)
    if isinstance(b, Interval):
        radius += dot(abs(mid_x), y.high - mid_y)
        hidden += dot(jnp.maximum(abs(x.low), abs(x.high)), y.hidden)
    middle = dot(mid_x, mid_y)
    return Interval(middle - radius, middle + radius, hidden)


def _soft_maximum(a: Interval, b: Interval) -> Interval:
    """log(eᵃ + eᵇ), as in softplus. It is straight where one of the two is far the greater."""
    low, high = jnp.logaddexp(a.low, b.low), jnp.logaddexp(a.high, b.high)
    least, most, reach = a.low - b.high, a.high - b.low, _RISING["logistic"]
    is_gentle = (most - least <= reach) | (least > reach)
    return Interval(
        low, high, jnp.fmin(jnp.where(is_gentle, a.hidden + b.hidden, jnp.inf), high - low)
    )


def _interpolated(x: Interval, knots: Any, heights: Any) -> Interval:
    """`jnp.interp`, which is extreme at an end or at a knot, and bends only at a knot."""
    first, last = (jnp.interp(end, knots, heights) for end in x[:2])
    is_inside = (x.low[..., None] < knots) & (knots < x.high[..., None])
    inner = jnp.where(is_inside, heights, first[..., None])
    low, high = jnp.minimum(inner.min(-1), first), jnp.maximum(inner.max(-1), first)
    low, high = jnp.minimum(low, last), jnp.maximum(high, last)
    return Interval(low, high, jnp.where(is_inside.any(-1) | (x.hidden > 0), high - low, 0))


def _bound(eqn: JaxprEqn, *args: Any) -> list[Any]:
    found = eqn.primitive.bind(*args, **eqn.params)
    return found if eqn.primitive.multiple_results else [found]


def _interval(value: Any) -> Interval:
    if isinstance(value, Interval):
        return value
    value = jnp.asarray(value, float)
    return Interval(value, value, jnp.zeros_like(value))


def _spread(interval: Interval, eqn: JaxprEqn) -> Interval:
    shape = eqn.outvars[0].aval.shape  # type: ignore[attr-defined]
    return Interval(*(jnp.broadcast_to(jnp.asarray(each, float), shape) for each in interval))
