"""The limits of JAX's floats, which depend on whether it has 64 bits."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp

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
