"""The limits of JAX's floats, which depend on whether it has 64 bits, and care in using them."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from petrijax.errors import is_traced

Function = TypeVar("Function", bound=Callable[..., Any])


def rounding() -> float:
    """The relative size under which a difference is put down to rounding."""
    return 16 * float(jnp.finfo(jnp.result_type(float)).eps)


def largest() -> float:
    return float(jnp.finfo(jnp.result_type(float)).max)


def in_full_precision(function: Function) -> Function:
    """Ask for every digit in the matrix products of `function`, and so of its derivatives.

    A GPU may otherwise multiply 32-bit floats as TF32, which is good to only 1e-3.
    """

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return cast(Function, call)


def mean_time(time: Any, events: Any) -> Any:
    """Time for each event. With none it is infinite, or zero if no time is spent either."""
    xp: Any = jnp if is_traced((time, events)) else np
    never = events == 0
    return xp.where(never, xp.where(time > 0, xp.inf, 0), time / xp.where(never, 1, events))
