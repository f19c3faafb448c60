"""Traced initial tokens, for an engine that counts them."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from petrijax.errors import AnalysisError, fail_if
from petrijax.model.compiled import CompiledNet, whole_or_nan
from petrijax.model.net import Net
from petrijax.model.wiring import FractionError


def with_whole_tokens(net: Net, *, throw: bool) -> CompiledNet:
    """The compiled net with a marking of integers, by which nothing may be differentiated.

    Without `throw`, a traced marking that is not whole makes the rates NaN.
    """
    if not net.wiring.traced:
        return net.compile(throw=throw)
    pairs = zip(net.declaration.parameters, net._values, strict=True)
    values = tuple(_counted(name, x) if name in net.wiring.traced else x for name, x in pairs)
    compiled = net._with(_values=values).compile(throw=throw)
    tokens = whole_or_nan(compiled.marking, jnp)
    bits = jnp.finfo(tokens.dtype).nmant + 1  # beyond them, floats skip whole numbers
    is_wrong = ~(tokens <= 2.0**bits)
    messages = [
        f"place {name!r} does not start with a whole number from 0 to 2**{bits}, which the "
        "simulator needs; use pj.fluid"
        for name in net.places
    ]
    rates = fail_if(
        jnp.asarray(compiled.rates), is_wrong, messages, throw=throw, error=FractionError
    )
    marking = jnp.where(is_wrong, 0, tokens).astype(jax.dtypes.canonicalize_dtype(np.int64))
    return replace(compiled, rates=rates, marking=marking)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _counted(name: str, value: Any) -> Any:
    return value


@_counted.defjvp
def _refuse(name: str, *_: Any) -> Any:
    raise AnalysisError(
        f"simulation has no gradient for the parameter {name!r}: it sets initial tokens, which "
        "are whole. Compare its values with one key, or use pj.fluid or pj.moments"
    )
