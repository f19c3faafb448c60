"""Every hint that the simulator gives to XLA's CPU compiler. None changes an answer."""

import functools
from typing import Any, cast

import equinox as eqx
import jax

from petrijax.support.compiling import (
    QUICK_TO_COMPILE,
    Function,
    Tree,
    jit_with_options,
    with_hints,
)


def tuned_jit(function: Function) -> Function:
    """`jax.jit` with a static first argument, and with the CPU's widest vectors if it can."""
    options = QUICK_TO_COMPILE | {"xla_cpu_prefer_vector_width": 512}
    return jit_with_options(function, options, static_argnums=0)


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
    """The same arrays, computed once where XLA's CPU compiler would repeat them for every use.

    It drops barriers before it fuses, but cannot fuse across a call.
    """

    def through_call(tree: Tree) -> Tree:
        return with_hints(jax.jit(jax.lax.optimization_barrier)(tree), inlineable="false")

    return jax.lax.platform_dependent(tree, cpu=through_call, default=lambda tree: tree)
