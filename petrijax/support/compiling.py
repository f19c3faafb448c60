"""`jax.jit` with options for XLA, which JAX takes only on the outermost `jit`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from petrijax.errors import is_traced

Function = TypeVar("Function", bound=Callable[..., Any])

# Together these halve the time that XLA takes to compile nested loops of small operations.
QUICK_TO_COMPILE = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion",
}


def jit_with_options(
    function: Function, options: dict[str, Any] = QUICK_TO_COMPILE, **jit_keywords: Any
) -> Function:
    """Compile `function` with `options`, or without them under the caller's transformations."""
    plain = jax.jit(function, **jit_keywords)
    tuned = jax.jit(function, compiler_options=options, **jit_keywords)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        return (plain if is_traced(args) or is_under_jit() else tuned)(*args)

    return cast(Function, call)


def is_under_jit() -> bool:
    # There even an operation on a constant is traced.
    return is_traced(jax.lax.neg(np.int32(0)))
