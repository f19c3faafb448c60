"""Every option and hint for XLA. They make code quicker to compile or to run.

They come and go between releases, and none changes an answer. So each is tried once on a tiny
program, which takes about 10 ms, and left out if it is refused.
"""

import functools
import os
import subprocess
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np

from petrijax.errors import is_traced

Function = TypeVar("Function", bound=Callable[..., Any])
Tree = TypeVar("Tree")

# Together these halve the time that XLA takes to compile nested loops of small operations.
QUICK_TO_COMPILE = {
    "xla_cpu_use_fusion_emitters": False,  # gone since JAX 0.11.1
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion",
}
_WIDEST = "xla_cpu_prefer_vector_width", 512


def jit_with_options(
    function: Function, options: dict[str, Any] = QUICK_TO_COMPILE, **jit_keywords: Any
) -> Function:
    """Compile `function` with `options`, which JAX takes only on the outermost `jit`.

    So under the caller's transformations it is compiled without them.
    """
    plain = jax.jit(function, **jit_keywords)

    @functools.cache  # not before the first call: trying an option starts JAX's backend
    def tuned() -> Callable[..., Any]:
        accepted = {name: value for name, value in options.items() if accepts(name, value)}
        return jax.jit(function, compiler_options=accepted, **jit_keywords)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        return (plain if is_traced(args) or is_under_jit() else tuned())(*args)

    return cast(Function, call)


@functools.cache
def accepts(option: str, value: Any) -> bool:
    """Whether the installed XLA compiles with this option."""
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def with_hints(results: Tree, **hints: str) -> Tree:
    """Pass hints to XLA about the call that gave `results`."""
    return _hint(results, hints) if _accepts_hints(**hints) else results


@functools.cache
def _accepts_hints(**hints: str) -> bool:
    try:
        jax.jit(lambda x: _hint(jax.jit(jax.lax.neg)(x), hints)).lower(np.int32(0)).compile()
    except (ImportError, TypeError, jax.errors.JaxRuntimeError):
        return False
    return True


def _hint(results: Tree, hints: dict[str, str]) -> Tree:
    from jax.experimental.xla_metadata import set_xla_metadata  # experimental, so it may move

    return set_xla_metadata(results, **hints)


def tuned_jit(function: Function) -> Function:
    """`jax.jit` with a static first argument, and with the CPU's widest vectors if it can."""
    return jit_with_options(function, QUICK_TO_COMPILE | dict([_WIDEST]), static_argnums=0)


def use_widest_vectors_everywhere() -> None:
    """For the caller's `jit` too. XLA aborts on a flag that it lacks, so a child tries it."""
    flags = os.environ.get("XLA_FLAGS", "")
    if _WIDEST[0] not in flags:
        flags += " --{}={}".format(*_WIDEST)
        trial = [sys.executable, "-c", "from jaxlib.xla_client import CompileOptions as C; C()"]
        child = subprocess.run(trial, env=os.environ | {"XLA_FLAGS": flags}, capture_output=True)
        if child.returncode == 0:
            os.environ["XLA_FLAGS"] = flags


def as_one_function(function: Function) -> Function:
    """Compile `function`, loops and all, to one native function on the CPU.

    Otherwise XLA schedules each operation of each step and hands some to other threads, which
    takes as long as the arithmetic. The function must not sort, scatter, multiply matrices or
    reduce floats, for which XLA calls libraries. Its arguments may be of any kind.
    """

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        traced, shapes = jax.make_jaxpr(lambda: function(*args, **kwargs), return_shape=True)()
        inputs, constants = eqx.partition(traced.consts, lambda x: isinstance(x, jax.core.Tracer))

        def plain(inputs: Any) -> Any:
            return jax.core.eval_jaxpr(traced.jaxpr, eqx.combine(inputs, constants))

        @jax.jit
        def one_function(inputs: Any) -> Any:
            # XLA aborts if it turns out not to use an input, so all are handed back.
            return jax.lax.optimization_barrier((plain(inputs), inputs))

        def on_cpu(inputs: Any) -> Any:
            both = with_hints(one_function(inputs), xla_cpu_small_call="true", inlineable="false")
            return jax.lax.optimization_barrier(both)[0]

        outputs = jax.lax.platform_dependent(inputs, cpu=on_cpu, default=plain)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return cast(Function, call)


@jax.jit
def barrier(tree: Tree) -> Tree:
    """A fusion barrier: the arrays are computed once, where XLA would repeat them for every use.

    Its CPU compiler drops its own barriers before it fuses, but cannot fuse across a call.
    """

    def through_call(tree: Tree) -> Tree:
        return with_hints(jax.jit(jax.lax.optimization_barrier)(tree), inlineable="false")

    return jax.lax.platform_dependent(tree, cpu=through_call, default=lambda tree: tree)


def is_under_jit() -> bool:
    # There even an operation on a constant is traced.
    return is_traced(jax.lax.neg(np.int32(0)))
