"""Derivatives where a power, a root or a quotient meets an empty place.

Hill's term X**n / (K**n + X**n) is 0 at X = 0 whatever n and K are, so its derivatives by them are
0 too. The chain rule would find 0 × ∞ there, which is NaN.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float

# Beyond it the cube of a number, as in a quotient's second derivative, is about to overflow.
_VAST = 1e90


def is_empty(base: Float[Array, "..."]) -> Bool[Array, "..."]:
    """Whether a base is so near 0 that the derivatives of its roots would overflow."""
    return jnp.abs(base) < jnp.finfo(jnp.result_type(base, 1.0)).tiny ** 0.5


@jax.custom_jvp
def power(base: Array, exponent: Array, stays_empty: Bool[Array, "..."]) -> Float[Array, "..."]:
    """base ** exponent. Where the base `stays_empty`, whatever the parameters, a root is flat.

    Elsewhere a root of 0 keeps its infinite slope, since the derivative then really is infinite.
    """
    return base**exponent


def _power_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (base, exponent, stays_empty), (base_change, exponent_change, _) = primals, tangents
    value = power(*primals)
    change = jnp.zeros_like(value)
    if not isinstance(base_change, SymbolicZero):
        slope = exponent * power(jnp.where(stays_empty, 1, base), exponent - 1, False)
        change += jnp.where(stays_empty, exponent == 1, slope) * base_change
    if not isinstance(exponent_change, SymbolicZero):
        # A solver may try a slightly negative base, which has a power if the exponent is whole.
        change += value * jnp.log(jnp.where(is_empty(base), 1, jnp.abs(base))) * exponent_change
    return value, change


power.defjvp(_power_jvp, symbolic_zeros=True)


def flat_where_infinite(function: Callable[..., Any], *args: Any) -> Any:
    """`function` of `args`, with no derivative where it or one of them is infinite.

    An infinite part either makes the whole expression infinite, which is refused, or drops out of
    it, as K/X does from 1 / (1 + K/X) at X = 0.
    """
    value = function(*args)
    vast = min(_VAST, float(jnp.finfo(jnp.result_type(value, 1.0)).max))
    is_finite = jnp.abs(value) < vast
    for arg in args:
        is_finite &= jnp.abs(arg) < vast

    def cut(x: Any) -> Any:
        return jnp.where(is_finite, x, jax.lax.stop_gradient(x)) if isinstance(x, jax.Array) else x

    # Reverse mode needs the cut at the arguments, and forward mode the one at the result.
    return cut(function(*map(cut, args)))
